"""Every public name, signature and flag, as released. Programs rely on each line of the list.

To add to it, run this file as a script. A line must never change or go.
"""

import inspect
import re
from pathlib import Path

import pytest
import typer

import blocknorm as bn
from blocknorm.cli.app import app

LIST = Path(__file__).with_name("public_surface.txt")
MODULES = {"bn": bn, "bn.orbit": bn.orbit, "bn.files": bn.files}


def public_objects():
    for prefix, module in MODULES.items():
        for name in sorted(module.__all__):
            value = getattr(module, name)
            if inspect.ismodule(value):
                continue
            yield f"{prefix}.{name}", value
            if inspect.isclass(value):
                for member in sorted(vars(value)):
                    if not member.startswith("_"):
                        yield f"{prefix}.{name}.{member}", getattr(value, member)


def line(name, value):
    if inspect.isclass(value) and issubclass(value, BaseException):
        return f"{name}: {', '.join(base.__name__ for base in value.__bases__)}"
    if not callable(value) or (
        inspect.isclass(value) and "Parameters\n" not in inspect.getdoc(value)
    ):
        return name  # an attribute, or a class whose objects only the library makes
    parameters = inspect.signature(value).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def surface():
    lines = [line(*each) for each in public_objects()]
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        lines += [f"blocknorm {name} {' '.join(p.opts + p.secondary_opts)}" for p in command.params]
    return lines


def test_the_list_is_complete_and_true():
    assert surface() == LIST.read_text().splitlines()


def test_the_reference_has_every_name():
    """The site makes an entry for each name in the first column of these tables."""
    page = (LIST.parent.parent / "docs/api.md").read_text()
    listed = re.findall(r"`([\w.]+)`", "".join(re.findall(r"^\| `[^|]*", page, re.MULTILINE)))
    public = [name for name, _ in public_objects() if name.rpartition(".")[0] in MODULES]
    assert sorted(f"bn.{name}" for name in listed) == sorted(public)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        pytest.param(*each, id=each[0])
        for each in public_objects()
        if callable(each[1]) or isinstance(each[1], property)
    ],
)
def test_documented(name, value):
    assert value.__doc__
    if inspect.isclass(value) and not getattr(value, "_is_protocol", False):
        assert value.__repr__ is not object.__repr__


if __name__ == "__main__":
    LIST.write_text("\n".join(surface()) + "\n")
