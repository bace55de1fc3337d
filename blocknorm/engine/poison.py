"""A mode for tests, in which work memory holds NaN whenever nothing is meant to read it.

Memory that is used again mostly holds zeros or other harmless numbers, so a kernel that reads too
much of it fails only now and then, and on large problems. A NaN shows at once. With the variable
BLOCKNORM_POISON=1 a tape runs one operation at a time, and Python poisons what each leaves dead.
The kernels are the very same as ever, and know nothing of this.

A pass *enters* a front at its OPEN and *leaves* it at its EXTEND_ADD, or the other way round if it
runs backwards. A front is dead before and after, and its pending rows once they are applied.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.analysis.tape_records import ELIMINATE, EXTEND_ADD, FLUSH, OPEN, SUBSTITUTE
from blocknorm.arrays import Floats
from blocknorm.compiled.vector import LANES

ENABLED = os.environ.get("BLOCKNORM_POISON", "0") not in ("", "0")


def empty(size: int) -> Floats:
    """Memory that must be written before it is read."""
    return np.full(size, np.nan) if ENABLED else np.empty(size)


class Poison:
    """The dead memory of one pass, which works on the fronts' matrices or on their vectors."""

    def __init__(self, tape: Tape, memory: Floats, *, backwards: bool) -> None:
        """Poison all that is dead at the start. `memory` is an arena, or rows of vectors."""
        self.backwards, self.leaving = backwards, OPEN if backwards else EXTEND_ADD
        self.ops = tape.ops[["kind", "front", "pending"]].tolist()
        self.whole: dict[int, Floats] = {}  # views of each front
        self.pending: dict[int, Floats] = {}
        self.square: dict[int, Floats] = {}  # where only the lower triangle counts
        fronts = tape.fronts[["matrix", "vector", "stride", "capacity"]].tolist()
        for f in np.unique(tape.ops["front"]).tolist():
            matrix, vector, stride, capacity = fronts[f]
            if memory.ndim == 2:
                self.whole[f] = memory[:, vector : vector + stride + -stride % LANES]
                continue
            height = stride + capacity
            self.whole[f] = memory[matrix : matrix + height * stride].reshape(height, stride)
            self.pending[f] = self.whole[f][stride:]
            self.pending[f].fill(np.nan)
            if not backwards:
                self.square[f] = self.whole[f][:stride]
                self._above_diagonal(f)
        entering = EXTEND_ADD if backwards else OPEN
        for kind, f, _ in self.ops:
            if kind == entering:
                self.whole[f].fill(np.nan)

    def run(
        self, kernel: Callable[..., Any], given: tuple, first: int, last: int, work: Floats
    ) -> list[Any]:
        """The results of `kernel(*given, first, last, work)` on each of these operations alone."""
        results, steps = [], range(first, last)
        for k in reversed(steps) if self.backwards else steps:
            kind, f, pending = self.ops[k]
            if f in self.square and kind in (ELIMINATE, SUBSTITUTE, FLUSH):
                self.pending[f][pending:].fill(np.nan)
            elif f in self.pending and kind == FLUSH:  # backwards, this starts a batch
                self.pending[f].fill(np.nan)
            work.fill(np.nan)
            results.append(kernel(*given, k, k + 1, work))
            if kind == self.leaving:
                self.whole[f].fill(np.nan)
            elif f in self.square and kind == FLUSH:
                self.pending[f].fill(np.nan)
            elif f in self.square and kind == OPEN:
                self._above_diagonal(f)
        return results

    def _above_diagonal(self, f: int) -> None:
        self.square[f][~np.tri(len(self.square[f]), dtype=bool)] = np.nan
