"""Splitting a problem, reducing, stacking and recovering equals the joint solve."""

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import SITES, check_arc, check_normals, close, split_problem

PLANS = [
    "",
    "eliminate clock",
    "eliminate clock; sweep pulse; solve",
    "eliminate clock pulse",
    "sweep pulse carry clock; eliminate orbit",
]


@pytest.mark.parametrize("seed", range(30))
def test_split_reduce_stack_recover(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weights = rng.choice([1, 0.3, 4], size=rng.integers(1, 5))
    joint, arcs = split_problem(rng, weights, keep=bool(seed % 3))
    reductions = [bn.reduce(arc.neq, rng.choice(PLANS)) for arc in arcs]
    parts = [reduction.equations for reduction in reductions]
    if seed % 2:
        for k, each in enumerate(parts):
            bn.save(each, tmp_path / "arc.bneq")
            parts[k] = bn.load(tmp_path / "arc.bneq")
    if len(parts) > 2:
        halves = [bn.stack(parts[s], weights=weights[s] / 2) for s in (slice(2), slice(2, None))]
        stacked = bn.stack(halves, weights=[2, 2])
    else:
        stacked = bn.stack(parts, weights=weights)
    assert stacked.count == joint.neq.count
    if seed % 4 < 2:
        solution = bn.solve(stacked)
    else:
        again = bn.reduce(stacked, "eliminate clock field")
        solution = again.recover(bn.solve(again.equations))
    for k, (arc, reduction) in enumerate(zip(arcs, reductions, strict=True)):
        recovered = reduction.recover(solution)
        (A, l, P), x, Q = check_arc(recovered, arc, k, joint)
        if seed % 3:
            close(recovered.residuals(f"arc{k}"), A @ x - l)
            close(recovered.redundancy(f"arc{k}"), 1 - np.diag(A @ Q @ A.T @ P))


@pytest.mark.parametrize("seed", range(10))
def test_rows_survive_a_stack(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weights = [1, 0.5, 3]
    joint, arcs = split_problem(rng, weights)
    bn.save(bn.stack([arc.neq for arc in arcs], weights=weights), tmp_path / "stack.bneq")
    solution, right = bn.solve(bn.load(tmp_path / "stack.bneq"), refine=True), bn.solve(joint.neq)
    joint.check(right)
    assert sorted(solution.equations.group("station").labels) == list(SITES)
    close(solution.sigma0, right.sigma0)
    for k in range(3):
        close(solution[f"clock_{k}"], right[f"clock{k}"])
        close(solution.std(f"orbit_{k}"), right.std(f"orbit{k}"))
        close(solution.residuals(f"arc{k}"), right.residuals(f"set{3 * k}"))
        close(solution.redundancy(f"arc{k}"), right.redundancy(f"set{3 * k}"))


def measured(values, name="point", **options):
    """Equations that observe each parameter of one group once."""
    values = np.array(values, float)
    size = values.shape[1] if values.ndim == 2 else 1
    group = bn.Group(name, count=len(values), size=size, **options)
    neq = bn.NormalEquations(group)
    neq.observe(values, group.at(np.arange(len(values))))
    return neq


def dates(*days):
    return np.datetime64("2020-01-01") + np.array(days)


def test_epochs_stay_apart_unless_they_are_ignored():
    first = measured([1, 2, 3], labels=["A", "B", "A"], times=dates(0, 0, 1), apriori=[0, 0, 1])
    second = measured([7], labels=["A"], times=dates(2))
    assert bn.stack([first, second]).unknowns == 4
    reduction = bn.reduce(second, "")
    solution = bn.solve(bn.stack([first, reduction.equations], ignore_times="point"))
    close(solution.estimate("point"), [4, 2])
    close([solution.dof, solution.vpv], [2, 18])
    close(reduction.recover(solution)["point"], [4])


@pytest.mark.parametrize("keep", [True, False])
def test_merging_blocks_that_are_tied_to_each_other(keep):
    rng = np.random.default_rng(0)
    point = bn.Group("point", size=2, labels=["A", "B", "A"], times=dates(0, 0, 1))
    neq, A, l = bn.NormalEquations(point), rng.normal(size=(9, 6)), rng.normal(size=9)
    neq.observe(l, point.design(A), keep=keep)
    merged = np.hstack([A[:, :2] + A[:, 4:], A[:, 2:4]])
    check_normals(bn.stack([neq], ignore_times=point), {1: (merged, l, np.eye(9))})


def test_components_are_united():
    plane = measured([[1, 2]], components=["x", "y"], units="m")
    upright = measured([[5000, 4000]], components=["z", "y"], units="mm")
    solution = bn.solve(bn.stack([plane, upright], weights=[1, 1e-6]))
    assert solution.equations.group("point").units == ("m", "m", "mm")
    close(solution["point"], [1, 3, 5000])


@pytest.mark.parametrize(
    ("unit", "other", "ratio"),
    [
        ("m/y", "mm/y", 1e3),
        ("rad", "mas", 206264806.247),
        ("s", "ms", 1e3),
        ("m/y", "m/d", 1 / 365.25),
    ],
)
def test_units_are_converted(unit, other, ratio):
    inputs = (
        measured([1], units=unit, apriori=0.0),
        measured([ratio], units=other, apriori=2 * ratio),
    )
    close(bn.solve(bn.stack(inputs, weights=[1, ratio**-2])).estimate("point"), [2])


def test_a_repeated_identity_stays_distinct():
    twice = measured([1, 2], labels=["A", "A"])
    close(bn.solve(bn.stack([twice, measured([3], labels=["B"])]))["point"], [1, 2, 3])
    with pytest.raises(bn.InputError, match=r"point\[A\] occurs several times"):
        bn.stack([twice, measured([3], labels=["A"])])


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_names_and_metadata():
    a, b, c = (bn.reduce(measured([k]), "").equations for k in range(3))
    a.metadata = {"sites": {"A": [1]}, "factor": 1.0, "agency": "X"}
    b.metadata = {"sites": {"B": [2]}, "factor": 2.0, "agency": "Y"}
    pair = bn.stack([a, b])
    assert pair.metadata == {"sites": {"A": [1], "B": [2]}, "agency": "X"}
    pair.metadata["sites"]["A"].append(0)
    assert a.metadata["sites"] == {"A": [1]}
    assert bn.stack([pair, c, pair]).names == tuple(f"input {k}" for k in range(5))
    named = bn.stack([a, b, c], names=["ours", "theirs", "ours"])
    assert named.names == ("ours", "theirs")
    close(bn.solve(bn.remove(named, "theirs")).vpv, 2)


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (measured([1], units="s"), {}, "'point' is in 'm' in one system and in 's'"),
        (measured([1], times=dates(0)), {}, "'point' has no times in one system and dates"),
        (measured([[1, 2]]), {}, "components of 'point' cannot be matched"),
        (measured([1]), {"weights": [1]}, "1 weights for 2 inputs"),
        (measured([1]), {"weights": [1, 0]}, "weight 1 must be one positive number"),
        (measured([1]), {"ignore_times": "station"}, "'station' matches no shared group"),
        ("day.snx", {}, "expected NormalEquations"),
    ],
)
def test_conflicts_are_refused(second, options, message):
    with pytest.raises(bn.InputError, match=message):
        bn.stack([measured([1], units="m"), second], **options)


def test_recovery_without_metadata():
    reductions = [bn.reduce(measured([k], local=True), "") for k in (1, 2)]
    for each in reductions:
        each.equations.metadata.clear()
    alone = bn.stack([reductions[0].equations, measured([5], "other")])
    close(reductions[0].recover(bn.solve(alone))["point"], [1])
    both = bn.solve(bn.stack(each.equations for each in reductions))
    close([each.recover(both)["point"] for each in reductions], [[1], [2]])


def test_recovery_refuses_what_it_cannot_find():
    reduction = bn.reduce(measured([1, 2], labels=["A", "B"]), "")
    neq = reduction.equations
    point, second = neq.group("point"), bn.Selection(labels="B")
    other = measured([3, 4], labels=["A", "B"])
    for changed, message in (
        (measured([1], labels=["A"]), r"lacks point\[B\]"),
        (bn.stack([bn.fix(neq, second), other]), "lacks 'point'"),
        (bn.stack([bn.reduce(neq, second).equations, other]), "lacks 'point'"),
        (bn.transform(neq, point, point.at([0, 1], 2.0)), "lacks 'point'"),
        (bn.rename(neq, point, labels={"A": "B", "B": "A"}), "lacks 'point'"),
        (bn.remove(bn.stack([neq, other]), "input 0"), "removed"),
    ):
        with pytest.raises(bn.InputError, match=message):
            reduction.recover(bn.solve(changed))
    close(reduction.recover(bn.solve(bn.rename(neq, point, name="mark")))["point"], [1, 2])


def test_recovery_straight_from_a_stack_that_was_reduced():
    weights = [2, 0.5]
    joint, arcs = split_problem(np.random.default_rng(0), weights)
    reductions = [bn.reduce(arcs[0].neq, "eliminate clock"), bn.reduce(arcs[1].neq, "")]
    stacked = bn.stack([each.equations for each in reductions], weights=weights)
    solution = bn.solve(bn.reduce(stacked, "eliminate clock").equations)
    check_arc(reductions[0].recover(solution), arcs[0], 0, joint)
    with pytest.raises(bn.InputError, match="Recover from a later reduction first"):
        reductions[1].recover(solution)


def test_missing_apriori_values_count_as_zeros_with_a_warning():
    inputs = [bn.NormalEquations(bn.Group("height", apriori=value)) for value in (100.0, None)]
    for neq in inputs:
        neq.observe([0.1], neq.group("height").at(0))
    with pytest.warns(bn.BlocknormWarning, match="'height' has no a priori values in input 1"):
        close(bn.solve(bn.stack(inputs)).estimate("height"), 50.1)
