"""A state that nothing observes has no information of its own, and still has its unit."""

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.factorization.information import positive
from blocknorm.model.equations import system_of


def chain(links, size=1, **options):
    start, inputs = bn.Group("s", count=1, size=size), bn.Group("u", count=links, size=size)
    return start, inputs, bn.Chain("c", start=start, inputs=inputs, **options)


def test_the_stand_in_is_the_propagated_variance():
    rng = np.random.default_rng(0)
    T, B = rng.normal(size=(2, 4, 2, 2))
    s, u, c = chain(4, 2, transition=T, gain=B)
    neq = bn.NormalEquations(c)
    neq.constrain(s, sigma=[2.0, 3e4])
    neq.constrain(u, sigma=[0.5, 7.0])
    system = system_of(neq)
    (number,) = system.layout.chains
    filled = positive(system.layout, system.diagonal)[system.layout.span(number)]
    np.testing.assert_allclose(filled**-0.5, bn.solve(neq, sigma0=1).std("c").ravel())


@pytest.mark.parametrize("ratio", [1e6, 1e15, 1e-18])
def test_an_exact_condition_keeps_all_its_terms(ratio):
    unit = np.array([ratio**0.5, ratio**-0.5])
    _, u, c = chain(2, 2, gain=np.eye(2))
    neq = bn.NormalEquations(c)
    neq.observe(np.zeros((2, 2)), c.at([0, 2]), sigma=unit)
    neq.constrain(u, sigma=unit)
    held = bn.constrain_linear(neq, [1.0], c.at([1], [1 / unit]), sigma=0)
    np.testing.assert_allclose(bn.solve(held, sigma0=1)["c"][1] / unit, 0.5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_exact_condition_leaves_a_constrained_chain_regular(unit):
    s, u, c = chain(3, gain=1.0)
    neq = bn.NormalEquations(c)
    neq.constrain(s, sigma=unit)
    neq.constrain(u, sigma=unit)
    held = bn.constrain_linear(neq, [unit], s.at([0]), u.at([1]), sigma=0)
    found = bn.solve(held, sigma0=1)["u"].ravel() / unit
    np.testing.assert_allclose(found, [0, 0.5, 0], atol=1e-12)


@pytest.mark.parametrize("unit", [1e-10, 1e8, 1e10])
def test_a_weak_part_elsewhere_does_not_make_the_last_state_a_defect(unit):
    (_, u, c), w = chain(1, gain=1.0), bn.Group("w", count=1, size=2)
    neq = bn.NormalEquations(c, w)
    neq.observe([1.0], c.at([0]), sigma=unit)
    neq.constrain(u, sigma=unit)
    neq.observe([1.0, 2], w.at(0, [[1, 1], [1, 1 + 1e-5]]))
    np.testing.assert_allclose(bn.solve(neq, sigma0=1).std("c").ravel() / unit, [1, 2**0.5])


@pytest.mark.parametrize("seed", range(3))
def test_a_reduction_gives_no_weight_to_the_start_of_an_unobserved_chain(seed):
    s, u, c = chain(30, 3, gain=np.random.default_rng(seed).normal(size=(30, 3, 3)))
    neq = bn.NormalEquations(c)
    neq.constrain(u, sigma=1e-5)
    neq.constrain(s, sigma=10)
    reduced = bn.reduce(neq, "eliminate u").equations
    np.testing.assert_allclose(bn.solve(reduced, sigma0=1).std("s"), 10)


@pytest.mark.parametrize("plan", ["auto", "solve dense"])
@pytest.mark.parametrize(("decay", "links"), [(0.5, 40), (0.1, 20), (0.01, 8), (1e-5, 6)])
def test_an_exact_condition_in_a_chain_that_forgets_its_start(decay, links, plan):
    s, u, c = chain(links, transition=[[decay]], gain=1.0)
    neq = bn.NormalEquations(c)
    neq.constrain(s, sigma=1)
    neq.constrain(u, sigma=1)
    neq.observe([2.0], c.at([links]))
    held = bn.constrain_linear(neq, [1.0], c.at([links - 3]), sigma=0)
    steps = np.arange(links + 1)
    E = np.tril(decay ** abs(steps[:, None] - steps))
    H = E[[links - 3, links]]
    right = E @ H.T @ np.linalg.solve(H @ H.T + np.diag([0, 1]), [1, 2])
    np.testing.assert_allclose(bn.solve(held, plan, sigma0=1)["c"].ravel(), right, atol=1e-9)


def test_a_reduction_keeps_the_terms_of_a_condition_on_what_remains():
    (s, u, c), g = chain(1, 2, gain=np.eye(2)), bn.Group("g", count=1, size=2)
    neq, unit = bn.NormalEquations(c, g), np.array([1e8, 1e-8])
    for group, sigma in (s, unit), (u, unit), (g, 1 / unit):
        neq.constrain(group, sigma=sigma)
    held = bn.constrain_linear(neq, [1.0], c.at([1], [1 / unit]), g.at([0], [unit]), sigma=0)
    solution = bn.solve(bn.reduce(held, "eliminate u").equations, sigma0=1)
    np.testing.assert_allclose([solution["s"] / unit, solution["g"] * unit], 1 / 6)
