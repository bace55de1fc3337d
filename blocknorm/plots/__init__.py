"""Pictures. They need the `plot` extra, and leave pyplot's state alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

from blocknorm.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> Figure:
    figures = import_extra("matplotlib.figure", "plot")
    return figures.Figure(figsize=(width, height), layout="constrained")


def logarithmic(axes: Axes, which: str) -> None:
    """Make a filled axis logarithmic, with plain numbers that do not run into each other."""
    from matplotlib import ticker

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high < 4 * low:
        low, high = (
            axes.set_xlim(low / 2, 2 * high) if which == "x" else axes.set_ylim(low / 2, 2 * high)
        )
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def literally(text: str) -> str:
    """A user's name for something, kept from being read as mathematics."""
    return text.replace("$", r"\$")
