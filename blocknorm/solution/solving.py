"""From a system to its solution, by the plain way or with a border."""

from __future__ import annotations

from blocknorm.analysis.analysis import Analysis
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.conditions.preparation import Prepared
from blocknorm.factorization.conditions.tightness import (
    FEW,
    MANY,
    blaming_tight_constraints,
    tight_constraints,
)
from blocknorm.factorization.refinement import refined
from blocknorm.factorization.trust import DOUBT, Attempt, believed, best_attempt
from blocknorm.model.border_rows import with_a_small_border
from blocknorm.model.system import System, rows_of
from blocknorm.solution.statistics import Statistics

_REFINED_FROM = 1e9  # the growth of rounding errors in a sparse form
_FEW_DIGITS = 1e13  # the growth that makes many tight rows worth a border


def prepare(system: System, memory_limit: float | None = None) -> Prepared:
    system = with_a_small_border(system)
    return Prepared(system, tight_constraints(system, MANY), memory_limit=memory_limit)


def to_factor(system: System) -> System:
    """What a plan gets to see of a system."""
    return prepare(system).inner if system.bordered else system


def solved(
    system: System,
    analysis: Analysis,
    *,
    refine: bool,
    memory_limit: float | None,
    prepared: Prepared | None = None,
) -> tuple[Attempt, Statistics]:
    batches = rows_of(system.contributions, "refinement") if refine else None
    if system.bordered:
        prepared = prepared or prepare(system, memory_limit)
        tape = analysis.tape_for(prepared.inner, memory_limit)
    else:
        tape = analysis.tape_for(system, memory_limit)
        best, failure = best_attempt(system, tape)
        doubtful = best is None or best.growth > DOUBT
        most = FEW if best and best.growth < _FEW_DIGITS else MANY
        tight = tight_constraints(system, most) if doubtful else []
        if not (tight or (doubtful and refine)):
            with blaming_tight_constraints(system):
                attempt, stages = believed(system, tape, best, failure), tape.stages
            if refine or stages.expanded or (stages.sparse and attempt.growth > _REFINED_FROM):
                attempt = attempt._replace(x=refined(attempt.factorization, attempt.x, batches))
            return attempt, Statistics.of(attempt.factorization, attempt.x)
        del best  # two factors might not fit where one does
        prepared = Prepared(system, tight, memory_limit=memory_limit)
    with blaming_tight_constraints(system):
        bordered = Bordered(prepared, tape, refine=refine)
    return bordered.attempt(), Statistics.of_bordered(bordered)
