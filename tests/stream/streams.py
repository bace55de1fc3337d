"""Whole problems cut into chunks."""

import itertools

import numpy as np

import blocknorm as bn
from tests.problems import Problem

PLAN = "eliminate clock; sweep pulse carry ambiguity; solve"


class Recording:
    """A random problem in time: two chains, clocks, passes and global groups.

    `feed` gives a stream the epochs of one span, and `problem` has the dense answer up to an epoch.
    """

    def __init__(self, seed, epochs=12, *, first_seen=0):
        rng = np.random.default_rng(seed)
        self.epochs, self.seed = epochs, seed
        self.globals = [bn.Group("field", count=4, apriori=1.0), bn.Group("offset", size=2)]
        self.chains = {}
        for name, n, p in ("orbit", 3, 2), ("zenith", 1, 1):
            times = np.sort(rng.uniform(0, epochs - 1, rng.integers(0, epochs)))
            T = np.linalg.qr(rng.normal(size=(len(times), n, n)))[0]
            T *= rng.choice([1, 1, 0.5, 0]) if n == 1 else 1
            mean = rng.normal(size=(len(times), p))
            self.chains[name] = times, T, 1 + rng.random((len(times), n, p)), mean
        self.rises = np.sort(np.r_[0, rng.integers(epochs, size=7)])
        self.sets = self.rises + rng.integers(0, 6, size=8)
        self.sets[0] = epochs
        epoch = np.arange(first_seen, epochs)[:, None]
        epoch, passes = np.nonzero((self.rises <= epoch) & (epoch <= self.sets))
        self.epoch, self.passes = np.repeat(epoch + first_seen, 3), np.repeat(passes, 3)
        m = len(self.epoch)
        self.l, self.sigma = rng.normal(size=(m, 2)), rng.uniform(0.5, 2, (m, 2))
        sizes = {"orbit": 3, "zenith": 1, "clock": 1, "ambiguity": 1, "field": 4, "offset": 2}
        self.partial = {name: rng.normal(size=(m, 2, size)) for name, size in sizes.items()}

    def groups(self, first, last):
        """The new blocks of the epochs from `first` up to `last`."""
        rising = np.flatnonzero((first <= self.rises) & (self.rises < last))
        groups = [
            bn.Clock(times=np.arange(first, last), apriori=np.arange(first, last) / 10),
            bn.Ambiguity(labels=[f"pass{k}" for k in rising]),
        ]
        for name, (times, T, B, _) in self.chains.items():
            new, (n, p) = self._links(times, first, last), B.shape[1:]
            start = bn.InitialState(f"{name}_start", size=n)
            inputs = bn.Pulses(f"{name}_in", size=p, times=times[new])
            groups.append(
                bn.Chain(name, start=start, inputs=inputs, gain=B[new], transition=T[new])
            )
        return groups + self.globals

    def feed(self, stream, first, last):
        stream.append(self.chunk(stream, first, last))

    def chunk(self, stream, first, last):
        chunk = stream.chunk(*self.groups(first, last))
        rows = (first <= self.epoch) & (self.epoch < last)
        terms = [chunk.at(*term) for term in self._terms(rows)]
        terms.append(self.globals[0].design(self.partial["field"][rows].reshape(-1, 4)))
        chunk.observe(self.l[rows], *terms, sigma=self.sigma[rows], name="set0")
        for k, (name, (times, *_, mean)) in enumerate(self.chains.items(), 1):
            mean = mean[self._links(times, first, last)]
            chunk.constrain(f"{name}_in", sigma=0.7, mean=mean, name=f"set{k}")
        chunk.end("ambiguity", np.flatnonzero((first <= self.sets) & (self.sets < last)))
        return chunk

    def problem(self, last):
        problem, rows = Problem(*self.groups(0, last)), self.epoch < last
        group = problem.neq.group
        terms = [(group(name), index, partial) for name, index, partial in self._terms(rows)]
        terms.append((self.globals[0], self.partial["field"][rows].reshape(-1, 4)))
        problem.observe(self.l[rows], *terms, sigma=self.sigma[rows])
        for name, (times, *_, mean) in self.chains.items():
            inputs = group(f"{name}_in")
            problem.constrain(inputs, 0.7, mean[self._links(times, 0, last)].reshape(inputs.shape))
        return problem

    def spans(self):
        """Random chunks, empty ones too."""
        cuts = np.random.default_rng(self.seed).integers(self.epochs + 1, size=5)
        return list(itertools.pairwise([0, *np.sort(cuts).tolist(), self.epochs]))

    def _links(self, times, first, last):
        return (first - 1 < times) & (times <= last - 1)

    def _terms(self, rows):
        epoch = self.epoch[rows]
        index = {
            name: np.searchsorted(each[0], epoch, "right") for name, each in self.chains.items()
        }
        index |= {"clock": epoch, "ambiguity": self.passes[rows], "offset": 0 * epoch}
        return [(name, each, self.partial[name][rows]) for name, each in index.items()]


def feed_orbit(stream, d, first, last):
    """The epochs from `first` up to `last` of a simulated arc."""
    rows = np.flatnonzero((first <= d["phase_clock"]) & (d["phase_clock"] < last))
    clock, passes, interval = (d[f"phase_{k}"][rows] for k in ("clock", "ambiguity", "interval"))
    links = slice(d["phase_interval"][d["phase_clock"] < first].max(initial=0), interval.max())
    known = d["phase_ambiguity"][d["phase_clock"] < first].max(initial=-1) + 1
    chunk = stream.chunk(
        bn.Clock(times=d["clock_time"][first:last]),
        bn.Ambiguity(count=max(passes.max() + 1 - known, 0)),
        bn.Chain(
            "orbit",
            start=bn.InitialState(),
            inputs=bn.Pulses(times=d["pulse_time"][links]),
            gain=d["gain"][links],
            transition=d["transition"][links],
        ),
    )
    terms = chunk.at("orbit", interval, d["phase_partial"][rows]), chunk.at(bn.Clock, clock)
    ambiguity = chunk.at("ambiguity", passes)
    chunk.observe(d["phase_misclosure"][rows], *terms, ambiguity, sigma=0.008, name="phase")
    chunk.observe(d["code_misclosure"][rows], *terms, sigma=1.0, name="code")
    chunk.constrain("pulse", sigma=1e-5, mean=d["pulse_prior_mean"][links])
    chunk.end("ambiguity", np.setdiff1d(passes, d["phase_ambiguity"][d["phase_clock"] >= last]))
    stream.append(chunk)


def simulated(hours, **options):
    """A simulated arc's arrays, with the passes numbered as they rise."""
    d = dict(bn.orbit.simulate(hours=hours, **options).arrays)
    first = np.unique(d["phase_ambiguity"], return_index=True)[1]
    number = np.argsort(np.argsort(d["phase_clock"][first], kind="stable"))
    return d | {"phase_ambiguity": number[d["phase_ambiguity"]]}
