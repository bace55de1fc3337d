"""Tight, loose and exact rows that hide each other, against answers in rational numbers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import blocknorm as bn
from tests.factorization.exact import assert_cofactors, exact_answer

pytestmark = pytest.mark.filterwarnings("ignore:l'Pl has cancelled")


def observed_directly(l, sigma):
    group = bn.Group("g", count=len(l))
    neq = bn.NormalEquations(group)
    neq.observe(l, group.at(np.arange(len(l))), sigma=sigma)
    return group, neq


def walk(links):
    inputs = bn.Pulses(count=links, size=1)
    return bn.Chain("walk", start=bn.InitialState(size=1), inputs=inputs, gain=1)


@pytest.mark.parametrize(
    ("factors", "count"),
    [
        ([1, -2, 1], 500),
        ([1, -2, 1], 3000),
        ([1, -2 * np.cos(0.3), 1], 3000),
        ([-0.5, 1], 200),
        ([-0.05, 1], 2000),
        ([1, -0.3], 500),
    ],
)
def test_a_long_recurrence_of_exact_conditions(factors, count):
    rng, i = np.random.default_rng(0), np.arange(count + 1 - len(factors))
    truth, noise = rng.normal(size=count), rng.normal(0, 0.01, count)
    group, neq = observed_directly(truth + noise, 0.01)
    terms = [group.at(i + k, factor) for k, factor in enumerate(factors)]
    values = sum(factor * truth[i + k] for k, factor in enumerate(factors))
    solution = bn.solve(bn.constrain_linear(neq, values, *terms, sigma=0), sigma0=1)

    t, ratio = np.arange(count), -factors[0] / factors[1]
    if len(factors) == 2:
        free = [ratio ** (t if ratio < 1 else t - t[-1])]
    else:
        free = [t**0, t] if factors[1] == -2 else [np.cos(0.3 * t), np.sin(0.3 * t)]
    Q = np.linalg.qr(np.transpose(free))[0]
    assert solution.dof == len(i)
    np.testing.assert_allclose(solution[group], truth + Q @ (Q.T @ noise), rtol=0, atol=1e-7)
    right = 0.01 * np.linalg.norm(Q, axis=1)
    np.testing.assert_allclose(solution.std(group), right, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("C", "tight", "sigma", "gone"),
    [
        ([[1, 1e-12]], [0], [1e-3, 1e-3], 0),
        ([[0, 0, 100, -1], [0.01, 0, 100, 100]], [1e-9, 1e-9], [1e-3, 1e3, 1e3, 1e-3], 0),
        ([[1, 1, 0, -1], [0, 1, 1, 0], [-1, 1, -1, -1]], [0] * 3, [1e4, 1e4, 1e-3, 1e4], 3),
        ([[0, 1, 1], [1, -1, -1], [0, 0, -1]], [1e-6, 1e-9, 1e-9], [0.01, 1e4, 1e4], 2),
        ([[0, -1, 1, 1], [1, 1, 0, -1]], [1e-7, 1e-6], [1e-3, 1e3, 1e-3, 1], 1),
        (
            [[100, 1, 0, 100], [100, 1, 0.01, 100], [1, 1, 0, 0]],
            [1e-7, 1e-9, 1e-9],
            [1, 1e-3, 1, 1e-3],
            0,
        ),
    ],
)
def test_rows_that_share_a_loose_parameter(C, tight, sigma, gone):
    C, rng = np.array(C, float), np.random.default_rng(0)
    truth = rng.integers(1, 9, len(sigma))
    l, c = truth + np.minimum(sigma, 1) * rng.normal(size=len(sigma)), C @ truth
    group, neq = observed_directly(l, sigma)
    neq = bn.constrain_linear(neq, c, group.design(sp.csr_array(C)), sigma=tight)
    if gone:
        reduction = bn.reduce(neq, bn.Selection("g", index=np.arange(gone)))
        solution = reduction.recover(bn.solve(reduction.equations, sigma0=1))
    else:
        solution = bn.solve(neq, sigma0=1)
    x, Q, _ = exact_answer(np.vstack([np.eye(len(l)), C]), np.r_[l, c], np.r_[sigma, tight])
    std = np.sqrt(Q.diagonal())
    assert (np.abs(solution[group] - x) < 1e-3 * std + 1e-13).all()
    np.testing.assert_allclose(solution.std(group), std, rtol=1e-4)


def test_a_reduction_cannot_give_a_parameter_by_a_tiny_coefficient():
    group, neq = observed_directly([7.0, 6.0], 1e-3)
    neq = bn.constrain_linear(neq, [6.0], group.at(0, 1e-12), group.at(1), sigma=0)
    with pytest.raises(bn.PrecisionError):
        bn.reduce(neq, bn.Selection("g", index=[0]))


@pytest.mark.parametrize("ties", [1, 3, 5])
@pytest.mark.parametrize("tight", [1e-7, 1e-9])
def test_neighbouring_tight_ties(ties, tight):
    height, i = bn.Group("h", count=12), np.arange(12)
    l, sigma = np.random.default_rng(0).normal(size=12), np.ones(12)
    sigma[4 : 4 + ties] = tight
    neq = bn.NormalEquations(height)
    neq.observe(l, height.at((i + 1) % 12), height.at(i, -1), sigma=sigma)
    neq.observe([0.0], height.at(0))
    right = np.cumsum(l - l.sum() * sigma**2 / np.sum(sigma**2))
    np.testing.assert_allclose(bn.solve(neq)[height][1:], right[:-1], atol=1e-9)


@pytest.mark.parametrize("tight", [1e-7, 1e-10])
@pytest.mark.parametrize("A", [[[0.7, 0, 0]], [[1, 2, 0], [1, 2, 0]], [[0, 1, 2], [1, 1, -1]]])
def test_tight_observations_in_a_reduction_of_part_of_a_group(A, tight):
    A, rng = np.array(A, float), np.random.default_rng(0)
    design, l = rng.normal(size=(6, 3)), rng.normal(size=6)
    group, sigma = bn.Group("g", count=3), tight * 10.0 ** np.arange(len(A))
    neq = bn.NormalEquations(group)
    rows = np.vstack([design, A]), np.r_[l, A.sum(axis=1)], np.r_[np.ones(6), sigma]
    neq.observe(rows[1], group.design(rows[0]), sigma=rows[2])
    reduction = bn.reduce(neq, bn.Selection("g", index=[1]))
    solution = reduction.recover(bn.solve(reduction.equations, sigma0=1))
    np.testing.assert_allclose(solution[group], exact_answer(*rows)[0], atol=1e-8)


@pytest.mark.parametrize("tight", [1e-7, 1e-10])
@pytest.mark.parametrize("at", range(5))
def test_one_tight_observation_of_a_state_in_a_stream(at, tight):
    l, sigma, stream = np.array([5.0, 4, 5, 0, 1]), np.ones(5), bn.Stream("rapid", history=True)
    sigma[at] = tight
    for states in [0, 1, 2], [3, 4]:
        chunk = stream.chunk(walk(2))
        chunk.observe(l[states], chunk.at("walk", states), sigma=sigma[states])
        chunk.constrain("pulse", sigma=1)
        stream.append(chunk)
    A = np.vstack([np.eye(5), np.diff(np.eye(5), axis=0)])
    x, Q, vpv = exact_answer(A, np.r_[l, np.zeros(4)], np.r_[sigma, np.ones(4)])
    smoothed = stream.smooth()
    np.testing.assert_allclose(smoothed["walk"].ravel(), x, atol=1e-8)
    assert_cofactors(smoothed.cofactor("walk"), Q, 1e-4)
    assert smoothed.vpv == pytest.approx(vpv, rel=1e-4)


@pytest.mark.parametrize("factor", [1 / 299792458, 1e12])
def test_a_defect_names_what_only_a_condition_touches(factor):
    a, b = bn.Group("a", count=2), bn.Group("b")
    neq = bn.NormalEquations(a, b)
    neq.observe([0.0], a.at(0), a.at(1, -1), sigma=0.3)
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(bn.constrain_linear(neq, [0.0], a.at(0, factor), b.at(0, -1), sigma=0))
    (found,) = caught.value.combinations
    np.testing.assert_allclose(found["b"] / found["a"], factor, rtol=1e-6)


def test_refined_cofactors_of_pulses_that_only_a_loose_prior_holds():
    inputs = bn.Pulses(count=8, size=1)
    chain = bn.Chain(
        "c",
        start=bn.InitialState(size=2),
        inputs=inputs,
        transition=[[1, 1], [0, 1]],
        gain=[[0], [1]],
    )
    neq, seen = bn.NormalEquations(chain), np.array([0, 1, 2, 3, 6, 7, 8])
    neq.observe(np.zeros((7, 2)), chain.at(seen))
    neq.constrain(inputs, sigma=2e8)
    std = bn.solve(neq, "rapid", refine=True, sigma0=1).std(inputs).ravel()
    np.testing.assert_allclose(std[3:6], 2e8 * np.array([1, 2, 1]) / 6**0.5, rtol=1e-4)


def laplacian(k):
    second, middle = sp.diags([1.0, -2, 1], [0, 1, 2], shape=(k - 2, k)), sp.eye(k - 2, k, k=1)
    return sp.csr_array((sp.kron(second, middle) + sp.kron(middle, second)).toarray())


@pytest.mark.parametrize("loosest", [1.0, 1e4])
@pytest.mark.parametrize("k", [12, 16])
def test_a_reduction_of_a_grid_of_conditions(k, loosest):
    rng, C = np.random.default_rng(0), laplacian(k)
    l, sigma = rng.normal(size=k * k), rng.choice([1.0, loosest], k * k)
    group, neq = observed_directly(l, sigma)
    neq = bn.constrain_linear(neq, np.zeros(C.shape[0]), group.design(C), sigma=0)
    reduction = bn.reduce(neq, bn.Selection("g", index=np.arange(0, k * k, 2)))
    solution = reduction.recover(bn.solve(reduction.equations, sigma0=1))
    Z = scipy.linalg.null_space(C.toarray())
    H = Z @ np.linalg.pinv(Z / sigma[:, None])
    std = np.linalg.norm(H, axis=1)
    np.testing.assert_allclose(solution[group] / std, H @ (l / sigma) / std, atol=1e-4)
    np.testing.assert_allclose(solution.std(group), std, rtol=1e-4)


@pytest.mark.parametrize("k", [15, 18, 19])
def test_tight_constraints_do_not_hide_a_defect(k):
    step, C, group = (
        sp.eye(k - 1, k, k=1) - sp.eye(k - 1, k),
        laplacian(k),
        bn.Group("g", count=k * k),
    )
    A = sp.csr_array(sp.vstack([sp.kron(step, sp.eye(k)), sp.kron(sp.eye(k), step)]).toarray())
    neq = bn.NormalEquations(group)
    neq.observe(np.zeros(A.shape[0]), group.design(A), sigma=1e-3)
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(bn.constrain_linear(neq, np.zeros(C.shape[0]), group.design(C), sigma=1e-7))


def test_a_stream_with_a_tight_fix_at_every_epoch():
    rng, stream = np.random.default_rng(0), bn.Stream("rapid")
    fix = np.cumsum(np.cumsum(rng.normal(0, 0.3, 13)))
    l = fix + rng.normal(0, 0.01, 13)
    for at in np.arange(7), np.arange(7, 13):
        links = {"inputs": bn.Pulses(count=6, size=1), "transition": [[1, 30], [0, 1]]}
        chunk = stream.chunk(bn.Chain("c", start=bn.InitialState(size=2), gain=[[0], [1]], **links))
        position = chunk.at("c", at, np.tile([1.0, 0], (len(at), 1)))
        chunk.observe(l[at], position, sigma=0.01)
        chunk.observe(fix[at], position, sigma=1e-8)
        chunk.constrain("pulse", sigma=0.01)
        stream.append(chunk)
    right = np.sum((l - fix) ** 2) + np.sum((np.diff(fix, 2) / 30) ** 2)
    assert stream.solution().vpv == pytest.approx(1e4 * right, 1e-4)


@pytest.mark.parametrize(("height", "tight"), [(4e3, 1e-7), (6.4e6, 1e-6), (6.4e6, 1e-5)])
def test_large_corrections_keep_a_small_share_of_their_sigmas(height, tight):
    rng, I, g = np.random.default_rng(0), np.eye(30), bn.Group("g", count=30)
    A = np.vstack([I[1:] - I[:-1], I[2:] - I[:-2], I[:1]])
    sigma, truth = np.full(len(A), 5e-3), height + rng.normal(size=30)
    sigma[:29:3] = tight
    l, neq = A @ truth + sigma * rng.normal(size=len(A)), bn.NormalEquations(g)
    neq.observe(l, g.design(A), sigma=sigma)
    right = truth + np.linalg.lstsq(A / sigma[:, None], (l - A @ truth) / sigma)[0]
    np.testing.assert_allclose(bn.solve(neq)[g], right, rtol=0, atol=5e-4)


@pytest.mark.parametrize("seed", range(2))
def test_tight_rows_in_mixed_units_survive_a_reduction(seed):
    rng, k = np.random.default_rng(seed), 22
    at, I, g = np.arange(k * k).reshape(k, k), np.eye(k * k), bn.Group("g", count=k * k)
    corners = (2, at[1:, 1:]), (-1, at[:-1, 1:]), (-1, at[1:, :-1])
    C = sum(f * rng.uniform(0.5, 1.5, (i.size, 1)) * I[i.ravel()] for f, i in corners)
    truth = rng.normal(size=k * k)
    l, units = truth + 1e-3 * rng.normal(size=k * k), 10.0 ** rng.integers(-6, 7, k * k)
    neq = bn.NormalEquations(g)
    neq.observe(l, g.design(I / units), sigma=1e-3)
    neq = bn.constrain_linear(neq, C @ truth, g.design(C / units), sigma=1e-7)
    reduced = bn.reduce(neq, bn.Selection("g", index=np.arange(k * k // 2)))
    right = np.linalg.lstsq(np.vstack([1e4 * C, I]), np.append(1e4 * C @ truth, l))[0]
    found = reduced.recover(bn.solve(reduced.equations))[g] / units
    np.testing.assert_allclose(found, right, rtol=0, atol=1e-4)
