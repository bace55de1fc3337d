"""The differences between an orbit and a reference orbit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.tracking import span
from blocknorm.orbit.formats.lines import PathLike
from blocknorm.orbit.formats.sp3 import read_sp3
from blocknorm.orbit.models.dynamics import Trajectory, orbital_axes
from blocknorm.orbit.models.earth import Earth

AXES = ("radial", "along_track", "cross_track")


@dataclass(frozen=True)
class Reference:
    dates: np.ndarray
    positions: np.ndarray

    @classmethod
    def read(cls, path: PathLike, epochs: np.ndarray) -> Reference:
        """The file's records from the first of `epochs` to the last."""
        positions = read_sp3(path).positions
        if len(positions) != 1:
            raise bn.InputError(
                f"the reference {path} must hold one satellite, not {len(positions)}"
            )
        (series,) = positions.values()
        dates = np.array(list(series))
        values = np.array(list(series.values()))
        inside = (dates >= epochs[0]) & (dates <= epochs[-1]) & np.isfinite(values[:, 0])
        if not inside.any():
            raise bn.InputError(
                f"the reference {path} is of the wrong day or hours: it runs {span(dates)}, "
                f"and the arc {span(epochs)}"
            )
        return cls(dates[inside], values[inside])

    def kinematic_differences(
        self, dates: np.ndarray, positions: np.ndarray, trajectory: Trajectory, earth: Earth
    ) -> tuple[np.ndarray, np.ndarray]:
        """The dates that both have, and there the Earth-fixed `positions` minus the reference."""
        known = np.isfinite(positions[:, 0])
        both, ours, theirs = np.intersect1d(dates[known], self.dates, return_indices=True)
        times = earth.seconds(both)
        inertial = earth.to_inertial(times, positions[known][ours] - self.positions[theirs])
        return both, np.einsum("nij,ni->nj", orbital_axes(trajectory.states(times)), inertial)

    def differences(self, trajectory: Trajectory, earth: Earth) -> np.ndarray:
        """The orbit minus the reference, along `AXES`."""
        times = earth.seconds(self.dates)
        states = trajectory.states(times)
        inertial = states[:, :3] - earth.to_inertial(times, self.positions)
        return np.einsum("nij,ni->nj", orbital_axes(states), inertial)
