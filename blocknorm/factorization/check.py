"""Holding an answer against its equations, by code that shares nothing with the tape.

A factor that was computed wrongly still has positive pivots; only r = b - N x can tell. It is
measured against the largest element of x and b in equilibrated variables, which makes it a backward
error: a stable solve leaves about 1e-15, whatever the condition.

In a chain, r is not zero but the force that holds the links together. There the test is that x
obeys the links, and that y'r is zero for vectors y that obey them too.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

import numpy as np

from blocknorm.arrays import Floats, Record
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Floats1D, Floats2D, Ints2D, ManyFloats3D, Out
from blocknorm.compiled.tuples import floats_of
from blocknorm.compiled.vector import (
    AHEAD,
    LANES,
    absolute,
    add,
    axpy,
    divide,
    fma,
    greatest,
    larger,
    load_part,
    mul,
    prefetch,
    roots,
    splat,
    sqrt,
    store_part,
    total,
)
from blocknorm.factorization.information import probe_noise
from blocknorm.model.layout import COUNT, OFFSET, SIZE, Layout
from blocknorm.model.system import System
from blocknorm.model.tiles import add_products


class Scale:
    """The roots of the information on each variable, by which vectors are equilibrated."""

    def __init__(self, information: Floats) -> None:
        self.root, self.inverse = np.empty(len(information)), np.empty(len(information))
        _roots(information, self.root, self.inverse)

    def size(self, x: Floats, b: Floats) -> float:
        """What the terms of b - N x amount to."""
        return _size(x, b, self.root, self.inverse)


def backward_error(
    system: System, scale: Scale, chains: Sequence[int], X: Floats, B: Floats
) -> float:
    """Of the rows of X as solutions for those of B. Their sum serves for all, in one product."""
    x, r = np.zeros((1, X.shape[1])), np.zeros((1, X.shape[1]))
    for k in range(len(X)):  # the root, or errors in their largest elements could cancel
        share = 1 / (_size(X[k], B[k], scale.root, scale.inverse) * (1 + k) ** 0.5)
        _add_shares(share, X[k], B[k], x, r)
    add_products(system.layout.extents, *system.tile_arrays, x, r)
    return imbalance(system.layout, scale, chains, x[0], r[0])


def imbalance(layout: Layout, scale: Scale, chains: Sequence[int], x: Floats, r: Floats) -> float:
    """The backward error, for x and its residual r divided by their size. NaN if they hold one.

    It uses up r.
    """
    groups = np.array([(*layout.chains[c], c) for c in chains], np.int64).reshape(-1, 3)
    y = probe_noise(len(x)) * scale.inverse if chains else x[:0].copy()
    links = tuple(map(layout.links, chains))
    return _imbalance(layout.extents, groups, links, scale.root, scale.inverse, x, y, r)


@kernel
def _roots(information: Floats1D, root: Out[Floats1D], inverse: Out[Floats1D]) -> None:
    for j in range(0, len(root), LANES):
        values = roots(load_part(information, j, len(root) - j))
        store_part(root, j, len(root) - j, values)
        store_part(inverse, j, len(root) - j, divide(splat(1.0), values))


@kernel
def _size(x: Floats1D, b: Floats1D, root: Floats1D, inverse: Floats1D) -> float:
    return max(_largest(x, root), _largest(b, inverse)) or 1.0


@kernel
def _add_shares(share: float, x: Floats1D, b: Floats1D, X: Out[Floats2D], R: Out[Floats2D]) -> None:
    axpy(X, 0, share, x, 0, len(x))
    axpy(R, 0, -share, b, 0, len(x))


@routine
def _largest(vector: Floats, factors: Floats) -> float:
    """max |vector factors|, or NaN if that holds one."""
    largest = sums = splat(0.0)
    for j in range(0, len(vector), LANES):
        rest = len(vector) - j
        sizes = absolute(mul(load_part(vector, j, rest), load_part(factors, j, rest)))
        largest, sums = larger(largest, sizes), add(sums, sizes)
    return greatest(largest) if total(sums) >= 0 else total(sums)


@kernel
def _imbalance(
    extents: Ints2D,
    chains: Ints2D,
    links: ManyFloats3D,
    root: Floats1D,
    inverse: Floats1D,
    x: Floats1D,
    y: Out[Floats1D],
    r: Out[Floats1D],
) -> float:
    """`chains` has the groups of each one's start, inputs and states."""
    worst = 0.0
    for k in range(len(chains)):
        start, inputs, states = chains[k, 0], chains[k, 1], chains[k, 2]
        places = extents[OFFSET, start], extents[OFFSET, inputs], extents[OFFSET, states]
        worst = max(worst, _follow_links(links[k], places, root, x, y))
    x_work = y_work = x_squares = y_squares = 0.0
    for k in range(chains.size):
        g = chains[k // 3, k % 3]
        first, count = extents[OFFSET, g], extents[SIZE, g] * extents[COUNT, g]
        work, squares = _work_and_squares(x, r, root, first, count)
        x_work, x_squares = x_work + work, x_squares + squares
        work, squares = _work_and_squares(y, r, root, first, count)
        y_work, y_squares = y_work + work, y_squares + squares
        for j in range(0, count, LANES):  # so a group of several chains counts once
            store_part(r, first + j, count - j, splat(0.0))
    # x obeys the links only to within the size of all terms, which may be far more than its own.
    worst = max(abs(x_work) / max(1.0, sqrt(x_squares)), worst)
    if 0 < y_squares < inf:  # y overflows in a chain that grows fast
        worst = max(worst, abs(y_work) / sqrt(y_squares))
    plain = _largest(r, inverse)
    return plain if plain != plain else max(worst, plain)


@routine
def _work_and_squares(
    x: Floats, r: Floats, root: Floats, first: int, count: int
) -> tuple[float, float]:
    """x'r and the squared length of the equilibrated x, over some variables."""
    work = squares = splat(0.0)
    for j in range(0, count, LANES):
        own = load_part(x, first + j, count - j)
        scaled = mul(own, load_part(root, first + j, count - j))
        work, squares = (
            fma(own, load_part(r, first + j, count - j), work),
            fma(scaled, scaled, squares),
        )
    return total(work), total(squares)


@routine
def _follow_links(
    links: Record, places: tuple[int, int, int], root: Floats, x: Floats, y: Floats
) -> float:
    """Set the states of y to T state + B input, and return how far those of x are from that."""
    (start, inputs, states), G, n, width = places, floats_of(links), links.height, links.width
    worst = 0.0
    for i in range(len(G) // max(n * width, 1)):
        old, free = states + (i - 1) * n if i else start, inputs + (i - 1) * (width - n) - n
        for r in range(n):
            row, at, right, pushed = (i * n + r) * width, states + i * n + r, 0.0, 0.0
            prefetch(G, row + AHEAD)
            for c in range(n, width if i else n):
                right, pushed = right + G[row + c] * x[free + c], pushed + G[row + c] * y[free + c]
            for c in range(n):
                right, pushed = right + G[row + c] * x[old + c], pushed + G[row + c] * y[old + c]
            y[at], miss = pushed, abs(x[at] - right) * root[at]
            if miss > worst:  # which is rare
                terms = 0.0
                for c in range(width if i else n):
                    terms += abs(G[row + c] * x[(old if c < n else free) + c])
                worst = max(worst, miss / (1 + terms * root[at]))
    return worst
