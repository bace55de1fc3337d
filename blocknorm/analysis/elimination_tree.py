"""The elimination tree.

A pivot's parent is the first later pivot that its row touches. One more pivot, the root, stands for
all that is not eliminated. The nodes that a pivot's row touches are its *border*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.analysis.graph import Graph, Index
from blocknorm.analysis.ordering.pivot_order import Order
from blocknorm.analysis.pivots import Nodes, Pivots, make_pivots
from blocknorm.analysis.stages import Stages
from blocknorm.arrays import Ints, Records
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.signature import Indices1D, Indices2D, Out
from blocknorm.compiled.vector import prefetch

# The nodes of a large network lie all over the memory, so they are asked for some edges ahead.
LARGE, AHEAD = 20_000, 16


class Tree(NamedTuple):
    nodes: Records
    pivots: Records
    number: Ints  # of each node of the graph among the `nodes`
    pivot_starts: Ints  # see `_sort_edges`
    column_starts: Ints
    by_column: Ints


def make_tree(graph: Graph, order: Order, stages: Stages) -> Tree:
    """The ends of the graph's edges get their new numbers."""
    nodes, pivots, number = make_pivots(graph, order, stages)
    starts = np.zeros(len(pivots) + 2, Index), np.zeros(len(nodes) + 2, Index)
    tree = Tree(
        nodes, pivots, number, *starts, np.empty((graph.ends.shape[1] + len(pivots), 2), Index)
    )
    _sort_edges(graph.ends, *tree)
    _grow(nodes, pivots, *tree[-2:], np.empty(len(pivots), Index))
    _count_borders(nodes, pivots, *tree[-2:])
    return tree


@kernel
def _sort_edges(
    ends: Out[Indices2D],
    nodes: Nodes,
    pivots: Pivots,
    number: Indices1D,
    pivot_starts: Out[Indices1D],
    column_starts: Out[Indices1D],
    by_column: Out[Indices2D],
) -> None:
    """Count the edges of each pivot, their earlier end, and list them under their later end.

    The `ends` get their new numbers, and `by_column` gets (pivot, edge) pairs. A link counts as
    edge -1 to the state that it makes.
    """
    last = ends.shape[1] - 1
    for edge in range(last + 1):
        ends[0, edge], ends[1, edge] = number[ends[0, edge]], number[ends[1, edge]]
    for edge in range(last + 1):
        u, v, later = ends[0, edge], ends[1, edge], min(edge + AHEAD, last)
        if len(nodes) > LARGE:
            prefetch(nodes, min(ends[0, later], ends[1, later]))
        pivot_starts[nodes[min(u, v)].pivot + 2] += 1
        if u != v:
            column_starts[max(u, v) + 2] += 1
    for pivot in pivots:
        column_starts[pivot.makes + 2] += pivot.makes >= 0
    _accumulate(pivot_starts)
    _accumulate(column_starts)
    for p in range(len(pivots)):
        if pivots[p].makes >= 0:
            at = claim(column_starts, pivots[p].makes)
            by_column[at, 0], by_column[at, 1] = p, -1
    for edge in range(last + 1):
        u, v, later = ends[0, edge], ends[1, edge], min(edge + AHEAD, last)
        if u != v:
            if len(nodes) > LARGE:
                prefetch(nodes, min(ends[0, later], ends[1, later]))
            at = claim(column_starts, max(u, v))
            by_column[at, 0], by_column[at, 1] = nodes[min(u, v)].pivot, edge


@inline
def claim(starts: Ints, key: int) -> int:
    """The next place in a counting sort. In the end, `starts[key]` is where each key starts."""
    starts[key + 1] += 1
    return starts[key + 1] - 1


@routine
def _accumulate(counts: Ints) -> None:
    total = 0
    for k in range(len(counts)):
        counts[k] = total = total + counts[k]


@kernel
def _grow(
    nodes: Nodes,
    pivots: Out[Pivots],
    column_starts: Indices1D,
    by_column: Indices2D,
    ancestor: Out[Indices1D],
) -> None:
    """Find the parents by Liu's method, in which each pivot points to the last known ancestor."""
    root = len(pivots) - 1
    for p in range(root + 1):
        pivots[p].parent, pivots[p].largest_child, pivots[p].subtree, ancestor[p] = root, -1, 1, -1
    for column in range(len(nodes)):
        own = nodes[column].pivot
        for k in range(column_starts[column], column_starts[column + 1] if own < root else 0):
            p = by_column[k, 0]
            while p != own:
                above, ancestor[p] = ancestor[p], own
                if above < 0:
                    pivots[p].parent = above = own
                p = above
    for p in range(root):
        parent = pivots[pivots[p].parent]
        parent.subtree += pivots[p].subtree
        if parent.largest_child < 0 or pivots[p].subtree > pivots[parent.largest_child].subtree:
            parent.largest_child = p


@kernel
def _count_borders(
    nodes: Nodes, pivots: Out[Pivots], column_starts: Indices1D, by_column: Indices2D
) -> None:
    """A node is in the border of each pivot from its edges up to its own.

    Following it step by step would take as long as the factor is large. So it leaps along *paths*
    of largest children, notes only where it enters and leaves them, and the sums come at the end.
    """
    root = len(pivots) - 1
    remaining, pivots[root].border = pivots[root].border, 0
    for p in range(root, -1, -1):
        parent = pivots[pivots[p].parent]
        pivots[p].path = parent.path if parent.largest_child == p else p
        pivots[p].visited = -1
    for column in range(len(nodes)):
        node = nodes[column]
        path = pivots[pivots[node.pivot].path]
        path.visited, path.entered = column, node.pivot
        for k in range(column_starts[column], column_starts[column + 1]):
            p = by_column[k, 0]
            path = pivots[pivots[p].path]
            while path.visited != column:
                _count(pivots, p, path.parent, node.size)
                path.visited, path.entered, p = column, p, path.parent
                path = pivots[pivots[p].path]
            if p < path.entered:
                _count(pivots, p, path.entered, node.size)
                path.entered = p
    for p in range(root):
        parent = pivots[pivots[p].parent]
        parent.border += pivots[p].border
        parent.border_nodes += pivots[p].border_nodes
    pivots[root].border = remaining


@inline
def _count(pivots: Records, first: int, stop: int, size: int) -> None:
    """Put a node into the borders from one pivot up to, but not into, an ancestor's."""
    pivots[first].border += size
    pivots[first].border_nodes += 1
    pivots[stop].border -= size
    pivots[stop].border_nodes -= 1
