"""Every kind of solution with every method, against dense NumPy.

A new way to make a solution needs a line in `KINDS`, and a new method needs one in `METHODS`.
"""

import functools
import itertools
import pickle
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from threadpoolctl import threadpool_limits

import blocknorm as bn
from tests import dense
from tests.campaigns import CYCLE, Arc, World, combined, shared_functions, value_of
from tests.dense import Batch, Dense, by_name, conditions
from tests.expected import Expected, assert_within
from tests.problems import HAS_CHOLMOD, NumPyBackend, SomeBlocks

TOLERANCE = 1e-7
TIGHT = 1e-7
NO_ROWS = "rows|nothing is named"


@dataclass
class Case:
    """Equations, and once they are solved their solution, with all that the dense answer needs."""

    neq: bn.NormalEquations
    batches: list  # of the whole problem
    own: dict  # the rows that give the local groups
    apriori: dict  # by parameter
    world: World
    solution: bn.Solution = None
    named: dict = field(default_factory=dict)  # the batches whose residuals the solution has
    no_rows: str = NO_ROWS  # what it says if it is asked for the others
    alone: list = None  # the batches of its `equations`, if those are not the whole problem
    has_equations: bool = True
    sigma0: float = None
    plan: str = None  # if a plan was given as text


# Problems


def arc(world=None, **options):
    world = world or World(np.random.default_rng(1), size=2, dated=True)
    made = Arc(world, **{"sites": 5, "epochs": 8} | options)
    return Case(made.equations(), made.batches(), made.own(), made.apriori, world)


def no_chain(**options):
    return arc(state=0, **options)


def network(count=12):
    """A ring of baselines with some chords, and no datum."""
    world = World(np.random.default_rng(2), size=3, dated=False)
    rng, every = world.rng, np.arange(count)
    apriori = rng.normal(0, 10, (count, 3))
    site = bn.Stations("site", labels=[f"P{k}" for k in every], apriori=apriori, units="m")
    i = np.append(every, every[::3])
    j = (i + np.where(np.arange(len(i)) < count, 1, 5)) % count
    roots = np.eye(3) + np.tril(rng.normal(0, 0.5, (len(i), 3, 3)), -1)
    l, neq = rng.normal(size=(len(i), 3)), bn.NormalEquations(site)
    weight = np.linalg.inv(roots @ roots.mT)
    neq.observe(l, site.at(j), site.at(i, -1.0), weight=weight, name="baselines")
    E = shared_functions(site)
    rows = [
        E[b][c] | combined([-1], [E[a][c]]) for a, b in zip(i, j, strict=True) for c in range(3)
    ]
    keys = [key for block in E for row in block for key in row]
    batch = Batch("baselines", rows, l + apriori[j] - apriori[i], roots)
    return Case(neq, [batch], {}, dict(zip(keys, apriori.ravel(), strict=True)), world)


def rows_of(case, name):
    return case.own.get(name) or shared_functions(case.neq.group(name))


def held(case, sigma, *terms, name=None, error=0.0):
    """With a constraint that the truth nearly obeys. A term is (group, block, partial)."""
    factors = np.concatenate([partial for *_, partial in terms])
    row = combined(factors, itertools.chain(*(rows_of(case, g)[k] for g, k, _ in terms)))
    value, name = value_of(row, case.world.truth) + error, name or f"held {len(case.batches)}"
    made = [case.neq.group(g).at([k], [partial]) for g, k, partial in terms]
    mean = [value - value_of(row, case.apriori)]
    neq = bn.constrain_linear(case.neq, mean, *made, sigma=sigma, name=name)
    return replace(case, neq=neq, batches=[*case.batches, conditions(name, [row], value, sigma)])


def simple(case, sigma=0):
    """Rows that fix a parameter or tie two. Some are on parameters that a reduction eliminates."""
    case = held(case, sigma, ("site", 0, [0, 1]), error=0.01)
    case = held(case, sigma, ("site", 1, [1, 0]), ("site", 2, [-2, 0]), error=0.01)
    return held(case, sigma, ("clock", 1, [1]), ("clock", 5, [-1]), error=0.01)


def general(case, sigma=0):
    """Rows over many parameters, shared and local."""
    case = held(case, sigma, ("site", 3, [1, 2]), ("site", 4, [-1, 1]), ("field", 0, [1]))
    case = held(case, sigma, ("clock", 2, [1]), ("clock", 3, [2]), ("site", 1, [1, -1]))
    if "walk" in case.own:
        case = held(case, sigma, ("walk", 4, [1, 0.5]), ("field", 1, [1]), error=0.01)
    return case


def tight(case):
    return general(case, TIGHT)


def mixed(case):
    return tight(simple(case))


def zero_mean(case, sigma=0):
    """The datum of an arc without a survey."""
    return held(case, sigma, *(("site", k, [1, 0]) for k in range(5)))


def inner(case, sigma=0):
    rows = [combined(np.ones(len(each)), each) for each in zip(*rows_of(case, "site"), strict=True)]
    rows = [combined([1 / len(row)], [row]) for row in rows]
    batch = conditions("datum", rows, [value_of(row, case.apriori) for row in rows], sigma)
    neq = bn.constrain_datum(case.neq, "site", translation=sigma)
    return replace(case, neq=neq, batches=[*case.batches, batch])


def observed_tightly(case):
    """A tie among the observations, where it is not known to be a constraint."""
    site, E = case.neq.group("site"), rows_of(case, "site")
    row = combined([1, -1], [E[0][0], E[1][1]])
    value, neq = value_of(row, case.world.truth), case.neq.copy()
    terms = site.at([0], [[1, 0]]), site.at([1], [[0, -1]])
    neq.observe([value - value_of(row, case.apriori)], *terms, sigma=TIGHT, name="tie")
    return replace(case, neq=neq, batches=[*case.batches, conditions("tie", [row], value, TIGHT)])


def loose_total(case):
    """A parameter that only an exact condition determines, beside a very loose prior."""
    total = bn.Group("total", count=1, apriori=[0.0])
    extra, row = bn.NormalEquations(total), shared_functions(total)[0][0]
    extra.constrain(total, sigma=1e5, name="loose")
    case.world.truth |= dict.fromkeys(row, 0.0)
    case = replace(
        case,
        neq=bn.stack([case.neq, extra]),
        batches=[*case.batches, conditions("loose", [row], 0.0, 1e5)],
        apriori=case.apriori | dict.fromkeys(row, 0.0),
    )
    return held(case, 0, ("total", 0, [1]), ("field", 0, [-1]), ("field", 1, [-1]))


def through_file(case, suffix):
    with tempfile.TemporaryDirectory() as folder:
        bn.save(case.neq, Path(folder, f"a.{suffix}"))
        neq = bn.load(Path(folder, f"a.{suffix}"))
    return replace(case, neq=neq, batches=[replace(b, kept=suffix == "bneq") for b in case.batches])


# Ways to a solution


def solved(case, plan="auto", **options):
    solution = bn.solve(case.neq, plan, **options)
    named, sigma0 = by_name(case.batches), options.get("sigma0")
    return replace(case, solution=solution, named=named, sigma0=sigma0, plan=plan)


def with_idle_site(make):
    with pytest.warns(bn.BlocknormWarning, match="touch"):
        return make()


def rescheduled(case):
    """By a schedule that has already solved other values."""
    other = bn.reweight(case.neq, {"phase 0": 0.01})
    schedule = bn.analyze(other, "rapid")
    schedule.solve(other).std("clock")
    return replace(case, solution=schedule.solve(case.neq), named=by_name(case.batches))


def edited(case, plan="auto"):
    """From the factor of equations that lack its last tie."""
    earlier = bn.solve(case.neq, plan)
    case = held(case, 0.3, ("site", 0, [1, 0]), ("clock", 3, [-1]), error=0.1)
    return replace(solved(case, plan, like=earlier), plan=None)


def correlated(case):
    """With a series of the sites' first components. To the oracle it is one long vector."""
    site, index, neq = case.neq.group("site"), np.arange(12) % 4, case.neq.copy()
    rows = [rows_of(case, "site")[k][0] for k in index]
    values = np.array([value_of(row, case.world.truth) for row in rows]) + np.sin(index + 1)
    P = bn.autoregressive(np.arange(12) % 3, 0.8)
    l = values - [value_of(row, case.apriori) for row in rows]
    neq.observe(l, site.at(index, [1, 0]), weight=P, name="series")
    batch = Batch(
        "series", rows, values[None], np.linalg.cholesky(np.linalg.inv(P.toarray()))[None]
    )
    return replace(case, neq=neq, batches=[*case.batches, batch])


def pickled(case):
    return replace(case, solution=pickle.loads(pickle.dumps(case.solution)))


def weighted(case, factor):
    batches = [replace(batch) for batch in case.batches]
    for batch in batches:
        batch.reweight(factor)
    return batches


def stacked(case):
    other = arc(case.world, unit="mm")
    own = {f"{name}_{k}": E for k, each in enumerate([case, other]) for name, E in each.own.items()}
    neq = bn.stack([case.neq, other.neq], weights=[4, 0.25])
    batches = weighted(case, 4) + weighted(other, 0.25)
    return solved(Case(neq, batches, own, other.apriori | case.apriori, case.world))


def reduced(case, plan="rapid"):
    """The solution of the reduced equations themselves."""
    own = {"walk": case.own["walk"][-1:]}
    return replace(case, solution=bn.solve(bn.reduce(case.neq, plan).equations), own=own)


def recovered(case, *plans, weight=None, **options):
    """After one reduction for each plan; with a weight, from a stack with another arc."""
    reductions, neq, batches, mine = [], case.neq, case.batches, case.batches
    for plan in plans:
        reductions.append(bn.reduce(neq, plan))
        neq = reductions[-1].equations
    if weight:
        other, mine = arc(case.world, unit="mm"), weighted(case, weight)
        neq = bn.stack([bn.reduce(other.neq, "rapid").equations, neq], weights=[1, weight])
        batches = other.batches + mine
    solution = bn.solve(neq, **options)
    for reduction in reversed(reductions):
        solution = reduction.recover(solution)
    case = replace(case, batches=batches, alone=mine, sigma0=options.get("sigma0"))
    return replace(case, solution=solution, named=by_name(mine))


def of_arcs(case, index=None):
    """The shared solution of three arcs, or that of the first of them."""
    others = [arc(case.world), arc(case.world, unit="mm")]
    shared = bn.solve_arcs([each.neq.copy for each in [case, *others]], "rapid")
    whole = replace(case, batches=case.batches + others[0].batches + others[1].batches)
    if index is None:
        return replace(whole, solution=shared, own={})
    named = by_name(case.batches)
    return replace(whole, solution=shared.arc(index), named=named, alone=case.batches)


def tie_as_an_arc(case):
    """The arc of a tight tie observes neither of the parameters that it ties."""
    other = bn.NormalEquations(case.neq.group("site"), case.neq.group("field"))
    other.observe([0.3], other.group("field").at([0]), name="field")
    row = rows_of(case, "field")[0][0]
    batch = conditions("field", [row], value_of(row, case.apriori) + 0.3, 1)
    tie = replace(case, neq=other, batches=[batch])
    tie = held(tie, TIGHT / 100, ("site", 0, [1, 0]), ("site", 1, [-1, 0]))
    solution = bn.solve_arcs([case.neq.copy, tie.neq.copy], "rapid")
    return replace(case, solution=solution, batches=case.batches + tie.batches, own={})


def streamed(smooth, plan="rapid", resume=False, **options):
    world = World(np.random.default_rng(3), size=2, dated=True)
    made, stream = Arc(world, sites=5, epochs=8, **options), bn.Stream(plan, history=smooth)
    for first, last in itertools.pairwise([0, 2, 3, 6, 8]):
        made.feed(stream, first, last)
        if resume:
            with tempfile.TemporaryDirectory() as folder:
                stream.save(Path(folder, "a.bstream"))
                stream = bn.Stream.resume(Path(folder, "a.bstream"))
    case = Case(None, made.batches(), made.own(), made.apriori, world)
    if smooth:
        named = by_name(case.batches)
        return replace(case, solution=stream.smooth(), named=named, has_equations=False)
    return replace(case, solution=stream.solution(), own=made.still_open())


def expected_of(case):
    answer = Dense(case.batches)
    assert not answer.singular and not answer.contradictory
    return Expected(case.solution, answer, case.own, case.named, TOLERANCE, case.sigma0)


def fixed(case, **options):
    found = bn.fix_integers(case.solution, "ambiguity", cycle=CYCLE, **options)
    batch = expected_of(case).fixed_integers(found)
    for row, value in zip(batch.rows, batch.values[:, 0], strict=True):
        assert value == pytest.approx(value_of(row, case.world.truth))
    case = replace(case, solution=found.solution, batches=[*case.batches, batch])
    if not case.has_equations:
        return replace(case, named={}, no_rows="only before integers are fixed")
    alone = case.alone and [*case.alone, batch]
    named = case.named | {"integers": [*case.named.get("integers", []), batch]}
    return replace(case, named=named, alone=alone)


def snooped(case):
    found = bn.snoop(case.neq, sigma0=1)
    tested = by_name([batch for batch in case.batches if not batch.constraint])
    rejected = dense.snoop(case.batches, tested, 3.29, sigma0=1)
    assert {name: rows.tolist() for name, rows in found.outliers.items()} == rejected
    assert len(found.outliers["code 0"]) >= 2
    dense.remove(tested, rejected)
    return replace(case, solution=found.solution, named=by_name(case.batches), sigma0=1)


def robust(case):
    found = bn.solve_robust(case.neq, sigma0=1)
    assert found.weights["code 0"].min() < 0.2
    for batch in case.batches:
        if not batch.constraint:
            batch.reweight(found.weights[batch.name].reshape(len(batch.values), -1, 1))
    return replace(case, solution=found.solution, named=by_name(case.batches), sigma0=1)


def with_variances(case):
    found = bn.estimate_variances(case.neq, names=["code 0", "phase 0"])
    for batch in case.batches:
        batch.reweight(1 / found.factors.get(batch.name, 1))
    return replace(case, solution=found.solution, named=by_name(case.batches))


SOME_SITES = bn.Selection("site", index=[1, 3])
KINDS = {
    "plain": lambda: solved(no_chain()),
    "plain, a priori sigma0": lambda: solved(no_chain(), sigma0=2),
    "plain, in millimetres": lambda: solved(no_chain(unit="mm"), "eliminate clock; solve"),
    "plain, no rows": lambda: solved(no_chain(keep=False)),
    "plain, refined": lambda: solved(no_chain(), refine=True),
    "idle site": lambda: with_idle_site(lambda: solved(arc(idle=True))),
    "own step": lambda: solved(arc(), bn.Plan(SomeBlocks("clock", 0), bn.Solve())),
    "own backend": lambda: solved(arc(), bn.Plan(bn.Eliminate("clock"), bn.Solve(NumPyBackend()))),
    "swept chain": lambda: solved(arc(), "rapid"),
    "swept chain, literal": lambda: solved(arc(), "literal"),
    "swept chain, refined": lambda: solved(arc(), "rapid", refine=True),
    "swept chain, superlu": lambda: solved(arc(), "eliminate clock; sweep pulse; solve superlu"),
    "expanded chain, dense": lambda: solved(arc(), "conventional"),
    "expanded chain, superlu": lambda: solved(arc(), "superlu"),
    "expanded chain, cholmod": lambda: solved(arc(), "cholmod"),
    "sparse form, superlu": lambda: solved(arc(), "superlu_sparse"),
    "sparse form, cholmod": lambda: solved(arc(), "cholmod_sparse"),
    "sparse form, conditions": lambda: solved(general(simple(arc())), "superlu_sparse"),
    "schedule": lambda: rescheduled(arc()),
    "schedule, conditions": lambda: rescheduled(mixed(arc())),
    "substituted": lambda: solved(simple(arc()), "rapid"),
    "substituted, twice over": lambda: solved(simple(simple(arc()))),
    "substituted, superlu": lambda: solved(simple(arc()), "superlu"),
    "bordered": lambda: solved(general(arc()), "rapid"),
    "bordered, twice over": lambda: solved(general(general(arc()))),
    "bordered, expanded": lambda: solved(general(arc()), "conventional"),
    "bordered, cholmod": lambda: solved(general(arc()), "cholmod"),
    "bordered, refined": lambda: solved(general(simple(arc())), refine=True),
    "bordered, idle site": lambda: with_idle_site(lambda: solved(general(arc(idle=True)))),
    "bordered, loose prior": lambda: solved(loose_total(arc())),
    "free arc": lambda: solved(zero_mean(arc(survey=False)), "rapid"),
    "free network": lambda: solved(inner(network())),
    "free network, soft": lambda: solved(inner(network(), 0.1)),
    "free network, tight": lambda: solved(inner(network(), TIGHT)),
    "free network, dense rows": lambda: solved(inner(network(170), 0.1)),
    "tight ties": lambda: solved(simple(arc(), TIGHT), "rapid"),
    "tight rows": lambda: solved(tight(arc()), "rapid"),
    "tight and exact": lambda: solved(mixed(arc())),
    "tight and exact, refined": lambda: solved(mixed(arc()), refine=True),
    "tight observation, refined": lambda: solved(observed_tightly(arc()), refine=True),
    "edited": lambda: edited(no_chain()),
    "edited, swept": lambda: edited(arc(), "rapid"),
    "edited, no rows": lambda: edited(arc(keep=False), "superlu_sparse"),
    "edited, integers": lambda: fixed(edited(arc())),
    "correlated": lambda: solved(correlated(arc())),
    "correlated, conditions": lambda: solved(mixed(correlated(arc())), refine=True),
    "correlated, recovered": lambda: recovered(general(correlated(arc())), "rapid", weight=4),
    "correlated, integers": lambda: fixed(solved(correlated(arc()))),
    "stack": lambda: stacked(arc()),
    "stack, conditions": lambda: stacked(mixed(arc())),
    "reduced": lambda: reduced(arc()),
    "reduced, conditions": lambda: reduced(mixed(arc())),
    "recovered": lambda: recovered(arc(), "rapid"),
    "recovered, chain left": lambda: recovered(arc(), "eliminate clock", sigma0=2),
    "recovered, twice": lambda: recovered(arc(), "rapid", SOME_SITES),
    "recovered, weighted stack": lambda: recovered(arc(), "rapid", weight=4),
    "recovered, substituted": lambda: recovered(simple(arc()), "rapid"),
    "recovered, bordered": lambda: recovered(general(arc()), "rapid"),
    "recovered, free arc": lambda: recovered(zero_mean(arc(survey=False)), "rapid"),
    "recovered, tight": lambda: recovered(tight(arc()), "rapid"),
    "recovered, tight and exact": lambda: recovered(mixed(no_chain()), SOME_SITES),
    "recovered, less tight and exact": lambda: recovered(
        general(held(no_chain(), 0, ("site", 1, [1, 1]), ("site", 0, [1, 2])), 1e-6), SOME_SITES
    ),
    "recovered, conditions in a stack": lambda: recovered(mixed(arc()), "rapid", weight=0.25),
    "recovered, loose prior": lambda: recovered(loose_total(arc()), "eliminate clock total"),
    "filter": lambda: streamed(smooth=False),
    "filter, resumed": lambda: streamed(smooth=False, resume=True),
    "smoothed": lambda: streamed(smooth=True),
    "smoothed, resumed": lambda: streamed(smooth=True, resume=True),
    "smoothed, no rows": lambda: streamed(smooth=True, keep=False),
    "smoothed, idle site": lambda: with_idle_site(lambda: streamed(smooth=True, idle=True)),
    "arcs": lambda: of_arcs(arc()),
    "arcs, conditions": lambda: of_arcs(mixed(arc())),
    "arcs, one of them a tight tie": lambda: tie_as_an_arc(arc()),
    "one of the arcs": lambda: of_arcs(arc(), 0),
    "one of the arcs, conditions": lambda: of_arcs(mixed(arc()), 0),
    "integers, plain": lambda: fixed(solved(no_chain())),
    "integers, differences": lambda: fixed(solved(arc(), sigma0=1), differences=True),
    "integers, twice": lambda: fixed(fixed(solved(arc()), differences=True)),
    "integers, swept": lambda: fixed(solved(arc(), "rapid")),
    "integers, expanded": lambda: fixed(solved(arc(), "conventional")),
    "integers, sparse form": lambda: fixed(solved(arc(), "superlu_sparse")),
    "integers, refined": lambda: fixed(solved(arc(), refine=True)),
    "integers, substituted": lambda: fixed(solved(simple(arc()))),
    "integers, bordered": lambda: fixed(solved(general(arc()))),
    "integers, condition on them": lambda: fixed(
        solved(held(arc(), 0, *(("ambiguity", k, [np.sin(k + 1)]) for k in range(4))))
    ),
    "integers, tight": lambda: fixed(solved(tight(arc()))),
    "integers, recovered": lambda: fixed(recovered(arc(), "rapid", weight=4)),
    "integers, recovered with conditions": lambda: fixed(recovered(mixed(arc()), "rapid")),
    "integers, one of the arcs": lambda: fixed(of_arcs(arc(), 0)),
    "integers, filter": lambda: fixed(streamed(smooth=False)),
    "integers, smoothed": lambda: fixed(streamed(smooth=True)),
    "snooped": lambda: snooped(arc(blunders=2)),
    "snooped, conditions": lambda: snooped(mixed(arc(blunders=2))),
    "robust": lambda: robust(arc(blunders=2)),
    "variance components": lambda: with_variances(arc()),
    "from bneq": lambda: solved(through_file(arc(), "bneq")),
    "from bneq, conditions": lambda: solved(through_file(mixed(arc()), "bneq")),
    "from SINEX": lambda: solved(through_file(no_chain(), "snx")),
    "from Matrix Market": lambda: solved(through_file(no_chain(), "mtx")),
    "pickled": lambda: pickled(solved(mixed(arc()), "rapid")),
}


# Methods. Those that are not checked here are checked by `Expected`.


def apriori_of(case, right, group):
    if not group.local:
        return group.apriori
    return np.reshape([value_of(row, case.apriori) for row in right.rows[group.name]], group.shape)


def corrections(case, right):
    for group in right.groups:
        right.assert_values(case.solution[group.name], group, apriori_of(case, right, group))


def groups(case, right):
    names = [group.name for group in case.solution.groups]
    assert set(names) - {"site", "field", "total"} == set(case.own)
    assert all(name in case.solution for name in ["site", *names])
    assert "nothing" not in case.solution


def untouched(case, right):
    blocks = {}
    for group in right.groups:
        missing = np.isnan(right.values[group.name]).reshape(group.count, -1).any(axis=1)
        if missing.any():
            blocks[group.name] = np.flatnonzero(missing).tolist()
    assert {name: at.tolist() for name, at in case.solution.untouched.items()} == blocks


def cofactor(case, right):
    unknowns = [(g, slice(None)) for g in right.groups if not isinstance(g, bn.Chain)]
    right.assert_joint(right.sigma**2 * case.solution.cofactor(), unknowns)
    some = [(group, [group.count - 1, 0, group.count - 1]) for group in right.groups[::-1]]
    ours = case.solution.cofactor(*((group.name, index) for group, index in some))
    right.assert_joint(right.sigma**2 * ours, some)


def cross_covariance(case, right):
    """Many pairs and few go different ways."""
    rng = np.random.default_rng(0)
    for k, a in enumerate(right.groups):
        for b, count in (right.groups[k - 1], 2), (right.groups[k // 2], 20):
            i, j = rng.integers(a.count, size=count), rng.integers(b.count, size=count)
            ours = case.solution.cross_covariance((a.name, i), (b.name, j))
            right.assert_blocks(ours, (a, i), (b, j))


def error_ellipses(case, right):
    site = next(group for group in right.groups if group.name == "site")
    roots, pairs = right.roots["site"], np.array([[0, 1], [3, 1], [2, 4]])
    allowed = TOLERANCE * np.nanmax(right.std_of(site)) ** 2
    for given, root in (None, roots), (pairs, roots[pairs[:, 0]] - roots[pairs[:, 1]]):
        ours = bn.error_ellipses(case.solution, "site", pairs=given, geocentric=False)
        C, angle = root @ root.mT, np.radians(ours.azimuth)
        assert_within(ours.covariance, C, allowed)
        # The axes must give the horizontal covariance back.
        major = ours.major * np.array([np.sin(angle), np.cos(angle)])
        minor = ours.minor * np.array([np.cos(angle), -np.sin(angle)])
        axes = np.array([major, minor]).T
        assert_within(axes @ axes.mT, C[:, :2, :2], allowed)
        assert not (ours.major < ours.minor).any()


def global_test(case, right):
    ours, chi2 = case.solution.global_test(0.1), scipy.stats.chi2(right.dense.dof)
    statistic = right.dense.vpv / (case.sigma0 or 1) ** 2
    p_value = 2 * min(chi2.cdf(statistic), chi2.sf(statistic))
    limits = chi2.ppf([0.05, 0.95])
    assert ours[:5] == pytest.approx((statistic, right.dense.dof, *limits, p_value), rel=1e-5)
    assert ours.passed == bool(ours) == (p_value > 0.1)


def assert_table(table, case, right, groups):
    assert len(table["group"]) == sum(group.count * group.size for group in groups)
    for group in groups:
        own = np.asarray(table["group"] == group.name)
        index, correction, estimate, std = (
            np.asarray(table[column])[own].reshape(group.shape)
            for column in ("index", "correction", "estimate", "std")
        )
        np.testing.assert_array_equal(index.ravel(), np.arange(group.count).repeat(group.size))
        right.assert_values(correction, group, apriori_of(case, right, group))
        right.assert_values(estimate, group)
        right.assert_std(std, group)


def columns(case, right):
    unknowns = [group for group in right.groups if not isinstance(group, bn.Chain)]
    assert_table(case.solution.columns(), case, right, unknowns)


def to_pandas(case, right):
    table = case.solution.to_pandas()
    assert_table(table, case, right, right.groups)
    assert table.attrs["dof"] == right.dense.dof


def to_xarray(case, right):
    data = case.solution.to_xarray()
    for group in right.groups:
        estimate, correction, std = (
            data[group.name + suffix].values.reshape(group.shape)
            for suffix in ("", "_correction", "_std")
        )
        right.assert_values(estimate, group)
        right.assert_values(correction, group, apriori_of(case, right, group))
        right.assert_std(std, group)


def equations(case, right):
    if not case.has_equations:
        with pytest.raises(bn.InputError, match="never holds its whole normal equations"):
            _ = case.solution.equations
        return
    if case.solution.untouched:
        again = with_idle_site(lambda: bn.solve(case.solution.equations))
    else:
        again = bn.solve(case.solution.equations, refine="tie" in case.named)
    answer = Dense(case.alone) if case.alone else right.dense
    right = Expected(again, answer, case.own, {}, TOLERANCE)
    right.estimate()
    right.dof()


def condition(case, right):
    """It is that of the matrix that was factored, which is known here only in the plain case."""
    ours = case.solution.condition
    plain = case.plan and "walk" not in case.own and right.dense.sigmas.min() > TIGHT
    if plain and "datum" not in case.named:
        assert right.dense.condition() / 10 < ours < right.dense.condition() * 10
    else:
        assert 1 <= ours < (1e20 if "tie" in case.named else 1e10)


def backward_error(case, right):
    assert isinstance(case.solution.backward_error, float)
    assert 0 <= case.solution.backward_error < 1e-11


def in_unknowns(right):
    """The dense design matrix over the solution's touched unknowns, if these are all there are."""
    unknowns = [group for group in right.groups if not isinstance(group, bn.Chain)]
    E = right.dense.matrix([row for group in unknowns for row in right.rows[group.name]])
    touched = ~np.isnan(E[:, 0])
    whole = touched.sum() == E.shape[1]
    return unknowns, touched, right.dense.A @ np.linalg.inv(E[touched]) if whole else None


def log_determinant(case, right):
    A = in_unknowns(right)[2]
    if case.alone or not right.dense.sigmas.all():
        with pytest.raises(bn.InputError, match=r"exact conditions|recovered"):
            _ = case.solution.log_determinant
    elif A is not None:  # the largest rows first, or QR would lose the others
        A = np.linalg.solve(right.dense.F, A)
        R = scipy.linalg.qr(A[np.argsort(-abs(A).max(axis=1))], mode="r", pivoting=True)[0]
        assert case.solution.log_determinant == pytest.approx(2 * np.log(abs(R.diagonal())).sum())
    elif case.solution.equations.eliminated:  # its N is the inverse of its cofactors
        Q = np.vstack([right.roots[g.name].reshape(g.count * g.size, -1) for g in right.groups])
        expected = -2 * np.log(np.linalg.svd(Q / right.sigma)[1]).sum()
        assert case.solution.log_determinant == pytest.approx(expected)


def contribution(case, right):
    """x = G y, where G = Q A'P. The part of G A from some rows is Q times their N."""
    if not case.has_equations:
        with pytest.raises(bn.InputError, match="no stream holds"):
            case.solution.contribution("code 0")
        return
    (unknowns, touched, A), dense = in_unknowns(right), right.dense
    root = np.vstack([right.roots[g.name].reshape(g.count * g.size, -1) for g in unknowns])
    for name, batches in case.named.items():
        at = dense.rows_of(batches)
        if not dense.sigmas[at].all():
            with pytest.raises(bn.InputError, match="exact conditions"):
                case.solution.contribution(name)
        elif A is not None:
            ours, expected = case.solution.contribution(name), np.full(len(touched), np.nan)
            weighted_rows = np.linalg.solve(dense.F[np.ix_(at, at)], A[at])
            expected[touched] = np.sum(root[touched][:, at] * weighted_rows.T, axis=1) / right.sigma
            assert [*ours] == [group.name for group in unknowns]
            assert_within(
                np.concatenate([*ours.values()], axis=None), expected, 1e-3 if case.alone else 1e-5
            )


def plan(case, right):
    ours = case.solution.plan
    assert isinstance(ours, bn.Plan)
    if isinstance(case.plan, bn.Plan):
        assert ours == case.plan
    elif case.plan not in (None, "auto"):
        assert ours == bn.Plan.parse(case.plan)


def text(case, right):
    for shown in repr(case.solution), str(case.solution), case.solution._repr_html_():
        assert f"sigma0 {right.dense.sigma0:.6g}, dof {right.dense.dof}" in shown
        assert all(group.name in shown for group in right.groups)


def as_expected(method):
    return lambda case, right: getattr(right, method)()


def of_rows(method):
    """It is right where the rows are known, and is refused where they are not."""

    def check(case, right):
        getattr(right, method)()
        for name in {b.name for b in case.batches if not b.constraint} - set(case.named):
            with pytest.raises(bn.InputError, match=case.no_rows):
                getattr(case.solution, method)(name)

    return check


METHODS = {
    "__getitem__": corrections,
    "estimate": as_expected("estimate"),
    "std": as_expected("std"),
    "cofactor": cofactor,
    "covariance": as_expected("covariance"),
    "covariance_blocks": as_expected("covariance_blocks"),
    "cross_covariance": cross_covariance,
    "propagate": as_expected("propagate"),
    "sample": as_expected("sample"),
    "cofactor_operator": as_expected("cofactor_operator"),
    "log_determinant": log_determinant,
    "contribution": contribution,
    "error_ellipses": error_ellipses,
    "residuals": of_rows("residuals"),
    "redundancy": of_rows("redundancy"),
    "standardized_residuals": of_rows("standardized_residuals"),
    "w_statistics": of_rows("w_statistics"),
    "detectable_bias": of_rows("detectable_bias"),
    "dof": as_expected("dof"),
    "vpv": as_expected("vpv"),
    "sigma0": as_expected("sigma0"),
    "global_test": global_test,
    "condition": condition,
    "backward_error": backward_error,
    "groups": groups,
    "untouched": untouched,
    "equations": equations,
    "plan": plan,
    "columns": columns,
    "to_pandas": to_pandas,
    "to_xarray": to_xarray,
    "__str__": text,
}


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Small matrices only lose by threads."""
    with threadpool_limits(1):
        yield


@functools.lru_cache(1)
def made(kind):
    case = KINDS[kind]()
    return case, expected_of(case)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_kind_of_solution(kind, method):
    if "cholmod" in kind and not HAS_CHOLMOD:
        pytest.skip("CHOLMOD is not installed")
    METHODS[method](*made(kind))


def test_the_table_has_every_method():
    solution = KINDS["plain"]().solution
    assert {name for name in dir(solution) if not name.startswith("_")} <= set(METHODS)
