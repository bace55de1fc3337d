"""The operator inv(N), whatever it is made of. Every result beyond the estimates comes from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.engine.backends import Noise
from blocknorm.errors import InputError
from blocknorm.model.rows import Rows
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles, diagonal_tiles, no_values

if TYPE_CHECKING:
    from blocknorm.factorization.direct import DirectFactor


class BorderFit(NamedTuple):
    """For the weighted border rows of one contribution. A Q A' would cancel in tight ones."""

    rows: np.ndarray  # a mask
    residuals: Floats
    redundancy: Floats  # I - A Q A'
    gains: Floats | None = None  # Q A' in the columns Y of a low-rank inverse, where that is known


class Inverse(ABC):
    """Q, the cofactor matrix of the stored variables of a system.

    A subclass needs only `solve`. All else is built on that here, and may be sped up there.
    """

    system: System
    untouched: np.ndarray  # a mask of the variables that nothing touches; Q is zero there
    direct: DirectFactor  # the factor at the bottom, which tells the plan's tape and backend
    shared: Ints = np.empty(0, np.int64)  # variables on which equations beyond `system` bear too
    border_fits: Mapping[int, BorderFit] = {}  # by the number of the contribution

    @abstractmethod
    def solve(self, B: Floats) -> Floats:
        """Q B, for B of shape (stored variables, r). The result obeys the chains."""

    def elements(self, rows: Ints, cols: Ints) -> Floats:
        """Q at pairs of positions, from a few of its columns at a time."""
        layout, values = self.system.layout, np.empty(rows.shape)
        columns, which = np.unique(cols, return_inverse=True)
        which, step = which.reshape(rows.shape), layout.columns_at_once
        for first in range(0, len(columns), step):
            wanted = columns[first : first + step]
            B = np.zeros((layout.length, len(wanted)))
            B[wanted, np.arange(len(wanted))] = 1.0
            own = (which >= first) & (which < first + step)
            values[own] = self.solve(B)[rows[own], which[own] - first]
        return values

    def variances(self) -> Floats:
        """The diagonal of Q."""
        every = np.arange(self.system.layout.length)
        return self.elements(every, every)

    def variances_of(self, B: Floats) -> Floats:
        """The diagonal of B'Q B."""
        return np.einsum("ij,ij->j", B, self.solve(B))

    def cofactor_tiles(self) -> list[Tiles]:
        """Q on the tiles of N."""
        return [self._on(each) for each in self.system.tiles]

    def cofactor_blocks(self) -> list[Floats]:
        """For each group, the diagonal blocks of Q."""
        shapes = ((each.count, each.size, each.size) for each in self.system.layout.groups)
        return [self._on(diagonal_tiles(g, no_values(s))).values for g, s in enumerate(shapes)]

    def draw(self, noise: Noise) -> Floats:
        """Columns whose covariance is Q."""
        return self.solve(noise.forces(self.system))

    def log_determinant(self) -> float:
        """Of N over the unknowns that are touched."""
        raise InputError("the determinant of N is not known for this kind of solution")

    def factored(self) -> Inverse:
        """The inverse of N without a border, whose condition tells how many digits are left."""
        return self.direct

    def sparse_part(self) -> Inverse:
        """Q without its terms of low rank, whose share in A Q A' comes from `row_forms`."""
        return self

    def border_gains(self, k: int) -> Floats | None:
        """Q A' for the rows of `border_fits[k]`, if that is known without a substitution."""
        return None

    def row_forms(self, rows: Rows) -> Floats | float:
        """A (Q - sparse part) A' for each observation. On the tiles of Q it might cancel."""
        return 0.0

    def bytes_held(self) -> int:
        return 0

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        """What the variances, tiles or blocks need beside the factor."""
        return 0

    def _on(self, tiles: Tiles) -> Tiles:
        return tiles._replace(values=self.elements(*tiles.positions(self.system.layout)))


class Answer(NamedTuple):
    inverse: Inverse
    x: Floats  # over the stored variables
    growth: float  # of rounding errors
