"""Substituting a chain's state through its link.

With z the old state and the input, s the next state and u what stays free, z = M (s, u); see
`model.links`. The rows R of z become M'R and their own block M'R M. Then u is eliminated, in the
input's slot. The next state takes over the old one's slot, unless it is in the front already.
These are the paper's equations [17] and [18].
"""

from __future__ import annotations

from blocknorm.arrays import Floats, Record
from blocknorm.compiled.kernel import inline
from blocknorm.compiled.products import multiply_add
from blocknorm.compiled.tuples import floats_of
from blocknorm.compiled.vector import (
    LANES,
    add,
    clear,
    fetch,
    fma,
    load,
    load_lanes,
    mul,
    padded,
    splat,
    store,
    without,
)

FOR_RANK, FOR_LOSS = range(2)  # the rows of the unreduced diagonals; see `track_cancellation`


@inline
def slot_of(op: Record, c: int) -> int:
    """The slot of z[c]."""
    return op.slot + c if c < op.size else op.input_slot + c - op.size


@inline
def position_of(op: Record, c: int) -> int:
    """The stored variable of z[c]."""
    return op.position + c if c < op.size else op.input_position + c - op.size


@inline
def map_of(op: Record, source: Record) -> int:
    """Where the link's M starts in its source. M' lies half the source further on."""
    return op.link * source.width * source.width


@inline
def fetch_map(source: Record, M: int, links: int) -> None:
    """Ask for the map that lies so many links from this one."""
    size = source.width * source.width
    fetch(floats_of(source), M + links * size, size)


@inline
def combine_rows(maps: Floats, M: int, pitch: int, count: int, work: Floats, out: int) -> None:
    """work[out:] = the sum of work[c] M[c, :]"""
    for j in range(0, count, LANES):
        total = splat(0.0)
        for c in range(count):
            total = fma(splat(work[c]), load(maps, M + c * pitch + j), total)
        store(work, out + j, total)


@inline
def track_cancellation(
    arena: Floats,
    rows: int,
    stride: int,
    op: Record,
    maps: Floats,
    M: int,
    pitch: int,
    information: Floats,
    work: Floats,
    unreduced: Floats,
    loss: float,
) -> float:
    """Note the diagonal that s and u would have if nothing cancelled; return the worst loss yet.

    The row FOR_RANK counts from the diagonal of N, so that rank can be judged. The row FOR_LOSS is
    what a state is held to at its own link. If nothing observes it, that counts from what the front
    really had: information that a clock took away earlier is no loss of the link's.
    """
    n, both = op.size, op.size + op.input_size
    held, given, own, whole = 0, padded(both), 2 * padded(both), 3 * padded(both)
    for c in range(both):
        work[held + c] = abs(arena[rows + c * stride + slot_of(op, c)])
        work[given + c] = information[position_of(op, c)]
    for c in range(n):
        loss = max(loss, unreduced[FOR_LOSS, op.position + c] / (work[held + c] + work[given + c]))
    for j in range(0, both, LANES):
        from_front = from_normals = splat(0.0)
        for c in range(both):
            row = load(maps, M + c * pitch + j)
            from_front = fma(splat(work[held + c]), mul(row, row), from_front)
            from_normals = fma(splat(work[given + c]), mul(row, row), from_normals)
        store(work, own + j, from_front)
        store(work, whole + j, add(from_front, from_normals))
    for c in range(both):
        position = op.next_position + c if c < n else op.input_position + c - n
        unreduced[FOR_RANK, position] = work[whole + c]
        unreduced[FOR_LOSS, position] = work[(whole if information[position] else own) + c]
    return loss


@inline
def change_variables(
    arena: Floats,
    front: Record,
    op: Record,
    rows: int,
    maps: Floats,
    M: int,
    pitch: int,
    work: Floats,
) -> None:
    """Turn the rows of z into those of s, which join the front, and those of u, which stay."""
    n, p, F, stride = op.size, op.input_size, front.matrix, front.stride
    old, free, new = op.slot, op.input_slot, op.next_slot
    for c in range(n, n + p):  # the state's rows took all that lies between state and input
        for i in range(n):
            arena[rows + c * stride + old + i] = arena[rows + i * stride + free + c - n]
    both, width, step = n + p, padded(op.width), padded(n + p)
    X, H = 0, both * width  # X = M'R; and for the own block Z of R, Y = Z M and H = M'Y
    Y, Z = H + both * step, H + 2 * both * step
    clear(work, 0, Z)
    for c in range(both):
        for k in range(both):
            work[Z + c * step + k] = arena[rows + c * stride + slot_of(op, k)]
    multiply_add(work, Y, step, 1.0, work, Z, step, 1, maps, M, pitch, both, both, both)
    multiply_add(work, X, width, 1.0, maps, M, 1, pitch, arena, rows, stride, both, width, both)
    multiply_add(work, H, step, 1.0, maps, M, 1, pitch, work, Y, step, both, both, both)

    for i in range(both):
        x, h = X + i * width, H + i * step
        for j in range(0, width, LANES):
            values = without(without(load(work, x + j), old - j, n), free - j, p)
            own = load_lanes(work, h + j - new, new - j, n)
            if i >= n:
                own = add(own, load_lanes(work, h + n + j - free, free - j, p))
                store(arena, rows + (i - n) * stride + j, add(values, own))
                continue
            store(work, x + j, values)
            if j <= new + i:
                at = F + (new + i) * stride + j
                store(arena, at, add(load(arena, at), add(values, own)))
    for i in range(n):
        column, x = F + new + i, X + i * width
        for j in range(new + i, op.width):
            arena[column + j * stride] += work[x + j]
