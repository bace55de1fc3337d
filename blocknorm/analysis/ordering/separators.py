"""Finding and improving the vertices that separate each region of a graph into two sides.

A vertex's *label* is 3 times its region plus its side, or -1 if it is in no region. `sums` holds
the weight of each label.
"""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.signature import Indices1D, Indices2D, Ints1D, Out

SEPARATOR = 2  # the third side
_PATIENCE, _PASSES = 300, 6  # moves without a gain, and passes in all
# The rows of the workspace: all separators so far, one's members, the moves of a pass, the gain
# of each vertex, and the vertices in the order in which they entered the heap.
FOUND, MEMBERS, MOVED, GAIN, ENTERED = range(5)
_LOW = (1 << 32) - 1


def workspace(n: int) -> tuple[Ints, Ints]:
    return np.empty((5, 3 * n + 1000), Index), np.empty(3 * n + 1000, np.int64)


@inline
def cost(left: int, right: int, separator: int) -> float:
    """The separator's weight, with a penalty for sides of unequal weight."""
    return (separator + 0.1) * (left + right) ** 2 / (left * right + 0.1)


@kernel
def grow(
    starts: Indices1D,
    neighbours: Indices1D,
    weight: Indices1D,
    label: Out[Indices1D],
    sums: Out[Ints1D],
    seeds: Ints1D,
    queue: Out[Indices1D],
) -> None:
    """All vertices lie on side 1. Grow each side 0 breadth first, from as few seeds as it takes."""
    for seed in seeds:
        left = label[seed] - 1
        if left % 3 or sums[left] + sums[left + SEPARATOR] >= sums[left + 1]:
            continue
        _relabel(weight, label, sums, seed, left + SEPARATOR)
        queue[0], head, count = seed, 0, 1
        while head < count and sums[left] < sums[left + 1]:
            u, head = queue[head], head + 1
            _relabel(weight, label, sums, u, left)
            for k in range(starts[u], starts[u + 1]):
                if label[neighbours[k]] == left + 1:
                    _relabel(weight, label, sums, neighbours[k], left + SEPARATOR)
                    queue[count], count = neighbours[k], count + 1


@inline
def _relabel(weight: Ints, label: Ints, sums: Ints, u: int, new: int) -> None:
    sums[label[u]] -= weight[u]
    sums[new] += weight[u]
    label[u] = new


def refine(
    starts: Ints,
    neighbours: Ints,
    weight: Ints,
    label: Ints,
    sums: Ints,
    separators: Ints,
    work: tuple[Ints, Ints],
) -> Ints:
    """Improve the `separators`, which are sorted by region, and return their new vertices."""
    return work[0][
        FOUND, : _refine(starts, neighbours, weight, label, sums, separators, *work)
    ].copy()


@kernel
def _refine(
    starts: Indices1D,
    neighbours: Indices1D,
    weight: Indices1D,
    label: Out[Indices1D],
    sums: Out[Ints1D],
    separators: Indices1D,
    work: Out[Indices2D],
    heap: Out[Ints1D],
) -> int:
    """Push each separator to and fro while that improves it."""
    k = found = 0
    while k < len(separators):
        middle, count = label[separators[k]], 0
        while k < len(separators) and label[separators[k]] == middle:
            work[MEMBERS, count], count, k = separators[k], count + 1, k + 1
        side, failures = int(sums[middle - 2] > sums[middle - 1]), 0
        for _ in range(_PASSES):
            count, gained = _push(
                starts, neighbours, weight, label, sums, middle, side, count, work, heap
            )
            side, failures = 1 - side, 0 if gained else failures + 1
            if failures == 2:
                break
        for j in range(count):
            work[FOUND, found], found = work[MEMBERS, j], found + 1
    return found


@routine
def _push(
    starts: Ints,
    neighbours: Ints,
    weight: Ints,
    label: Ints,
    sums: Ints,
    middle: int,
    side: int,
    count: int,
    work: Ints,
    heap: Ints,
) -> tuple[int, bool]:
    """One pass after Fiduccia and Mattheyses, as Karypis and Kumar adapt it to vertices.

    The vertex with the best gain leaves the separator for `side`, and pulls its neighbours on the
    other side into it. Losses are borne for a while; then all moves after the best are undone.
    Return the number of the separator's members, and whether it has improved.
    """
    to, other = middle - SEPARATOR + side, middle - 1 - side
    best, patience = (
        cost(sums[to], sums[other], sums[middle]),
        min(3 * count, _PATIENCE + count // 4),
    )
    scored = moves = best_moves = length = pushed = 0
    best_count = count
    while moves - best_moves < patience and pushed < work.shape[1] - len(label):
        for k in range(scored, count):
            u = work[MEMBERS, k]
            gain = weight[u]
            for j in range(starts[u], starts[u + 1]):
                gain -= weight[neighbours[j]] * (label[neighbours[j]] == other)
            work[GAIN, u], work[ENTERED, pushed] = gain, u
            length, pushed = _insert(heap, length, (gain << 32) + pushed), pushed + 1
        scored = count
        while length and label[work[ENTERED, heap[0] & _LOW]] != middle:
            length = _remove_first(heap, length)
        if not length or 2 * sums[other] < sums[to] // 2:
            break
        u = work[MOVED, moves] = work[ENTERED, heap[0] & _LOW]
        length, moves = _remove_first(heap, length), moves + 1
        _relabel(weight, label, sums, u, to)
        for j in range(starts[u], starts[u + 1]):
            v = neighbours[j]
            if label[v] == other:
                for i in range(starts[v], starts[v + 1]):
                    w = neighbours[i]
                    if label[w] == middle and pushed < work.shape[1] - len(label):
                        work[GAIN, w] += weight[v]
                        work[ENTERED, pushed] = w
                        length = _insert(heap, length, (work[GAIN, w] << 32) + pushed)
                        pushed += 1
                work[MEMBERS, count], count = v, count + 1
        for k in range(scored, count):
            _relabel(weight, label, sums, work[MEMBERS, k], middle)
        now = cost(sums[to], sums[other], sums[middle])
        if now < best:
            best, best_moves, best_count = now, moves, count
    for k in range(best_moves, moves):
        _relabel(weight, label, sums, work[MOVED, k], middle)
    for k in range(best_count, count):
        _relabel(weight, label, sums, work[MEMBERS, k], other)
    count = 0
    for k in range(best_count):
        work[MEMBERS, count] = work[MEMBERS, k]
        count += label[work[MEMBERS, k]] == middle
    return count, best_moves > 0


@inline
def _insert(heap: Ints, length: int, key: int) -> int:
    place = length
    while place and heap[(place - 1) >> 1] < key:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = key
    return length + 1


@inline
def _remove_first(heap: Ints, length: int) -> int:
    """Move the hole down to a leaf, and the last key up from there."""
    place, child = 0, 1
    while child < length - 1:
        child += heap[child + 1] > heap[child]
        heap[place], place, child = heap[child], child, 2 * child + 1
    _insert(heap, place, heap[length - 1])
    return length - 1
