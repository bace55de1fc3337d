"""Dual-frequency GPS observations from RINEX 2 and 3, plain or in Hatanaka's compact form."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.errors import import_extra
from blocknorm.files import read_text
from blocknorm.orbit.formats.lines import Lines, PathLike, epoch, number, satellite

# For each signal, the observation types that can stand for it, best first. Precise clocks refer to
# the P code, so C/A comes second.
SIGNALS = {
    "L1": ["L1", "LA", *(f"L1{channel}" for channel in "CWPYLXS")],
    "L2": ["L2", *(f"L2{channel}" for channel in "WPYDLXSC")],
    "P1": ["P1", "C1", "CA", *(f"C1{channel}" for channel in "WPYCLXS")],
    "P2": ["P2", "C2", *(f"C2{channel}" for channel in "WPYDLXSC")],
}


@dataclass(frozen=True)
class Observations:
    """One row per GPS satellite and epoch, in the file's order."""

    time: np.ndarray
    prn: np.ndarray
    values: np.ndarray  # L1 and L2 in cycles, P1 and P2 in metres; NaN where missing
    lost_lock: np.ndarray
    skipped: dict[str, int]  # the records of other constellations, by system letter


def read_observations(path: PathLike) -> Observations:
    lines = Lines(path, _expand(path, read_text(path)))
    first = lines.first()
    if "RINEX VERSION / TYPE" not in first or first[20:21] != "O":
        raise bn.FormatError(f"{path} is not a RINEX observation file")
    with lines.parsing("RINEX observations"):
        version = int(float(first[:9]))
        if version not in (2, 3, 4):  # the observation records of 4 are those of 3
            raise lines.error(f"RINEX version {first[:9].strip()} is not supported")
        layout = _Layout()
        layout.update(lines.header(), lines)
        return _read_body(lines, layout, version)


def _expand(path: PathLike, text: str) -> str:
    if "CRINEX VERS" not in text[:200]:
        return text
    hatanaka = import_extra("hatanaka", "orbit")
    try:
        return hatanaka.crx2rnx(text.encode("ascii", "replace")).decode("latin-1")
    except hatanaka.HatanakaException as error:
        cause = " ".join(str(error).split())
        raise bn.FormatError(f"{path}: cannot expand the Hatanaka file: {cause}") from error


class _Layout:
    """Where the signals stand in a GPS record. An event may change that in mid-file."""

    def __init__(self) -> None:
        self.types: list[str] = []
        self.scales: dict[str, int] = {}
        self.columns: list[list[tuple[int, int]]] = []

    def update(self, header: Iterable[str], lines: Lines) -> None:
        system, factor = "G", 1
        for line in header:
            label = line[60:].strip()
            if label in ("# / TYPES OF OBSERV", "SYS / # / OBS TYPES"):
                if line[:6].strip():
                    system = line[0].strip() or "G"
                    self.types = [] if system == "G" else self.types
                if system == "G":
                    self.types += line[6:60].split()
            elif label == "SYS / SCALE FACTOR":
                if line[0] != " ":
                    system, factor = line[0], int(line[2:6])
                if system == "G":
                    self.scales.update(dict.fromkeys(line[10:60].split() or ["all"], factor))
            elif label == "TIME OF FIRST OBS":
                lines.require_gps_time(line[48:51])
        if not self.types:
            raise lines.error("the header lists no GPS observation types")
        scale = self.scales.get("all", 1)
        self.columns = [
            [
                (16 * self.types.index(t), self.scales.get(t, scale))
                for t in types
                if t in self.types
            ]
            for types in SIGNALS.values()
        ]

    def parse(self, record: str) -> tuple[list[float], bool]:
        values, lost = [math.nan] * 4, False
        for signal, columns in enumerate(self.columns):
            for start, scale in columns:
                field = record[start : start + 14]
                if not field.strip():
                    continue
                if len(field.rstrip()) < 14:  # cut short, or out of its columns
                    raise ValueError(field)
                if value := number(field):  # zero also means missing
                    values[signal] = value / scale
                    lost |= signal < 2 and record[start + 14 : start + 15] in ("1", "3", "5", "7")
                    break
        return values, lost


def _epoch_2(line: str, count: int, lines: Lines, layout: _Layout) -> Iterable[tuple[str, str]]:
    names = line[32:68].ljust(36)
    for _ in range((count - 1) // 12):
        names += lines.take()[32:68].ljust(36)
    height = math.ceil(len(layout.types) / 5)
    for name in [satellite(names[3 * k : 3 * k + 3]) for k in range(count)]:
        yield name, "".join([lines.take()[:80].ljust(80) for _ in range(height)])


def _epoch_3(line: str, count: int, lines: Lines, layout: _Layout) -> Iterable[tuple[str, str]]:
    for _ in range(count):
        record = lines.take()
        yield satellite(record), record[3:]


def _read_body(lines: Lines, layout: _Layout, version: int) -> Observations:
    records, date, flag_at = (_epoch_2, 0, 28) if version == 2 else (_epoch_3, 1, 31)
    times, prns, values, lost_lock = [], [], [], []
    skipped: Counter[str] = Counter()
    for line in lines:
        flag, count = int(line[flag_at].strip() or 0), int(line[flag_at + 1 : flag_at + 4])
        if 2 <= flag <= 5:  # an event, followed by header lines
            layout.update((lines.take() for _ in range(count)), lines)
            continue
        time = epoch(line[date : flag_at - 2].split())
        for name, record in records(line, count, lines, layout):
            if flag == 6:  # slips that the receiver has already repaired
                continue
            if name[0] != "G":
                skipped[name[0]] += 1
                continue
            signals, lost = layout.parse(record)
            times.append(time)
            prns.append(int(name[1:]))
            values.append(signals)
            lost_lock.append(lost or flag == 1)  # 1 is a power failure
    if not times:
        raise bn.InputError(f"{lines.path} holds no GPS observations")
    arrays = np.array(times), np.array(prns), np.array(values), np.array(lost_lock)
    return Observations(*arrays, dict(skipped))
