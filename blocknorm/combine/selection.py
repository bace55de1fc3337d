"""The parameters that an operation's argument selects."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, UnknownNameError
from blocknorm.model.groups import Group, Selector, spread_over
from blocknorm.model.layout import Layout
from blocknorm.plan.selection import Selection, blocks_of, require_whole_blocks

Selected = Selection | Selector | tuple[Selector, ArrayLike]


def selected(layout: Layout, selection: Selected, purpose: str) -> dict[int, Ints]:
    """The selected blocks of each group that has any; at least one."""
    require_whole_blocks(as_selection(selection), purpose)
    return {g: index for g, index, _ in selected_parameters(layout, selection)}


class Chosen(NamedTuple):
    """Some components of some blocks of a group."""

    group: int
    blocks: Ints
    components: Ints

    def spread(
        self, layout: Layout, index: Ints, values: ArrayLike, what: str, **options: bool
    ) -> Floats:
        """As `spread_over`, with one column for each of the components."""
        group = layout.groups[self.group]
        if not np.array_equal(self.components, np.arange(group.size)):
            names, units = (
                each and [each[k] for k in self.components]
                for each in (group.components, group.units)
            )
            blocks: dict[str, Any] = {
                "count": group.count,
                "labels": group.labels,
                "times": group.times,
            }
            group = Group(
                group.name, size=len(self.components), components=names, units=units, **blocks
            )
        return spread_over(group, index, values, what, **options)


def selected_parameters(layout: Layout, selection: Selected) -> list[Chosen]:
    selection = as_selection(selection)
    if not (found := blocks_of(selection, layout)):
        raise UnknownNameError(f"{selection!r:.300} selects nothing")
    return [Chosen(g, index, _parts(selection, layout.groups[g])) for g, index in found.items()]


def as_selection(given: Selected) -> Selection:
    if isinstance(given, tuple) and len(given) == 2:
        return Selection(given[0], index=given[1])
    return given if isinstance(given, Selection) else Selection(given)  # type: ignore[arg-type]


def _parts(selection: Selection, group: Group) -> Ints:
    known = {name: k for k, name in enumerate(group.components or ())} | {
        k: k for k in range(group.size)
    }
    wanted = range(group.size) if selection.components is None else selection.components
    for each in (each for each in wanted if each not in known):
        names = ", ".join(map(repr, group.components or range(group.size)))
        raise UnknownNameError(f"{group.name!r} has no component {each!r}, only {names}")
    if len(set(parts := [known[each] for each in wanted])) < len(parts):
        raise InputError(f"a component of {group.name!r} is selected twice")
    return np.array(parts, np.int64)
