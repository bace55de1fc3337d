"""The pattern of N as a graph: a node for each block, an edge for each tile."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.errors import MemoryLimitError
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles

Index = np.int32


class Graph:
    """Nodes and edges.

    A group that some tile covers whole is *bundled* into one node, so that the analysis of a dense
    matrix costs nothing. The states of opened chains have no nodes.
    """

    def __init__(self, layout: Layout, tiles: Sequence[Tiles], opened: Sequence[int]) -> None:
        self.layout = layout
        counts, sizes = list(layout.counts), list(layout.sizes)
        self.bundled = [False] * len(counts)
        for each in tiles:  # an empty group gets a node too, if an expansion has tiles on it
            self.bundled[each.a] |= each.height != sizes[each.a]
            self.bundled[each.b] |= each.width != sizes[each.b]
        for g, bundled in enumerate(self.bundled):
            if bundled:
                counts[g], sizes[g] = 1, counts[g] * sizes[g]
        for c in opened:
            counts[c] = 0
        self.first = [0, *accumulate(counts)]
        starts = [0, *accumulate(len(each.rows) for each in tiles)]  # of each list's edges
        self.starts = np.array(starts)
        if max(layout.length, starts[-1]) >= 2**30:
            raise MemoryLimitError("one system can hold 2**30 parameters, and as many tiles")

        self.group = np.repeat(np.arange(len(counts), dtype=Index), counts)
        self.size = np.repeat(np.array(sizes, Index), counts)
        self.sizes = sizes  # of each group's nodes

        # The two ends of each edge, and where within a bundled node its tile starts.
        self.ends = np.empty((2, starts[-1]), Index)
        self.inner = np.zeros((2, starts[-1] if any(self.bundled) else 0), Index)
        if tiles:
            sides = [(t.a, t.rows) for t in tiles] + [(t.b, t.cols) for t in tiles]
            lengths, ends = [len(blocks) for _, blocks in sides], self.ends.reshape(-1)
            np.concatenate([blocks for _, blocks in sides], out=ends, casting="unsafe")
            if self.inner.size:
                steps = [layout.sizes[g] * self.bundled[g] for g, _ in sides]
                self.inner.reshape(-1)[:] = ends * np.repeat(steps, lengths)
                ends *= np.repeat([not self.bundled[g] for g, _ in sides], lengths)
            ends += np.array([self.first[g] for g, _ in sides], Index).repeat(lengths)

    def nodes(self, g: int, blocks: Ints) -> Ints:
        return np.full(len(blocks), self.first[g]) if self.bundled[g] else blocks + self.first[g]
