"""Dense normal equations that may be singular, as those of a free network are."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from blocknorm.compiled.jit import Floats

NULL = 1e-9  # of the unreduced diagonal: what the rounding in a file may leave of a zero


def any_solution(N: Floats, b: Floats, unreduced: Floats) -> tuple[Floats, int]:
    """One x with N x = b, and the rank of N. What is undetermined stays zero."""
    scale = np.where(unreduced > 0, unreduced, np.inf) ** -0.5
    R, order, rank, _ = lapack.dpstrf((N * scale * scale[:, None]).T, NULL, overwrite_a=True)
    x, used = np.zeros(len(b)), order[:rank] - 1
    if rank:
        x[used] = lapack.dpotrs(R[:rank, :rank], (scale * b)[used])[0]
    return scale * x, int(rank)
