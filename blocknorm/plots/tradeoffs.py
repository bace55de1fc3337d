"""Accuracy against time, and time against size. Plans are named in a legend, beside the axes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from blocknorm.plots import literally, logarithmic, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vPX<>"
_MEASURES = {
    "backward_error": "backward error",
    "difference": "difference from the first plan, in σ",
}


def plot_accuracy(rows: Sequence[dict[str, Any]], title: str) -> Figure:
    figure = new_figure(11, 4.2)
    for axes, (key, label) in zip(figure.subplots(1, 2), _MEASURES.items(), strict=True):
        for k, row in enumerate(rows):
            if row[key] is not None:
                axes.plot(1e3 * row["seconds"], row[key], **_style(k), linestyle="", markersize=9)
        if axes.lines:
            logarithmic(axes, "x")
            _logarithmic_with_zero(axes, [row[key] for row in rows if row[key] is not None])
        axes.set(xlabel="milliseconds", ylabel=label)
        axes.grid(alpha=0.3)
    _legend(figure, [row["name"] + " (skipped)" * bool(row["skipped"]) for row in rows])
    figure.get_axes()[0].set_title(title, loc="left")
    return figure


def plot_growth(summaries: Sequence[dict[str, Any]]) -> Figure:
    figure, named = new_figure(9, 5), dict[str, list[tuple[int, dict[str, Any]]]]()
    axes = figure.subplots()
    for summary in sorted(summaries, key=lambda each: each["unknowns"]):
        for row in summary["rows"]:
            named.setdefault(row["name"], []).append((summary["unknowns"], row))
    for k, rows in enumerate(named.values()):
        for key, line in ("seconds", "-"), ("backend_seconds", ":"):
            if points := [(size, 1e3 * row[key]) for size, row in rows if row[key] and size]:
                style: dict[str, Any] = _style(k) | ({"marker": ""} if line == ":" else {})
                axes.plot(*zip(*points, strict=True), linestyle=line, **style)
    if axes.lines:
        logarithmic(axes, "x")
        logarithmic(axes, "y")
    axes.set(xlabel="unknowns", ylabel="milliseconds")
    if any(line.get_linestyle() == ":" for line in axes.lines):
        axes.set_xlabel("unknowns\nDotted lines are the backend's own part.")
    axes.grid(alpha=0.3)
    _legend(figure, [*named])
    return figure


def _logarithmic_with_zero(axes: Axes, values: Sequence[float]) -> None:
    """The first plan does not differ from itself, and must show all the same."""
    if min(values) > 0:
        logarithmic(axes, "y")
        return
    least = 10.0 ** math.floor(math.log10(min(filter(None, values), default=1)))
    axes.set_yscale("symlog", linthresh=least)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(-0.2 * least, 10 * max(*values, least))


def _style(k: int) -> dict[str, Any]:
    """Hollow, so that markers in one place all show."""
    marker = _MARKERS[k % len(_MARKERS)]
    return {"color": f"C{k % 10}", "marker": marker, "fillstyle": "none", "markeredgewidth": 1.5}


def _legend(figure: Figure, names: Sequence[str]) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], linestyle="", **_style(k)) for k in range(len(names))]
    texts = [literally(textwrap.fill(name, 28, max_lines=6)) for name in names]
    figure.legend(handles, texts, loc="outside right center", frameon=False)
