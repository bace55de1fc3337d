"""Labels: text that is the same for all values that are equal."""

from __future__ import annotations

import contextlib
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from blocknorm.arguments import times
from blocknorm.arguments.containers import opened, refuse_missing
from blocknorm.errors import InputError, InputTypeError

_PRINTED = re.compile(r"(-?\d+)\.0|(\d{4}-\d\d[-\d T:.]*)")


def one(value: Any, what: str) -> str:
    """The label of a value: 1, 1.0 and numpy.int64(1) are all `1`."""
    return str(_canonical(value, what))


def several(values: Any, what: str) -> tuple[str, ...]:
    """The labels of a sequence."""
    if type(values) not in (list, tuple):
        if is_single(values) or isinstance(values, set | frozenset):
            raise InputTypeError(f"{what} must be a sequence of words, not {values!r}")
        values = _items(values, what)
    kinds = set(map(type, values))
    if kinds <= {str}:
        return tuple(values)
    if kinds == {int} or (kinds == {float} and not np.isnan(values).any()):  # long ones, quickly
        return tuple(str(int(each) if each % 1 == 0 else each) for each in values)
    return tuple(one(value, f"row {k} of {what}") for k, value in enumerate(values))


def is_single(value: Any) -> bool:
    """Whether it is one value, and not several."""
    if isinstance(value, str | bytes) or getattr(value, "shape", None) == ():
        return True
    return not (isinstance(value, Iterable) or hasattr(value, "__array__"))


def respelt(label: str) -> str:
    """The label of the number or the date that prints like this, such as `1` for `1.0`."""
    if found := _PRINTED.fullmatch(label):
        with contextlib.suppress(InputError):
            return found[1] or one(times.date_of(label, "a label"), "a label")
    return label


def alike(label: str, known: Iterable[str]) -> list[str]:
    """The known labels that spell the same number or date."""
    label = respelt(label)
    return [each for each in known if respelt(each) == label]


def _items(values: Any, what: str) -> list[Any]:
    if not hasattr(values, "__array__") or hasattr(values, "magnitude") or _has_unit(values):
        return list(values)
    if getattr(values, "dtype", None) == "S1" and len(values.shape) == 2:  # netCDF's characters
        rows = np.ma.filled(values[...], b"")
        return [row if isinstance(row, str) else b"".join(row) for row in rows.tolist()]
    array = opened(values, what)[0]
    if array.dtype.kind == "M" and not np.isnat(array).any():
        array = np.datetime_as_string(array, "auto")
    return array.tolist() if array.dtype.kind in "USOiu" or array.dtype == float else list(array)


def _has_unit(value: Any) -> bool:
    return hasattr(type(value), "to_value")  # a quantity or a time of astropy


def _canonical(value: Any, what: str) -> object:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if hasattr(value, "magnitude") or _has_unit(value):
        refuse_missing(np.asarray(getattr(value, "mask", False)), what)
        return str(value)
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        array = opened(value, what)[0]
        value = tuple(array) if array.ndim else array[()]
        return _canonical(value, what)
    if isinstance(value, tuple | list):
        return tuple(_canonical(each, what) for each in value)
    if value is None or str(value == value) != "True":  # NaN, NaT, and the NA of pandas
        raise InputError(f"{what} must be a label, but is missing: {value!r}")
    if times.is_date(value):
        return str(np.datetime_as_string(times.date_of(value, what), "auto"))
    if isinstance(value, bool | np.bool_ | np.timedelta64):
        return value.item() if isinstance(value, np.bool_) else value
    if issubclass(type(value), numbers.Real | Decimal):
        if abs(value) != np.inf and value == int(value):
            return int(value)
        return float(str(value) if isinstance(value, np.floating) else value)  # float32's 0.1
    return value
