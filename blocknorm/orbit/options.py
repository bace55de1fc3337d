"""Checks of the options of `simulate` and `determine`."""

import math
import numbers

import blocknorm as bn


def require_positive(**options: object) -> None:
    for name, value in options.items():
        if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise bn.InputError(f"{name} must be a positive number, not {value!r}")


def require_integer(name: str, value: object, *, least: int) -> None:
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise bn.InputError(f"{name} must be an integer of {least} or more, not {value!r}")


def require_mask(mask: object) -> None:
    if not (isinstance(mask, numbers.Real) and -90 <= float(mask) < 90):
        raise bn.InputError(f"mask must be an elevation from -90 to 90 degrees, not {mask!r}")
