"""Groups and normal equations: shapes, names, matrices in and out, and bad input."""

import datetime
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import sparse
from numpy.testing import assert_allclose, assert_array_equal

import blocknorm as bn
from blocknorm.engine import poison
from tests.problems import random_problem


class SatelliteClock(bn.Clock):
    pass


def test_shapes_and_defaults():
    assert bn.Clock(times=[0.0, 30.0]).shape == (2,)
    assert bn.Pulses(count=4).shape == (4, 3)
    assert bn.InitialState().shape == (6,)
    assert bn.Group("site", labels=["A", "B"], components=["x", "y", "z"]).shape == (2, 3)
    dates = np.array(["2020-01-01"], "datetime64[s]")
    groups = bn.Ambiguity(), bn.Group("a", times=[0.0]), bn.Group("b", times=dates), bn.Group("c")
    assert [group.local for group in groups] == [True, True, False, False]


def test_groups_are_immutable():
    times = np.array([0.0, 1.0])
    clock = bn.Clock(times=times, apriori=times)
    times[0] = 9
    assert clock.times[0] == clock.apriori[0] == 0
    with pytest.raises(AttributeError):
        clock.count = 3
    with pytest.raises(ValueError, match="read-only"):
        clock.times[0] = 1
    assert (clock.replace(name="other").name, clock.name) == ("other", "clock")


def test_words_select_by_name_and_by_kind():
    own, satellite = bn.Clock("receiver"), SatelliteClock()
    neq = bn.NormalEquations(own, satellite)
    assert satellite.kinds[:2] == ("satellite_clock", "clock")
    assert neq.group(SatelliteClock) is neq.group("satellite_clock") is satellite
    with pytest.raises(bn.InputError, match="several groups"):
        neq.group("clock")
    assert bn.NormalEquations(bn.Clock(), satellite).group("clock").name == "clock"
    assert bn.analyze(neq, "eliminate clock").steps[0].unknowns == 2


@pytest.mark.parametrize("seed", range(20))
def test_matrices_out(seed):
    problem = random_problem(np.random.default_rng(seed))
    N, b = problem.normals()
    ours, rhs = pickle.loads(pickle.dumps(problem.neq)).to_scipy()
    assert_allclose(ours.toarray(), N, atol=1e-9)
    assert_allclose(rhs, b, atol=1e-9)
    a, c = problem.unknowns[0], problem.unknowns[seed % 4]
    right = np.einsum(
        "isn,nm,jtm->isjt", problem.basis[a.name], N, problem.basis[c.name], optimize=True
    )
    assert_allclose(problem.neq.block(a, c).todense(), right, atol=1e-9)


@pytest.mark.parametrize(
    "kind", [np.array, sp.csr_array, sp.csc_matrix, sparse.COO, sparse.GCXS.from_numpy]
)
def test_matrices_in(kind):
    if poison.ENABLED and kind == sparse.GCXS.from_numpy:
        pytest.skip("pydata-sparse has Numba compile np.empty, which is now the poisoned one")
    rng = np.random.default_rng(0)
    A, l = rng.normal(size=(30, 8)) * (rng.random((30, 8)) < 0.5), rng.normal(size=30)
    a, b = bn.Group("a", count=2, size=3), bn.Group("b", count=2)
    kind = sparse.COO.from_numpy if kind is sparse.COO else kind
    observed, formed, copied = (bn.NormalEquations(a, b) for _ in range(3))
    observed.observe(l, a.design(kind(A[:, :6])), b.design(kind(A[:, 6:])))
    N, rhs = A.T @ A, {a: (A.T @ l)[:6], "b": (A.T @ l)[6:]}
    blocks = {(a, a): N[:6, :6], (b, a): N[6:, :6], (b, b): N[6:, 6:]}
    formed.add_normals({pair: kind(M) for pair, M in blocks.items()}, rhs, lpl=l @ l, count=30)
    copied.add_normals({pair: formed.block(*pair) for pair in blocks}, rhs, lpl=l @ l, count=30)
    x, (vpv,), *_ = np.linalg.lstsq(A, l)
    for neq in observed, formed, copied:
        solution = bn.solve(neq, "eliminate a; solve")
        assert_allclose(np.r_[solution[a].ravel(), solution[b]], x)
        assert solution.sigma0 == pytest.approx(np.sqrt(vpv / 22))


def test_short_forms_of_a_partial():
    point, scalar = bn.Group("point", count=2, size=2), bn.Group("scalar", count=2)
    short, full = bn.NormalEquations(point, scalar), bn.NormalEquations(point, scalar)
    l, eye, R = np.arange(6.0).reshape(3, 2), np.tile(np.eye(2), (3, 1, 1)), [[1, 2], [3, 4]]
    short.observe(l, point.at([0, 1, 1]), point.at(0, -2), point.at(1, R), sigma=[1, 2])
    full.observe(
        l,
        point.at([0, 1, 1], eye),
        point.at([0] * 3, -2 * eye),
        point.at([1] * 3, eye @ R),
        weight=np.diag([1, 0.25]),
    )
    short.observe(l[:, 0], point.at(1, [5, 6]), scalar.at([0, 1, 0], [7, 8, 9]))
    full.observe(
        l[:, :1], point.at([1] * 3, [[[5, 6]]] * 3), scalar.at([0, 1, 0], [[[7]], [[8]], [[9]]])
    )
    assert_allclose(short.to_scipy()[0].toarray(), full.to_scipy()[0].toarray())
    assert_allclose(short.to_scipy()[1], full.to_scipy()[1])


def test_later_changes_reach_neither_equations_nor_solutions():
    x, l, index, partial, sigma = (
        bn.Group("x", count=2),
        np.arange(4.0),
        np.arange(4) % 2,
        np.ones(4),
        np.ones(4),
    )
    neq, A, N = bn.NormalEquations(x), np.eye(4, 2), np.eye(2)
    neq.observe(l, x.at(index, partial), sigma=sigma, name="a")
    neq.observe(l, x.design(A), name="a")
    neq.add_normals({(x, x): N}, {})
    before = bn.solve(neq)
    estimates, residuals = before[x], before.residuals("a")
    for array in l, index, partial, sigma, A, N, before[x]:
        array[...] = 7
    assert_array_equal(bn.solve(neq).residuals("a"), residuals)
    neq.constrain(x, sigma=1e-3)
    assert_array_equal(before[x], estimates)
    assert_array_equal(before.residuals("a"), residuals)


X, P = bn.Group("x", count=3), bn.Group("p", count=2, size=2)
L, NAN = np.ones(3), np.array([1, np.nan, 1])
SKEW = np.array([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]])
BAD_CALLS = {
    r"misclosure must be finite.*row 1": lambda n: n.observe(NAN, X.at(0)),
    r"partial of 'x' must be finite.*row 1": lambda n: n.observe(L, X.at(0, NAN)),
    r"index of 'x' is 3 in row 2": lambda n: n.observe(L, X.at([0, 1, 3])),
    r"index of 'x' is -1 in row 0": lambda n: n.observe(L, X.at([-1, 1, 2])),
    r"index of 'x' must hold integers": lambda n: n.observe(L, X.at([0.5, 1, 2])),
    r"index of 'x' has 2 rows": lambda n: n.observe(L, X.at([0, 1])),
    r"partial of 'p' has shape \(3, 3\)": lambda n: n.observe(L, P.at(0, np.ones((3, 3)))),
    r"partial of 'p' is needed": lambda n: n.observe(L, P.at(0)),
    r"sigma must be positive.*row 2": lambda n: n.observe(L, X.at(0), sigma=[1, 1, 0]),
    r"sigma must be finite": lambda n: n.observe(L, X.at(0), sigma=np.inf),
    r"sigma has shape \(2,\)": lambda n: n.observe(L, X.at(0), sigma=[1, 1]),
    r"not both": lambda n: n.observe(L[:, None], X.at(0), sigma=1, weight=[[1]]),
    r"weight is not symmetric": lambda n: n.observe([[1, 1]], P.at(0), weight=SKEW[:2, :2]),
    r"not positive definite in row 1": lambda n: n.observe(
        [[1], [1]], X.at(0), weight=[[[1]], [[0]]]
    ),
    r"misclosure must hold real": lambda n: n.observe(L * 1j, X.at(0)),
    r"masked.*row 1": lambda n: n.observe(np.ma.masked_invalid(NAN), X.at(0)),
    r"at least one term": lambda n: n.observe(L),
    r"a term must come from": lambda n: n.observe(L, X),
    r"unknown group.*'y'": lambda n: n.observe(L, bn.Group("y").at(0)),
    r"another group of that name": lambda n: n.observe(L, X.replace(units="m").at(0)),
    r"'x' has 2 columns": lambda n: n.observe(L, X.design(np.ones((3, 2)))),
    r"'x' has 2 rows": lambda n: n.observe(L, X.design(np.ones((2, 3)))),
    r"row 1, column 1": lambda n: n.observe(L, X.design(sp.diags_array(NAN))),
    r"overflow at x\[0\]": lambda n: n.observe(L, X.at(0, 1e200)),
    r"sigma of 'x' must be positive.*row 1": lambda n: n.constrain(X, sigma=[1, -1, 1]),
    r"mean of 'p' has shape": lambda n: n.constrain(P, sigma=1, mean=L),
    r"block \('x', 'x'\) is not symmetric": lambda n: n.add_normals({(X, X): SKEW}, {}),
    r"not symmetric: see row": lambda n: n.add_normals({(X, X): sp.csr_array(SKEW)}, {}),
    r"diagonal of block": lambda n: n.add_normals({(X, X): -np.eye(3)}, {}),
    r"given twice": lambda n: n.add_normals({(X, P): np.ones((3, 4)), (P, X): np.ones((4, 3))}, {}),
    r"needs \(3, 4\)": lambda n: n.add_normals({(X, P): np.ones((4, 3))}, {}),
    r"rhs of 'p' has shape": lambda n: n.add_normals({}, {P: L}),
    r"count must be at least 0": lambda n: n.add_normals({}, {}, count=-1),
    r"two groups are named 'x'": lambda n: bn.NormalEquations(X, bn.Group("x")),
    r"2 labels, but a count of 3": lambda n: bn.Group("g", count=3, labels=["a", "b"]),
    r"must be one block": lambda n: bn.Chain("c", start=X, inputs=P, gain=1),
    r"gain of 'c' has shape": lambda n: bn.Chain("c", start=bn.InitialState(), inputs=P, gain=L),
    r"transition of 'c' must be finite.*row 1": lambda n: bn.Chain(
        "c", start=bn.Group("s"), inputs=X, gain=1, transition=NAN
    ),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_named_and_changes_nothing(message):
    neq = bn.NormalEquations(X, P)
    neq.constrain(X, sigma=1, mean=2)
    with pytest.raises(bn.BlocknormError, match=message) as caught:
        BAD_CALLS[message](neq)
    assert isinstance(caught.value, ValueError)
    assert (neq.count, neq.lpl) == (3, 12)
    assert_array_equal(neq.to_scipy()[0].toarray(), np.diag([1, 1, 1, 0, 0, 0, 0]))


def test_an_expansion_that_cannot_fit_is_refused():
    walk = bn.Chain("walk", start=bn.Group("first"), inputs=bn.Group("step", count=10**6), gain=1)
    neq = bn.NormalEquations(walk)
    neq.observe(np.zeros(walk.count), walk.at(np.arange(walk.count)))
    for call in neq.to_scipy, lambda: bn.solve(neq, "solve dense"):
        with pytest.raises(bn.MemoryLimitError, match="needs about"):
            call()


def test_labels_and_times_as_people_have_them():
    assert bn.Group("g", labels=np.array([b"ALIC"])).labels == ("ALIC",)
    for times in ["2020-01-02T03:00"], [datetime.datetime(2020, 1, 2, 3)]:
        assert bn.Group("g", times=times).times[0] == np.datetime64("2020-01-02T03")
    with pytest.raises(bn.InputError, match="labels of 'g' must be a sequence"):
        bn.Group("g", labels={"a", "b"})
    with pytest.raises(bn.InputError, match="times of 'g' must be dates"):
        bn.Group("g", times=["noon"])


def test_a_subclass_has_attributes_of_its_own():
    class Field(bn.Group):
        def __init__(self, degree):
            if degree:
                super().__init__(count=degree**2)
            self.degree = degree
            self.degree += 1

    assert bn.NormalEquations(Field(2)).group("field").degree == 3
    with pytest.raises(bn.InputError, match="must call super"):
        bn.NormalEquations(Field(0))


def test_a_term_keeps_its_own_arrays():
    index, partial, A = np.zeros(3, int), np.ones(3), np.eye(3)
    terms = X.at(index, partial), X.design(A)
    index[:], partial[:], A[:] = 9, 9, 9
    neq = bn.NormalEquations(X)
    neq.observe(L, *terms)
    assert_array_equal(neq.to_scipy()[1], [4, 1, 1])


def test_the_estimate_of_a_chain_follows_from_its_parts():
    start, steps = bn.Group("first", apriori=5), bn.Group("step", count=2, apriori=[1, 2])
    neq = bn.NormalEquations(bn.Chain("walk", start=start, inputs=steps, gain=1))
    neq.constrain("walk", sigma=1, mean=0.5)
    assert_allclose(bn.solve(neq).estimate("walk"), [5.5, 6.5, 8.5])
