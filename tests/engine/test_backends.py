"""What each sparse backend must do, whatever library is behind it."""

import importlib

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from blocknorm.engine.backends import Breakdown

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["superlu", "cholmod"])
def factor(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse")
    module = importlib.import_module(f"blocknorm.engine.backends.{request.param}")
    return lambda N: module.SparseFactor(sp.csc_array(N))


def definite(n):
    A = np.random.default_rng(0).normal(size=(2 * n, n))
    return A.T @ A


@pytest.mark.parametrize("n", [3, 200])  # CHOLMOD's simplicial and supernodal modes
@pytest.mark.parametrize("unit", [1.0, 1e10, 1e120])
def test_units_do_not_matter(factor, n, unit):
    N, scale = definite(n), unit ** np.linspace(-1, 1, n)[:, None]
    x = factor(scale * N * scale.T).solve(scale * N @ np.ones((n, 2)))
    assert_allclose(scale * x, 1)


@pytest.mark.parametrize("n", [3, 200])
@pytest.mark.parametrize("fault", ["zero row", "negative diagonal", "indefinite"])
def test_a_pivot_that_is_not_positive_is_a_breakdown(factor, n, fault):
    N = definite(n)
    if fault == "zero row":
        N[1] = N[:, 1] = 0
    elif fault == "negative diagonal":
        N[1, 1] *= -1
    else:
        N[1, 2] = N[2, 1] = N[1, 1] + N[2, 2]
    with pytest.raises(Breakdown):
        factor(N)


def test_a_tiny_pivot_is_left_to_the_caller(factor):
    N = np.eye(50)
    N[0, 1] = N[1, 0] = 1 - 2.0**-50
    assert np.isfinite(factor(N).solve(np.ones((50, 1)))).all()
