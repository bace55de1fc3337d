"""Solving with the factor: the tape forwards, then backwards.

`X` holds one right-hand side in each row, over the stored variables. For each of them, `vectors`
holds one vector per front, over the front's slots.
"""

from __future__ import annotations

from blocknorm.compiled.jit import Floats, inline, kernel
from blocknorm.compiled.vector import (
    LANES,
    dot,
    fma,
    load,
    padded,
    splat,
    store,
    with_lane,
    without,
)
from blocknorm.engine.link import combine_rows, map_of, prefetch_map
from blocknorm.engine.sources import array_at
from blocknorm.plan.records import ELIMINATE, MERGE, SUBSTITUTE, Record, Records, pivots_of


@kernel
def run_forward(
    ops: Records,
    fronts: Records,
    runs: Records,
    links: Records,
    factor: Floats,
    reciprocals: Floats,
    X: Floats,
    vectors: Floats,
    work: Floats,
) -> None:
    """y = inv(D) inv(L) b"""
    length = len(vectors) // len(X)
    for op in ops:
        first = fronts[op.front].vector
        if op.kind == MERGE:
            shift = fronts[op.previous].vector - first
            for v in range(first, len(vectors), length):
                for k in range(op.first, op.last):
                    for i in range(v, v + runs[k].size):
                        vectors[shift + runs[k].target + i] += vectors[runs[k].slot + i]
                        vectors[runs[k].slot + i] = 0.0
        elif op.kind in (ELIMINATE, SUBSTITUTE):
            if op.kind == SUBSTITUTE:
                for r in range(len(X)):
                    _link_forward(op, links[op.source], X, r, vectors, first + r * length, work)
            (slot, size, position), width = pivots_of(op), padded(op.width)
            for i in range(size):
                row = op.rows + i * width
                for r in range(len(X)):
                    v = first + r * length
                    y = vectors[v + slot + i] + X[r, position + i]
                    X[r, position + i] = y * reciprocals[position + i]
                    for j in range(0, width, LANES):
                        values = fma(splat(-y), load(factor, row + j), load(vectors, v + j))
                        store(vectors, v + j, without(values, slot + i - j, 1))


@inline
def _link_forward(
    op: Record, source: Record, X: Floats, r: int, vectors: Floats, v: int, work: Floats
) -> None:
    """The right-hand side of (s, u) is M' times that of z."""
    n, p, out = op.size, op.input_size, padded(op.size + op.input_size)
    for c in range(n):
        work[c] = vectors[v + op.slot + c] + X[r, op.position + c]
    for c in range(p):
        work[n + c] = vectors[v + op.input_slot + c] + X[r, op.input_position + c]
    maps = array_at(source.address, source.length)
    M, pitch = map_of(op, source), source.width
    if r == 0:
        prefetch_map(maps, M + 2 * pitch * pitch, pitch)
    combine_rows(maps, M, pitch, n + p, work, out)
    for j in range(0, op.width, LANES):
        store(
            vectors,
            v + j,
            without(without(load(vectors, v + j), op.slot - j, n), op.input_slot - j, p),
        )
    for c in range(n):
        X[r, op.next_position + c] += work[out + c]
    for c in range(p):
        X[r, op.input_position + c] = work[out + n + c]


@kernel
def run_backward(
    ops: Records,
    fronts: Records,
    runs: Records,
    links: Records,
    factor: Floats,
    X: Floats,
    vectors: Floats,
    work: Floats,
) -> None:
    """x = inv(L') y"""
    length = len(vectors) // len(X)
    for turn in range(len(ops) - 1, -1, -1):
        op = ops[turn]
        first = fronts[op.front].vector
        if op.kind == MERGE:
            shift = fronts[op.previous].vector - first
            for v in range(first, len(vectors), length):
                for k in range(op.first, op.last):
                    for i in range(v, v + runs[k].size):
                        vectors[runs[k].slot + i] = vectors[shift + runs[k].target + i]
        elif op.kind in (ELIMINATE, SUBSTITUTE):
            (slot, size, position), width = pivots_of(op), padded(op.width)
            for i in range(size - 1, -1, -1):
                row, j = op.rows + i * width, (slot + i) & -LANES
                for r in range(len(X)):
                    v = first + r * length
                    x = X[r, position + i] = X[r, position + i] - dot(
                        factor, row, vectors, v, width
                    )
                    # As a whole vector, which the next row can load without waiting for the cache.
                    store(vectors, v + j, with_lane(load(vectors, v + j), slot + i - j, x))
            if op.kind == SUBSTITUTE:
                for r in range(len(X)):
                    _link_backward(op, links[op.source], X, r, vectors, first + r * length, work)


@inline
def _link_backward(
    op: Record, source: Record, X: Floats, r: int, vectors: Floats, v: int, work: Floats
) -> None:
    """z = M (s, u)"""
    n, p, out = op.size, op.input_size, padded(op.size + op.input_size)
    for c in range(n):
        work[c] = X[r, op.next_position + c]
    for c in range(p):
        work[n + c] = X[r, op.input_position + c]
    maps = array_at(source.address, source.length)
    M, pitch = map_of(op, source) + len(maps) // 2, source.width
    if r == 0:
        prefetch_map(maps, M - 2 * pitch * pitch, pitch)
    combine_rows(maps, M, pitch, n + p, work, out)
    for c in range(n):
        X[r, op.position + c] = vectors[v + op.slot + c] = work[out + c]
    for c in range(p):
        X[r, op.input_position + c] = vectors[v + op.input_slot + c] = work[out + n + c]
