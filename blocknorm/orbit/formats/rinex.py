"""Dual-frequency GPS observations from RINEX 2 and 3, plain or in Hatanaka's compact form."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.errors import import_extra, warn
from blocknorm.orbit.formats.lines import Lines, PathLike, epoch, number, read_marked, satellite
from blocknorm.orbit.formats.time_systems import BEHIND_GPS

# For each signal, the observation types that can stand for it, best first. Precise clocks refer to
# the P code, so C/A comes second.
SIGNALS = {
    "L1": ["L1", "LA", *(f"L1{channel}" for channel in "CWPYLXS")],
    "L2": ["L2", *(f"L2{channel}" for channel in "WPYDLXSC")],
    "P1": ["P1", "C1", "CA", *(f"C1{channel}" for channel in "WPYCLXS")],
    "P2": ["P2", "C2", *(f"C2{channel}" for channel in "WPYDLXSC")],
}
_MARK = rb"\A.{20}O.{39}RINEX VERSION|\A.{60}CRINEX VERS"
# In any other system, receivers disagree on whether the ranges hold its offset from GPS time.
_TIME_SYSTEMS = [name for name, seconds in BEHIND_GPS.items() if not seconds]


@dataclass(frozen=True)
class Observations:
    """One row per GPS satellite and epoch, in the file's order."""

    time: np.ndarray
    prn: np.ndarray
    values: np.ndarray  # L1 and L2 in cycles, P1 and P2 in metres; NaN where missing
    lost_lock: np.ndarray
    skipped: dict[str, int]  # the records of other constellations, by system letter


def read_observations(path: PathLike) -> Observations:
    lines = Lines(path, _expand(path, read_marked(path, _MARK)))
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
        self.columns: list[list[tuple[str, int, int]]] = []
        self.last: np.datetime64 | None = None  # the epoch that the header says is the last
        self._tracked: dict[tuple[str, int], tuple[str, int]] = {}

    def update(self, header: Iterable[str], lines: Lines) -> None:
        system, factor, count = "G", 1, None
        for line in header:
            label = line[60:].strip()
            if label in ("# / TYPES OF OBSERV", "SYS / # / OBS TYPES"):
                if line[:6].strip():
                    system = line[0].strip() or "G"
                    if system == "G":
                        self.types, count = [], int(line[1:6].strip() or 0)
                if system == "G":
                    self.types += line[6:60].split()
            elif label == "SYS / SCALE FACTOR":
                if line[0] != " ":
                    system, factor = line[0], int(line[2:6])
                if system == "G":
                    self.scales.update(dict.fromkeys(line[10:60].split() or ["all"], factor))
            elif label == "OBS SCALE FACTOR":  # of version 2.20
                factor = int(line[:6].strip() or factor)
                self.scales.update(dict.fromkeys(line[12:60].split() or ["all"], factor))
            elif label in ("TIME OF FIRST OBS", "TIME OF LAST OBS"):
                lines.time_system(line[:60].lstrip(" .0123456789"), _TIME_SYSTEMS)
                if "LAST" in label:
                    with contextlib.suppress(ValueError, IndexError):  # often left as zeros
                        self.last = epoch(line[:43].split())
            elif label == "SYS / PCVS APPLIED" and line[0] == "G" and line[1:60].strip():
                lines.warn("antenna patterns are already applied, and may now count twice")
            if factor < 1:
                raise lines.error(f"the scale factor is {factor}")
        if count and count != len(self.types):
            lines.warn(f"the header counts {count} observation types, but lists {len(self.types)}")
        if not self.types:
            raise lines.error("the header lists no GPS observation types")
        scale = self.scales.get("all", 1)
        self.columns = [
            [
                (t, 16 * self.types.index(t), self.scales.get(t, scale))
                for t in types
                if t in self.types
            ]
            for types in SIGNALS.values()
        ]

    def parse(self, name: str, record: str) -> tuple[list[float], bool]:
        values, lost = [math.nan] * 4, False
        for signal, columns in enumerate(self.columns):
            for kind, start, scale in columns:
                field = record[start : start + 14]
                if not field.strip():
                    continue
                if len(field.rstrip()) < 14:  # cut short, or out of its columns
                    raise ValueError(field)
                if value := number(field):  # zero also means missing
                    values[signal] = value / scale
                    if signal < 2:
                        lost |= self._slipped(name, signal, kind, record[start + 14 : start + 15])
                    break
        return values, lost

    def _slipped(self, name: str, band: int, kind: str, indicator: str) -> bool:
        """Bit 0 says so. Another signal has another ambiguity, and so has a change of bit 1."""
        bits = int(indicator) if indicator.isdecimal() else 0
        now = kind, bits & 2  # which marks half cycles
        before, self._tracked[name, band] = self._tracked.get((name, band), now), now
        return bool(bits & 1) or before != now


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
            signals, lost = layout.parse(name, record)
            times.append(time)
            prns.append(int(name[1:]))
            values.append(signals)
            lost_lock.append(lost or flag == 1)  # 1 is a power failure
    if not times:
        raise bn.InputError(f"{lines.path} holds no GPS observations")
    if layout.last is not None and layout.last - time > np.timedelta64(60, "s"):
        ends, stated = (each.astype("datetime64[s]") for each in (time, layout.last))
        warn(f"{lines.path} may be truncated: it ends at {ends}, and its header says {stated}")
    arrays = np.array(times), np.array(prns), np.array(values), np.array(lost_lock)
    return Observations(*arrays, dict(skipped))
