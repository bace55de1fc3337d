"""The stochastic model: how much each observation and each prior is trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blocknorm.orbit.models.constellation import ClockValues

POOR_FIT = 2.0  # a sigma0
EMPIRICAL_SIGMA = 1e-6  # m/s²: strong drag. It matters only on arcs of under a revolution.
# Metres, by which reflections may move them. The code's must stay well under the noise of one code:
# a short arc barely determines that centre, and needs the codes to hold its position.
PHASE_CENTRE_SIGMA, _CODE_CENTRE_SIGMA = 0.01, 0.1
# m/s². Full sunlight gives 4e-8 to a satellite of 150 kg for each square metre of its side. The
# Earth's shadow and the Sun's angle to the orbit leave about half.
_CROSS_TRACK_SIGMA = 2e-8
_DEFIANT = 4.0  # standard deviations, beyond which an estimate shows that its prior is wrong
_PULSE_SIGMA_PER_MINUTE = 1e-5
_LOWEST_WEIGHT = 5.0  # the elevation in degrees below which weights fall no further


@dataclass(frozen=True)
class Noise:
    """Standard deviations of each row's code and phase, and of the phase's step from the last.

    The white ones leave out that error of the GPS clock which is among the unknowns.
    """

    code: np.ndarray
    phase: np.ndarray
    step: np.ndarray
    white_code: np.ndarray
    white_phase: np.ndarray
    elevation: np.ndarray


def observation_noise(
    elevation: np.ndarray,
    clock: ClockValues,
    remainder: np.ndarray,
    *,
    sampling: float,
    phase_sigma: float,
    code_sigma: float,
) -> Noise:
    """The variance at the zenith times (1 + 1/sin² elevation)/2, plus that of the GPS clock."""
    growth = (1 + np.sin(np.radians(np.maximum(elevation, _LOWEST_WEIGHT))) ** -2) / 2
    # A clock walks between two epochs, but that shows only as far as its records miss it.
    clock_step = np.minimum(clock.walk * sampling, clock.variance + np.roll(clock.variance, 1))
    return Noise(
        code=np.sqrt(code_sigma**2 * growth + clock.variance),
        phase=np.sqrt(phase_sigma**2 * growth + clock.variance),
        step=np.sqrt(phase_sigma**2 * growth + clock_step),
        white_code=np.sqrt(code_sigma**2 * growth + remainder),
        white_phase=np.sqrt(phase_sigma**2 * growth + remainder),
        elevation=elevation,
    )


def pulse_sigmas(pulses: np.ndarray, spacing: float) -> np.ndarray:
    """Priors for white noise in the acceleration, loosened where the last estimates defy them.

    A whole axis gives way to a poor force model, and single pulses to a manoeuvre.
    """
    sigma = np.full_like(pulses, _PULSE_SIGMA_PER_MINUTE * np.sqrt(spacing / 60))
    if len(pulses):
        sigma = np.maximum(sigma, 1.4826 * np.median(np.abs(pulses), axis=0))
    return _loosened(sigma, pulses)


def cross_track_sigma(acceleration: float) -> float:
    """The prior of the steady acceleration across the track. It gives way to a light satellite."""
    return float(_loosened(_CROSS_TRACK_SIGMA, acceleration))


def code_centre_sigmas(offset: np.ndarray) -> np.ndarray:
    """The prior of the code's centre on each axis. It gives way to strong reflections."""
    return _loosened(_CODE_CENTRE_SIGMA, offset)


def _loosened(sigma: np.ndarray | float, estimates: np.ndarray | float) -> np.ndarray:
    return np.where(np.abs(estimates) > _DEFIANT * sigma, np.abs(estimates), sigma)
