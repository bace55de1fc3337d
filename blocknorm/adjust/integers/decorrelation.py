"""Integer combinations z = Z a that are precise and barely correlated.

Their covariance is L diag(d) L' with a unit lower triangle L, so d[i] is the variance of z[i] once
those before it are known. The aim is a small d at first, and no element of L above a half. Z and
its inverse are integer, so z is integer exactly if a is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Floats1D, Floats2D, Out
from blocknorm.compiled.vector import axpy, sqrt

_GAIN = 0.99  # a swap must shrink a variance by more than rounding could
_ROUNDING = 1e-15  # of a variance, for each unknown


class Decorrelated(NamedTuple):
    L: Floats
    d: Floats
    Z: Floats
    inverse: Floats  # a = z @ inverse

    def first(self, count: int) -> Decorrelated:
        L = np.ascontiguousarray(self.L[:count, :count])
        return Decorrelated(L, self.d[:count], self.Z[:count], self.inverse[:count])


def decorrelated(Q: Floats, rows: Floats) -> Decorrelated | None:
    """With Z @ rows in place of Z. None if the symmetric matrix Q is not positive definite."""
    n = len(Q)
    found = Decorrelated(Q.copy(), np.empty(n), rows.copy(), np.zeros((n, n)))
    return found if _decorrelate(*found) else None


@kernel
def _decorrelate(
    L: Out[Floats2D], d: Out[Floats1D], Z: Out[Floats2D], inverse: Out[Floats2D]
) -> bool:
    """The lattice reduction of Lenstra, Lenstra and Lovász. L comes in as Q."""
    n = len(d)
    if not _is_definite(L, inverse):
        return False
    for i in range(n):
        for j in range(i):
            inverse[i, j] = 0.0
        inverse[i, i], d[i] = 1.0, L[i, i]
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
def _is_definite(Q: Floats, R: Floats) -> bool:
    """Cholesky's method with a shrunken diagonal, so that rounding lets no singular matrix pass."""
    for i in range(len(Q)):
        for j in range(i + 1):
            value = Q[i, j] * (1 - _ROUNDING * len(Q)) if i == j else Q[i, j]
            for k in range(j):
                value -= R[i, k] * R[j, k]
            if i == j and not value > 0:
                return False
            R[i, j] = sqrt(value) if i == j else value / R[j, j]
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
        _exchange(Z, k, best, Z.shape[1])
        _exchange(inverse, k, best, n)
        for i in range(k, n):
            L[i, k], L[i, best] = L[i, best], L[i, k]
        d[k], d[best] = d[best], d[k]
        if not d[k] > 0:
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
        n, width = Z.shape
        axpy(L, i * n, -times, L, j * n, j + 1)
        axpy(Z, i * width, -times, Z, j * width, width)
        axpy(inverse, j * n, times, inverse, i * n, n)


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
    _exchange(Z, k - 1, k, Z.shape[1])
    _exchange(inverse, k - 1, k, len(d))


@routine
def _exchange(A: Floats, i: int, j: int, width: int) -> None:
    for c in range(width):
        A[i, c], A[j, c] = A[j, c], A[i, c]
