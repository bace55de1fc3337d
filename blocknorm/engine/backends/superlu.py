"""SciPy's SuperLU, which is always there."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from blocknorm.arrays import Floats
from blocknorm.engine.backends.base import Breakdown, Factor
from blocknorm.stopwatch import phase


class SparseFactor(Factor):
    def __init__(self, N: sp.csc_array) -> None:
        self.size = N.shape[0]
        # Minimum degree gives less fill, but on long columns takes longer than the factorisation.
        ordering = "COLAMD" if N.nnz > 200 * self.size else "MMD_AT_PLUS_A"
        try:  # pivots on the diagonal make this a Cholesky factorisation, with the same pivots
            with phase("backend_factorization"):  # SciPy does not offer the analysis by itself
                self._lu = splu(N, ordering, 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            if "singular" not in str(error):  # it reports a failed allocation by the same class
                raise
            raise Breakdown from error
        on_diagonal = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        if not (on_diagonal and (self._lu.U.diagonal() > 0).all()):
            raise Breakdown

    def solve(self, B: Floats) -> Floats:
        with phase("backend_substitution", B.shape[1]):
            return self._lu.solve(B)

    def cost(self) -> tuple[int, float]:
        """It computes both triangles."""
        counts = np.diff(self._lu.L.indptr).astype(float)
        return int(2 * counts.sum() - self.size), float(2 * counts @ counts)
