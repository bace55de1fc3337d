"""The pattern of N as a graph: a node for each block, an edge for each tile."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Indices1D, Indices2D, Ints1D, Ints2D, ManyInts, Out
from blocknorm.compiled.tuples import ints_of
from blocknorm.errors import MemoryLimitError
from blocknorm.model.layout import COUNT, SIZE, Layout
from blocknorm.model.tiles import TileArrays, Tiles

Index = np.int32
FIRST, BUNDLED = 3, 4  # the rows of `Graph.table`, after those of `Layout.extents` for its nodes


class Graph:
    """Nodes and edges.

    A group that some tile covers whole is *bundled* into one node, so that the analysis of a dense
    matrix costs nothing. The states of opened chains have no nodes.
    """

    def __init__(self, layout: Layout, tiles: Sequence[Tiles], opened: Sequence[int]) -> None:
        self.layout, lists = layout, TileArrays.of(tiles)
        counts, sizes = list(layout.counts), list(layout.sizes)
        self.bundled = [False] * len(counts)
        for a, b, _, _, values in tiles:  # an empty group gets a node too, for an expansion
            _, height, width = values.shape
            self.bundled[a] |= height != sizes[a]
            self.bundled[b] |= width != sizes[b]
        for g, bundled in enumerate(self.bundled):
            if bundled:
                counts[g], sizes[g] = 1, counts[g] * sizes[g]
        for c in opened:
            counts[c] = 0
        self.first = [0, *accumulate(counts)]
        self.table = np.array(
            [layout.offsets[:-1], sizes, counts, self.first[:-1], self.bundled], np.int64
        )
        edges = sum(map(len, lists.rows))
        if max(layout.length, edges) >= 2**30:
            raise MemoryLimitError("one system can hold 2**30 parameters, and as many tiles")

        self.group, self.size = np.empty(self.first[-1], Index), np.empty(self.first[-1], Index)
        self.starts = np.empty(len(tiles) + 1, np.int64)  # of each list's edges
        # The two ends of each edge, and where within a bundled node its tile starts.
        self.ends = np.empty((2, edges), Index)
        self.inner = np.zeros((2, edges if any(self.bundled) else 0), Index)
        made = self.group, self.size, self.starts, self.ends, self.inner
        _list(layout.extents, self.table, *lists[:3], *made)

    def nodes(self, g: int, blocks: Ints) -> Ints:
        return np.full(len(blocks), self.first[g]) if self.bundled[g] else blocks + self.first[g]


@kernel
def _list(
    extents: Ints2D,
    table: Ints2D,
    groups: Ints2D,
    rows: ManyInts,
    cols: ManyInts,
    group: Out[Indices1D],
    size: Out[Indices1D],
    starts: Out[Ints1D],
    ends: Out[Indices2D],
    inner: Out[Indices2D],
) -> None:
    for g in range(table.shape[1]):
        for node in range(table[FIRST, g], table[FIRST, g] + table[COUNT, g]):
            group[node], size[node] = g, table[SIZE, g]
    starts[0] = 0
    for k in range(len(rows)):
        start, starts[k + 1] = starts[k], starts[k] + rows[k].length
        for side in range(2):
            g, blocks = groups[side, k], ints_of(cols[k]) if side else ints_of(rows[k])
            first = table[FIRST, g]
            if table[BUNDLED, g]:
                for t in range(len(blocks)):
                    ends[side, start + t], inner[side, start + t] = (
                        first,
                        blocks[t] * extents[SIZE, g],
                    )
            else:
                for t in range(len(blocks)):
                    ends[side, start + t] = first + blocks[t]
