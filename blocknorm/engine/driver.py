"""One run of a tape on numbers: the Python side of the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.analysis.tape import Tape, ranges
from blocknorm.analysis.tape_records import ELIMINATE
from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.threads import in_threads
from blocknorm.compiled.vector import LANES, to_next_line
from blocknorm.engine import poison
from blocknorm.engine.backends import Breakdown, Factor
from blocknorm.engine.factor import run_factor
from blocknorm.engine.many_columns import COLUMNS, backward_columns, forward_columns
from blocknorm.engine.remainder import Remainder, UpdateMatrices
from blocknorm.engine.selected_inverse import run_inverse
from blocknorm.engine.shaped import BACKWARD, FACTOR, FORWARD, kernels_of
from blocknorm.engine.substitution import run_backward, run_forward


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
        parts = [slice(first, first + COLUMNS) for first in range(0, len(X), COLUMNS)]
        reduced = np.empty((len(X), len(self.tape.remaining)))
        for part in parts:
            reduced[part] = self.forward(X[part])
        solved = rest.solve(reduced.T).T if self.updates else reduced
        for part in parts:
            self.backward(X[part], solved[part])

    def forward_columns(self, X: Floats) -> None:
        """Substitute the columns of X forwards, which is quicker for many, but takes no links."""
        updates, remaining = self.updates, self.tape.remaining
        for left in range(0, X.shape[1], COLUMNS):
            V, part = self._slots(), X[:, left : left + COLUMNS]
            self.run(forward_columns, (X, left, V), V.T, scratch=self._panel)
            if updates is not None:
                np.add.at(part, remaining[updates.index], V[updates.vector, : part.shape[1]])

    def backward_columns(self, X: Floats) -> None:
        """And backwards, once X has the solutions of what remains."""
        updates, remaining = self.updates, self.tape.remaining
        for left in range(0, X.shape[1], COLUMNS):
            V, part = self._slots(), X[:, left : left + COLUMNS]
            if updates is not None:
                V[updates.vector, : part.shape[1]] = part[remaining[updates.index]]
            self.run(backward_columns, (X, left, V), V.T, backwards=True, scratch=self._panel)

    def forms(self, at: Ints, W: Floats, rest: Factor, length: int) -> Floats:
        """W' inv(N) W for columns that are zero but at some variables, on a tape without links.

        It is Z'D Z for Z = inv(D) inv(L) W, which is zero but on the way from these to the root.
        """
        tape, updates = self.tape, self.updates
        ops = tape.ops_above(at)
        pivots = ops[ops["kind"] == ELIMINATE]
        rows = ranges(pivots["row"], pivots["size"])
        # Only these variables and those that remain get a row of X.
        place = np.zeros(length, Index)
        reached = np.append(tape.variables[rows], tape.remaining)
        place[reached] = np.arange(len(reached))
        X, work = np.zeros((len(reached), W.shape[1])), np.empty(self._panel)
        X[place[at]] = W
        given = (
            ops,
            tape.fronts,
            tape.runs,
            place[tape.variables],
            (),
            self.factor,
            self.reciprocals,
        )
        for left in range(0, X.shape[1], COLUMNS):
            V, part = self._slots(), X[len(rows) :, left : left + COLUMNS]
            forward_columns(*given, X, left, V, 0, len(ops), work)
            if updates is not None:
                np.add.at(part, updates.index, V[updates.vector, : part.shape[1]])
        Z, reduced = X[: len(rows)], X[len(rows) :]
        return Z.T @ (Z / self.reciprocals[rows, None]) + reduced.T @ rest.solve(reduced)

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
        self,
        kernel: Callable[..., Any],
        own: tuple,
        memory: Floats,
        *,
        backwards: bool = False,
        scratch: int = 0,
    ) -> list[Any]:
        """One pass: the tape's tasks at once, and the top between them. Return all results.

        `own` has the arguments that other passes do not have. `memory` holds the fronts.
        """
        tape, numbers = self.tape, (self.links, self.factor, self.reciprocals)
        given = tape.ops, tape.fronts, tape.runs, tape.variables, *numbers, *own
        scratch = scratch or tape.scratch
        if not (tape.tasks or poison.ENABLED):
            return [kernel(*given, 0, len(tape.ops), _aligned(np.empty, scratch))]
        poisoned = poison.Poison(tape, memory, backwards=backwards) if poison.ENABLED else None

        def span(ends: tuple[int, int]) -> list[Any]:
            work = _aligned(np.empty, scratch)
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

    @cached_property
    def _panel(self) -> int:
        """The doubles that hold the most rows of one operation, for many columns."""
        return COLUMNS * (int(self.tape.ops["size"].max(initial=0)) + 4)

    def _slots(self) -> Floats:
        return self._vectors(COLUMNS).reshape(-1, COLUMNS)

    def _vectors(self, count: int) -> Floats:
        return _aligned(np.zeros, count * self.tape.vectors).reshape(count, self.tape.vectors)


def _aligned(make: Callable[[int], Floats], size: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    array = make(size + LANES)
    start = to_next_line(array)
    return array[start : start + size]
