"""The `auto` plan. It weighs a sweep through the links against a search on the whole graph.

The sweep needs no ordering and no change of variables, so it is quickest where few chains run side
by side. Where many do, its one front grows wide. Then the chains go into their local unknowns, and
a fill-reducing ordering finds the way through all blocks alike. Without chains too, an order that
is plain to see is tried before one that must be searched for.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from blocknorm.analysis import cost
from blocknorm.analysis.ordering.pivot_order import ties_itself
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.errors import PlanError
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import AnyStep, Plan
from blocknorm.plan.steps import Eliminate, Solve, Sweep

_PATIENCE = 0.5  # of the best plan's time, which may go into the analysis of others
_SEARCH = Plan(Solve())
_BAND = 8  # blocks apart, up to which ties within a group leave it fit for a sweep


def choose(layout: Layout, tiles: Sequence[Tiles], *, local: bool = True) -> tuple[Plan, Tape]:
    """Without `local` unknowns it takes the plan that loses the fewest digits."""
    stages = Stages(Plan(), layout, tiles, partial=True)
    return complete(stages if local else stages.without_local_unknowns(), tiles)


def complete(before: Stages, tiles: Sequence[Tiles]) -> tuple[Plan, Tape]:
    """The best steps to follow partial stages, and the tape of the whole."""
    best: tuple[float, Plan, Tape] | None = None
    candidates = _candidates(before, tiles)
    for plan, least in candidates:
        if best is not None and least > _PATIENCE * best[0]:
            continue
        try:
            tape = make_tape(before.completed(plan), tiles)
        except PlanError:  # a name may be a kind too, and so select more than was meant
            continue
        seconds = cost.seconds(tape) if len(candidates) > 1 else 0.0
        if best is None or seconds < best[0]:
            best = seconds, plan, tape
    assert best is not None  # a bare solve always fits
    return best[1:]


def _candidates(before: Stages, tiles: Sequence[Tiles]) -> list[tuple[Plan, float]]:
    """Plans, the most promising first, each with the seconds that it takes at the least."""
    layout, chains = before.layout, before.open_chains
    whole = {t.a for t in tiles if t.height > layout.sizes[t.a]}
    whole |= {t.b for t in tiles if t.width > layout.sizes[t.b]}
    counts = {g: count for g, count in enumerate(layout.counts) if before.left[g].any()}
    plain = [g for g in counts if g not in layout.chained and g not in whole and counts[g] > 1]
    plain.sort(key=lambda g: -counts[g])
    if not chains and len(plain) < 2:
        return [(_SEARCH, 0.0)]
    tied = {
        t.a for t in tiles if t.a == t.b and t.a not in layout.chained and ties_itself([t], t.a)
    }
    networks = {
        t.a for t in tiles if t.a == t.b in tied and np.abs(t.rows - t.cols).max(initial=0) > _BAND
    }
    entries = sum(len(each.rows) for each in tiles)
    search = _SEARCH, cost.least_seconds(entries, len(chains))
    if not chains:
        step = _plain_to_see(layout, plain, tied, networks)
        return [(Plan(step, Solve()), 0.0), search] if step else [search]

    first = _of_one_epoch(layout, tiles, [g for g in plain if g not in tied])
    steps: list[AnyStep] = [Eliminate(*_words(layout, first))] if first else []
    merging = defaultdict(list)  # inputs by their sort of times
    for g in dict.fromkeys(layout.chains[c].inputs for c in chains):
        times = layout.groups[g].times
        merging[times is not None and times.dtype.kind].append(g)
    *earlier, last = (_words(layout, each) for each in merging.values())
    steps += [Sweep(*words) for words in earlier]
    carried = sorted({*plain} - {*first} - networks)
    steps.append(Sweep(*last, carry=_words(layout, carried)))
    sweep = Plan(*steps, Solve()), cost.sweep_seconds(layout, chains, entries, bool(carried))
    if not before.may_go_local:
        return [sweep, (search[0], math.inf)]
    return sorted([sweep, search], key=lambda each: each[1])


def _plain_to_see(
    layout: Layout, plain: list[int], tied: set[int], networks: set[int]
) -> AnyStep | None:
    """A step for most of the blocks, if they are epochs or if none is tied to another."""
    counts, times = layout.counts, layout.groups[plain[0]].times
    total = sum(counts[g] for g in plain)
    if plain[0] not in tied and 2 * counts[plain[0]] > total:
        return Eliminate(*_words(layout, plain[:1]))
    epochs = [g for g in plain if 2 * counts[g] > counts[plain[0]] and _timed(layout, g, times)]
    if 2 * sum(counts[g] for g in epochs) < total or networks & {*epochs}:
        return None
    return Sweep(*_words(layout, epochs), carry=_words(layout, sorted({*plain} - {*epochs})))


def _timed(layout: Layout, g: int, like: np.ndarray | None) -> bool:
    times = layout.groups[g].times
    return times is not None and like is not None and times.dtype.kind == like.dtype.kind


def _of_one_epoch(layout: Layout, tiles: Sequence[Tiles], loose: list[int]) -> list[int]:
    """The groups whose blocks each see one state of a chain, as clocks do."""
    once, wanted = dict[int, bool](), {*loose}
    for each in tiles:
        for g, blocks, c in (each.a, each.rows, each.b), (each.b, each.cols, each.a):
            if c in layout.chains and g in wanted and once.get(g, True) and len(blocks):
                once[g] = len(blocks) <= layout.counts[g] and np.bincount(blocks).max() == 1
    return [g for g in loose if once.get(g)]


def _words(layout: Layout, numbers: list[int]) -> list[str]:
    """Few words for these groups: a kind where it selects none but them, else names."""
    words, wanted, left = [], set(numbers), set(numbers)
    for g in numbers:
        if g in left:
            group = layout.groups[g]
            kin = set(layout.matches(group.kind))
            use_kind = len(kin) > 1 and kin <= wanted and kin <= left and group.kind != "group"
            words.append(group.kind if use_kind else group.name)
            left -= set(layout.matches(words[-1]))
    return words
