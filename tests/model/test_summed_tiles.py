"""Lists of tiles with the same blocks are summed for a solve."""

import pickle

import numpy as np

import blocknorm as bn


def equations(batches):
    rng, group = np.random.default_rng(0), bn.Group("p", count=200, size=10)
    neq = bn.NormalEquations(group)
    for _ in range(batches):
        partials = rng.normal(size=(200, 12, 10))
        neq.observe(rng.normal(size=(200, 12)), group.at(np.arange(200), partials))
    return neq


def test_the_sum_is_in_the_predicted_memory():
    assert bn.analyze(equations(3)).memory - bn.analyze(equations(1)).memory == 8 * 200 * 10 * 10


def test_the_sum_is_not_pickled():
    neq = equations(2)
    before = len(pickle.dumps(neq))
    bn.solve(neq)
    assert len(pickle.dumps(neq)) < before + 1000
