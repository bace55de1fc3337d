"""Substituting a chain's state through its link.

The link says s = G z, where z is the old state and the input, and G = [T B] is n x (n + p).
Solving it for n of the z leaves p of them free, called u:

    z = M (s, u)

The rows R of z then become M'R, their own block becomes M'R M, and u is eliminated. The paper
always solves for the old state, through inv(T). We choose the columns by their size against the
information on them, which is also stable for singular T, and does not depend on units.
"""

from __future__ import annotations

from blocknorm.compiled.jit import Floats, Ints, inline, routine
from blocknorm.compiled.products import multiply_add
from blocknorm.compiled.vector import (
    LANES,
    add,
    clear,
    fma,
    load,
    load_part,
    mul,
    splat,
    store,
    without,
)
from blocknorm.plan.records import Record, padded


@inline
def slot_of(op: Record, c: int) -> int:
    """The slot of z[c]."""
    return op.slot + c if c < op.size else op.input_slot + c - op.size


@inline
def position_of(op: Record, c: int) -> int:
    """The stored variable of z[c]."""
    return op.position + c if c < op.size else op.input_position + c - op.size


@inline
def map_of(op: Record) -> int:
    """Where M lies in the factor: after the rows of u."""
    return op.rows + op.input_size * padded(op.width)


@routine
def invert_link(
    op: Record, G: Floats, g: int, step: int, work: Floats, chosen: Ints, factor: Floats
) -> bool:
    """Find M by Gauss-Jordan elimination on [G I]; `work` starts with the columns' weights.

    Return False if G has dependent rows.
    """
    n, both = op.size, op.size + op.input_size
    A, stride, M, pitch = padded(both), padded(both + n), map_of(op), padded(both)
    for i in range(n):
        for j in range(0, stride, LANES):
            store(work, A + i * stride + j, load_part(G, g + i * step + j, both - j))
        work[A + i * stride + both + i] = 1.0
    for i in range(n):
        row, best, column = A + i * stride, 0.0, 0
        for c in range(both):
            score = work[row + c] * work[row + c] * work[c]
            column, best = (c, score) if score > best else (column, best)
        if best == 0.0:
            return False
        chosen[i], work[column] = column, 0.0
        reciprocal = 1.0 / work[row + column]
        for k in range(n):
            if k != i:
                multiplier = splat(-work[A + k * stride + column] * reciprocal)
                for j in range(0, stride, LANES):
                    at = A + k * stride + j
                    store(work, at, fma(multiplier, load(work, row + j), load(work, at)))
        for j in range(0, stride, LANES):
            store(work, row + j, mul(load(work, row + j), splat(reciprocal)))

    clear(factor, M, both * pitch)
    for i in range(n):
        for j in range(0, n, LANES):
            values = load_part(work, A + i * stride + both + j, n - j)
            store(factor, M + chosen[i] * pitch + j, values)
    u = n
    for c in range(both):
        if work[c] != 0.0:
            for i in range(n):
                factor[M + chosen[i] * pitch + u] = -work[A + i * stride + c]
            factor[M + c * pitch + u] = 1.0
            u += 1
    return True


@routine
def change_variables(
    arena: Floats, front: Record, op: Record, rows: int, work: Floats, factor: Floats
) -> None:
    """Turn the rows of z into those of s, which join the front, and those of u, which stay."""
    n, p, F, stride = op.size, op.input_size, front.matrix, front.stride
    both, M, pitch, width = n + p, map_of(op), padded(n + p), padded(op.width)
    X, H = 0, both * width  # X = M'R and H = M'R M
    clear(work, 0, H + both * pitch)
    multiply_add(work, X, width, 1.0, factor, M, 1, pitch, arena, rows, stride, both, width, both)
    multiply_add(work, H, pitch, 1.0, work, X + op.slot, width, 1, factor, M, pitch, both, both, n)
    multiply_add(
        work, H, pitch, 1.0, work, X + op.input_slot, width, 1, factor, M + n * pitch, pitch,
        both, both, p,
    )  # fmt: skip

    for i in range(both):
        target, at = (work, X + i * width) if i < n else (arena, rows + (i - n) * stride)
        for j in range(0, width, LANES):
            values = without(load(work, X + i * width + j), op.slot - j, n)
            store(target, at + j, without(values, op.input_slot - j, p))
    for i in range(p):
        for c in range(both):
            slot = op.next_slot + c if c < n else op.input_slot + c - n
            arena[rows + i * stride + slot] += work[H + (n + i) * pitch + c]
    for i in range(n):
        slot = op.next_slot + i
        row, x = F + slot * stride, X + i * width
        for j in range(0, slot + 1, LANES):
            store(arena, row + j, add(load(arena, row + j), load(work, x + j)))
        for c in range(i + 1):
            arena[row + op.next_slot + c] += work[H + i * pitch + c]
    for i in range(n):
        slot = op.next_slot + i
        for j in range(slot, op.width):
            arena[F + j * stride + slot] += work[X + i * width + j]
