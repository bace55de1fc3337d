"""Many short exact conditions, which are substituted; and conditions that repeat each other."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import blocknorm as bn
from tests.problems import Problem, random_plan


def with_short_rows(seed):
    """Means by epoch, overlapping differences, rows in a pulse, and rows on a state and a site."""
    rng, m = np.random.default_rng(seed), 40
    clock, site = bn.Clock(count=4 * m), bn.Group("site", count=m, size=2)
    line, common = bn.Group("line", count=2 * m), bn.Group("common")
    inputs = bn.Pulses(count=m - 1, size=3)
    start, gain = bn.InitialState(size=2), rng.normal(size=(m - 1, 2, 3))
    track = bn.Chain("track", start=start, inputs=inputs, gain=gain)
    problem, epoch = Problem(track, clock, site, line, common), np.arange(12 * m) // 12

    def term(group, index):
        return group, index, rng.normal(size=(len(index), 1, group.size))

    own = term(clock, np.arange(12 * m) // 3), term(line, np.arange(12 * m) // 6)
    problem.observe(rng.normal(size=(12 * m, 1)), term(track, epoch), term(site, epoch), *own)
    for group in inputs, site, common:
        problem.constrain(group, 2.0, 0.0)
    k, truth, ones = np.arange(m), rng.normal(size=problem.n), np.ones((2 * m - 2, 1, 1))
    families = [
        [term(clock, 4 * k + j) for j in range(4)] + [term(common, 0 * k)] * (seed % 2),
        [(line, np.arange(2 * m - 2) + j, c * ones) for j, c in enumerate([1, -2, 1])],
        [term(inputs, k[:-1])],
        [term(track, k), term(site, k)],
    ]
    for terms in families[seed % 4], families[rng.integers(4)]:  # sometimes the same twice
        mean = problem.design(terms, len(terms[0][1]))[0] @ truth
        problem.condition(mean[:, None], *terms)
    return rng, problem


@pytest.mark.parametrize("seed", range(12))
def test_short_rows_under_any_plan(seed):
    rng, problem = with_short_rows(seed)
    solution = bn.solve(problem.neq, random_plan(rng, problem) if seed > 3 else "auto")
    problem.check(solution, 1e-6)
    assert solution.backward_error < 1e-12


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("plan", ["eliminate clock line", "eliminate site", "rapid"])
def test_short_rows_through_a_reduction(seed, plan):
    problem = with_short_rows(seed)[1]
    reduction = bn.reduce(problem.neq, plan)
    solution = reduction.recover(bn.solve(reduction.equations))
    x, Q, _, dof, sigma0, _ = problem.answer()
    assert solution.dof == dof and solution.sigma0 == pytest.approx(sigma0)
    for name, basis in problem.basis.items():
        E = basis.reshape(-1, problem.n)
        assert_allclose(solution[name].ravel(), E @ x, atol=1e-7)
        assert_allclose(
            solution.std(name).ravel() ** 2, sigma0**2 * np.diag(E @ Q @ E.T), atol=1e-7
        )


def clocks(epochs, sigma, scale=1.0):
    rng, (e, r, s) = np.random.default_rng(0), np.indices((epochs, 3, 5)).reshape(3, -1)
    receiver, satellite = bn.Clock("rx", count=3 * epochs), bn.Clock("tx", count=5 * epochs)
    neq, sigmas = bn.NormalEquations(receiver, satellite), np.where(s == 4, scale, 1.0)
    terms = receiver.at(3 * e + r), satellite.at(5 * e + s, -1)
    neq.observe(rng.normal(size=e.size), *terms, sigma=sigmas)
    sums = satellite.design(sp.kron(sp.eye(epochs), np.ones((1, 5))))
    return bn.constrain_linear(neq, np.zeros(epochs), sums, sigma=sigma)


def test_a_zero_mean_at_each_epoch_of_a_day():
    """The datum is minimal, so a soft one gives the same clocks, and adds 1 / 25 to variances."""
    exact = bn.solve(clocks(2880, 0), sigma0=1, memory_limit=50e6)
    soft = bn.solve(clocks(2880, 1), sigma0=1)
    assert_allclose(exact["tx"], soft["tx"], atol=1e-10)
    assert_allclose(exact.std("tx") ** 2, soft.std("tx") ** 2 - 1 / 25)
    assert exact.dof == soft.dof


def test_a_schedule_serves_weights_that_change_what_is_substituted():
    schedule, other = bn.analyze(clocks(50, 0)), clocks(50, 0, scale=1e-3)
    assert_allclose(schedule.solve(other)["tx"], bn.solve(clocks(50, 1, 1e-3))["tx"], atol=1e-8)


@pytest.mark.parametrize("size", [1.0, 6e6, 1e12])
@pytest.mark.parametrize("width", [1, 2, 5])
def test_conditions_contradict_beyond_rounding_however_large(size, width):
    x = bn.Group("x", count=5)
    neq, row = bn.NormalEquations(x), x.design(1.0 * (np.arange(5) < width)[None])
    neq.observe(np.full(5, size / width), x.at(np.arange(5)))
    neq = bn.constrain_linear(neq, [size], row, sigma=0, name="old")
    assert bn.solve(bn.constrain_linear(neq, [size * (1 + 4e-16)], row, sigma=0)).dof == 1
    with pytest.raises(bn.InputError, match="contradict"):
        bn.solve(bn.constrain_linear(neq, [size * (1 + 1e-12)], row, sigma=0))


def test_small_differences_of_large_values_close_but_for_their_rounding():
    x, rng = bn.Group("x", count=3), np.random.default_rng(0)
    true, C = 6e6 + rng.normal(0, 100, 3), np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])
    neq, closing = bn.NormalEquations(x), C @ true + [1e-9, 0, 0]
    neq.observe(true, x.at(np.arange(3)))
    assert bn.solve(bn.constrain_linear(neq, closing, x.design(C), sigma=0)).dof == 2
