"""The probability that rounding in turn gets all integers right."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, erf

from blocknorm.arrays import Floats

_TAIL, _NODES = 1e-15, 300  # of the chi-squared distribution that is left out; and for the rest


def success_rates(variances: Floats, dof: int | None) -> Floats:
    """For the first 1, 2, ... of conditional variances in square cycles.

    If these are scaled by an estimate from `dof` degrees of freedom, the rate is averaged over the
    ratio of that estimate to the truth. For one variance this is Student's distribution.
    """
    ratios, weights = np.ones(1), np.ones(1)
    if dof is not None:
        # Over the logarithm the density is smooth and dies away, which suits equal steps.
        low, high = np.log(chdtri(dof, [1 - _TAIL, _TAIL]) / dof)
        logs = np.linspace(low, high, _NODES)
        ratios, weights = np.exp(logs), np.exp(dof / 2 * (logs - np.expm1(logs)))
    rates = np.cumprod(erf(np.sqrt(ratios / (8 * variances[:, None]))), axis=0)
    return 1 - (1 - rates) @ weights / weights.sum()
