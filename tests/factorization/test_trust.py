"""LAPACK's test ratios, and results that depend on nothing but the problem."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import blocknorm as bn
from blocknorm.orbit import simulate
from tests.grace import real_day
from tests.problems import backends

EPS, TINY = np.finfo(float).eps, np.finfo(float).tiny
PLANS = [
    *(bn.Plan(bn.Solve(backend)) for backend in backends() if isinstance(backend, str)),
    *[
        "auto",
        "rapid",
        "literal",
        "conventional",
        "eliminate clock ambiguity",
        "sweep clock carry ambiguity",
    ],
]
# The kinds of matrix in LAPACK's tests of its positive definite solvers: condition, norm, zero row.
KINDS = {
    "diagonal": (2, 1, None),
    "random": (2, 1, None),
    "zero first": (2, 1, 0.0),
    "zero middle": (2, 1, 0.5),
    "zero last": (2, 1, 1.0),
    "ill": (np.sqrt(0.1 / EPS), 1, None),
    "worse": (1e12, 1, None),
    "worst": (0.1 / EPS, 1, None),
    "near underflow": (2, 0.25 * TINY / EPS, None),
    "near overflow": (2, 4 * EPS / TINY, None),
}


def norm(M):
    return np.abs(M).sum(axis=0).max(initial=0)


@pytest.mark.parametrize("plan", PLANS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_lapack_ratios(kind, plan):
    condition, scale, zero = KINDS[kind]
    rng = np.random.default_rng(0)
    for n in 0, 1, 2, 3, 5, 10, 50:
        U = np.eye(n) if kind == "diagonal" else np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = (U * np.geomspace(1, 1 / condition, n)) @ U.T
        A, kept = scale * ((A + A.T) / 2), np.ones(n, bool)
        if zero is not None and n:
            kept[int(zero * (n - 1))] = False
            A *= np.outer(kept, kept)
        b, k = A @ rng.normal(size=n), n // 2
        first, second = bn.Clock(count=k), bn.Ambiguity(count=n - k)
        neq, form = bn.NormalEquations(first, second), sp.csr_array if n % 2 else np.array
        blocks = {
            (first, first): A[:k, :k],
            (first, second): A[:k, k:],
            (second, second): A[k:, k:],
        }
        neq.add_normals(
            {pair: form(M) for pair, M in blocks.items()}, {first: b[:k], second: b[k:]}
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bn.BlocknormWarning)
            try:
                solution = bn.solve(neq, plan)
            except (bn.SingularError, bn.PrecisionError):
                assert kind == "worst"
                continue
        assert bool(caught) == (not kept.all()) or kind in ("worse", "worst")
        x, Q = np.r_[solution[first], solution[second]], solution.cofactor()
        assert_array_equal(np.isnan(x), ~kept)
        if kept.any():
            variances = np.r_[solution.std(first), solution.std(second)][kept] ** 2
            A, Q, x, b = A[kept][:, kept], Q[kept][:, kept], x[kept], b[kept]
            assert norm(b - A @ x) / norm(A) / norm(x) / EPS < 30
            assert norm(np.eye(len(x)) - A @ Q) / (n * norm(A) * norm(Q) * EPS) < 30
            assert norm(variances - np.diag(Q)) / norm(Q) / (norm(A) * norm(Q)) / (n * EPS) < 30


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e10, 3e14])
def test_condition_estimate_and_warning(condition):
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(rng.normal(size=(m, 30)))[0] for m in (60, 30))
    A, x = (U * np.geomspace(1, condition**-0.5, 30)) @ V, bn.Group("x", count=30)
    neq = bn.NormalEquations(x)
    neq.observe(rng.normal(size=60), x.design(A))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = bn.solve(neq)
    assert ["digits are left" in str(each.message) for each in caught] == [True] * (
        condition > 1e13
    )
    assert 0.3 < solution.condition / np.linalg.cond(A / np.linalg.norm(A, axis=0)) ** 2 < 1.5


@pytest.fixture(scope="module")
def arc():
    d = dict(simulate(hours=1).arrays)
    return d, bn.solve(real_day_of(d), "rapid")


def real_day_of(d, **options):
    return real_day(d, ambiguities=d["phase_ambiguity"].max() + 1, **options)


def assert_same(solution, reference, tolerance, units=None):
    assert solution.sigma0 == pytest.approx(reference.sigma0, rel=tolerance)
    for name in "orbit", "pulse", "clock", "ambiguity":
        unit, std = (units or {}).get(name, 1), reference.std(name)
        assert np.abs((solution[name] / unit - reference[name]) / std).max() <= tolerance
        assert_allclose(solution.std(name) / unit, std, rtol=tolerance)


@pytest.mark.parametrize("plan", ["rapid", "literal", "conventional"])
@pytest.mark.parametrize("seed", range(4))
def test_units(arc, plan, seed):
    (d, reference), rng = arc, np.random.default_rng(seed)
    state, pulse = 10 ** rng.uniform(-12, 12, 6), 10 ** rng.uniform(-12, 12, 3)
    scaled = d | {
        "transition": state[:, None] * d["transition"] / state,
        "gain": state[:, None] * d["gain"] / pulse,
        "phase_partial": d["phase_partial"] / state,
        "code_partial": d["code_partial"] / state,
        "pulse_prior_mean": d["pulse_prior_mean"] * pulse,
    }
    solution = bn.solve(real_day_of(scaled, pulse_sigma=1e-5 * pulse), plan)
    assert_same(solution, reference, 1e-7, {"orbit": state, "pulse": pulse})


def test_order_of_observations(arc):
    (d, reference), shuffled = arc, dict(arc[0])
    for kind in "phase_", "code_":
        order = np.random.default_rng(0).permutation(len(d[f"{kind}clock"]))
        shuffled |= {key: d[key][order] for key in d if key.startswith(kind) and d[key].ndim}
    assert_same(bn.solve(real_day_of(shuffled), "rapid"), reference, 1e-8)
    assert_same(bn.analyze(real_day_of(d), "rapid").solve(real_day_of(shuffled)), reference, 1e-8)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.int32) if a.dtype.kind == "i" else a,
        lambda a: a.astype(np.uint16) if a.dtype.kind == "i" else a,
        lambda a: a.astype(a.dtype.newbyteorder()),
        lambda a: np.repeat(a[::-1], 2, axis=0)[::-2],
        np.asfortranarray,
        read_only,
    ],
)
def test_memory_layout(arc, convert):
    d, reference = arc
    converted = {key: convert(a) if np.ndim(a) else a for key, a in d.items()}
    assert_same(bn.solve(real_day_of(converted), "rapid"), reference, 0)


def test_threads_share_a_schedule_and_a_solution(arc):
    d, reference = arc
    neq = real_day_of(d)
    schedule, shared = bn.analyze(neq, "rapid"), bn.solve(neq, "rapid")
    with ThreadPoolExecutor(4) as pool:
        solutions = pool.map(
            lambda k: bn.solve(neq, "rapid") if k % 2 else schedule.solve(neq), range(24)
        )
        cofactors = pool.map(lambda _: shared.cofactor("ambiguity"), range(8))
    for solution in solutions:
        assert_same(solution, reference, 0)
    for Q in cofactors:
        assert_array_equal(Q, reference.cofactor("ambiguity"))
