"""What the engine asks of a factorisation."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import PlanError
from blocknorm.model.system import System


class Breakdown(Exception):
    """A pivot was not positive. The caller finds out why; users never see this."""

    def __init__(self, position: int | None = None) -> None:
        super().__init__(position)
        self.position = position


@contextlib.contextmanager
def failure_as_breakdown() -> Iterator[None]:
    """Around a user's backend: each library has its own way to say "singular"."""
    try:
        yield
    except (Breakdown, PlanError, MemoryError):
        raise
    except Exception as error:
        raise Breakdown from error


class Noise(Protocol):
    """Random numbers, with a column for each sample."""

    def white(self, length: int) -> Floats: ...

    def forces(self, system: System) -> Floats:
        """Right-hand sides whose covariance is N."""


class Factor(ABC):
    """A factored matrix of order `size`."""

    size: int
    probe_rank = True
    residual = 0.0  # the largest relative one that rounding does not explain

    def growth(self) -> float:
        """Of rounding errors within it, as far as the rank probe cannot see that."""
        return 1.0

    def pivots(self) -> Floats:
        """D in N = L D L', in the order of the variables; NaN where a backend does not tell."""
        return np.full(self.size, np.nan)

    def cost(self) -> tuple[int | None, float | None]:
        """The nonzeros of the factor and the flops that made it, where they are known."""
        return None, None

    @abstractmethod
    def solve(self, B: Floats) -> Floats:
        """inv(N) B, for B of shape (size, k)."""

    def draw(self, noise: Noise) -> Floats | None:
        """Columns whose covariance is inv(N); None where a backend does not tell its factor."""
        return None

    def inverse(self) -> Floats:
        Q = self.solve(np.eye(self.size))
        return Q / 2 + Q.T / 2

    def inverse_at(self, rows: Ints, cols: Ints) -> Floats:
        """Elements of inv(N), from a few columns at a time.

        Each is the mean of both triangles. The errors of a column cancel in A Q A' only as long as
        it stays whole, and the selected inverse mixes it with its mirror image.
        """
        rows, cols = np.append(rows, cols), np.append(cols, rows)
        values, order = np.empty(len(rows)), np.argsort(cols, kind="stable")
        step = max(16, 2**18 // max(self.size, 1))
        bounds = np.searchsorted(cols[order], np.arange(0, self.size + step, step))
        for chunk, first in enumerate(range(0, self.size, step)):
            X = self.solve(np.eye(self.size, min(step, self.size - first), -first))
            wanted = order[bounds[chunk] : bounds[chunk + 1]]
            values[wanted] = X[rows[wanted], cols[wanted] - first]
        return values.reshape(2, -1).mean(axis=0)
