"""The next outliers to reject, from one solution.

Leaving out the weighted rows a, whose residuals are v, is a change of low rank. With
I - a Q a' = L L' and U = Q a' inv(L'),

    Q becomes Q + U U'        x becomes x + U inv(L) v        v'Pv loses |inv(L) v|^2

so a rejection costs one substitution with the factor at hand. But outliers grow in number with a
network, and that would make the whole quadratic. So in a large one, those are rejected together
that are the worst in their neighbourhood, and whose tests are barely correlated.

A blunder inflates an estimated sigma0 and would hide behind it. So a suspect is judged against the
sigma0 that is left without it, and its statistic then follows Student's distribution.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import log_ndtr, stdtr

from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.low_rank import LowRank
from blocknorm.solution.fit import FEW_DOF, Fit
from blocknorm.solution.reliability import batch_of

_UPDATES = 50  # between two solves
_CHECKED = 1e-3  # the least redundancy for which an update is accurate
LARGE = 2e5  # suspects times rows, from which they are rejected together
_FEW = 8  # updates, which cost about as much as a new solve
_CROWDED = 200  # observations of one block, through which no neighbourhood then runs
_PROBES, _CORRELATED = 6, 0.05  # the sum of a test's squared correlations with the others
SPARE = 3  # degrees of freedom; with fewer, Student's limit at 0.1% is over 30
# Blunders hide each other only where they are about a tenth of the degrees of freedom. So in a
# network with fewer than _SMALL of these, so many suspects are tried after one that has passed.
_SMALL, _AHEAD = 200, 5
_ROUNDING = 1e-13  # of v'Pv in an update, and of a misclosure in a residual


def significant(t: float, dof: int, threshold: float, trials: int = 1) -> bool:
    """Whether Student's t, as the largest of some trials, is rarer than a normal `threshold`."""
    tail = stdtr(dof, -t)
    if not tail:
        return t > threshold
    return bool(math.log(tail) + math.log(trials) < log_ndtr(-threshold))


class _Suspect(NamedTuple):
    element: int
    size: float  # of w, for a sigma0 of 1
    # v'Pv and the degrees of freedom that are left without its observation
    vpv: float
    dof: int


class Suspects:
    """The tests of the rows under the masks `kept`, for some contributions by their numbers.

    Vectors run over the elements of all their misclosures.
    """

    def __init__(self, fit: Fit, kept: Mapping[int, np.ndarray]) -> None:
        self.fit, self._numbers = fit, [*kept]
        batches = [batch_of(fit, fit.system.contributions[k]) for k in kept]
        self._rows = [each.rows for each in batches]
        lengths, widths = np.array([rows.misclosure.shape for rows in self._rows]).T
        self._first, self._starts = (
            np.append(0, np.cumsum(n)) for n in (lengths, lengths * widths)
        )
        self._observation = np.repeat(np.arange(lengths.sum()), np.repeat(widths, lengths))
        self._l = np.concatenate([r.decorrelated(r.misclosure) for r in self._rows], axis=None)
        v = np.concatenate([each.weighted_residuals() for each in batches], axis=None)
        self.Pv = self._times_root(v[:, None])[:, 0]
        self.M = np.concatenate([each.test_variances() for each in batches], axis=None)
        self.M[~np.concatenate([*kept.values()])[self._observation]] = np.nan

    def rejected(self, threshold: float) -> list[tuple[int, int]]:
        """Each as the number of its contribution and its row there."""
        w, limit = np.nan_to_num(self.Pv / np.sqrt(self.M)), threshold * self.fit.sigma
        found: list[int] = []
        if np.count_nonzero(np.abs(w) > limit) * len(w) > LARGE:
            found = self._together(w, limit).tolist()
        if len(found) <= _FEW:
            found = self._in_turn(threshold)
        observations = self._observation[found]
        batches = self._first.searchsorted(observations, side="right") - 1
        rows = (observations - self._first[batches]).tolist()
        return [(self._numbers[b], row) for b, row in zip(batches, rows, strict=True)]

    def _in_turn(self, threshold: float) -> list[int]:
        """Elements, the worst first. One that hid behind a later one fails with it."""
        ahead = _AHEAD if (self.fit.sigma_dof or _SMALL) < _SMALL else 0
        tried: list[int] = []
        failed = 0
        for suspect in self._worst():
            passed = len(tried) - failed
            tried.append(suspect.element)
            if self._fails(suspect, threshold, passed):
                failed = len(tried)
                if suspect.vpv < 1e-4 * self.fit.statistics.vpv:  # updates would lose digits
                    break
            elif passed == ahead:
                break
        return tried[:failed]

    def _fails(self, suspect: _Suspect, threshold: float, passed: int) -> bool:
        """`passed` suspects were left out before this one, although their own tests passed."""
        fit, (_, size, vpv, dof) = self.fit, suspect
        if fit.sigma_dof is None:
            return size > threshold * fit.sigma
        blur, whole = _ROUNDING * np.abs(self._l).max(), fit.statistics.vpv  # blur of a residual
        if dof < 1 or size < threshold * blur:
            return False
        if vpv < _ROUNDING * whole + blur * math.sqrt(whole) + fit.statistics.vpv_rounding:
            # What agrees exactly tells no scale, and least of all if it was picked for agreeing.
            return size > threshold * (1.0 if passed else min(fit.sigma, 1.0))
        trials, count = 1, int(self._first[-1])
        if dof < FEW_DOF and size < threshold:  # its given weight speaks for it
            trials *= count
        if passed:  # any so many might have been left out, and false alarms must hardly grow
            trials *= 10 * math.comb(count, passed)
        return significant(size / math.sqrt(vpv / dof), dof, threshold, trials)

    def _worst(self) -> Iterator[_Suspect]:
        """Each as if those before it were gone, for as long as updates are accurate."""
        fit, Pv, M, floor = self.fit, self.Pv, self.M, 1e-6 * self.M
        vpv, dof, inverse = fit.statistics.vpv, fit.statistics.dof or 0, fit.inverse
        x, l, gone = fit.x, self._l, np.zeros((len(self._l), 0))
        for _ in range(_UPDATES):
            sizes = np.nan_to_num(np.abs(Pv) / np.sqrt(np.where(floor < M, M, np.nan)))
            if not sizes.any():
                return
            worst = int(sizes.argmax())
            own = np.flatnonzero(self._observation == self._observation[worst])
            E = self._directions(own, gone)
            a = self._transposed(E)
            Qa = inverse.solve(a)
            redundancy, vectors = np.linalg.eigh(np.eye(len(own)) - a.T @ Qa)
            checked = redundancy > _CHECKED
            root = (vectors[:, checked] / np.sqrt(redundancy[checked])).T
            step, size = root @ (a.T @ x - E.T @ l), float(sizes[worst])
            lost = float(step @ step)
            if dof - len(step) >= SPARE and lost > 0.999 * size**2:
                yield _Suspect(worst, size, vpv - lost, dof - len(step))
            else:  # without the whole of it too little is left, so only the element goes
                yield _Suspect(worst, size, vpv - size**2, dof - 1)
            if not checked.all():
                return
            U = Qa @ root.T
            x, vpv, dof = x + U @ step, vpv - lost, dof - len(own)
            AU = self._product(U)
            if any(rows.correlation for rows in self._rows):  # its neighbours lose a part too
                AU -= gone @ (gone.T @ AU) + E @ root.T
                gone = np.hstack([gone, E])
            PAU = self._times_root(AU)
            Pv, M = Pv + PAU @ step, M - np.sum(PAU**2, axis=1)
            M[own] = np.nan
            inverse = LowRank(fit.system, inverse, U, np.ones(len(own)))

    def _directions(self, own: Ints, gone: Floats) -> Floats:
        """The orthonormal combinations of weighted rows that go with these elements.

        Among correlated rows, that is where a blunder shows, less the combinations `gone` before.
        """
        E = np.eye(len(self._l), len(own), -own[0])
        if self._rows[self._starts.searchsorted(own[0], side="right") - 1].correlation:
            E = self._times_root(E, transposed=True)
            E -= gone @ (gone.T @ E)
            E /= np.linalg.norm(E)
        return E

    def _together(self, w: Floats, limit: float) -> Ints:
        """Elements, the worst first."""
        sizes = np.abs(w)
        found = np.flatnonzero(sizes > max(limit, sizes.max() / 10))
        found = found[np.argsort(-sizes[found], kind="stable")]
        # Observations in series have one statistic, and only one of them can go.
        found = found[np.append(True, -np.diff(sizes[found]) > 1e-9 * sizes[found[1:]])]
        found = found[np.sort(np.unique(self._observation[found], return_index=True)[1])]
        found = found[self._worst_nearby(self._observation[found])]

        # The tests' correlations, times random signs and times the statistics themselves.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(found), _PROBES))
        given, root = np.column_stack([w[found], signs]), np.sqrt(self.M[found, None])
        V = np.zeros((len(w), given.shape[1]))
        V[found] = given / root
        V = self._times_root(V, transposed=True)
        V -= self._product(self.fit.inverse.solve(self._transposed(V)))
        others = self._times_root(V)[found] / root - given
        alone = np.mean(others[:, 1:] ** 2, axis=1) < _CORRELATED
        alone &= sizes[found] - np.abs(others[:, 0]) > limit
        alone[0] = True
        return found[alone]

    def _worst_nearby(self, observations: Ints) -> np.ndarray:
        """For observations in falling order, which have none before them within two steps."""
        layout = self.fit.layout
        block = np.repeat(np.arange(sum(layout.counts)), np.repeat(layout.sizes, layout.counts))
        pairs, count = [np.empty((2, 0), np.int64)], sum(layout.counts)
        for rows, first in zip(self._rows, self._first, strict=False):
            if rows.correlation is not None:  # a row's noise is a block that its neighbours touch
                i, j = rows.correlation.P.nonzero()
                pairs.append(np.array([i + first, j + first + count]))
            for g, index, values in rows.columns:
                if index is not None:
                    pairs.append(
                        np.array([np.arange(len(index)) + first, index + sum(layout.counts[:g])])
                    )
                elif sp.issparse(values):
                    i, j = values.nonzero()
                    pairs.append(
                        np.array(
                            [i // rows.misclosure.shape[1] + first, block[j + layout.offsets[g]]]
                        )
                    )
        edges = np.hstack(pairs)
        observation, touched = edges[:, np.bincount(edges[1])[edges[1]] <= _CROWDED]
        rank = np.full(self._first[-1], len(observations))
        rank[observations] = np.arange(len(observations))
        for _ in range(2):
            best = np.full(count + len(rank), len(observations))
            np.minimum.at(best, touched, rank[observation])
            np.minimum.at(rank, observation, best[touched])
        return rank[observations] == np.arange(len(observations))

    def _product(self, X: Floats) -> Floats:
        return np.vstack([rows.multiply(self.fit.layout, X) for rows in self._rows])

    def _transposed(self, V: Floats) -> Floats:
        out = np.zeros((self.fit.layout.length, V.shape[1]))
        for rows, part in zip(self._rows, np.split(V, self._starts[1:-1]), strict=True):
            if part.any():
                rows.add_transposed(self.fit.layout, part, out)
        return out

    def _times_root(self, V: Floats, *, transposed: bool = False) -> Floats:
        """R'V, or if `transposed` R V."""
        parts = []
        for rows, part in zip(self._rows, np.split(V, self._starts[1:-1]), strict=True):
            part = part.reshape(*rows.misclosure.shape, V.shape[1])
            part = rows.weighted(part) if transposed else rows.times_root(part)
            parts.append(part.reshape(-1, V.shape[1]))
        return np.vstack(parts)
