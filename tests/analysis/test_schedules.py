"""Plans checked against equations, their cost, and schedules."""

import pickle
import sys
import tracemalloc

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.orbit import simulate
from tests.problems import HAS_CHOLMOD, random_plan, random_problem

RAPID = bn.Plan(bn.Eliminate(bn.Clock), bn.Sweep(bn.Pulses, carry=bn.Ambiguity), bn.Solve())


@pytest.fixture(scope="module")
def neq():
    return simulate(hours=1).equations()


class Listed:
    def __init__(self, *pairs):
        self.pairs = pairs

    def order(self, structure):
        return self.pairs


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ("fast", "cannot read 'fast'"),
        ("eliminate", "at least one group"),
        ("sweep pulse carry", "cannot read"),
        ('eliminate "clock', "malformed"),
        ("solve qr", "unknown backend 'qr'"),
        ("solve; eliminate clock", "leaves nothing"),
        ("eliminate clok; solve", "step 1.*unknown group 'clok'"),
        ("eliminate clock; eliminate clock; solve", "step 2.*'clock' is eliminated twice"),
        ("sweep pulse carry pulse; solve", "'pulse' is eliminated twice"),
        ("sweep pulse; sweep pulse; solve", "'pulse' is eliminated twice"),
        ("eliminate clock; sweep pulse carry ambiguity", "leaves 'orbit' unsolved"),
        ("sweep pulse ambiguity; solve", "'ambiguity' needs times"),
        (bn.Plan(Listed(("clock", [1, 2, 1])), bn.Solve()), r"clock\[1\] is eliminated twice"),
        (bn.Plan(Listed(("clock", [999])), bn.Solve()), "index of 'clock' is 999"),
        (bn.Plan(Listed(("orbit", [0])), bn.Solve()), "no unknowns"),
        (bn.Plan(Listed("clock"), bn.Solve()), "pairs"),
    ],
    ids=str,
)
def test_bad_plans(neq, plan, message):
    with pytest.raises(bn.PlanError, match=message):
        bn.analyze(neq, plan)


def test_a_step_sees_the_structure(neq):
    class Looking:
        def order(self, structure):
            assert len(structure.remaining("clock")) == 0
            tied = structure.coupling("clock", "ambiguity").toarray()
            assert (tied == (neq.block("clock", "ambiguity").todense()[:, 0, :, 0] != 0)).all()
            yield "ambiguity", structure.remaining(bn.Ambiguity)[::2]

    steps = bn.analyze(neq, bn.Plan(bn.Eliminate("clock"), Looking(), bn.Solve())).steps
    assert steps[1][:2] == ("<Looking>", (neq.group("ambiguity").count + 1) // 2)


def test_costs_count_each_unknown_once_and_show_why_literal_is_slow():
    day, half = simulate(hours=8).equations(), simulate(hours=4).equations()
    for plan in "rapid", "literal", "conventional", "superlu":
        assert sum(step.unknowns for step in bn.analyze(day, plan).steps) == day.unknowns
    assert bn.analyze(day, "rapid").flops < 2.3 * bn.analyze(half, "rapid").flops
    assert bn.analyze(day, "literal").flops > 5 * bn.analyze(half, "literal").flops
    assert "widest front" in str(bn.analyze(half, "rapid"))


@pytest.mark.parametrize("plan", ["rapid", "literal", "conventional"])
def test_predicted_memory(plan):
    neq = simulate(hours=4).equations()
    predicted = bn.analyze(neq, plan).memory
    bn.solve(neq, plan)
    tracemalloc.start()
    bn.solve(neq, plan)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert predicted == pytest.approx(peak, rel=0.25)


def levelling(index, values=1.0, times=(0, 1, 2)):
    x = bn.Group("x", times=times)
    neq = bn.NormalEquations(x)
    for a, b in index:
        neq.observe([values], x.at(a, values), x.at(b, -1))
    neq.constrain(x, sigma=1)
    return neq


def test_a_schedule_serves_the_same_structure_only():
    schedule = bn.analyze(levelling([(0, 1), (1, 2)]), "sweep x")
    for other in (
        levelling([(0, 1), (1, 2)], 0.0, (5, 6, 9)),
        levelling([(2, 1), (0, 1), (0, 1)], 3.0),
    ):
        np.testing.assert_allclose(schedule.solve(other)["x"], bn.solve(other)["x"])
    for other, message in [
        (levelling([(0, 1), (0, 2)]), r"x\[0\] is tied to x\[2\]"),
        (levelling([(0, 1), (1, 2)], times=(0, 2, 1)), "time order"),
        (levelling([(0, 1), (1, 2)], times=(0, 1, 2, 3)), "count=4"),
    ]:
        with pytest.raises(bn.PlanError, match=message):
            schedule.solve(other)


@pytest.mark.parametrize("seed", range(10))
def test_a_schedule_takes_the_values_of_the_new_chain(seed):
    old, new = (
        random_problem(np.random.default_rng(seed), transition=t) for t in ("rotation", "zero")
    )
    new.check(bn.analyze(old.neq, random_plan(np.random.default_rng(seed), old)).solve(new.neq))


def test_cholmod_is_named_when_missing(neq, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(ImportError, match=r"scikit-sparse.*\[cholmod\]"):
        bn.solve(neq, "cholmod")


def test_a_backends_own_error_comes_through(neq):
    class Failing:
        def factor(self, N):
            raise OSError("no licence")

    with pytest.raises(OSError, match="no licence"):
        bn.solve(neq, bn.Plan(bn.Solve(Failing())))


@pytest.mark.parametrize("plan", ["rapid", "superlu", *["cholmod"] * HAS_CHOLMOD])
def test_schedules_and_solutions_pickle(neq, plan):
    solution = pickle.loads(pickle.dumps(bn.analyze(neq, plan))).solve(neq)
    copy = pickle.loads(pickle.dumps(solution))
    np.testing.assert_allclose(copy.std("orbit"), bn.solve(neq).std("orbit"), rtol=1e-8)
    np.testing.assert_allclose(copy.cofactor("initial_state"), solution.cofactor("initial_state"))
