"""The plot of a comparison."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from blocknorm.plots import literally, logarithmic, new_figure
from blocknorm.printing import in_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PHASES = {"analysis": "^", "solve": "s", "covariance": "v", "backend": "D"}
_LABELS = {"analysis": "our analysis", "solve": "solve", "backend": "backend's part of it"}
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}


def plot_costs(rows: Sequence[dict[str, Any]], title: str, notes: Sequence[str]) -> Figure:
    """Dots rather than bars, since on a log axis neither length nor stacking means anything."""
    names = [literally(textwrap.fill(row["name"], 30, max_lines=5)) for row in rows]
    lines = max(name.count("\n") + 1 for name in names)
    figure = new_figure(10, 2 + max(0.5, 0.2 * (lines + 1)) * len(rows))
    time, memory = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    for k, (phase, marker) in enumerate(_PHASES.items()):  # each in a lane, so that none is hidden
        label = _LABELS.get(phase, phase)
        _dots(time, rows, f"{phase}_seconds", 1e3, 0.16 * (k - 1.5), f"C{k}{marker}", label)
    _dots(time, rows, "seconds", 1e3, 0, "k|", "total", markersize=22, markeredgewidth=2)
    _dots(memory, rows, "memory", 1e-6, -0.1, "ko", "predicted", fillstyle="none")
    _dots(memory, rows, "measured_memory", 1e-6, 0.1, "ko", "measured")

    beside: dict[str, Any] = {"xytext": (8, 0), "textcoords": "offset points", "va": "center"}
    for y, row in enumerate(rows):
        size = row["measured_memory"] or row["memory"]
        memory.annotate(in_units(size, "B"), (max(size, row["memory"]) / 1e6, y), **beside)
        if row["skipped"]:
            time.text(0.02, y, "skipped", transform=time.get_yaxis_transform(), va="center")
        else:
            time.annotate(f"{1e3 * row['seconds']:,.1f}", (1e3 * row["seconds"], y), **beside)
    for axes, label in (time, "milliseconds"), (memory, "peak memory in MB"):
        axes.set_xlabel(label)
        axes.set_xmargin(0.2 if axes is time else 0.5)
        axes.grid(axis="x", alpha=0.3)
        if not axes.lines:
            axes.set_xticks([])
        else:
            logarithmic(axes, "x")
            axes.legend(ncols=5, handletextpad=0.2, columnspacing=1, **_ABOVE)
    time.set_yticks(range(len(rows)), names)
    time.set_ylim(len(rows) - 0.5, -0.5)
    figure.suptitle(title)
    figure.supxlabel("\n".join(textwrap.fill(note, 140) for note in notes), fontsize="small")
    return figure


def _dots(
    axes: Axes,
    rows: Sequence[dict[str, Any]],
    key: str,
    unit: float,
    lane: float,
    style: str,
    label: str,
    **more: Any,
) -> None:
    if points := [(unit * row[key], y + lane) for y, row in enumerate(rows) if row[key]]:
        axes.plot(*zip(*points, strict=True), style, label=label, **more)
