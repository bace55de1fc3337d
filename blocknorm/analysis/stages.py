"""A plan checked against a structure: its words as blocks, and the fate of each chain."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from blocknorm.arguments import checks
from blocknorm.arrays import Ints
from blocknorm.errors import InputError, PlanError
from blocknorm.model.groups import BUILT_IN
from blocknorm.model.layout import Layout
from blocknorm.model.local_basis import LocalBasis, local_basis
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import AnyStep, Plan
from blocknorm.plan.selection import Selection, in_named_order
from blocknorm.plan.steps import Backend, Eliminate, Solve, Step, Sweep, describe
from blocknorm.plan.structure import Structure

Chosen = dict[int, Ints | None]  # for each group its blocks, or None for all


class Blocks(NamedTuple):
    group: int
    indices: Ints
    linked: bool = False  # then they are a chain's states, which its links make


@dataclass
class Stage:
    """What one step eliminates, in this order: swept and carried, then free, then listed."""

    step: AnyStep | None
    ordering: str  # of the free blocks, or of all that a final solve gets
    direction: str = "forward"
    swept: list[Blocks] = field(default_factory=list)
    times: list[np.ndarray] = field(default_factory=list)  # or indices, of those
    carried: list[Blocks] = field(default_factory=list)
    beyond: list[Blocks] = field(default_factory=list)  # what it leaves of the swept groups
    free: list[Blocks] = field(default_factory=list)  # each in an order of our choosing
    listed: list[Blocks] = field(default_factory=list)  # in the order given

    @property
    def text(self) -> str:
        return describe(self.step)


class Stages:
    """The stages of a plan. With `partial`, those before its `Solve`, and anything may remain."""

    def __init__(
        self, plan: Plan, layout: Layout, tiles: Sequence[Tiles], *, partial: bool = False
    ) -> None:
        self.layout, self.partial = layout, partial
        self.plan = plan  # with the steps that completed it
        self.stages: list[Stage] = []
        self.backend: str | Backend | None = None
        self.swept: list[int] = []  # the chains that go through their links
        self.opened: list[int] = []  # those whose start and inputs are ordinary blocks
        self.sparse: list[int] = []  # those that go to the backend in their sparse form
        self._dense: set[int] = set()  # inputs whose chains are expanded in any case
        self._bases: dict[int, LocalBasis | None] = {}  # by the inputs
        every, ends = np.ones(sum(layout.counts), bool), [0, *accumulate(layout.counts)]
        self.left = [every[first:stop] for first, stop in pairwise(ends)]
        self._drives: dict[int, list[int]] = {}  # the chains of each start and of all inputs
        for c, parts in layout.chains.items():
            for g in parts:
                self._drives.setdefault(g, []).append(c)

        self._add(plan.steps, tiles)
        if self.backend is None and not partial and every.any():
            groups = zip(layout.groups, self.left, strict=True)
            names = ", ".join(repr(group.name) for group, left in groups if left.any())
            raise PlanError(f"the plan '{plan}' leaves {names} unsolved: end it with 'solve'")

    @property
    def open_chains(self) -> list[int]:
        """Those that no step has touched."""
        touched = {*self.swept, *self.opened}
        return [c for c in self.layout.chains if c not in touched]

    @property
    def local(self) -> list[int]:
        """The opened chains that go in their local unknowns."""
        return [c for c in self.opened if self._basis(self.layout.chains[c].inputs) is not None]

    @property
    def expanded(self) -> list[int]:
        """The others."""
        return [c for c in self.opened if self._basis(self.layout.chains[c].inputs) is None]

    @property
    def unsteerable(self) -> list[int]:
        """Those that are expanded because they have no local unknowns."""
        return [c for c in self.expanded if self.layout.chains[c].inputs in self._bases]

    @property
    def may_go_local(self) -> bool:
        return any(self.layout.chains[c].inputs not in self._dense for c in self.open_chains)

    def local_basis(self) -> LocalBasis | None:
        inputs = dict.fromkeys(self.layout.chains[c].inputs for c in self.opened)
        bases = [basis for basis in map(self._basis, inputs) if basis is not None]
        return LocalBasis.joined(bases) if bases else None

    def with_links_of(self, layout: Layout) -> Stages:
        """For the same groups with other matrices in their chains."""
        twin = copy.copy(self)
        vars(twin).update(layout=layout, _bases={})
        return twin

    def without_local_unknowns(self) -> Stages:
        twin = copy.copy(self)
        vars(twin).update(_dense={parts.inputs for parts in self.layout.chains.values()})
        return twin

    def completed(self, plan: Plan) -> Stages:
        """These partial stages, and then a plan of built-in steps that ends with a `Solve`."""
        whole = copy.copy(self)
        whole.stages, whole.swept, whole.opened = self.stages[:], self.swept[:], self.opened[:]
        whole.left = [left.copy() for left in self.left]
        whole.plan = Plan(*(s for s in self.plan.steps if not isinstance(s, Solve))) + plan
        return whole.continued(plan.steps)

    def continued(self, steps: Sequence[AnyStep]) -> Stages:
        """The same in place, for the steps of the plan that are still to come."""
        self.partial = False
        self._add(steps, ())
        return self

    def _basis(self, inputs: int) -> LocalBasis | None:
        """Inputs that a reduction hands on must stay the user's own."""
        if inputs in self._dense or (self.partial and self.left[inputs].any()):
            return None
        if inputs not in self._bases:
            self._bases[inputs] = local_basis(self.layout, inputs)
        return self._bases[inputs]

    def _add(self, steps: Sequence[AnyStep], tiles: Sequence[Tiles]) -> None:
        for number, step in enumerate(steps, 1):
            if isinstance(step, Solve) and self.partial:
                break
            ordering = step.ordering if isinstance(step, Eliminate | Solve) else "auto"
            stage = Stage(step, ordering)
            try:
                if isinstance(step, Solve):
                    self._solve(step)
                elif isinstance(step, Sweep):
                    self._sweep(step, stage)
                elif isinstance(step, Eliminate):
                    self._eliminate(step.groups, stage.free, linking=True)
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
                for h, indices, _ in stage.carried
            ]

    def _solve(self, step: Solve) -> None:
        self.backend, chains = step.backend, self.open_chains
        if step.sparse:  # chains with the same inputs have their local unknowns together
            self._open(
                [c for own in self.opened for c in self._drives[self.layout.chains[own].inputs]]
            )
            self.sparse = self.open_chains
            return
        if step.backend != "auto":
            self._dense = self._dense | {self.layout.chains[c].inputs for c in chains}
        self._open(chains)

    def _chosen(self, word: str | Selection) -> Chosen:
        layout = self.layout
        if isinstance(word, str):
            found = layout.matches(word)
            if not found and word not in BUILT_IN:
                raise InputError(f"unknown group {word!r}; {layout.listing()}")
            return dict.fromkeys(found)
        chosen: Chosen = {}
        for g, indices in in_named_order(word, layout).items():
            chosen[g] = None if len(indices) == layout.counts[g] else np.sort(indices)
            if g in layout.chains and chosen[g] is not None:
                name = layout.groups[g].name
                raise InputError(f"the states of {name!r} are no unknowns: select its inputs")
        return chosen

    def _take(self, g: int, indices: Ints | None = None) -> list[Blocks]:
        """What is left of a group, or of these blocks of it, which is then gone."""
        left = self.left[g]
        if g not in self.layout.chains:
            self._open(self._drives.get(g, ()))
        indices = left.nonzero()[0] if indices is None else indices[left[indices]]
        left[indices] = False
        return [Blocks(g, indices)] if len(indices) else []

    def _open(self, chains: Sequence[int]) -> None:
        for c in chains:
            if c not in self.swept and c not in self.opened:
                self.opened.append(c)
                self.left[c][:] = False

    def _link(self, c: int) -> list[Blocks]:
        """Go through a chain if it is whole and shares nothing; else open it."""
        parts = self.layout.chains[c]
        if c in self.swept or c in self.opened:
            return []
        if any(len(self._drives[g]) > 1 for g in parts):
            self._open([c])
            return []
        self.swept.append(c)
        for g in parts:
            self.left[g][:] = False
        self.left[c][:-1] = False
        return [Blocks(c, np.arange(self.layout.counts[c]), linked=True)]

    def _meant(self, g: int) -> Sequence[int]:
        """An opened chain is its start and inputs; a swept one's start is now its last state."""
        chains = self.layout.chains
        last = [c for c in self._drives.get(g, ()) if c in self.swept and chains[c].start == g]
        return chains[g] if g in self.opened else last or [g]

    def _once(self, word: str | Selection, found: Chosen, taken: int) -> None:
        if taken or not isinstance(word, str) or not any(self.layout.counts[g] for g in found):
            return
        # What a sweep carried up to the end of a window may be named again.
        waiting = {blocks.group for each in self.stages if each.beyond for blocks in each.carried}
        if not any(h in waiting for g in found for h in self._meant(g)):
            raise InputError(f"{word!r} is eliminated twice")

    def _sweep(self, step: Sweep, stage: Stage) -> None:
        chains, stage.direction = self.layout.chains, step.direction
        matches = [self._chosen(word) for word in step.groups]
        named = {g for found in matches for g, indices in found.items() if indices is None}
        through = [c for c, parts in chains.items() if c in named or parts.inputs in named]
        fresh = {*through} & {*self.open_chains}
        if step.direction != "forward":
            self._open(through)
        # A chain stands at the first word that names any part of it.
        pending = {c: self._link(c) for c in through}
        linked = {g: c for c in through if pending[c] for g in (c, *chains[c])}
        for word, found in zip(step.groups, matches, strict=True):
            taken = len(stage.swept) + len(stage.carried)
            for g, indices in found.items():
                if g in linked:
                    stage.swept += pending.pop(linked[g], [])
                elif g in self.opened:
                    stage.swept += self._take(chains[g].inputs)
                    if step.direction == "forward":
                        stage.carried += self._take(chains[g].start)
                else:
                    for each in self._meant(g):
                        into = stage.carried if each in chains else stage.swept
                        into += self._take(each, indices)
            taken = len(stage.swept) + len(stage.carried) - taken
            self._once(word, found, taken + len((linked.keys() | fresh) & found.keys()))
        stage.times = self._times(stage.swept)
        self._eliminate(step.carry, stage.carried, linking=False)
        left = {g: np.flatnonzero(self.left[g]) for g, _, own in stage.swept if not own}
        stage.beyond = [Blocks(g, indices) for g, indices in left.items() if len(indices)]

    def _times(self, swept: Sequence[Blocks]) -> list[np.ndarray]:
        """Or the indices, if no group has times. Those of links never run backwards."""
        layout, found = self.layout, []
        if len(swept) == 1 and swept[0].linked:
            return [swept[0].indices]
        groups = [layout.groups[layout.chains[g].inputs if own else g] for g, _, own in swept]
        if all(group.times is None for group in groups):
            return [blocks.indices for blocks in swept]
        for group, (_, indices, linked) in zip(groups, swept, strict=True):
            if group.times is None:
                raise InputError(f"{group.name!r} needs times to merge with the others")
            if linked:
                first = group.times[:1] if group.count else np.zeros(1, group.times.dtype)
                found.append(np.maximum.accumulate(np.concatenate([first, group.times])))
            else:
                found.append(group.times[indices])
        if len({times.dtype.kind for times in found}) > 1:
            raise InputError("seconds and datetime64 cannot be merged into one time order")
        return found

    def _eliminate(
        self, words: Sequence[str | Selection], into: list[Blocks], *, linking: bool
    ) -> None:
        for word in words:
            found, taken = self._chosen(word), len(into)
            for c in (g for g in found if g in self.layout.chains):
                if linking:
                    into += self._link(c)
                else:
                    self._open([c])
            for g, indices in found.items():
                for each in self._meant(g):
                    into += self._take(each, indices)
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
                self._open(self._drives.get(g, ()))
                self.left[g][indices] = False
                stage.listed.append(Blocks(g, indices))
