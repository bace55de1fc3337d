"""Outliers and cycle slips, found afresh from the misclosures about an orbit.

Only the ionosphere-free phase matters, so slips are sought there and the ionosphere raises no false
alarm. Limits follow the scatter found at each elevation, so a rough orbit, coarse clocks or a noisy
receiver loosen them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blocknorm.orbit.estimation.weights import Noise

_LIMIT = 5.0  # times the scatter found
_LEAST_LIMIT = 3.0  # times the a priori sigma: what is smaller does no harm
_BAND = 500  # values to an elevation band
_SHORTEST_PASS = 3  # fewer phases cannot check each other
_CLOCK_RESET = 100.0  # metres by which all phases jump against the code


@dataclass(frozen=True)
class Screening:
    code: np.ndarray  # the rows whose code is used
    phase: np.ndarray
    passes: np.ndarray  # the same number wherever the ambiguity is the same
    slips: int  # those that the receiver did not flag


def screen(
    code: np.ndarray, phase: np.ndarray, epoch: np.ndarray, continues: np.ndarray, noise: Noise
) -> Screening:
    """Judge misclosures that run through each satellite in time order.

    `continues` marks the rows that the receiver tracked without a break since the row before.
    """
    code_clock = group_median(code, epoch)
    good_code = _within_limit((code - code_clock) / noise.code, epoch, noise.elevation)
    slips, spikes = _jumps(phase, code_clock, epoch, continues, noise)
    passes = np.cumsum(~continues | slips) - 1

    residual = phase - group_median(phase, passes)
    residual -= group_median(residual, epoch)
    residual -= group_median(residual, passes)
    good = _within_limit(residual / noise.phase, epoch, noise.elevation) & ~spikes
    good &= np.bincount(epoch, good_code)[epoch] > 0  # code alone parts clocks from ambiguities
    good &= np.bincount(passes, good)[passes] >= _SHORTEST_PASS
    return Screening(good_code, good, passes, int(slips.sum()))


def _jumps(
    phase: np.ndarray, code: np.ndarray, epoch: np.ndarray, continues: np.ndarray, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """The rows where the phase jumps and stays, and those from which it jumps straight back."""
    rows = np.flatnonzero(continues)
    change = phase[rows] - phase[rows - 1]
    common = group_median(change, epoch[rows])
    step, limit = np.zeros(len(phase)), noise.step.copy()
    step[rows] = change - common
    limit[rows] *= _limit(step[rows] / noise.step[rows], epoch[rows], noise.elevation[rows])
    jumps = np.abs(step) > limit
    spikes = jumps & np.roll(jumps, -1) & (np.abs(step + np.roll(step, -1)) < limit)
    spikes &= ~np.roll(spikes, 1)
    slips = jumps & ~spikes & ~np.roll(spikes, 1)
    slips[rows] |= np.abs(common - (code[rows] - code[rows - 1])) > _CLOCK_RESET
    return slips, spikes


def _within_limit(normalised: np.ndarray, epoch: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    return np.abs(normalised) <= _limit(normalised, epoch, elevation)


def _limit(normalised: np.ndarray, epoch: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """The largest credible size of values from which each epoch's median was taken."""
    rows = np.flatnonzero((np.bincount(epoch)[epoch] > 3) & (normalised != 0))
    if not len(rows):
        return np.full(len(normalised), _LIMIT)
    bands = np.array_split(rows[np.argsort(elevation[rows])], len(rows) // _BAND + 1)
    centres = [np.median(elevation[band]) for band in bands]
    scatter = [1.4826 * np.median(np.abs(normalised[band])) for band in bands]
    return np.maximum(_LIMIT * np.interp(elevation, centres, scatter), _LEAST_LIMIT)


def group_median(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the median of its group."""
    ranked, counts = values[np.lexsort((values, groups))], np.bincount(groups)
    first, count = (np.cumsum(counts) - counts)[groups], counts[groups]
    return (ranked[first + (count - 1) // 2] + ranked[first + count // 2]) / 2
