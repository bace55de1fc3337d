"""Noticing an input that is given twice, whose observations would count as new ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import warn
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, System
from blocknorm.printing import listing


def warn_of_repeats(names: Sequence[str], marks: Sequence[set[Hashable]]) -> None:
    """An input repeats another if that has all its marks. One with no marks repeats nothing."""
    holders: dict[Hashable, set[int]] = defaultdict(set)
    for k, own in enumerate(marks):
        for mark in own:
            holders[mark].add(k)
    repeats = []
    for k, own in enumerate(marks):
        others = set.intersection(*(holders[mark] for mark in own)) if own else set()
        first = min((j for j in others if j < k or marks[j] != own), default=None)
        if first is not None:
            repeats.append(f"{names[k]} repeats {names[first]}")
    if repeats:
        warn(
            f"{listing(repeats, 3)}. The same data count twice, so standard deviations come out "
            "too small: give each input once"
        )


def marks_of(systems: Sequence[System]) -> list[set[Hashable]]:
    """One for each batch of observations. Without misclosures, as in a design, there is none.

    A file may hold the sum of several batches, so systems with equal sums get equal marks.
    """
    by_sum: dict[Hashable, set[Hashable]] = {}
    found = []
    for system in systems:
        parts = [each for each in system.contributions if _has_data(each)]
        apriori = system.layout.apriori()
        own = {_mark(system.layout, [each], apriori) for each in parts}
        found.append(by_sum.setdefault(_mark(system.layout, parts, apriori), own) if own else own)
    return found


def _has_data(part: Contribution) -> bool:
    """A published solution with no a priori values of its own has its data in ours."""
    return not part.constraint and bool(part.rhs.any() or part.estimates is not None)


def _mark(layout: Layout, parts: Sequence[Contribution], apriori: Floats) -> Hashable:
    """Sums that outlast a file's rounding, and the parameter with the largest right-hand side."""
    index, place = np.unique(np.concatenate([each.index for each in parts]), return_inverse=True)
    b = np.bincount(place, np.concatenate([each.rhs for each in parts]))
    position = index[b.argmax()]
    g = int(np.searchsorted(layout.offsets, position, "right")) - 1
    group, block = layout.groups[g], (position - layout.offsets[g]) // layout.sizes[g]
    label = group.labels[block] if group.labels else str(block)
    time = None if group.times is None else group.times[block]
    lpl = sum(each.lpl or 0.0 for each in parts)
    sums = b.max(), np.abs(b).sum(), lpl, np.abs(apriori[index]).sum()
    values = None if b.any() else np.sort(apriori[index]).tobytes()  # a sum is too coarse for these
    return group.name, label, time, values, *(f"{each:.8e}" for each in sums)
