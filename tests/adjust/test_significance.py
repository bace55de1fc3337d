"""Robust standard deviations and the tests of snooping, against seeded simulations."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats

import blocknorm as bn

C = 0.6 + 0.4 * np.eye(3)


def equations(A, l, *, correlated=False):
    """Two named batches, for A of shape (m, r, unknowns)."""
    x = bn.Group("x", size=A.shape[2])
    neq, weight = bn.NormalEquations(x), np.linalg.inv(C) if correlated else None
    for name, half in zip("ab", np.array_split(np.arange(len(l)), 2), strict=True):
        neq.observe(l[half], x.at(0, A[half]), weight=weight, name=name)
    return neq


def noise(rng, m, r, correlated):
    return rng.multivariate_normal(np.zeros(r), C if correlated else np.eye(r), m)


def complete(points, r=1):
    """The differences between all pairs of points, of which the first is held."""
    i, j = np.triu_indices(points, 1)
    return np.kron((np.eye(points)[j] - np.eye(points)[i])[:, None, 1:], np.eye(r))


@pytest.mark.parametrize(("r", "correlated"), [(1, False), (3, False), (3, True)])
def test_robust_standard_deviations_are_those_of_the_estimates(r, correlated):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(25):
        A, l = rng.normal(size=(90 // r, r, 24)), 5 * noise(rng, 90 // r, r, correlated)
        l[3] += 1e5
        solution = bn.solve_robust(equations(A, l, correlated=correlated), "solve dense").solution
        ratios.append(solution["x"] / solution.std("x"))
    assert np.std(ratios) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("sigma0", [None, 1])
def test_a_robust_fit_does_not_follow_the_blunder(sigma0):
    A, fits = complete(7), []
    for blunder in 1e3, 1e6, 1e10:
        l = np.random.default_rng(0).normal(size=(len(A), 1))
        l[8] += blunder
        solution = bn.solve_robust(equations(A, l), sigma0=sigma0).solution
        fits.append([solution["x"], solution.std("x")])
    np.testing.assert_allclose(fits[1:], [fits[0]] * 2, atol=0.01)


def test_the_robust_scale_does_not_collapse_where_redundancy_is_low():
    rng = np.random.default_rng(0)
    fit = bn.solve_robust(equations(rng.normal(size=(200, 1, 120)), rng.normal(size=(200, 1))))
    assert fit.scale > 0.3 and fit.solution.sigma0 == pytest.approx(1, abs=0.25)
    with pytest.warns(bn.BlocknormWarning, match="too few to tell"):
        bn.solve_robust(equations(np.ones((4, 1, 1)), np.array([[0], [1], [2], [900.0]])))


def test_a_robust_sigma0_reaches_recovered_parameters_and_sinex(tmp_path):
    rng, station = np.random.default_rng(0), bn.Stations(labels=["AAAA"], apriori=6e6, units="m")
    arc, more = bn.NormalEquations(station, clock := bn.Clock(count=1)), bn.NormalEquations(station)
    arc.observe(rng.normal(size=9), station.at(0, rng.normal(size=(9, 3))), clock.at(0))
    l = rng.normal(size=(40, 3))
    l[0] = 1e5
    more.observe(l, station.at(0), name="more")
    reduction = bn.reduce(arc, "eliminate clock")
    solution = bn.solve_robust(bn.stack([reduction.equations, more]), names="more").solution
    assert reduction.recover(solution).sigma0 == solution.sigma0 == pytest.approx(1, abs=0.2)
    bn.save(solution, tmp_path / "robust.snx")
    back = bn.solve(bn.load(tmp_path / "robust.snx"))
    np.testing.assert_allclose(back.std("station"), solution.std("station"), rtol=1e-5)


@pytest.mark.parametrize(("points", "r", "correlated"), [(7, 1, False), (5, 3, True)])
def test_false_alarms_are_as_rare_as_the_threshold_says(points, r, correlated):
    rng, A, alarms = np.random.default_rng(0), complete(points, r), 0
    threshold = scipy.stats.norm.isf(0.1 / (len(A) * r))  # 0.2 alarms in a network
    for _ in range(150):
        neq = equations(A, 30 * noise(rng, len(A), r, correlated), correlated=correlated)
        alarms += any(map(len, bn.snoop(neq, "solve dense", threshold=threshold).outliers.values()))
    assert 0.1 < alarms / 150 < 0.28


@pytest.mark.parametrize("unit", [1, 1e-4])
@pytest.mark.parametrize("size", [500, 1e9])
@pytest.mark.parametrize(
    ("points", "r", "correlated", "bad"),
    [(5, 1, False, [3]), (4, 3, False, [2]), (5, 3, True, [1]), (6, 1, False, [0, 9])],
)
def test_blunders_are_found_in_a_small_network(points, r, correlated, bad, size, unit):
    A = complete(points, r)
    l = noise(np.random.default_rng(1), len(A), r, correlated)
    l[bad] += size
    found = bn.snoop(equations(A, unit * l, correlated=correlated)).outliers
    assert sorted([*found["a"], *(found["b"] + (len(A) + 1) // 2)]) == bad


def test_what_agrees_exactly_makes_no_outliers_of_the_rest():
    A = np.ones((8, 1, 1))
    for last, right in (6.0, []), (60.0, [3]):
        found = bn.snoop(equations(A, np.array([5.0] * 7 + [last])[:, None]))
        assert [*found.outliers["a"], *found.outliers["b"]] == right
    A = complete(6)
    assert not any(map(len, bn.snoop(equations(A, A @ np.arange(0.1, 5))).outliers.values()))


@pytest.mark.parametrize("value", [0, 1, 1.234, 12.345, 100, 6378137])
def test_the_last_digit_of_equal_readings_is_no_outlier(value):
    for count, off in (6, [2]), (8, [2]), (10, [2]), (10, [2, 7]):
        l = np.full((count, 1), float(value))
        l[off] += 0.001
        found = bn.snoop(equations(np.full((count, 1, 1), 1e3), 1e3 * l), "solve dense")
        assert not any(map(len, found.outliers.values()))


@pytest.mark.parametrize("threshold", [3.29, 4, 5, 6, 10])
@pytest.mark.parametrize("count", [5, 6, 8, 14, 40])
def test_snoop_is_blind_where_students_limit_is_gross(count, threshold):
    l = np.random.default_rng(0).normal(size=(count, 1))
    A, limit = np.ones((count, 1, 1)), scipy.stats.t.isf(scipy.stats.norm.sf(threshold), count - 2)
    if limit > 30:
        with pytest.warns(bn.BlocknormWarning, match=f"at a threshold of {threshold}"):
            bn.snoop(equations(A, l), threshold=threshold)
    else:
        A, l = np.ones((count + 1, 1, 1)), np.vstack([[50], l])
        assert bn.snoop(equations(A, l), threshold=threshold).outliers["a"].tolist() == [0]


def test_snoop_says_when_it_cannot_test():
    with pytest.warns(bn.BlocknormWarning, match=r"so few degrees of freedom \(1\)"):
        bn.snoop(equations(complete(3), np.array([[0.0], [0], [900]])))
    with pytest.warns(bn.BlocknormWarning, match="no degree of freedom"):
        bn.snoop(equations(np.eye(2)[:, None], np.ones((2, 1))), sigma0=1)


@pytest.mark.parametrize("held", [False, True])
def test_w_statistics_of_long_vectors(held):
    rng, x, y = np.random.default_rng(0), bn.Group("x", size=4), bn.Group("y", count=3)
    A, l, root = (
        rng.normal(size=(2, 120, 7)),
        rng.normal(size=(2, 120)),
        rng.normal(size=(2, 120, 150)),
    )
    neq, P = bn.NormalEquations(x, y), root @ root.mT
    neq.observe(l, x.at(0, A[:, :, :4]), y.design(A[:, :, 4:].reshape(240, 3)), weight=P)
    if held:
        neq = bn.constrain_linear(neq, [0], y.design(np.ones((1, 3))), sigma=0, name="sum")
        A = np.concatenate([A[:, :, :4], A[:, :, 4:6] - A[:, :, 6:]], axis=2)
    PA = P @ A
    Q = np.linalg.inv(np.sum(A.mT @ PA, axis=0))
    v, solution = A @ Q @ np.einsum("mrk,mr->k", PA, l) - l, bn.solve(neq, sigma0=1)
    w = np.einsum("mrs,ms->mr", P, v) / np.sqrt(np.einsum("mrr->mr", P - PA @ Q @ PA.mT))
    np.testing.assert_allclose(solution.w_statistics(), w)
    Qvv = np.einsum("mrr->mr", np.linalg.inv(P) - A @ Q @ A.mT)
    np.testing.assert_allclose(solution.standardized_residuals(), v / np.sqrt(Qvv))


@pytest.mark.parametrize(("r", "unknowns"), [(120, 30), (8, 12), (3, 40)])
def test_w_statistics_of_vectors_with_a_sparse_design(r, unknowns):
    rng, x, y = np.random.default_rng(0), bn.Group("x", count=unknowns), bn.Group("y", count=2)
    m = 3 * unknowns // min(r, 5)
    A, l, root = np.zeros((m, r, unknowns + 2)), rng.normal(size=(m, r)), rng.normal(size=(r, 200))
    for k in range(m):  # so some pairs of unknowns are never observed together
        A[k][:, (3 * k + np.arange(4)) % unknowns] = rng.normal(size=(r, 4))
        A[k, :, unknowns + k % 2] = 1
    neq, P = bn.NormalEquations(x, y), root @ root.T
    design = sp.csr_array(A[:, :, :unknowns].reshape(m * r, -1))
    neq.observe(l, x.design(design), y.at(np.arange(m) % 2, np.ones((r, 1))), weight=P)
    PA = P @ A
    Q = np.linalg.inv(np.sum(A.mT @ PA, axis=0))
    v = A @ Q @ np.einsum("mrk,mr->k", PA, l) - l
    w = v @ P / np.sqrt(np.einsum("mrr->mr", P - PA @ Q @ PA.mT))
    np.testing.assert_allclose(bn.solve(neq, sigma0=1).w_statistics(), w, rtol=1e-6)


@pytest.mark.parametrize("fill", [0.05, 0.3])
def test_redundancies_with_two_sparse_designs(fill):
    rng, x, y = np.random.default_rng(0), bn.Group("x", count=20), bn.Group("y", count=5, size=2)
    A, neq = rng.normal(size=(600, 30)) * (rng.random((600, 30)) < fill), bn.NormalEquations(x, y)
    A[A[:, 0] != 0, 1] = A[A[:, 2] != 0, 29] = 0  # pairs that have no tile
    terms = x.design(sp.csr_array(A[:, :20])), y.design(sp.csr_array(A[:, 20:]))
    neq.observe(rng.normal(size=(3, 200)), *terms)
    right = 1 - np.sum(A @ np.linalg.inv(A.T @ A) * A, axis=1)
    np.testing.assert_allclose(bn.solve(neq).redundancy().ravel(), right)
