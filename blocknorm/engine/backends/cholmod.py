"""CHOLMOD, through scikit-sparse 0.4 or 0.5. The lower triangle of N is enough."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends.base import Breakdown, Factor
from blocknorm.engine.sparse_matrices import lower_triangle, symmetric
from blocknorm.stopwatch import phase


class SparseFactor(Factor):
    def __init__(self, N: sp.csc_array) -> None:
        self.size = N.shape[0]
        factor = _factor_0_5 if hasattr(cholmod, "cho_factor") else _factor_0_4
        try:
            with _quietly():
                self._factor, self._solve = factor(N)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise Breakdown from error

    def solve(self, B: Floats) -> Floats:
        return self._solve(np.asfortranarray(B)).reshape(B.shape)

    def cost(self) -> tuple[int, float]:
        L = self._factor.L
        counts = np.diff((self._factor.copy().L() if callable(L) else L).indptr).astype(float)
        return int(counts.sum()), float(counts @ counts)


def _quietly() -> warnings.catch_warnings:
    """We judge rank and condition ourselves."""
    return warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning)


def _factor_0_4(N: sp.csc_array) -> tuple[Any, Callable[[Floats], Floats]]:
    lower = sp.csc_matrix(lower_triangle(N))  # it reads no more, and is faster when given no more
    with phase("backend_analysis"):
        factor = cholmod.analyze(lower)
    with phase("backend_factorization"):
        factor.cholesky_inplace(lower)
    positive = factor.D() > 0
    if not positive.all():  # simplicial mode takes negative pivots without complaint
        raise Breakdown(int(factor.P()[np.argmin(positive)]))
    return factor, factor.solve_A


def _factor_0_5(N: sp.csc_array) -> tuple[Any, Callable[[Floats], Floats]]:
    # Each solve warns or refuses by the ratio of the pivots, which depends on units. Powers of two
    # take the units out and change no digit.
    powers = np.ldexp(1.0, -(np.frexp(N.diagonal())[1] // 2))
    N = symmetric(lower_triangle(N))
    with np.errstate(over="ignore"):
        N.data *= powers[N.indices]
        N.data *= np.repeat(powers, np.diff(N.indptr))
    with phase("backend_factorization"):
        factor = cholmod.cho_factor(N)
    if not factor.rcond > 0:
        raise Breakdown

    def solve(B: Floats) -> Floats:
        with _quietly(), np.errstate(over="ignore"):
            return powers[:, None] * factor.solve(powers[:, None] * B)

    return factor, solve
