"""The blocks of a stream that are at hand, and their indices over the whole stream."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import Any, cast

import numpy as np

from blocknorm.arguments import checks, times
from blocknorm.arrays import Ints
from blocknorm.errors import InputError, OutOfRangeError, PlanError
from blocknorm.model.chain import Chain, apriori_states, relinked
from blocknorm.model.groups import Group, Selector
from blocknorm.model.layout import Layout, same_group
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Eliminate, Sweep

_PER_GROUP = ("name", "kinds", "size", "components", "units")
_PER_BLOCK = ("labels", "times", "apriori")


class Fate(Enum):
    """How long a group's blocks stay open. The plan decides it."""

    PASSING = auto()  # for their chunk
    CARRIED = auto()  # until the user ends them
    GLOBAL = auto()  # for good
    CHAIN = auto()  # the last state does, and becomes the start of the next chunk
    START = auto()


class Window(Layout):
    """Every group that a stream knows, with its open blocks and those that a chunk brings.

    Attributes
    ----------
    indices : dict
        For each group, the rising indices in the stream of the blocks at hand.
    totals : dict
        For each group, the number of its blocks in the stream so far.
    """

    open_ended = True

    def __init__(
        self,
        plan: Plan,
        groups: Iterable[Group],
        indices: dict[str, Ints],
        totals: dict[str, int],
    ) -> None:
        super().__init__(groups)
        self.plan, self.indices, self.totals = plan, indices, totals

    @cached_property
    def fates(self) -> list[Fate]:
        fates = [Fate.GLOBAL] * len(self.groups)
        for step in reversed(self.plan.steps):
            if isinstance(step, Eliminate | Sweep):
                carry = step.carry if isinstance(step, Sweep) else ()
                for words, fate in ((carry, Fate.CARRIED), (step.groups, Fate.PASSING)):
                    for g in (g for word in words for g in self.matches(str(word))):
                        fates[g] = fate
        for c, (start, inputs) in self.chains.items():
            fates[start], fates[inputs], fates[c] = Fate.START, Fate.PASSING, Fate.CHAIN
        return fates

    def find(self, selector: Selector) -> int:
        """An object stands for its name: each chunk has its own, with other blocks."""
        return super().find(selector.name if isinstance(selector, Group) else selector)

    def index_of(self, g: int, block: int) -> int:
        return int(self.indices[self.groups[g].name][block])

    def locate(self, g: int, index: Any) -> Ints:
        """The blocks at hand that indices in the stream stand for."""
        name = self.groups[g].name
        index = checks.indices(index, self.totals[name], f"index of {name!r}")
        held = self.indices[name]
        blocks = held.searchsorted(index)
        gone = index != (held.take(blocks, mode="clip") if len(held) else -1)
        if np.count_nonzero(gone):
            row = int(np.argmax(gone))
            why = {
                Fate.CARRIED: "that block has ended",
                Fate.CHAIN: f"the chain has moved on to state {held[0] if len(held) else 0}",
            }.get(self.fates[g], "that block ended with its chunk, as the plan does not carry it")
            raise OutOfRangeError(f"index of {name!r} is {index.flat[row]} in row {row}, but {why}")
        return blocks

    def extended(self, brought: Iterable[Group]) -> Window:
        """With the blocks of a chunk after the open ones."""
        new = Layout(brought)
        if len(new.chained) < 3 * len(new.chains):
            raise PlanError("a stream sweeps every chain, so two cannot share a start or inputs")
        groups, indices, totals = _declared(self), dict(self.indices), dict(self.totals)
        for name, group in _declared(new).items():
            if name not in groups:
                groups[name] = group
                for each in _with_parts(group):
                    if each.name in self.numbers:
                        raise InputError(
                            f"{each.name!r} is in the stream already: a chain and its start and "
                            "inputs must always come together, and belong to no other chain"
                        )
                    indices[each.name], totals[each.name] = np.arange(each.count), each.count
                continue
            if self.fates[self.numbers[name]] is Fate.GLOBAL:
                if not same_group(groups[name], group):
                    raise InputError(
                        f"the plan leaves {name!r} to the solve, so it is global and must be the "
                        "same in every chunk; a group that grows must be eliminated or carried"
                    )
                continue
            self._check_continues(groups[name], group)
            growing = _with_parts(group)[-2:]
            if added := growing[0].count:
                groups[name] = _continued(groups[name], group)
                for part in (each.name for each in growing):
                    fresh = np.arange(totals[part], totals[part] + added)
                    indices[part] = np.concatenate([indices[part], fresh])
                    totals[part] += added
        return self._with(groups, indices, totals)

    def shrunk(self, ended: Mapping[int, np.ndarray], before: Window) -> Window:
        """Only what stays open, given masks of the ended blocks of carried groups."""
        groups, indices, empty = _declared(self), dict(self.indices), _declared(before)
        for name, group in groups.items():
            g = self.numbers[name]
            if self.fates[g] is Fate.CARRIED and g in ended:
                groups[name], indices[name] = picked(group, ~ended[g]), indices[name][~ended[g]]
            elif self.fates[g] in (Fate.PASSING, Fate.CHAIN):
                source = _with_parts(group)[-2:][0].name
                indices[name] = indices[name][-1:]
                indices[source] = np.empty(0, np.int64)
                groups[name] = empty[name] if before.totals.get(source) else _emptied(group)
                if isinstance(group, Chain):
                    groups[name] = from_last_state(cast(Chain, groups[name]), group)
        return self._with(groups, indices, self.totals)

    def _with(
        self, groups: dict[str, Group], indices: dict[str, Ints], totals: dict[str, int]
    ) -> Window:
        window = Window(self.plan, groups.values(), indices, totals)
        if len(window.groups) == len(self.groups):
            window.fates = self.fates
        return window

    def _check_continues(self, old: Group, new: Group) -> None:
        if isinstance(old, Chain) != isinstance(new, Chain):
            raise InputError(f"{new.name!r} is a chain in one chunk and no chain in another")
        for a, b in zip(_with_parts(old), _with_parts(new), strict=True):
            differ = [field for field in _PER_GROUP if getattr(a, field) != getattr(b, field)]
            if b.count and self.totals[a.name] and self.fates[self.numbers[a.name]] != Fate.START:
                differ += [field for field in _PER_BLOCK if _form(a, field) != _form(b, field)]
            if differ:
                raise InputError(
                    f"{b!r} does not continue {a.name!r} of the earlier chunks: "
                    f"they differ in their {differ[0]}"
                )


def from_last_state(empty: Chain, chain: Chain) -> Chain:
    """A chain without links, whose start has the a priori value of another's last state."""
    if (states := apriori_states(chain)) is None:
        return empty
    return relinked(empty, empty.name, empty.start.replace(apriori=states[-1:]), empty.inputs)


def _continued(known: Group, new: Group) -> Group:
    """A chain goes on from its last state, whatever a priori value a later start may have."""
    if not (isinstance(known, Chain) and isinstance(new, Chain)):
        return joined([known, new])
    if known.start.apriori is None and new.start.apriori is None:
        return new
    return relinked(new, new.name, known.start, new.inputs)


def joined(groups: Sequence[Group]) -> Group:
    """One group with the blocks of all these."""
    filled = [each for each in groups if each.count] or groups[-1:]
    if len(filled) == 1:
        return filled[0]
    parts = {field: [_rows(each, field) for each in filled] for field in _PER_BLOCK}
    join = {"times": lambda each: times.joined(each, f"the times of {filled[0].name!r}")}
    changes = {k: join.get(k, np.concatenate)(v) for k, v in parts.items() if v[0] is not None}
    return filled[0].replace(count=sum(each.count for each in filled), **changes)


def picked(group: Group, mask: np.ndarray) -> Group:
    """A group of the blocks where a mask holds."""
    changes = {k: v[mask] for k in _PER_BLOCK if (v := _rows(group, k)) is not None}
    return group.replace(count=np.count_nonzero(mask), **changes)


def _declared(layout: Layout) -> dict[str, Group]:
    """The groups that are no part of a chain. In a layout of these, a chain follows its parts."""
    parts = layout.chained - layout.chains.keys()
    return {each.name: each for g, each in enumerate(layout.groups) if g not in parts}


def _rows(group: Group, field: str) -> Any:
    values = getattr(group, field)
    if values is None or field == "times":
        return values
    return np.array(values, object) if field == "labels" else values.reshape(-1, group.size)


def _form(group: Group, field: str) -> object:
    values = getattr(group, field)
    return values.dtype.kind if isinstance(values, np.ndarray) else values is None


def _with_parts(group: Group) -> tuple[Group, ...]:
    return (group.start, group.inputs, group) if isinstance(group, Chain) else (group,)


def _emptied(group: Group) -> Group:
    if isinstance(group, Chain):
        return group.replace(
            inputs=_emptied(group.inputs), gain=group.gain[:0], transition=group.transition[:0]
        )
    return picked(group, np.zeros(group.count, bool))
