"""CHOLMOD, through scikit-sparse 0.4 or 0.5. The lower triangle of N is enough.

Both versions get that triangle alone, and CHOLMOD's own choice of ordering and mode.
"""

from __future__ import annotations

import warnings

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from blocknorm.arrays import Floats, Ints
from blocknorm.engine.backends.base import Breakdown, Factor
from blocknorm.engine.sparse_matrices import lower_triangle
from blocknorm.stopwatch import phase


class SparseFactor(Factor):
    def __init__(self, N: sp.csc_array) -> None:
        self.size = N.shape[0]
        lower = lower_triangle(N)  # it reads no more, and is faster when given no more
        lower.sum_duplicates()  # or the library checks the order of our indices in its own time
        version = _Version05 if hasattr(cholmod, "CholeskyFactor") else _Version04
        try:
            with _quietly():
                self._factor = version(lower)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise Breakdown from error

    def solve(self, B: Floats) -> Floats:
        return self._factor.solve(np.asfortranarray(B)).reshape(B.shape)

    def cost(self) -> tuple[int, float]:
        counts = self._factor.column_counts().astype(float)
        return int(counts.sum()), float(counts @ counts)


class _Version04:
    def __init__(self, lower: sp.csc_array) -> None:
        matrix = sp.csc_matrix(lower)
        matrix.sort_indices()  # a new matrix does not know that they are sorted
        with phase("backend_analysis"):
            self._factor = cholmod.analyze(matrix)
        with phase("backend_factorization"):
            self._factor.cholesky_inplace(matrix)
        positive = self._factor.D() > 0
        if not positive.all():  # simplicial mode takes negative pivots without complaint
            raise Breakdown(int(self._factor.P()[np.argmin(positive)]))

    def solve(self, B: Floats) -> Floats:
        with phase("backend_substitution", B.shape[1]):
            return self._factor.solve_A(B)

    def column_counts(self) -> Ints:
        return np.diff(self._factor.copy().L().indptr)


class _Version05:
    def __init__(self, lower: sp.csc_array) -> None:
        # Each solve warns or refuses by the ratio of the pivots, which depends on units. Powers of
        # two take the units out and change no digit.
        powers = np.ldexp(1.0, -(np.frexp(lower.diagonal())[1] // 2))
        with np.errstate(over="ignore"):
            lower.data *= powers[lower.indices]
            lower.data *= np.repeat(powers, np.diff(lower.indptr))
        self._powers = powers[:, None]
        with phase("backend_analysis"):
            self._factor = cholmod.CholeskyFactor(lower, lower=True)
        with phase("backend_factorization"):
            self._factor.factorize(lower, ldl=False)
        if not self._factor.rcond > 0:
            raise Breakdown

    def solve(self, B: Floats) -> Floats:
        with _quietly(), np.errstate(over="ignore"):
            scaled = np.multiply(self._powers, B, order="F")
            with phase("backend_substitution", B.shape[1]):
                X = self._factor.solve(scaled)
            return self._powers * X

    def column_counts(self) -> Ints:
        return self._factor.colcount  # its L leaves out the elements that happen to be zero


def _quietly() -> warnings.catch_warnings:
    """We judge rank and condition ourselves."""
    return warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning)
