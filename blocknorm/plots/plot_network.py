"""The picture of an adjusted network."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.adjust.ellipses import Ellipses, Points, ends_of, error_ellipses
from blocknorm.arguments import checks
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError
from blocknorm.model.ellipsoid import SEMI_MAJOR_AXIS, geodetic
from blocknorm.model.groups import Selector
from blocknorm.plots import literally, new_figure
from blocknorm.solution.solution import Solution, fit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELLED = 60  # points


def plot_network(
    solution: Solution,
    group: Selector = "station",
    *,
    pairs: ArrayLike | None = None,
    confidence: float | None = None,
    geocentric: bool | None = None,
    magnification: float | None = None,
) -> Figure:
    """Draw a network's points, the lines between those that are tied, and their error ellipses.

    Geocentric points are drawn by longitude and latitude, and each ellipse in its true shape.

    Parameters
    ----------
    solution : Solution
        The adjusted network.
    group : Group or type or str
        The points: one group of two or three coordinates, with a priori values.
    pairs : array_like of int, optional
        Pairs of points, of shape `(m, 2)`, whose relative ellipses are drawn halfway between them.
    confidence : float, optional
        The probability for which the ellipses are drawn, as in `error_ellipses`.
    geocentric : bool, optional
        Whether the coordinates are geocentric, as in `error_ellipses`.
    magnification : float, optional
        How many times the ellipses are enlarged. The default is a round number that suits the net.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. Keep it with its `savefig` method.

    Raises
    ------
    InputError
        In the same cases as `error_ellipses`, or if the points have no a priori values.
    MissingExtraError
        If Matplotlib, which comes with the `plot` extra, is not installed.
    """
    points = Points.of(solution, group, geocentric)
    if points.group.apriori is None or not points.group.count:
        raise InputError(f"{points.group.name!r} has no a priori coordinates to draw")
    if confidence is not None:
        confidence = checks.number(confidence, "confidence")
    figure = new_figure(9, 7)
    from matplotlib.collections import LineCollection

    axes, unit = figure.subplots(), (points.group.units or ["m" * points.geocentric])[0]
    places, aspect, length = _projected(points, axes, unit)
    lines = places[_tied(solution, points)]
    ellipses_of = partial(
        error_ellipses, solution, group, confidence=confidence, geocentric=geocentric
    )
    drawn = [("absolute", "C3", places, ellipses_of())]
    if pairs is not None:
        middles = places[np.array(ends_of(points.group, pairs))].mean(axis=0)
        drawn.append(("relative", "C0", middles, ellipses_of(pairs=pairs)))

    sizes = drawn[0][3].major
    typical = _round(np.quantile(sizes[sizes > 0], 0.75)) if (sizes > 0).any() else 1.0
    if magnification is None:
        spacing = (
            np.ptp(places * [1 / aspect, 1], axis=0).max() / (2 + math.sqrt(len(places))) or 1.0
        )
        magnification = _round(0.3 * spacing / length / typical)
    magnification = checks.positive(magnification, "magnification")
    length *= magnification

    thin = min(1.0, 15 / math.sqrt(len(places)))
    axes.add_collection(LineCollection([*lines], colors="0.7", linewidths=0.7 * thin))
    for label, colour, centres, ellipses in drawn:
        outlines = centres[:, None] + _outlines(ellipses) * length * [aspect, 1]
        axes.add_collection(
            LineCollection([*outlines], colors=colour, linewidths=1.2 * thin, label=label)
        )
    axes.plot(*places.T, "k.", markersize=4 * thin)
    for label, place in zip(
        (points.group.labels or ()) if len(places) <= _LABELLED else (), places, strict=False
    ):
        axes.annotate(
            literally(label), place, xytext=(4, 4), textcoords="offset points", fontsize=8
        )
    axes.set_aspect(aspect, adjustable="datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    _scale_bar(axes, typical * length * aspect, f"{typical:g} {unit}".strip())
    level = "Standard" if confidence is None else f"{100 * confidence:.4g}%"
    axes.set_title(f"{level} error ellipses, enlarged {magnification:,.0f} times")
    if pairs is not None:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _projected(points: Points, axes: Axes, unit: str) -> tuple[Floats, float, float]:
    """Places; how much longer a step north is than one east; and a unit of length, northward."""
    if not points.geocentric:
        axes.set(xlabel=f"east, {unit}".strip(", "), ylabel=f"north, {unit}".strip(", "))
        return (points.positions @ points.axes(points.positions).T)[:, :2], 1.0, 1.0
    longitude, latitude, _ = np.degrees(geodetic(points.positions))
    if np.ptp(longitude % 360) < np.ptp(longitude):  # it lies across the date line
        longitude %= 360
    axes.set(xlabel="longitude, degrees", ylabel="latitude, degrees")
    aspect = (
        1 / max(math.cos(math.radians(np.median(latitude))), 0.05) if np.ptp(latitude) < 60 else 1.0
    )
    assert points.group.apriori is not None
    metres = np.abs(points.positions).max() / np.abs(points.group.apriori).max()
    return np.column_stack([longitude, latitude]), aspect, math.degrees(metres / SEMI_MAJOR_AXIS)


def _tied(solution: Solution, points: Points) -> Ints:
    fit = fit_of(solution)
    g = fit.layout.numbers[points.group.name]
    ends = [
        np.column_stack([t.rows, t.cols])[t.off_diagonal()]
        for t in fit.system.tiles
        if t.a == t.b == g
    ]
    return np.vstack([np.empty((0, 2), np.int64), *ends])


def _outlines(ellipses: Ellipses) -> Floats:
    """East and north, of shape (ellipses, points, 2)."""
    turn, azimuth = np.linspace(0, 2 * np.pi, 41), np.radians(ellipses.azimuth)[:, None]
    along, across = ellipses.major[:, None] * np.cos(turn), ellipses.minor[:, None] * np.sin(turn)
    sin, cos = np.sin(azimuth), np.cos(azimuth)
    return np.stack([along * sin + across * cos, along * cos - across * sin], axis=-1)


def _scale_bar(axes: Axes, length: float, label: str) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    axes.margins(0.08)
    axes.add_artist(
        AnchoredSizeBar(
            axes.transData, length, label, "lower right", color="C3", frameon=False, sep=4
        )
    )


def _round(value: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten."""
    steps = np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(value))
    return float(steps[np.argmin(np.abs(np.log(steps / value)))])
