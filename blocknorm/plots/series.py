"""The series of a combination: Helmert parameters, and residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from blocknorm.errors import InputError, UnknownNameError
from blocknorm.model.sites import Site, SiteIndex
from blocknorm.plots import literally, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Columns = Mapping[str, np.ndarray]


def plot_helmert(inputs: Columns, units: Mapping[str, str]) -> Figure:
    if not units:
        raise InputError("the inputs have no Helmert parameters to draw")
    figure = new_figure(9, 1 + 1.2 * len(units))
    panels = figure.subplots(len(units), sharex=True)
    x = _abscissa(panels[-1], inputs["time"], np.arange(len(inputs["time"])))
    for axes, (name, unit) in zip(panels, units.items(), strict=True):
        axes.errorbar(x, inputs[name], inputs[f"{name}_std"], fmt=".", ecolor="0.7", markersize=4)
        axes.set_ylabel(f"{name}, {unit}")
        axes.grid(alpha=0.3)
    panels[0].set_title("Helmert parameters from the frame to each input")
    figure.align_ylabels()
    return figure


def plot_residuals(residuals: Columns, site: str | None) -> Figure:
    labels, entry = np.unique(residuals["station"], return_inverse=True)
    index = SiteIndex(map(Site.of, labels))
    shown = np.isin(entry, index.matching("*" if site is None else str(site)))
    if not shown.any():
        raise UnknownNameError(f"the frame has no site {site!r}")
    figure, bad = new_figure(9, 6), residuals["outlier"]
    panels = figure.subplots(3, sharex=True)
    x, size = (
        _abscissa(panels[-1], residuals["time"], residuals["input"]),
        np.clip(100 / shown.sum() ** 0.5, 1, 5),
    )
    for axes, name in zip(panels, ("east", "north", "up"), strict=True):
        good, v = shown & ~bad, residuals[name]
        axes.plot(x[good], v[good], ".", markersize=size, rasterized=good.sum() > 5000)
        axes.plot(x[shown & bad], v[shown & bad], "x", color="C3", label="outlier")
        axes.set_ylabel(f"{name}, mm")
        axes.grid(alpha=0.3)
    panels[0].set_title(f"Residuals of {literally(site or 'all stations')}, as frame less input")
    if (shown & bad).any():
        figure.legend(handles=panels[0].lines[1:], loc="outside lower right", frameon=False)
    figure.align_ylabels()
    return figure


def _abscissa(axes: Axes, times: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The dates, unless the inputs are all for one day or have none."""
    from matplotlib import dates, ticker

    if not np.ptp(times) > np.timedelta64(1, "D"):
        axes.set_xlabel("input")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return numbers
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return times
