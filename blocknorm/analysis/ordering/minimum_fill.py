"""A fill-reducing order: always eliminate the vertex that seems to add the least fill.

This works on the quotient graph of approximate minimum degree (Amestoy, Davis and Duff). A pivot
becomes a clique, the union of the cliques and the neighbours around it, so the storage never
grows. A vertex's degree d is bounded by its newest clique, of weight c, plus what each other
clique has outside that one. The pairs within the newest are tied already, so the fill is about
d*d - c*c (Rothberg and Eisenstat). Vertices with the same neighbours merge into one.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.analysis.ordering.adjacency import Adjacency
from blocknorm.arrays import Ints, Record, Records, record
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.signature import Indices1D, Out
from blocknorm.compiled.vector import sqrt

_VERTEX = record(
    "",
    "weight "  # negative while it is in the newest clique; 0 once it is merged or eliminated
    "start length cliques "  # its list in the pool, which begins with so many cliques
    "size seen outside "  # of a clique: its weight (0 if absorbed); its part outside `seen`
    "stage score previous next "  # its place in the queue, which has a list for each score
    "hash alike "  # of its list, and the next vertex with that hash
    "follower last",  # the vertices that are eliminated along with it
)
_Vertices = Annotated[Records, _VERTEX, 1]
_RESOLUTION = 4  # scores to a unit of degree


class Ordered(NamedTuple):
    nodes: Ints
    flops: float


def minimum_fill(
    graph: Adjacency, stage: Ints | None = None, dense_from: float = np.inf
) -> Ordered:
    """An order that takes the vertices stage by stage, but for those that add no fill at all.

    It stops early once a vertex is tied to `dense_from` times the weight of all that are left.
    """
    n, edges, total = len(graph.weight), len(graph.neighbours), int(graph.weight.sum())
    stage = np.zeros(n, Index) if stage is None else stage
    by_stage = np.argsort(
        stage.astype(np.min_scalar_type(stage.max(initial=0))), kind="stable"
    ).astype(Index)
    vertices, pool = np.empty(n, _VERTEX), np.empty(2 * (edges + n), Index)
    _begin(graph.starts, graph.neighbours, graph.weight, stage, vertices, pool)
    queue = np.full(_RESOLUTION * min(total, 2**15) + 1, -1, Index)
    hashed, order = np.full(1 << min(n, 2**13).bit_length(), -1, Index), np.empty(n, Index)
    given = vertices, pool, edges, by_stage, queue, hashed, order
    count, flops = _order(*given, total, dense_from)
    return Ordered(graph.nodes[order[:count]], flops)


@kernel
def _begin(
    starts: Indices1D,
    neighbours: Indices1D,
    weight: Indices1D,
    stage: Indices1D,
    vertices: Out[_Vertices],
    pool: Out[Indices1D],
) -> None:
    for u in range(len(vertices)):
        own, first, last = vertices[u], starts[u], starts[u + 1]
        own.weight, own.stage, own.start, own.length = weight[u], stage[u], first, last - first
        own.size, own.seen, own.follower, own.last = 0, -1, -1, u
        for k in range(first, last):
            v = neighbours[k]
            own.size += weight[v]
            if weight[v]:
                pool[last - 1], last = v, last - 1
            else:
                pool[first], first = v, first + 1
        own.cliques = first - own.start
    for own in vertices:
        degree = own.size
        for k in range(own.start, own.start + own.cliques):
            degree += vertices[pool[k]].size - own.weight
        own.score = _score(degree, 0, max(own.weight, 1))


@inline
def _score(outside: int, inside: int, weight: int) -> int:
    """The root of the fill for each of a vertex's scalars."""
    return int(min(_RESOLUTION * sqrt(outside * (outside + 2.0 * inside) / weight), 1e9))


@kernel
def _order(
    vertices: Out[_Vertices],
    pool: Out[Indices1D],
    edges: int,
    by_stage: Indices1D,
    queue: Out[Indices1D],
    hashed: Out[Indices1D],
    order: Out[Indices1D],
    left: int,
    dense_from: float,
) -> tuple[int, float]:
    """Return how many vertices are in the order, and the flops of the whole factorisation."""
    used, done, flops = edges, 0, 0.0
    stage, admitted, queued, lowest = -1, 0, 0, len(queue)
    while left:
        if not queued:
            stage = vertices[by_stage[admitted]].stage
            while admitted < len(by_stage) and vertices[by_stage[admitted]].stage == stage:
                if vertices[by_stage[admitted]].weight:
                    lowest = min(lowest, _enqueue(vertices, queue, by_stage[admitted]))
                    queued += 1
                admitted += 1
            continue
        while queue[lowest] < 0:
            lowest += 1
        pivot = queue[lowest]
        union, weight = vertices[pivot], vertices[pivot].weight
        _dequeue(vertices, queue, union)
        if used + len(vertices) > len(pool):
            used = _compact(vertices, pool, edges, order, done)
        queued -= 1 + _unite(vertices, pool, queue, union, used, stage)
        if union.size + weight >= dense_from * left:
            break
        _measure_outside(vertices, pool, union, pivot)
        weight += _prune(vertices, pool, hashed, union, pivot)
        _merge_alike(vertices, pool, hashed, union)
        for k in range(union.start, union.start + union.length):
            own = vertices[pool[k]]
            if own.weight:
                own.weight = -own.weight
                own.score = _score(own.outside, union.size - own.weight, own.weight)
                if own.stage == stage:
                    lowest, queued = min(lowest, _enqueue(vertices, queue, pool[k])), queued + 1
                pool[used], used = pool[k], used + 1
        union.length, left = used - union.start, left - weight
        flops += weight * (weight * (weight / 3 + union.size) + 1.0 * union.size * union.size)
        while pivot >= 0:
            order[done], pivot, done = pivot, vertices[pivot].follower, done + 1
    return done, flops + left * (left * (left / 3))


@inline
def _enqueue(vertices: Records, queue: Ints, u: int) -> int:
    own = vertices[u]
    own.score = min(own.score, len(queue) - 1)
    own.previous, own.next, queue[own.score] = -1, queue[own.score], u
    if own.next >= 0:
        vertices[own.next].previous = u
    return own.score


@inline
def _dequeue(vertices: Records, queue: Ints, own: Record) -> None:
    if own.next >= 0:
        vertices[own.next].previous = own.previous
    if own.previous >= 0:
        vertices[own.previous].next = own.next
    else:
        queue[own.score] = own.next


@routine
def _unite(vertices: Records, pool: Ints, queue: Ints, pivot: Record, end: int, stage: int) -> int:
    """Make the pivot the union of all around it. Return how many vertices left the queue."""
    start, size, dequeued, pivot.weight = end, 0, 0, 0
    for k in range(pivot.start, pivot.start + pivot.cliques + 1):
        first, last = k, pivot.start + pivot.length
        if k < pivot.start + pivot.cliques:
            clique = vertices[pool[k]]
            first, last, clique.size = clique.start, clique.start + clique.length, 0
        for j in range(first, last):
            own = vertices[pool[j]]
            if own.weight > 0:
                pool[end], end, size, own.weight = pool[j], end + 1, size + own.weight, -own.weight
                if own.stage == stage:
                    _dequeue(vertices, queue, own)
                    dequeued += 1
    pivot.start, pivot.length, pivot.size = start, end - start, size
    return dequeued


@routine
def _measure_outside(vertices: Records, pool: Ints, union: Record, pivot: int) -> None:
    """For each clique that meets the union, the weight of its vertices outside it."""
    for k in range(union.start, union.start + union.length):
        own = vertices[pool[k]]
        for j in range(own.start, own.start + own.cliques):
            clique = vertices[pool[j]]
            clique.outside = (clique.outside if clique.seen == pivot else clique.size) + own.weight
            clique.seen = pivot


@routine
def _prune(vertices: Records, pool: Ints, hashed: Ints, union: Record, pivot: int) -> int:
    """Replace all that the union covers by the union, in the lists of its vertices.

    Those with nothing else add no fill, and follow the pivot. Return their weight.
    """
    followers = 0
    for k in range(union.start, union.start + union.length):
        u, own = pool[k], vertices[pool[k]]
        kept, outside, total = own.start, 0, 0
        for j in range(own.start, own.start + own.cliques):
            v = pool[kept] = pool[j]
            alive = vertices[v].outside > 0
            vertices[v].size *= alive
            kept, outside = kept + alive, outside + alive * vertices[v].outside
            total += alive * v
        cliques = kept
        for j in range(own.start + own.cliques, own.start + own.length):
            v = pool[kept] = pool[j]
            alive = vertices[v].weight > 0
            kept, outside = kept + alive, outside + alive * vertices[v].weight
            total += alive * v
        if kept == own.start:
            followers, own.weight = followers - own.weight, 0
            _follow(vertices, union, u)
            continue
        pool[kept] = pool[cliques]
        pool[cliques] = pivot
        own.cliques, own.length = cliques + 1 - own.start, kept + 1 - own.start
        own.outside, own.hash = min(outside, 1 << 30), total & (len(hashed) - 1)
        own.alike, hashed[own.hash] = hashed[own.hash], u
    union.size -= followers
    return followers


@inline
def _follow(vertices: Records, leader: Record, u: int) -> None:
    vertices[leader.last].follower, leader.last = u, vertices[u].last
    vertices[u].size = 0


@routine
def _merge_alike(vertices: Records, pool: Ints, hashed: Ints, union: Record) -> None:
    """Merge the union's vertices that have the same stage and the same list."""
    for k in range(union.start, union.start + union.length):
        if not vertices[pool[k]].weight:
            continue
        u, hashed[vertices[pool[k]].hash] = hashed[vertices[pool[k]].hash], -1
        while u >= 0:
            own, v = vertices[u], vertices[u].alike
            if own.weight and v >= 0:
                for j in range(own.start, own.start + own.length):
                    vertices[pool[j]].seen = -2 - u
            while own.weight and v >= 0:
                other = vertices[v]
                if other.weight and (other.length, other.stage) == (own.length, own.stage):
                    j, stop = other.start, other.start + other.length
                    while j < stop and vertices[pool[j]].seen == -2 - u:
                        j += 1
                    if j == stop:
                        own.weight, other.weight = own.weight + other.weight, 0
                        _follow(vertices, own, v)
                v = other.alike
            u = own.alike


@routine
def _compact(vertices: Records, pool: Ints, used: int, order: Ints, done: int) -> int:
    """Drop the lists of absorbed cliques."""
    for k in range(done):
        clique = vertices[order[k]]
        if clique.size:
            for j in range(clique.length):
                pool[used + j] = pool[clique.start + j]
            clique.start, used = used, used + clique.length
    return used
