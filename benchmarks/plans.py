"""`auto` against plans by hand and against CHOLMOD, and a fit of the time model to all of them."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import ThreadpoolController

import blocknorm as bn
from benchmarks.families import FAMILIES, ORDERED
from benchmarks.timing import Job, Threads, medians
from blocknorm.analysis import cost
from blocknorm.analysis.analysis import Analysis
from blocknorm.model.equations import system_of

_HOPELESS = 200  # times the flops of `auto`


def _cholmod_alone(neq: bn.NormalEquations) -> float:
    """Its analysis, factorisation and substitution, without our making of its matrix."""
    with Threads(1).applied(ThreadpoolController()):
        row = bn.compare(neq, ["cholmod_sparse"], repeats=5).rows[0]
    phases = "analysis", "factorization", "substitution"
    return sum(row[f"backend_{phase}_seconds"] for phase in phases)


def _fitted(terms: list[cost.Rates], seconds: list[float]) -> cost.Rates:
    """By least squares on the relative errors."""
    A = np.array(terms) / np.array(seconds)[:, None]
    scale = np.linalg.norm(A, axis=0)
    return cost.Rates(*(nnls(A / scale, np.ones(len(A)))[0] / scale).tolist())


def run(*, quick: bool) -> dict:
    families, terms, seconds, budget = {}, [], [], 0.3 if quick else 1.5
    for name, (make, by_hand) in FAMILIES.items():
        neq = make(1)
        every = {plan: bn.analyze(neq, plan) for plan in ("auto", *by_hand, *ORDERED)}
        sane = {plan: s for plan, s in every.items() if s.flops < _HOPELESS * every["auto"].flops}
        first = {plan: Job(partial(bn.solve, neq, plan), Threads(1)) for plan in sane}
        again = {plan: Job(partial(s.solve, neq), Threads(1)) for plan, s in sane.items()}
        terms += [cost.terms(Analysis(system_of(neq), s.plan).tape) for s in sane.values()]
        seconds += medians(again, seconds=budget / 3, least=3).values()
        families[name] = {
            "unknowns": neq.unknowns,
            "auto": str(every["auto"].plan),
            "flops": {plan: s.flops for plan, s in every.items()},
            "seconds": medians(first, seconds=budget, least=5),
            "cholmod_seconds": _cholmod_alone(neq),
        }
    off = np.abs(np.log(np.array(terms) @ cost.SECONDS_PER / seconds))
    return {
        "families": families,
        "seconds_per": _fitted(terms, seconds)._asdict(),
        "model_off": float(np.exp(np.median(off))),
    }
