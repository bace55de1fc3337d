"""A frame is adjusted with each velocity once, and shown with one for each position."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blocknorm.adjust.constraints import constrain_linear
from blocknorm.arrays import Floats, Ints
from blocknorm.engine.backends import Noise
from blocknorm.factorization.inverse import Inverse
from blocknorm.model.equations import equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import GroupMap, ParameterMap
from blocknorm.model.system import System
from blocknorm.solution.fit import Fit


class Repeated(Inverse):
    """T inner T', where T repeats velocities. `velocity` has the inner block for each."""

    def __init__(self, system: System, inner: Inverse, velocity: Ints) -> None:
        self.system, self.inner, self.direct, self._velocity = system, inner, inner.direct, velocity
        merging = moving_velocities(system.layout, inner.system.layout, velocity)
        self._T, self.places = merging.matrix, merging.positions
        self.untouched = inner.untouched[self.places]

    def solve(self, B: Floats) -> Floats:
        return self.inner.solve(self._T.T @ B)[self.places]

    def variances(self) -> Floats:
        return self.inner.variances()[self.places]

    def cofactor_blocks(self) -> list[Floats]:
        positions, velocities = self.inner.cofactor_blocks()
        return [positions, velocities[self._velocity]]

    def draw(self, noise: Noise) -> Floats:
        return self.inner.draw(noise)[self.places]

    def bytes_held(self) -> int:
        return self.inner.bytes_held()

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        return self.inner.inverse_bytes(on_tiles=on_tiles, blocks=blocks)


def with_all_velocities(fit: Fit, shown: System, leader: Ints) -> Fit:
    """The answer as that of equations in which exact conditions tie each velocity to its leader.

    `shown` has their layout, and no contributions yet.
    """
    leaders, velocity = np.unique(leader, return_inverse=True)
    later = np.flatnonzero(leader != np.arange(len(leader)))
    if not len(later):
        return fit
    into = moving_velocities(fit.layout, shown.layout, leaders)
    neq = equations_of(shown.plus(*map(into.contribution, fit.system.contributions)), fit.metadata)
    group = neq.group("velocity")
    terms = group.at(later), group.at(leader[later], -1.0)
    neq = constrain_linear(neq, np.zeros((len(later), 3)), *terms, sigma=0, name="velocity ties")
    inverse = Repeated(system_of(neq), fit.inverse, velocity)
    return replace(fit, inverse=inverse, x=fit.x[inverse.places])


def moving_velocities(old: Layout, new: Layout, blocks: Ints) -> ParameterMap:
    """Positions stay, and each velocity, if there are any, goes to one of these blocks."""
    group_maps = [GroupMap("station"), GroupMap("velocity", blocks)]
    return ParameterMap(old, new, group_maps[: len(old.groups)])
