"""Both halves of a partial elimination: what remains, and the way back to what is gone."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.combine.reduction.partial_plan import (
    constraints_on_remainder,
    partial_tape,
    remaining_groups,
)
from blocknorm.combine.reduction.recovery import JointRemainder
from blocknorm.combine.reduction.schur_complement import reduced_parts
from blocknorm.factorization.factor import factor_partly
from blocknorm.factorization.partial import PartialFactor
from blocknorm.model.arithmetic import muted, weighted
from blocknorm.model.border_rows import (
    border_sums,
    with_a_small_border,
    with_small_observations_inside,
)
from blocknorm.model.facts import Facts
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import complete_order
from blocknorm.model.provenance import Origin
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.solution.fit import Fit


def eliminate_partly(
    system: System, plan: Plan, memory_limit: float | None = None, *, traced: bool = True
) -> tuple[System, PartialElimination]:
    """With `traced`, the reduced system names this elimination among its origins."""
    system = with_a_small_border(with_small_observations_inside(system))
    system, tape = partial_tape(system, plan, memory_limit)
    mapping, apart = remaining_groups(system.layout, tape), constraints_on_remainder(system, tape)
    partial = factor_partly(_weighted(system, 1.0, apart), tape, memory_limit)
    way_back = PartialElimination(system, plan, mapping.new, tape, apart, partial, memory_limit)

    facts = Facts.sum([each.facts for k, each in enumerate(system.contributions) if k not in apart])
    origins = [mapping.origin(each) for each in facts.origins if way_back.outlasts(each)]
    if traced:
        origins.append(way_back.origin)
    parts = reduced_parts(partial, mapping.new, facts, origins)
    observed = system.observed
    for k in apart:
        each = mapping.contribution(system.contributions[k])
        # The name of a stacked input goes, as it does from its observations.
        parts.append(replace(each, name=None) if each.name in observed else each)
    order = complete_order(mapping.new, [mapping.order(system.order)])
    partial.direct.remainder = None  # it is as large as the reduced equations
    return system.rebuilt(parts, mapping.new, order), way_back


@dataclass(eq=False)
class PartialElimination:
    system: System
    plan: Plan
    layout: Layout  # of what remains
    tape: Tape
    apart: list[int]  # the constraints that lie wholly on what remains
    partial: PartialFactor
    memory_limit: float | None

    @cached_property
    def origin(self) -> Origin:
        """Its digests are of what goes in; what comes out depends on the processor's rounding."""
        system, layout, length = self.system, self.system.layout, self.layout.length
        apriori = layout.apriori()
        apriori[layout.positions(layout.chains)] = 0
        sums = np.array([each.values.sum() for each in system.tiles])
        numbers = self.tape.remaining, system.rhs, system.diagonal, sums, apriori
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
        system, partial = self.system, self.partial
        rest = JointRemainder(joint, self.layout, origin)
        if origin.weight != 1:
            muted_apart = _weighted(system, origin.weight, self.apart)
            partial = factor_partly(muted_apart, self.tape, self.memory_limit)
            system = _weighted(system, origin.weight, [])
        whole, x, growth = partial.completed(system, rest, rest.x, rest.untouched)
        growth = max(growth, joint.growth)
        limits = [each for each in (self.memory_limit, joint.memory_limit) if each is not None]
        limit = min(limits, default=None)
        return Fit(
            whole, x, growth, joint.statistics, self.plan, metadata, limit, joint.apriori_sigma
        )

    def outlasts(self, origin: Origin) -> bool:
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


def _weighted(system: System, weight: float, apart: list[int]) -> System:
    """Of the constraints that stay apart, only the pattern is left."""
    if weight == 1 and not apart:
        return system
    parts = enumerate(system.contributions)
    return system.rebuilt(
        muted(each) if k in apart else weighted(each, weight) for k, each in parts
    )


def _digest(words: object, *arrays: np.ndarray) -> str:
    code = hashlib.blake2b(repr(words).encode(), digest_size=8)
    for array in arrays:
        code.update(np.ascontiguousarray(array).data)
    return code.hexdigest()
