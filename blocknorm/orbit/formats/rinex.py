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
from blocknorm.files import PathLike
from blocknorm.numerals import to_floats
from blocknorm.orbit.formats.lines import Lines, epoch, natural, number, read_marked, satellite
from blocknorm.orbit.formats.time_systems import BEHIND_GPS
from blocknorm.size_limits import check_memory, memory_for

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
        version = int(number(first[:9]))
        if version not in (2, 3, 4):  # the observation records of 4 are those of 3
            raise lines.error(f"RINEX version {first[:9].strip()} is not supported")
        layout = _Layout()
        layout.update(lines.header(), lines)
        return _read_body(lines, layout, version)


def _expand(path: PathLike, text: str) -> str:
    if "CRINEX VERS" not in text[:200]:
        return text
    hatanaka = import_extra("hatanaka", "orbit")
    # A field of 2 bytes may become one of 16, and the result is held as bytes and as text.
    check_memory(16 * len(text), "expanding the Hatanaka file", path)
    try:
        with memory_for(path):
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

    def update(self, header: Iterable[str], lines: Lines) -> None:
        system, factor, count = "G", 1, None
        for line in header:
            label = line[60:].strip()
            if label in ("# / TYPES OF OBSERV", "SYS / # / OBS TYPES"):
                if line[:6].strip():
                    system = line[0].strip() or "G"
                    if system == "G":
                        self.types, count = [], natural(line[1:6].strip() or "0")
                if system == "G":
                    self.types += line[6:60].split()
            elif label == "SYS / SCALE FACTOR":
                if line[0] != " ":
                    system, factor = line[0], natural(line[2:6])
                if system == "G":
                    self.scales.update(dict.fromkeys(line[10:60].split() or ["all"], factor))
            elif label == "OBS SCALE FACTOR":  # of version 2.20
                factor = natural(line[:6]) if line[:6].strip() else factor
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


class _Records:
    """The GPS records that have one layout. They are only found at first, and read all at once."""

    def __init__(self, layout: _Layout, version: int) -> None:
        self.columns, self.version = layout.columns, version
        self.height = math.ceil(len(layout.types) / 5) if version == 2 else 1
        self.epochs: list[tuple[np.datetime64, bool, int]] = []  # with a power failure, and a count
        self.names: list[str] = []
        self.starts: list[int] = []

    def add_epoch(
        self, line: str, time: np.datetime64, flag: int, count: int, lines: Lines
    ) -> None:
        if self.version == 2:
            listed = line[32:68].ljust(36)
            for _ in range((count - 1) // 12):
                listed += lines.take()[32:68].ljust(36)
            names = [satellite(listed[k : k + 3]) for k in range(0, 3 * count, 3)]
            starts = lines.skip(count * self.height)[:: self.height]
        else:
            starts = range(lines.number, lines.number + count)
            names = [satellite(lines.take()[:3]) for _ in starts]
        if flag != 6:  # slips that the receiver has already repaired
            self.epochs.append((time, flag == 1, count))
            self.names += names
            self.starts += starts

    def read(self, lines: Lines) -> tuple[np.ndarray, ...]:
        """Times, numbers, values, lost locks, and for each phase a code for how it was tracked."""
        names, (times, failures, counts) = (
            np.array(self.names, "U3"),
            zip(*self.epochs, strict=True),
        )
        gps = names.astype("U1") == "G"
        starts, lost = np.array(self.starts, np.int64)[gps], np.repeat(failures, counts)[gps]
        values, tracked = np.full((len(starts), 4), np.nan), np.full((len(starts), 2), -1)
        for signal, columns in enumerate(self.columns):
            for kind, start, scale in columns:
                rows = np.flatnonzero(np.isnan(values[:, signal]))
                line, column = divmod(start, 80) if self.version == 2 else (0, start + 3)
                found, bits = _fields(lines, starts[rows] + line, column)
                rows, bits = rows[found != 0], bits[found != 0]  # zero also means missing
                values[rows, signal] = found[found != 0] / scale
                if signal < 2:  # bit 0 marks a slip, and bit 1 half cycles
                    lost[rows] |= bits & 1 > 0
                    tracked[rows, signal] = 4 * [*SIGNALS.values()][signal].index(kind) + (bits & 2)
        numbers, which = np.unique(names[gps], return_inverse=True)
        prns = np.array([int(name[1:]) for name in numbers], np.int64)[which]
        return np.repeat(np.array(times, "M8[ns]"), counts)[gps], prns, values, lost, tracked


def _fields(lines: Lines, indices: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The values in one column of these lines, zero where blank; and their loss-of-lock digits."""
    text = lines.columns(indices, column, 15)
    filled, values = (text[:, :14] > ord(" ")).any(axis=1), np.zeros(len(text))
    values[filled] = to_floats(text[filled, :14].tobytes(), 14)
    # A field that ends in a blank is cut short, or out of its columns.
    for k in np.flatnonzero(~np.isfinite(values) | filled & (text[:, 13] <= ord(" ")))[:1]:
        raise lines.blame(int(indices[k]))
    digits = text[:, 14].astype(np.int64) - ord("0")
    return values, np.where((digits >= 0) & (digits <= 9), digits, 0)


def _find_records(lines: Lines, layout: _Layout, parts: list[_Records]) -> None:
    version = parts[0].version
    date, flag_at = (0, 28) if version == 2 else (1, 31)
    for line in lines:
        flag = natural(line[flag_at].strip() or "0")
        count = natural(line[flag_at + 1 : flag_at + 4])
        if 2 <= flag <= 5:  # an event, followed by header lines
            layout.update((lines.take() for _ in range(count)), lines)
            parts.append(_Records(layout, version))
        else:
            parts[-1].add_epoch(line, epoch(line[date : flag_at - 2].split()), flag, count, lines)


def _read_body(lines: Lines, layout: _Layout, version: int) -> Observations:
    parts = [_Records(layout, version)]
    try:
        _find_records(lines, layout, parts)
    except (ValueError, IndexError):  # a bad field before this is the likelier cause
        place = lines.number
        for each in (each for each in parts if each.epochs):
            each.read(lines)
        lines.number = place
        raise
    systems = Counter(name[0] for each in parts for name in each.names)
    if not systems.pop("G", 0):
        raise bn.InputError(f"{lines.path} holds no GPS observations")
    time = next(each.epochs[-1][0] for each in reversed(parts) if each.epochs)
    if layout.last is not None and layout.last - time > np.timedelta64(60, "s"):
        ends, stated = (each.astype("datetime64[s]") for each in (time, layout.last))
        warn(f"{lines.path} may be truncated: it ends at {ends}, and its header says {stated}")
    read = zip(*(each.read(lines) for each in parts if each.epochs), strict=True)
    times, prns, values, lost, tracked = map(np.concatenate, read)
    order = np.argsort(prns, kind="stable")
    for codes in tracked.T:  # another signal has another ambiguity, and so have half cycles
        rows = order[codes[order] >= 0]
        lost[rows[1:]] |= (np.diff(codes[rows]) != 0) & (np.diff(prns[rows]) == 0)
    return Observations(times, prns, values, lost, dict(systems))
