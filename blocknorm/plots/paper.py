"""The paper's figures 1 and 2: time against the spacing of the pulses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from blocknorm.plots import logarithmic, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_experiment(results: dict[str, Any]) -> Figure:
    figure, minutes = new_figure(9, 4.2), results["pulse_minutes"]
    panels = figure.subplots(1, len(results["arcs"]), sharey=True)
    for number, (axes, arc) in enumerate(zip(panels, results["arcs"], strict=True), 1):
        for (name, seconds), marker in zip(arc["seconds"].items(), "soD", strict=True):
            axes.plot(minutes, [1e3 * t for t in seconds], marker=marker, markersize=4, label=name)
        title = f"Figure {number}: an arc of {arc['hours']} h"
        axes.set(title=title, xlabel="minutes between pulses", xticks=minutes)
        axes.grid(alpha=0.3)
    logarithmic(panels[0], "y")
    panels[0].set_ylabel("milliseconds, analysis included")
    panels[0].legend(frameon=False)
    return figure
