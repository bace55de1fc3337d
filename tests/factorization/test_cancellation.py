"""Weights that lie far apart: loose parameters under conditions, and tight observations."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from tests.factorization.exact import assert_cofactors, exact_answer

PART, TOTAL = bn.Group("part", count=4), bn.Group("total", count=2)


def loosely_known(rng, loose, rows, sigma):
    """Millimetres on the parts, next to nothing on the totals, and rows that join them."""
    A, l = np.repeat(np.eye(4, 6), 2, axis=0), rng.normal(0, 1e-3, 8)
    C = np.hstack([rng.normal(size=(len(rows), 4)), rows])
    neq = bn.NormalEquations(PART, TOTAL)
    neq.observe(l, PART.design(A[:, :4]), sigma=1e-3)
    neq.constrain(TOTAL, sigma=loose)
    terms = PART.design(C[:, :4]), TOTAL.design(C[:, 4:])
    neq = bn.constrain_linear(neq, np.ones(len(C)), *terms, sigma=sigma)
    sigmas = np.repeat([1e-3, loose, sigma], [8, 2, len(C)])
    A, l = np.vstack([A, np.eye(2, 6, 4), C]), np.concatenate([l, [0, 0], np.ones(len(C))])
    return neq, exact_answer(A, l, sigmas)


def recovered(neq, plan):
    reduction = bn.reduce(neq, plan)
    return reduction.recover(bn.solve(reduction.equations, sigma0=1))


ROWS = [[[1, 0]], [[1, 0], [2, 0]], [[1, 1], [1, -1]]]


@pytest.mark.parametrize("rows", ROWS, ids=["one", "one twice", "two jointly"])
@pytest.mark.parametrize("plan", [None, "eliminate total", "eliminate part"])
def test_a_loose_parameter_that_conditions_determine(rows, plan):
    for loose, sigma in itertools.product([1e1, 1e5, 1e8], [0, 1e-9]):
        neq, (x, Q, _) = loosely_known(np.random.default_rng(0), loose, rows, sigma)
        solution = recovered(neq, plan) if plan else bn.solve(neq, sigma0=1)
        assert_allclose(np.append(solution[PART], solution[TOTAL]), x, atol=1e-8)
        assert_allclose(solution.std(TOTAL) ** 2, Q.diagonal()[4:], rtol=1e-6)
        assert_allclose(solution.covariance_blocks(TOTAL).ravel(), Q.diagonal()[4:], rtol=1e-6)
        assert_cofactors(solution.covariance(PART, TOTAL), Q)


def test_a_loose_parameter_that_integers_determine():
    """The float is known to 0.1 cycles, and once it is fixed the offset to 1e-7."""
    whole, offset = bn.Ambiguity(count=1), bn.Group("offset")
    neq = bn.NormalEquations(whole, offset)
    neq.observe([3.05], whole.at([0]), offset.at([0]), sigma=1e-9)
    neq.observe([0.0], offset.at([0]), sigma=0.1)
    fixed = bn.fix_integers(bn.solve(neq, sigma0=1), whole).solution
    assert_allclose(fixed.std(offset), 1e-9, rtol=1e-5)
    assert_allclose(fixed[offset], 0.05, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_integers_beside_a_condition_hold(seed):
    rng, whole = np.random.default_rng(seed), bn.Ambiguity(count=5)
    true, row = rng.integers(-9, 9, 5), rng.normal(size=(1, 5))
    observed, neq = true + rng.normal(0, 0.1, 5), bn.NormalEquations(whole)
    neq.observe(observed, whole.at(np.arange(5)), sigma=0.1)
    neq = bn.constrain_linear(neq, row @ true, whole.design(row), sigma=0)
    fix = bn.fix_integers(bn.solve(neq, sigma0=1), whole)
    assert (fix.fixed, fix.solution.dof) == (4, 5)
    assert_allclose(fix.solution[whole], true, atol=1e-8)
    assert fix.solution.vpv == pytest.approx(np.sum((observed - true) ** 2) / 0.01, rel=1e-6)


@pytest.mark.parametrize("seed", [7, 25, 34, 43])
def test_a_tight_constraint_has_no_false_test_after_recover(seed):
    rng, a, c = np.random.default_rng(seed), bn.Group("a", count=3), bn.Group("c", count=3)
    A, l, C = rng.normal(size=(12, 6)), rng.normal(size=12), rng.normal(size=(3, 6))
    neq = bn.NormalEquations(a, c)
    neq.observe(l, a.design(A[:, :3]), c.design(A[:, 3:]))
    for name, rows, sigma in ("tie", C[:2], 1e-6), ("exact", C[2:], 0):
        terms = a.design(rows[:, :3]), c.design(rows[:, 3:])
        neq = bn.constrain_linear(neq, rows[:, 0], *terms, sigma=sigma, name=name)
    solution = recovered(neq, bn.Selection("c", index=[0]))
    assert np.isinf(solution.detectable_bias("tie")).all()  # its redundancy is 1e-12
    assert np.abs(solution.redundancy("tie")).max() < 1e-10


def test_arcs_keep_a_tight_tie_on_what_only_others_observe():
    height, gauge = bn.Group("height", count=2), bn.Group("gauge")
    survey, tie = bn.NormalEquations(height), bn.NormalEquations(height, gauge)
    survey.observe([1.0, 1.2, 2.0, 2.2], height.at([0, 0, 1, 1]))
    tie.observe([5.0, 5.2], gauge.at([0, 0]))
    tie = bn.constrain_linear(tie, [0.0], height.at([0]), height.at([1], -1.0), sigma=1e-9)
    assert_allclose(bn.solve_arcs([lambda: survey, lambda: tie], "rapid")[height], 1.6)


class Tight:
    """Three chunks with a clock each, on three global parameters. Some rows are very tight."""

    x = bn.Group("x", count=3)

    def __init__(self, sigma, with_clock, apart):
        rng, self.apart = np.random.default_rng(0), apart
        self.A, self.l = rng.normal(size=(3, 6, 4)), rng.normal(size=(3, 6))
        self.sigma = np.ones((3, 6))
        self.sigma[1, :2] = sigma
        self.A[1, :2, 3] *= with_clock
        clocks = np.repeat(np.eye(3), 6, axis=0) * self.A[:, :, 3].reshape(-1, 1)
        A = np.hstack([self.A[:, :, :3].reshape(-1, 3), clocks])
        self.answer = exact_answer(A, self.l.ravel(), self.sigma.ravel())

    def observe(self, target, k, clock_at):
        for rows in (slice(2), slice(2, 6)) if self.apart else (slice(6),):
            A, l = self.A[k, rows], self.l[k, rows]
            terms = self.x.design(A[:, :3]), clock_at(np.full(len(l), k), A[:, 3])
            target.observe(l, *terms, sigma=self.sigma[k, rows], name="all")

    def batch(self):
        clock = bn.Clock(count=3)
        neq = bn.NormalEquations(self.x, clock)
        for k in range(3):
            self.observe(neq, k, clock.at)
        return neq

    def stream(self, history, path):
        stream = bn.Stream("eliminate clock; solve", history=history)
        for k in range(3):
            chunk = stream.chunk(self.x, bn.Clock(count=1))
            self.observe(chunk, k, lambda *term, chunk=chunk: chunk.at("clock", *term))
            stream.append(chunk)
            if path:
                stream.save(path)
                stream = bn.Stream.resume(path)
        return stream

    def check(self, solution, *names):
        (x, Q, squares), n = self.answer, 3 * len(names)
        assert solution.dof == 12 and solution.vpv == pytest.approx(squares, rel=1e-6)
        assert_allclose(np.concatenate([solution[name] for name in names]), x[:n], atol=1e-8)
        assert_cofactors(solution.cofactor(*names), Q[:n, :n])
        assert_allclose(solution.std("x"), solution.sigma0 * Q.diagonal()[:3] ** 0.5, rtol=1e-6)


@pytest.mark.parametrize("sigma", [1e-7, 1e-10])
@pytest.mark.parametrize("with_clock", [False, True])
@pytest.mark.parametrize("apart", [False, True])
def test_a_tight_observation_is_the_same_on_every_way(sigma, with_clock, apart, tmp_path):
    problem = Tight(sigma, with_clock, apart)
    batch = bn.solve(problem.batch())
    problem.check(batch, "x", "clock")
    reduction = bn.reduce(problem.batch(), "eliminate clock")
    problem.check(reduction.recover(bn.solve(reduction.equations)), "x", "clock")
    problem.check(bn.solve_arcs([problem.batch], "eliminate clock"), "x")
    for history, path in (True, None), (True, tmp_path / "a"), (tmp_path / "h", tmp_path / "b"):
        stream = problem.stream(history, path)
        problem.check(stream.solution(), "x")
        problem.check(stream.smooth(), "x", "clock")
        assert_allclose(stream.smooth().redundancy("all"), batch.redundancy("all"), atol=1e-7)
    assert batch.redundancy("all").sum() == pytest.approx(12)
