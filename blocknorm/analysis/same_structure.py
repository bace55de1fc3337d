"""Whether equations have the structure that a schedule was made for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles, same_blocks
from blocknorm.plan.structure import coupling


def group_difference(ours: Layout, theirs: Layout) -> str | None:
    """How the groups of two systems, or their order in time, differ; None if they do not."""
    if ours is theirs:
        return None
    if list(ours.numbers) != list(theirs.numbers) or ours.chains != theirs.chains:
        return f"{ours.listing()} in the schedule, but {theirs.listing()} in the equations"
    for a, b in zip(ours.groups, theirs.groups, strict=True):
        if (a.count, a.size, a.kinds) != (b.count, b.size, b.kinds):
            return f"the schedule has {a!r}, but the equations have {b!r}"
    times = [(a.times, b.times) for a, b in zip(ours.groups, theirs.groups, strict=True)]
    if all(np.array_equal(a, b) for a, b in times):  # type: ignore[arg-type]
        return None
    for group, old, new in zip(ours.groups, _time_ranks(ours), _time_ranks(theirs), strict=True):
        if not np.array_equal(old, new):
            return f"the blocks of {group.name!r} lie in another time order"
    return None


def _time_ranks(layout: Layout) -> list[Ints]:
    """For each group, the places of its times among all times of the same type."""
    ranks = [np.empty(0, np.int64)] * len(layout.groups)
    for kind in "fM":
        timed = {
            g: group.times
            for g, group in enumerate(layout.groups)
            if group.times is not None and group.times.dtype.kind == kind
        }
        if timed:
            places = np.argsort(np.argsort(np.concatenate([*timed.values()]), kind="stable"))
            ends = np.cumsum([len(times) for times in timed.values()])
            for g, part in zip(timed, np.split(places, ends[:-1]), strict=True):
                ranks[g] = part
    return ranks


def same_tiles(ours: Sequence[Tiles], theirs: Sequence[Tiles]) -> bool:
    """Whether two lists have the same tiles in the same order."""
    return ours is theirs or (
        len(ours) == len(theirs)
        and all(
            (a.a, a.b, a.values.shape) == (b.a, b.b, b.values.shape) and same_blocks(a, b)
            for a, b in zip(ours, theirs, strict=True)
        )
    )


def pattern_difference(
    layout: Layout, ours: Sequence[Tiles], theirs: Sequence[Tiles]
) -> str | None:
    """A tie of theirs that we lack, however each pattern is split into tiles; None if none."""
    for g, h in sorted({(min(t.a, t.b), max(t.a, t.b)) for t in theirs}):
        rows, cols = (coupling(layout, theirs, g, h) > coupling(layout, ours, g, h)).nonzero()
        if len(rows):
            a, b = layout.groups[g].name, layout.groups[h].name
            return f"{a}[{rows[0]}] is tied to {b}[{cols[0]}] in the equations alone"
    return None
