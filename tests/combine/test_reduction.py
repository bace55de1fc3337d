"""Reducing and recovering equals solving the whole problem."""

import pickle

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import close
from tests.problems import SomeBlocks, random_plan, random_problem


def partial_plan(rng, problem):
    """A random plan that takes the inputs of a chain whole or not at all."""
    inputs = {chain.inputs.name for chain in problem.chains}
    steps = random_plan(rng, problem).steps
    steps = [s for s in steps if not (isinstance(s, SomeBlocks) and s.name in inputs)]
    return bn.Plan(*steps[: rng.integers(len(steps)) + 1])


@pytest.mark.parametrize("seed", range(40))
def test_reduce_and_recover(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, transition=["paper", "rotation"][seed % 2], scale=1 + seed % 3)
    reduction = bn.reduce(problem.neq, partial_plan(rng, problem))
    reduced = pickle.loads(pickle.dumps(reduction.equations))
    assert reduced.count == problem.neq.count
    assert reduced.unknowns + reduced.eliminated == problem.n
    problem.check(reduction.recover(bn.solve(reduced)))


@pytest.mark.parametrize("seed", range(15))
def test_reduce_twice_and_recover_twice(seed):
    problem = random_problem(np.random.default_rng(seed), transition="rotation", scale=2)
    plans = ["eliminate clock", "sweep chain0_in carry ambiguity"][:: (-1) ** seed]
    first = bn.reduce(problem.neq, plans[0])
    second = bn.reduce(first.equations, plans[1])
    assert second.equations.group("chain0").count == 1
    problem.check(first.recover(second.recover(bn.solve(second.equations))))


def test_a_part_of_a_dense_group():
    rng = np.random.default_rng(0)
    field, A, l = bn.Group("field", count=6), rng.normal(size=(20, 6)), rng.normal(size=20)
    neq = bn.NormalEquations(field)
    neq.observe(l, field.design(A))
    reduction = bn.reduce(neq, bn.Selection("field", labels=[0, 4]))
    assert reduction.equations.group("field").labels == ("1", "2", "3", "5")
    assert "4 of 6 unknowns remain" in repr(reduction)
    close(bn.solve(reduction.equations)["field"], np.linalg.lstsq(A, l)[0][[1, 2, 3, 5]])


def clocks_and_bias(misclosure=0.0):
    """Each clock takes up all that its two observations tell about the bias."""
    clock, bias, idle = bn.Clock(count=3), bn.Group("bias"), bn.Group("idle")
    neq, sigma = bn.NormalEquations(clock, bias, idle), np.array([0.3, 0.7, 1.1, 1.3, 0.9, 1.7])
    neq.observe(misclosure + np.arange(6.0), clock.at([0, 0, 1, 1, 2, 2]), bias.at(0), sigma=sigma)
    return neq


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_cancelled_is_singular_and_untouched_is_untouched():
    reduced = bn.reduce(clocks_and_bias(), "eliminate clock").equations
    with pytest.raises(bn.SingularError) as caught:
        bn.solve(bn.stack([reduced, reduced]))
    assert (caught.value.defect, caught.value.groups) == (1, ("bias",))
    with pytest.warns(bn.BlocknormWarning, match="nothing touches parameters of idle"):
        assert bn.solve(bn.constrain(reduced, "bias", sigma=1.0)).dof == 3
    gone = bn.reduce(clocks_and_bias(), "eliminate clock idle").equations
    assert gone.eliminated == 3
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.reduce(clocks_and_bias(), "eliminate clock bias")


def test_huge_clocks_do_not_spoil_lpl():
    small, huge = (bn.reduce(clocks_and_bias(m), "eliminate clock").equations for m in (0, 1e8))
    close(huge.lpl, small.lpl, 1e-6)


def walk(links, observed, constrained):
    step = bn.Pulses(count=links, size=1)
    chain = bn.Chain("walk", start=bn.InitialState(size=1), inputs=step, gain=0.7, transition=0.9)
    neq = bn.NormalEquations(chain)
    neq.observe(np.ones(len(observed)), chain.at(np.array(observed, int)), sigma=0.3)
    return bn.constrain(neq, bn.Selection(step, labels=range(constrained)), sigma=1.1)


def test_a_last_state_that_nothing_determines_is_singular():
    reduced = bn.reduce(walk(4, [0, 1, 2, 3], 3), "sweep pulse").equations
    with pytest.raises(bn.SingularError, match=r"walk\[0\]"):
        bn.solve(reduced)


def test_a_last_state_that_is_only_predicted():
    neq = walk(6, [0, 1, 1], 6)
    ours, right = bn.solve(bn.reduce(neq, "sweep pulse").equations), bn.solve(neq)
    close([ours["walk"], ours.std("walk")], [right["walk"][-1:], right.std("walk")[-1:]])


def test_a_chain_that_is_never_observed_leaves_nothing():
    reduction = bn.reduce(walk(3, [], 3), "sweep pulse")
    assert (reduction.equations.unknowns, reduction.equations.eliminated) == (0, 3)
    recovered = reduction.recover(bn.solve(reduction.equations))
    assert np.isnan(recovered["walk"]).all()
    close(recovered.std("pulse"), [1.1] * 3)


def test_the_inputs_of_a_chain_go_whole():
    with pytest.raises(bn.PlanError, match="a part of 'pulse', which drives 'walk'"):
        bn.reduce(walk(3, [0, 3], 3), bn.Selection("pulse", labels=0))


@pytest.mark.parametrize(
    ("transition", "seed"), [("zero", 0), ("tiny", 0), ("tiny", 1), ("tiny", 11), ("mixed", 60)]
)
def test_a_last_state_that_cannot_be_handed_on_goes_too(transition, seed):
    problem = random_problem(np.random.default_rng(seed), transition=transition)
    with pytest.warns(bn.BlocknormWarning, match=r"too.*transition \d of 'chain0'"):
        reduction = bn.reduce(problem.neq, "sweep chain0_in")
    assert "chain0" not in [group.name for group in reduction.equations.groups]
    problem.check(reduction.recover(bn.solve(reduction.equations)))


def test_a_contracting_chain_that_its_inputs_reach_keeps_its_last_state():
    neq = walk(60, range(60), 60)
    ours, right = bn.solve(bn.reduce(neq, "sweep pulse").equations), bn.solve(neq)
    close([ours["walk"], ours.std("walk")], [right["walk"][-1:], right.std("walk")[-1:]])
    with pytest.raises(bn.SingularError, match=r"walk\[0\]"):
        bn.solve(bn.reduce(walk(60, range(60), 59), "sweep pulse").equations)


def test_a_weight_reaches_back_through_two_reductions():
    neq = random_problem(np.random.default_rng(0), transition="rotation").neq
    first = bn.reduce(neq, "eliminate clock")
    second = bn.reduce(first.equations, "eliminate ambiguity")
    ours = first.recover(second.recover(bn.solve(bn.stack([second.equations], weights=[9]))))
    close(ours.cofactor("clock"), bn.solve(neq).cofactor("clock") / 9)


def test_arcs_that_differ_only_in_their_links_are_told_apart():
    def planned(gain):
        step = bn.Pulses(count=3, size=1)
        chain = bn.Chain("walk", start=bn.InitialState(size=1), inputs=step, gain=gain)
        neq = bn.NormalEquations(chain)
        neq.observe(np.zeros(2), chain.at([0, 1]))  # as in the design of a campaign
        return bn.constrain(neq, step, sigma=1.0)

    reductions = [bn.reduce(planned(gain), "sweep pulse") for gain in (1.0, 5.0)]
    ours = reductions[1].recover(bn.solve(bn.stack([each.equations for each in reductions])))
    close(ours.cofactor("walk"), bn.solve(planned(5.0)).cofactor("walk"))


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_one_reduction_stacked_twice():
    neq = bn.constrain(bn.fix(clocks_and_bias(), "idle"), "bias", sigma=1.0)
    reduction = bn.reduce(neq, "eliminate clock")
    twice = [reduction.equations] * 2
    ours = reduction.recover(bn.solve(bn.stack(twice, weights=[4, 4])))
    close(ours.cofactor("clock"), bn.solve(bn.stack([neq] * 2, weights=[4, 4])).cofactor("clock_0"))
    with pytest.raises(bn.InputError, match=r"with the weights \[1.0, 4.0\]"):
        reduction.recover(bn.solve(bn.stack(twice, weights=[1, 4])))


@pytest.mark.parametrize("name", ["a.snx", "a.mtx"])
@pytest.mark.parametrize("seed", range(3))
def test_recover_after_a_file_has_expanded_the_chains(tmp_path, name, seed):
    problem = random_problem(np.random.default_rng(seed), transition="rotation")
    reduction = bn.reduce(problem.neq, "eliminate clock")
    bn.save(reduction.equations, tmp_path / name)
    problem.check(reduction.recover(bn.solve(bn.load(tmp_path / name))))


def test_arcs_whose_chains_have_a_shared_start_and_shared_inputs():
    rng, arcs = np.random.default_rng(0), []
    start, step = bn.Group("start", size=2), bn.Group("step", count=4)
    for _ in range(3):
        chain = bn.Chain("walk", start=start, inputs=step, gain=rng.normal(size=(4, 2, 1)))
        arcs.append(neq := bn.NormalEquations(chain))
        neq.observe(rng.normal(size=20), chain.at(np.arange(20) % 5, rng.normal(size=(20, 2))))
    ours, right = bn.solve_arcs([neq.copy for neq in arcs], "auto").arc(1), bn.solve(bn.stack(arcs))
    close([ours["walk"], ours.std("walk")], [right["walk_1"], right.std("walk_1")])


def test_recovering_from_the_solution_of_another_reduction_warns():
    tied = (bn.constrain(bn.fix(clocks_and_bias(m), "idle"), "bias", sigma=1.0) for m in (0, 1))
    ours, other = (bn.reduce(neq, "eliminate clock") for neq in tied)
    with pytest.warns(bn.BlocknormWarning, match="no note of this one"):
        ours.recover(bn.solve(other.equations))


def test_metadata_under_our_own_keys_are_refused(tmp_path):
    neq = walk(3, [0, 3], 3)
    neq.metadata = {"reductions": 3, "sinex": "yes"}
    with pytest.raises(bn.InputError, match=r"metadata\['reductions'\] is kept by reduce"):
        bn.stack([neq])
    with pytest.raises(bn.InputError, match=r"metadata\['sinex'\] is kept by load"):
        bn.save(neq, tmp_path / "a.snx")
