"""Chains in local unknowns give the dense answer, from a matrix that is sparse."""

import pickle

import numpy as np
import pytest

import blocknorm as bn
from tests.problems import (
    HAS_CHOLMOD,
    TRANSITIONS,
    NumPyBackend,
    Problem,
    random_plan,
    random_problem,
)

BACKENDS = ["superlu", *["cholmod"] * HAS_CHOLMOD, NumPyBackend()]


class Spy(NumPyBackend):
    def factor(self, N):
        self.N = N
        return super().factor(N)


@pytest.mark.parametrize("seed", range(60))
def test_random_chains_after_random_steps(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, transition=TRANSITIONS[seed % 5])
    steps = random_plan(rng, problem).steps[:-1] if seed % 3 == 0 else ()
    last = bn.Solve(BACKENDS[seed % len(BACKENDS)], sparse=True)
    problem.check(bn.solve(problem.neq, bn.Plan(*steps, last), refine=seed % 7 == 0), 1e-7)


def observed(*chains):
    problem, rng = Problem(*chains), np.random.default_rng(0)
    for chain in chains:
        m = 2 * chain.count
        partial = rng.normal(size=(m, chain.size, chain.size))
        problem.observe(rng.normal(size=(m, chain.size)), (chain, np.arange(m) // 2, partial))
    problem.constrain(chains[0].inputs, 0.5, 0.0)
    return problem


def chain(T, B, name="track", inputs=None):
    n, p = np.shape(B)[-2:]
    inputs, start = inputs or bn.Pulses(count=80, size=p), bn.InitialState(f"{name}_0", size=n)
    return bn.Chain(name, start=start, inputs=inputs, gain=B, transition=T)


FORCE = [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]
RARE = np.array([[[1, 0], [0, k % 10 == 0]] for k in range(80)], float)
CHAINS = {
    "random walk": ([[1.0]], [[2.0]], 3),
    "no memory": ([[0.0]], [[2.0]], 1),
    "position and velocity": ([[1, 60], [0, 1]], [[0], [1]], 5),
    "a constant force": (FORCE, [[0], [1], [0]], 7),
    "three integrals": (FORCE, [[0], [0], [1]], 7),
    "more inputs than states": ([[0.9]], [[1.0, 2.0]], 7),
    "an input that is seldom on": (np.eye(2), RARE, 8),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_matrix_is_banded(name):
    T, B, per_row = CHAINS[name]
    problem, spy = observed(chain(np.array(T, float), np.array(B, float))), Spy()
    problem.check(bn.solve(problem.neq, bn.Plan(bn.Solve(spy, sparse=True))), 1e-7)
    assert spy.N.shape == (problem.n, problem.n) and spy.N.has_sorted_indices
    assert np.count_nonzero(spy.N.data) <= (per_row + 0.5) * problem.n


def test_chains_that_share_their_inputs():
    first = chain([[1.0]], [[1.0]])
    problem, spy = observed(first, chain([[0.5]], [[1.0]], "twin", first.inputs)), Spy()
    problem.check(bn.solve(problem.neq, bn.Plan(bn.Solve(spy, sparse=True))))
    assert spy.N.nnz < 8 * problem.n


@pytest.mark.parametrize("coordinates", ["local", "initial"])
@pytest.mark.parametrize("preset", ["superlu_sparse", *["cholmod_sparse"] * HAS_CHOLMOD])
def test_an_orbit(preset, coordinates):
    neq = bn.orbit.simulate(hours=2, coordinates=coordinates).equations()
    right, ours = bn.solve(neq, "rapid"), pickle.loads(pickle.dumps(bn.solve(neq, preset)))
    for group in neq.groups:
        assert np.abs((ours[group] - right[group]) / right.std(group)).max() < 1e-4
        np.testing.assert_allclose(ours.std(group), right.std(group), rtol=1e-5)
    assert ours._fit.inverse.rest.cost()[0] < 40 * neq.unknowns
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(bn.remove(neq, "code"), preset)


def test_a_schedule_serves_other_links():
    schedule = bn.analyze(observed(chain([[1.0]], [[1.0]])).neq, "superlu_sparse")
    other = observed(chain([[0.3]], [[5.0]]))
    other.check(schedule.solve(other.neq))


def test_a_chain_with_no_sparse_form_says_why():
    """Each input moves a second state by a little, which later ones can barely undo."""
    gain = np.ones((3000, 2, 1)) + 1e-10 * np.random.default_rng(0).normal(size=(3000, 2, 1))
    track = chain(np.eye(2), gain, inputs=bn.Pulses(count=3000, size=1))
    neq = bn.NormalEquations(track)
    neq.constrain(track.start, sigma=1.0)
    neq.constrain(track.inputs, sigma=1.0)
    with pytest.raises(bn.PlanError, match=r"'track' has no sparse form.*barely reach"):
        bn.solve(neq, "superlu_sparse")


def test_the_text_form():
    plan = bn.Plan(bn.Solve("cholmod", sparse=True))
    assert plan == bn.Plan.parse("cholmod_sparse") == bn.Plan.parse(str(plan))
    with pytest.raises(bn.PlanError, match="sparse form is for"):
        bn.Plan.parse("solve dense sparse")
