"""One run of a tape on numbers: the Python side of the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends import Breakdown, Factor
from blocknorm.engine.factor import run_factor
from blocknorm.engine.inverse import run_inverse
from blocknorm.engine.remainder import Outlets, Remainder
from blocknorm.engine.sources import table_of
from blocknorm.engine.substitution import run_backward, run_forward
from blocknorm.plan.records import Records
from blocknorm.plan.tape import Tape

_COLUMNS = 16  # right-hand sides that go through the tape together


def eliminate(
    tape: Tape, values: Sequence[Floats], links: Sequence[Floats], scale: Floats, shift: Floats
) -> tuple[Elimination, Remainder]:
    """Run a tape on N + diag(shift), and return both halves: the factor and what remains.

    `values` holds the tiles of N, `links` the inverted links of the swept chains, and `scale` the size of the
    information on each stored variable.
    """
    assert [each.shape for each in values] == [each.values.shape for each in tape.tiles]
    tiles = [np.ascontiguousarray(each) for each in values]
    elimination = Elimination(tape, links, len(scale))
    arena = _aligned(np.zeros, tape.arena)
    broken, elimination.loss = run_factor(
        tape.ops, tape.fronts, tape.entries, tape.runs, table_of(tiles), elimination.links(),
        scale, shift, arena, _aligned(np.empty, tape.scratch),
        elimination._factor, elimination._reciprocals, elimination.gross,
    )  # fmt: skip
    if broken >= 0:
        raise Breakdown(broken)
    return elimination, Remainder(elimination.outlets, arena, values, shift[tape.remaining])


class Elimination:
    """The factor of the eliminated variables. It never changes, so threads may share it."""

    def __init__(self, tape: Tape, links: Sequence[Floats], length: int) -> None:
        self.tape, self.outlets = tape, Outlets(tape)
        self._links = [each.reshape(len(each), -1, each.shape[-1]) for each in links]
        self._factor, self._reciprocals = _aligned(np.empty, tape.factor), np.empty(length)
        self.gross = np.zeros(length)  # for states, their diagonal before anything cancelled in it
        self.loss = 1.0  # the largest factor by which cancellation shrank one at a link

    def links(self) -> Records:
        return table_of(self._links)

    def solve(self, X: Floats, rest: Factor) -> None:
        """Turn right-hand sides, the rows of X, into solutions; `rest` solves what remains."""
        reduced = np.empty((len(X), self.outlets.size))
        for first in range(0, len(X), _COLUMNS):
            reduced[first : first + _COLUMNS] = self.forward(X[first : first + _COLUMNS])
        solved = rest.solve(reduced.T).T
        for first in range(0, len(X), _COLUMNS):
            self.backward(X[first : first + _COLUMNS], solved[first : first + _COLUMNS])

    def forward(self, X: Floats) -> Floats:
        """Substitute forwards in place, and return the right-hand sides of what remains."""
        tape, outlets = self.tape, self.outlets
        vectors, work = self._vectors(len(X))
        run_forward(
            tape.ops,
            tape.fronts,
            tape.runs,
            self.links(),
            self._factor,
            self._reciprocals,
            X,
            vectors.reshape(-1),
            work,
        )
        reduced = X[:, tape.remaining]
        for row, vector in zip(reduced, vectors, strict=True):
            row += np.bincount(outlets.index, vector[outlets.vector], outlets.size)
        return reduced

    def backward(self, X: Floats, solved: Floats) -> None:
        """Substitute backwards in place, from the solutions of what remains."""
        tape, outlets = self.tape, self.outlets
        vectors, work = self._vectors(len(X))
        X[:, tape.remaining], vectors[:, outlets.vector] = solved, solved[:, outlets.index]
        run_backward(
            tape.ops,
            tape.fronts,
            tape.runs,
            self.links(),
            self._factor,
            X,
            vectors.reshape(-1),
            work,
        )

    def inverse(self, rest: Factor, *, on_tiles: bool) -> tuple[Floats, list[Floats]]:
        """The diagonal of inv(N) over the stored variables, and if asked, inv(N) on N's tiles."""
        tape = self.tape
        arena, variances = _aligned(np.zeros, tape.arena), np.zeros(len(self._reciprocals))
        cofactors = [np.empty(each.values.shape) for each in tape.tiles] if on_tiles else []
        variances[tape.remaining] = self.outlets.fill_inverse(rest, arena, cofactors)
        run_inverse(
            tape.ops, tape.fronts, tape.entries, tape.runs, self.links(), self._factor, self._reciprocals,
            arena, _aligned(np.empty, tape.scratch), variances, table_of(cofactors),
        )  # fmt: skip
        return variances, cofactors

    def _vectors(self, count: int) -> tuple[Floats, Floats]:
        vectors = _aligned(np.zeros, count * self.tape.vectors).reshape(count, self.tape.vectors)
        return vectors, _aligned(np.empty, self.tape.scratch)


def _aligned(make: Callable[[int], Floats], size: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    array = make(size + 8)
    start = -array.ctypes.data % 64 // 8
    return array[start : start + size]
