"""The pattern of N and of its factor, at the resolution of a picture.

Consecutive blocks share a *cell*. A pivot's rows reach whatever its children's rows reach, so the
fill can be passed up the elimination tree cell by cell, and is never listed element by element.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.analysis.graph import Graph
from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Ints

EMPTY, FILL, GIVEN = range(3)
_CELLS = 400  # along one side


class Raster(NamedTuple):
    edges: Ints  # of the cells, in scalars
    cells: np.ndarray  # symmetric; EMPTY, FILL or GIVEN
    shares: np.ndarray  # (cells, labels): how much of each cell belongs to each label


class Pattern:
    """A tape's graph, in which a link ties the blocks that it relates. Each group has a label."""

    def __init__(self, tape: Tape, labels: Ints) -> None:
        graph = Graph(tape.stages.layout, tape.tiles, tape.stages.opened)
        tree = tape.tree()
        self.label, self.size, self.pivot = (
            labels[graph.group],
            graph.size,
            tree.nodes["pivot"][tree.number],
        )
        self.order = np.argsort(self.pivot, kind="stable")  # that of elimination
        self._parent = tree.pivots["parent"][:-1]
        links = tree.pivots[tree.pivots["makes"] >= 0]
        pairs = ("node", "makes"), ("input", "makes"), ("node", "input")
        ties = np.hstack([[links[a], links[b]] for a, b in pairs])
        ends = np.hstack([graph.ends, np.argsort(tree.number)[ties[:, ties.min(axis=0) >= 0]]])
        self._ends = np.hstack([ends, ends[::-1]])

    def raster(self, nodes: Ints, *, start: int = 0, fill: bool = False) -> Raster:
        """These nodes in this order; for the `fill`, a stretch of the order of elimination."""
        bounds = np.r_[0, np.cumsum(self.size[nodes], dtype=np.int64)]
        step = max(bounds[-1] / _CELLS, 1)
        opens = (np.diff(bounds[:-1] // step, prepend=-1) > 0) | (np.diff(bounds) >= step)
        count, cell = int(opens.sum()), np.full(len(self.size), -1)
        cell[nodes] = np.cumsum(opens) - 1

        cells = np.zeros((count, count), np.uint8)
        if fill:
            upper = np.triu(self._reach(nodes, cell, count))
            cells[upper | upper.T] = FILL
        i, j = cell[self._ends]
        cells[i[(i >= 0) & (j >= 0)], j[(i >= 0) & (j >= 0)]] = GIVEN
        edges = np.r_[bounds[:-1][opens], bounds[-1]]
        scalars = np.zeros((count, self.label.max() + 1))
        np.add.at(scalars, (cell[nodes], self.label[nodes]), self.size[nodes])
        return Raster(start + edges, cells, scalars / np.diff(edges)[:, None])

    def _reach(self, nodes: Ints, cell: Ints, count: int) -> np.ndarray:
        """For each cell, the cells that its rows of the factor touch; valid from itself on."""
        u, v = self._ends[:, cell[self._ends[1]] >= 0]
        later = self.pivot[u] <= self.pivot[v]
        pivots, columns = (
            np.r_[self.pivot[u[later]], self.pivot[nodes]],
            cell[np.r_[v[later], nodes]],
        )
        bits = np.zeros((len(self._parent) + 1, -(-count // 8)), np.uint8)
        np.bitwise_or.at(bits, (pivots, columns // 8), (128 >> columns % 8).astype(np.uint8))
        for pivot, parent in enumerate(self._parent.tolist()):
            bits[parent] |= bits[pivot]
        reach = np.zeros((count, bits.shape[1]), np.uint8)
        np.bitwise_or.at(reach, cell[nodes], bits[self.pivot[nodes]])
        return np.unpackbits(reach, axis=1, count=count).astype(bool)
