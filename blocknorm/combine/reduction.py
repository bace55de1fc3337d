"""Pre-elimination. With the unknowns parted into those that go (e) and those that stay (k),

    N_k = N_kk - N_ke inv(N_ee) N_ek        b_k = b_k - N_ke inv(N_ee) b_e

and l'Pl loses b_e' inv(N_ee) b_e. The engine gives all three by running a plan up to its `Solve`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from blocknorm.combine import origins
from blocknorm.combine.contributions import EPS, clamped, weighted, with_vectors
from blocknorm.combine.moving import Move, Moving, complete_order, subset
from blocknorm.combine.recovery import Remaining
from blocknorm.combine.selection import Selection
from blocknorm.combine.tiling import cut_dense, cut_sparse, split
from blocknorm.compiled.jit import Floats
from blocknorm.errors import InputTypeError, PlanError, warn
from blocknorm.model.chain import Chain
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import Group, restore_group
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Solve
from blocknorm.plan.structure import Structure
from blocknorm.plan.tape import Tape
from blocknorm.solution.factorization import Factorization
from blocknorm.solution.schedule import Schedule
from blocknorm.solution.solution import Solution
from blocknorm.solution.trust import Attempt, factor_checked


def reduce(
    neq: NormalEquations, plan: Plan | Selection | str, *, memory_limit: float | None = None
) -> Reduction:
    """Eliminate parameters, and keep what they tell about the others.

    Parameters
    ----------
    neq : NormalEquations
    plan : Plan, Selection or str
        A plan, its text, or a preset. It runs up to its `Solve`, if it has one. A swept chain
        leaves its last state, as a one-block group under the chain's name. A selection is the
        plan that eliminates its blocks.
    memory_limit : float, optional
        As for `solve`.

    Returns
    -------
    Reduction

    Raises
    ------
    SingularError
        If the eliminated parameters are undetermined even when all others are known.
    """
    if not isinstance(plan, Plan):
        plan = Plan(plan) if isinstance(plan, Selection) else Plan.parse(plan)
    system, schedule = _scheduled(system_of(neq), plan)
    return Reduction(system, schedule._tape_for(system, memory_limit), plan, neq.metadata)


class Reduction:
    """Both halves of a partial elimination. `reduce` makes one.

    Attributes
    ----------
    equations : NormalEquations
        What remains; its solution has the sigma0 and dof of the whole. Constraints that lie wholly
        on it keep their names, and everything else is one unnamed part.
    plan : Plan
    """

    def __init__(self, system: System, tape: Tape, plan: Plan, metadata: dict[str, Any]) -> None:
        self.plan, self._system, self._tape = plan, system, tape
        self._metadata = copy.deepcopy(metadata)
        self._moving = moving = _remaining(system.layout, tape)
        self._apart = _constraints_on_remainder(system, tape)
        factorization, x, _ = self._attempt = self._factor(1.0)
        apart = [moving.contribution(system.contributions[k]) for k in self._apart]
        reduced = System.of(
            moving.new,
            [_reduced(factorization, x, moving.new), *apart],
            complete_order(moving.new, [moving.order(system.order)]),
        )
        factorization.remainder = None  # it is as large as the reduced equations
        self._key = origins.digest(system, reduced)
        self.equations = equations_of(
            reduced, origins.after_reduction(metadata, self._key, system.layout, moving.new)
        )

    def __repr__(self) -> str:
        before, after = (len(each.unknowns()) for each in (self._moving.old, self._moving.new))
        return f"<Reduction by '{self.plan}': {after} of {before} unknowns remain>"

    def recover(self, solution: Solution) -> Solution:
        """The solution for the original groups.

        Parameters
        ----------
        solution : Solution
            Of the reduced equations, or of a stack that holds them. It must still have all their
            parameters: after a further reduction, recover from that first.

        Returns
        -------
        Solution
            Its corrections refer to the original a priori values and units. Its sigma0, dof and
            covariances are those of the joint problem.
        """
        if not isinstance(solution, Solution):
            raise InputTypeError(f"recover needs a Solution, not {type(solution).__name__}")
        remaining, system = self._tape.remaining, self._system
        rest = Remaining(solution, self._moving.new, self._key)
        attempt = self._attempt
        if rest.weight != 1:
            attempt = self._factor(rest.weight)
            system = System.of(
                system.layout,
                [weighted(c, rest.weight) for c in system.contributions],
                system.order,
            )
        partial = attempt.factorization
        x = partial.recover(partial.reduce(partial.system.rhs)[1], rest.x)
        whole = partial.completed(rest)
        whole.system, whole.untouched = system, system.untouched()
        whole.untouched[remaining] = rest.untouched
        for c in self._tape.stages.expanded:  # its start may be known from elsewhere by now
            start = system.layout.span(system.layout.chains[c].start)
            whole.untouched[system.layout.span(c)] = whole.untouched[start].any()
        growth = max(attempt.growth, solution._growth)
        return Solution(Attempt(whole, x, growth), solution._statistics, self.plan, self._metadata)

    def _factor(self, weight: float) -> Attempt:
        """Of the constraints that stay apart, only the pattern goes in."""
        system = self._system
        if self._apart or weight != 1:
            parts = [
                _muted(each) if k in self._apart else weighted(each, weight)
                for k, each in enumerate(system.contributions)
            ]
            system = System.of(system.layout, parts)
        return factor_checked(system, self._tape)


class _LastStates:
    """A step that eliminates the last states of swept chains."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)

    def order(self, structure: Structure) -> list[tuple[str, int]]:
        return [(name, 0) for name in self.names]


def _scheduled(system: System, plan: Plan) -> tuple[System, Schedule]:
    """A schedule that leaves exactly what the plan says, and the system in tiles that allow it."""
    schedule, layout = Schedule(system, plan, partial=True), system.layout
    stages = schedule._tape.stages
    parted = {g for g, left in enumerate(stages.left) if left.any() and not left.all()}
    parted -= layout.chains.keys()
    for c in stages.expanded:
        if layout.chains[c].inputs in parted:
            raise PlanError(
                f"'{plan}' eliminates a part of {layout.groups[layout.chains[c].inputs].name!r}, "
                f"which drives {layout.groups[c].name!r}: a reduction takes all of it or none"
            )
    # The engine fixes the untouched start of a chain, and its last state must not hand that on.
    untouched = system.untouched() if stages.swept else np.empty(0, bool)
    loose = [c for c in stages.swept if stages.left[c].any() and untouched[layout.span(c)].any()]
    if loose:
        steps = [step for step in plan.steps if not isinstance(step, Solve)]
        plan = Plan(*steps, _LastStates(layout.groups[c].name for c in loose))
    if loose or any(
        (t.a in parted and t.height > layout.sizes[t.a])
        or (t.b in parted and t.width > layout.sizes[t.b])
        for t in system.tiles
    ):
        parts = [
            replace(each, tiles=tuple(split(layout, tiles, parted) for tiles in each.tiles))
            for each in system.contributions
        ]
        system = replace(system, contributions=tuple(parts))
        schedule = Schedule(system, plan, partial=True)
    return system, schedule


def _remaining(layout: Layout, tape: Tape) -> Moving:
    """The way from all groups to what is left of them."""
    stages, kept = tape.stages, np.zeros(layout.length, bool)
    kept[tape.remaining] = True
    gone = {g for c in stages.swept for g in layout.chains[c]} | {*stages.expanded}
    unswept = layout.chains.keys() - {*stages.swept, *stages.expanded}
    linked = {g for c in unswept for g in layout.chains[c]}
    groups: list[Group] = []
    moves: list[Move | None] = []
    for g, group in enumerate(layout.groups):
        left = kept[layout.span(g)][:: group.size]
        if g in gone or not (left.any() or g in linked):
            moves.append(None)
            continue
        if g in stages.swept:
            assert isinstance(group, Chain)
            group, move = _last_state(group), Move(group.name, np.where(left, 0, -1))
        else:
            group, move = subset(group, left)
        groups.append(group)
        moves.append(move)
    return Moving(layout, Layout(groups), moves)


def _last_state(chain: Chain) -> Group:
    times = chain.inputs.times
    return restore_group(
        chain.kinds,
        name=chain.name,
        size=chain.size,
        components=chain.components,
        units=chain.units,
        times=None if times is None or not len(times) else times[-1:],
        local=True,
    )


def _constraints_on_remainder(system: System, tape: Tape) -> list[int]:
    """The constraints that the elimination does not involve; of one name, all or none."""
    found = [k for k, each in enumerate(system.contributions) if each.constraint]
    if not found:
        return []
    layout, kept = system.layout, np.zeros(system.layout.length, bool)
    kept[tape.remaining] = True
    kept[layout.positions(tape.stages.swept)] = False
    found = [k for k in found if kept[system.contributions[k].index].all()]
    involved = {each.name for k, each in enumerate(system.contributions) if k not in found} - {None}
    return [k for k in found if system.contributions[k].name not in involved]


def _muted(each: Contribution) -> Contribution:
    tiles = tuple(t._replace(values=np.zeros(t.values.shape)) for t in each.tiles)
    return Contribution(each.name, tiles, each.index[:0], each.rhs[:0], each.rhs[:0], 0.0, 0)


def _reduced(factorization: Factorization, x: Floats, new: Layout) -> Contribution:
    """What the factored system leaves; x is its solution with the remainder held at zero."""
    system, tape = factorization.system, factorization.tape
    untouched, kept = factorization.untouched, tape.remaining
    touched = np.count_nonzero(~untouched[system.layout.unknowns()])
    touched -= np.count_nonzero(~untouched[kept][new.unknowns()])
    each = Contribution(
        name=None,
        tiles=tuple(_tiles(new, factorization)),
        index=kept,
        rhs=x,
        diagonal=x,
        lpl=_lpl(factorization, x),
        count=system.count,
        eliminated=system.eliminated + int(touched),
    )
    return with_vectors(each, factorization.reduce(system.rhs)[0], _gross(factorization))


def _tiles(layout: Layout, factorization: Factorization) -> list[Tiles]:
    remainder = factorization.remainder
    assert remainder is not None
    if not remainder.dense:
        return cut_sparse(layout, sp.coo_array(remainder.sparse()))
    lower = remainder.lower()
    return cut_dense(layout, np.where(np.tri(len(lower), dtype=bool), lower, lower.T))


def _lpl(factorization: Factorization, x: Floats) -> float | None:
    system = factorization.system
    if (lpl := system.lpl) is None:
        return None
    left = lpl - float(np.einsum("i,i", system.rhs, x))
    rounding = EPS * (lpl + float(np.einsum("i,i,i", factorization.scale, x, x)))
    if left >= 1e10 * rounding:
        return left
    batches = [each.rows for each in system.contributions if each.lpl or len(each.index)]
    if all(rows is not None for rows in batches):
        residuals = (rows.weighted_residuals(system.layout, x) for rows in batches if rows)
        return sum((float(np.sum(v**2)) for v in residuals), 0.0)
    spare = (
        (system.count or 0)
        - system.eliminated
        - (system.layout.length - len(factorization.tape.remaining))
    )
    if abs(left) < 1000 * rounding and spare > 0:
        warn(
            "l'Pl has cancelled in the reduction, so sigma0 will have few digits or none: "
            "keep the rows, or start from better a priori values"
        )
    return clamped(left, rounding)


def _gross(factorization: Factorization) -> Floats:
    """The diagonal of what remains before anything cancelled in it; zero where nothing touches."""
    system, tape, layout = factorization.system, factorization.tape, factorization.system.layout
    assert factorization.remainder is not None
    # Where a chain has gone, only the factorisation knows how much information it handed on.
    heirs = [*tape.stages.swept, *(g for c in tape.stages.expanded for g in layout.chains[c])]
    gross, positions = system.diagonal.copy(), layout.positions(heirs)
    gross[positions] = np.maximum(factorization.scale[positions], np.finfo(float).tiny)
    gross = np.maximum(gross[tape.remaining], factorization.remainder.diagonal)
    return np.where(factorization.untouched[tape.remaining], 0.0, gross)
