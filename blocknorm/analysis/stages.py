"""A plan checked against a structure: its words as blocks, and the fate of each chain."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blocknorm.arguments import checks
from blocknorm.compiled.jit import Ints
from blocknorm.errors import InputError, PlanError
from blocknorm.model.groups import BUILT_IN
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import AnyStep, Plan
from blocknorm.plan.steps import Backend, Eliminate, Solve, Step, Sweep, describe
from blocknorm.plan.structure import Structure


class Blocks(NamedTuple):
    group: int
    indices: Ints


@dataclass
class Stage:
    """What one step eliminates, in this order: swept and carried, then free, then listed."""

    text: str
    ordering: str  # of the free blocks, or of all that a final solve gets
    swept: list[Blocks] = field(default_factory=list)  # for a chain: the states that links make
    times: list[np.ndarray] = field(default_factory=list)  # of those, unless they go by index
    carried: list[Blocks] = field(default_factory=list)
    free: list[Blocks] = field(default_factory=list)  # each in an order of our choosing
    listed: list[Blocks] = field(default_factory=list)  # in the order given


class Stages:
    """The stages of a plan. With `partial`, those before its `Solve`, and anything may remain."""

    def __init__(
        self, plan: Plan, layout: Layout, tiles: Sequence[Tiles], *, partial: bool = False
    ) -> None:
        self.layout, self.partial = layout, partial
        self.stages: list[Stage] = []
        self.backend: str | Backend | None = None
        self.swept: list[int] = []  # chains
        self.expanded: list[int] = []
        self.sparse: list[int] = []  # those that go to the backend in their sparse form
        self.left = [np.ones(count, bool) for count in layout.counts]
        self._drives: dict[int, list[int]] = {}  # the chains of each start and of all inputs
        for c, parts in layout.chains.items():
            for g in parts:
                self._drives.setdefault(g, []).append(c)

        self._add(plan.steps, tiles)
        unsolved = [g.name for g, left in zip(layout.groups, self.left, strict=True) if left.any()]
        if unsolved and self.backend is None and not partial:
            names = ", ".join(map(repr, unsolved))
            raise PlanError(f"the plan '{plan}' leaves {names} unsolved: end it with 'solve'")

    @property
    def open_chains(self) -> list[int]:
        """Those that are neither swept nor expanded."""
        return [c for c in self.layout.chains if c not in self.swept and c not in self.expanded]

    def completed(self, plan: Plan) -> Stages:
        """These partial stages, and then a plan of built-in steps that ends with a `Solve`."""
        whole = copy.copy(self)
        whole.stages, whole.swept, whole.expanded = self.stages[:], self.swept[:], self.expanded[:]
        whole.left, whole.partial = [left.copy() for left in self.left], False
        Stages._add(whole, plan.steps, ())
        return whole

    def _add(self, steps: Sequence[AnyStep], tiles: Sequence[Tiles]) -> None:
        for number, step in enumerate(steps, 1):
            if isinstance(step, Solve) and self.partial:
                break
            ordering = step.ordering if isinstance(step, Eliminate | Solve) else "auto"
            stage = Stage(describe(step), ordering)
            try:
                if isinstance(step, Solve):
                    self.backend, self.sparse = (
                        step.backend,
                        self.open_chains if step.sparse else [],
                    )
                    self._expand([] if step.sparse else self.open_chains)
                elif isinstance(step, Sweep):
                    self._sweep(step, stage)
                elif isinstance(step, Eliminate):
                    self._eliminate(step.groups, stage, stage.free)
                else:
                    self._custom(step, stage, tiles)
            except InputError as error:
                raise PlanError(f"step {number}, '{stage.text}': {error}") from error
            self.stages.append(stage)

    def spare(self, g: int, mask: np.ndarray) -> None:
        """Let some blocks of a carried group remain, as a stream does with unfinished passes."""
        self.left[g] |= mask
        for stage in self.stages:
            stage.carried = [
                Blocks(h, indices[~mask[indices]] if h == g else indices)
                for h, indices in stage.carried
            ]

    def _matches(self, word: str) -> list[int]:
        found = self.layout.matches(word)
        if not found and word not in BUILT_IN:
            raise InputError(f"unknown group {word!r}; {self.layout.listing()}")
        return found

    def _take(self, g: int) -> list[Blocks]:
        """All that is left of a group, which is then gone."""
        indices = np.flatnonzero(self.left[g])
        if g not in self.layout.chains:
            self._expand(self._drives.get(g, ()))
        self.left[g][:] = False
        return [Blocks(g, indices)] if len(indices) else []

    def _expand(self, chains: Sequence[int]) -> None:
        for c in chains:
            if c not in self.swept and c not in self.expanded:
                self.expanded.append(c)
                self.left[c][:] = False

    def _link(self, c: int) -> list[Blocks]:
        """Go through a chain if it is whole and shares nothing; else expand it."""
        parts = self.layout.chains[c]
        if c in self.swept or c in self.expanded:
            return []
        if any(len(self._drives[g]) > 1 for g in parts):
            self._expand([c])
            return []
        self.swept.append(c)
        for g in parts:
            self.left[g][:] = False
        self.left[c][:-1] = False
        return [Blocks(c, np.arange(self.layout.counts[c]))]

    def _meant(self, g: int) -> Sequence[int]:
        """An expanded chain is its start and inputs; a swept one's start is now its last state."""
        chains = self.layout.chains
        last = [c for c in self._drives.get(g, ()) if c in self.swept and chains[c].start == g]
        return chains[g] if g in self.expanded else last or [g]

    def _once(self, word: str, found: list[int], taken: int) -> None:
        if not taken and any(self.layout.counts[g] for g in found):
            raise InputError(f"{word!r} is eliminated twice")

    def _sweep(self, step: Sweep, stage: Stage) -> None:
        chains = self.layout.chains
        matches = [self._matches(word) for word in step.groups]
        named = {g for found in matches for g in found}
        through = [c for c, parts in chains.items() if c in named or parts.inputs in named]
        # A chain stands at the first word that names any part of it.
        pending = {c: self._link(c) for c in through}
        linked = {g: c for c in through if pending[c] for g in (c, *chains[c])}
        for word, found in zip(step.groups, matches, strict=True):
            taken = len(stage.swept) + len(stage.carried)
            for g in found:
                if g in linked:
                    stage.swept += pending.pop(linked[g], [])
                else:
                    for each in self._meant(g):
                        into = stage.carried if each in chains or g in chains else stage.swept
                        into += self._take(each)
            taken = len(stage.swept) + len(stage.carried) - taken
            self._once(word, found, taken + len(linked.keys() & found))
        stage.times = [self._times(blocks, alone=len(stage.swept) == 1) for blocks in stage.swept]
        if len({times.dtype.kind for times in stage.times}) > 1:
            raise InputError("seconds and datetime64 cannot be merged into one time order")
        self._eliminate(step.carry, stage, stage.carried)

    def _times(self, blocks: Blocks, *, alone: bool) -> np.ndarray:
        """The times of swept blocks. Those of a chain never run backwards."""
        parts = self.layout.chains.get(blocks.group)
        group = self.layout.groups[parts.inputs if parts else blocks.group]
        if group.times is None:
            if not alone:
                raise InputError(f"{group.name!r} needs times to merge with the others")
            return blocks.indices
        if parts is None:
            return group.times[blocks.indices]
        first = group.times[:1] if group.count else np.zeros(1, group.times.dtype)
        return np.maximum.accumulate(np.concatenate([first, group.times]))

    def _eliminate(self, words: Sequence[str], stage: Stage, into: list[Blocks]) -> None:
        chains = self.layout.chains
        for word in words:
            found, taken = self._matches(word), len(into)
            for c in found:
                if c in chains:
                    stage.swept += self._link(c)
            for g in found:
                for each in self._meant(g):
                    into += self._take(each)
            self._once(word, found, len(into) - taken)

    def _custom(self, step: Step, stage: Stage, tiles: Sequence[Tiles]) -> None:
        layout = self.layout
        pairs = step.order(Structure(layout, tiles, [left.copy() for left in self.left]))
        try:
            pairs = iter(pairs)
        except TypeError:
            raise InputError(f"order must return (name, indices) pairs, not {pairs!r}") from None
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"order must return (name, indices) pairs, not {pair!r}")
            g = layout.find(pair[0])
            name = layout.groups[g].name
            indices = np.atleast_1d(checks.indices(pair[1], layout.counts[g], f"index of {name!r}"))
            if g in layout.chains and g not in self.swept:
                raise InputError(f"the states of {name!r} are no unknowns: name its inputs")
            if g in layout.chains and not indices.any():  # its last state, as a one-block group
                indices = indices + layout.counts[g] - 1
            ordered = np.sort(indices)
            twice = [*indices[~self.left[g][indices]], *ordered[1:][ordered[1:] == ordered[:-1]]]
            if twice:
                raise InputError(f"{name}[{twice[0]}] is eliminated twice")
            if len(indices):
                self._expand(self._drives.get(g, ()))
                self.left[g][indices] = False
                stage.listed.append(Blocks(g, indices))
