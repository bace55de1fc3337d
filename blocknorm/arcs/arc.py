"""One arc of many: from its source to what it tells about the shared parameters."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from blocknorm.analysis.stages import Stages
from blocknorm.arcs.folder import Folder, Kept
from blocknorm.arcs.partial_sum import Checksum, PartialSum
from blocknorm.combine import provenance
from blocknorm.combine.reduction.reduction import Reduction, reduce
from blocknorm.compiled.jit import Ints
from blocknorm.errors import ArcError, BlocknormError, InputError, InputTypeError, prefixed
from blocknorm.files import PathLike
from blocknorm.formats.dispatch import load
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.system import System
from blocknorm.plan.plan import AnyStep, Plan
from blocknorm.plan.steps import Eliminate, Sweep
from blocknorm.plan.structure import Structure

Source = PathLike | Callable[[], NormalEquations]


@dataclass(frozen=True)
class Arc:
    """All that a worker needs to know."""

    index: int
    source: Source
    plan: Plan  # without its `Solve`
    folder: Folder | None
    skip_bad: bool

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
            key, neq = folder.identify(self.source, self._equations) if folder else ("", None)
            kept = folder and folder.read(key)
            fresh = not kept
            kept = kept or self._reduced(self._equations() if neq is None else neq)
        except BlocknormError as error:
            prefixed(error, name)
            if not self.skip_bad or isinstance(error, MemoryError | ImportError):
                raise  # what this machine lacks is no fault of the arc
            return PartialSum(None, name, name, skipped={self.index: str(error)})
        if folder and fresh:
            folder.write(key, kept)
        checksums = {self.index: kept.checksum}
        return PartialSum(kept.equations, name, name, checksums, split=Counter(kept.split))

    def reduction(self, checksum: Checksum) -> Reduction:
        """The reduction once more, of what must be the same equations."""
        try:
            neq = self._equations()
            if not np.allclose(_checksum(system_of(neq)), checksum, rtol=1e-11, atol=0):
                raise InputError("its source now gives other equations than those that were solved")
            return reduce(neq, _with_locals(self.plan, system_of(neq)))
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

    def _reduced(self, neq: NormalEquations) -> Kept:
        """Without rows and the record of the reduction, which would pile up in the sum."""
        whole = system_of(neq)
        reduced = reduce(neq, _with_locals(self.plan, whole)).equations
        system = system_of(reduced)
        parts = tuple(replace(each, rows=None) for each in system.contributions)
        metadata = {key: value for key, value in reduced.metadata.items() if key != provenance.KEY}
        # Blocks with dates may well be this arc's alone; others recur by their label or index.
        split = [
            group.name
            for group in whole.layout.groups
            if not group.local and group.count and group.times is None
            if group.name not in system.layout.numbers
        ]
        equations = equations_of(replace(system, contributions=parts), metadata)
        return Kept(equations, _checksum(whole), split)


def _checksum(system: System) -> Checksum:
    """A few sums that any change in the data moves, but another processor's rounding does not."""
    links = sum(np.abs(system.layout.links(c)).sum() for c in system.layout.chains)
    apriori = sum(np.abs(g.apriori).sum() for g in system.layout.groups if g.apriori is not None)
    scaled = np.abs(system.rhs) / np.sqrt(np.where(system.diagonal > 0, system.diagonal, 1.0))
    sums = system.count or 0, system.lpl or 0, scaled.sum(), system.diagonal.sum(), links, apriori
    return tuple(map(float, sums))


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
    first = [groups[g].name for g in plain if groups[g].times is not None or not chains]
    carry = [groups[g].name for g in plain if groups[g].name not in first]
    steps: list[AnyStep] = [Eliminate(*first)] if first else []
    steps += [Sweep(groups[c].name, carry=carry if c == chains[-1] else ()) for c in chains]
    plan = Plan(*plan.steps, *steps)

    stages = Stages(plan, layout, tiles, partial=True) if steps else stages
    pairs = [
        (group.name, np.flatnonzero(stages.left[g]))
        for g, group in enumerate(groups)
        if group.local and stages.left[g].any() and (g not in layout.chains or g in stages.swept)
    ]
    return Plan(*plan.steps, _Listed(pairs)) if pairs else plan
