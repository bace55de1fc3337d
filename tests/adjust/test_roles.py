"""Constraints are known by their role, also where they share a name with observations."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from tests.problems import SomeBlocks

FIELD = bn.Group("field", count=3)


def rows(k):
    rng = np.random.default_rng(k)
    return rng.normal(size=(40, 3)), (k + 1) * rng.normal(size=40)


def prior(name=None, sigma=0.1):
    neq = bn.NormalEquations(FIELD)
    neq.constrain(FIELD, sigma=sigma, mean=1, name=name)
    return neq


def arc(k):
    (A, l), bias = rows(k), bn.Group("bias", local=True)
    neq = bn.NormalEquations(FIELD, bias)
    neq.observe(l, FIELD.design(A), bias.at(0))
    return neq


def stacked(name):
    """Three constraints that fit badly come first, and the fifth observation is a blunder."""
    neq, (A, l) = prior(name), rows(0)
    l[4] += 30
    neq.observe(l, FIELD.design(A), name=name)
    return bn.stack([neq], names=["day"]) if name is None else neq


@pytest.mark.parametrize("names", [None, "day"])
@pytest.mark.parametrize("name", [None, "day"])
def test_snoop_spares_constraints_and_counts_rows_as_remove_does(name, names):
    neq = stacked(name)
    found = bn.snoop(neq, names=names, sigma0=1, threshold=4.5)
    assert np.abs(found.solution.w_statistics("day")[:3]).max() > 4.5
    assert found.outliers["day"][0] == 3 + 4 and found.outliers["day"].min() >= 3
    again = bn.solve(bn.remove(neq, "day", rows=found.outliers["day"]))
    assert_allclose(again[FIELD], found.solution[FIELD])


def test_a_robust_fit_spares_constraints_and_gives_weights_that_reweight_takes():
    neq, (A, l) = stacked(None), rows(0)
    l[4] += 30
    found, x = bn.solve_robust(neq, sigma0=1, tolerance=1e-9), np.zeros(3)
    for _ in range(100):
        w = np.minimum(1, 1.345 / np.abs(A @ x - l))
        x = np.linalg.solve(A.T * w @ A + 100 * np.eye(3), A.T * w @ l + 100)
    assert_allclose(found.solution[FIELD], x)
    assert_allclose(found.weights["day"], [1, 1, 1, *w])
    assert_allclose(bn.solve(bn.reweight(neq, found.weights))[FIELD], x)


def test_constraints_are_tested_under_a_name_of_their_own():
    neq = bn.stack([arc(0), prior("control")])
    assert [*bn.snoop(neq, sigma0=1).outliers] == ["input 0"]
    assert len(bn.snoop(neq, names="control", sigma0=1).outliers["control"]) == 3


def dense(variances):
    data = [(A - A.mean(axis=0), l - l.mean()) for A, l in map(rows, range(3))]
    factors = np.ones(3)
    for _ in range(100 if variances else 1):
        parts = [*zip(data, factors, strict=True)]
        Q = np.linalg.inv(100 * np.eye(3) + sum(A.T @ A / f for (A, _), f in parts))
        x = Q @ (100 + sum(A.T @ l / f for (A, l), f in parts))
        factors = [np.sum((A @ x - l) ** 2) / (39 - np.sum(A @ Q * A) / f) for (A, l), f in parts]
    return x, factors


@pytest.mark.parametrize("variances", [False, True])
@pytest.mark.parametrize("name", [None, "prior"])
@pytest.mark.parametrize(
    "plan",
    ["auto", "rapid", "eliminate bias; solve", "sweep bias; solve superlu", SomeBlocks("bias", 0)],
    ids=lambda plan: plan if isinstance(plan, str) else "a step of one's own",
)
def test_a_source_of_constraints(plan, name, variances):
    plan = plan if isinstance(plan, str) else bn.Plan(plan, bn.Solve())
    sources = [partial(prior, name), *(partial(arc, k) for k in range(3))]
    shared, (x, factors) = bn.solve_arcs(sources, plan, variances=variances), dense(variances)
    assert_allclose([shared[FIELD], shared.arc(0)[FIELD], shared.arc(2)[FIELD]], [x] * 3, 1e-3)
    assert shared.dof == 3 * 39
    right = dict(enumerate(factors, 1)) if variances else {}
    assert shared.variance_factors == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("sigma", [0, 1e-9])
def test_a_file_of_tight_constraints_and_a_folder(sigma, tmp_path):
    bn.save(prior(sigma=sigma), tmp_path / "prior.bneq")
    sources = [partial(arc, 0), tmp_path / "prior.bneq"]
    for _ in range(2):
        shared = bn.solve_arcs(sources, "eliminate bias", variances=True, folder=tmp_path / "kept")
        A, l = rows(0)
        assert_allclose(shared[FIELD], 1)
        assert shared.variance_factors == pytest.approx({0: np.var(A.sum(axis=1) - l, ddof=1)})


def test_a_reduction_keeps_the_constraints_of_a_stacked_input_apart():
    first = bn.stack([arc(0), prior()], names=["day", "day"])
    inputs = [first, arc(1), arc(2)]
    found = bn.estimate_variances(
        bn.stack(bn.reduce(e, "eliminate bias").equations for e in inputs)
    )
    assert_allclose([*found.factors.values()], dense(True)[1], 1e-3)


@pytest.mark.parametrize("variances", [False, True])
@pytest.mark.parametrize("options", [{}, {"name": "none"}, {"keep": False}], ids=str)
def test_an_empty_batch_does_not_make_observations_of_constraints(options, variances):
    neq = prior()
    neq.observe([], FIELD.at([]), **options)
    sources = [neq.copy, *(partial(arc, k) for k in range(3))]
    shared = bn.solve_arcs(sources, "eliminate bias; solve", variances=variances)
    assert_allclose(shared[FIELD], dense(variances)[0], 1e-3)
    assert 0 not in shared.variance_factors


def test_an_empty_batch_has_its_results():
    neq = stacked("day")
    neq.observe([], FIELD.at([]), name="none")
    assert not len(bn.snoop(neq).outliers["none"]) and not len(bn.solve_robust(neq).weights["none"])
