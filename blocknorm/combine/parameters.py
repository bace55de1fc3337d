"""Operations that change single parameters: fix them, rename them, move their a priori values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.combine import provenance
from blocknorm.combine.contributions import shifted
from blocknorm.combine.identity import labels_of
from blocknorm.combine.parameter_map import GroupMap, ParameterMap, apriori_of, layout_with, subset
from blocknorm.combine.selection import Selection, selected, spread_over
from blocknorm.errors import InputError, InputTypeError, UnknownNameError
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import Group, Selector
from blocknorm.model.layout import Layout
from blocknorm.model.system import System


def fix(neq: NormalEquations, selection: Selection | Selector) -> NormalEquations:
    """Hold parameters at their a priori values, and take them out of the equations.

    To hold them at other values, call `set_apriori` first.

    Parameters
    ----------
    neq : NormalEquations
    selection : Selection, Group, type or str
        It cannot include a chain, its start or its inputs.

    Returns
    -------
    NormalEquations
        With as many more degrees of freedom. A group with no blocks left is gone.
    """
    system = system_of(neq)
    layout, chosen = system.layout, selected(system.layout, selection)
    groups: list[Group] = []
    group_maps: list[GroupMap | None] = []
    for g, group in enumerate(layout.groups):
        if g in chosen and g in layout.chained:
            raise InputError(
                f"{group.name!r} is part of a chain: constrain it instead of fixing it"
            )
        kept = np.ones(group.count, bool)
        kept[chosen.get(g, [])] = False
        if g in chosen and not kept.any():
            group_maps.append(None)
            continue
        group, group_map = subset(group, kept)
        groups.append(group)
        group_maps.append(group_map)
    mapping = ParameterMap(layout, Layout(groups), group_maps)
    parts = map(mapping.contribution, system.contributions)
    return equations_of(
        System.of(mapping.new, parts, mapping.order(system.order)),
        provenance.updated(neq.metadata, groups={layout.groups[g].name: None for g in chosen}),
    )


def rename(
    neq: NormalEquations,
    group: Selector,
    *,
    name: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> NormalEquations:
    """Give a group or some of its blocks other names, and so another identity in a stack.

    Parameters
    ----------
    neq : NormalEquations
    group : Group, type or str
    name : str, optional
        The group's new name.
    labels : dict, optional
        `{old: new}`. A block with no label goes by its index.

    Returns
    -------
    NormalEquations
    """
    system = system_of(neq)
    layout = system.layout
    g = layout.find(group)
    old = new = layout.groups[g]
    if labels is not None:
        if g in layout.chains:
            raise InputError(f"the states of {old.name!r} have no labels")
        new = new.replace(labels=_relabelled(old, labels))
    if name is not None:
        new = new.replace(name=name)
    now = new.name if new.labels == old.labels else None
    return equations_of(
        replace(system, layout=layout_with(layout, {g: new})),
        provenance.updated(neq.metadata, groups={old.name: now}),
    )


def set_apriori(
    neq: NormalEquations, selection: Selection | Selector, values: ArrayLike
) -> NormalEquations:
    """The same problem about other a priori values: corrections change, and estimates do not.

    Constraints go on pulling towards the values that they pulled towards before.

    Parameters
    ----------
    neq : NormalEquations
    selection : Selection, Group, type or str
    values : array_like
        Broadcast to the selected blocks of each group. A group that had none had zeros.

    Returns
    -------
    NormalEquations
    """
    system = system_of(neq)
    layout, changed = system.layout, {}
    old = apriori_of(layout)
    for g, index in selected(layout, selection).items():
        group = layout.groups[g]
        if g in layout.chains:
            raise InputError(f"the states of {group.name!r} follow from its start and inputs")
        apriori = old[layout.span(g)].reshape(-1, group.size).copy()
        apriori[index] = spread_over(group, index, values, "apriori")
        changed[g] = group.replace(apriori=apriori)
    new = layout_with(layout, changed)
    parts = shifted(system, apriori_of(new) - old)
    return equations_of(System.of(new, parts, system.order), neq.metadata)


def _relabelled(group: Group, labels: Mapping[str, str]) -> list[str]:
    if not isinstance(labels, Mapping):
        raise InputTypeError(f"labels must be {{old: new}}, not {labels!r}")
    old, new = labels_of(group).tolist(), {str(a): str(b) for a, b in labels.items()}
    if unknown := new.keys() - old:
        raise UnknownNameError(f"{group.name!r} has no label {min(unknown)!r}")
    return list(map(new.get, old, old))
