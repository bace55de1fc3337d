"""What an orbit determination gives back."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import blocknorm as bn
from blocknorm.errors import import_extra
from blocknorm.files import writing
from blocknorm.orbit.formats.lines import PathLike
from blocknorm.orbit.formats.sp3 import format_sp3

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class DeterminedOrbit:
    """The orbit of a satellite's centre of mass, and how it was found.

    `determine` makes one. All times are GPS time, as `datetime64`.

    Attributes
    ----------
    times : numpy.ndarray
        The n evenly spaced epochs of the orbit, of shape `(n,)`.
    positions : numpy.ndarray
        The positions in metres, of shape `(n, 3)`, in the Earth-fixed frame of the GPS orbits.
        Kinematic ones are NaN at epochs with too few satellites.
    velocities : numpy.ndarray
        The velocities in m/s, of shape `(n, 3)`, in the same frame. A kinematic orbit has NaN.
    clocks : numpy.ndarray
        The receiver's clock offsets in seconds, of shape `(n,)`. They are NaN at epochs with no
        data.
    pulse_times : numpy.ndarray
        The times of the p velocity pulses, of shape `(p,)`. With other dynamics p is 0.
    pulses : numpy.ndarray
        The pulses in m/s, of shape `(p, 3)`: radial, along-track and cross-track.
    phase_times : numpy.ndarray
        The time tags of the m phase observations used, of shape `(m,)`.
    phase_residuals : numpy.ndarray
        The residuals of these ionosphere-free phases in metres, of shape `(m,)`. They include the
        errors of coarse GPS clocks, which the residuals of `solution` do not.
    reference_times : numpy.ndarray or None
        The k epochs at which the orbit was compared with the reference, of shape `(k,)`, or None if
        no reference was given.
    differences : numpy.ndarray or None
        The orbit minus the reference in metres, of shape `(k, 3)`: radial, along-track and
        cross-track. It is None if no reference was given.
    summary : dict
        The counts, rejections, statistics and warnings of the run and the time of each stage, as
        JSON values in metres and seconds. For example, `phase_rms` is the root mean square of the
        phase residuals, and `reference` holds the statistics of `differences`.
    equations : NormalEquations
        The normal equations of the last iteration. The times of their groups are seconds since
        `equations.metadata["origin"]`.
    solution : Solution
        The solution of these equations. Its corrections are tiny, since the iteration has
        converged, and its covariances are those of the orbit. For a kinematic orbit, they are the
        corrections to the orbit with pulses.
    acceleration_times : numpy.ndarray or None
        With accelerations, the times at which the q intervals start, of shape `(q,)`.
    accelerations : numpy.ndarray or None
        These in m/s², of shape `(q, 3)`: radial, along-track and cross-track.
    covariances : numpy.ndarray or None
        For a kinematic orbit, the covariance matrix of each position in m², of shape `(n, 3, 3)`
        and in the same frame. Those between epochs come from `solution`.
    """

    times: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    clocks: np.ndarray
    pulse_times: np.ndarray
    pulses: np.ndarray
    phase_times: np.ndarray
    phase_residuals: np.ndarray
    reference_times: np.ndarray | None
    differences: np.ndarray | None
    summary: dict[str, Any]
    equations: bn.NormalEquations
    solution: bn.Solution
    acceleration_times: np.ndarray | None = None
    accelerations: np.ndarray | None = None
    covariances: np.ndarray | None = None

    def write_sp3(self, path: PathLike, *, satellite: str = "L01") -> None:
        """Write positions, velocities and the receiver's clock as SP3-c.

        A kinematic orbit has no velocities. Each position is followed by its standard deviations
        and correlations, and a missing one is written as zeros, as the format asks.

        Parameters
        ----------
        path : str or path
            The file to write. It is replaced atomically, and packed if its name ends in `.gz`.
        satellite : str
            The satellite's identifier in the file: a capital letter and two digits.

        Raises
        ------
        InputError
            If `satellite` has another form.
        FileError
            If the file cannot be written.
        """
        require_identifier(satellite)
        states, frame = np.hstack([self.positions, self.velocities]), self.summary["frame"]
        text = format_sp3(
            self.times, states, self.clocks, self.covariances, name=satellite, frame=frame
        )
        with writing(path) as file:
            file.write(text.encode("ascii", "replace"))

    def plot(self) -> Figure:
        """Draw the differences from the reference, the phase residuals and the pulses.

        In place of pulses it draws the accelerations, or a kinematic position's standard deviation.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which has no panel of differences if no reference was given. Keep it with
            its `savefig` method.

        Raises
        ------
        MissingExtraError
            If Matplotlib, which comes with the `plot` extra, is not installed.
        """
        panels = [
            ("Orbit minus reference (cm)", self.reference_times, self.differences, 1e2),
            ("Phase residuals (mm)", self.phase_times, self.phase_residuals, 1e3),
            ("Accelerations (nm/s²)", self.acceleration_times, self.accelerations, 1e9),
        ]
        if self.covariances is not None:
            sigmas = np.sqrt(np.trace(self.covariances, axis1=1, axis2=2))
            panels.append(("Standard deviation (cm)", self.times, sigmas, 1e2))
        elif self.accelerations is None:
            panels.append(("Pulses (mm/s)", self.pulse_times, self.pulses, 1e3))
        drawn = [(label, t, k * y) for label, t, y, k in panels if t is not None and y is not None]
        figure = import_extra("matplotlib.figure", "plot").Figure(
            figsize=(10, 2.6 * len(drawn)), layout="constrained"
        )
        midnight, lines = self.times[0].astype("datetime64[D]"), []
        for axes, (label, times, values) in zip(
            figure.subplots(len(drawn), sharex=True), drawn, strict=True
        ):
            hours = (times - midnight) / np.timedelta64(1, "h")
            if values.ndim == 1:
                axes.plot(hours, values, ".", color="0.3", markersize=1, rasterized=True)
            else:
                lines = axes.plot(hours, values, linewidth=0.9)
            axes.set(ylabel=label, xmargin=0.01)
            axes.grid(alpha=0.3)
        axes.set_xlabel(f"Hours of {midnight}, GPS time")
        names = ["radial", "along-track", "cross-track"]
        if lines:
            figure.legend(lines, names, loc="outside upper center", ncols=3, frameon=False)
        figure.get_layout_engine().set(w_pad=0.2)  # else the widest label is cut at the edge
        return figure

    def __repr__(self) -> str:
        summary, reference = self.summary, self.summary["reference"]
        distance = f", {1e2 * reference['rms_3d']:.2f} cm from the reference" if reference else ""
        return (
            f"<DeterminedOrbit: {summary['start']} to {summary['end']}, "
            f"phase RMS {1e3 * summary['phase_rms']:.1f} mm{distance}>"
        )


def require_identifier(satellite: object) -> None:
    if not (isinstance(satellite, str) and re.fullmatch(r"[A-Z][0-9]{2}", satellite)):
        raise bn.InputError(f"satellite must be a letter and two digits, as L01, not {satellite!r}")
