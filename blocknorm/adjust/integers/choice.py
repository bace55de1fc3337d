"""Which integer combinations of the floats can be trusted, and their values.

Decorrelation is cubic and the search exponential, so floats that are uncorrelated with the rest
are treated by themselves. The success rate is that of all together. Many good floats would hide a
bad one in a sum of squares, so each set and each float is tested as well.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri, fdtri

from blocknorm.adjust.integers.decorrelation import Decorrelated, decorrelated
from blocknorm.adjust.integers.search import bootstrapped_norm, search
from blocknorm.adjust.integers.success_rate import success_rates
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import PrecisionError
from blocknorm.factorization.tolerances import CANCELLED
from blocknorm.solution.fit import FEW_DOF, Fit

_ALPHA = 1e-4  # of the tests that the floats are integers
_ODDS = 5.0  # by which a bias must be likelier than none, where that test is weak
_SLACK, _STEPS = 40.0, 2_000_000  # for the search
_BLUR = 1e-4  # cycles: far too little to fail a test, and enough to keep the integer factors small


class Refusal(Enum):
    IMPRECISE = "no combination that is still free reaches a success rate of {rate:g}"
    BIASED = "the floats share a bias, and no free difference reaches a success rate of {rate:g}"
    NO_INTEGERS = "the floats are too far from integers for their standard deviations"


class Piece(NamedTuple):
    """The combinations Z of the floats `at`, which are fixed to integers."""

    at: Ints
    Z: Floats
    integers: Floats
    J: Floats  # inv(L') / sqrt(d)
    u: Floats

    @property
    def whitening(self) -> Floats:
        return self.J.T @ self.Z

    def squared_w(self) -> Floats:
        """For each float that takes part, how much of u'u a bias in it alone would explain."""
        W = self.whitening[:, self.Z.any(axis=0)]
        return (self.u @ W) ** 2 / np.sum(W**2, axis=0)


class Fix(NamedTuple):
    pieces: list[Piece]
    rate: float
    best: float  # the squared distance, in units of the cofactors
    lead: float  # over the second best


def independent_sets(Q: Floats) -> list[Ints]:
    """The floats that are correlated with each other by more than rounding."""
    std = np.sqrt(np.abs(Q.diagonal()))
    tied = sp.csr_array(np.abs(Q) > np.outer(CANCELLED * std, std))
    labels = connected_components(tied, directed=False)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)))[:-1]


class Choice:
    """For floats `a` in cycles, with the cofactors Q, whose rounding errors are `noise`."""

    def __init__(self, a: Floats, Q: Floats, sets: Sequence[Ints], fit: Fit, noise: float) -> None:
        exact = fit.sigma < 1e-6  # data without noise tell no scale
        self._variance, self._dof = (1.0, None) if exact else (fit.sigma**2, fit.sigma_dof)
        self._few = self._dof is not None and self._dof < FEW_DOF
        self._believed = max(self._variance, 1.0) if self._few else self._variance
        blur = _BLUR**2 / self._believed
        self._sets = [_Set(at, a[at], Q[np.ix_(at, at)], noise, blur) for at in sets]

    def whole(self, rate: float) -> Fix | Refusal:
        """The most that can be fixed of all integer combinations."""
        return self._among([np.eye(len(each.at)) for each in self._sets], rate)

    def differences(self, kinds: Ints, rate: float) -> Fix | Refusal:
        """The same for the differences between floats of one kind, within each set."""
        bases = []
        for each in self._sets:
            _, first, kind = np.unique(kinds[each.at], return_index=True, return_inverse=True)
            unit = np.eye(len(kind))
            bases.append(np.delete(unit - unit[first[kind]], first, axis=0))
        return self._among(bases, rate)

    def leaders(self, kinds: Ints) -> Ints:
        """In each set, the most precise float of each kind."""
        found = [np.empty(0, np.int64)]
        for each in self._sets:
            at = each.at[np.argsort(each.Q.diagonal(), kind="stable")]
            found.append(at[np.unique(kinds[at], return_index=True)[1]])
        return np.concatenate(found)

    def biased(self, fix: Fix, kinds: Ints) -> bool:
        """A bias that is less precise than the other combinations is that of a clock.

        There a test has little power, so a bias that may have any value is weighed against none.
        """
        members = kinds[:, None] == np.unique(kinds)
        moved = np.vstack([each.J.T @ (each.Z @ members[each.at]) for each in fix.pieces])
        moved = moved[:, moved.any(axis=0)]
        cofactors = 1 / np.sum(moved**2, axis=0)
        squares = (np.concatenate([each.u for each in fix.pieces]) @ moved) ** 2 * cofactors
        typical = np.median(np.concatenate([each.J.diagonal() ** -2 for each in fix.pieces]))
        even = self._believed * np.log(_ODDS**2 / (2 * np.pi * self._believed * cofactors))
        limits = np.where(cofactors > 2 * typical, even, np.inf)
        return bool(np.any(squares > np.minimum(limits, self._limit(1))))

    def _among(self, bases: Sequence[Floats], least: float) -> Fix | Refusal:
        """Among the integer combinations of some rows for each set."""
        pairs = zip(self._sets, bases, strict=True)
        lattices = {each: each.decorrelated(T) for each, T in pairs if len(T)}
        if not lattices:
            return Refusal.IMPRECISE
        counts, rate = self._trusted([each.d for each in lattices.values()], least)
        chosen = zip(lattices.items(), counts, strict=True)
        lattices = {each: lattice.first(count) for (each, lattice), count in chosen if count}
        free = {each: each.free(lattice.Z) for each, lattice in lattices.items()}
        if not any(mask.any() for mask in free.values()):
            return Refusal.IMPRECISE

        limit = self._limit(sum(int(mask.sum()) for mask in free.values()))
        pieces, best, lead = [], 0.0, math.inf
        for each, lattice in lattices.items():
            own = self._limit(max(int(free[each].sum()), 1), tests=len(lattices))
            allowed = min(limit - best, own)
            found = self._nearest(lattice, lattice.Z @ each.a, allowed, rate)
            if found is None or found[1][0] > allowed:
                return Refusal.NO_INTEGERS
            candidates, norms = found
            best, lead = best + norms[0], min(lead, norms[1] - norms[0])
            if free[each].any():
                pieces.append(each.piece(lattice.Z[free[each]], candidates[0, free[each]]))
        squares = np.concatenate([each.squared_w() for each in pieces])
        if squares.max() > self._limit(1, tests=len(squares)):
            return Refusal.NO_INTEGERS
        return Fix(pieces, rate, float(best), float(lead))

    def _trusted(self, cofactors: Sequence[Floats], least: float) -> tuple[list[int], float]:
        """How many to take from the start of each set, the most precise first; and their rate."""
        order = np.argsort(np.hstack([np.maximum.accumulate(d) for d in cofactors]), kind="stable")
        d = np.concatenate(cofactors)[order]
        rates = success_rates(self._variance * d, self._dof)
        if self._few:
            rates = np.minimum(rates, success_rates(self._believed * d, None))
        count = np.count_nonzero(rates >= least)
        owners = np.repeat(np.arange(len(cofactors)), [*map(len, cofactors)])[order[:count]]
        return np.bincount(owners, minlength=len(cofactors)).tolist(), float(rates[count - 1])

    def _nearest(
        self, lattice: Decorrelated, z: Floats, limit: float, rate: float
    ) -> tuple[Floats, Floats] | None:
        """Where bootstrapping is all but sure, it tells at once that a search would be in vain."""
        slack = _SLACK * self._believed
        if rate > 0.99 and bootstrapped_norm(lattice, z) > limit + slack:
            return None
        return search(lattice, z, 2, _STEPS, slack)

    def _limit(self, count: int, tests: int = 1) -> float:
        """For a sum of so many squares, in units of the cofactors, as one of several `tests`."""
        alpha = _ALPHA / tests
        if self._dof is None or self._few:  # with so few, Fisher's test would pass anything
            return float(chdtri(count, alpha) * self._believed)
        return float(count * fdtri(count, self._dof, 1 - alpha) * self._believed)


class _Set:
    """Floats that are uncorrelated with all others."""

    def __init__(self, at: Ints, a: Floats, Q: Floats, noise: float, blur: float) -> None:
        self.at, self.a, self.Q = at, a, (Q + Q.T) / 2
        # The search needs a regular matrix; the fixed solution takes the true one.
        self._regular, self._noise = self.Q, noise
        if noise:
            values, vectors = np.linalg.eigh(self.Q)
            self._noise = max(noise, -10 * float(values[0]))
            null = vectors[:, values < 100 * self._noise]
            self._regular = self.Q + max(blur, 100 * self._noise) * (null @ null.T)

    def decorrelated(self, T: Floats) -> Decorrelated:
        lattice = decorrelated(T @ self._regular @ T.T, T)
        if lattice is None:
            raise PrecisionError("the covariance matrix of the floats is not positive definite")
        return lattice

    def free(self, Z: Floats) -> np.ndarray:
        """A mask of combinations that neither the conditions nor each other have fixed."""
        free = np.full(len(Z), not self._noise)
        if self._noise:
            unit = Z / np.linalg.norm(Z, axis=1, keepdims=True)
            M = unit @ self.Q @ unit.T
            _, order, rank, _ = scipy.linalg.lapack.dpstrf(M, 100 * self._noise)
            free[order[:rank] - 1] = M.diagonal().max() > 100 * self._noise
        return free

    def piece(self, Z: Floats, integers: Floats) -> Piece:
        J = scipy.linalg.solve_triangular(scipy.linalg.cholesky(Z @ self.Q @ Z.T), np.eye(len(Z)))
        return Piece(self.at, Z, integers, J, (Z @ self.a - integers) @ J)
