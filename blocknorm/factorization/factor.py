"""The one place that chooses how a system is factored, refines the answer, and checks it.

Rows that stay out of N make a border. Otherwise the plain factor is tried, and only if that is in
doubt do tight rows, or `refine`, make one. A reduction cannot wait for doubt: the harm of a tight
row would show only in what remains, when the row is gone.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blocknorm.analysis.auto import choose
from blocknorm.analysis.cost import peak_bytes
from blocknorm.analysis.same_structure import same_tiles
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.vector import inner
from blocknorm.engine.backends import Breakdown
from blocknorm.errors import LibraryError, PrecisionError, SingularError, prefixed, warn
from blocknorm.factorization import check, rank_defect
from blocknorm.factorization.conditions.border import Border, check_memory, take_apart
from blocknorm.factorization.conditions.border_matrix import largest_columns
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.conditions.tightness import (
    FEW,
    MANY,
    blaming_tight_constraints,
    tight_rows,
)
from blocknorm.factorization.direct import DirectFactor, Pivoting, run_tape
from blocknorm.factorization.information import information_diagonal
from blocknorm.factorization.inverse import Answer
from blocknorm.factorization.partial import PartialFactor
from blocknorm.factorization.rank_defect import refuse_defect, weak_directions
from blocknorm.factorization.refinement import refined
from blocknorm.factorization.tolerances import (
    CONVERGED,
    DOUBT,
    FEW_DIGITS,
    HALF_LOST,
    NO_DIGITS,
    SLIGHT,
    STABLE,
    UNSTABLE,
    WEAK,
    WEAK_IF_REFINED,
)
from blocknorm.memory import allowed_bytes
from blocknorm.model.arithmetic import EPS
from blocknorm.model.border_rows import with_a_small_border
from blocknorm.model.system import System, rows_of
from blocknorm.stopwatch import phase

_PIVOTINGS = list(Pivoting)
_REFINE = "refine=True helps, unless the plan itself is the cause"


class Attempt(NamedTuple):
    """A factor whose solution has passed the check."""

    direct: DirectFactor
    x: Floats
    growth: float


class FailedCheck(Breakdown):
    """An answer does not solve its equations."""

    def __init__(self, error: float) -> None:
        super().__init__()
        self.text = f"blocknorm's answer misses its own equations by {error:.0e} of their size"

    def error(self) -> LibraryError:
        return LibraryError(
            f"{self.text}, so it is withheld. This is a fault of blocknorm or of its backend, and "
            "not of your data: please report it. Another plan may avoid it"
        )


def border_of(system: System, memory_limit: float | None = None) -> Border | None:
    """If rows stay out of N. A plan must then be made for its inner system."""
    if not system.bordered:
        return None
    system = with_a_small_border(system)
    return take_apart(system, tight_rows(system, MANY), memory_limit)


def to_factor(system: System) -> System:
    """What a plan gets to see of a system."""
    border = border_of(system)
    return border.inner if border else system


def factor(
    system: System,
    border: Border | None,
    tape: Tape,
    *,
    refine: bool = False,
    memory_limit: float | None = None,
) -> tuple[Answer, Bordered | None]:
    """Factor and solve, or raise an error that says why not. Warn if few digits are left."""
    batches = rows_of(system.contributions, "refinement") if refine else None
    if border is None:
        best, failure = _best_attempt(system, tape, memory_limit)
        growth = best.growth if best else math.inf
        tight = tight_rows(system, FEW if growth < FEW_DIGITS else MANY) if growth > DOUBT else {}
        if not (tight or (refine and growth > DOUBT)):
            with blaming_tight_constraints(system):
                direct, x, growth = _accepted(system, tape, best, failure)
            kept = all(each.rows is not None for each in system.contributions)
            if kept and _rounds_away_sigmas(direct, x, growth):
                batches = rows_of(system.contributions, "refinement")
            if batches or _gains_by_refinement(direct, growth):
                x = refined(direct, x, batches)
            return Answer(direct, x, growth), None
        del best  # two factors might not fit where one does
        border = take_apart(system, tight, memory_limit)
    with blaming_tight_constraints(system):
        attempt, bordered = _with_border(border, tape, refine=refine)
    G, x = np.diag(bordered.signs), bordered.x_of(bordered.y)
    inverse = bordered.inverse(border.system, attempt.direct, bordered.Y, G, bordered.multipliers)
    return Answer(inverse, x, attempt.growth), bordered


def factor_partly(system: System, tape: Tape, memory_limit: float | None = None) -> PartialFactor:
    """The same for a tape that leaves a remainder."""
    tight = tight_rows(system, FEW)
    if not (tight or system.bordered):
        with blaming_tight_constraints(system, FEW):
            return PartialFactor(
                *_accepted(system, tape, *_best_attempt(system, tape, memory_limit)), None
            )
    eliminated = np.ones(system.layout.length, bool)
    eliminated[tape.remaining] = False
    border = take_apart(system, tight, memory_limit, eliminated)
    tape = make_tape(tape.stages, border.inner.pattern)
    attempt, bordered = _with_border(border, tape, refine=False)
    return PartialFactor(*attempt, bordered)


def attempted(system: System, tape: Tape, pivoting: Pivoting) -> Attempt:
    """One way to factor. It raises a `Breakdown` if a pivot or the check fails."""
    with phase("factorization"):
        direct = run_tape(system, tape, pivoting)
    x, growth, X, B = direct.solve_and_probe()
    information = direct.information
    if direct.changes:
        own = information_diagonal(system)
        information = own if pivoting is Pivoting.ORTHOGONAL else np.maximum(own, information)
    error = check.backward_error(system, check.Scale(information), direct.chains, X, B)
    if not error <= _allowed(direct, growth if tape.stages.sparse or direct.tape.local else 1.0):
        raise FailedCheck(error)
    return Attempt(direct, x, growth)


def needs_refinement(direct: DirectFactor, x: Floats, growth: float) -> bool:
    return _rounds_away_sigmas(direct, x, growth) or _gains_by_refinement(direct, growth)


def _rounds_away_sigmas(direct: DirectFactor, x: Floats, growth: float) -> bool:
    """Whether corrections are so large that rounding moves them by a share of their sigmas."""
    return inner(x, x, direct.information) * growth > FEW_DIGITS**2


def _gains_by_refinement(direct: DirectFactor, growth: float) -> bool:
    """A change of variables rounds away digits that the stored N still has."""
    stages = direct.tape.stages
    if stages.expanded:
        return True
    return bool(direct.tape.local or stages.sparse) and growth > 10 * SLIGHT


def _allowed(direct: DirectFactor, growth: float) -> float:
    """The backward error that is accounted for: by a loss at links, or a backend's residual.

    `growth` is that of a step which is only as good as its condition, such as a change of basis.
    """
    return STABLE + UNSTABLE * max(direct.loss, growth) + SLIGHT * direct.rest.residual


def _best_attempt(
    system: System, tape: Tape, memory_limit: float | None
) -> tuple[Attempt | None, Breakdown]:
    """Of the ways to pivot, the first that is good or else the best; and why one has failed."""
    best: Attempt | None = None
    failure = Breakdown()
    for pivoting in _pivotings(tape):
        try:
            attempt = attempted(system, tape, pivoting)
            if best is None or attempt.growth < best.growth / 10 or _cleaner(attempt, best):
                best = attempt
        except Breakdown as error:
            if pivoting is not Pivoting.ORTHOGONAL:
                failure = error.with_traceback(None)
        if best is not None and best.direct.loss < SLIGHT and best.growth < HALF_LOST:
            break
    if tape.local and (best is None or best.growth > HALF_LOST or best.direct.loss > SLIGHT):
        safe = _without_local_unknowns(system, tape, memory_limit)
        other, failure = _best_attempt(system, safe, memory_limit) if safe else (None, failure)
        if best is None or (
            other and (other.growth < best.growth / 10 or best.direct.loss > SLIGHT)
        ):
            return other, failure
    fast = tape.shapes or tape.tasks
    if best is None and isinstance(failure, FailedCheck) and fast:
        plain = replace(tape, shapes=b"", tasks=[])
        best = _best_attempt(system, plain, memory_limit)[0]
        if best is not None:
            warn(
                f"at first {failure.text}. It was solved again without generated kernels and "
                "threads, and is now right. This is a fault of blocknorm: please report it"
            )
    return best, failure


def _without_local_unknowns(system: System, tape: Tape, limit: float | None) -> Tape | None:
    """The sweep through the links, if it fits. A reduction must leave the same, and so expands."""
    tiles = system.pattern
    if tape.stages.partial:
        safe = make_tape(tape.stages.without_local_unknowns(), tiles)
    else:
        safe = choose(system.layout, tiles, local=False)[1]
    needed = peak_bytes(safe, None, tiles)
    return safe if needed <= allowed_bytes(needed, limit) else None


def _accepted(system: System, tape: Tape, best: Attempt | None, failure: Breakdown) -> Attempt:
    """The attempt, if it has digits to show."""
    if best is None or best.growth > DOUBT or best.direct.rest.residual > CONVERGED:
        refuse_defect(system, _held(tape))
    if best is None and isinstance(failure, FailedCheck):
        raise failure.error()
    if best is None and failure.__cause__ and not isinstance(tape.stages.backend, str):
        raise failure.__cause__  # the user's backend failed for a reason of its own
    if best is not None and best.direct.tape.stages.expanded:
        # Expanding rounds all of a chain's unknowns alike, so their errors add up.
        layout, expanded = system.layout, best.direct.tape.stages.expanded
        unknowns = max(len(layout.positions(layout.chains[c])) for c in expanded)
        best = best._replace(growth=best.growth * max(unknowns / 2, 1))
    if best is None or best.growth > NO_DIGITS:
        raise PrecisionError(_no_digits(system, tape, failure.position))
    if best.direct.rest.residual > CONVERGED:
        warn(
            f"the backend has not converged: its answer leaves a relative residual of "
            f"{best.direct.rest.residual:.2g}, so the results have few digits"
        )
    if best.growth > FEW_DIGITS:
        _check_digits(best.growth)
    elif best.growth > HALF_LOST and not system.facts.unreduced_known:
        warn(
            f"some combination of parameters is barely determined (condition {best.growth:.0e}), "
            "and may be a rank defect that rounding hides: these equations were reduced before "
            "they were written, and their file does not say how much cancelled in that"
        )
    return best


def _with_border(border: Border, tape: Tape, *, refine: bool) -> tuple[Attempt, Bordered]:
    """The attempt is that of the pinned system, but has the growth of the whole."""
    (direct, y, growth), pins = _pinned(border, tape, refine=refine)
    if direct.tape.stages.opened and _gains_by_refinement(direct, growth):
        y = refined(direct, y, None)
    bordered = Bordered(border, direct, pins, refine=refine)
    bordered.solve(y)
    if bordered.growth > growth:
        growth = bordered.growth
        _check_digits(growth)
    if refine or ((growth > HALF_LOST or border.functions.root.size) and not tape.stages.partial):
        bordered.improve(10 if refine else 3)
    # The correction is only as good as the condition allows, and refinement mends that.
    if not bordered.backward_error() <= _allowed(direct, 1.0):
        if not tape.stages.partial:
            bordered.improve(3)
        error = bordered.backward_error()
        if not error <= _allowed(direct, growth):
            raise FailedCheck(error).error()
    border.refuse_contradictions(bordered.x_of(bordered.y))
    return Attempt(direct, y, growth), bordered


def _pinned(border: Border, tape: Tape, *, refine: bool) -> tuple[Attempt, Floats]:
    """K, with more pins while it is in doubt. A reduction takes no more than it must."""
    fixed, rows = _held(tape), len(border.functions.mean)
    pins = border.first_pins(for_rows=not tape.stages.partial)
    pins[fixed] = 0
    if np.count_nonzero(pins) >= 2 * rows + rank_defect.FEW:
        _refuse_beside_rows(border, fixed)
    most = np.count_nonzero(pins) + rows + rank_defect.MOST
    for tries in range(8, -1, -1):
        check_memory(border.system, border.rows, rows + int(np.sum(pins > 0)), border.memory_limit)
        system, own = border.pinned(pins), tape
        if not same_tiles(tape.given, system.pattern):
            own = make_tape(tape.stages, system.pattern, like=tape)
        best, failure = _best_attempt(system, own, border.memory_limit)
        if (best and best.growth < DOUBT) or not tries or np.count_nonzero(pins) >= most:
            break
        if refine:
            weak = weak_directions(system, fixed, WEAK_IF_REFINED, rank_defect.MOST)
        else:
            weak = weak_directions(system, fixed, WEAK, rows + rank_defect.FEW)
        if weak.indefinite or not weak.Y.size:
            break
        if not refine and weak.Y.shape[1] == rows + rank_defect.FEW:
            _refuse_beside_rows(border, fixed)
        at = largest_columns(weak.Y.T)
        pins[at] += weak.root[at, 0] ** 2
        best = None
        del weak  # three factors might not fit where one does
    try:
        return _accepted(system, own, best, failure), pins
    except SingularError as error:
        if refine and np.count_nonzero(pins) >= most:
            prefixed(
                error, f"refine copes with {rank_defect.MOST} weak combinations, and beyond those"
            )
        raise


def _refuse_beside_rows(border: Border, fixed: Ints) -> None:
    """With far more defects than rows, a column of the inverse for each would be a waste."""
    system = replace(border.inner, diagonal=border.inner.diagonal + border.lonely)
    refuse_defect(system, fixed, border.functions.C, border.substitution.T)


def _check_digits(growth: float) -> None:
    if growth > NO_DIGITS:
        raise PrecisionError(f"the equations have full rank, but lose every digit. {_REFINE}")
    if growth > FEW_DIGITS:
        warn(
            f"the equations are ill-conditioned under this plan (about {growth:.0e}): "
            f"about {-math.log10(growth * EPS):.0f} of 16 digits are left. {_REFINE}"
        )


def _held(tape: Tape) -> Ints:
    """The variables that a partial tape leaves."""
    return tape.remaining if tape.stages.partial else tape.remaining[:0]


def _pivotings(tape: Tape) -> list[Pivoting]:
    """The ways to try, the quickest first."""
    if not tape.stages.swept:
        return _PIVOTINGS[:1]
    return _PIVOTINGS if _may_change_basis(tape) else _PIVOTINGS[:2]


def _cleaner(attempt: Attempt, best: Attempt) -> bool:
    return attempt.growth <= best.growth and attempt.direct.loss < best.direct.loss / 10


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
    if tape.stages.sparse or tape.local:
        return (
            f"{text}: the sparse form of the chains is ill-conditioned. Sweep them, as 'auto' does"
        )
    if tape.stages.swept and not _may_change_basis(tape):
        return (
            f"{text}: the link to that state, or one before it, leaves a direction that no input "
            "reaches, so the last state cannot be handed on. Eliminate it too, by the chain's name"
        )
    return f"{text}: try refine=True, another plan or backend, or constrain the weakest parameters"
