"""Adding normal equations by the identity of their parameters."""

from __future__ import annotations

import itertools
import operator
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blocknorm.arguments import checks, labels
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.containers import Axis, axes_of
from blocknorm.arrays import Floats
from blocknorm.combine.identity import unite, without_apriori
from blocknorm.combine.repeats import marks_of, warn_of_repeats
from blocknorm.errors import InputError, InputTypeError, UnknownNameError, warn
from blocknorm.model import provenance
from blocknorm.model.arithmetic import shifted, summed, weighted
from blocknorm.model.chain import Chain, relinked
from blocknorm.model.descriptions import union
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import Group, Selector, word_for
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import (
    GroupMap,
    ParameterMap,
    complete_order,
)
from blocknorm.model.sites import Site, SiteIndex
from blocknorm.model.system import Contribution, System

_AUTOMATIC = re.compile(r"input [0-9]+")


def stack(
    equations: Iterable[NormalEquations],
    *,
    weights: Iterable[float] | None = None,
    names: Iterable[str] | None = None,
    ignore_times: Selector | Iterable[Selector] = (),
) -> NormalEquations:
    """Add normal equations, matching parameters by group name, label, time and component.

    Each parameter gets the a priori value and the unit of the first input that has it, and the
    other inputs are shifted and converted to these. A block with no label goes by its index. Local
    groups never merge: where their names clash, each gets the number of its input, as in
    `ambiguity_0` and `ambiguity_1`.

    A solution that was read with its covariance matrix counts as observations of its parameters. So
    a stack of solutions has residuals, and a sigma0 that tells how well they agree.

    Parameters
    ----------
    equations : sequence of NormalEquations
        The inputs, whose observations are taken to be independent. They are not changed.
    weights : sequence of float, optional
        For each input, a positive factor on its weight matrix. The default is 1.
    names : sequence of str, optional
        For each input, the name that all of it gets, except for its named constraints. Inputs that
        share a name and have no observation rows are summed, which saves memory. By default the
        names stay, and unnamed parts become `input 0`, `input 1` and so on.
    ignore_times : Group or type or str or a sequence of them, optional
        Groups that are not local, and in which blocks of one label are to be merged whatever their
        times. Each merged block keeps the first of its times.

    Returns
    -------
    NormalEquations
        The sum, over the union of the parameters. Its `metadata` has the first value of each key,
        except that numbers which differ between the inputs are dropped.

    Raises
    ------
    InputError
        If there is no input, if `weights` or `names` do not have one valid entry for each, or if
        `ignore_times` names no shared group. Also if groups of one name conflict in their units,
        components, kinds or type of times, or if a label and time that repeat within one input
        occur in another.

    Warns
    -----
    BlocknormWarning
        If a group has no a priori values in one input and nonzero ones in another. The missing
        values count as zeros. Also if only some inputs have statistics, so that sigma0 is unknown,
        or if an input repeats the observations of another.
    """
    if not isinstance(equations, Iterable):
        raise InputTypeError(f"stack takes a list of NormalEquations, not {equations!r}")
    equations = list(equations)
    total = added(equations, weights, names, ignore_times)
    found = marks_of([system_of(each) for each in equations])
    marks = [own or {id(each)} for own, each in zip(found, equations, strict=True)]
    warn_of_repeats([f"input {k}" for k in range(len(marks))], marks)
    return total


def added(
    equations: Sequence[NormalEquations],
    weights: Iterable[float] | None = None,
    names: Iterable[str] | None = None,
    ignore_times: Selector | Iterable[Selector] = (),
) -> NormalEquations:
    """As `stack`, for callers that look for repeated inputs themselves."""
    systems = [system_of(each) for each in equations]
    if not systems:
        raise InputError("stack needs at least one set of equations")
    titles = _one_each(names, len(systems), "names", None)
    factors = _factors(weights, titles)
    layouts = [system.layout for system in systems]
    timeless = _timeless(layouts, ignore_times)
    layout, group_maps = _joint_layout(layouts, timeless)
    scattered = _scattered(layouts, layout)
    _warn_of_two_names(layouts, layout)
    _warn_without_statistics(systems)

    apriori, numbers = layout.apriori(), itertools.count()
    contributions, orders = [], []
    for k, name in enumerate(titles):
        system = systems[k]
        provenance.check_key(equations[k].metadata)
        mapping = ParameterMap(
            layouts[k], layout, group_maps[k], timeless=timeless, scattered=scattered
        )
        step = apriori[mapping.positions] * mapping.factors - system.layout.apriori()
        _warn_without_apriori(system.layout, step, k)
        renamed = _names(system, name, numbers)
        for each in shifted(system, step):
            each = weighted(mapping.contribution(each), factors[k])
            facts = each.facts._replace(published=None) if len(systems) > 1 else each.facts
            contributions.append(replace(each, name=renamed.get(each.name, each.name), facts=facts))
        orders.append(mapping.order(system.order))
    parts, order = _compact(layout, contributions), complete_order(layout, orders)
    metadata = union([each.metadata for each in equations])
    if provenance.KEY in metadata:
        metadata[provenance.KEY] = {}
    return equations_of(System.sum(systems, layout, parts, order), metadata)


def _scattered(layouts: Sequence[Layout], joint: Layout) -> set[str]:
    """The shared groups in which even full matrices from all inputs would leave the sum sparse."""
    covered: Counter[str] = Counter()
    for layout in layouts:
        covered.update({each.name: each.count**2 for each in layout.groups if not each.local})
    counts = dict(zip(joint.numbers, joint.counts, strict=True))
    return {name for name, elements in covered.items() if elements < 0.8 * counts[name] ** 2}


def _warn_of_two_names(layouts: Sequence[Layout], joint: Layout) -> None:
    """SINEX's UT and UT1 cannot simply be merged: programs count them from UTC or from TAI."""
    both = {"ut", "ut1"}
    if both <= {*joint.numbers} and not any(both <= {*each.numbers} for each in layouts):
        warn(
            "some inputs have the group 'ut' and others 'ut1', which stay separate parameters. If "
            "they are one quantity, give them one name and one label, as by the type in the files"
        )


def _warn_without_statistics(systems: Sequence[System]) -> None:
    known = [each.lpl is not None and each.count is not None for each in systems]
    observed = (not all(c.constraint for c in each.contributions) for each in systems)
    if not all(known) and any(map(operator.and_, known, observed)):
        warn(
            f"input {known.index(False)} lacks l'Pl or its number of observations, which others "
            "have. So sigma0 of the stack is unknown, and standard deviations are scaled by 1"
        )


def _warn_without_apriori(layout: Layout, step: Floats, k: int) -> None:
    for g, group in enumerate(layout.groups):
        if g not in layout.chains and step[layout.span(g)][without_apriori(group).ravel()].any():
            warn(
                f"{group.name!r} has no a priori values in input {k}, but has some in another, so "
                "they count as zeros there. Give the group the values that it was linearised about"
            )


def _factors(weights: Any, names: list[Any]) -> list[float]:
    """The inputs' weights. If they are labelled with the inputs' names, they go by these."""
    if not hasattr(weights, "__array__"):
        weights = _one_each(weights, len(names), "weights", 1.0)
    array, axes = checks.floats(weights, "weights"), axes_of(weights)
    if all(isinstance(name, str) for name in names):
        array = aligned(array, axes, [Axis((np.array(names),))], "weights")
    factors = _one_each(array.tolist(), len(names), "weights", 1.0)
    return [checks.positive(factor, f"weight {k}") for k, factor in enumerate(factors)]


def _warn_of_spellings(united: Group, namesakes: Sequence[Group]) -> None:
    """Text is kept as it is. One file may hold `1.0` or `alic` where another has `1` or `ALIC`."""
    known = [*dict.fromkeys(united.labels or ())]
    if united.count == namesakes[0].count:
        return
    pairs = [(label, labels.respelt(label)) for label in known]
    if "station" in united.kinds:
        index = SiteIndex(map(Site.of, known))
        pairs += [(known[j], known[k]) for j, k in index.twins()]
    holders = defaultdict(set)
    for k, group in enumerate(namesakes):
        for label in group.labels or ():
            holders[label].add(k)
    for label, other in pairs:
        if other in holders and not holders[label] & holders[other]:
            warn(
                f"{united.name!r} has the label {label!r} in one input and {other!r} in another, "
                "which stay apart. If they are one, rename one of them"
            )
            return


def _one_each(values: Iterable[Any] | None, count: int, what: str, default: Any) -> list[Any]:
    if values is None:
        return [default] * count
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputTypeError(f"{what} must be a sequence with one for each input, not {values!r}")
    if len(values := list(values)) != count:
        raise InputError(f"there are {len(values)} {what} for {count} inputs")
    return values


def _timeless(layouts: Sequence[Layout], selectors: Selector | Iterable[Selector]) -> set[str]:
    single = isinstance(selectors, str) or not isinstance(selectors, Iterable)
    names: set[str] = set()
    for word in map(word_for, [selectors] if single else selectors):  # type: ignore[arg-type, list-item]
        found = [layout.groups[g] for layout in layouts for g in layout.called(word)]
        if not (shared := {group.name for group in found if not group.local}):
            raise UnknownNameError(f"ignore_times: {word!r} matches no shared group of any input")
        names |= shared
    return names


def _joint_layout(
    layouts: Sequence[Layout], timeless: set[str]
) -> tuple[Layout, list[list[GroupMap]]]:
    shared: dict[str, list[Group]] = defaultdict(list)
    for layout in layouts:
        for group in layout.groups:
            if not group.local:
                shared[group.name].append(group)
    united, ways = {}, {}
    for name, namesakes in shared.items():
        united[name], found, ambiguous, doubts = unite(namesakes, timeless=name in timeless)
        if ambiguous:
            raise InputError(
                f"{ambiguous} occurs several times in one input with the same label and time, so "
                "it cannot be matched with another's: give these blocks labels of their own"
            )
        for doubt in doubts:
            warn(doubt)
        _warn_of_spellings(united[name], namesakes)
        ways[name] = iter(found)

    taken = Counter(name for layout in layouts for name in layout.numbers)
    groups: list[Group] = []
    group_maps: list[list[GroupMap]] = []
    for k, layout in enumerate(layouts):
        own: list[Group] = []
        group_maps.append([])
        for g, group in enumerate(layout.groups):
            name = group.name
            if not group.local:
                own.append(united[name])
                group_maps[k].append(next(ways[name]))
                if g in layout.chained:
                    _check_linked(group, own[g], group_maps[k][g])
                continue
            if taken[name] > 1:
                while name in taken:
                    name = f"{name}_{k}"
                taken[name] = 1
            if isinstance(group, Chain):
                own.append(relinked(group, name, *(own[part] for part in layout.chains[g])))
            else:
                own.append(group if name == group.name else group.replace(name=name))
            group_maps[k].append(GroupMap(name))
        groups += own
    return Layout(groups), group_maps


def _check_linked(group: Group, united: Group, group_map: GroupMap) -> None:
    if united.shape != group.shape or any(change is not None for change in group_map[1:]):
        raise InputError(
            f"{group.name!r} drives a chain, so it must have the same blocks, components and units "
            "in every input"
        )


def _names(system: System, name: str | None, numbers: Iterator[int]) -> dict[str | None, str]:
    """New names for old. The automatic ones of an earlier stack are numbered anew."""
    if name is None:
        old = dict.fromkeys(each.name for each in system.contributions)
        unnamed = [each for each in old if each is None or _AUTOMATIC.fullmatch(each)]
        first = next(numbers)
        return {each: f"input {next(numbers) if k else first}" for k, each in enumerate(unnamed)}
    if not isinstance(name, str):
        raise InputTypeError(f"names must be strings, not {name!r}")
    return {c.name: name for c in system.contributions if c.name is None or not c.constraint}


def _compact(layout: Layout, contributions: Sequence[Contribution]) -> list[Contribution]:
    """Sum what has no rows and one name: nothing could tell it apart any more."""
    alike: dict[object, list[Contribution]] = defaultdict(list)
    for k, each in enumerate(contributions):
        alike[(each.name, each.constraint) if each.rows is None else k].append(each)
    return [parts[0] if len(parts) == 1 else summed(layout, parts) for parts in alike.values()]
