"""One dense adjustment of rows over named parameters, which shares no code with the library.

It goes by condition equations and forms no weights, so it keeps its digits where rows are tight or
exact. With the covariance S = F F' of the values y, and a basis B of all that has B'A = 0,

    M = B inv(B'S B) B' = P Q_vv P        v = -S M y        x = pinv(A) (y + v)
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.stats


@dataclass(eq=False)
class Batch:
    """Observations of whole values in metres. Each row is a dict of partials by parameter."""

    name: str
    rows: list
    values: np.ndarray  # (observations, components)
    roots: np.ndarray  # F for each observation; zero if it is exact
    constraint: bool = False
    kept: bool = True  # whether the library is sure to have its rows

    def reweight(self, factor):
        self.roots = self.roots / np.sqrt(factor)

    def remove(self, observation):
        width = self.values.shape[1]
        self.rows = self.rows[: observation * width] + self.rows[(observation + 1) * width :]
        self.values = np.delete(self.values, observation, axis=0)
        self.roots = np.delete(self.roots, observation, axis=0)

    def substitute(self, key, terms, offset=0.0):
        """Put `terms + offset` for a parameter."""
        partials = np.array([row.get(key, 0.0) for row in self.rows])
        self.values = self.values - offset * partials.reshape(self.values.shape)
        self.rows = [dict(row) for row in self.rows]
        for row in self.rows:
            if key in row:
                partial = row.pop(key)
                row.update({new: partial * factor for new, factor in terms.items()})


def conditions(name, rows, values, sigma):
    """A batch of scalar constraints."""
    values = np.reshape(values, (len(rows), 1))
    return Batch(name, rows, values, np.full((len(rows), 1, 1), float(sigma)), constraint=True)


def by_name(batches):
    """The batches of each name whose rows have all been kept."""
    named = {}
    for batch in batches:
        named.setdefault(batch.name, []).append(batch)
    return {name: own for name, own in named.items() if all(batch.kept for batch in own)}


class Dense:
    def __init__(self, batches):
        self.places, rows = {}, []
        for batch in batches:
            self.places[batch] = len(rows) + np.arange(len(batch.rows))
            rows += batch.rows
        keys = dict.fromkeys(key for row in rows for key in row)
        self.columns = {key: k for k, key in enumerate(keys)}
        self.A, y = self.matrix(rows), np.concatenate([b.values for b in batches], axis=None)
        self.F = F = scipy.linalg.block_diag(*(root for batch in batches for root in batch.roots))
        self.sigmas = np.linalg.norm(F, axis=1)

        U, s, Vt = np.linalg.svd(self.A)
        rank = np.count_nonzero(s > 1e-11 * s[0])
        self.singular = rank < len(keys)
        B, inverse = U[:, rank:], Vt[:rank].T / s[:rank] @ U[:, :rank].T
        U, s, Vt = np.linalg.svd(F.T @ B, full_matrices=False)
        # What is left over holds among exact rows alone.
        self.dof = np.count_nonzero(s > 1e-12)
        self.contradictory = not np.allclose(Vt[self.dof :] @ B.T @ y, 0, atol=1e-8)
        U, H = U[:, : self.dof], B @ Vt[: self.dof].T / s[: self.dof]
        misfit = H.T @ y
        self.vpv = misfit @ misfit
        self.sigma0 = np.sqrt(self.vpv / self.dof) if self.dof else np.nan
        self.v, self.Pv = -F @ (U @ misfit), -H @ misfit
        self.x = inverse @ (y + self.v)
        self.root = inverse @ (F - F @ U @ U.T)  # Q = root root'
        self.redundancy = np.sum(F @ U * H, axis=1)
        self.Qvv, self.M = np.sum((F @ U) ** 2, axis=1), np.sum(H**2, axis=1)  # their diagonals

    def matrix(self, rows):
        """A row with a parameter that nothing has touched is NaN."""
        A = np.zeros((len(rows), len(self.columns)))
        for i, row in enumerate(rows):
            if row.keys() <= self.columns.keys():
                A[i, [self.columns[key] for key in row]] = list(row.values())
            else:
                A[i] = np.nan
        return A

    def rows_of(self, batches):
        return np.concatenate([self.places[batch] for batch in batches])

    def condition(self):
        """That of N scaled to a unit diagonal, if no row is exact."""
        A = np.linalg.solve(self.F, self.A)
        return np.linalg.cond(A / np.linalg.norm(A, axis=0)) ** 2


def snoop(batches, named, threshold, sigma0=None):
    """For each name, the rows that go if the one with the largest w is removed again and again.

    It is None if that is not unique, as where two observations check only each other.
    """
    trial = {batch: replace(batch) for batch in batches}
    left, rejected = {}, {name: [] for name in named}
    for name, own in named.items():
        rows = itertools.count()
        left |= {batch: [(name, next(rows)) for _ in batch.values] for batch in own}
    tried, failed, count = [], 0, sum(map(len, left.values()))
    while True:
        dense, suspects = Dense(list(trial.values())), []
        if dense.singular or dense.dof < (2 if sigma0 else 8):
            return None
        checked = dense.M * dense.sigmas**2 > 1e-9
        w = np.abs(dense.Pv) / np.sqrt(np.where(checked, dense.M, np.inf))
        for batch in left:
            sizes = w[dense.places[trial[batch]]].reshape(trial[batch].values.shape).max(axis=1)
            suspects += [(size, batch, k) for k, size in enumerate(sizes)]
        suspects.sort(key=lambda each: -each[0])
        if not suspects or suspects[0][0] <= threshold * (sigma0 or 0):
            break
        size, batch, k = suspects[0]
        tied = len(suspects) > 1 and suspects[1][0] > 0.999 * size
        passed = len(tried) - failed
        tried.append((*left[batch].pop(k), tied))
        trial[batch].remove(k)
        if sigma0 or fails(size, Dense(list(trial.values())), threshold, count, passed):
            failed = len(tried)
        elif passed == (5 if dense.dof + passed < 200 else 0):
            break
    for name, row, tied in tried[:failed]:
        if tied:
            return None
        rejected[name].append(row)
    return rejected


def fails(size, rest, threshold, count, passed):
    """Student's test against the adjustment without the suspect, after `passed` others."""
    alpha = scipy.stats.norm.sf(threshold)
    if rest.dof < 10 and size < threshold:
        alpha /= count
    if passed:
        alpha /= 10 * math.comb(count, passed)
    return size / rest.sigma0 > scipy.stats.t.isf(alpha, rest.dof)


def remove(named, rejected):
    """Take out observations, which are numbered through all batches of their name."""
    for name, rows in rejected.items():
        for row in sorted(rows, reverse=True):
            for batch in named[name]:
                if row < len(batch.values):
                    batch.remove(row)
                    break
                row -= len(batch.values)
