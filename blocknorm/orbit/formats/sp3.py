"""Orbits in SP3: versions a to d in, version c out."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.errors import warn
from blocknorm.files import PathLike
from blocknorm.numerals import to_natural
from blocknorm.orbit.formats.lines import Lines, epoch, number, read_marked, satellite

_NO_CLOCK = 999999.999999
_GPS_ORIGIN, _MJD_OF_GPS_ORIGIN = np.datetime64("1980-01-06", "ns"), 44244
_INERTIAL = re.compile(r"J2|EME|[GI]CR[FS]|ECI|TOD|MOD|TEME|INERT", re.IGNORECASE)


@dataclass(frozen=True)
class Ephemeris:
    """Values by satellite and time. What the file marks as missing is left out.

    NaN stands at a manoeuvre and at a jump of a clock, so that nothing is interpolated across it.
    """

    frame: str
    positions: dict[str, dict[np.datetime64, list[float]]]  # Earth-fixed, in metres
    clocks: dict[str, dict[np.datetime64, float]]  # in seconds
    antenna_model: str = ""  # that the orbits and clocks were made with, as IGS14_2247


def read_sp3(path: PathLike) -> Ephemeris:
    lines = Lines(path, read_marked(path, rb"\A#[a-d]"))
    first = lines.first()
    if first[:2] not in ("#a", "#b", "#c", "#d"):
        raise bn.FormatError(f"{path} is not an SP3 file of version a to d")
    if _INERTIAL.match(frame := first[46:51].strip()):
        raise lines.error(f"the frame {frame} is inertial, and an Earth-fixed one is needed")
    positions: dict[str, dict[np.datetime64, list[float]]] = defaultdict(dict)
    clocks: dict[str, dict[np.datetime64, float]] = defaultdict(dict)
    times, predicted, system, model = [], [], None, ""
    with lines.parsing("SP3"):
        for line in lines:
            if line.startswith("%c"):
                system = system or lines.time_system(_time_field(line)) or "GPS"
            elif line.startswith("/*") and (named := re.search(r"PCV:(\S+)", line)):
                model = named[1]
            elif line[0] == "*":
                times.append(epoch(line[1:].split(), system or "GPS"))
            elif line[0] == "P":
                name, (position, clock) = satellite(line[1:4]), _record(line)
                if any(position):
                    positions[name][times[-1]] = position
                if clock is not None:
                    clocks[name][times[-1]] = clock
                if line[79:80] == "P" and name[0] in "GL":
                    predicted.append(times[-1])
            elif line.startswith("EOF"):
                break
            elif not line.startswith(("#", "+", "%", "/*", "V", "EP", "EV")):
                raise ValueError(line)
        else:  # a file that was shortened on purpose has its EOF
            count = to_natural(first[32:39]) or 0
            if positions and count > len(times):
                warn(f"{path} is truncated: it has {len(times)} of {count} epochs, and no EOF")
    if not positions:
        raise bn.FormatError(f"{path} holds no positions")
    if predicted:
        warn(f"{path}: from {min(predicted).astype('datetime64[s]')} on, orbits are only predicted")
    return Ephemeris(frame, positions, clocks, model)


def _time_field(line: str) -> str:
    """What a %c line has besides the letter of the file's type and the c's that fill it."""
    words = re.sub(r"\bc+|(?<![Uu][Tt])c+\b", " ", line[2:18]).split()
    return next((word for word in words if len(word) > 1 and word[:3].upper() != "MIX"), "")


def _record(line: str) -> tuple[list[float], float | None]:
    """The position, and the clock if there is one."""
    if len(line.rstrip()) < 46 or 46 < len(line.rstrip()) < 60:
        raise ValueError(line)
    position = [1e3 * number(line[k : k + 14]) for k in (4, 18, 32)]
    clock = number(line[46:60]) if line[46:60].strip() else _NO_CLOCK
    if line[78:79] == "M":  # a manoeuvre since the epoch before
        position = [math.nan] * 3
    elif max(map(abs, position)) >= 999999e3:  # some programs mark a missing position with nines
        position = [0.0] * 3
    if line[74:75] == "E":  # a jump of the clock, likewise
        return position, math.nan
    return position, 1e-6 * clock if abs(clock) < 999999 else None


def format_sp3(
    times: np.ndarray,
    states: np.ndarray,
    clocks: np.ndarray,
    covariances: np.ndarray | None = None,
    *,
    name: str,
    frame: str,
) -> str:
    """One satellite's Earth-fixed positions and velocities at evenly spaced times.

    With covariances it is a kinematic orbit, which has these in place of velocities.
    """
    flag, sort = ("V", "Reduced-dynamic") if covariances is None else ("P", "Kinematic")
    seconds = (times - _GPS_ORIGIN) / np.timedelta64(1, "s")
    step = (times[1] - times[0]) / np.timedelta64(1, "s")
    (week, of_week), (day, of_day) = divmod(seconds[0], 604800), divmod(seconds[0], 86400)
    lines = [
        f"#c{flag}{_calendar(times[0])} {len(times):7d} u+U   {frame:5.5} FIT BNRM",
        f"## {week:4.0f} {of_week:15.8f} {step:14.8f} "
        f"{day + _MJD_OF_GPS_ORIGIN:5.0f} {of_day / 86400:15.13f}",
        f"+    1   {name}" + "  0" * 16,
        *["+        " + "  0" * 17] * 4,
        *["++       " + "  0" * 17] * 5,
        f"%c {name[0]}  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        "%c cc cc ccc ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc",
        *["%f  0.0000000  0.000000000  0.00000000000  0.000000000000000"] * 2,
        *["%i    0    0    0    0      0      0      0      0         0"] * 2,
        f"/* {sort} orbit by blocknorm {bn.__version__}",
        "/* The orbit is that of the centre of mass",
        "/* The clock is the receiver's",
        "/* ",
    ]
    microseconds = np.where(np.abs(clocks) < 0.1, 1e6 * clocks, _NO_CLOCK)  # else it cannot fit
    for k, (time, state, clock) in enumerate(
        zip(times, np.nan_to_num(states), microseconds, strict=True)
    ):
        lines.append(f"*  {_calendar(time)}")
        lines.append(f"P{name}" + "".join(f"{x:14.6f}" for x in (*state[:3] / 1e3, clock)))
        if covariances is not None:
            lines += _correlation_record(covariances[k])
            continue
        lines.append(f"V{name}" + "".join(f"{x:14.6f}" for x in (*state[3:] * 10, _NO_CLOCK)))
    return "\n".join([*lines, "EOF", ""])


def _correlation_record(C: np.ndarray) -> list[str]:
    """Standard deviations in mm, and correlations in 1e-7. The fields of the clock stay blank."""
    if not (C.diagonal() > 0).all():
        return []
    sigma = np.sqrt(C.diagonal())
    x, y, z = np.clip(np.rint(1e3 * sigma), 1, 9999).astype(int)
    xy, xz, yz = np.clip(np.rint(1e7 * C / sigma / sigma[:, None]), -9999999, 9999999).astype(int)[
        [0, 0, 1], [1, 2, 2]
    ]
    return [f"EP  {x:4} {y:4} {z:4} {'':7} {xy:8} {xz:8} {'':8} {yz:8}"]


def _calendar(time: np.datetime64) -> str:
    t = time.astype("datetime64[us]").item()
    second = t.second + t.microsecond / 1e6
    return f"{t.year:4d} {t.month:2d} {t.day:2d} {t.hour:2d} {t.minute:2d} {second:11.8f}"
