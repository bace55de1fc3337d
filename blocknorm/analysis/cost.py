"""What a tape will cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.analysis.work import FLOPS, NONZEROS, STORED, UNKNOWNS, WIDEST
from blocknorm.model.layout import Layout
from blocknorm.model.local_unknowns import LocalUnknowns
from blocknorm.model.tiles import Tiles
from blocknorm.printing import listing


class Rates(NamedTuple):
    """The time of a solve is the sum of these counts, each times its seconds."""

    flop: float  # in fronts and in a dense remainder
    changing_flop: float  # in a change of variables, whose blocks are small
    stored: float  # an element of the factor, which is written once and read twice
    operation: float
    entry: float  # a tile that is added to a front, and multiplied in the check
    tile_list: float  # for the Python statements on it


# As `python -m benchmarks plans` fits them. Only their ratios matter.
SECONDS_PER = Rates(2.5e-11, 4e-10, 4e-9, 1e-7, 2e-8, 5e-6)
# First solves, for what is known before a tape is made.
SWEEP_PER_ENTRY, ORDERING_PER_ENTRY, LOCAL_PER_ENTRY, LOCAL_PER_CHAIN = 1.5e-7, 2e-7, 4.5e-7, 3e-4
CARRIED = 2.5  # the width of a sweep's front over that of its states, as with GNSS ambiguities


class StepCost(NamedTuple):
    """The predicted cost of one step of a plan, as `Schedule.steps` lists it.

    Attributes
    ----------
    step : str
        The step's text. A change of variables has a row at the top, such as `expand orbit` or
        `local unknowns of orbit`. The steps that a final `solve` chooses for chains have rows too.
    unknowns : int
        The number of scalar unknowns that the step eliminates.
    front : int
        The order of its widest front, which is the dense matrix in which blocks are eliminated.
    flops : float
        The number of floating-point operations in its part of the factorisation.
    bytes : int
        The size of its part of the factor, or of an expanded matrix, in bytes.
    """

    step: str
    unknowns: int
    front: int
    flops: float
    bytes: int


def step_costs(tape: Tape, sparse: Tape | None) -> tuple[StepCost, ...]:
    """A row for each step. `sparse` stands in for a sparse backend, whose order is not known."""
    model, stages = sparse or tape, tape.stages.stages
    costs = [_local_cost(model, model.local)] if model.local else []
    costs += [_expansion_cost(model, c) for c in model.stages.expanded]
    for k, stage in enumerate(stages):  # the model may have more stages in place of the last
        own = model.work[k : k + 1 if k + 1 < len(stages) else None]
        sums, front = own.sum(axis=0), int(own[:, WIDEST].max())
        size = 8 * int(sums[STORED])
        costs.append(StepCost(stage.text, int(sums[UNKNOWNS]), front, float(sums[FLOPS]), size))
    if tape.stages.backend is not None:
        last, n = costs.pop(), len(model.remaining)
        work, size = last.flops + n**3 / 3, last.bytes + 8 * n * n
        costs.append(StepCost(last.step, last.unknowns + n, max(last.front, n), work, size))
    return tuple(costs)


def _local_cost(tape: Tape, local: LocalUnknowns) -> StepCost:
    names = listing([tape.stages.layout.groups[c].name for c in tape.stages.local], 2)
    size = 8 * sum(each.values.size for each in local.made)
    return StepCost(f"local unknowns of {names}", 0, 0, local.flops(), size)


def _expansion_cost(tape: Tape, c: int) -> StepCost:
    """Of E, N E and E'N E. Each of their columns goes through every link."""
    layout, parts = tape.stages.layout, tape.stages.layout.chains[c]
    (count, n, width), unknowns = layout.links(c).shape, len(layout.positions(parts))
    partners = sum(
        len(t.rows) * t.height for t in tape.tiles if t.b == parts.start and t.a not in parts
    )
    flops = 2.0 * count * n * (width * (2 * unknowns + partners) + n * unknowns)
    size = 8 * unknowns * (unknowns + partners)
    return StepCost(f"expand {layout.groups[c].name}", 0, unknowns, flops, size)


def tape_flops(tape: Tape) -> float:
    """Of the changes of variables and the pivots, without the backend."""
    return _changing_flops(tape) + float(tape.work[:, FLOPS].sum())


def _changing_flops(tape: Tape) -> float:
    expanding = sum(_expansion_cost(tape, c).flops for c in tape.stages.expanded)
    return expanding + (tape.local.flops() if tape.local else 0)


def factor_nonzeros(tape: Tape) -> int:
    return int(tape.work[:, NONZEROS].sum())


def terms(tape: Tape) -> Rates:
    """How much a tape has of each thing that takes time in a solve."""
    flops = float(tape.work[:, FLOPS].sum()) + len(tape.remaining) ** 3 / 3
    counts = tape.factor, len(tape.ops), len(tape.entries), len(tape.tiles)
    return Rates(flops, _changing_flops(tape), *counts)


def seconds(tape: Tape) -> float:
    """The time of a solve with its analysis kept."""
    return float(np.dot(SECONDS_PER, terms(tape)))


def least_seconds(entries: int, chains: int) -> float:
    """Of ordering a graph and solving by it, with that many chains in their local unknowns."""
    if not chains:
        return entries * ORDERING_PER_ENTRY
    return entries * LOCAL_PER_ENTRY + chains * LOCAL_PER_CHAIN


def sweep_seconds(layout: Layout, chains: Sequence[int], entries: int, carrying: bool) -> float:
    """Of analysing and running one sweep. Each link updates a front as wide as all the states."""
    width = sum(layout.sizes[c] for c in chains) * (CARRIED if carrying else 1.0)
    rows = sum(layout.counts[c] * layout.sizes[layout.chains[c].inputs] for c in chains)
    return entries * SWEEP_PER_ENTRY + rows * width**2 * SECONDS_PER.flop


def peak_bytes(
    tape: Tape, sparse: Tape | None, tiles: Sequence[Tiles], *, backend: bool = True
) -> int:
    """The most memory that a first solve holds at once, beyond the equations.

    With a sparse backend and no `sparse` tape, it is an upper bound that assumes full fill.
    """
    layout, n = tape.stages.layout, len(tape.remaining)
    kept = sum(a.nbytes for a in (tape.entries, tape.ops, tape.runs, tape.fronts)) + 24 * len(
        tape.order.gone
    )

    made = expanding = 0
    if tape.stages.opened:
        own = {id(each.rows) for each in tiles}
        made = 8 * sum(each.values.size for each in tape.tiles if id(each.rows) not in own)
        for c in tape.stages.expanded:  # E, N E and E'N E, for one chain at a time
            states = layout.counts[c] * layout.sizes[c]
            unknowns = sum(layout.counts[g] * layout.sizes[g] for g in layout.chains[c])
            partners = made // (8 * unknowns) - unknowns
            expanding = max(expanding, 16 * states * unknowns, 8 * states * partners + made)
    local = (sparse or tape).local
    kept += local.bytes() if local else 0
    fronts = 8 * (tape.arena + tape.factor + tape.scratch)
    if tape.dense:
        elements = n * n
        rest = 0 if tape.fronts["stride"][0] == n else 8 * elements
    else:
        borders = tape.fronts["border"][tape.updates].astype(np.int64)
        starts = np.cumsum([0, *(len(each.rows) for each in tape.tiles)])
        counts = np.diff(np.searchsorted(tape.unassembled, starts))
        sizes = [2 * each.height * each.width for each in tape.tiles]
        elements = int(borders @ borders + counts @ np.array(sizes, np.int64))
        rest = 36 * elements
    if backend and tape.stages.backend not in (None, "auto", "dense"):
        fill = n * n if sparse is None else step_costs(tape, sparse)[-1].bytes // 8
        rest += 12 * elements + (8 if tape.stages.backend == "cholmod" else 16) * fill
    return int(
        max(tape.analysis_bytes, kept + max(expanding, made + fronts + rest + 100 * layout.length))
    )


def inverse_bytes(tape: Tape, on_tiles: bool) -> int:
    """The most memory that the selected inverse holds at once, beyond the factor."""
    layout, n = tape.stages.layout, len(tape.remaining)
    values = sum(each.values.size for each in tape.tiles) if on_tiles else 0
    if tape.dense:
        rest = (8 if tape.stages.backend in ("auto", "dense") else 32) * n * n
    else:  # indices for each wanted element, and a few columns of the inverse
        borders = tape.fronts["border"][tape.updates].astype(np.int64)
        rest = 56 * (n + int(borders @ borders) + values) + 32 * max(16 * n, min(n * n, 2**18))
    lifted = max((_expansion_size(layout, c) for c in tape.stages.expanded), default=0)
    rest += 2 * tape.local.bytes() if tape.local else 0
    return 8 * (tape.arena + tape.scratch + 3 * layout.length + values) + rest + 32 * lifted


def _expansion_size(layout: Layout, c: int) -> int:
    """The elements of E, which gives a chain's states from its start and inputs."""
    unknowns = sum(layout.counts[g] * layout.sizes[g] for g in layout.chains[c])
    return layout.counts[c] * layout.sizes[c] * unknowns
