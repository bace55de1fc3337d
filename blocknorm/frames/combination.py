"""From files to a frame: read, adjust, weight, test, and adjust again."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any

import numpy as np

from blocknorm.adjust.variance_components import iterate_factors
from blocknorm.arguments import checks, times
from blocknorm.arguments.units import YEAR
from blocknorm.combine.repeats import warn_of_repeats
from blocknorm.compiled.threads import blas_in_one_thread
from blocknorm.errors import InputError, InputTypeError, gathering_warnings, memory_errors, warn
from blocknorm.files import PathLike
from blocknorm.formats.sinex.parameters import NO_EPOCH, read_epoch, write_epoch
from blocknorm.frames.adjustment import LOOSE, Adjustment
from blocknorm.frames.breaks import read_breaks
from blocknorm.frames.datum import Datum, Words
from blocknorm.frames.frame import Frame
from blocknorm.frames.helmert import NAMES
from blocknorm.frames.inputs import Input, Source, read_input
from blocknorm.frames.outliers import Tests, check_stations, worst
from blocknorm.frames.segments import Segments
from blocknorm.model.ellipsoid import local_axes
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.printing import listing

_IN_MEMORY = 2**27  # bytes of the inputs' matrices, beyond which they go to a temporary file


@memory_errors
def combine_solutions(
    sources: Iterable[Source],
    *,
    helmert: int = 7,
    epoch: np.datetime64 | str | float | None = None,
    discontinuities: PathLike | Iterable[PathLike] | None = None,
    min_span: float | None = None,
    datum: Words | None = None,
    datum_stations: Words | None = None,
    reference: PathLike | None = None,
    constraints: bool = False,
    variances: bool = False,
    threshold: float = 5.0,
    reject: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> Frame:
    """Combine solutions for station positions into one reference frame.

    Each input observes its stations, with its own covariance and its own Helmert parameters. All
    its other parameters are pre-eliminated. The inputs are read one at a time.

    Parameters
    ----------
    sources : sequence of path or NormalEquations
        Solutions or normal equations, as files that `load` reads or as objects. Each needs one
        group of stations, with labels and geocentric a priori positions in metres.
    helmert : int
        The number of parameters for each input: 0, 3 for translations, 6 with rotations, or 7 with
        the scale.
    epoch : datetime64 or str or float, optional
        The time of the frame's positions: a date, a decimal year, or a SINEX epoch. With it,
        velocities are estimated too. Without it, each position holds for its inputs' mean time.
    discontinuities : str or path or a sequence of them, optional
        Files with the block SOLUTION/DISCONTINUITY. A site gets a new position at each break, and
        a new velocity only where a file says so. A site that none lists gets a position for each
        solution number that the inputs give it.
    min_span : float, optional
        A velocity that is seen over fewer years is constrained to 0 by 0.1 m/y, and its station
        takes no part in minimum constraints. The default is half a year, or a quarter of the whole
        series if that is less.
    datum : str or sequence of str, optional
        Which of `translation`, `rotation` and `scale` get minimum constraints. Other Helmert
        parameters get internal constraints: their series have no mean and no trend. The default is
        none; but with a `reference` or `datum_stations` it is all that is free, or else all three.
    datum_stations : str or sequence of str, optional
        The codes, labels or patterns of the stations for minimum constraints. One that starts with
        `^` leaves stations out. The default is all.
    reference : str or path, optional
        A SINEX file to whose estimates minimum constraints refer. It needs no matrix. By default
        they refer to the a priori positions, and to velocities of zero.
    constraints : bool
        Whether to keep the inputs' own constraints. By default they are removed where a file
        allows it.
    variances : bool
        Whether to estimate a variance factor for each input, and weight it accordingly.
    threshold : float
        The statistic from which a station of an input is an outlier. Its square has a chi-squared
        distribution with three degrees of freedom, so one good station in 65,000 exceeds 5.
    reject : bool
        Whether to drop outliers from their inputs, the worst first, until none is left.
    progress : callable, optional
        A function that is called as `progress(done, total)`, at the start and after each input.

    Returns
    -------
    Frame
        The positions and velocities, the Helmert parameters and the residuals.

    Raises
    ------
    InputError
        If an argument is bad, an input has no such stations or too few for its Helmert parameters,
        dates are needed and missing, or too few stations define the datum.
    MemoryLimitError
        If the frame would not fit in memory. That is known once the inputs are read.
    SingularError
        If the inputs share too few stations to be tied to each other.
    BlocknormError
        Any error of `load`, which names the file, or of `estimate_variances`.

    Warns
    -----
    BlocknormWarning
        If inputs keep constraints that cannot be removed, or have velocities, which are not used.
        If stations are seen too briefly, or the inputs span over a year and no epoch is given.
        If an input is given twice, data straddle a break, or a name fits no site or only nearly.
    """
    if isinstance(sources, str | bytes) or not isinstance(sources, Iterable):
        raise InputTypeError(f"sources must be a sequence of paths or equations, not {sources!r}")
    if not (sources := list(sources)):
        raise InputError("there are no solutions to combine")
    if (helmert := checks.natural(helmert, "helmert")) not in (0, 3, 6, 7):
        raise InputError(f"helmert must be 0, 3, 6 or 7, not {helmert}")
    if progress is not None and not callable(progress):
        raise InputTypeError(f"progress must be a function of (done, total), not {progress!r}")
    date, threshold = _date(epoch), checks.positive(threshold, "threshold")
    min_span = None if min_span is None else checks.positive(min_span, "min_span", "y")
    breaks = read_breaks(discontinuities)
    chosen = Datum.of(datum, datum_stations, reference)
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as store:
        inputs, described = _read(
            sources, helmert, store, constraints, progress or (lambda *_: None)
        )
        _check(inputs, constraints, moving=date is not None, dated=date is not None or bool(breaks))
        segments = Segments(inputs, breaks)
        adjustment = Adjustment(inputs, segments, helmert, date, min_span, chosen, described)
        try:
            with gathering_warnings() as messages:  # each solve would repeat them
                tests, factors = _adjusted(adjustment, variances, threshold, reject)
        finally:
            for message in dict.fromkeys(messages):
                warn(message)
        return _frame(adjustment, tests, factors, threshold)


def _date(epoch: object) -> np.datetime64 | None:
    if epoch is None:
        return None
    date: Any = epoch
    if isinstance(epoch, str) and re.fullmatch(r"\d\d:\d{3}:\d{5}", epoch):
        with contextlib.suppress(ValueError):
            date = read_epoch(epoch) or epoch
    elif isinstance(epoch, str | float | int) and re.fullmatch(r"\d{4}(\.\d*)?", str(epoch)):
        year, share = divmod(float(epoch), 1)
        start, end = (np.datetime64(f"{year + k:04.0f}", "s") for k in (0, 1))
        date = start + share * (end - start)
    with contextlib.suppress(InputError):
        if (
            isinstance(date := times.one(date, "epoch"), np.datetime64)
            and write_epoch(date) != NO_EPOCH
        ):
            return date.astype("M8[s]")
    raise InputError(
        "epoch must be a date from 1951 to 2050, as 2020-07-01, 2020.5 or 20:183:00000, "
        f"not {epoch!r}"
    )


def _read(
    sources: Sequence[Source],
    parameters: int,
    store: IO[bytes],
    constraints: bool,
    progress: Callable[[int, int], object],
) -> tuple[list[Input], dict[str, Any]]:
    """The inputs, and what the frame's file is to say of its sites and its technique."""
    inputs, sites, techniques = [], dict[str, Any](), set()
    progress(0, len(sources))
    for k, source in enumerate(sources):
        if not isinstance(source, str | os.PathLike | NormalEquations):
            raise InputTypeError(
                f"source {k} must be a path or equations, not {type(source).__name__}"
            )
        name = f"input {k}" if isinstance(source, NormalEquations) else str(source)
        with blas_in_one_thread():  # NumPy's and SciPy's threads would hinder each other
            each, neq = read_input(source, name, parameters, store, constraints=constraints)
        inputs.append(each)
        for code, blocks in system_of(neq).descriptions.sites.items():
            known = sites.setdefault(code, {"SITE/ID": {}})
            known["SITE/ID"] = blocks.get("SITE/ID", {}) | known["SITE/ID"]
        if isinstance(described := neq.metadata.get("sinex"), dict):
            techniques.add(described.get("header", {}).get("technique", "C"))
        progress(k + 1, len(sources))
    return inputs, {
        "sites": sites,
        "header": {"technique": min(techniques) if len(techniques) == 1 else "C"},
    }


def _check(inputs: Sequence[Input], constraints: bool, *, moving: bool, dated: bool) -> None:
    undated = [each.name for each in inputs if np.isnat(each.times).any()]
    if dated and undated:
        raise InputError(
            f"{undated[0]}: its stations have no dates, which an epoch and breaks need"
        )
    warn_of_repeats([each.name for each in inputs], [{each.identity} for each in inputs])
    if not constraints and (names := [each.name for each in inputs if each.constrained]):
        warn(f"the constraints of {listing(names, 3)} are kept, since they cannot be removed")
    if names := [each.name for each in inputs if each.has_velocities]:
        warn(f"the velocities of {listing(names, 3)} are pre-eliminated: only positions count")
    merged = [each.name for each in inputs if each.merged_times]
    if dated and merged:
        warn(
            f"the positions of {listing(merged, 3)} were merged by ignore_times and kept only "
            "their first time, on which velocities and the sides of breaks may now rest"
        )
    years = np.ptp([each.time for each in inputs]).astype(float) / YEAR
    if years > 1 and not moving:
        warn(f"the inputs span {years:.1f} years, in which stations move: give an epoch")


def _adjusted(
    adjustment: Adjustment, variances: bool, threshold: float, reject: bool
) -> tuple[Tests, list[float]]:
    """The tests, with the statistics that dropped stations had; and the variance factors."""
    factors, inputs = dict.fromkeys(adjustment.names, 1.0), adjustment.inputs
    entries = [(each, station) for each in inputs for station in range(len(each.labels))]
    dropped = np.full(len(entries), np.nan)
    while True:
        if variances:
            factors = iterate_factors(adjustment.shares, factors, 1e-3, 1000).factors
        else:
            adjustment.solve(factors)
        tests = check_stations(adjustment, threshold, by_input=variances)
        if not reject or not (chosen := worst(adjustment, tests, threshold)).any():
            tests = tests._replace(statistics=np.fmax(dropped, tests.statistics))
            return tests, [factor if variances else np.nan for factor in factors.values()]
        dropped[chosen] = tests.statistics[chosen]
        for each, station in (entries[k] for k in np.flatnonzero(chosen)):
            each.drop(station)


def _frame(adjustment: Adjustment, tests: Tests, factors: list[float], threshold: float) -> Frame:
    inputs, segments = adjustment.inputs, adjustment.segments
    solution, values, std = adjustment.results(tests.vpv)
    table = {
        "name": np.array([each.name for each in inputs], object),
        "time": np.array([each.time for each in inputs]),
        "variance_factor": np.array(factors),
        **dict(zip(NAMES, values.T, strict=False)),
        **{f"{name}_std": column for name, column in zip(NAMES, std.T, strict=False)},
    }
    local = local_axes(segments.apriori)[segments.of_entry] @ tests.residuals[:, :, None]
    residuals = {
        "input": np.repeat(np.arange(len(inputs)), [len(each.labels) for each in inputs]),
        "station": np.array(segments.labels, object)[segments.of_entry],
        "time": segments.times,
        **dict(zip(("east", "north", "up"), 1e3 * local[:, :, 0].T, strict=True)),
        "statistic": tests.statistics,
        "outlier": tests.statistics > threshold,
        "dropped": ~segments.kept(),
    }
    if short := tuple(segments.labels[k] for k in adjustment.short()):
        warn(
            f"too briefly seen for a velocity, which is constrained to 0 by {LOOSE} m/y: "
            f"{listing(short, 30)}"
        )
    return Frame(solution, table, residuals, short)
