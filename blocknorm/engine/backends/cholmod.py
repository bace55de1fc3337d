"""CHOLMOD, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends.base import Breakdown, Factor


class SparseFactor(Factor):
    def __init__(self, N: sp.csc_array) -> None:
        self.size = N.shape[0]
        factor = _factor_0_5 if hasattr(cholmod, "cho_factor") else _factor_0_4
        try:
            with _quietly():
                self._solve = factor(N)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise Breakdown from error

    def solve(self, B: Floats) -> Floats:
        return self._solve(np.asfortranarray(B)).reshape(B.shape)


def _quietly() -> warnings.catch_warnings:
    """We judge rank and condition ourselves."""
    return warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning)


def _factor_0_4(N: sp.csc_array) -> Callable[[Floats], Floats]:
    factor = cholmod.cholesky(sp.csc_matrix(N))
    positive = factor.D() > 0
    if not positive.all():  # simplicial mode takes negative pivots without complaint
        raise Breakdown(int(factor.P()[np.argmin(positive)]))
    return factor.solve_A


def _factor_0_5(N: sp.csc_array) -> Callable[[Floats], Floats]:
    # Each solve warns or refuses by the ratio of the pivots, which depends on units. Powers of two
    # take the units out and change no digit.
    powers = np.ldexp(1.0, -(np.frexp(N.diagonal())[1] // 2))
    N = N.copy()
    with np.errstate(over="ignore"):
        N.data *= powers[N.indices]
        N.data *= np.repeat(powers, np.diff(N.indptr))
    factor = cholmod.cho_factor(N)
    if not factor.rcond > 0:
        raise Breakdown

    def solve(B: Floats) -> Floats:
        with _quietly(), np.errstate(over="ignore"):
            return powers[:, None] * factor.solve(powers[:, None] * B)

    return solve
