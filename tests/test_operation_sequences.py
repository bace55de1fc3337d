"""Random sequences of operations and files, against one dense adjustment of all the rows.

A regular problem must give the dense answer, and a singular one must be refused. A warning or
another error passes only after a file has been robbed of its comments.
"""

import itertools
import os
import pickle
import re
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.linalg
from hypothesis import HealthCheck, Phase, assume, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import blocknorm as bn

SEEDS = st.integers(0, 2**16)
PLANS = ["eliminate clock", "rapid", "eliminate ambiguity clock", "sweep pulse carry clock", ""]
EPOCHS, METRES = 4, {"m": 1.0, "mm": 1e-3}


@dataclass
class Row:
    """The sum of the terms is the value. Parameters are whole values in metres, not corrections."""

    terms: dict
    value: float
    weight: float


@dataclass
class Reduced:
    reduction: bn.Reduction
    arcs: list  # those whose own groups its recovery gives under their first names
    earlier: list
    may_refuse: bool = False  # since parameters of it were fixed or transformed


@dataclass
class Item:
    neq: bn.NormalEquations
    rows: list
    arcs: list = field(default_factory=list)
    reductions: list = field(default_factory=list)
    robbed: bool = False


def state(arc, k):
    """The terms of the arc's state k: its transition is 0.9, and its gain 1."""
    return {(arc, "start"): 0.9**k} | {(arc, "pulse", j): 0.9 ** (k - 1 - j) for j in range(k)}


def make_arc(number, seed, streamed):
    """Without a tie, a common shift of the heights goes into the clocks."""
    rng = np.random.default_rng([number, seed])
    labels, unit = list(rng.permutation(list("ABCD"))[: rng.integers(2, 5)]), rng.choice([*METRES])
    height0, field0 = 100 + rng.normal(size=len(labels)), rng.normal(size=2)
    start0, pulse0 = 10 * rng.normal(), rng.normal(size=EPOCHS - 1)
    height = bn.Group("height", labels=labels, apriori=height0 / METRES[unit], units=unit)
    shared = bn.Group("field", count=2, apriori=field0)
    clock, ambiguity = bn.Clock(count=EPOCHS), bn.Ambiguity(count=len(labels))
    pulse = bn.Pulses(count=EPOCHS - 1, size=1, apriori=pulse0)
    start = bn.InitialState(size=1, apriori=start0)
    walk = bn.Chain("walk", start=start, inputs=pulse, gain=1.0, transition=0.9)
    apriori = {("height", label): value for label, value in zip(labels, height0, strict=True)}
    apriori |= {("field", str(k)): value for k, value in enumerate(field0)}
    apriori |= {(number, "pulse", k): value for k, value in enumerate(pulse0)}
    apriori[number, "start"] = start0

    if streamed:
        stream = bn.Stream("eliminate clock ambiguity; sweep pulse; solve")
        target = stream.chunk(height, shared, clock, ambiguity, walk)
    else:
        target = bn.NormalEquations(height, shared, clock, ambiguity, walk)
    rows = []

    def at(group, *arguments):
        return target.at(group, *arguments) if streamed else group.at(*arguments)

    def note(terms, misclosure, sigma):
        computed = sum(partial * apriori.get(key, 0.0) for key, partial in terms.items())
        rows.append(Row(terms, computed + misclosure, sigma**-2))

    site, epoch = np.indices((2, len(labels), EPOCHS))[1:].reshape(2, -1)
    for phase, sigma in (False, 1.0), (True, rng.choice([0.1, 1e-3])):
        A, b, l = (rng.normal(size=(len(site), k)) for k in (2, 1, 1))
        l, b = sigma * l[:, 0], b[:, 0]
        terms = [at(height, site, METRES[unit]), at(clock, epoch), at(walk, epoch, b)]
        terms += [shared.design(A), *[at(ambiguity, site)] * phase]
        target.observe(l, *terms, sigma=sigma, keep=bool(seed % 2))
        for i, k in enumerate(epoch):
            terms = {key: b[i] * partial for key, partial in state(number, k).items()}
            terms |= {("height", labels[site[i]]): 1.0, (number, "clock", k): 1.0}
            terms |= {("field", "0"): A[i, 0], ("field", "1"): A[i, 1]}
            note(terms | ({(number, "ambiguity", site[i]): 1.0} if phase else {}), l[i], sigma)
    target.constrain(pulse, sigma=0.5)
    for k in range(EPOCHS - 1):
        note({(number, "pulse", k): 1.0}, 0.0, 0.5)
    if rng.random() < 0.6:
        target.constrain(height, sigma=2 / METRES[unit])
        for label in labels:
            note({("height", label): 1.0}, 0.0, 2.0)
    if not streamed:
        return Item(target, rows, [number])
    stream.append(target)
    try:
        return Item(stream.solution().equations, rows)
    except bn.SingularError:
        assert Dense(rows).singular
        return make_arc(number, seed, False)


class Dense:
    def __init__(self, rows):
        self.keys = [*dict.fromkeys(key for row in rows for key in row.terms)]
        exact = np.isinf(root := np.sqrt([row.weight for row in rows]))
        A, y = (
            np.array([self.vector(row.terms) for row in rows]),
            np.array([row.value for row in rows]),
        )
        # The conditions leave x = x0 + Z z.
        x0, Z = np.linalg.pinv(A[exact]) @ y[exact], scipy.linalg.null_space(A[exact])
        self.contradictory = not np.allclose(A[exact] @ x0, y[exact])
        A, y = root[~exact, None] * A[~exact] @ Z, (root * (y - A @ x0 + exact))[~exact]
        norms = np.linalg.norm(A, axis=0)
        U, s, Vt = np.linalg.svd(A / norms, full_matrices=False)
        self.singular = s[-1] < 1e-11
        self.root = Z @ (Vt.T / np.maximum(s, 1e-300) / norms[:, None])  # of the cofactors
        if not self.singular:
            self.x, self.dof = x0 + self.root @ (U.T @ y), len(y) - len(s)
            self.sigma0 = np.linalg.norm(U @ (U.T @ y) - y) / np.sqrt(self.dof)

    def vector(self, terms):
        return np.array([terms.get(key, 0.0) for key in self.keys])

    def check(self, solution, group, functions, metres=1.0):
        F = np.array([self.vector(terms) for terms in functions])
        std = self.sigma0 * np.linalg.norm(F @ self.root, axis=1)
        np.testing.assert_allclose(solution.std(group) * metres, std, rtol=3e-3, atol=1e-6)
        assert (abs(solution.estimate(group) * metres - F @ self.x) < 1e-3 * std + 1e-7).all()

    def check_shared(self, solution):
        assert solution.dof == self.dof
        np.testing.assert_allclose(solution.sigma0, self.sigma0, rtol=2e-3)
        for group in solution.groups:
            if not group.local:
                functions = [{key: 1.0} for key in keys_of(group)]
                self.check(solution, group.name, functions, metres_of(group))

    def check_arc(self, solution, arc):
        self.check(solution, "clock", [{(arc, "clock", k): 1.0} for k in range(EPOCHS)])
        self.check(solution, "walk", [state(arc, k) for k in range(EPOCHS)])


def keys_of(group):
    return [(group.name, label) for label in group.labels or map(str, range(group.count))]


def metres_of(group):
    return METRES[group.units[0]] if group.units else 1.0


def substitute(item, key, terms, offset=0.0):
    """In the rows, put `terms + offset` for a parameter."""
    for row in item.rows:
        if (partial := row.terms.pop(key, None)) is not None:
            row.terms |= {new: partial * factor for new, factor in terms.items()}
            row.value -= partial * offset


class Operations(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.items, self.numbers = [], itertools.count()
        self.folder = Path(tempfile.mkdtemp())

    def teardown(self):
        shutil.rmtree(self.folder)

    def pick(self, seed):
        self.items.append(self.items.pop(seed % len(self.items)))
        return self.items[-1]

    def block(self, item, seed, least=2):
        """A block of a shared group that has enough of them."""
        groups = [g for g in item.neq.groups if not g.local and g.count >= least]
        if not groups:
            return None, None
        group = groups[seed % len(groups)]
        return group, seed // 2 % group.count

    @initialize(seed=SEEDS)
    def begin(self, seed):
        self.items = [make_arc(next(self.numbers), seed, streamed=k == 0) for k in range(4)]

    @rule(seed=SEEDS, plan=st.sampled_from(PLANS))
    def reduce(self, seed, plan):
        item = self.pick(seed)
        if item.arcs or "sweep" not in plan.replace("rapid", "sweep"):
            self.reduce_by(item, plan)

    @rule(seed=SEEDS)
    def reduce_a_shared_block(self, seed):
        group, k = self.block(item := self.pick(seed), seed // 4)
        if group:
            key = keys_of(group)[k]
            self.reduce_by(item, bn.Selection(group, labels=key[1]))
            substitute(item, key, {next(self.numbers): 1.0})

    def reduce_by(self, item, plan):
        assume(not Dense(item.rows).contradictory)
        reduction = bn.reduce(item.neq, plan)
        item.reductions = [Reduced(reduction, item.arcs, item.reductions)]
        item.neq, item.arcs = reduction.equations, []

    @precondition(lambda self: len(self.items) > 1)
    @rule(seed=SEEDS, weights=st.tuples(*[st.sampled_from([1, 0.25, 9])] * 2), summed=st.booleans())
    def stack(self, seed, weights, summed):
        self.pick(seed)
        b, a = self.items.pop(), self.items.pop(seed // 4 % len(self.items))
        for item, weight in zip((a, b), weights, strict=True):
            for row in item.rows:
                row.weight *= weight
        neq = bn.stack([a.neq, b.neq], weights=weights, names=["both"] * 2 if summed else None)
        reductions, robbed = a.reductions + b.reductions, a.robbed or b.robbed
        self.items.append(Item(neq, a.rows + b.rows, [], reductions, robbed))

    @rule(seed=SEEDS, weight=st.sampled_from([0.5, 4]))
    def reweight(self, seed, weight):
        item = self.pick(seed)
        item.neq = bn.stack([item.neq], names=["all"])
        item.neq = bn.reweight(item.neq, {"all": weight})
        for row in item.rows:
            row.weight *= weight

    @rule(seed=SEEDS)
    def set_apriori(self, seed):
        group, _ = self.block(item := self.pick(seed), seed // 4, least=1)
        if group:
            step = np.random.default_rng(seed).normal(size=group.count) / metres_of(group)
            item.neq = bn.set_apriori(item.neq, group, group.apriori + step)

    @rule(seed=SEEDS)
    def fix(self, seed):
        group, k = self.block(item := self.pick(seed), seed // 4)
        if group:
            key = keys_of(group)[k]
            item.neq = bn.fix(item.neq, bn.Selection(group, labels=key[1]))
            substitute(item, key, {}, group.apriori[k] * metres_of(group))
            for each in item.reductions:
                each.may_refuse = True

    @rule(seed=SEEDS)
    def hold_exactly(self, seed):
        """A condition on the first parameters of each shared group."""
        item, rng = self.pick(seed), np.random.default_rng(seed)
        terms, made, computed = {}, [], 0.0
        for group in (g for g in item.neq.groups if not g.local and rng.random() < 0.7):
            partials = rng.normal(size=group.count) * (np.arange(group.count) <= rng.integers(3))
            terms |= zip(keys_of(group), partials, strict=True)
            made.append(group.design(partials[None] * metres_of(group)))
            computed += partials @ group.apriori * metres_of(group)
        if made:
            item.rows.append(Row(terms, value := computed + rng.normal(), np.inf))
            item.neq = bn.constrain_linear(item.neq, [value - computed], *made, sigma=0)

    @rule(seed=SEEDS)
    def transform(self, seed):
        group, _ = self.block(item := self.pick(seed), seed // 4, least=1)
        if group:
            term, offset = group.at(np.arange(group.count), 0.5), 0.5 * group.apriori
            item.neq = bn.transform(item.neq, group, term, offset=offset)
            for key, value in zip(keys_of(group), offset, strict=True):
                substitute(item, key, {key: 0.5}, value * metres_of(group))
            for each in item.reductions:
                each.may_refuse = True

    @rule(seed=SEEDS, form=st.sampled_from(["bneq", "snx", "mtx", "pickle", "metadata"]))
    def save_and_load(self, seed, form):
        item = self.pick(seed)
        if form == "pickle":
            item.neq = pickle.loads(pickle.dumps(item.neq))
        elif form == "metadata":
            item.neq.metadata = {"day": seed}
        else:
            path = self.folder / f"a.{form}"
            try:
                bn.save(item.neq, path)
            except bn.FormatError as error:
                assert "exact conditions" in str(error)
                assert any(row.weight == np.inf for row in item.rows)
                return
            except bn.BlocknormWarning as warning:  # it cannot hold a row of rounding errors
                assert "written as untouched" in str(warning) and Dense(item.rows).singular
                return
            if form != "bneq":
                item.arcs = []  # their chains are expanded
                if seed % 5 == 4:
                    text, count = re.subn(r".BLOCKNORM_FACTS .*\n", "", path.read_text())
                    path.write_text(text)
                    item.robbed |= count > 0
            item.neq = bn.load(path)

    @precondition(lambda self: len(self.items) > 1)
    @rule()
    def solve_all_as_arcs(self):
        dense = Dense([row for item in self.items for row in item.rows])
        sources = [item.neq.copy for item in self.items]

        def check(solution):
            dense.check_shared(solution)
            for k, item in enumerate(self.items):
                self.check_recovered(dense, solution.arc(k), item.arcs, item.reductions)

        robbed = any(item.robbed for item in self.items)
        self.judge(dense, lambda: bn.solve_arcs(sources, "auto"), check, robbed)

    @invariant()
    def the_last_item_is_right(self):
        if self.items:
            item = self.items[-1]
            dense = Dense(item.rows)

            def check(solution):
                dense.check_shared(solution)
                self.check_recovered(dense, solution, item.arcs, item.reductions)

            self.judge(dense, lambda: bn.solve(item.neq), check, item.robbed)

    def judge(self, dense, solve, check, robbed):
        try:
            solution = solve()
            assert not (dense.singular or dense.contradictory)
            check(solution)
        except bn.SingularError:
            assert dense.singular
        except (bn.BlocknormWarning, bn.InputError) as error:
            if not (robbed or (dense.contradictory and "contradict" in str(error))):
                raise

    def check_recovered(self, dense, solution, arcs, reductions):
        for arc in arcs:
            dense.check_arc(solution, arc)
        for each in reductions:
            try:
                recovered = each.reduction.recover(solution)
            except KeyError:
                assert each.may_refuse
            else:
                self.check_recovered(dense, recovered, each.arcs, each.earlier)


TestOperations = Operations.TestCase
TestOperations.settings = settings(
    max_examples=int(os.environ.get("BLOCKNORM_SEQUENCES", 40)),
    stateful_step_count=20,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking a sequence takes minutes
    suppress_health_check=list(HealthCheck),
)
