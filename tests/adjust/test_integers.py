"""Integer least squares against published answers and brute force; fixes against dense NumPy."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import blocknorm as bn
from blocknorm.adjust.integers import choice
from blocknorm.adjust.integers.success_rate import success_rates
from tests.problems import Problem, random_chain, random_plan


def test_published_cases(data):
    for case in json.loads((data / "integers" / "integer-cases.json").read_text()).values():
        found = bn.integer_least_squares(case["values"], case["covariance"])
        assert found.candidates.tolist() == case["candidates"]
        np.testing.assert_allclose(found.norms, case["norms"], rtol=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_brute_force(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 4
    root, a = rng.normal(size=(n, n)), rng.normal(0, 100, n)
    Q = root @ root.T + 0.02 * np.eye(n)
    found = bn.integer_least_squares(a, Q, candidates=5)
    reach = np.sqrt(found.norms[-1] * Q.diagonal()) + 1
    box = np.array([*itertools.product(*map(np.arange, np.rint(a - reach), a + reach))])
    norms = np.sum((a - box) @ np.linalg.inv(Q) * (a - box), axis=1)
    np.testing.assert_array_equal(found.candidates, box[np.argsort(norms)[:5]])
    np.testing.assert_allclose(found.norms, np.sort(norms)[:5])


@pytest.mark.parametrize(
    ("values", "covariance", "message"),
    [
        ([0.1, 0.2], [[1, 2], [2, 1]], "not positive definite"),
        ([0.1, 0.2], [[1, 1], [1, 1]], "not positive definite"),
        ([0, 0, 0], [[65, -24, 75], [-24, 80, -12], [75, -12, 90]], "not positive definite"),
        ([0.3, 0.2], [[1e-20, 0.5], [0.5, 1e20]], "overflow"),
        ([0.1], [[0]], "not positive definite"),
        ([0.1], [[-1]], "not positive definite"),
        ([0.1, 0.2], [[1, 0.5], [0, 1]], "not symmetric"),
        ([0.1, np.nan], np.eye(2), "finite"),
        ([0.1], np.eye(2), "shapes"),
        ([], np.eye(0), "shapes"),
        ([1e17], [[1]], "no fraction"),
        ([0.1], [[1e-320]], "overflow"),
    ],
)
def test_bad_input(values, covariance, message):
    with pytest.raises(bn.InputError, match=message):
        bn.integer_least_squares(values, covariance)


def test_an_endless_search_stops():
    with pytest.raises(bn.ConvergenceError, match="max_steps=10,000,000"):
        bn.integer_least_squares(np.full(80, 0.5), np.eye(80))


def tracked(rng, *, bias=0.0, code=0.05, noise=0.005):
    """Clocks, a chain, and eight ambiguities of 0.2 that have large a priori values."""
    walk, clock = random_chain(rng, "walk", "rotation"), bn.Clock(times=np.arange(20.0))
    integers = rng.integers(-9, 9, 8)
    ambiguity = bn.Ambiguity(count=8, apriori=0.2 * 10**7 + rng.normal(size=8))
    problem, (epoch, prn), one = (
        Problem(walk, clock, ambiguity),
        np.indices((20, 8)).reshape(2, -1),
        np.ones((160, 1, 1)),
    )
    terms = (walk, epoch % walk.count, rng.normal(size=(160, 1, walk.size))), (clock, epoch, one)
    truth = 0.2 * (10**7 + integers + bias) - ambiguity.apriori
    problem.observe(
        truth[prn, None] + rng.normal(0, noise, (160, 1)),
        *terms,
        (ambiguity, prn, one),
        sigma=noise,
    )
    problem.observe(rng.normal(0, code, (160, 1)), *terms, sigma=code)
    for group in walk.start, walk.inputs:
        problem.constrain(group, 1.0, 0.0)
    return problem, ambiguity, 10**7 + integers


def check(problem, ambiguity, found, integers):
    np.testing.assert_array_equal(found.combinations @ integers, found.integers)
    C = found.combinations / 0.2
    A = problem.design([(ambiguity, C)], len(C))[0]
    problem.conditions["integers"] = A, found.integers - C @ ambiguity.apriori, np.zeros(len(C))
    problem.check(found.solution, 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_fixed_solution_is_the_conditioned_one(seed):
    problem, ambiguity, integers = tracked(rng := np.random.default_rng(seed))
    if seed % 2:
        problem.condition(
            np.zeros((1, 1)), (problem.neq.group("clock"), np.ones((1, 20))), sigma=(seed > 2) * 0.1
        )
    solution = bn.solve(problem.neq, random_plan(rng, problem))
    if seed > 3:
        reduction = bn.reduce(problem.neq, "eliminate clock")
        solution = reduction.recover(bn.solve(reduction.equations))
    found = bn.fix_integers(solution, "ambiguity", cycle=0.2)
    assert found.fixed == 8 and found.success_rate >= 0.999
    right = bn.integer_least_squares(
        solution.estimate(ambiguity) / 0.2, solution.covariance(ambiguity)
    )
    assert found.ratio == pytest.approx(right.norms[1] / right.norms[0])
    np.testing.assert_allclose(
        bn.solve(found.solution.equations)["walk"], found.solution["walk"], atol=1e-7
    )
    check(problem, ambiguity, found, integers)


@pytest.mark.parametrize("code", [0.01, 0.05, 100.0])
def test_with_a_common_bias_only_differences_are_fixed(code):
    problem, ambiguity, integers = tracked(np.random.default_rng(0), bias=0.37, code=code)
    found = bn.fix_integers(bn.solve(problem.neq), ambiguity, cycle=0.2)
    assert found.fixed == 7 and not found.combinations.sum(axis=1).any()
    check(problem, ambiguity, found, integers)


@pytest.mark.parametrize("held", [[0], slice(None)])
def test_ambiguities_with_an_exact_datum(held):
    problem, ambiguity, integers = tracked(np.random.default_rng(0), code=100.0)
    problem.condition(np.zeros((1, 1)), (ambiguity, np.eye(8)[held].sum(axis=0, keepdims=True)))
    found = bn.fix_integers(bn.solve(problem.neq), ambiguity, cycle=0.2)
    assert found.fixed == 7
    check(problem, ambiguity, found, integers)
    with pytest.warns(bn.BlocknormWarning, match="nothing of 'ambiguity' is fixed"):
        assert bn.fix_integers(found.solution, ambiguity, cycle=0.2).solution is found.solution


def direct(values, sigma):
    x = bn.Group("x", count=len(values))
    neq = bn.NormalEquations(x)
    neq.observe(values, x.at(np.arange(len(values))), sigma=sigma)
    return bn.solve(neq)


def test_the_largest_set_that_reaches_the_success_rate():
    sigma = np.array([0.3, 0.05, 0.15, 0.1, 0.14])
    for rate, chosen in (0.9999, [1, 3]), (0.999, [1, 3, 4]), (0.99, [1, 2, 3, 4]):
        found = bn.fix_integers(direct([0.3, 1.02, 1.9, 3.1, 3.9], sigma), "x", success_rate=rate)
        assert np.flatnonzero(found.solution.std("x") < 1e-7).tolist() == chosen
        assert found.success_rate == pytest.approx(
            np.prod(2 * scipy.stats.norm.cdf(0.5 / sigma[chosen]) - 1)
        )


@pytest.mark.parametrize(
    ("sigma", "message"), [(1e-3, "too far from integers"), (1.0, "success rate")]
)
@pytest.mark.parametrize("count", [1, 5, 200])
def test_nothing_is_fixed(count, sigma, message):
    solution = direct(np.random.default_rng(0).uniform(0, 9, count), sigma)
    with pytest.warns(bn.BlocknormWarning, match=message):
        found = bn.fix_integers(solution, "x")
    assert found.solution is solution and found.fixed == 0 and np.isnan(found.ratio)


def test_a_simulated_arc(monkeypatch):
    arc = bn.orbit.simulate(hours=2, cycle=0.107)
    solution = bn.solve(arc.equations(), "rapid")
    found = bn.fix_integers(solution, "ambiguity", cycle=0.107)
    np.testing.assert_array_equal(
        found.combinations @ np.rint(arc.truth["ambiguity"] / 0.107), found.integers
    )
    errors = (found.solution["orbit"] - arc.truth["orbit"]) / found.solution.std("orbit")
    assert found.fixed > 35 and np.abs(errors).max() < 4.5
    monkeypatch.setattr(choice, "_SLACK", np.inf)
    assert bn.fix_integers(solution, "ambiguity", cycle=0.107).ratio == found.ratio


def test_a_weakly_determined_bias_and_a_second_fix():
    arc = bn.orbit.simulate(hours=8, cycle=0.107)
    biased = {"phase_misclosure": arc.arrays["phase_misclosure"] + 0.35 * 0.107}
    plain, biased = (
        bn.solve(replace(arc, arrays=arc.arrays | a).equations()) for a in ({}, biased)
    )
    for solution, differences in (biased, False), (plain, True):
        found = bn.fix_integers(solution, "ambiguity", cycle=0.107, differences=differences)
        assert found.fixed == 146 and not found.combinations.sum(axis=1).any()
    rest = bn.fix_integers(found.solution, "ambiguity", cycle=0.107)
    assert rest.fixed == 1
    with pytest.warns(bn.BlocknormWarning, match="still free"):
        bn.fix_integers(rest.solution, "ambiguity", cycle=0.107)
    with pytest.warns(bn.BlocknormWarning, match="still free"):
        bn.fix_integers(found.solution, "ambiguity", cycle=0.107, differences=True)


def test_a_sigma0_from_one_degree_of_freedom_fixes_no_fractions():
    neq = direct([0.3, 1.6, 2.15], 0.01).equations
    neq.observe([0.31], neq.group("x").at(0), sigma=0.01)
    with pytest.warns(bn.BlocknormWarning, match=r"degrees of freedom are few \(1\)"):
        bn.fix_integers(bn.solve(neq), "x")
    with pytest.warns(bn.BlocknormWarning, match="too far from integers"):
        bn.fix_integers(bn.solve(neq, sigma0=1), "x")


@pytest.mark.parametrize("dof", [1, 2, 9, 40, 10**7])
def test_the_success_rate_of_one_float_is_students(dof):
    for tail in 0.2, 1e-3, 1e-8:
        variance = (0.5 / scipy.stats.t.isf(tail / 2, dof)) ** 2
        assert 1 - success_rates(np.array([variance]), dof)[0] == pytest.approx(tail, rel=1e-5)


@pytest.mark.parametrize("dof", [3, 12, None])
def test_success_rates_agree_with_rounding_simulated_errors(dof):
    rng, std = np.random.default_rng(0), np.array([0.1, 0.15, 0.15, 0.2])
    estimated = np.sqrt(rng.chisquare(dof, (200_000, 1)) / dof) if dof else 1
    errors = std * rng.normal(size=(200_000, 4)) / estimated
    right = np.cumprod(np.abs(errors) < 0.5, axis=1).mean(axis=0)
    np.testing.assert_allclose(success_rates(std**2, dof), right, atol=2e-3)


def test_the_reported_success_rate_allows_for_an_estimated_sigma0():
    x, l = bn.Group("x"), 3 + 0.35 * np.array([-1, 1] * 6)
    neq = bn.NormalEquations(x)
    neq.observe(l, x.at(0), sigma=0.1)
    solution = bn.solve(neq)
    tail = 2 * scipy.stats.t.sf(0.5 / solution.std(x)[0], 11)
    assert 1 - bn.fix_integers(solution, x).success_rate == pytest.approx(tail)
    with pytest.warns(bn.BlocknormWarning, match="success rate"):
        bn.fix_integers(solution, x, success_rate=0.9999)
    assert bn.fix_integers(bn.solve(neq, sigma0=solution.sigma0), x, success_rate=0.9999).fixed


def baselines(rng, count, bias=0.0):
    """Each has a position and five ambiguities of its own, which are listed in turn."""
    integers, k = rng.integers(-9, 9, 5 * count), np.tile(np.arange(5 * count), 3)
    ambiguity, point = bn.Ambiguity(count=5 * count), bn.Group("point", count=count, size=2)
    problem, one = Problem(ambiguity, point), np.ones((len(k), 1, 1))
    sight = point, k % count, np.tile(rng.normal(size=(5 * count, 1, 2)), (3, 1, 1))
    phase = integers[k] + np.resize(bias, count)[k % count] + rng.normal(0, 0.01, len(k))
    problem.observe(0.2 * phase[:, None], sight, (ambiguity, k, one), sigma=0.002)
    problem.observe(rng.normal(0, 0.03, (len(k), 1)), sight, sigma=0.03)
    return problem, ambiguity.replace(apriori=0.0), integers


@pytest.mark.parametrize(("bias", "fixed"), [(0, 30), (0.3, 29), ([0.1, 0.35, 0.7], 24)])
def test_independent_sets_are_fixed_one_by_one(bias, fixed):
    problem, ambiguity, integers = baselines(np.random.default_rng(0), 6, bias)
    solution = bn.solve(problem.neq)
    Q = solution.cofactor("ambiguity") / 0.2**2
    assert [len(each) for each in choice.independent_sets(Q)] == [5] * 6
    found = bn.fix_integers(solution, "ambiguity", cycle=0.2)
    assert found.fixed == fixed == np.linalg.matrix_rank(found.combinations)
    check(problem, ambiguity, found, integers)
    if fixed == 30:
        right = bn.integer_least_squares(solution["ambiguity"] / 0.2, Q)
        assert found.ratio == pytest.approx(right.norms[1] / right.norms[0])


def test_independent_floats_with_a_common_bias():
    found = bn.fix_integers(direct([0.31, 4.3, -1.71, 7.29], 0.01), "x")
    assert found.fixed == 3
    np.testing.assert_allclose(found.solution["x"], np.array([0, 4, -2, 7]) + 0.2975)


def test_shared_and_smoothed_solutions():
    rng, shared, arcs = np.random.default_rng(0), bn.Group("shared", count=4), []
    stream = bn.Stream("eliminate clock; solve", history=True)
    for _ in range(3):
        clock, row = bn.Clock(count=5), np.arange(20)
        arcs.append(bn.NormalEquations(clock, shared))
        l, chunk = row % 4 + rng.normal(0, 0.05, 20), stream.chunk(clock, shared)
        arcs[-1].observe(l, clock.at(row // 4), shared.at(row % 4), sigma=0.05)
        chunk.observe(
            l, chunk.at(clock, 5 * len(arcs) - 5 + row // 4), chunk.at(shared, row % 4), sigma=0.05
        )
        for target in arcs[-1], chunk:
            target.constrain(clock, sigma=10)
        stream.append(chunk)
    sources = (
        bn.solve(bn.stack(arcs)),
        bn.solve_arcs([each.copy for each in arcs], "auto"),
        stream.smooth(),
    )
    right, by_arcs, smoothed = (bn.fix_integers(each, "shared").solution for each in sources)
    for ours in by_arcs.arc(2)["clock"], smoothed["clock"][10:]:
        np.testing.assert_allclose(ours, right["clock_2"], atol=1e-9)
    for ours in by_arcs.arc(2).std("clock"), smoothed.std("clock")[10:]:
        np.testing.assert_allclose(ours, right.std("clock_2"))
    with pytest.raises(bn.InputError, match="before integers are fixed"):
        smoothed.residuals()


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("shared", [0, 0.02], ids=["independent", "one set"])
def test_many_good_floats_do_not_hide_a_bad_one(shared, differences):
    rng, x = np.random.default_rng(0), bn.Group("x", count=300)
    values = rng.normal(0, 0.05, 300)

    def fix():
        neq, weight = bn.NormalEquations(x), np.linalg.inv(0.05**2 * np.eye(300) + shared**2)
        neq.observe(values[None], x.design(np.eye(300)), weight=weight)
        solution = bn.solve(neq, sigma0=1)
        return bn.fix_integers(solution, x, differences=differences)

    assert fix().fixed == 300 - differences
    values[7] = 0.4
    with pytest.warns(bn.BlocknormWarning, match="too far from integers"):
        assert not fix().fixed


def test_many_good_sets_do_not_hide_one_that_is_off_throughout():
    x = bn.Group("x", count=400)
    values = np.random.default_rng(0).normal(0, 0.05, (40, 10))
    values[3] = 0.15 * (-1) ** np.arange(10)  # each by itself would pass
    neq = bn.NormalEquations(x)
    weight = np.linalg.inv(0.05**2 * np.eye(10) + 1e-5)
    neq.observe(values, x.design(np.eye(400)), weight=weight)
    with pytest.warns(bn.BlocknormWarning, match="too far from integers"):
        assert not bn.fix_integers(bn.solve(neq, sigma0=1), x).fixed


@pytest.mark.parametrize(("rows", "columns"), [("cab", "cab"), ("abc", "bca"), ("dbca", "acdb")])
def test_a_labelled_covariance_follows_the_values(rows, columns):
    pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    root = np.random.default_rng(0).normal(size=(4, 4)) * [[0.2], [1], [3], [1]]
    Q = pd.DataFrame(root @ root.T, [*"abcd"], [*"abcd"])
    values, given = pd.Series([1.3, 2.6, -0.4], [*"abc"]), Q.loc[[*rows], [*columns]]
    right = bn.integer_least_squares(values.to_numpy(), Q.to_numpy()[:3, :3])
    for a, covariance in (values, given), (xr.DataArray(values), xr.DataArray(given)):
        found = bn.integer_least_squares(a, covariance)
        np.testing.assert_array_equal(found.candidates, right.candidates)
        np.testing.assert_allclose(found.norms, right.norms)
    with pytest.raises(bn.InputError, match="covariance has labels, but not 'a'"):
        bn.integer_least_squares(values, Q.loc[[*"bcd"], [*"bcd"]])
