"""From the time systems of GNSS products to GPS time."""

from __future__ import annotations

import functools

import numpy as np

from blocknorm.errors import import_extra

MJD_ORIGIN = np.datetime64("1858-11-17")
_TAI_MINUS_GPS = 19
# The seconds that each is behind GPS time. The first four agree to nanoseconds.
BEHIND_GPS = {"GPS": 0, "GAL": 0, "QZS": 0, "IRN": 0, "BDT": 14, "TAI": -_TAI_MINUS_GPS}
SYSTEMS = (*BEHIND_GPS, "UTC")


def behind_gps(system: str, day: np.datetime64) -> np.timedelta64:
    """What to add to a time of that day, its leap second included."""
    if system == "UTC":
        mjd = (day.astype("datetime64[D]") - MJD_ORIGIN).astype(int)
        return np.timedelta64(int(gps_minus_utc(mjd)), "s")
    return np.timedelta64(BEHIND_GPS[system], "s")


def gps_minus_utc(mjd: np.ndarray) -> np.ndarray:
    leaps = _leap_seconds()
    rows = np.maximum(np.searchsorted(leaps[:, 0], mjd, side="right") - 1, 0)
    return leaps[rows, 4] - _TAI_MINUS_GPS


@functools.cache
def _leap_seconds() -> np.ndarray:
    return np.loadtxt(import_extra("astropy_iers_data", "orbit").IERS_LEAP_SECOND_FILE)
