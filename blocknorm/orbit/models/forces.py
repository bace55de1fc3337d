"""The table of small forces that the integrator needs for a real orbit."""

from __future__ import annotations

import numpy as np

from blocknorm.orbit.formats.icgem import GravityField
from blocknorm.orbit.models.dynamics import (
    EARTH_RADIUS,
    GM,
    LIGHT,
    Trajectory,
    dot,
    main_acceleration,
    orbital_axes,
    unit,
)
from blocknorm.orbit.models.earth import Earth
from blocknorm.orbit.models.gravity import attraction
from blocknorm.orbit.models.interpolation import Tabulated

_GM_SUN, _GM_MOON = 1.32712440041e20, 4.9028001e12
_LOVE_NUMBER = 0.30


def perturbations(
    trajectory: Trajectory, wanted: np.ndarray, earth: Earth, field: GravityField
) -> np.ndarray:
    """The modelled acceleration beyond the integrator's own, at times that rise from zero."""
    step = min(10, 1000 / field.degree)  # five points to the field's shortest wave, on any orbit
    times = np.linspace(0, wanted[-1], int(wanted[-1] / step) + 6)
    states = trajectory.states(times)
    position = states[:, :3]
    total = earth.to_inertial(times, attraction(field, earth.to_fixed(times, states)[:, :3]))
    total += _relativity(position, states[:, 3:]) - main_acceleration(position)
    for gm, body in (_GM_SUN, earth.sun(times)), (_GM_MOON, earth.moon(times)):
        total += gm * (_inverse_square(body - position) - _inverse_square(body))
        total += gm * solid_tide(position, body)
    return Tabulated(times, total, 8)(wanted)


def empirical_partials(trajectory: Trajectory) -> np.ndarray:
    """Five accelerations: constant along-track, and once per revolution along and across.

    They stand for drag and radiation pressure, which would need a model of the satellite. A
    constant radial term could not be told from the height of the antenna.
    """
    axes = orbital_axes(trajectory.states(trajectory.grid.force_times))
    cos, sin = (axes[:, :, 0] @ axes[0, :, :2]).T[:, :, None, None]
    return np.dstack([axes[:, :, 1:2], cos * axes[:, :, 1:], sin * axes[:, :, 1:]])


def solid_tide(position: np.ndarray, body: np.ndarray) -> np.ndarray:
    """The gradient of k2 R⁵ P2(cos psi) / (r d)³: the pull of the bulge that a unit GM raises."""
    up, towards = unit(position), unit(body)
    cos = dot(up, towards)[:, None]
    size = (
        1.5 * _LOVE_NUMBER * EARTH_RADIUS**5 / dot(position, position) ** 2 / dot(body, body) ** 1.5
    )
    return size[:, None] * ((1 - 5 * cos**2) * up + 2 * cos * towards)


def _inverse_square(vectors: np.ndarray) -> np.ndarray:
    return vectors / dot(vectors, vectors)[:, None] ** 1.5


def _relativity(r: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Schwarzschild's term (IERS Conventions 2010, equation 10.12)."""
    distance = np.sqrt(dot(r, r))[:, None]
    terms = (4 * GM / distance - dot(v, v)[:, None]) * r + 4 * dot(r, v)[:, None] * v
    return GM / LIGHT**2 / distance**3 * terms
