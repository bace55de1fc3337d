"""Which nodes are tied once others are gone.

Eliminating a connected set of nodes ties all its neighbours to each other, whatever the order
within the set. So fill can be known from connected components alone, without following it.
"""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.signature import Indices1D, Indices2D, Ints1D, Mask, Out


def components(ends: Ints, gone: np.ndarray) -> Ints:
    """For each node that is gone, one node that stands for its connected set; else itself."""
    root = np.arange(len(gone), dtype=Index)
    _unite(ends, gone, root)
    return root


def with_carried(
    ends: Ints,
    gone: np.ndarray,
    links: tuple[Ints, Ints],
    pivots: Ints,
    carried: Ints,
    beyond: Ints,
) -> tuple[Ints, Ints]:
    """The pivots, with each carried node right after the last one that touches it, even by fill.

    Also the carried nodes that something `beyond` touches, which must wait. `links` has the input
    and the next state of each node.
    """
    work, merged = (
        np.empty((3, len(gone) + 2), Index),
        np.empty(len(pivots) + len(carried), np.int64),
    )
    count = _insert(
        ends, gone, components(ends, gone), *links, pivots, carried, beyond, work, merged
    )
    return merged[:count], merged[count:]


@inline
def _find(root: Ints, node: int) -> int:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


@kernel
def _unite(ends: Indices2D, gone: Mask, root: Out[Indices1D]) -> None:
    for edge in range(ends.shape[1]):
        u, v = ends[0, edge], ends[1, edge]
        if gone[u] & gone[v] & (u != v):
            root[_find(root, u)] = _find(root, v)
    for node in range(len(root)):
        root[node] = _find(root, node)


@kernel
def _insert(
    ends: Indices2D,
    gone: Mask,
    root: Indices1D,
    inputs: Indices1D,
    makes: Indices1D,
    pivots: Ints1D,
    carried: Ints1D,
    beyond: Ints1D,
    work: Out[Indices2D],
    merged: Out[Ints1D],
) -> int:
    end, place, last, starts = len(pivots), work[0], work[1], work[2]
    for node in range(len(place)):
        place[node], last[node], starts[node] = -1, -1, 0
    for node in pivots:  # a last state stays, so what touches it stays as long
        if makes[node] >= 0:
            place[makes[node]] = end
    for node in beyond:
        place[node] = end + 1
    for k in range(end):
        place[pivots[k]] = k
        if inputs[pivots[k]] >= 0:
            place[inputs[pivots[k]]] = k
    _spread_latest(ends, gone, root, place, last)

    for node in carried:
        last[node] = end if last[node] < 0 or place[node] >= 0 else last[node]
        starts[last[node]] += 1
    count = 0
    for k in range(end + 2):
        if k < end:
            merged[count], count = pivots[k], count + 1
        starts[k], count = count, count + starts[k]
    count = starts[end + 1]
    for node in carried:
        merged[starts[last[node]]] = node
        starts[last[node]] += 1
    return count


@routine
def _spread_latest(ends: Ints, gone: np.ndarray, root: Ints, place: Ints, last: Ints) -> None:
    """For each node, the greatest `place` among the nodes tied to it directly or by fill."""
    for edge in range(ends.shape[1]):
        u, v = root[ends[0, edge]], root[ends[1, edge]]
        if place[v] > last[u]:
            last[u] = place[v]
        if place[u] > last[v]:
            last[v] = place[u]
    for edge in range(ends.shape[1]):
        u, v = ends[0, edge], ends[1, edge]
        if gone[u] != gone[v]:
            alive, dead = (v, root[u]) if gone[u] else (u, root[v])
            if last[dead] > last[alive]:
                last[alive] = last[dead]
