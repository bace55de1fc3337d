"""One step of a stream: a chunk and the filter state before it, reduced to the one after it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape import make_tape
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, PlanError
from blocknorm.factorization.factor import factor_partly
from blocknorm.factorization.inherited_errors import with_chain_errors, with_inherited
from blocknorm.factorization.partial import PartialFactor, PassedRows
from blocknorm.factorization.semidefinite import clear_null_space
from blocknorm.factorization.tolerances import TIGHT
from blocknorm.model.border_rows import NOISE
from blocknorm.model.system import Contribution, System
from blocknorm.stream.filter_state import TIGHT_ROWS, FilterState, anchor_for
from blocknorm.stream.window import Fate, Window


@dataclass(frozen=True, eq=False)
class Segment:
    """A chunk's equations, with the filter state before it as their first contribution."""

    window: Window
    contributions: tuple[Contribution, ...]
    ended: Mapping[int, np.ndarray]  # masks over the blocks at hand of carried groups

    @property
    def incoming(self) -> Ints:
        """Where the filter state before it lies."""
        return self.contributions[0].index

    @property
    def added(self) -> list[Contribution]:
        """What the chunk itself brought."""
        return [each for each in self.contributions[1:] if each.name != TIGHT_ROWS]

    def factor(self) -> tuple[System, PartialFactor]:
        """Run the plan on all that ends here."""
        window, system = self.window, System.of(self.window, self.contributions)
        tiles = system.pattern
        stages = Stages(window.plan, window, tiles, partial=True)
        for c in window.chains:
            if c not in stages.swept or not stages.left[c][-1]:
                raise PlanError(
                    f"a stream needs a plan that sweeps {window.groups[c].name!r} forward and "
                    f"leaves its last state, which '{window.plan}' does not"
                )
        for g, fate in enumerate(window.fates):
            if fate is Fate.CARRIED:
                stages.spare(g, ~self.ended.get(g, np.zeros(window.counts[g], bool)))
        stages.backend = "dense"  # gather what remains in one matrix
        return system, factor_partly(system, make_tape(stages, tiles))


def advance(filter_state: FilterState, segment: Segment) -> FilterState:
    """The filter state after a segment, whose observations must still have their rows."""
    partial, window = segment.factor()[1], segment.window
    direct, lower = partial.direct, partial.remainder.lower()
    remaining, rhs = direct.shared, partial.reduced_rhs()
    N = np.where(remaining[:, None] >= remaining, lower, lower.T)

    diagonal = direct.information[remaining]
    _forget_noise(window, remaining, N, rhs, diagonal)
    states = np.zeros(window.length, bool)  # from link to link, what they inherit would not end
    states[window.positions(window.chains)] = True
    diagonal = np.maximum(diagonal, with_inherited(diagonal * ~states[remaining], direct))
    diagonal = with_chain_errors(diagonal, direct)
    tight = None if partial.bordered is None else _absorb(partial.passed_rows(), N, rhs, diagonal)
    if window.chains:  # links may magnify these errors without end, until they pass for information
        clear_null_space(N, rhs, diagonal)
    if tight is None:
        anchor, squares = anchor_for(N, rhs, diagonal), 0.0
    else:
        A, l = tight[:, :-1], tight[:, -1]
        anchor = anchor_for(N + A.T @ A, rhs + A.T @ l, diagonal + np.sum(A**2, axis=0))
        squares = -float(np.sum((A @ anchor - l) ** 2))
    x = partial.solution(anchor)
    earlier, rounding = filter_state.squares_at(x[segment.incoming])
    squares += earlier
    for each in segment.contributions[1:]:
        assert each.rows is not None
        v = each.rows.weighted_residuals(window, x)
        squares += float(np.einsum("ij,ij->", v, v))
    if not math.isfinite(squares + rounding):
        raise InputError("the normal equations overflow: choose other units")

    # Each chain's last state takes the place of its start.
    touched = ~direct.untouched
    eliminated = np.count_nonzero(touched) - states.sum() - np.count_nonzero(touched[remaining])
    return FilterState(
        window=window.shrunk(segment.ended, filter_state.window),
        N=N,
        rhs=rhs,
        diagonal=diagonal,
        anchor=anchor,
        squares=squares,
        rounding=rounding,
        count=filter_state.count + sum(each.count or 0 for each in segment.added),
        eliminated=filter_state.eliminated + int(eliminated),
        chunks=filter_state.chunks + 1,
        constrained=filter_state.constrained or any(c.constraint for c in segment.contributions),
        tight=tight,
    )


def _absorb(passed: PassedRows, N: Floats, rhs: Floats, diagonal: Floats) -> Floats | None:
    """Add the rows of a border to N, rhs and the diagonal. Return those that are still tight."""
    alone, tight = passed.alone, np.zeros(len(passed.alone), bool)
    if alone[:, :-1].size:
        lengths = np.linalg.norm(alone[:, :-1], axis=0)
        root = np.where(diagonal > 0, np.sqrt(diagonal), lengths / TIGHT + (lengths == 0))
        turn, sizes, _ = np.linalg.svd(alone[:, :-1] / root)
        alone, tight[: len(sizes)] = turn.T @ alone, sizes**2 > TIGHT
    for rows, sign in (alone[~tight], 1), (passed.added, 1), (passed.released, -1):
        N += sign * rows[:, :-1].T @ rows[:, :-1]
        rhs += sign * rows[:, :-1].T @ rows[:, -1]
        diagonal += np.sum(rows[:, :-1] ** 2, axis=0)
    return alone[tight] if tight.any() else None


def _forget_noise(
    window: Window, remaining: Ints, N: Floats, rhs: Floats, unreduced: Floats
) -> None:
    """Clear the parts of a last state whose information has cancelled, as against a clock.

    They then count as untouched, and the rest of the stream can be solved without them.
    """
    void = np.flatnonzero(N.diagonal() <= NOISE * unreduced)
    if len(void):
        void = void[np.isin(remaining[void], window.positions(window.chains))]
        N[void] = N[:, void] = rhs[void] = unreduced[void] = 0.0
