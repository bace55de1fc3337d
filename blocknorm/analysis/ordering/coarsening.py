"""Ever smaller copies of a graph, each made by joining pairs of neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.analysis.ordering.adjacency import Adjacency
from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Indices1D, Indices2D, Out


class Level(NamedTuple):
    starts: Ints
    neighbours: Ints
    coarse: Ints  # the vertex of the next level that each belongs to


def coarsen(graph: Adjacency, fewest: int) -> list[Level]:
    """From the graph itself to one of about the `fewest` vertices, or one that will not shrink."""
    starts, neighbours, weight = graph[:3]
    levels, ties = [], np.ones(len(neighbours), Index)
    while True:
        n = len(weight)
        coarse, pairs = np.full(n, -1, Index), np.empty((n, 2), Index)
        levels.append(Level(starts, neighbours, coarse))
        count = _match(starts, neighbours, ties, weight, coarse, pairs)
        if count < fewest or count > 0.9 * n:
            return levels
        new = np.zeros(count + 1, Index), *np.empty((2, len(ties) + 1), Index)
        joined, place = np.empty(count, Index), np.full(count, -1, Index)
        _contract(starts, neighbours, ties, weight, coarse, pairs, place, joined, *new)
        starts, weight = new[0], joined
        neighbours, ties = new[1][: starts[-1]], new[2][: starts[-1]]


@kernel
def _match(
    starts: Indices1D,
    neighbours: Indices1D,
    ties: Indices1D,
    weight: Indices1D,
    coarse: Out[Indices1D],
    pairs: Out[Indices2D],
) -> int:
    """Pair each vertex with the free neighbour that has the most `ties` to it for its weight."""
    count = 0
    for u in range(len(weight)):
        if coarse[u] < 0:
            partner, most, its_weight = u, 0, 1
            for k in range(starts[u], starts[u + 1]):
                v = neighbours[k]
                if (coarse[v] < 0) & (ties[k] * its_weight > most * weight[v]):
                    partner, most, its_weight = v, ties[k], weight[v]
            coarse[u] = coarse[partner] = count
            pairs[count, 0], pairs[count, 1], count = u, partner, count + 1
    return count


@kernel
def _contract(
    starts: Indices1D,
    neighbours: Indices1D,
    ties: Indices1D,
    weight: Indices1D,
    coarse: Indices1D,
    pairs: Indices2D,
    place: Out[Indices1D],
    new_weight: Out[Indices1D],
    new_starts: Out[Indices1D],
    new_neighbours: Out[Indices1D],
    new_ties: Out[Indices1D],
) -> None:
    count, spare = 0, len(ties)
    for c in range(len(new_weight)):
        new_weight[c], first, place[c] = 0, count, spare
        for member in range(1 + (pairs[c, 0] != pairs[c, 1])):
            u = pairs[c, member]
            new_weight[c] += weight[u]
            for k in range(starts[u], starts[u + 1]):
                v = coarse[neighbours[k]]
                new = place[v] < first
                new_neighbours[count], new_ties[count] = v, 0
                at = place[v] = count if new else place[v]
                new_ties[at] += ties[k]
                count += new
        new_starts[c + 1], place[c] = count, -1
