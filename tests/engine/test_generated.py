"""Kernels that are generated for one shape do what the general ones do."""

import os

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.analysis import shapes
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, SUBSTITUTE
from blocknorm.compiled import generator
from blocknorm.engine import generated
from blocknorm.model import products
from tests.problems import Problem, random_problem

pytestmark = pytest.mark.skipif(
    bool(os.environ.get("NUMBA_BOUNDSCHECK")), reason="bounds checks keep to the general kernels"
)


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
    tape = schedule._analysis.tape
    assert {shape.kind for _, shape in tape.shapes} >= {ELIMINATE, SUBSTITUTE, FLUSH}
    assert generated.kernels(tape.shapes, "factor").any()
    assert generated.tile_kernels(tape.tile_shapes).any()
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
    problem = random_problem(np.random.default_rng(seed))
    problem.check(bn.solve(problem.neq))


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
