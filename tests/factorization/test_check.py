"""A factor that is damaged anywhere never gives an answer that is wrong."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.errors import LibraryError
from blocknorm.factorization import direct
from blocknorm.factorization.conditions.bordered import Bordered
from tests.problems import add_random_conditions, differences, lattice, random_problem
from tests.stream.streams import PLAN

OURS = "fault of blocknorm .* not of your data"


def damage(monkeypatch, seed, *, only=lambda tape: True, remainder=False):
    """From now on, one number of each factor, or of what it leaves, is off by a tenth."""
    eliminate, hits = direct.eliminate, []

    def faulty(tape, *arguments):
        done, left = eliminate(tape, *arguments)
        rng = np.random.default_rng(seed)
        numbers = done.reciprocals if seed % 2 else done.factor
        if remainder and left is None:
            return done, left
        if remainder:
            numbers = left.lower()[-1]
        with np.errstate(invalid="ignore"):
            places = np.flatnonzero((np.abs(numbers) > 1e-30) & (np.abs(numbers) < 1e30))
        if only(tape) and len(places):
            hits.append(places[rng.integers(len(places))])
            numbers[hits[-1]] *= 1.1
        return done, left

    monkeypatch.setattr(direct, "eliminate", faulty)
    return hits


def refused(work, right):
    """Whether it was; if not, the damage must have fallen on a number that nothing reads."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "at first blocknorm's answer")
            ours = work()
    except LibraryError as error:
        assert "not of your data" in str(error)
        return True
    assert_allclose(ours, right, atol=1e-7)
    return False


def results(solution):
    columns = solution.columns()
    return np.append(columns["estimate"], columns["std"])


def solving(rng):
    neq = differences(lattice(*rng.integers(5, 30, 2)))
    return lambda: results(bn.solve(neq))


def sweeping(rng):
    neq = random_problem(rng, transition="rotation", scale=2).neq
    return lambda: results(bn.solve(neq, "rapid"))


def with_conditions(rng):
    problem = random_problem(rng, transition="paper", scale=2)
    add_random_conditions(rng, problem)
    return lambda: results(bn.solve(problem.neq, "rapid"))


def reducing(rng):
    neq = random_problem(rng, transition="paper", scale=2).neq
    return lambda: bn.reduce(neq, "eliminate clock site").equations.to_scipy()[1]


def streaming(rng):
    m, clock, ambiguity = 60, bn.Clock(count=10), bn.Ambiguity(count=3)
    inputs = bn.Pulses(count=9, size=2)
    track = bn.Chain("track", start=bn.InitialState(size=2), inputs=inputs, gain=1.0)
    l, H, epoch = rng.normal(size=m), rng.normal(size=(m, 2)), np.arange(m) // 6

    def work():
        stream = bn.Stream(PLAN)
        chunk = stream.chunk(track, clock, ambiguity)
        terms = chunk.at(track, epoch, H), chunk.at(clock, epoch)
        chunk.observe(l, *terms, chunk.at(ambiguity, np.arange(m) % 3))
        chunk.observe(l[::-1], *terms)
        chunk.constrain(inputs, sigma=1.0)
        stream.append(chunk)
        return results(stream.solution())

    return work


@pytest.mark.parametrize("make", [solving, sweeping, with_conditions, reducing, streaming])
def test_damage_at_a_random_place(make, monkeypatch):
    caught = 0
    for seed in range(24):
        work = make(np.random.default_rng(seed))
        right = work()
        with monkeypatch.context() as patch:
            damage(patch, seed)
            caught += refused(work, right)
    assert caught >= 12


@pytest.mark.parametrize(
    "plan", ["conventional", bn.Plan(bn.Eliminate("clock"), bn.Solve("superlu", sparse=True))]
)
def test_damage_under_other_plans(plan, monkeypatch):
    neq = bn.orbit.simulate(hours=1).equations()
    damage(monkeypatch, 1)
    with pytest.raises(LibraryError, match=OURS):
        bn.solve(neq, plan)


def test_damage_to_what_a_reduction_leaves(monkeypatch):
    neq = bn.orbit.simulate(hours=1).equations()
    damage(monkeypatch, 0, remainder=True)
    with pytest.raises(LibraryError, match=OURS):
        bn.reduce(neq, "rapid")


def test_a_refused_chunk_leaves_the_stream_as_it_was(monkeypatch):
    stream, x, clock = bn.Stream("eliminate clock; solve"), bn.Group("x"), bn.Clock(count=2)
    chunk = stream.chunk(x, clock)
    chunk.observe([1, 2, 4, 7], chunk.at(x, 0, [1, 2, 3, 5]), chunk.at(clock, [0, 0, 1, 1]))
    with monkeypatch.context() as patch, pytest.raises(LibraryError, match="chunk 0"):
        damage(patch, 1)
        stream.append(chunk)
    stream.append(chunk)
    assert_allclose(stream.solution()[x], 7 / 5)


def test_damage_to_the_correction_for_conditions(monkeypatch):
    neq = differences(lattice(6, 6))
    neq = bn.constrain_linear(neq, [1.0], neq.groups[0].design(np.ones((1, 36))), sigma=0)
    bring_in = Bordered._bring_in

    def faulty(self, Z):
        bring_in(self, Z)
        self.Y[7] *= 1.1

    monkeypatch.setattr(Bordered, "_bring_in", faulty)
    with pytest.raises(LibraryError, match=OURS):
        bn.solve(neq)


def test_a_fault_in_generated_kernels_is_solved_around(monkeypatch):
    neq = bn.orbit.simulate(hours=5, pulse_minutes=1).equations()
    right = bn.solve(neq, "rapid")
    hits = damage(monkeypatch, 1, only=lambda tape: tape.shapes)
    with pytest.warns(bn.BlocknormWarning, match="fault of blocknorm: please report it"):
        ours = bn.solve(neq, "rapid")
    assert hits
    assert_allclose(ours["orbit"], right["orbit"], atol=1e-8)


def test_the_backward_error_tells_a_wrong_estimate():
    neq = differences(lattice(6, 6))
    neq = bn.constrain_linear(neq, [1.0], neq.groups[0].design(np.ones((1, 36))), sigma=0)
    assert bn.solve(neq).backward_error < 1e-14
    for wrong in np.ones(36), np.append([1, -1], np.zeros(34)):  # against the condition, or N
        solution = bn.solve(neq)
        solution._fit.x = solution._fit.x + 1e-6 * wrong
        assert 1e-8 < solution.backward_error < 1e-5
