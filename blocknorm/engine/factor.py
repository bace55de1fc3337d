"""The tape forwards: N = L D L', with a change of variables at each link."""

from __future__ import annotations

from blocknorm.analysis.tape_records import (
    ASSEMBLE,
    EXTEND_ADD,
    FLUSH,
    OPEN,
    SUBSTITUTE,
    Entries,
    Fronts,
    Ops,
    Runs,
    pivots_of,
)
from blocknorm.arrays import Floats, Record
from blocknorm.compiled.generator import call
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import (
    Floats1D,
    Floats2D,
    Indices1D,
    Ints1D,
    ManyFloats3D,
    ManyFloats4D,
    Out,
)
from blocknorm.compiled.tuples import floats_of
from blocknorm.compiled.vector import AHEAD, LANES, clear, fetch, padded, pointer
from blocknorm.engine.frontal_matrix import assemble, extend_add, flush, pivot_rows, take_rows
from blocknorm.engine.link_substitution import (
    FOR_RANK,
    change_variables,
    fetch_map,
    map_of,
    position_of,
    slot_of,
    track_cancellation,
)


@kernel
def run_factor(
    ops: Ops,
    fronts: Fronts,
    runs: Runs,
    variables: Indices1D,
    links: ManyFloats4D,
    factor: Out[Floats1D],
    reciprocals: Out[Floats1D],
    entries: Entries,
    tiles: ManyFloats3D,
    information: Floats1D,
    shift: Floats1D,
    unreduced: Out[Floats2D],
    arena: Out[Floats1D],
    generated: Ints1D,
    first: int,
    last: int,
    scratch: Out[Floats1D],
) -> tuple[int, float]:
    """Factor N + diag(shift), by the operations from `first` to `last`. The shift may be empty.

    Return the stored variable at which that broke down, or -1; and the largest factor by which
    cancellation shrank the diagonal of a state or a pivot at the links.
    """
    loss, work = scratch[:1], scratch[LANES:]
    loss[0] = 1.0
    for op_index in range(first, last):
        op = ops[op_index]
        front, code = fronts[op.front], generated[op.shape]
        F, stride = front.matrix, front.stride
        if op.kind == FLUSH:
            if code:
                call(code, (pointer(arena, F), pointer(arena, front.pending_at), op.pending))
            else:
                flush(arena, front, op.width, op.pending)
            continue
        if op.kind == EXTEND_ADD:
            extend_add(arena, front, fronts[front.parent], runs)
            continue
        if op.kind == OPEN:
            # The rows that pad the front are read too, and may hold what an earlier front left.
            for i in range(padded(op.width)):
                clear(arena, F + i * stride, i + 1)
            continue

        rows, linked = front.pending_at + op.pending * stride, op.kind == SUBSTITUTE
        clear(arena, rows, (op.size + op.input_size) * stride)
        for i in range(op.size + op.input_size if len(shift) else 0):
            variable = position_of(op, i) if linked else variables[op.row + i]
            arena[rows + i * stride + slot_of(op, i)] = shift[variable]
        assemble(arena, F if op.kind == ASSEMBLE else rows, stride, op, entries, tiles)
        if op.kind == ASSEMBLE:
            continue

        slot, size = pivots_of(op)
        fetch(factor, op.factor_at + AHEAD, min(size * op.width, AHEAD))
        if linked:
            fetch_map(links[op.chain], map_of(op, links[op.chain]), 2)
        own = pointer(arena, F), pointer(arena, rows), pointer(factor, op.factor_at)
        if code and linked:
            source = links[op.chain]
            done = call(code, (
                *own, pointer(reciprocals, op.row), source.address + 8 * map_of(op, source),
                pointer(work, 0), pointer(information, 0), pointer(unreduced, 0), len(information),
                op.position, op.input_position, pointer(loss, 0),
            ))  # fmt: skip
        elif code:
            done = call(code, (*own, pointer(reciprocals, op.row)))
        else:
            if op.touched:
                take_rows(arena, front, op, op.slot, op.size, rows)
            if linked:
                _substitute(
                    arena, front, op, rows, links[op.chain], information, unreduced, loss, work
                )
            done = pivot_rows(arena, rows, stride, op, slot, size, factor, reciprocals)
        if done < size:
            return variables[op.row + done] + 0, loss[0]
        if len(links) and (linked or op.touched):
            worst = loss[0]
            for i in range(op.row, op.row + size):
                worst = max(worst, unreduced[FOR_RANK, variables[i]] * reciprocals[i])
            loss[0] = worst
    return -1, loss[0]


@inline
def _substitute(
    arena: Floats,
    front: Record,
    op: Record,
    rows: int,
    source: Record,
    information: Floats,
    unreduced: Floats,
    loss: Floats,
    work: Floats,
) -> None:
    maps, M, pitch = floats_of(source), map_of(op, source), source.width
    if op.input_touched:
        take_rows(arena, front, op, op.input_slot, op.input_size, rows + op.size * front.stride)
    loss[0] = track_cancellation(
        arena, rows, front.stride, op, maps, M, pitch, information, work, unreduced, loss[0]
    )
    change_variables(arena, front, op, rows, maps, M, pitch, work)
