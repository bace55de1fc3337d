"""The integer vectors nearest to z, by a search whose ellipsoid shrinks with each one found.

The squared distance of a candidate is the sum of r[i]**2 / d[i], where

    r[i] = z[i] - candidate[i] - L[i, :i] r[:i]

So the search goes down the levels i, and at each tries the integers from the nearest outwards.
"""

from __future__ import annotations

import math

import numpy as np

from blocknorm.adjust.integers.decorrelation import Decorrelated
from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Floats1D, Floats2D, Out


def search(
    lattice: Decorrelated, z: Floats, count: int, steps: int, slack: float = math.inf
) -> tuple[Floats, Floats] | None:
    """The candidates and their squared distances, best first; None if it takes more steps.

    In hundreds of dimensions, the distance of the best alone is so large that it excludes little at
    the first levels. With `slack`, a candidate is given up once it lags behind the best by so much
    more than the last of those found does at the end.
    """
    found, norms, work = np.zeros((count, len(z))), np.full(count, np.inf), np.zeros((6, len(z)))
    return (
        (found, norms)
        if _search(lattice.L, lattice.d, z, found, norms, steps, slack, work)
        else None
    )


def bootstrapped_norm(lattice: Decorrelated, z: Floats) -> float:
    """The squared distance of the first candidate, which rounds at each level."""
    found, norms, work = np.zeros((1, len(z))), np.full(1, np.inf), np.zeros((6, len(z)))
    _search(lattice.L, lattice.d, z, found, norms, len(z), math.inf, work)
    return float(norms[0])


@kernel
def _search(
    L: Floats2D,
    d: Floats1D,
    z: Floats1D,
    found: Out[Floats2D],
    norms: Out[Floats1D],
    steps: int,
    slack: float,
    work: Out[Floats2D],
) -> bool:
    mean, candidate, step, r, sums, best = work[0], work[1], work[2], work[3], work[4], work[5]
    last, i, entered = len(norms) - 1, 0, True
    for _ in range(steps):
        if entered:
            value = z[i]
            for j in range(i):
                value -= L[i, j] * r[j]
            mean[i], candidate[i] = value, np.rint(value)
            step[i] = 1.0 if value > candidate[i] else -1.0
        else:
            candidate[i] += step[i]
            step[i] = -step[i] - (1.0 if step[i] > 0 else -1.0)
        r[i] = mean[i] - candidate[i]
        sums[i] = (sums[i - 1] if i else 0.0) + r[i] * r[i] / d[i]
        entered = False
        if not sums[i] < norms[last] or sums[i] - best[i] > norms[last] - norms[0] + slack:
            if i == 0:
                return True
            i -= 1
        elif i + 1 < len(d):
            i, entered = i + 1, True
        elif _keep(candidate, sums[i], found, norms) == 0:
            for j in range(len(d)):
                best[j] = sums[j]
    return False


@routine
def _keep(candidate: Floats, norm: float, found: Floats, norms: Floats) -> int:
    """Sort it in, in place of the worst, and return its rank."""
    rank = len(norms) - 1
    while rank > 0 and norms[rank - 1] > norm:
        norms[rank] = norms[rank - 1]
        for j in range(len(candidate)):
            found[rank, j] = found[rank - 1, j]
        rank -= 1
    norms[rank] = norm
    for j in range(len(candidate)):
        found[rank, j] = candidate[j]
    return rank
