"""Functions of the parameters, at sizes that take each way to their variances."""

import astropy.units as u
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from numpy.testing import assert_allclose
from scipy.sparse.linalg import cg

import blocknorm as bn
from blocknorm.factorization.direct import DirectFactor
from tests.expected import UnitVectors

N = 900
HEIGHT = bn.Group("height", count=N, apriori=np.arange(N) / 10, units="m")
START, END = np.append(np.arange(N - 1), np.arange(N - 30)), np.r_[1:N, 30:N]
A = np.eye(N)[END] - np.eye(N)[START]
L = np.random.default_rng(0).normal(0, 0.01, len(A))


def levelling(datum=0.01):
    neq = bn.NormalEquations(HEIGHT)
    neq.observe(L, HEIGHT.at(END), HEIGHT.at(START, -1), sigma=0.01, name="lines")
    return bn.constrain(neq, (HEIGHT, [0]), sigma=datum, name="datum")


@pytest.fixture(scope="module")
def held():
    """The cofactors with the first height fixed. Those of differences are the same in any datum."""
    return np.pad(np.linalg.inv(A[:, 1:].T @ A[:, 1:] / 0.01**2), (1, 0))


@pytest.fixture
def substituted(monkeypatch):
    """The numbers of right-hand sides that are solved for."""
    counts, solve = [], DirectFactor.solve
    monkeypatch.setattr(
        DirectFactor, "solve", lambda f, B: counts.append(B.shape[1]) or solve(f, B)
    )
    return counts


PAIRS = {
    "observed": (START, END, 0),
    "near": (np.arange(N - 2), np.arange(2, N), 0),
    "among few": (np.arange(400) % 20, 500 + np.arange(400) // 20, 40),
    "few": (np.array([0, 5]), np.array([700, 5]), 2),
}


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("pairs", PAIRS)
def test_differences_take_few_substitutions(pairs, as_matrix, held, substituted):
    (i, j, most), solution = PAIRS[pairs], bn.solve(levelling(), sigma0=2)
    F = np.eye(N)[j] - np.eye(N)[i]
    terms = [HEIGHT.design(sp.csr_array(F))] if as_matrix else [HEIGHT.at(j), HEIGHT.at(i, -1)]
    found = solution.propagate(F @ HEIGHT.apriori, *terms)
    assert_allclose(found.estimate, F @ solution.estimate(HEIGHT))
    assert_allclose(found.std, 2 * np.sqrt(np.sum(F @ held * F, axis=1)), rtol=1e-9)
    assert sum(substituted) <= most


@pytest.mark.parametrize("datum", [0, 1e-9, 30.0])
@pytest.mark.parametrize("pairs", PAIRS)
def test_differences_do_not_depend_on_the_datum(pairs, datum, held):
    i, j, _ = PAIRS[pairs]
    found = bn.solve(levelling(datum), sigma0=1).propagate(0 * i, HEIGHT.at(j), HEIGHT.at(i, -1))
    assert_allclose(found.std**2, held[i, i] + held[j, j] - 2 * held[i, j], rtol=1e-7, atol=1e-20)


def test_a_mean_needs_no_covariance_matrix(held):
    solution = bn.solve(levelling(0), sigma0=1, memory_limit="3MB")
    found = solution.propagate(0.0, HEIGHT.design(np.full((1, N), 1 / N)))
    assert found.std.shape == ()
    assert found.std == pytest.approx(held.mean() ** 0.5)
    with pytest.raises(bn.MemoryLimitError):
        solution.covariance()


@pytest.mark.parametrize("sigma0", [None, 1.5])
@pytest.mark.parametrize("datum", [0, 0.01, 100.0])
def test_a_hypothesis_counts_only_independent_functions(sigma0, datum, held):
    solution = bn.solve(levelling(datum), sigma0=sigma0)
    i, j = [3, 40, 77], [40, 77, 3]  # a loop, whose three differences have a sum of zero
    F = (np.eye(N)[j] - np.eye(N)[i])[:2]
    d = F @ solution[HEIGHT]
    right = d @ np.linalg.solve(F @ held @ F.T, d) / (sigma0 or solution.sigma0) ** 2
    law = scipy.stats.chi2(2) if sigma0 else scipy.stats.f(2, solution.dof)
    right /= 1 if sigma0 else 2
    found = solution.propagate(np.zeros(3), HEIGHT.at(j), HEIGHT.at(i, -1))
    assert found.test()[:3] == pytest.approx((right, 2, law.sf(right)), rel=1e-6)
    assert found.test(alpha=0.99 * law.sf(right))
    assert not found.test(alpha=1.01 * law.sf(right))
    assert found.test([0.01, 0, 0]) == (np.inf, 2, 0, False)


def test_heights_beside_a_loose_datum_are_still_independent():
    solution = bn.solve(levelling(100.0), sigma0=1)
    found = solution.propagate(np.zeros(2), HEIGHT.at([10, 11]))
    apart = found.estimate + np.array([0, 0.1])
    assert found.test(apart).dof == 2
    assert not found.test(apart)
    assert found.test(found.estimate + 0.1)


def test_what_a_condition_fixes_is_not_tested():
    mean = HEIGHT.design(np.full((1, N), 1 / N))
    neq = bn.constrain_linear(bn.remove(levelling(), "datum"), [0.3], mean, sigma=0)
    found = bn.solve(neq).propagate([0.0], mean)
    assert found.std < 1e-9
    assert found.test(0.3) == (0, 0, 1, True)
    assert not found.test(0.3001)


def test_units_are_those_of_the_values():
    solution = bn.solve(levelling())
    found = solution.propagate([500.0] * u.mm, HEIGHT.at([5]))
    assert found.estimate == pytest.approx(1000 * solution.estimate(HEIGHT)[5])
    assert found.std == pytest.approx(1000 * solution.std(HEIGHT)[5])
    assert found.test(0.5 * u.m) == found.test(500)


def test_tests_that_cannot_be_made():
    neq = bn.NormalEquations(HEIGHT)
    neq.observe([1.0], HEIGHT.at(0))
    with pytest.warns(bn.BlocknormWarning, match="touches"):
        solution = bn.solve(neq)
    both = solution.propagate(np.zeros(2), HEIGHT.at([0, 1]))
    assert np.isnan([both.estimate, both.std, both.covariance()[0]]).tolist() == [[False, True]] * 3
    with pytest.raises(bn.InputError, match="function 1 depends on a parameter that nothing"):
        both.test()
    with pytest.raises(bn.InputError, match="give sigma0"):
        solution.propagate([0], HEIGHT.at([0])).test()


def test_samples_follow_their_seed():
    solution = bn.solve(levelling())
    draws = solution.sample(5000, seed=1)["height"]
    assert_allclose(draws.std(axis=0), solution.std(HEIGHT), rtol=0.06)
    assert len(np.unique(draws[:, 5])) == 5000
    assert (solution.sample(5000, seed=np.random.default_rng(1))["height"] == draws).all()
    assert solution.sample(0)["height"].shape == (0, N)


def test_operators_of_a_long_chain_serve_conjugate_gradients():
    neq = bn.orbit.simulate(hours=2).equations()
    harder, (N, b) = bn.reweight(neq, {"code": 4}), neq.to_scipy()
    assert_allclose(neq.right_hand_side(), b, rtol=1e-9)
    X = np.random.default_rng(0).normal(size=(len(b), 3))
    assert_allclose(neq.to_operator() @ X, N @ X, rtol=1e-7)
    M = bn.solve(neq).cofactor_operator()
    x, info = cg(harder.to_operator(), harder.right_hand_side(), M=M, rtol=1e-12, maxiter=30)
    right = bn.solve(harder).columns()
    assert info == 0
    assert np.abs((x - right["correction"]) / right["std"]).max() < 1e-3


def test_operators_hold_dense_rows_and_refuse_exact_ones():
    mean = HEIGHT.design(np.ones((1, N)))
    neq = bn.constrain_linear(levelling(), [2.0], mean, sigma=0.5)
    (matrix, b), x = neq.to_scipy(), np.arange(N)
    assert_allclose(neq.to_operator() @ x, matrix @ x)
    assert_allclose(neq.right_hand_side(), b)
    for method in levelling(0).to_operator, levelling(0).right_hand_side:
        with pytest.raises(bn.InputError, match="exact conditions of 'datum'"):
            method()


def two_points(prior, tie):
    neq = bn.NormalEquations(point := bn.Group("point", count=2))
    neq.constrain(point, sigma=prior, name="prior")
    terms = point.at([0]), point.at([1], -1)
    return point, bn.constrain_linear(neq, [5 * tie], *terms, sigma=tie, name="tie")


def test_tests_beside_very_loose_priors():
    point, neq = two_points(1e6, 1e-4)
    both = bn.solve(neq, sigma0=1).propagate([0, 0], point.at([0, 1]))
    assert both.test()[:2] == pytest.approx((25, 2), rel=1e-3)
    point, neq = two_points(1e7, 0)
    neq.observe([0.005], point.at(0), sigma=0.001)
    other = bn.solve(neq, sigma0=1).propagate([0], point.at(1))
    assert other.test()[:2] == pytest.approx((25, 1))


@pytest.mark.parametrize(("prior", "tie"), [(1, 1e-9), (1e3, 1e-7)])
def test_the_contribution_of_a_tight_row(prior, tie):
    neq = bn.NormalEquations(point := bn.Group("point", count=2))
    neq.constrain(point, sigma=prior)
    terms = point.at([0], 0.7), point.at([1], -1.3)
    solution = bn.solve(bn.constrain_linear(neq, [0], *terms, sigma=tie, name="tie"))
    assert_allclose(solution.contribution("tie")["point"], np.array([0.49, 1.69]) / 2.18)


def test_samples_of_a_weak_direction_without_rows():
    neq, i = bn.NormalEquations(point := bn.Group("point", count=5)), np.arange(4)
    neq.observe(np.zeros(4), point.at(i + 1), point.at(i, -1), keep=False)
    neq.observe([0], point.at(0), sigma=3e5, keep=False)
    draws = bn.solve(neq, "superlu", sigma0=1).sample(5, seed=UnitVectors(np.random.PCG64()))
    assert np.linalg.norm(draws["point"][:, 0]) == pytest.approx(3e5, rel=1e-3)


def ambiguities(seed, tie=None):
    rng, ambiguity, other = np.random.default_rng(seed), bn.Ambiguity(count=2), bn.Group("other")
    neq, A = bn.NormalEquations(ambiguity, other), rng.normal(size=(8, 3))
    terms = ambiguity.design(A[:, :2]), other.design(A[:, 2:])
    neq.observe(rng.normal(0, 0.02, 8), *terms, sigma=0.02)
    if tie:
        neq.observe([0.0], ambiguity.at(0), other.at(0, 0.7), sigma=tie, name="tie")
    return ambiguity, neq


@pytest.mark.parametrize("seed", range(5))
def test_fixed_integers_pass_their_own_test(seed):
    ambiguity, neq = ambiguities(seed)
    fixed = bn.fix_integers(bn.solve(neq, sigma0=1), ambiguity).solution
    found = fixed.propagate(np.zeros(2), ambiguity.at([0, 1]))
    assert found.test(0) == (0, 0, 1, True)
    assert not found.test([0, 1])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("tie", [1e-5, 1e-6])
def test_what_a_tight_row_ties_to_a_fixed_integer(tie, seed):
    ambiguity, neq = ambiguities(seed, tie)
    fixed = bn.fix_integers(bn.solve(neq, "superlu", sigma0=1), ambiguity).solution
    assert fixed.std("other") == pytest.approx(tie / 0.7, rel=1e-4)
    shares = fixed.contribution("tie")
    assert_allclose([*shares["ambiguity"], *shares["other"]], [0, 0, 1], atol=1e-3)


def test_all_differences_of_a_loosely_held_network():
    (i, j), rng = np.triu_indices(20, 1), np.random.default_rng(0)
    neq = bn.NormalEquations(point := bn.Group("point", count=20))
    terms = point.at(j), point.at(i, -1)
    neq.observe(rng.normal(0, 0.001, 190), *terms, sigma=rng.uniform(0.001, 0.002, 190))
    solution = bn.solve(bn.constrain(neq, (point, [0]), sigma=100), sigma0=1)
    assert solution.propagate(np.zeros(190), *terms).test().dof == 19


def test_large_values_of_nearly_dependent_functions():
    neq = bn.NormalEquations(field := bn.Group("field", count=12))
    neq.observe(np.random.default_rng(0).normal(0, 0.002, 12), field.at(np.arange(12)), sigma=0.002)
    term = field.design(np.cos(np.outer(np.linspace(0.3, 0.31, 10), np.arange(12))))
    solution = bn.solve(neq, sigma0=1)
    small, large = (solution.propagate(np.full(10, v), term).test(v) for v in (0, 6.4e6))
    assert small == large
    assert small.statistic <= np.sum(solution[field] ** 2) / 0.002**2


def test_an_exact_condition_elsewhere_hides_no_precise_combination():
    point, neq = two_points(100, 1e-9)
    other = bn.NormalEquations(bn.Group("other"))
    other.constrain("other", sigma=0)
    both = bn.solve(bn.stack([neq, other]), sigma0=1).propagate([0, 0], point.at([0, 1]))
    assert both.test()[:2] == pytest.approx((25, 2), rel=1e-3)


def test_a_point_that_is_held_beyond_the_digits_of_its_value_hides_no_other():
    neq = bn.NormalEquations(point := bn.Group("point", count=2))
    neq.observe([0.0], point.at(1), point.at(0, -1), sigma=0.002)
    neq = bn.constrain(neq, (point, [0]), sigma=1e-10, mean=0.01)
    both = bn.solve(neq, sigma0=1).propagate([6.4e6, 6.4e6], point.at([0, 1]))
    assert both.test(both.estimate + np.array([0, 0.02]))[:2] == pytest.approx((100, 1), rel=1e-5)


def test_displacements_from_geocentric_estimates_agree_with_the_datum():
    point = bn.Group("point", count=3, apriori=[4000000.1, 4001000.2, 4802000.3])
    neq = bn.NormalEquations(point)
    neq.observe([0.001, 0.002, -0.0007], point.at([0, 1, 2]), point.at([1, 2, 0], -1), sigma=0.002)
    solution = bn.solve(bn.constrain_linear(neq, [0], point.design(np.ones((1, 3))), sigma=0))
    moved = solution.propagate(np.zeros(3), point.at([0, 1, 2]))
    assert moved.test(solution.estimate(point) - point.apriori)[1:3] == pytest.approx((2, 1))
