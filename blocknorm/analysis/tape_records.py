"""The records of a tape, which the analysis writes and the engine reads.

A *front*, or frontal matrix, is a small dense symmetric matrix that stays in place. Each block has
a *slot* in it, a range of rows and columns, from its first touch to its elimination; later blocks
reuse the slot. Eliminated rows wait in the front's *pending* rows, so that many update the matrix
at once. What is left when all its pivots are gone is the front's *update matrix*.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

from blocknorm.arrays import Record, Records, record
from blocknorm.compiled.kernel import inline

OPEN = 0  # clear a front
ASSEMBLE = 1  # add tiles to a front
ELIMINATE = 2  # take the rows of a block out of a front, add its tiles, and pivot on them
SUBSTITUTE = 3  # the same for a state and an input, which a link turns into the next state
FLUSH = 4  # apply the pending rows to the front
EXTEND_ADD = 5  # add a front's update matrix to its parent

OP = record(
    "factor_at",  # where its rows are stored in the factor
    "kind front "
    "width "  # one more than the highest slot that is still to be used
    "pending "  # rows that wait
    "first last "  # its entries
    "previous "  # the last operation that pivoted in this front since a FLUSH, or -1
    "shape "  # its number among the tape's shapes, or 0
    "row "  # the number of its first row of the factor
    "slot size position touched "  # the block, and whether the front holds anything for it yet
    "input_slot input_size input_position input_touched "
    "next_slot next_position "  # the state that a link makes
    "chain link",  # which of the swept chains, and which of its links
)
Ops = Annotated[Records, OP, 1]
FRONT = record(
    "matrix pending_at vector",  # offsets of the matrix, its pending rows and its right-hand side
    "stride capacity "  # the room in a row, and for pending rows
    "border "  # the order of its update matrix
    "parent first_run last_run "  # where that goes
    "blas",  # whether it is wide enough for BLAS, and its threads
)
Fronts = Annotated[Records, FRONT, 1]
# One tile, and where it is added, counted from the first of the rows that the operation works on.
# Source 2k is list k as it stands, and 2k + 1 its transpose.
ENTRY = record("target", "source tile")
Entries = Annotated[Records, ENTRY, 1]
RUN = record("", "slot target size")  # slots of a front that lie together in its parent too
Runs = Annotated[Records, RUN, 1]


class Shape(NamedTuple):
    """All that the instructions of an operation in a narrow front depend on."""

    kind: int
    stride: int
    width: int  # in whole vectors
    slot: int
    size: int
    touched: int
    input_slot: int
    input_size: int
    input_touched: int


@inline
def pivots_of(op: Record) -> tuple[int, int]:
    """The slot and the size of the variables that an operation pivots on."""
    if op.kind == ELIMINATE:
        return op.slot, op.size
    return op.input_slot, op.input_size
