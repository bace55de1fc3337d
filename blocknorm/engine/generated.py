"""The operations of a narrow front, written out for one shape.

Each does what the general kernels do, on the same memory and to the last bit, so the two can take
turns on a tape. But here every size and slot is a constant: there are no loops of two turns, no
masks to work out, and rows stay in registers. An operation that reads the front finds no row
pending.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from blocknorm.analysis.tape_records import Shape
from blocknorm.compiled.generator import Doubles, Integer
from blocknorm.compiled.toolchain.code import DOUBLE, I64, LANES, ZERO, Code, Value
from blocknorm.engine.link_substitution import FOR_LOSS, FOR_RANK

Row = list[Value]


def flush(code: Code, shape: Shape, F: Doubles, W: Doubles, pending: Integer) -> None:
    """F -= W'W"""
    for top in range(0, shape.width, LANES):
        code.multiply_block(
            lambda i, top=top: code.at(F, (top + i) * shape.stride),  # type: ignore[misc]
            DOUBLE(-1),
            lambda i, k, top=top: code.number(code.at(W, k, shape.stride), top + i),  # type: ignore[misc]
            lambda k: code.at(W, k, shape.stride),
            top // LANES + 1,
            pending,
        )


def eliminate(
    code: Code, shape: Shape, F: Doubles, rows: Doubles, factor: Doubles, reciprocals: Doubles
) -> Value:
    """`take_rows` and `pivot_rows`"""
    own = range(shape.slot, shape.slot + shape.size)
    if shape.touched:
        _take(code, shape, F, own, rows)
        _replace(code, shape, F, own, None)
    R = [_row(code, shape, rows, i * shape.stride) for i in range(shape.size)]
    return _pivot(code, shape, R, own, rows, factor, reciprocals)


def substitute(
    code: Code,
    shape: Shape,
    F: Doubles,
    rows: Doubles,
    factor: Doubles,
    reciprocals: Doubles,
    M: Doubles,
    X: Doubles,
    information: Doubles,
    unreduced: Doubles,
    length: Integer,
    position: Integer,
    input_position: Integer,
    loss: Doubles,
) -> Value:
    """`take_rows`, `track_cancellation`, `change_variables` and `pivot_rows`. X is scratch."""
    n, stride, (state, free) = shape.size, shape.stride, _slots(shape)
    slots, q = [*state, *free], shape.size + shape.input_size
    if shape.touched:
        _take(code, shape, F, state, rows)
    if shape.input_touched:
        _take(code, shape, F, free, code.at(rows, n * stride))
        _replace(code, shape, F, free, None)

    def own(c: int, k: int) -> Value:
        """The state's rows took all that lies between state and input."""
        return code.number(rows, k * stride + slots[c] if k < n <= c else c * stride + slots[k])

    diagonal, places = [own(c, c) for c in range(q)], (position, input_position)
    _track_cancellation(code, shape, diagonal, M, information, unreduced, length, places, loss)

    # Within the slots of z, R becomes R M. Then X = M'R has M'R M there too.
    for j in range(0, shape.width, LANES):
        R = [code.load(rows, c * stride + j) for c in range(q)]
        if lanes := _lanes(slots, j):
            placed = [_spread(code, shape, M, k * q, j) for k in range(q)]
            RM = (code.combination([own(c, k) for k in range(q)], placed) for c in range(q))
            R = [code.blend(piece, lanes, new) for piece, new in zip(R, RM, strict=True)]
        for i in range(q):
            piece = code.combination([code.number(M, c * q + i) for c in range(q)], R)
            code.store(X, i * stride + j, code.blend(piece, _lanes(free, j)) if i < n else piece)
    _replace(code, shape, F, state, X)
    U = [_row(code, shape, X, i * stride) for i in range(n, q)]
    return _pivot(code, shape, U, free, rows, factor, reciprocals)


def forward(
    code: Code, shape: Shape, vector: Doubles, x: Doubles, factor: Doubles, reciprocals: Doubles
) -> None:
    """The rows of `run_forward`"""
    v, own = _row(code, shape, vector), range(shape.slot, shape.slot + shape.size)
    _forward_rows(
        code,
        shape,
        v,
        own,
        [code.number(x, i) for i in range(len(own))],
        vector,
        x,
        factor,
        reciprocals,
    )


def forward_link(
    code: Code,
    shape: Shape,
    vector: Doubles,
    x: Doubles,
    factor: Doubles,
    reciprocals: Doubles,
    M: Doubles,
    x_state: Doubles,
) -> None:
    """`_link_forward`, and then the rows. The next state follows the old one in x."""
    n, (state, free), add = shape.size, _slots(shape), code.builder.fadd
    q, v = n + len(free), _row(code, shape, vector)
    given = [
        *(code.number(x_state, c) for c in range(n)),
        *(code.number(x, c) for c in range(q - n)),
    ]
    z = [
        add(code.number(vector, slot), each)
        for slot, each in zip([*state, *free], given, strict=True)
    ]
    new = _times(code, z, M)
    for c in range(n):
        code.put(x_state, n + c, add(code.number(x_state, n + c), new[c]))
    v = [code.blend(piece, _lanes([*state, *free], LANES * j)) for j, piece in enumerate(v)]
    _forward_rows(code, shape, v, free, new[n:], vector, x, factor, reciprocals)


def backward(code: Code, shape: Shape, vector: Doubles, x: Doubles, factor: Doubles) -> None:
    """The rows of `run_backward`"""
    own = range(shape.slot, shape.slot + shape.size)
    solved = _backward_rows(code, shape, own, vector, x, factor)
    for i, number in enumerate(solved):
        code.put(x, i, number)
    if shape.touched:
        _set(code, vector, own, solved)


def backward_link(
    code: Code,
    shape: Shape,
    vector: Doubles,
    x: Doubles,
    factor: Doubles,
    M: Doubles,
    x_state: Doubles,
) -> None:
    """The rows, and then `_link_backward`. M is given transposed."""
    n, (state, free) = shape.size, _slots(shape)
    u = _backward_rows(code, shape, free, vector, x, factor)
    z = _times(code, [*(code.number(x_state, n + c) for c in range(n)), *u], M)
    for c, number in enumerate(z):
        code.put(*((x_state, c) if c < n else (x, c - n)), number)
    _set(code, vector, [*state, *free], z)


def _slots(shape: Shape) -> tuple[range, range]:
    """Of a link's state and of its input."""
    state, free = shape.slot, shape.input_slot
    return range(state, state + shape.size), range(free, free + shape.input_size)


def _lanes(slots: Iterable[int], j: int) -> set[int]:
    """Where these slots lie in the piece that starts at slot j."""
    return {slot - j for slot in slots if 0 <= slot - j < LANES}


def _row(code: Code, shape: Shape, array: Doubles, offset: int = 0) -> Row:
    return [code.load(array, offset + j) for j in range(0, shape.width, LANES)]


def _spread(code: Code, shape: Shape, M: Doubles, offset: int, j: int) -> Value:
    """A row of M, with each number in the slot of its variable: the piece that starts at slot j."""
    piece = ZERO
    for slots, first in zip(_slots(shape), (offset, offset + shape.size), strict=True):
        if lanes := _lanes(slots, j):
            part = code.load(M, first + j + min(lanes) - slots[0])  # M has room to spare
            piece = code.blend(piece, lanes, code.placed(part, min(lanes)))
    return piece


def _track_cancellation(
    code: Code,
    shape: Shape,
    diagonal: Sequence[Value],
    M: Doubles,
    information: Doubles,
    unreduced: Doubles,
    length: Integer,
    places: tuple[Integer, Integer],
    loss: Doubles,
) -> None:
    """`places` are those of the old state, which the next one follows, and of the input."""
    builder, n, p, q = code.builder, shape.size, shape.input_size, len(diagonal)
    for_rank, for_loss = code.at(unreduced, length, FOR_RANK), code.at(unreduced, length, FOR_LOSS)
    held = [code.call("llvm.fabs.f64", DOUBLE, each) for each in diagonal]
    given = [code.number(code.at(information, places[c >= n]), c - n * (c >= n)) for c in range(q)]
    worst = code.number(loss)
    for c in range(n):
        ratio = builder.fdiv(
            code.number(code.at(for_loss, places[0]), c), builder.fadd(held[c], given[c])
        )
        worst = builder.select(builder.fcmp_ordered(">", ratio, worst), ratio, worst)
    code.put(loss, 0, worst)
    for first, count, place, offset in (0, n, places[0], n), (n, p, places[1], 0):
        for j in range(0, count, LANES):
            rows, lanes = (
                [code.load(M, c * q + first + j) for c in range(q)],
                range(min(count - j, LANES)),
            )
            squares = [code.fma(row, row) for row in rows]
            own = code.pick(code.combination(held, squares), lanes)
            whole = builder.fadd(own, code.pick(code.combination(given, squares), lanes))
            observed = code.load(code.at(information, place), offset + j, len(lanes))
            observed = builder.fcmp_unordered("!=", observed, observed.type(None))
            code.store(code.at(for_rank, place), offset + j, whole)
            code.store(code.at(for_loss, place), offset + j, builder.select(observed, whole, own))


def _take(code: Code, shape: Shape, F: Doubles, slots: range, rows: Doubles) -> None:
    """Add the full rows of some slots. Right of the diagonal, a row is held as a column."""
    for j in range(0, shape.width, LANES):
        for left in sorted({slot & -LANES for slot in slots}):
            square = [
                code.load(F, (j + i) * shape.stride + left) for i in range(LANES * (j >= left))
            ]
            columns = code.transposed(square) if square else [ZERO] * LANES
            for lane in sorted(_lanes(slots, left)):
                slot, piece = left + lane, columns[lane]
                if j <= left:
                    own = code.load(F, slot * shape.stride + j)
                    piece = code.blend(own, range(slot + 1 - j, LANES), piece)
                at = (slot - slots[0]) * shape.stride + j
                code.store(rows, at, code.builder.fadd(code.load(rows, at), piece))


def _replace(code: Code, shape: Shape, F: Doubles, slots: range, rows: Doubles | None) -> None:
    """Put these rows, or zeros, into the rows and the columns of some slots."""

    def new(slot: int, j: int) -> Value:
        known = rows is not None and slot in slots
        return code.load(rows, (slot - slots[0]) * shape.stride + j) if known else ZERO

    for left in sorted({slot & -LANES for slot in slots}):
        for j in range(left, shape.width, LANES):
            columns = code.transposed([new(left + lane, j) for lane in range(LANES)])
            for i in (i for i in range(j, j + LANES) if i >= slots.stop):
                at = i * shape.stride + left
                code.store(F, at, code.blend(code.load(F, at), _lanes(slots, left), columns[i - j]))
    for slot in slots:
        for j in range(0, slot + 1, LANES):
            code.store(F, slot * shape.stride + j, new(slot, j))


def _pivot(
    code: Code,
    shape: Shape,
    R: list[Row],
    own: range,
    W: Doubles,
    factor: Doubles,
    reciprocals: Doubles,
) -> Value:
    """Return how many pivots were positive. What comes after the first that is not, is not used."""
    builder, good = code.builder, []
    for i, slot in enumerate(own):
        d = code.lane(R[i][slot // LANES], slot % LANES)
        positive, finite = (
            builder.fcmp_ordered(">", d, DOUBLE(0)),
            builder.fcmp_ordered("<", d, DOUBLE(math.inf)),
        )
        good.append(builder.and_(positive, finite))
        code.put(reciprocals, i, reciprocal := builder.fdiv(DOUBLE(1), d))
        for k in range(i + 1, len(own)):
            element = code.lane(R[i][own[k] // LANES], own[k] % LANES)
            multiplier = code.splat(builder.fmul(builder.fneg(element), reciprocal))
            R[k] = [code.fma(multiplier, a, b) for a, b in zip(R[i], R[k], strict=True)]
        root = code.call("llvm.sqrt.f64", DOUBLE, reciprocal)
        for j, piece in zip(range(0, shape.width, LANES), R[i], strict=True):
            later, others = (
                code.blend(piece, _lanes(own[: i + 1], j)),
                code.blend(piece, _lanes(own, j)),
            )
            code.store(factor, i * shape.width + j, code.fma(later, code.splat(reciprocal)))
            code.store(W, i * shape.stride + j, code.fma(others, code.splat(root)))
    done = I64(len(own))
    for i in reversed(range(len(own))):
        done = builder.select(good[i], done, I64(i))
    return done


def _times(code: Code, z: Sequence[Value], M: Doubles) -> list[Value]:
    """z'M, for a square M."""
    q = len(z)
    pieces = [
        code.combination(z, [code.load(M, c * q + j) for c in range(q)]) for j in range(0, q, LANES)
    ]
    return [code.lane(pieces[c // LANES], c % LANES) for c in range(q)]


def _forward_rows(
    code: Code,
    shape: Shape,
    v: Row,
    own: range,
    given: Sequence[Value],
    vector: Doubles,
    x: Doubles,
    factor: Doubles,
    reciprocals: Doubles,
) -> None:
    for i, slot in enumerate(own):
        y = code.builder.fadd(code.lane(v[slot // LANES], slot % LANES), given[i])
        code.put(x, i, code.fma(y, code.number(reciprocals, i)))
        minus, row = code.splat(code.builder.fneg(y)), _row(code, shape, factor, i * shape.width)
        v = [code.fma(minus, a, b) for a, b in zip(row, v, strict=True)]
    for j, piece in zip(range(0, shape.width, LANES), v, strict=True):
        code.store(vector, j, code.blend(piece, _lanes(own, j)))


def _backward_rows(
    code: Code, shape: Shape, own: range, vector: Doubles, x: Doubles, factor: Doubles
) -> list[Value]:
    """The products with the other slots do not wait for each other."""
    v = _row(code, shape, vector)
    v = [code.blend(piece, _lanes(own, LANES * j)) for j, piece in enumerate(v)]
    solved: dict[int, Value] = {}
    for i in reversed(range(len(own))):
        products = None
        for a, b in zip(_row(code, shape, factor, i * shape.width), v, strict=True):
            products = code.fma(a, b, products)
        value = code.builder.fsub(code.number(x, i), code.total(products))
        for k, later in solved.items():
            element = code.number(factor, i * shape.width + own[k])
            value = code.fma(code.builder.fneg(element), later, value)
        solved[i] = value
    return [solved[i] for i in range(len(own))]


def _set(code: Code, vector: Doubles, slots: Sequence[int], numbers: Sequence[Value]) -> None:
    """As whole pieces, which the next operation can load without waiting for the cache."""
    for j in sorted({slot & -LANES for slot in slots}):
        piece = code.load(vector, j)
        for slot, number in zip(slots, numbers, strict=True):
            piece = code.blend(piece, {slot - j}, code.splat(number))
        code.store(vector, j, piece)
