"""Which nodes are tied once others are gone.

Eliminating a connected set of nodes ties all its neighbours to each other, whatever the order
within the set. So fill can be known from connected components alone, without following it.
"""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.compiled.jit import Ints, inline, kernel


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


def cliques(ends: Ints, gone: np.ndarray, nodes: Ints) -> tuple[Ints, Ints]:
    """The graph on some nodes, as sets of mutually tied ones: their starts and their nodes."""
    n, root, among = len(gone), components(ends, gone), np.zeros(len(gone), bool)
    among[nodes] = True
    inside = among[ends]
    u, v = ends[:, inside[0] & inside[1] & (ends[0] != ends[1])].astype(np.int64)
    edges = _distinct(np.minimum(u, v) * n + np.maximum(u, v))
    u, v = root[ends[:, (inside & gone[ends[::-1]]).any(axis=0)]].astype(np.int64)
    filled = _distinct(np.where(gone[u], u * n + v, v * n + u))
    sets = np.flatnonzero(np.diff(filled // n, prepend=-1))
    starts = [np.arange(0, 2 * len(edges), 2), 2 * len(edges) + np.append(sets, len(filled))]
    clique_nodes = [np.column_stack(np.divmod(edges, n)).ravel(), filled % n]
    return np.concatenate(starts), np.concatenate(clique_nodes)


def _distinct(keys: Ints) -> Ints:
    keys.sort()
    return keys[np.diff(keys, prepend=-1) != 0]


@inline
def _find(root: Ints, node: int) -> int:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node


@kernel
def _unite(ends: Ints, gone: np.ndarray, root: Ints) -> None:
    for edge in range(ends.shape[1]):
        u, v = ends[0, edge], ends[1, edge]
        if gone[u] & gone[v]:
            root[_find(root, u)] = _find(root, v)
    for node in range(len(root)):
        root[node] = _find(root, node)


@kernel
def _spread_latest(ends: Ints, gone: np.ndarray, root: Ints, place: Ints, last: Ints) -> None:
    for edge in range(ends.shape[1]):
        u, v = root[ends[0, edge]], root[ends[1, edge]]
        last[u] = max(last[u], place[v])
        last[v] = max(last[v], place[u])
    for edge in range(ends.shape[1]):
        u, v = root[ends[0, edge]], root[ends[1, edge]]
        if gone[u] != gone[v]:
            alive, dead = (v, u) if gone[u] else (u, v)
            last[alive] = max(last[alive], last[dead])
