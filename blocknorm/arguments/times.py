"""Times: seconds as doubles, or dates as datetime64 in a resolution that holds them exactly."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blocknorm.arguments import checks, units
from blocknorm.arguments.containers import SEQUENCES, opened, refuse_any, refuse_missing, unwrap
from blocknorm.errors import InputError, InputTypeError, warn

Time = float | np.datetime64

_ISO = re.compile(r"(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d)?)?)?)?)(?:[.,](\d*))?")
_ZONE = re.compile(r"(.*\d[T ][\d:.,]+) ?(?:Z|([-+])([01]\d|2[0-3]):?([0-5]\d)?)")
_COMPACT = re.compile(r"((?:19|2\d)\d\d(?:\d{4}|-?W\d\d-?\d)(?:[T ][\d:]+)?)(?:[.,](\d+))?")
_ZEROS = str.maketrans("123456789", "0" * 9)
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_SECOND = np.timedelta64(1, "s")


def vector(values: Any, what: str) -> np.ndarray:
    """A new read-only vector of finite seconds, or of dates."""
    times = np.array(_read(values, what, "dates or seconds"), ndmin=1)
    if times.dtype.kind == "M":
        times = times.astype(times.dtype.newbyteorder("="), copy=False)
    else:
        times = checks.floats(times, what, copy=False)
    if times.ndim != 1:
        raise InputError(f"{what} must be a vector, but has shape {times.shape}")
    times.flags.writeable = False
    return times


def one(value: Any, what: str) -> Time:
    """Seconds, which may be infinite, or a date."""
    time = _read(value, what, "seconds or a date")
    if not time.ndim and time.dtype.kind == "M":
        return time.flat[0]
    if time.ndim or time.dtype.kind == "b" or math.isnan(seconds := checks.number(time, what)):
        raise InputTypeError(f"{what} must be seconds or a date, not {value!r}")
    return seconds


def has_zone(value: Any) -> bool:
    """Whether a date is tied to UTC, by a time zone or a time scale."""
    if isinstance(value, str):
        return bool(_ZONE.fullmatch(value.strip()))
    return getattr(value, "tzinfo", None) is not None or _is_astropy(value)


def joined(parts: Sequence[np.ndarray], what: str) -> np.ndarray:
    """Vectors of times as one. NumPy alone lets dates overflow in the finer resolution."""
    if len({each.dtype for each in parts}) == 1:
        return np.concatenate(parts)
    dtypes: list[Any] = []
    with contextlib.suppress(OverflowError):
        dtypes = [np.result_type(*{each.dtype for each in parts}), "M8[us]", "M8[s]"]
    for dtype in dtypes:
        with contextlib.suppress(OverflowError):  # which newer versions of NumPy notice themselves
            cast = [each.astype(dtype) for each in parts]
            if all((b.astype(a.dtype) == a).all() for a, b in zip(parts, cast, strict=True)):
                return np.concatenate(cast)
    raise InputError(
        f"{what} do not fit one resolution: nanoseconds reach only from the year 1678 to 2261"
    )


def seconds_between(earlier: Any, later: Any) -> np.ndarray:
    """For seconds, or dates of any resolutions. Its sign is exact. A month stands for its start."""
    if later.dtype.kind == "f":
        return later - earlier
    a, b = earlier.astype("M8[s]"), later.astype("M8[s]")
    return (b - a) / _SECOND + ((later - b) / _SECOND - (earlier - a) / _SECOND)


def is_date(value: Any) -> bool:
    return isinstance(value, np.datetime64 | datetime.date)


def date_of(value: Any, what: str, rule: str = "a date") -> np.datetime64:
    """One date, in UTC if it has a time zone."""
    date = None
    with contextlib.suppress(ValueError, OverflowError):
        if isinstance(value, str | bytes):
            date = _parsed((value.decode() if isinstance(value, bytes) else value).strip())
        elif hasattr(value, "to_datetime64"):  # pandas, whose nanoseconds NumPy would drop
            date = value.to_datetime64()
        elif hasattr(value, "start_time"):  # a period
            date = value.start_time.to_datetime64()
        elif isinstance(value, datetime.datetime) and value.tzinfo is not None:
            date = np.datetime64(value.astimezone(datetime.UTC).replace(tzinfo=None))
        elif is_date(value):
            date = np.datetime64(value)
        elif getattr(value, "calendar", None) in _CALENDARS:  # cftime
            date = _parsed(value.isoformat())
    if date is None or np.isnat(date):
        example = "; write a date as 2020-01-31T12:00, to nanoseconds at most"
        raise InputTypeError(
            f"{what} must be {rule}, not {value!r}{example * isinstance(value, str)}"
        )
    return date


def _parsed(text: str) -> np.datetime64 | None:
    if zone := _ZONE.fullmatch(text):
        minutes = int(f"{zone[2] or ''}{60 * int(zone[3] or 0) + int(zone[4] or 0)}")
        date = _parsed(zone[1])
        return date if date is None or not minutes else date - np.timedelta64(minutes, "m")
    if text in ("now", "today") or _is_year(text):
        return np.datetime64(text)
    if found := _ISO.fullmatch(text):
        whole = found[1]
    elif found := _COMPACT.fullmatch(text):  # NumPy would take 20200101 for a year
        whole = datetime.datetime.fromisoformat(found[1]).isoformat()
    else:
        return None
    if not (digits := found[2]):
        return np.datetime64(whole)
    for fraction in digits, digits.rstrip("0") or "0":
        if len(fraction) <= 9:
            date = np.datetime64(f"{whole}.{fraction}")
            if date.astype("M8[s]") == np.datetime64(whole):  # or else it has overflowed
                return date
    return None


def _is_year(text: object) -> bool:
    return isinstance(text, str | bytes) and len(text.strip()) == 4 and text.strip().isdigit()


def _is_astropy(value: Any) -> bool:
    return hasattr(type(value), "jd1") and not hasattr(type(value), "to")


def _read(values: Any, what: str, rule: str) -> np.ndarray:
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
    if type(values) is not np.ndarray and _is_astropy(values):
        values = _in_utc(values, what)
    if isinstance(values, SEQUENCES):
        dated = len(values) and _is_dated(values[0], what)
        return _dates(values, what, rule) if dated else _seconds(values, what, rule)
    array = values if type(values) is np.ndarray else opened(values, what)[0]
    if array.dtype.kind == "M":
        refuse_any(np.isnat(array), array, what, "a date")
        return array
    if array.size and _is_dated(array.flat[0], what):
        return _dates(array.ravel().tolist(), what, rule).reshape(array.shape)
    return _seconds(values, what, rule)


def _is_dated(item: Any, what: str) -> bool:
    if isinstance(item, str | bytes) or is_date(item) or _is_astropy(item):
        return True
    if hasattr(item, "__array__") and not isinstance(item, np.generic):
        return opened(item, f"row 0 of {what}")[0].dtype.kind in "MUS"
    return hasattr(item, "calendar") or hasattr(item, "start_time")


def _in_utc(time: Any, what: str) -> np.ndarray:
    """An astropy Time as text, since its own datetime64 overflows."""
    refuse_missing(np.asarray(time.mask), what)
    if time.scale != "utc":
        warn(f"{what}: {time.scale.upper()} is converted to UTC, as dates have no time scale")
    time = time.utc.replicate(format="isot")
    time.precision, time.out_subfmt = 9, "date_hms"
    return np.asarray(time.value)


def _suit_numpy(items: Any) -> bool:
    """Whether NumPy reads these dates rightly by itself, which is twenty times quicker."""
    kinds = set(map(type, items))
    if kinds == {str}:  # as a rule they all have one form
        forms = {*"\n".join(items).translate(_ZEROS).split("\n")}
        return all(
            form.startswith("0000-00")
            and "0000-00-00T00:00:00.000000".startswith(form.replace(" ", "T"))
            for form in forms
        )
    if kinds == {np.datetime64}:
        return len({item.dtype for item in items}) == 1
    return kinds <= {datetime.date, datetime.datetime} and not any(
        getattr(item, "tzinfo", None) for item in items
    )


def _dates(items: Any, what: str, rule: str) -> np.ndarray:
    if _suit_numpy(items):
        with contextlib.suppress(ValueError):  # the long way names the row
            if not np.isnat(array := np.array(items, "datetime64")).any():
                return array
    dates = []
    for k, item in enumerate(items):
        place = f"{what} must be {rule}: row {k}" if len(items) > 1 else what
        if _is_astropy(item) or (hasattr(item, "__array__") and not isinstance(item, np.generic)):
            item = _read(item, place, rule)[()]
        dates.append(date_of(item, place, "a date" if len(items) > 1 else rule))
    if year := next((y for y in filter(_is_year, items) if not 1900 <= int(y) < 2200), None):
        warn(f"{what}: the text {year!r} is taken for a year. Write a full date, or a number")
    if len(set(map(has_zone, items))) > 1:
        warn(f"only some {what} have a time zone, so the others are taken to be in UTC")
    if len({date.dtype for date in dates}) == 1:
        return np.array(dates)
    return joined([np.array([date]) for date in dates], what)


def _seconds(values: Any, what: str, rule: str) -> np.ndarray:
    array, (unit, _) = unwrap(values, what)
    if array.dtype.kind not in "biufO" or (
        array.dtype.kind == "O" and any(_is_dated(each, what) for each in array.flat)
    ):
        raise InputTypeError(f"{what} must be {rule}, and all of one kind")
    if array.dtype.kind in "iu" and array.size and max(-int(array.min()), int(array.max())) > 2**53:
        raise InputError(f"{what}: such large numbers lose digits as seconds; give datetime64")
    if unit is None:
        return array
    step, _, origin = unit.text.partition(" since ")
    if origin:
        warn(f"{what} are taken as seconds since {origin}. Decode them if they are to be dates")
        unit = replace(units.parse(step), firm=False)
    return np.asarray(array * units.factors(unit, units.parse("s"), what))
