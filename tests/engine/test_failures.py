"""A library's failure or a lack of memory is our error, and no verdict on the equations."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.engine.backends import Breakdown, library_factor
from blocknorm.factorization.direct import DirectFactor

X, Y = bn.Group("x", count=6), bn.Group("y", count=2)
A = np.random.default_rng(0).normal(size=(20, 8))


@pytest.fixture
def neq():
    neq = bn.NormalEquations(X, Y)
    neq.observe(np.arange(20.0), X.design(A[:, :6]), Y.design(A[:, 6:]))
    return neq


def raising(error):
    def fail(*arguments, **options):
        raise error

    return fail


def assert_reported(work, cause, of_memory):
    with pytest.raises(bn.BlocknormError) as caught:
        work()
    assert caught.value.__cause__ is cause
    assert isinstance(caught.value, bn.MemoryLimitError if of_memory else RuntimeError)


@pytest.mark.parametrize("phase", ["factor", "solve", "cofactor"])
@pytest.mark.parametrize(
    ("backend", "kind", "text", "of_memory"),
    [
        ("superlu", MemoryError, "", True),
        ("superlu", RuntimeError, "SUPERLU_MALLOC fails for buf in intCalloc()", True),
        ("superlu", RuntimeError, "COLAMD failed", False),
        ("superlu", SystemError, "gstrf was called with invalid arguments", False),
        ("cholmod", "CholmodOutOfMemoryError", "(code -2)", True),
        ("cholmod", "CholmodTooLargeError", "(code -3)", True),
        ("cholmod", "CholmodOverflowError", "(code -3)", True),  # its name in 0.5
        ("cholmod", "CholmodError", "invalid xtype", False),
    ],
)
def test_a_failure_inside_a_backend(neq, monkeypatch, phase, backend, kind, text, of_memory):
    if backend == "cholmod":
        kind = getattr(pytest.importorskip("sksparse.cholmod"), kind, None)
        if kind is None:
            pytest.skip("this version of scikit-sparse has the other name")
    module, error = importlib.import_module(f"blocknorm.engine.backends.{backend}"), kind(text)
    solution = bn.solve(neq, f"solve {backend}")
    if phase != "factor":
        monkeypatch.setattr(module.SparseFactor, "solve", raising(error))
    for name in ("splu", "_Version04", "_Version05") if phase == "factor" else ():
        monkeypatch.setattr(module, name, raising(error), raising=False)
    work = solution.cofactor if phase == "cofactor" else lambda: bn.solve(neq, f"solve {backend}")
    assert_reported(work, error, of_memory)


def test_a_failed_inverse_can_be_tried_again_and_a_breakdown_in_it_is_passed(neq, monkeypatch):
    solution, error = bn.solve(neq, "eliminate y; solve superlu"), MemoryError()
    monkeypatch.setattr(library_factor, "DenseFactor", raising(error))
    assert_reported(lambda: solution.std(X), error, True)
    monkeypatch.setattr(library_factor, "DenseFactor", raising(Breakdown()))
    assert_allclose(solution.std(X) / solution.sigma0, np.linalg.inv(A.T @ A).diagonal()[:6] ** 0.5)


def test_a_users_backend_without_memory_is_no_rank_defect(levelling):
    error = MemoryError()
    backend = type("Greedy", (), {"factor": raising(error)})()
    assert_reported(lambda: bn.solve(levelling, bn.Plan(bn.Solve(backend))), error, True)


def test_an_allocation_that_fails_anywhere(neq, monkeypatch):
    solution, reduction = bn.solve(neq), bn.reduce(neq, "eliminate y")
    reduced, error = bn.solve(reduction.equations), MemoryError("Unable to allocate 9 TiB")
    for name in "__init__", "solve", "selected", "recover":
        monkeypatch.setattr(DirectFactor, name, raising(error))
    for work in (
        lambda: bn.solve(neq),
        lambda: bn.reduce(neq, "eliminate y"),
        lambda: bn.solve_arcs([lambda: neq], "eliminate y"),
        lambda: reduction.recover(reduced),
        lambda: solution.std(X),
        lambda: solution.covariance_blocks(X),
        lambda: solution.condition,
        solution.covariance,
        solution.columns,
        solution.redundancy,
        solution.standardized_residuals,
    ):
        assert_reported(work, error, True)
