"""The motion of a satellite between velocity pulses, with its partial derivatives.

The integrator knows only the central force and the flattening. Every other force is small and
hardly depends on the position, so it comes as a table along an approximate orbit. A simulation
leaves the table empty; a real arc fills it anew as the orbit improves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

import blocknorm as bn
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Floats3D, Floats4D, Ints1D, Out
from blocknorm.compiled.vector import sqrt

LIGHT = 299_792_458.0
GM = 3.986004415e14
EARTH_RADIUS = 6378136.3
EARTH_RATE = 7.292115146706979e-5
_FLATTENING = 1.5 * 1.0826359e-3 * GM * EARTH_RADIUS**2  # k = 3/2 J2 GM R²


@dataclass(frozen=True)
class Grid:
    """Intervals of equal length from time zero, a pulse between each two, cut into steps."""

    spacing: float
    intervals: int
    steps: int

    @classmethod
    def covering(cls, end: float, *, spacing: float, step: float) -> Grid:
        spacing = min(spacing, end + step)  # one interval need not be longer than the arc
        return cls(spacing, int(end / spacing + 1e-9) + 1, math.ceil(spacing / step))

    @property
    def step(self) -> float:
        return self.spacing / self.steps

    @property
    def pulse_times(self) -> np.ndarray:
        return self.spacing * np.arange(1, self.intervals)

    @property
    def force_times(self) -> np.ndarray:
        """Where the integrator needs forces: at every half step."""
        return self.step / 2 * np.arange(2 * self.intervals * self.steps + 1)

    def interval(self, times: np.ndarray) -> np.ndarray:
        return np.clip((times / self.spacing + 1e-9).astype(np.int64), 0, self.intervals - 1)


@dataclass(frozen=True)
class Trajectory:
    """An inertial orbit on a grid.

    `nodes[i, j]` belongs to step j of interval i. Its first column is position and velocity. The
    others are their partials by the chain's state: position and velocity at the start of the
    interval, then any force parameters.

    What the force model lacks is taken up by pulses, or else by `accelerations`. These are
    radial, along-track and cross-track, constant in each interval, and the last three of the state.
    """

    grid: Grid
    nodes: np.ndarray
    accelerations: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.nodes.shape[3] - 1

    @property
    def start(self) -> np.ndarray:
        return self.nodes[0, 0, :, 0]

    @property
    def transition(self) -> np.ndarray:
        transition = np.tile(np.eye(self.size), (self.grid.intervals - 1, 1, 1))
        transition[:, :6] = self.nodes[:-1, -1, :, 1:]
        if self.accelerations is not None:
            transition[:, -3:] = 0
        return transition

    @property
    def gain(self) -> np.ndarray:
        """The change of the chain's state by a pulse or a new acceleration."""
        gain = np.zeros((self.grid.intervals - 1, self.size, 3))
        if self.accelerations is None:
            gain[:, 3:6] = orbital_axes(self.nodes[1:, 0, :, 0])
        else:
            gain[:, -3:] = np.eye(3)
        return gain

    @property
    def kicks(self) -> np.ndarray:
        """The pulses, in inertial axes."""
        return self.nodes[1:, 0, 3:, 0] - self.nodes[:-1, -1, 3:, 0]

    @property
    def changes(self) -> np.ndarray:
        """Of the velocity, along the orbital axes: by each pulse, or by each acceleration."""
        if self.accelerations is not None:
            return self.grid.spacing * self.accelerations
        return np.einsum("nij,ni->nj", self.gain[:, 3:6], self.kicks)

    @property
    def change_times(self) -> np.ndarray:
        return self.grid.spacing * np.arange(self.accelerations is None, self.grid.intervals)

    def chain(self) -> bn.Chain:
        """The corrections to this orbit, as unknowns. To a plan, accelerations are pulses too."""
        name = "pulse" if self.accelerations is None else "acceleration"
        start, inputs = (
            bn.InitialState(size=self.size),
            bn.Pulses(name, times=self.grid.pulse_times),
        )
        return bn.Chain(
            "orbit", start=start, inputs=inputs, gain=self.gain, transition=self.transition
        )

    def constrained(
        self, neq: bn.NormalEquations, sigma: np.ndarray | float, push: bn.Group | None = None
    ) -> bn.NormalEquations:
        """With the `changes` tied to zero, or to those of a steady cross-track acceleration."""
        changes, spacing, orbit = self.changes, self.grid.spacing, neq.group("orbit")
        sigma, first = np.broadcast_to(sigma, changes.shape), int(self.accelerations is not None)
        steady = [] if push is None else [push.at(0, np.array([[0], [0], [-spacing]]))]
        if first:
            term = orbit.at(0, spacing * np.eye(self.size)[-3:])
            neq = bn.constrain_linear(neq, -changes[:1], term, *steady, sigma=sigma[:1])
        inputs = neq.group(bn.Pulses)
        term = inputs.at(np.arange(inputs.count), spacing if first else 1.0)
        return bn.constrain_linear(neq, -changes[first:], term, *steady, sigma=sigma[first:])

    def states(self, times: np.ndarray) -> np.ndarray:
        """Position and velocity, (n, 6)."""
        return self._interpolate(times, 0, 1)[:, :, 0]

    def partials(self, times: np.ndarray) -> np.ndarray:
        """Position by the chain's state in `grid.interval(times)`, (n, 3, size)."""
        return self._interpolate(times, 1, self.size)[:, :3]

    def corrected(self, corrections: np.ndarray) -> Trajectory:
        """The orbit after a small change of the chain's state in every interval."""
        nodes = self.nodes.copy()
        nodes[..., 0] += np.einsum("isjk,ik->isj", nodes[..., 1:], corrections)
        if self.accelerations is None:
            return replace(self, nodes=nodes)
        return replace(self, nodes=nodes, accelerations=self.accelerations + corrections[:, -3:])

    def _interpolate(self, times: np.ndarray, first: int, count: int) -> np.ndarray:
        """Columns of the nodes: good to 0.02 mm over steps of 5 s, and never across a pulse."""
        interval, h = self.grid.interval(times), float(self.grid.step)
        steps = (times - interval * self.grid.spacing) / h
        step, out = (
            np.clip(steps.astype(np.int64), 0, self.grid.steps - 1),
            np.empty((len(times), 6, count)),
        )
        _hermite(self.nodes, interval, step, steps - step, h, first, out)
        return out


def integrate(
    grid: Grid,
    start: np.ndarray,
    *,
    kicks: np.ndarray | None = None,
    accelerations: np.ndarray | None = None,
    forces: np.ndarray | None = None,
) -> Trajectory:
    """Integrate the orbit and its variational equations from the state `start` at time zero.

    `forces` is (len(grid.force_times), 3, 1 + d): the acceleration beyond `main_acceleration`,
    then its partials by d force parameters.
    """
    count = len(grid.force_times)
    forces = np.zeros((count, 3, 1)) if forces is None else np.ascontiguousarray(forces)
    assert forces.shape[:2] == (count, 3)
    steady = np.zeros((grid.intervals, 0)) if accelerations is None else accelerations.copy()
    assert len(steady) == grid.intervals
    nodes = np.zeros((grid.intervals, grid.steps + 1, 6, 6 + forces.shape[2] + steady.shape[1]))
    nodes[:, 0, :, 1:7] = np.eye(6)
    nodes[0, 0, :, 0] = start
    if kicks is not None:
        nodes[1:, 0, 3:, 0] = kicks
    _runge_kutta(nodes, forces, steady, float(grid.step), np.zeros((4, *nodes.shape[2:])))
    return Trajectory(grid, nodes, None if accelerations is None else steady)


def main_acceleration(position: np.ndarray) -> np.ndarray:
    """The part of the acceleration that the integrator computes itself."""
    r2, z = np.sum(position**2, axis=1, keepdims=True), position[:, 2:]
    f = (_FLATTENING * (5 * z**2 / r2 - 1) / r2 - GM) / r2**1.5
    return f * position - 2 * _FLATTENING * z / r2**2.5 * [0, 0, 1]


def orbital_axes(states: np.ndarray) -> np.ndarray:
    """Radial, along-track and cross-track unit vectors, as the columns of (n, 3, 3)."""
    radial = unit(states[:, :3])
    cross = unit(np.cross(radial, states[:, 3:]))
    return np.stack([radial, np.cross(cross, radial), cross], axis=2)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(dot(vectors, vectors))[..., None]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


# r(s) = r0 + h s (v0 + s (b + s c)), the cubic with the positions and velocities of both ends
@kernel
def _hermite(
    nodes: Floats4D,
    interval: Ints1D,
    step: Ints1D,
    s: Floats1D,
    h: float,
    first: int,
    out: Out[Floats3D],
) -> None:
    for k in range(len(s)):
        y0, y1 = nodes[interval[k], step[k]], nodes[interval[k], step[k] + 1]
        for i in range(3):
            for j in range(out.shape[2]):
                r0, v0, v1 = y0[i, first + j], y0[3 + i, first + j], y1[3 + i, first + j]
                mean = (y1[i, first + j] - r0) / h
                b, c = 3 * mean - 2 * v0 - v1, v0 + v1 - 2 * mean
                out[k, i, j] = r0 + h * s[k] * (v0 + s[k] * (b + s[k] * c))
                out[k, 3 + i, j] = v0 + s[k] * (2 * b + 3 * s[k] * c)


# a = f r + g e_z,  f = -GM/r³ + k (5 z²/r⁷ - 1/r⁵),  g = -2 k z/r⁵
# da/dr = f I + p r r' + q (r e_z' + e_z r') + (g/z) e_z e_z'
@inline
def _slope(y: np.ndarray, force: np.ndarray, slope: np.ndarray) -> None:
    z = y[2, 0]
    u = 1 / (y[0, 0] * y[0, 0] + y[1, 0] * y[1, 0] + z * z)
    central = GM * u * sqrt(u)
    flat = _FLATTENING / GM * central * u
    f = flat * (5 * z * z * u - 1) - central
    p = u * (3 * central + flat * (5 - 35 * z * z * u))
    q = 10 * flat * z * u
    for j in range(y.shape[1]):
        along_r, along_z = 0.0, -2 * flat * y[2, j]
        if j > 0:
            projection = y[0, 0] * y[0, j] + y[1, 0] * y[1, j] + z * y[2, j]
            along_r = p * projection + q * y[2, j]
            along_z += q * projection
        for i in range(3):
            slope[i, j] = y[3 + i, j]
            slope[3 + i, j] = f * y[i, j] + along_r * y[i, 0]
            if j == 0 or j > 6:
                slope[3 + i, j] += force[i, j - 6 if j else 0]
        slope[5, j] += along_z


# With r and v: radial = r/|r|, along = (v - (v.radial) radial)/|...|, cross = radial x along
@inline
def _add_steady(y: np.ndarray, steady: np.ndarray, force: np.ndarray, first: int) -> None:
    """Add the acceleration to column 0 of `force`, and put its partials from column `first` on."""
    rr = rv = vv = 0.0
    for i in range(3):
        rr, rv, vv = (
            rr + y[i, 0] * y[i, 0],
            rv + y[i, 0] * y[3 + i, 0],
            vv + y[3 + i, 0] * y[3 + i, 0],
        )
    for i in range(3):
        force[i, first] = y[i, 0] / sqrt(rr)
        force[i, first + 1] = (y[3 + i, 0] - rv / rr * y[i, 0]) / sqrt(vv - rv * rv / rr)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        force[i, first + 2] = (
            force[j, first] * force[k, first + 1] - force[k, first] * force[j, first + 1]
        )
        for axis in range(3):
            force[i, 0] += force[i, first + axis] * steady[axis]


# The classical fourth-order rule: y += h (k1 + 2 k2 + 2 k3 + k4) / 6
@kernel
def _runge_kutta(
    nodes: Out[Floats4D], forces: Floats3D, steady: Floats2D, h: float, work: Out[Floats3D]
) -> None:
    trial, slope, total, force = work[0], work[1], work[2], work[3]
    steps = nodes.shape[1] - 1
    for interval in range(nodes.shape[0]):
        if interval > 0:
            for i in range(6):
                nodes[interval, 0, i, 0] += nodes[interval - 1, steps, i, 0]
        for step in range(steps):
            y, row = nodes[interval, step], 2 * (interval * steps + step)
            for stage in range(4):
                for i in range(3):
                    for j in range(forces.shape[2]):
                        force[i, j] = forces[row + (stage + 1) // 2, i, j]
                if steady.shape[1]:
                    _add_steady(trial if stage else y, steady[interval], force, forces.shape[2])
                _slope(trial if stage else y, force, slope)
                weight = h / 3 if 0 < stage < 3 else h / 6
                for i in range(6):
                    for j in range(y.shape[1]):
                        total[i, j] = weight * slope[i, j] + (total[i, j] if stage else 0.0)
                        trial[i, j] = y[i, j] + (h if stage == 2 else h / 2) * slope[i, j]
                        nodes[interval, step + 1, i, j] = y[i, j] + total[i, j]
