"""`solve(like=)` and schedules with fewer ties give the answer of a fresh solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.factorization import factor

N = 2000
POINT = bn.Group("point", count=N, size=2)
START, END = np.append(np.arange(N - 1), np.arange(N - 41)), np.r_[1:N, 40 : N - 1]


def network():
    """The last point hangs on one vector."""
    neq, rng = bn.NormalEquations(POINT), np.random.default_rng(0)
    l, weight = rng.normal(size=(len(END), 2)), [[2, 1], [1, 3]]
    neq.observe(l, POINT.at(END), POINT.at(START, -1), weight=weight, name="vectors")
    neq.observe([[0, 0]], POINT.at(0), name="datum")
    return neq


def with_tie(neq, i=5, j=1500, sigma=1.0):
    neq = neq.copy()
    neq.observe([[0.5, 1]], POINT.at(j), POINT.at(i, -1), sigma=sigma, name="tie")
    return neq


@pytest.fixture
def factored(monkeypatch):
    calls, run = [], factor.run_tape
    monkeypatch.setattr(factor, "run_tape", lambda *given: calls.append(1) or run(*given))
    return calls


def assert_fresh(ours, neq):
    right = bn.solve(neq)
    assert ours.dof == right.dof
    assert ours.sigma0 == pytest.approx(right.sigma0)
    assert ours.condition == pytest.approx(right.condition, rel=5)
    for name in "correction", "std":
        assert_allclose(ours.columns()[name], right.columns()[name], rtol=1e-7, atol=1e-8)
    for name in neq.names:
        assert_allclose(ours.redundancy(name), right.redundancy(name), atol=1e-7)


EDITS = {
    "nothing": lambda neq: neq,
    "a new tie": with_tie,
    "rows removed": lambda neq: bn.remove(neq, "vectors", rows=[7, 2500]),
    "one row weighted": lambda neq: bn.reweight(neq, {"vectors": 1 + 3 * (END == 1)}),
    "both": lambda neq: with_tie(bn.remove(neq, "vectors", rows=[7])),
    "new a priori values": lambda neq: bn.set_apriori(neq, POINT, np.sin(np.indices((N, 2))[0])),
    "built anew": lambda neq: with_tie(network()),
}
TOO_MUCH = {
    "all weights": lambda neq: bn.reweight(neq, {"vectors": 2}),
    "a tight tie": lambda neq: with_tie(neq, sigma=1e-3),
    "an exact condition": lambda neq: bn.constrain(neq, (POINT, [9]), sigma=0),
    "other groups": lambda neq: bn.fix(neq, (POINT, [9])),
}


@pytest.mark.parametrize("edit", [*EDITS, *TOO_MUCH])
def test_few_rows_correct_the_factor_and_all_else_is_factored_anew(edit, factored):
    earlier, neq = bn.solve(network()), (EDITS | TOO_MUCH)[edit](network())
    factored.clear()
    ours = bn.solve(neq, like=earlier)
    assert bool(factored) == (edit in TOO_MUCH)
    assert_fresh(ours, neq)


def test_edit_after_edit(factored):
    solution = bn.solve(neq := network())
    for k in range(25):
        neq = with_tie(neq, 70 * k, 70 * k + 33)
        solution = bn.solve(neq, like=solution)
    assert 1 < len(factored) < 8
    assert_fresh(solution, neq)
    assert solution.log_determinant == pytest.approx(bn.solve(neq).log_determinant)


def test_a_new_defect_and_a_newly_untouched_point_are_noticed():
    earlier = bn.solve(neq := network())
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(bn.remove(neq, "datum"), like=earlier)
    assert caught.value.defect == 2
    with pytest.warns(bn.BlocknormWarning, match=rf"point\[{N - 1}\]"):
        bn.solve(bn.remove(neq, "vectors", rows=END == N - 1), like=earlier)


def test_the_arguments_hold_and_not_those_of_the_earlier_solve():
    earlier = bn.solve(neq := network(), sigma0=5)
    assert_fresh(bn.solve(neq, like=earlier), neq)
    assert str(bn.solve(neq, "solve superlu", like=earlier).plan) == "solve superlu"
    with pytest.raises(bn.MemoryLimitError):
        bn.solve(neq, like=earlier, memory_limit=1000)
    with pytest.raises(bn.InputError, match="expected a Solution"):
        bn.solve(neq, like=neq)


def test_a_day_with_rows_removed_or_other_links(factored):
    neq = bn.orbit.simulate(hours=2).equations()
    earlier, fewer = bn.solve(neq, "rapid"), bn.remove(neq, "phase", rows=[10, 900])
    ours = bn.solve(fewer, like=earlier)
    assert len(factored) == 1
    assert_fresh(ours, fewer)

    def walk(transition):
        start, steps = bn.Group("start"), bn.Group("step", count=9)
        chain = bn.Chain("walk", start=start, inputs=steps, gain=1, transition=transition)
        neq = bn.NormalEquations(chain)
        neq.observe(np.arange(10.0), chain.at(np.arange(10)))
        neq.constrain(steps, sigma=1)
        return neq

    assert_fresh(bn.solve(walk(0.5), like=bn.solve(walk(1))), walk(0.5))


@pytest.mark.parametrize("plan", ["auto", "solve superlu", "eliminate point; solve"])
def test_a_schedule_takes_fewer_ties_but_no_others(plan):
    schedule = bn.analyze(with_tie(network()), plan)
    fewer = bn.remove(network(), "vectors", rows=np.arange(N, N + 500))
    assert_fresh(schedule.solve(fewer), fewer)
    with pytest.raises(bn.PlanError, match=r"point\[6\] is tied to point\[1500\]"):
        schedule.solve(with_tie(fewer, 6))
