"""Cutting matrices into tiles, and tiles into blocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles, tiles_of


def cut_dense(layout: Layout, N: Floats) -> list[Tiles]:
    """The tiles of a full symmetric matrix over the stored variables."""
    groups = [g for g, count in enumerate(layout.counts) if count]
    return [
        tiles_of(layout, a, b, N[layout.span(a), layout.span(b)])
        for a, b in combinations_with_replacement(groups, 2)
    ]


def cut_sparse(layout: Layout, N: sp.coo_array) -> list[Tiles]:
    """The same for a sparse matrix without duplicates. A group that is full stays whole."""
    offsets, count = np.array(layout.offsets), len(layout.groups)
    group = np.repeat(np.arange(count), np.diff(offsets))
    a, b = group[N.row], group[N.col]
    full = np.bincount(a[a == b], minlength=count) == np.diff(offsets) ** 2
    full[list(layout.chained)] = False
    extent = np.where(full, np.diff(offsets), layout.sizes)
    (i, r), (j, c) = (np.divmod(k - offsets[g], extent[g]) for k, g in ((N.row, a), (N.col, b)))

    wanted = np.flatnonzero((a < b) | ((a == b) & (i >= j)))
    pair = (a * count + b)[wanted]
    order = np.argsort(pair, kind="stable")
    tiles = []
    for k in np.split(wanted[order], np.flatnonzero(np.diff(pair[order])) + 1) if N.nnz else ():
        g, h = int(a[k[0]]), int(b[k[0]])
        pairs, tile = np.unique(i[k] * layout.counts[h] + j[k], return_inverse=True)
        values = np.zeros((len(pairs), extent[g], extent[h]))
        values[tile, r[k], c[k]] = N.data[k]
        tiles.append(Tiles(g, h, *np.divmod(pairs, layout.counts[h]), values))
    return tiles


def cut_with_mirror(layout: Layout, V: sp.csr_array) -> Iterator[Tiles]:
    """The tiles of V + V', block by block. An imaginary part in V only marks its pattern."""
    group = np.repeat(np.arange(len(layout.groups)), np.diff(layout.offsets))
    for a in np.flatnonzero(np.diff(V.indptr[layout.offsets])).tolist():
        starts = V.indptr[layout.offsets[a] : layout.offsets[a + 1] + 1]
        data, columns = V.data[starts[0] : starts[-1]], V.indices[starts[0] : starts[-1]]
        across = group[columns]
        for b in np.flatnonzero(np.bincount(across)).tolist():
            at = np.flatnonzero(across == b)  # SciPy's own slices take several times as long
            own = data[at], columns[at] - layout.offsets[b], at.searchsorted(starts - starts[0])
            part = sp.csr_array(own, (len(starts) - 1, layout.counts[b] * layout.sizes[b]))
            if a == b:
                part = part + part.T
            part = sp.csr_array((part.data.real.copy(), part.indices, part.indptr), part.shape)
            if layout.sizes[a] * layout.sizes[b] > 1:
                part = part.tobsr((layout.sizes[a], layout.sizes[b]))
            rows = np.repeat(np.arange(layout.counts[a]), np.diff(part.indptr))
            cols, values = part.indices, part.data.reshape(-1, layout.sizes[a], layout.sizes[b])
            kept = np.flatnonzero(rows >= cols) if a == b else slice(None)
            yield Tiles(a, b, rows[kept], cols[kept].astype(np.int64), values[kept])


def split(layout: Layout, tiles: Tiles, groups: Container[int]) -> Tiles:
    """The same matrix, with the sides that cover one of these groups whole cut into blocks."""
    a, b, rows, cols, values = tiles
    down = tiles.height // layout.sizes[a] if a in groups else 1
    across = tiles.width // layout.sizes[b] if b in groups else 1
    if down == across == 1:
        return tiles
    k, i, j = np.indices((len(rows), down, across)).reshape(3, -1)
    if a == b:
        k, i, j = k[i >= j], i[i >= j], j[i >= j]
    values = values.reshape(len(rows), down, tiles.height // down, across, tiles.width // across)
    return Tiles(a, b, rows[k] + i, cols[k] + j, np.ascontiguousarray(values[k, i, :, j]))


def gathered(tiles: Iterable[Tiles]) -> list[Tiles]:
    """The same sum in as few lists as can be, with no pair of blocks twice in one."""
    alike: dict[tuple[int, ...], list[Tiles]] = defaultdict(list)
    for each in tiles:
        each = each if each.a <= each.b else each.mirrored()
        alike[each.a, each.b, each.height, each.width].append(each)
    return [_added(lists) for lists in alike.values()]


def _added(lists: list[Tiles]) -> Tiles:
    first = lists[0]
    rows, cols = (np.concatenate([each[side] for each in lists]) for side in (2, 3))
    span = int(cols.max()) + 1
    pairs, tile = np.unique(rows * span + cols, return_inverse=True)
    values, start = np.zeros((len(pairs), first.height, first.width)), 0
    for each in lists:
        if len(each.rows) == 1:  # a dense matrix, on which np.add.at would be slow
            values[tile[start]] += each.values[0]
        else:
            np.add.at(values, tile[start : start + len(each.rows)], each.values)
        start += len(each.rows)
    return Tiles(first.a, first.b, *np.divmod(pairs, span), values)
