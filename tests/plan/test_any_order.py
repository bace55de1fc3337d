"""Any order along a chain: random selections, directions and users' steps, against dense NumPy."""

import tracemalloc

import numpy as np
import pytest

import blocknorm as bn
from tests.problems import SomeBlocks, add_random_conditions, random_problem
from tests.stream.streams import feed_orbit, simulated

DIRECTIONS = "forward", "backward", "inward"
ORDERINGS = "auto", "minimum_fill", "dissection"


def some_of(rng, group):
    """A selection with at least one block."""
    if group.times is not None and rng.random() < 0.5:
        time = float(rng.choice(group.times))
        bound = {"start": time} if rng.random() < 0.5 else {"end": time + 1e-6}
        return bn.Selection(group.name, **bound)
    return bn.Selection(group.name, index=rng.permutation(group.count)[: 1 + group.count // 2])


def any_steps(rng, problem, own=True):
    groups, steps = [g for g in problem.unknowns if g.count], []
    inputs = [g for g in groups if isinstance(g, bn.Pulses)]
    for _ in range(rng.integers(1, 4)):
        first = (inputs or groups)[rng.integers(len(inputs or groups))]
        other, carried = (groups[k] for k in rng.integers(len(groups), size=2))
        form, every = rng.random(), bn.Selection(first.name)
        chosen = [every if rng.random() < 0.4 else some_of(rng, first)]
        if first.times is not None and other.times is not None:
            chosen.append(some_of(rng, other))
        if form < 0.2 and own:
            steps.append(SomeBlocks(first.name, rng.integers(100)))
        elif form < 0.4:
            steps.append(bn.Eliminate(*chosen, ordering=str(rng.choice(ORDERINGS))))
        else:
            carry, direction = some_of(rng, carried), str(rng.choice(DIRECTIONS))
            steps.append(bn.Sweep(*chosen, carry=carry, direction=direction))
    return bn.Plan(*steps)


@pytest.mark.parametrize("seed", range(80))
def test_every_order_gives_the_dense_answer(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, transition=["paper", "rotation", "mixed", None][seed % 4])
    if seed % 5 == 0:
        add_random_conditions(rng, problem, sigmas=(0.0, 1.0))
    plan = any_steps(rng, problem) + bn.Plan(bn.Solve(ordering=ORDERINGS[seed % 3]))
    problem.check(bn.solve(problem.neq, plan), 1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_every_order_reduces_and_recovers(seed):
    rng = np.random.default_rng(1000 + seed)
    problem = random_problem(rng, transition=["paper", "rotation"][seed % 2])
    rest = bn.Eliminate(*(bn.Selection(chain.inputs.name) for chain in problem.chains))
    reduced = bn.reduce(problem.neq, any_steps(rng, problem) + bn.Plan(rest))
    solution, (x, Q, *_, sigma0, _) = reduced.recover(bn.solve(reduced.equations)), problem.answer()
    for group in problem.neq.groups:
        E = problem.basis[group.name]
        std = sigma0 * np.sqrt(np.einsum("kin,nm,kim->ki", E, Q, E))
        np.testing.assert_allclose(solution[group].ravel(), (E @ x).ravel(), atol=1e-8)
        np.testing.assert_allclose(solution.std(group).ravel(), std.ravel(), atol=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_the_text_of_every_plan_parses_back(seed):
    rng = np.random.default_rng(seed)
    plan = any_steps(rng, random_problem(rng), own=False) + bn.Plan(bn.Solve())
    assert bn.Plan.parse(str(plan)) == plan
    lines = [f"{step}  # the step; {k}" for k, step in enumerate(plan.steps)]
    assert bn.Plan.parse("\n".join(["# a heading", *lines])) == plan


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (
            "eliminate bias; rapid",
            "eliminate bias; eliminate clock; sweep pulse carry ambiguity; solve",
        ),
        ("rapid; solve superlu", "eliminate clock; sweep pulse carry ambiguity; solve superlu"),
        ("eliminate #1 a(b); solve", 'eliminate "#1" "a(b)"; solve'),
        ("Backward Sweep pulse", "backward sweep pulse"),
    ],
)
def test_presets_as_parts_and_odd_names(text, meant):
    assert bn.Plan.parse(text) == bn.Plan.parse(meant)


def test_plans_add_up_only_before_a_solve():
    first, last = bn.Plan.parse("eliminate clock"), bn.Plan.parse("solve dense")
    assert first + last == bn.Plan.parse("conventional")
    with pytest.raises(bn.PlanError, match="leaves nothing"):
        last + first


class Forward:
    def order(self, structure):
        yield "pulse", structure.remaining("pulse")


class OddEven:
    """Cyclic reduction, which cuts the arc in halves again and again."""

    def order(self, structure):
        blocks = structure.remaining("pulse")
        pairs = blocks // 2 + 1
        yield "pulse", blocks[np.argsort(pairs & -pairs, kind="stable")]


@pytest.fixture(scope="module")
def arc():
    neq = bn.orbit.simulate(hours=8).equations()
    return neq, bn.solve(neq, "rapid")


@pytest.mark.parametrize(
    "plan",
    [
        "eliminate clock; backward sweep pulse carry ambiguity; solve",
        "inward sweep clock pulse carry ambiguity; solve",
        "eliminate clock; sweep pulse(end=9000) carry ambiguity; backward sweep pulse; solve",
        "sweep clock carry orbit ambiguity; solve",
        "solve by dissection",
        bn.Plan(bn.Eliminate("clock"), OddEven(), bn.Solve()),
        bn.Plan(bn.Eliminate("clock"), Forward(), bn.Solve()),
    ],
    ids=str,
)
def test_sensible_orders_are_cheap_and_exact(arc, plan):
    (neq, right), schedule = arc, bn.analyze(arc[0], plan)
    solution = schedule.solve(neq)
    assert solution.plan == schedule.plan and "local unknowns of orbit" in str(schedule)
    assert schedule.flops < bn.analyze(neq, "conventional").flops / 50
    for group in neq.groups:
        assert np.abs((solution[group] - right[group]) / right.std(group)).max() < 1e-6
        np.testing.assert_allclose(solution.std(group), right.std(group), 1e-7)


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_defect_is_named_in_the_users_parameters(direction):
    step, bias = bn.Group("step", count=20), bn.Group("bias")
    walk = bn.Chain("walk", start=bn.Group("first"), inputs=step, gain=1)
    neq, at = bn.NormalEquations(walk, bias), np.arange(21)
    neq.observe(np.sin(at), walk.at(at), bias.at(0 * at))
    neq.constrain(step, sigma=1)
    with pytest.raises(bn.SingularError, match="first") as error:
        bn.solve(neq, f"{direction} sweep step; solve")
    assert error.value.defect == 1 and "bias" in str(error.value)


def test_the_schedule_says_where_no_local_unknowns_exist():
    """Each input moves a second state by a little, which later ones can barely undo."""
    gain = np.ones((300, 2, 1)) + 1e-10 * np.random.default_rng(0).normal(size=(300, 2, 1))
    inputs = bn.Group("input", count=300)
    chain = bn.Chain("drift", start=bn.Group("first", size=2), inputs=inputs, gain=gain)
    neq = bn.NormalEquations(chain)
    neq.observe(np.ones((301, 2)), chain.at(np.arange(301)))
    neq.constrain(inputs, sigma=1)
    schedule = bn.analyze(neq, "backward sweep input; solve")
    assert "no local unknowns for drift" in str(schedule)
    np.testing.assert_allclose(schedule.solve(neq)[chain], bn.solve(neq)[chain], atol=1e-9)


@pytest.mark.parametrize(
    "plan", ["backward sweep pulse", "sweep pulse(end=600)", "eliminate pulse"]
)
def test_arcs_take_any_order(plan):
    sources = [bn.orbit.simulate(hours=1, seed=k).equations for k in range(2)]
    shared = bn.solve_arcs(sources, f"eliminate clock; {plan}; solve")
    for k, source in enumerate(sources):
        right = bn.solve(source(), "rapid")["orbit"]
        np.testing.assert_allclose(shared.arc(k)["orbit"], right, atol=1e-7)


@pytest.mark.parametrize(
    ("plan", "reason"),
    [
        ("backward sweep pulse carry ambiguity", "sweeps 'orbit' forward"),
        ("sweep clock carry orbit ambiguity", "sweeps 'orbit' forward"),
        ("sweep pulse(end=600)", "whole groups"),
    ],
)
def test_a_stream_refuses_what_has_no_meaning_in_it(plan, reason):
    with pytest.raises(bn.PlanError, match=reason):
        feed_orbit(bn.Stream(f"{plan}; solve"), simulated(1), 0, 10)


@pytest.mark.parametrize("sigma", [1e-6, 1e-8, 1e-10])
def test_a_start_that_is_handed_on_keeps_its_digits(sigma):
    pulse, k = bn.Pulses(count=20, size=1), np.arange(21)[:, None]
    links = {"transition": [[1, 60], [0, 1]], "gain": [[0], [1]]}
    neq = bn.NormalEquations(
        track := bn.Chain("track", start=bn.Group("first", size=2), inputs=pulse, **links)
    )
    neq.constrain(pulse, sigma=sigma)
    neq.observe(np.cos(k[:, 0]), track.at(k[:, 0], [1.0, 0]))
    A, U = np.hstack([1 + 0 * k, 60 * k]), 60 * sigma * np.maximum(k - 1 - np.arange(20), 0)
    N = bn.reduce(neq, "eliminate pulse").equations.to_scipy()[0].toarray()
    np.testing.assert_allclose(N, A.T @ np.linalg.solve(np.eye(21) + U @ U.T, A), 1e-10)


def test_a_fallback_stays_within_the_memory_limit():
    arrays = bn.orbit.simulate(hours=8).arrays
    tight = {"pulse_prior_mean": 1e-3 * arrays["pulse_prior_mean"], "pulse_sigma": 1e-8}
    neq = bn.orbit.SimulatedArc(dict(arrays) | tight, {}).equations()
    tracemalloc.start()
    bn.reduce(neq, "eliminate clock; backward sweep pulse carry ambiguity", memory_limit=2e7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e7  # an expansion takes twice that


def twins():
    pulse = bn.Pulses(count=5, size=1)
    a = bn.Chain("a", start=bn.Group("a0"), inputs=pulse, gain=1)
    b = bn.Chain("b", start=bn.Group("b0"), inputs=pulse, gain=1, transition=0.5)
    neq = bn.NormalEquations(a, b)
    for chain in a, b:
        neq.observe(np.cos(np.arange(6)), chain.at(np.arange(6)))
    return neq


def test_a_reduction_leaves_the_chain_that_shares_only_its_inputs():
    left = bn.reduce(twins(), "eliminate b0").equations
    assert sorted(group.name for group in left.groups) == ["a", "a0", "pulse"]


@pytest.mark.parametrize("last", ["solve", "solve dense", "solve superlu sparse", "sweep a; solve"])
def test_chains_with_the_same_inputs_end_alike(last):
    right = bn.solve(twins(), "solve dense")
    np.testing.assert_allclose(bn.solve(twins(), f"eliminate b0; {last}").std("a"), right.std("a"))


def test_many_defects_of_a_chain_are_counted():
    rng, pulse = np.random.default_rng(1), bn.Pulses(count=12, size=2)
    links = {"transition": rng.integers(0, 2, (2, 2)), "gain": rng.integers(-1, 3, (2, 2))}
    chain = bn.Chain("chain", start=bn.InitialState(size=2), inputs=pulse, **links)
    neq, at = bn.NormalEquations(chain), rng.integers(12, size=36)
    neq.observe(rng.normal(size=36), chain.at(at, rng.normal(size=(36, 2))), sigma=0.01)
    neq.observe(rng.normal(size=3), pulse.design(rng.normal(size=(3, 24))))
    with pytest.raises(bn.SingularError) as error:
        bn.solve(neq)
    assert error.value.defect == 26 - np.linalg.matrix_rank(neq.to_scipy()[0].toarray())


@pytest.mark.parametrize("text", ["a(end=np.datetime64())", "a(end=1, end=2)", "a(index=x)"])
def test_a_malformed_selection_is_refused(text):
    with pytest.raises(bn.PlanError, match="cannot read the selection"):
        bn.Plan.parse(f"sweep {text}")
