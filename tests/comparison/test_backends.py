"""How a comparison treats other people's solvers."""

import sys
import types

import numpy as np
import pytest
import scipy.sparse.linalg

import blocknorm as bn
from blocknorm.comparison.trial import _fairly
from blocknorm.stopwatch import Stopwatch
from tests.problems import HAS_CHOLMOD, differences, lattice


@pytest.fixture(scope="module")
def net():
    return differences(lattice(15, 15))


class Iterative:
    def __init__(self, steps, probe_rank=True):
        self.steps, self.probe_rank, self.columns = steps, probe_rank, 0

    def factor(self, N):
        self.N = N
        return self

    def solve(self, B):
        self.columns += B.shape[1]
        options = {"rtol": 1e-12, "maxiter": self.steps}
        return np.column_stack([scipy.sparse.linalg.cg(self.N, b, **options)[0] for b in B.T])


class Failing:
    def __init__(self, error, late):
        self.error, self.late = error, late

    def factor(self, N):
        return self if self.late else self.solve(N)

    def solve(self, B):
        raise self.error


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("error", "cause"), [(KeyError("lost"), "raised KeyError: 'lost'"), (MemoryError(), "memory")]
)
def test_a_backend_that_fails_gets_a_row(net, error, cause, late):
    comparison = bn.compare(net, {"bad": Failing(error, late), "good": "auto"}, repeats=1)
    assert cause in comparison["bad"]["skipped"] and comparison["good"]["difference"] == 0
    assert cause in str(comparison)


def test_an_iteration_that_stops_short(net):
    with pytest.raises(bn.ConvergenceError, match="has not converged"):
        bn.solve(net, bn.Plan(bn.Solve(Iterative(2))))
    with pytest.warns(bn.BlocknormWarning, match="has not converged"):
        bn.solve(net, bn.Plan(bn.Solve(Iterative(45))))
    comparison = bn.compare(net, {str(n): Iterative(n) for n in (500, 45, 2)}, repeats=1)
    assert [row["converged"] for row in comparison.rows] == [True, False, False]
    assert str(comparison).count("has not converged") == 2 and "rank" not in str(comparison)


def test_a_pseudo_inverse_does_not_hide_a_defect(net):
    backend = types.SimpleNamespace(
        factor=lambda N: types.SimpleNamespace(solve=np.linalg.pinv(N.toarray()).__matmul__)
    )
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(bn.remove(net, "prior"), bn.Plan(bn.Solve(backend)))


@pytest.mark.parametrize("probe", [True, False])
def test_the_rank_probe_can_be_off(net, probe):
    backend = Iterative(500, probe)
    solution = bn.solve(net, bn.Plan(bn.Solve(backend)))
    np.testing.assert_allclose(solution["point"], bn.solve(net)["point"], atol=1e-8)
    assert backend.columns == 1 + probe
    comparison = bn.compare(net, [backend], repeats=1)
    assert comparison.rows[0]["rank_probed"] == probe != ("rank probe off" in str(comparison))


def test_the_parts_add_up():
    arc = bn.orbit.simulate(hours=1).equations()
    plans = ["rapid", "superlu_sparse", *["cholmod_sparse"] * HAS_CHOLMOD]
    rapid, *others = bn.compare(arc, plans, repeats=3).rows
    assert rapid["backend_seconds"] is rapid["conversion_seconds"] is None
    assert rapid["flops"] == pytest.approx(bn.analyze(arc, "rapid").flops)
    for row in others:
        parts = "conversion", "factorization", "substitution", "backend"
        assert sum(row[f"{each}_seconds"] for each in parts) == pytest.approx(row["solve_seconds"])
        assert (row["backend_analysis_seconds"] is None) == (row["name"] == "superlu_sparse")
        assert row["spread"] >= 0 and (row["measured_memory"] is not None) == (
            sys.platform == "linux"
        )


@pytest.mark.parametrize(
    "plan", ["solve dense", "eliminate x", "superlu", *["cholmod"] * HAS_CHOLMOD]
)
def test_the_nonzeros_of_a_full_factor(plan):
    x, rng = bn.Group("x", count=12), np.random.default_rng(0)
    neq = bn.NormalEquations(x)
    neq.observe(rng.normal(size=30), x.design(rng.normal(size=(30, 12))))
    row = bn.compare(neq, [plan], repeats=1).rows[0]
    assert row["nonzeros"] == (144 if plan == "superlu" else 78)


def test_a_backend_is_charged_with_one_factorisation_and_one_column():
    watch = Stopwatch()
    watch.seconds = {"substitution": 1.0, "backend_substitution": 6.0, "discarded": 9.0}
    watch.seconds |= {"backend_factorization": 5.0, "backend_refactorization": 1.0}
    watch.columns["backend_substitution"] = 3
    expected = {"backend_analysis": 4, "backend_factorization": 1, "backend_substitution": 2}
    assert _fairly(watch) == pytest.approx(expected | {"substitution": 5})


def test_the_plots_show_what_was_measured(tmp_path):
    plans = ["auto", "superlu"]
    family = [bn.compare(differences(lattice(n, n)), plans, repeats=1) for n in (12, 6)]
    figure = bn.plot_scaling(family)
    expected = [[each.summary["unknowns"], 1e3 * each["auto"]["seconds"]] for each in family[::-1]]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), expected)
    figure.savefig(tmp_path / "a.png", dpi=30)
    row, figure = family[0]["auto"], family[0].plot_accuracy()
    expected = [[1e3 * row["seconds"], row["backward_error"]]]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), expected)
    figure.savefig(tmp_path / "b.png", dpi=30)
    with pytest.raises(bn.InputError, match="list of what compare returns"):
        bn.plot_scaling([])
