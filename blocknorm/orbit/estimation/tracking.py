"""From a receiver's file and the products to the table of observations that an arc uses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

import blocknorm as bn
from blocknorm.orbit.formats.antex import Antenna
from blocknorm.orbit.formats.rinex import SIGNALS, Observations
from blocknorm.orbit.formats.sp3 import Ephemeris
from blocknorm.orbit.models.constellation import Constellation, Series
from blocknorm.orbit.models.dynamics import LIGHT
from blocknorm.orbit.models.earth import SECOND
from blocknorm.orbit.models.measurement import FLIGHT, FREQUENCIES, IONOSPHERE_FREE


@dataclass(frozen=True)
class Tracking:
    """Ionosphere-free observations in metres, through each satellite in time order."""

    prn: np.ndarray
    time: np.ndarray  # the receiver's tag, in seconds since the arc's origin
    code: np.ndarray
    phase: np.ndarray
    lock: np.ndarray  # changes wherever the receiver says that it lost count of the cycles

    def select(self, rows: np.ndarray) -> Tracking:
        return Tracking(*(getattr(self, field.name)[rows] for field in fields(self)))


def require_two_frequencies(observations: Observations) -> None:
    present = np.isfinite(observations.values)
    if not present.all(axis=1).any():
        absent = [name for name, seen in zip(SIGNALS, present.any(axis=0), strict=True) if not seen]
        kind = "single-frequency" if present[:, 0].any() != present[:, 1].any() else "incomplete"
        raise bn.InputError(
            f"the observations are {kind}: code and phase on both L1 and L2 are needed, "
            f"and there is no {' or '.join(absent) or 'record with all four'}"
        )


def choose_epochs(
    dates: np.ndarray, start: np.datetime64 | None, hours: float | None, sampling: float
) -> np.ndarray:
    """Within the window, the file's epochs that lie nearest to the multiples of `sampling`."""
    epochs = np.unique(dates)
    seconds = (epochs - epochs[0].astype("datetime64[D]")) / SECOND
    slot = np.round(seconds / sampling)
    distance = np.abs(seconds - slot * sampling)
    order = np.lexsort((distance, slot))
    nearest = order[np.unique(slot[order], return_index=True)[1]]
    interval = np.median(np.diff(seconds)) if len(epochs) > 1 else sampling
    chosen = epochs[nearest[distance[nearest] <= 0.501 * interval]]
    elapsed = (chosen - (epochs[0] if start is None else start)) / SECOND
    chosen = chosen[(elapsed >= 0) & (elapsed < 3600 * (hours or np.inf))]
    if not len(chosen):
        raise bn.InputError(
            f"start, hours and sampling leave no epoch: the observations run {span(epochs)}"
        )
    return chosen


def covered_epochs(epochs: np.ndarray, products: dict[str, Series]) -> tuple[np.ndarray, list[str]]:
    """Drop the epochs before and after each product, and say so."""
    notes = []
    for name, series in products.items():
        if not series:
            raise bn.InputError(f"the {name} hold no GPS satellite")
        dates = np.unique(np.concatenate([times for times, _ in series.values()]))
        inside = epochs[(epochs > dates[0] - SECOND / 2) & (epochs < dates[-1] + SECOND / 2)]
        if len(inside) < min(2, len(epochs)):
            raise bn.InputError(
                f"the {name} are of the wrong day or hours: they run {span(dates)}, "
                f"and the observations {span(epochs)}"
            )
        if len(inside) < len(epochs):
            notes.append(f"the {name} run only {span(dates)}: the arc is shortened to fit")
        epochs = inside
    return epochs, notes


def mismatches(ephemerides: list[Ephemeris], antennas: list[Antenna]) -> Iterator[str]:
    """Where the products name different conventions. Only the year tells models apart."""
    calibrations = {each.model[:5].upper() for each in antennas if each.model[3:5].isdecimal()}
    for model in sorted({each.antenna_model for each in ephemerides}):
        if (
            calibrations
            and model[3:5].isdecimal()
            and model[3:5] not in {c[3:] for c in calibrations}
        ):
            yield (
                f"the GPS orbits were made with the antenna model {model}, but the ANTEX file "
                f"holds {', '.join(sorted(calibrations))}: expect errors of centimetres or more"
            )
    frames = sorted({each.frame for each in ephemerides})
    if len({frame[-2:] for frame in frames}) > 1:
        yield f"the GPS orbits are in different frames: {', '.join(frames)}"


def tabulate(
    observations: Observations, epochs: np.ndarray, gps: Constellation
) -> tuple[Tracking, dict[str, int]]:
    """The usable observations at `epochs`, and how many were dropped for each reason."""
    order = np.lexsort((observations.time, observations.prn))
    prn, dates, values = (
        observations.prn[order],
        observations.time[order],
        observations.values[order],
    )
    tracking = Tracking(
        prn,
        gps.earth.seconds(dates),
        code=values[:, 2:] @ IONOSPHERE_FREE,
        phase=values[:, :2] @ (IONOSPHERE_FREE * LIGHT / FREQUENCIES),
        lock=np.cumsum(observations.lost_lock[order]),  # so that flags between epochs count too
    ).select(np.isin(dates, epochs))

    gaps = gps.gaps(tracking.prn, tracking.time - FLIGHT)
    reasons = {
        "repeated": np.r_[False, (np.diff(tracking.time) == 0) & (np.diff(tracking.prn) == 0)],
        "incomplete": np.isnan(tracking.code + tracking.phase),
        **{f"no_{product}": rows for product, rows in gaps.items()},
    }
    keep, dropped = np.ones(len(tracking.prn), bool), {}
    for reason, rows in reasons.items():
        dropped[reason] = int(np.sum(keep & rows))
        keep &= ~rows
        if not keep.any():
            raise bn.InputError(
                f"no observation {span(epochs)} has all four signals"
                if reason == "incomplete"
                else f"the products hold {reason.replace('_', ' ')} for the satellites observed "
                f"{span(epochs)}: are they of the wrong day, or too short?"
            )
    return tracking.select(keep), dropped


def span(dates: np.ndarray) -> str:
    first, last = (str(date.astype("datetime64[s]")).replace("T", " ") for date in dates[[0, -1]])
    return f"from {first} to {last}"
