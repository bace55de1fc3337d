"""What the sparse libraries have in common."""

from __future__ import annotations

import importlib

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends.base import Factor
from blocknorm.engine.backends.dense import DenseFactor

_COLUMNS = 16  # with many more at once, their solves fall out of the cache


class LibraryFactor(Factor):
    """The factor of the backend of that name.

    Its module has a class `SparseFactor(N)`, which raises `Breakdown` if a pivot is not positive.
    Only its `solve` is used.
    """

    def __init__(self, name: str, N: sp.csc_array) -> None:
        self.size, self._name, self._N = N.shape[0], name, N
        self._factor = importlib.import_module(f"{__package__}.{name}").SparseFactor(N)

    def __reduce__(self) -> tuple[type, tuple[str, sp.csc_array]]:
        return LibraryFactor, (self._name, self._N)  # their own factors do not pickle

    def solve(self, B: Floats) -> Floats:
        X = np.empty(B.shape, order="F")
        for first in range(0, B.shape[1], _COLUMNS):
            X[:, first : first + _COLUMNS] = self._factor.solve(B[:, first : first + _COLUMNS])
        return X

    def inverse(self) -> Floats:
        """Neither library inverts, and a solve for each column takes many times LAPACK's time."""
        return DenseFactor(self._N.toarray().T).inverse()
