"""Matrix blocks: a row, a column and up to three values on each line.

They are nearly all of a file. Lines in the standard's columns are cut up as arrays, a chunk at a
time; the others, faulty ones among them, go through Python line by line.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats, Ints
from blocknorm.formats.common.text import Text
from blocknorm.formats.sinex.blocks import Block
from blocknorm.formats.sinex.parameters import MAX_INDEX
from blocknorm.numerals import lost_exponent, to_floats
from blocknorm.size_limits import check_dense

_INDEX, _VALUE = 6, 22  # the widths of fields, each with the blank before it
_WIDTH = 2 * _INDEX + 3 * _VALUE
_BLANK = ord(" ")
_POWERS = np.array([float(10**k) for k in range(200)])


class Elements(NamedTuple):
    """Values with their indices in the file, and the offsets of their lines."""

    rows: Ints
    columns: Ints
    values: Floats
    lines: Ints


def read_symmetric(block: Block, rows: Ints) -> Floats:
    """The full matrix from either triangle. `rows` maps the file's indices, with -1 for none."""
    n = int(rows.max()) + 1
    check_dense(n, block.where)
    M = np.zeros((n, n))
    flat = M.reshape(-1)
    for each in read_elements(block):
        i, j = locate(block, each, each.rows, rows), locate(block, each, each.columns, rows)
        given = each.values != 0  # some programs fill a line with zeros beyond the triangle
        i, j, values = i[given], j[given], each.values[given]
        before = flat[i * n + j]
        flat[i * n + j] = flat[j * n + i] = values
        clash = (flat[i * n + j] != values) | ((before != 0) & (before != values))
        if clash.any():
            k = np.flatnonzero(given)[np.argmax(clash)]
            element = f"element ({each.rows[k]}, {each.columns[k]})"
            raise block.text.error(each.lines[k], f"{element} is given twice, with two values")
    return M


def locate(block: Block, elements: Elements, indices: Ints, rows: Ints) -> Ints:
    """The rows of these indices. Only a zero may lie outside."""
    found = np.where(indices <= MAX_INDEX, rows[np.minimum(indices, MAX_INDEX)], -1)
    outside = (found < 0) & (elements.values != 0)
    if outside.any():
        k = np.argmax(outside)
        raise block.text.error(elements.lines[k], f"index {indices[k]} is not among those listed")
    return found


def read_elements(block: Block) -> Iterator[Elements]:
    for offset, chunk in block.text.chunks(block.start, block.stop):
        data = np.frombuffer(chunk + b" " * 80, np.uint8)
        ends = np.flatnonzero(data == ord("\n"))
        starts = np.r_[0, ends[:-1] + 1]
        wanted = (data[starts] != ord("*")) & (ends > starts)
        if not wanted.any():
            continue
        starts, lengths = starts[wanted], (ends - starts)[wanted]
        grid = sliding_window_view(data, _WIDTH)[starts]
        short = np.flatnonzero(lengths < _WIDTH)
        grid[short] = np.where(np.arange(_WIDTH) < lengths[short, None], grid[short], _BLANK)
        regular = lengths <= 80
        for margin in range(_WIDTH, 80):
            regular &= (lengths <= margin) | (data[starts + margin] == _BLANK)
        yield _in_columns(grid.T.copy(), regular, offset + starts)
        if not regular.all():
            yield _one_by_one(block.text, offset + starts[~regular])


def _in_columns(columns: np.ndarray, regular: np.ndarray, lines: Ints) -> Elements:
    """The elements of the lines that keep to the columns. The others are struck from `regular`."""
    indices = columns[: 2 * _INDEX].reshape(2, _INDEX, -1).swapaxes(0, 1)
    digit, blank = _is_digit(indices), indices == _BLANK
    regular &= (blank[0] & digit[-1] & (digit[1:] | blank[1:] & blank[:-1]).all(0)).all(0)
    numbers = _integers(indices).astype(np.int64)

    fields = columns[2 * _INDEX :].reshape(3, _VALUE, -1).swapaxes(0, 1)
    filled = (fields != _BLANK).any(0)
    regular &= filled.any(0) & ((fields[0] == _BLANK) & (filled == (fields[-1] != _BLANK))).all(0)
    values, parsed = _scientific(fields)
    if (other := filled & regular & ~parsed).any():
        values[other] = to_floats(fields[:, other].T.tobytes(), _VALUE)
        regular &= (np.isfinite(values) | ~other).all(0)
    line, slot = np.nonzero((filled & regular).T)
    return Elements(numbers[0, line], numbers[1, line] + slot, values[slot, line], lines[line])


def _scientific(fields: np.ndarray) -> tuple[Floats, np.ndarray]:
    """The values of the fields that are like -1.234E+05 with the usual point, and which they are.

    The first axis runs along a field. This is five times as fast as NumPy's conversion. For 15
    digits it rounds alike from 1e-8 to 1e36, and differs by at most one last bit elsewhere.
    """
    point = int(np.argmax((fields[2:-5] == ord(".")).sum(axis=(1, 2), dtype=np.int32))) + 2
    lead, decimals, (letter, slope), exponent = (
        fields[point - 1],
        fields[point + 1 : -4],
        fields[-4:-2],
        fields[-2:],
    )
    whole = _is_digit(lead)  # Fortran may leave out the zero before the point
    sign = np.where(whole, fields[point - 2], lead)
    parsed = (fields[: point - 2] == _BLANK).all(0) & (whole | (fields[point - 2] == _BLANK))
    parsed &= _among(sign, b" +-") & (fields[point] == ord(".")) & _is_digit(decimals).all(0)
    parsed &= _among(letter, b"EeDd") & _among(slope, b"+-") & _is_digit(exponent).all(0)

    values = _integers(decimals) + (lead & 15) * whole * _POWERS[len(decimals)]
    power = _integers(exponent).astype(np.int64) * np.where(slope == ord("-"), -1, 1) - len(
        decimals
    )
    power_of_ten = _POWERS[np.abs(power)]
    values = np.where(power < 0, values / power_of_ten, values * power_of_ten)
    return np.where(sign == ord("-"), -values, values), parsed


def _is_digit(letters: np.ndarray) -> np.ndarray:
    return letters - np.uint8(ord("0")) < 10


def _among(letters: np.ndarray, allowed: bytes) -> np.ndarray:
    return np.any([letters == each for each in allowed], axis=0)


def _integers(digits: np.ndarray) -> Floats:
    """Along the first axis. The low four bits of a digit are its value, and of a blank zero."""
    total = np.zeros(digits.shape[1:])
    for each in digits & 15:
        total *= 10
        total += each
    return total


def _one_by_one(text: Text, lines: Ints) -> Elements:
    found = []
    for at in lines.tolist():
        words = list(re.finditer(r"\S+", text.line(at)))
        if not words:
            continue
        if not 3 <= len(words) <= 5:
            raise text.error(at, "expected a row, a column and one to three values")
        row, column = (text.natural(word[0], at, "an index") for word in words[:2])
        if max(row, column) > MAX_INDEX:
            raise text.error(at, f"index {max(row, column)} is over the limit of {MAX_INDEX:,}")
        for before, word in pairwise(words[1:]):
            column += (word.start() - before.end()) // (_VALUE + 1)  # blank fields are zeros
            found.append((row, column, text.number(word[0], at), at))
            column += 1
        if _cut_short(words[-1]):
            raise text.error(at, f"the line is cut short within the number {words[-1][0]!r}")
    rows, columns, values, offsets = np.array(found).reshape(-1, 4).T
    return Elements(rows.astype(np.int64), columns.astype(np.int64), values, offsets.astype("i8"))


def _cut_short(word: re.Match[str]) -> bool:
    """Whether a number starts where its field does, and stops before its end."""
    start, end = ((place - 2 * _INDEX) % _VALUE for place in word.span())
    aligned = word.string[_INDEX - 1 : 2 * _INDEX : _INDEX].isdigit() and start in (1, 2)
    return aligned and end != 0 and lost_exponent(word[0])


def write_matrix(file: BinaryIO, title: str, triangle: str, M: Matrix, kind: str = "") -> None:
    """One triangle of a symmetric matrix, dense or CSR. Lines of zeros are left out."""
    title = f"SOLUTION/{title} {triangle} {kind}".rstrip()
    heading = "*PARA1 PARA2 ____PARA2+0__________ ____PARA2+1__________ ____PARA2+2__________"
    file.write(f"+{title}\n{heading}\n".encode())
    for i in range(n := M.shape[0]):
        first, last = (0, i + 1) if triangle == "L" else (i, n)
        row = M[i : i + 1, first:last].toarray()[0] if sp.issparse(M) else M[i, first:last]
        file.write(_row_lines(i + 1, first + 1, row))
    file.write(f"-{title}\n".encode())


def _row_lines(row: int, column: int, values: Floats) -> bytes:
    triples = np.pad(values, (0, -len(values) % 3)).reshape(-1, 3)
    kept = np.flatnonzero(triples.any(axis=1))
    sizes = np.abs(values[values != 0])
    # An exponent of three digits takes the place of a decimal.
    number = b" %21.13E" if ((sizes < 1e-99) | (sizes > 9e99)).any() else b" %21.14E"
    table = np.column_stack([column + 3 * kept, triples[kept]])
    lines = ((b"%6d" % row + b"%6d" + 3 * number + b"\n") * len(kept)) % tuple(
        table.ravel().tolist()
    )
    padding = -len(values) % 3 if len(triples) - 1 in kept[-1:] else 0
    return lines[: -1 - _VALUE * padding] + b"\n" if padding else lines
