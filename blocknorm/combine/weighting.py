"""Weighting and removing named observations and constraints."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments.containers import unwrap
from blocknorm.arrays import Floats
from blocknorm.errors import InputError, InputTypeError
from blocknorm.model.arithmetic import reassembled, weighted
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, System, rows_of

Names = str | Iterable[str]


def reweight(neq: NormalEquations, weights: Mapping[str, ArrayLike]) -> NormalEquations:
    """Multiply the weights of named observations or constraints.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    weights : dict of str to float or array_like
        The factor on the weights of each name, as `{name: factor}`. A factor of 4 halves the
        standard deviations. Names that are left out keep their weights. If the rows were kept, an
        array gives one factor for each row of the misclosure, or, unless its components are
        correlated, for each element. Only the batches in which a weight changes are formed anew.

    Returns
    -------
    NormalEquations
        New equations with these weights.

    Raises
    ------
    InputError
        If a name is not in `neq.names`, a factor is not a positive number, or an array does not fit
        the rows.
    """
    system = system_of(neq)
    if not isinstance(weights, Mapping):
        raise InputTypeError(f"weights must be {{name: factor}}, not {weights!r}")
    factors: dict[str | None, float] = {}
    for name in _known(system, weights):
        what = f"the weight of {name!r}"
        if unwrap(weights[name], what)[0].ndim:
            system = _with_row_factors(system, name, checks.floats(weights[name], what), what)
        else:
            factors[name] = checks.positive(weights[name], what)
    return _with_factors(system, factors, neq.metadata)


def remove(neq: NormalEquations, names: Names, *, rows: ArrayLike | None = None) -> NormalEquations:
    """Take out named constraints or observations.

    Each named part is stored by itself, so nothing is subtracted and no digit is lost.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    names : str or sequence of str
        The names to take out, from `neq.names`.
    rows : array_like, optional
        For one name whose rows were kept, take out only these rows of its misclosure, given by
        their indices or by a mask. Batches that share the name count as if they were joined.

    Returns
    -------
    NormalEquations
        New equations over the same groups, without these parts.

    Raises
    ------
    InputError
        If a name is not in `neq.names`, or `rows` do not fit.
    """
    system = system_of(neq)
    listed = _known(system, names)
    if rows is None:
        return _with_factors(system, dict.fromkeys(listed, 0.0), neq.metadata)
    if len(listed) != 1:
        raise InputError(f"rows belong to one name, not to {len(listed)}")
    lengths = [len(each.misclosure) for each in rows_of(system.named(listed[0]), "removing rows")]
    gone, _ = unwrap(rows, "rows")
    if gone.dtype != bool:
        gone = np.isin(np.arange(sum(lengths)), checks.indices(rows, sum(lengths), "a row"))
    elif gone.shape != (sum(lengths),):
        raise InputError(f"the mask has shape {gone.shape}, but there are {sum(lengths)} rows")
    masks = iter(np.split(~gone, np.cumsum(lengths)[:-1]))
    parts = (
        reassembled(system.layout, c, c.rows.picked(next(masks)))
        if c.name == listed[0] and c.rows
        else c
        for c in system.contributions
    )
    return equations_of(system.rebuilt(parts), neq.metadata)


def with_row_weights(layout: Layout, each: Contribution, factors: Floats) -> Contribution:
    """With factors of shape (m, r), which within a correlated vector must be equal."""
    if each.rows is None or (factors == 1).all():
        return each
    root, old = np.sqrt(factors), each.rows.root
    if old.ndim == 3 and (factors != factors[:, :1]).any():
        raise InputError(
            f"the components of {each.title} are correlated, so each row needs one weight"
        )
    rows = each.rows.scaled(root)._replace(root=old * (root if old.ndim == 2 else root[:, :, None]))
    return reassembled(layout, each, rows)


def _with_row_factors(system: System, name: str, factors: Floats, what: str) -> System:
    checks.refuse_any(factors <= 0, factors, what, "positive (remove takes rows out)")
    batches = rows_of(system.named(name), "a weight for each row")
    shapes = np.array([rows.misclosure.shape for rows in batches])
    tails = {rows.shape[1:] for rows in batches}
    joined = (
        (sum(rows.shape[0] for rows in batches), *min(tails))
        if len(tails) == 1
        else (int(shapes.prod(axis=1).sum()),)
    )
    if factors.shape == (shapes[:, 0].sum(),):
        factors = np.repeat(factors, np.repeat(shapes[:, 1], shapes[:, 0]))
    elif factors.shape != joined:
        raise InputError(
            f"{what} has shape {factors.shape}, but needs one factor for each of the "
            f"{shapes[:, 0].sum()} rows, or the shape {joined}"
        )
    own = map(np.reshape, np.split(factors.ravel(), np.cumsum(shapes.prod(axis=1))[:-1]), shapes)
    return system.rebuilt(
        with_row_weights(system.layout, each, next(own)) if each.name == name else each
        for each in system.contributions
    )


def observation_sets(system: System, names: Names | None) -> dict[str, list[int]]:
    """The numbers of the contributions to judge or to weight, under each name.

    Constraints are taken only if they are asked for, by a name that no observations have.
    """
    observed = system.observed
    if names is None:
        given = dict.fromkeys(each.name for each in system.contributions if each.name is not None)
        names = [name for name in given if name in observed or _only_batches(system, name)]
    sets = {name: observed.get(name) or system.numbers(name) for name in _known(system, names)}
    if not sets:
        raise InputError("there are no named observations: name them in observe, or in stack")
    return sets


def _only_batches(system: System, name: str) -> bool:
    """Whether `observe` added all of that name, so that it has results even if it has no rows."""
    return all(each.rows is not None and not each.constraint for each in system.named(name))


def _known(system: System, names: Names) -> list[str]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in listed:
        if not isinstance(name, str):
            raise InputTypeError(f"expected the name of observations or constraints, not {name!r}")
    return [name for name in dict.fromkeys(listed) if system.named(name)]


def _with_factors(
    system: System, factors: Mapping[str | None, float], metadata: Mapping[str, Any]
) -> NormalEquations:
    parts = [weighted(c, w) for c in system.contributions if (w := factors.get(c.name, 1.0))]
    withdrawn = {origin.key for name, origin in system.origins if factors.get(name) == 0}
    system = replace(system.rebuilt(parts), withdrawn=system.withdrawn | withdrawn)
    return equations_of(system, metadata)
