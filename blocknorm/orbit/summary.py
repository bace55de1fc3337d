"""The figures by which to judge an orbit, and the doubts that they raise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from blocknorm.orbit.adjustment import Adjustment
from blocknorm.orbit.comparison import AXES
from blocknorm.orbit.tracking import span

_LONG_GAP = 600.0  # seconds
_MANOEUVRE = 30  # times the typical sigma of a pulse


def summarise(adjustment: Adjustment) -> dict[str, Any]:
    solution, screening = adjustment.solution, adjustment.screening
    pulses = adjustment.trajectory.pulses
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
        "phase_rms": float(_rms(solution.residuals("phase"))),
        "code_rms": float(_rms(solution.residuals("code"))),
        "pulse_rms": _by_axis(_rms(pulses)) if len(pulses) else None,
        "empirical_accelerations": adjustment.accelerations.tolist(),
        "sigma0": float(solution.sigma0),
        "dof": int(solution.dof),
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
    if (sigma0 := adjustment.solution.sigma0) > 2:
        yield (
            f"the fit is poor, with a sigma0 of {sigma0:.1f}: check the antenna offset, the "
            "products and the gravity field, or use closer or looser pulses"
        )
    if used.mean() < 0.8:
        yield f"screening kept only {used.mean():.0%} of the phases above the mask"
    times = np.unique(np.r_[adjustment.tags[[0, -1]], adjustment.tracking.time[used]])
    k = np.argmax(np.diff(times))
    if times[k + 1] - times[k] > max(_LONG_GAP, 2 * adjustment.settings.sampling):
        yield f"no phase is used {span(dates(times[k : k + 2]))}: the orbit there is less accurate"
    if len(sizes := np.linalg.norm(adjustment.trajectory.pulses, axis=1)):
        k = np.argmax(sizes)
        if sizes[k] > _MANOEUVRE * np.median(adjustment.pulse_sigma):
            when = dates(adjustment.trajectory.grid.pulse_times[k]).astype("datetime64[s]")
            yield (
                f"a pulse of {1e3 * sizes[k]:.1f} mm/s at {when} looks like a manoeuvre: "
                "the orbit near it is less accurate"
            )


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=0))


def _by_axis(values: np.ndarray) -> dict[str, float]:
    return dict(zip(AXES, values.tolist(), strict=True))
