"""Matrix Market: a normal matrix or a design matrix, with its right-hand side in a second file."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats
from blocknorm.errors import FormatError, MissingFileError, warn
from blocknorm.files import PACKING, PathLike, companion, together, writing
from blocknorm.formats.common.fact_comments import with_facts, write_facts
from blocknorm.formats.common.file_order import (
    FileOrder,
    Statistics,
    possible_lpl,
    unknown_sigma0,
)
from blocknorm.formats.common.group_comments import read_groups, write_groups
from blocknorm.formats.common.text import Text
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.size_limits import check_parameters

_BANNER = re.compile(
    r"%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(?:real|double|integer)\s+(general|symmetric)",
    re.IGNORECASE,
)
_NAME = re.compile(rf"(.*?)((?:\.mtx|\.mm)?)({PACKING}|)", re.IGNORECASE | re.DOTALL)
_NO_ENTRY = re.compile(rb"\n(?![ \t]*+(?:\S++[ \t]++\S++[ \t]++\S++[ \t]*+)?(?:%|\n|\Z))")
_RHS = ("_rhs1", "_rhs", "_b")  # the first is the Matrix Market collection's, and what we write


def read(text: Text, *, rhs: PathLike | None = None) -> NormalEquations:
    M, symmetric, body = _matrix(text)
    m, n = M.shape
    normal = symmetric or _nearly_symmetric(M)
    if normal and not symmetric:
        M = M / 2 + M.T / 2
    stated = re.compile(rb"\n% rhs = (\w{16})\s").search(text.data, 0, body)
    checksum = stated[1].decode() if stated else None
    if checksum and (waiting := _waiting(_rhs_path(text.path, rhs), checksum)).is_file():
        rhs = waiting
    b = _right_hand_side(Path(text.path), rhs, m, normal)
    if not normal:
        x = Group("x", count=n)
        neq = NormalEquations(x)
        neq.observe(b, x.design(M), name="observations")
        return neq
    listed = read_groups(text, body, str(n), "%", np.zeros(n))
    listed = listed or FileOrder(Layout([Group("x", count=n)]), np.arange(n))
    listed.check(M, b, text.path)
    statistics = _statistics(text, body, M.diagonal(), b, own=checksum in (None, _checksum(b)))
    contribution = listed.contribution(M, b, statistics)
    return equations_of(*with_facts(text, body, "%", listed, [contribution]))


def write(neq: NormalEquations, path: PathLike, *, rhs: PathLike | None = None) -> None:
    listed = FileOrder.of(system_of(neq))
    N, b, _ = normals = listed.significant_normals(neq, path)
    lower, n = sp.tril(N, format="coo"), len(b)
    statistics = Statistics(neq.lpl, neq.count, neq.eliminated)._asdict().items()
    header = [
        "%%MatrixMarket matrix coordinate real symmetric",
        *(f"% {name} = {value}" for name, value in statistics if value is not None),
        f"% rhs = {_checksum(b)}",
        *write_groups(listed, str(n), "%", apriori=True),
        *write_facts(system_of(neq), listed, normals, "%"),
        f"{n} {n} {lower.nnz}\n",
    ]
    rhs = _rhs_path(path, rhs)
    if rhs.resolve() == Path(path).resolve():
        raise FormatError(f"cannot write {path}: the right-hand side needs a file of its own")
    vector = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % n
    vector += b"".join(b"%r\n" % value for value in b.tolist())
    waiting = _waiting(rhs, _checksum(b))
    with together() as changes:
        with writing(rhs) as file:  # it takes its place when this block ends, after the matrix
            file.write(vector)
            with writing(waiting) as copy:
                copy.write(vector)
            with writing(path) as matrix:
                matrix.write("\n".join(header).encode())
                matrix.writelines(_entries(lower))
        changes.add(None, waiting)


def _entries(M: sp.coo_array) -> Iterator[bytes]:
    for k in range(0, M.nnz, step := 1 << 16):
        i, j, values = (each[k : k + step] for each in (M.row, M.col, M.data))
        entries = zip((i + 1).tolist(), (j + 1).tolist(), values.tolist(), strict=True)
        yield b"".join(b"%d %d %r\n" % entry for entry in entries)


def _rhs_path(path: PathLike, given: PathLike | None) -> Path:
    stem, suffix, packing = _parts(Path(path))
    return Path(path).with_name(stem + _RHS[0] + suffix + packing) if given is None else Path(given)


def _checksum(b: Floats) -> str:
    return hashlib.sha256((b + 0.0).astype("<f8").tobytes()).hexdigest()[:16]  # -0 is 0


def _waiting(rhs: Path, checksum: str) -> Path:
    """Where a copy of b lies while the matrix is already the new one, and `rhs` not yet.

    Two files cannot be replaced at once. With the copy, the matrix alone decides for both.
    """
    name = hashlib.sha256(os.fsencode(rhs.name + checksum)).hexdigest()[:16]
    return rhs.parent / f".{name}.partial"


def _nearly_symmetric(M: Matrix) -> bool:
    """A'PA is symmetric only up to rounding, and other programs then declare it general."""
    if M.shape[0] != M.shape[1]:
        return False
    with np.errstate(over="ignore"):
        skew, root = sp.coo_array(M - M.T), np.sqrt(np.abs(M.diagonal()))
    return bool((np.abs(skew.data) <= 1e-10 * root[skew.row] * root[skew.col]).all())


def _parts(path: Path) -> tuple[str, ...]:
    match = _NAME.fullmatch(path.name)
    assert match
    return match.groups()


def _matrix(text: Text) -> tuple[Matrix, bool, int]:
    """The full matrix, whether it is declared symmetric, and where its comments end."""
    lines = text.lines()
    at, line = next(lines, (0, ""))
    banner = _BANNER.fullmatch(line.strip())
    if not banner:
        raise text.error(at, "expected a Matrix Market matrix that is real, general or symmetric")
    sparse, symmetric = banner[1].lower() == "coordinate", banner[2].lower() == "symmetric"
    at, line = next((each for each in lines if each[1].lstrip()[0] != "%"), (len(text.data), ""))
    sizes = [text.natural(word, at, "a size") for word in line.split()]
    if len(sizes) != 2 + sparse or (symmetric and sizes[0] != sizes[1]):
        raise text.error(at, f"{line[:40]!r} is not the size of such a matrix")
    (m, n), start = sizes[:2], text.line_end(at)
    check_parameters(max(m, n), text.where(at))
    if sparse:
        return _coordinates(text, start, (m, n), sizes[2], symmetric), symmetric, at
    values = text.numbers(start, n * (n + 1) // 2 if symmetric else m * n, b"%", cost=64)
    if not symmetric:
        return values.reshape(n, m).T, symmetric, at
    M, upper = np.empty((n, n)), np.tri(n, dtype=bool).T
    M[upper] = M.T[upper] = values
    return M, symmetric, at


def _coordinates(
    text: Text, start: int, shape: tuple[int, int], count: int, symmetric: bool
) -> sp.csr_array:
    entries = text.numbers(start, 3 * count, b"%", cost=72).reshape(-1, 3)
    if odd := _NO_ENTRY.search(text.data, start - 1):
        raise text.error(odd.start() + 1, "expected a row, a column and a value")
    index, values = entries[:, :2], entries[:, 2]

    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            k = int(np.argmax(bad))
            place = text.place_of(start, 3 * k, b"%")
            raise text.error(place, f"element ({index[k, 0]:.10g}, {index[k, 1]:.10g}) {fault}")

    outside = (index < 1) | (index > shape) | (index != np.floor(index))
    refuse(outside.any(axis=1), f"is not in a matrix of {shape[0]} x {shape[1]}")
    i, j = (index.astype(np.int64) - 1).T
    if symmetric:
        if (i > j).any():  # mirroring would count elements twice
            refuse(i < j, "lies above the diagonal, and others lie below it")
        off = i != j
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, values[off]]
    return sp.csr_array((values, (i, j)), shape=shape)


def _right_hand_side(path: Path, rhs: PathLike | None, m: int, normal: bool) -> Floats:
    stem, suffix, _ = _parts(path)
    if rhs is None:
        rhs = next(filter(None, (companion(path, stem + end + suffix) for end in _RHS)), None)
    if rhs is None:
        problem = f"{path}: no {stem}{_RHS[0]}{suffix} lies beside it, and no rhs was given"
        if not normal:
            raise MissingFileError(f"{problem}; a design matrix needs its observations")
        warn(f"{problem}, so the right-hand side is zero")
        return np.zeros(m)
    B = _matrix(Text.read(rhs))[0]
    if B.shape != (m, 1):
        raise FormatError(f"{rhs}: the right-hand side has shape {B.shape}, but needs {(m, 1)}")
    return (B.toarray() if sp.issparse(B) else B).ravel().copy()


def _statistics(text: Text, stop: int, diagonal: Floats, b: Floats, *, own: bool) -> Statistics:
    lpl, counts = None, {}
    for at, line in text.lines(0, stop):
        if stated := re.fullmatch(r"%\s*(lpl|observations|eliminated) = (\S+)", line):
            if stated[1] == "lpl":
                lpl = text.number(stated[2], at)
            else:
                counts[stated[1]] = text.natural(stated[2], at, stated[1])
    if not own:
        lpl = None
        unknown_sigma0(text.path, "the right-hand side is not the one saved with this matrix")
    elif lpl is None or "observations" not in counts:
        unknown_sigma0(text.path, "no comments give '% lpl = ...' and '% observations = ...'")
    return Statistics(possible_lpl(lpl, diagonal, b, text.path), **counts)
