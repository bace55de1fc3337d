"""Kernels that are generated for one shape do what the general ones do."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import blocknorm as bn
from blocknorm.analysis import shapes, tape
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, OPEN, SUBSTITUTE
from blocknorm.compiled import generator
from blocknorm.engine import generated, poison
from blocknorm.model import products
from tests.problems import Problem, differences, lattice, random_problem


def track(rng, state, inputs, clock, passes, links=70):
    """A chain with an epochwise group and overlapping passes, in blocks of the given sizes."""
    turn = np.linalg.qr(rng.normal(size=(links, state, state)))[0]
    chain = bn.Chain(
        "track",
        start=bn.InitialState(size=state),
        inputs=bn.Pulses(count=links, size=inputs),
        gain=rng.normal(size=(links, state, inputs)),
        transition=turn,
    )
    epochs, bias = bn.Clock(count=links + 1, size=clock), bn.Ambiguity(count=6, size=passes)
    problem, epoch = Problem(epochs, bias, chain), np.arange(2 * links + 2) // 2
    which = np.minimum(epoch // 15 + np.arange(len(epoch)) % 2, 5)
    terms = [
        (group, index, rng.normal(size=(len(epoch), 2, group.size)))
        for group, index in ((epochs, epoch), (bias, which), (chain, epoch))
    ]
    problem.observe(rng.normal(size=(len(epoch), 2)), *terms)
    for group in problem.unknowns:
        problem.constrain(group, 2.0, 0.0)
    return problem


SIZES = [(1, 1, 1, 1), (2, 1, 3, 1), (3, 5, 1, 2), (6, 3, 1, 1), (7, 2, 9, 1), (9, 7, 2, 3)]


@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_sweeps_of_many_shapes(sizes, monkeypatch):
    problem = track(np.random.default_rng(0), *sizes)
    general = bn.solve(problem.neq, "rapid")
    monkeypatch.setattr(shapes, "OFTEN", 8)
    schedule = bn.analyze(problem.neq, "rapid")
    made = schedule._analysis.tape
    assert {shape.kind for _, shape in made.shapes} >= {ELIMINATE, SUBSTITUTE, FLUSH}
    assert generated.kernels(made.shapes, "factor").any()
    assert generated.tile_kernels(made.tile_shapes).any()
    solution = schedule.solve(problem.neq)
    for group in problem.neq.groups:
        np.testing.assert_allclose(solution[group], general[group], rtol=0, atol=1e-9)
        np.testing.assert_allclose(solution.std(group), general.std(group), rtol=1e-9)
    ours, theirs = solution._fit.inverse, general._fit.inverse
    assert ours.loss == pytest.approx(theirs.loss, rel=1e-6)
    np.testing.assert_allclose(ours.information, theirs.information, rtol=1e-8)
    N, b = problem.normals()
    np.testing.assert_allclose(solution.columns()["correction"], np.linalg.solve(N, b), atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_products_and_tiles_of_many_shapes(seed, monkeypatch):
    monkeypatch.setattr(products, "MANY_ROWS", 1)
    monkeypatch.setattr(shapes, "OFTEN", 0.1)
    monkeypatch.setattr(tape, "gets_shapes", lambda stages: True)
    problem = random_problem(np.random.default_rng(seed))
    problem.check(bn.solve(problem.neq))


@pytest.mark.parametrize("size", [1, 3])
def test_sweeps_in_fronts_that_share_their_memory(size, monkeypatch):
    """Four narrow tracks, each too unlike their wide common block to work in its front."""
    monkeypatch.setattr(poison, "ENABLED", True)
    monkeypatch.setattr(shapes, "OFTEN", 50)
    rng, count = np.random.default_rng(0), 100
    step = bn.Group("step", size=size, times=np.arange(4.0 * count))
    common = bn.Group("common", count=60)
    problem, index = Problem(step, common), np.arange(4 * count).reshape(4, count)
    for terms in (
        [(step, index[:, :-1].ravel()), (step, index[:, 1:].ravel())],
        [(step, index[:, -1]), (common, np.arange(4))],
    ):
        m = len(terms[0][1])
        terms = [(group, at, rng.normal(size=(m, 1, group.size))) for group, at in terms]
        problem.observe(rng.normal(size=(m, 1)), *terms)
    problem.observe(rng.normal(size=(9, 1)), (common, rng.normal(size=(9, 60))))
    for group in step, common:
        problem.constrain(group, 2.0, 0.0)
    schedule = bn.analyze(problem.neq, "sweep step; solve")
    ops, numbers = schedule._analysis.tape.ops, [k for k, _ in schedule._analysis.tape.shapes]
    shaped = ops["front"][np.isin(ops["shape"], numbers)]
    assert len(np.intersect1d(shaped, ops["front"][ops["kind"] == OPEN])) == 4
    solution, (N, b) = schedule.solve(problem.neq), problem.normals()
    np.testing.assert_allclose(solution.columns()["correction"], np.linalg.solve(N, b), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_shapes_in_the_many_fronts_of_a_network(seed, monkeypatch):
    """No plan asks for that, but a sweep may have such a tree too."""
    monkeypatch.setattr(poison, "ENABLED", True)
    monkeypatch.setattr(tape, "gets_shapes", lambda stages: True)
    rng, junctions = np.random.default_rng(seed), lattice(4, 4)
    ends, free = [], 16
    for a, b in junctions.T:
        line = np.r_[a, free + np.arange(rng.integers(40, 120)), b]
        ends.append([line[:-1], line[1:]])
        free += len(line) - 2
    net = differences(np.hstack(ends))
    schedule, (N, b) = bn.analyze(net), net.to_scipy()
    assert schedule._analysis.tape.shapes
    np.testing.assert_allclose(schedule.solve(net)["point"], spsolve(N, b), atol=1e-9)


def test_a_network_gets_no_generated_kernels():
    network = bn.analyze(differences(lattice(3, 3000)))._analysis.tape
    assert not network.shapes and not any(network.tile_shapes)


def test_a_defect_is_found_in_generated_code():
    arc = bn.orbit.simulate(hours=4).equations()
    assert bn.analyze(arc, "rapid")._analysis.tape.shapes
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(bn.remove(arc, "code"), "rapid")


def test_a_small_problem_generates_nothing(monkeypatch):
    monkeypatch.setattr(generator, "_addresses", {})
    generated.kernels.cache_clear(), generated.tile_kernels.cache_clear()
    bn.solve(bn.orbit.simulate(hours=0.5).equations(), "rapid").std("orbit")
    assert not generator._addresses


def test_general_kernels_stand_in_where_none_can_be_generated(monkeypatch):
    def changed(*arguments):
        raise AttributeError("changed")

    arc = bn.orbit.simulate(hours=4)
    right = bn.solve(arc.equations(), "rapid")
    monkeypatch.setattr(generator, "_addresses", {})
    monkeypatch.setattr(generator, "_linker", changed)
    try:
        generated.kernels.cache_clear(), generated.tile_kernels.cache_clear()
        with pytest.warns(bn.BlocknormWarning, match="cannot generate"):
            solution = bn.solve(arc.equations(), "rapid")
    finally:
        generated.kernels.cache_clear(), generated.tile_kernels.cache_clear()
    assert np.abs((solution["orbit"] - right["orbit"]) / right.std("orbit")).max() < 1e-5
