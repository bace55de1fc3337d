"""Numbers as files have them. Every reader takes its numbers from here."""

from __future__ import annotations

import math
import re

import numpy as np
from numpy.typing import NDArray

# Fortran's D is E. Python would read 1_0 as 10 and NumPy drop a last NUL, so those are spoilt.
_NUMERALS = bytes.maketrans(b"Dd_\0", b"EE??")


def to_float(word: str) -> float | None:
    """A finite number, or None."""
    number = _or_nan(word.encode().translate(_NUMERALS))
    return number if math.isfinite(number) else None


def to_floats(text: bytes, width: int | None = None) -> NDArray[np.float64]:
    """The numbers in fields of one width, or else between white space. A bad one is not finite."""
    text = text.translate(_NUMERALS)
    words = text.split() if width is None else np.frombuffer(text, f"S{width}")
    try:
        return np.array(words, float)
    except ValueError:
        return np.array([_or_nan(word) for word in words])


def to_natural(word: str) -> int | None:
    """A whole number that is not negative, or None."""
    digits = word.strip().removeprefix("+")
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) <= 30 else None


def lost_exponent(word: str) -> bool:
    """Whether a word may be the start of a number such as -1.234E+05, and still reads as one."""
    return bool(re.fullmatch(r"[-+]?\d?\.\d{3,}([DdEe][+-]?\d)?", word))


def _or_nan(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan
