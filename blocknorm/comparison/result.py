"""The outcome of a comparison, as a table, a file or a plot."""

from __future__ import annotations

import csv
import html
import io
import json
import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from blocknorm.errors import FormatError, InputTypeError, UnknownNameError
from blocknorm.files import PathLike, writing
from blocknorm.formats.csv_json import safe_cell
from blocknorm.printing import Table, in_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.2f}"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "analysis_seconds": ("analysis", _milliseconds),
    "solve_seconds": ("solve", _milliseconds),
    "covariance_seconds": ("covariance", _milliseconds),
    "seconds": ("total ms", _milliseconds),
    "memory": ("memory", lambda size: in_units(size, "B")),
    "sigma0": ("sigma0", "{:#.7g}".format),
    "difference": ("difference/σ", "{:.1e}".format),
    "backward_error": ("backward error", "{:.1e}".format),
}
FIELDS = "name", "plan", *_COLUMNS, "skipped"


class Comparison:
    """The cost and the agreement of several plans, as `compare` measured them.

    It prints as a table. `comparison[name]` is the one of its `rows` that has this name, and raises
    an `InputError` if there is none.
    """

    def __init__(
        self, rows: Sequence[dict[str, Any]], subject: str, unknowns: int, notes: Sequence[str]
    ) -> None:
        self._rows, self._notes, self._unknowns = rows, notes, unknowns
        self._title = f"{subject}{unknowns:,} unknowns"

    def __getitem__(self, name: str) -> dict[str, Any]:
        for row in self.rows:
            if row["name"] == name:
                return row
        names = ", ".join(repr(row["name"]) for row in self._rows)
        raise UnknownNameError(f"no row is named {name!r}; the names are {names}")

    def __repr__(self) -> str:
        def outcome(row: dict[str, Any]) -> str:
            return "skipped" if row["skipped"] else f"{_milliseconds(row['seconds'])} ms"

        outcomes = ", ".join(f"{row['name']} {outcome(row)}" for row in self._rows)
        return f"<Comparison: {outcomes}>"

    def __str__(self) -> str:
        return "\n".join([self._table().text(), *self._footnotes()])

    def _repr_html_(self) -> str:
        return self._table().html() + "".join(f"<p>{html.escape(n)}</p>" for n in self._footnotes())

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dict for each plan, as `pandas.DataFrame` takes them.

        `name` is the row's name, and `plan` is the text of the plan; for `auto`, of the plan that
        was chosen. `skipped` is the reason why the plan did not run. Any value that is unknown, was
        not measured or does not apply is None.

        `seconds` is the sum of `analysis_seconds`, `solve_seconds` (factorisation and
        back-substitution) and `covariance_seconds`. `memory` is the predicted peak in bytes.

        `sigma0` is that of the solution. `difference` is the largest difference of a correction
        from that of the first plan that ran, in units of its standard deviation. `backward_error`
        is `|b - N x| / (|N| |x| + |b|)`, with N scaled to a diagonal near 1.
        """
        return [dict(row) for row in self._rows]

    @property
    def summary(self) -> dict[str, Any]:
        """The whole comparison as a dict of JSON values.

        `unknowns` is the number of unknowns, `rows` is the list of `rows`, and `notes` is a list of
        remarks on how to read them.
        """
        return {"unknowns": self._unknowns, "rows": self.rows, "notes": [*self._notes]}

    def save(self, path: PathLike) -> None:
        """Write the summary as JSON or the rows as CSV, atomically.

        Parameters
        ----------
        path : str or path
            The file, whose name must end in `.json` or `.csv`. A further `.gz` packs it.

        Raises
        ------
        FormatError
            If the name has another suffix.
        FileError
            If the file cannot be written.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"expected the path of a file, not {type(path).__name__}")
        suffix = re.search(r"\.(json|csv)(\.gz)?$", str(path).lower())
        if suffix is None:
            raise FormatError(f"cannot write a comparison to {path}: it must end in .json or .csv")
        text = io.StringIO()
        if suffix[1] == "json":
            print(json.dumps(self.summary, indent=2, allow_nan=False), file=text)
        else:
            rows = (map(safe_cell, row.values()) for row in self._rows)
            csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([FIELDS, *rows])
        with writing(path) as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))

    def plot(self) -> Figure:
        """Draw the time that each plan took in each phase, and its predicted memory.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. Keep it with its `savefig` method.

        Raises
        ------
        MissingExtraError
            If Matplotlib, which comes with the `plot` extra, is not installed.
        """
        from blocknorm.plots.costs import plot_costs

        return plot_costs(self._rows, self._title, self._notes)

    def _table(self) -> Table:
        shown = [key for key in _COLUMNS if any(row[key] is not None for row in self._rows)]

        def cell(row: dict[str, Any], key: str) -> str:
            absent = "skipped" if key == "seconds" else "-"
            return absent if row[key] is None else _COLUMNS[key][1](row[key])

        rows = [[row["name"], *(cell(row, key) for key in shown)] for row in self._rows]
        return Table(self._title, ["plan", *(_COLUMNS[key][0] for key in shown)], rows)

    def _footnotes(self) -> list[str]:
        chosen = [f"auto chose '{row['plan']}'." for row in self._rows if row["name"] == "auto"]
        skipped = [f"{r['name']} was skipped: {r['skipped']}." for r in self._rows if r["skipped"]]
        return [*chosen, *skipped, *self._notes]
