"""Writing straight-line vector code in LLVM's language.

Python's loops run while the code is written, so what they count is constant in it. A *piece* is a
vector of eight doubles, and a row is a list of pieces. Offsets are numbers or values of the code.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from itertools import product
from typing import Any

from llvmlite import ir

from blocknorm.compiled.vector import LANES

I32, I64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
PIECE = ir.VectorType(DOUBLE, LANES)
ZERO = PIECE(None)
WIDE = "wide_registers"  # a constant of each target: whether there are 32 of eight doubles
_NUMBERS = ir.VectorType(I32, LANES)([*map(I32, range(LANES))])
Value = Any


class Code:
    """The instructions of one function. `builder` has those that need no name of ours."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    @staticmethod
    def integer(number: int | Value) -> Value:
        return I64(number) if isinstance(number, int) else number

    def least(self, a: int | Value, b: int | Value) -> Value:
        return self.call("llvm.smin.i64", I64, self.integer(a), self.integer(b))

    def span(self, stride: Value, rows: int | Value, width: int | Value) -> Value:
        """How many elements a matrix stretches over."""
        before = self.builder.mul(self.builder.sub(self.integer(rows), I64(1)), stride)
        return self.builder.add(before, self.integer(width))

    def at(self, pointer: Value, offset: int | Value, times: int = 1) -> Value:
        """The address `offset * times` elements further on."""
        return self.builder.gep(pointer, [self.builder.mul(self.integer(offset), I64(times))])

    def number(self, pointer: Value, offset: int | Value = 0) -> Value:
        return self.builder.load(self.at(pointer, offset))

    def index(self, pointer: Value, offset: Value) -> Value:
        """An element of an array of 32-bit integers."""
        pointer = self.builder.bitcast(pointer, I32.as_pointer())
        return self.builder.sext(self.number(pointer, offset), I64)

    def put(self, pointer: Value, offset: int | Value, number: Value) -> None:
        self.builder.store(number, self.at(pointer, offset))

    def load(self, pointer: Value, offset: int | Value = 0, lanes: int = LANES) -> Value:
        vector = ir.VectorType(DOUBLE, lanes).as_pointer()
        return self.builder.load(self.builder.bitcast(self.at(pointer, offset), vector), align=8)

    def store(self, pointer: Value, offset: int | Value, vector: Value) -> None:
        pointer = self.builder.bitcast(self.at(pointer, offset), vector.type.as_pointer())
        self.builder.store(vector, pointer, align=8)

    def below(self, count: Value) -> Value:
        """A mask of the first lanes."""
        return self.builder.icmp_signed("<", _NUMBERS, self._in_all_lanes(count))

    def window(self, first: Value, count: int | Value) -> Value:
        """A mask of some lanes, which may lie outside the piece."""
        past_first = self.builder.sub(_NUMBERS, self._in_all_lanes(first))
        return self.builder.icmp_unsigned("<", past_first, self._in_all_lanes(count))

    def _in_all_lanes(self, number: int | Value) -> Value:
        return self.splat(self.builder.trunc(self.integer(number), I32))

    def load_where(self, pointer: Value, mask: Value) -> Value:
        return self.call("llvm.masked.load.v8f64.p0", PIECE, pointer, I32(8), mask, ZERO)

    def store_where(self, pointer: Value, mask: Value, piece: Value) -> None:
        self.call("llvm.masked.store.v8f64.p0", ir.VoidType(), piece, pointer, I32(8), mask)

    def prefetch(self, pointer: Value) -> None:
        pointer = self.builder.bitcast(pointer, DOUBLE.as_pointer())
        self.call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    def sqrt(self, number: Value) -> Value:
        return self.call("llvm.sqrt.f64", DOUBLE, number)

    @staticmethod
    def pieces(width: int) -> Iterator[tuple[int, int]]:
        """The starts and lengths of vectors that cover a row exactly, and need no masks."""
        start = 0
        while start < width:
            yield start, (lanes := min(LANES, 1 << (width - start).bit_length() - 1))
            start += lanes

    def splat(self, number: Value, lanes: int = LANES) -> Value:
        return self.pick(self.gathered([number]), [0] * lanes)

    def gathered(self, numbers: Sequence[Value]) -> Value:
        vector = ir.VectorType(numbers[0].type, len(numbers))(None)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, I32(lane))
        return vector

    def lane(self, vector: Value, lane: int) -> Value:
        return self.builder.extract_element(vector, I32(lane))

    def pick(self, vector: Value, lanes: Sequence[int], other: Value = None) -> Value:
        """These lanes. Those past the vector's end are the other's, or zero."""
        mask = ir.VectorType(I32, len(lanes))([*map(I32, lanes)])
        return self.builder.shuffle_vector(vector, other or vector.type(None), mask)

    def blend(self, piece: Value, lanes: Container[int], other: Value = ZERO) -> Value:
        """The piece, but for these lanes, which are the other's."""
        return self.pick(piece, [k + LANES * (k in lanes) for k in range(LANES)], other)

    def placed(self, vector: Value, first: int) -> Value:
        """A piece in which the vector starts at a lane, which may lie outside it."""
        n = vector.type.count
        return self.pick(vector, [k - first if 0 <= k - first < n else n for k in range(LANES)])

    def fma(self, a: Value, b: Value, c: Value = None) -> Value:
        """a b + c"""
        if c is None:
            return self.builder.fmul(a, b)
        lanes = f"v{a.type.count}" if isinstance(a.type, ir.VectorType) else ""
        return self.call(f"llvm.fmuladd.{lanes}f64", a.type, a, b, c)

    def combination(self, numbers: Sequence[Value], pieces: Sequence[Value]) -> Value:
        """The sum of each number times its piece."""
        total = None
        for number, piece in zip(numbers, pieces, strict=True):
            total = self.fma(self.splat(number), piece, total)
        return total

    def total(self, piece: Value) -> Value:
        """The sum of the lanes, pairwise."""
        for half in 4, 2, 1:
            halves = self.pick(piece, range(half)), self.pick(piece, range(half, 2 * half))
            piece = self.builder.fadd(*halves)
        return self.lane(piece, 0)

    def transposed(self, pieces: Sequence[Value]) -> list[Value]:
        """Of eight pieces, by swapping quarters of ever larger squares."""
        rows = list(pieces)
        for step in 1, 2, 4:
            low = [k - step + LANES if k & step else k for k in range(LANES)]
            high = [k + LANES if k & step else k + step for k in range(LANES)]
            for i in (i for i in range(LANES) if not i & step):
                a, b = rows[i], rows[i + step]
                rows[i], rows[i + step] = self.pick(a, low, b), self.pick(a, high, b)
        return rows

    def call(self, name: str, result: Any, *arguments: Value) -> Value:
        module, signature = (
            self.builder.module,
            ir.FunctionType(result, [a.type for a in arguments]),
        )
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments)

    def call_at(self, address: Value, arguments: Sequence[Value]) -> Value:
        function = ir.FunctionType(I64, [I64] * len(arguments)).as_pointer()
        return self.builder.call(self.builder.inttoptr(address, function), arguments)

    def call_blas(self, name: str, *arguments: str | float | Value) -> None:
        """Fortran takes everything by reference.

        SciPy's BLAS takes integers of 32 bits or, in some builds, of 64. On our processors the low
        half of an integer comes first in memory, so one of 64 bits serves both.
        """
        pointers = []
        for each in arguments:
            if isinstance(each, str | float):
                each = ir.IntType(8)(ord(each)) if isinstance(each, str) else DOUBLE(each)
            if not isinstance(each.type, ir.PointerType):
                with self.builder.goto_entry_block():
                    place = self.builder.alloca(each.type)
                self.builder.store(each, place)
                each = place
            pointers.append(each)
        self.call(f"blas_{name}", ir.VoidType(), *pointers)

    def repeat(
        self,
        count: Value | Callable[[Value], Value],
        body: Callable[..., Sequence[Value]],
        *carried: Value,
    ) -> Sequence[Value]:
        """A loop of at least one turn: `carried = body(turn, *carried)`.

        It has `count` turns, or goes on while `count(next turn)` holds.
        """
        builder, before = self.builder, self.builder.block
        loop, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        initial = [I64(0), *carried]
        turn, *values = phis = [builder.phi(each.type) for each in initial]
        following = [builder.add(turn, I64(1)), *body(turn, *values)]
        for phi, first, later in zip(phis, initial, following, strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        more = (
            count(following[0])
            if callable(count)
            else builder.icmp_signed("<", following[0], count)
        )
        builder.cbranch(more, loop, after)
        builder.position_at_end(after)
        return following[1:]

    def multiply_block(
        self,
        C: Callable[[int], Value],
        sign: Value,
        A: Callable[[int, Value], Value],
        B: Callable[[Value], Value],
        pieces: int,
        depth: Value,
    ) -> None:
        """C[i] += sign * the sum over k of A[i, k] B[k], for eight rows of some pieces.

        C and B give a row's address, and A a number. All the sums that fit stay in registers.
        """

        def block(rows: range, columns: range) -> None:
            def add(k: Value, *sums: Value) -> list[Value]:
                row, old = [self.load(B(k), LANES * j) for j in columns], iter(sums)
                lefts = (self.splat(A(i, k)) for i in rows)
                return [self.fma(a, b, next(old)) for a in lefts for b in row]

            places = [*product(rows, columns)]
            for (i, j), each in zip(
                places, self.repeat(depth, add, *[ZERO] * len(places)), strict=True
            ):
                self.store(
                    C(i), LANES * j, self.fma(self.splat(sign), each, self.load(C(i), LANES * j))
                )

        with self.builder.if_else(self.call(WIDE, ir.IntType(1))) as branches:
            for branch, (height, width) in zip(branches, [(LANES, 3), (4, 1)], strict=True):
                with branch:
                    for top, left in product(range(0, LANES, height), range(0, pieces, width)):
                        block(range(top, top + height), range(left, min(left + width, pieces)))
