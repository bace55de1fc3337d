import csv
import gzip
import itertools
import json
import sys
import types

import numpy as np
import pytest
import scipy.linalg

import blocknorm as bn
from blocknorm.comparison import timing
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.vector import NO_WEIGHTS, inner
from blocknorm.model.equations import system_of
from blocknorm.solution.backward_error import backward_error


@pytest.fixture(scope="module")
def arc():
    return bn.orbit.simulate(hours=1, pulse_minutes=3).equations()


@pytest.fixture
def without_cholmod(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)


class Cholesky:
    """A user's backend, whose answers are too large by a given share."""

    def __init__(self, error=0.0):
        self.error, self.calls = error, 0

    def factor(self, N):
        self.calls += 1
        factor = scipy.linalg.cho_factor(N.toarray())
        return types.SimpleNamespace(
            solve=lambda B: (1 + self.error) * scipy.linalg.cho_solve(factor, B)
        )


def line(*, units=1.0, count=3):
    random, group = np.random.default_rng(0), bn.Group("x", count=count)
    neq = bn.NormalEquations(group)
    neq.observe(random.normal(size=30), group.at(np.arange(30) % 3, units))
    return neq


def test_rows_hold_what_each_plan_gives(arc):
    lines = []
    plans = ["rapid", "auto", bn.Plan.parse("conventional")]
    comparison = bn.compare(arc, plans, covariance=True, repeats=1, progress=lines.append)
    assert [row["name"] for row in comparison.rows] == [*map(str, plans)]
    assert lines[1] == "plan 2 of 3: auto"
    rapid = bn.solve(arc, "rapid")
    for plan, row in zip(plans, comparison.rows, strict=True):
        solution = bn.solve(arc, plan)
        apart = max(np.max(abs(solution[g] - rapid[g]) / rapid.std(g)) for g in arc.groups)
        assert row["plan"] == str(solution.plan)
        assert row["memory"] == bn.analyze(arc, plan).memory
        assert row["sigma0"] == solution.sigma0
        assert row["difference"] == pytest.approx(apart, abs=0)
        assert 0 < row["backward_error"] < 1e-13
        phases = [row[f"{phase}_seconds"] for phase in ("analysis", "solve", "covariance")]
        assert row["seconds"] == pytest.approx(sum(phases))


def test_an_inexact_backend_shows():
    comparison = bn.compare(line(), {"exact": Cholesky(), "off": Cholesky(0.01)}, repeats=1)
    assert comparison["exact"]["backward_error"] < 1e-13
    assert comparison["off"]["backward_error"] > 1e-9
    assert comparison["off"]["difference"] > 1e-6
    with pytest.raises(KeyError, match="'exact', 'off'"):
        comparison["other"]


def test_backends_of_one_class_get_a_row_each():
    rows = bn.compare(line(), [Cholesky(), Cholesky()], repeats=1).rows
    assert [row["name"] for row in rows] == ["solve <Cholesky>", "solve <Cholesky> (2)"]


@pytest.mark.parametrize("make", [line, lambda: line(units=1e100), "arc"])
def test_the_backward_error_is_that_of_the_scaled_dense_system(make, arc):
    neq = arc if make == "arc" else make()
    system, (N, b) = system_of(neq), neq.to_scipy()
    root = np.sqrt(N.diagonal())
    N, b = N.toarray() / np.outer(root, root), b / root
    y = np.linalg.solve(N, b) * np.random.default_rng(1).normal(1, 1e-6, len(b))
    size = np.linalg.norm(N, 2) * np.linalg.norm(y) + np.linalg.norm(b)
    x = np.zeros(system.layout.length)
    x[system.layout.unknowns()] = y / root
    expected = np.linalg.norm(b - N @ y) / size
    error = backward_error(system, x, np.empty(0, int))
    assert error == pytest.approx(expected, rel=0.5 if make == "arc" else 1e-6)


def test_a_plan_that_would_not_fit_is_skipped(arc):
    limit = bn.analyze(arc, "rapid").memory
    comparison = bn.compare(arc, ["superlu", "rapid"], memory_limit=limit, repeats=1)
    assert "needs about" in comparison["superlu"]["skipped"]
    assert comparison["superlu"]["seconds"] is None
    assert comparison["rapid"]["difference"] == 0
    assert "superlu was skipped: the plan" in str(comparison)
    assert "superlu skipped" in repr(comparison)


def test_superlu_stands_in_for_a_missing_cholmod(arc, without_cholmod):
    comparison = bn.compare(arc, repeats=1)
    assert "[cholmod]" in comparison["cholmod"]["skipped"]
    assert comparison["superlu"]["difference"] < 1e-4
    assert comparison.rows[-1]["name"] == "superlu_sparse"


def test_the_best_case_is_mentioned_only_with_an_expanded_chain(arc):
    assert "best case" in str(bn.compare(arc, ["superlu"], repeats=1))
    assert "best case" not in str(bn.compare(arc, ["rapid"], repeats=1))
    assert "best case" not in str(bn.compare(line(), ["superlu"], repeats=1))


def test_the_default_is_the_papers_arc():
    comparison = bn.compare(plans=["rapid"], repeats=1)
    assert comparison.summary["unknowns"] == bn.orbit.simulate(hours=8).equations().unknowns
    assert str(comparison).startswith("Simulated 8 h arc")


def test_a_run_that_loads_a_kernel_is_not_timed():
    fresh, durations = kernel(inner.function), iter([0.9, 0.5, 0.001, 0.003, 0.002])

    def run():
        fresh(NO_WEIGHTS, NO_WEIGHTS, NO_WEIGHTS)
        return {"solve": next(durations)}

    assert timing.measure(run, 3, list).phases == {"solve": 0.002}


def test_a_slow_plan_runs_once():
    durations = iter([2.0, 5.0])
    assert timing.measure(lambda: {"solve": next(durations)}, 5, list).phases == {"solve": 2.0}


def test_untouched_parameters_warn_once_and_leave_no_nan():
    with pytest.warns(bn.BlocknormWarning, match="nothing touches") as caught:
        comparison = bn.compare(line(count=4), ["auto"], repeats=3)
    assert len(caught) == 1
    assert json.loads(json.dumps(comparison.summary, allow_nan=False))["rows"][0]["difference"] == 0


def test_a_bad_plan_is_refused_before_any_runs(arc):
    backend = Cholesky()
    with pytest.raises(bn.PlanError, match="troposphere"):
        bn.compare(arc, [backend, "eliminate troposphere; solve"])
    assert backend.calls == 0


def test_a_defect_is_an_error():
    group = bn.Group("height", count=2)
    neq = bn.NormalEquations(group)
    neq.observe([1.0, 1.1], group.at(0), group.at(1, -1.0))
    with pytest.raises(bn.SingularError):
        bn.compare(neq)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"plans": "rapid"}, "list or a mapping"),
        ({"plans": []}, "empty"),
        ({"plans": [3]}, "expected a Plan"),
        ({"repeats": 0}, "repeats"),
        ({"progress": True}, "progress"),
        ({"memory_limit": -1}, "memory_limit"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(bn.InputError, match=cause):
        bn.compare(line(), **options)


def test_files_and_html_keep_names_as_text(tmp_path):
    comparison = bn.compare(line(), {"=1+1": "auto", "<b>": "solve dense"}, repeats=1)
    comparison.save(tmp_path / "a.json.gz")
    comparison.save(tmp_path / "a.CSV")
    assert json.loads(gzip.decompress((tmp_path / "a.json.gz").read_bytes())) == comparison.summary
    rows = [*csv.DictReader((tmp_path / "a.CSV").read_text().splitlines())]
    assert [row["name"] for row in rows] == ["'=1+1", "<b>"]
    assert float(rows[1]["seconds"]) == comparison["<b>"]["seconds"]
    assert "<td>&lt;b&gt;</td>" in comparison._repr_html_()
    with pytest.raises(bn.FormatError, match=r"\.json or \.csv"):
        comparison.save(tmp_path / "a.txt")


def test_the_plot_shows_each_total(arc, without_cholmod, tmp_path):
    pytest.importorskip("matplotlib")
    comparison = bn.compare(arc, {"$a_$": "rapid", "b": "cholmod", "c": "literal"}, repeats=1)
    figure = comparison.plot()
    figure.savefig(tmp_path / "a.png", dpi=30)
    (totals,) = (each for each in figure.axes[0].lines if each.get_label() == "total")
    expected = [[1e3 * comparison[name]["seconds"], y] for name, y in (("$a_$", 0), ("c", 2))]
    np.testing.assert_allclose(totals.get_xydata(), expected)


def test_long_names_do_not_overlap_and_every_plan_shows_in_both_panels(arc):
    names = {"rapid": "rapid"} | {f"{k} {'a long name ' * 9}": "literal" for k in range(3)}
    comparison = bn.compare(arc, names, repeats=1)
    figure = comparison.plot()
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert all(upper.y0 > lower.y1 for upper, lower in itertools.pairwise(boxes))
    for axes in comparison.plot_accuracy().axes:
        low, high = axes.get_ylim()
        assert [low < line.get_ydata()[0] < high for line in axes.lines] == [True] * 4


def test_a_kernel_that_is_generated_in_a_later_run_is_not_timed(monkeypatch):
    done = []

    def run():
        done.append(2.0 if len(done) == 2 else 0.001)
        return {"solve": done[-1]}

    monkeypatch.setattr(timing.loader, "loaded", lambda: int(len(done) > 2))
    assert timing.measure(run, 3, list).totals == [0.001] * 3
