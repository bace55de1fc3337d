"""GROOPS normal equations as a set of files: a matrix, a right-hand side, names and info."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from itertools import accumulate, combinations_with_replacement, pairwise
from pathlib import Path

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import FormatError, MissingFileError, warn
from blocknorm.files import PACKING, PathLike, companion
from blocknorm.formats.common.file_order import FileOrder, Statistics, possible_lpl, unknown_sigma0
from blocknorm.formats.common.text import Text
from blocknorm.formats.groops.archive import naturals, read_matrix, read_names, tags, xml_matrix
from blocknorm.model.equations import NormalEquations, equations_of
from blocknorm.model.geodetic_groups import GravityCoefficients
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.system import System
from blocknorm.size_limits import check_dense, check_parameters

_NAME = re.compile(
    rf"(.*?)(\.(?:info|parameterNames|rightHandSide|\d+-\d+))?((?!(?:{PACKING})$)\.\w+)?({PACKING})?",
    re.IGNORECASE | re.DOTALL,
)
_FORMS = (".txt", ".dat", ".xml")
_GRAVITY = re.compile(r":sphericalHarmonics\.([cs]_\d+_\d+)::")


def read(text: Text) -> NormalEquations:
    return read_binary(text.data, text.path)


def read_binary(data: bytes, path: PathLike) -> NormalEquations:
    """Any of the files stands for the set."""
    files = _Files(Path(path))
    info = Text.read(files.needed(".info.xml"))
    sizes = _block_sizes(info)
    n = sum(sizes)
    form, B = _right_hand_sides(files, info, n)
    _compare(info, "rightHandSideCount", B.shape[1])
    if B.shape[1] > 1:
        warn(f"{path}: only the first of {B.shape[1]} right-hand sides is read")
    N, b = _normal_matrix(files, form, info, sizes), B[:, 0].copy()
    listed = _file_order(_names(files, n))
    listed.check(N, b, path)

    lpl = next((info.number(word, at) for at, word in tags(info, "lPl")), None)
    count = next(iter(naturals(info, "observationCount")), None)
    if lpl is None or count is None:
        unknown_sigma0(info.path, f"{'lPl' if lpl is None else 'observationCount'} is missing")
    statistics = Statistics(possible_lpl(lpl, N.diagonal(), b, info.path), count)
    contribution = listed.contribution(N, b, statistics)
    return equations_of(System.of(listed.layout, [contribution], listed.order))


class _Files:
    """The files of a set, by the ending of their names."""

    def __init__(self, path: Path) -> None:
        parts = _NAME.fullmatch(path.name)
        assert parts
        self.path, self.stem = path, parts[1]
        # The info file and the names have one suffix, whatever form the matrices have.
        neutral = (parts[2] or "").lower() in (".info", ".parameternames")
        self.form = None if neutral else parts[3]

    def find(self, ending: str) -> Path | None:
        return companion(self.path, self.stem + ending)

    def needed(self, ending: str) -> Path:
        if (path := self.find(ending)) is None:
            raise MissingFileError(
                f"cannot read {self.path}: {self.stem + ending} must lie beside it; "
                "GROOPS normal equations are a set of files"
            )
        return path


def _block_sizes(info: Text) -> list[int]:
    sizes = naturals(info, "blockSize") or naturals(info, "parameterCount")[:1]
    if b"</groops>" not in info.data or not sizes:
        raise info.error(len(info.data), "the info file is truncated, or gives no size")
    check_parameters(sum(sizes), info.path)
    _compare(info, "parameterCount", sum(sizes))
    _compare(info, "blockCount", len(sizes))
    return sizes


def _compare(info: Text, name: str, found: int) -> None:
    for stated in {*naturals(info, name)} - {found}:
        warn(f"{info.path}: the {name} is {stated}, but there are {found}")


def _right_hand_sides(files: _Files, info: Text, n: int) -> tuple[str, Floats]:
    """With the suffix of the matrices. Sets in several forms may share one info file."""
    stated = [f".{word.strip()}" for _, word in tags(info, "extension")]
    present = [form for form in (*stated, *_FORMS) if files.find(f".rightHandSide{form}")]
    present = [files.form] if files.form else [*dict.fromkeys(present)]
    form, *others = present or _FORMS[:1]
    B = read_matrix(files.needed(f".rightHandSide{form}"), n, None)
    for other in others:
        with contextlib.suppress(FormatError):
            twin = read_matrix(files.needed(f".rightHandSide{other}"), n, B.shape[1])
            if np.allclose(twin, B, rtol=1e-12, atol=0):
                continue
        warn(
            f"{files.path}: the {form} files are read, but different {other} files lie beside "
            "them; load a matrix of the set that the info file belongs to"
        )
    return form, B


def _normal_matrix(files: _Files, form: str, info: Text, sizes: list[int]) -> Floats:
    """GROOPS writes no file for a block of zeros, and leaves that of an earlier run where it is."""
    check_dense(sum(sizes), info.path)
    listed = any(naturals(info, "rows") + naturals(info, "dimension"))  # older versions use all
    used = xml_matrix(info, len(sizes), len(sizes)) if listed else None
    N = np.zeros((sum(sizes), sum(sizes)))
    spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
    for i, k in combinations_with_replacement(range(len(sizes)), 2):
        if used is None or used[i, k] > 0:
            path = files.needed(f".{i:02}-{k:02}" * (len(sizes) > 1) + form)
            block = read_matrix(path, sizes[i], sizes[k])
            if i == k and not np.array_equal(block, block.T):
                raise FormatError(f"{path}: the normal matrix is not symmetric")
            if len(sizes) == 1:
                return block
            N[spans[i], spans[k]], N[spans[k], spans[i]] = block, block.T
    return N


def _names(files: _Files, n: int) -> list[str]:
    if path := files.find(".parameterNames.txt"):
        return read_names(Text.read(path), n)
    warn(f"{files.path}: {files.stem}.parameterNames.txt is missing, so nothing has a name")
    return [""] * n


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
