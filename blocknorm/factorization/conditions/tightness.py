"""Tight constraints: those whose weight would round away all else that N holds.

They are kept out of N, as rows of the border. That takes a substitution for each row.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from blocknorm.errors import PrecisionError, SingularError
from blocknorm.factorization.information import information_diagonal
from blocknorm.factorization.rank_defect import NULL_FROM_NORMALS, weak_directions
from blocknorm.model.arithmetic import weighted
from blocknorm.model.facts import Role
from blocknorm.model.system import Contribution, System

_TIGHT = 1e7  # times the weight of all else on a parameter
FEW, MANY = 500, 3000  # rows: for the sake of some digits, and where none would be left


def tight_constraints(system: System, most: int = FEW, excess: float = _TIGHT) -> list[int]:
    """The numbers of the tight contributions, as far as they have no more rows than that."""
    counts = {
        k: system.contributions[k].count or 0
        for k, ratio in _excess(system).items()
        if ratio > excess
    }
    found = sorted(counts, key=counts.__getitem__)
    return sorted(found[: np.count_nonzero(np.cumsum([counts[k] for k in found]) <= most)])


@contextmanager
def blaming_tight_constraints(system: System) -> Iterator[None]:
    """Those that were too many for the border must not pass for a rank defect."""
    try:
        yield
    except SingularError:
        excess = _excess(system)
        if not (left := excess.keys() - {*tight_constraints(system, MANY)}):
            raise
        parts = (weighted(c, 1 / excess.get(k, 1.0)) for k, c in enumerate(system.contributions))
        none = np.empty(0, np.int64)
        if (
            not system.bordered
            and weak_directions(system.rebuilt(parts), none, NULL_FROM_NORMALS).Y.size
        ):
            raise
        raise PrecisionError(
            f"{system.contributions[min(left)].title} is too tight for normal equations, and has "
            "too many rows to be kept out of them: give sigma=0 to make it exact, or loosen it"
        ) from None


def _excess(system: System) -> dict[int, float]:
    """For each tight contribution, how many times it outweighs the rest."""
    layout, parts = system.layout, system.contributions
    found = [k for k, each in enumerate(parts) if _ties(system, each)]
    if not found:
        return {}
    rest = System.of(layout, [each for k, each in enumerate(parts) if k not in found])
    information = information_diagonal(rest)
    loosest = np.full(layout.length, np.inf)
    for each in (parts[k] for k in found):
        np.minimum.at(loosest, each.index, np.where(each.diagonal > 0, each.diagonal, np.inf))
    information = np.where(information > 0, information, loosest)
    for c, own in layout.chains.items():  # a state that nothing observes still ties the inputs
        states, least = information[layout.span(c)], information[layout.positions(own)].min()
        np.minimum(states, least, out=states, where=rest.diagonal[layout.span(c)] == 0)
    ratios = {k: (parts[k].diagonal / information[parts[k].index]).max(initial=0) for k in found}
    return {k: float(ratio) for k, ratio in ratios.items() if ratio > _TIGHT}


def _ties(system: System, each: Contribution) -> bool:
    """A weight on single parameters does no harm, unless a sweep substitutes them."""
    if each.facts.role is Role.OBSERVATIONS or each.rows is None or not each.tiles:
        return False
    (g, index, values), *more = each.rows.columns
    if more or index is None or any(g in (c, own.start) for c, own in system.layout.chains.items()):
        return True
    return bool(np.count_nonzero(values, axis=2).max(initial=0) > 1)
