"""The paper's experiment, as `blocknorm paper` makes it, on simulated and on real arcs.

The gains of `rapid` are measured apart from that, against CHOLMOD in its best setting.
"""

from __future__ import annotations

from functools import cache, partial

import blocknorm as bn
from benchmarks import peers, problems
from benchmarks.orbit import real_arc
from benchmarks.solving import check
from benchmarks.timing import Job, medians
from blocknorm.comparison.paper import PUBLISHED, PULSE_MINUTES, experiment

SOURCES = {
    "simulated": cache(lambda hours, minutes: problems.simulated(hours, pulse_minutes=minutes)),
    "real": cache(lambda hours, minutes: problems.formed_arc(real_arc(hours, minutes))),
}


def run(*, quick: bool) -> dict:
    spacings, repeats = ((1, 15), 2) if quick else (PULSE_MINUTES, 10)
    experiments, gains = {}, {}
    for source, build in SOURCES.items():
        experiments[source] = experiment(repeats, str, partial(_equations, source), spacings)
        gains[source] = {}
        for hours in PUBLISHED:
            found = [_gains(build(hours, minutes)) for minutes in spacings]
            gains[source][f"{hours} h"] = {work: [f[work] for f in found] for work in found[0]}
    rows = bn.compare(_equations("simulated", 8, 1), ["rapid", "cholmod"]).rows
    seconds = {row["name"]: row["seconds"] for row in rows}
    return {"experiments": experiments, "gains": gains, "seconds": seconds}


def _equations(source: str, hours: int, minutes: int) -> bn.NormalEquations:
    return SOURCES[source](hours, minutes).equations()


def _gains(problem: problems.Problem) -> dict[str, float]:
    """How many times faster `rapid` is than CHOLMOD's best case, by medians."""
    neq, theirs = problem.equations(), peers.cholmod(problem, seconds=0.01)
    ours = {
        "first": Job(partial(bn.solve, neq, "rapid")),
        "again": Job(partial(bn.analyze(neq, "rapid").solve, neq)),
    }
    check(problem, {"rapid": ours["first"], "CHOLMOD": theirs["first"]})
    jobs = {("ours", work): job for work, job in ours.items()}
    seconds = medians(
        jobs | {("theirs", work): theirs[work] for work in ours}, seconds=0.1, least=7
    )
    return {work: seconds["theirs", work] / seconds["ours", work] for work in ours}
