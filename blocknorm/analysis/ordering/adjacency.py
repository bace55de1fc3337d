"""The nodes that are to be ordered, each with the list of its neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.analysis.graph import Index
from blocknorm.analysis.ordering.fill import components
from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Indices1D, Indices2D, Mask, Out
from blocknorm.compiled.vector import prefetch


class Adjacency(NamedTuple):
    """A vertex of weight 0 is a *clique*: it stands for fill, which ties all its neighbours."""

    starts: Ints
    neighbours: Ints
    weight: Ints  # the scalars of each vertex
    nodes: Ints  # which node of the graph each is

    @staticmethod
    def of(ends: Ints, gone: np.ndarray, size: Ints, nodes: Ints) -> Adjacency:
        """The graph on some nodes, in which each connected set of those `gone` is a clique."""
        vertex, n = np.full(len(gone), -1, Index), len(nodes)
        roots = nodes[:0]
        if gone.any():
            root = components(ends, gone)
            roots = np.flatnonzero(gone & (root == np.arange(len(gone))))
            vertex[roots] = np.arange(n, n + len(roots))
            vertex = vertex[root]
        vertex[nodes] = np.arange(n)
        weight = np.concatenate([size[nodes], 0 * roots], dtype=Index)
        starts, neighbours = np.zeros(len(weight) + 2, Index), np.empty(ends.size, Index)
        _list_neighbours(ends, vertex, starts, neighbours, np.full(len(weight), -1, Index))
        nodes = np.concatenate([nodes, roots], dtype=Index)
        return Adjacency(starts[:-1], neighbours[: starts[-2]], weight, nodes)

    def among(self, vertices: Ints) -> Adjacency:
        """The graph on these vertices, numbered in this order."""
        number, vertices = np.full(len(self.weight), -1, Index), vertices.astype(Index)
        number[vertices] = np.arange(len(vertices))
        starts, neighbours = np.zeros(len(vertices) + 1, Index), np.empty_like(self.neighbours)
        _renumber(self.starts, self.neighbours, vertices, number, starts, neighbours)
        return Adjacency(
            starts, neighbours[: starts[-1]], self.weight[vertices], self.nodes[vertices]
        )

    def breadth_first(self) -> Adjacency:
        """Numbered so that neighbours lie close in memory, however the user numbered them."""
        queue = np.empty(len(self.weight) + 1, Index)
        _search(self.starts, self.neighbours, np.zeros(len(self.weight), bool), queue)
        return self.among(queue[:-1])

    def filled_edges(self) -> float:
        """At most how many edges the cliques stand for."""
        return float(np.square(np.diff(self.starts)[self.weight == 0], dtype=float).sum())

    def without_cliques(self) -> Adjacency:
        """With their fill as edges."""
        if (real := self.weight > 0).all():
            return self
        ties = np.ones(len(self.neighbours), bool), self.neighbours, self.starts
        rows = sp.csr_array(ties, (len(real), len(real)))[real]
        filled = sp.triu(rows[:, real] + rows[:, ~real] @ rows[:, ~real].T, 1)
        ends, weight = np.array([filled.row, filled.col], Index), self.weight[real]
        graph = Adjacency.of(ends, weight == 0, weight, np.arange(len(weight)))
        return graph._replace(nodes=self.nodes[real])


@kernel
def _list_neighbours(
    ends: Indices2D,
    vertex: Indices1D,
    starts: Out[Indices1D],
    neighbours: Out[Indices1D],
    seen: Out[Indices1D],
) -> None:
    """A counting sort of the edges, and then a pass that drops the repeated ones."""
    for placing in range(2):
        for edge in range(ends.shape[1]):
            u, v = vertex[ends[0, edge]], vertex[ends[1, edge]]
            if u != v and min(u, v) >= 0:
                if placing:
                    neighbours[starts[u + 1]], neighbours[starts[v + 1]] = v, u
                starts[u + 2 - placing] += 1
                starts[v + 2 - placing] += 1
        for k in range(1, 1 if placing else len(starts)):
            starts[k] += starts[k - 1]
    first = kept = 0
    for u in range(len(seen)):
        for k in range(first, starts[u + 1]):
            v = neighbours[kept] = neighbours[k]
            kept += seen[v] != u
            seen[v] = u
        first, starts[u + 1] = starts[u + 1], kept


@kernel
def _renumber(
    starts: Indices1D,
    neighbours: Indices1D,
    vertices: Indices1D,
    number: Indices1D,
    new_starts: Out[Indices1D],
    new: Out[Indices1D],
) -> None:
    kept, last = 0, len(vertices) - 1
    for u in range(len(vertices)):
        prefetch(starts, vertices[min(u + 16, last)])
        prefetch(neighbours, starts[vertices[min(u + 8, last)]])
        for k in range(starts[vertices[u]], starts[vertices[u] + 1]):
            new[kept] = number[neighbours[k]]
            kept += new[kept] >= 0
        new_starts[u + 1] = kept


@kernel
def _search(
    starts: Indices1D, neighbours: Indices1D, seen: Out[Mask], queue: Out[Indices1D]
) -> None:
    seed = count = 0
    for head in range(len(seen)):
        if head == count:
            while seen[seed]:
                seed += 1
            queue[count], seen[seed], count = seed, True, count + 1
        prefetch(starts, queue[min(head + 16, count - 1)])
        prefetch(neighbours, starts[queue[min(head + 8, count - 1)]])
        for k in range(starts[queue[head]], starts[queue[head] + 1]):
            v = queue[count] = neighbours[k]
            count += not seen[v]
            seen[v] = True
