"""The folder of reduced arcs. docs/file-layouts.md defines it.

A file is named by a digest of the plan and the input. So it is found again however the arcs are
ordered or moved, and is never taken for an input or a plan that has changed.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blocknorm.arcs.eliminated_blocks import EliminatedBlocks
from blocknorm.arcs.partial_sum import Checksum
from blocknorm.errors import FileError, FormatError
from blocknorm.files import file_errors, read_bytes
from blocknorm.formats import bneq
from blocknorm.formats.common.group_records import malformed, require
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import BUILT_IN

VERSION = 1
_RECORD = "reduced_arc"
_WHOLE = (bneq.MAGIC, b"%=SNX")  # formats in which one file holds everything


class Kept(NamedTuple):
    equations: NormalEquations
    checksum: Checksum  # of the arc before its reduction
    eliminated: EliminatedBlocks
    warnings: list[str]  # of reading and reducing it


@dataclass(frozen=True)
class Folder:
    path: Path
    plan: str

    def identify(
        self, source: Any, build: Callable[[], NormalEquations]
    ) -> tuple[str, NormalEquations | None]:
        """The key of a source, and its equations if it took them to tell."""
        if isinstance(source, str | os.PathLike):
            if (data := read_bytes(source)).startswith(_WHOLE):
                return self._key("file", [data]), None
        elif hasattr(source, "fingerprint"):
            return self._key("fingerprint", [source.fingerprint.encode()]), None
        system = system_of(neq := build()).as_stated()
        parts = tuple(each.without_rows() for each in system.contributions)
        normals = equations_of(replace(system, contributions=parts), neq.metadata)
        return self._key("equations", bneq.encode(normals, self.path)), neq

    def read(self, key: str) -> Kept | None:
        """None if there is no such file or it is damaged: it is then made again."""
        path = self.path / f"{key}.bneq"
        try:
            neq = bneq.read(read_bytes(path), path)
            with malformed(path):
                record = neq.metadata.pop(_RECORD)
                require((record["version"], record["key"]) == (VERSION, key), "it is another arc")
                # 1.0.0 kept no digests, which only a plan that may touch shared groups needs.
                old = "eliminated" not in record
                require(
                    not old or (not record["split"] and self._spares_shared_groups()), "too old"
                )
                # Nor did it keep the statistics that a stack of SINEX solutions needs.
                require(not (old and neq.lpl is None and "sinex" in neq.metadata), "too old")
                digests = {
                    k: np.array(v, np.int64) for k, v in record.get("eliminated", {}).items()
                }
                checksum, warnings = (
                    tuple(map(float, record["checksum"])),
                    record.get("warnings", []),
                )
                return Kept(neq, checksum, EliminatedBlocks(digests), [*map(str, warnings)])
        except (FileError, FormatError):
            return None

    def write(self, key: str, kept: Kept) -> None:
        neq = kept.equations.copy()
        record = {"version": VERSION, "key": key, "plan": self.plan}
        digests = {name: each.tolist() for name, each in kept.eliminated.digests.items()}
        notes = {"split": [*digests], "eliminated": digests, "warnings": kept.warnings}
        neq.metadata[_RECORD] = record | {"checksum": kept.checksum} | notes
        with file_errors(self.path, "make the folder"):
            self.path.mkdir(parents=True, exist_ok=True)
        bneq.write(neq, self.path / f"{key}.bneq")

    def _spares_shared_groups(self) -> bool:
        return {*re.split(r"[; ]+", self.plan)} <= {"", "eliminate", "sweep", "carry", *BUILT_IN}

    def _key(self, form: str, content: Iterable[bytes | memoryview]) -> str:
        digest = hashlib.sha256(f"{VERSION}\n{self.plan}\n{form}\n".encode())
        for part in content:
            digest.update(part)
        return digest.hexdigest()[:32]
