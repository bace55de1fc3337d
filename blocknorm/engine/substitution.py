"""Solving with the factor: the tape forwards, then backwards.

`X` holds one right-hand side in each row, over the stored variables. The same row of `vectors`
holds one vector per front, over the front's slots. Fronts share that memory, so a pass clears a
vector as it enters the front: idle slots are read too, if only to be multiplied by zero.
"""

from __future__ import annotations

from blocknorm.analysis.tape_records import (
    ELIMINATE,
    EXTEND_ADD,
    OPEN,
    SUBSTITUTE,
    Fronts,
    Ops,
    Runs,
    pivots_of,
)
from blocknorm.arrays import Floats, Ints, Record, Records
from blocknorm.compiled.generator import call
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import (
    Floats1D,
    Floats2D,
    Indices1D,
    Ints1D,
    ManyFloats4D,
    Out,
)
from blocknorm.compiled.tuples import floats_of
from blocknorm.compiled.vector import (
    AHEAD,
    LANES,
    clear,
    fetch,
    fma,
    fused,
    load,
    padded,
    pointer,
    splat,
    store,
    total,
    with_lane,
    without,
)
from blocknorm.engine.link_substitution import combine_rows, fetch_map, map_of


@kernel
def run_forward(
    ops: Ops,
    fronts: Fronts,
    runs: Runs,
    variables: Indices1D,
    links: ManyFloats4D,
    factor: Floats1D,
    reciprocals: Floats1D,
    X: Out[Floats2D],
    vectors: Out[Floats2D],
    generated: Ints1D,
    start: int,
    stop: int,
    work: Out[Floats1D],
) -> None:
    """y = inv(D) inv(L) b: the right-hand sides of the paper's [4] to [7], [19] and [20]."""
    for op_index in range(start, stop):
        op = ops[op_index]
        front = fronts[op.front]
        first, code = front.vector, generated[op.shape]
        fetch_ahead(op, links, factor, 1)
        if op.kind == EXTEND_ADD:
            parent = fronts[front.parent].vector
            for r in range(len(X)):
                for k in range(front.first_run, front.last_run):
                    for i in range(runs[k].size):
                        own, theirs = first + runs[k].slot + i, parent + runs[k].target + i
                        vectors[r, theirs] += vectors[r, own]
        elif op.kind == OPEN:
            _clear_vectors(vectors, front)
        elif code:
            for r in range(len(X)):
                own = (
                    _pointers(op, r, X, vectors, first, variables, factor),
                    pointer(reciprocals, op.row),
                )
                if op.kind == ELIMINATE:
                    call(code, (*own[0], own[1]))
                else:
                    source, state = links[op.chain], pointer(X, r * X.shape[1] + op.position)
                    call(code, (*own[0], own[1], source.address + 8 * map_of(op, source), state))
        elif (op.kind == ELIMINATE) | (op.kind == SUBSTITUTE):
            (slot, size), width = pivots_of(op), padded(op.width)
            for r in range(len(X)):
                v = r * vectors.shape[1] + first
                if op.kind == SUBSTITUTE:
                    _link_forward(op, links[op.chain], X, r, vectors, first, work)
                for i in range(size):
                    y, row = (
                        vectors[r, first + slot + i] + X[r, variables[op.row + i]],
                        op.factor_at + i * width,
                    )
                    X[r, variables[op.row + i]] = y * reciprocals[op.row + i]
                    for j in range(0, width, LANES):
                        values = fma(splat(-y), load(factor, row + j), load(vectors, v + j))
                        store(vectors, v + j, without(values, slot + i - j, 1))


@inline
def fetch_ahead(op: Record, links: Records, factor: Floats, direction: int) -> None:
    """Ask for what later operations will read."""
    if op.kind == ELIMINATE or op.kind == SUBSTITUTE:
        fetch(factor, op.factor_at + 2 * direction * AHEAD, min(pivots_of(op)[1] * op.width, AHEAD))
    if op.kind == SUBSTITUTE:
        source = links[op.chain]
        fetch_map(source, map_of(op, source) + (direction < 0) * source.length // 2, 4 * direction)


@inline
def _clear_vectors(vectors: Floats, front: Record) -> None:
    for r in range(len(vectors)):
        clear(vectors, r * vectors.shape[1] + front.vector, front.stride)


@inline
def _pointers(
    op: Record, r: int, X: Floats, vectors: Floats, first: int, variables: Ints, factor: Floats
) -> tuple[int, int, int]:
    """To the front's vector, the pivots' place in X, and their rows, for a generated kernel."""
    x = pointer(X, r * X.shape[1] + variables[op.row])
    return pointer(vectors, r * vectors.shape[1] + first), x, pointer(factor, op.factor_at)


@inline
def _link_forward(
    op: Record, source: Record, X: Floats, r: int, vectors: Floats, first: int, work: Floats
) -> None:
    """The right-hand side of (s, u) is M' times that of z: the paper's [17] and [18]."""
    n, p, out = op.size, op.input_size, padded(op.size + op.input_size)
    old, free = first + op.slot, first + op.input_slot
    for c in range(n):
        work[c], vectors[r, old + c] = vectors[r, old + c] + X[r, op.position + c], 0.0
    for c in range(p):
        work[n + c], vectors[r, free + c] = vectors[r, free + c] + X[r, op.input_position + c], 0.0
    maps = floats_of(source)
    M, pitch = map_of(op, source), source.width
    combine_rows(maps, M, pitch, n + p, work, out)
    for c in range(n):
        X[r, op.next_position + c] += work[out + c]
    for c in range(p):
        X[r, op.input_position + c] = work[out + n + c]


@kernel
def run_backward(
    ops: Ops,
    fronts: Fronts,
    runs: Runs,
    variables: Indices1D,
    links: ManyFloats4D,
    factor: Floats1D,
    reciprocals: Floats1D,
    X: Out[Floats2D],
    vectors: Out[Floats2D],
    generated: Ints1D,
    start: int,
    stop: int,
    work: Out[Floats1D],
) -> None:
    """x = inv(L') y: the paper's equations [8] and [26] to [28]."""
    for op_index in range(stop - 1, start - 1, -1):
        op = ops[op_index]
        front = fronts[op.front]
        first, code = front.vector, generated[op.shape]
        fetch_ahead(op, links, factor, -1)
        if op.kind == EXTEND_ADD:
            _clear_vectors(vectors, front)
            parent = fronts[front.parent].vector
            for r in range(len(X)):
                for k in range(front.first_run, front.last_run):
                    for i in range(runs[k].size):
                        own, theirs = first + runs[k].slot + i, parent + runs[k].target + i
                        vectors[r, own] = vectors[r, theirs]
        elif code:
            for r in range(len(X)):
                own = _pointers(op, r, X, vectors, first, variables, factor)
                if op.kind == ELIMINATE:
                    call(code, own)
                else:
                    source, state = links[op.chain], pointer(X, r * X.shape[1] + op.position)
                    M = map_of(op, source) + source.length // 2
                    call(code, (*own, source.address + 8 * M, state))
        elif (op.kind == ELIMINATE) | (op.kind == SUBSTITUTE):
            for r in range(len(X)):
                _rows_backward(op, variables, factor, X, r, vectors, r * vectors.shape[1] + first)
                if op.kind == SUBSTITUTE:
                    _link_backward(op, links[op.chain], X, r, vectors, first, work)


@inline
def _rows_backward(
    op: Record, variables: Ints, factor: Floats, X: Floats, r: int, vectors: Floats, v: int
) -> None:
    """The products with the other slots do not wait for each other."""
    (slot, size), width = pivots_of(op), padded(op.width)
    for i in range(size - 1, -1, -1):
        row, products = op.factor_at + i * width, splat(0.0)
        for j in range(0, width, LANES):
            others = without(load(vectors, v + j), slot - j, size)
            products = fma(load(factor, row + j), others, products)
        value = X[r, variables[op.row + i]] - total(products)
        for k in range(size - 1, i, -1):
            value = fused(-factor[row + slot + k], X[r, variables[op.row + k]], value)
        X[r, variables[op.row + i]] = value
    # Only if an earlier row reads them, and as whole vectors, which that row can load at once.
    for i in range(size if op.kind == ELIMINATE and op.touched else 0):
        j = (slot + i) & -LANES
        store(
            vectors,
            v + j,
            with_lane(load(vectors, v + j), slot + i - j, X[r, variables[op.row + i]]),
        )


@inline
def _link_backward(
    op: Record, source: Record, X: Floats, r: int, vectors: Floats, first: int, work: Floats
) -> None:
    """z = M (s, u): the paper's equation [14]."""
    n, p, out = op.size, op.input_size, padded(op.size + op.input_size)
    for c in range(n):
        work[c] = X[r, op.next_position + c]
    for c in range(p):
        work[n + c] = X[r, op.input_position + c]
    maps = floats_of(source)
    M, pitch = map_of(op, source) + len(maps) // 2, source.width
    combine_rows(maps, M, pitch, n + p, work, out)
    for c in range(n):
        X[r, op.position + c] = vectors[r, first + op.slot + c] = work[out + c]
    for c in range(p):
        X[r, op.input_position + c] = vectors[r, first + op.input_slot + c] = work[out + n + c]
