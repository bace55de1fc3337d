"""Matrix products inside kernels: our own for small matrices, SciPy's BLAS for large ones.

A matrix is a flat array, the offset of its first element, and the stride between its rows.
"""

from __future__ import annotations

from typing import Any

from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import inline, instruction, routine
from blocknorm.compiled.vector import LANES, fma, load, padded, splat, store


def _block_of(pieces: int) -> Any:
    """`multiply_add` for eight rows of so many vectors."""

    @instruction
    def block(
        code: Any, C: Any, c: int, c_stride: int, sign: float, A: Any, a: int, a_row: int,
        a_step: int, B: Any, b: int, b_stride: int, depth: int,
    ) -> None:  # fmt: skip
        width, mul = pieces * LANES, code.builder.mul
        out = C.written_at(c, code.span(c_stride, LANES, width))
        left = A.at(a, code.span(a_step, depth, code.span(a_row, LANES, 1)))
        right = B.at(b, code.span(b_stride, depth, width))
        code.multiply_block(
            lambda i: code.at(out, c_stride, i),
            sign,
            lambda i, k: code.number(code.at(left, a_row, i), mul(k, a_step)),
            lambda k: code.at(right, mul(k, b_stride)),
            pieces,
            depth,
        )

    return block


_block, _wide_block = _block_of(1), _block_of(3)


@routine
def multiply_add(
    C: Floats,
    c: int,
    c_stride: int,
    sign: float,
    A: Floats,
    a: int,
    a_row: int,
    a_step: int,
    B: Floats,
    b: int,
    b_stride: int,
    rows: int,
    width: int,
    depth: int,
) -> None:
    """C[i, :] += sign * sum over k of A[a + i a_row + k a_step] B[k, :], in whole vectors.

    Eight rows at a time keep the processor busy. Of the rest, three at a time share each load of
    B, and suit blocks of 3, 6 and 9.
    """
    factor, i, whole = splat(sign), 0, padded(width) - padded(width) % (3 * LANES)
    while i + LANES <= rows and rows != 9 and depth:
        left, at = a + i * a_row, c + i * c_stride
        for j in range(0, whole, 3 * LANES):
            _wide_block(
                C, at + j, c_stride, sign, A, left, a_row, a_step, B, b + j, b_stride, depth
            )
        for j in range(whole, width, LANES):
            _block(C, at + j, c_stride, sign, A, left, a_row, a_step, B, b + j, b_stride, depth)
        i += LANES
    while i + 3 <= rows:
        for j in range(0, width, LANES):
            first = second = third = splat(0.0)
            for k in range(depth):
                row, at = load(B, b + k * b_stride + j), a + i * a_row + k * a_step
                first = fma(splat(A[at]), row, first)
                second = fma(splat(A[at + a_row]), row, second)
                third = fma(splat(A[at + 2 * a_row]), row, third)
            _add_three(C, c + i * c_stride + j, c_stride, factor, first, second, third)
        i += 3
    while i < rows:
        for j in range(0, whole, 3 * LANES):  # three sums at a time here too, since each must wait
            first = second = third = splat(0.0)
            for k in range(depth):
                left, at = splat(A[a + i * a_row + k * a_step]), b + k * b_stride + j
                first = fma(left, load(B, at), first)
                second = fma(left, load(B, at + LANES), second)
                third = fma(left, load(B, at + 2 * LANES), third)
            _add_three(C, c + i * c_stride + j, LANES, factor, first, second, third)
        for j in range(whole, width, LANES):
            first = splat(0.0)
            for k in range(depth):
                row = load(B, b + k * b_stride + j)
                first = fma(splat(A[a + i * a_row + k * a_step]), row, first)
            at = c + i * c_stride + j
            store(C, at, fma(factor, first, load(C, at)))
        i += 1


@inline
def _add_three(
    C: Floats, at: int, step: int, factor: Any, first: Any, second: Any, third: Any
) -> None:
    store(C, at, fma(factor, first, load(C, at)))
    store(C, at + step, fma(factor, second, load(C, at + step)))
    store(C, at + 2 * step, fma(factor, third, load(C, at + 2 * step)))


@instruction
def subtract_gram(code: Any, M: Any, c: int, w: int, stride: int, width: int, depth: int) -> None:
    """C -= W'W on the lower triangle, where C is width x width and W is depth x width."""
    C = M.written_at(c, code.span(stride, width, width))
    W = M.at(w, code.span(stride, depth, width))
    code.call_blas("dsyrk", "U", "N", width, depth, -1.0, W, stride, 1.0, C, stride)


@instruction
def negative_product(
    code: Any, M: Any, y: int, A: Any, q: int, stride: int, rows: int, width: int
) -> None:
    """Y = -A Q, where Y and Q lie in M, A is rows x width, and all share one stride."""
    span = code.span(stride, rows, width)
    Y, L, Q = M.written_at(y, span), A.at(0, span), M.at(q, code.span(stride, width, width))
    code.call_blas(
        "dgemm", "N", "N", width, rows, width, -1.0, Q, stride, L, stride, 0.0, Y, stride
    )
