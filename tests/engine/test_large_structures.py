"""Problems large enough to reach the fast paths, against SciPy's sparse solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import blocknorm as bn


@pytest.mark.parametrize("seed", range(4))
def test_a_long_line_with_cross_ties(seed):
    rng, count = np.random.default_rng(seed), 8000
    ends = [np.array([np.arange(count - 1), np.arange(1, count)])]
    for _ in range(80):
        along = np.arange(rng.integers(2, 15)) * rng.integers(2, 12)
        ends.append(rng.choice(count - 200, (2, 1), replace=False) + along)
    back, fore = np.hstack(ends)
    differences = rng.normal(0, 0.05, len(back))

    height = bn.Group("height", count=count)
    neq = bn.NormalEquations(height)
    neq.observe(differences, height.at(fore), height.at(back, -1))
    neq.observe([0.0], height.at([0]))

    unit = sp.eye_array(count, format="csr")
    A = sp.vstack([unit[fore] - unit[back], unit[[0]]])
    right = spsolve((A.T @ A).tocsc(), A.T @ np.append(differences, 0))
    np.testing.assert_allclose(bn.solve(neq)[height], right, atol=1e-7)
