"""Looking up inv(N) on the tiles of N, where the selected inverse has found it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles


class _Table(NamedTuple):
    """All tiles of one shape between two groups."""

    keys: Ints  # row * blocks of the second group + column, rising
    tiles: Ints  # for each key
    values: Floats


class SelectedCofactors:
    """What is not on a tile comes back as NaN."""

    def __init__(self, layout: Layout, tiles: Sequence[Tiles]) -> None:
        self.layout, self.tiles = layout, tiles
        self._lists: dict[tuple[int, int], list[Tiles]] = defaultdict(list)
        for each in tiles:
            self._lists[each.a, each.b].append(each)
        self._tables: dict[tuple[int, int], list[_Table]] = {}

    def blocks(self, a: int, i: Ints, b: int, j: Ints) -> Floats:
        """Between blocks i of group a and blocks j of group b, as `(len(i), size_a, size_b)`."""
        sizes = self.layout.sizes
        Q = np.full((len(i), sizes[a], sizes[b]), np.nan)
        for at, values, tile, row, column in self._find(a, i * sizes[a], b, j * sizes[b]):
            count, height, width = values.shape
            values = values.reshape(count, height // sizes[a], sizes[a], width // sizes[b], -1)
            Q[at] = values[tile, row // sizes[a], :, column // sizes[b]]
        return Q

    def elements(self, rows: Ints, cols: Ints) -> Floats:
        """At positions among the stored variables, which broadcast to each other."""
        offsets, count = np.array(self.layout.offsets), len(self.layout.groups)
        down, across = (offsets.searchsorted(each, side="right") - 1 for each in (rows, cols))
        pairs = down * count + across
        i, j = (np.broadcast_to(each, pairs.shape).ravel() for each in (rows, cols))
        Q, order = np.full(pairs.size, np.nan), np.argsort(pairs, axis=None, kind="stable")
        ends = np.flatnonzero(np.diff(pairs.ravel()[order])) + 1
        for own in np.split(order, ends) if pairs.size else ():
            a, b = divmod(int(pairs.flat[own[0]]), count)
            found = self._find(a, i[own] - offsets[a], b, j[own] - offsets[b])
            for at, values, tile, row, column in found:
                Q[own[at]] = values[tile, row, column]
        return Q.reshape(pairs.shape)

    def _find(
        self, a: int, i: Ints, b: int, j: Ints
    ) -> Iterator[tuple[Ints, Floats, Ints, Ints, Ints]]:
        """For parameters i of group a and j of b: which are found, in what, and where in it."""
        left = np.arange(len(i))
        for mirrored in False, True:
            for keys, tiles, values in self._tables_of(*((b, a) if mirrored else (a, b))):
                if not len(left):
                    return
                values = values.transpose(0, 2, 1) if mirrored else values
                down, row = np.divmod(i[left], values.shape[1])
                across, column = np.divmod(j[left], values.shape[2])
                counts = self.layout.counts
                wanted = across * counts[a] + down if mirrored else down * counts[b] + across
                at = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
                hit = keys[at] == wanted
                yield left[hit], values, tiles[at[hit]], row[hit], column[hit]
                left = left[~hit]

    def _tables_of(self, a: int, b: int) -> list[_Table]:
        if (a, b) not in self._tables:
            alike = defaultdict(list)
            for each in self._lists.get((a, b), ()):
                alike[each.values.shape[1:]].append(each)
            self._tables[a, b] = [_table(each, self.layout.counts[b]) for each in alike.values()]
        return self._tables[a, b]


def _table(lists: Sequence[Tiles], count: int) -> _Table:
    keys = np.concatenate([each.rows * count + each.cols for each in lists])
    keys, tiles = np.unique(keys, return_index=True)
    if len(lists) == 1:
        return _Table(keys, tiles, lists[0].values)
    wanted = np.zeros(sum(len(each.rows) for each in lists), bool)
    wanted[tiles] = True
    masks = np.split(wanted, np.cumsum([len(each.rows) for each in lists])[:-1])
    values = np.concatenate([each.values[mask] for each, mask in zip(lists, masks, strict=True)])
    return _Table(keys, np.cumsum(wanted)[tiles] - 1, values)
