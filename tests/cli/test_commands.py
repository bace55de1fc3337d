import json
import sys

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.comparison import paper


def assert_same(neq, expected):
    (N, b), (expected_N, expected_b) = neq.to_scipy(), expected.to_scipy()
    np.testing.assert_allclose(N.toarray(), expected_N.toarray(), rtol=1e-12)
    np.testing.assert_allclose(b, expected_b, rtol=1e-12)


def test_compare_writes_what_it_prints(run, arc, tmp_path):
    pytest.importorskip("matplotlib")
    plans = "--plan rapid --plan 'solve dense' --repeats 1 --covariance"
    outcome = run(f"compare arc.bneq {plans} --json -o a.json -o a.csv --plot a.png")
    assert outcome.json == json.loads((tmp_path / "a.json").read_text())
    assert [row["name"] for row in outcome.json["rows"]] == ["rapid", "solve dense"]
    assert outcome.json["rows"][1]["covariance_seconds"] is not None
    assert "plan 2 of 2: solve dense" in outcome.err
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_compare_simulates_an_arc_and_skips_what_would_not_fit(run):
    code, out, _ = run("compare --repeats 1 --memory-limit 10MB")
    assert code == 0
    assert out.startswith("Simulated 8 h arc")
    assert "conventional was skipped" in out
    assert "10 MB may be used" in out
    assert "rapid was skipped" not in out


def test_paper(run, tmp_path):
    outcome = run("paper --repeats 1 --json --plot a.png")
    results = outcome.json
    assert "arc 16 of 16: 8 h, pulses every 15 min" in outcome.err
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    for arc in results["arcs"]:
        arrays = bn.orbit.simulate(hours=arc["hours"]).arrays
        sizes = [len(arrays[key]) for key in ("ambiguity_prn", "clock_time", "phase_clock")]
        assert [*arc["counts"].values()] == sizes
        assert sizes == pytest.approx([*arc["published"].values()], rel=0.1)
        assert [*arc["seconds"]] == ["conventional", "rapid", f"{results['backend']}'s best case"]
        assert all(len(own) == 8 and min(own) > 0 for own in arc["seconds"].values())
    assert ["8", "h,", "the", "paper", "148", "960", "7,700"] in [
        line.split() for line in paper.report(results).splitlines()
    ]


def test_paper_without_cholmod_says_what_stands_in(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    text = paper.report(paper.experiment(1, print, spacings=[15]))
    assert "SuperLU's best case" in text
    assert "needs the cholmod extra" in text


@pytest.mark.parametrize("options", ["--repeats 0", "--plot a.txt", "--plot nowhere/a.png"])
def test_paper_refuses_before_it_starts(run, options):
    code, out, err = run(f"paper {options}")
    assert (code, out, err[:6]) == (1, "", "error:")


def test_explain(run, arc, tmp_path):
    schedule = bn.analyze(arc, "literal")
    assert str(schedule) in run("explain arc.bneq --plan literal").out
    document = run("explain arc.bneq --plan literal --json").json
    assert [bn.StepCost(**step) for step in document["steps"]] == [*schedule.steps]
    assert (document["unknowns"], document["memory"]) == (arc.unknowns, schedule.memory)
    assert document["groups"][3] == {"name": "pulse", "kind": "pulse", "count": 11, "size": 3}
    pytest.importorskip("matplotlib")
    assert run("explain arc.bneq --plot a.pdf").code == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_simulate_passes_on_every_option(run):
    options = {"hours": 0.5, "pulse_minutes": 4, "sampling": 60, "seed": 3, "mask": 20}
    options |= {"phase_sigma": 0.01, "code_sigma": 2, "pulse_sigma": 1e-4}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    assert run(f"simulate -o a.bneq {flags}")[:2] == (0, "")
    assert_same(bn.load("a.bneq"), bn.orbit.simulate(**options).equations())


def test_convert_there_and_back(run, days):
    assert run("convert 0.bneq a.mtx").code == 0
    assert run("convert a.mtx a.bneq").code == 0
    assert_same(bn.load("a.bneq"), days[0])


def test_convert_a_real_file(run, data, tmp_path):
    file = data / "sinex/STR1AUSPOS.SNX"
    assert run(f"convert {file} a.snx --no-constraints --triangle U").code == 0
    assert "+SOLUTION/NORMAL_EQUATION_MATRIX U" in (tmp_path / "a.snx").read_text()
    with pytest.warns(bn.BlocknormWarning, match="sigma0 is unknown"):
        assert_same(bn.load("a.snx"), bn.load(file, constraints=False))


def test_reduce_and_stack_equal_the_weighted_joint_solve(run, days):
    for k in 0, 1:
        assert run(f"reduce {k}.bneq --plan 'eliminate clock' -o reduced{k}.bneq").code == 0
    assert run("stack reduced0.bneq reduced1.bneq --weight 1 --weight 4 -o sum.bneq").code == 0
    solution, joint = bn.solve(bn.load("sum.bneq")), bn.solve(bn.stack(days[:2], weights=[1, 4]))
    assert [group.name for group in solution.groups] == ["height"]
    np.testing.assert_allclose(solution["height"], joint["height"])
    assert (solution.sigma0, solution.dof) == (pytest.approx(joint.sigma0), joint.dof)


@pytest.mark.parametrize(("option", "unknowns"), [("", 2), ("--ignore-times height", 1)])
def test_stack_can_ignore_times(run, option, unknowns):
    for day in 1, 2:
        group = bn.Group("height", labels=["A"], times=np.array([f"2024-01-0{day}"], "M8[s]"))
        neq = bn.NormalEquations(group)
        neq.constrain(group, sigma=1)
        bn.save(neq, f"{day}.bneq")
    assert run(f"stack 1.bneq 2.bneq -o sum.bneq {option}").code == 0
    assert bn.load("sum.bneq").unknowns == unknowns


@pytest.mark.parametrize(
    ("line", "unknowns", "observations"),
    [
        ("convert 0.bneq out.snx", 6, 20),
        ("reduce 0.bneq --plan 'eliminate clock' -o out.snx", 2, 20),
        ("stack 0.bneq 1.bneq -o out.snx", 10, 40),
    ],
)
def test_commands_that_write_equations_speak_json(run, days, line, unknowns, observations):
    expected = {"output": "out.snx", "unknowns": unknowns, "observations": observations}
    assert run(f"{line} --json").json == expected


def test_simulate_speaks_json(run, arc):
    outcome = run("simulate --hours 1 --pulse-minutes 5 -o new.bneq --json")
    assert outcome.json == {
        "output": "new.bneq",
        "unknowns": arc.unknowns,
        "observations": arc.count,
    }


def test_arcs_that_share_nothing(run, arc):
    outcome = run("solve arc.bneq arc.bneq --json")
    assert (outcome.json["parameters"], outcome.json["dof"]) == ([], 2 * bn.solve(arc).dof)
    assert "warning: the arcs share no parameters" in outcome.err


def test_running_out_of_memory_is_a_plain_error(run, arc, monkeypatch):
    def load(*arguments, **options):
        raise MemoryError("Unable to allocate 9 TiB")

    monkeypatch.setattr(bn, "load", load)
    assert run("solve arc.bneq") == (1, "", "error: out of memory. Unable to allocate 9 TiB\n")
