"""The paper's experiment: 4 h and 8 h arcs, eight pulse spacings, the mean of ten solves.

Each solve starts from normal equations and includes its analysis.
"""

from __future__ import annotations

import statistics
from functools import partial

import blocknorm as bn
from benchmarks import peers, problems
from benchmarks.orbit import real_arc
from benchmarks.solving import check
from benchmarks.timing import Job, medians, samples

PLANS = "rapid", "literal", "conventional", "cholmod"
BEST_CASE = "CHOLMOD's best case"
PULSE_MINUTES = 1, 2, 3, 5, 6, 9, 10, 15
PUBLISHED = {  # the paper's table 1
    "4 h": {"ambiguities": 80, "clocks": 480, "phases": 3840},
    "8 h": {"ambiguities": 148, "clocks": 960, "phases": 7700},
}
SOURCES = {
    "simulated": lambda hours, minutes: problems.simulated(hours, pulse_minutes=minutes),
    "real": lambda hours, minutes: problems.formed_arc(real_arc(hours, minutes)),
}


def run(*, quick: bool) -> dict:
    spacings, solves = ((1, 15), 2) if quick else (PULSE_MINUTES, 10)
    table, seconds, gains = {"paper": PUBLISHED}, {}, {}
    for source, build in SOURCES.items():
        table[source], seconds[source], gains[source] = {}, {}, {}
        for hours in 4, 8:
            arcs = [build(hours, minutes) for minutes in spacings]
            means = [_means(problem, solves) for problem in arcs]
            table[source][f"{hours} h"] = _counts(arcs[0].equations())
            seconds[source][f"{hours} h"] = {name: [m[name] for m in means] for name in means[0]}
            found = [_gains(problem) for problem in arcs]
            gains[source][f"{hours} h"] = {work: [f[work] for f in found] for work in found[0]}
    about = {"pulse_minutes": spacings, "solves": solves}
    return about | {"table_1": table, "seconds": seconds, "gains": gains}


def _gains(problem: problems.Problem) -> dict[str, float]:
    """How many times faster `rapid` is than CHOLMOD's best case, by medians."""
    neq, theirs = problem.equations(), peers.cholmod(problem, seconds=0.01)
    ours = {
        "first": partial(bn.solve, neq, "rapid"),
        "again": partial(bn.analyze(neq, "rapid").solve, neq),
    }
    jobs = {("ours", work): Job(call) for work, call in ours.items()}
    seconds = medians(
        jobs | {("theirs", work): theirs[work] for work in ours}, seconds=0.1, least=7
    )
    return {work: seconds["theirs", work] / seconds["ours", work] for work in ours}


def _means(problem: problems.Problem, solves: int) -> dict[str, float]:
    neq = problem.equations()
    jobs = {plan: Job(partial(bn.solve, neq, plan)) for plan in PLANS}
    jobs[BEST_CASE] = peers.cholmod(problem, seconds=0.01, again=False)["first"]
    check(problem, jobs)
    for _ in range(2):  # by then its kernels are generated
        jobs["rapid"].call()
    times = samples(jobs, seconds=0, rounds=2, least=2, in_a_row=solves // 2)
    return {name: statistics.mean(each) for name, each in times.items()}


def _counts(neq: bn.NormalEquations) -> dict[str, int]:
    return {
        "ambiguities": neq.group("ambiguity").count,
        "clocks": neq.group("clock").count,
        "phases": bn.solve(neq, "rapid").residuals("phase").size,
    }
