"""One arc of many: from its source to what it tells about the shared parameters."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from blocknorm.analysis.stages import Stages
from blocknorm.arcs.eliminated_blocks import EliminatedBlocks
from blocknorm.arcs.folder import Folder, Kept
from blocknorm.arcs.partial_sum import Checksum, PartialSum
from blocknorm.arrays import Ints
from blocknorm.combine.reduction.partial_elimination import PartialElimination, eliminate_partly
from blocknorm.combine.reduction.recovery import by_identity
from blocknorm.combine.stacking import stack
from blocknorm.errors import (
    ArcError,
    BlocknormError,
    InputError,
    InputTypeError,
    LibraryError,
    gathering_warnings,
    prefixed,
)
from blocknorm.factorization.conditions.tightness import excess_of_constraints
from blocknorm.files import PathLike
from blocknorm.formats.dispatch import load
from blocknorm.model.border_rows import border_sums
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.system import System
from blocknorm.plan.plan import AnyStep, Plan
from blocknorm.plan.steps import Eliminate, Sweep
from blocknorm.plan.structure import Structure
from blocknorm.solution.fit import Fit

Source = PathLike | Callable[[], NormalEquations]


@dataclass(frozen=True)
class Arc:
    """All that a worker needs to know."""

    index: int
    source: Source
    plan: Plan  # without its `Solve`
    folder: Folder | None
    skip_bad: bool
    apart: bool  # whether it keeps its own matrix in the sum, for a variance factor

    @property
    def name(self) -> str:
        source = self.source
        word = source if not callable(source) else getattr(source, "__name__", None)
        word = getattr(source, "fingerprint", word)
        return f"arc {self.index}" + ("" if word in (None, "<lambda>") else f" ({word})")

    def part(self) -> PartialSum:
        """Reduce the arc, unless the folder has it already."""
        folder, name = self.folder, self.name
        try:
            with gathering_warnings() as messages:
                key, neq = folder.identify(self.source, self._equations) if folder else ("", None)
                kept = folder and folder.read(key)
                fresh = not kept
                kept = kept or self._reduced(self._equations() if neq is None else neq, messages)
        except BlocknormError as error:
            prefixed(error, name)
            if not self.skip_bad or isinstance(error, MemoryError | ImportError | LibraryError):
                raise  # what this machine lacks is no fault of the arc
            return PartialSum(None, name, name, skipped={self.index: str(error)})
        if folder and fresh:
            folder.write(key, kept)
        warnings = tuple(f"{name}: {each}" for each in dict.fromkeys([*kept.warnings, *messages]))
        checksums = {self.index: kept.checksum}
        equations = stack([kept.equations], names=[name]) if self.apart else kept.equations
        return PartialSum(
            equations, name, name, checksums, {}, kept.eliminated, warnings, self.apart
        )

    def recover(self, checksum: Checksum, shared: Fit, weight: float) -> Fit:
        """Reduce once more what must be the same equations, and go back from the shared ones."""
        try:
            neq = self._equations()
            system = system_of(neq)
            now = _checksum(system)
            if len(now) != len(checksum) or not np.allclose(now, checksum, rtol=1e-11, atol=0):
                raise InputError("its source now gives other equations than those that were solved")
            elimination = self._elimination(system)[1]
            origin = replace(by_identity(elimination.layout, shared.system), weight=weight)
            return elimination.recover(shared, origin, copy.deepcopy(neq.metadata))
        except BlocknormError as error:
            prefixed(error, self.name)
            raise

    def _equations(self) -> NormalEquations:
        if isinstance(self.source, str | os.PathLike):
            return load(self.source)
        try:
            neq = self.source()
        except (BlocknormError, MemoryError):
            raise
        except Exception as error:
            raise ArcError(f"its source raised {type(error).__name__}: {error}") from error
        if not isinstance(neq, NormalEquations):
            raise InputTypeError(f"its source returned {type(neq).__name__}, not NormalEquations")
        return neq

    def _elimination(self, system: System) -> tuple[System, PartialElimination]:
        """It leaves no origin: those of all arcs would pile up in the sum."""
        # The plan is for arcs of observations, and may name groups that constraints lack.
        plan = self.plan if system.observed else Plan()
        return eliminate_partly(system, _with_locals(plan, system), traced=False)

    def _reduced(self, neq: NormalEquations, warnings: list[str]) -> Kept:
        whole = system_of(neq)
        system = self._elimination(whole)[0]
        # Rows are kept if they may be tight in the sum. Those of observations come from a border.
        alone = not whole.observed
        tight = excess_of_constraints(system, more_to_come=True)
        parts = tuple(
            each if alone or k in tight or not each.constraint else each.without_rows()
            for k, each in enumerate(system.contributions)
        )
        equations = equations_of(replace(system, contributions=parts), neq.metadata)
        eliminated = EliminatedBlocks.between(whole.layout, system.layout)
        return Kept(equations, _checksum(whole), eliminated, list(warnings))


def _checksum(system: System) -> Checksum:
    """A few sums that any change in the data moves, but another processor's rounding does not."""
    system = system.as_stated()
    links = sum(np.abs(system.layout.links(c)).sum() for c in system.layout.chains)
    apriori = sum(np.abs(g.apriori).sum() for g in system.layout.groups if g.apriori is not None)
    scaled = np.abs(system.rhs) / np.sqrt(np.where(system.diagonal > 0, system.diagonal, 1.0))
    sums = system.count or 0, system.lpl or 0, scaled.sum(), system.diagonal.sum(), links, apriori
    return tuple(map(float, (*sums, *border_sums(system))))


@dataclass(frozen=True)
class _Listed:
    """A step that eliminates exactly these blocks, where a word might select more."""

    pairs: list[tuple[str, Ints]]

    def order(self, structure: Structure) -> list[tuple[str, Ints]]:
        return self.pairs

    def __str__(self) -> str:
        return str(Eliminate(*(name for name, _ in self.pairs)))


def _with_locals(plan: Plan, system: System) -> Plan:
    """The plan, and then the local parameters that it leaves, much as `rapid` would take them."""
    layout, tiles, groups = system.layout, system.tiles, system.layout.groups
    stages = Stages(plan, layout, tiles, partial=True)
    left = [
        g
        for g, group in enumerate(groups)
        if stages.left[g].any() and all(groups[h].local for h in layout.matches(group.name))
    ]
    plain = sorted((g for g in left if g not in layout.chained), key=lambda g: -groups[g].count)
    chains = [c for c, parts in layout.chains.items() if {c, parts.start} <= {*left}]
    chains = [c for c in chains if groups[layout.chains[c].inputs].local]
    named: set[int] = set()

    def names(numbers: Iterable[int]) -> Iterator[str]:
        """A name may be a kind too, and then stands for other groups as well."""
        for g in numbers:
            if g not in named:
                named.update(layout.matches(groups[g].name))
                yield groups[g].name

    first = [*names(g for g in plain if groups[g].times is not None or not chains)]
    swept, carry = [*names(chains)], [*names(plain)]
    steps: list[AnyStep] = [Eliminate(*first)] if first else []
    steps += [Sweep(name, carry=carry if name == swept[-1] else ()) for name in swept]
    plan = Plan(*plan.steps, *steps)

    stages = Stages(plan, layout, tiles, partial=True) if steps else stages
    pairs = [
        (group.name, np.flatnonzero(stages.left[g]))
        for g, group in enumerate(groups)
        if group.local and stages.left[g].any() and (g not in layout.chains or g in stages.swept)
    ]
    return Plan(*plan.steps, _Listed(pairs)) if pairs else plan
