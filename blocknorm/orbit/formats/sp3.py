"""Orbits in SP3: versions a to d in, version c out."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.files import read_text
from blocknorm.orbit.formats.lines import Lines, PathLike, epoch, number, satellite

_NO_CLOCK = 999999.999999
_GPS_ORIGIN, _MJD_OF_GPS_ORIGIN = np.datetime64("1980-01-06", "ns"), 44244


@dataclass(frozen=True)
class Ephemeris:
    """Values by satellite and time. What the file marks as missing is left out."""

    frame: str
    positions: dict[str, dict[np.datetime64, list[float]]]  # Earth-fixed, in metres
    clocks: dict[str, dict[np.datetime64, float]]  # in seconds


def read_sp3(path: PathLike) -> Ephemeris:
    lines = Lines(path, read_text(path))
    first = lines.first()
    if first[:2] not in ("#a", "#b", "#c", "#d"):
        raise bn.FormatError(f"{path} is not an SP3 file of version a to d")
    ephemeris = Ephemeris(first[46:51].strip(), defaultdict(dict), defaultdict(dict))
    time = None
    with lines.parsing("SP3"):
        for line in lines:
            if line.startswith("%c"):
                lines.require_gps_time(line[9:12])
            elif line[0] == "*":
                time = epoch(line[1:].split())
            elif line[0] == "P":
                if time is None or len(line.rstrip()) < 46 or 46 < len(line.rstrip()) < 60:
                    raise ValueError(line)
                name = satellite(line[1:4])
                position = [1e3 * number(line[k : k + 14]) for k in (4, 18, 32)]
                if any(position) and line[78:79] != "M":  # M marks a manoeuvre
                    ephemeris.positions[name][time] = position
                if line[46:60].strip() and abs(clock := number(line[46:60])) < 999999:
                    ephemeris.clocks[name][time] = 1e-6 * clock
            elif line.startswith("EOF"):
                break
            elif not line.startswith(("#", "+", "%", "/*", "V", "EP", "EV")):
                raise ValueError(line)
    if not ephemeris.positions:
        raise bn.FormatError(f"{path} holds no positions")
    return ephemeris


def format_sp3(
    times: np.ndarray, states: np.ndarray, clocks: np.ndarray, *, name: str, frame: str
) -> str:
    """One satellite's Earth-fixed positions and velocities at evenly spaced times."""
    seconds = (times - _GPS_ORIGIN) / np.timedelta64(1, "s")
    step = (times[1] - times[0]) / np.timedelta64(1, "s")
    (week, of_week), (day, of_day) = divmod(seconds[0], 604800), divmod(seconds[0], 86400)
    lines = [
        f"#cV{_calendar(times[0])} {len(times):7d} u+U   {frame:5.5} FIT BNRM",
        f"## {week:4.0f} {of_week:15.8f} {step:14.8f} "
        f"{day + _MJD_OF_GPS_ORIGIN:5.0f} {of_day / 86400:15.13f}",
        f"+    1   {name}" + "  0" * 16,
        *["+        " + "  0" * 17] * 4,
        *["++       " + "  0" * 17] * 5,
        f"%c {name[0]}  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        "%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        *["%f  0.0000000  0.000000000  0.00000000000  0.000000000000000"] * 2,
        *["%i    0    0    0    0      0      0      0      0         0"] * 2,
        f"/* Reduced-dynamic orbit by blocknorm {bn.__version__}",
        "/* Positions and velocities are those of the centre of mass",
        "/* The clock is the receiver's",
        "/* ",
    ]
    microseconds = np.where(np.abs(clocks) < 0.1, 1e6 * clocks, _NO_CLOCK)  # else it cannot fit
    for time, state, clock in zip(times, states, microseconds, strict=True):
        lines.append(f"*  {_calendar(time)}")
        lines.append(f"P{name}" + "".join(f"{x:14.6f}" for x in (*state[:3] / 1e3, clock)))
        lines.append(f"V{name}" + "".join(f"{x:14.6f}" for x in (*state[3:] * 10, _NO_CLOCK)))
    return "\n".join([*lines, "EOF", ""])


def _calendar(time: np.datetime64) -> str:
    t = time.astype("datetime64[us]").item()
    second = t.second + t.microsecond / 1e6
    return f"{t.year:4d} {t.month:2d} {t.day:2d} {t.hour:2d} {t.minute:2d} {second:11.8f}"
