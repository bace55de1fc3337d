"""Last states of swept chains that a reduction cannot hand on, and so eliminates too.

Where a chain contracts in a direction that no input reaches, its state there is known almost
exactly. Its normal matrix then does not exist, or holds information so large that it rounds away
all the rest. The parameters that remain lose nothing when such a state goes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.analysis.tape import Tape
from blocknorm.engine.backends import Breakdown
from blocknorm.errors import warn
from blocknorm.factorization.direct import Pivoting
from blocknorm.factorization.factor import attempted
from blocknorm.factorization.tolerances import DOUBT, NO_DIGITS, SLIGHT
from blocknorm.model.arithmetic import EPS
from blocknorm.model.layout import Layout
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Solve
from blocknorm.plan.structure import Structure

_CONTRACTING = math.log(0.01)  # of the determinants of all transitions; units do not matter


def with_sound_last_states(
    system: System, plan: Plan, tape: Tape, memory_limit: float | None
) -> Tape:
    """The plan's tape, or one that also eliminates the last states that cannot be handed on."""
    layout = system.layout
    left = [c for c in tape.stages.swept if tape.stages.left[c].any()]
    if not left:
        return tape

    def without(chains: Sequence[int]) -> Tape:
        steps = [step for step in plan.steps if not isinstance(step, Solve)]
        last = _LastStates(tuple(layout.groups[c].name for c in chains))
        return Analysis(system, Plan(*steps, last), partial=True).tape_for(system, memory_limit)

    # The engine fixes the untouched start of a chain, and its last state must not hand that on.
    untouched = system.untouched()
    if loose := [c for c in left if untouched[layout.span(c)].any()]:
        tape = without(loose)
    handed = [c for c in left if c not in loose]
    shrinking = {c: _log_determinants(layout, c) for c in handed}
    if all(each.sum() > _CONTRACTING for each in shrinking.values()):
        return tape
    growth = min(
        _growth(system, tape, pivoting, handed) for pivoting in (Pivoting.STATIC, Pivoting.SCALED)
    )
    if growth < DOUBT:
        return tape
    other = without(left)  # all, since only then may the engine change the chains' bases
    if min(_growth(system, other, pivoting, []) for pivoting in Pivoting) > growth / SLIGHT:
        return tape
    links = [
        f"transition {np.argmin(each)} of {layout.groups[c].name!r}"
        for c, each in shrinking.items()
        if each.sum() <= _CONTRACTING
    ]
    warn(
        f"the last state of {' and '.join(repr(layout.groups[c].name) for c in handed)} is "
        "eliminated too: a chain that contracts where no input reaches has no normal matrix to "
        f"hand on (look at {' and '.join(links)}). If that suits you, eliminate it in the plan, "
        "by the chain's name"
    )
    return other


@dataclass(frozen=True)
class _LastStates:
    """A step that eliminates the last states of swept chains."""

    names: tuple[str, ...]

    def order(self, structure: Structure) -> list[tuple[str, int]]:
        return [(name, 0) for name in self.names]


def _log_determinants(layout: Layout, c: int) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.linalg.slogdet(layout.chain(c).transition)[1]


def _growth(system: System, tape: Tape, pivoting: Pivoting, handed: Sequence[int]) -> float:
    """Of rounding errors, in the reduction and in solving for the last states that it hands on."""
    try:
        direct, _, growth = attempted(system, tape, pivoting)
    except Breakdown:
        return NO_DIGITS
    assert direct.remainder is not None
    at = np.flatnonzero(np.isin(tape.remaining, system.layout.positions(handed)))
    if len(at):
        root = np.sqrt(direct.information[tape.remaining[at]])
        root[root == 0] = 1.0
        N = direct.remainder.sparse()[:, at][at].toarray() / root / root[:, None]
        growth = max(growth, 1 / max(np.linalg.eigvalsh(N)[0], EPS))
    return min(growth, NO_DIGITS)
