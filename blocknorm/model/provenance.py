"""Where reduced equations came from, so that their reduction can recover from a later solution."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError

KEY = "reductions"  # under which the metadata show the origins
_FIELDS = {"groups", "timeless", "name", "weight"}


@dataclass(frozen=True, eq=False)
class Origin:
    """One reduction within a contribution, and what has become of the parameters that it left."""

    key: str  # a digest of the numbers that went into the reduction
    weight: float  # the factor on its weight matrix since
    groups: Mapping[str, str | None]  # the present name of each group; None once part is gone
    timeless: tuple[str, ...]  # those of them that were stacked without regard to time
    # Files of version 1 lack the rest. Their parameters are found again by their identity.
    identity: str | None = None  # a digest of the labels, times and units that went in
    positions: Ints | None = None  # where each of its stored variables is now, or -1
    factors: Floats | None = None  # for each, its value then over its value now

    def mapped(
        self,
        positions: Ints,
        factors: Floats,
        groups: Mapping[str, str | None],
        timeless: Container[str],
    ) -> Origin:
        """After each variable went to `positions`, and the names of `groups` changed."""
        origin = replace(
            self,
            groups={old: now and groups.get(now, now) for old, now in self.groups.items()},
            timeless=tuple(
                old for old, now in self.groups.items() if now in timeless or old in self.timeless
            ),
        )
        if self.positions is None or self.factors is None:
            return origin
        there = self.positions >= 0
        new, factor = np.full(len(there), -1), self.factors.copy()
        new[there] = positions[self.positions[there]]
        factor[there] *= factors[self.positions[there]]
        return replace(origin, positions=new, factors=factor)


def as_metadata(origins: Iterable[tuple[str | None, Origin]]) -> dict[str, Any]:
    """Origins, each with the name of its observations. A key that recurs gets a `+` each time."""
    notes: dict[str, Any] = {}
    for name, origin in origins:
        key = origin.key
        while key in notes:
            key += "+"
        groups, timeless = dict(origin.groups), list(origin.timeless)
        notes[key] = {"groups": groups, "timeless": timeless, "name": name, "weight": origin.weight}
    return notes


def from_metadata(notes: Any) -> list[tuple[str | None, Origin]]:
    """The reverse, which is all that a file of version 1 has."""
    return [
        (
            n["name"],
            Origin(key.rstrip("+"), float(n["weight"]), dict(n["groups"]), (*n["timeless"],)),
        )
        for key, n in notes.items()
    ]


def is_ours(notes: Any) -> bool:
    return isinstance(notes, dict) and all(
        isinstance(each, dict) and each.keys() == _FIELDS for each in notes.values()
    )


def check_key(metadata: Mapping[str, Any]) -> None:
    """Refuse to write over a user's own notes."""
    if not is_ours(metadata.get(KEY, {})):
        raise InputError(f"metadata[{KEY!r}] is kept by reduce: use another key for your own notes")
