"""The result of a combination."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from blocknorm.frames import helmert
from blocknorm.printing import Table
from blocknorm.solution.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = dict[str, np.ndarray]
_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """A reference frame, as `combine_solutions` makes it. It prints as a short report.

    Its tables are dictionaries of columns, as `pandas.DataFrame` takes them.

    Attributes
    ----------
    solution : Solution
        The groups `station` and, with an epoch, `velocity`, in metres and metres per year. Each has
        one block for each site between two breaks. `save` writes it as SINEX, with the data spans.
    inputs : dict of str to numpy.ndarray
        A row for each input: its `name` and `time`, its `variance_factor`, which is NaN unless it
        was estimated, and its Helmert parameters from the frame to the input. These are `tx`, `ty`
        and `tz` in mm, `rx`, `ry` and `rz` in mas, and `scale` in ppb, as far as it has them. Their
        standard deviations are `tx_std` and so on.
    residuals : dict of str to numpy.ndarray
        A row for each station of each input: the number of the `input`, the `station`'s label in
        the frame, its `time`, and `east`, `north` and `up` in mm, as frame less input. Then the
        `statistic` of its test, which is NaN if nothing checks it, whether it is an `outlier`, and
        whether it was `dropped`.
    short_spans : tuple of str
        The labels of the stations that were seen too briefly for a velocity.
    """

    solution: Solution
    inputs: Columns
    residuals: Columns
    short_spans: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Frame: {self._headline()}>"

    def __str__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def plot_helmert(self) -> Figure:
        """Draw the series of the Helmert parameters, with their standard deviations.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. Keep it with its `savefig` method.

        Raises
        ------
        InputError
            If the inputs have no Helmert parameters.
        MissingExtraError
            If Matplotlib, which comes with the `plot` extra, is not installed.
        """
        from blocknorm.plots.series import plot_helmert

        return plot_helmert(self.inputs, self._units())

    def plot_residuals(self, site: str | None = None) -> Figure:
        """Draw the residuals in east, north and up against time, with the outliers marked.

        Parameters
        ----------
        site : str, optional
            The code of one site. The default is all.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. Keep it with its `savefig` method.

        Raises
        ------
        InputError
            If there is no such site.
        MissingExtraError
            If Matplotlib, which comes with the `plot` extra, is not installed.
        """
        from blocknorm.plots.series import plot_residuals

        return plot_residuals(self.residuals, site)

    def _units(self) -> dict[str, str]:
        pairs = zip(helmert.NAMES, helmert.UNITS, strict=True)
        return {name: unit for name, unit in pairs if name in self.inputs}

    def _headline(self) -> str:
        solution = self.solution
        counts = f"{solution.groups[0].count} positions from {len(self.inputs['name'])} inputs"
        return f"{counts}; sigma0 {solution.sigma0:.6g}, dof {solution.dof}"

    def _tables(self) -> list[Table]:
        inputs, residuals = self.inputs, self.residuals
        titles = {name: f"{name}, {unit}" for name, unit in self._units().items()}
        if np.isfinite(inputs["variance_factor"]).any():
            titles["variance_factor"] = "variance factor"
        rows = [
            [name, *(f"{inputs[key][k]:.3f}" for key in titles)]
            for k, name in enumerate(inputs["name"])
        ]
        tables = [Table(f"Frame of {self._headline()}", ["input", *titles.values()], _first(rows))]
        bad, keys = np.flatnonzero(residuals["outlier"]), ("east", "north", "up", "statistic")
        rows = [
            [
                inputs["name"][residuals["input"][k]],
                residuals["station"][k],
                *(f"{residuals[key][k]:.1f}" for key in keys),
            ]
            for k in bad[np.argsort(-residuals["statistic"][bad])]
        ]
        title = f"{len(bad)} outliers, of which {residuals['dropped'].sum()} were dropped"
        header = ["input", "station", "east, mm", "north, mm", "up, mm", "statistic"]
        return tables + [Table(title, header, _first(rows))] * bool(rows)


def _first(rows: list[list[str]]) -> list[list[str]]:
    if len(rows) <= _SHOWN:
        return rows
    return [*rows[:_SHOWN], [f"and {len(rows) - _SHOWN} more", *[""] * (len(rows[0]) - 1)]]
