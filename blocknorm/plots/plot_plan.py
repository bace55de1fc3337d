"""The picture of a plan."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.analysis.cost import step_costs
from blocknorm.arrays import Ints
from blocknorm.errors import InputError
from blocknorm.factorization.factor import to_factor
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plots import literally, new_figure
from blocknorm.plots.pattern import Pattern, Raster
from blocknorm.printing import in_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INKS = "white", "#f4a582", "#1a1a1a"  # empty, fill, given
_COLOURS = "C0", "C2", "C3", "C4", "C8", "C9", "C5", "C6", "C7"  # the last is for all the rest
_DETAIL = 80  # blocks


def plot_plan(neq: NormalEquations, plan: Plan | str = "auto") -> Figure:
    """Draw the pattern of N and the fill that a plan causes.

    Fill is the elements that were zero and that an elimination makes nonzero. The three panels show
    N group by group, N with its fill in the order of elimination, and a detail of the costliest
    step. Colours along the edges give the groups.

    A swept chain is drawn with its states and links, and any other in its start and inputs, or in
    the local unknowns that stand for these. For a sparse backend, blocknorm's own order stands in
    for the backend's. Where one dot stands for many elements, it has the colour of N if any of them
    belongs to N.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or str
        The order of elimination: a `Plan`, its text, or the name of a preset such as `rapid`. With
        `auto` it is chosen by predicted cost.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. Keep it with its `savefig` method.

    Raises
    ------
    PlanError
        If the plan is malformed or does not fit the equations.
    InputError
        If the equations have no unknowns.
    MissingExtraError
        If Matplotlib, which comes with the `plot` extra, is not installed.
    """
    figure = new_figure(13, 5.1)
    from matplotlib.patches import Patch

    analysis = Analysis(to_factor(system_of(neq)), as_plan(plan))
    if not neq.unknowns:
        raise InputError("the equations have no unknowns, so there is nothing to draw")
    tape = analysis.sparse_model or analysis.tape
    labels, label_of = _labels(neq.groups)
    pattern = Pattern(tape, label_of)
    order, offsets = pattern.order, np.r_[0, np.cumsum(pattern.size[pattern.order])]
    stops = np.r_[0, np.searchsorted(pattern.pivot[order], tape.order.stops[:-1]), len(order)]
    steps = step_costs(tape, None)[-len(tape.stages.stages) :]
    costliest = int(np.argmax([step.flops for step in steps]))
    first = max((stops[costliest] + stops[costliest + 1] - _DETAIL) // 2, 0)

    by_group = pattern.raster(np.argsort(pattern.label, kind="stable"))
    panels = {
        "N, group by group": by_group,
        "in the order of elimination": pattern.raster(order, fill=True),
        "detail": pattern.raster(order[first:][:_DETAIL], start=offsets[first], fill=True),
    }
    given, ordered, _ = row = figure.subplots(1, 3)
    for axes, (title, raster) in zip(row, panels.items(), strict=True):
        _draw(axes, raster)
        axes.set_title(title, fontsize="medium")
    sizes = np.bincount(pattern.label, pattern.size, len(labels))
    _name_spans(given, labels, np.r_[0, np.cumsum(sizes)])
    _name_spans(ordered, [step.step.split()[0] for step in steps], offsets[stops])

    keys = [("N and links" if tape.stages.swept else "N", _INKS[2]), ("fill", _INKS[1])]
    keys += [(labels[k], _COLOURS[k]) for k in np.flatnonzero(sizes)]
    handles = [Patch(color=colour) for _, colour in keys]
    texts = [literally(text) for text, _ in keys]
    figure.legend(handles, texts, loc="outside lower center", ncols=len(keys), frameon=False)
    flops = sum(step.flops for step in analysis.steps)
    cost = f"{in_units(flops, 'flop')}, {in_units(analysis.memory, 'B')}"
    figure.suptitle(literally(f"{textwrap.shorten(str(analysis.plan), 120)}: {cost}"))
    return figure


def _labels(groups: Sequence[Group]) -> tuple[list[str], Ints]:
    """Labels, and each group's number among them: its name, or its kind if names are too many."""
    words = [group.name if len(groups) <= len(_COLOURS) else group.kind for group in groups]
    labels = list(dict.fromkeys(words))
    numbers = np.minimum([labels.index(word) for word in words], len(_COLOURS) - 1)
    if len(labels) > len(_COLOURS):
        labels[len(_COLOURS) - 1 :] = ["others"]
    return labels, numbers


def _draw(axes: Axes, raster: Raster) -> None:
    from matplotlib.colors import ListedColormap

    def paint(x: np.ndarray, y: np.ndarray, values: np.ndarray, colours: Sequence[str]) -> None:
        palette = ListedColormap(colours)
        axes.pcolormesh(x, y, values, cmap=palette, vmin=0, vmax=palette.N, rasterized=True)

    paint(raster.edges, raster.edges, raster.cells, _INKS)
    low, high = raster.edges[[0, -1]]
    # A cell that several groups share is striped in proportion.
    strip, levels = low - (high - low) * np.linspace(0.04, 0.01, 7), np.arange(0.5, 6) / 6
    labels = (np.cumsum(raster.shares, axis=1)[:, :, None] < levels).sum(axis=1)
    paint(raster.edges, strip, labels.T, _COLOURS)
    paint(strip, raster.edges, labels, _COLOURS)
    axes.set(xlim=(strip[0], high), ylim=(high, strip[0]), aspect="equal", yticks=[])
    axes.locator_params(axis="x", nbins=5, integer=True)


def _name_spans(axes: Axes, names: Sequence[str], edges: np.ndarray) -> None:
    """Rule off the spans, and name those that have room."""
    for edge in edges[1:-1]:
        axes.axhline(edge, color="0.6", linewidth=0.5)
        axes.axvline(edge, color="0.6", linewidth=0.5)
    roomy = np.flatnonzero(np.diff(edges) > 0.02 * edges[-1])
    texts = [literally(names[k]) for k in roomy.tolist()]
    axes.set_yticks((edges[roomy] + edges[roomy + 1]) / 2, texts)
