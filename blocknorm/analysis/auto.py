"""The `auto` plan: a few plans suggested by the structure, judged by their predicted cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from blocknorm.analysis import cost
from blocknorm.analysis.ordering.pivot_order import ties_itself
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.errors import PlanError
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import AnyStep, Plan
from blocknorm.plan.steps import Eliminate, Solve, Sweep

_PATIENCE = 0.1  # the share of the best run time that may go into looking for a better plan


def choose(layout: Layout, tiles: Sequence[Tiles]) -> tuple[Plan, Tape]:
    return complete(Stages(Plan(), layout, tiles, partial=True), tiles, Solve())


def complete(before: Stages, tiles: Sequence[Tiles], last: Solve) -> tuple[Plan, Tape]:
    """The best steps to follow partial stages, and the tape of the whole."""
    best: tuple[float, Plan, Tape] | None = None
    spent, candidates = 0.0, dict.fromkeys(_candidates(before, tiles, last))
    for plan in candidates:
        try:
            tape = make_tape(before.completed(plan), tiles)
        except PlanError:  # a name may be a kind too, and so select more than was meant
            continue
        if len(candidates) == 1:
            return plan, tape
        seconds = cost.seconds(tape)
        if best is None or seconds < best[0]:
            best = seconds, plan, tape
        spent += cost.analysis_seconds(best[2])
        if spent > _PATIENCE * best[0]:
            break
    assert best is not None  # the last candidate always fits
    return best[1:]


def _candidates(before: Stages, tiles: Sequence[Tiles], last: Solve) -> Iterator[Plan]:
    """Plans, the most promising first."""
    layout, groups, chains = before.layout, before.layout.groups, before.open_chains
    whole = {t.a for t in tiles if t.height > layout.sizes[t.a]}
    whole |= {t.b for t in tiles if t.width > layout.sizes[t.b]}
    plain = [
        g for g in range(len(groups)) if g not in layout.chained | whole and groups[g].count > 1
    ]
    plain = [g for g in plain if before.left[g].any()]
    plain.sort(key=lambda g: -groups[g].count)
    loose = [g for g in plain if not ties_itself(tiles, g)]  # block-diagonal
    timed = [g for g in plain if groups[g].times is not None]
    inputs = list(dict.fromkeys(layout.chains[c].inputs for c in chains))

    def plan(first: list[int], swept: list[int]) -> Plan:
        steps: list[AnyStep] = [Eliminate(*_words(layout, first))] if first else []
        carry = _words(layout, [g for g in plain if g not in first + swept])
        kinds = {None if (t := groups[g].times) is None else t.dtype.kind for g in swept}
        if len(kinds) == 1 and None not in kinds:
            steps.append(Sweep(*_words(layout, swept), carry=carry))
        else:  # with no common time, one after the other
            steps += [Sweep(groups[g], carry=carry if g == swept[-1] else ()) for g in swept]
        return Plan(*steps, last)

    epochwise = [g for g in timed if g in loose]
    largest = [g for g in loose[:1] if 2 * groups[g].count >= sum(groups[h].count for h in plain)]
    if inputs:
        if timed:
            yield plan(timed, inputs)
            yield plan(epochwise[:1], inputs + [g for g in timed if g not in epochwise[:1]])
        yield plan(largest, inputs)
        yield plan([], inputs)
        yield Plan(*(Sweep(groups[c]) for c in chains), last)
    else:
        if largest and len(plain) > 1:
            yield plan(largest, [])
        yield Plan(last)
        if timed:
            yield plan([], timed)
    yield Plan(last)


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
