"""The backward pass over a stream's history.

Given the filter state after it, the parameters that a segment eliminates do not depend on later
data. So the final estimates and cofactors of that state complete the segment's factorisation, which
then gives those of the state before it. Only one segment is factored at a time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from blocknorm.compiled.jit import Floats, Ints
from blocknorm.engine.backends import Factor
from blocknorm.errors import InputError, SingularError, UnknownNameError
from blocknorm.factorization.factorization import Factorization
from blocknorm.factorization.trust import Attempt
from blocknorm.model.chain import Chain
from blocknorm.model.equations import NormalEquations
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.rows import joined_batches
from blocknorm.model.system import System
from blocknorm.solution.fit import Fit
from blocknorm.solution.reliability import Batch, batch_results
from blocknorm.solution.solution import Solution
from blocknorm.stream.filter_step import Segment
from blocknorm.stream.history import History
from blocknorm.stream.window import Window, joined, picked


class _Rest(Factor):
    """Stands in for the factor of the filter state after a segment."""

    def __init__(self, size: int, solve: Callable[[Floats], Floats]) -> None:
        self.size, self._solve = size, solve

    def solve(self, B: Floats) -> Floats:
        return self._solve(B)


class _Piece(NamedTuple):
    """One group's blocks in one segment, and what the pass found for them."""

    group: Group
    indices: Ints
    values: Floats  # estimates, variances, and 1 where touched: (3, blocks, size)


class Smoother:
    """The operator inv(N) over a whole stream, with the methods that `Solution` uses."""

    def __init__(self, history: History, window: Window, current: Fit) -> None:
        self.history, self.current, self.growth = history, current, current.growth
        self.names: dict[str | None, None] = {}  # of the observations
        pieces: dict[str, list[_Piece]] = defaultdict(list)
        for segment, (factorization, x, growth) in self.backwards():
            values = np.stack([x, factorization.variances(), factorization.system.diagonal > 0])
            for g, group in enumerate(segment.window.groups):
                own = values[:, segment.window.span(g)].reshape(3, group.count, group.size)
                pieces[group.name].append(_Piece(group, segment.window.indices[group.name], own))
            self.names |= dict.fromkeys(each.name for each in segment.contributions[1:])
            self.growth = max(self.growth, growth)

        layout = _whole_layout(window, pieces)
        self.x, self._variances, touched = np.zeros((3, layout.length))
        for g, group in enumerate(layout.groups):
            for _, indices, values in pieces[group.name]:  # the earliest comes last, for a start
                at = layout.block_positions(g, indices, group.size)
                self.x[at], self._variances[at] = values[:2]
                touched[at] += values[2]
        self.system = System(layout, (), np.zeros(layout.length), touched)
        self.untouched = self.system.untouched()
        for c in layout.chains:
            name = layout.groups[c].name
            if name in Solution(current).untouched and not self.untouched[layout.span(c)].any():
                raise SingularError(f"the observations so far tell nothing about {name!r}")

    def backwards(self) -> Iterator[tuple[Segment, Attempt]]:
        """Each segment with its final solution, from the last to the first."""
        x = self.current.x
        Q = _cofactors(self.current.factorization, np.arange(len(x)))
        for segment in self.history.backwards():
            partial, _, growth = segment.factor()
            whole = partial.completed(_Rest(len(Q), Q.__matmul__))
            x = partial.recover(partial.reduce(partial.system.rhs)[1], x)
            yield segment, Attempt(whole, x, growth)
            x, Q = x[segment.incoming], _cofactors(whole, segment.incoming)

    def variances(self) -> Floats:
        return self._variances

    def bytes_held(self) -> int:
        return 0

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        """Next to none, since only one segment is factored at a time."""
        return 0

    def cofactor_blocks(self) -> list[Floats]:
        layout = self.system.layout
        Q = [np.zeros((group.count, group.size, group.size)) for group in layout.groups]
        for segment, attempt in self.backwards():
            own = zip(segment.window.numbers, attempt.factorization.cofactor_blocks(), strict=True)
            for name, blocks in own:
                Q[layout.numbers[name]][segment.window.indices[name]] = blocks
        return Q

    def solve(self, B: Floats) -> Floats:
        """inv(N) B, by a pass forwards and one backwards."""
        B, X, passed = B.copy(), np.zeros(B.shape), [np.zeros((0, B.shape[1]))]
        given = []

        def keep(reduced: Floats) -> Floats:
            passed.append(reduced.copy())
            return reduced

        for segment in self.history.forwards():
            at, partial = self._positions(segment), segment.factor().factorization
            given.append(B[at])
            B[at] = 0  # a block that stays open brings its right-hand side only once
            given[-1][segment.incoming] += passed.pop()
            partial.completed(_Rest(len(partial.tape.remaining), keep)).solve(given[-1])
        passed = [self.current.factorization.solve(passed.pop())]
        for segment in self.history.backwards():
            rest = _Rest(len(passed[0]), lambda _: passed.pop())
            Y = segment.factor().factorization.completed(rest).solve(given.pop())
            X[self._positions(segment)] = Y
            passed.append(Y[segment.incoming])
        return X

    def _positions(self, segment: Segment) -> Ints:
        """Where the variables of a segment lie among those of the whole stream."""
        layout, window = self.system.layout, segment.window
        parts = [
            layout.block_positions(layout.numbers[each.name], window.indices[each.name], each.size)
            for each in window.groups
        ]
        return np.concatenate([np.empty(0, np.int64), *parts], axis=None)


class SmoothedSolution(Solution):
    """The solution of a whole stream. What needs the observations reads the history again."""

    def __init__(self, smoother: Smoother) -> None:
        attempt = Attempt(cast(Factorization, smoother), smoother.x, smoother.growth)
        super().__init__(Fit(*attempt, smoother.current.statistics, smoother.current.plan, {}))
        self._smoother = smoother

    @property
    def equations(self) -> NormalEquations:
        raise InputError(
            "a stream never holds its whole normal equations, only those of its open parameters"
        )

    @cached_property
    def condition(self) -> float:
        return max(self._fit.growth, Solution(self._smoother.current).condition)

    def _per_batch(
        self, name: str | None, purpose: str, compute: Callable[[Batch], Floats]
    ) -> Floats:
        if self._fit.x is not self._smoother.x:
            raise InputError(f"{purpose} of a stream is known only before integers are fixed")
        if name not in self._smoother.names:
            names = ", ".join(map(repr, self._smoother.names)) or "none"
            raise UnknownNameError(f"nothing is named {name!r}; the names are {names}")
        parts = [
            part
            for segment, attempt in self._smoother.backwards()
            if any(each.name == name for each in segment.contributions[1:])
            for fit in [Fit(*attempt, self._fit.statistics, self.plan, {})]
            for part in [*batch_results(fit, name, purpose, compute)][::-1]
        ]
        return joined_batches(parts[::-1])


def _cofactors(factorization: Factorization, at: Ints) -> Floats:
    unit = np.zeros((factorization.system.layout.length, len(at)))
    unit[at, np.arange(len(at))] = 1.0
    Q = (factorization.solve(unit) if len(at) else unit)[at]
    return Q / 2 + Q.T / 2


def _whole_layout(window: Window, pieces: dict[str, list[_Piece]]) -> Layout:
    """The groups with all their blocks, each as the first segment that held it described it."""
    groups: dict[str, Group] = {}
    for known in window.groups:
        own, new, seen = pieces[known.name][::-1], [], 0
        if isinstance(known, Chain):
            chains = [cast(Chain, each.group) for each in own]
            groups[known.name] = known.replace(
                start=groups[known.start.name],
                inputs=groups[known.inputs.name],
                gain=np.concatenate([each.gain for each in chains]),
                transition=np.concatenate([each.transition for each in chains]),
            )
            continue
        for group, indices, _ in own:
            fresh = indices >= seen
            if fresh.any():
                new.append(group if fresh.all() else picked(group, fresh))
                seen += new[-1].count
        groups[known.name] = joined(new or [known])
    return Layout(groups.values())
