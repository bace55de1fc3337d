"""The tape forwards: N = L D L', with a change of variables at each link."""

from __future__ import annotations

from blocknorm.analysis.tape_records import ASSEMBLE, EXTEND_ADD, FLUSH, OPEN, SUBSTITUTE
from blocknorm.compiled.array_table import array_at
from blocknorm.compiled.jit import Floats, kernel
from blocknorm.compiled.records import Records
from blocknorm.compiled.vector import clear
from blocknorm.engine.frontal_matrix import assemble, extend_add, flush, pivot_rows, take_rows
from blocknorm.engine.link_substitution import (
    FOR_RANK,
    change_variables,
    map_of,
    position_of,
    slot_of,
    track_cancellation,
)


@kernel
def run_factor(
    ops: Records,
    fronts: Records,
    entries: Records,
    runs: Records,
    tiles: Records,
    links: Records,
    information: Floats,
    shift: Floats,
    arena: Floats,
    work: Floats,
    factor: Floats,
    reciprocals: Floats,
    unreduced: Floats,
) -> tuple[int, float]:
    """Factor N + diag(shift).

    Return the stored variable at which that broke down, or -1; and the largest factor by which
    cancellation shrank the diagonal of a state or a pivot at the links.
    """
    loss = 1.0
    for op in ops:
        front = fronts[op.front]
        stride = front.stride
        if op.kind == OPEN:
            for i in range(op.width):
                clear(arena, front.matrix + i * stride, i + 1)
        elif op.kind == FLUSH:
            flush(arena, front, op.width, op.pending)
        elif op.kind == EXTEND_ADD:
            extend_add(arena, front, fronts[front.parent], runs)
        elif op.kind == ASSEMBLE:
            assemble(arena, front.matrix, stride, op, entries, tiles)
        else:
            rows, linked = front.pending_at + op.pending * stride, op.kind == SUBSTITUTE
            for i in range(op.size + op.input_size):
                clear(arena, rows + i * stride, op.width)
                if shift[position_of(op, i)]:
                    arena[rows + i * stride + slot_of(op, i)] = shift[position_of(op, i)]
            assemble(arena, rows, stride, op, entries, tiles)
            slot, size, position = op.slot, op.size, op.position
            if op.touched:
                take_rows(arena, front, op, slot, size, rows)
            if linked:
                slot, size, position = op.input_slot, op.input_size, op.input_position
                if op.input_touched:
                    take_rows(arena, front, op, slot, size, rows + op.size * stride)
                source = links[op.chain]
                maps, M, pitch = (
                    array_at(source.address, source.length),
                    map_of(op, source),
                    source.width,
                )
                loss = track_cancellation(
                    arena, rows, stride, op, maps, M, pitch, information, work, unreduced, loss
                )
                change_variables(arena, front, op, rows, maps, M, pitch, work)
            done = pivot_rows(arena, rows, stride, op, slot, size, position, factor, reciprocals)
            if done < size:
                return position + done, loss
            for i in range(position, position + size):
                loss = max(loss, unreduced[FOR_RANK, i] * reciprocals[i])
    return -1, loss
