"""Dense normal equations that may be singular, as those of a free network are."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from blocknorm.compiled.jit import Floats
from blocknorm.factorization.tolerances import NULL_IN_A_FILE


def any_solution(N: Floats, b: Floats, unreduced: Floats) -> tuple[Floats, int]:
    """One x with N x = b, and the rank of N. What is undetermined stays zero."""
    scale = np.where(unreduced > 0, unreduced, np.inf) ** -0.5
    scaled = N * scale * scale[:, None]
    R, order, rank, _ = lapack.dpstrf(scaled.T, NULL_IN_A_FILE, overwrite_a=True)
    x, used = np.zeros(len(b)), order[:rank] - 1
    if rank:
        x[used] = lapack.dpotrs(R[:rank, :rank], (scale * b)[used])[0]
    return scale * x, int(rank)
