"""Testing, cleaning and describing a network: against Gama, and against dense NumPy."""

import json
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import blocknorm as bn
from blocknorm.adjust import outliers
from tests.problems import lattice, random_plan, random_problem


@pytest.fixture(scope="module")
def czech(data):
    net = dict(np.load(data / "networks" / "sjtsk05.npz"))
    (i, j), station = net["ends"].T, bn.Stations(labels=net["label"], apriori=net["apriori"])
    neq = bn.NormalEquations(station)
    misclosure = net["vector"] - (net["apriori"][j] - net["apriori"][i])
    weight = np.linalg.inv(net["covariance"])
    neq.observe(misclosure, station.at(j), station.at(i, -1.0), weight=weight, name="gnss")
    return net, bn.remove(neq, "gnss", rows=net["rejected"])


@pytest.mark.parametrize("exact", [False, True])
def test_the_czech_network_agrees_with_gama(czech, exact):
    (net, neq), held = czech, ("station", czech[0]["fixed"])
    solution = bn.solve(bn.constrain(neq, held, sigma=0) if exact else bn.fix(neq, held))
    free = ~net["fixed"] if exact else slice(None)
    assert (solution.dof, round(solution.sigma0, 4)) == (21_285, 6.8452)
    np.testing.assert_allclose(solution.estimate("station")[free], net["adjusted"], 0, 6e-6)
    np.testing.assert_allclose(solution.std("station")[free] ** 2, net["variance"], rtol=1e-5)
    assert solution.redundancy("gnss").sum() == pytest.approx(21_285)
    assert not solution.global_test()


def test_tests_and_relative_ellipses_do_not_depend_on_the_datum(czech):
    net, neq = czech
    free = bn.solve(bn.constrain_datum(neq, translation=0))
    held = bn.solve(bn.constrain(neq, ("station", [5]), sigma=0))
    assert free.dof == held.dof
    np.testing.assert_allclose(free["station"].sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(free.w_statistics("gnss"), held.w_statistics("gnss"), atol=1e-5)
    one, other = (bn.error_ellipses(each, pairs=net["ends"]) for each in (free, held))
    np.testing.assert_allclose(one.major, other.major, rtol=1e-6)


def vectors(rng, *shape, blunders=0):
    """Correlated vectors on a grid with its diagonals, and the equations of any of them."""
    point = bn.Stations(count=np.prod(shape))
    i, j = np.hstack(
        [
            lattice(*shape),
            [np.arange(point.count - shape[1] - 1)] * 2 + np.array([[0], [shape[1] + 1]]),
        ]
    )
    C = 0.9 + 0.1 * np.eye(3)
    l, bad = rng.multivariate_normal(np.zeros(3), C, len(i)), rng.choice(len(i), blunders, False)
    l[bad, 0] += rng.choice([-1, 1], blunders) * rng.uniform(4, 12, blunders)
    neq = bn.NormalEquations(point)
    neq.observe(l, point.at(j), point.at(i, -1.0), weight=np.linalg.inv(C), name="gnss")
    return bn.constrain_datum(neq, translation=0), bad


@pytest.mark.parametrize("sigma0", [None, 1.0])
def test_snooping_equals_solving_anew_after_each_rejection(sigma0):
    neq, bad = vectors(np.random.default_rng(0), 6, 7, blunders=6)
    found, rows, rejected = bn.snoop(neq, sigma0=sigma0), [*range(neq.count // 3 - 1)], []
    while (w := np.abs(bn.solve(neq, sigma0=sigma0).w_statistics("gnss")).max(axis=1)).max() > 3.29:
        rejected.append(rows.pop(w.argmax()))
        neq = bn.remove(neq, "gnss", rows=[w.argmax()])
    assert found.outliers["gnss"].tolist() == rejected and {*rejected} >= {*bad}
    np.testing.assert_allclose(
        found.solution.std("station"), bn.solve(neq, sigma0=sigma0).std("station")
    )


@pytest.mark.parametrize("seed", range(3))
def test_rejecting_together_finds_what_rejecting_in_turn_does(seed, monkeypatch):
    neq, _ = vectors(np.random.default_rng(seed), 30, 30, blunders=50)
    found = []
    for large in 0, np.inf:
        monkeypatch.setattr(outliers, "LARGE", large)
        found.append(sorted(bn.snoop(neq, sigma0=1, threshold=4).outliers["gnss"]))
    assert found[0] == found[1] and len(found[0]) >= 48


def test_a_blunder_that_correlation_hides_from_the_residuals():
    point, l = bn.Group("point", size=3), np.zeros((20, 3))
    l[7, 0], neq = 3.0, bn.NormalEquations(point)
    neq.observe(l, point.at(0), weight=np.linalg.inv(0.9 + 0.1 * np.eye(3)), name="gnss")
    assert np.abs(bn.solve(neq, sigma0=1).standardized_residuals("gnss")).max() < 3
    assert bn.snoop(neq, sigma0=1).outliers["gnss"].tolist() == [7]


def test_an_apriori_sigma0_and_the_global_test(levelling):
    neq = bn.constrain_datum(levelling, "height", translation=0)
    estimated, given = bn.solve(neq), bn.analyze(neq).solve(neq, sigma0=0.25)
    assert given.sigma0 == estimated.sigma0 == pytest.approx(1)
    np.testing.assert_allclose(given.covariance(), estimated.covariance() / 16)
    np.testing.assert_allclose(given.w_statistics("loop"), -4)
    np.testing.assert_allclose(given.detectable_bias("loop"), 4.1321 * 0.001, rtol=1e-4)
    test = given.global_test(0.01)
    assert estimated.global_test() and not test
    assert test[:2] == (pytest.approx(16), 1)
    np.testing.assert_allclose(test[2:4], scipy.stats.chi2.ppf([0.005, 0.995], 1))
    assert test.p_value == pytest.approx(2 * scipy.stats.chi2.sf(16, 1))
    recovered = (reduction := bn.reduce(neq, bn.Selection("height", labels="B*"))).recover(
        bn.solve(reduction.equations, sigma0=0.25)
    )
    np.testing.assert_allclose(recovered.std("height"), given.std("height"))
    for wrong in (
        lambda: bn.solve(neq, sigma0=0),
        lambda: given.global_test(1),
        lambda: given.detectable_bias("loop", power=1e-4),
    ):
        with pytest.raises(bn.InputError):
            wrong()


@pytest.mark.parametrize("seed", range(12))
def test_cross_covariances(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, transition="rotation")
    solution, (_, Q, _, _, sigma0, _) = (
        bn.solve(problem.neq, random_plan(rng, problem)),
        problem.answer(),
    )
    groups = [g for g in problem.neq.groups if g.count]
    for m in 0, 3, 30, 30, 30:
        a, b = (groups[k] for k in rng.integers(len(groups), size=2))
        i, j = rng.integers(a.count, size=m), rng.integers(b.count, size=m)
        right = sigma0**2 * problem.basis[a.name][i] @ Q @ problem.basis[b.name][j].mT
        np.testing.assert_allclose(solution.cross_covariance((a, i), (b, j)), right, atol=1e-8)


def test_ellipses_lie_in_the_local_horizon():
    """At 90 degrees east on the equator, east is -x, north is z, and up is y."""
    station = bn.Stations(count=2, apriori=[[0, 6378137, 0], [0, 6378137, 1]], units="m")
    major, minor = np.array([[-0.5, 0, 0.75**0.5], [0.75**0.5, 0, 0.5]])
    neq = bn.NormalEquations(station)
    for k in range(2):
        neq.observe(
            np.ones((2, 3)) * [[1], [-1]],
            station.at(k, np.array([major, minor, [0, 1, 0]])),
            sigma=[3, 2, 7],
        )
    solution, ellipses = bn.solve(neq, sigma0=2**0.5), partial(bn.error_ellipses, geocentric=True)
    with pytest.raises(bn.InputError, match="geocentric or grid"):
        bn.error_ellipses(solution)
    found, relative = ellipses(solution), ellipses(solution, pairs=[[0, 1]])
    np.testing.assert_allclose(
        [found.major, found.minor, found.azimuth], [[3, 3], [2, 2], [30, 30]], 1e-6
    )
    np.testing.assert_allclose(found.covariance[:, 2, 2], 49, 1e-6)
    np.testing.assert_allclose([relative.major, relative.azimuth], [[3 * 2**0.5], [30]], 1e-6)
    wide = ellipses(solution, confidence=0.95).major[0]
    assert wide == pytest.approx(3 * scipy.stats.chi2.ppf(0.95, 2) ** 0.5)
    standard, wide = (ellipses(bn.solve(neq), confidence=c).major[0] for c in (None, 0.95))
    assert wide / standard == pytest.approx((2 * scipy.stats.f.ppf(0.95, 2, 6)) ** 0.5)
    drawn = bn.plot_network(solution, pairs=[[0, 1]], geocentric=True).axes[0].collections
    assert [len(each.get_segments()) for each in drawn] == [0, 2, 1]


def line(rng):
    x, A, l = bn.Group("x", count=3), rng.normal(size=(60, 3)), rng.standard_t(2, 60)
    neq = bn.NormalEquations(x)
    for rows in slice(25), slice(25, None):
        neq.observe(l[rows], x.design(A[rows]), name="data")
    return neq, A, l


def test_weights_for_single_rows():
    neq, A, l = line(rng := np.random.default_rng(0))
    weights = rng.uniform(0.1, 5, 60)
    solution = bn.solve(bn.reweight(neq, {"data": weights}))
    x, vpv, *_ = np.linalg.lstsq(A * weights[:, None] ** 0.5, l * weights**0.5)
    np.testing.assert_allclose([*solution["x"], solution.vpv], [*x, *vpv])
    np.testing.assert_allclose(solution.residuals("data"), A @ x - l)
    for wrong in weights[1:], 0 * weights:
        with pytest.raises(bn.InputError, match="the weight of 'data'"):
            bn.reweight(neq, {"data": wrong})


def test_hubers_estimate_minimises_his_sum():
    neq, A, l = line(np.random.default_rng(0))
    found = bn.solve_robust(neq, sigma0=1, tolerance=1e-10)
    right = scipy.optimize.least_squares(
        lambda x: A @ x - l, np.zeros(3), loss="huber", f_scale=1.345, ftol=1e-14
    )
    np.testing.assert_allclose(found.solution["x"], right.x, atol=1e-6)
    np.testing.assert_allclose(bn.solve(bn.reweight(neq, found.weights))["x"], found.solution["x"])
    neq, bad = vectors(np.random.default_rng(0), 6, 7, blunders=4)
    assert {*np.argsort(bn.solve_robust(neq).weights["gnss"])[:4]} == {*bad}
    with pytest.raises(bn.ConvergenceError):
        bn.solve_robust(neq, max_iterations=1)


def test_pandas_xarray_and_files_hold_the_states(tmp_path):
    times = np.datetime64("2024-01-01") + np.arange(3)
    pulse, start = (
        bn.Pulses(size=1, times=times, units="m"),
        bn.InitialState(size=1, apriori=5.0, units="m"),
    )
    walk, site = (
        bn.Chain("walk", start=start, inputs=pulse, gain=1.0),
        bn.Stations(labels=["A", "B"], units="m"),
    )
    neq = bn.NormalEquations(walk, site)
    neq.observe(np.arange(8.0), walk.at(np.arange(8) // 2))
    neq.constrain(site, sigma=1, mean=[1, 2, 3])
    solution = bn.solve(neq)
    table, arrays = solution.to_pandas(), solution.to_xarray()
    states = table[table.state]
    assert len(table) == neq.unknowns + 4 and {*table.unit} == {"m"}
    np.testing.assert_allclose(states.estimate, [5.5, 7.5, 9.5, 11.5])
    np.testing.assert_array_equal(states.time[1:], times)
    np.testing.assert_array_equal(arrays.walk, states.estimate)
    np.testing.assert_array_equal(arrays.walk_std, solution.std(walk))
    np.testing.assert_allclose(arrays.station.sel(station_block="B"), [1, 2, 3])
    assert (arrays.station.units, arrays.dof, table.attrs["dof"]) == ("m", 4, 4)
    bn.save(solution, tmp_path / "a.json", states=True)
    listed = json.loads((tmp_path / "a.json").read_text())["parameters"]
    assert [each["estimate"] for each in listed if each["state"]] == [*states.estimate]
