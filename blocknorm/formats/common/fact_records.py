"""The facts of a contribution as a JSON record, for every format that stores them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from blocknorm.arguments import checks
from blocknorm.formats.common.group_records import require
from blocknorm.model.facts import Facts, Published, Role
from blocknorm.model.provenance import Origin

Record = dict[str, Any]


def facts_record(facts: Facts, store: Callable[[np.ndarray], Any]) -> Record:
    """`store` gives what stands for an array in the record."""

    def origin(each: Origin) -> Record:
        arrays = {"positions": each.positions, "factors": each.factors}
        return {
            "key": each.key,
            "identity": each.identity,
            "weight": float(each.weight),
            "groups": dict(each.groups),
            "timeless": list(each.timeless),
            **{name: None if array is None else store(array) for name, array in arrays.items()},
        }

    return {
        "role": facts.role.value,
        "cancelled": min(float(facts.cancelled), np.finfo(float).max),
        "unreduced_known": facts.unreduced_known,
        "origins": [origin(each) for each in facts.origins],
        **({"published": facts.published._asdict()} if facts.published else {}),
    }


def facts_from(record: Record, fetch: Callable[[Any], np.ndarray], length: int) -> Facts:
    """The reverse, for a layout of that length."""

    def origin(each: Record) -> Origin:
        key, identity, groups = each["key"], each["identity"], dict(each["groups"])
        words = key, identity, *groups.values(), *each["timeless"]
        require(all(isinstance(word, str | None) for word in words), "an origin's name is no word")
        weight, positions, factors = checks.positive(each["weight"], "a weight"), None, None
        if each["positions"] is not None:
            positions = checks.indices(fetch(each["positions"]) + 1, length + 1, "a position") - 1
            factors = checks.floats(fetch(each["factors"]), "a factor")
            require(positions.ndim and positions.shape == factors.shape, "an origin is cut short")
        return Origin(key, weight, groups, (*each["timeless"],), identity, positions, factors)

    cancelled = float(record["cancelled"])
    require(0 <= cancelled < math.inf, "the size of what cancelled is negative or not finite")
    origins = tuple(map(origin, record["origins"]))
    published = None
    if stated := record.get("published"):
        count, eliminated = (
            stated["observations"],
            checks.natural(stated["eliminated"], "eliminated"),
        )
        require(count is None or type(count) is int, "a count is no whole number")
        published = Published(count, eliminated)
    return Facts(
        Role(record["role"]), cancelled, bool(record["unreduced_known"]), origins, published
    )
