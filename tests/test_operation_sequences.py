"""Random sequences of operations and files, against one dense adjustment of all the rows.

After each step the equations are solved in a random way. A regular problem must give the dense
answer, and a singular one must be refused. A warning passes only where tight rows have cost digits,
or after a file has been robbed of its comments; in that case another error passes too.

A sequence follows from its seed alone, which is in the name of its test. BLOCKNORM_SEED is the
first seed and BLOCKNORM_SEQUENCES their number, so they repeat a failure or make a longer run.
"""

import itertools
import os
import pickle
import re
import warnings
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

import blocknorm as bn
from tests.campaigns import (
    CYCLE,
    METRES,
    Arc,
    World,
    combined,
    keys_of,
    metres_of,
    shared_functions,
)
from tests.dense import Batch, Dense, by_name, conditions, remove, snoop
from tests.expected import Expected
from tests.problems import HAS_CHOLMOD, random_plan

FIRST_SEED = int(os.environ.get("BLOCKNORM_SEED", 0))
SEQUENCES = int(os.environ.get("BLOCKNORM_SEQUENCES", 40))
STEPS, MOST_ARCS = 14, 4
TOLERANCE = 2e-3  # of a standard deviation; text files and cancellation in l'Pl cost digits
TIGHT = 1e-5  # no standard deviation of an observation is as small, however it is weighted

BACKENDS = ["auto", "dense", "superlu", *["cholmod"] * HAS_CHOLMOD]
PRESETS = ["auto", "rapid", "literal", "conventional", "superlu", "superlu_sparse"]
PRESETS += ["cholmod", "cholmod_sparse"] * HAS_CHOLMOD
REDUCTIONS = ["eliminate clock", "eliminate ambiguity clock", ""]
SWEEPS = ["rapid", "literal", "sweep pulse carry clock", "sweep clock pulse carry ambiguity"]
STREAM_STEPS = ["eliminate clock; sweep pulse carry ambiguity", "sweep clock pulse carry ambiguity"]


def is_tight(batch):
    return 0 < batch.roots.max(initial=0) < TIGHT


class PivotedLU:
    """A user's backend. A plain inverse would not do, since it leaves large residuals."""

    def factor(self, N):
        return scipy.sparse.linalg.splu(N)


@dataclass
class Reduced:
    reduction: bn.Reduction
    own: dict
    named: dict  # the batches whose residuals its recovery gives
    earlier: list
    hidden: dict = field(default_factory=dict)  # new keys of shared parameters that it eliminated
    may_refuse: bool = False  # since parameters of it were fixed or transformed


@dataclass
class Item:
    neq: bn.NormalEquations
    batches: list
    own: dict  # the rows that give those local groups which still have their first names
    reductions: list = field(default_factory=list)
    robbed: bool = False

    def named(self):
        """Without the names that the library gives, which rows that are lost here may share."""
        return by_name(batch for batch in self.batches if batch.name not in ("fixed", "integers"))

    def lose_rows(self):
        for batch in self.batches:
            batch.kept = batch.constraint = False

    def rename(self, name):
        for batch in self.batches:
            if not batch.constraint:
                batch.name = name

    def reweight(self, factor):
        for batch in self.batches:
            batch.reweight(factor)

    def substitute(self, key, terms, offset=0.0):
        for batch in self.batches:
            batch.substitute(key, terms, offset)

    def upset_reductions(self):
        for each in self.reductions:
            each.may_refuse = True

    def has_exact_rows(self):
        return any(batch.rows and not batch.roots.any() for batch in self.batches)

    def has_tight_rows(self):
        return any(is_tight(batch) for batch in self.batches)


class Sequence:
    """Each of its `RULES` changes the last item, or checks something about it."""

    def __init__(self, seed, folder):
        self.rng, self.folder, self.numbers = np.random.default_rng(seed), folder, itertools.count()
        self.world = World(self.rng, size=self.choose(1, 2, 3), dated=self.chance(0.7))
        self.items, self.arcs = [], 0

    def run(self):
        rules, weights = list(RULES), np.array(list(RULES.values()))
        self.add_an_arc()
        for _ in range(STEPS):
            self.attempt(Sequence.check_solve)
            if self.chance(0.3):
                self.items.append(self.items.pop(self.rng.integers(len(self.items))))
            rule = self.rng.choice(rules, p=weights / weights.sum())
            print(rule.__name__)  # the steps are shown if they fail
            self.attempt(rule)
        self.attempt(Sequence.check_solve)

    def attempt(self, rule):
        """A rule changes an item only after the library has, so a warning leaves it whole."""
        try:
            rule(self)
        except bn.BlocknormWarning as warning:
            tight = any(item.has_tight_rows() for item in self.items)
            if not (tight and re.search("digits", str(warning))):
                raise

    @property
    def item(self):
        return self.items[-1]

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def choose(self, *options):
        chosen = options[self.rng.integers(len(options))]
        print(f"  {chosen!r:.100}")
        return chosen

    def shared_group(self, least=1):
        groups = [g for g in self.item.neq.groups if not g.local and g.count >= least]
        return self.choose(*groups) if groups else None

    def plan(self):
        if self.chance(0.5):
            return self.choose(*PRESETS)
        groups = self.item.neq.groups
        chains = [group for group in groups if isinstance(group, bn.Chain)]
        # The word `clock` would stand for `clock_1` too, so these two are left to the solve.
        names = {group.name for group in groups}
        unclear = {g.kind for g in groups if g.kind in names - {g.name}}
        unknowns = [g for g in groups if g not in chains and g.kind not in unclear]
        steps = random_plan(self.rng, SimpleNamespace(chains=chains, unknowns=unknowns)).steps
        return self.choose(bn.Plan(*steps[:-1], bn.Solve(self.choose(*BACKENDS, PivotedLU()))))

    # Judging

    def judge(self, dense, solve, robbed=False):
        """The solution, or None if it was rightly refused."""
        try:
            solution = solve()
        except bn.SingularError:
            assert dense.singular
        except (bn.BlocknormWarning, bn.InputError) as error:
            if not (robbed or (dense.contradictory and "contradict" in str(error))):
                raise
        else:
            assert not (dense.singular or dense.contradictory)
            return solution
        return None

    def check(self, solution, dense, own, named, reductions=(), sigma0=None, hidden=None):
        if dense.sigma0 > 1e5:  # a tight row is at odds with another, and Dense has lost its digits
            return
        # A tight row that stays in N may leave only four digits before there is a warning.
        tolerance = TOLERANCE * (10 if any(map(is_tight, dense.places)) else 1)
        right = Expected(solution, dense, own, named, tolerance, sigma0, hidden)
        right.dof()
        right.sigma0()
        right.estimate()
        right.std()
        self.choose(right.covariance_blocks, right.covariance)()
        self.choose(
            right.propagate, right.cofactor_operator, *[right.sample] * (len(dense.v) < 300)
        )()
        if named:  # of one name, since each takes passes of its own
            name = self.choose(*named)
            right.named = {name: named[name]}
            right.residuals()
            right.redundancy()
            self.choose(right.standardized_residuals, right.w_statistics, right.detectable_bias)()
        for each in reductions:
            try:
                recovered = each.reduction.recover(solution)
            except KeyError:
                assert each.may_refuse
            else:
                keys = (hidden or {}) | each.hidden
                self.check(recovered, dense, each.own, each.named, each.earlier, sigma0, keys)

    def check_item(self, solution, dense, sigma0=None):
        item = self.item
        try:
            self.check(solution, dense, item.own, item.named(), item.reductions, sigma0)
        except (bn.BlocknormWarning, bn.InputError):
            if not item.robbed:
                raise

    def check_solve(self, schedule=None):
        item, dense = self.item, Dense(self.item.batches)
        has_rows = all(batch.kept for batch in item.batches)
        options = {"refine": self.choose(False, has_rows), "sigma0": self.choose(None, None, 2)}
        plan = None if schedule else self.plan()

        def solve():
            if schedule:
                return schedule.solve(item.neq, **options)
            return bn.solve(item.neq, plan, **options)

        solution = self.judge(dense, solve, item.robbed)
        if solution is not None:
            self.check_item(solution, dense, options["sigma0"])

    def check_integers(self, solution, dense, own):
        """The fixed solution and its conditions, or None if the floats are rightly left alone."""
        right = Expected(solution, dense, own, {}, TOLERANCE, sigma0=1)
        differences = self.choose(False, False, True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "nothing of 'ambiguity' is fixed")
            found = bn.fix_integers(solution, "ambiguity", cycle=CYCLE, differences=differences)
        if found.fixed:
            return found.solution, right.fixed_integers(found)
        assert caught and found.solution is solution
        return None

    # Rules

    def new_arc(self, **options):
        self.arcs += 1
        return Arc(
            self.world,
            sites=self.choose(2, 3, 4),
            inputs=self.choose(1, 2),
            unit=self.choose(*METRES),
            phase=self.choose(0.1, 1e-3),
            survey=self.choose(True, True, False),
            keep=self.choose(True, True, False),
            blunders=self.choose(0, 0, 1, 2),
            **options,
        )

    def add_an_arc(self):
        if self.arcs < MOST_ARCS:
            arc = self.new_arc(state=self.choose(0, 2, 2, 3))
            self.items.append(Item(arc.equations(), arc.batches(), arc.own()))

    def add_a_stream(self):
        """Chunks, with checkpoints and solutions between them. Its last equations are the item."""
        if self.arcs >= MOST_ARCS:
            return
        arc = self.new_arc(state=2)
        plan = f"{self.choose(*STREAM_STEPS)}; solve {self.choose(*BACKENDS)}"
        history = self.choose(False, True, True, self.folder / f"history{arc.number}")
        stream = bn.Stream(plan, history=history)
        cuts = [cut for cut in range(1, arc.epochs) if self.chance(0.5)]
        for first, last in itertools.pairwise([0, *self.choose(cuts), arc.epochs]):
            arc.feed(stream, first, last)
            if self.chance(0.4):
                stream.save(self.folder / "a.bstream")
                stream = bn.Stream.resume(self.folder / "a.bstream")
            batches = arc.batches(last)
            dense = Dense(batches)
            if dense.dof < 2 and last < arc.epochs:  # too early to be well determined
                continue
            solution = self.judge(dense, stream.solution)
            if solution is not None:
                self.check(solution, dense, arc.still_open(last), {})
                if history and (last == arc.epochs or self.chance(0.3)):
                    self.check_smoothed(stream.smooth(), dense, arc.own(last), batches)
        if solution is None:
            self.items.append(Item(arc.equations(), batches, arc.own()))
        else:
            self.items.append(Item(solution.equations, batches, arc.still_open()))
            self.item.lose_rows()

    def check_smoothed(self, solution, dense, own, batches):
        self.check(solution, dense, own, by_name(batches))
        fixed = self.check_integers(solution, dense, own) if self.chance(0.4) else None
        if fixed:
            self.check(fixed[0], Dense([*batches, fixed[1]]), own, {})

    def reduce(self):
        whole_chain = "pulse" in self.item.own
        self.reduce_by(self.choose(*REDUCTIONS, *SWEEPS * whole_chain))

    def reduce_a_shared_block(self):
        group = self.shared_group(least=2)
        if group:
            k = self.choose(*range(group.count))
            if self.reduce_by(bn.Selection(group, index=[k])):
                for key in keys_of(group)[k]:  # no later arc shares it any more
                    self.item.reductions[0].hidden[key] = new = next(self.numbers)
                    self.item.substitute(key, {new: 1.0})

    def reduce_by(self, plan):
        item, dense = self.item, Dense(self.item.batches)
        if dense.contradictory:
            return False
        try:
            reduction = bn.reduce(item.neq, plan)
        except bn.SingularError:  # the defect lies wholly in what was to be eliminated
            assert dense.singular
            return False
        item.reductions = [Reduced(reduction, item.own, item.named(), item.reductions)]
        item.neq, item.own = reduction.equations, {}
        item.lose_rows()
        return True

    def stack(self):
        if len(self.items) < 2:
            self.choose(self.add_an_arc, self.add_a_stream)()
        if len(self.items) < 2:
            return
        b, a = self.items.pop(), self.items.pop(self.rng.integers(len(self.items)))
        weights, names = [self.choose(1, 0.25, 9) for _ in "ab"], self.choose(None, ["both"] * 2)
        neq = bn.stack([a.neq, b.neq], weights=weights, names=names)
        a.reweight(weights[0])
        b.reweight(weights[1])
        reductions, robbed = a.reductions + b.reductions, a.robbed or b.robbed
        self.items.append(Item(neq, a.batches + b.batches, {}, reductions, robbed))
        if names:
            self.item.rename("both")

    def reweight(self):
        item, weight, named = self.item, self.choose(0.5, 4), self.item.named()
        if named and self.chance(0.5):
            name = self.choose(*named)
            item.neq = bn.reweight(item.neq, {name: weight})
            for batch in named[name]:
                batch.reweight(weight)
        else:
            item.neq = bn.stack([item.neq], names=["all"])
            item.neq = bn.reweight(item.neq, dict.fromkeys(item.neq.names, weight))
            item.rename("all")
            item.reweight(weight)

    def set_apriori(self):
        group = self.shared_group()
        if group:
            step = self.rng.normal(size=group.shape) / metres_of(group)
            self.item.neq = bn.set_apriori(self.item.neq, group, group.apriori + step)

    def reuse_a_schedule(self):
        """New weights and a priori values leave the structure as it is."""
        item = self.item
        schedule = bn.analyze(item.neq, self.plan())
        self.check_solve(schedule)
        item.neq = bn.stack([item.neq], weights=[4])
        item.reweight(4)
        self.set_apriori()
        self.check_solve(schedule)

    def fix(self):
        item, group = self.item, self.shared_group(least=2)
        if not group:
            return
        k = self.choose(*range(group.count))
        values = group.apriori.reshape(group.count, -1)[k] * metres_of(group)
        if group.size > 1 and self.chance(0.4):  # one component, which stays with a condition
            item.neq = bn.fix(item.neq, bn.Selection(group, index=[k], components=1))
            item.batches.append(conditions("fixed", [{keys_of(group)[k][1]: 1.0}], values[1], 0))
            return
        item.neq = bn.fix(item.neq, bn.Selection(group, index=[k]))
        for key, value in zip(keys_of(group)[k], values, strict=True):
            item.substitute(key, {}, value)
        item.upset_reductions()

    def constrain(self):
        """Hold one parameter, tie two, or add a general row; exactly, tightly or softly."""
        item, rng = self.item, self.rng
        groups = [g for g in item.neq.groups if not g.local or g.name in item.own]
        count, sigma = self.choose(1, 2, 4), self.choose(0, 0, 0, 1e-6, 1e-8, 0.3)
        terms, factors, rows, computed = [], [], [], 0.0
        for g in rng.permutation(len(groups))[:count]:
            group, k = self.choose(groups[g]), rng.integers(groups[g].count)
            partial = rng.choice([-1, 1], group.size) * rng.uniform(0.5, 2, group.size)
            partial *= metres_of(group)
            if count < 4:
                partial *= np.arange(group.size) == rng.integers(group.size)
            terms.append(group.at([k], [partial]))
            factors += list(partial)
            rows += (item.own[group.name] if group.local else shared_functions(group))[k]
            computed += partial @ apriori_of(group)[k]
        row, dense = combined(factors, rows), Dense(item.batches)
        value = computed + rng.normal()
        if not (dense.singular or dense.contradictory):  # a value that the data allow
            E = dense.matrix([row])[0]
            value = E @ dense.x + np.linalg.norm(E @ dense.root) * rng.normal()
        name = f"held {next(self.numbers)}"
        item.neq = bn.constrain_linear(item.neq, [value - computed], *terms, sigma=sigma, name=name)
        item.batches.append(conditions(name, [row], value, sigma))

    def observe_a_series(self):
        """Rows with correlated noise, which to `Dense` are one long vector."""
        item, group, dense = self.item, self.shared_group(), Dense(self.item.batches)
        if group is None or dense.singular or dense.contradictory:
            return
        index, metres = self.rng.integers(group.count, size=8), metres_of(group)
        partials = self.rng.normal(size=(8, group.size)) * metres
        rows = [combined(partials[i], shared_functions(group)[k]) for i, k in enumerate(index)]
        P = bn.autoregressive(np.arange(8) % 2, self.choose(0.9, [0.5, -0.4]))
        root, name = np.linalg.cholesky(np.linalg.inv(P.toarray())), f"series {next(self.numbers)}"
        values = dense.matrix(rows) @ dense.x + root @ self.rng.normal(size=8)
        l = values - np.sum(partials * apriori_of(group)[index], axis=1)
        item.neq = item.neq.copy()
        item.neq.observe(l, group.at(index, partials), weight=P, name=name)
        item.batches.append(Batch(name, rows, values[None], root[None]))

    def edit(self):
        """A change, solved with what holds of the solution before it."""
        item, plan = self.item, self.plan()
        earlier = self.judge(Dense(item.batches), lambda: bn.solve(item.neq, plan), item.robbed)
        self.choose(self.constrain, self.observe_a_series, self.set_apriori, self.reweight)()
        dense = Dense(item.batches)
        solution = self.judge(dense, lambda: bn.solve(item.neq, like=earlier), item.robbed)
        if solution is not None:
            self.check_item(solution, dense)

    def transform(self):
        item, group = self.item, self.shared_group()
        if group:
            term, offset = group.at(np.arange(group.count), 0.5), 0.5 * group.apriori
            item.neq = bn.transform(item.neq, group, term, offset=offset)
            for key, value in zip(itertools.chain(*keys_of(group)), offset.ravel(), strict=True):
                item.substitute(key, {key: 0.5}, value * metres_of(group))
            item.upset_reductions()

    def save_and_load(self):
        item, form = self.item, self.choose("bneq", "snx", "mtx", "pickle", "metadata")
        if form == "pickle":
            item.neq = pickle.loads(pickle.dumps(item.neq))
            return
        if form == "metadata":
            item.neq.metadata = {"day": next(self.numbers)}
            return
        path = self.folder / f"a.{form}"
        try:
            bn.save(item.neq, path)
        except bn.FormatError as error:
            assert "exact conditions" in str(error) and item.has_exact_rows()
            return
        except bn.BlocknormWarning as warning:
            if "written as untouched" not in str(warning):
                raise
            assert Dense(item.batches).singular  # it cannot hold a row of rounding errors
            return
        if form != "bneq":
            item.own = {}  # their chains are expanded
            item.lose_rows()
            if self.choose(*[False] * 4, True):
                text, count = re.subn(r".BLOCKNORM_FACTS .*\n", "", path.read_text())
                path.write_text(text)
                item.robbed |= count > 0
        item.neq = bn.load(path)

    def fix_integers(self):
        """The item goes on with the conditions."""
        item, dense, plan = self.item, Dense(self.item.batches), self.plan()
        if "ambiguity" not in item.own:
            return
        solution = self.judge(dense, lambda: bn.solve(item.neq, plan))
        fixed = None if solution is None else self.check_integers(solution, dense, item.own)
        if fixed:
            item.neq = fixed[0].equations
            item.batches.append(fixed[1])
            self.check_item(fixed[0], Dense(item.batches))

    def snoop(self):
        """The item goes on without the outliers."""
        item, dense = self.item, Dense(self.item.batches)
        named = {n: own for n, own in item.named().items() if not own[0].constraint}
        named = {n: own for n, own in named.items() if all(b.values.shape[1] < 8 for b in own)}
        if not named or dense.singular or dense.contradictory or item.robbed:
            return
        threshold, sigma0 = self.choose((3.0, 1), (2.2, None))
        if sigma0 and dense.sigma0 > 5:  # fixed parameters have made all rows outliers
            return
        rejected = snoop(item.batches, named, threshold, sigma0)
        if rejected is None:  # two suspects are equally likely
            return
        options = {"names": list(named), "threshold": threshold, "sigma0": sigma0}
        found = bn.snoop(item.neq, self.plan(), **options)
        assert {name: rows.tolist() for name, rows in found.outliers.items()} == rejected
        item.neq = found.solution.equations
        remove(named, rejected)
        self.check_item(found.solution, Dense(item.batches), sigma0)

    def solve_all_as_arcs(self):
        dense = Dense([batch for item in self.items for batch in item.batches])
        sources = [item.neq.copy for item in self.items]
        plan = self.choose("auto", "rapid", f"eliminate clock; solve {self.choose(*BACKENDS)}")
        robbed = any(item.robbed for item in self.items)
        shared = self.judge(dense, lambda: bn.solve_arcs(sources, plan), robbed)
        if shared is not None and not robbed:
            self.check(shared, dense, {}, {})
            for k, item in enumerate(self.items):
                self.check(shared.arc(k), dense, item.own, item.named(), item.reductions)


def apriori_of(group):
    if not isinstance(group, bn.Chain):
        return group.apriori.reshape(group.count, group.size)
    states = [apriori_of(group.start)[0]]
    for T, B, pulse in zip(group.transition, group.gain, apriori_of(group.inputs), strict=True):
        states.append(T @ states[-1] + B @ pulse)
    return np.array(states)


RULES = {  # and how often each is taken
    Sequence.add_an_arc: 1,
    Sequence.add_a_stream: 1.5,
    Sequence.reduce: 2,
    Sequence.reduce_a_shared_block: 1,
    Sequence.stack: 1.5,
    Sequence.reweight: 1,
    Sequence.set_apriori: 1,
    Sequence.reuse_a_schedule: 1,
    Sequence.fix: 1,
    Sequence.constrain: 2,
    Sequence.observe_a_series: 1,
    Sequence.edit: 1.5,
    Sequence.transform: 1,
    Sequence.save_and_load: 2,
    Sequence.fix_integers: 1.5,
    Sequence.snoop: 1.5,
    Sequence.solve_all_as_arcs: 1,
}


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + SEQUENCES))
def test_a_sequence_of_operations(seed, tmp_path):
    with threadpool_limits(1):  # small matrices only lose by threads
        Sequence(seed, tmp_path).run()
