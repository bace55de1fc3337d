"""What the sparse libraries have in common."""

from __future__ import annotations

import importlib

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.engine.backends.base import Breakdown, Factor
from blocknorm.engine.backends.dense import DenseFactor
from blocknorm.errors import library_errors

_COLUMNS = 16  # with many more at once, their solves fall out of the cache


class LibraryFactor(Factor):
    """The factor of the backend of that name.

    Its module has a class `SparseFactor(N)`, which raises `Breakdown` if a pivot is not positive.
    Only its `solve` and `cost` are used. Any other error is taken for a failure of the library.
    It marks the library's own work, and no more, with the phases `backend_analysis`,
    `backend_factorization` and `backend_substitution`.
    """

    def __init__(self, name: str, N: sp.csc_array) -> None:
        self.size, self._name, self._N = N.shape[0], name, N
        with library_errors(f"the backend {name}", f"to factor {self.size} unknowns", Breakdown):
            self._factor = importlib.import_module(f"{__package__}.{name}").SparseFactor(N)

    def __reduce__(self) -> tuple[type, tuple[str, sp.csc_array]]:
        return LibraryFactor, (self._name, self._N)  # their own factors do not pickle

    def solve(self, B: Floats) -> Floats:
        X = np.empty(B.shape, order="F")
        with library_errors(f"the backend {self._name}", f"to solve for {self.size} unknowns"):
            for first in range(0, B.shape[1], _COLUMNS):
                part = np.asfortranarray(B[:, first : first + _COLUMNS])
                X[:, first : first + _COLUMNS] = self._factor.solve(part)
        return X

    def cost(self) -> tuple[int | None, float | None]:
        return self._factor.cost()

    def inverse(self) -> Floats:
        """Neither library inverts, and a solve for each column takes many times LAPACK's time."""
        try:
            with library_errors("LAPACK", f"to invert for {self.size} unknowns", Breakdown):
                return DenseFactor(self._N.toarray().T).inverse()
        except Breakdown:  # rounding in another order of pivots; the library's own factor stands
            return super().inverse()
