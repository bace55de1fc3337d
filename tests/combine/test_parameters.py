"""Selecting, fixing, renaming, shifting and transforming equal the same change to the rows."""

import numpy as np
import pytest
import scipy.sparse as sp

import blocknorm as bn
from tests.combine.arcs import check_normals, check_problem, close, without_rows
from tests.problems import Problem, random_problem


def start(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, scale=2)
    return rng, problem, problem.neq if seed % 2 else without_rows(problem.neq)


def columns_of(problem, name, blocks=slice(None)):
    return problem.basis[name][blocks].any(axis=(0, 1))


@pytest.mark.parametrize("seed", range(24))
def test_fix(seed, tmp_path):
    rng, problem, neq = start(seed)
    name = rng.choice(["site", "global", "clock"])
    count = neq.group(name).count
    blocks = rng.permutation(count)[: rng.integers(count) + 1]
    free = ~columns_of(problem, name, blocks)
    sets = {key: (A[:, free], l, P) for key, (A, l, P) in problem.sets.items()}
    check_problem(bn.fix(neq, bn.Selection(name, labels=blocks)), sets, tmp_path)
    check_normals(neq, problem.sets)


@pytest.mark.parametrize("seed", range(16))
def test_set_apriori(seed, tmp_path):
    rng, problem, neq = start(seed)
    moved, step = neq, np.zeros(problem.n)
    for group in (group for group in problem.unknowns if group.count and rng.random() < 0.7):
        values = rng.normal(size=group.shape)
        step[columns_of(problem, group.name)] = values.ravel()
        moved = bn.set_apriori(moved, group.name, values)
        close(moved.group(group.name).apriori, values)
    sets = {key: (A, l - A @ step, P) for key, (A, l, P) in problem.sets.items()}
    check_problem(moved, sets, tmp_path)
    check_normals(neq, problem.sets)


@pytest.mark.parametrize("seed", range(24))
def test_transform(seed, tmp_path):
    rng, problem, neq = start(seed)
    old, other = neq.group("site"), neq.group("global")
    new = bn.Group("new", count=2, size=1, apriori=rng.normal(size=2))
    index, partial = (
        rng.integers(other.count, size=old.count),
        rng.normal(size=(*old.shape, other.size)),
    )
    D, offset = rng.normal(size=(old.count * old.size, 2)), rng.normal(size=old.shape)
    terms = new.design(D if seed % 4 < 2 else sp.csr_array(D)), other.at(index, partial)
    changed = bn.transform(neq, old, *terms, offset=offset)

    basis = Problem(*changed.groups).basis
    function = D @ basis["new"][:, 0] + np.vstack(partial @ basis["global"][index])
    T = np.vstack(
        [
            function if g is old else row
            for g in problem.unknowns
            for row in ([None] if g is old else basis[g.name])
        ]
    )
    step = np.zeros(problem.n)
    step[columns_of(problem, "site")] = D @ new.apriori + offset.ravel()
    sets = {key: (A @ T, l - A @ step, P) for key, (A, l, P) in problem.sets.items()}
    check_problem(changed, sets, tmp_path)
    check_normals(neq, problem.sets)


def test_transform_may_keep_the_group_and_add_a_bias(levelling):
    tied = bn.constrain(levelling, bn.Selection(labels="A"), sigma=1e-3)
    height = tied.group("height")
    biased = bn.transform(tied, height, height.at(np.arange(4)), bn.Group("bias").at(0))
    solution = bn.solve(bn.constrain(biased, "bias", sigma=1e-3, mean=0.5))
    close(solution["height"], bn.solve(tied)["height"] - 0.5)


@pytest.mark.parametrize("keep", [True, False])
def test_epoch_positions_to_position_and_velocity(keep):
    rng = np.random.default_rng(0)
    epoch, days = np.datetime64("2020-01-01"), np.array([-400, 0, 365, 900])
    position, velocity = 6e6 * rng.normal(size=(2, 3)), 0.03 * rng.normal(size=(2, 3))
    seen, inputs = np.empty((4, 2, 3)), []
    for k, day in enumerate(days):
        seen[k] = position + velocity * day / 365.25 + 0.002 * rng.normal(size=(2, 3))
        apriori = position + 0.05 * rng.normal(size=(2, 3))
        station = bn.Stations(
            labels=["X", "A"], times=[epoch + day] * 2, apriori=apriori, units="m"
        )
        inputs.append(bn.NormalEquations(station))
        inputs[k].observe(seen[k] - apriori, station.at([0, 1]), sigma=0.002, keep=keep)
    solution = bn.solve(bn.add_velocities(bn.stack(inputs), epoch="2020-01-01"))

    (slope, intercept), squares, *_ = np.polyfit(
        days / 365.25, (seen - position).reshape(4, 6), 1, full=True
    )
    close(solution.estimate("station") - position, intercept)
    close(solution.estimate(bn.Velocities), slope)
    close(solution.sigma0, np.sqrt(squares.sum() / 12) / 0.002, 1e-6)
    found = solution.equations.group("velocity")
    assert (found.labels, found.units, solution.dof) == (("X", "A"), ("m/y",) * 3, 12)


def test_selection():
    days = np.datetime64("2020-01-01") + np.arange(4)
    neq = bn.NormalEquations(
        bn.Stations(labels=["ALIC", "ALIC:B", "BRUX", "[X]"], times=days),
        bn.Clock(times=[0.0, 10.0, 20.0]),
        bn.Group("bias", labels=["ALIC"]),
    )

    def found(*groups, **options):
        return {k: v.tolist() for k, v in bn.Selection(*groups, **options).indices(neq).items()}

    assert found(bn.Clock, "bias") == {"clock": [0, 1, 2], "bias": [0]}
    assert found(labels="ALIC*") == {"station": [0, 1], "bias": [0]}
    assert found("station", labels=["[X]", "B?UX"]) == {"station": [2, 3]}
    assert found("station", exclude="*:B", end="2020-01-04") == {"station": [0, 2]}
    assert found(start=10) == found("clock", labels=[1, 2]) == {"clock": [1, 2]}
    assert found("clock", start=30) == {}
    assert bn.Plan(bn.Selection("a", start=1)) == bn.Plan(bn.Selection("a", start=1.0))
    assert repr(bn.Selection("a", labels="b*")) == "Selection('a', labels=('b*',))"


def test_rename(levelling):
    renamed = bn.rename(levelling, "height", name="level", labels={"A": "Z"})
    assert renamed.group("level").labels == ("Z", "B1", "B2", "C")
    assert levelling.group("height").labels[0] == "A"
    close(renamed.to_scipy()[0].toarray(), levelling.to_scipy()[0].toarray())


def test_renaming_the_parts_of_a_chain():
    problem = random_problem(np.random.default_rng(3), transition="rotation")
    neq = bn.rename(bn.rename(problem.neq, "chain0_in", name="kick"), "chain0", name="path")
    assert neq.group("path").inputs.name == "kick"
    close(bn.solve(neq)["path"], bn.solve(problem.neq)["chain0"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda neq: bn.fix(neq, "depth"), "unknown group 'depth'"),
        (lambda neq: bn.fix(neq, bn.Selection(labels="D*")), r"no label of 'height' matches 'D\*'"),
        (lambda neq: bn.fix(neq, bn.Selection(exclude="*")), "selects nothing"),
        (lambda neq: bn.fix(neq, bn.Selection("height", start=0)), "'height' has no times"),
        (lambda neq: bn.Selection(start="noon"), "start must be seconds or a date"),
        (lambda neq: bn.rename(neq, "height", labels={"D": "E"}), "has no label 'D'"),
        (lambda neq: bn.set_apriori(neq, "height", [1, 2]), "apriori of 'height' has shape"),
        (lambda neq: bn.set_apriori(neq, "height", np.nan), "must be finite"),
        (lambda neq: bn.transform(neq, "height"), "needs terms"),
        (lambda neq: bn.transform(neq, "height", bn.Group("a").at([0, 0])), "has 2 rows"),
        (lambda neq: bn.add_velocities(neq, "height", epoch=0), "has no times"),
    ],
)
def test_bad_input(levelling, call, message):
    with pytest.raises(bn.InputError, match=message):
        call(levelling)


def test_a_chain_keeps_its_parts():
    neq = random_problem(np.random.default_rng(3), transition="rotation").neq
    with pytest.raises(bn.InputError, match="'chain0_start' is part of a chain"):
        bn.fix(neq, "chain0_start")
    with pytest.raises(bn.InputError, match="follow from its start"):
        bn.set_apriori(neq, "chain0", 0.0)
