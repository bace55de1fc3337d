import os
import subprocess
import sys

import pytest

import blocknorm as bn
from blocknorm.cli.messages import progress_line


def python(*arguments, **variables):
    command, environment = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


def test_version(run):
    assert run("--version") == (0, f"blocknorm {bn.__version__}\n", "")


@pytest.mark.parametrize("command", [[], ["solve"], ["orbit"]])
def test_help_imports_nothing_heavy(command):
    done = python("-X", "importtime", "-m", "blocknorm", *command, "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("Usage: blocknorm")
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "scipy", "rich.console"}


def test_an_ascii_terminal_gets_the_table(arc, tmp_path):
    line = "-m", "blocknorm", "compare", tmp_path / "arc.bneq", "--plan", "rapid"
    assert "rapid" in python(*line, PYTHONIOENCODING="latin-1").stdout


def test_a_terminal_gets_progress_in_one_line(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_line() as show:
        show("[first]")
        show("second")
    out, err = capsys.readouterr()
    assert out == ""
    assert "\n" not in err[err.index("[first]") : err.index("second")]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve nowhere.bneq -o old.csv", "cannot read nowhere.bneq"),
        ("solve old.csv", "line 1"),
        ("solve arc.bneq --plan fastest -o old.csv", "fastest"),
        ("solve arc.bneq --memory-limit 1kB -o old.csv --json", "only 1 kB"),
        ("solve arc.bneq -o old.csv -o a.txt", "cannot write a.txt"),
        ("solve arc.bneq -o old.csv -o nowhere/a.csv", "folder does not exist"),
        ("solve arc.bneq -o old.csv -o folder.json", "not a regular file"),
        ("solve arc.bneq arc.bneq --refine", "for one file"),
        ("solve arc.bneq arc.bneq --jobs 2 --scheduler unused", "not both"),
        ("solve arc.bneq --matrix normal", "does not apply"),
        ("compare arc.bneq --plan 'eliminate moon' -o old.csv", "moon"),
        ("compare arc.bneq -o old.csv --plot a.docx", "must end in .png"),
        ("compare --no-constraints", "need a file"),
        ("explain arc.bneq --plan 'eliminate clock'", "unsolved"),
        ("simulate --hours 0", "hours"),
        ("convert arc.bneq arc.bneq", "also an input"),
        ("convert arc.bneq old.csv", "must end in"),
        ("stack arc.bneq arc.bneq --weight 2 -o a.bneq", "one --weight for each"),
        ("reduce arc.bneq --plan auto -o a.bneq", "auto"),
    ],
)
def test_an_error_is_one_message_and_leaves_the_files(run, arc, tmp_path, line, cause):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()}

    (tmp_path / "old.csv").write_text("old")
    (tmp_path / "folder.json").mkdir()
    before = files()
    code, out, err = run(line)
    (message,) = err.splitlines()
    assert (code, out) == (1, "")
    assert message.startswith("error: ")
    assert cause in message
    assert files() == before


@pytest.mark.parametrize("line", ["solve", "solve a --memory-limit much", "solve a --jobs 0", "x"])
def test_misuse_exits_with_2(run, line):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert "Usage" in err
