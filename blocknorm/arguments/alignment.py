"""Putting an array with labelled axes into the order in which its values are needed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocknorm.arguments import labels
from blocknorm.arguments.containers import Axis
from blocknorm.errors import InputError, warn


def aligned(
    array: np.ndarray, axes: Sequence[Axis], wanted: Sequence[Axis], what: str
) -> np.ndarray:
    """The array with its values under the wanted labels. The last axes correspond."""
    if len(wanted) == 2 >= len(axes) > 0:
        first, second = (Axis(), *axes)[-2:]
        crossed = _related(first, wanted[1]) or _related(second, wanted[0])
        if crossed and not (_related(first, wanted[0]) or _related(second, wanted[1])):
            array, axes = np.atleast_2d(array).T, (second, first)
    for k, (given, needed) in enumerate(zip(axes[::-1], wanted[::-1], strict=False), 1):
        if (order := _order(given, needed, what)) is not None:
            array = array.take(order, -k)
    return array


def agreement(given: Axis, needed: Axis) -> bool | None:
    """Whether two axes have their labels in one order; None if they have other labels."""
    if _identical(given, needed):
        return True
    ours, theirs = _keys(given, needed)
    if not ours or sorted(ours) != sorted(theirs):
        return None
    return ours == theirs


def _identical(given: Axis, needed: Axis) -> bool:
    pairs = zip(given.coordinates, needed.coordinates, strict=True)
    return len(given.coordinates) == len(needed.coordinates) > 0 and all(
        a.dtype == b.dtype and np.array_equal(a, b) for a, b in pairs
    )


def _related(given: Axis, needed: Axis) -> bool:
    if given.name is not None and given.name == needed.name:
        return True
    return (
        given.binding
        and needed.binding
        and (_identical(given, needed) or any(_keys(given, needed)))
    )


def _texts(axis: Axis) -> list[tuple[str, tuple[str, ...]]]:
    """For each coordinate without gaps: whether it holds words or dates, and its labels."""
    found = []
    for each in axis.coordinates:
        sort = {"U": "words", "S": "words", "O": "words", "M": "dates"}.get(each.dtype.kind, "")
        try:
            seconds = each / np.timedelta64(1, "s") if each.dtype.kind == "m" else each
            found.append((sort, labels.several(seconds, "a coordinate")))
        except InputError:
            continue
    return found


def _keys(given: Axis, needed: Axis) -> tuple[list[tuple], list[tuple]]:
    """The labels of both, in those needed coordinates of which the given axis has every label."""
    if not given.coordinates or not needed.coordinates:
        return [], []
    ours, pairs = [texts for _, texts in _texts(given)], []
    for _, theirs in _texts(needed):
        if holders := [each for each in ours if {*theirs} <= {*each}]:
            pairs.append((theirs if theirs in holders else holders[0], theirs))
    return [*zip(*(a for a, _ in pairs), strict=True)], [*zip(*(b for _, b in pairs), strict=True)]


def _order(given: Axis, needed: Axis, what: str) -> list[int] | None:
    if not given.coordinates or not needed.coordinates or _identical(given, needed):
        return None
    if not (given.binding and needed.binding):
        if agreement(given, needed) is False:
            warn_of_order(what)
        return None
    ours, theirs = _keys(given, needed)
    if not ours:
        _doubt_other_labels(given, needed, what)
    if ours == theirs:
        return None
    places = {key: k for k, key in enumerate(ours)}
    if len(places) < len(ours) or not places.keys() >= {*theirs}:
        raise InputError(
            f"the labels of {what} are in another order than is needed, and do not tell its "
            "values apart: put it in order"
        )
    return [places[key] for key in theirs]


def warn_of_order(what: str) -> None:
    warn(
        f"the labels of {what} stand in another order than those that it goes with, and its values "
        "are taken by position. Put it in order, or pass a plain array if that is meant"
    )


def _doubt_other_labels(given: Axis, needed: Axis, what: str) -> None:
    doubt = None
    for sort, theirs in _texts(needed):
        for own_sort, ours in _texts(given):
            shared = {*ours} & {*theirs}
            if shared or sort == own_sort != "":
                doubt = f"{what} has labels, but not {min({*theirs} - shared)!r}"
                moved = any(a != b and a in shared for a, b in zip(ours, theirs, strict=False))
                if moved and sort == own_sort == "words":
                    raise InputError(doubt)
    if doubt:
        warn(f"{doubt}, so its values are taken by position. Pass a plain array if that is meant")
