"""An inverse corrected by a few rows: conditions, fixed integers, observations taken or added.

    Q = inner + Y G Y'

Y has few columns, so the selected inverse of the inner one still serves. But where rows determine a
parameter far better than the inner one did, the two terms cancel. `solve` avoids that by
projecting onto the rows before and after, and cofactors that have cancelled are taken from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.engine.backends import Noise
from blocknorm.factorization.inverse import BorderFit, Inverse
from blocknorm.factorization.tolerances import allowed_cancellation
from blocknorm.model.rows import Rows
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles, diagonal_tiles

if TYPE_CHECKING:
    from blocknorm.factorization.partial import PartialFactor


class Obeyed(NamedTuple):
    """Rows for which J'C Q = R'F Y'. The first columns of Y are inner C'J.

    R has a row for each of them that is not exact. R'F is never formed, since its rounding would
    drown a tight row beside a loose one.
    """

    C: sp.csr_array
    J: Floats
    R: Floats
    F: Floats


class LowRank(Inverse):
    """G may be given as its diagonal, and Y as a function that is called if it is needed."""

    def __init__(
        self,
        system: System,
        inner: Inverse,
        Y: Floats | Callable[[], Floats],
        G: Floats,
        obeyed: Obeyed | None = None,
        border_fits: Mapping[int, BorderFit] = {},
        log_ratio: float = math.nan,  # of the determinant of N to that of the inner one
    ) -> None:
        self.log_ratio = log_ratio
        # After `recover`, N lacks the other equations on what remained, so samples come from there.
        self.recovery: PartialFactor | None = None
        self.system, self.inner, self.border_fits = system, inner, border_fits
        self.untouched, self.direct, self.shared = inner.untouched, inner.direct, inner.shared
        self._Y, self._G, self.obeyed = Y, G, obeyed
        self._sizes = np.abs(G if G.ndim == 2 else np.diag(G))
        self._cancelled: np.ndarray | None = None  # a mask, once the variances are known

    @cached_property
    def Y(self) -> Floats:
        return self._Y() if callable(self._Y) else self._Y

    @cached_property
    def YG(self) -> Floats:
        return self.Y @ self._G if self._G.ndim == 2 else self.Y * self._G

    def solve(self, B: Floats) -> Floats:
        if self.obeyed is None:
            return self.inner.solve(B) + self.YG @ (self.Y.T @ B)
        # The part of B that the rows bear would only cancel, and its effect is known.
        C, J, R, F = self.obeyed
        Y, borne = self.Y, self.Y[:, : J.shape[1]].T @ B
        B = B - C.T @ (J @ borne)
        shares = Y.T @ B
        X = self.inner.solve(B) + self.YG @ shares
        step = F.T @ (R @ borne)
        step[: J.shape[1]] -= J.T @ (C @ X) - R.T @ (F @ shares)
        return X + Y @ step

    def variances(self) -> Floats:
        inner = self.inner.variances()
        variances = inner + np.einsum("ij,ij->i", self.YG, self.Y)
        terms = inner + np.einsum("ij,ij->i", np.abs(self.Y) @ self._sizes, np.abs(self.Y))
        self._cancelled = terms > allowed_cancellation(self.direct.growth) * np.maximum(
            variances, 0
        )
        at = np.flatnonzero(self._cancelled)
        variances[at] = self.elements(at, at)
        return variances

    def cofactor_tiles(self) -> list[Tiles]:
        return [self._corrected(each) for each in self.inner.cofactor_tiles()]

    def cofactor_blocks(self) -> list[Floats]:
        blocks = enumerate(self.inner.cofactor_blocks())
        return [self._corrected(diagonal_tiles(g, Q)).values for g, Q in blocks]

    def draw(self, noise: Noise) -> Floats:
        remaining = None if self.recovery is None else self.direct.rest.draw(noise)
        if self.recovery is None or remaining is None:
            return super().draw(noise)
        return self.recovery.draw(noise, remaining)

    def log_determinant(self) -> float:
        return self.inner.log_determinant() + self.log_ratio

    def factored(self) -> Inverse:
        return self.inner.factored()

    def sparse_part(self) -> Inverse:
        return self.inner.sparse_part()

    def border_gains(self, k: int) -> Floats | None:
        gains = self.border_fits[k].gains
        return None if gains is None else self.Y @ gains

    def row_forms(self, rows: Rows) -> Floats | float:
        shape = *rows.misclosure.shape, self.Y.shape[1]
        AY, AYG = (rows.multiply(self.system.layout, M).reshape(shape) for M in (self.Y, self.YG))
        forms = AYG @ AY.mT if rows.root.ndim == 3 else np.einsum("mrk,mrk->mr", AYG, AY)
        return forms + self.inner.row_forms(rows)

    def bytes_held(self) -> int:
        return self.inner.bytes_held() + 16 * self.system.layout.length * len(self._G)

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        copies = 16 * sum(each.values.size for each in self.system.tiles) if on_tiles else 0
        return self.inner.inverse_bytes(on_tiles=on_tiles, blocks=blocks) + copies

    def _corrected(self, each: Tiles) -> Tiles:
        layout, width = self.system.layout, self.Y.shape[1]
        if not width or not each.values.size:
            return each
        Q = each.values.copy()
        left, right = (
            np.ascontiguousarray(M[layout.span(g)]).reshape(-1, size, width)
            for M, g, size in ((self.YG, each.a, each.height), (self.Y, each.b, each.width))
        )
        step = max(1, 2**20 // (width * (each.height + each.width)))
        for at in (slice(first, first + step) for first in range(0, len(Q), step)):
            Q[at] += left.take(each.rows[at], 0) @ right.take(each.cols[at], 0).mT
        if self._cancelled is None:
            self.variances()
        assert self._cancelled is not None
        if self._cancelled.any():
            i, j = each.positions(layout)
            lost = self._cancelled[i] & self._cancelled[j]
            Q[lost] = self.elements(i[lost], j[lost])
        return each._replace(values=Q)


class Conditioned(LowRank):
    """With exact conditions alone, on an inverse that is regular without them."""

    def draw(self, noise: Noise) -> Floats:
        assert self.obeyed is not None
        X = self.inner.draw(noise)
        for _ in range(2):  # the second removes what rounding has left of the first
            X = X - self.Y @ (self.obeyed.J.T @ (self.obeyed.C @ X))
        return X
