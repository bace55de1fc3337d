"""What each stage of a plan amounts to, summed over its pivots."""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.pivots import Pivots
from blocknorm.arrays import Floats, Records
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats2D, Ints1D, Out

# The columns. Flops count only the elements that a pivot touches, and the nonzeros are those of one
# triangle, without the zeros that fronts are padded with.
UNKNOWNS, WIDEST, FLOPS, STORED, NONZEROS = range(5)


def work_of(pivots: Records, stops: list[int]) -> Floats:
    """A row for each stage, whose pivots end at its stop."""
    work = np.zeros((len(stops), 5))
    _sum(pivots, np.array(stops, np.int64), work)
    return work


@kernel
def _sum(pivots: Pivots, stops: Ints1D, work: Out[Floats2D]) -> None:
    for stage in range(len(stops)):
        unknowns = widest = flops = stored = nonzeros = 0.0
        for p in range(stops[stage - 1] if stage else 0, stops[stage]):
            k, m, own = 1.0 * pivots[p].rows, 1.0 * pivots[p].border, 1.0 * pivots[p].own
            flops += k * (k * k + 3 * m * (k + m))
            if pivots[p].makes >= 0:
                flops += 6 * own * own * (m + 2 * own)
            unknowns, widest, stored = unknowns + k, max(widest, own + m), stored + k * (own + m)
            nonzeros += k * (k + 1) / 2 + k * (m + own - k)
        work[stage, UNKNOWNS], work[stage, WIDEST], work[stage, FLOPS] = unknowns, widest, flops / 3
        work[stage, STORED], work[stage, NONZEROS] = stored, nonzeros
