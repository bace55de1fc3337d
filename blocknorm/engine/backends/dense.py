"""LAPACK's Cholesky factorisation. On a last state it is the paper's equations [23] and [25]."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from blocknorm.arrays import Floats
from blocknorm.engine.backends.base import Breakdown, Factor, Noise
from blocknorm.model.tiles import mirror_lower


class DenseFactor(Factor):
    def __init__(self, lower: Floats) -> None:
        """Factor in place, from the lower triangle: to Fortran that is the upper one."""
        self.size, self._U = len(lower), lower.T
        if self.size:
            self._U, info = lapack.dpotrf(lower.T, overwrite_a=True, clean=False)
            if info or not np.isfinite(self._U.diagonal()).all():
                raise Breakdown(info - 1 if info > 0 else None)

    def solve(self, B: Floats) -> Floats:
        if not B.size:
            return B
        if B.shape[1] > 2:
            return lapack.dpotrs(self._U, B)[0]
        # For so few columns this is faster, and wakes no threads.
        return np.array([blas.dtrsv(self._U, blas.dtrsv(self._U, b, trans=1)) for b in B.T]).T

    def draw(self, noise: Noise) -> Floats:
        z = noise.white(self.size)
        return blas.dtrsm(1.0, self._U, z) if z.size else z

    def pivots(self) -> Floats:
        return self._U.diagonal() ** 2

    def cost(self) -> tuple[int, float]:
        return self.size * (self.size + 1) // 2, self.size**3 / 3

    def inverse(self) -> Floats:
        if not self.size:
            return self._U
        return mirror_lower(lapack.dpotri(self._U)[0].T)
