"""The attraction of a spherical-harmonic field, with no singularity at the poles.

In units of the field's radius, with u = z/r, w = (x + iy)/r and K = C - iS,

    U = Re sum K w^m A_nm / r        A_nm = P_nm(u) / (r^n cos^m(latitude))
    A_(n+1)m = a_mn u A_nm / r - b_mn A_(n-1)m / r²        dA_nm/du = c_mn A_n(m+1)
    r² grad U = Re sum K [m w^(m-1) A (1, i, 0) + w^m (dA/du (e_z - u e_r) - (n + m + 1) A e_r)]
"""

from __future__ import annotations

import numpy as np

from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Floats3D, Out
from blocknorm.compiled.vector import LANES, fma, load, mul, splat, store
from blocknorm.orbit.formats.icgem import GravityField


def attraction(field: GravityField, positions: np.ndarray) -> np.ndarray:
    """The acceleration at Earth-fixed positions, (n, 3)."""
    points = np.resize(positions, (len(positions) + -len(positions) % LANES, 3)) / field.radius
    rho = 1 / np.linalg.norm(points, axis=1)
    up, sums = points.T * rho, np.empty((4, len(points)))
    _synthesise(_table(field), rho, np.ascontiguousarray(up), sums)
    pull = rho**2 * (sums[:3] - (sums[3] + up[2] * sums[2]) * up)
    return field.gm / field.radius**2 * pull.T[: len(positions)]


def _table(field: GravityField) -> np.ndarray:
    """By order and degree: a and -b; then what multiplies A_nm in the three sums, as real pairs."""
    K = field.coefficients.T
    m, n = np.indices(K.shape)
    sectoral = np.cumprod(np.sqrt(np.where(m > 1, 1 + 0.5 / m.clip(1), 1 + 2 * m)), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # only where m > n, which is never read
        a = np.sqrt((4 * (n + 1) ** 2 - 1) / ((n + 1) ** 2 - m**2))
        b = np.sqrt((2 * n + 3) * (n**2 - m**2) / ((2 * n - 1) * ((n + 1) ** 2 - m**2)))
        c = np.sqrt((n - m) * (n + m + 1) / np.where(m, 1, 2))
    factors = sectoral * np.array(
        [m * K, np.roll(np.nan_to_num(c) * K, 1, axis=0), (n + m + 1) * K]
    )
    return np.dstack([a, -b, *(part for each in factors for part in (each.real, each.imag))])


# Eight points at a time. The sums are those for x and y, for dA/du, and for (n + m + 1) A.
@kernel
def _synthesise(table: Floats3D, rho: Floats1D, up: Floats2D, sums: Out[Floats2D]) -> None:
    count, zero = len(rho), splat(0.0)
    for k in range(0, count, LANES):
        r, cos, sin = load(rho, k), load(up, k), load(up, count + k)
        ur, rr, minus_sin = mul(r, load(up, 2 * count + k)), mul(r, r), mul(splat(-1.0), sin)
        start = real = splat(1.0)  # r^-m; and the parts of w^m, and of the power below
        x = y = z = radial = minus_imag = lower_real = lower_minus_imag = zero
        for m in range(len(table)):
            A = start
            before = s0 = s1 = s2 = s3 = s4 = s5 = zero
            for n in range(m, len(table)):
                s0, s1 = fma(splat(table[m, n, 2]), A, s0), fma(splat(table[m, n, 3]), A, s1)
                s2, s3 = fma(splat(table[m, n, 4]), A, s2), fma(splat(table[m, n, 5]), A, s3)
                s4, s5 = fma(splat(table[m, n, 6]), A, s4), fma(splat(table[m, n, 7]), A, s5)
                down = mul(mul(splat(table[m, n, 1]), rr), before)
                A, before = fma(mul(splat(table[m, n, 0]), ur), A, down), A
            x = fma(s0, lower_real, fma(s1, lower_minus_imag, x))
            y = fma(s0, lower_minus_imag, fma(mul(splat(-1.0), s1), lower_real, y))
            z = fma(s2, lower_real, fma(s3, lower_minus_imag, z))
            radial = fma(s4, real, fma(s5, minus_imag, radial))
            lower_real, lower_minus_imag, start = real, minus_imag, mul(start, r)
            real = fma(lower_real, cos, mul(lower_minus_imag, sin))
            minus_imag = fma(lower_minus_imag, cos, mul(lower_real, minus_sin))
        store(sums, k, x)
        store(sums, count + k, y)
        store(sums, 2 * count + k, z)
        store(sums, 3 * count + k, radial)
