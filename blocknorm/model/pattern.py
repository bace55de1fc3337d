"""Which tile each observation adds to. That depends on indices alone, so iterations share it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Indices1D, Ints1D, Ints2D, Out

_IN_TURN = np.empty(0, np.int32)


class Pairs(NamedTuple):
    """The distinct pairs of blocks that rows touch in two terms, and the number of each row's."""

    rows: Ints
    cols: Ints
    number: Ints


class Pattern(NamedTuple):
    """For the terms of one batch, each of which names a block for every row."""

    indices: Sequence[Ints]
    counts: Sequence[int]  # of the blocks of their groups
    own: list[Pairs]  # of each term with itself
    cross: list[Pairs]  # of all combinations of two

    @staticmethod
    def of(indices: Sequence[Ints], counts: Sequence[int], like: Pattern | None) -> Pattern:
        if like and like.counts == counts and all(map(np.array_equal, like.indices, indices)):
            return like
        m, terms = len(indices[0]) if indices else 0, range(len(indices))
        numbers = iter(np.empty((len(terms) * (len(terms) + 1) // 2, m), np.int32))
        found, bins = np.empty((2, m + 1), np.int64), np.empty(max(counts, default=0), np.int32)
        own, cross, orders = [], [], {}
        for p, number in zip(terms, numbers, strict=False):
            count, rising = _number_blocks(indices[p], bins[: counts[p]], number, found[0])
            blocks = found[0, :count].copy()
            own.append(Pairs(blocks, blocks, number))
            if rising:
                orders[p] = _IN_TURN
        for (p, q), number in zip(combinations(terms, 2), numbers, strict=True):
            # Sorted by the group with more blocks, which a sweep reads from end to end.
            major, minor = (p, q) if counts[p] >= counts[q] else (q, p)
            if major not in orders:
                orders[major] = np.empty(m, np.int32)
                _sort_rows(own[major].number, bins[: len(own[major].rows)], orders[major])
            given = indices[major], indices[minor], orders[major], bins[: counts[minor]]
            blocks = found[:, : _number_pairs(*given, number, found)].copy()
            cross.append(Pairs(blocks[int(major != p)], blocks[int(major == p)], number))
        return Pattern(indices, counts, own, cross)


@kernel
def _number_blocks(
    index: Ints1D, bins: Out[Indices1D], number: Out[Indices1D], blocks: Out[Ints1D]
) -> tuple[int, bool]:
    """Return how many blocks are touched, and whether the rows come in their order."""
    for k in range(len(bins)):
        bins[k] = 0
    rising, last, count = True, 0, 0
    for block in index:
        rising, last, bins[block] = rising & (last <= block), block, 1
    for k in range(len(bins)):
        blocks[count], bins[k], count = k, count, count + bins[k]
    for row in range(len(index)):
        number[row] = bins[index[row]]
    return count, rising


@kernel
def _sort_rows(key: Indices1D, bins: Out[Indices1D], order: Out[Indices1D]) -> None:
    """A stable counting sort."""
    for k in range(len(bins)):
        bins[k] = 0
    for k in key:
        bins[k] += 1
    start = 0
    for k in range(len(bins)):
        bins[k], start = start, start + bins[k]
    for row in range(len(key)):
        order[bins[key[row]]] = row
        bins[key[row]] += 1


@kernel
def _number_pairs(
    i: Ints1D,
    j: Ints1D,
    order: Indices1D,
    bins: Out[Indices1D],
    number: Out[Indices1D],
    found: Out[Ints2D],
) -> int:
    """bins[j] is the latest pair with that j, so it is this row's if it came since i last rose."""
    for k in range(len(bins)):
        bins[k] = -1
    count, first, last = 0, 0, -1
    for k in range(len(i)):
        row = order[k] if len(order) else k
        major, minor = i[row], j[row]
        if major != last:
            first, last = count, major
        if bins[minor] < first:
            found[0, count], found[1, count], bins[minor] = major, minor, count
            count += 1
        number[row] = bins[minor]
    return count
