"""Rank defects, untouched parameters, and statistics that cannot be known."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.orbit import simulate
from tests.problems import backends, lattice


class PseudoInverse:
    def factor(self, N):
        self.inverse = np.linalg.pinv(N.toarray())
        return self

    def solve(self, B):
        return self.inverse @ B


PLANS = [*(bn.Plan(bn.Solve(backend)) for backend in backends()), bn.Plan(bn.Eliminate("point"))]


def two_nets(unit=1.0, keep=True, datum=True):
    rng = np.random.default_rng(0)
    point = bn.Group("point", labels=list("ABCDEFG"))
    a, b = np.array([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 6), (6, 3), (3, 5)]).T
    scale, neq = unit ** np.linspace(-1, 1, 7), bn.NormalEquations(point)
    terms = point.at(a, scale[a]), point.at(b, -scale[b])
    neq.observe(rng.normal(size=8), *terms, sigma=rng.uniform(1, 2, 8), keep=keep)
    if datum:
        neq.observe([0.0], point.at(0, scale[0]))
    return neq, scale


@pytest.mark.parametrize("plan", [*PLANS, bn.Plan(bn.Solve(PseudoInverse()))], ids=str)
@pytest.mark.parametrize("unit", [1.0, 1e12, 1e-60])
@pytest.mark.parametrize("keep", [True, False])
def test_the_net_without_a_datum_is_named(plan, unit, keep):
    neq, scale = two_nets(unit, keep)
    with pytest.raises(
        bn.SingularError, match=r"1\. point\[D\], point\[E\], point\[F\], point\[G\]\n"
    ) as caught:
        bn.solve(neq, plan)
    assert isinstance(caught.value, np.linalg.LinAlgError)
    heights = caught.value.combinations[0]["point"] * scale
    assert_allclose(heights / heights[3], [0, 0, 0, 1, 1, 1, 1])


def test_separate_defects_come_apart():
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(two_nets(datum=False)[0])
    found = sorted(each["point"].round(6).tolist() for each in caught.value.combinations)
    assert found == [[0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0, 0]]


@pytest.mark.parametrize("seed", range(20))
def test_the_size_of_a_random_defect(seed):
    rng = np.random.default_rng(seed)
    n, defect = 60, rng.integers(1, 40)
    A = (
        rng.normal(size=(80, n - defect))
        @ rng.normal(size=(n - defect, n))
        * 10 ** rng.uniform(-6, 6, n)
    )
    point = bn.Group("point", count=n // 3, size=3)
    neq = bn.NormalEquations(point)
    neq.observe(rng.normal(size=80), point.design(A), keep=seed % 2)
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(neq, PLANS[seed % len(PLANS)])
    assert caught.value.defect == defect
    for each in caught.value.combinations:
        x = each["point"].ravel()
        assert np.abs(A @ x).max() < 1e-6 * (np.abs(A) @ np.abs(x)).max()


@pytest.mark.parametrize("plan", ["rapid", "literal", "conventional", "superlu"])
def test_free_pulses_in_a_gap(plan):
    d = simulate(hours=0.5, pulse_minutes=2).arrays
    pulse = bn.Pulses(times=d["pulse_time"])
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=pulse, gain=d["gain"], transition=d["transition"]
    )
    seen = ~np.isin(d["code_interval"], [5, 6, 7])
    neq = bn.NormalEquations(orbit)
    neq.observe(
        d["code_misclosure"][seen], orbit.at(d["code_interval"][seen], d["code_partial"][seen])
    )
    with pytest.raises(bn.SingularError, match=r"pulse\[[4-7]\]") as caught:
        bn.solve(neq, plan)
    assert (caught.value.defect, caught.value.groups) == (4 * 3 - 6, ("pulse",))


@pytest.mark.parametrize("plan", PLANS, ids=str)
def test_an_indefinite_matrix_is_refused(plan):
    point = bn.Group("point", count=2)
    neq = bn.NormalEquations(point)
    neq.add_normals({(point, point): [[1, 2], [2, 1]]}, {point: [1, 0]})
    with pytest.raises(bn.SingularError, match="not positive semi-definite"):
        bn.solve(neq, plan)


@pytest.mark.parametrize(
    ("N", "b"), [([[4, 1], [1, 0]], [1, 0]), ([[4, 1], [1, 0]], [0, 0]), ([[4, 0], [0, 0]], [1, 1])]
)
def test_a_zero_diagonal_must_stand_alone(N, b):
    point = bn.Group("point", count=2)
    neq = bn.NormalEquations(point)
    neq.add_normals({(point, point): N}, {point: b})
    with pytest.raises(bn.InputError, match=r"point\[1\] has a zero diagonal"):
        bn.solve(neq)


@pytest.mark.parametrize("plan", PLANS, ids=str)
def test_untouched_parameters_are_no_defect(plan):
    point = bn.Group("point", count=3, size=2)
    neq = bn.NormalEquations(point)
    neq.observe([1.0, 3, 5, 7], point.at([0, 0, 2, 2], [[1, 0], [1, 0], [1, 0], [0, 1]]))
    with pytest.warns(bn.BlocknormWarning, match=r"point\[0, 1\]") as caught:
        solution = bn.solve(neq, plan)
    assert len(caught) == 1
    assert (solution.dof, solution.untouched["point"].tolist()) == (1, [0, 1])
    assert_allclose(solution[point], [[2, np.nan], [np.nan, np.nan], [5, 7]])
    assert_allclose(solution.std(point)[0], [1, np.nan])
    assert_allclose(np.diag(solution.cofactor(point)), [0.5, np.nan, np.nan, np.nan, 1, 1])
    assert_allclose(solution.residuals(), [1, -1, 0, 0], atol=1e-15)


def test_a_chain_that_nothing_observes():
    walk = bn.Chain("walk", start=bn.Group("first"), inputs=bn.Group("step", count=3), gain=1)
    neq = bn.NormalEquations(walk)
    neq.constrain("step", sigma=1, mean=2)
    with pytest.warns(bn.BlocknormWarning, match="first"):
        solution = bn.solve(neq)
    assert np.isnan(solution[walk]).all()
    assert_allclose(solution["step"], 2)
    assert solution.dof == 0


@pytest.mark.parametrize("statistics", [{}, {"lpl": 9.0}, {"lpl": 9.0, "count": 1}])
def test_unknown_sigma0_scales_by_one(statistics):
    x = bn.Group("x")
    neq = bn.NormalEquations(x)
    neq.add_normals({(x, x): [[4.0]]}, {x: [6.0]}, **statistics)
    solution = bn.solve(neq)
    assert np.isnan(solution.sigma0)
    assert (solution[x], solution.std(x)) == (1.5, 0.5)
    with pytest.raises(bn.InputError, match="needs the observation rows"):
        solution.residuals()


def test_a_negative_sum_of_squares_is_reported():
    x = bn.Group("x")
    neq = bn.NormalEquations(x)
    neq.add_normals({(x, x): [[4.0]]}, {x: [6.0]}, lpl=1.0, count=5)
    with pytest.warns(bn.BlocknormWarning, match="negative"):
        assert np.isnan(bn.solve(neq).sigma0)


def test_sigma0_survives_large_misclosures():
    x, noise = bn.Group("x"), np.array([-1.0, 0, 1]) / 1024
    neq = bn.NormalEquations(x)
    neq.observe(2.0**24 + noise, x.at(0))
    assert bn.solve(neq).sigma0 == pytest.approx(1 / 1024)


def epochs_without_a_datum(epochs, free):
    """Two clocks an epoch, and an offset that joins all epochs."""
    clock = bn.Clock(labels=["A", "B"] * epochs, times=np.repeat(30.0 * np.arange(epochs), 2))
    offset, rng = bn.Group("offset"), np.random.default_rng(0)
    neq, first = bn.NormalEquations(clock, offset), np.repeat(2 * np.arange(epochs), 2)
    terms = clock.at(first), clock.at(first + 1, -1), offset.at(0, rng.normal(size=len(first)))
    neq.observe(rng.normal(size=len(first)), *terms)
    neq.observe(np.zeros(epochs - len(free)), clock.at(2 * np.delete(np.arange(epochs), free)))
    return neq


@pytest.mark.parametrize("defect", [1, 8, 33, 900])
def test_any_number_of_defects_is_named_apart_and_by_time(defect):
    with pytest.raises(
        bn.SingularError, match=r"1. clock\[A at 1230 s\], clock\[B at 1230"
    ) as info:
        bn.solve(epochs_without_a_datum(1000, 41 + np.arange(defect)), memory_limit=5e6)
    error = pickle.loads(pickle.dumps(info.value))
    assert (error.defect, error.groups) == (defect, ("clock",))
    for k, each in enumerate(error.combinations):
        assert np.flatnonzero(each["clock"]).tolist() == [82 + 2 * k, 83 + 2 * k]


def test_many_defects_beside_a_condition():
    neq = epochs_without_a_datum(1000, np.arange(700))
    row = np.random.default_rng(1).normal(size=(1, 2000))
    with pytest.raises(bn.SingularError, match="defect of 699,") as info:
        bn.solve(bn.constrain_linear(neq, [0], neq.groups[0].design(row), sigma=0))
    for each in info.value.combinations[::100]:
        assert abs(row @ each["clock"]) < 1e-8
        assert np.allclose(each["clock"][::2], each["clock"][1::2])


def test_the_defect_of_a_floppy_truss():
    """Its null vectors fade exponentially, so no single pivot stands for some of them."""
    n, rng = 60, np.random.default_rng(0)
    (i, j), point = lattice(n, n), bn.Group("point", count=n * n, size=2)
    xy = np.indices((n, n)).reshape(2, -1).T + rng.normal(0, 0.1, (n * n, 2))
    neq, along = bn.NormalEquations(point), xy[i] - xy[j]
    neq.observe(np.ones(len(i)), point.at(i, along), point.at(j, -along))
    with pytest.raises(bn.SingularError, match=f"defect of {2 * n},") as info:
        bn.solve(neq)
    for each in info.value.combinations[::10]:
        assert np.abs(np.sum(along * (each["point"][i] - each["point"][j]), axis=1)).max() < 1e-4


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (None, "A, block 2"),
        (
            np.array(["2020-01-01", "2020-01-01", "2020-01-02T06:30"], "M8[s]"),
            "A at 2020-01-02T06:30",
        ),
    ],
)
def test_blocks_with_one_label_are_told_apart(times, words):
    clock = bn.Clock(labels=["A", "B", "A"], times=times)
    neq = bn.NormalEquations(clock)
    neq.observe([0.0], clock.at([0]))
    neq.observe([0.0], clock.at([1]), clock.at([2]))
    with pytest.raises(bn.SingularError, match=rf"clock\[B\], clock\[{words}\]"):
        bn.solve(neq)
