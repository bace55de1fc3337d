"""The links of a chain, solved for what a sweep needs: the old variables in terms of the new.

A link says s = G z, where z is the old state and the input, and G = [T B] is n x (n + p). Solving
it for n of the z leaves the other p free, called u:

    z = M (s, u)

The paper's equation [14] always solves for the old state, through inv(T). That fails where T is
singular, and loses digits where it contracts strongly, so there we pivot on the columns of B too.
"""

from __future__ import annotations

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Floats1D, Floats2D, Floats4D, Ints1D, Out
from blocknorm.compiled.vector import (
    LANES,
    fetch,
    fma,
    load,
    load_part,
    mul,
    padded,
    splat,
    store,
    with_lane,
)

_SPARE = 2  # matrices of zeros at the end, so that any row can be read as whole vectors
_CONTRACTING = 0.01  # a determinant of T below this; it does not depend on units


def invert_links(links: Floats, information: Floats | None = None) -> Floats | None:
    """M for each link, then M' for each; or None if some [T B] has dependent rows.

    With the `information` on the z of each link, pivots are chosen by their size against it.
    """
    count, n, both = links.shape
    maps = np.empty((2, count + _SPARE, both, both))
    maps[:, count:] = 0
    weights = np.ones((0, both)) if information is None else 1 / (information + 1e-305) + 1e-307
    work, chosen = np.empty((n + 1) * (both + n + LANES)), np.empty(n, np.int64)
    return maps if _invert_all(links.reshape(-1), weights, work, chosen, maps) else None


@kernel
def _invert_all(
    links: Floats1D,
    weights: Floats2D,
    work: Out[Floats1D],
    chosen: Out[Ints1D],
    maps: Out[Floats4D],
) -> bool:
    n, both = len(chosen), maps.shape[2]
    for i in range(maps.shape[1] - _SPARE):
        fetch(links, (i + 2) * n * both, n * both)
        for c in range(both):
            work[c] = weights[i, c] if len(weights) else 1.0 * (c < n)
        determinant = _gauss_jordan(links, i, n, both, work, chosen)
        if not len(weights) and determinant < _CONTRACTING:
            for c in range(both):
                work[c] = 1.0
            determinant = _gauss_jordan(links, i, n, both, work, chosen)
        if determinant < 0:
            return False
        stride, u = padded(both + n), n
        for c in range(both):
            if work[c] >= 0:  # a free column
                for j in range(both):
                    maps[0, i, c, j] = 1.0 * (j == u)
                for r in range(n):
                    maps[0, i, chosen[r], u] = -work[(r + 1) * stride + c]
                u += 1
        for r in range(n):
            for j in range(n):
                maps[0, i, chosen[r], j] = work[(r + 1) * stride + both + j]
        for c in range(both):
            for j in range(both):
                maps[1, i, j, c] = maps[0, i, c, j]
    return True


@routine
def _gauss_jordan(links: Floats, link: int, n: int, both: int, work: Floats, chosen: Ints) -> float:
    """Reduce [G I], in the rows of `work` after the first, which holds the columns' weights.

    A chosen column's weight becomes -1. Return the product of the pivots' sizes, or -1.
    """
    stride, determinant = padded(both + n), 1.0
    for i in range(n):
        for j in range(0, stride, LANES):
            row = load_part(links, (link * n + i) * both + j, both - j)
            store(work, (i + 1) * stride + j, with_lane(row, both + i - j, 1.0))
    for i in range(n):
        row, best, column = (i + 1) * stride, 0.0, 0
        for c in range(both):
            score = work[row + c] * work[row + c] * work[c]
            column, best = (c, score) if score > best else (column, best)
        if best == 0.0:
            return -1.0
        chosen[i], work[column] = column, -1.0
        determinant, reciprocal = determinant * abs(work[row + column]), 1.0 / work[row + column]
        for k in range(stride, (n + 1) * stride, stride):
            if k != row:
                multiplier = splat(-work[k + column] * reciprocal)
                for j in range(0, stride, LANES):
                    store(work, k + j, fma(multiplier, load(work, row + j), load(work, k + j)))
        for j in range(0, stride, LANES):
            store(work, row + j, mul(load(work, row + j), splat(reciprocal)))
    return determinant
