"""The stochastic model: how much each observation and each prior is trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

EMPIRICAL_SIGMA = 1e-6  # m/s²: strong drag. It matters only on arcs of under a revolution.
_PULSE_SIGMA_PER_MINUTE = 1e-5
_LOWEST_WEIGHT = 5.0  # the elevation in degrees below which weights fall no further


@dataclass(frozen=True)
class Noise:
    """Standard deviations of each row's code and phase, and of the phase's step from the last."""

    code: np.ndarray
    phase: np.ndarray
    step: np.ndarray
    elevation: np.ndarray


def observation_noise(
    elevation: np.ndarray,
    *,
    clock_variance: np.ndarray,
    clock_walk: np.ndarray,
    phase_sigma: float,
    code_sigma: float,
) -> Noise:
    """The variance at the zenith times (1 + 1/sin² elevation)/2, plus that of the GPS clock."""
    growth = (1 + np.sin(np.radians(np.maximum(elevation, _LOWEST_WEIGHT))) ** -2) / 2
    # A clock walks between two epochs, but that shows only as far as its records miss it.
    clock_step = np.minimum(clock_walk, clock_variance + np.roll(clock_variance, 1))
    return Noise(
        code=np.sqrt(code_sigma**2 * growth + clock_variance),
        phase=np.sqrt(phase_sigma**2 * growth + clock_variance),
        step=np.sqrt(phase_sigma**2 * growth + clock_step),
        elevation=elevation,
    )


def pulse_sigmas(pulses: np.ndarray, spacing: float) -> np.ndarray:
    """Priors for white noise in the acceleration, loosened where the last estimates defy them.

    A whole axis gives way to a poor force model, and single pulses to a manoeuvre.
    """
    sigma = np.full_like(pulses, _PULSE_SIGMA_PER_MINUTE * np.sqrt(spacing / 60))
    if len(pulses):
        sigma = np.maximum(sigma, 1.4826 * np.median(np.abs(pulses), axis=0))
    return np.where(np.abs(pulses) > 4 * sigma, np.abs(pulses), sigma)
