"""What a solve has found, as the library itself uses it. `Solution` is its public face."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import MemoryLimitError, PrecisionError
from blocknorm.factorization.inverse import Inverse
from blocknorm.factorization.noise import RandomNoise
from blocknorm.factorization.selected_cofactors import SelectedCofactors
from blocknorm.memory import allowed_bytes
from blocknorm.model.layout import Layout
from blocknorm.model.provenance import Origin
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.printing import in_units
from blocknorm.solution.statistics import Statistics

Result = TypeVar("Result")

# Degrees of freedom. From fewer, sigma0 is often far too small by chance, and then makes poor
# floats look precise and good observations look like blunders.
FEW_DOF = 10


def _once(method: Callable[[Fit], Result]) -> Callable[[Fit], Result]:
    """Keep a method's result. Before Python 3.12, `cached_property` locks all objects at once."""

    @functools.wraps(method)
    def remembering(self: Fit) -> Result:
        known = vars(self)["_known"]
        if method.__name__ not in known:
            known[method.__name__] = method(self)
        return known[method.__name__]

    return remembering


@dataclass(eq=False)
class Fit:
    inverse: Inverse
    x: Floats  # over the stored variables
    growth: float  # of rounding errors
    statistics: Statistics
    plan: Plan
    metadata: dict[str, Any]
    memory_limit: float | None = None  # the caller's, which holds for covariances too
    apriori_sigma: float | None = None
    analysis: Analysis | None = None  # for a later solve of similar equations
    _known: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def system(self) -> System:
        return self.inverse.system

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def sigma(self) -> float:
        """What scales standard deviations: the given sigma0, else the estimated one, else 1."""
        sigma0 = self.apriori_sigma or self.statistics.sigma0
        return 1.0 if math.isnan(sigma0) else sigma0

    @property
    def sigma_dof(self) -> int | None:
        """The degrees of freedom from which `sigma` is estimated; None if it is taken as known."""
        if self.apriori_sigma or math.isnan(self.statistics.sigma0):
            return None
        return self.statistics.dof

    @property
    def has_one_factor(self) -> bool:
        """Then the errors of its cofactors are alike, and mostly cancel in a difference."""
        return self.inverse.sparse_part() is self.inverse and not len(self.inverse.shared)

    @_once
    def apriori(self) -> Floats:
        return self.layout.apriori()

    @_once
    def origins(self) -> dict[str, list[Origin]]:
        """The reductions in the equations, by their key."""
        found = defaultdict(list)
        for _, origin in self.system.origins:
            found[origin.key].append(origin)
        return dict(found)

    @_once
    def variances(self) -> Floats:
        """The diagonal of inv(N)."""
        self._check_inverse("the standard deviations", on_tiles=False)
        return np.maximum(finite(self.inverse.variances()), 0.0)

    @_once
    def cofactors(self) -> SelectedCofactors:
        """inv(N) on the tiles of N."""
        self._check_inverse("the cofactors on the pattern of N", on_tiles=True)
        return SelectedCofactors(self.layout, self.inverse.cofactor_tiles())

    @_once
    def sparse_cofactors(self) -> SelectedCofactors:
        """The same without the terms of low rank."""
        part = self.inverse.sparse_part()
        if part is self.inverse:
            return self.cofactors()
        self._check_inverse("the cofactors on the pattern of N", on_tiles=True)
        return SelectedCofactors(self.layout, part.cofactor_tiles())

    @_once
    def cofactor_blocks(self) -> list[Floats]:
        """For each group, the diagonal blocks of inv(N)."""
        self._check_inverse("the covariances of the blocks", on_tiles=True, blocks=True)
        return self.inverse.cofactor_blocks()

    def joint_cofactors(self, positions: Ints) -> Floats:
        """inv(N) between these stored variables, from a few columns at a time."""
        n, length = len(positions), self.layout.length
        advice = "ask for fewer, or use std or covariance_blocks"
        room = self.check_memory(
            16.0 * n * n + 32 * length, f"the covariances of {n} parameters", advice
        )
        Q, step = (
            np.empty((n, n)),
            int(min(max(16, 2**22 // max(length, 1)), 1 + room / 32 / max(length, 1))),
        )
        for first in range(0, n, step):
            wanted = positions[first : first + step]
            B = np.zeros((len(wanted), length))
            B[np.arange(len(wanted)), wanted] = 1.0
            Q[first : first + step] = self.inverse.solve(B.T)[positions].T
        Q *= 0.5
        Q += Q.T
        return finite(Q)

    def cross_cofactors(self, a: int, i: Ints, b: int, j: Ints) -> Floats:
        """inv(N) between pairs of blocks. Those that N does not tie take substitutions."""
        layout = self.layout
        Q = np.full((len(i), layout.sizes[a], layout.sizes[b]), np.nan)
        if self.system.contributions and len(i) > 8:
            Q = self.cofactors().blocks(a, i, b, j)
        left = np.flatnonzero(np.isnan(Q[:, 0, 0]))
        rows, cols = np.broadcast_arrays(
            layout.block_positions(a, i[left], layout.sizes[a])[:, :, None],
            layout.block_positions(b, j[left], layout.sizes[b])[:, None, :],
        )
        if len(np.unique(rows)) < len(np.unique(cols)):
            rows, cols = cols, rows
        Q[left] = self.inverse.elements(rows, cols)
        return finite(Q)

    def times_Q(self, B: Floats) -> Floats:
        X = self.inverse.solve(B)
        X[self.inverse.untouched] = 0
        return X

    def draws(self, count: int, generator: np.random.Generator) -> Floats:
        """Errors with the covariance of the estimates, of shape (count, stored variables)."""
        length = self.layout.length
        self.check_memory(8.0 * count * length, f"{count} samples", "draw fewer at a time")
        rows = sum(each.rows.misclosure.size for each in self.system.contributions if each.rows)
        X, step = np.empty((count, length)), max(16, 2**22 // max(length, rows, 1))
        for first in range(0, count, step):
            part = X[first : first + step]
            part[...] = self.sigma * self.inverse.draw(RandomNoise(generator, len(part))).T
        return finite(X)

    def check_memory(self, needed: float, what: str, advice: str) -> float:
        """Refuse work that would not fit beside the factor. Return the bytes that are to spare."""
        held = self.inverse.bytes_held()
        limit = math.inf if self.memory_limit is None else self.memory_limit - held
        allowed = min(limit, allowed_bytes(needed))
        if needed > allowed:
            raise MemoryLimitError(
                f"{what} need about {in_units(needed, 'B')}, but only "
                f"{in_units(max(allowed, 0), 'B')} may be used beside the factor: {advice}"
            )
        return allowed - needed

    def _check_inverse(self, what: str, *, on_tiles: bool, blocks: bool = False) -> None:
        needed = self.inverse.inverse_bytes(on_tiles=on_tiles, blocks=blocks)
        self.check_memory(needed, what, "allow more, or take another plan, such as 'auto'")


def finite(cofactors: Floats) -> Floats:
    if not np.isfinite(cofactors).all():
        raise PrecisionError("the cofactors overflow: choose other units")
    return cofactors
