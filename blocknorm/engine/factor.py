"""The tape forwards: N = L D L', with a change of variables at each link."""

from __future__ import annotations

from blocknorm.compiled.jit import Floats, Ints, kernel, routine
from blocknorm.compiled.vector import clear
from blocknorm.engine.fronts import assemble, flush, merge, pivot_rows, take_rows
from blocknorm.engine.link import change_variables, invert_link, map_of, position_of, slot_of
from blocknorm.engine.sources import array_at
from blocknorm.plan.records import (
    ASSEMBLE,
    ELIMINATE,
    FLUSH,
    MERGE,
    OPEN,
    Record,
    Records,
    padded,
)


@kernel
def run_factor(
    ops: Records,
    fronts: Records,
    entries: Records,
    runs: Records,
    sources: Records,
    scale: Floats,
    shift: Floats,
    arena: Floats,
    work: Floats,
    chosen: Ints,
    factor: Floats,
    reciprocals: Floats,
    gross: Floats,
) -> int:
    """Factor N + diag(shift). Return the stored variable at which that broke down, or -1.

    `gross` gets, for the inputs and states of links, their diagonal before anything cancels.
    """
    for op in ops:
        front = fronts[op.front]
        stride = front.stride
        if op.kind == OPEN:
            for i in range(op.width):
                clear(arena, front.matrix + i * stride, i + 1)
        elif op.kind == FLUSH:
            flush(arena, front, op.width, op.pending)
        elif op.kind == MERGE:
            merge(arena, front, fronts[op.previous], op, runs)
        elif op.kind == ASSEMBLE:
            assemble(arena, front.matrix, stride, op, entries, sources)
        else:
            rows, linked = front.pending + op.pending * stride, op.kind != ELIMINATE
            own = op.size + op.input_size if linked else op.size
            for i in range(own):
                clear(arena, rows + i * stride, op.width)
                arena[rows + i * stride + slot_of(op, i)] = shift[position_of(op, i)]
            assemble(arena, rows, stride, op, entries, sources)
            if op.touched:
                take_rows(arena, front, op, op.slot, op.size, rows)
            slot, size, position = op.slot, op.size, op.position
            if linked:
                slot, size, position = op.input_slot, op.input_size, op.input_position
                if op.input_touched:
                    take_rows(arena, front, op, slot, size, rows + op.size * stride)
                source = sources[op.source]
                if not _substitute(
                    arena, front, op, rows, source, scale, work, chosen, factor, gross
                ):
                    return op.next_position
            done = pivot_rows(arena, rows, stride, op, slot, size, position, factor, reciprocals)
            if done < size:
                return position + done
    return -1


@routine
def _substitute(
    arena: Floats,
    front: Record,
    op: Record,
    rows: int,
    source: Record,
    scale: Floats,
    work: Floats,
    chosen: Ints,
    factor: Floats,
    gross: Floats,
) -> bool:
    n, both, stride = op.size, op.size + op.input_size, front.stride
    G, g, step = array_at(source.address, source.length), op.link * n * source.width, source.width
    for c in range(n, both):  # the state's rows took all that lies between state and input
        for i in range(n):
            arena[rows + c * stride + op.slot + i] = arena[rows + i * stride + slot_of(op, c)]
    for c in range(both):  # the information on z[c]: so far, and from the next state
        information = abs(arena[rows + c * stride + slot_of(op, c)]) + 1e-305
        for i in range(n):
            information += G[g + i * step + c] ** 2 * scale[op.next_position + i]
        work[c] = 1.0 / information + 1e-307
    if not invert_link(op, G, g, step, work, chosen, factor):
        return False
    for c in range(both):
        size = abs(arena[rows + c * stride + slot_of(op, c)]) + scale[position_of(op, c)]
        for u in range(op.input_size):
            gross[op.input_position + u] += (
                factor[map_of(op) + c * padded(both) + n + u] ** 2 * size
            )
    change_variables(arena, front, op, rows, work, factor)
    for i in range(n):
        gross[op.next_position + i] = arena[front.matrix + (op.next_slot + i) * (stride + 1)]
    return True
