"""Testing each station of each input, by Baarda's test in three dimensions.

With M = P Q_vv P and its block M_s for a station, dropping it takes T = (P v)_s' inv(M_s) (P v)_s
from v'Pv. A blunder inflates sigma0 and would hide behind it, so T is judged against what is left.
The statistic is the root of the chi-squared value that is as improbable as that F ratio.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import warn
from blocknorm.frames.adjustment import AGREEING, Adjustment

_UNCHECKED = 1e-6  # a share of a station's weight
_SUSPECT = 3.5  # the statistic from which a station may be hiding behind another


class Tests(NamedTuple):
    """Over the entries, which are the stations of all inputs in turn."""

    residuals: Floats
    statistics: Floats  # NaN where nothing checks
    vpv: float


def check_stations(adjustment: Adjustment, threshold: float, *, by_input: bool) -> Tests:
    """With `by_input`, each input is judged by its own scatter, and else by that of all."""
    residuals, statistics, own, common = [], [], [], None
    if not by_input:  # which takes a pass of its own
        vpv = max(sum(float(v @ N @ v) for N, _, v in adjustment.fits()), 0.0)
        common = vpv, adjustment.solution.dof or 0
    for k, (N, Q, v) in enumerate(adjustment.fits()):
        own.append(float(v @ N @ v))
        squares, dof = common or (own[k], adjustment.redundancy(k, N, Q))
        residuals.append(v.reshape(-1, 3))
        statistics.append(
            _statistics([*_in_turn(N, N @ Q, N @ v, squares, dof, threshold, by_input)], threshold)
        )
    return Tests(np.vstack(residuals), np.concatenate(statistics), max(sum(own), 0.0))


def worst(adjustment: Adjustment, tests: Tests, threshold: float) -> np.ndarray:
    """The entries to drop now. A blunder shows in its site's other inputs too, which must wait."""
    segments, sizes = adjustment.segments, np.nan_to_num(tests.statistics)
    segment, moving = segments.of_entry, adjustment.epoch is not None
    leader = segments.leader if moving else np.arange(segments.count)
    # With one position to spare, all of a station's fail alike.
    counts = np.bincount(segment, segments.kept(), segments.count)
    spare = np.bincount(leader, counts - 1)[leader] - moving
    spare[adjustment.short()] += 1
    unclear = ((counts <= 2) | (spare <= 1))[segment]
    for k in np.unique(segment[unclear & (sizes > threshold)]):
        warn(f"{segments.labels[k]} is in too few inputs to tell which is wrong, so none drops it")
    sizes[unclear] = 0
    failed, chosen = sizes > max(threshold, sizes.max() / 10), np.zeros(len(sizes), bool)
    for each in np.unique(leader[segment[failed]]):
        own = np.flatnonzero(leader[segment] == each)
        own = own[np.argsort(-sizes[own])]
        own = own[: max(1, int(counts[segment[own[0]]]) // 10)]
        chosen[own] = failed[own] & (sizes[own] > sizes[own[0]] / 2)
    return chosen


def _statistics(steps: list[Floats], threshold: float) -> Floats:
    """As if those that fail were gone. One that hid behind a later one fails with it."""
    failed = [k for k, sizes in enumerate(steps) if (sizes > threshold).any()]
    if not failed:
        return steps[0]
    found = steps[min(failed[-1] + 1, len(steps) - 1)].copy()
    for sizes in steps[: failed[-1] + 1]:
        found[np.nanargmax(sizes)] = max(np.nanmax(sizes), np.nanmax(steps[failed[-1]]))
    return found


def _in_turn(
    N: Floats, NQ: Floats, Pv: Floats, vpv: float, dof: float, threshold: float, by_input: bool
) -> Iterator[Floats]:
    """The statistics; then those without the worst station, and so on while that is suspect."""
    n, stations = len(N) // 3, np.arange(len(N) // 3)
    weights = N.reshape(n, 3, n, 3)[stations, :, stations]
    M = weights - NQ.reshape(n, 3, -1) @ N.reshape(n, 3, -1).mT
    floor, updates = _UNCHECKED * np.linalg.eigvalsh(weights)[:, -1], np.empty((3 * n, 0))
    floor[floor <= _UNCHECKED**2 * floor.max()] = np.inf
    inverses = np.linalg.pinv(weights, hermitian=True)
    for _ in range(1 + n // 4):
        values, vectors = np.linalg.eigh(M)
        checked = values > floor[:, None]
        squares = np.einsum("sij,si->sj", vectors, Pv.reshape(n, 3)) ** 2
        T = np.sum(squares / np.where(checked, values, np.inf), axis=1)
        # The rest of T is in the residuals of the other inputs.
        taken = (
            np.einsum("si,sij,sj->s", Pv.reshape(n, 3), inverses, Pv.reshape(n, 3))
            if by_input
            else T
        )
        sizes = np.where(
            checked.any(axis=1) & (dof > 3), _significance(T, vpv - taken, dof - 3), np.nan
        )
        yield sizes
        if not (
            sizes[s := np.nan_to_num(sizes).argmax()] > min(threshold, _SUSPECT)
            and checked[s].all()
        ):
            return
        own, root = slice(3 * s, 3 * s + 3), vectors[s] / np.sqrt(values[s])
        U = (N[:, own] - NQ @ N[:, own] - updates @ updates[own].T) @ root
        Pv, M = Pv - U @ (root.T @ Pv[own]), M - U.reshape(n, 3, 3) @ U.reshape(n, 3, 3).mT
        vpv, dof, floor[s], updates = vpv - taken[s], dof - 3, np.inf, np.hstack([updates, U])


def _significance(T: Floats, vpv: Floats, dof: float) -> Floats:
    from scipy.special import chdtri, fdtrc

    rest = max(dof, 1e-3)
    ratio = T / np.maximum(vpv / rest, AGREEING**2)
    tail = fdtrc(3, rest, ratio / 3)
    return np.sqrt(np.where(tail > 1e-300, chdtri(3, tail), ratio))
