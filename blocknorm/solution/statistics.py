"""The redundancy of a solution and its sum of squares: the paper's [21], [22] and [24]."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.vector import NO_WEIGHTS, inner
from blocknorm.errors import warn
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.inverse import Answer
from blocknorm.factorization.tolerances import HALF_LOST
from blocknorm.model.arithmetic import EPS, squares_at
from blocknorm.model.system import System


@dataclass
class Statistics:
    system: System
    x: Floats
    dof: int | None
    reduced: float  # l'Pl - b'x; NaN if unknown
    rounding: float  # how far off that may be
    border: float = 0.0  # the part of v'Pv in the rows of a border, which `system` then lacks
    robust_sigma0: float | None = None  # of a robust fit, whose v'Pv grows with a blunder

    @staticmethod
    def of(answer: Answer, bordered: Bordered | None) -> Statistics:
        if bordered is not None:
            return Statistics._of_bordered(bordered, answer.x)
        x, system = np.ascontiguousarray(answer.x), answer.inverse.system.as_stated()
        dof, lpl = _dof(system, answer.inverse.untouched), system.lpl
        if lpl is None:
            return Statistics(system, x, dof, math.nan, 0.0)
        cancelled = sum(each.facts.cancelled for each in system.contributions)
        reduced = lpl - inner(system.rhs, x, NO_WEIGHTS)
        rounding = EPS * (lpl + cancelled + inner(x, x, answer.inverse.direct.information))
        return _checked(Statistics(system, x, dof, reduced, rounding))

    @staticmethod
    def _of_bordered(bordered: Bordered, x: Floats) -> Statistics:
        """There v'Pv is l'Pl - b'x - c'm, with the multipliers m."""
        border, functions, y = bordered.border, bordered.functions, bordered.y
        dof = _dof(border.system.as_stated(), bordered.inner.untouched)
        inner = border.inner.as_stated()
        dof = None if dof is None else dof - border.repeated
        if (lpl := inner.lpl) is None:
            return Statistics(border.inside, x, dof, math.nan, 0.0)
        forces, v = functions.mean * bordered.multipliers, bordered.residuals(bordered.multipliers)
        reduced = lpl - inner.rhs @ y - forces.sum() + functions.offset @ functions.offset
        size = lpl + inner.facts.cancelled + bordered.inner.information @ y**2 + abs(forces).sum()
        rounding = EPS * float(size)
        return _checked(Statistics(border.inside, x, dof, float(reduced), rounding, float(v @ v)))

    @property
    def has_rows(self) -> bool:
        return all(each.rows is not None for each in self.system.contributions)

    @cached_property
    def _squares(self) -> tuple[float, float]:
        squares, rounding, parts = self.reduced, self.rounding, self.system.contributions
        if squares < HALF_LOST * rounding and any(each.rows or each.estimates for each in parts):
            squares, rounding = squares_at(self.system.layout, parts, self.x)
            squares += self.border
        return squares, rounding

    @property
    def vpv_rounding(self) -> float:
        """How far off `vpv` may be. Its sums are many, so this is well over their last digit."""
        return 10 * self._squares[1]

    @cached_property
    def vpv(self) -> float:
        """v'Pv: the reduced l'Pl, or the sum over the residuals where that has cancelled."""
        (squares, rounding), parts = self._squares, self.system.contributions
        published = all(each.estimates or each.constraint for each in parts) and not self.has_rows
        if published and abs(squares) + rounding < 1e-6 * (self.dof or 0):
            return math.nan  # copies of one solution tell no scatter
        if squares < 1000 * rounding and self.dof:
            warn(
                "v'Pv has cancelled out of l'Pl, so sigma0 has few digits or none: "
                "keep the rows, or start from better a priori values"
            )
        return max(squares, 0.0)  # NaN stays NaN

    @property
    def sigma0(self) -> float:
        if self.robust_sigma0 is not None:
            return self.robust_sigma0
        return math.sqrt(self.vpv / self.dof) if self.dof is not None and self.dof > 0 else math.nan


def _dof(system: System, untouched: np.ndarray) -> int | None:
    layout, count = system.layout, system.count
    touched = layout.length - np.count_nonzero(untouched)
    touched -= sum(np.count_nonzero(~untouched[layout.span(c)]) for c in layout.chains)
    return None if count is None else int(count - system.eliminated - touched)


def _checked(statistics: Statistics) -> Statistics:
    dof, reduced, count = statistics.dof, statistics.reduced, statistics.system.count or 0
    if dof is not None and dof < 0:
        warn(f"{count} observations cannot fix {count - dof} unknowns: sigma0 is unknown")
    elif reduced < -1000 * statistics.rounding and not statistics.has_rows:
        warn(f"v'Pv is negative ({reduced:.6g}), so l'Pl cannot be right: sigma0 is unknown")
        statistics.reduced = math.nan
    return statistics
