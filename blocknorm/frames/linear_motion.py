"""Between an input's matrices and the frame's, where a coordinate at the time t is x + t v.

A matrix of the frame is held as (coordinates, coordinates, parts). Its parts are xx, or with
velocities xx, xv, vx and vv. `place` has the frame's coordinate for each of the input's.
"""

from __future__ import annotations

from blocknorm.compiled.jit import Floats, Ints, kernel


@kernel
def add_half(N: Floats, weight: float, place: Ints, t: Floats, sums: Floats) -> None:
    """sums += weight A'L A, where N = L + L'."""
    for i in range(len(N)):
        for j in range(i + 1):
            value, p, q = weight * N[i, j] * (0.5 if i == j else 1.0), place[i], place[j]
            sums[p, q, 0] += value
            if sums.shape[2] > 1:
                sums[p, q, 1] += value * t[j]
                sums[p, q, 2] += value * t[i]
                sums[p, q, 3] += value * t[i] * t[j]


@kernel
def propagate(Q: Floats, place: Ints, t: Floats, out: Floats) -> None:
    """out = A Q A'"""
    for i in range(len(out)):
        for j in range(len(out)):
            p, q = place[i], place[j]
            out[i, j] = Q[p, q, 0]
            if Q.shape[2] > 1:
                out[i, j] += Q[p, q, 1] * t[j] + (Q[p, q, 2] + Q[p, q, 3] * t[j]) * t[i]
