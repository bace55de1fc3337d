"""What a tape leaves: the Schur complement on the variables that it does not eliminate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from blocknorm.analysis.tape import Tape, ranges
from blocknorm.arrays import Floats, Ints
from blocknorm.engine.sparse_matrices import add_diagonal, from_tiles
from blocknorm.stopwatch import phase

if TYPE_CHECKING:
    from blocknorm.engine.backends.base import Factor


class UpdateMatrices:
    """Where the remaining variables lie in the update matrices that outlive a tape."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.size = tape, len(tape.remaining)
        if tape.dense:
            self.front, self.slot = np.zeros(self.size, np.int64), np.arange(self.size)
            self.index = self.slot
        else:
            front = tape.updates
            first, last = (tape.fronts[name][front] for name in ("first_run", "last_run"))
            runs = tape.runs[ranges(first, last - first)]
            self.front = np.repeat(np.repeat(front, last - first), runs["size"])
            self.slot = ranges(runs["slot"], runs["size"])
            self.index = ranges(runs["target"], runs["size"])  # among the remaining variables
        self.vector = tape.fronts["vector"][self.front] + self.slot

    def root(self, arena: Floats) -> Floats:
        """The dense remainder, as a view."""
        start, stride = self.tape.fronts[["matrix", "stride"]][0].item()
        return arena[start : start + self.size * stride].reshape(self.size, stride)[:, : self.size]

    @cached_property
    def elements(self) -> tuple[Ints, Ints, Ints, Ints]:
        """For the lower triangles of all of them: row, column, place, and the mirror's place."""
        i = np.repeat(np.arange(len(self.slot)), self.slot + 1)
        j = ranges(np.arange(len(self.slot)) - self.slot, self.slot + 1)
        start, stride = (self.tape.fronts[name][self.front[i]] for name in ("matrix", "stride"))
        down, across = self.slot[i], self.slot[j]
        places = start + down * stride + across, start + across * stride + down
        return self.index[i], self.index[j], *places

    def tiles(self) -> Iterator[tuple[int, Ints | slice, Ints, Ints]]:
        """The tiles that no front took: list, tiles in it, and the first row and column of each."""
        tape, layout = self.tape, self.tape.stages.layout
        number = np.zeros(layout.length, np.int64)
        number[tape.remaining] = np.arange(self.size)
        starts = np.cumsum([0, *(len(each.rows) for each in tape.tiles)])
        bounds = np.searchsorted(tape.unassembled, starts)
        for k, each in enumerate(tape.tiles):
            picked = tape.unassembled[bounds[k] : bounds[k + 1]] - starts[k]
            picked = slice(None) if len(picked) == len(each.rows) else picked
            i = number[layout.block_positions(each.a, each.rows[picked], 1)[:, 0]]
            j = number[layout.block_positions(each.b, each.cols[picked], 1)[:, 0]]
            yield k, picked, i, j

    def fill_inverse(self, rest: Factor, arena: Floats, cofactors: Sequence[Floats]) -> Floats:
        """Put the remainder's cofactors into the fronts and the tiles. Return their diagonal."""
        if self.tape.dense:
            self.root(arena)[...] = rest.inverse()
            return self.root(arena).diagonal().copy()
        rows, cols, places, mirrors = self.elements
        tiles = []
        for k, picked, i, j in self.tiles() if cofactors else ():
            down, across = np.indices(cofactors[k].shape[1:])
            tiles.append((k, picked, i[:, None, None] + down, j[:, None, None] + across))
        every = np.arange(self.size)
        rows_wanted = [every, rows, *(i.ravel() for _, _, i, _ in tiles)]
        cols_wanted = [every, cols, *(j.ravel() for _, _, _, j in tiles)]
        values = rest.inverse_at(np.concatenate(rows_wanted), np.concatenate(cols_wanted))
        diagonal, own, *parts = np.split(values, np.cumsum([*map(len, rows_wanted)])[:-1])
        arena[places] = arena[mirrors] = own
        for (k, picked, i, _), part in zip(tiles, parts, strict=True):
            cofactors[k][picked] = part.reshape(i.shape)
        return diagonal


class Remainder:
    """The remaining matrix, plus diag(shift)."""

    def __init__(
        self, updates: UpdateMatrices, arena: Floats, values: Sequence[Floats], shift: Floats
    ) -> None:
        self.size, self.dense = updates.size, updates.tape.dense
        self.between_tasks = bool(updates.tape.tasks)  # whose threads need the cores again at once
        if self.dense:
            self._lower = np.ascontiguousarray(updates.root(arena))
            self._lower.reshape(-1)[:: self.size + 1] += shift
            self.diagonal = self._lower.diagonal().copy()
            return
        with phase("conversion"):
            rows, cols, places, _ = updates.elements
            every = np.arange(self.size)
            parts = [(every, every, shift[:, None, None]), (rows, cols, arena[places, None, None])]
            parts += [(i, j, values[k][picked]) for k, picked, i, j in updates.tiles()]
            self._parts, self.diagonal = parts, np.zeros(self.size)
            for i, j, tiles in parts:
                add_diagonal(i, j, np.ascontiguousarray(tiles), self.diagonal)

    def lower(self) -> Floats:
        """As a dense matrix, of which only the lower triangle counts. It is not a copy."""
        return self._lower if self.dense else self.sparse().toarray(order="C")

    def times(self, x: Floats) -> Floats:
        """Its product with a vector."""
        if self.dense and self.size:
            return blas.dsymv(1.0, self._lower.T, x)
        return self.sparse() @ x

    def by_level(self, level: Ints) -> sp.csc_array:
        """At least the elements whose row has no higher level than their column, unsummed."""
        return self.sparse() if self.dense else from_tiles(self._parts, level)

    def sparse(self) -> sp.csc_array:
        """As a full symmetric sparse matrix. Zeros that were held densely are dropped."""
        if not self.dense:
            N = self.by_level(np.zeros(self.size, np.int64))
            N.sum_duplicates()
            return N
        parts, lower = [], self._lower
        for first in range(0, self.size, 256):
            last = min(first + 256, self.size)
            square = np.tril(lower[first:last, first:last])
            square += np.tril(square, -1).T
            rows = np.hstack([lower[first:last, :first], square, lower[last:, first:last].T])
            kept = rows != 0
            columns = np.broadcast_to(np.arange(self.size, dtype=np.int32), rows.shape)
            parts.append((rows[kept], columns[kept], kept.sum(axis=1)))
        if not parts:
            return sp.csc_array((0, 0))
        data, index, lengths = map(np.concatenate, zip(*parts, strict=True))
        starts = np.append(0, np.cumsum(lengths)).astype(
            np.int32 if len(data) < 2**31 else np.int64
        )
        return sp.csc_array((data, index, starts), shape=lower.shape)
