"""Satellite clocks from RINEX clock files."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

import blocknorm as bn
from blocknorm.files import PathLike
from blocknorm.orbit.formats.lines import Lines, epoch, number, read_marked, satellite


def read_clocks(path: PathLike) -> dict[str, dict[np.datetime64, float]]:
    """Clock offsets in seconds, by satellite and time."""
    lines = Lines(path, read_marked(path, rb"\A *\d\.\d+ +C.*RINEX VERSION"))
    first = lines.first()
    if "RINEX VERSION / TYPE" not in first or not first[9:].lstrip().startswith("C"):
        raise bn.FormatError(f"{path} is not a RINEX clock file")
    clocks: dict[str, dict[np.datetime64, float]] = defaultdict(dict)
    system, date = "GPS", list[str]()
    with lines.parsing("a clock record"):
        for line in lines.header():
            if "TIME SYSTEM ID" in line[60:]:
                system = lines.time_system(line[:60]) or system
        for line in lines:
            if line.startswith("AS "):
                fields = line[6:].split()  # version 3.04 widened the name, so columns vary
                offset = number(fields[7])
                if abs(offset) >= 0.9:  # nines mark a missing value
                    continue
                if offset and fields[7][-3:-2] not in ("+", "-"):
                    raise lines.error(f"the clock offset {fields[7]} has lost its exponent")
                if fields[:6] != date:  # it repeats for each satellite
                    date, time = fields[:6], epoch(fields, system)
                clocks[satellite(line[3:6])][time] = offset
    if not clocks:
        raise bn.FormatError(f"{path} holds no satellite clocks")
    return clocks
