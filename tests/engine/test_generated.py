"""Kernels that are generated for one shape do what the general ones do, to the last bit."""

import sys
from collections import Counter

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import blocknorm as bn
from blocknorm.analysis import shapes, tape
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, OPEN, SUBSTITUTE, Shape
from blocknorm.compiled import generator, store
from blocknorm.engine import poison, shaped
from blocknorm.model import products
from tests.problems import Problem, differences, lattice, random_problem


@pytest.fixture(autouse=True)
def generate_at_once(monkeypatch):
    monkeypatch.setattr(generator, "_PATIENCE", 0)
    monkeypatch.setattr(generator, "_requests", Counter())
    monkeypatch.setattr(generator, "_addresses", {})
    monkeypatch.setattr(shaped, "_complete", {})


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
    monkeypatch.setattr(shapes, "OFTEN", 10**9)
    general = bn.solve(problem.neq, "rapid")
    monkeypatch.setattr(shapes, "OFTEN", 8)
    schedule = bn.analyze(problem.neq, "rapid")
    made = schedule._analysis.tape
    assert {shape.kind for shape in shapes.unpacked(made.shapes).values()} >= {
        ELIMINATE,
        SUBSTITUTE,
        FLUSH,
    }
    assert np.all(np.any(shaped.kernels_of(made.shapes), axis=1))
    solution = schedule.solve(problem.neq)
    for group in problem.neq.groups:
        np.testing.assert_array_equal(solution[group], general[group])
        np.testing.assert_array_equal(solution.std(group), general.std(group))
    ours, theirs = solution._fit.inverse, general._fit.inverse
    assert ours.loss == theirs.loss
    np.testing.assert_array_equal(ours.information, theirs.information)
    N, b = problem.normals()
    np.testing.assert_allclose(solution.columns()["correction"], np.linalg.solve(N, b), atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_products_and_tiles_of_many_shapes(seed, monkeypatch):
    general = random_problem(np.random.default_rng(seed)).neq.to_scipy()[0].toarray()
    monkeypatch.setattr(products, "MANY_ROWS", 1)
    monkeypatch.setattr(shapes, "OFTEN", 1)
    monkeypatch.setattr(tape, "gets_shapes", lambda stages: True)
    problem = random_problem(np.random.default_rng(seed))
    np.testing.assert_array_equal(problem.neq.to_scipy()[0].toarray(), general)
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
    ops, numbers = schedule._analysis.tape.ops, [*shapes.unpacked(schedule._analysis.tape.shapes)]
    fronts = ops["front"][np.isin(ops["shape"], numbers)]
    assert len(np.intersect1d(fronts, ops["front"][ops["kind"] == OPEN])) == 4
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
    assert not network.shapes


def test_a_defect_is_found_in_generated_code():
    arc = bn.orbit.simulate(hours=4).equations()
    assert bn.analyze(arc, "rapid")._analysis.tape.shapes
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(bn.remove(arc, "code"), "rapid")


def test_a_kernel_is_generated_at_the_third_request_and_then_found(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(generator, "_PATIENCE", 2)
    request = "blocknorm.engine.generated.flush", Shape(FLUSH, 8, 8, *[0] * 6)
    assert [bool(generator.address_of_kernel(*request)) for _ in range(4)] == [0, 0, 1, 1]
    generator._requests.clear(), generator._addresses.clear()  # as in the next process
    assert generator.address_of_kernel(*request)


def test_general_kernels_stand_in_where_none_can_be_generated(monkeypatch):
    arc = bn.orbit.simulate(hours=4)
    right = bn.solve(arc.equations(), "rapid")
    generator._requests.clear(), generator._addresses.clear(), shaped._complete.clear()
    monkeypatch.setattr(store, "read", lambda *_: None)
    monkeypatch.setitem(sys.modules, "blocknorm.compiled.toolchain.machine", None)
    with pytest.warns(bn.BlocknormWarning, match="cannot generate"):
        solution = bn.solve(arc.equations(), "rapid")
    np.testing.assert_array_equal(solution["orbit"], right["orbit"])
