"""Which nodes are tied once others are gone.

Eliminating a connected set of nodes ties all its neighbours to each other, whatever the order
within the set. So fill can be known from connected components alone, without following it.
"""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Indices1D, Indices2D, Mask, Out


def components(ends: Ints, gone: np.ndarray) -> Ints:
    """For each node that is gone, one node that stands for its connected set; else itself."""
    root = np.arange(len(gone), dtype=Index)
    _unite(ends, gone, root)
    return root


def last_touch(ends: Ints, gone: np.ndarray, place: Ints) -> Ints:
    """For each node, the greatest `place` among the nodes tied to it directly or by fill."""
    last = np.full(len(gone), -1, Index)
    _spread_latest(ends, gone, components(ends, gone), place, last)
    return last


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
        if gone[u] & gone[v]:
            root[_find(root, u)] = _find(root, v)
    for node in range(len(root)):
        root[node] = _find(root, node)


@kernel
def _spread_latest(
    ends: Indices2D, gone: Mask, root: Indices1D, place: Indices1D, last: Out[Indices1D]
) -> None:
    for edge in range(ends.shape[1]):
        u, v = root[ends[0, edge]], root[ends[1, edge]]
        last[u] = max(last[u], place[v])
        last[v] = max(last[v], place[u])
    for edge in range(ends.shape[1]):
        u, v = root[ends[0, edge]], root[ends[1, edge]]
        if gone[u] != gone[v]:
            alive, dead = (v, u) if gone[u] else (u, v)
            last[alive] = max(last[alive], last[dead])
