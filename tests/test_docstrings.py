"""Every public callable documents its arguments, its result and its errors.

The docstrings are read by the parser that builds the API reference.
"""

import builtins
import inspect
import logging
from collections import defaultdict
from pathlib import Path

import pytest

import blocknorm as bn

griffe = pytest.importorskip("griffe")

# The list shows a signature for everything that users call.
LINES = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
NAMES = [line.partition("(")[0].partition(":")[0] for line in LINES if line.startswith("bn.")]
CALLABLES = [line.partition("(")[0] for line in LINES if line.startswith("bn.") and "(" in line]


def public(name):
    value = bn
    for part in name.split(".")[1:]:
        value = getattr(value, part)
    return value


FUNCTIONS = [name for name in CALLABLES if not inspect.isclass(public(name))]
DOCUMENTED = [n for n in NAMES if callable(public(n)) or isinstance(public(n), property)]


def sections(name):
    """The entries of each section, by its kind. Without a signature, the types must be stated."""
    found = defaultdict(list)
    for section in griffe.Docstring(inspect.getdoc(public(name))).parse("numpy"):
        if isinstance(section.value, list):
            found[section.kind.value] += section.value
    return found


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described(name):
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    parameters = inspect.signature(public(name)).parameters.values()
    expected = [stars.get(p.kind, "") + p.name for p in parameters if p.name != "self"]
    assert [each.name for each in sections(name)["parameters"] if each.description] == expected


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_result_is_described_if_there_is_one(name):
    found = sections(name)
    returns = inspect.signature(public(name)).return_annotation not in (None, "None")
    assert bool(found["returns"] or found["yields"]) == returns


@pytest.mark.parametrize("name", DOCUMENTED)
def test_errors_and_warnings_are_public_or_built_in(name):
    found = sections(name)
    for kind, base in (("raises", Exception), ("warns", Warning)):
        for each in found[kind]:
            home = bn if each.annotation in bn.__all__ else builtins
            assert issubclass(getattr(home, each.annotation, object), base), each.annotation


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_entry_parses_and_has_a_description(name, caplog):
    with caplog.at_level(logging.WARNING):
        found = sections(name)
    assert not caplog.messages
    for kind in ("parameters", "attributes", "returns", "yields", "raises", "warns"):
        assert all(each.description.strip() for each in found[kind]), kind
