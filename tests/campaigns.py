"""Small arcs that share sites and a field: as normal equations, as streams, and as dense rows.

A shared parameter is known by (group, label, time, component), and an arc's own by (number of the
arc, group, block, component).
"""

import itertools
from typing import NamedTuple

import numpy as np

import blocknorm as bn
from tests.dense import Batch, conditions

METRES = {"m": 1.0, "mm": 1e-3}
DATES = np.array(["2020-01-01", "2021-07-01"], "datetime64[s]")
CYCLE = 20.0  # so long that the codes tell the integers


def keys_of(group):
    """Those of a shared group, block by block."""
    labels = group.labels or [str(k) for k in range(group.count)]
    days = [None] * group.count if group.times is None else group.times.astype("datetime64[D]")
    return [
        [(group.name, str(label), str(day), c) for c in range(group.size)]
        for label, day in zip(labels, days, strict=True)
    ]


def metres_of(group):
    return METRES[group.units[0]] if group.units else 1.0


def shared_functions(group, new_keys=None):
    """Each parameter of a shared group in its own unit, as a row."""
    new_keys, factor = new_keys or {}, 1 / metres_of(group)
    return [[{new_keys.get(key, key): factor} for key in block] for block in keys_of(group)]


def combined(factors, rows):
    total = {}
    for factor, row in zip(factors, rows, strict=True):
        if factor:
            for key, partial in row.items():
                total[key] = total.get(key, 0.0) + factor * partial
    return total


def value_of(row, values):
    return sum(partial * values[key] for key, partial in row.items())


class World:
    """What all arcs agree on: the shape of the sites, and the true values."""

    def __init__(self, rng, size, dated):
        self.rng, self.size, self.dated = rng, size, dated
        self.truth, self.numbers = {}, itertools.count()


class Observations(NamedTuple):
    name: str
    epoch: np.ndarray
    terms: list  # of (group's name, index, partial)
    misclosure: np.ndarray
    batch: Batch


class Arc:
    """Codes and phases of some sites, with clocks, passes and a chain named `walk`.

    Without a `survey` of the sites, a common shift of their first components goes into the clocks.
    """

    def __init__(
        self,
        world,
        *,
        sites=3,
        epochs=5,
        state=2,
        inputs=1,
        unit="m",
        phase=0.1,
        survey=True,
        keep=True,
        blunders=0,
        idle=False,
    ):
        """With `state=0` there is no chain, and with `idle` there is a site that nothing sees."""
        rng = self.rng = world.rng
        self.world, self.number, self.epochs, self.keep = world, next(world.numbers), epochs, keep
        self.apriori, self.functions, self.groups, self.sets = {}, {}, {}, []
        self.slip = epochs // 2  # the first site begins a new pass here

        count = sites + idle
        labels = rng.permutation(list("ABCDEFGH")[: max(count, 4)])[:count].tolist()
        times = rng.choice(DATES, count, p=[0.8, 0.2]) if world.dated else None
        self._declare(bn.Group("site", labels=labels, size=world.size, times=times, units=unit))
        self._declare(bn.Group("field", count=2))
        seconds = 30 * np.arange(epochs)
        self.times = DATES[0] + seconds if world.dated else 1.0 * seconds
        self._declare(bn.Clock(times=self.times))
        self._declare(bn.Ambiguity(count=sites + 1))
        if state:
            self._declare_chain(state, inputs)

        epoch, site = np.indices((epochs, sites)).reshape(2, -1)
        passes, m = np.where((site == 0) & (epoch >= self.slip), sites, site), len(epoch)
        for name, sigma in ("code", 1.0), ("phase", phase):
            direction = rng.normal(size=(m, 1, world.size))
            direction[:, :, 0] = 1
            terms = [("site", site, METRES[unit] * direction), ("clock", epoch, np.ones((m, 1, 1)))]
            terms += [("field", np.full(m, k), rng.normal(size=(m, 1, 1))) for k in range(2)]
            if state:
                terms.append(("walk", epoch, rng.normal(size=(m, 1, state))))
            errors = rng.normal(size=(m, 1))
            if name == "phase":
                terms.append(("ambiguity", passes, np.ones((m, 1, 1))))
            else:
                errors[rng.choice(m, blunders, replace=False)] += 12
            self._observe(name, epoch, terms, np.full((m, 1, 1), sigma), errors)
        if survey:  # of correlated vectors
            shape = sites, world.size, world.size
            partial = np.broadcast_to(METRES[unit] * np.eye(world.size), shape)
            roots = 2 * np.eye(world.size) + np.tril(rng.normal(size=shape), -1)
            terms = [("site", np.arange(sites), partial)]
            self._observe("survey", np.zeros(sites), terms, roots, rng.normal(size=shape[:2]))

    def _declare(self, group, spread=1.0):
        if group.local:
            keys = [
                [(self.number, group.name, k, c) for c in range(group.size)]
                for k in range(group.count)
            ]
        else:
            keys = keys_of(group)
        truth, metres = self.world.truth, metres_of(group)
        for key in itertools.chain(*keys):
            if group.name == "ambiguity":
                truth[key] = CYCLE * self.rng.integers(-5, 6)
            truth.setdefault(key, 10 * self.rng.normal())
            self.apriori[key] = truth[key] + spread * self.rng.normal()
        apriori = np.reshape([self.apriori[key] for key in itertools.chain(*keys)], group.shape)
        self.functions[group.name] = [[{key: 1 / metres} for key in block] for block in keys]
        self.groups[group.name] = group.replace(apriori=apriori / metres)

    def _declare_chain(self, state, inputs):
        rng, links = self.rng, self.epochs - 1
        self._declare(bn.InitialState("start", size=state))
        self._declare(bn.Pulses(times=self.times[1:], size=inputs), spread=0.5)
        self.transition = 0.9 * np.linalg.qr(rng.normal(size=(links, state, state)))[0]
        self.gain = np.eye(state, inputs) + rng.normal(0, 0.2, (links, state, inputs))
        states = [self.functions["start"][0]]
        for T, B, pulse in zip(self.transition, self.gain, self.functions["pulse"], strict=True):
            states.append([combined(row, states[-1] + pulse) for row in np.hstack([T, B])])
        self.functions["walk"] = states

    def _observe(self, name, epoch, terms, roots, errors):
        rows = []
        for i, c in np.ndindex(errors.shape):
            factors = np.concatenate([partial[i, c] for _, _, partial in terms])
            blocks = [self.functions[group][index[i]] for group, index, _ in terms]
            rows.append(combined(factors, itertools.chain(*blocks)))
        true = np.reshape([value_of(row, self.world.truth) for row in rows], errors.shape)
        computed = np.reshape([value_of(row, self.apriori) for row in rows], errors.shape)
        values, name = true + np.einsum("mst,mt->ms", roots, errors), f"{name} {self.number}"
        batch = Batch(name, rows, values, roots)
        self.sets.append(Observations(name, epoch, terms, values - computed, batch))

    def _groups(self, first, last):
        """With the blocks that the epochs from `first` up to `last` bring."""
        clock, ambiguity = self.groups["clock"], self.groups["ambiguity"]
        rises = np.append(np.zeros(ambiguity.count - 1), self.slip)
        passes = ambiguity.apriori[(first <= rises) & (rises < last)]
        groups = [
            self.groups["site"],
            self.groups["field"],
            bn.Clock(times=clock.times[first:last], apriori=clock.apriori[first:last]),
            bn.Ambiguity(count=len(passes), apriori=passes),
        ]
        if "walk" in self.functions:
            pulse, links = self.groups["pulse"], slice(max(first - 1, 0), last - 1)
            pulse = bn.Pulses(
                times=pulse.times[links], size=pulse.size, apriori=pulse.apriori[links]
            )
            matrices = {"transition": self.transition[links], "gain": self.gain[links]}
            groups.append(bn.Chain("walk", start=self.groups["start"], inputs=pulse, **matrices))
        return groups

    def _fill(self, target, at, first, last):
        for each in self.sets:
            now = (first <= each.epoch) & (each.epoch < last)
            if now.any():
                terms = [at(name, index[now], partial[now]) for name, index, partial in each.terms]
                roots = each.batch.roots[now]
                if roots.shape[1] == 1:
                    noise = {"sigma": roots[:, 0]}
                else:
                    noise = {"weight": np.linalg.inv(roots @ roots.mT)}
                target.observe(
                    each.misclosure[now], *terms, **noise, name=each.name, keep=self.keep
                )
        if "walk" in self.functions and last > 1:
            target.constrain("pulse", sigma=0.5, name=f"pulses {self.number}")

    def equations(self):
        neq = bn.NormalEquations(*self._groups(0, self.epochs))
        self._fill(neq, lambda name, *rest: neq.group(name).at(*rest), 0, self.epochs)
        return neq

    def feed(self, stream, first, last):
        """Only the first pass ends; the others stay open."""
        chunk = stream.chunk(*self._groups(first, last))
        self._fill(chunk, chunk.at, first, last)
        if first <= self.slip < last:
            chunk.end("ambiguity", 0)
        stream.append(chunk)

    def batches(self, last=None):
        """New dense rows, of the epochs before `last`."""
        last, batches = last or self.epochs, []
        for each in self.sets:
            m, whole = np.count_nonzero(each.epoch < last), each.batch
            rows = whole.rows[: whole.values[:m].size]
            batches.append(
                Batch(each.name, rows, whole.values[:m], whole.roots[:m], kept=self.keep)
            )
        if "walk" in self.functions and last > 1:
            rows = list(itertools.chain(*self.functions["pulse"][: last - 1]))
            values = [value_of(row, self.apriori) for row in rows]
            batches.append(conditions(f"pulses {self.number}", rows, values, 0.5))
        return batches

    def own(self, last=None):
        """The rows that give the arc's own groups, up to an epoch."""
        last = last or self.epochs
        counts = {"clock": last, "walk": last, "pulse": last - 1, "start": 1}
        counts["ambiguity"] = self.groups["ambiguity"].count - (last <= self.slip)
        return {
            name: self.functions[name][:n] for name, n in counts.items() if name in self.functions
        }

    def still_open(self, last=None):
        """The same for what a stream has not yet eliminated."""
        own = self.own(last)
        found = {"ambiguity": own["ambiguity"][int(len(own["clock"]) > self.slip) :]}
        if "walk" in own:
            found["walk"] = own["walk"][-1:]
        return found
