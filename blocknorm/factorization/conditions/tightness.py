"""Tight rows: those whose weight would round away all else that N holds.

They are kept out of N, as rows of the border. That takes a substitution for each row.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.errors import PrecisionError, SingularError
from blocknorm.factorization.information import information_diagonal
from blocknorm.factorization.rank_defect import weak_directions
from blocknorm.factorization.tolerances import DROWNING, NULL_FROM_NORMALS, TIGHT
from blocknorm.model.arithmetic import spread, weighted
from blocknorm.model.facts import Role
from blocknorm.model.layout import Layout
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
def blaming_tight_constraints(system: System, most: int = MANY) -> Iterator[None]:
    """Those that were too many for the border must not pass for a rank defect."""
    try:
        yield
    except SingularError:
        excess = excess_of_constraints(system)
        left = excess.keys() - tight_rows(system, most).keys()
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
    for c, (start, _) in layout.chains.items():  # what fades on the way back is no measure
        first, states = information[layout.span(start)], information[layout.span(c)]
        np.maximum(first, states.reshape(-1, len(first)).max(axis=0), out=first)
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
    """Those that drown others, if they are few, and fewer than their parameters.

    Else the others are merely loose, except on a parameter where these are the majority.
    """
    layout, n = system.layout, system.layout.length
    parts = {k: each for k, each in enumerate(system.contributions) if not each.constraint}
    ordinary = _on_states(system)
    uneven = any(_uneven(system, each) for each in parts.values())
    if not (uneven or (system.diagonal > DROWNING * ordinary).any()):
        return {}
    total = sum((spread(each.index, each.diagonal, n) for each in parts.values()), np.zeros(n))
    rest, majority, batches, squares, count = np.zeros(n), np.zeros(n), {}, [], 0
    for k, each in parts.items():
        if each.rows and each.facts.role is Role.OBSERVATIONS and not each.rows.correlation:
            batches[k] = each.rows
            squares.append(each.rows.inside().matrix(layout).power(2).tocoo())
            at, values, votes = squares[-1].col, squares[-1].data, 1
        else:  # a sum of any number of observations
            at, values, votes = each.index, each.diagonal, FEW
            count += FEW * bool(values.any())
        drowned = DROWNING * values < total[at]
        rest += spread(at, values * drowned, n)
        majority += spread(at, np.where(drowned, votes, -1.0) * (values > 0), n)
    if not batches:
        return {}
    A = sp.vstack(squares, format="coo")
    rest = np.where(rest > 0, rest, np.where(total > DROWNING * ordinary, ordinary, np.inf))
    tight = _outweighing(layout, A, total, rest)
    count += A.shape[0] + sum(each.count or 0 for each in system.contributions if each.constraint)
    if 2 * tight.sum() > count or tight.sum() > len(np.unique(A.col[tight[A.row]])):
        tight = _outweighing(layout, A, total, np.where(majority >= 0, rest, np.inf))
    masks, ends = {}, np.cumsum([each.shape[0] for each in squares])
    for (k, rows), own in zip(batches.items(), np.split(tight, ends[:-1]), strict=True):
        mask = own.reshape(rows.misclosure.shape)
        if rows.root.ndim == 3:
            mask[:] = mask.any(axis=1, keepdims=True)
        if mask.any():
            masks[k] = mask
    return masks


def _outweighing(layout: Layout, A: sp.coo_array, total: Floats, rest: Floats) -> np.ndarray:
    """The rows, of these squares, that outweigh the rest on one parameter and tie it to another.

    A parameter that only such rows touch inherits its rest through them.
    """
    m, swept = A.shape[0], np.zeros(layout.length, bool)
    swept[layout.positions([g for c, own in layout.chains.items() for g in (c, own.start)])] = True
    rest, large = rest.copy(), A.data > np.minimum(TIGHT * rest, total / TIGHT)[A.col]
    row, col, squares = A.row[large], A.col[large], A.data[large]
    for _ in range(FEW):
        excess = squares / rest[col]
        ruling = (excess > TIGHT) | (squares > total[col] / FEW)
        most = np.zeros(m)
        np.maximum.at(most, row, excess)
        tight = (most > TIGHT) & (spread(row, ruling * (1 + swept[col]), m) > 1)
        heirs = tight[row] & ruling & np.isinf(rest[col])
        if not heirs.any() or tight.sum() > MANY:
            break
        np.minimum.at(rest, col[heirs], squares[heirs] / most[row[heirs]])
    return tight


def _on_states(system: System) -> Floats:
    """What is ordinary information on a chain's state: its median, or what a link lets through."""
    layout, found = system.layout, np.full(system.layout.length, np.inf)
    for c, (start, inputs) in layout.chains.items():
        size, weights = layout.sizes[c], system.diagonal[layout.span(inputs)]
        states = np.sort(system.diagonal[layout.span(c)].reshape(-1, size), axis=0)
        unseen = np.count_nonzero(states == 0, axis=0)
        level = states[np.minimum((unseen + len(states) - 1) // 2, len(states) - 1), range(size)]
        if weights.size and weights.all():
            gains = layout.links(c)[-1, :, size:]
            variances = gains**2 @ (1 / weights[-gains.shape[1] :])
            with np.errstate(divide="ignore"):
                level = np.where(unseen >= len(states) - 2, np.minimum(level, 1 / variances), level)
        level = np.where(level > 0, level, np.inf)
        found[layout.span(start)], found[layout.span(c)] = level, np.tile(level, len(states))
    return found


def _uneven(system: System, each: Contribution) -> bool:
    """A quick look: whether it is drowned somewhere, or its own weights are far apart."""
    if ((each.diagonal < system.diagonal[each.index] / DROWNING) & (each.diagonal > 0)).any():
        return True
    if each.rows is None or not each.rows.root.size:
        return False
    root = each.rows.root if each.rows.root.ndim == 2 else each.rows.root.diagonal(0, 1, 2)
    return bool(root.min() < root.max() / TIGHT**0.5)
