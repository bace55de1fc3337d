"""The attraction of a spherical-harmonic field, with no singularity at the poles."""

from __future__ import annotations

import math

import numpy as np

from blocknorm.compiled.jit import array_kernel
from blocknorm.orbit.formats.icgem import GravityField


def attraction(field: GravityField, positions: np.ndarray) -> np.ndarray:
    """The acceleration at Earth-fixed positions, (n, 3)."""
    m, n = np.indices(field.coefficients.shape) + np.array([0.0, 1.0])[:, None, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # only where m > n, which is never read
        a = np.sqrt((4 * n**2 - 1) / (n**2 - m**2))
        b = np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m**2) / ((2 * n - 3) * (n**2 - m**2)))
    result = np.empty((len(positions), 3))
    points = np.ascontiguousarray(positions / field.radius)
    _synthesise(points, field.coefficients.T.copy(), a, b, result)
    return field.gm / field.radius**2 * result


# In units of the field's radius, with u = z/r, w = (x + iy)/r and K = C - iS,
#   U = Re sum K w^m A_nm / r,    A_nm = P_nm(u) / (r^n cos^m(latitude)),
#   A_(n+1)m = a_mn u A_nm / r - b_mn A_(n-1)m / r²,    D = dA/du,
#   r² grad U = Re sum K [m w^(m-1) A (1, i, 0) + w^m (D e_z - (u D + (n + m + 1) A) e_r)].
@array_kernel
def _synthesise(
    points: np.ndarray, coefficients: np.ndarray, a: np.ndarray, b: np.ndarray, result: np.ndarray
) -> None:
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        rho = 1 / math.sqrt(x * x + y * y + z * z)
        u, w = z * rho, complex(x * rho, y * rho)
        sectoral, power, lower_power = 1.0, 1 + 0j, 0j
        equatorial, axial, radial = 0j, 0.0, 0.0
        for m in range(len(coefficients)):
            value, last_value, slope, last_slope = sectoral, 0.0, 0.0, 0.0
            values = weighted = slopes = 0j
            for n in range(m, len(coefficients)):
                term = coefficients[m, n] * value
                values += term
                weighted += term * (n + m + 1.0)
                slopes += coefficients[m, n] * slope
                up, down = a[m, n] * rho, b[m, n] * rho * rho
                slope, last_slope = up * (value + u * slope) - down * last_slope, slope
                value, last_value = up * u * value - down * last_value, value
            equatorial += m * lower_power * values
            axial += (power * slopes).real
            radial += (power * (weighted + u * slopes)).real
            power, lower_power = power * w, power
            sectoral *= rho * math.sqrt((2 * m + 3) / (2 * m + 2) if m else 3.0)
        result[k, 0] = rho * rho * (equatorial.real - radial * w.real)
        result[k, 1] = rho * rho * (-equatorial.imag - radial * w.imag)
        result[k, 2] = rho * rho * (axial - radial * u)
