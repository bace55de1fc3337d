"""Choosing blocks of parameters by group, type, label and time."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable, Set
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks, times
from blocknorm.arguments import labels as labelling
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.containers import Axis, axes_of, unwrap
from blocknorm.arguments.times import Time
from blocknorm.arrays import Ints
from blocknorm.errors import InputError, OutOfRangeError, UnknownNameError, warn
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group, Selector, block_axis, labels_of, word_for
from blocknorm.model.layout import Layout
from blocknorm.model.sites import Site, SiteIndex
from blocknorm.plan.structure import Structure
from blocknorm.printing import listing

Patterns = str | int | Iterable[str | int]


@dataclass(frozen=True, init=False, repr=False)
class Selection:
    """A choice of blocks by group, label, time and index, and of their components.

    It is tied to no equations, and serves any that it fits. A block is selected if it meets all the
    conditions given. In a `Plan`, a selection is a step that eliminates its blocks, and it may
    stand for a group in `Eliminate` and `Sweep`. Each argument
    can be read as an attribute of the same name.

    Parameters
    ----------
    *groups : Group or type or str
        The groups to choose from. An object is kept as its name and a type as its kind. Each such
        word selects the group of that name and every group of that kind. The default is all groups
        except chains, whose starts and inputs are included.
    labels : str or sequence of str, optional
        The labels to select, or patterns with `*`, `?` and `[...]`. A block with no label goes by
        its index. Each label or pattern must match something when the selection is used. A word
        that is no label may name a site in another case or by its short name. A label stands for
        one solution of a site, so `ALIC` warns if there is also an `ALIC:A:2`: write `ALIC*` for
        all, or `ALIC:A:1` for the first.
    exclude : str or sequence of str, optional
        Labels or patterns to leave out. These too must each match something.
    start, end : float or datetime64 or str, optional
        Only blocks with `start <= time < end` are selected. Give seconds or dates, as the groups
        have them. If no groups are named, those without such times are left out.
    index : array_like, optional
        The indices of the blocks to select, in the order wanted, or a mask with a bool for each
        block of the group. Where a function takes a selection, `(group, index)` is short for this.
    components : str or int or a sequence of them, optional
        Within each block, only these parameters, by name or by number. `fix`, `set_apriori`,
        `constrain` and `constrain_relative` take such a selection.

    Raises
    ------
    InputError
        If a group is not given as an object, a type or a word, or `start` or `end` is neither
        seconds nor a date.
    """

    groups: tuple[str, ...]
    labels: tuple[str, ...] | None
    exclude: tuple[str, ...] | None
    start: Time | None
    end: Time | None
    index: tuple[int, ...] | tuple[bool, ...] | None
    components: tuple[str | int, ...] | None
    _mask_axes: tuple[Axis, ...] = field(default=(), compare=False)

    def __init__(
        self,
        *groups: Selector,
        labels: Patterns | None = None,
        exclude: Patterns | None = None,
        start: Time | str | None = None,
        end: Time | str | None = None,
        index: ArrayLike | None = None,
        components: Patterns | None = None,
    ) -> None:
        vars(self).update(
            groups=tuple(map(word_for, groups)),
            labels=_patterns(labels, "labels"),
            exclude=_patterns(exclude, "exclude"),
            start=None if start is None else times.one(start, "start"),
            end=None if end is None else times.one(end, "end"),
            index=None if index is None else _index(index),
            components=None if components is None else _components(components),
            _mask_axes=axes_of(index),
        )

    def __repr__(self) -> str:
        given = {
            k: v
            for k, v in vars(self).items()
            if k not in ("groups", "_mask_axes") and v is not None
        }
        options = [f"{k}={v!r}" for k, v in given.items()]
        return f"Selection({', '.join([*map(repr, self.groups), *options])})"

    def indices(self, neq: NormalEquations) -> dict[str, Ints]:
        """Find the blocks that the selection stands for in given equations.

        Parameters
        ----------
        neq : NormalEquations
            The equations. They are not changed.

        Returns
        -------
        dict of str to numpy.ndarray
            For the name of each group with selected blocks, a vector of their indices: in rising
            order, or in that of `index`. It is empty if no block meets all conditions.

        Raises
        ------
        InputError
            If a group, a label or a pattern matches nothing, or a named group has no times of the
            kind that `start` and `end` have.
        """
        layout = system_of(neq).layout
        return {layout.groups[g].name: index for g, index in blocks_of(self, layout).items()}

    def order(self, structure: Structure) -> list[tuple[str, Ints]]:
        """Choose the blocks to eliminate when the selection is a step of a plan.

        Parameters
        ----------
        structure : Structure
            The view of the equations that the analysis passes to each step.

        Returns
        -------
        list of tuple
            Pairs of a group's name and a rising vector of its selected blocks, without those that
            an earlier step eliminates.

        Raises
        ------
        InputError
            In the same cases as `indices`.
        """
        require_whole_blocks(self, "a plan")
        found = in_named_order(self, Layout(structure.groups))
        names = [structure.groups[g].name for g in found]
        pairs = zip(names, found.values(), strict=True)
        return [(name, np.intersect1d(i, structure.remaining(name))) for name, i in pairs]


def in_named_order(selection: Selection, layout: Layout) -> dict[int, Ints]:
    """As `blocks_of`, with the groups in the order in which the selection names them."""
    found = blocks_of(selection, layout)
    named = [g for word in selection.groups for g in layout.matches(word)]
    return {g: found[g] for g in (*named, *found) if g in found}


def blocks_of(selection: Selection, layout: Layout) -> dict[int, Ints]:
    named = sorted({g for word in selection.groups for g in layout.select(word)})
    numbers = named or [g for g in range(len(layout.groups)) if g not in layout.chains]
    masks = {g: _in_span(selection, layout.groups[g]) for g in numbers}
    for patterns, wanted in ((selection.labels, True), (selection.exclude, False)):
        if patterns is not None:
            settled = (selection.exclude or ()) if wanted else ()
            matched = _matching([layout.groups[g] for g in numbers], patterns, settled)
            masks = {g: masks[g] & (m == wanted) for g, m in zip(numbers, matched, strict=True)}
    found = {g: _indexed(selection, layout.groups[g], mask) for g, mask in masks.items()}
    return {g: index for g, index in found.items() if len(index)}


def _indexed(selection: Selection, group: Group, mask: np.ndarray) -> Ints:
    if selection.index is None:
        return np.flatnonzero(mask)
    index = np.array(selection.index)
    if index.dtype != bool:
        index = checks.indices(index, group.count, f"index of {group.name!r}")
        return index[mask[index]]
    index = aligned(index, selection._mask_axes, [block_axis(group)], "the mask")  # noqa: SLF001
    if len(index) != group.count:
        raise InputError(
            f"the mask has {len(index)} elements, but {group.name!r} has {group.count} blocks"
        )
    return np.flatnonzero(mask & index)


def _in_span(selection: Selection, group: Group) -> np.ndarray:
    mask = np.ones(group.count, bool)
    for bound, compare in ((selection.start, np.greater_equal), (selection.end, np.less)):
        if bound is not None:
            if not selection.groups and not _comparable(group, bound):
                return np.zeros(group.count, bool)
            mask &= compare(times.seconds_between(bound, times_of(group, bound)), 0)
    return mask


def require_whole_blocks(selection: Selection, purpose: str) -> None:
    if selection.components is not None:
        raise InputError(f"{purpose} takes whole blocks, and no selection of components")


def _components(given: Patterns) -> tuple[str | int, ...]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
    if not listed or any(isinstance(each, bool | np.bool_) for each in listed):
        raise InputError(f"components must be names or numbers, at least one, not {given!r}")
    return tuple(str(c) if isinstance(c, str) else checks.natural(c, "a component") for c in listed)


def _index(given: ArrayLike) -> tuple[int, ...]:
    array, _ = unwrap(given, "index")
    if array.dtype != bool:
        if array.dtype.kind in "if" and (array < 0).any():
            raise OutOfRangeError(f"index {array.min()} is negative: blocks are counted from 0")
        array = checks.indices(given, 2**62, "index").reshape(-1)
        if len(np.unique(array)) < len(array):
            raise InputError("index selects a block twice")
    elif array.ndim != 1:
        raise InputError(f"a mask needs one bool for each block, but has the shape {array.shape}")
    return tuple(array.tolist())


def times_of(group: Group, like: Time) -> np.ndarray:
    """The group's times, which must be of the same type as another time."""
    if group.times is None:
        raise InputError(f"{group.name!r} has no times")
    if not _comparable(group, like):
        raise InputError(f"the times of {group.name!r} are {group.times.dtype}, unlike {like!r}")
    return group.times


def _comparable(group: Group, time: Time) -> bool:
    return group.times is not None and (group.times.dtype.kind == "f") == isinstance(time, float)


def _patterns(given: Patterns | None, what: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    if labelling.is_single(given):
        return (labelling.one(given, what),)
    return labelling.several([*given] if isinstance(given, Set) else given, what)


def _matching(
    groups: list[Group], patterns: tuple[str, ...], settled: tuple[str, ...] = ()
) -> list[np.ndarray]:
    """For each group, which blocks match. A pattern that matches nothing is taken for a slip.

    Labels that are spelt so come first; only without any does a word stand for a site. The patterns
    `settled` say what is to become of other solutions of a site.
    """
    labels = np.concatenate([np.empty(0, str), *map(labels_of, groups)])
    known = dict.fromkeys(labels.tolist())
    sites = [*_site_labels(groups)]
    index = SiteIndex(map(Site.of, sites))
    found, meant = set[str](), set[str]()
    for pattern in patterns:
        of_site = [sites[k] for k in index.matching(pattern)]
        matches = _spelt(pattern, known) or of_site
        if not matches:
            names = ", ".join(repr(group.name) for group in groups[:12])
            raise UnknownNameError(f"no label of {names} matches {pattern!r}")
        found.update(matches)
        meant.update(of_site)
    missed = sorted(meant.difference(found, *(_spelt(each, known) for each in settled)))
    if missed:
        first = Site.of(missed[0])
        warn(
            f"a selection by {listing(patterns)} goes by whole labels, and so passes over "
            f"{listing(missed)}. Name these too, or write {first.name}:{first.point}:1 for just "
            "the first solution of a site"
        )
    ends = np.cumsum([group.count for group in groups])
    return np.split(np.isin(labels, [*found]), ends[:-1]) if groups else []


def _spelt(pattern: str, known: dict[str, None]) -> list[str]:
    if pattern in known:
        return [pattern]
    matches = [*filter(re.compile(fnmatch.translate(pattern)).match, known)]
    return matches or labelling.alike(pattern, known)


def _site_labels(groups: list[Group]) -> set[str]:
    """Those of stations, and in other groups those of sites with several points or solutions."""
    found: set[str] = set()
    for group in groups:
        labels = {*(group.labels or ())}
        if not {"station", "velocity"} & {*group.kinds}:
            names = {Site.of(label).name for label in labels if ":" in label}
            labels = {label for label in labels if names and Site.of(label).name in names}
        found |= labels
    return found
