"""One run of a tape on numbers: the Python side of the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.compiled.array_table import ArrayTable, address_of
from blocknorm.compiled.jit import Floats
from blocknorm.compiled.records import Records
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
    arena = _aligned(np.zeros, tape.arena)
    broken, done.loss = run_factor(
        tape.ops, tape.fronts, tape.entries, tape.runs, tiles.table, done.links.table,
        information, shift, arena, _aligned(np.empty, tape.scratch),
        done.factor, done.reciprocals, done.unreduced,
    )  # fmt: skip
    if broken >= 0:
        raise Breakdown(broken)
    return done, Remainder(done.updates, arena, values, shift[tape.remaining])


class Elimination:
    """The factor of the eliminated variables. It never changes, so threads may share it."""

    def __init__(self, tape: Tape, links: Sequence[Floats], length: int) -> None:
        self.tape, self.updates = tape, UpdateMatrices(tape)
        self.links = ArrayTable([each.reshape(-1, *each.shape[2:]) for each in links])
        self.factor, self.reciprocals = _aligned(np.empty, tape.factor), np.empty(length)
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
        run_forward(*self._program(), self.reciprocals, X, vectors, self._work())
        reduced = X[:, tape.remaining]
        np.add.at(reduced.T, updates.index, vectors[:, updates.vector].T)
        return reduced

    def backward(self, X: Floats, solved: Floats) -> None:
        """Substitute backwards in place, from the solutions of what remains."""
        tape, updates, vectors = self.tape, self.updates, self._vectors(len(X))
        X[:, tape.remaining], vectors[:, updates.vector] = solved, solved[:, updates.index]
        run_backward(*self._program(), X, vectors, self._work())

    def inverse(self, rest: Factor, *, on_tiles: bool) -> tuple[Floats, list[Floats]]:
        """The diagonal of inv(N) over the stored variables, and if asked, inv(N) on N's tiles."""
        tape = self.tape
        arena, variances = _aligned(np.zeros, tape.arena), np.zeros(len(self.reciprocals))
        tiles = ArrayTable([np.empty(each.values.shape) for each in tape.tiles] if on_tiles else [])
        variances[tape.remaining] = self.updates.fill_inverse(rest, arena, tiles.arrays)
        outputs = variances, tiles.table
        run_inverse(*self._program(), self.reciprocals, tape.entries, arena, self._work(), *outputs)
        return variances, tiles.arrays

    def _program(self) -> tuple[Records, Records, Records, Records, Floats]:
        return self.tape.ops, self.tape.fronts, self.tape.runs, self.links.table, self.factor

    def _vectors(self, count: int) -> Floats:
        return _aligned(np.zeros, count * self.tape.vectors).reshape(count, self.tape.vectors)

    def _work(self) -> Floats:
        return _aligned(np.empty, self.tape.scratch)


def _aligned(make: Callable[[int], Floats], size: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    array = make(size + 8)
    start = -address_of(array) % 64 // 8
    return array[start : start + size]
