"""The facts of normal equations in the comment lines of a format that has no place for them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from blocknorm.arguments import checks
from blocknorm.arrays import Floats
from blocknorm.errors import warn
from blocknorm.formats.common.comments import read_comments, write_comments
from blocknorm.formats.common.fact_records import facts_from, facts_record
from blocknorm.formats.common.file_order import FileOrder, Normals
from blocknorm.formats.common.group_records import malformed, require
from blocknorm.formats.common.text import Text
from blocknorm.model import provenance
from blocknorm.model.facts import OBSERVED, Facts
from blocknorm.model.system import Contribution, System
from blocknorm.size_limits import check_parameters

_MARK = "BLOCKNORM_FACTS"


def write_facts(system: System, listed: FileOrder, normals: Normals, comment: str) -> Iterable[str]:
    """The lines; none if a reader would assume the same without them."""
    system = system.as_stated()
    layout, diagonal = system.layout, normals.N.diagonal()
    row = np.full(layout.length, -1)  # in the file; a chain's states have none
    row[layout.unknowns()[listed.order]] = np.arange(len(diagonal))
    chains = dict.fromkeys(layout.groups[c].name for c in layout.chains)
    facts = system.facts.selected(lambda each: each.mapped(row, np.ones(len(row)), chains, ()))
    cancelled = (normals.unreduced > 1.01 * diagonal).any()
    if facts == _assumed(system.eliminated) and not (cancelled or system.withdrawn):
        return ()
    content = {
        "version": 1,
        "seal": _seal(diagonal, normals.b),
        "facts": facts_record(facts, _as_runs),
        "unreduced": [float(f"{each:.3g}") for each in normals.unreduced] if cancelled else None,
        "withdrawn": sorted(system.withdrawn),
    }
    return write_comments(content, comment + _MARK)


def with_facts(
    text: Text, stop: int, comment: str, listed: FileOrder, parts: list[Contribution]
) -> tuple[System, dict[str, Any]]:
    """The system of a file's parts, and its metadata. The first part is from its N and b."""
    own, layout, withdrawn = parts[0], listed.layout, frozenset[str]()
    facts, diagonal = _assumed(own.eliminated)._replace(role=own.facts.role), own.diagonal
    content, where = read_comments(text, stop, comment + _MARK) or (None, "")
    with malformed(where):
        require(content is None or content["version"] == 1, "the facts are of an unknown version")
        if content and not np.allclose(content["seal"], _seal(diagonal, own.rhs), 1e-9, 0):
            warn(f"{where}: the equations were edited, so blocknorm's notes on them are ignored")
        elif content:
            n = len(diagonal)
            facts = facts_from(content["facts"], lambda runs: _from_runs(runs, text.path), n)
            facts = facts.selected(lambda each: each.mapped(listed.order, np.ones(n), {}, ()))
            withdrawn = frozenset(map(str, content["withdrawn"]))
            if content["unreduced"] is not None:
                unreduced = checks.floats(content["unreduced"], "the unreduced diagonal")
                require(unreduced.shape == (n,), "the unreduced diagonal does not fit N")
                diagonal = np.maximum(diagonal, unreduced)
    parts = [replace(own, diagonal=diagonal, facts=facts), *parts[1:]]
    system = replace(System.of(layout, parts, listed.order), withdrawn=withdrawn)
    return system, {provenance.KEY: {}} if facts.origins else {}


def _assumed(eliminated: int) -> Facts:
    return OBSERVED._replace(unreduced_known=not eliminated)


def _seal(diagonal: Floats, b: Floats) -> list[float]:
    """Sums that an edit of the numbers moves, but the rounding of the file does not."""
    weights = 1 + np.arange(len(b)) / max(len(b), 1)
    return [float(np.sqrt(np.abs(each)) @ weights) for each in (diagonal, b)]


def _as_runs(array: np.ndarray) -> list[list[Any]]:
    """As pairs of a first value and a length. Integers rise by one along a run; others repeat."""
    starts = np.flatnonzero(np.diff(array, prepend=np.nan) != (array.dtype.kind == "i"))
    lengths = np.diff(starts, append=len(array))
    return [*map(list, zip(array[starts].tolist(), lengths.tolist(), strict=True))]


def _from_runs(runs: list[list[Any]], where: object) -> np.ndarray:
    check_parameters(sum(checks.natural(length, "a length") for _, length in runs), where)
    parts = [first + isinstance(first, int) * np.arange(length) for first, length in runs]
    return np.concatenate([np.empty(0, np.int64), *parts])
