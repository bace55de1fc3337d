"""Both halves of a partial elimination: what remains, and the way back to what is gone."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from blocknorm.analysis.tape import make_tape
from blocknorm.combine.reduction.bordered_reduction import recovered, with_border
from blocknorm.combine.reduction.partial_plan import (
    constraints_on_remainder,
    partial_tape,
    remaining_groups,
)
from blocknorm.combine.reduction.recovery import JointRemainder
from blocknorm.combine.reduction.schur_complement import schur_complement
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.conditions.preparation import Prepared
from blocknorm.factorization.conditions.tightness import tight_constraints
from blocknorm.factorization.trust import Attempt, factor_checked
from blocknorm.model.arithmetic import muted, weighted
from blocknorm.model.border_rows import (
    border_sums,
    with_a_small_border,
    with_small_observations_inside,
)
from blocknorm.model.facts import Facts
from blocknorm.model.parameter_map import complete_order
from blocknorm.model.provenance import Origin
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.solution.fit import Fit


class PartialElimination:
    """With `traced`, the reduced system names this elimination among its origins."""

    def __init__(
        self, system: System, plan: Plan, memory_limit: float | None = None, *, traced: bool = True
    ) -> None:
        system, tape = partial_tape(
            with_a_small_border(with_small_observations_inside(system)), plan, memory_limit
        )
        self.plan, self.system, self._tape = plan, system, tape
        self._memory_limit = memory_limit
        mapping = remaining_groups(system.layout, tape)
        self.layout = mapping.new  # of what remains
        self._apart = constraints_on_remainder(system, tape)
        self._attempt, self._bordered = self._factor(1.0)
        factorization, x, _ = self._attempt

        merged = (each for k, each in enumerate(system.contributions) if k not in self._apart)
        facts = Facts.sum([each.facts for each in merged])
        origins = [mapping.origin(each) for each in facts.origins if self._outlasts(each)]
        origins += [self.origin] if traced else []
        parts = [schur_complement(factorization, x, self.layout, facts, origins)]
        if self._bordered:
            parts = with_border(self._bordered, parts[0], self.layout)
        parts += [mapping.contribution(system.contributions[k]) for k in self._apart]
        order = complete_order(self.layout, [mapping.order(system.order)])
        self.reduced = system.rebuilt(parts, self.layout, order)
        factorization.remainder = None  # it is as large as the reduced equations

    @cached_property
    def origin(self) -> Origin:
        """Its digests are of what goes in; what comes out depends on the processor's rounding."""
        system, layout, length = self.system, self.system.layout, self.layout.length
        apriori = layout.apriori()
        apriori[layout.positions(layout.chains)] = 0
        sums = np.array([each.values.sum() for each in system.tiles])
        numbers = self._tape.remaining, system.rhs, system.diagonal, sums, apriori
        numbers += (np.array(border_sums(system)),) * system.bordered  # type: ignore[assignment]
        key = _digest(
            (system.as_stated().lpl, *layout.numbers), *numbers, *map(layout.links, layout.chains)
        )
        groups = self.layout.groups
        times = (each.times.view(np.int64) for each in groups if each.times is not None)
        identity = _digest([(each.labels, each.components, each.units) for each in groups], *times)
        names = {name: name for name in self.layout.numbers}
        return Origin(key, 1.0, names, (), identity, np.arange(length), np.ones(length))

    def recover(self, joint: Fit, origin: Origin, metadata: dict[str, Any]) -> Fit:
        """The fit of the original groups; `origin` finds what remained in the joint one."""
        remaining, system = self._tape.remaining, self.system
        attempt, bordered = self._attempt, self._bordered
        rest = JointRemainder(joint, self.layout, origin)
        if origin.weight != 1:
            attempt, bordered = self._factor(origin.weight)
            system = system.rebuilt(weighted(c, origin.weight) for c in system.contributions)
        partial = attempt.factorization
        x = partial.recover(partial.reduce(partial.system.rhs)[1], rest.x)
        whole = partial.completed(rest)
        whole.system = partial.system if bordered else system
        whole.untouched = whole.system.untouched()
        whole.untouched[remaining] = rest.untouched
        for c in self._tape.stages.expanded:  # its start may be known from elsewhere by now
            start = system.layout.span(system.layout.chains[c].start)
            whole.untouched[system.layout.span(c)] = whole.untouched[start].any()
        if bordered:
            whole, x = recovered(bordered, system, whole, x)  # type: ignore[assignment]
        growth = max(attempt.growth, joint.growth)
        limits = [each for each in (self._memory_limit, joint.memory_limit) if each is not None]
        limit = min(limits, default=None)
        return Fit(
            whole, x, growth, joint.statistics, self.plan, metadata, limit, joint.apriori_sigma
        )

    def _outlasts(self, origin: Origin) -> bool:
        """An earlier origin goes with its local groups, so that origins do not pile up."""
        old, left = self.system.layout, self.layout
        own = (
            old.groups[old.numbers[name]] for name in origin.groups.values() if name in old.numbers
        )
        return all(
            group.name in left.numbers and left.groups[left.numbers[group.name]] is group
            for group in own
            if group.local
        )

    def _factor(self, weight: float) -> tuple[Attempt, Bordered | None]:
        """Of the constraints that stay apart, only the pattern goes in."""
        system, tape = self.system, self._tape
        if self._apart or weight != 1:
            system = system.rebuilt(
                muted(each) if k in self._apart else weighted(each, weight)
                for k, each in enumerate(system.contributions)
            )
        tight = tight_constraints(system)
        if not (tight or system.bordered):
            return factor_checked(system, tape), None
        eliminated = np.ones(system.layout.length, bool)
        eliminated[tape.remaining] = eliminated[system.layout.positions(system.layout.chained)] = (
            False
        )
        prepared = Prepared(system, tight, eliminated, self._memory_limit)
        tape = make_tape(tape.stages, [each.pattern() for each in prepared.inner.tiles])
        bordered = Bordered(prepared, tape)
        return Attempt(bordered.inner, bordered.pinned_solution, bordered.growth), bordered


def _digest(words: object, *arrays: np.ndarray) -> str:
    code = hashlib.blake2b(repr(words).encode(), digest_size=8)
    for array in arrays:
        code.update(np.ascontiguousarray(array).data)
    return code.hexdigest()
