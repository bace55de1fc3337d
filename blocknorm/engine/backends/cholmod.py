"""CHOLMOD, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends.base import Breakdown, Factor


class SparseFactor(Factor):
    def __init__(self, N: sp.csc_array) -> None:
        self.size = N.shape[0]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cholmod.CholmodWarning)  # we judge rank ourselves
                if hasattr(cholmod, "cho_factor"):  # 0.5, where this is always L L'
                    self._solve = cholmod.cho_factor(N).solve
                    return
                factor = cholmod.cholesky(sp.csc_matrix(N))
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise Breakdown from error
        # In simplicial mode, 0.4 takes negative pivots without complaint.
        if not (factor.D() > 0).all():
            raise Breakdown(int(factor.P()[np.argmin(factor.D() > 0)]))
        self._solve = factor.solve_A

    def solve(self, B: Floats) -> Floats:
        return self._solve(np.asfortranarray(B)).reshape(B.shape)
