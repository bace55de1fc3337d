"""What the receiver should have measured, in the ionosphere-free combination.

Everything is inertial, so the Earth's rotation during the signal's flight needs no term.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blocknorm.orbit.models.constellation import Constellation
from blocknorm.orbit.models.dynamics import GM, LIGHT, dot, orbital_axes, unit

FREQUENCIES = np.array([1575.42e6, 1227.60e6])
IONOSPHERE_FREE = FREQUENCIES**2 * [1, -1] / (FREQUENCIES[0] ** 2 - FREQUENCIES[1] ** 2)
FLIGHT = 0.075  # seconds, give or take 0.02


@dataclass(frozen=True)
class Prediction:
    """One row per observation, in metres. The receiver's clock is not included."""

    code: np.ndarray
    phase: np.ndarray
    sight: np.ndarray  # the unit vector towards the GPS satellite
    direction: np.ndarray  # the same along the orbital axes
    elevation: np.ndarray  # in degrees


def predict(
    gps: Constellation, prn: np.ndarray, times: np.ndarray, states: np.ndarray, offset: np.ndarray
) -> Prediction:
    """Model signals that arrive at true `times`, where the centre of mass has `states`.

    Rows run through each satellite in time order. The receiver's antenna looks radially up, and
    lies at `offset` along the orbital axes.
    """
    axes = orbital_axes(states)
    receiver = states[:, :3] + axes @ offset
    position, velocity = np.hsplit(gps.states(prn, times - FLIGHT), 2)
    clock = gps.clock(prn, times - FLIGHT).offset - 2 * dot(position, velocity) / LIGHT

    # Nominal yaw steering: z to the Earth, y along the solar panels' axis.
    z = -unit(position)
    y = unit(np.cross(z, gps.earth.sun(times)))
    body = np.stack([np.cross(y, z), y, z], axis=2)
    nadir = np.degrees(np.arccos(np.minimum(dot(z, unit(receiver - position)), 1)))
    centre, pattern = np.zeros_like(position), np.zeros(len(prn))
    for antenna, rows in gps.antenna_rows(prn, times):
        centre[rows] = body[rows] @ (IONOSPHERE_FREE @ antenna.offset)
        pattern[rows] = np.interp(nadir[rows], antenna.nadir, IONOSPHERE_FREE @ antenna.pattern)

    line = light_path(position + centre - receiver, velocity)
    distance, sight = np.linalg.norm(line, axis=1), unit(line)
    radii = np.linalg.norm(position, axis=1) + np.linalg.norm(receiver, axis=1)
    shapiro = 2 * GM / LIGHT**2 * np.log((radii + distance) / (radii - distance))
    code = distance + shapiro - clock
    turns = wind_up(-sight, body[:, :, 0], y, axes[:, :, 1], axes[:, :, 2])
    phase = code + pattern + LIGHT / FREQUENCIES.sum() * turns
    direction = np.einsum("nij,ni->nj", axes, sight)
    return Prediction(
        code, phase, sight, direction, np.degrees(np.arcsin(direction[:, 0].clip(-1, 1)))
    )


def light_path(line: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Move the far end of `line` from `FLIGHT` seconds ago to when the signal really left."""
    path = line
    for _ in range(2):  # each pass gains five digits
        path = line + velocity * (FLIGHT - np.linalg.norm(path, axis=1, keepdims=True) / LIGHT)
    return path


def wind_up(
    k: np.ndarray, x_sent: np.ndarray, y_sent: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The angle in cycles between two antennas' effective dipoles (Wu et al. 1993).

    The signal travels along k. Whole turns are counted through the rows; those between two passes
    end up in the ambiguities.
    """
    sent = x_sent - k * dot(k, x_sent)[:, None] - np.cross(k, y_sent)
    received = x - k * dot(k, x)[:, None] + np.cross(k, y)
    angle = np.arctan2(dot(k, np.cross(sent, received)), dot(sent, received))
    known = np.isfinite(angle)
    angle[known] = np.unwrap(angle[known])
    return angle / (2 * np.pi)
