"""Taking arrays out of other libraries' containers, with what those say about them.

Containers are known by their attributes, so that none of their libraries is imported.
"""

from __future__ import annotations

import datetime
import sys
from collections import deque
from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments import units
from blocknorm.errors import InputError, warn

SEQUENCES = (list, tuple, deque)
_NUMBERS = {float, int, bool, *(np.dtype(code).type for code in "?bhilqBHILQefdg")}
_SECOND = units.parse("s")


class Axis(NamedTuple):
    """What the places along one axis are called."""

    coordinates: tuple[np.ndarray, ...] = ()
    name: object = None
    binding: bool = True  # False if they may mean something else, as pandas' row numbers do


class Tags(NamedTuple):
    """What a container says about its numbers."""

    unit: units.Unit | None = None
    axes: tuple[Axis, ...] = ()  # one for each of the array's, or none


PLAIN = Tags()


def flattened(blocks: Axis, count: int, components: Axis, size: int) -> Axis:
    """Two axes as one, block after block."""
    outer = (np.repeat(each, size) for each in blocks.coordinates)
    inner = (np.tile(each, count) for each in components.coordinates if size > 1)
    return Axis((*outer, *inner))


def refuse_any(bad: np.ndarray, values: np.ndarray, what: str, rule: str) -> None:
    """Raise an error that names the first place where `bad` holds."""
    if np.count_nonzero(bad):
        place = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f" in row {place[0]}" if place else ""
        where += f" (at {place})" if len(place) > 1 else ""
        raise InputError(f"{what} must be {rule}, but is {values[place]}{where}")


def is_pydata(value: Any) -> bool:
    module = sys.modules.get("sparse")  # if nobody imported it, nobody holds its arrays
    return module is not None and isinstance(value, module.SparseArray)


def unwrap(value: Any, what: str) -> tuple[np.ndarray, Tags]:
    """A plain array and its tags. Masked values are refused, and durations become seconds."""
    if type(value) is np.ndarray and value.dtype.kind not in "Om":
        return value, PLAIN
    if type(value) in _NUMBERS:
        return np.asarray(value), PLAIN
    if isinstance(value, SEQUENCES):
        return _gathered(value, what)
    array, tags = opened(value, what)
    unit = tags.unit
    if array.dtype.kind == "m":
        array, unit = _seconds(array, what), _SECOND
    elif array.dtype.kind == "O" and _holds_containers(array, value):
        array, inner = unwrap(array.tolist(), what)
        unit = inner.unit or unit
    return array, Tags(unit, tags.axes) if unit or tags.axes else PLAIN


def opened(value: Any, what: str) -> tuple[np.ndarray, Tags]:
    """The array in one container. Its elements may be containers still."""
    kind, unit = type(value), None
    if hasattr(kind, "magnitude") and hasattr(kind, "units"):  # pint
        return opened(value.magnitude, what)[0], Tags(units.of_library(value.units))
    if hasattr(kind, "dims") and hasattr(kind, "data"):  # xarray
        array, tags = opened(value.data, what)
        return array, Tags(_stated(value.attrs, array, what, tags.unit), axes_of(value))
    if hasattr(kind, "ncattrs") and hasattr(kind, "shape"):  # netCDF4 decodes when it is indexed
        names = [name for name in value.ncattrs() if name == "units" or not value.mask]
        array = opened(value[...], what)[0]
        return array, Tags(_stated({name: value.getncattr(name) for name in names}, array, what))
    if hasattr(kind, "__dask_graph__"):
        return opened(value.compute(), what)
    if sp.issparse(value) or is_pydata(value):
        return (value.toarray() if sp.issparse(value) else value.todense()), PLAIN
    if hasattr(kind, "to_timedelta64"):  # pandas, whose nanoseconds NumPy would drop
        return np.asarray(value.to_timedelta64()), PLAIN
    if isinstance(value, datetime.timedelta):
        return np.asarray(np.timedelta64(value)), PLAIN
    if hasattr(kind, "jd1") and hasattr(kind, "to"):  # astropy's TimeDelta
        return opened(value.to("s"), what)

    if hasattr(kind, "isna") and not hasattr(kind, "levels"):  # pandas
        missing = np.asarray(value.isna())
    else:  # astropy's masked arrays are not NumPy's
        missing = np.asarray(getattr(value, "mask", False))
        if hasattr(getattr(value, "unit", None), "decompose"):  # astropy
            unit = units.of_library(value.unit)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{what} is not a rectangular array") from error
    if missing.dtype == bool:  # or else `mask` is something else
        refuse_missing(missing, what)
    attributes = getattr(value, "attrs", None)
    if isinstance(attributes, Mapping):
        unit = _stated(attributes, array, what, unit)
    return array, Tags(unit, axes_of(value))


def axes_of(value: Any) -> tuple[Axis, ...]:
    """The labelled axes of an array of xarray or a table of pandas."""
    kind = type(value)
    if kind in (np.ndarray, int, list):
        return ()
    if hasattr(kind, "dims") and hasattr(kind, "coords"):
        along = value.coords.values()
        return tuple(
            Axis(tuple(c.values for c in along if c.dims == (name,)), name) for name in value.dims
        )
    if hasattr(kind, "axes") and hasattr(kind, "iloc"):
        return tuple(
            Axis(
                tuple(np.asarray(index.get_level_values(k).values) for k in range(index.nlevels)),
                index.name,
                binding=index.name is not None or index.dtype.kind not in "iu",
            )
            for index in value.axes
        )
    return ()


def refuse_missing(missing: np.ndarray, what: str) -> None:
    shown = np.broadcast_to("missing", missing.shape)
    refuse_any(missing, shown, what, "free of masked values")


def _stated(
    attributes: Mapping[str, Any], array: np.ndarray, what: str, unit: units.Unit | None = None
) -> units.Unit | None:
    """The unit in a variable's attributes, which also tell of values that were not decoded."""
    if array.dtype.kind in "iuf":
        for name in {"_FillValue", "missing_value"} & attributes.keys():
            refuse_missing(np.isin(array, attributes[name]), what)
        if attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0:
            warn(f"{what} has a scale_factor or an add_offset, which is not applied: decode it")
    return unit or units.of_attribute(attributes.get("units", attributes.get("unit")))


def _seconds(durations: np.ndarray, what: str) -> np.ndarray:
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
        raise InputError(f"{what} is a {durations.dtype}, which has no fixed length in seconds")
    refuse_missing(np.isnat(durations), what)
    return np.asarray(durations / np.timedelta64(1, "s"))


def _holds_containers(array: np.ndarray, source: Any) -> bool:
    itself = not array.ndim and type(array.item()) is type(source)  # NumPy could not open it
    return not itself and any(map(_wraps, {*map(type, array.flat)}))


def _wraps(kind: type) -> bool:
    if issubclass(kind, (*SEQUENCES, np.timedelta64, datetime.timedelta)):
        return True
    return not issubclass(kind, np.generic) and (hasattr(kind, "__array__") or hasattr(kind, "jd1"))


def _only_numbers(items: Any, kinds: set[type]) -> bool:
    """Whether nested sequences hold nothing that has a mask or a unit. No loop runs in Python."""
    for _ in range(8):
        if kinds <= _NUMBERS:
            return True
        if kinds == {np.ndarray}:
            return all(each.dtype.kind in "biuf" for each in items)
        if not kinds <= {list, tuple}:
            break
        items = [*chain.from_iterable(items)]
        kinds = set(map(type, items))
    return False


def _gathered(items: Any, what: str) -> tuple[np.ndarray, Tags]:
    """One array of a sequence's items, in the unit of the first that has one."""
    tags, kinds = PLAIN, set(map(type, items))
    if kinds == {float}:  # NumPy need not look at their types again
        return np.fromiter(items, float, len(items)), PLAIN
    if not _only_numbers(items, kinds):
        parts = [unwrap(item, f"row {k} of {what}") for k, item in enumerate(items)]
        unit = next((each.unit for _, each in parts if each.unit), None)
        axes = next((each.axes for _, each in parts if each.axes), ())
        items = [array for array, _ in parts]
        for k, (array, own) in enumerate(parts):
            if unit and not own.unit and array.any():
                warn(f"row {k} of {what} has no unit, and is taken to be in {unit.text!r}")
            elif own.unit and own.unit != unit:
                row = f"row {k} of {what}"
                items[k] = array * units.factors(own.unit, unit, row, strict=not array.ndim)
        if any(_reordered(a, b) for _, own in parts for a, b in zip(own.axes, axes, strict=False)):
            warn(f"the rows of {what} have their labels in different orders, and go by position")
        elif axes:
            tags = Tags(axes=(Axis(), *axes))
        tags = tags._replace(unit=unit) if unit else tags
    try:
        return np.asarray(items), tags
    except ValueError as error:
        raise InputError(f"{what} is not a rectangular array") from error


def _reordered(a: Axis, b: Axis) -> bool:
    pairs = zip(a.coordinates[:1], b.coordinates[:1], strict=False)
    return any(not np.array_equal(x, y) and set(x) == set(y) for x, y in pairs)
