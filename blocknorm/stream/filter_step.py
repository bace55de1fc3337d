"""One step of a stream: a chunk and the filter state before it, reduced to the one after it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape import make_tape
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import InputError, PlanError
from blocknorm.factorization.inherited_errors import with_chain_errors, with_inherited
from blocknorm.factorization.trust import Attempt, factor_checked
from blocknorm.model.system import Contribution, System
from blocknorm.stream.filter_state import FilterState, anchor_for
from blocknorm.stream.window import Fate, Window

_NOISE = 1e-14


class _OpenSystem(System):
    def untouched(self) -> np.ndarray:
        """A chain never is: a later chunk may observe it, so its start must not be pinned."""
        untouched = self.diagonal == 0
        for g in self.layout.chained:
            untouched[self.layout.span(g)] = False
        return untouched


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

    def factor(self) -> Attempt:
        """Run the plan on all that ends here."""
        window, zeros = self.window, np.zeros(self.window.length)
        system = _OpenSystem(window, (), zeros, zeros).plus(*self.contributions)
        tiles = system.tiles
        stages = Stages(window.plan, window, tiles, partial=True)
        for c in window.chains:
            if c not in stages.swept or not stages.left[c][-1]:
                raise PlanError(
                    f"a stream needs a plan that sweeps {window.groups[c].name!r} and leaves its "
                    f"last state, which '{window.plan}' does not"
                )
        for g, fate in enumerate(window.fates):
            if fate is Fate.CARRIED:
                stages.spare(g, ~self.ended.get(g, np.zeros(window.counts[g], bool)))
        stages.backend = "dense"  # gather what remains in one matrix
        return factor_checked(system, make_tape(stages, tiles))


def advance(filter_state: FilterState, segment: Segment) -> FilterState:
    """The filter state after a segment, whose observations must still have their rows."""
    factorization, window = segment.factor().factorization, segment.window
    system, remaining = factorization.system, factorization.tape.remaining
    assert factorization.remainder is not None
    lower = factorization.remainder.lower()
    N = np.where(remaining[:, None] >= remaining, lower, lower.T)
    rhs, state = factorization.reduce(system.rhs)

    diagonal = factorization.information[remaining]
    _forget_noise(window, remaining, N, rhs, diagonal)
    states = np.zeros(window.length, bool)  # from link to link, what they inherit would not end
    states[window.positions(window.chains)] = True
    diagonal = np.maximum(diagonal, with_inherited(diagonal * ~states[remaining], factorization))
    diagonal = with_chain_errors(diagonal, factorization)
    anchor = anchor_for(N, rhs, diagonal)
    x = factorization.recover(state, anchor)
    squares, rounding = filter_state.squares_at(x[segment.incoming])
    for each in segment.contributions[1:]:
        assert each.rows is not None
        v = each.rows.weighted_residuals(window, x)
        squares += float(np.einsum("ij,ij->", v, v))
    if not math.isfinite(squares + rounding):
        raise InputError("the normal equations overflow: choose other units")

    # Each chain's last state takes the place of its start.
    touched = ~factorization.untouched
    eliminated = np.count_nonzero(touched) - states.sum() - np.count_nonzero(touched[remaining])
    return FilterState(
        window=window.shrunk(segment.ended, filter_state.window),
        N=N,
        rhs=rhs,
        diagonal=diagonal,
        anchor=anchor,
        squares=squares,
        rounding=rounding,
        count=filter_state.count + cast(int, system.count),
        eliminated=filter_state.eliminated + int(eliminated),
        chunks=filter_state.chunks + 1,
        constrained=filter_state.constrained or any(c.constraint for c in segment.contributions),
    )


def _forget_noise(
    window: Window, remaining: Ints, N: Floats, rhs: Floats, unreduced: Floats
) -> None:
    """Clear the parts of a last state whose information has cancelled, as against a clock.

    They then count as untouched, and the rest of the stream can be solved without them.
    """
    void = np.flatnonzero(N.diagonal() <= _NOISE * unreduced)
    if len(void):
        void = void[np.isin(remaining[void], window.positions(window.chains))]
        N[void] = N[:, void] = rhs[void] = unreduced[void] = 0.0
