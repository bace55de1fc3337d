"""From standard files to a precise orbit: the chain of work."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

import blocknorm as bn
from blocknorm.arguments import checks, words
from blocknorm.arguments import times as timing
from blocknorm.errors import gathering_warnings, import_extra
from blocknorm.orbit.estimation.adjustment import Adjustment, Settings
from blocknorm.orbit.estimation.first_orbit import first_orbit, point_positions
from blocknorm.orbit.estimation.kinematic import solve_kinematic
from blocknorm.orbit.estimation.reference_orbit import Reference
from blocknorm.orbit.estimation.summary import doubts, summarise
from blocknorm.orbit.estimation.tracking import (
    choose_epochs,
    covered_epochs,
    mismatches,
    require_two_frequencies,
    tabulate,
)
from blocknorm.orbit.formats.antex import read_antex
from blocknorm.orbit.formats.clock import read_clocks
from blocknorm.orbit.formats.icgem import read_gravity
from blocknorm.orbit.formats.lines import PathLike
from blocknorm.orbit.formats.rinex import read_observations
from blocknorm.orbit.formats.sp3 import read_sp3
from blocknorm.orbit.models.constellation import Constellation, merge
from blocknorm.orbit.models.dynamics import Grid
from blocknorm.orbit.models.earth import SECOND, Earth
from blocknorm.orbit.progress import Progress
from blocknorm.orbit.result import DeterminedOrbit
from blocknorm.orbit.sampling import dynamic_orbit, kinematic_orbit

_STEP = 5.0  # seconds, for the integrator


def determine(
    observations: PathLike,
    *,
    sp3: PathLike | Sequence[PathLike],
    clk: PathLike | Sequence[PathLike] | None = None,
    antex: PathLike,
    gravity: PathLike,
    antenna_offset: ArrayLike = (0.0, 0.0, 0.0),
    reference: PathLike | None = None,
    start: str | datetime.datetime | np.datetime64 | None = None,
    hours: float | None = None,
    sampling: float = 30,
    mask: float = 5,
    pulse_minutes: float = 6,
    pulse_sigma: float | None = None,
    phase_sigma: float = 0.005,
    code_sigma: float = 0.5,
    degree: int = 120,
    empirical: bool = True,
    dynamics: str = "pulses",
    pattern: bool = True,
    plan: str | bn.Plan = "rapid",
    max_iterations: int = 16,
    progress: Callable[[str], None] | None = None,
) -> DeterminedOrbit:
    """Determine the orbit of a low satellite from its own GPS receiver.

    By default the orbit follows a force model, and small estimated velocity pulses take up what the
    model lacks. This function needs the `orbit` extra. Any file may be packed by gzip, `compress`,
    bzip2 or ZIP. Nothing is downloaded or written.

    Parameters
    ----------
    observations : str or path
        The receiver's file in RINEX 2 or 3, plain or Hatanaka-compressed, with GPS code and phase
        on L1 and L2.
    sp3 : str or path or sequence of them
        The SP3 files of precise GPS orbits.
    clk : str or path or sequence of them, optional
        The RINEX clock files that belong to those orbits. Without them the coarse clocks of the SP3
        files are used.
    antex : str or path
        The ANTEX file of the GPS antennas, in the model that the orbits and clocks were made with.
    gravity : str or path
        A gravity field in the ICGEM format.
    antenna_offset : array_like
        The vector from the centre of mass to the antenna's ionosphere-free phase centre, of shape
        `(3,)`: radial, along-track and cross-track, in metres.
    reference : str or path, optional
        An SP3 orbit to compare with. It has no part in the solution.
    start : str or datetime or numpy.datetime64, optional
        The beginning of the arc in GPS time and without a time zone, as in `2007-03-21T06:00`. The
        default is the first epoch.
    hours : float, optional
        The length of the arc in hours. By default it goes as far as the observations and the GPS
        orbits and clocks do.
    sampling : float
        The time between the epochs used, and between those of the result, in seconds from 0.01 to
        3600.
    mask : float
        The lowest elevation used, in degrees.
    pulse_minutes : float
        The time between velocity pulses, or for which an acceleration lasts, in minutes. It must be
        at least a second.
    pulse_sigma : float, optional
        The a priori standard deviation of each component of a pulse, in m/s. The default is
        `1e-5 * sqrt(pulse_minutes)`, loosened where the pulses turn out to be larger. For an
        acceleration it holds for the change of velocity that this brings about.
    phase_sigma, code_sigma : float
        The standard deviations of the ionosphere-free phase and code at the zenith, in metres.
    degree : int
        The highest degree of the gravity field to use, at least 2. A file that ends sooner is used
        in full.
    empirical : bool
        Whether also to estimate accelerations that stand for drag and radiation pressure. Five are
        in the state of the orbit's chain, which then has 11 parameters instead of 6. A steady one
        across the track is the group `push`.
    dynamics : str
        What the orbit is made of. With `pulses` the velocity jumps at even times. With
        `accelerations` it is continuous, and the state has three more parameters, which are
        constant from one such time to the next. With `kinematic` each epoch has a position of its
        own; an orbit with pulses is found first, but serves only to screen and to linearise.
    pattern : bool
        Whether to estimate the pattern of the receiver's antenna from the phase residuals, and
        corrections to its offset: the groups `antenna_height`, `antenna_side` and `code_offset`.
        With coarse GPS clocks, `code_offset` is estimated in any case.
    plan : str or Plan
        The plan by which the normal equations of each iteration are solved, as in `solve`. The
        kinematic positions have a plan of their own.
    max_iterations : int
        The most iterations allowed. The iteration ends when the orbit moves by less than a
        millimetre.
    progress : callable, optional
        A function, such as `print`, that is called with a line of text at each stage and iteration.

    Returns
    -------
    DeterminedOrbit
        The orbit, with its residuals, its statistics and its last normal equations.

    Raises
    ------
    InputError
        If an option is out of range, the GPS orbits or clocks are of another day, the data have
        only one frequency, or the file is that of a receiver on the ground.
    FileError
        If a file cannot be opened.
    FormatError
        If the content of a file cannot be read.
    ConvergenceError
        If the iteration does not settle, or most phases fit no orbit.
    MissingExtraError
        If the `orbit` extra is not installed.
    BlocknormError
        Any error of `solve` for the normal equations of an iteration.

    Warns
    -----
    BlocknormWarning
        If the arc is shortened, no clock file is given, antennas are missing, or the fit gives
        cause for doubt, as with a large sigma0, a long gap or a likely manoeuvre.
    """
    hours = None if hours is None else checks.positive(hours, "hours", "h")
    sampling = checks.positive(sampling, "sampling", "s")
    pulse_minutes = checks.positive(pulse_minutes, "pulse_minutes", "min")
    degree = checks.natural(degree, "degree", 2)
    if pulse_sigma is not None:
        pulse_sigma = checks.positive(pulse_sigma, "pulse_sigma", "m/s")
    if 60 * pulse_minutes < 1 or not 0.01 <= sampling <= 3600:
        raise bn.InputError("pulses must be 1 s or more apart, and sampling from 0.01 to 3600 s")
    dynamics = words.one_of(dynamics, ("pulses", "accelerations", "kinematic"), "dynamics")
    settings = Settings(
        plan=plan,
        antenna_offset=_offset(antenna_offset),
        sampling=sampling,
        mask=checks.elevation(mask, "mask"),
        phase_sigma=checks.positive(phase_sigma, "phase_sigma", "m"),
        code_sigma=checks.positive(code_sigma, "code_sigma", "m"),
        pulse_sigma=pulse_sigma,
        empirical=bool(empirical),
        pattern=bool(pattern),
        max_iterations=checks.natural(max_iterations, "max_iterations", 1),
    )
    begin, run = _date(start), Progress(progress)
    for module in "erfa", "astropy_iers_data":
        import_extra(module, "orbit")

    with run.stage("read", "reading the files"), gathering_warnings() as remarks:
        records = read_observations(_path("observations", observations))
        require_two_frequencies(records)
        ephemerides = [read_sp3(path) for path in _paths("sp3", sp3)]
        positions = merge(each.positions for each in ephemerides)
        clocks = [read_clocks(path) for path in _paths("clk", clk)]
        offsets = merge(clocks or [each.clocks for each in ephemerides])
        if not clocks:
            run.warn("with no clock file the SP3's coarse clocks are used: expect larger errors")
        epochs = choose_epochs(records.time, begin, hours, sampling)
        epochs, notes = covered_epochs(epochs, {"GPS orbits": positions, "GPS clocks": offsets})
        run.warn(*notes)
        earth = Earth(_round_down(epochs[0], sampling), (epochs[-1] - epochs[0]) / SECOND)
        end = float(earth.seconds(epochs[-1]))
        antennas = read_antex(_path("antex", antex))
        gps = Constellation.around(earth, end, positions, offsets, antennas)
        field = read_gravity(_path("gravity", gravity), degree=degree, time=epochs[0])
        other = None if reference is None else Reference.read(_path("reference", reference), epochs)
        run.warn(*remarks, *mismatches(ephemerides, antennas))
        tracking, dropped = tabulate(records, epochs, gps)
        if dropped["no_antenna"]:
            run.warn(f"{antex} lacks the antennas for {dropped['no_antenna']:,} observations")

    with run.stage("first_orbit", "fitting a first orbit to the code"):
        grid = Grid.covering(end, spacing=60.0 * pulse_minutes, step=_STEP)
        trajectory = first_orbit(
            grid, *point_positions(tracking, gps), earth, field, steady=dynamics == "accelerations"
        )

    with run.stage("adjustment", "adjusting code and phase"):
        adjustment = Adjustment(tracking, trajectory, gps, field, settings)
        iterations = adjustment.converge(run.report)
        run.warn(*doubts(adjustment))
        kinematic = solve_kinematic(adjustment) if dynamics == "kinematic" else None

    summary = {
        "start": str(epochs[0].astype("datetime64[s]")),
        "end": str(epochs[-1].astype("datetime64[s]")),
        "frame": ephemerides[0].frame,
        "dynamics": dynamics,
        "plan": str(plan),
        "gravity_degree": field.degree,
        "iterations": iterations,
        **summarise(adjustment),
        "skipped": {
            "other_constellations": records.skipped,
            **dropped,
            "below_mask": len(tracking.time) - len(adjustment.tracking.time),
        },
        "seconds": run.seconds,
        "warnings": run.warnings,
    }
    if kinematic is None:
        return dynamic_orbit(adjustment, other, summary)
    return kinematic_orbit(adjustment, kinematic, other, summary, run.warn)


def _round_down(date: np.datetime64, step: float) -> np.datetime64:
    return date - (date - date.astype("datetime64[D]")) % np.timedelta64(round(1e9 * step), "ns")


def _path(name: str, path: object) -> PathLike:
    if not isinstance(path, str | os.PathLike):
        raise bn.InputError(f"{name} must be the path of a file, not {path!r}")
    return path


def _paths(name: str, paths: object) -> list[PathLike]:
    if paths is None:
        return []
    if isinstance(paths, Iterable) and not isinstance(paths, str):
        return [_path(name, path) for path in paths]
    return [_path(name, paths)]


def _offset(values: ArrayLike) -> np.ndarray:
    offset = checks.floats(values, "antenna_offset", "m")
    if offset.shape == (3,) and np.all(np.abs(offset) < 100):
        return offset
    raise bn.InputError(
        "antenna_offset must be three lengths in metres, each under 100 "
        f"(radial, along-track, cross-track), not {values!r}"
    )


def _date(start: str | datetime.datetime | np.datetime64 | None) -> np.datetime64 | None:
    """A time zone is refused: it would suggest UTC, which is some seconds off."""
    if start is None:
        return None
    date = None if timing.has_zone(start) else timing.one(start, "start")
    if isinstance(date, np.datetime64) and 1980 <= 1970 + date.astype("M8[Y]").astype(int) < 2200:
        return date.astype("M8[ns]")
    raise bn.InputError(
        f"start must be a GPS time with no zone, as 2007-03-21T06:00, not {start!r}"
    )
