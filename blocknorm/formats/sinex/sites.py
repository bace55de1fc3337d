"""The blocks that describe sites, sources and models, kept as lines in the metadata.

They are filed in nested dicts under what identifies them, so that the union of two files'
metadata describes their stack.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from blocknorm.formats.sinex.blocks import Block, framed
from blocknorm.formats.sinex.parameters import read_epoch, write_epoch

EPOCHS = "SOLUTION/EPOCHS"
# Each block that is kept, with the number of leading columns that identify a line.
_BY_SITE = {
    "SITE/ID": 8,
    "SITE/DATA": 54,
    "SITE/RECEIVER": 41,
    "SITE/ANTENNA": 41,
    "SITE/ECCENTRICITY": 41,
    EPOCHS: 41,
}
_OTHERS = {
    "INPUT/ACKNOWLEDGMENTS": 4,
    "NUTATION/DATA": 9,
    "PRECESSION/DATA": 9,
    "SITE/GPS_PHASE_CENTER": 27,
    "SITE/GAL_PHASE_CENTER": 27,
    "SATELLITE/ID": 33,
    "SATELLITE/PHASE_CENTER": 7,
    "BIAS/EPOCHS": 41,
}


def read_descriptions(blocks: Mapping[str, Block]) -> dict[str, Any]:
    """The metadata `sites`, `sources` and `blocks`."""
    found: dict[str, Any] = {"sites": {}, "sources": {}, "blocks": {}}
    for name, block in blocks.items():
        name = name.replace("ACKNOWLEDGEMENTS", "ACKNOWLEDGMENTS")
        if name not in (*_BY_SITE, *_OTHERS, "SOURCE/ID"):
            continue
        for _, line in block.lines():
            line = line if line[0] == " " else f" {line}"
            if name == "SOURCE/ID":
                found["sources"][_source_name(line)] = line[6:]
                continue
            site = line[1:5].strip()
            home = found["sites"].setdefault(site, {}) if name in _BY_SITE else found["blocks"]
            key = line[1 : _BY_SITE.get(name) or _OTHERS[name]].strip()
            home.setdefault(name, {}).setdefault(key, []).append(line)
    return found


def source_names(blocks: Mapping[str, Block]) -> dict[str, str]:
    """The name for each of the file's source codes."""
    lines = blocks["SOURCE/ID"].lines() if "SOURCE/ID" in blocks else ()
    return {line[1:5].strip().zfill(4): _source_name(line) for _, line in lines}


def _source_name(line: str) -> str:
    """The IERS name, else the last of the other names, else the code."""
    names = (line[6:14].strip(), *reversed(line[14:].split()))
    return next((name for name in names if name.strip("-")), line[1:5].strip())


def write_descriptions(metadata: Mapping[str, Any], sources: Mapping[str, str]) -> Iterator[str]:
    """`sources` gives the name for each code in the file being written."""
    for name in _OTHERS:
        filed = metadata.get("blocks", {}).get(name, {})
        yield from framed(name, None, (line for lines in filed.values() for line in lines))
    known = metadata.get("sources", {})
    names = [*sources.values(), *sorted(known.keys() - sources.values())][:9999]
    lines = [f" {k + 1:04} {known.get(name, name)}" for k, name in enumerate(names)]
    yield from framed("SOURCE/ID", "*CODE IERS_NAM ICRF_DESIGNATION COMMENTS", lines)
    for name in _BY_SITE:
        lines = _site_lines(metadata, name)
        yield from framed(name, None, _merged_epochs(lines) if name == EPOCHS else lines)


def data_span(metadata: Mapping[str, Any]) -> list[np.datetime64]:
    """The starts and ends of the sites' data."""
    return [epoch for line in _site_lines(metadata, EPOCHS) for epoch in _span(line)]


def _site_lines(metadata: Mapping[str, Any], name: str) -> list[str]:
    filed = (site.get(name, {}) for site in metadata.get("sites", {}).values())
    return [line for each in filed for lines in each.values() for line in lines]


def _span(line: str) -> list[np.datetime64]:
    try:
        return [epoch for k in (16, 29) if (epoch := read_epoch(line[k : k + 12])) is not None]
    except ValueError:
        return []


def _merged_epochs(lines: list[str]) -> Iterator[str]:
    """One line for each solution of a site, though a stack brings one from each of its files."""
    solutions = defaultdict(list)
    for line in lines:
        solutions[line[:8], line[9:13].strip().lstrip("0")].append(line)
    for same in solutions.values():
        epochs = [epoch for line in same for epoch in _span(line)]
        if len(same) == 1 or not epochs:
            yield same[0]
        else:
            start, end = min(epochs), max(epochs)
            yield same[0][:16] + " ".join(
                map(write_epoch, (start, end, start + (end - start) // 2))
            )
