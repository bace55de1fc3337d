"""Groups as JSON records, for every format that stores them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from blocknorm.errors import FormatError
from blocknorm.model.geodetic_groups import TYPES
from blocknorm.model.groups import Group, Invented, derived, invented_of, restore_group
from blocknorm.size_limits import check_parameters

_PLAIN = ("name", "count", "size", "labels", "components", "units", "local")


def to_record(group: Group) -> dict[str, Any]:
    """All of a group but its a priori values."""
    record = {field: getattr(group, field) for field in (*_PLAIN, "kinds")}
    record["times"] = record["time_unit"] = None
    if group.times is not None and group.times.dtype.kind == "M":
        record["time_unit"] = group.times.dtype.name.removeprefix("datetime64").strip("[]")
        record["times"] = group.times.astype(np.int64).tolist()
    elif group.times is not None:
        record["times"] = group.times.tolist()
    if invented := invented_of(group):
        record["invented"] = [str(each.name).lower() for each in invented]
    return record


def check_records(records: list[dict[str, Any]], where: object) -> None:
    """Refuse groups that are too large together, before the first is made."""
    sizes = (max(int(each["count"]), 1) * abs(int(each["size"])) for each in records)
    check_parameters(sum(sizes), where)


def from_record(record: dict[str, Any], apriori: Any = None) -> Group:
    arguments = {field: record[field] for field in _PLAIN}
    times, unit, kinds = record["times"], record["time_unit"], kinds_of(record)
    if unit is not None:
        times = np.array(times, np.int64).view(f"datetime64[{unit}]" if unit else "datetime64")
    if kinds[0] in TYPES and kinds[1:] == ("group",):
        group: Group = TYPES[kinds[0]](**arguments, times=times, apriori=apriori)
    else:
        group = restore_group(kinds, **arguments, times=times, apriori=apriori)
    for word in record.get("invented", ()):
        group = derived(group, Invented[str(word).upper()])
    if Invented.LABELS in invented_of(group):
        indices = group.labels is not None and all(
            re.fullmatch("[0-9]{1,18}", s) for s in group.labels
        )
        require(indices, f"the labels of {group.name!r} are said to be indices, and are not")
    return group


def kinds_of(record: dict[str, Any]) -> tuple[str, ...]:
    kinds = record["kinds"]
    require(isinstance(kinds, list) and kinds, "a group has no kinds")
    require(all(isinstance(kind, str) and kind for kind in kinds), "a group's kind is no word")
    return tuple(kinds)


def require(condition: object, otherwise: str) -> None:
    """A check for use within `malformed`."""
    if not condition:
        raise ValueError(otherwise)


@contextlib.contextmanager
def malformed(where: object) -> Iterator[None]:
    """Whatever goes wrong with records of the wrong form is an error in the file."""
    try:
        yield
    except FormatError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if type(error) is KeyError else error
        raise FormatError(f"{where}: malformed content: {cause}") from error
