"""The records of a tape, which the analysis writes and the engine reads.

A *front* is a small dense symmetric matrix that stays in place. Each block has a *slot* in it, a
range of rows and columns, from its first touch to its elimination; later blocks reuse the slot.
Eliminated rows wait in the front's *pending* rows, so that many update the matrix at once.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from blocknorm.compiled.jit import inline

Record = Any  # in kernels, fields read like attributes
Records = np.ndarray

OPEN = 0  # clear a front
ASSEMBLE = 1  # add tiles to a front
ELIMINATE = 2  # take the rows of a block out of a front, add its tiles, and pivot on them
SUBSTITUTE = 3  # the same for a state and an input, which a link turns into the next state
FLUSH = 4  # apply the pending rows to the front
MERGE = 5  # add what is left of a front to another


def record(wide: str, narrow: str) -> np.dtype:
    """A record of named 64-bit and 32-bit integers."""
    fields = [(name, np.int64) for name in wide.split()]
    return np.dtype(fields + [(name, np.int32) for name in narrow.split()], align=True)


OP = record(
    "rows",  # where the factor's rows are stored
    "kind front "
    "width "  # slots in use
    "pending "  # rows that wait
    "first last "  # its entries; for MERGE its runs
    "previous "  # the last pivot in this front since a FLUSH, or -1; for MERGE the target front
    "slot size position touched "  # the block, and whether the front holds anything for it yet
    "input_slot input_size input_position input_touched "
    "next_slot next_position "  # the state that a link makes
    "source link",  # the array of links, and which of them
)
FRONT = record("matrix pending vector", "stride rows border")  # offsets, then sizes
ENTRY = record("target", "source tile")  # source: twice the list's number, plus 1 to transpose
RUN = record("", "slot target size")  # slots of a front that lie together in its parent too


@inline
def pivots_of(op: Record) -> tuple[int, int, int]:
    """The slot, the size and the position of the variables that an operation pivots on."""
    if op.kind == ELIMINATE:
        return op.slot, op.size, op.position
    return op.input_slot, op.input_size, op.input_position
