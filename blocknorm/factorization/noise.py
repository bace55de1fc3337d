"""The random numbers from which samples of a solution are made.

A factor N = L D L' gives a sample at once, as inv(L') z / sqrt(D) for white noise z. Any other
inverse gives one as Q f, where the forces f have the covariance N, since Q N Q = Q. Rows give such
forces as A'z. Equations without rows give them as N x, for a sample x of their own,
which are slightly damped for that.
"""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.auto import choose
from blocknorm.arrays import Floats
from blocknorm.errors import PrecisionError
from blocknorm.factorization.rank_defect import damped
from blocknorm.factorization.tolerances import HALF_LOST
from blocknorm.model.system import System
from blocknorm.model.tiles import multiply

_TERMS = 12  # enough for any combination that is solved without a warning


class RandomNoise:
    """A column for each of `count` samples."""

    def __init__(self, generator: np.random.Generator, count: int) -> None:
        self.generator, self.count = generator, count

    def white(self, length: int) -> Floats:
        return self.generator.standard_normal((self.count, length)).T

    def forces(self, system: System) -> Floats:
        layout = system.layout
        forces = np.zeros((layout.length, self.count))
        formed = System.of(layout, [each for each in system.contributions if each.rows is None])
        if formed.tiles:
            tape = choose(layout, formed.pattern, local=False)[1]
            factor, damping = damped(formed, tape, layout.unknowns()[:0])
            if damping > 1 / HALF_LOST:
                raise PrecisionError(
                    "samples cannot be drawn, since the equations that came without rows are not "
                    "positive semi-definite by themselves"
                )
            term = multiply(layout, formed.tiles, factor.draw(self))
            forces += term
            # Damping takes the share u of the variance. The series of (1 - u)^-1/2 gives it back.
            for k in range(_TERMS):
                if factor.growth * damping < 1 / HALF_LOST:
                    break
                term = term - multiply(layout, formed.tiles, factor.solve(term))
                term *= (k + 0.5) / (k + 1)
                forces += term
        for each in system.contributions:
            if each.rows is not None:
                z = self.white(each.rows.misclosure.size)
                if each.rows.exact is not None:
                    z[each.rows.exact.ravel()] = 0
                each.rows.add_transposed(layout, z, forces)
        return forces
