"""The equations T'N T after a substitution, and the way back from their inverse to T Q T'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blocknorm.analysis.tape import ranges
from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.conditions.substitution import Substitution
from blocknorm.factorization.information import probe_noise
from blocknorm.factorization.inverse import Inverse
from blocknorm.factorization.selected_cofactors import SelectedCofactors
from blocknorm.model.arithmetic import shifted, spread, with_vectors
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import layout_with
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, diagonal_tiles, to_sparse
from blocknorm.model.tiling import cut_with_mirror


def substituted(system: System, substitution: Substitution) -> System:
    """T'N T and T'b. The tiles keep their places, and what dependent variables moved follows."""
    layout, T, dependent = system.layout, substitution.T, substitution.dependent
    if not dependent.any():
        return system
    whole, tied = System.of(layout, shifted(system, substitution.offset)), _tied(substitution)
    # Zeros on the diagonal make room for the cofactors within blocks.
    blocks = [
        diagonal_tiles(g, np.zeros((each.count, each.size, each.size)))
        for g, each in enumerate(layout.groups)
        if tied[layout.span(g)].any()
    ]
    N = to_sparse(layout, [_touching(layout, each, tied) for each in whole.tiles + blocks])
    # The rows and columns of tied variables are U + U'. SciPy drops the zeros of a product, but a
    # pattern must not depend on values, so a random imaginary part keeps them.
    at = np.flatnonzero(tied[N.row])
    values = N.data[at] * np.where(tied[N.col[at]], 0.5, 1.0) + 1j * (1 + probe_noise(len(at)))
    U = sp.csr_array((values, (N.row[at], N.col[at])), shape=N.shape)
    tiles = tuple(cut_with_mirror(layout, T.T.tocsr() @ (U @ T)))
    moved = with_vectors(
        Contribution(None, tiles, T.indices[:0], T.data[:0], T.data[:0], 0.0, 0),
        T.T @ (whole.rhs * tied),
        T.power(2).T @ (whole.diagonal * tied),
    )
    parts = []
    for each in whole.contributions:
        kept = ~dependent[each.index]
        vectors = {name: getattr(each, name)[kept] for name in ("index", "rhs", "diagonal")}
        tiles = tuple(_cleared(layout, t, dependent) for t in each.tiles)
        parts.append(replace(each, tiles=tiles, rows=None, **vectors))
    return System.of(_with_gains(layout, substitution), [*parts, moved])


class Substituted(Inverse):
    """T inner T'"""

    def __init__(self, system: System, inner: Inverse, substitution: Substitution) -> None:
        self.system, self.inner, self.T = system, inner, substitution.T
        self.untouched, self.direct, self.shared = inner.untouched, inner.direct, inner.shared
        self._dependent, self._tied = substitution.dependent, _tied(substitution)

    def solve(self, B: Floats) -> Floats:
        return self.T @ self.inner.solve(self.T.T @ B)

    def variances(self) -> Floats:
        variances = self.T.power(2) @ self.inner.variances()
        sums = np.flatnonzero(np.diff(self.T.indptr) > 1)
        if len(sums):
            variances[sums] = self._combined(self._selected(), sums, sums)
        return variances

    def cofactor_tiles(self) -> list[Tiles]:
        selected = self._selected()
        return self._lifted(selected.tiles[: len(self.system.tiles)], selected)

    def cofactor_blocks(self) -> list[Floats]:
        blocks = [diagonal_tiles(g, Q) for g, Q in enumerate(self.inner.cofactor_blocks())]
        selected = self._selected() if self._tied.any() else None
        return [each.values for each in self._lifted(blocks, selected)]

    def bytes_held(self) -> int:
        return self.inner.bytes_held()

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        return self.inner.inverse_bytes(on_tiles=on_tiles or bool(self._tied.any()), blocks=blocks)

    def _selected(self) -> SelectedCofactors:
        return SelectedCofactors(self.system.layout, self.inner.cofactor_tiles())

    def _lifted(self, tiles: Sequence[Tiles], selected: SelectedCofactors | None) -> list[Tiles]:
        layout = self.system.layout
        lifted = [_cleared(layout, each, self._dependent) for each in tiles]
        if selected is not None:
            for each in lifted:
                at, (i, j) = _crossing(layout, each, self._tied), each.positions(layout)
                each.values[at] = self._combined(selected, i[at], j[at])
        return lifted

    def _combined(self, selected: SelectedCofactors, i: Ints, j: Ints) -> Floats:
        """The sum of T[i, a] Q[a, b] T[j, b]. Each such pair a, b has a tile in T'N T."""
        T, lengths = self.T, np.diff(self.T.indptr)
        down, pair = ranges(T.indptr[i], lengths[i]), np.repeat(np.arange(len(i)), lengths[i])
        widths = lengths[j][pair]
        across, down = ranges(T.indptr[j][pair], widths), np.repeat(down, widths)
        Q = selected.elements(T.indices[down], T.indices[across])
        return spread(np.repeat(pair, widths), T.data[down] * Q * T.data[across], len(i))


def _tied(substitution: Substitution) -> np.ndarray:
    """The dependent variables that are not simply fixed."""
    return substitution.dependent & (np.diff(substitution.T.indptr) > 0)


def _with_gains(layout: Layout, substitution: Substitution) -> Layout:
    """A dependent input drives its chain through those that it follows."""
    changed = {}
    for c, (_, inputs) in layout.chains.items():
        span, size = layout.span(inputs), layout.sizes[inputs]
        if substitution.dependent[span].any():
            T, blocks = substitution.T[span, span].tocoo(), np.zeros((span.stop - span.start, size))
            blocks[T.row, T.col % size] = T.data
            gain = layout.chain(c).gain @ blocks.reshape(-1, size, size)
            changed[c] = layout.chain(c).replace(gain=gain)
    return layout_with(layout, changed) if changed else layout


def _crossing(layout: Layout, tiles: Tiles, mask: np.ndarray) -> np.ndarray:
    """Which elements of the tiles lie in a row or a column under the mask."""
    down = mask[layout.block_positions(tiles.a, tiles.rows, tiles.height)]
    across = mask[layout.block_positions(tiles.b, tiles.cols, tiles.width)]
    return down[:, :, None] | across[:, None, :]


def _cleared(layout: Layout, tiles: Tiles, mask: np.ndarray) -> Tiles:
    return tiles._replace(values=np.where(_crossing(layout, tiles, mask), 0.0, tiles.values))


def _touching(layout: Layout, tiles: Tiles, mask: np.ndarray) -> Tiles:
    at = _crossing(layout, tiles, mask).any(axis=(1, 2))
    return Tiles(tiles.a, tiles.b, tiles.rows[at], tiles.cols[at], tiles.values[at])
