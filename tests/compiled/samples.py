"""Kernels for tests, and building one in this process."""

from __future__ import annotations

from blocknorm.compiled import loader
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.processor import this_target
from blocknorm.compiled.products import multiply_add, negative_product, subtract_gram
from blocknorm.compiled.signature import Floats1D, Floats2D, Indices1D, Ints1D, ManyInts, Out
from blocknorm.compiled.toolchain.machine import compiled
from blocknorm.compiled.toolchain.translation import translated
from blocknorm.compiled.tuples import ints_of
from blocknorm.compiled.vector import load, load_lanes, load_part, splat, store, store_part, total


def built(sample, **target):
    target = this_target()._replace(**target)
    image = compiled(translated(sample, target.checked), target)
    twin = kernel(sample.function)
    twin._entry = loader.as_builtin(twin.name, image, [each.dtype for each in twin.parameters])
    return twin


@kernel
def mixed(
    A: Floats2D,
    at: Indices1D,
    lists: ManyInts,
    factor: float,
    more: int,
    twice: bool,
    out: Out[Floats1D],
) -> tuple[float, int, bool]:
    count = more
    for k in range(len(lists)):
        for each in ints_of(lists[k]):
            count += each
    out[0] = A[at[0], at[1]] * factor * (1 + twice)
    return out[0], count, twice


@kernel
def wait_for(flags: Out[Ints1D], x: Out[Floats1D]) -> bool:
    """Say that it has begun, and look for an answer for some seconds."""
    flags[0] = 1
    for _ in range(2 * 10**9):
        x[0] += 1.0  # for all the compiler knows, that may change the flags
        if flags[1]:
            return True
    return False


@kernel
def product(C: Out[Floats2D], A: Floats1D, B: Floats2D, wide: Out[Floats1D]) -> float:
    rows, (depth, width) = len(C), B.shape
    multiply_add(C, 0, width, 1.0, A, 0, depth, 1, B, 0, width, rows, width, depth)
    subtract_gram(wide, 0, 4, 2, 2, 1)
    store_part(wide, 6, 2, load_part(A, 0, 2))
    return total(load_lanes(B, 0, 1, 3))


@kernel
def touch(a: Out[Floats1D], how: int, at: int) -> float:
    if how == 0:
        return total(load(a, at))
    if how == 1:
        return total(load_part(a, at + 5, 3))
    if how == 2:
        return total(load_lanes(a, at + 3, 2, 3))
    if how == 3:
        store(a, at, splat(0.0))
    if how == 4:
        store_part(a, at + 5, 3, splat(0.0))
    if how == 5:
        subtract_gram(a, at + 4, 0, 2, 2, 1)
    if how == 6:
        negative_product(a, at + 6, a, 0, 2, 1, 2)
    return a[at + 7] if how == 7 else 0.0


@kernel
def both_routines(a: Out[Floats1D], stride: int, width: int, rows: int) -> None:
    subtract_gram(a, 0, 0, stride, width, rows)
    negative_product(a, 0, a, 0, stride, rows, width)


@kernel
def undeclared(a: Floats1D) -> None:
    store(a, 0, splat(0.0))
