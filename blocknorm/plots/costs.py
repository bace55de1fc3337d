"""The plot of a comparison."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from blocknorm.plots import literally, new_figure
from blocknorm.printing import in_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_costs(rows: Sequence[dict[str, Any]], title: str, notes: Sequence[str]) -> Figure:
    """Dots rather than bars, since on a log axis neither length nor stacking means anything."""
    figure = new_figure(9, 2 + 0.45 * len(rows))
    time, memory = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    ran = {y: row for y, row in enumerate(rows) if not row["skipped"]}
    for phase, marker in ("analysis", "^"), ("solve", "s"), ("covariance", "v"):
        seconds = {y: value for y, row in ran.items() if (value := row[f"{phase}_seconds"])}
        if seconds:
            time.plot([1e3 * each for each in seconds.values()], [*seconds], marker, label=phase)
    totals = [1e3 * row["seconds"] for row in ran.values()]
    time.plot(totals, [*ran], "k|", markersize=14, markeredgewidth=2, label="total")
    memory.plot([row["memory"] / 1e6 for row in rows], range(len(rows)), "ko")

    beside: dict[str, Any] = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
    for y, row in enumerate(rows):
        memory.annotate(in_units(row["memory"], "B"), (row["memory"] / 1e6, y), **beside)
        if row["skipped"]:
            time.text(0.02, y, "skipped", transform=time.get_yaxis_transform(), va="center")
        else:
            time.annotate(f"{1e3 * row['seconds']:,.1f}", (1e3 * row["seconds"], y), **beside)
    for axes, label in (time, "milliseconds"), (memory, "predicted memory in MB"):
        axes.set(xlabel=label, xscale="log" if ran or axes is memory else "linear")
        axes.set_xmargin(0.25 if axes is time else 0.6)
        axes.grid(axis="x", alpha=0.3)
    time.set_yticks(range(len(rows)), [literally(textwrap.fill(row["name"], 30)) for row in rows])
    time.set_ylim(len(rows) - 0.5, -0.5)
    time.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    figure.suptitle(title)
    figure.supxlabel("\n".join(notes), fontsize="small")
    return figure
