"""Integer combinations z = Z a that are precise and barely correlated.

Their covariance is L diag(d) L' with a unit lower triangle L, so d[i] is the variance of z[i] once
those before it are known. The aim is a small d at first, and no element of L above a half. Z and
its inverse are integer, so z is integer exactly if a is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.compiled.jit import Floats, kernel, routine

_GAIN = 0.99  # a swap must shrink a variance by more than rounding could
_SINGULAR = 1e-15  # of a variance before any other is known


class Decorrelated(NamedTuple):
    L: Floats
    d: Floats
    Z: Floats
    inverse: Floats  # a = z @ inverse

    def first(self, count: int) -> Decorrelated:
        L = np.ascontiguousarray(self.L[:count, :count])
        return Decorrelated(L, self.d[:count], self.Z[:count], self.inverse[:count])


def decorrelated(Q: Floats) -> Decorrelated | None:
    """None if the symmetric matrix Q is not positive definite."""
    n = len(Q)
    found = Decorrelated(Q.copy(), np.empty(n), np.zeros((n, n)), np.zeros((n, n)))
    return found if _decorrelate(*found) else None


@kernel
def _decorrelate(L: Floats, d: Floats, Z: Floats, inverse: Floats) -> bool:
    """The lattice reduction of Lenstra, Lenstra and Lovász. L comes in as Q."""
    n = len(d)
    for i in range(n):
        Z[i, i], inverse[i, i], d[i] = 1.0, 1.0, L[i, i]
    if not _factor(L, d, Z, inverse):
        return False
    k = 1
    while k < n:
        _subtract(L, Z, inverse, k, k - 1)
        if d[k] + L[k, k - 1] * L[k, k - 1] * d[k - 1] < _GAIN * d[k - 1]:
            _swap(L, d, Z, inverse, k)
            k = max(k - 1, 1)
        else:
            for j in range(k - 2, -1, -1):
                if abs(L[k, j]) > 0.5:
                    _subtract(L, Z, inverse, k, j)
            k += 1
    return True


@routine
def _factor(L: Floats, d: Floats, Z: Floats, inverse: Floats) -> bool:
    """Q = L diag(d) L', taking at each step the smallest variance that is left."""
    n = len(d)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if d[i] < d[best] else best
        _exchange(L, k, best, n)
        _exchange(Z, k, best, n)
        _exchange(inverse, k, best, n)
        for i in range(k, n):
            L[i, k], L[i, best] = L[i, best], L[i, k]
        d[k], d[best] = d[best], d[k]
        if not d[k] > _SINGULAR * L[k, k]:
            return False
        for j in range(k):  # the first row is free beside its diagonal, and holds L[k] d
            L[0, j + 1] = L[k, j] * d[j]
        for i in range(k + 1, n):
            value = L[i, k]
            for j in range(k):
                value -= L[i, j] * L[0, j + 1]
            L[i, k] = value / d[k]
            d[i] -= value * L[i, k]
        L[k, k] = 1.0
    return True


@routine
def _subtract(L: Floats, Z: Floats, inverse: Floats, i: int, j: int) -> None:
    """z[i] -= round(L[i, j]) z[j]"""
    times = np.rint(L[i, j])
    if times != 0:
        for c in range(j + 1):
            L[i, c] -= times * L[j, c]
        for c in range(len(Z)):
            Z[i, c] -= times * Z[j, c]
        for c in range(len(Z)):
            inverse[j, c] += times * inverse[i, c]


@routine
def _swap(L: Floats, d: Floats, Z: Floats, inverse: Floats, k: int) -> None:
    """Put z[k] before z[k - 1]."""
    old = L[k, k - 1]
    first = d[k] + old * old * d[k - 1]
    new, share = old * d[k - 1] / first, d[k] / first
    d[k - 1], d[k], L[k, k - 1] = first, share * d[k - 1], new
    for i in range(k + 1, len(d)):
        a, b = L[i, k - 1], L[i, k]
        L[i, k - 1], L[i, k] = new * a + share * b, a - old * b
    _exchange(L, k - 1, k, k - 1)
    _exchange(Z, k - 1, k, len(d))
    _exchange(inverse, k - 1, k, len(d))


@routine
def _exchange(A: Floats, i: int, j: int, width: int) -> None:
    for c in range(width):
        A[i, c], A[j, c] = A[j, c], A[i, c]
