"""`memory_limit` holds for covariances as it does for the solve."""

import tracemalloc

import numpy as np
import pytest

import blocknorm as bn
from tests.problems import HAS_CHOLMOD


@pytest.fixture(scope="module")
def grid():
    k = np.arange(900).reshape(30, 30)
    u, v = np.r_[k[:, :-1].ravel(), k[:-1].ravel()], np.r_[k[:, 1:].ravel(), k[1:].ravel()]
    height = bn.Group("height", count=k.size)
    neq = bn.NormalEquations(height)
    neq.observe(np.sin(np.arange(len(u))), height.at(u), height.at(v, -1))
    neq.observe([0.0], height.at(0))
    return neq


ASKED = {
    "std": lambda solution: solution.std("height"),
    "blocks": lambda solution: solution.covariance_blocks("height"),
    "covariance": lambda solution: solution.covariance(),
}


@pytest.mark.parametrize("ask", ASKED)
@pytest.mark.parametrize("plan", ["auto", "solve dense", "superlu", *["cholmod"] * HAS_CHOLMOD])
def test_covariances_fit_the_limit_or_are_refused(grid, plan, ask):
    schedule, right, outcomes = bn.analyze(grid, plan), ASKED[ask](bn.solve(grid)), set()
    for limit in schedule.memory * np.array([1.01, 2, 5, 20, 100]):
        solution = schedule.solve(grid, memory_limit=limit)
        tracemalloc.start()
        try:
            ours = ASKED[ask](solution)
            assert tracemalloc.get_traced_memory()[1] < limit
            np.testing.assert_allclose(ours, right, atol=1e-9)
            outcomes.add("given")
        except bn.MemoryLimitError as error:
            assert "beside the factor" in str(error)
        finally:
            tracemalloc.stop()
    assert outcomes == {"given"}


def test_a_joint_covariance_over_the_limit_is_refused(grid):
    with pytest.raises(bn.MemoryLimitError, match="covariances of 900 parameters"):
        bn.solve(grid, memory_limit=5e6).covariance()
