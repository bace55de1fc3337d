"""The manual is true: its examples run, and its links and module paths lead somewhere.

The examples of released manuals, which are kept in tests/manual, must keep running too.

A block of text right after an example is what that prints. With BLOCKNORM_REWRITE_MANUAL=1 these
blocks, and the pictures that the examples draw, are written anew.
"""

import contextlib
import glob
import io
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.cli import main
from tests.problems import HAS_CHOLMOD

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "manual").glob("*/*.md"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PRINTED = re.compile(r"\n\n```text\n(.*?)^```$", re.MULTILINE | re.DOTALL)
REWRITE = bool(os.environ.get("BLOCKNORM_REWRITE_MANUAL"))

# An example can open a real file only if this page says where that file is published.
FIRST_CELLS = re.findall(r"^\| `[^|]*", (ROOT / "docs/real-data.md").read_text(), re.MULTILINE)
REAL_FILES = re.findall(r"`(?:[\w-]+/)?([^`]+)`", "".join(FIRST_CELLS))


class Example(NamedTuple):
    """A block of Python, or one command."""

    language: str
    text: str
    printed: re.Match | None = None  # the block that shows its output

    @property
    def needs_real_data(self):
        return any(name in self.text for name in REAL_FILES)


def examples_of(page):
    text = page.read_text()
    for block in FENCE.finditer(text):
        if block[1] == "python":
            lines_before = "\n" * text.count("\n", 0, block.start(2))  # for tracebacks
            printed = PRINTED.match(text, block.end())
            yield Example("python", lines_before + block[2], printed)
        elif block[1] == "sh":
            for line in block[2].replace("\\\n", " ").splitlines():
                words = shlex.split(line, comments=True)
                # A line that names a scheduler is for the reader's own cluster.
                if words[:1] == ["blocknorm"] and "--scheduler" not in words:
                    yield Example("sh", shlex.join(words))


def still_shown(examples):
    """Whether one page of today's manual has them all."""
    texts = {each.text.strip() for each in examples}
    return any(texts <= {each.text.strip() for each in examples_of(page)} for page in PAGES)


def cases(*, real):
    """Each page with those of its examples that need real data, or with those that need none."""
    current = {each.text for page in PAGES for each in examples_of(page) if each.language == "sh"}
    # A released command that the manual still has runs there, unless later ones need its output.
    covered = {text for text in current if not text.startswith("blocknorm simulate")}
    for page in PAGES + RELEASED:
        examples = [
            each
            for each in examples_of(page)
            if each.needs_real_data == real and not (page in RELEASED and each.text in covered)
        ]
        if examples and not (page in RELEASED and still_shown(examples)):
            name = f"{page.parent.name}/{page.name}" if page in RELEASED else page.name
            yield pytest.param(page, examples, id=name)


def assert_alike(shown, printed):
    """The same words and numbers, but for those that depend on the machine."""
    varying = r"[\d.]+ [kMG]?B\b"
    if "total ms" in shown:  # a comparison, whose times, memory and rounding errors all do
        if not HAS_CHOLMOD:
            return
        varying = r"(?<=\s)(?:-|[\d.,]+(?:e[-+]\d+|%| [kMG]?B| [kMG])?)(?=\s)"
        first_column = r"^.*?(?=  |$)"
        assert re.findall(first_column, shown, re.M) == re.findall(first_column, printed, re.M)
    assert re.sub(varying, "", shown).split() == re.sub(varying, "", printed).split()


def rewrite(page, outputs):
    text = page.read_text()
    for printed, output in reversed(outputs.items()):
        text = text[: printed.start(1)] + output + text[printed.end(1) :]
    page.write_text(text)
    for picture in re.findall(r"figures/([\w-]+\.png)", text):
        if Path(picture).exists():
            shutil.copy(picture, ROOT / "docs" / "figures")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run examples in turn, in an empty folder. Their own assertions are the test."""
    monkeypatch.chdir(tmp_path)

    @np.printoptions()  # which an example may set
    def run(page, examples):
        # A released example may rely on the import in one that is run apart from it.
        names = {"__name__": "example"} | ({"bn": bn} if page in RELEASED else {})
        outputs = {}
        for language, text, printed in examples:
            if printed:
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(compile(text, page, "exec"), names)
                outputs[printed] = output.getvalue()
            elif language == "python":
                exec(compile(text, page, "exec"), names)
            else:
                words = (sorted(glob.glob(word)) or [word] for word in shlex.split(text))
                monkeypatch.setattr(sys, "argv", [each for found in words for each in found])
                with pytest.raises(SystemExit) as stop:
                    main()
                assert not stop.value.code, text
        if REWRITE and page in PAGES:
            rewrite(page, outputs)
        elif page in PAGES:
            for printed, output in outputs.items():
                assert_alike(printed[1], output)

    return run


@pytest.mark.parametrize(("page", "examples"), list(cases(real=False)))
def test_examples_that_need_no_data(page, examples, run):
    run(page, examples)


@pytest.mark.parametrize(("page", "examples"), list(cases(real=True)))
@pytest.mark.filterwarnings("ignore:21DEC20XA.*variance factor")  # the file contradicts itself
def test_examples_on_real_data(page, examples, run, data, tmp_path):
    for file in data.glob("*/*"):
        (tmp_path / file.name).symlink_to(file)
    run(page, examples)


def test_the_first_example_runs_without_cholmod(run, monkeypatch, capsys):
    for module in "sksparse", "sksparse.cholmod":
        monkeypatch.setitem(sys.modules, module, None)
    run(PAGES[0], [next(examples_of(PAGES[0]))._replace(printed=None)])
    assert "cholmod was skipped" in capsys.readouterr().out


def test_a_users_program_passes_mypy(tmp_path):
    from mypy import api

    program = [each.text for each in examples_of(ROOT / "docs/tutorial.md")]
    program.append(
        'print(bn.compare(neq, ["rapid", plan]), bn.compare(neq, {"a": "auto", "b": plan}))'
    )
    (tmp_path / "program.py").write_text("\n".join(program))
    with contextlib.chdir(ROOT):
        report, _, failed = api.run([str(tmp_path / "program.py")])
    assert not failed, report


@pytest.mark.parametrize("page", ["../README.md", "tutorial.md", "plans.md", "comparing.md"])
def test_the_first_pages_show_what_they_print_and_draw(page):
    page = ROOT / "docs" / page
    for each in examples_of(page):
        assert each.printed or "print(" not in each.text, each.text.strip()
        for picture in re.findall(r'savefig\("(.*?)"', each.text):
            assert f"figures/{picture})" in page.read_text()


def test_the_readme_repeats_its_figures_exactly():
    number = r"\d+(?:[.,]\d+)*"
    headline = re.search(r"## Speed and accuracy(.*?)##", PAGES[0].read_text(), re.DOTALL)[1]
    sources = "".join(
        (ROOT / "docs" / page).read_text() for page in ("performance.md", "orbits.md")
    )
    assert {*re.findall(number, headline)} <= {*re.findall(number, sources)}


def prose(page):
    return FENCE.sub("", page.read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(file), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_source_paths_exist():
    """A path counts from the repository, or from any folder of the package or of the tests."""
    pattern = r"`([\w/]+\.pyi?|[\w/]+/|(?:docs|scripts|tests)/[\w./]+)`"
    named = {(page.name, path) for page in PAGES for path in re.findall(pattern, prose(page))}
    tops = "blocknorm", "tests"

    def exists(path):
        return (ROOT / path).exists() or any(any(ROOT.glob(f"{top}/**/{path}")) for top in tops)

    assert ("method.md", "model/chain.py") in named
    assert [each for each in sorted(named) if not exists(each[1])] == []


def test_the_names_are_in_the_modules_that_the_manual_gives():
    pattern = r"((?:`\w+`\s+and\s+)?`\w+`)\s+in\s+`(\w+/[\w/]+\.py)`"
    claims = [claim for page in PAGES for claim in re.findall(pattern, prose(page))]
    assert claims
    for names, path in claims:
        source = (ROOT / "blocknorm" / path).read_text()
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"^(def |class )?{name}\b", source, re.MULTILINE), (name, path)
