"""No chain is expanded unseen."""

import pytest

import blocknorm as bn


@pytest.fixture(scope="module")
def arc():
    return bn.orbit.simulate(hours=4).equations()


@pytest.mark.parametrize("plan", ["solve", "eliminate clock; solve"])
def test_a_plain_solve_sweeps_them(arc, plan):
    schedule = bn.analyze(arc, plan)
    assert schedule.flops == bn.analyze(arc, "rapid").flops
    assert str(schedule.plan) == plan and schedule.cheaper_plan is None
    assert "sweep pulse carry ambiguity" in [step.step for step in schedule.steps]
    assert sum(step.unknowns for step in schedule.steps) == arc.unknowns


def test_a_step_of_ones_own_is_asked_once(arc):
    class Once:
        pairs = iter([("clock", [0, 1])])

        def order(self, structure):
            return self.pairs

    assert bn.analyze(arc, bn.Plan(Once(), bn.Solve())).steps[0].unknowns == 2


@pytest.mark.parametrize("plan", ["conventional", "cholmod", "eliminate ambiguity; solve dense"])
def test_a_forced_expansion_is_a_step(arc, plan):
    schedule = bn.analyze(arc, plan)
    first = schedule.steps[0]
    assert (first.step, first.unknowns, first.front) == ("expand orbit", 0, 6 + 3 * 239)
    assert first.flops > 0 and first.bytes >= 8 * first.front**2
    assert schedule.cheaper_plan == bn.Plan.parse("rapid")
    assert f"'{schedule.cheaper_plan}'" in str(schedule)
