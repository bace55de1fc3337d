"""Gravity fields in the ICGEM format, static or with trends and periodic terms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.files import read_text
from blocknorm.orbit.formats.lines import Lines, PathLike, number

# What each convention leaves of the permanent tide in C20 (IERS Conventions 2010, section 6.2.2).
_PERMANENT_TIDE = {"tide_free": 0.0, "zero_tide": -4.201e-9, "mean_tide": -4.201e-9 - 1.3914e-8}
_YEAR = np.timedelta64(31_557_600, "s")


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
    lines = Lines(path, read_text(path))
    header = _read_header(lines)
    try:
        gm, radius = number(header["gravity_constant"]), number(header["radius"])
        degree = min(degree, int(header["max_degree"]))
    except (KeyError, ValueError) as error:
        raise bn.FormatError(
            f"{path}: the header needs numbers for earth_gravity_constant, radius and max_degree"
        ) from error
    if abs(gm / 3.986e14 - 1) > 1e-3 or abs(radius / 6.378e6 - 1) > 1e-2 or degree < 2:
        raise bn.FormatError(f"{path} is not a field of the Earth to degree 2 or more, in SI units")
    if header.get("norm", "fully_normalized") != "fully_normalized":
        raise bn.FormatError(f"{path}: the coefficients must be fully normalized")
    with lines.parsing("a coefficient"):
        coefficients = _read_coefficients(lines, degree, time, header.get("format") == "icgem2.0")
    coefficients[2, 0] -= _PERMANENT_TIDE.get(header.get("tide_system", ""), 0.0)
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
            header[key] = "_".join(words[:2]).replace("-", "_")
        elif words:
            header[key.removeprefix("earth_")] = words[0]
    raise bn.FormatError(f"{lines.path} is not an ICGEM gravity field: there is no end_of_head")


def _read_coefficients(lines: Lines, degree: int, time: np.datetime64, spans: bool) -> np.ndarray:
    """Sum the terms. With `spans`, as in version 2, each holds only between two dates."""
    coefficients = np.zeros((degree + 1, degree + 1), complex)
    missing = np.tri(degree + 1, dtype=bool)
    years: dict[tuple[int, int], float] = {}
    for line in lines:
        key, *fields = line.lower().split()
        n, m = int(fields[0]), int(fields[1])
        if not 0 <= m <= n or key not in ("gfc", "gfct", "dot", "trnd", "acos", "asin"):
            raise ValueError(line)
        if n > degree:
            continue
        value = complex(number(fields[2]), -number(fields[3]))
        period = number(fields.pop()) if key in ("acos", "asin") else math.inf
        if spans and key != "gfc" and not _date(fields[-2]) <= time < _date(fields[-1]):
            continue
        if key in ("gfc", "gfct"):
            if not missing[n, m]:
                raise lines.error(f"degree {n}, order {m} is given twice")
            missing[n, m] = False
            if key == "gfct":
                years[n, m] = float((time - _date(fields[-2 if spans else -1])) / _YEAR)
        elif (n, m) not in years or period <= 0:
            raise lines.error(f"this {key} term needs a gfct line before it, and any period > 0")
        elif key in ("dot", "trnd"):
            value *= years[n, m]
        else:
            value *= (math.cos if key == "acos" else math.sin)(math.tau * years[n, m] / period)
        coefficients[n, m] += value
    if missing[2:].any():
        n, m = np.argwhere(missing[2:])[0]
        raise bn.FormatError(
            f"{lines.path} has no coefficient of degree {n + 2}, order {m} for "
            f"{time.astype('datetime64[D]')}: the file is truncated, or made for other years"
        )
    if missing[0, 0]:
        coefficients[0, 0] = 1
    return coefficients


def _date(field: str) -> np.datetime64:
    """The time written as yyyymmdd or yyyymmdd.hhmm."""
    day, _, clock = field.partition(".")
    clock = clock.ljust(4, "0")
    midnight = np.datetime64(f"{day[:4]}-{day[4:6]}-{day[6:]}", "m")
    return midnight + np.timedelta64(60 * int(clock[:2]) + int(clock[2:4]), "m")
