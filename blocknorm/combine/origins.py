"""What has become of reduced equations, so that their reduction can recover from a solution.

The metadata hold one record for each reduction, under a digest of its numbers:

    groups    the present name of each group that it left; None once parameters of it are gone
    timeless  those of them that were stacked without regard to time
    name      the name under which its observations go now
    weight    the factor on their weight since

Records are plain JSON, so they last through the native file and through pickling.
"""

from __future__ import annotations

import hashlib
from collections.abc import Container, Mapping
from typing import Any

from blocknorm.model.layout import Layout
from blocknorm.model.system import System

KEY = "reductions"
Metadata = dict[str, Any]


def digest(original: System, reduced: System) -> str:
    code = hashlib.blake2b(repr((reduced.lpl, *reduced.layout.numbers)).encode(), digest_size=8)
    for vector in (original.rhs, original.diagonal):
        code.update(vector.tobytes())
    return code.hexdigest()


def records(metadata: Metadata) -> dict[str, Metadata]:
    return metadata.get(KEY, {})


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
) -> Metadata:
    """After groups or observations were renamed, or observations weighted by their old names."""
    changed = {
        key: {
            "groups": {old: groups.get(now, now) for old, now in record["groups"].items()},
            "timeless": [
                old
                for old, now in record["groups"].items()
                if now in timeless or old in record["timeless"]
            ],
            "name": names.get(record["name"], record["name"]),
            "weight": record["weight"] * weights.get(record["name"], 1.0),
        }
        for key, record in records(metadata).items()
    }
    return metadata | {KEY: changed} if changed else metadata
