"""The blocks that describe sites, sources and models, kept as lines.

They are filed in nested dicts under what identifies them, so that the union of two files'
descriptions describes their stack.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from blocknorm.formats.sinex.blocks import Block, framed

EPOCHS = "SOLUTION/EPOCHS"
# Each block that is kept, with the number of leading columns that identify a line.
BY_SITE = {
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
        if name not in (*BY_SITE, *_OTHERS, "SOURCE/ID"):
            continue
        for _, line in block.lines():
            line = line if line[0] == " " else f" {line}"
            if name == "SOURCE/ID":
                found["sources"][_source_name(line)] = line[6:]
                continue
            site = line[1:5].strip()
            home = found["sites"].setdefault(site, {}) if name in BY_SITE else found["blocks"]
            key = line[1 : BY_SITE.get(name) or _OTHERS[name]].strip()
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


def write_descriptions(
    blocks: Mapping[str, Any],
    described: Mapping[str, str],
    sources: Mapping[str, str],
    sites: Mapping[str, list[str]],
) -> Iterator[str]:
    """`sources` gives the name for each code in the file, and `described` the text for a name."""
    for name in _OTHERS:
        filed = blocks.get(name, {})
        yield from framed(name, None, (line for lines in filed.values() for line in lines))
    lines = [f" {code} {described.get(name, name)}" for code, name in sources.items()]
    yield from framed("SOURCE/ID", "*CODE IERS_NAM ICRF_DESIGNATION COMMENTS", lines)
    for name in BY_SITE:
        yield from framed(name, None, sites[name])
