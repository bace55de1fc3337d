"""Making the arguments of `observe` agree, where some came with units or labelled axes.

The misclosure sets the unit and the order of the observations, since the residuals will have them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocknorm.arguments import units
from blocknorm.arguments.alignment import agreement, aligned, warn_of_order
from blocknorm.arguments.containers import Axis, Tags
from blocknorm.arrays import Floats
from blocknorm.errors import warn
from blocknorm.model.groups import IDENTITY, Term, block_axis, component_axis


class Observations:
    """The units, one for each of the r components or None, and the labels of a batch."""

    def __init__(self, tags: Tags, r: int, terms: Sequence[Term], known: Sequence[str] | None):
        self.terms, self.r, self.axes, self.stated = terms, r, tags.axes, tags.unit
        self.of_groups = [units.each_of(term.group.units) for term in terms]
        ratios = any(not u.powers for own in self.of_groups if own is not None for u in own)
        if self.stated and self.stated.is_one and not ratios:  # it was divided by its unit
            self.stated = None
        self.units = np.full(r, self.stated, object) if self.stated else units.each_of(known)
        for term, own in zip(terms, self.of_groups, strict=True):
            if self.units is None and term.tags is IDENTITY and term.group.size == r:
                self.units = own  # the parameters themselves are observed
        if self.axes:
            self._doubt_order()

    def sigma(self, sigma: Floats, tags: Tags) -> Floats:
        sigma = aligned(sigma, tags.axes, self.axes, "sigma")
        if tags.unit is None:
            return sigma
        usual = (u for own in self.of_groups if own is not None for u in own)
        if self.units is None and any(tags.unit.per(u) == 1 for u in usual):
            return sigma
        return units.scaled(sigma, units.factors(tags.unit, self.units, "sigma"), "sigma")

    def weight(self, P: Floats, tags: Tags, *, between_rows: bool) -> Floats:
        axes = 2 * self.axes[:1] if between_rows else (*self.axes, *self.axes[1:])
        P = aligned(P, tags.axes, axes, "weight")
        if tags.unit is None:
            return P
        wanted = None if self.units is None else units.ONE / np.outer(self.units, self.units)
        factors = units.factors(tags.unit, wanted, "weight", strict=tags.unit.firm)
        return units.scaled(P, factors, "weight")

    def partial_factors(self) -> list[Floats]:
        """For each term, what brings its partials to the observations' units, as `(r, size)`."""
        found = [self._factors(*each) for each in zip(self.terms, self.of_groups, strict=True)]
        rescaled = any(each is not None and (each != 1).any() for each in found)
        for term, own, factors in zip(self.terms, self.of_groups, found, strict=True):
            if factors is None and self.stated:
                self._doubt_plain(term, own, self.stated, rescaled)
        shapes = [(self.r, term.group.size) for term in self.terms]
        return [
            np.broadcast_to(1.0 if f is None else f, s) for f, s in zip(found, shapes, strict=True)
        ]

    def _factors(self, term: Term, own: np.ndarray | None) -> Floats | None:
        """None for partials that are plain numbers, and that we do not convert."""
        unit, name, stated = term.tags.unit, term.group.name, self.stated
        if unit and not unit.is_one:
            wanted = None if self.units is None or own is None else self.units[:, None] / own
            return units.factors(unit, wanted, f"partial of {name!r}", strict=unit.firm)
        if stated is None or own is None:
            return None
        what = f"the misclosure that observes {name!r}"
        if term.tags is IDENTITY:
            return 1 / units.factors(stated, own, what)
        values = term.partial if isinstance(term.partial, np.ndarray) else term.partial.data
        if all(map(stated.per, own)) and (unit or np.isin(values, (-1, 0, 1)).all()):
            return 1 / units.factors(stated, own, what)  # sums and differences of parameters
        return None

    def _doubt_plain(
        self, term: Term, own: np.ndarray | None, unit: units.Unit, rescaled: bool
    ) -> None:
        name = term.group.name
        if own is None:
            # Of two batches in different units, at least one is not in the SI's base units.
            if unit.size != 1 or rescaled:
                warn(
                    f"the misclosure is in {unit.text!r}, but {name!r} has no units, so nothing "
                    "is converted for it. Give the group units, or pass plain numbers"
                )
        elif (ratios := {unit.per(u) for u in own}) - {1, None} or (rescaled and 1 not in ratios):
            warn(
                f"partial of {name!r} has no unit, and is taken to be in {(unit / own[0]).text!r}. "
                "Give it a unit, or convert the misclosure"
            )

    def _doubt_order(self) -> None:
        """A term's labels may be those of its blocks, so they are no ground for reordering."""
        rows, blocks = self.axes[0], set()
        for term in self.terms:
            group, index = term.group, term.index
            per_row = (
                term.tags.axes[:1] if index is None or term.partial.ndim > (group.size > 1) else ()
            )
            if any(agreement(axis, rows) is False for axis in (*term.index_axes, *per_row)):
                warn_of_order(f"the term on {group.name!r}")
            if index is not None and index.ndim and rows.binding:
                blocks.add(agreement(rows, block_axis(group, index)))
            components = component_axis(group) if term.tags is IDENTITY else Axis()
            if any(agreement(axis, components) is False for axis in self.axes[1:]):
                warn_of_order("the misclosure")
        if blocks - {None} == {False}:
            warn_of_order("the misclosure")
