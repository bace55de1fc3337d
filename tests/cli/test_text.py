"""Repeated options, words in any case, sizes, and a standard output that is full or closed."""

import os
import subprocess
import sys

import numpy as np
import pytest
import typer.main
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.cli.app import app

COMMANDS = typer.main.get_command(app).commands


def blocknorm(line, stdout):
    command = [sys.executable, "-m", "blocknorm", *line.split()]
    done = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True)
    return done.returncode, done.stderr.splitlines()


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_of_any_command_drops_a_value(run, name):
    for option in COMMANDS[name].params:
        flag = option.opts[0]
        if not flag.startswith("-") or option.multiple:
            continue
        if option.secondary_opts:
            twice = f"{flag} {option.secondary_opts[0]}"
        elif option.is_flag:
            continue
        else:
            twice = f"{flag} {'1 ' * option.nargs} {option.opts[-1]} {'2 ' * option.nargs}"
        code, out, err = run(f"{name} {twice}")
        assert (code, out) == (2, "")
        assert flag in err.splitlines()[-1] and "more than once" in err


def test_one_value_may_be_repeated(run, arc):
    found = run("solve arc.bneq --json --plan rapid --json --plan=rapid").json
    assert found["sigma0"] == pytest.approx(bn.solve(arc).sigma0)


def test_lists_for_the_datum_add_up(run, tmp_path):
    rng, labels = np.random.default_rng(0), ["COR1", "COR2", "COR3", "COR4", "MORE", "POOR"]
    station = bn.Stations(labels=labels, apriori=rng.normal(0, 4e6, (6, 3)), units="m")
    neq, (i, j) = bn.NormalEquations(station), np.triu_indices(6, 1)
    lines = station.apriori[j] - station.apriori[i]
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    neq.observe(rng.normal(0, 0.01, 15), station.at(j, lines), station.at(i, -lines), sigma=0.01)
    bn.save(neq, tmp_path / "a.bneq")
    (tmp_path / "core").write_text("COR* # no line feed follows")
    found = run(
        "solve a.bneq --json --datum translation --datum rotation "
        "--datum-stations @core --datum-stations ^COR4 --datum-stations MORE"
    ).json
    used = [0, 1, 2, 4]
    x = np.reshape([each["correction"] for each in found["parameters"]], (6, 3))[used]
    assert_allclose(x.sum(axis=0), 0, atol=1e-10)
    assert_allclose(np.cross(station.apriori[used] / 4e6, x).sum(axis=0), 0, atol=1e-10)


def test_words_in_any_case_and_binary_sizes(run, arc, tmp_path):
    found = run("explain arc.bneq --plan RAPID --json").json
    assert found["plan"] == str(bn.Plan.parse("rapid"))
    assert "only 2.05 kB" in run("solve arc.bneq --memory-limit 2KiB").err
    assert run("convert arc.bneq a.snx --triangle u").code == 0
    assert "NORMAL_EQUATION_MATRIX U" in (tmp_path / "a.snx").read_text()
    assert run("solve a.snx --matrix Normal --memory-limit 2GiB").code == 0


def test_states_go_to_the_formats_that_hold_them(run, arc, tmp_path):
    assert run("solve arc.bneq --states -o a.snx.csv -o b.csv.SNX.gz").code == 0
    assert len((tmp_path / "a.snx.csv").read_text().splitlines()) > 1 + arc.unknowns
    assert bn.load(tmp_path / "b.csv.SNX.gz").unknowns == arc.unknowns


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no full device")
@pytest.mark.parametrize(
    "line", ["solve 0.bneq -o old.snx", "convert 0.bneq old.snx --json", "solve -h", "--version"]
)
def test_a_full_standard_output_is_one_error_and_changes_no_file(run, days, tmp_path, line):
    (tmp_path / "old.snx").write_text("old")
    with open("/dev/full", "w") as full:
        code, (message,) = blocknorm(line, full)
    assert code == 1 and message.startswith("error: cannot write to standard output: ")
    assert (tmp_path / "old.snx").read_text() == "old"


@pytest.mark.skipif(sys.platform == "win32", reason="it has another error for a closed pipe")
def test_a_reader_that_stops_early_costs_no_file(run, days, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        assert blocknorm("solve 0.bneq -o a.csv", pipe) == (0, [])
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + days[0].unknowns


@pytest.mark.parametrize("command", ["solve", "explain", "compare", "reduce -o left.bneq"])
def test_a_plan_comes_from_a_file(run, arc, tmp_path, command):
    text = "# from the end\neliminate clock  # first\nbackward sweep pulse\nsolve\n"
    (tmp_path / "my.plan").write_text(text)
    outcome = run(f"{command} arc.bneq --plan @my.plan --json")
    if command.startswith("reduce"):
        assert [g.name for g in bn.load("left.bneq").groups] == ["ambiguity", "initial_state"]
    elif command == "solve":
        assert outcome.json["sigma0"] == pytest.approx(bn.solve(arc).sigma0)
    else:
        assert "eliminate clock; backward sweep pulse; solve" in outcome.out
    missing = run(f"{command} arc.bneq --plan @none.plan")
    assert missing.code and "none.plan" in missing.err


@pytest.mark.parametrize(
    ("command", "flag", "first", "same", "other"),
    [
        ("solve", "--sigma0", "1", "1.0", "1.1"),
        ("solve", "--jobs", "2", "02", "3"),
        ("solve", "--plan", "rapid", "RAPID", "literal"),
        ("solve", "--plan", "auto", "Auto", "solve"),
        ("solve", "--plan", "sweep,a;solve", "Sweep,a;SOLVE", "sweep,A;solve"),
        ("solve", "--memory-limit", "2GiB", "2048mib", "2GB"),
        ("solve", "--matrix", "normal", "Normal", "covariance"),
        ("solve", "--rhs", "b.mtx", "./b.mtx", "B.mtx"),
        ("convert", "--triangle", "l", "L", "U"),
        ("combine", "--epoch", "2020-01-01", "2020-01-01T00:00", "2020.5"),
        ("orbit", "--start", "2007-03-21T06", "2007-03-21T06:00", "2007-03-21"),
        ("orbit", "--dynamics", "pulses", "PULSES", "kinematic"),
        ("orbit", "--antenna-offset", "0.4 0 0", ".40 0.0 0", "0 0 0.4"),
    ],
)
def test_repeats_are_compared_by_their_meaning(run, command, flag, first, same, other):
    for second, refused in (same, False), (other, True):
        _, _, err = run(f"{command} {flag} {first} {flag} {second}")
        assert ("more than once" in err, "Missing argument" in err) == (refused, not refused)
