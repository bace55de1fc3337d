"""A matrix may be as unsymmetric as its own rounding makes it, and no more."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import blocknorm as bn


def covariance(noise):
    t = np.arange(100.0)
    return np.exp(-(((t[:, None] - t) / 5) ** 2)) + noise * np.eye(100)


def single_product():
    rng = np.random.default_rng(0)
    A, w = rng.normal(size=(500, 100)), rng.uniform(0.5, 2, (500, 1))
    return A.astype("f4").T @ (w * A).astype("f4")


ROUNDED = {
    "inverse": lambda: np.linalg.inv(covariance(1e-7)),
    "ill-conditioned inverse": lambda: np.linalg.inv(covariance(1e-11)),
    "single product": single_product,
    "single product as doubles": lambda: single_product().astype(float),
}


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("case", ROUNDED)
def test_rounding_is_averaged(case, form):
    M, g = ROUNDED[case](), bn.Group("g", count=100)
    assert not np.array_equal(M, M.T)
    mean = M.astype(float) / 2 + M.T.astype(float) / 2
    formed, observed = bn.NormalEquations(g), bn.NormalEquations(g)
    formed.add_normals({(g, g): form(M)}, {})
    assert_array_equal(formed.to_scipy()[0].toarray(), mean)
    observed.observe(np.ones((1, 100)), g.design(np.eye(100)), weight=M)
    assert_allclose(observed.to_scipy()[0].toarray(), mean, atol=1e-13 * mean.max())


@pytest.mark.parametrize("M", [[[1, 0.1], [0.100001, 1]], [[2, 1], [0, 2]], [[0, 1], [0, 0]]])
def test_more_than_rounding_is_refused(M):
    g = bn.Group("g", count=2)
    with pytest.raises(bn.InputError, match=r"not symmetric.*gap.*transpose"):
        bn.NormalEquations(g).add_normals({(g, g): M}, {})
