"""The antennas of the GPS satellites from ANTEX files."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.files import PathLike
from blocknorm.orbit.formats.lines import Lines, epoch, number, read_marked

_BANDS = ("G01", "G02")


@dataclass(frozen=True)
class Antenna:
    """A satellite's antenna while it had one PRN. Lengths are metres, for L1 and L2 in turn."""

    prn: int
    start: np.datetime64
    end: np.datetime64
    offset: np.ndarray  # (2, 3), in the satellite's body axes
    nadir: np.ndarray  # (n,), in degrees
    pattern: np.ndarray  # (2, n)
    model: str = ""  # of the calibration, as IGS14_2247


def read_antex(path: PathLike) -> list[Antenna]:
    lines = Lines(path, read_marked(path, b"ANTEX VERSION"))
    if "ANTEX VERSION" not in lines.first():
        raise bn.FormatError(f"{path} is not an ANTEX file")
    antennas = []
    with lines.parsing("ANTEX"):
        for line in lines.header():
            if "PCV TYPE" in line[60:] and line[0] != "A":
                raise lines.error("the calibrations are relative, and absolute ones are needed")
        for line in lines:
            if "TYPE / SERIAL NO" in line[60:] and re.fullmatch(r"G\d\d", line[20:40].strip()):
                antennas.append(_read_antenna(lines, int(line[20:40].strip()[1:])))
    if not antennas:
        raise bn.FormatError(f"{path} holds no antenna of a GPS satellite")
    return antennas


def _read_antenna(lines: Lines, prn: int) -> Antenna:
    start: np.datetime64 = np.datetime64("1970", "ns")
    end: np.datetime64 = np.datetime64("2200", "ns")
    band, offsets, patterns = "", {}, {}
    model, first, last, count = "", 0.0, 0.0, 0
    while "END OF ANTENNA" not in (line := lines.take()):
        label, fields = line[60:].strip(), line[:60].split()
        if label == "START OF ANTENNA":  # its values would be taken for this one's
            raise lines.error(f"an antenna starts, but that of G{prn:02d} has not ended")
        if label == "VALID FROM":
            start = epoch(fields)
        elif label == "VALID UNTIL":
            end = epoch(fields)
        elif label == "SINEX CODE":
            model = line[:10].strip()
        elif label == "ZEN1 / ZEN2 / DZEN":
            first, last, step = map(number, fields)
            count = round((last - first) / step) + 1 if step else 1
        elif label in ("START OF FREQUENCY", "START OF FREQ RMS"):
            band = fields[0] if label == "START OF FREQUENCY" else "RMS"
        elif label == "NORTH / EAST / UP":
            offsets[band] = [1e-3 * number(fields[k]) for k in range(3)]
        elif fields[:1] == ["NOAZI"]:
            patterns[band] = [1e-3 * number(field) for field in line.split()[1:]]
    if not all(b in offsets and len(patterns.get(b, ())) == count > 0 for b in _BANDS):
        raise lines.error(f"the antenna of G{prn:02d} lacks a full offset and pattern on L1 or L2")
    offset, pattern = (np.array([table[b] for b in _BANDS]) for table in (offsets, patterns))
    return Antenna(prn, start, end, offset, np.linspace(first, last, count), pattern, model)
