"""A position for each epoch, from the observations alone.

The reduced-dynamic orbit has screened them and gives the point of linearisation. It does not
constrain the positions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.adjustment import Adjustment

PLAN = "sweep position clock carry ambiguity; solve"
_FEWEST = 5  # phases, of which one then checks the others
_WEAKEST = 30.0  # the dilution of precision, beyond which an epoch's geometry tells next to nothing


class Kinematic(NamedTuple):
    epochs: np.ndarray  # those of the adjustment that have a position
    phases: np.ndarray  # the rows that were used
    equations: bn.NormalEquations
    solution: bn.Solution  # its positions are Earth-fixed, at the times of the tags


def solve_kinematic(adjustment: Adjustment) -> Kinematic:
    earth, epoch, used = adjustment.gps.earth, adjustment.epoch, adjustment.screening.phase
    misclosures = adjustment.misclosures()
    sight, count = misclosures[2].sight, len(adjustment.tags)
    A, normal = np.column_stack([sight, np.ones(len(sight))])[used], np.zeros((count, 4, 4))
    np.add.at(normal, epoch[used], A[:, :, None] * A[:, None])
    good = np.bincount(epoch[used], minlength=count) >= _FEWEST
    good &= np.linalg.eigvalsh(normal)[:, 0] > _WEAKEST**-2
    if not good.any():
        raise bn.InputError(f"no epoch has the {_FEWEST} phases that a kinematic position needs")

    times, block = adjustment.tags[good], np.cumsum(good) - 1
    apriori = earth.to_fixed(times, adjustment.trajectory.states(times))[:, :3]
    position = bn.Group(
        "position", size=3, times=times, apriori=apriori, units="m", components=[*"xyz"]
    )
    partial = -np.einsum("nij,nj->ni", earth.rotation(adjustment.tags)[epoch], sight)
    neq = adjustment.observed(
        misclosures, good, [position], lambda rows: [position.at(block[epoch[rows]], partial[rows])]
    )
    return Kinematic(np.flatnonzero(good), used & good[epoch], neq, bn.solve(neq, PLAN))
