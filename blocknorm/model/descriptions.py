"""The lines in which a file describes sites and sources, such as those of SITE/ID in SINEX."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from blocknorm.model.layout import Layout
from blocknorm.model.sites import Site

KEY = "sinex"  # under which the metadata show them


class Descriptions(NamedTuple):
    """Both go by the name in a label. They are never changed in place."""

    sites: Mapping[str, Any]
    sources: Mapping[str, Any]

    @staticmethod
    def sum(parts: Sequence[Descriptions]) -> Descriptions:
        return Descriptions(union([d.sites for d in parts]), union([d.sources for d in parts]))

    def selected(self, old: Layout, new: Layout) -> Descriptions:
        """Without the sites and sources that have lost their last parameter."""
        if old is new or not any(self):
            return self
        gone = _codes(old) - _codes(new)
        return Descriptions(*({k: v for k, v in each.items() if k not in gone} for each in self))

    def renamed(self, labels: Iterable[tuple[str, str]]) -> Descriptions:
        """With each description under its new code too. A code that stays in use keeps its own."""
        pairs = [(Site.of(old).name, Site.of(new).name) for old, new in labels]
        pairs.sort(key=lambda pair: pair[0] != pair[1])
        return Descriptions(*(_renamed(each, pairs) for each in self))


UNDESCRIBED = Descriptions({}, {})


def union(dicts: Sequence[Mapping[Any, Any]]) -> dict[Any, Any]:
    """The first value for each key; but numbers that differ describe no more than their input."""
    found = defaultdict(list)
    for each in dicts:
        for key, value in each.items():
            found[key].append(value)
    united = {}
    for key, values in found.items():
        if all(isinstance(value, dict) for value in values):
            united[key] = union(values)
        elif not all(isinstance(value, Real) for value in values) or len(np.unique(values)) == 1:
            united[key] = values[0]
    return united


def _codes(layout: Layout) -> set[str]:
    return {Site.of(label).name for group in layout.groups for label in group.labels or ()}


def _renamed(described: Mapping[str, Any], pairs: list[tuple[str, str]]) -> dict[str, Any]:
    moved = union([{new: described[old]} for old, new in pairs if old in described])
    return {**described, **moved}
