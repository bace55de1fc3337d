"""Tight rows: those whose weight would round away all else that N holds.

They are kept out of N, as rows of the border. That takes a substitution for each row.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from blocknorm.errors import PrecisionError, SingularError
from blocknorm.factorization.information import information_diagonal
from blocknorm.factorization.rank_defect import weak_directions
from blocknorm.factorization.tolerances import DROWNING, NULL_FROM_NORMALS, TIGHT
from blocknorm.model.arithmetic import spread, weighted
from blocknorm.model.facts import Role
from blocknorm.model.system import Contribution, System

FEW, MANY = 500, 3000  # rows: for the sake of some digits, and where none would be left


def tight_rows(system: System, most: int) -> dict[int, np.ndarray]:
    """Masks by the number of the contribution, as far as they have no more rows than that."""
    masks = _tight_observations(system)
    for k in excess_of_constraints(system):
        rows = system.contributions[k].rows
        assert rows is not None
        masks[k] = np.ones(rows.misclosure.shape, bool)
    found = sorted(masks, key=lambda k: masks[k].sum())
    fitting = np.count_nonzero(np.cumsum([masks[k].sum() for k in found]) <= most)
    return {k: masks[k] for k in sorted(found[:fitting])}


def drowning_parts(system: System) -> list[int]:
    """The contributions beside whose rows a matrix of N alone keeps few digits of the rest."""
    constraints = [k for k, excess in excess_of_constraints(system).items() if excess > DROWNING]
    return sorted({*constraints, *_tight_observations(system)})


@contextmanager
def blaming_tight_constraints(system: System) -> Iterator[None]:
    """Those that were too many for the border must not pass for a rank defect."""
    try:
        yield
    except SingularError:
        excess = excess_of_constraints(system)
        left = excess.keys() - tight_rows(system, MANY).keys()
        if not left:
            raise
        parts = (weighted(c, 1 / excess.get(k, 1.0)) for k, c in enumerate(system.contributions))
        loosened, none = system.rebuilt(parts), np.empty(0, np.int64)
        if not system.bordered and weak_directions(loosened, none, NULL_FROM_NORMALS).Y.size:
            raise
        raise PrecisionError(
            f"{system.contributions[min(left)].title} is too tight for normal equations, and has "
            "too many rows to be kept out of them: give sigma=0 to make it exact, or loosen it"
        ) from None


def excess_of_constraints(system: System, *, more_to_come: bool = False) -> dict[int, float]:
    """For each tight contribution, how many times it outweighs the rest.

    With `more_to_come`, it may also outweigh what will be known of a parameter that has no rest.
    """
    layout, parts = system.layout, system.contributions
    found = [k for k, each in enumerate(parts) if _ties(system, each)]
    if not found:
        return {}
    rest = System.of(layout, [each for k, each in enumerate(parts) if k not in found])
    information = information_diagonal(rest)
    loosest = np.full(layout.length, np.inf)
    for each in (parts[k] for k in found):
        np.minimum.at(loosest, each.index, np.where(each.diagonal > 0, each.diagonal, np.inf))
    if more_to_come:
        loosest /= 2 * TIGHT
    information = np.where(information > 0, information, loosest)
    for c, own in layout.chains.items():  # a state that nothing observes still ties the inputs
        states, least = information[layout.span(c)], information[layout.positions(own)].min()
        np.minimum(states, least, out=states, where=rest.diagonal[layout.span(c)] == 0)
    ratios = {k: (parts[k].diagonal / information[parts[k].index]).max(initial=0) for k in found}
    return {k: float(ratio) for k, ratio in ratios.items() if ratio > TIGHT}


def _ties(system: System, each: Contribution) -> bool:
    """A weight on single parameters does no harm, unless a sweep substitutes them."""
    if each.facts.role is Role.OBSERVATIONS or each.rows is None or not each.tiles:
        return False
    (g, index, values), *more = each.rows.columns
    if more or index is None or any(g in (c, own.start) for c, own in system.layout.chains.items()):
        return True
    return bool(np.count_nonzero(values, axis=2).max(initial=0) > 1)


def _tight_observations(system: System) -> dict[int, np.ndarray]:
    """Those that drown at least as many others on a parameter, and outweigh all on a second."""
    layout, n = system.layout, system.layout.length
    parts = {k: each for k, each in enumerate(system.contributions) if not each.constraint}
    if not any(_uneven(system, each) for each in parts.values()):
        return {}
    total = sum((spread(each.index, each.diagonal, n) for each in parts.values()), np.zeros(n))
    rest, majority, squares = np.zeros(n), np.zeros(n), {}
    for k, each in parts.items():
        if each.rows is not None and each.facts.role is Role.OBSERVATIONS:
            squares[k] = each.rows.inside().matrix(layout).power(2).tocoo()
            at, values, votes = squares[k].col, squares[k].data, 1
        else:  # a sum of any number of observations
            at, values, votes = each.index, each.diagonal, FEW
        drowned = DROWNING * values < total[at]
        rest += spread(at, values * drowned, n)
        majority += spread(at, np.where(drowned, votes, -1.0) * (values > 0), n)
    masks = {}
    for k, A in squares.items():
        drowning = (A.data > TIGHT * rest[A.col]) & (rest[A.col] > 0) & (majority[A.col] >= 0)
        ruling = drowning | (A.data > total[A.col] / FEW)
        rows, m = parts[k].rows, A.shape[0]
        assert rows is not None
        mask = (spread(A.row, drowning, m) > 0) & (spread(A.row, ruling, m) > 1)
        mask = mask.reshape(rows.misclosure.shape)
        if rows.root.ndim == 3:
            mask[:] = mask.any(axis=1, keepdims=True)
        if mask.any():
            masks[k] = mask
    return masks


def _uneven(system: System, each: Contribution) -> bool:
    """A quick look: whether it is drowned somewhere, or its own weights are far apart."""
    if ((each.diagonal < system.diagonal[each.index] / DROWNING) & (each.diagonal > 0)).any():
        return True
    if each.rows is None or not each.rows.root.size:
        return False
    root = each.rows.root if each.rows.root.ndim == 2 else each.rows.root.diagonal(0, 1, 2)
    return bool(root.min() < root.max() / TIGHT**0.5)
