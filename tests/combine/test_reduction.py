"""Reducing and recovering equals solving the whole problem."""

import pickle

import numpy as np
import pytest

import blocknorm as bn
from tests.problems import SomeBlocks, random_plan, random_problem


def partial_plan(rng, neq, problem):
    """A random plan that takes the inputs of a chain whole or not at all."""
    inputs = {chain.inputs.name for chain in problem.chains}
    steps = random_plan(rng, problem).steps
    steps = [s for s in steps if not (isinstance(s, SomeBlocks) and s.name in inputs)]
    return bn.Plan(*steps[: rng.integers(len(steps)) + 1])


@pytest.mark.parametrize("seed", range(150))
def test_reduce_and_recover(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, transition=["paper", "rotation"][seed % 2], scale=1 + seed % 3)
    reduction = bn.reduce(problem.neq, partial_plan(rng, problem.neq, problem))
    reduced = pickle.loads(pickle.dumps(reduction.equations))
    assert reduced.count == problem.neq.count
    assert reduced.unknowns + reduced.eliminated == problem.n
    problem.check(reduction.recover(bn.solve(reduced)))
