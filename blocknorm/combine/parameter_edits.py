"""Operations that change single parameters: fix them, rename them, move their a priori values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import labels as labelling
from blocknorm.combine.selection import Selected, selected_parameters
from blocknorm.errors import InputError, InputTypeError, UnknownNameError
from blocknorm.model.arithmetic import shifted
from blocknorm.model.assembly import assemble
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.facts import CONSTRAINED
from blocknorm.model.groups import Group, Selector, labels_of
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import GroupMap, ParameterMap, layout_with, subset
from blocknorm.model.provenance import Origin
from blocknorm.model.rows import make_rows


def fix(neq: NormalEquations, selection: Selected) -> NormalEquations:
    """Hold parameters at their a priori values, and take them out of the equations.

    To hold them at other values, call `set_apriori` first. Single components cannot leave their
    blocks, so they stay, and get exact conditions with the name `fixed`.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    selection : Selection or Group or type or str or tuple
        What to fix. A group, a type, a name or a kind stands for all its blocks, and a pair
        `(group, index)` for those with these indices or under this mask.

    Returns
    -------
    NormalEquations
        New equations without these blocks, and so with more degrees of freedom. A group with no
        blocks left is gone. The remaining blocks of a group are numbered anew.

    Raises
    ------
    InputError
        If nothing is selected, or the selection includes a chain, its start or its inputs.
        Constrain those instead.
    """
    system = system_of(neq)
    layout, chosen = system.layout, {}
    for g, index, parts in selected_parameters(layout, selection):
        if len(parts) == layout.sizes[g]:
            chosen[g] = index
            continue
        term = layout.groups[g].at(index, np.eye(layout.sizes[g])[parts])
        rows = make_rows(
            layout, np.zeros((len(index), len(parts))), [term], 0.0, None, conditions=True
        )
        system = system.plus(assemble(layout, rows, "fixed", CONSTRAINED))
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
    return equations_of(mapping.system(system), neq.metadata)


def rename(
    neq: NormalEquations,
    group: Selector,
    *,
    name: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> NormalEquations:
    """Give a group another name, or some of its blocks other labels.

    This changes the parameters with which `stack` merges them.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    group : Group or type or str
        One group, given as the object, its type, its name or its kind.
    name : str, optional
        The group's new name.
    labels : dict, optional
        The labels to change, as `{old: new}`. A block with no label goes by its index.

    Returns
    -------
    NormalEquations
        New equations with the same numbers and the new names.

    Raises
    ------
    InputError
        If `group` matches no group or several, another group has the new name, an old label does
        not exist, or labels are given for a chain.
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
    pairs = [*zip(labels_of(old).tolist(), labels_of(new).tolist(), strict=True)]
    # A block with another label is another parameter, which no earlier reduction knows.
    positions = np.arange(layout.length)
    positions[layout.span(g)][np.repeat([a != b for a, b in pairs], old.size).astype(bool)] = -1
    now = {old.name: new.name if positions.min(initial=0) >= 0 else None}

    def follow(origin: Origin) -> Origin:
        return origin.mapped(positions, np.ones(layout.length), now, ())

    parts = (replace(each, facts=each.facts.selected(follow)) for each in system.contributions)
    system = replace(system, descriptions=system.descriptions.renamed(pairs))
    system = system.rebuilt(parts, layout_with(layout, {g: new}), system.order)
    return equations_of(system, neq.metadata)


def set_apriori(neq: NormalEquations, selection: Selected, values: ArrayLike) -> NormalEquations:
    """Refer the equations to other a priori values.

    The corrections change, and the estimates do not. Constraints go on pulling towards the same
    values as before. The equations are shifted linearly; no partial derivative is computed anew.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    selection : Selection or Group or type or str
        The blocks concerned. A group, a type, a name or a kind stands for all its blocks.
    values : array_like
        The new a priori values, in the parameters' units. For each group with k selected blocks
        they are broadcast to `(k, size)`; where `size` is 1, `(k,)` will do. A group without a
        priori values counts as having had zeros.

    Returns
    -------
    NormalEquations
        New equations, whose groups have the new values.

    Raises
    ------
    InputError
        If nothing is selected, `values` do not fit or are not finite, or a chain is selected
        instead of its start or inputs.
    """
    system = system_of(neq)
    layout, changed = system.layout, {}
    old = layout.apriori()
    for chosen in selected_parameters(layout, selection):
        (g, index, parts), group = chosen, layout.groups[chosen.group]
        if g in layout.chains:
            raise InputError(f"the states of {group.name!r} follow from its start and inputs")
        apriori = old[layout.span(g)].reshape(-1, group.size).copy()
        apriori[np.ix_(index, parts)] = chosen.spread(layout, index, values, "apriori")
        changed[g] = group.replace(apriori=apriori)
    new = layout_with(layout, changed)
    moved = shifted(system, new.apriori() - old)
    return equations_of(system.rebuilt(moved, new, system.order), neq.metadata)


def _relabelled(group: Group, labels: Mapping[str, str]) -> list[str]:
    if not isinstance(labels, Mapping):
        raise InputTypeError(f"labels must be {{old: new}}, not {labels!r}")
    old, new = labels_of(group).tolist(), dict[str, str]()
    known = dict.fromkeys(old)
    for key, value in labels.items():
        label = labelling.one(key, "an old label")
        if not (found := [label] if label in known else labelling.alike(label, known)):
            raise UnknownNameError(f"{group.name!r} has no label {label!r}")
        new |= dict.fromkeys(found, labelling.one(value, f"the new label of {label!r}"))
    return list(map(new.get, old, old))
