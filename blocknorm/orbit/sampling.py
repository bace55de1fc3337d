"""From a converged adjustment to the orbit at evenly spaced epochs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from blocknorm.orbit.estimation.adjustment import Adjustment
from blocknorm.orbit.estimation.kinematic import Kinematic
from blocknorm.orbit.estimation.reference_orbit import Reference
from blocknorm.orbit.estimation.summary import summarise_differences, summarise_kinematic
from blocknorm.orbit.models.dynamics import LIGHT
from blocknorm.orbit.result import DeterminedOrbit


def dynamic_orbit(
    adjustment: Adjustment, reference: Reference | None, summary: dict[str, Any], shift: float = 0.0
) -> DeterminedOrbit:
    earth, trajectory, solved = (
        adjustment.gps.earth,
        adjustment.trajectory,
        adjustment.solved_epochs,
    )
    times, nearest, on_time = _epochs(adjustment, solved, shift)
    states, steady = earth.to_fixed(times, trajectory.states(times)), trajectory.accelerations
    differences = None if reference is None else reference.differences(trajectory, earth)
    summary["reference"] = None if differences is None else summarise_differences(differences)
    adjustment.equations.metadata["origin"] = str(earth.origin)
    changes, none = earth.dates(trajectory.change_times), slice(None if steady is None else 0)
    return DeterminedOrbit(
        times=earth.dates(times),
        positions=states[:, :3],
        velocities=states[:, 3:],
        clocks=np.where(on_time, adjustment.clock[solved][nearest] / LIGHT, np.nan),
        pulse_times=changes[none],
        pulses=trajectory.changes[none],
        phase_times=earth.dates(adjustment.tracking.time[adjustment.screening.phase]),
        phase_residuals=adjustment.phase_residuals,
        reference_times=None if reference is None else reference.dates,
        differences=differences,
        summary=summary,
        equations=adjustment.equations,
        solution=adjustment.solution,
        acceleration_times=None if steady is None else changes,
        accelerations=steady,
    )


def kinematic_orbit(
    adjustment: Adjustment,
    kinematic: Kinematic,
    reference: Reference | None,
    summary: dict[str, Any],
    warn: Callable[[str], None],
) -> DeterminedOrbit:
    """Its epochs follow the tags. Where one misses by a little, the dynamics bridge that."""
    step = adjustment.settings.sampling
    offsets, counts = np.unique(np.round(adjustment.tags) % step, return_counts=True)
    shift = float(offsets[counts.argmax()]) if counts.max() > 0.9 * counts.sum() else 0.0
    orbit, earth, solution = (
        dynamic_orbit(adjustment, None, summary, shift),
        adjustment.gps.earth,
        kinematic.solution,
    )
    _, nearest, on_time = _epochs(adjustment, kinematic.epochs, shift)
    if lost := len(kinematic.epochs) - len(np.unique(nearest[on_time])):
        warn(
            f"{lost} kinematic positions lie between the even epochs, and are only in the "
            "solution: choose a sampling that is a multiple of the file's"
        )

    def sampled(values: np.ndarray) -> np.ndarray:
        return np.where(on_time, values[nearest].T, np.nan).T

    positions, dates, differences = orbit.positions + sampled(solution["position"]), None, None
    summary |= summarise_kinematic(kinematic, summary["counts"]) | {
        "missing": int(np.sum(~on_time))
    }
    if reference is not None:
        dates, differences = reference.kinematic_differences(
            orbit.times, positions, adjustment.trajectory, earth
        )
        if len(dates):
            coverage = {"coverage": len(dates) / len(reference.dates)}
            summary["reference"] = summarise_differences(differences) | coverage
        else:
            dates = differences = None
            warn("the reference has none of the epochs of the kinematic positions")
    kinematic.equations.metadata["origin"] = str(earth.origin)
    return replace(
        orbit,
        positions=positions,
        velocities=np.full(positions.shape, np.nan),
        clocks=sampled(adjustment.clock[kinematic.epochs] + solution["clock"]) / LIGHT,
        covariances=sampled(solution.covariance_blocks("position")),
        pulse_times=orbit.pulse_times[:0],
        pulses=orbit.pulses[:0],
        phase_times=earth.dates(adjustment.tracking.time[kinematic.phases]),
        phase_residuals=kinematic.phase_residuals,
        reference_times=dates,
        differences=differences,
        equations=kinematic.equations,
        solution=solution,
    )


def _epochs(
    adjustment: Adjustment, solved: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The even times; for each the nearest of the solved epochs, and whether that is the same."""
    step, tags = adjustment.settings.sampling, adjustment.tags[solved]
    first, last = (adjustment.tags[[0, -1]] - shift) / step
    slack = min(0.5, 1 / step)  # tags may miss the round times by a little
    times = shift + step * np.arange(math.ceil(first - slack), math.floor(last + slack) + 1.0)
    nearest = np.searchsorted((tags[1:] + tags[:-1]) / 2, times)
    return times, nearest, np.abs(tags[nearest] - times) <= slack * step
