"""What each method of a solution must give, by a dense adjustment."""

import itertools

import numpy as np
import pytest
import scipy.stats

from tests.campaigns import CYCLE, combined, shared_functions
from tests.dense import conditions


def assert_within(ours, right, allowed):
    """NaN must be where it is expected, and nowhere else."""
    assert np.shape(ours) == np.shape(right)
    wrong = (np.abs(ours - right) > allowed) | (np.isnan(ours) != np.isnan(right))
    assert not wrong.any(), f"{ours[wrong][:5]} should be {right[wrong][:5]}"


class UnitVectors(np.random.Generator):
    """In place of noise, it gives each source of noise to one sample alone.

    The products of such samples add up to their covariance exactly.
    """

    used = 0

    def standard_normal(self, shape):
        self.used += shape[1]
        assert self.used <= shape[0]
        return np.eye(*shape, shape[1] - self.used)


class Expected:
    """The dense answer for the shared groups of a solution, and for those that have rows in `own`.

    `named` has the batches whose residuals the solution must know, and `sigma0` is the a priori
    one. `hidden` maps keys of shared parameters to those that the dense rows now have for them. The
    tolerance counts in standard deviations.
    """

    def __init__(self, solution, dense, own, named, tolerance, sigma0=None, hidden=None):
        self.solution, self.dense, self.named, self.tolerance = solution, dense, named, tolerance
        self.apriori_sigma, self.sigma = sigma0, sigma0 or dense.sigma0
        self.groups = [g for g in solution.groups if not g.local or g.name in own]
        self.rows, self.values, self.roots, self.scales = {}, {}, {}, {}
        least = 0.01 * self.sigma  # metres; what is known exactly still has rounding errors
        for group in self.groups:
            blocks = own[group.name] if group.local else shared_functions(group, hidden)
            self.rows[group.name] = list(itertools.chain(*blocks))
            E = dense.matrix(self.rows[group.name])
            self.values[group.name] = (E @ dense.x).reshape(group.shape)
            root = self.sigma * E @ dense.root
            self.roots[group.name] = root.reshape(group.count, group.size, len(dense.v))
            per_metre = np.linalg.norm(E, axis=1).reshape(group.shape)
            self.scales[group.name] = self.std_of(group) + least * per_metre

    def std_of(self, group):
        return np.linalg.norm(self.roots[group.name], axis=2).reshape(group.shape)

    def assert_values(self, ours, group, offset=0.0):
        assert_within(
            ours, self.values[group.name] - offset, self.tolerance * self.scales[group.name]
        )

    def assert_std(self, ours, group):
        assert not (ours < 0).any()
        assert_within(
            ours**2, self.std_of(group) ** 2, self.tolerance * self.scales[group.name] ** 2
        )

    def _picked(self, group, index):
        scale = self.scales[group.name].reshape(group.count, group.size)
        return self.roots[group.name][index], scale[index]

    def assert_blocks(self, ours, first, second):
        (a, down), (b, across) = self._picked(*first), self._picked(*second)
        assert_within(ours, a @ b.mT, self.tolerance * down[:, :, None] * across[:, None, :])

    def assert_joint(self, ours, pairs):
        picked = [self._picked(*pair) for pair in pairs]
        root = np.vstack([each.reshape(-1, each.shape[2]) for each, _ in picked])
        scale = np.concatenate([each for _, each in picked], axis=None)
        assert_within(ours, root @ root.T, self.tolerance * np.outer(scale, scale))

    # Each of the following checks the method or attribute of its name.

    def dof(self):
        assert self.solution.dof == self.dense.dof

    def vpv(self):
        assert self.solution.vpv == pytest.approx(self.dense.vpv, rel=self.tolerance)

    def sigma0(self):
        assert self.solution.sigma0 == pytest.approx(self.dense.sigma0, rel=self.tolerance)

    def estimate(self):
        for group in self.groups:
            self.assert_values(self.solution.estimate(group.name), group)

    def std(self):
        for group in self.groups:
            self.assert_std(self.solution.std(group.name), group)

    def covariance_blocks(self):
        for group in self.groups:
            every = group, np.arange(group.count)
            self.assert_blocks(self.solution.covariance_blocks(group.name), every, every)

    def covariance(self):
        groups = self.groups[::-1]
        ours = self.solution.covariance(*(group.name for group in groups))
        self.assert_joint(ours, [(group, slice(None)) for group in groups])

    def propagate(self):
        """A few functions and many go different ways, and so do those of one group."""
        rng = np.random.default_rng(0)
        for m, groups in (2, self.groups), (20, self.groups[-1:]), (80, self.groups[:2]):
            terms, given, change, root, scale = [], rng.normal(size=(m, 2)), 0, 0, 0
            for group in (each for each in groups if each.count):
                scales = self.scales[group.name].reshape(group.count, group.size)
                index, partial = (
                    rng.integers(group.count, size=m),
                    rng.normal(size=(m, 2, group.size)),
                )
                partial /= np.nan_to_num(scales[index, None], nan=1)
                terms.append(group.at(index, partial))
                corrections = self.solution[group.name].reshape(scales.shape)
                change += np.einsum("mrs,ms->mr", partial, corrections[index])
                root += partial @ self.roots[group.name][index]
                scale += np.abs(partial * scales[index, None]).sum(axis=2)
            if terms:
                ours, root = self.solution.propagate(given, *terms), root.reshape(2 * m, -1)
                C, allowed = root @ root.T, self.tolerance * np.outer(scale, scale)
                assert_within(ours.estimate, given + change, self.tolerance * scale)
                assert_within(ours.std.ravel() ** 2, C.diagonal(), allowed.diagonal())
                assert_within(ours.covariance(), C, allowed)

    def sample(self):
        draws = self.solution.sample(1200, seed=UnitVectors(np.random.PCG64()))
        errors = [draws[g.name] - self.solution.estimate(g.name) for g in self.groups]
        X = np.hstack([each.reshape(1200, -1) for each in errors])
        self.assert_joint(X.T @ X, [(group, slice(None)) for group in self.groups])

    def cofactor_operator(self):
        Q, operator = np.nan_to_num(self.solution.cofactor()), self.solution.cofactor_operator()
        allowed = self.tolerance * (np.outer(*[np.sqrt(np.abs(Q.diagonal()))] * 2) + 1e-6)
        assert_within(operator @ np.eye(len(Q)), Q, allowed)
        assert_within(np.eye(len(Q))[-1] @ operator, Q[-1], allowed[-1])

    def residuals(self):
        for name, batches in self.named.items():
            at = self.dense.rows_of(batches)
            allowed = self.tolerance * self.sigma * (self.dense.sigmas[at] + 1e-3)
            assert_within(self.solution.residuals(name).ravel(), self.dense.v[at], allowed)

    def redundancy(self):
        for name, batches in self.named.items():
            at, ours = self.dense.rows_of(batches), self.solution.redundancy(name).ravel()
            assert_within(ours, self.dense.redundancy[at], self.tolerance)

    def standardized_residuals(self):
        with np.errstate(divide="ignore", invalid="ignore"):
            right = self.dense.v / (self.sigma * np.sqrt(self.dense.Qvv))
        self._assert_tests(self.solution.standardized_residuals, right, np.isnan)

    def w_statistics(self):
        with np.errstate(divide="ignore", invalid="ignore"):
            right = self.dense.Pv / (self.sigma * np.sqrt(self.dense.M))
        self._assert_tests(self.solution.w_statistics, right, np.isnan)

    def detectable_bias(self):
        delta = scipy.stats.norm.isf(0.01 / 2) + scipy.stats.norm.ppf(0.9)
        with np.errstate(divide="ignore"):
            right = delta * self.sigma / np.sqrt(self.dense.M)

        def method(name):
            return self.solution.detectable_bias(name, alpha=0.01, power=0.9)

        self._assert_tests(method, right, np.isposinf)

    def _assert_tests(self, method, right, is_untested):
        """A row that is barely checked may have no test. If it has one, that is roughly right."""
        for name, batches in self.named.items():
            at, ours = self.dense.rows_of(batches), method(name).ravel()
            checked = self.dense.M[at] * self.dense.sigmas[at] ** 2
            assert is_untested(ours[checked < 1e-24]).all()
            given = (checked > 10 * self.tolerance) | ~is_untested(ours)
            relative = np.minimum(self.tolerance / checked[given], 0.05)
            assert_within(ours[given], right[at][given], relative * (1 + abs(right[at][given])))

    def fixed_integers(self, found, name="ambiguity"):
        """The conditions that `fix_integers` reports, which must fit no worse than rounded ones."""
        Z = found.combinations
        assert found.fixed == len(Z) == np.linalg.matrix_rank(Z)
        floats = Z @ self.values[name].ravel() / CYCLE
        root = Z @ self.roots[name][:, 0] / CYCLE
        ours, rounded = (
            np.linalg.norm(np.linalg.lstsq(root, floats - integers)[0])
            for integers in (found.integers, np.rint(floats))
        )
        assert ours <= rounded * (1 + 1e-9)
        rows = [combined(factors, self.rows[name]) for factors in Z]
        return conditions("integers", rows, CYCLE * found.integers, 0)
