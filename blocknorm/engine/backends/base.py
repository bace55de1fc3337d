"""What the engine asks of a factorisation."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from blocknorm.compiled.jit import Floats, Ints


class Breakdown(Exception):
    """A pivot was not positive. The caller finds out why; users never see this."""

    def __init__(self, position: int | None = None) -> None:
        super().__init__(position)
        self.position = position


class Factor(ABC):
    """A factored matrix of order `size`."""

    size: int

    @abstractmethod
    def solve(self, B: Floats) -> Floats:
        """inv(N) B, for B of shape (size, k)."""

    def inverse(self) -> Floats:
        return self.solve(np.eye(self.size))

    def inverse_at(self, rows: Ints, cols: Ints) -> Floats:
        """Elements of inv(N), from a few columns at a time."""
        values, order = np.empty(len(rows)), np.argsort(cols, kind="stable")
        step = max(16, 2**18 // max(self.size, 1))
        bounds = np.searchsorted(cols[order], np.arange(0, self.size + step, step))
        for chunk, first in enumerate(range(0, self.size, step)):
            X = self.solve(np.eye(self.size, min(step, self.size - first), -first))
            wanted = order[bounds[chunk] : bounds[chunk + 1]]
            values[wanted] = X[rows[wanted], cols[wanted] - first]
        return values
