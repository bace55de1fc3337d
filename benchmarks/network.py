"""A simulated global GNSS network: who sees what, and the observations that follow."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

PHASE_SIGMA, CODE_SIGMA, WALK_SIGMA, COORDINATE_SIGMA = 0.008, 1.0, 0.001, 1.0  # metres


def simulate(stations: int, epochs: int, *, sampling: float = 300) -> dict[str, np.ndarray]:
    """Stations all over the Earth track 30 satellites in six planes, above 10 degrees.

    There is one row for each range, sorted by station, satellite and epoch.
    """
    times, k = sampling * np.arange(epochs), np.arange(stations)
    z, longitude = 1 - (2 * k + 1) / stations, np.pi * (3 - np.sqrt(5)) * k  # an even spiral
    up = np.column_stack([np.cos(longitude), np.sin(longitude), z])
    up[:, :2] *= np.sqrt(1 - z**2)[:, None]

    plane, slot = np.divmod(np.arange(30)[:, None], 5)
    node = 2 * np.pi * (plane / 6 - times / 86_164)  # Earth-fixed
    latitude = 2 * np.pi * (slot / 5 + plane / 30 + times / 43_082)
    angles = np.stack(np.broadcast_arrays(node, np.radians(55), latitude), axis=2).reshape(-1, 3)
    satellites = Rotation.from_euler("ZXZ", angles).apply([26_560e3, 0, 0]).reshape(30, epochs, 3)

    sight = satellites - 6_371e3 * up[:, None, None]
    sight /= np.linalg.norm(sight, axis=3, keepdims=True)
    sine = np.einsum("sgei,si->sge", sight, up)
    visible = sine > np.sin(np.radians(10))
    station, satellite, epoch = np.nonzero(visible)
    rises = np.r_[True, (np.diff(epoch) != 1) | (np.diff(satellite) != 0)]
    ambiguity, mapping = np.cumsum(rises) - 1, 1 / sine[visible]
    # Clocks are numbered in time order. The first station's is the reference, and has no number.
    tracked, satellite_clock = np.unique(30 * epoch + satellite, return_inverse=True)
    station_clock = (stations - 1) * epoch + station - 1

    random = np.random.default_rng(0)
    delay = 0.1 + np.cumsum(random.normal(0, WALK_SIGMA, (stations, epochs)), axis=1)
    exact = mapping * delay[station, epoch] - random.normal(size=len(tracked))[satellite_clock]
    exact -= np.sum(sight[visible] * random.normal(0, 0.05, (stations, 3))[station], axis=1)
    exact += np.where(station > 0, random.normal(size=stations * epochs)[station_clock], 0)
    return {
        "times": times,
        "satellite_clock_time": times[tracked // 30],
        "station": station,
        "epoch": epoch,
        "station_clock": station_clock,
        "satellite_clock": satellite_clock,
        "ambiguity": ambiguity,
        "mapping": mapping,
        "partial": -sight[visible],
        "phase": random.normal(exact + random.normal(size=rises.sum())[ambiguity], PHASE_SIGMA),
        "code": random.normal(exact, CODE_SIGMA),
    }
