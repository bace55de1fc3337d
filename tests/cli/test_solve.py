import csv
import json
import sys

import numpy as np
import pytest

import blocknorm as bn
from tests.grace import real_day


def column(document, group, key):
    return np.array([each[key] for each in document["parameters"] if each["group"] == group])


def assert_heights(document, systems):
    joint = bn.solve(bn.stack(systems))
    assert (document["sigma0"], document["dof"]) == (pytest.approx(joint.sigma0), joint.dof)
    np.testing.assert_allclose(column(document, "height", "correction"), joint["height"])
    np.testing.assert_allclose(column(document, "height", "std"), joint.std("height"))


def test_the_real_day_saved_gives_the_reference(run, data):
    bn.save(real_day(np.load(data / "grace-a/arc.npz")), "day.bneq")
    expected = np.load(data / "grace-a/arc-expected.npz")
    document = run("solve day.bneq --plan rapid --json").json
    assert document["dof"] == expected["dof"]
    assert document["sigma0"] == pytest.approx(expected["sigma0"], rel=1e-6)
    assert len(document["parameters"]) == 7516
    references = {g: (expected[g], expected[f"{g}_std"]) for g in ("clock", "ambiguity", "pulse")}
    references["initial_state"] = expected["state"][0], expected["state_std"][0]
    for group, (x, std) in references.items():
        assert np.max(abs(column(document, group, "correction") - x.ravel()) / std.ravel()) < 1e-5
        np.testing.assert_allclose(column(document, group, "std"), std.ravel(), rtol=1e-6)


def test_text_and_files(run, arc, tmp_path):
    code, out, _ = run("solve arc.bneq --plan conventional --refine -o a.csv -o a.json")
    solution = bn.solve(arc, "conventional", refine=True)
    assert (code, out) == (0, f"{solution}\n")
    document = json.loads((tmp_path / "a.json").read_text())
    np.testing.assert_array_equal(column(document, "clock", "correction"), solution["clock"])
    assert len([*csv.DictReader((tmp_path / "a.csv").read_text().splitlines())]) == arc.unknowns


def test_what_is_unknown_is_null_and_a_warning_is_one_line(run):
    neq = bn.NormalEquations(group := bn.Group("x", count=2))
    neq.observe([1.0], group.at(0))
    bn.save(neq, "a.bneq")
    outcome = run("solve a.bneq --json")
    assert outcome.json["sigma0"] is None
    assert column(outcome.json, "x", "correction").tolist() == [1.0, None]
    (warning,) = outcome.err.splitlines()
    assert warning.startswith("warning: nothing touches")


def test_constraints_can_be_taken_out(run, data):
    file = data / "sinex/STR1AUSPOS.SNX"
    held, free = (
        np.array(
            [each["estimate"] for each in run(f"solve {file} --json {flag}").json["parameters"]]
        )
        for flag in ("", "--no-constraints")
    )
    assert np.abs(free - held).max() == pytest.approx(0.0515, abs=1e-4)


@pytest.mark.parametrize("options", ["", "--jobs 2"])
def test_arcs_equal_the_joint_solve(run, days, options):
    outcome = run(f"solve 0.bneq 1.bneq 2.bneq --json {options}")
    assert_heights(outcome.json, days)
    assert "3 of 3 arcs" in outcome.err


def test_arcs_on_a_cluster(run, days):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        outcome = run(f"solve 0.bneq 1.bneq 2.bneq --json --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks >= 3
    assert_heights(outcome.json, days)


def test_a_cluster_needs_its_extra(run, days, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, err = run("solve 0.bneq 1.bneq --scheduler unused")
    assert code == 1
    assert "[dask]" in err


def test_a_bad_arc_is_named_and_left_out_only_on_request(run, days, tmp_path):
    (tmp_path / "1.bneq").write_text("damaged")
    code, out, err = run("solve 0.bneq 1.bneq 2.bneq --json")
    assert (code, out) == (1, "")
    assert "1.bneq" in err.splitlines()[-1]
    outcome = run("solve 0.bneq 1.bneq 2.bneq --json --skip-bad")
    assert_heights(outcome.json, days[::2])
    assert outcome.err.splitlines()[-1].startswith("warning: 1 of 3 arcs are left out")


def test_a_second_run_uses_the_folder(run, days, tmp_path):
    def kept():
        return {path: path.stat().st_ino for path in (tmp_path / "kept").iterdir()}

    line = "solve 0.bneq 1.bneq 2.bneq --json --folder kept"
    first, files = run(line).json, kept()
    assert len(files) >= 3
    assert (run(line).json, kept()) == (first, files)


def test_arcs_are_read_with_the_options_given(run, data):
    file = data / "sinex/STR1AUSPOS.SNX"
    once, twice = (run(f"solve {file} {more} --no-constraints --json").json for more in ("", file))
    key = "estimate"
    np.testing.assert_allclose(
        [each[key] for each in twice["parameters"]],
        [each[key] for each in once["parameters"]],
        rtol=0,
        atol=1e-6,
    )
