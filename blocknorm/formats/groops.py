"""GROOPS normal equations in text form: a matrix, a right-hand side, names and an info file."""

from __future__ import annotations

import re
from collections import defaultdict
from itertools import accumulate, combinations_with_replacement, pairwise
from pathlib import Path

import numpy as np

from blocknorm.compiled.jit import Floats
from blocknorm.errors import FormatError, MissingFileError, warn
from blocknorm.files import companion
from blocknorm.formats.common.file_order import FileOrder, Statistics, possible_lpl, unknown_sigma0
from blocknorm.formats.common.size_limits import check_dense, check_parameters
from blocknorm.formats.common.text import Text
from blocknorm.model.equations import NormalEquations, equations_of
from blocknorm.model.geodetic_groups import GravityCoefficients
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.system import System

_ENDING = re.compile(r"(\.(info|parameterNames|rightHandSide|\d+-\d+))?(\.\w+)?(\.gz|\.Z)?$", re.I)
_SHAPE = re.compile(r"(Upper|Lower|)(?:Symmetric)?Matrix\(\s*(\d{1,30})\s*x\s*(\d{1,30})\s*\)")
_GRAVITY = re.compile(r":sphericalHarmonics\.([cs]_\d+_\d+)::")


def read(text: Text) -> NormalEquations:
    """Any of the files stands for the set."""
    files = _Files(text)
    info = files.needed(".info.xml")
    sizes = [info.natural(word, at, "a block's size") for at, word in _tags(info, "blockSize")]
    stated = [info.natural(word, at, "the count") for at, word in _tags(info, "parameterCount")]
    if b"</groops>" not in info.data or not (sizes or stated):
        raise info.error(len(info.data), "the info file is truncated, or gives no size")
    sizes = sizes or stated[:1]
    n = sum(sizes)
    check_parameters(n, info.path)
    if stated and stated[0] != n:
        warn(f"{info.path}: the parameter count is {stated[0]}, but the blocks hold {n}")

    B = _matrix(files.needed(".rightHandSide.txt"), n, None)
    if B.shape[1] > 1:
        warn(f"{text.path}: only the first of {B.shape[1]} right-hand sides is read")
    N, b = _normal_matrix(files, info, sizes), B[:, 0].copy()
    listed = _file_order(_names(files, n))
    listed.check(N, b, text.path)

    lpl = next((info.number(word, at) for at, word in _tags(info, "lPl")), None)
    counts = (info.natural(word, at, "the count") for at, word in _tags(info, "observationCount"))
    count = next(counts, None)
    if lpl is None or count is None:
        unknown_sigma0(info.path, f"{'lPl' if lpl is None else 'observationCount'} is missing")
    statistics = Statistics(possible_lpl(lpl, N.diagonal(), b, info.path), count)
    contribution = listed.contribution(N, b, statistics)
    return equations_of(System.of(listed.layout, [contribution], listed.order))


class _Files:
    """The files of a set, by the ending of their names."""

    def __init__(self, given: Text) -> None:
        self.given, self.path = given, Path(given.path)
        self.stem = _ENDING.sub("", self.path.name, count=1)

    def find(self, ending: str) -> Text | None:
        path = companion(self.path, self.stem + ending)
        return None if path is None else self.given if path == self.path else Text.read(path)

    def needed(self, ending: str) -> Text:
        text = self.find(ending)
        if text is None:
            raise MissingFileError(
                f"cannot read {self.path}: {self.stem + ending} must lie beside it; "
                "GROOPS normal equations are a set of files, read in their text form"
            )
        return text


def _tags(info: Text, name: str) -> list[tuple[int, str]]:
    found = re.finditer(f"<{name}>([^<]*)</{name}>".encode(), info.data)
    return [(match.start(), match[1].decode("latin-1")) for match in found]


def _content(text: Text, kind: str) -> tuple[int, str]:
    """The first line after a file's title."""
    lines = ((at, line.partition("#")[0].strip()) for at, line in text.lines())
    lines = (each for each in lines if each[1])
    at, title = next(lines, (0, ""))
    if title.split()[:2] != ["groops", kind]:
        raise text.error(at, f"expected 'groops {kind}'; only GROOPS' text form is read")
    return next(lines, (len(text.data), ""))


def _matrix(text: Text, height: int, width: int | None) -> Floats:
    at, line = _content(text, "matrix")
    shape = _SHAPE.fullmatch(line)
    if not shape:
        raise text.error(at, f"expected a shape such as 'Matrix( 3 x 1 )', not {line[:40]!r}")
    triangle, m, n = shape[1], int(shape[2]), int(shape[3])
    check_parameters(max(m, n), text.where(at))
    if (m, n) != (height, max(n, 1) if width is None else width) or (triangle and m != n):
        raise text.error(at, f"the matrix is {m} x {n}, but the info file says {height} rows")
    values = text.numbers(text.line_end(at), n * (n + 1) // 2 if triangle else m * n, b"#")
    if not triangle:
        return values.reshape(m, n)
    N, lower = np.empty((n, n)), np.tri(n, dtype=bool)
    stored = lower if triangle == "Lower" else lower.T
    N[stored] = N.T[stored] = values
    return N


def _normal_matrix(files: _Files, info: Text, sizes: list[int]) -> Floats:
    check_dense(sum(sizes), info.path)
    if len(sizes) == 1:
        return _symmetric(files.needed(".txt"), sizes[0])
    N = np.zeros((sum(sizes), sum(sizes)))
    spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
    absent = []
    for i, k in combinations_with_replacement(range(len(sizes)), 2):
        ending = f".{i:02}-{k:02}.txt"
        if i == k:
            N[spans[i], spans[i]] = _symmetric(files.needed(ending), sizes[i])
        elif b"<usedBlocks" in info.data and not companion(files.path, files.stem + ending):
            absent.append(files.stem + ending)  # newer versions write no file for zeros
        else:
            N[spans[i], spans[k]] = block = _matrix(files.needed(ending), sizes[i], sizes[k])
            N[spans[k], spans[i]] = block.T
    if absent:
        warn(
            f"{files.path}: {len(absent)} blocks have no file and count as zero, first {absent[0]}"
        )
    return N


def _symmetric(text: Text, n: int) -> Floats:
    N = _matrix(text, n, n)
    if not np.array_equal(N, N.T):
        raise FormatError(f"{text.path}: the normal matrix is not symmetric")
    return N


def _names(files: _Files, n: int) -> list[str]:
    text = files.find(".parameterNames.txt")
    if text is None:
        warn(f"{files.path}: {files.stem}.parameterNames.txt is missing, so nothing has a name")
        return [""] * n
    at, _ = _content(text, "parameterName")
    names = [line.partition("#")[0].strip() for _, line in text.lines(text.line_end(at))]
    names = [name for name in names if name]
    if len(names) != n or (names and names[-1].count(":") < 3):
        raise text.error(len(text.data) - 1, f"expected {n} whole names, but found {len(names)}")
    return names


def _file_order(names: list[str]) -> FileOrder:
    rows: dict[str, dict[int, str]] = defaultdict(dict)
    for k, name in enumerate(names):
        if gravity := _GRAVITY.fullmatch(name):
            rows["gravity"][k] = gravity[1].upper()
        else:
            rows["parameter" if name.strip(":") else "unnamed"][k] = name
    groups = [
        Group(name, count=len(labels), local=True)
        if name == "unnamed"
        else (GravityCoefficients if name == "gravity" else Group)(name, labels=labels.values())
        for name, labels in rows.items()
    ]
    return FileOrder(Layout(groups), np.argsort([k for each in rows.values() for k in each]))
