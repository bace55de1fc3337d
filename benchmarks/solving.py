"""Our solver against its peers, problem by problem. Times are medians, in seconds."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

import blocknorm as bn
from benchmarks import peers
from benchmarks.problems import PROBLEMS, Problem, real_arrays
from benchmarks.timing import CORES, Job, Threads, fastest, medians
from blocknorm.comparison import peak_memory

TOLERANCE = 1e-3  # in σ


def run(name: str, *, quick: bool) -> dict:
    problem = PROBLEMS[name]()
    if name == "dense":
        return measure(problem, {"lapack first": peers.lapack(problem)}, quick=quick)
    cholmod = peers.cholmod(problem, again=False)
    rivals = {"cholmod first": cholmod["first"], **peers.others(problem)}
    result = measure(problem, rivals, quick=quick)
    if name in ("levelling", "volume"):
        ours = bn.analyze(problem.equations()).flops
        result["flops_over_metis"] = ours / peers.metis_flops(problem)
    return result


def day(name: str, *, quick: bool, all_peers: bool = False) -> dict:
    problem = PROBLEMS[name]()
    rivals = {f"cholmod {work}": job for work, job in peers.cholmod(problem).items()}
    rivals["cholmod_sparse plan"] = Job(partial(bn.solve, problem.equations(), "cholmod_sparse"))
    if all_peers:
        rivals["superlu first"] = peers.superlu(problem)
        rivals["gtsam first"] = peers.gtsam(real_arrays())
        rivals["cholmod plan"] = Job(partial(bn.solve, problem.equations(), "cholmod"))
        rivals |= peers.others(problem)
    return measure(problem, rivals, quick=quick)


def cores(*, quick: bool) -> dict:
    """A network in the plane, solved again on all cores and on one."""
    problem = PROBLEMS["plane"]()
    neq = problem.equations()
    again = partial(bn.analyze(neq).solve, neq)
    jobs = {"one": Job(again, Threads(1)), "all": Job(again, Threads(CORES))}
    check(problem, {**jobs, "cholmod": Job(partial(peers.solved, problem))})
    return {"seconds": medians(jobs, seconds=0.5 if quick else 3, least=1 if quick else 7)}


def durations(*, quick: bool) -> dict:
    """One day and ten days at 10 s, each by itself and then in turn."""
    problems = {name: PROBLEMS[name]() for name in ("1-day", "10-days")}
    results = {name: measure(problem, {}, quick=quick) for name, problem in problems.items()}
    jobs = {name: Job(partial(bn.solve, p.equations(), "rapid")) for name, p in problems.items()}
    return results | {"seconds": medians(jobs, **_effort(quick))}


def measure(problem: Problem, rivals: Mapping[str, Job], *, quick: bool) -> dict:
    """Every hand-written plan and `auto` as a first solve, and the phases of the best of them."""
    neq = problem.equations()
    firsts = {plan: Job(partial(bn.solve, neq, plan), settings=plan) for plan in problem.plans}
    firsts["auto"] = Job(partial(bn.solve, neq, "auto"))
    differences = check(problem, {**firsts, **rivals})
    by_hand = [firsts[plan] for plan in problem.plans]
    plan = fastest(by_hand).settings if len(by_hand) > 1 else problem.plans[0]
    schedule, auto = bn.analyze(neq, plan), bn.analyze(neq)
    phases = {
        "assembly": Job(problem.equations),
        "analysis": Job(partial(bn.analyze, neq, plan)),
        "again": Job(partial(schedule.solve, neq)),
        "covariance": Job(_all_deviations, prepare=partial(schedule.solve, neq)),
        "from_arrays": Job(lambda: bn.solve(problem.equations(), plan)),
    }
    if "cholmod iteration" in rivals:
        phases["assembly like"] = Job(partial(problem.equations, like=neq))
        phases["iteration"] = Job(lambda: schedule.solve(problem.equations(like=neq)))
        differences |= check(problem, {"ours": firsts[plan], "like": phases["iteration"]})
    seconds = medians({**firsts, **phases, **rivals}, **_effort(quick))
    return {
        "unknowns": neq.unknowns,
        "observations": neq.count,
        "plan": plan,
        "auto_plan": str(auto.plan),
        "flops": schedule.flops,
        "first_seconds": {name: seconds[name] for name in firsts},
        "phase_seconds": {name: seconds[name] for name in phases},
        "rival_seconds": {name: seconds[name] for name in rivals},
        "rival_settings": {name: job.settings for name, job in rivals.items() if job.settings},
        "difference_in_sigma": differences,
        "bytes": {
            "predicted": auto.memory,
            "allocated": peak_memory.allocated(firsts["auto"].call),
            "resident": peak_memory.resident(firsts["auto"].call),
        },
    }


def check(problem: Problem, jobs: Mapping[str, Job]) -> dict[str, float]:
    """Run each job once, and refuse to go on unless it agrees with the first, which is ours."""
    differences, expected = {}, None
    for name, job in jobs.items():
        result = job.call()
        x = problem.unknowns(result.__getitem__) if isinstance(result, bn.Solution) else result
        if expected is None:
            expected, sigma = x, problem.unknowns(result.std)
        differences[name] = float(np.max(np.abs(x - expected) / sigma))
        if not differences[name] < TOLERANCE:
            raise ArithmeticError(f"{name} is {differences[name]:.2g} σ from {next(iter(jobs))}")
    return differences


def _all_deviations(solution: bn.Solution) -> list[np.ndarray]:
    return [solution.std(group) for group in solution.groups]


def _effort(quick: bool) -> dict:
    return {"seconds": 0.1, "least": 1} if quick else {"seconds": 0.7, "least": 3}
