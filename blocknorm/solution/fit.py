"""What a solve has found, as the library itself uses it. `Solution` is its public face."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blocknorm.compiled.jit import Floats
from blocknorm.errors import PrecisionError
from blocknorm.factorization.factorization import Factorization
from blocknorm.model.layout import Layout
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import Plan
from blocknorm.solution.statistics import Statistics


@dataclass(eq=False)
class Fit:
    factorization: Factorization
    x: Floats  # over the stored variables
    growth: float  # of rounding errors
    statistics: Statistics
    plan: Plan
    metadata: dict[str, Any]
    # Not by cached_property: before Python 3.12 that holds one lock for all solutions.
    _variances: Floats | None = field(default=None, init=False)
    _apriori: Floats | None = field(default=None, init=False)
    _cofactor_tiles: list[Tiles] | None = field(default=None, init=False)

    @property
    def system(self) -> System:
        return self.factorization.system

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def sigma(self) -> float:
        """What scales standard deviations: sigma0, or 1 if that is unknown."""
        sigma0 = self.statistics.sigma0
        return 1.0 if math.isnan(sigma0) else sigma0

    def apriori(self) -> Floats:
        if self._apriori is None:
            self._apriori = self.layout.apriori()
        return self._apriori

    def variances(self) -> Floats:
        """The diagonal of inv(N)."""
        if self._variances is None:
            self._variances = np.maximum(finite(self.factorization.variances()), 0.0)
        return self._variances

    def cofactor_tiles(self) -> list[Tiles]:
        """inv(N) on the tiles of N."""
        if self._cofactor_tiles is None:
            self._cofactor_tiles = self.factorization.cofactor_tiles()
        return self._cofactor_tiles


def finite(cofactors: Floats) -> Floats:
    if not np.isfinite(cofactors).all():
        raise PrecisionError("the cofactors overflow: choose other units")
    return cofactors
