"""A position for each epoch, from the observations alone.

The reduced-dynamic orbit gives the point of linearisation and a first screening. It does not
constrain the positions.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.adjustment import Adjustment, Misclosures
from blocknorm.orbit.models.dynamics import dot

PLAN = "sweep position clock carry ambiguity; solve"
_FEWEST = 5  # phases, of which one then checks the others
_WEAKEST = 30.0  # the dilution of precision, beyond which an epoch's geometry tells next to nothing


class Kinematic(NamedTuple):
    epochs: np.ndarray  # those of the adjustment that have a position
    phases: np.ndarray  # the rows that were used
    phase_residuals: np.ndarray
    equations: bn.NormalEquations
    solution: bn.Solution  # its positions are Earth-fixed, at the times of the tags


def solve_kinematic(adjustment: Adjustment) -> Kinematic:
    """Twice: errors of the force model look like slips, so the first positions screen anew."""
    misclosures, tags = adjustment.misclosures(), adjustment.tags
    sight = np.einsum(
        "nij,nj->ni", adjustment.gps.earth.rotation(tags)[adjustment.epoch], misclosures[2].sight
    )
    first, again = _solved(adjustment, misclosures, sight), copy.copy(adjustment)
    moves = [np.interp(tags, tags[first.epochs], each) for each in first.solution["position"].T]
    again.screening = adjustment.screen(-dot(sight, np.transpose(moves)[adjustment.epoch]))
    return _solved(again, misclosures, sight)


def _solved(adjustment: Adjustment, misclosures: Misclosures, sight: np.ndarray) -> Kinematic:
    earth, epoch, used = adjustment.gps.earth, adjustment.epoch, adjustment.screening.phase
    count = len(adjustment.tags)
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
    neq = adjustment.observed(
        misclosures,
        good,
        [position],
        lambda rows, _: [position.at(block[epoch[rows]], -sight[rows])],
    )
    phases, solution = used & good[epoch], bn.solve(neq, PLAN)
    residuals = adjustment.clock_errors.phase_residuals(solution, phases)
    return Kinematic(np.flatnonzero(good), phases, residuals, neq, solution)
