"""Subtrees that threads may work on at once, and the stacks on which fronts lie.

Task 0 is the top of the tree, with all that is too small to be worth a thread. Each task has two
stacks, and a front lies on the other one than its parent, because a parent opens only when its
first child is done. The root of a task, and fronts that outlive the tape, lie on one more.
"""

from __future__ import annotations

import heapq

import numpy as np

from blocknorm.analysis.slots import Supernodes
from blocknorm.arrays import Records
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Indices1D, Out
from blocknorm.compiled.threads import cores

LASTING_STACK = 0
BLAS_WIDTH = 1536  # a front this wide goes to BLAS, so it belongs to the top
BLAS_WIDTH_ALONE = 384  # the same with no tasks, whose cores its idle threads would take
_WORTH_THREADS = 1e7  # cycles
_BALANCED = 1.06


def choose_tasks(supernodes: Records) -> list[int]:
    """The roots of the tasks, the costliest first.

    As Geist and Ng do, split the costliest subtree until the cores would have equal shares.
    """
    cost = np.empty(len(supernodes))
    total = _cycles(supernodes, cost)
    if total < _WORTH_THREADS or len(supernodes) < 3 or cores() < 2:
        return []
    lanes, width = cores(), supernodes["width"]
    cost[width >= BLAS_WIDTH] = np.inf
    parent = np.ascontiguousarray(supernodes["parent"])
    _sum_subtrees(cost, parent)
    heap, least = [(-np.inf, 0)], min(total, cost[np.isfinite(cost)].max(initial=0)) / (16 * lanes)
    large = np.flatnonzero(cost > least)[1:]
    while heap and (heap[0][0] == -np.inf or (len(heap) < 4 * lanes and not _even(heap, lanes))):
        if heap[0][0] > -_WORTH_THREADS / 4:
            break
        for child in large[parent[large] == heapq.heappop(heap)[1]]:
            heapq.heappush(heap, (-cost[child], child))
    return [front for _, front in sorted(heap)] if len(heap) > 1 else []


def _even(heap: list[tuple[float, int]], lanes: int) -> bool:
    loads = np.zeros(lanes)
    for negative, _ in sorted(heap):
        loads[loads.argmin()] -= negative
    return bool(loads.max() < _BALANCED * loads.mean())


@kernel
def _cycles(supernodes: Supernodes, cost: Out[Floats1D]) -> float:
    """Of each front, roughly. Return their sum."""
    total = 0.0
    for f in range(len(cost)):
        width, rows = 1.0 * supernodes[f].width, supernodes[f].rows
        cost[f] = width * (rows * (width / 40 + 8) + width) + 100.0 * supernodes[f].pivots
        total += cost[f]
    return total


@kernel
def _sum_subtrees(cost: Out[Floats1D], parent: Indices1D) -> None:
    for f in range(len(cost) - 1, 0, -1):
        cost[parent[f]] += cost[f]
