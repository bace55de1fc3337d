"""Geocentric positions on the GRS80 ellipsoid."""

from __future__ import annotations

import numpy as np

from blocknorm.arrays import Floats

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


def local_axes(positions: Floats) -> Floats:
    """East, north and up as the rows of a rotation, `(..., 3, 3)`."""
    longitude, latitude, _ = geodetic(positions)
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], axis=-1)
    up = np.stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ],
        axis=-1,
    )
    return np.stack([east, np.cross(up, east), up], axis=-2)
