"""Factoring, and deciding whether to believe the result."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.engine.backends import Breakdown
from blocknorm.errors import PrecisionError, warn
from blocknorm.factorization.factorization import Factorization, Pivoting
from blocknorm.factorization.rank_defect import refuse_defect
from blocknorm.model.system import System
from blocknorm.stopwatch import phase

EPS = float(np.finfo(float).eps)

# Thresholds on the growth of rounding errors.
_LOSS, _OTHER_BASIS = 1e4, 1e8  # at the links, and in all: a sweep may do better with other pivots
DOUBT = 1e10  # it may be a defect that rounding has hidden
_FOREIGN_DOUBT = 1e8  # the same, if it is not known how much has cancelled in N
_FEW_DIGITS = 1e-3 / EPS
_NO_DIGITS = 1 / EPS
_REFINE = "refine=True helps, unless the plan itself is the cause"
CONVERGED = 1e-6  # the relative residual of a user's backend


class Attempt(NamedTuple):
    factorization: Factorization
    x: Floats
    growth: float


def factor_checked(system: System, tape: Tape) -> Attempt:
    """Factor and solve; or raise an error that says why not. Warn if few digits are left."""
    return believed(system, tape, *best_attempt(system, tape))


def best_attempt(system: System, tape: Tape) -> tuple[Attempt | None, Breakdown]:
    """Of the ways to pivot, the first that is good or else the best; and why one has failed."""
    best: Attempt | None = None
    failure = Breakdown()
    for pivoting in _pivotings(tape):
        try:
            with phase("factorization"):
                factorization = Factorization(system, tape, pivoting=pivoting)
            attempt = Attempt(factorization, *factorization.solve_and_probe())
            if best is None or attempt.growth < best.growth / 10 or _cleaner(attempt, best):
                best = attempt
        except Breakdown as error:
            failure = failure if pivoting is Pivoting.ORTHOGONAL else error.with_traceback(None)
        if best is not None and best.factorization.loss < _LOSS and best.growth < _OTHER_BASIS:
            break
    return best, failure


def believed(system: System, tape: Tape, best: Attempt | None, failure: Breakdown) -> Attempt:
    if best is None or best.growth > DOUBT or best.factorization.rest.residual > CONVERGED:
        refuse_defect(system, held_fixed(tape))
    if best is not None and tape.stages.expanded:
        # Expanding rounds all of a chain's unknowns alike, so their errors add up.
        layout = system.layout
        unknowns = max(len(layout.positions(layout.chains[c])) for c in tape.stages.expanded)
        best = best._replace(growth=best.growth * max(unknowns / 2, 1))
    if best is None and failure.__cause__ and not isinstance(tape.stages.backend, str):
        raise failure.__cause__  # the user's backend failed for a reason of its own
    if best is None or best.growth > _NO_DIGITS:
        raise PrecisionError(_no_digits(system, tape, failure.position))
    if (residual := best.factorization.rest.residual) > CONVERGED:
        warn(
            f"the backend has not converged: its answer leaves a relative residual of "
            f"{residual:.2g}, so the results have few digits"
        )
    if best.growth > _FEW_DIGITS:
        check_digits(best.growth)
    elif best.growth > _FOREIGN_DOUBT and not system.facts.unreduced_known:
        warn(
            f"some combination of parameters is barely determined (condition {best.growth:.0e}), "
            "and may be a rank defect that rounding hides: these equations were reduced before "
            "they were written, and their file does not say how much cancelled in that"
        )
    return best


def check_digits(growth: float) -> None:
    if growth > _NO_DIGITS:
        raise PrecisionError(f"the equations have full rank, but lose every digit. {_REFINE}")
    if growth > _FEW_DIGITS:
        warn(
            f"the equations are ill-conditioned under this plan (about {growth:.0e}): "
            f"about {-math.log10(growth * EPS):.0f} of 16 digits are left. {_REFINE}"
        )


def held_fixed(tape: Tape) -> Ints:
    """The variables that a partial tape leaves."""
    return tape.remaining[: None if tape.stages.partial else 0]


def _pivotings(tape: Tape) -> list[Pivoting]:
    """The ways to try, the quickest first."""
    if not tape.stages.swept:
        return [Pivoting.STATIC]
    return list(Pivoting) if _may_change_basis(tape) else [Pivoting.STATIC, Pivoting.SCALED]


def _cleaner(attempt: Attempt, best: Attempt) -> bool:
    return (
        attempt.growth <= best.growth and attempt.factorization.loss < best.factorization.loss / 10
    )


def _may_change_basis(tape: Tape) -> bool:
    """A last state that is handed on must be in the chain's own basis."""
    return bool(tape.stages.swept) and not (
        tape.stages.partial and any(tape.stages.left[c].any() for c in tape.stages.swept)
    )


def _no_digits(system: System, tape: Tape, position: int | None) -> str:
    layout = system.layout
    place = "" if position is None else f" at {layout.describe(position)}"
    text = f"the equations have full rank, but this plan loses every digit{place}"
    if tape.stages.expanded:
        return f"{text}: sweep the chains instead of expanding them, as 'auto' does"
    if tape.stages.sparse:
        return (
            f"{text}: the sparse form of the chains is ill-conditioned. Sweep them, as 'auto' does"
        )
    if tape.stages.swept and not _may_change_basis(tape):
        return (
            f"{text}: the link to that state, or one before it, leaves a direction that no input "
            "reaches, so the last state cannot be handed on. Eliminate it too, by the chain's name"
        )
    return f"{text}: try refine=True, another plan or backend, or constrain the weakest parameters"
