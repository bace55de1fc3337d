"""The outcome of a comparison, as a table, a file or a plot."""

from __future__ import annotations

import csv
import html
import io
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from blocknorm.arguments import words
from blocknorm.errors import FormatError, InputTypeError, UnknownNameError
from blocknorm.files import PathLike, writing
from blocknorm.formats.csv_json import safe_cell
from blocknorm.printing import Table, in_units, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_OURS = "analysis", "conversion", "factorization", "substitution", "covariance"
_THEIRS = "backend_analysis", "backend_factorization", "backend_substitution"
FIELDS = (
    *("name", "plan", "analysis_seconds", "solve_seconds", "covariance_seconds", "seconds"),
    *("memory", "sigma0", "difference", "backward_error", "skipped"),
    *(f"{phase}_seconds" for phase in (*_OURS[1:4], *_THEIRS, "backend")),
    *("runs", "spread", "measured_memory", "nonzeros", "flops", "converged", "rank_probed"),
)
_SIZES: dict[str, tuple[str, Callable[[float], str]]] = {
    "nonzeros": ("nonzeros", lambda count: in_units(count, "")),
    "flops": ("flops", lambda count: in_units(count, "")),
    "memory": ("predicted", lambda size: in_units(size, "B")),
    "measured_memory": ("measured", lambda size: in_units(size, "B")),
    "sigma0": ("sigma0", "{:#.7g}".format),
    "difference": ("difference/std", "{:.1e}".format),
    "backward_error": ("backward error", "{:.1e}".format),
}


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{1e3 * seconds:,.2f}"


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
        tables = "\n\n".join(table.text() for table in (self._times(), self._sizes()))
        return "\n".join([tables, *map(printable, self._footnotes())])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._footnotes())
        return "".join([self._times().html(), self._sizes().html(), *notes])

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dict for each plan, as `pandas.DataFrame` takes them.

        `name` is the row's name, and `plan` is the text of the plan; for `auto`, of the plan that
        was chosen. `skipped` is the reason why the plan did not run. Any value that is unknown, was
        not measured or does not apply is None.

        `seconds` is the sum of `analysis_seconds`, `solve_seconds` and `covariance_seconds`, over
        so many `runs`, and `spread` is the slowest run less the fastest, as a share of it.
        `solve_seconds` is in turn the sum of blocknorm's `conversion_seconds`,
        `factorization_seconds` and `substitution_seconds`, and of `backend_seconds`. That is a
        sparse backend's own time for one right-hand side: `backend_analysis_seconds`,
        `backend_factorization_seconds` and `backend_substitution_seconds`.

        `memory` is the predicted peak in bytes, and `measured_memory` is how far the process grew,
        which only Linux tells. `nonzeros` and `flops` are those of the factor. `converged` is False
        for a backend that left a residual, and `rank_probed` for one that declined the rank probe.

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
            rows = ([safe_cell(row[key]) for key in FIELDS] for row in self._rows)
            csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([FIELDS, *rows])
        with writing(path) as file:
            file.write(text.getvalue().encode(errors="backslashreplace"))

    def plot(self) -> Figure:
        """Draw the time that each plan took in each phase, and its memory.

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

    def plot_accuracy(self) -> Figure:
        """Draw each plan's backward error, and its difference from the first, against its time.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. Keep it with its `savefig` method.

        Raises
        ------
        MissingExtraError
            If Matplotlib, which comes with the `plot` extra, is not installed.
        """
        from blocknorm.plots.tradeoffs import plot_accuracy

        return plot_accuracy(self._rows, self._title)

    def _times(self) -> Table:
        """A plan with a sparse backend has a line for each side's share."""
        shown = [p for p in _OURS if any(row[f"{p}_seconds"] is not None for row in self._rows)]
        lines = []
        for row in self._rows:
            ours = [_milliseconds(row[f"{phase}_seconds"]) for phase in shown]
            total = "skipped" if row["skipped"] else _milliseconds(row["seconds"])
            spread = "-" if row["spread"] is None else f"{row['spread']:.0%}"
            if (backend := row["backend_seconds"]) is None:
                lines.append([row["name"], *ours, total, spread])
                continue
            theirs = [_milliseconds(row.get(f"backend_{phase}_seconds")) for phase in shown]
            lines.append([row["name"], *[""] * len(shown), total, spread])
            lines.append(["  blocknorm's part", *ours, _milliseconds(row["seconds"] - backend), ""])
            lines.append(["  the backend's part", *theirs, _milliseconds(backend), ""])
        header = [
            "plan",
            *(phase.replace("zation", "sation") for phase in shown),
            "total ms",
            "spread",
        ]
        return Table(self._title, header, lines)

    def _sizes(self) -> Table:
        shown = [key for key in _SIZES if any(row[key] is not None for row in self._rows)]
        lines = [
            [row["name"], *("-" if row[k] is None else _SIZES[k][1](row[k]) for k in shown)]
            for row in self._rows
        ]
        header = ["plan", *(_SIZES[key][0] for key in shown)]
        return Table("The factor, the peak memory and the accuracy", header, lines)

    def _footnotes(self) -> list[str]:
        chosen = (row["plan"] for row in self._rows if words.find(row["name"], ["auto"]))
        notes = [f"auto chose '{plan}'." for plan in chosen]
        for row in self._rows:
            if row["skipped"]:
                notes.append(f"{row['name']} was skipped: {row['skipped']}.")
            elif not row["converged"]:
                notes.append(f"{row['name']} has not converged: see its backward error.")
            if not row["rank_probed"]:
                notes.append(f"{row['name']} had the rank probe off, so it may miss a rank defect.")
        return [*notes, *self._notes]


def plot_scaling(comparisons: Iterable[Comparison]) -> Figure:
    """Draw each plan's time against the number of unknowns, over a family of problems.

    A plan with a sparse backend has a second, dotted line for the backend's own part.

    Parameters
    ----------
    comparisons : sequence of Comparison
        One for each problem, in any order. Rows of the same name are joined by a line.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. Keep it with its `savefig` method.

    Raises
    ------
    InputError
        If there are no comparisons, or something else is among them.
    MissingExtraError
        If Matplotlib, which comes with the `plot` extra, is not installed.
    """
    from blocknorm.plots.tradeoffs import plot_growth

    listed = [*comparisons] if isinstance(comparisons, Iterable) else []
    if not listed or not all(isinstance(each, Comparison) for each in listed):
        raise InputTypeError("plot_scaling needs a list of what compare returns")
    return plot_growth([each.summary for each in listed])
