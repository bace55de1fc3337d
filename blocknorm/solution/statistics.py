"""The redundancy of a solution and its sum of squares: the paper's [21], [22] and [24]."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blocknorm.compiled.jit import Floats
from blocknorm.compiled.vector import NO_WEIGHTS, inner
from blocknorm.errors import warn
from blocknorm.factorization.factorization import Factorization
from blocknorm.factorization.trust import EPS
from blocknorm.model.arithmetic import squares_at
from blocknorm.model.system import System


@dataclass
class Statistics:
    system: System
    x: Floats
    dof: int | None
    reduced: float  # l'Pl - b'x; NaN if unknown
    rounding: float  # how far off that may be

    @staticmethod
    def of(factorization: Factorization, x: Floats) -> Statistics:
        x = np.ascontiguousarray(x)
        system, layout = factorization.system, factorization.system.layout
        touched = layout.length - np.count_nonzero(factorization.untouched)
        touched -= sum(
            np.count_nonzero(~factorization.untouched[layout.span(c)]) for c in layout.chains
        )
        count, lpl = system.count, system.lpl
        dof = None if count is None else int(count - system.eliminated - touched)
        if lpl is None:
            return Statistics(system, x, dof, math.nan, 0.0)
        cancelled = sum(each.facts.cancelled for each in system.contributions)
        reduced = lpl - inner(system.rhs, x, NO_WEIGHTS)
        rounding = EPS * (lpl + cancelled + inner(x, x, factorization.information))
        statistics = Statistics(system, x, dof, reduced, rounding)
        if dof is not None and dof < 0:
            warn(f"{count} observations cannot fix {count - dof} unknowns: sigma0 is unknown")  # type: ignore[operator]
        elif reduced < -1000 * rounding and not statistics.has_rows:
            warn(f"v'Pv is negative ({reduced:.6g}), so l'Pl cannot be right: sigma0 is unknown")
            statistics.reduced = math.nan
        return statistics

    @property
    def has_rows(self) -> bool:
        return all(each.rows is not None for each in self.system.contributions)

    @cached_property
    def vpv(self) -> float:
        """v'Pv: the reduced l'Pl, or the sum over the residuals where that has cancelled."""
        if self.reduced >= 1e8 * self.rounding:
            return self.reduced
        squares, rounding, parts = self.reduced, self.rounding, self.system.contributions
        if not math.isnan(squares) and any(each.rows is not None for each in parts):
            squares, rounding = squares_at(self.system.layout, parts, self.x)
        if squares < 1000 * rounding and self.dof:
            warn(
                "v'Pv has cancelled out of l'Pl, so sigma0 has few digits or none: "
                "keep the rows, or start from better a priori values"
            )
        return max(squares, 0.0)  # NaN stays NaN

    @property
    def sigma0(self) -> float:
        return math.sqrt(self.vpv / self.dof) if self.dof is not None and self.dof > 0 else math.nan
