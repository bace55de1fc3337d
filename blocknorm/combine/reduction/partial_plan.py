"""A plan run only up to its `Solve`: its tape, and the groups and constraints that remain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Ints
from blocknorm.combine.reduction.last_states import with_sound_last_states
from blocknorm.errors import PlanError
from blocknorm.model.chain import Chain, last_state
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import GroupMap, ParameterMap, subset
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiling import split
from blocknorm.plan.plan import Plan


def partial_tape(system: System, plan: Plan, memory_limit: float | None) -> tuple[System, Tape]:
    """A tape that leaves what the plan says, and the system in tiles that allow it.

    Only a last state that cannot be handed on goes against the plan.
    """
    analysis, layout = Analysis(system, plan, partial=True), system.layout
    stages = analysis.tape.stages
    parted = {g for g, left in enumerate(stages.left) if left.any() and not left.all()}
    parted -= layout.chains.keys()
    for c in stages.expanded:
        if layout.chains[c].inputs in parted:
            raise PlanError(
                f"'{plan}' eliminates a part of {layout.groups[layout.chains[c].inputs].name!r}, "
                f"which drives {layout.groups[c].name!r}: a reduction takes all of it or none"
            )
    if any(
        (t.a in parted and t.height > layout.sizes[t.a])
        or (t.b in parted and t.width > layout.sizes[t.b])
        for t in system.tiles
    ):
        parts = [
            replace(each, tiles=tuple(split(layout, tiles, parted) for tiles in each.tiles))
            for each in system.contributions
        ]
        system = replace(system, contributions=tuple(parts))
        analysis = Analysis(system, plan, partial=True)
    tape = analysis.tape_for(system, memory_limit)
    return system, with_sound_last_states(system, plan, tape, memory_limit)


def remaining_groups(layout: Layout, tape: Tape) -> ParameterMap:
    """The way from all groups to what is left of them."""
    stages, kept = tape.stages, np.zeros(layout.length, bool)
    kept[tape.remaining] = True
    gone = {g for c in stages.swept for g in layout.chains[c]} | {*stages.opened}
    unswept = layout.chains.keys() - {*stages.swept, *stages.opened}
    linked = {g for c in unswept for g in layout.chains[c]}
    groups: list[Group] = []
    group_maps: list[GroupMap | None] = []
    for g, group in enumerate(layout.groups):
        left = kept[layout.span(g)][:: group.size]
        if g in gone or not (left.any() or g in linked):
            group_maps.append(None)
            continue
        if g in stages.swept:
            assert isinstance(group, Chain)
            times = group.inputs.times
            group = last_state(group, None if times is None or not len(times) else times[-1:])
            group_map = GroupMap(group.name, np.where(left, 0, -1))
        else:
            group, group_map = subset(group, left)
        groups.append(group)
        group_maps.append(group_map)
    return ParameterMap(layout, Layout(groups), group_maps)


def constraints_on_remainder(system: System, tape: Tape) -> list[int]:
    """The constraints that the elimination does not involve; of one name, all or none."""
    found = [k for k, each in enumerate(system.contributions) if each.constraint]
    if not found:
        return []
    layout, kept = system.layout, np.zeros(system.layout.length, bool)
    kept[tape.remaining] = True
    kept[layout.positions(tape.stages.swept)] = False
    found = [k for k in found if kept[_touched(layout, system.contributions[k])].all()]
    parts = enumerate(system.contributions)
    involved = {each.name for k, each in parts if each.constraint and k not in found} - {None}
    return [k for k in found if system.contributions[k].name not in involved]


def _touched(layout: Layout, each: Contribution) -> Ints:
    return each.rows.matrix(layout).indices if each.rows and each.bordered else each.index
