"""Printing: small tables, as text and for notebooks, and numbers with metric prefixes."""

from __future__ import annotations

import html
import sys
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """The first column is aligned left, the others right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [[*map(printable, cells)] for cells in (self.header, *self.rows)]
        widths = [max(len(line[k]) for line in lines) for k in range(len(self.header))]
        aligned = (
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        )
        return "\n".join([printable(self.title), *aligned])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        )


def printable(text: str) -> str:
    """With an escape for each letter, as of a user's label, that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def in_units(value: float, unit: str) -> str:
    """A number with a metric prefix, such as `1.25 MB`."""
    prefix = ""
    for larger in "kMGTPE":
        if value < 999.5:
            break
        value, prefix = value / 1000, larger
    return f"{value:.3g} {prefix}{unit}".rstrip()


def listing(names: Sequence[str], most: int = 10) -> str:
    """For a message, such as `A, B and 3 more`."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
