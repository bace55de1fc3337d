"""Gravity fields in the ICGEM format, static or with trends and periodic terms."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

import blocknorm as bn
from blocknorm.errors import warn
from blocknorm.files import PathLike
from blocknorm.orbit.formats.lines import Lines, natural, number, read_marked
from blocknorm.size_limits import check_parameters

# What each convention leaves of the permanent tide in C20 (IERS Conventions 2010, section 6.2.2).
_PERMANENT_TIDE = {"free": 0.0, "zero": -4.201e-9, "mean": -4.201e-9 - 1.3914e-8}
_YEAR = np.timedelta64(31_557_600, "s")
_KEYS = ("gfc", "gfct", "dot", "trnd", "acos", "asin")
_DATE, _NUMBER = re.compile(r"\d{8}(\.\d*)?"), re.compile(r"[-+]?\.?\d[-+.\dde]*")


@dataclass(frozen=True)
class GravityField:
    """A tide-free field at one time."""

    gm: float
    radius: float
    coefficients: np.ndarray  # C - iS by degree and order, fully normalised

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1


def read_gravity(path: PathLike, *, degree: int, time: np.datetime64) -> GravityField:
    """The field at `time`, up to `degree` or the file's limit."""
    lines = Lines(path, read_marked(path, b"end_of_head"))
    header = _read_header(lines)
    try:
        gm, radius = number(header["gravity_constant"]), number(header["radius"])
        limit = natural(header["max_degree"])
        degree = min(degree, limit)
    except (KeyError, ValueError) as error:
        raise bn.FormatError(
            f"{path}: the header needs numbers for earth_gravity_constant, radius and max_degree"
        ) from error
    if abs(gm / 3.986e14 - 1) > 1e-3 or abs(radius / 6.378e6 - 1) > 1e-2 or degree < 2:
        raise bn.FormatError(f"{path} is not a field of the Earth to degree 2 or more, in SI units")
    if header.get("norm", "fully_normalized") != "fully_normalized":
        raise bn.FormatError(f"{path}: the coefficients must be fully normalized")
    check_parameters((degree + 1) ** 2, f"{path}, to degree {degree}")
    with lines.parsing("a coefficient"):
        spans = header.get("format") == "icgem2.0"
        coefficients = _read_coefficients(lines, degree, limit, time, spans)
    if tide := re.search("|".join(_PERMANENT_TIDE), header.get("tide_system", "")):
        coefficients[2, 0] -= _PERMANENT_TIDE[tide[0]]
    else:
        warn(f"{path}: the header names no known tide_system, so the field is taken as tide-free")
    return GravityField(gm, radius, coefficients)


def _read_header(lines: Lines) -> dict[str, str]:
    header: dict[str, str] = {}
    for line in lines:
        key, *words = line.lower().split()
        if key.startswith("end_of_head"):
            return header
        if key.startswith("begin_of_head"):  # all before it was prose
            header.clear()
        elif key == "tide_system":
            header[key] = " ".join(words)
        elif words:
            header[key.removeprefix("earth_")] = words[0]
    raise bn.FormatError(f"{lines.path} is not an ICGEM gravity field: there is no end_of_head")


def _read_coefficients(
    lines: Lines, degree: int, limit: int, time: np.datetime64, spans: bool
) -> np.ndarray:
    """Sum the terms. One with two dates, as all have with `spans`, holds only between them."""
    coefficients = np.zeros((degree + 1, degree + 1), complex)
    missing = np.tri(degree + 1, dtype=bool)
    origins: dict[tuple[int, int], np.datetime64] = {}
    highest = 0
    for line in lines:
        key, *fields = line.lower().split()
        if key not in _KEYS and not re.match(r"\s*\w+\s+\d+\s+\d+\s+\S*\d\s+\S*\d", line):
            continue  # a comment, since it does not look like a term
        n, m = natural(fields[0]), natural(fields[1])
        if m > n or key not in _KEYS:
            raise ValueError(line)
        highest = max(highest, n)
        if n > degree:
            continue
        value = complex(number(fields[2]), -number(fields[3]))
        if n > 0 and abs(value) > 0.01:
            raise lines.error(f"degree {n}, order {m} is too large: has it lost its exponent?")
        dates, period = ([], math.inf) if key == "gfc" else _dates_and_period(key, fields[4:])
        if len(dates) < (2 * (key != "gfc") if spans else key == "gfct"):
            raise ValueError(line)
        if len(dates) > 1 and not dates[0] <= time < dates[1]:
            continue
        if key in ("gfc", "gfct"):
            if not missing[n, m]:
                raise lines.error(f"degree {n}, order {m} is given twice")
            missing[n, m] = False
            if dates:
                origins[n, m] = dates[0]
        elif not (dates or (n, m) in origins) or period <= 0:
            raise lines.error(f"this {key} term needs a gfct line before it, and any period > 0")
        else:
            years = float((time - (dates[0] if dates else origins[n, m])) / _YEAR)
            angle = math.tau * years / period
            value *= {"acos": math.cos(angle), "asin": math.sin(angle)}.get(key, years)
        coefficients[n, m] += value
    if highest > limit:
        warn(
            f"{lines.path}: max_degree is {limit}, but terms go up to {highest}; they are left out"
        )
    if missing[2:].any():
        n, m = divmod(int(np.argmax(missing[2:])), degree + 1)
        raise bn.FormatError(
            f"{lines.path} has no coefficient of degree {n + 2}, order {m} for "
            f"{time.astype('datetime64[D]')}: the file is truncated, or made for other years"
        )
    if coefficients[0, 0] == 0:  # left out, or written as zero
        coefficients[0, 0] = 1
    return coefficients


def _dates_and_period(key: str, fields: list[str]) -> tuple[list[np.datetime64], float]:
    """From what follows C and S: pairs of standard deviations, dates, a period and any remark."""
    fields = list(takewhile(_NUMBER.fullmatch, fields))
    places = [k for k, field in enumerate(fields) if _DATE.fullmatch(field)][:2]
    dates = [_date(fields[k]) for k in places]
    if key not in ("acos", "asin"):
        return dates, math.inf
    return dates, number(fields[places[-1] + 1 if places else (len(fields) - 1) // 2 * 2])


def _date(field: str) -> np.datetime64:
    """The time written as yyyymmdd or yyyymmdd.hhmm."""
    day, _, clock = field.partition(".")
    clock = clock.ljust(4, "0")
    midnight = np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}", "m")
    return midnight + np.timedelta64(60 * int(clock[:2]) + int(clock[2:4]), "m")
