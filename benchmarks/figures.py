"""Plots of the results."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

_RIVALS = {"cholmod first": "CHOLMOD's best case", "lapack first": "LAPACK"}
_TITLES = {
    "day": "GRACE-A day",
    "ladybug": "Ladybug",
    "network": "GNSS network",
    "intel": "Pose graph intel",
    "city": "Pose graph city10000",
    "sphere": "Pose graph sphere",
    "czech": "Czech network",
    "levelling": "Levelling 200,000",
    "volume": "3D grid 50,000",
    "dense": "Dense 5,000",
}


def draw(results: dict[str, dict], folder: Path) -> None:
    if "paper" in results:
        for number, arc in (1, "4 h"), (2, "8 h"):
            paper_figure(results["paper"], arc).savefig(folder / f"figure-{number}.png", dpi=130)
    if shapes := {title: results[case] for case, title in _TITLES.items() if case in results}:
        first_solves(shapes).savefig(folder / "first-solves.png", dpi=130)


def paper_figure(paper: dict, arc: str) -> Figure:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    figure.suptitle(f"{arc} arc: mean of {paper['solves']} solves, analysis included")
    panels = figure.subplots(1, len(paper["seconds"]), sharey=True)
    for axes, (source, arcs) in zip(panels, paper["seconds"].items(), strict=True):
        for (name, seconds), marker in zip(arcs[arc].items(), "os^vD", strict=True):
            times = [1e3 * each for each in seconds]
            axes.semilogy(paper["pulse_minutes"], times, marker=marker, markersize=4, label=name)
        axes.set(title=source, xlabel="minutes between pulses", xticks=paper["pulse_minutes"])
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("milliseconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def first_solves(shapes: dict[str, dict]) -> Figure:
    """`auto` beside the best peer, for each shape of problem."""
    figure = Figure(figsize=(8, 1.4 + 0.55 * len(shapes)), layout="constrained")
    axes, legend = figure.subplots(), {}
    for row, result in enumerate(shapes.values()):
        bars = [("blocknorm, auto", result["first_seconds"]["auto"], -0.2, "C0")]
        for (key, label), colour in zip(_RIVALS.items(), ("C1", "C7"), strict=True):
            if key in result["rival_seconds"]:
                bars.append((label, result["rival_seconds"][key], 0.2, colour))
        for label, seconds, shift, colour in bars:
            legend[label] = axes.barh(row + shift, 1e3 * seconds, 0.38, color=colour, log=True)
            axes.bar_label(legend[label], fmt="{:,.1f}", padding=3, fontsize=8)
    axes.set_yticks(range(len(shapes)), shapes)
    axes.set_xlabel("milliseconds for a first solve from normal equations, analysis included")
    axes.set_xlim(1, 2 * axes.get_xlim()[1])
    axes.invert_yaxis()
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=3, frameon=False)
    return figure
