"""Plots of the results."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from blocknorm.plots.paper import plot_experiment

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
        for source, found in results["paper"]["experiments"].items():
            plot_experiment(found).savefig(folder / f"paper-{source}.png", dpi=130)
    if shapes := {title: results[case] for case, title in _TITLES.items() if case in results}:
        first_solves(shapes).savefig(folder / "first-solves.png", dpi=130)


def three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def first_solves(shapes: dict[str, dict]) -> Figure:
    """`rapid` on the day and else `auto`, beside CHOLMOD or LAPACK."""
    figure = Figure(figsize=(8, 1.4 + 0.55 * len(shapes)), layout="constrained")
    axes, legend = figure.subplots(), {}
    for row, result in enumerate(shapes.values()):
        ours = result["first_seconds"]
        bars = [("blocknorm", ours.get("rapid", ours["auto"]), -0.2, "C0")]
        for (key, label), colour in zip(_RIVALS.items(), ("C1", "C7"), strict=True):
            if key in result["rival_seconds"]:
                bars.append((label, result["rival_seconds"][key], 0.2, colour))
        for label, seconds, shift, colour in bars:
            legend[label] = axes.barh(row + shift, 1e3 * seconds, 0.38, color=colour, log=True)
            axes.bar_label(legend[label], fmt=three_digits, padding=3, fontsize=8)
    axes.set_yticks(range(len(shapes)), shapes)
    axes.set_xlabel("milliseconds for a first solve from normal equations, analysis included")
    axes.set_xlim(1, 2 * axes.get_xlim()[1])
    axes.invert_yaxis()
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=3, frameon=False)
    return figure
