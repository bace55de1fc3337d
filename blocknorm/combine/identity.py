"""Which parameters of several groups are the same: those of one label, time and component."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.arguments.times import joined, seconds_between
from blocknorm.arguments.units import ratio
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, warn
from blocknorm.model import axes
from blocknorm.model.groups import Group, Invented, derived, has_labels, invented_of, labels_of
from blocknorm.model.parameter_map import GroupMap


class Union(NamedTuple):
    """A group with the parameters of several, and the way into it from each."""

    group: Group
    group_maps: list[GroupMap]
    ambiguous: str | None  # a block whose identity repeats in one group and occurs in another
    doubts: list[str]  # what had to be assumed


def unite(groups: Sequence[Group], *, timeless: bool = False) -> Union:
    """The union of groups, under the first name. Each parameter is as its first holder has it.

    Blocks that repeat an identity stay distinct, and pair off in their order.
    """
    first = groups[0]
    blocks, labels, times, ambiguous = _blocks(groups, timeless)
    parts, components = _components(groups)
    size = first.size if components is None else len(components)
    factors, units = _units(groups, parts, size)
    group_maps = [GroupMap(first.name, *each) for each in zip(blocks, parts, factors, strict=True)]

    typed = max(groups, key=lambda group: len(group.kinds))
    for group in groups:
        if not {*group.kinds} <= {*typed.kinds}:
            raise InputError(
                f"{first.name!r} is of kind {typed.kind!r} in one system and {group.kind!r} in "
                "another: rename one of them"
            )
    count = first.count if labels is None else len(labels)
    invented = _invented(groups, blocks, count, times, timeless)
    doubts = [*_doubts(groups, blocks, times if labels and not timeless else None)]
    doubts += _doubts_of_components(groups)
    unchanged = (
        invented == invented_of(first)
        and labels is None
        and (components, units) == (first.components, first.units)
    )
    dated = any(group.apriori is not None for group in groups)
    if unchanged and typed is first and (first.apriori is not None or not dated):
        return Union(first, group_maps, ambiguous, doubts)
    if labels is None:
        labels, times = first.labels, first.times
    elif all(g.labels is None for g in groups) and labels == tuple(map(str, range(count))):
        labels = None
    group = derived(
        typed.replace(labels=typed.labels),  # whether they are invented is judged anew
        invented,
        name=first.name,
        count=count,
        size=size,
        labels=labels,
        components=components,
        times=times,
        apriori=_apriori(groups, group_maps, count, size) if dated else None,
        units=units,
    )
    return Union(group, group_maps, ambiguous, doubts)


def warn_invented_times(group: Group, what: str) -> None:
    if Invented.TIMES in invented_of(group):
        warn(
            f"blocks of {group.name!r} were merged by ignore_times and kept only their first time, "
            f"on which {what} now rest"
        )


def _blocks(
    groups: Sequence[Group], timeless: bool
) -> tuple[list[Ints | None], tuple[str, ...] | None, np.ndarray | None, str | None]:
    """Each group's blocks in the union, with its labels and times; None if all are alike."""
    first = groups[0]
    alike = all(
        (group.count, group.labels) == (first.count, first.labels)
        and (group.times is first.times or _same_times(group, first))
        for group in groups
    )
    if alike and (first.labels is None or len({*first.labels}) == first.count):
        return [None] * len(groups), None, None, None

    labels, times = np.concatenate([*map(labels_of, groups)]), _times(groups, timeless)
    owner = np.repeat(np.arange(len(groups)), [group.count for group in groups])
    named = _numbered(labels)
    key = named if times is None else _numbered(named * len(labels) + _numbered(times))
    own = _numbered(key * len(groups) + owner)
    order = np.argsort(own, kind="stable")
    repeat = np.empty(len(own), np.int64)
    repeat[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
    key = named if timeless else key
    shared = np.bincount(key)[key] > np.bincount(own)[own]
    clash = np.flatnonzero((repeat > 0) & shared)
    ambiguous = f"{first.name}[{labels[clash[0]]}]" if len(clash) else None

    _, firsts, inverse = np.unique(key * len(key) + repeat, True, True)
    places = np.argsort(np.argsort(firsts))[inverse]
    firsts = np.sort(firsts)
    blocks = [
        None if np.array_equal(each, np.arange(len(each))) else each
        for each in np.split(places, np.cumsum([group.count for group in groups])[:-1])
    ]
    return (
        blocks,
        tuple(labels[firsts].tolist()),
        None if times is None else times[firsts],
        ambiguous,
    )


def _invented(
    groups: Sequence[Group],
    blocks: Sequence[Ints | None],
    count: int,
    times: np.ndarray | None,
    timeless: bool,
) -> Invented:
    """What the union has that no group told."""
    invented = Invented.NOTHING
    for group, places in zip(groups, blocks, strict=True):
        invented |= invented_of(group) & ~Invented.LABELS
        if timeless and times is not None:
            kept = times[: group.count] if places is None else times[places]
            if (kept != group.times).any():
                invented |= Invented.TIMES
    if not any(map(has_labels, groups)):
        named = any(g.labels is not None for g in groups) or any(b is not None for b in blocks)
        invented |= Invented.LABELS if named else Invented.NOTHING
    elif not any(b is None and g.count == count for g, b in zip(groups, blocks, strict=True)):
        invented |= Invented.ORDER
    if len({group.units is None for group in groups}) > 1:
        invented |= Invented.UNITS
    if len({group.apriori is None for group in groups}) > 1:
        invented |= Invented.APRIORI
    return invented


def _doubts(
    groups: Sequence[Group], blocks: Sequence[Ints | None], times: np.ndarray | None
) -> Iterator[str]:
    """An index that stands in for a label may part equal blocks, or join different ones."""
    name, labelled = groups[0].name, [group for group in groups if has_labels(group)]
    if not labelled and times is not None:
        epoch = _numbered(times)
        pairs = zip(groups, blocks, strict=True)
        own = (epoch[: group.count] if at is None else epoch[at] for group, at in pairs)
        most = np.zeros(len(times), np.int64)
        for epochs, counts in (np.unique(each, return_counts=True) for each in own):
            most[epochs] = np.maximum(most[epochs], counts)
        if (apart := np.bincount(epoch)[epoch] > most[epoch]).any():
            yield (
                f"{name!r} has no labels, and its blocks at {times[np.argmax(apart)]} have "
                "different indices in two inputs, so they stay apart. If they are one parameter, "
                "give them the same label"
            )
    numbered = all(group.labels == tuple(map(str, range(group.count))) for group in labelled)
    if not numbered and any(group.count and not has_labels(group) for group in groups):
        yield (
            f"{name!r} has labels in one input and none in another, so indices stand in for them "
            "there. Give it labels in every input"
        )


def _lacks_units(group: Group) -> bool:
    return group.units is None or Invented.UNITS in invented_of(group)


def _same_times(a: Group, b: Group) -> bool:
    if a.times is None or b.times is None or a.times.dtype.kind != b.times.dtype.kind:
        return False
    return a.count == b.count and not seconds_between(a.times, b.times).any()


def _numbered(values: np.ndarray) -> Ints:
    return np.unique(values, return_inverse=True)[1]


def _times(groups: Sequence[Group], timeless: bool) -> np.ndarray | None:
    words = {"f": "times in seconds", "M": "dates", "": "no times"}
    kinds = sorted({"" if group.times is None else group.times.dtype.kind for group in groups})
    if len(kinds) > 1 and not timeless:
        raise InputError(
            f"{groups[0].name!r} has {words[kinds[0]]} in one system and {words[kinds[1]]} in "
            "another: if its labels alone identify its blocks, list it in ignore_times"
        )
    times = [group.times for group in groups if group.times is not None]
    return joined(times, f"the times of {groups[0].name!r}") if times and len(kinds) == 1 else None


def _components(groups: Sequence[Group]) -> tuple[list[Ints | None], tuple[str, ...] | None]:
    first = axes.spellings(groups)
    spelt = [g.components and tuple(first.get(c, c) for c in g.components) for g in groups]
    named = list(dict.fromkeys(each for each in spelt if each is not None))
    if len(named) <= 1 and len({group.size for group in groups}) == 1:
        return [None] * len(groups), named[0] if named else None
    if any(len({*(group.components or ())}) < group.size for group in groups):
        found = " and ".join(dict.fromkeys(str(g.components or g.size) for g in groups))
        raise InputError(
            f"the components of {groups[0].name!r} cannot be matched: its blocks have {found}; "
            "name the components in every system"
        )
    components = tuple(dict.fromkeys(name for each in named for name in each))
    parts = [
        None if each == components else np.array([*map(components.index, each or ())])
        for each in spelt
    ]
    return parts, components


def _doubts_of_components(groups: Sequence[Group]) -> Iterator[str]:
    name = groups[0].name
    pair = next(axes.doubtful_pairs(groups), None)
    if pair:
        yield (
            f"{name!r} has the component {pair[0]!r} in one input and {pair[1]!r} in another, "
            "which stay apart. If they are one, give them one name and one sign"
        )
    named = next((group for group in groups if group.components), None)
    if named is None or "station" not in named.kinds or all(group.components for group in groups):
        return
    if (axes.to_xyz(named) != np.eye(named.size)).any():
        yield (
            f"{name!r} has the components {named.components} in one input. Those without names in "
            "another are taken in this order, and not as x, y and z: name them in every input"
        )


def _units(
    groups: Sequence[Group], parts: Sequence[Ints | None], size: int
) -> tuple[list[Floats | None], tuple[str, ...] | None]:
    """For each group its values over the union's, and the union's units."""
    stated = {group.units for group in groups} - {None}
    if not stated or (len(stated) == 1 and all(each is None for each in parts)):
        return [None] * len(groups), next(iter(stated), None)
    name, units, factors = groups[0].name, [""] * size, []
    for group, places in zip(groups, parts, strict=True):
        factor = np.ones(group.size)
        for k, unit in enumerate(group.units or ()):
            place = k if places is None else places[k]
            units[place] = units[place] or unit
            if (found := ratio(units[place], unit or units[place])) is None:
                raise InputError(
                    f"{name!r} is in {units[place]!r} in one system and in {unit!r} in another, "
                    "and these cannot be converted"
                )
            factor[k] = found
        factors.append(None if (factor == 1).all() else factor)
    if any(each is not None for each in factors) and any(map(_lacks_units, groups)):
        raise InputError(f"{name!r} has no units in one system, and several in the others")
    return factors, tuple(units)


def _apriori(
    groups: Sequence[Group], group_maps: Sequence[GroupMap], count: int, size: int
) -> Floats:
    """For each parameter the first value that was given; a zero that stands for none is not."""
    values = np.full((count, size), np.nan)
    for group, (_, blocks, parts, factor) in zip(groups, group_maps, strict=True):
        if group.apriori is not None:
            blocks = np.arange(group.count) if blocks is None else blocks
            blocks, firsts = np.unique(blocks, return_index=True)
            places = np.ix_(blocks, np.arange(group.size) if parts is None else parts)
            own = group.apriori.reshape(-1, group.size)[firsts] / (1 if factor is None else factor)
            own[without_apriori(group)[firsts]] = np.nan
            values[places] = np.where(np.isnan(values[places]), own, values[places])
    return np.nan_to_num(values)


def without_apriori(group: Group) -> np.ndarray:
    """Which parameters may have been given no a priori value, as `(count, size)`."""
    if group.apriori is None:
        return np.ones((group.count, group.size), bool)
    return (group.apriori.reshape(-1, group.size) == 0) & (Invented.APRIORI in invented_of(group))
