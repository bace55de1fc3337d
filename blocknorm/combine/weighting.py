"""Weighting and removing named observations and constraints."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from blocknorm.arguments import checks
from blocknorm.errors import InputError, InputTypeError
from blocknorm.model.arithmetic import weighted
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.system import System

Names = str | Iterable[str]


def reweight(neq: NormalEquations, weights: Mapping[str, float]) -> NormalEquations:
    """Multiply the weights of named observations or constraints.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    weights : dict of str to float
        The factor on the weights of each name, as `{name: factor}`. A factor of 4 halves the
        standard deviations. Names that are left out keep their weights.

    Returns
    -------
    NormalEquations
        New equations with these weights.

    Raises
    ------
    InputError
        If a name is not in `neq.names`, or a factor is not a positive number.
    """
    system = system_of(neq)
    if not isinstance(weights, Mapping):
        raise InputTypeError(f"weights must be {{name: factor}}, not {weights!r}")
    factors: dict[str | None, float] = {
        name: checks.positive(weights[name], f"the weight of {name!r}")
        for name in _known(system, weights)
    }
    return _with_factors(neq, factors)


def remove(neq: NormalEquations, names: Names) -> NormalEquations:
    """Take out named constraints or observations.

    Each named part is stored by itself, so nothing is subtracted and no digit is lost.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    names : str or sequence of str
        The names to take out, from `neq.names`.

    Returns
    -------
    NormalEquations
        New equations over the same groups, without these parts.

    Raises
    ------
    InputError
        If a name is not in `neq.names`.
    """
    return _with_factors(neq, dict.fromkeys(_known(system_of(neq), names), 0.0))


def observation_sets(system: System, names: Names | None) -> list[str]:
    """The names given, or else those of all that is no constraint."""
    if names is None:
        names = [c.name for c in system.contributions if c.name is not None and not c.constraint]
    if not (found := _known(system, names)):
        raise InputError("there are no named observations: name them in observe, or in stack")
    return found


def _known(system: System, names: Names) -> list[str]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in listed:
        if not isinstance(name, str):
            raise InputTypeError(f"expected the name of observations or constraints, not {name!r}")
    return [name for name in dict.fromkeys(listed) if system.named(name)]


def _with_factors(neq: NormalEquations, factors: Mapping[str | None, float]) -> NormalEquations:
    system = system_of(neq)
    parts = [weighted(c, w) for c in system.contributions if (w := factors.get(c.name, 1.0))]
    withdrawn = {origin.key for name, origin in system.origins if factors.get(name) == 0}
    system = replace(system.rebuilt(parts), withdrawn=system.withdrawn | withdrawn)
    return equations_of(system, neq.metadata)
