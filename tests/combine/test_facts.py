"""Each fact about equations, through the operations and the files that could lose it."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import close

FORMATS = ["bneq", "snx", "mtx"]
STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=FORMATS)
def through(request, tmp_path):
    def save_and_load(neq, *, robbed=False):
        bn.save(neq, path := tmp_path / f"a.{request.param}")
        if robbed and request.param != "bneq":
            path.write_text(re.sub(r".BLOCKNORM_FACTS .*\n", "", path.read_text()))
        return bn.load(path)

    save_and_load.foreign = request.param != "bneq"
    return save_and_load


def measured(values, **options):
    group = bn.Group("x", count=len(values), **options)
    neq = bn.NormalEquations(group)
    neq.observe(np.array(values, float), group.at(np.arange(len(values))))
    return neq


def hours(*numbers):
    return np.datetime64("2020-01-01T00") + np.array(numbers)


def with_clocks(seed, *, noise=1.0, apriori=0.0, **options):
    rng = np.random.default_rng(seed)
    x, clock = bn.Group("x", size=3, apriori=apriori, **options), bn.Clock(count=5)
    neq, A = bn.NormalEquations(x, clock), rng.normal(size=(60, 3))
    l = noise * rng.normal(size=60) - apriori * A.sum(axis=1)
    neq.observe(l, x.at(0, A), clock.at(np.arange(60) // 12))
    return neq


def shift_into_clocks(seed):
    """Singular, and the phases' large weights cancel when their ambiguities are eliminated."""
    rng, i = np.random.default_rng(seed), np.arange(40)
    height, clock, ambiguity = bn.Group("h", count=4), bn.Clock(count=10), bn.Ambiguity(count=40)
    neq, terms = bn.NormalEquations(height, clock, ambiguity), (height.at(i % 4), clock.at(i // 4))
    neq.observe(rng.normal(size=40), *terms, sigma=rng.uniform(0.5, 2, 40))
    neq.observe(np.zeros(40), *terms, ambiguity.at(i), sigma=rng.uniform(0.5, 2, 40) / 1e3)
    return bn.reduce(neq, "eliminate ambiguity clock").equations


@pytest.mark.parametrize("seed", range(4))
def test_a_defect_is_known_after_a_file(through, seed):
    with pytest.raises(bn.SingularError):
        bn.solve(through(through(shift_into_clocks(seed))))
    with pytest.raises((bn.SingularError, bn.BlocknormWarning)):
        bn.solve(through(shift_into_clocks(seed), robbed=True))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("streamed", [False, True])
def test_a_defect_behind_nearly_dependent_eliminated_parameters(seed, streamed):
    rng = np.random.default_rng(seed)
    pair, x = bn.Clock(count=2), bn.Group("x", count=2)
    common, small, other = rng.normal(size=(3, 30))
    A = np.column_stack([common, common + 1e-4 * small])
    B = np.column_stack([1e4 * (A[:, 1] - A[:, 0]), other])  # x[0] is what the pair differs by
    stream = bn.Stream("eliminate clock; solve")
    target = stream.chunk(pair, x) if streamed else bn.NormalEquations(pair, x)
    terms = [target.at(pair, k, A[:, k]) if streamed else pair.at(k, A[:, k]) for k in (0, 1)]
    target.observe(rng.normal(size=30), *terms, x.design(B))
    if streamed:
        stream.append(target)
    with pytest.raises(bn.SingularError, match=r"x\[0\]"):
        stream.solution() if streamed else bn.solve(bn.reduce(target, "eliminate clock").equations)


def test_edited_numbers_void_the_notes(tmp_path):
    bn.save(bn.reduce(with_clocks(0), "eliminate clock").equations, path := tmp_path / "a.snx")
    path.write_text(re.sub(r"(\n +1 +1 +\S+E\+0)1", r"\g<1>2", path.read_text()))
    with pytest.warns(bn.BlocknormWarning, match="were edited, so blocknorm's notes"):
        assert "reductions" not in bn.load(path).metadata


def test_what_has_cancelled_in_lpl_is_remembered(through):
    far = bn.reduce(with_clocks(1, apriori=1e8), "eliminate clock").equations
    near = bn.reduce(with_clocks(0), "eliminate clock").equations
    with pytest.warns(bn.BlocknormWarning, match="v'Pv has cancelled|l'Pl"):
        moved = through(bn.set_apriori(far, "x", 0.0))
        str(bn.solve(bn.stack([near, moved])).sigma0)


def test_one_cancelled_part_does_not_count_as_zero():
    def factor(keep, offset):
        noise, x = np.random.default_rng(0).normal(size=(3, 50)), bn.Group("x", count=2)
        neq = bn.NormalEquations(x)
        for y, k, name in (noise[0], 0, "a"), (noise[1] + offset, 1, "a"), (noise[2], 0, "b"):
            neq.observe(y, x.at(k), name=name, keep=keep)
        return bn.estimate_variances(neq).factors["a"]

    close(factor(False, 2e6), factor(True, 2e6), 1e-2)
    with pytest.raises(bn.InputError, match="no residuals above rounding"):
        factor(False, 2e8)


def test_unnamed_constraints_keep_their_weight_in_a_stack():
    def stacked(name):
        return bn.stack(
            bn.constrain(with_clocks(seed, noise=10), "x", sigma=0.5, name=name) for seed in (0, 1)
        )

    ours, right = (bn.estimate_variances(stacked(name)) for name in (None, "prior"))
    assert ours.factors == pytest.approx(right.factors)
    close(ours.solution["x"], right.solution["x"])


def test_constraints_that_were_merged_are_told_of(through):
    tied = bn.constrain(with_clocks(0), "clock", sigma=1.0)
    merged = through(bn.reduce(tied, "eliminate clock").equations)
    with pytest.warns(bn.BlocknormWarning, match="in 'input 0', a reduction or a file has merged"):
        bn.estimate_variances(bn.stack([merged, with_clocks(1)]))


def test_a_file_of_constraints_alone_stays_one(through):
    datum = bn.constrain(bn.NormalEquations(bn.Group("x", size=3, apriori=0.0)), "x", sigma=0.1)
    assert [*bn.estimate_variances(bn.stack([with_clocks(0), through(datum)])).factors] == [
        "input 0"
    ]


def walked(values, sigma=0.1):
    D = np.diff(np.eye(len(values)), axis=0) / sigma
    return np.linalg.solve(np.eye(len(values)) + D.T @ D, values)


def test_neighbours_are_those_in_time_and_not_those_of_one_index(through):
    days = [measured(range(k, k + 4), times=hours(*range(k, k + 4))) for k in (4, 0)]
    tied = bn.constrain_relative(through(bn.stack(days)), "x", sigma=0.1)
    close(bn.solve(tied)["x"], np.roll(walked(np.arange(8.0)), 4))


def test_neighbours_keep_the_order_of_their_first_indices():
    rest = bn.fix(bn.NormalEquations(bn.Group("x", count=4)), bn.Selection(labels=[0, 2]))
    tied = bn.constrain_relative(bn.stack([rest, measured([0, 1, 4, 9])]), "x", sigma=0.1)
    close(bn.solve(tied)["x"], walked([0, 1, 4, 9])[[1, 3, 0, 2]])


def test_sites_without_labels_are_neighbours_of_themselves():
    days = [measured([k, 10 * k], times=hours(k, k)) for k in range(3)]
    solution = bn.solve(bn.constrain_relative(bn.stack(days), "x", sigma=0.1))
    close(solution["x"].reshape(3, 2), np.outer(walked(np.arange(3.0)), [1, 10]))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"times": hours(0, 1)}, {"times": hours(1, 2)}, "have different indices in two inputs"),
        ({"labels": ["A", "B"]}, {}, "has labels in one input and none in another"),
        ({"labels": [1, 2]}, {}, "has labels in one input and none in another"),
    ],
)
def test_an_index_that_stands_in_for_a_label_is_told_of(first, second, message):
    with pytest.warns(bn.BlocknormWarning, match=message):
        bn.stack([measured([1, 2], **first), measured([1, 2], **second)])


def test_an_invented_order_or_time_is_told_of(through):
    unordered = bn.stack([measured([1, 2], labels=[*"cd"]), measured([1, 2], labels=[*"ab"])])
    with pytest.warns(bn.BlocknormWarning, match="no input of its stack had all its blocks"):
        bn.constrain_relative(through(unordered), "x", sigma=1.0)
    a, b, c = (measured([k], labels=["A"], times=hours(k)) for k in range(3))
    merged = through(bn.stack([a, b], ignore_times="x"))
    with pytest.warns(bn.BlocknormWarning, match="kept only their first time"):
        bn.add_velocities(bn.stack([merged, c]), "x", epoch="2020-01-01")


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_a_stack_of_stacks_objects_to_what_one_stack_would(through):
    adopted = through(bn.stack([measured([1], units="m"), measured([1])]))
    with pytest.raises(bn.InputError, match="has no units in one system"):
        bn.stack([adopted, measured([1000], units="mm")])
    partly = bn.stack([measured([1], labels=["A"], apriori=5.0), measured([1], labels=["B"])])
    with pytest.warns(bn.BlocknormWarning, match="no a priori values in input 0"):
        bn.stack([through(partly), measured([1], labels=["B"], apriori=7.0)])


def test_the_weight_of_a_reduction_is_known_after_a_file(through):
    arcs = [with_clocks(0), with_clocks(1, noise=10)]
    right = bn.estimate_variances(bn.stack(arcs)).solution.std("clock_1")
    reductions = [bn.reduce(each, "eliminate clock") for each in arcs]
    weighted = bn.estimate_variances(bn.stack(through(r.equations) for r in reductions)).solution
    close(reductions[1].recover(bn.solve(through(weighted.equations))).std("clock"), right)
    notes = through(weighted.equations).metadata["reductions"].values()
    assert [each["weight"] < 0.1 for each in notes] == [False, True]
    if through.foreign:
        with pytest.warns(bn.BlocknormWarning, match="the weight is taken to be 1"):
            reductions[1].recover(bn.solve(through(weighted.equations, robbed=True)))


def test_a_removed_reduction_is_known_after_a_file(through):
    reduction = bn.reduce(with_clocks(0), "eliminate clock")
    rest = bn.remove(bn.stack([reduction.equations, with_clocks(1)]), "input 0")
    with pytest.raises(bn.InputError, match="were removed"):
        reduction.recover(bn.solve(through(rest)))


def test_recover_finds_a_block_whose_time_was_ignored(through):
    def reduced(hour, value):
        return bn.reduce(measured([value], labels=["A"], times=hours(hour)), "")

    a, b, other = reduced(1, 1.0), reduced(2, 1.0), reduced(2, 50.0)
    merged = through(bn.stack([a.equations, b.equations], ignore_times="x"))
    solution = bn.solve(bn.stack([other.equations, merged]))
    close([each.recover(solution)["x"] for each in (a, b, other)], [[1], [1], [50]])


def test_fixing_the_blocks_of_others_does_not_hinder_recovery():
    reduction = bn.reduce(measured([1], labels=["A"]), "")
    stacked = bn.stack([measured([2, 3], labels=["B", "A"]), reduction.equations])
    close(reduction.recover(bn.solve(bn.fix(stacked, bn.Selection(labels="B"))))["x"], [2])


def drifting(links=2, start=100.0):
    pulse = bn.Pulses(count=links, size=1, apriori=1.0)
    return bn.Chain("c", start=bn.InitialState(size=1, apriori=start), inputs=pulse, gain=2.0)


def test_a_chains_apriori_states(through):
    chain, y = drifting(), [0.1, 0.2, 0.3]
    neq = bn.NormalEquations(chain)
    neq.observe(y, chain.at([0, 1, 2]))
    right = np.add([100, 102, 104], y)
    close(bn.solve(neq).estimate("c"), right)
    reduction = bn.reduce(neq, "sweep pulse")
    last = bn.solve(bn.set_apriori(through(reduction.equations), "c", 90.0))
    close(last.estimate("c"), right[-1:])
    close(reduction.recover(last).estimate("c"), right)
    position = bn.Group("position", count=3, apriori=100.0)
    apart = bn.NormalEquations(chain, position)
    apart.observe(right - 100, position.at([0, 1, 2]))
    close(bn.solve(bn.transform(apart, position, chain.at([0, 1, 2]))).estimate("c"), right)


def add_links(stream, start):
    chunk = stream.chunk(chain := drifting(start=start))
    states = np.array(chunk.indices(chain))
    chunk.observe(states / 10, chunk.at(chain, states))
    stream.append(chunk)


def test_a_streams_apriori_state_moves_along(tmp_path):
    stream = bn.Stream("rapid", history=True)
    for start in 100.0, None, 7.0:  # the later ones only say that the chain goes on
        add_links(stream, start)
        stream.save(tmp_path / "a.bstream")
        stream = bn.Stream.resume(tmp_path / "a.bstream")
    close(stream.solution().estimate("c"), [112.6])
    close(stream.smooth().estimate("c"), 100 + 2.1 * np.arange(7))


def test_the_open_blocks_of_a_stream_keep_their_indices():
    stream = bn.Stream("sweep clock carry x")
    chunk = stream.chunk(bn.Group("x", count=2))
    chunk.observe([1.0, 5.0], chunk.at("x", [0, 1]))
    chunk.end("x", 0)
    stream.append(chunk)
    close(bn.solve(bn.stack([measured([2, 7]), stream.solution().equations]))["x"], [2, 6])


@pytest.mark.parametrize("folder", [False, True])
def test_arcs_tell_when_they_are_not_the_joint_solution(folder, tmp_path):
    def solve(*inputs, plan):
        with ThreadPoolExecutor(2) as pool:
            for _ in range(1 + folder):
                sources = [each.copy for each in inputs]
                yield lambda s=sources: bn.solve_arcs(
                    s, plan, pool, folder=tmp_path if folder else None
                )

    first, same, later = (with_clocks(k, labels=["A"], times=hours(k // 2)) for k in range(3))
    for run in solve(first, later, same, plan="eliminate clock x"):
        with pytest.warns(bn.BlocknormWarning, match="eliminates the shared group 'x'"):
            run()
    for run in solve(first, later, plan="eliminate clock x"):
        assert run().dof == 104
    for run in solve(measured([1], apriori=5.0), measured([2]), plan="auto"):
        with pytest.warns(bn.BlocknormWarning, match="adding arc 0.*no a priori values"):
            run()


def test_arcs_whose_groups_are_named_as_their_kind():
    joint = bn.stack([bn.stack([with_clocks(0), with_clocks(1)]), with_clocks(2)])
    close(bn.solve_arcs([joint.copy], "auto")["x"], bn.solve(joint)["x"])


def test_what_version_1_stored_of_reductions_still_recovers():
    """The file is `stack([a.equations, b.equations], weights=[4, 1])`, as 1.0.0 wrote it."""
    a, b = (bn.reduce(stored_arc(start), "sweep pulse") for start in (100.0, 200.0))
    solution = bn.solve(bn.load(STORED / "reductions1.bneq"))
    right = bn.solve(bn.stack([stored_arc(100.0), stored_arc(200.0)], weights=[4, 1]))
    for k, each in enumerate((a, b)):
        close(each.recover(solution).estimate("c"), right.estimate(f"c_{k}"))
        close(each.recover(solution).cofactor("c"), right.cofactor(f"c_{k}"))


def stored_arc(start):
    """Its sums are exact, so that its digest is the same on every processor."""
    chain, x = drifting(start=start), bn.Group("x")
    neq = bn.NormalEquations(chain, x)
    neq.observe([1.0, 2.0, 4.0, 3.0, 0.0], chain.at([0, 1, 2, 2, 1]), x.at(0, [1, 0, 0, 1, 2]))
    return neq


def test_version_2_opens():
    """The same stack with a third input that was removed again, as 1.1.0 wrote it."""
    neq = bn.load(STORED / "reductions2.bneq")
    right = bn.solve(bn.stack([stored_arc(100.0), stored_arc(200.0)], weights=[4, 1]))
    recovered = bn.reduce(stored_arc(100.0), "sweep pulse").recover(bn.solve(neq))
    close(recovered.estimate("c"), right.estimate("c_0"))
    close(recovered.cofactor("c"), right.cofactor("c_0"))
    with pytest.raises(bn.InputError, match="were removed"):
        bn.reduce(stored_arc(300.0), "sweep pulse").recover(bn.solve(neq))


def test_a_stream_of_1_0_0_gets_its_apriori_state_back_or_says_so(tmp_path):
    """Both were saved after two calls of `add_links(stream, 100.0)`."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    close(bn.Stream.resume(tmp_path / "apriori_history1.bstream").solution().estimate("c"), [108.4])
    with pytest.warns(bn.BlocknormWarning, match="does not hold the a priori value"):
        close(bn.Stream.resume(tmp_path / "apriori1.bstream").solution()["c"], [0.4])


@pytest.mark.parametrize("first_held", [True, False])
@pytest.mark.parametrize("sparse", [False, True])
def test_inherited_errors_do_not_grow_from_reduction_to_reduction(first_held, sparse):
    """Pairs of heights, of which each follows from the next as 3 h[0] - 2 h[1]. The weights sum
    to 1, so errors stay as they are, but their squares sum to 13.
    """

    def step(*labels):
        neq = bn.NormalEquations(pair := bn.Group("pair", size=2, labels=labels))
        k = np.arange(len(labels) - 1)
        neq.observe(np.ones((len(k), 2)), pair.at(k), pair.at(k + 1, [[-3.0, 2.0]] * 2))
        neq.observe(np.sin(labels[1:]), pair.at(k + 1, [1.0, -1.0]), sigma=0.1)
        return neq

    def held(label):
        neq = bn.NormalEquations(pair := bn.Group("pair", size=2, labels=[label]))
        neq.observe([[1.0, 2.0]], pair.at(0))
        return neq

    datum, neq = held(0 if first_held else 30), None
    for k in range(30):
        parts = [step(k, k + 1), *([neq] if k else [datum] * first_held)]
        plan = bn.Plan(bn.Selection("pair", labels=[k]), bn.Solve("superlu" if sparse else "dense"))
        neq = bn.reduce(bn.stack(parts), plan).equations
    if not first_held:
        with pytest.raises(bn.SingularError):
            bn.solve(neq)
        neq = bn.stack([neq, datum])
    whole = bn.solve(bn.stack([step(*range(31)), datum]))
    close(bn.solve(neq)["pair"][0], whole["pair"][30])
    close(bn.solve(neq).std("pair")[0], whole.std("pair")[30])
