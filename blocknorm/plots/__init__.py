"""Pictures. They need the `plot` extra, and leave pyplot's state alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

from blocknorm.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> Figure:
    figures = import_extra("matplotlib.figure", "plot")
    return figures.Figure(figsize=(width, height), layout="constrained")


def literally(text: str) -> str:
    """A user's name for something, kept from being read as mathematics."""
    return text.replace("$", r"\$")
