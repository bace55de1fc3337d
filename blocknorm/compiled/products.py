"""Matrix products inside kernels: our own for small matrices, SciPy's BLAS for large ones.

A matrix is a flat array, the offset of its first element, and the stride between its rows.
"""

from __future__ import annotations

import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas

from blocknorm.compiled.code import I32, I64, Code
from blocknorm.compiled.jit import Floats, inline, intrinsic, routine
from blocknorm.compiled.vector import LANES, element_pointer, fma, load, padded, splat, store
from blocknorm.errors import LibraryError

# By name and not by address, so that compiled kernels can be cached.
for _name in ("dgemm", "dsyrk"):
    binding.add_symbol(
        f"blocknorm_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name)
    )


def _block_of(pieces: int) -> Any:
    """`multiply_add` for eight rows of so many vectors."""

    def block(
        typing: Any, C: Any, c: Any, c_stride: Any, sign: Any, A: Any, a: Any, a_row: Any,
        a_step: Any, B: Any, b: Any, b_stride: Any, depth: Any,
    ) -> Any:  # fmt: skip
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            out, c, c_stride, sign, left, a, a_row, a_step, right, b, b_stride, depth = args
            code, width, mul = Code(builder), I64(pieces * LANES), builder.mul
            out = _matrix(context, builder, C, out, c, c_stride, I64(LANES), width)
            right = _matrix(context, builder, B, right, b, b_stride, depth, width)
            span = builder.add(mul(a_row, I64(LANES - 1)), I64(1))
            left = _matrix(context, builder, A, left, a, a_step, depth, span)
            code.multiply_block(
                lambda i: code.at(out, c_stride, i),
                sign,
                lambda i, k: code.number(code.at(left, a_row, i), mul(k, a_step)),
                lambda k: code.at(right, mul(k, b_stride)),
                pieces,
                depth,
            )

        n = types.int64
        return types.void(C, n, n, types.float64, A, n, n, n, B, n, n, n), emit

    return intrinsic(block)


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


def _call_blas(builder: Any, name: str, *args: Any) -> None:
    """Call a Fortran routine, which takes everything by reference.

    SciPy's BLAS takes integers of 32 bits or, in some builds, of 64. Where the low half of an
    integer comes first in memory, one of 64 bits serves both. So cached machine code stays right
    when SciPy is exchanged.
    """
    pointers = []
    for arg in args:
        if isinstance(arg, str):
            arg = ir.IntType(8)(ord(arg))
        elif isinstance(arg, float):
            arg = ir.DoubleType()(arg)
        elif arg.type == I64 and sys.byteorder == "big":
            _require_short_integers(name)
            arg = builder.trunc(arg, I32)
        is_pointer = isinstance(arg.type, ir.PointerType)
        pointers.append(arg if is_pointer else cgutils.alloca_once_value(builder, arg))
    signature = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    function = cgutils.get_or_insert_function(builder.module, signature, f"blocknorm_{name}")
    builder.call(function, pointers)


def _require_short_integers(name: str) -> None:
    """The name of a routine's capsule is its signature in C."""
    if ", int *" not in repr(vars(cython_blas)["__pyx_capi__"][name]):
        raise LibraryError("on a big-endian processor, SciPy's BLAS must not take 64-bit integers")


def _matrix(context: Any, builder: Any, array_type: Any, array: Any, *place: Any) -> Any:
    offset, stride, rows, width = place
    span = builder.add(builder.mul(builder.sub(rows, I64(1)), stride), width)
    return element_pointer(context, builder, array_type, array, offset, span)


@intrinsic
def subtract_gram(typing: Any, M: Any, c: Any, w: Any, stride: Any, width: Any, depth: Any) -> Any:
    """C -= W'W on the lower triangle, where C is width x width and W is depth x width."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, c, w, stride, width, depth = args
        C = _matrix(context, builder, M, array, c, stride, width, width)
        W = _matrix(context, builder, M, array, w, stride, depth, width)
        _call_blas(builder, "dsyrk", "U", "N", width, depth, -1.0, W, stride, 1.0, C, stride)

    return types.void(M, *[types.int64] * 5), emit


@intrinsic
def negative_product(
    typing: Any, M: Any, y: Any, A: Any, q: Any, stride: Any, rows: Any, width: Any
) -> Any:
    """Y = -A Q, where Y and Q lie in M, A is rows x width, and all share one stride."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, y, left, q, stride, rows, width = args
        Y = _matrix(context, builder, M, array, y, stride, rows, width)
        Q = _matrix(context, builder, M, array, q, stride, width, width)
        L = _matrix(context, builder, A, left, I64(0), stride, rows, width)
        sizes = width, rows, width
        _call_blas(builder, "dgemm", "N", "N", *sizes, -1.0, Q, stride, L, stride, 0.0, Y, stride)

    return types.void(M, types.int64, A, *[types.int64] * 4), emit
