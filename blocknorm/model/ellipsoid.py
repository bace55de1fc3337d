"""Geocentric positions on the GRS80 ellipsoid."""

from __future__ import annotations

import numpy as np

from blocknorm.compiled.jit import Floats

SEMI_MAJOR_AXIS = 6_378_137.0
_FLATTENING = 1 / 298.257222101


def geodetic(positions: Floats) -> tuple[Floats, Floats, Floats]:
    """Longitude and latitude in radians, and height, of `(..., 3)` metres; by Bowring's formula."""
    x, y, z = np.moveaxis(positions, -1, 0)
    a, b, p = SEMI_MAJOR_AXIS, SEMI_MAJOR_AXIS * (1 - _FLATTENING), np.hypot(x, y)
    reduced, c = np.arctan2(a * z, b * p), a * a - b * b
    latitude = np.arctan2(z + c / b * np.sin(reduced) ** 3, p - c / a * np.cos(reduced) ** 3)
    sin, cos = np.sin(latitude), np.cos(latitude)
    return np.arctan2(y, x), latitude, p * cos + z * sin - np.sqrt(a * a - c * sin**2)
