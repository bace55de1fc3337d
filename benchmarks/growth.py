"""Jobs that once grew faster than their size: each is timed at one size and at ten times that."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

import blocknorm as bn
from benchmarks.timing import Job, medians


def _covariance_blocks(n: int) -> Job:
    """The blocks of each of n groups."""
    rng, groups = np.random.default_rng(0), [bn.Group(f"g{k}", size=3) for k in range(n)]
    neq = bn.NormalEquations(*groups)
    for k, group in enumerate(groups):
        neq.observe(rng.normal(size=(2, 3)), group.at(0), groups[k - 1].at(0, 0.5))
    return Job(lambda s: [*map(s.covariance_blocks, groups)], prepare=partial(bn.solve, neq))


def _recovery(n: int) -> Job:
    """The standard deviations of each of n inputs of a stack."""
    rng, reductions, row = np.random.default_rng(0), [], np.arange(120)
    clock, field, ambiguity = bn.Clock(count=20), bn.Group("field", count=20), bn.Ambiguity(count=3)
    for _ in range(n):
        neq, epoch = bn.NormalEquations(clock, field, ambiguity), clock.at(row // 6)
        neq.observe(rng.normal(size=120), epoch, field.design(rng.normal(size=(120, 20))))
        neq.observe(rng.normal(size=120), epoch, ambiguity.at(row % 3))
        reductions.append(bn.reduce(neq, "eliminate clock"))
    stacked = bn.stack([each.equations for each in reductions])
    return Job(
        lambda solution: [each.recover(solution).std(clock) for each in reductions],
        prepare=partial(bn.solve, stacked),
    )


def _redundancy(n: int) -> Job:
    """The redundancy numbers of n epochs that all touch one global parameter."""
    rng, row = np.random.default_rng(0), np.arange(14 * n)
    epoch, bias, ambiguity = (
        bn.Group("epoch", count=n, size=7),
        bn.Group("bias"),
        bn.Ambiguity(count=98),
    )
    neq = bn.NormalEquations(epoch, bias, ambiguity)
    neq.observe(
        rng.normal(size=14 * n),
        epoch.at(row // 14, rng.normal(size=(14 * n, 7))),
        bias.at(0, rng.normal(size=14 * n)),
        ambiguity.at(row % 14 * 7 + row // (2 * n)),
        name="phase",
    )
    return Job(lambda solution: solution.redundancy("phase"), prepare=partial(bn.solve, neq))


def _refusal(n: int) -> Job:
    """Refusing a plan that would tie n unknowns to each other."""
    rng, hub, leaf = np.random.default_rng(0), bn.Group("hub"), bn.Group("leaf", count=n)
    neq, row = bn.NormalEquations(hub, leaf), np.arange(2 * n)
    neq.observe(rng.normal(size=2 * n), hub.at(0, rng.normal(size=2 * n)), leaf.at(row // 2))

    def refuse() -> None:
        with contextlib.suppress(bn.MemoryLimitError):
            bn.solve(neq, "eliminate hub leaf; solve", memory_limit=1e8)
            raise AssertionError("the plan was not refused")

    return Job(refuse)


def _disjoint_arcs(n: int) -> Job:
    """`solve_arcs` on n weeks of 50 stations, which share no parameter."""
    labels = [f"S{k}" for k in range(50)]

    def week(number: int) -> bn.NormalEquations:
        group = bn.Stations(labels=labels, times=[np.datetime64("2020-01-01") + 7 * number] * 50)
        neq, N = bn.NormalEquations(group), np.eye(150) + 0.1
        neq.add_normals({(group, group): N}, {group: np.ones(150)}, lpl=200.0, count=300)
        return neq

    return Job(partial(bn.solve_arcs, [partial(week, k) for k in range(n)], "auto"))


JOBS: dict[str, tuple[Callable[[int], Job], int]] = {
    "covariance_blocks of every group": (_covariance_blocks, 100),
    "recover and std of every input": (_recovery, 100),
    "redundancy numbers": (_redundancy, 8640),
    "refusing a plan": (_refusal, 30_000),
    "arcs that share nothing": (_disjoint_arcs, 30),
}


def run(*, quick: bool) -> dict:
    results = {}
    for name, (make, size) in JOBS.items():
        jobs = {"small": make(size), "large": make(10 * size)}
        results[name] = {"size": size} | medians(jobs, seconds=0.5, least=2 if quick else 5)
    return {"growth": results}
