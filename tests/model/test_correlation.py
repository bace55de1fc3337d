"""A weight matrix between rows, against generalised least squares in dense NumPy."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import blocknorm as bn


def covariance(series, coefficients, sigma=1.0):
    """From the impulse response of the process, which shares nothing with Levinson's recursion."""
    response = [1.0]
    for _ in range(3000):
        response.append(sum(c * h for c, h in zip(coefficients, response[::-1], strict=False)))
    lags = np.correlate(response, response, "full")[len(response) - 1 :]
    step = np.array([np.sum(series[:k] == label) for k, label in enumerate(series)])
    C = lags[np.abs(step[:, None] - step)] / lags[0] * (series[:, None] == series)
    return C * np.multiply.outer(*[np.broadcast_to(sigma, len(series))] * 2)


def grid_weight(rng, m):
    """Its Cholesky factor has more elements than it has itself."""
    ties = sp.diags_array([rng.uniform(0, 0.24, m - k) for k in (1, 9)], offsets=[1, 9])
    return sp.eye_array(m) - ties - ties.T


def dense_weight(rng, m):
    root = np.eye(m) + rng.normal(0, 0.3 / m**0.5, (m, m))
    return root @ root.T


WEIGHTS = {
    "first order": lambda rng, m: bn.autoregressive(rng.integers(4, size=m), 0.9, sigma=0.5),
    "third order": lambda rng, m: bn.autoregressive(np.arange(m) % 3, [0.5, -0.3, 0.2]),
    "blocks": lambda rng, m: sp.block_diag([dense_weight(rng, 10) for _ in range(m // 10)]),
    "grid": grid_weight,
    "dense": dense_weight,
    "diagonal": lambda rng, m: np.diag(rng.uniform(1, 4, m)),
}
TERMS = "indices", "sparse", "dense", "chain"


def problem(weight="first order", terms="indices", m=120, blunders=()):
    rng, count = np.random.default_rng(m), m // 4
    P = WEIGHTS[weight](rng, m)
    point, bias = bn.Group("point", count=count, size=2), bn.Group("bias", count=3)
    i, j, k = np.arange(m) // 4, rng.integers(3, size=m), rng.integers(3, size=m)
    partial, other = rng.normal(size=(m, 2)), rng.normal(size=m)
    A = (np.eye(count)[i, :, None] * partial[:, None]).reshape(m, -1)
    groups, last = [point, bias], [bias.at(j), bias.at(k, other)]
    if terms == "chain":
        start, steps = bn.Group("start", size=2), bn.Group("step", count=count - 1, size=2)
        groups[0] = bn.Chain("point", start=start, inputs=steps, gain=1)
        first, A = groups[0].at(i, partial), A @ np.kron(np.tri(count), np.eye(2))
    else:
        design = point.design(sp.csr_array(A) if terms == "sparse" else A)
        first = point.at(i, partial) if terms == "indices" else design
    A = np.hstack([A, np.eye(3)[j] + other[:, None] * np.eye(3)[k]])
    C = np.linalg.inv(P.toarray() if sp.issparse(P) else P)
    l = np.linalg.cholesky(C) @ rng.normal(size=m)
    l[list(blunders)] += 25 * np.sqrt(C.diagonal()[list(blunders)])
    neq = bn.NormalEquations(*groups)
    neq.observe(l, first, *last, weight=P, name="rows")
    return neq, A, l, C


def adjusted(A, l, C):
    P = np.linalg.inv(C)
    Q = np.linalg.inv(A.T @ P @ A)
    x = Q @ A.T @ P @ l
    v, Qvv = A @ x - l, C - A @ Q @ A.T
    M = np.diag(P @ Qvv @ P)
    return SimpleNamespace(x=x, Q=Q, v=v, vpv=v @ P @ v, Qvv=Qvv, P=P, w=P @ v / M**0.5, M=M)


def assert_adjusted(solution, A, l, C):
    right = adjusted(A, l, C)
    for ours, expected in [
        (solution.columns()["correction"], right.x),
        (solution.cofactor(), right.Q),
        (solution.vpv, right.vpv),
        (solution.dof, len(l) - A.shape[1]),
        (solution.residuals("rows"), right.v),
        (solution.redundancy("rows"), np.diag(right.Qvv @ right.P)),
        (solution.standardized_residuals("rows"), right.v / right.Qvv.diagonal() ** 0.5),
        (solution.w_statistics("rows"), right.w),
        (solution.detectable_bias("rows"), 4.132148 / right.M**0.5),
    ]:
        assert_allclose(ours, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("coefficients", [[], [0.0], [0.95], [-0.5], [1.2, -0.5], [0.3, 0, 0, 0.4]])
def test_autoregressive_is_the_inverse_of_the_covariance(coefficients):
    rng = np.random.default_rng(0)
    series, sigma = rng.choice([*"aaaabbc", "d" * 9], 30), rng.uniform(0.5, 2, 30)
    P = bn.autoregressive(series, coefficients, sigma=sigma)
    assert_allclose(P @ covariance(series, coefficients, sigma), np.eye(30), atol=1e-10)
    assert P.nnz <= 30 * (2 * len(coefficients) + 1)


@pytest.mark.parametrize(
    ("series", "coefficients", "sigma", "message"),
    [
        ([0, 0], 1.0, 1, "stationary"),
        ([0, 0], [0.7, 0.6], 1, "stationary"),
        ([0, 0], [[0.5]], 1, "vector"),
        ([0, np.nan], 0.5, 1, "series"),
        ([[0, 0]], 0.5, 1, "one label for each row"),
        (["a", None], 0.5, 1, "labels|series"),
        ([0, 0], 0.5, 0, "positive"),
        ([0, 0], 0.5, [1, 1, 1], "does not fit"),
    ],
)
def test_autoregressive_refuses(series, coefficients, sigma, message):
    with pytest.raises(bn.InputError, match=message):
        bn.autoregressive(series, coefficients, sigma=sigma)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("weight", WEIGHTS)
def test_all_results_refer_to_the_given_rows(weight, terms):
    neq, A, l, C = problem(weight, terms)
    assert_adjusted(bn.solve(neq, sigma0=1), A, l, C)
    assert_adjusted(bn.solve(neq, sigma0=1, refine=True), A, l, C)


@pytest.mark.parametrize("terms", ["indices", "chain"])
def test_many_rows(terms):
    neq, A, l, C = problem(terms=terms, m=1200)
    assert_adjusted(bn.solve(neq, sigma0=1), A, l, C)


@pytest.mark.parametrize("weight", ["first order", "blocks", "grid"])
def test_n_has_only_the_ties_of_the_weight(weight):
    neq, A, _, C = problem(weight)
    ties = (A != 0).T @ (np.abs(np.linalg.inv(C)) > 1e-9) @ (A != 0)
    assert not neq.to_scipy()[0].toarray()[~ties].any()


@pytest.mark.parametrize("weight", WEIGHTS)
def test_a_removed_row_leaves_the_covariance_of_the_others(weight):
    neq, A, l, C = problem(weight)
    kept = ~np.isin(np.arange(len(l)), [0, 7, 8, 12, 50, 119])
    solution = bn.solve(bn.remove(neq, "rows", rows=~kept), sigma0=1)
    assert_adjusted(solution, A[kept], l[kept], C[kept][:, kept])


def test_removing_many_rows_or_all():
    m, mean = 2000, bn.Group("mean")
    neq, l = bn.NormalEquations(mean), np.random.default_rng(0).normal(size=m)
    neq.observe(l, mean.at(0), weight=bn.autoregressive(np.zeros(m), 0.9), name="rows")
    thinned = bn.NormalEquations(mean)
    thinned.observe(l[::2], mean.at(0), weight=bn.autoregressive(np.zeros(m // 2), 0.81))
    ours = bn.solve(bn.remove(neq, "rows", rows=np.arange(1, m, 2)))
    assert_allclose(ours.w_statistics("rows"), bn.solve(thinned).w_statistics(), atol=1e-9)
    assert bn.remove(neq, "rows", rows=np.arange(m)).count == 0


def test_a_new_weight_scales_the_sigma_of_a_row_and_keeps_its_correlations():
    neq, A, l, C = problem()
    factors = np.random.default_rng(0).uniform(0.1, 4, len(l))
    solution = bn.solve(bn.reweight(bn.reweight(neq, {"rows": factors}), {"rows": 4}), sigma0=1)
    assert_adjusted(solution, A, l, C / np.sqrt(np.outer(factors, factors)) / 4)


@pytest.mark.parametrize("terms", ["indices", "chain"])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_snoop_rejects_the_blunders_and_not_their_neighbours(weight, terms):
    neq, A, l, C = problem(weight, terms, blunders=[20, 29, 63, 66, 100])
    kept, rejected = np.arange(len(l)), []
    while (w := np.abs(adjusted(A[kept], l[kept], C[kept][:, kept]).w)).max() > 4:
        rejected.append(kept[w.argmax()])
        kept = np.delete(kept, w.argmax())
    found = bn.snoop(neq, threshold=4, sigma0=1)
    assert found.outliers["rows"].tolist() == rejected
    assert len(rejected) >= 4
    assert_adjusted(found.solution, A[kept], l[kept], C[kept][:, kept])


@pytest.mark.parametrize("weight", ["first order", "grid", "dense"])
def test_the_weight_survives_other_operations(weight, tmp_path):
    neq, A, l, C = problem(weight)
    bn.save(neq, tmp_path / "a.bneq")
    for same in bn.load(tmp_path / "a.bneq"), pickle.loads(pickle.dumps(neq)), bn.stack([neq]):
        assert_adjusted(bn.solve(same, sigma0=1), A, l, C)

    reduction = bn.reduce(neq, "eliminate point")
    assert_adjusted(reduction.recover(bn.solve(reduction.equations, sigma0=1)), A, l, C)

    bias = neq.group("bias")
    halved = bn.transform(neq, bias, bias.at(np.arange(3), 0.5), offset=[1, 2, 3])
    columns = np.where(np.arange(A.shape[1]) < A.shape[1] - 3, 1, 0.5)
    assert_adjusted(bn.solve(halved, sigma0=1), A * columns, l - A[:, -3:] @ [1, 2, 3], C)
    assert_adjusted(bn.solve(bn.fix(neq, "bias"), sigma0=1), A[:, :-3], l, C)

    right = adjusted(A, l, C)
    factor = bn.estimate_variances(neq).factors["rows"]
    assert factor == pytest.approx(right.vpv / (len(l) - A.shape[1]))


def test_in_a_stream():
    rng, mean = np.random.default_rng(0), bn.Group("mean", local=False)
    l, series = rng.normal(size=(3, 10)), np.arange(10) % 2
    stream = bn.Stream("solve", history=True)
    for own in l:
        chunk = stream.chunk(mean)
        chunk.observe(own, chunk.at(mean, 0), weight=bn.autoregressive(series, 0.8), name="rows")
        stream.append(chunk)
    C = scipy.linalg.block_diag(*[covariance(series, [0.8])] * 3)
    right, ours = adjusted(np.ones((30, 1)), l.ravel(), C), stream.smooth()
    assert_allclose(ours.w_statistics("rows") * ours.sigma0, right.w)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        (np.eye(3), r"needs \(100, 100\)"),
        (sp.eye_array(100) + sp.eye_array(100, k=1), "not symmetric"),
        (sp.diags_array(np.arange(100.0)), "diagonal of weight must be positive"),
        (
            sp.diags_array([-0.9, 1, -0.9], offsets=[-1, 0, 1], shape=(100, 100)),
            "definite in row 2",
        ),
        (np.ones((100, 100)), "not positive definite"),
        (3 * grid_weight(np.random.default_rng(0), 100) - 2.5 * sp.eye_array(100), "definite"),
        (np.full((100, 100), np.nan), "finite"),
    ],
)
def test_a_bad_weight_is_refused(P, message):
    neq = bn.NormalEquations(mean := bn.Group("mean"))
    with pytest.raises(bn.InputError, match=message):
        neq.observe(np.zeros(100), mean.at(0), weight=P)
    assert neq.count == 0


def test_robust_estimation_refuses_correlated_rows():
    with pytest.raises(bn.InputError, match="'rows' are correlated"):
        bn.solve_robust(problem()[0])


@pytest.mark.parametrize("seed", range(3))
def test_many_blunders_in_a_long_series_flag_only_themselves(seed):
    rng, m = np.random.default_rng(seed), 30_000
    l = lfilter([0.19**0.5], [1, -0.9], rng.normal(size=m))
    blunders = 375 * np.arange(80) + rng.integers(300, size=80)
    l[blunders] += rng.uniform(5, 20, 80)
    neq = bn.NormalEquations(bias := bn.Group("bias", count=300))
    weight = bn.autoregressive(np.zeros(m, int), 0.9)
    neq.observe(l, bias.at(rng.integers(300, size=m)), weight=weight, name="rows")
    assert sorted(bn.snoop(neq, sigma0=1, threshold=5.5).outliers["rows"]) == blunders.tolist()


def test_sigma_follows_the_labels_of_the_series():
    series, sigma = pd.Series([0, 0], ["a", "b"]), pd.Series([2.0, 1.0], ["b", "a"])
    assert_allclose(bn.autoregressive(series, 0, sigma=sigma).diagonal(), [1, 0.25])


def test_a_weight_that_rounding_spoils_gives_a_warning():
    neq, weight = (
        bn.NormalEquations(mean := bn.Group("mean")),
        bn.autoregressive([0] * 9, 1 - 1e-10),
    )
    with pytest.warns(bn.BlocknormWarning, match="nearly singular"):
        neq.observe(np.zeros(9), mean.at(0), weight=weight)
