"""The selected inverse: the tape backwards, with Takahashi's recurrence.

It gives the paper's equations [9], [10] and [29] to [32].

Each front now holds the cofactors Q of its slots, as a full matrix. For a row l of the factor
with pivot d, the cofactors of its variable are

    q = -l Q    and on the diagonal    1 / d - l q'

and a link gives Q_z = M Q_(s, u). Each assembly runs backwards too, and reads Q on N's tiles.

In a wide front, l Q for all the rows of one flush is one matrix product. It leaves out the slots
that those rows rewrite, the *dirty* ones, whose part is added row by row.
"""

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
from blocknorm.arrays import Floats, Record, Records
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.products import multiply_add, negative_product
from blocknorm.compiled.signature import Floats1D, Indices1D, ManyFloats3D, ManyFloats4D, Out
from blocknorm.compiled.tuples import floats_of
from blocknorm.compiled.vector import LANES, axpy, clear, dot, load, padded, store
from blocknorm.engine.link_substitution import combine_rows, fetch_map, map_of, position_of, slot_of
from blocknorm.engine.substitution import fetch_ahead

_WIDE = 96
_DEPTH = 64


@kernel
def run_inverse(
    ops: Ops,
    fronts: Fronts,
    runs: Runs,
    variables: Indices1D,
    links: ManyFloats4D,
    factor: Floats1D,
    reciprocals: Floats1D,
    entries: Entries,
    arena: Out[Floats1D],
    variances: Out[Floats1D],
    targets: Out[ManyFloats3D],
    start: int,
    stop: int,
    work: Out[Floats1D],
) -> None:
    """Fill in the diagonal of Q, and Q on the tiles if there are `targets` for it."""
    for op_index in range(stop - 1, start - 1, -1):
        op = ops[op_index]
        front = fronts[op.front]
        Q, stride = front.matrix, front.stride
        fetch_ahead(op, links, factor, -1)
        if op.kind == EXTEND_ADD:
            _extract(arena, front, fronts[front.parent], runs)
        elif op.kind == FLUSH:
            if stride > _WIDE:
                _start_batch(ops, op, front, factor, arena, work)
        elif op.kind != OPEN:
            if op.kind != ASSEMBLE:
                slot, size = pivots_of(op)
                for i in range(size - 1, -1, -1):
                    row = op.factor_at + i * padded(op.width)
                    _cofactors(arena, front, op, i, factor, row, work)
                    work[slot + i] = reciprocals[op.row + i] - dot(factor, row, work, 0, op.width)
                    variances[variables[op.row + i]] = work[slot + i]
                    _set_row(arena, front, slot + i, work, 0, op.width)
            if op.kind == SUBSTITUTE:
                _undo_link(arena, front, op, links[op.chain], work)
                for c in range(op.size + op.input_size):
                    variances[position_of(op, c)] = arena[Q + slot_of(op, c) * (stride + 1)]
            if len(targets):
                _read_tiles(arena, front, op, entries, targets)


@inline
def _dirty_row(front: Record) -> int:
    return front.pending_at + (front.capacity - 1) * front.stride


@routine
def _set_row(arena: Floats, front: Record, slot: int, work: Floats, at: int, width: int) -> None:
    for j in range(width):
        arena[front.matrix + j * front.stride + slot] = work[at + j]
    for j in range(0, width, LANES):
        store(arena, front.matrix + slot * front.stride + j, load(work, at + j))


@routine
def _cofactors(
    arena: Floats, front: Record, op: Record, i: int, factor: Floats, row: int, work: Floats
) -> None:
    """work = -l Q"""
    Q, stride, width = front.matrix, front.stride, op.width
    clear(work, 0, width)
    if stride <= _WIDE:
        multiply_add(work, 0, 0, -1.0, factor, row, 0, 1, arena, Q, stride, 1, width, width)
        return
    dirty = _dirty_row(front)
    axpy(work, 0, 1.0, arena, front.pending_at + (op.pending + i) * stride, width)
    for j in range(width):
        if arena[dirty + j] and factor[row + j]:
            axpy(work, 0, -factor[row + j], arena, Q + j * stride, width)
    for j in range(width):
        if arena[dirty + j]:
            work[j] = -dot(factor, row, arena, Q + j * stride, width)


@routine
def _start_batch(
    ops: Records, flush: Record, front: Record, factor: Floats, arena: Floats, work: Floats
) -> None:
    """Mark the dirty slots, and put -l Q over the clean ones into the pending rows."""
    stride, dirty = front.stride, _dirty_row(front)
    clear(arena, front.pending_at, front.capacity * stride)
    op_index = flush.previous
    while op_index >= 0:
        op = ops[op_index]
        for c in range(op.size + op.input_size):
            arena[dirty + slot_of(op, c)] = 1.0
        op_index = op.previous
    op_index = flush.previous
    while op_index >= 0:
        op = ops[op_index]
        for i in range(pivots_of(op)[1]):
            row, at = op.factor_at + i * padded(op.width), (op.pending + i) * stride
            for j in range(flush.width):
                work[at + j] = factor[row + j] * (1.0 - arena[dirty + j])
        op_index = op.previous
    Y, Q, rows, width = front.pending_at, front.matrix, flush.pending, flush.width
    if front.blas and width:
        negative_product(arena, Y, work, Q, stride, rows, width)
        return
    for k in range(0, width, _DEPTH):  # so that these rows of Q stay in the cache
        depth = min(_DEPTH, width - k)
        multiply_add(
            arena,
            Y,
            stride,
            -1.0,
            work,
            k,
            stride,
            1,
            arena,
            Q + k * stride,
            stride,
            rows,
            width,
            depth,
        )


@routine
def _undo_link(arena: Floats, front: Record, op: Record, source: Record, work: Floats) -> None:
    """Q_z = M Q_(s, u), and Q_zz = M Q M'."""
    n, p, Q, stride = op.size, op.input_size, front.matrix, front.stride
    both, M, pitch, width = n + p, map_of(op, source), source.width, padded(op.width)
    maps, Z = floats_of(source), 2 * padded(both)  # the rows of z
    fetch_map(source, M, -2)
    clear(work, Z, both * width)
    for part in range(2):
        first, slot, depth = part * n, op.input_slot if part else op.next_slot, p if part else n
        multiply_add(
            work, Z, width, 1.0, maps, M + first, pitch, 1, arena, Q + slot * stride, stride,
            both, width, depth,
        )  # fmt: skip
    for row in range(Z, Z + both * width, width):
        for c in range(both):
            work[c] = work[row + (op.next_slot + c if c < n else slot_of(op, c))]
        combine_rows(maps, M + len(maps) // 2, pitch, both, work, Z // 2)
        for c in range(both):
            work[row + slot_of(op, c)] = work[Z // 2 + c]
    for i in range(both):
        _set_row(arena, front, slot_of(op, i), work, Z + i * width, op.width)


@routine
def _extract(arena: Floats, child: Record, parent: Record, runs: Records) -> None:
    """Copy the cofactors of a front's border from its parent, and clear the rest.

    Idle slots are read too, if only to be multiplied by zero, and held another front before.
    """
    clear(arena, child.matrix, child.stride * child.stride)
    for r in range(child.first_run, child.last_run):
        for i in range(runs[r].size):
            source = parent.matrix + (runs[r].target + i) * parent.stride
            target = child.matrix + (runs[r].slot + i) * child.stride
            for c in range(child.first_run, child.last_run):
                for j in range(runs[c].size):
                    arena[target + runs[c].slot + j] = arena[source + runs[c].target + j]


@routine
def _read_tiles(
    arena: Floats, front: Record, op: Record, entries: Records, targets: Records
) -> None:
    stride = front.stride
    for k in range(op.first, op.last):
        entry = entries[k]
        target, at = targets[entry.source >> 1], front.matrix + entry.target
        if op.kind != ASSEMBLE:  # it counts from the pivot's rows, the state's before the input's
            at += (op.slot if entry.target < op.size * stride else op.input_slot - op.size) * stride
        down, across = (1, stride) if entry.source & 1 else (stride, 1)
        values, start = (
            floats_of(target),
            entry.tile * target.height * target.width,
        )
        for i in range(target.height):
            for j in range(target.width):
                values[start + i * target.width + j] = arena[at + i * down + j * across]
