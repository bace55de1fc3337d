"""A fill-reducing order: always eliminate the node that seems to add the least fill.

The graph is held as cliques. Eliminating a node replaces the cliques around it by their union, so
the storage never grows. As in approximate minimum degree (Amestoy, Davis and Duff), a node's
degree d is bounded by its newest clique, of weight c, plus what each other clique has outside
that one. The pairs within the newest clique are tied already, so the fill is about d*d - c*c.
"""

from __future__ import annotations

import numpy as np

from blocknorm.compiled.jit import Ints, kernel, routine
from blocknorm.compiled.records import Record, Records

_NODE = np.dtype(
    [(name, np.int64) for name in ("size", "start", "length", "seen", "place")] + [("score", float)]
)
_CLIQUE = np.dtype([(name, np.int64) for name in ("start", "length", "weight", "seen", "outside")])


def minimum_fill(
    starts: Ints, clique_nodes: Ints, size: Ints, chosen: Ints, dense_from: float = np.inf
) -> Ints:
    """An order for the `chosen` nodes.

    It stops early once a node is tied to `dense_from` times the weight of all that are left.
    """
    n, count, lengths = len(size), len(starts) - 1, np.diff(starts)
    owner = np.repeat(np.arange(count), lengths)
    # A node in very many cliques would be scanned at every turn. It goes last in any case.
    cliques_per_node = np.bincount(clique_nodes, minlength=n)
    crowded = cliques_per_node > max(64, 10 * np.sqrt(len(chosen)))

    nodes = np.zeros(n, _NODE)
    nodes["size"], nodes["seen"], nodes["place"] = size, -1, -1
    nodes["start"], nodes["length"] = (
        np.cumsum(cliques_per_node) - cliques_per_node,
        cliques_per_node * ~crowded,
    )
    cliques = np.zeros(count + len(chosen), _CLIQUE)
    weight = np.bincount(owner, size[clique_nodes], count)
    cliques["start"][:count], cliques["length"][:count] = starts[:-1], lengths
    cliques["weight"][:count], cliques["seen"] = weight, -1
    nodes["score"] = np.bincount(clique_nodes, weight[owner] - size[clique_nodes], n) ** 2

    heap = chosen[~crowded[chosen]].astype(np.int64)
    heap = heap[np.argsort(nodes["score"][heap], kind="stable")]
    nodes["place"][heap] = np.arange(len(heap))
    around = owner[np.argsort(clique_nodes, kind="stable")]
    pool = np.concatenate([clique_nodes, np.empty(len(clique_nodes) + n, np.int64)])
    order = np.empty(len(heap), np.int64)
    weight_left = float(size[chosen].sum())
    done = _order(nodes, cliques, around, pool, count, heap, order, weight_left, dense_from)
    return order[:done] if dense_from < np.inf else np.append(order, chosen[crowded[chosen]])


@kernel
def _order(
    nodes: Records,
    cliques: Records,
    around: Ints,
    pool: Ints,
    count: int,
    heap: Ints,
    order: Ints,
    weight_left: float,
    dense_from: float,
) -> int:
    used = (len(pool) - len(nodes)) // 2
    done = 0
    while done < len(order):
        pivot = heap[0]
        _remove(nodes, heap, len(order) - done, pivot)
        if used + len(nodes) > len(pool):
            used = _compact(cliques, count, pool)
        union = cliques[count]
        union.start = used
        _unite(nodes, cliques, around, pool, pivot, union)
        if union.weight + nodes[pivot].size >= dense_from * weight_left:
            return done
        weight_left -= nodes[pivot].size
        order[done] = pivot
        done += 1
        _measure_outside(nodes, cliques, around, pool, pivot, union)
        for k in range(union.start, union.start + union.length):
            node = nodes[pool[k]]
            if node.length:
                _rescore(node, cliques, around, count)
            if node.place >= 0 and node.length == 1:  # mass elimination: it adds no fill
                _remove(nodes, heap, len(order) - done, pool[k])
                order[done] = pool[k]
                done, weight_left = done + 1, weight_left - node.size
                union.weight -= node.size
                continue
            if node.place >= 0:
                _settle(nodes, heap, len(order) - done, pool[k], node.place)
            pool[used] = pool[k]
            used += 1
        union.length, count = used - union.start, count + 1
    return done


@routine
def _remove(nodes: Records, heap: Ints, length: int, node: int) -> None:
    if heap[length - 1] != node:
        _settle(nodes, heap, length - 1, heap[length - 1], nodes[node].place)
    nodes[node].place = -1


@routine
def _unite(
    nodes: Records,
    cliques: Records,
    around: Ints,
    pool: Ints,
    pivot: int,
    union: Record,
) -> None:
    """Gather the cliques around the pivot into one."""
    own = nodes[pivot]
    own.seen = pivot
    for k in range(own.start, own.start + own.length):
        clique = cliques[around[k]]
        for j in range(clique.start, clique.start + clique.length):
            node = nodes[pool[j]]
            if node.seen != pivot:
                node.seen = pivot
                pool[union.start + union.length] = pool[j]
                union.length += 1
                union.weight += node.size
        clique.length = 0


@routine
def _measure_outside(
    nodes: Records,
    cliques: Records,
    around: Ints,
    pool: Ints,
    pivot: int,
    union: Record,
) -> None:
    """For each clique that meets the union, the weight of its nodes outside it."""
    for k in range(union.start, union.start + union.length):
        node = nodes[pool[k]]
        for j in range(node.start, node.start + node.length):
            clique = cliques[around[j]]
            if clique.seen != pivot:
                clique.seen, clique.outside = pivot, clique.weight
            clique.outside -= node.size


@routine
def _rescore(node: Record, cliques: Records, around: Ints, newest: int) -> None:
    """Drop the node's dead cliques, add the newest, and estimate its fill."""
    kept, outside = node.start, 0
    for j in range(node.start, node.start + node.length):
        clique = cliques[around[j]]
        if clique.outside == 0:  # the newest clique covers it
            clique.length = 0
        if clique.length:
            outside += clique.outside
            around[kept] = around[j]
            kept += 1
    around[kept] = newest
    node.length = kept + 1 - node.start
    node.score = outside * (outside + 2.0 * (cliques[newest].weight - node.size))


@routine
def _compact(cliques: Records, count: int, pool: Ints) -> int:
    used = 0
    for k in range(count):
        clique = cliques[k]
        for j in range(clique.length):
            pool[used + j] = pool[clique.start + j]
        clique.start = used
        used += clique.length
    return used


@routine
def _settle(nodes: Records, heap: Ints, length: int, node: int, place: int) -> None:
    """Put a node at a place in the heap, and move it up or down to where its score belongs."""
    score = nodes[node].score
    while True:
        other = (place - 1) // 2
        if place == 0 or nodes[heap[other]].score <= score:
            other = 2 * place + 1
            if other + 1 < length and nodes[heap[other + 1]].score < nodes[heap[other]].score:
                other += 1
            if other >= length or nodes[heap[other]].score >= score:
                break
        heap[place] = heap[other]
        nodes[heap[place]].place = place
        place = other
    heap[place] = node
    nodes[node].place = place
