"""A GRACE-like arc with known truth."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

import blocknorm as bn
from blocknorm.arguments import checks, words
from blocknorm.orbit.models.dynamics import EARTH_RADIUS, GM, Grid, Trajectory, dot, integrate, unit

_RADIUS, _INCLINATION = EARTH_RADIUS + 460e3, math.radians(89)
_GPS_RADIUS, _GPS_INCLINATION, _GPS_PLANES, _GPS_SLOTS = 26_560e3, math.radians(55), 6, 5


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedArc:
    """Linearised GPS observations of a low satellite, and the truth behind them.

    `simulate` makes one. Its arrays are read-only. Lengths, clock offsets and ambiguities are in
    metres, velocities and pulses in m/s, and times in seconds from the first epoch. The p pulses
    divide the arc into p + 1 intervals, each of which has one state of the orbit.

    Attributes
    ----------
    arrays : mapping of str to numpy.ndarray
        The data from which `equations` builds the normal equations. For the m phases,
        `phase_misclosure` has shape `(m,)`, `phase_partial` has shape `(m, 6)`, `phase_sigma` is a
        scalar, and `phase_interval`, `phase_clock` and `phase_ambiguity` are the indices of the
        blocks that each touches. The codes have the same keys with `code_`, but no ambiguity.
        `clock_time` and `pulse_time` are the times of the blocks, and `ambiguity_prn` is the
        satellite of each pass. `gain`, of shape `(p, 6, 3)`, and `transition`, of shape `(p, 6, 6)`
        and only with local coordinates, are the chain's matrices. `pulse_prior_mean` and
        `pulse_sigma` constrain the pulses. For the solved state of interval i,
        `check_partial[i] @ state - check_offset[i]` is the error of the inertial position at the
        start of that interval.
    truth : mapping of str to numpy.ndarray
        The true corrections by group name, each in its group's shape: `clock` has one value for
        each observed epoch and `ambiguity` one for each pass, `initial_state` has shape `(6,)`,
        `pulse` has shape `(p, 3)`, and `orbit` has shape `(p + 1, 6)`.
    """

    arrays: Mapping[str, np.ndarray]
    truth: Mapping[str, np.ndarray]

    def equations(self, *, like: bn.NormalEquations | None = None) -> bn.NormalEquations:
        """Build the normal equations.

        Parameters
        ----------
        like : NormalEquations, optional
            Earlier equations of such an arc, as for `NormalEquations`.

        Returns
        -------
        NormalEquations
            New equations over the groups in `truth`, with the observations named `phase` and `code`
            and an unnamed constraint on the pulses.
        """
        d = self.arrays
        clock = bn.Clock(times=d["clock_time"])
        ambiguity = bn.Ambiguity(count=len(d["ambiguity_prn"]))
        pulse = bn.Pulses(times=d["pulse_time"])
        orbit = bn.Chain(
            "orbit",
            start=bn.InitialState(),
            inputs=pulse,
            gain=d["gain"],
            transition=d.get("transition"),
        )
        neq = bn.NormalEquations(clock, ambiguity, orbit, like=like)
        neq.observe(
            d["phase_misclosure"],
            orbit.at(d["phase_interval"], d["phase_partial"]),
            clock.at(d["phase_clock"]),
            ambiguity.at(d["phase_ambiguity"]),
            sigma=d["phase_sigma"],
            name="phase",
        )
        neq.observe(
            d["code_misclosure"],
            orbit.at(d["code_interval"], d["code_partial"]),
            clock.at(d["code_clock"]),
            sigma=d["code_sigma"],
            name="code",
        )
        neq.constrain(pulse, sigma=d["pulse_sigma"], mean=d["pulse_prior_mean"])
        return neq

    def __repr__(self) -> str:
        return (
            f"<SimulatedArc: {len(self.arrays['phase_clock']):,} phases, "
            f"{len(self.truth['clock']):,} clocks, {len(self.truth['ambiguity']):,} ambiguities, "
            f"{len(self.truth['pulse']):,} pulses>"
        )


def simulate(
    *,
    hours: float = 8,
    pulse_minutes: float = 1,
    sampling: float = 30,
    seed: int = 0,
    mask: float = 13,
    phase_sigma: float = 0.008,
    code_sigma: float = 1.0,
    pulse_sigma: float = 1e-5,
    coordinates: str = "local",
    cycle: float | None = None,
) -> SimulatedArc:
    """Simulate code and phase observations of 30 GPS satellites from a polar orbit at 460 km.

    The equations are linearised about an orbit that is a metre or two off, however long the arc.

    Parameters
    ----------
    hours : float
        The length of the arc, in hours.
    pulse_minutes : float
        The time between velocity pulses, in minutes.
    sampling : float
        The time between epochs, in seconds.
    seed : int
        The seed, 0 or more, of the random truth and noise. The geometry, and so the structure of
        the equations, is the same for every seed.
    mask : float
        The lowest elevation observed, in degrees.
    phase_sigma, code_sigma : float
        The standard deviations of the noise of phase and code, in metres.
    pulse_sigma : float
        The standard deviation of the true pulses about the values to which they are constrained, in
        m/s.
    coordinates : str
        What the states of the orbit's chain are. With `local` they are the position and velocity at
        the start of each interval between pulses. With `initial` they are those mapped back to the
        first epoch, which needs no transition matrices but loses digits on long arcs.
    cycle : float, optional
        A wavelength in metres, such as 0.107, of which the true ambiguities are then whole
        multiples. By default they are any real numbers.

    Returns
    -------
    SimulatedArc
        The observations and the truth. Its `equations` method builds the normal equations.

    Raises
    ------
    InputError
        If a time or a standard deviation is not positive, another option is out of range, the arc
        has fewer than two epochs, or no satellite rises above the mask.
    """
    hours, sampling = (
        checks.positive(hours, "hours", "h"),
        checks.positive(sampling, "sampling", "s"),
    )
    pulse_minutes = checks.positive(pulse_minutes, "pulse_minutes", "min")
    phase_sigma = checks.positive(phase_sigma, "phase_sigma", "m")
    code_sigma = checks.positive(code_sigma, "code_sigma", "m")
    pulse_sigma = checks.positive(pulse_sigma, "pulse_sigma", "m/s")
    mask, seed = checks.elevation(mask, "mask"), checks.natural(seed, "seed")
    cycle = None if cycle is None else checks.positive(cycle, "cycle", "m")
    coordinates = words.one_of(coordinates, ("local", "initial"), "coordinates")
    times = sampling * np.arange(math.ceil(hours * 3600 / sampling - 1e-9))
    if len(times) < 2:
        raise bn.InputError(f"{hours} hours at a sampling of {sampling} s are under two epochs")

    grid = Grid.covering(times[-1], spacing=60.0 * pulse_minutes, step=30)
    velocity = math.sqrt(GM / _RADIUS) * np.array([0, np.cos(_INCLINATION), np.sin(_INCLINATION)])
    trajectory = integrate(grid, np.r_[_RADIUS, 0, 0, velocity])
    prn, epoch, partial = map(np.concatenate, zip(*_tracks(trajectory, times, mask), strict=True))
    if not len(epoch):
        raise bn.InputError(f"no satellite rises above the mask of {mask} degrees")
    rises = np.r_[True, (np.diff(epoch) != 1) | (np.diff(prn) != 0)]
    seen = np.bincount(epoch) > 0
    clock, ambiguity = (np.cumsum(seen) - 1)[epoch], np.cumsum(rises) - 1
    interval = grid.interval(times)[epoch]

    random = np.random.default_rng(seed)
    state, pulse = _orbit_error(trajectory, random)
    true_clock, true_ambiguity = random.normal(size=seen.sum()), random.normal(size=rises.sum())
    if cycle is not None:
        true_ambiguity = cycle * np.rint(true_ambiguity / cycle)
    code = dot(partial, state[interval]) + true_clock[clock]
    phase = code + true_ambiguity[ambiguity]

    links = {"transition": trajectory.transition, "gain": trajectory.gain}
    check, offset = np.tile(np.eye(3, 6), (grid.intervals, 1, 1)), state[:, :3]
    if coordinates == "initial":
        flow = np.array([*itertools.accumulate([np.eye(6), *links["transition"]], _then)])
        links = {"gain": np.linalg.solve(flow[1:], links["gain"])}
        state = np.linalg.solve(flow, state[:, :, None])[:, :, 0]
        partial, check = np.einsum("mi,mij->mj", partial, flow[interval]), flow[:, :3]

    arrays = {
        "clock_time": times[np.flatnonzero(seen)],
        "pulse_time": grid.pulse_times,
        **links,
        "pulse_prior_mean": random.normal(pulse, pulse_sigma),
        "pulse_sigma": np.array(pulse_sigma),
        "phase_ambiguity": ambiguity,
        "ambiguity_prn": prn[rises],
        "check_partial": check,
        "check_offset": offset,
    }
    for name, exact, sigma in ("phase", phase, phase_sigma), ("code", code, code_sigma):
        arrays[f"{name}_interval"], arrays[f"{name}_clock"] = interval, clock
        arrays[f"{name}_partial"], arrays[f"{name}_sigma"] = partial, np.array(sigma)
        arrays[f"{name}_misclosure"] = random.normal(exact, sigma)
    truth = {
        "clock": true_clock,
        "ambiguity": true_ambiguity,
        "initial_state": state[0],
        "pulse": pulse,
        "orbit": state,
    }
    for array in *arrays.values(), *truth.values():
        array.flags.writeable = False  # phase and code share arrays
    return SimulatedArc(arrays, truth)


def _then(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return second @ first


def _tracks(trajectory: Trajectory, times: np.ndarray, mask: float) -> Iterator[tuple]:
    """For each GPS satellite: its number, the epochs that see it, and the range's partials."""
    position, partials = trajectory.states(times)[:, :3], trajectory.partials(times)
    up, count = unit(position), _GPS_PLANES * _GPS_SLOTS
    angle = math.sqrt(GM / _GPS_RADIUS**3) * times
    circle = _GPS_RADIUS * np.column_stack([np.cos(angle), np.sin(angle)])
    for number in range(count):
        plane, slot = divmod(number, _GPS_SLOTS)
        node, phase = (
            2 * np.pi * plane / _GPS_PLANES,
            2 * np.pi * (slot / _GPS_SLOTS + plane / count),
        )
        axes = _turn(node, 0, 1) @ _turn(_GPS_INCLINATION, 1, 2) @ _turn(phase, 0, 1)
        sight = unit(circle @ axes[:, :2].T - position)
        epoch = np.flatnonzero(dot(sight, up) > math.sin(math.radians(mask)))
        partial = -np.einsum("mi,mij->mj", sight[epoch], partials[epoch])
        yield np.full(len(epoch), number + 1), epoch, partial


def _turn(angle: float, i: int, j: int) -> np.ndarray:
    """The rotation that turns axis i towards axis j."""
    matrix, c, s = np.eye(3), math.cos(angle), math.sin(angle)
    matrix[np.ix_([i, j], [i, j])] = [[c, -s], [s, c]]
    return matrix


def _orbit_error(trajectory: Trajectory, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """True states and pulses for a position error that swings slowly by about a metre.

    Random pulses would drift off by kilometres in a month, which no iterated orbit does. So the
    positions are chosen, and two neighbours fix the velocity between them.
    """
    times = trajectory.grid.spacing * np.arange(trajectory.grid.intervals + 1)
    rate = math.sqrt(GM / _RADIUS**3) * random.uniform(0.5, 1.5, 3)
    position = 1.5 * np.sin(np.outer(times, rate) + random.uniform(0, 2 * np.pi, 3))[:, :, None]
    flow = trajectory.nodes[:, -1, :, 1:]
    velocity = np.linalg.solve(flow[:, :3, 3:], position[1:] - flow[:, :3, :3] @ position[:-1])
    state = np.hstack([position[:-1], velocity])
    pulse = trajectory.gain.mT @ (state[1:] - flow[:-1] @ state[:-1])
    return state[:, :, 0], pulse[:, :, 0]
