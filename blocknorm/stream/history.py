"""The segments of a stream, kept for the backward pass in memory or in a folder.

Each names the one before it. So a history is an immutable value of constant size, and streams that
were resumed from one state can share a folder.
"""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blocknorm.arguments import checks
from blocknorm.arrays import Ints
from blocknorm.files import PathLike, file_errors, read_bytes
from blocknorm.formats import bneq
from blocknorm.formats.common.group_records import malformed, require
from blocknorm.model.border_rows import with_dense_inside
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.stream.filter_step import Segment
from blocknorm.stream.window import Fate, Window

VERSION = 1


@dataclass(frozen=True, eq=False)
class MemoryHistory:
    segments: list[Segment]  # it only grows, and later histories share it
    length: int = 0

    def plus(self, segment: Segment) -> MemoryHistory:
        taken = len(self.segments) > self.length  # by a copy of the stream, which went ahead
        segments = self.segments[: self.length] if taken else self.segments
        segments.append(segment)
        return MemoryHistory(segments, self.length + 1)

    def backwards(self) -> Iterator[Segment]:
        return reversed(self.segments[: self.length])

    def forwards(self) -> Iterator[Segment]:
        return iter(self.segments[: self.length])


@dataclass(frozen=True)
class FolderHistory:
    folder: Path
    plan: Plan
    last: str | None = None  # the name of the newest file
    length: int = 0

    def plus(self, segment: Segment) -> FolderHistory:
        name, neq = f"{self.length:08d}-{uuid.uuid4().hex[:12]}.bneq", to_equations(segment)
        neq.metadata["previous"] = self.last
        with file_errors(self.folder, "make the folder"):
            self.folder.mkdir(parents=True, exist_ok=True)
        bneq.write(neq, self.folder / name)
        return FolderHistory(self.folder, self.plan, name, self.length + 1)

    def backwards(self) -> Iterator[Segment]:
        return (segment for _, segment in self._walk())

    def forwards(self) -> Iterator[Segment]:
        paths = [path for path, _ in self._walk()]
        return (to_segment(_read(path), self.plan, path) for path in reversed(paths))

    def _walk(self) -> Iterator[tuple[Path, Segment]]:
        name: Any = self.last
        for number in reversed(range(self.length)):
            with malformed(self.folder):
                require(re.fullmatch(rf"{number:08d}-\w+\.bneq", name), f"{name!r} is out of turn")
            neq = _read(path := self.folder / name)
            yield path, to_segment(neq, self.plan, path)
            name = neq.metadata.get("previous")


History = MemoryHistory | FolderHistory


def to_equations(segment: Segment) -> NormalEquations:
    window = segment.window
    names = {g: window.groups[g].name for g in segment.ended}
    ended = {name: window.indices[name][segment.ended[g]].tolist() for g, name in names.items()}
    metadata = {"version": VERSION, "ended": ended, **window_record(window)}
    return equations_of(with_dense_inside(System.of(window, segment.contributions)), metadata)


def to_segment(neq: NormalEquations, plan: Plan, where: PathLike) -> Segment:
    system, ended = system_of(neq), {}
    with malformed(where):
        require(neq.metadata["version"] == VERSION, f"this blocknorm reads version {VERSION}")
        require(system.contributions, "the filter state is missing")
        window = window_from(neq.metadata, system.layout, plan)
        for name, index in dict(neq.metadata["ended"]).items():
            g = window.numbers[name]
            ended[g] = np.zeros(window.counts[g], bool)
            ended[g][window.locate(g, index)] = True
    return Segment(window, system.contributions, ended)


def window_record(window: Window) -> dict[str, Any]:
    """The numbering of a window. But in carried groups, the blocks at hand are the newest."""
    carried = (
        g for g, fate in zip(window.groups, window.fates, strict=True) if fate is Fate.CARRIED
    )
    return {
        "totals": window.totals,
        "open": {g.name: window.indices[g.name].tolist() for g in carried},
    }


def window_from(record: dict[str, Any], layout: Layout, plan: Plan) -> Window:
    indices: dict[str, Ints] = {}
    totals: dict[str, int] = {}
    for group in layout.groups:
        name = group.name
        total = totals[name] = checks.natural(record["totals"][name], "a total", group.count)
        index = dict(record["open"]).get(name, np.arange(total - group.count, total))
        index = indices[name] = checks.indices(index, total, f"an index of {name!r}")
        fits = index.shape == (group.count,) and (np.diff(index) > 0).all()
        require(fits, f"the indices of {name!r} do not fit its blocks")
    return Window(plan, layout.groups, indices, totals)


def _read(path: Path) -> NormalEquations:
    return bneq.read(read_bytes(path), path)
