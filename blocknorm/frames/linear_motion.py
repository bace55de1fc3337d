"""Between an input's matrices and the frame's, where a coordinate at the time t is x + t v.

For each of the input's coordinates, `x` and `v` have its places among the frame's positions and
among its velocities. A frame with no velocities has an empty `v`.
"""

from __future__ import annotations

from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Ints1D, Out


@kernel
def add_weights(
    N: Floats2D,
    x: Ints1D,
    v: Ints1D,
    t: Floats1D,
    xx: Out[Floats2D],
    xv: Out[Floats2D],
    vv: Out[Floats2D],
) -> None:
    """[xx, xv; xv', vv] += A'N A"""
    for i in range(len(x)):
        for j in range(len(x)):
            xx[x[i], x[j]] += N[i, j]
        for j in range(len(v)):
            xv[x[i], v[j]] += N[i, j] * t[j]
            vv[v[i], v[j]] += N[i, j] * t[j] * t[i]


@kernel
def propagate(
    x: Ints1D, v: Ints1D, t: Floats1D, xx: Floats2D, xv: Floats2D, vv: Floats2D, out: Out[Floats2D]
) -> None:
    """out = A [xx, xv; xv', vv] A'"""
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = xx[x[i], x[j]]
        for j in range(len(v)):
            out[i, j] += xv[x[i], v[j]] * t[j] + (xv[x[j], v[i]] + vv[v[i], v[j]] * t[j]) * t[i]
