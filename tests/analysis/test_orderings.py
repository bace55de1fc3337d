"""The fill-reducing orderings."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

import blocknorm as bn
from blocknorm.plan.steps import ORDERINGS
from tests.problems import differences, lattice, random_problem


def graphs():
    rng, line = np.random.default_rng(0), np.arange(700)
    return {
        "plane": lattice(40, 50),
        "volume": lattice(11, 12, 10),
        "path": np.array([line, line + 1]),
        "star": np.array([0 * line, line + 1]),
        "islands": np.hstack([lattice(9, 9) + 90 * k for k in range(12)]),
        "clique": np.array(np.triu_indices(150, 1)),
        "random": rng.integers(900, size=(2, 1500)),
    }


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("graph", graphs())
def test_every_ordering_gives_scipys_answer(graph, ordering):
    neq = differences(graphs()[graph])
    N, b = neq.to_scipy()
    for plan in f"solve by {ordering}", f"eliminate point by {ordering}":
        x = bn.solve(neq, plan)["point"]
        np.testing.assert_allclose(x, sp.linalg.spsolve(N, b), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_orderings_of_mixed_blocks(seed):
    problem = random_problem(np.random.default_rng(seed), scale=1 + 12 * (seed > 8))
    ordering = ORDERINGS[1 + seed % 3]
    plan = bn.Plan(bn.Eliminate("clock", ordering=ordering), bn.Solve(ordering=ordering))
    problem.check(bn.solve(problem.neq, plan))


@pytest.mark.parametrize("shape", [(200, 200), (28, 28, 28)], ids=str)
def test_auto_is_close_to_metis_and_does_without_it(shape, monkeypatch):
    neq = differences(lattice(*shape))
    metis = bn.analyze(neq, "solve by metis").flops
    assert bn.analyze(neq).flops < 1.25 * metis
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert bn.analyze(neq).flops < 1.25 * metis
    with pytest.raises(bn.MissingExtraError, match="metis"):
        bn.analyze(neq, "solve by metis")


def test_orderings_in_the_text_form():
    plan = bn.Plan(bn.Eliminate("a", "by", ordering="metis"), bn.Solve(ordering="dissection"))
    assert str(plan) == 'eliminate a "by" by metis; solve by dissection'
    assert bn.Plan.parse(str(plan)) == plan
    assert bn.Plan.parse("eliminate by a") == bn.Plan(bn.Eliminate("by", "a"))
    for text, cause in ("solve by amd", "unknown ordering"), ("solve dense by metis", "its own"):
        with pytest.raises(bn.PlanError, match=cause):
            bn.Plan.parse(text)
