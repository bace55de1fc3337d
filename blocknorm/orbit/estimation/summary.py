"""The figures by which to judge an orbit, and the doubts that they raise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from blocknorm.orbit.estimation.adjustment import Adjustment
from blocknorm.orbit.estimation.kinematic import Kinematic
from blocknorm.orbit.estimation.reference_orbit import AXES
from blocknorm.orbit.estimation.tracking import span
from blocknorm.orbit.estimation.weights import POOR_FIT
from blocknorm.orbit.models.dynamics import GM

_LONG_GAP = 600.0  # seconds
_WRONG_OFFSET = 0.1  # metres
_MANOEUVRE = 30  # times the typical sigma of a pulse


def summarise(adjustment: Adjustment) -> dict[str, Any]:
    solution, screening = adjustment.solution, adjustment.screening
    pulses = adjustment.trajectory.changes
    return {
        "counts": {
            "epochs": len(adjustment.solved_epochs),
            "phases": int(screening.phase.sum()),
            "codes": int(screening.code.sum()),
            "ambiguities": len(np.unique(screening.passes[screening.phase])),
            "pulses": len(pulses),
        },
        "rejected": {
            "phases": int(np.sum(~screening.phase)),
            "codes": int(np.sum(~screening.code)),
        },
        "unflagged_slips": screening.slips,
        "phases_kept": float(screening.phase.mean()),
        "phase_rms": float(_rms(adjustment.phase_residuals)),
        "code_rms": float(_rms(solution.residuals("code"))),
        "pulse_rms": _by_axis(_rms(pulses)) if len(pulses) else None,
        "empirical_accelerations": adjustment.empirical.tolist(),
        "push": adjustment.push,
        "antenna_height": float(adjustment.antenna.phase[0]),
        "antenna_side": float(adjustment.antenna.phase[2]),
        "code_offset": _by_axis(adjustment.antenna.code),
        "sigma0": float(solution.sigma0),
        "dof": solution.dof,
    }


def summarise_kinematic(kinematic: Kinematic, counts: dict[str, int]) -> dict[str, Any]:
    """What takes the place of the figures of the reduced-dynamic orbit."""
    solution = kinematic.solution
    phases, codes = kinematic.phase_residuals, solution.residuals("code")
    own = {"epochs": len(kinematic.epochs), "phases": len(phases), "codes": len(codes), "pulses": 0}
    return {
        "counts": counts | own | {"ambiguities": len(solution["ambiguity"])},
        "phase_rms": float(_rms(phases)),
        "code_rms": float(_rms(codes)),
        "pulse_rms": None,
        "sigma0": float(solution.sigma0),
        "dof": solution.dof,
    }


def summarise_differences(differences: np.ndarray) -> dict[str, Any]:
    distances = np.linalg.norm(differences, axis=1)
    return {
        "epochs": len(differences),
        "rms_3d": float(_rms(distances)),
        "max_3d": float(distances.max()),
        "rms": _by_axis(_rms(differences)),
        "mean": _by_axis(differences.mean(axis=0)),
    }


def doubts(adjustment: Adjustment) -> Iterator[str]:
    dates, used = adjustment.gps.earth.dates, adjustment.screening.phase
    if (sigma0 := adjustment.solution.sigma0) > POOR_FIT:
        yield (
            f"the fit is poor, with a sigma0 of {sigma0:.1f}: check the antenna offset, the "
            "products and the gravity field, or use closer or looser pulses"
        )
    if used.mean() < 0.8:
        yield f"screening kept only {used.mean():.0%} of the phases above the mask"
    tags, counts = np.unique(adjustment.tracking.time[used], return_counts=True)
    times = np.r_[adjustment.tags[0], tags[counts > 1], adjustment.tags[-1]]  # one tells nothing
    k = np.argmax(np.diff(times))
    if times[k + 1] - times[k] > max(_LONG_GAP, 2 * adjustment.settings.sampling):
        gap = span(dates(times[k : k + 2]))
        yield f"there is a gap {gap}: the orbit there is less accurate, or missing"
    if adjustment.trajectory.grid.intervals > 1:
        yield from _doubts_from_pulses(adjustment)


def _doubts_from_pulses(adjustment: Adjustment) -> Iterator[str]:
    trajectory = adjustment.trajectory
    pulses, grid = trajectory.changes, trajectory.grid
    excess = np.abs(pulses / np.median(adjustment.pulse_sigma, axis=0)).max(axis=1)
    if excess[k := np.argmax(excess)] > _MANOEUVRE:
        when = adjustment.gps.earth.dates(trajectory.change_times[k]).astype("datetime64[s]")
        yield (
            f"a pulse of {1e3 * np.linalg.norm(pulses[k]):.1f} mm/s at {when} looks like a "
            "manoeuvre: the orbit near it is less accurate"
        )
    # To fly h too high at the right rate n, an orbit needs a radial acceleration of -3 n² h.
    rate_squared = GM / np.linalg.norm(trajectory.start[:3]) ** 3
    heights = -pulses[:, 0] / grid.spacing / (3 * rate_squared)
    height = np.median(heights) + adjustment.antenna.phase[0]
    if abs(height) > max(_WRONG_OFFSET, np.std(heights)):
        yield (
            "the dynamics contradict the antenna: its radial offset may be nearer "
            f"{adjustment.settings.antenna_offset[0] + height:.2f} m"
        )


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=0))


def _by_axis(values: np.ndarray) -> dict[str, float]:
    return dict(zip(AXES, values.tolist(), strict=True))
