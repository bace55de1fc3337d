"""Row operations on a front.

The front's true matrix is F - W'W. Only the lower triangle of F counts; what lands above the
diagonal is never read. W holds the pending rows, and the rows being worked on come right after it.
A free slot is zero in both.
"""

from __future__ import annotations

import math

from blocknorm.arrays import Floats, Record, Records
from blocknorm.compiled.kernel import inline
from blocknorm.compiled.products import multiply_add, subtract_gram
from blocknorm.compiled.tuples import floats_of
from blocknorm.compiled.vector import (
    AHEAD,
    LANES,
    add,
    add_row,
    fetch,
    fma,
    load,
    load_part,
    mul,
    padded,
    prefetch,
    splat,
    sqrt,
    store,
    without,
)


@inline
def add_tile(
    arena: Floats,
    target: int,
    stride: int,
    values: Floats,
    start: int,
    step: int,
    height: int,
    width: int,
    transposed: bool,
) -> None:
    """Add a tile whose rows are `step` apart, or its transpose."""
    if transposed:
        for i in range(height):
            for j in range(width):
                arena[target + j * stride + i] += values[start + i * step + j]
    elif width == 1:
        for i in range(height):
            arena[target + i * stride] += values[start + i * step]
    else:
        for i in range(height):
            add_row(arena, target + i * stride, values, start + i * step, width)


@inline
def assemble(
    arena: Floats, base: int, stride: int, op: Record, entries: Records, lists: Records
) -> None:
    """Add the operation's tiles, list by list: the paper's equations [15] and [16]."""
    k = op.first
    while k < op.last:
        source = entries[k].source
        prefetch(entries, k + AHEAD // 2)
        own, transposed = lists[source >> 1], source & 1 != 0
        values, height, width = floats_of(own), own.height, own.width
        if height == width == 1:
            prefetch(values, entries[k].tile + AHEAD)
            while k < op.last and entries[k].source == source:
                arena[base + entries[k].target] += values[entries[k].tile]
                k += 1
        while k < op.last and entries[k].source == source:
            target, start = base + entries[k].target, entries[k].tile * height * width
            fetch(values, start + AHEAD, min(height * width, AHEAD))
            add_tile(arena, target, stride, values, start, width, height, width, transposed)
            k += 1


@inline
def take_rows(arena: Floats, front: Record, op: Record, slot: int, size: int, rows: int) -> None:
    """Add the true rows of a slot to `rows`, and free the slot."""
    F, W, stride = front.matrix, front.pending_at, front.stride
    for i in range(size):  # right of the diagonal, a row is held as a column
        row, column = rows + i * stride, F + slot + i
        for j in range(slot + i + 1, slot + size):
            arena[row + j] += arena[column + j * stride]
        for j in range(slot + size, op.width):
            arena[row + j] += arena[column + j * stride]
            arena[column + j * stride] = 0.0
    for i in range(size):
        row, length = F + (slot + i) * stride, slot + i + 1
        for j in range(0, length, LANES):
            at = rows + i * stride + j
            store(arena, at, add(load(arena, at), load_part(arena, row + j, length - j)))
            store(arena, row + j, splat(0.0))
    multiply_add(
        arena, rows, stride, -1.0, arena, W + slot, 1, stride, arena, W, stride,
        size, op.width, op.pending,
    )  # fmt: skip
    for j in range(slot & -LANES, slot + size, LANES):
        for k in range(op.pending):
            at = W + k * stride + j
            store(arena, at, without(load(arena, at), slot - j, size))


@inline
def pivot_rows(
    arena: Floats,
    rows: int,
    stride: int,
    op: Record,
    slot: int,
    size: int,
    factor: Floats,
    reciprocals: Floats,
) -> int:
    """Pivot on each row in turn, and return how many pivots were positive.

    With d the pivot, row / d goes into the factor and row / sqrt(d) stays as a pending row.
    With `flush`, this is the paper's equations [4] to [7], and for a pulse [19] and [20].
    """
    for i in range(size):
        row, stored = rows + i * stride, op.factor_at + i * padded(op.width)
        d = arena[row + slot + i]
        if not 0.0 < d < math.inf:
            return i
        reciprocals[op.row + i] = reciprocal = 1.0 / d
        for k in range(i + 1, size):
            multiplier = splat(-arena[row + slot + k] * reciprocal)
            for j in range(0, op.width, LANES):
                at = rows + k * stride + j
                store(arena, at, fma(multiplier, load(arena, row + j), load(arena, at)))
        root = splat(sqrt(reciprocal))
        for j in range(0, op.width, LANES):
            values = load(arena, row + j)
            store(factor, stored + j, mul(without(values, slot - j, i + 1), splat(reciprocal)))
            store(arena, row + j, mul(without(values, slot - j, size), root))
    return size


@inline
def flush(arena: Floats, front: Record, width: int, pending: int) -> None:
    """F -= W'W"""
    F, W, stride = front.matrix, front.pending_at, front.stride
    if front.blas:
        subtract_gram(arena, F, W, stride, width, pending)
        return
    step = LANES if width > 2 * LANES else 3
    for i in range(0, width, step):
        rows = min(step, width - i)
        multiply_add(
            arena, F + i * stride, stride, -1.0, arena, W + i, 1, stride, arena, W, stride,
            rows, i + rows, pending,
        )  # fmt: skip


@inline
def extend_add(arena: Floats, child: Record, parent: Record, runs: Records) -> None:
    """Add a front's update matrix to its parent."""
    for r in range(child.first_run, child.last_run):
        down = runs[r]
        row = child.matrix + down.slot * child.stride
        for c in range(child.first_run, r):
            across = runs[c]
            high, low = max(down.target, across.target), min(down.target, across.target)
            add_tile(
                arena, parent.matrix + high * parent.stride + low, parent.stride,
                arena, row + across.slot, child.stride,
                down.size, across.size, down.target < across.target,
            )  # fmt: skip
        for i in range(down.size):
            target = parent.matrix + (down.target + i) * parent.stride + down.target
            add_row(arena, target, arena, row + i * child.stride + down.slot, i + 1)
