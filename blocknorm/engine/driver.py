"""One run of a tape on numbers: the Python side of the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Floats, Ints, Records
from blocknorm.compiled.array_table import ArrayTable, address_of
from blocknorm.compiled.threads import in_threads
from blocknorm.engine import poison, shaped
from blocknorm.engine.backends import Breakdown, Factor
from blocknorm.engine.factor import run_factor
from blocknorm.engine.remainder import Remainder, UpdateMatrices
from blocknorm.engine.selected_inverse import run_inverse
from blocknorm.engine.substitution import run_backward, run_forward

_COLUMNS = 16  # right-hand sides that go through the tape together


def eliminate(
    tape: Tape,
    values: Sequence[Floats],
    links: Sequence[Floats],
    information: Floats,
    shift: Floats,
) -> tuple[Elimination, Remainder]:
    """Run a tape on N + diag(shift), and return both halves: the factor and what remains.

    `values` holds the tiles of N, `links` the inverted links of the swept chains, and
    `information` the unreduced diagonal of N.
    """
    assert [each.shape for each in values] == [each.values.shape for each in tape.tiles]
    tiles, done = ArrayTable(values), Elimination(tape, links, len(information))
    arena, code = _aligned(np.zeros, tape.arena), shaped.kernels(tape.shapes, "factor")
    sources = tape.entries, tiles.table, shaped.tile_kernels(tape.tile_shapes)
    given = *done.program, *sources, information, shift if shift.any() else shift[:0]

    def factor(first: int, last: int, work: Floats) -> float:
        loss = np.ones(1)
        broken = run_factor(*given, done.unreduced, arena, code, loss, first, last, work)
        if broken >= 0:
            raise Breakdown(broken)
        return loss[0]

    done.loss = float(max(_run(tape, factor, arena), default=1.0))
    return done, Remainder(done.updates, arena, values, shift[tape.remaining])


class Elimination:
    """The factor of the eliminated variables. It never changes, so threads may share it."""

    def __init__(self, tape: Tape, links: Sequence[Floats], length: int) -> None:
        self.tape, self.updates = tape, UpdateMatrices(tape)
        self.links = ArrayTable([each.reshape(-1, *each.shape[2:]) for each in links])
        self.factor = _aligned(poison.empty, tape.factor)
        self.reciprocals = poison.empty(len(tape.variables))
        self.unreduced = np.zeros((2, length))  # see `link_substitution`
        self.loss = 1.0  # the largest factor by which cancellation shrank a diagonal element

    def solve(self, X: Floats, rest: Factor) -> None:
        """Turn right-hand sides, the rows of X, into solutions; `rest` solves what remains."""
        parts = [slice(first, first + _COLUMNS) for first in range(0, len(X), _COLUMNS)]
        reduced = np.empty((len(X), self.updates.size))
        for part in parts:
            reduced[part] = self.forward(X[part])
        solved = rest.solve(reduced.T).T
        for part in parts:
            self.backward(X[part], solved[part])

    def forward(self, X: Floats) -> Floats:
        """Substitute forwards in place, and return the right-hand sides of what remains."""
        tape, updates, vectors = self.tape, self.updates, self._vectors(len(X))
        code = shaped.kernels(tape.shapes, "forward")
        _run(tape, partial(run_forward, *self.program, X, vectors, code), vectors)
        reduced = X[:, tape.remaining]
        np.add.at(reduced.T, updates.index, vectors[:, updates.vector].T)
        return reduced

    def backward(self, X: Floats, solved: Floats) -> None:
        """Substitute backwards in place, from the solutions of what remains."""
        tape, updates, vectors = self.tape, self.updates, self._vectors(len(X))
        X[:, tape.remaining], vectors[:, updates.vector] = solved, solved[:, updates.index]
        code = shaped.kernels(tape.shapes, "backward")
        _run(tape, partial(run_backward, *self.program, X, vectors, code), vectors, backwards=True)

    def inverse(self, rest: Factor, *, on_tiles: bool) -> tuple[Floats, list[Floats]]:
        """The diagonal of inv(N) over the stored variables, and if asked, inv(N) on N's tiles."""
        tape = self.tape
        arena, variances = _aligned(np.zeros, tape.arena), np.zeros(self.unreduced.shape[1])
        tiles = ArrayTable([np.empty(each.values.shape) for each in tape.tiles] if on_tiles else [])
        variances[tape.remaining] = self.updates.fill_inverse(rest, arena, tiles.arrays)
        given = *self.program, tape.entries, arena, variances, tiles.table
        _run(tape, partial(run_inverse, *given), arena, backwards=True)
        return variances, tiles.arrays

    @property
    def program(self) -> tuple[Records, Records, Records, Ints, Records, Floats, Floats]:
        """The first arguments of every pass."""
        tape, numbers = self.tape, (self.links.table, self.factor, self.reciprocals)
        return tape.ops, tape.fronts, tape.runs, tape.variables, *numbers

    def _vectors(self, count: int) -> Floats:
        return _aligned(np.zeros, count * self.tape.vectors).reshape(count, self.tape.vectors)


def _run(
    tape: Tape, run: Callable[..., Any], memory: Floats, *, backwards: bool = False
) -> list[Any]:
    """Call `run(first, last, work)` on the tape's tasks at once, and on the top between them.

    `memory` holds the fronts that it works on. Return the results of all calls.
    """
    poisoned = poison.Poison(tape, memory, backwards=backwards) if poison.ENABLED else None

    def span(ends: tuple[int, int]) -> list[Any]:
        work = _aligned(np.empty, tape.scratch)
        return poisoned.run(run, *ends, work) if poisoned else [run(*ends, work)]

    if not tape.tasks:
        return span((0, len(tape.ops)))
    ends = [0, *(end for task in sorted(tape.tasks) for end in task), len(tape.ops)]
    top = [*zip(ends[::2], ends[1::2], strict=True)]
    if backwards:
        spans = [*map(span, reversed(top)), *in_threads(span, tape.tasks)]
    else:
        spans = [*in_threads(span, tape.tasks), *map(span, top)]
    return [result for results in spans for result in results]


def _aligned(make: Callable[[int], Floats], size: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    array = make(size + 8)
    if size < 4096:  # it would not repay asking for the address
        return array[:size]
    start = -address_of(array) % 64 // 8
    return array[start : start + size]
