"""Substitution for many right-hand sides, on a tape without links.

Here the right-hand sides lie side by side, as the columns of X. A slot of a front holds sixteen of
them in two vectors, so each element of the factor is read once for all, and nothing is summed
across lanes. A pass takes the columns from `left` on.
"""

from __future__ import annotations

from blocknorm.analysis.tape_records import ELIMINATE, EXTEND_ADD, OPEN, Fronts, Ops, Runs
from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Indices1D, ManyFloats4D, Out
from blocknorm.compiled.vector import (
    AHEAD,
    LANES,
    Vector,
    add,
    axpy,
    clear,
    fetch,
    fma,
    load,
    load_part,
    mul,
    padded,
    splat,
    store,
    store_part,
)

COLUMNS = 2 * LANES
Pair = tuple[Vector, Vector]


@kernel
def forward_columns(
    ops: Ops,
    fronts: Fronts,
    runs: Runs,
    variables: Indices1D,
    links: ManyFloats4D,
    factor: Floats1D,
    reciprocals: Floats1D,
    X: Out[Floats2D],
    left: int,
    V: Out[Floats2D],
    start: int,
    stop: int,
    Y: Out[Floats1D],
) -> None:
    """X = inv(D) inv(L) X. Y holds the rows of a panel, negated."""
    count = X.shape[1] - left
    for op_index in range(start, stop):
        op = ops[op_index]
        front = fronts[op.front]
        first, width = front.vector, padded(op.width)
        if op.kind == OPEN:
            clear(V, first * COLUMNS, front.stride * COLUMNS)
        elif op.kind == EXTEND_ADD:
            for k in range(front.first_run, front.last_run):
                own, theirs = first + runs[k].slot, fronts[front.parent].vector + runs[k].target
                axpy(V, theirs * COLUMNS, 1.0, V, own * COLUMNS, runs[k].size * COLUMNS)
        elif op.kind == ELIMINATE:
            fetch(factor, op.factor_at + 2 * AHEAD, min(op.size * width, AHEAD))
            for i in range(op.size):
                at = variables[op.row + i] * X.shape[1] + left
                own, given = _get(V, first + op.slot + i), _read(X, at, count)
                y = add(own[0], given[0]), add(own[1], given[1])
                for k in range(i):
                    y = _plus(y, factor[op.factor_at + k * width + op.slot + i], _get(Y, k))
                _put(Y, i, _times(y, -1.0))
                _write(X, at, count, _times(y, reciprocals[op.row + i]))
            for j in range(first, first + width, 4):
                a, b, c, d = _get(V, j), _get(V, j + 1), _get(V, j + 2), _get(V, j + 3)
                for i in range(op.size):
                    y, at = _get(Y, i), op.factor_at + i * width + j - first
                    a, b = _plus(a, factor[at], y), _plus(b, factor[at + 1], y)
                    c, d = _plus(c, factor[at + 2], y), _plus(d, factor[at + 3], y)
                _put_four(V, j, a, b, c, d)
            clear(V, (first + op.slot) * COLUMNS, op.size * COLUMNS)


@kernel
def backward_columns(
    ops: Ops,
    fronts: Fronts,
    runs: Runs,
    variables: Indices1D,
    links: ManyFloats4D,
    factor: Floats1D,
    reciprocals: Floats1D,
    X: Out[Floats2D],
    left: int,
    V: Out[Floats2D],
    start: int,
    stop: int,
    Y: Out[Floats1D],
) -> None:
    """X = inv(L') X. Y holds the products of a panel's rows with the other slots."""
    count = X.shape[1] - left
    for op_index in range(stop - 1, start - 1, -1):
        op = ops[op_index]
        front = fronts[op.front]
        first, width = front.vector, padded(op.width)
        if op.kind == EXTEND_ADD:
            clear(V, first * COLUMNS, front.stride * COLUMNS)
            for k in range(front.first_run, front.last_run):
                own, theirs = first + runs[k].slot, fronts[front.parent].vector + runs[k].target
                axpy(V, own * COLUMNS, 1.0, V, theirs * COLUMNS, runs[k].size * COLUMNS)
        elif op.kind == ELIMINATE:
            fetch(factor, op.factor_at - 2 * AHEAD, min(op.size * width, AHEAD))
            clear(V, (first + op.slot) * COLUMNS, op.size * COLUMNS)
            last = op.factor_at + (op.size - 1) * width
            for i in range(0, op.size, 4):  # beyond the last row, that is taken again
                p = op.factor_at + i * width
                q, r, s = min(p + width, last), min(p + 2 * width, last), min(p + 3 * width, last)
                a = b = c = d = splat(0.0), splat(0.0)
                for j in range(op.width):
                    x = _get(V, first + j)
                    a, b = _plus(a, factor[p + j], x), _plus(b, factor[q + j], x)
                    c, d = _plus(c, factor[r + j], x), _plus(d, factor[s + j], x)
                _put_four(Y, i, a, b, c, d)
            for i in range(op.size - 1, -1, -1):
                at, row = variables[op.row + i] * X.shape[1] + left, op.factor_at + i * width
                x = _plus(_read(X, at, count), -1.0, _get(Y, i))
                for k in range(op.slot + i + 1, op.slot + op.size):
                    x = _plus(x, -factor[row + k], _get(V, first + k))
                _put(V, first + op.slot + i, x)
                _write(X, at, count, x)


@inline
def _get(V: Floats, slot: int) -> Pair:
    return load(V, slot * COLUMNS), load(V, slot * COLUMNS + LANES)


@inline
def _put(V: Floats, slot: int, values: Pair) -> None:
    store(V, slot * COLUMNS, values[0])
    store(V, slot * COLUMNS + LANES, values[1])


@inline
def _put_four(V: Floats, slot: int, a: Pair, b: Pair, c: Pair, d: Pair) -> None:
    _put(V, slot, a)
    _put(V, slot + 1, b)
    _put(V, slot + 2, c)
    _put(V, slot + 3, d)


@inline
def _read(X: Floats, at: int, count: int) -> Pair:
    return load_part(X, at, count), load_part(X, at + min(count, LANES), max(count - LANES, 0))


@inline
def _write(X: Floats, at: int, count: int, values: Pair) -> None:
    store_part(X, at, count, values[0])
    store_part(X, at + min(count, LANES), max(count - LANES, 0), values[1])


@inline
def _times(x: Pair, number: float) -> Pair:
    return mul(splat(number), x[0]), mul(splat(number), x[1])


@inline
def _plus(sums: Pair, number: float, x: Pair) -> Pair:
    return fma(splat(number), x[0], sums[0]), fma(splat(number), x[1], sums[1])
