"""Matrices and names in the three forms that GROOPS writes: binary, text and XML."""

from __future__ import annotations

import math
import re

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import FormatError, warn
from blocknorm.files import PathLike, decode, plain, read_bytes
from blocknorm.formats.common.text import Text
from blocknorm.numerals import to_natural
from blocknorm.size_limits import check_dense, check_parameters

_BINARY = b"B\6\0\0\0\0\0\0\0matrix"  # text has its length before it, in eight bytes
_GENERAL, _SYMMETRIC = 0, 1  # 2 is triangular, as a Cholesky factor is
_SHAPE = re.compile(r"(Upper|Lower|)(?:Symmetric)?Matrix\(\s*(\d{1,30})\s*x\s*(\d{1,30})\s*\)")
_CELL = re.compile(rb"<cell\b([^>]*)>([^<]*)</cell>")
_QUOTED = re.compile(r'\s*"((?:[^"\\]|\\.)*)"')


def read_matrix(path: PathLike, height: int, width: int | None) -> Floats:
    """The full matrix, which must have that shape. A width of None allows any but zero."""
    data = read_bytes(path)
    if data.startswith(_BINARY):
        return _binary_matrix(data, path, height, width)
    if data[:1] == b"b":
        raise FormatError(f"{path}: convert this early GROOPS binary form with GROOPS' FileConvert")
    text = Text(path, plain(data, path))
    if not re.match(rb"\s*<", text.data):
        return _text_matrix(text, height, width)
    if b"</groops>" not in text.data:
        raise text.error(len(text.data), "the file is truncated")
    return xml_matrix(text, height, width)


def tags(text: Text, name: str) -> list[tuple[int, str]]:
    """The offset and content of each XML element of that name."""
    found = re.finditer(f"<{name}>([^<]*)</{name}>".encode(), text.data)
    return [(match.start(), decode(match[1])) for match in found]


def naturals(text: Text, name: str) -> list[int]:
    return [text.natural(word, at, name) for at, word in tags(text, name)]


def xml_matrix(text: Text, height: int, width: int | None) -> Floats:
    """The one matrix in an XML file. Cells that are left out are zero."""
    kind = (naturals(text, "type") or [_GENERAL])[0]
    if kind == _GENERAL:
        m, n = (naturals(text, "rows") or [0])[0], (naturals(text, "columns") or [1])[0]
    else:
        m = n = (naturals(text, "dimension") or [0])[0]
    _check(text.path, kind, (m, n), height, width)
    check_dense(math.isqrt(m * n), text.path)
    M = np.zeros((m, n))
    for cell in _CELL.finditer(text.data):
        at, place = (
            cell.start(),
            dict(re.findall(r"""(\w+)\s*=\s*["'](.*?)["']""", decode(cell[1]))),
        )
        i = text.natural(place.get("row", ""), at, "a row")
        k = text.natural(place.get("col", "0"), at, "a column")
        if i >= m or k >= n:
            raise text.error(at, f"cell ({i}, {k}) is not in a matrix of {m} x {n}")
        M[i, k] = text.number(decode(cell[2]), at)
        if kind == _SYMMETRIC:
            M[k, i] = M[i, k]
    return M


def read_names(text: Text, count: int) -> list[str]:
    at, stated = _content(text, "parameterName")
    names = [name for _, line in text.lines(text.line_end(at)) if (name := _name(line))]
    if len(names) != count or (names and names[-1].count(":") < 3):
        raise text.error(
            len(text.data) - 1, f"expected {count} whole names, but found {len(names)}"
        )
    if to_natural(stated) != count:
        warn(f"{text.where(at)}: the file counts {stated[:20]} names, but lists {count}")
    return names


def _name(line: str) -> str:
    """A name with a blank, a quote or a # in it stands in quotes."""
    quoted = _QUOTED.match(line)
    return re.sub(r"\\(.)", r"\1", quoted[1]) if quoted else line.partition("#")[0].strip()


def _binary_matrix(data: bytes, path: PathLike, height: int, width: int | None) -> Floats:
    def integers(at: int, count: int) -> list[int]:
        if len(data) < at + 8 * count:
            raise FormatError(f"{path}: the GROOPS binary file is truncated")
        return np.frombuffer(data, "<u8", count, at).tolist()

    (version,) = integers(len(_BINARY), 1)  # its length
    at = len(_BINARY) + 8 + version + (len("Bmatrix") + version) % 8  # GROOPS' own padding
    kind, m, n = integers(at, 3)
    lower, m = m == 1, m if kind == _GENERAL else n  # a triangle's side comes before its size
    _check(path, kind, (m, n), height, width)
    count = m * n if kind == _GENERAL else n * (n + 1) // 2
    if len(data) != at + 24 + 8 * count:
        raise FormatError(f"{path}: the GROOPS binary file is truncated, or longer than its matrix")
    values = np.frombuffer(data, "<f8", count, at + 24)
    if not np.isfinite(values).all():
        raise FormatError(f"{path}: value {np.argmin(np.isfinite(values)) + 1} is not finite")
    # The values run down the columns, which are the rows of the other triangle.
    return values.reshape(n, m).T if kind == _GENERAL else _mirrored(values, n, lower=not lower)


def _text_matrix(text: Text, height: int, width: int | None) -> Floats:
    at, line = _content(text, "matrix")
    shape = _SHAPE.fullmatch(line)
    if not shape:
        raise text.error(at, f"expected a shape such as 'Matrix( 3 x 1 )', not {line[:40]!r}")
    triangle, m, n = shape[1], int(shape[2]), int(shape[3])
    _check(text.where(at), _SYMMETRIC if triangle else _GENERAL, (m, n), height, width)
    count = n * (n + 1) // 2 if triangle else m * n
    values = text.numbers(text.line_end(at), count, b"#", cost=32)
    return _mirrored(values, n, lower=triangle == "Lower") if triangle else values.reshape(m, n)


def _content(text: Text, kind: str) -> tuple[int, str]:
    """The first line after a file's title."""
    lines = ((at, line.partition("#")[0].strip()) for at, line in text.lines())
    lines = (each for each in lines if each[1])
    at, title = next(lines, (0, ""))
    if title.split()[:2] != ["groops", kind]:
        raise text.error(at, f"expected 'groops {kind}', not {title[:20]!r}")
    return next(lines, (len(text.data), ""))


def _check(
    where: object, kind: int, shape: tuple[int, int], height: int, width: int | None
) -> None:
    m, n = shape
    check_parameters(max(m, n), where)
    if kind not in (_GENERAL, _SYMMETRIC):
        raise FormatError(f"{where}: the matrix is neither general nor symmetric")
    if shape != (height, max(n, 1) if width is None else width) or (kind == _SYMMETRIC and m != n):
        raise FormatError(f"{where}: the matrix is {m} x {n}, but the info file says {height} rows")


def _mirrored(values: Floats, n: int, *, lower: bool) -> Floats:
    """The symmetric matrix of a triangle that is given row by row."""
    N, stored = np.empty((n, n)), np.tri(n, dtype=bool) if lower else np.tri(n, dtype=bool).T
    N[stored] = N.T[stored] = values
    return N
