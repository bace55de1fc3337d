"""Matrix blocks: a row, a column and up to three values on each line.

They are nearly all of a file. Lines in the standard's columns are cut up as arrays, a chunk at a
time; the few others, and any chunk with a fault in it, go through Python line by line.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from blocknorm.compiled.jit import Floats, Ints
from blocknorm.formats.limits import check_dense
from blocknorm.formats.sinex.blocks import Block
from blocknorm.formats.sinex.parameters import MAX_INDEX, write_number
from blocknorm.formats.text import NUMERALS, Text
from blocknorm.model.checks import Matrix

_INDEX, _VALUE = 6, 22  # the widths of fields, each with the blank before it
_WIDTH = 80
_BLANK = ord(" ")
_POWERS = 10 ** np.arange(_INDEX - 1, -1, -1)
_EXPONENT = re.compile(r"[DdEe][+-]?\d\d+$")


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
        data = np.frombuffer(chunk.translate(NUMERALS) + b" " * _WIDTH, np.uint8)
        ends = np.flatnonzero(data == ord("\n"))
        starts = np.r_[0, ends[:-1] + 1]
        wanted = (data[starts] != ord("*")) & (ends > starts)
        starts, lengths = starts[wanted], (ends - starts)[wanted]
        grid = sliding_window_view(data, _WIDTH)[starts]
        short = np.flatnonzero(lengths < _WIDTH)
        within = np.arange(_WIDTH, dtype=np.uint8) < lengths[short, None].astype(np.uint8)
        grid[short] = np.where(within, grid[short], np.uint8(_BLANK))
        regular, elements = _in_columns(grid, lengths, offset + starts)
        yield elements
        if not regular.all():
            yield _one_by_one(block.text, offset + starts[~regular])


def _in_columns(grid: np.ndarray, lengths: Ints, lines: Ints) -> tuple[np.ndarray, Elements]:
    """Which lines keep to the columns, and their elements."""
    indices = grid[:, : 2 * _INDEX].reshape(-1, 2, _INDEX)
    fields = grid[:, 2 * _INDEX : 2 * _INDEX + 3 * _VALUE].reshape(-1, 3, _VALUE)
    digit, blank = indices - np.uint8(ord("0")) < 10, indices == _BLANK
    filled = fields[:, :, -1] != _BLANK

    regular = (lengths <= _WIDTH) & (grid[:, -2] == _BLANK) & (grid[:, -1] == _BLANK)
    good = digit | blank
    good[:, :, 1:] &= digit[:, :, 1:] | blank[:, :, :-1]  # no blank after a digit
    good[:, :, 0], good[:, :, -1] = blank[:, :, 0], digit[:, :, -1]
    regular[np.flatnonzero(~good) // (2 * _INDEX)] = False
    regular[np.flatnonzero(fields[:, :, 0] != _BLANK) // 3] = False
    regular[np.nonzero(~filled)[0][(fields[~filled] != _BLANK).any(axis=1)]] = False
    regular &= filled[:, 0] | filled[:, 1] | filled[:, 2]

    line, slot = np.nonzero(filled & regular[:, None])
    try:
        values = fields.view(f"S{_VALUE}")[line, slot, 0].astype(float)
    except ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        regular[:], line, slot, values = False, line[:0], slot[:0], values[:0]
    numbers = ((indices & 15) @ _POWERS)[line]  # the low four bits of a blank are zero
    return regular, Elements(numbers[:, 0], numbers[:, 1] + slot, values, lines[line])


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
    """Whether a number starts where its field does, but has neither its length nor an exponent."""
    start, end = ((place - 2 * _INDEX) % _VALUE for place in word.span())
    aligned = word.string[_INDEX - 1 : 2 * _INDEX : _INDEX].isdigit() and start in (1, 2)
    return aligned and end != 0 and not _EXPONENT.search(word[0])


def write_matrix(file: BinaryIO, title: str, triangle: str, M: Matrix, kind: str = "") -> None:
    """One triangle of a symmetric matrix, dense or CSR. Lines of zeros are left out."""
    title = f"SOLUTION/{title} {triangle} {kind}".rstrip()
    heading = "*PARA1 PARA2 ____PARA2+0__________ ____PARA2+1__________ ____PARA2+2__________"
    file.write(f"+{title}\n{heading}\n".encode())
    for i in range(n := M.shape[0]):
        first, last = (0, i + 1) if triangle == "L" else (i, n)
        row = M[i : i + 1, first:last].toarray()[0] if sp.issparse(M) else M[i, first:last]
        values, lines = row.tolist(), []
        for j in (3 * np.unique(np.flatnonzero(row) // 3)).tolist():
            numbers = " ".join(map(write_number, values[j : j + 3]))
            lines.append(f"{i + 1:6}{first + j + 1:6} {numbers}\n")
        file.write("".join(lines).encode())
    file.write(f"-{title}\n".encode())
