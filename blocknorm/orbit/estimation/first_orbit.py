"""A first orbit from the code alone: a position at each epoch, then an orbit through them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import blocknorm as bn
from blocknorm.orbit.estimation.tracking import Tracking
from blocknorm.orbit.formats.icgem import GravityField
from blocknorm.orbit.models.constellation import Constellation
from blocknorm.orbit.models.dynamics import (
    EARTH_RADIUS,
    GM,
    LIGHT,
    Grid,
    Trajectory,
    dot,
    integrate,
    unit,
)
from blocknorm.orbit.models.earth import Earth
from blocknorm.orbit.models.forces import perturbations
from blocknorm.orbit.models.measurement import FLIGHT, light_path

_LOWEST_ORBIT = 100e3
_POSITION_SIGMA = 5.0
# Generous sizes, in m/s², of the forces that each of the two fits leaves to its pulses.
_GRAVITY, _DRAG = 3e-4, 3e-6


def point_positions(tracking: Tracking, gps: Constellation) -> tuple[np.ndarray, np.ndarray]:
    """True times and inertial positions, of the epochs whose code can be checked and fits."""
    tags, epoch, counts = np.unique(tracking.time, return_inverse=True, return_counts=True)
    position, velocity = np.hsplit(gps.states(tracking.prn, tracking.time - FLIGHT), 2)
    clock = gps.clock(tracking.prn, tracking.time - FLIGHT)[0] - 2 * dot(position, velocity) / LIGHT

    unknowns = np.zeros((len(tags), 4))
    by_epoch = sp.csc_array((np.ones(len(epoch)), epoch, np.arange(len(epoch) + 1)))
    for _ in range(8):  # Gauss-Newton from the Earth's centre, all epochs at once
        receiver, offset = unknowns[epoch, :3], unknowns[epoch, 3]
        line = light_path(position - velocity * offset[:, None] / LIGHT - receiver, velocity)
        misclosure = tracking.code + clock - offset - np.linalg.norm(line, axis=1)
        design = np.column_stack([-unit(line), np.ones(len(line))])
        products = design[:, :, None] * np.column_stack([design, misclosure])[:, None]
        sums = (by_epoch @ products.reshape(-1, 20)).reshape(-1, 4, 5)
        normal, rhs = sums[:, :, :4] + 1e-9 * np.eye(4), sums[:, :, 4]
        unknowns += np.linalg.solve(normal, rhs[:, :, None])[:, :, 0]

    sigma = np.sqrt(np.bincount(epoch, misclosure**2) / np.maximum(counts - 4, 1))
    dilution = np.sqrt(np.trace(np.linalg.inv(normal), axis1=1, axis2=2))
    checked = (counts > 4) & (dilution < 10)
    if checked.sum() < 10:
        raise bn.InputError(
            f"only {checked.sum()} epochs have five or more usable satellites, and 10 are needed"
        )
    typical = np.median(sigma[checked])
    if not typical < 100:
        raise bn.InputError(
            f"the code misses the GPS orbits and clocks by {typical:,.0f} m: "
            "the products or the time tags are of the wrong day"
        )
    good = checked & (sigma < 5 * typical)
    if np.median(np.linalg.norm(unknowns[good, :3], axis=1)) < EARTH_RADIUS + _LOWEST_ORBIT:
        raise bn.InputError("the observations are a ground receiver's: it is not in orbit")
    return tags[good] - unknowns[good, 3] / LIGHT, unknowns[good, :3]


def first_orbit(
    grid: Grid,
    times: np.ndarray,
    positions: np.ndarray,
    earth: Earth,
    field: GravityField,
    *,
    steady: bool,
) -> Trajectory:
    """Fit the positions twice: roughly, to learn where to evaluate the forces, then with them.

    With `steady`, the orbit has accelerations and no pulses.
    """
    coarse = Grid.covering(grid.force_times[-1], spacing=60, step=10)
    no_forces = np.zeros((len(coarse.force_times), 3))
    rough = _grow(coarse, _start_state(times, positions), no_forces, _GRAVITY, times, positions)
    forces = perturbations(rough, grid.force_times, earth, field)
    return _grow(grid, rough.start, forces, _DRAG, times, positions, steady=steady)


def _start_state(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The state at time zero: the median of what the first close pairs of positions say."""
    later = np.searchsorted(times, times + 29)
    later = later[later < len(times)]
    if not len(later):
        raise bn.InputError("the arc is too short: the code gives positions for under 30 s")
    spans = times[later] - times[: len(later)]
    states = []
    for k in np.flatnonzero(spans <= 2 * np.median(spans))[:9]:
        rate = np.sqrt(GM / np.linalg.norm(positions[k]) ** 3)  # as if the orbit were a circle
        angle = rate * spans[k]
        velocity = rate * (positions[later[k]] - np.cos(angle) * positions[k]) / np.sin(angle)
        past = Grid.covering(abs(times[k]), spacing=np.inf, step=10)
        backwards = integrate(past, np.r_[positions[k], -velocity])
        states.append(backwards.states(times[k : k + 1])[0] * [1, 1, 1, -1, -1, -1])
    return np.median(states, axis=0)


def _grow(
    grid: Grid,
    start: np.ndarray,
    forces: np.ndarray,
    unmodelled: float,
    times: np.ndarray,
    positions: np.ndarray,
    *,
    steady: bool = False,
) -> Trajectory:
    """Fit a few minutes and then ever more, so as never to predict far."""
    kicks, length = np.zeros((grid.intervals - 1, 3)), times[9] + 600
    sigma, accelerations = np.full(len(times), _POSITION_SIGMA), np.zeros((grid.intervals, 3))
    for _ in range(40):
        part = replace(grid, intervals=min(int(length / grid.spacing) + 1, grid.intervals))
        rows, links = times <= length, slice(part.intervals - 1)
        table = forces[: len(part.force_times), :, None]
        own = accelerations[: part.intervals] if steady else None
        guess = integrate(part, start, kicks=kicks[links], accelerations=own, forces=table)
        misclosure = positions[rows] - guess.states(times[rows])[:, :3]
        if not np.all(np.abs(misclosure) < EARTH_RADIUS):
            break
        orbit = guess.chain()
        neq = bn.NormalEquations(orbit)
        term = orbit.at(part.interval(times[rows]), guess.partials(times[rows]))
        neq.observe(misclosure, term, sigma=sigma[rows, None])
        corrections = bn.solve(guess.constrained(neq, unmodelled * grid.spacing), "rapid")[orbit]

        fit = guess.corrected(corrections)
        start, kicks[links] = fit.start, fit.kicks
        if fit.accelerations is not None:
            accelerations[: part.intervals] = fit.accelerations
        errors = np.linalg.norm(positions[rows] - fit.states(times[rows])[:, :3], axis=1)
        sigma[rows] = _POSITION_SIGMA * np.maximum(1, errors / (5 * np.median(errors)))
        if np.abs(corrections[:, :3]).max() < 10:
            if part == grid and rows.all():
                return fit
            length *= 4
    raise bn.ConvergenceError("the first orbit does not converge: the code positions fit no orbit")
