"""Every plan gives the answer of a dense solve."""

import numpy as np
import pytest

import blocknorm as bn
from tests.problems import TRANSITIONS, Problem, backends, random_plan, random_problem

PRESETS = ["rapid", "literal", "conventional", "superlu", "auto"]


@pytest.mark.parametrize("seed", range(150))
def test_random_plans_on_random_structures(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng)
    problem.check(bn.solve(problem.neq, random_plan(rng, problem), refine=seed % 5 == 0))


@pytest.mark.parametrize("plan", ["solve", "solve superlu", "sweep none; solve"])
def test_chains_without_links(plan):
    start, none = bn.InitialState(size=2), bn.Pulses("none", count=0)
    a, b = (bn.Chain(name, start=start, inputs=none, gain=np.ones((2, 3))) for name in "ab")
    problem, rng = Problem(a, b), np.random.default_rng(0)
    terms = [(chain, np.zeros(5, int), rng.normal(size=(5, 1, 2))) for chain in (a, b)]
    problem.observe(rng.normal(size=(5, 1)), *terms)
    problem.check(bn.solve(problem.neq, plan))


@pytest.mark.parametrize("seed", range(8))
def test_wide_fronts(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, scale=25)
    for plan in random_plan(rng, problem), "auto":
        problem.check(bn.solve(problem.neq, plan))


@pytest.mark.parametrize("transition", TRANSITIONS)
@pytest.mark.parametrize("plan", PRESETS)
def test_presets_on_every_kind_of_transition(transition, plan):
    for seed in range(3):
        problem = random_problem(np.random.default_rng(seed), transition=transition)
        problem.check(bn.solve(problem.neq, plan))


def small_arc(rng, *, prior, gap=(), paper=False, shared=0):
    """Passes over 12 intervals of 4 epochs, with code and phase."""
    intervals = np.setdiff1d(np.arange(12), gap)
    epoch = np.repeat(np.arange(4 * len(intervals)), 5)
    interval, m = intervals[epoch // 4], len(epoch)
    passes = np.unique(
        np.tile(np.arange(5), m // 5) + 5 * ((epoch + np.tile(np.arange(5), m // 5) * 3) // 14),
        return_inverse=True,
    )[1]
    clock, ambiguity = bn.Clock(count=epoch[-1] + 1), bn.Ambiguity(count=passes.max() + 1)
    T = None if paper else np.eye(6) + np.eye(6, k=3) + 0.01 * rng.normal(size=(11, 6, 6))
    gain = rng.normal(size=(11, 6, 3)) if paper else np.eye(6, 3, k=-3)
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=bn.Pulses(count=11), gain=gain, transition=T
    )
    field = bn.Group("field", count=shared)
    problem = Problem(clock, ambiguity, orbit, field)
    ones = np.ones((m, 1, 1))
    terms = [(orbit, interval, rng.normal(size=(m, 1, 6))), (clock, epoch, ones)]
    terms += [(field, rng.normal(size=(m, shared)))] * bool(shared)
    problem.observe(rng.normal(size=(m, 1)), *terms, (ambiguity, passes, ones), sigma=0.1)
    problem.observe(rng.normal(size=(m, 1)), *terms, sigma=1.0)
    if prior:
        problem.constrain(orbit.inputs, 0.1, rng.normal(size=(11, 3)))
    return problem


@pytest.mark.parametrize("plan", PRESETS)
@pytest.mark.parametrize(
    "options",
    [
        {"prior": True},
        {"prior": True, "paper": True},
        {"prior": True, "gap": (0, 4, 5, 6, 11)},
        {"prior": False},
        {"prior": False, "gap": (5,)},
        {"prior": True, "shared": 3},
        {"prior": True, "shared": 130},
    ],
    ids=str,
)
def test_arcs(plan, options):
    problem = small_arc(np.random.default_rng(1), **options)
    problem.check(bn.solve(problem.neq, plan), 1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_a_gap_after_an_epoch_that_its_clock_absorbs(seed):
    rng = np.random.default_rng(seed)
    clock, pulse = bn.Clock(count=1), bn.Pulses(count=8, size=1)
    start = bn.InitialState(size=2)
    track = bn.Chain(
        "track", start=start, inputs=pulse, transition=[[1, 10], [0, 1]], gain=[[0], [1]]
    )
    problem = Problem(clock, track)
    one, first = np.ones((1, 1, 1)), np.zeros(1, int)
    problem.observe(one[0], (clock, first, one), (track, first, rng.normal(size=(1, 1, 2))))
    problem.observe(
        rng.normal(size=(4, 2)), (track, np.array([7, 7, 8, 8]), rng.normal(size=(4, 2, 2)))
    )
    problem.constrain(pulse, 0.1, 0.0)
    problem.check(bn.solve(problem.neq, "rapid"))


@pytest.mark.parametrize("T", [0.0, 1e-8, 0.5, 1.0])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_gauss_markov_process_in_any_unit_of_its_noise(T, unit):
    rng = np.random.default_rng(2)
    noise = bn.Group("noise", count=60)
    chain = bn.Chain("process", start=bn.Group("first"), inputs=noise, gain=1 / unit, transition=T)
    problem = Problem(chain)
    problem.observe(rng.normal(size=(122, 1)), (chain, np.arange(122) // 2, np.ones((122, 1, 1))))
    problem.constrain(noise, unit, 0.0)
    solution = bn.solve(problem.neq, "sweep noise; solve")
    problem.check(solution, 1e-12)


@pytest.mark.parametrize("last", ["solve", "eliminate process"])
def test_a_direction_that_decays_and_no_input_reaches(last):
    rng = np.random.default_rng(3)
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    noise = bn.Group("noise", count=80)
    T = turn @ np.diag([1.0, 0.5]) @ turn.T
    chain = bn.Chain(
        "process", start=bn.Group("first", size=2), inputs=noise, gain=turn[:, :1], transition=T
    )
    problem = Problem(chain)
    problem.observe(rng.normal(size=(81, 2)), (chain, np.arange(81), rng.normal(size=(81, 2, 2))))
    problem.constrain(noise, 1.0, 0.0)
    problem.check(bn.solve(problem.neq, f"sweep noise; {last}"))


@pytest.mark.parametrize("backend", backends(), ids=str)
def test_a_grid_with_no_time_order(backend):
    rng = np.random.default_rng(4)
    point = bn.Group("point", count=144, size=3)
    grid = rng.permutation(144).reshape(12, 12)
    problem = Problem(point)
    for a, b in ((grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1])):
        terms = [(point, ends.ravel(), rng.normal(size=(132, 3, 3))) for ends in (a, b)]
        problem.observe(rng.normal(size=(132, 3)), *terms)
    problem.constrain(point, 5.0, 0.0)
    problem.check(bn.solve(problem.neq, bn.Plan(bn.Solve(backend))))
    problem.check(bn.solve(problem.neq, "eliminate point"))
