"""The units that can be converted into each other."""

from __future__ import annotations

import math

_ARCSECOND = math.pi / 648_000
YEAR = 365.25 * 86_400

# For each dimension, the size of each unit.
_UNITS = {
    "length": {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
    | {"min": 60.0, "h": 3600.0, "d": 86_400.0, "y": YEAR, "yr": YEAR, "a": YEAR},
    "angle": {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "nrad": 1e-9}
    | {"deg": math.pi / 180, "gon": math.pi / 200, "mgon": math.pi / 200_000}
    | {"arcsec": _ARCSECOND, "as": _ARCSECOND, "mas": 1e-3 * _ARCSECOND, "uas": 1e-6 * _ARCSECOND},
    "ratio": {"1": 1.0, "ppm": 1e-6, "ppb": 1e-9},
}
_KNOWN = {unit: (kind, size) for kind, units in _UNITS.items() for unit, size in units.items()}


def ratio(unit: str, other: str) -> float | None:
    """How many `other` make one `unit`, as 1000 for m/y and mm/y; None if that is not known."""
    ours, theirs = (text.replace("µ", "u").replace("μ", "u").split("/") for text in (unit, other))
    if len(ours) != len(theirs):
        return None
    result = 1.0
    for k, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        if a != b:
            if a not in _KNOWN or b not in _KNOWN or _KNOWN[a][0] != _KNOWN[b][0]:
                return None
            result *= (_KNOWN[a][1] / _KNOWN[b][1]) ** (-1 if k else 1)
    return result
