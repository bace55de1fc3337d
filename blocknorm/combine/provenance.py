"""What has become of reduced equations, so that their reduction can recover from a solution.

The metadata hold one record for each reduction, under a digest of its numbers:

    groups    the present name of each group that it left; None once parameters of it are gone
    timeless  those of them that were stacked without regard to time
    name      the name under which its observations go now
    weight    the factor on their weight since

A key that recurs in a stack gets a `+` each time.
Records are plain JSON, so they last through the native file and through pickling.
"""

from __future__ import annotations

import hashlib
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from blocknorm.combine.parameter_map import apriori_of
from blocknorm.compiled.jit import Ints
from blocknorm.errors import InputError
from blocknorm.model.layout import Layout
from blocknorm.model.system import System

KEY = "reductions"
_FIELDS = {"groups", "timeless", "name", "weight"}
Metadata = dict[str, Any]


def digest(system: System, remaining: Ints) -> str:
    """Of what goes into a reduction; what comes out depends on the processor's rounding."""
    layout = system.layout
    code = hashlib.blake2b(repr((system.lpl, *layout.numbers)).encode(), digest_size=8)
    sums = np.array([each.values.sum() for each in system.tiles])
    links = map(layout.links, layout.chains)
    for array in (remaining, system.rhs, system.diagonal, sums, apriori_of(layout), *links):
        code.update(np.ascontiguousarray(array).data)
    return code.hexdigest()


def records(metadata: Metadata) -> dict[str, Metadata]:
    found = metadata.get(KEY, {})
    if not isinstance(found, dict) or not all(
        isinstance(each, dict) and each.keys() == _FIELDS for each in found.values()
    ):
        raise InputError(f"metadata[{KEY!r}] is kept by reduce: use another key for your own notes")
    return found


def record_of(metadata: Metadata, key: str) -> Metadata | None:
    """The record of one reduction. It may be there several times, if always with one weight."""
    found = [record for each, record in records(metadata).items() if each.rstrip("+") == key]
    if len(weights := {record["weight"] for record in found}) > 1:
        raise InputError(
            f"the same reduced equations were stacked with the weights {sorted(weights)}, and "
            "recover cannot tell which is meant: weight the equations before reducing them"
        )
    return found[0] if found else None


def united(metadata: Iterable[Metadata]) -> dict[str, Metadata]:
    """The records of all inputs of a stack."""
    union: dict[str, Metadata] = {}
    for each in metadata:
        for key, record in records(each).items():
            while key in union:
                key += "+"
            union[key] = record
    return union


def after_reduction(metadata: Metadata, key: str, old: Layout, new: Layout) -> Metadata:
    """Add a record. An earlier one goes with its local groups, so that records do not pile up."""
    left = dict(zip(new.numbers, new.groups, strict=True))
    lost = {group.name: group.local for group in old.groups if left.get(group.name) is not group}
    kept = {
        earlier: record | {"name": None}
        for earlier, record in records(metadata).items()
        if not any(map(lost.get, record["groups"].values()))
    }
    kept = records(updated({KEY: kept}, groups=dict.fromkeys(lost)))
    groups = {name: name for name in left}
    record: Metadata = {"groups": groups, "timeless": [], "name": None, "weight": 1.0}
    return metadata | {KEY: kept | {key: record}}


def updated(
    metadata: Metadata,
    *,
    groups: Mapping[str, str | None] = {},
    timeless: Container[str] = (),
    names: Mapping[str | None, str | None] = {},
    weights: Mapping[str | None, float] = {},
    weight: float = 1.0,
) -> Metadata:
    """After groups or observations were renamed, or observations weighted.

    `weights` go by the old names, and `weight` is for all others.
    """
    changed = {
        key: {
            "groups": {old: groups.get(now, now) for old, now in record["groups"].items()},
            "timeless": [
                old
                for old, now in record["groups"].items()
                if now in timeless or old in record["timeless"]
            ],
            "name": names.get(record["name"], record["name"]),
            "weight": record["weight"] * weights.get(record["name"], weight),
        }
        for key, record in records(metadata).items()
    }
    return metadata | {KEY: changed} if changed else metadata
