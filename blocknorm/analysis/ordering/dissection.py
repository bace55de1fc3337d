"""Nested dissection: separate the graph into two sides, then each side, and so on.

Separators are found as in METIS, on a coarse copy of the graph, and are refined on ever finer
ones. But the copies are made only once, and all regions of one depth are separated together,
which takes a fraction of the time. Minimum fill orders what is left between the separators.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.analysis.ordering.adjacency import Adjacency
from blocknorm.analysis.ordering.coarsening import Level, coarsen
from blocknorm.analysis.ordering.separators import SEPARATOR, cost, grow, refine, workspace
from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Indices1D, Ints1D, Out

# Vertices of a region: on which a separator is first sought, on which the best of some tries is
# chosen, and below which none is sought.
_COARSEST, _CHOOSE_AT, _SMALLEST = 30, 500, 800
_TRIES = 2
# Flops of the separators for each vertex, from which another depth, and more tries, pay.
_WORTH, _COSTLY = 20, 1000


def dissect(graph: Adjacency) -> Ints:
    """A stage for each vertex: the domains one by one, and then the separators from the deepest."""
    n, levels = len(graph.weight), coarsen(graph, _COARSEST)
    region, depth, work, count = np.zeros(n, Index), np.zeros(n, Index), workspace(n), 1
    while n >= _SMALLEST * count and count < 2**14:
        cut = _Depth(levels, region, graph.weight, count, work).separate()
        halves = np.full((count + 1, 3), -1, Index)  # the last row is for the label -1
        halves[:-1, :2] = np.arange(2 * count).reshape(count, 2)
        region, depth[cut.separators], count = halves.take(cut.label), count.bit_length(), 2 * count
        if (cut.sums[SEPARATOR::3] ** 3.0).sum() < _WORTH * n:
            break
    return np.where(region < 0, count + count.bit_length() - depth, region).astype(Index)


class _Cut(NamedTuple):
    """Of all regions on one level, in the terms of `separators`."""

    label: Ints
    sums: Ints
    separators: Ints


class _Depth:
    """The regions on every level. A coarse vertex weighs as much as its members in its region."""

    def __init__(
        self, levels: list[Level], region: Ints, weight: Ints, count: int, work: tuple[Ints, Ints]
    ) -> None:
        self.levels, self.count, self.work, self.regions = levels, count, work, [(region, weight)]
        for level, above in pairwise(levels):
            if (n := len(above.coarse)) >= _COARSEST * count:
                self.regions.append((np.full(n, -1, Index), np.zeros(n, Index)))
                _restrict(level.coarse, *self.regions[-2], *self.regions[-1])

    def separate(self) -> _Cut:
        top, random = len(self.regions) - 1, np.random.default_rng(0)
        middle = min(sum(len(each.coarse) > _CHOOSE_AT * self.count for each in self.levels), top)
        tries = [
            self._descend(self._grown(top, random.permutation), top, middle)
            for _ in range(_TRIES if self.count > 4 else 2 * _TRIES)
        ]
        cut = self._descend(self._best(middle, tries), middle, 0)
        if (cut.sums[SEPARATOR::3] ** 3.0).sum() < _COSTLY * len(cut.label):
            return cut
        # In a lattice, the front of a search from a corner is shorter than coarse copies can show.
        return self._best(0, [cut, *(self._grown(0, order) for order in (np.sort, np.flip))])

    def _grown(self, k: int, order: Callable[[Ints], Ints]) -> _Cut:
        (region, weight), level = self.regions[k], self.levels[k]
        same, seeds = np.arange(len(region), dtype=Index), order(np.flatnonzero(region >= 0))
        label, sums, _ = self._cut(k, same, 3 * region + 1)
        grow(*level[:2], weight, label, sums, np.ascontiguousarray(seeds), same.copy())
        return self._cut(k, same, label)

    def _best(self, k: int, cuts: list[_Cut]) -> _Cut:
        """For each region."""
        labels, sums = np.array([cut.label for cut in cuts]), np.array([cut.sums for cut in cuts])
        best = cost.function(*sums.reshape(len(cuts), -1, 3).T).argmin(axis=1)  # type: ignore[attr-defined]
        same = np.arange(labels.shape[1], dtype=Index)
        return self._cut(k, same, labels[best[self.regions[k][0]], same])

    def _descend(self, cut: _Cut, first: int, last: int) -> _Cut:
        for k in range(first, last - 1, -1):
            cut = cut if k == first else self._cut(k, self.levels[k].coarse, cut.label)
            by_region = cut.separators[np.argsort(cut.label[cut.separators], kind="stable")]
            given = *self.levels[k][:2], self.regions[k][1], cut.label, cut.sums
            cut = cut._replace(separators=refine(*given, by_region, self.work))
        return cut

    def _cut(self, k: int, coarse: Ints, above: Ints) -> _Cut:
        label, separators = np.empty((2, len(coarse)), Index)
        sums = np.zeros(3 * self.count, np.int64)
        found = _project(coarse, above, *self.regions[k], label, sums, separators)
        return _Cut(label, sums, separators[:found])


@kernel
def _restrict(
    coarse: Indices1D,
    region: Indices1D,
    weight: Indices1D,
    its_region: Out[Indices1D],
    its_weight: Out[Indices1D],
) -> None:
    for u in range(len(coarse)):
        its_region[coarse[u]] = max(its_region[coarse[u]], region[u])
    for u in range(len(coarse)):
        its_weight[coarse[u]] += weight[u] * (its_region[coarse[u]] == region[u])


@kernel
def _project(
    coarse: Indices1D,
    above: Indices1D,
    region: Indices1D,
    weight: Indices1D,
    label: Out[Indices1D],
    sums: Out[Ints1D],
    separators: Out[Indices1D],
) -> int:
    """A vertex whose coarse vertex went to another region starts in the separator."""
    found = 0
    for u in range(len(coarse)):
        label[u] = -1
        if region[u] >= 0:
            side = min(above[coarse[u]] - 3 * region[u], SEPARATOR)
            label[u], separators[found] = 3 * region[u] + side, u
            sums[label[u]] += weight[u]
            found += side == SEPARATOR
    return found
