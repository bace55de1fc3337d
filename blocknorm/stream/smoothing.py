"""The backward pass over a stream's history.

Given the filter state after it, the parameters that a segment eliminates do not depend on later
data. So the final estimates and cofactors of that state complete the segment's factorisation, which
then gives those of the state before it. Only one segment is factored at a time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.engine.backends import Factor, Noise
from blocknorm.errors import InputError, SingularError, UnknownNameError
from blocknorm.factorization.inverse import Answer, Inverse
from blocknorm.model.chain import Chain
from blocknorm.model.equations import NormalEquations
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.rows import joined_batches
from blocknorm.model.system import System
from blocknorm.solution.backward_error import backward_error
from blocknorm.solution.fit import Fit
from blocknorm.solution.reliability import Batch, batch_results
from blocknorm.solution.solution import Solution
from blocknorm.stream.filter_state import TIGHT_ROWS
from blocknorm.stream.filter_step import Segment
from blocknorm.stream.history import History
from blocknorm.stream.window import Window, joined, picked


class _Cofactors(Factor):
    """Stands in for the factor of the filter state after a segment."""

    def __init__(self, inverse: Inverse, at: Ints) -> None:
        Q, system = inverse.elements(*np.broadcast_arrays(at[:, None], at)), inverse.system
        self.size, self._Q = len(at), Q / 2 + Q.T / 2
        # Along tight rows A the elements of Q would cancel, so Q A' is kept too.
        tight = [each.rows for each in system.contributions if each.name == TIGHT_ROWS]
        self._A = self._QA = np.zeros((len(at), 0))
        if tight and tight[0] is not None:
            A = tight[0].matrix(system.layout).T.toarray()
            self._A, self._QA = A[at], inverse.solve(A)[at]

    def solve(self, B: Floats) -> Floats:
        if not self._A.size:
            return self._Q @ B
        A, back = self._A, np.linalg.pinv(self._A)
        X = self._Q @ (B - A @ (back @ B)) + self._QA @ (back @ B)
        return X + back.T @ (self._QA.T @ B - A.T @ X)


class _Piece(NamedTuple):
    """One group's blocks in one segment, and what the pass found for them."""

    group: Group
    indices: Ints
    values: Floats  # estimates, variances, and the diagonal of N: (3, blocks, size)


def smoothed(history: History, window: Window, current: Fit) -> SmoothedSolution:
    """One pass backwards gives the estimates and the variances."""
    pieces: dict[str, list[_Piece]] = defaultdict(list)
    names: dict[str | None, None] = {}  # of the observations
    growth = current.growth
    for segment, (inverse, x, own_growth) in _backwards(history, current):
        values = np.stack([x, inverse.variances(), inverse.direct.system.diagonal])
        for g, group in enumerate(segment.window.groups):
            own = values[:, segment.window.span(g)].reshape(3, group.count, group.size)
            pieces[group.name].append(_Piece(group, segment.window.indices[group.name], own))
        names |= dict.fromkeys(each.name for each in segment.added)
        growth = max(growth, own_growth)

    layout = _whole_layout(window, pieces)
    x, variances, diagonal = np.zeros((3, layout.length))
    for g, group in enumerate(layout.groups):
        for _, indices, values in pieces[group.name]:  # the earliest comes last, for a start
            at = layout.block_positions(g, indices, group.size)
            x[at], variances[at] = values[:2]
            diagonal[at] += values[2]
    smoother = Smoother(System(layout, (), 0 * x, diagonal), history, current, variances)
    for c in layout.chains:
        name = layout.groups[c].name
        if name in Solution(current).untouched and not smoother.untouched[layout.span(c)].any():
            raise SingularError(f"the observations so far tell nothing about {name!r}")
    return SmoothedSolution(smoother, x, growth, list(names))


def _backwards(history: History, current: Fit) -> Iterator[tuple[Segment, Answer]]:
    """Each segment with its final solution, from the last to the first."""
    x, rest = current.x, _Cofactors(current.inverse, np.arange(len(current.x)))
    for segment in history.backwards():
        system, partial = segment.factor()
        answer = partial.completed(system, rest, x, partial.direct.untouched[partial.direct.shared])
        yield segment, answer
        x, rest = answer.x[segment.incoming], _Cofactors(answer.inverse, segment.incoming)


class Smoother(Inverse):
    """Of a whole stream. It holds next to no memory, since one segment is factored at a time."""

    def __init__(self, system: System, history: History, current: Fit, variances: Floats) -> None:
        self.system, self.untouched, self.direct = (
            system,
            system.untouched(),
            current.inverse.direct,
        )
        self.history, self.current, self._variances = history, current, variances

    def variances(self) -> Floats:
        return self._variances

    def cofactor_blocks(self) -> list[Floats]:
        layout = self.system.layout
        Q = [np.zeros((group.count, group.size, group.size)) for group in layout.groups]
        for segment, answer in _backwards(self.history, self.current):
            own = zip(segment.window.numbers, answer.inverse.cofactor_blocks(), strict=True)
            for name, blocks in own:
                Q[layout.numbers[name]][segment.window.indices[name]] = blocks
        return Q

    def solve(self, B: Floats) -> Floats:
        """By a pass forwards and one backwards."""
        B, X, passed, given = B.copy(), np.zeros(B.shape), B[:0], []
        for segment in self.history.forwards():
            at = self._positions(segment)
            given.append(B[at])
            B[at] = 0  # a block that stays open brings its right-hand side only once
            given[-1][segment.incoming] += passed
            passed = segment.factor()[1].reduce(given[-1])
        passed = self.current.inverse.solve(passed)
        for segment in self.history.backwards():
            Y = segment.factor()[1].recover(given.pop(), passed)
            X[self._positions(segment)], passed = Y, Y[segment.incoming]
        return X

    def draw(self, noise: Noise) -> Floats:
        passed = self.current.inverse.draw(noise)
        X = np.zeros((self.system.layout.length, passed.shape[1]))
        for segment in self.history.backwards():
            Y = segment.factor()[1].draw(noise, passed)
            X[self._positions(segment)], passed = Y, Y[segment.incoming]
        return X

    def log_determinant(self) -> float:
        total = self.current.inverse.log_determinant()
        for segment in self.history.forwards():
            partial = segment.factor()[1]
            if partial.bordered is not None or partial.direct.tape.local:
                raise InputError("the determinant of N is not known for a stream with tight rows")
            total += partial.direct.log_eliminated()
        return total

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

    def __init__(
        self, smoother: Smoother, x: Floats, growth: float, names: list[str | None]
    ) -> None:
        current = smoother.current
        super().__init__(Fit(smoother, x, growth, current.statistics, current.plan, {}))
        self._smoother, self._names = smoother, names

    @property
    def equations(self) -> NormalEquations:
        raise InputError(
            "a stream never holds its whole normal equations, only those of its open parameters"
        )

    @cached_property
    def condition(self) -> float:
        return max(self._fit.growth, Solution(self._smoother.current).condition)

    @cached_property
    def backward_error(self) -> float:
        """The worst of all chunks, before any integers are fixed."""
        answers = (each for _, each in _backwards(self._smoother.history, self._smoother.current))
        errors = [backward_error(inverse.system, x, inverse.shared) for inverse, x, _ in answers]
        return max([Solution(self._smoother.current).backward_error, *errors])

    def contribution(self, name: str | None = None) -> dict[str, Floats]:
        raise InputError("a contribution needs the whole normal equations, which no stream holds")

    def _per_batch(
        self, name: str | None, purpose: str, compute: Callable[[Batch], Floats]
    ) -> Floats:
        if self._fit.inverse is not self._smoother:
            raise InputError(f"{purpose} of a stream is known only before integers are fixed")
        if name not in self._names:
            names = ", ".join(map(repr, self._names)) or "none"
            raise UnknownNameError(f"nothing is named {name!r}; the names are {names}")
        parts: list[Floats] = []
        for segment, answer in _backwards(self._smoother.history, self._smoother.current):
            if any(each.name == name for each in segment.added):
                fit = Fit(*answer, self._fit.statistics, self.plan, {})
                parts += reversed(list(batch_results(fit, name, purpose, compute)))
        return joined_batches(parts[::-1])


def _whole_layout(window: Window, pieces: dict[str, list[_Piece]]) -> Layout:
    """The groups with all their blocks, each as the first segment that held it described it."""
    groups: dict[str, Group] = {}
    for known in window.groups:
        own, new, seen = pieces[known.name][::-1], [], 0
        if isinstance(known, Chain):
            chains = [each.group for each in own if isinstance(each.group, Chain)]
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
