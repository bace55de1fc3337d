"""Units: how they are spelt, and the factors between them."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blocknorm.errors import InputError, warn

YEAR = 365.25 * 86_400
_ARCSECOND = math.pi / 648_000

# For each base, the sizes of its units under all their names.
_SIZES = {
    "m": {"m meter metre": 1.0, "km": 1e3, "dm": 0.1, "cm": 1e-2, "mm": 1e-3}
    | {"um": 1e-6, "nm": 1e-9},
    "s": {"s sec second": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
    | {"min minute": 60.0, "h hr hour": 3600.0, "d day": 86_400.0, "y yr a year": YEAR},
    "rad": {"rad radian": 1.0, "mrad": 1e-3, "urad": 1e-6, "nrad": 1e-9}
    | {"deg degree degrees_north degrees_east": math.pi / 180}
    | {"gon": math.pi / 200, "mgon": math.pi / 200_000, "arcmin arcminute": 60 * _ARCSECOND}
    | {"arcsec arcsecond as": _ARCSECOND, "mas": 1e-3 * _ARCSECOND, "uas": 1e-6 * _ARCSECOND},
    "kg": {"kg": 1.0, "g gram": 1e-3},
    "bit": {"bit": 1.0, "B byte": 8.0},
    "": {"dimensionless": 1.0, "% percent": 1e-2, "ppm": 1e-6, "ppb": 1e-9},
}
_NAMES = {
    name: (base, size)
    for base, sizes in _SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
}
_PREFIXES = {"": 1.0, "kilo": 1e3, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_NAMES |= {
    prefix + name + plural: (base, size * multiple)
    for name, (base, size) in _NAMES.items()
    if len(name) > 3 or name == "day"
    for prefix, multiple in _PREFIXES.items()
    for plural in ("", "s")
}
_FACTOR = re.compile(r"(/?) *(?:([0-9.]+(?:e[-+]?\d+)?)|([A-Za-z_%]+)(?:\^?([-+]?\d))?)[ *.]*")


@dataclass(frozen=True)
class Unit:
    """A multiple of a product of powers. A name that we do not know is a base of its own."""

    text: str
    size: float
    powers: frozenset[tuple[str, int]]
    firm: bool = True  # False for a mere attribute, which arithmetic may have outdated

    def __mul__(self, other: Any) -> Unit:
        return self._times(other, 1, "*") if isinstance(other, Unit) else NotImplemented

    def __truediv__(self, other: Any) -> Unit:
        return self._times(other, -1, "/") if isinstance(other, Unit) else NotImplemented

    def _times(self, other: Unit, power: int, sign: str) -> Unit:
        powers = Counter(dict(self.powers))
        powers.update({base: power * p for base, p in other.powers})
        text = other.text if other.text.isalnum() else f"({other.text})"
        return Unit(f"{self.text}{sign}{text}", self.size * other.size**power, _nonzero(powers))

    @property
    def known(self) -> bool:
        return all(base in _SIZES for base, _ in self.powers)

    @property
    def is_one(self) -> bool:
        return not self.powers and self.size == 1

    def per(self, other: Unit) -> float | None:
        """How many of the other make one of this; None if that is not known."""
        if self.text == other.text:
            return 1.0
        if self.powers != other.powers:
            return None
        exact = self.size / other.size
        rounded = float(f"{exact:.9g}")  # so that mm/y is just 0.001 m/y
        return rounded if math.isclose(exact, rounded, rel_tol=1e-15) else exact


def _nonzero(powers: Counter[str]) -> frozenset[tuple[str, int]]:
    return frozenset((base, power) for base, power in powers.items() if base and power)


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Unit:
    """A unit such as `mm/y`, `m s-2` or `1 / meter ** 2`."""
    rest = re.sub(r" *(\*\*|\^) *", "^", text.strip()).replace("µ", "u").replace("μ", "u")
    rest = re.sub(r"/ *\(([\w ^]+)\)", lambda m: "/" + "/".join(m[1].split()), rest)
    size, powers = 1.0, Counter[str]()
    with contextlib.suppress(ValueError, ArithmeticError):
        for divided, number, name, exponent in _FACTOR.findall(rest):
            base, each = ("", float(number)) if number else _NAMES.get(name, (name, 1.0))
            power = int(exponent or 1) * (-1 if divided else 1)
            size, powers[base] = size * each**power, powers[base] + power
        if rest and not _FACTOR.sub("", rest) and 0 < size < math.inf:
            return Unit(text, size, _nonzero(powers))
    return Unit(text, 1.0, frozenset({(f"<{text}>", 1)}))


ONE = parse("1")


def ratio(unit: str, other: str) -> float | None:
    """How many `other` make one `unit`, as 1000 for m/y and mm/y; None if that is not known."""
    return parse(unit).per(parse(other))


def of_attribute(text: object) -> Unit | None:
    """The unit that the attribute `units` of a variable states."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return replace(parse(text), firm=False) if isinstance(text, str) and text.strip() else None


def of_library(unit: Any) -> Unit:
    """A unit of astropy or pint. They are asked about the names that we do not know."""
    pint = hasattr(unit, "dimensionality")
    ours = parse(format(unit, "D" if pint else "").strip() or "1")
    text = re.sub(r" *([/*]) *", r"\1", format(unit, "~D" if pint else "")).strip() or "1"
    if not ours.known:
        # A unit with an offset, such as the degree Celsius, has no factor, and stays unknown.
        with contextlib.suppress(TypeError, ValueError, AttributeError):
            if not pint:
                root = unit.decompose()
                bases = (f"{b}^{p}" for b, p in zip(root.bases, root.powers, strict=True))
                ours = parse(" ".join([repr(float(root.scale)), *bases]))
            elif not (0.0 * unit).to_root_units().magnitude:
                root = (1.0 * unit).to_root_units()
                ours = parse(f"{root.magnitude!r} {root.units:D}".replace(" 1 /", " /"))
    return replace(ours, text=text)


def texts(given: Any, count: int) -> Any:
    """One unit or several, as text or as objects of astropy or pint, as text for each component."""
    if type(given) is tuple and set(map(type, given)) <= {str}:
        return given
    if isinstance(given, str) or _is_of_library(given):
        given = [given] * count
    if not isinstance(given, list | tuple):
        return given
    return [of_library(each).text if _is_of_library(each) else each for each in given]


def _is_of_library(unit: object) -> bool:
    return hasattr(type(unit), "decompose") or hasattr(type(unit), "dimensionality")


def each_of(texts: Iterable[str] | None) -> np.ndarray | None:
    """An array of units, on which NumPy can form outer products; None if one is missing."""
    if texts is None or not all(texts):
        return None
    return np.array([*map(parse, texts)], object)


def factors(unit: Unit, wanted: Any, what: str, *, strict: bool = True) -> np.ndarray:
    """What turns numbers in one unit into numbers in each of the wanted ones.

    Where there is no factor it is 1, with a warning. If the numbers are surely of another
    dimension and `strict` is set, they are refused.
    """
    if wanted is None:
        if not unit.is_one:
            warn(
                f"{what} is in {unit.text!r}, but there is no unit to convert it to, so its "
                "numbers are taken as they are. Give the groups units, or pass plain numbers"
            )
        return np.ones(())
    wanted = np.asarray(wanted, object)
    found = [unit.per(each) for each in wanted.flat]
    failed = [each for each, factor in zip(wanted.flat, found, strict=True) if factor is None]
    if failed and not unit.is_one:  # a quantity that was divided by its unit is a plain number
        message = f"{what} is in {unit.text!r}, which cannot be converted to {failed[0].text!r}"
        if strict and len(failed) == len(found) and all(_clash(unit, each) for each in failed):
            raise InputError(message)
        warn(f"{message}, so its numbers are taken as they are")
    return np.reshape([factor or 1.0 for factor in found], wanted.shape)


def scaled(values: np.ndarray, factors: np.ndarray, what: str) -> np.ndarray:
    """Values times their factors, which broadcast with them only where they differ."""
    try:
        return np.asarray(values * (factors if np.ptp(factors) else factors.flat[0]))
    except ValueError:
        raise InputError(f"{what} has shape {values.shape}, which does not fit its units") from None


def _clash(a: Unit, b: Unit) -> bool:
    """Whether they are surely of different dimensions. Radians come and go in derivatives."""
    return a.known and b.known and any(base != "rad" for base, _ in (a / b).powers)
