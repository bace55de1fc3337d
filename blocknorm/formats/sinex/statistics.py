"""SOLUTION/STATISTICS: the counts and l'Pl."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from blocknorm.errors import warn
from blocknorm.formats.sinex.blocks import Block, framed
from blocknorm.formats.sinex.parameters import write_number
from blocknorm.numerals import to_float

OBSERVATIONS = "NUMBER OF OBSERVATIONS"
UNKNOWNS = "NUMBER OF UNKNOWNS"  # with those that were eliminated
DOF = "NUMBER OF DEGREES OF FREEDOM"
LPL = "WEIGHTED SQUARE SUM OF O-C"
VPV = "SQUARE SUM OF RESIDUALS (VTPV)"
VARIANCE_FACTOR = "VARIANCE FACTOR"
_PHASE_SIGMA = "PHASE MEASUREMENTS SIGMA"

_WIDTH = 22
_LINE = re.compile(r"(.*[A-Z)])\s+(\S+)")


def read_statistics(block: Block | None) -> dict[str, float]:
    """The values that are there. Fortran writes stars or NaN for those it has not."""
    stated = {}
    for at, line in block.lines() if block else ():
        assert block
        parts = _LINE.fullmatch(" ".join(line.upper().split()))
        if not parts or not re.search(r"\d", parts[2]):
            continue
        if parts[1] in (OBSERVATIONS, UNKNOWNS, DOF, LPL):
            stated[parts[1]] = block.text.number(parts[2], at)
        elif (value := to_float(parts[2])) is not None:
            stated[parts[1]] = value
    return stated


def read_counts(stated: Mapping[str, float], touched: int, where: object) -> tuple[int | None, int]:
    """The observations and the eliminated unknowns that give the file's redundancy."""
    count, unknowns, dof = (stated.get(name) for name in (OBSERVATIONS, UNKNOWNS, DOF))
    if dof is not None and dof > 0:
        if unknowns is not None:
            count = unknowns + dof  # it counts constraints, which the observations may leave out
        elif count is not None:
            unknowns = count - dof
    if count is None or unknowns is None:
        return None, 0
    if count <= 0 or unknowns < touched or count % 1 or unknowns % 1 or max(count, unknowns) > 1e18:
        warn(
            f"{where}: {count:g} observations and {unknowns:g} unknowns are impossible with "
            f"{touched} parameters; the redundancy and sigma0 are unknown"
        )
        return None, 0
    return int(count), int(unknowns) - touched


def check_statistics(stated: Mapping[str, float], constraints: int, where: object) -> None:
    """Warn where the values contradict each other.

    Each of the file's constraint equations may add up to one degree of freedom.
    """
    count, unknowns, dof = (stated.get(name) for name in (OBSERVATIONS, UNKNOWNS, DOF))
    if dof and count and unknowns and not 0 <= dof - (count - unknowns) <= constraints:
        warn(
            f"{where}: {count:.0f} observations and {unknowns:.0f} unknowns do not give the stated "
            f"{dof:.0f} degrees of freedom" + (", which are used" if dof > 0 else "")
        )
    vpv, factor, dof = stated.get(VPV), stated.get(VARIANCE_FACTOR), redundancy(stated)
    if vpv and factor and dof and not fits_factor(stated, vpv / (dof + constraints), vpv / dof):
        warn(
            f"{where}: the variance factor is stated as {factor:.5g}, but a v'Pv of {vpv:.6g} and "
            f"{dof:.0f} degrees of freedom give {vpv / dof:.5g}; sigma0 never comes from the "
            "stated factor"
        )


def redundancy(stated: Mapping[str, float]) -> float | None:
    dof = stated.get(DOF) or stated.get(OBSERVATIONS, 0) - stated.get(UNKNOWNS, math.inf)
    return dof if dof > 0 else None


def fits_factor(stated: Mapping[str, float], least: float, most: float) -> bool:
    """Whether the variance factor is in that range. Bernese divides it by its phase variance."""
    factor, sigma = stated[VARIANCE_FACTOR], stated.get(_PHASE_SIGMA, 1)
    return any(0.99 * least <= each <= 1.01 * most for each in (factor, factor * sigma * sigma))


def write_statistics(values: Mapping[str, float | None]) -> list[str]:
    lines = (
        f" {name:<30} {_written(name, value):>{_WIDTH}}"
        for name, value in values.items()
        if value is not None
    )
    heading = "*_STATISTICAL PARAMETER________ __VALUE(S)____________"
    return framed("SOLUTION/STATISTICS", heading, lines)


def _written(name: str, value: float) -> str:
    """In fixed notation where that keeps enough digits: gnssanalysis stops reading at an E."""
    if isinstance(value, int):
        return str(value)
    needed = 15 if name == LPL else 10  # digits; most of those of l'Pl may cancel in v'Pv
    whole = len(f"{value:.1f}") - 2
    first = math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 0
    decimals = min(max(15, 14 - first), _WIDTH - whole - 1)
    if decimals > 0 and first + 1 + decimals >= needed:
        return f"{value:.{decimals}f}"
    return write_number(value, _WIDTH, 15)
