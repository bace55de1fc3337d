"""The Earth's rotation, the Sun and the Moon during one arc. Inertial means the GCRS."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

import blocknorm as bn
from blocknorm.errors import import_extra, warn
from blocknorm.orbit.formats.time_systems import MJD_ORIGIN, gps_minus_utc
from blocknorm.orbit.models.dynamics import EARTH_RATE
from blocknorm.orbit.models.interpolation import Tabulated

SECOND = np.timedelta64(1_000_000_000, "ns")
_DAY, _TT_MINUS_GPS = 86400.0, 51.184


class Earth:
    """Functions of the seconds of GPS time since `origin`, good from a day before to one after."""

    def __init__(self, origin: np.datetime64, length: float) -> None:
        self._erfa = erfa = import_extra("erfa", "orbit")
        self.origin = origin
        midnight = origin.astype("datetime64[D]")
        mjd = (midnight - MJD_ORIGIN).astype(int)
        self._jd, self._seconds = erfa.DJM0 + mjd, (origin - midnight) / SECOND

        table, measured = _orientation_table()
        days = table[:, 0] - mjd
        near = (days >= -3) & (days <= length / _DAY + 4)
        if not days[0] <= -1 < length / _DAY + 1 <= days[-1]:
            raise bn.InputError(
                f"there is no Earth orientation for {midnight}: if that day is recent, "
                "run pip install --upgrade astropy-iers-data"
            )
        if mjd + (self._seconds + length) / _DAY > measured + 1:
            last = MJD_ORIGIN + np.timedelta64(measured, "D")
            warn(
                f"the Earth orientation for {midnight} is only predicted, as the measured values "
                f"end on {last}: run pip install --upgrade astropy-iers-data"
            )
        self._orientation = Tabulated(days[near] * _DAY - self._seconds, table[near, 1:], 4)

        # Precession, nutation and the ephemerides are costly but smooth.
        nodes = np.arange(-_DAY, length + _DAY, 3600)
        tt = self._jd, (self._seconds + nodes + _TT_MINUS_GPS) / _DAY
        self._to_intermediate = Tabulated(nodes, erfa.c2i06a(*tt), 4)
        self.sun = Tabulated(nodes, -erfa.DAU * erfa.epv00(*tt)[0]["p"], 4)
        self.moon = Tabulated(nodes, erfa.DAU * erfa.moon98(*tt)["p"], 4)

    def seconds(self, times: np.ndarray) -> np.ndarray:
        return (times - self.origin) / SECOND

    def dates(self, times: np.ndarray) -> np.ndarray:
        return self.origin + np.round(1e9 * times).astype("timedelta64[ns]")

    def rotation(self, times: np.ndarray) -> np.ndarray:
        """The matrices that turn inertial vectors into Earth-fixed ones."""
        x, y, ut1 = self._orientation(times).T
        angle = self._erfa.era00(self._jd, (self._seconds + times + ut1) / _DAY)
        pole = self._erfa.pom00(x * self._erfa.DAS2R, y * self._erfa.DAS2R, 0.0)
        return self._erfa.c2tcio(self._to_intermediate(times), angle, pole)

    def to_inertial(self, times: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("nji,nj->ni", self.rotation(times), vectors)

    def to_fixed(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Earth-fixed positions and velocities from inertial ones."""
        spin = EARTH_RATE * self._to_intermediate(times)[:, 2]
        position, velocity = states[:, :3], states[:, 3:] - np.cross(spin, states[:, :3])
        return (np.stack([position, velocity], axis=1) @ self.rotation(times).mT).reshape(-1, 6)


@functools.cache
def _orientation_table() -> tuple[np.ndarray, int]:
    """The table, and the last day in it that is not predicted.

    Its columns are the MJD, polar motion in arcseconds, and UT1 - GPS, which has no leap seconds.
    """
    iers = import_extra("astropy_iers_data", "orbit")
    columns = slice(7, 15), slice(18, 27), slice(37, 46), slice(58, 68)
    lines = np.array(Path(iers.IERS_A_FILE).read_bytes().splitlines(), "S68")
    text = lines.view("S1").reshape(-1, 68)
    text = text[text[:, 67] > b" "]
    table = np.hstack(
        [text[:, c].copy().view(f"S{c.stop - c.start}").astype(float) for c in columns]
    )
    table[:, 3] -= gps_minus_utc(table[:, 0])
    return table, int(table[(text[:, 16] == b"I") & (text[:, 57] == b"I"), 0].max())
