"""A saved stream: a ZIP of JSON and `.bneq`. docs/file-layouts.md defines it."""

from __future__ import annotations

import json
import math
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocknorm.arguments import checks
from blocknorm.errors import FormatError, MissingFileError, PlanError, warn
from blocknorm.files import PathLike, file_errors, staging
from blocknorm.formats import bneq
from blocknorm.formats.common.group_records import malformed, require
from blocknorm.model.border_rows import with_dense_inside
from blocknorm.model.chain import apriori_states, relinked
from blocknorm.model.equations import equations_of, system_of
from blocknorm.model.system import System
from blocknorm.model.tiles import to_sparse
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Solve
from blocknorm.size_limits import check_bytes, check_dense, memory_for
from blocknorm.stream import history as histories
from blocknorm.stream.filter_state import FilterState
from blocknorm.stream.history import FolderHistory, History, MemoryHistory
from blocknorm.stream.window import Fate, Window, from_last_state

FORMAT, VERSION = "blocknorm stream", 1
_COUNTS = ("count", "eliminated", "chunks")


def write(filter_state: FilterState, history: History | None, path: PathLike) -> None:
    window, plan = filter_state.window, filter_state.window.plan
    if any(isinstance(step, Solve) and not isinstance(step.backend, str) for step in plan.steps):
        raise PlanError(f"cannot write {path}: a file cannot hold the backend of '{plan}'")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "plan": str(plan),
        **histories.window_record(window),
        **{
            name: getattr(filter_state, name)
            for name in (*_COUNTS, "squares", "rounding", "constrained")
        },
        "anchor": filter_state.anchor.tolist(),
        "history": history is not None,
    }
    if isinstance(history, FolderHistory):
        header["history"] = {"folder": _relative(history.folder, path), "last": history.last}
    with staging(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A bare ZipInfo has no date, so the same state gives the same bytes.
        archive.writestr(zipfile.ZipInfo("stream.json"), json.dumps(header, indent=1))
        files = {
            "front.bneq": equations_of(
                with_dense_inside(System.of(window, filter_state.prior(window)))
            )
        }
        if isinstance(history, MemoryHistory):
            for number, segment in enumerate(history.forwards()):
                files[_history_file(number)] = histories.to_equations(segment)
        for name, neq in files.items():
            archive.writestr(zipfile.ZipInfo(name), b"".join(bneq.encode(neq, path)))


def read(path: PathLike) -> tuple[FilterState, History | None]:
    try:
        with (
            file_errors(path, "read"),
            memory_for(path),
            zipfile.ZipFile(path) as archive,
            malformed(path),
        ):
            packed = any(each.compress_type or each.flag_bits & 1 for each in archive.infolist())
            require(not packed, "its members are compressed or encrypted")
            size = sum(max(each.file_size, each.compress_size) for each in archive.infolist())
            require(size <= os.path.getsize(path), "its members are larger than the file")
            check_bytes(size, size, path)
            header = json.loads(archive.read("stream.json"))
            require(header["format"] == FORMAT, "this is no saved stream")
            if header["version"] != VERSION:
                raise FormatError(
                    f"{path}: the file is of version {header['version']}, "
                    f"and this blocknorm reads version {VERSION}"
                )
            front = system_of(bneq.read(archive.read("front.bneq"), path))
            check_dense(front.layout.length, path)
            filter_state = _filter_state(header, front)
            history = _history(header["history"], filter_state, archive, path)
    except (zipfile.BadZipFile, EOFError, NotImplementedError) as error:
        raise FormatError(f"{path}: this is no saved stream, or it is damaged") from error
    if isinstance(history, FolderHistory) and history.length:
        last = history.folder / str(history.last)
        if not last.is_file():
            raise MissingFileError(f"cannot resume {path}: {last} of its history is missing")
    if "constrained" not in header:
        filter_state = _with_apriori_states(filter_state, history, path)
    return filter_state, history


def _with_apriori_states(
    state: FilterState, history: History | None, path: PathLike
) -> FilterState:
    """1.0.0 did not move a start's a priori value along its chain. A history tells where it is."""
    window = state.window
    groups = dict(zip(window.numbers, window.groups, strict=True))
    for c in window.chains:
        chain = window.chain(c)
        if apriori_states(chain) is None or window.totals[chain.name] == 1:
            continue
        if history is None:
            warn(
                f"{path} does not hold the a priori value of the last state of {chain.name!r}: "
                "its corrections are right, but not its estimates"
            )
            continue
        windows = (segment.window for segment in history.forwards())
        pieces = (w.chain(w.numbers[chain.name]) for w in windows if chain.name in w.numbers)
        for k, piece in enumerate(pieces):
            start = chain.start if k else piece.start
            chain = from_last_state(chain, relinked(piece, piece.name, start, piece.inputs))
        groups |= {chain.start.name: chain.start, chain.name: chain}
    return replace(
        state, window=Window(window.plan, groups.values(), window.indices, window.totals)
    )


def _filter_state(header: dict, system: System) -> FilterState:
    window = histories.window_from(header, system.layout, Plan.parse(header["plan"]))
    passing = (
        n for n, fate in zip(window.counts, window.fates, strict=True) if fate is Fate.PASSING
    )
    require(not any(passing), "the filter state holds blocks that the plan eliminates")
    unknowns, anchor = window.unknowns(), checks.floats(header["anchor"], "the anchor")
    require(anchor.shape == unknowns.shape, "the anchor does not fit the filter state")
    squares, rounding = float(header["squares"]), float(header["rounding"])
    require(math.isfinite(squares + rounding), "the sum of squares is not finite")
    rows, tight = system.contributions[-1].rows, None
    if rows is not None:  # the file has them in N too, so that the sum of its parts is the state
        tight = np.column_stack([rows.matrix(window).toarray()[:, unknowns], rows.misclosure])
        system = system.rebuilt(system.contributions[:-1])
    N = to_sparse(window, system.tiles).toarray()[np.ix_(unknowns, unknowns)]
    count, eliminated, chunks = (checks.natural(header[name], name) for name in _COUNTS)
    counts = count, eliminated, chunks
    vectors = system.rhs[unknowns], system.diagonal[unknowns], anchor
    constrained = bool(header.get("constrained", True))
    return FilterState(window, N, *vectors, squares, rounding, *counts, constrained, tight)


def _history(
    record: bool | dict, filter_state: FilterState, archive: zipfile.ZipFile, path: PathLike
) -> History | None:
    plan = filter_state.window.plan
    if isinstance(record, dict):
        folder = (Path(path).resolve().parent / record["folder"]).resolve()
        return FolderHistory(folder, plan, record["last"], filter_state.chunks)
    if not record:
        return None
    stored = (bneq.read(archive.read(_history_file(k)), path) for k in range(filter_state.chunks))
    return MemoryHistory(
        [histories.to_segment(each, plan, path) for each in stored], filter_state.chunks
    )


def _history_file(number: int) -> str:
    return f"history/{number:08d}.bneq"


def _relative(folder: Path, path: PathLike) -> str:
    """The folder as seen from the file, so that the two can be moved together."""
    try:
        return Path(os.path.relpath(folder, Path(path).resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return folder.as_posix()
