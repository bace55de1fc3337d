"""Variants of the GRACE-A files, made without the readers under test."""

from dataclasses import dataclass, replace

import numpy as np

LIGHT = 299_792_458.0
# What one metre more of range adds to L1, L2, P1, P2 and C1.
METRE = np.array([1575.42e6 / LIGHT, 1227.60e6 / LIGHT, 1, 1, 1])


def header(*lines):
    return "".join(f"{content:60}{label}\n" for content, label in lines)


def seconds(hour, minute, second):
    return 3600 * int(hour) + 60 * int(minute) + float(second)


def clock_face(time):
    return f"{time // 3600:2.0f} {time % 3600 // 60:2.0f}{time % 60:11.7f}"


@dataclass
class Rinex:
    """One row per record: the second of 2007-03-21, the PRN, L1 L2 P1 P2 C1, and loss of lock."""

    time: np.ndarray
    prn: np.ndarray
    values: np.ndarray
    lost: np.ndarray

    @classmethod
    def parse(cls, text):
        lines, rows = iter(text.split("END OF HEADER")[1].splitlines()[1:]), []
        for line in lines:
            count, names = int(line[29:32]), line[32:68]
            if count > 12:
                names += next(lines)[32:]
            for k in range(count):
                record = next(lines).ljust(80)
                values = [float(record[i : i + 14].strip() or "nan") for i in range(0, 80, 16)]
                prn, lost = int(names[3 * k + 1 : 3 * k + 3]), record[14] in "1357"
                rows.append((seconds(*line[10:26].split()), prn, values, lost))
        return cls(*map(np.array, zip(*rows, strict=True)))

    def select(self, rows):
        return Rinex(self.time[rows], self.prn[rows], self.values[rows], self.lost[rows])

    def without(self, *columns):
        values = self.values.copy()
        values[:, columns] = np.nan
        return replace(self, values=values)

    def _epochs(self):
        times, first = np.unique(self.time, return_index=True)
        return zip(times, np.split(np.arange(len(self.time)), first[1:]), strict=True)

    def _fields(self, row):
        flag = "5" if self.lost[row] else "4"
        return "".join(" " * 16 if np.isnan(x) else f"{x:14.3f}{flag} " for x in self.values[row])

    def version_2(self):
        text = header(
            ("     2.11           OBSERVATION DATA    G (GPS)", "RINEX VERSION / TYPE"),
            ("     5    L1    L2    P1    P2    C1", "# / TYPES OF OBSERV"),
            ("", "END OF HEADER"),
        )
        for time, rows in self._epochs():
            names = "".join(f"G{prn:02d}" for prn in self.prn[rows])
            names = names if len(rows) <= 12 else f"{names[:36]}\n{'':32}{names[36:]}"
            text += f" 07  3 21 {clock_face(time)}  0{len(rows):3d}{names}\n"
            text += "".join(self._fields(row).rstrip() + "\n" for row in rows)
        return text

    def version_3(self):
        """With a Galileo record in each epoch."""
        text = header(
            ("     3.04           OBSERVATION DATA    M", "RINEX VERSION / TYPE"),
            ("G    5 L1C L2W C1W C2W C1C", "SYS / # / OBS TYPES"),
            ("E    2 C1X L1X", "SYS / # / OBS TYPES"),
            ("", "END OF HEADER"),
        )
        for time, rows in self._epochs():
            text += f"> 2007 03 21 {clock_face(time)}  0{len(rows) + 1:3d}\n"
            text += f"E05{23456789.012:14.3f}  {123456789.012:14.3f}\n"
            text += "".join(f"G{self.prn[r]:02d}{self._fields(r).rstrip()}\n" for r in rows)
        return text


def keep_clocks(text, wanted):
    """The header of a clock file, and the satellite records that `wanted(name, second)` picks."""
    head, end, body = text.partition("END OF HEADER")
    records = [line for line in body.splitlines() if line.startswith("AS")]
    kept = [line for line in records if wanted(line[3:6], seconds(*line.split()[5:8]))]
    return "\n".join([head + end, *kept, ""])


def keep_orbits(text, wanted):
    """The header of an SP3 file, and the epochs that `wanted(second)` picks."""
    head, *epochs = text.removesuffix("EOF\n").split("\n* ")
    kept = [epoch for epoch in epochs if wanted(seconds(*epoch.split()[3:6]))]
    return "\n* ".join([head, *kept]) + "\nEOF\n"
