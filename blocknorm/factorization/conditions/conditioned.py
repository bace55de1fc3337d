"""The cofactors of a system with a border: Q = T inv(K) T' + Y G Y', where Y has few columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends import Factor
from blocknorm.factorization.conditions.substitution import Substitution
from blocknorm.factorization.factorization import Factorization
from blocknorm.factorization.selected_cofactors import SelectedCofactors
from blocknorm.model.rows import Rows
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles, diagonal_tiles


class BorderFit(NamedTuple):
    """For the weighted border rows of one contribution. A Q A' would cancel in tight ones."""

    rows: np.ndarray  # a mask
    residuals: Floats
    redundancy: Floats  # I - A Q A'


class Conditioned:
    """The operator inv(N) of a system with a border. It stands in for a `Factorization`.

    With no substitution, T is the identity. G may be given as its diagonal.
    """

    def __init__(
        self,
        system: System,
        inner: Factorization,
        substitution: Substitution | None,
        Y: Floats,
        G: Floats,
    ) -> None:
        self.system, self.inner, self.untouched = system, inner, inner.untouched
        self.substitution = substitution if substitution and len(substitution.used) else None
        self.Y, self.YG = Y, Y @ G if G.ndim == 2 else Y * G
        self.border: dict[int, BorderFit] = {}  # by the number of the contribution

    @property
    def tape(self) -> Tape:
        return self.inner.tape

    @property
    def rest(self) -> Factor:
        return self.inner.rest

    def solve(self, B: Floats) -> Floats:
        T = self.substitution.T if self.substitution else None
        X = self.inner.solve(B) if T is None else T @ self.inner.solve(T.T @ B)
        return X + self.YG @ (self.Y.T @ B)

    def variances(self) -> Floats:
        variances = self.inner.variances()
        if self.substitution:
            variances = self.substitution.factor**2 * variances[self.substitution.leader]
        return variances + np.einsum("ij,ij->i", self.YG, self.Y)

    def pinned_tiles(self) -> list[Tiles]:
        """The first term alone, on the tiles of N."""
        inner = self.inner.cofactor_tiles()
        return self._lifted(inner[: len(self.system.tiles)], inner)

    def cofactor_tiles(self) -> list[Tiles]:
        return [*map(self._corrected, self.pinned_tiles())]

    def cofactor_blocks(self) -> list[Floats]:
        blocks = [diagonal_tiles(g, Q) for g, Q in enumerate(self.inner.cofactor_blocks())]
        inner = (
            self.inner.cofactor_tiles()
            if self.substitution and self.substitution.tied.any()
            else []
        )
        return [self._corrected(each).values for each in self._lifted(blocks, inner)]

    def row_forms(self, rows: Rows) -> Floats:
        """A Y G Y'A' for each observation, from the rows: on the tiles of Q it may cancel."""
        shape = *rows.misclosure.shape, self.Y.shape[1]
        AY, AYG = (rows.multiply(self.system.layout, M).reshape(shape) for M in (self.Y, self.YG))
        return AYG @ AY.mT if rows.root.ndim == 3 else np.einsum("mrk,mrk->mr", AYG, AY)

    def bytes_held(self) -> int:
        return self.inner.bytes_held() + 2 * self.Y.nbytes

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        copies = 16 * sum(each.values.size for each in self.system.tiles) * on_tiles
        return self.inner.inverse_bytes(on_tiles=on_tiles, blocks=blocks) + copies

    def _lifted(self, tiles: Sequence[Tiles], inner: Sequence[Tiles]) -> list[Tiles]:
        if self.substitution is None:
            return [*tiles]
        return self.substitution.lift(tiles, SelectedCofactors(self.system.layout, inner))

    def _corrected(self, each: Tiles) -> Tiles:
        if not (width := self.Y.shape[1]) or not each.values.size:
            return each
        Q = each.values.copy()
        left, right = (
            np.ascontiguousarray(M[self.system.layout.span(g)]).reshape(-1, size, width)
            for M, g, size in ((self.YG, each.a, each.height), (self.Y, each.b, each.width))
        )
        step = max(1, 2**20 // (width * (each.height + each.width)))
        for at in (slice(first, first + step) for first in range(0, len(Q), step)):
            Q[at] += left.take(each.rows[at], 0) @ right.take(each.cols[at], 0).mT
        return each._replace(values=Q)
