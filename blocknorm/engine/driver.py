"""One run of a tape on numbers: the Python side of the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Floats
from blocknorm.compiled.threads import in_threads
from blocknorm.compiled.vector import LANES, to_next_line
from blocknorm.engine import poison
from blocknorm.engine.backends import Breakdown, Factor
from blocknorm.engine.factor import run_factor
from blocknorm.engine.remainder import Remainder, UpdateMatrices
from blocknorm.engine.selected_inverse import run_inverse
from blocknorm.engine.shaped import BACKWARD, FACTOR, FORWARD, kernels_of
from blocknorm.engine.substitution import run_backward, run_forward

_COLUMNS = 16  # right-hand sides that go through the tape together


def eliminate(
    tape: Tape,
    values: Sequence[Floats],
    links: Sequence[Floats],
    information: Floats,
    shift: Floats,
) -> tuple[Elimination, Remainder | None]:
    """Run a tape on N + diag(shift), and return both halves: the factor, and what remains if any.

    `values` holds the tiles of N, `links` the inverted links of the swept chains, and
    `information` the unreduced diagonal of N. The shift may be empty.
    """
    assert [each.shape for each in values] == tape.tile_shapes
    done, arena = Elimination(tape, links, len(information)), _aligned(np.zeros, tape.arena)
    given = tape.entries, tuple(values), information, shift, done.unreduced, arena
    for broken, loss in done.run(run_factor, (*given, done.code[FACTOR]), arena):
        if broken >= 0:
            raise Breakdown(broken)
        done.loss = max(loss, done.loss)
    if done.updates is None:
        return done, None
    shift = shift[tape.remaining] if len(shift) else np.zeros(len(tape.remaining))
    return done, Remainder(done.updates, arena, values, shift)


class Elimination:
    """The factor of the eliminated variables. It never changes, so threads may share it."""

    def __init__(self, tape: Tape, links: Sequence[Floats], length: int) -> None:
        self.tape, self.links = tape, tuple(links)
        self.updates = UpdateMatrices(tape) if len(tape.remaining) or tape.stages.partial else None
        self.factor = _aligned(poison.empty, tape.factor)
        self.reciprocals = poison.empty(len(tape.variables))
        self.unreduced = np.zeros((2, length if links else 0))  # see `link_substitution`
        self.loss = 1.0  # the largest factor by which cancellation shrank a diagonal element
        self.code = kernels_of(tape.shapes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, code=kernels_of(state["tape"].shapes))  # addresses are not copied

    def solve(self, X: Floats, rest: Factor) -> None:
        """Turn right-hand sides, the rows of X, into solutions; `rest` solves what remains."""
        parts = [slice(first, first + _COLUMNS) for first in range(0, len(X), _COLUMNS)]
        reduced = np.empty((len(X), len(self.tape.remaining)))
        for part in parts:
            reduced[part] = self.forward(X[part])
        solved = rest.solve(reduced.T).T if self.updates else reduced
        for part in parts:
            self.backward(X[part], solved[part])

    def forward(self, X: Floats) -> Floats:
        """Substitute forwards in place, and return the right-hand sides of what remains."""
        updates, vectors = self.updates, self._vectors(len(X))
        self.run(run_forward, (X, vectors, self.code[FORWARD]), vectors)
        if updates is None:
            return X[:, :0]
        reduced = X[:, self.tape.remaining]
        np.add.at(reduced.T, updates.index, vectors[:, updates.vector].T)
        return reduced

    def backward(self, X: Floats, solved: Floats) -> None:
        """Substitute backwards in place, from the solutions of what remains."""
        updates, vectors = self.updates, self._vectors(len(X))
        if updates is not None:
            X[:, self.tape.remaining], vectors[:, updates.vector] = solved, solved[:, updates.index]
        self.run(run_backward, (X, vectors, self.code[BACKWARD]), vectors, backwards=True)

    def inverse(self, rest: Factor, length: int, *, on_tiles: bool) -> tuple[Floats, list[Floats]]:
        """The diagonal of inv(N) over the stored variables, and if asked, inv(N) on N's tiles."""
        tape = self.tape
        arena, variances = _aligned(np.zeros, tape.arena), np.zeros(length)
        tiles = [*map(np.empty, tape.tile_shapes)] if on_tiles else []
        if self.updates is not None:
            variances[tape.remaining] = self.updates.fill_inverse(rest, arena, tiles)
        self.run(run_inverse, (tape.entries, arena, variances, (*tiles,)), arena, backwards=True)
        return variances, tiles

    def run(
        self, kernel: Callable[..., Any], own: tuple, memory: Floats, *, backwards: bool = False
    ) -> list[Any]:
        """One pass: the tape's tasks at once, and the top between them. Return all results.

        `own` has the arguments that other passes do not have. `memory` holds the fronts.
        """
        tape, numbers = self.tape, (self.links, self.factor, self.reciprocals)
        given = tape.ops, tape.fronts, tape.runs, tape.variables, *numbers, *own
        if not (tape.tasks or poison.ENABLED):
            return [kernel(*given, 0, len(tape.ops), _aligned(np.empty, tape.scratch))]
        poisoned = poison.Poison(tape, memory, backwards=backwards) if poison.ENABLED else None

        def span(ends: tuple[int, int]) -> list[Any]:
            work = _aligned(np.empty, tape.scratch)
            return (
                poisoned.run(kernel, given, *ends, work)
                if poisoned
                else [kernel(*given, *ends, work)]
            )

        ends = [0, *(end for task in sorted(tape.tasks) for end in task), len(tape.ops)]
        top = [*zip(ends[::2], ends[1::2], strict=True)]
        if backwards:
            spans = [*map(span, reversed(top)), *in_threads(span, tape.tasks)]
        else:
            spans = [*in_threads(span, tape.tasks), *map(span, top)]
        return [result for results in spans for result in results]

    def _vectors(self, count: int) -> Floats:
        return _aligned(np.zeros, count * self.tape.vectors).reshape(count, self.tape.vectors)


def _aligned(make: Callable[[int], Floats], size: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    array = make(size + LANES)
    start = to_next_line(array)
    return array[start : start + size]
