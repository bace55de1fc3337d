"""Normal equations as an immutable value: a layout and a sum of contributions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, UnknownNameError
from blocknorm.model.descriptions import UNDESCRIBED, Descriptions
from blocknorm.model.facts import OBSERVED, Facts, Role
from blocknorm.model.layout import Layout
from blocknorm.model.provenance import Origin
from blocknorm.model.rows import Rows
from blocknorm.model.tiles import Summed, TileArrays, Tiles


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one call added: N, b, l'Pl, the counts and the facts, which always travel together.

    Contributions stay apart, so that one can be weighted anew or removed without rounding.
    """

    name: str | None
    tiles: tuple[Tiles, ...]
    index: Ints  # the stored variables that `rhs` and `diagonal` add to; repeats add up
    rhs: Floats
    # N's diagonal before anything cancelled in it, as in a reduction. Rounding errors are
    # relative to this, so rank is judged against it; where it is zero, nothing touches.
    diagonal: Floats
    lpl: float | None  # None if unknown
    count: int | None  # of observations; None if unknown
    eliminated: int = 0  # unknowns that were reduced out, and still count against the redundancy
    facts: Facts = OBSERVED
    rows: Rows | None = None
    # The values of a published solution, for its residuals. Their weights are in the tiles alone.
    estimates: Rows | None = None

    @property
    def constraint(self) -> bool:
        return self.facts.role is Role.CONSTRAINT

    @property
    def bordered(self) -> bool:
        """Whether some of its rows stay out of N and b. See `border_rows`."""
        return self.rows is not None and self.rows.border is not None

    @property
    def title(self) -> str:
        return "an unnamed part" if self.name is None else repr(self.name)

    def as_stated(self) -> Contribution:
        if (stated := self.facts.published) is None:
            return self
        known = self.count is not None and stated.observations is not None
        return replace(
            self,
            lpl=None,
            count=(self.count or 0) + (stated.observations or 0) if known else None,
            eliminated=self.eliminated + stated.eliminated,
            facts=self.facts._replace(published=None),
        )

    def without_rows(self) -> Contribution:
        """Those of a border stay, since nothing else holds what they say."""
        return self if self.bordered else replace(self, rows=None, estimates=None)


@dataclass(frozen=True, eq=False)
class System:
    layout: Layout
    contributions: tuple[Contribution, ...]
    rhs: Floats  # the sums over the contributions, for all stored variables
    diagonal: Floats
    order: Ints | None = None  # the positions of the unknowns, in the order of the file read
    descriptions: Descriptions = UNDESCRIBED
    withdrawn: frozenset[str] = frozenset()  # the keys of origins that were removed

    @staticmethod
    def of(
        layout: Layout, contributions: Iterable[Contribution] = (), order: Ints | None = None
    ) -> System:
        zeros = np.zeros(layout.length)
        return System(layout, (), zeros, zeros, order).plus(*contributions)

    @staticmethod
    def sum(
        systems: Sequence[System], layout: Layout, parts: Iterable[Contribution], order: Ints | None
    ) -> System:
        """Of systems whose contributions have been mapped to one layout."""
        return replace(
            System.of(layout, parts, order),
            descriptions=Descriptions.sum([each.descriptions for each in systems]),
            withdrawn=frozenset().union(*(each.withdrawn for each in systems)),
        )

    def rebuilt(
        self, parts: Iterable[Contribution], layout: Layout | None = None, order: Ints | None = None
    ) -> System:
        """What an operation makes of this system. A new layout comes with its own order."""
        layout, order = (self.layout, self.order) if layout is None else (layout, order)
        return replace(
            System.of(layout, parts, order),
            descriptions=self.descriptions.selected(self.layout, layout),
            withdrawn=self.withdrawn,
        )

    def plus(self, *contributions: Contribution) -> System:
        rhs, diagonal = self.rhs.copy(), self.diagonal.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            for each in contributions:
                np.add.at(rhs, each.index, each.rhs)
                np.add.at(diagonal, each.index, each.diagonal)
        finite = np.isfinite(rhs) & np.isfinite(diagonal)
        if not finite.all() or not all(math.isfinite(each.lpl or 0) for each in contributions):
            place = "l'Pl" if finite.all() else self.layout.describe(int(np.argmin(finite)))
            raise InputError(f"the normal equations overflow at {place}: choose other units")
        contributions = self.contributions + contributions
        return replace(self, contributions=contributions, rhs=rhs, diagonal=diagonal)

    def as_stated(self) -> System:
        """As users see it: a published solution, until stacked, has its file's statistics."""
        if all(each.facts.published is None for each in self.contributions):
            return self
        return replace(self, contributions=tuple(c.as_stated() for c in self.contributions))

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, which holds sums of tiles."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def tiles(self) -> list[Tiles]:
        return [tiles for each in self.contributions for tiles in each.tiles]

    @cached_property
    def summed(self) -> Summed:
        """The tiles as a solve takes them."""
        return Summed.of(self.tiles)

    @cached_property
    def pattern(self) -> list[Tiles]:
        return [each.pattern() for each in self.summed.tiles]

    @cached_property
    def tile_arrays(self) -> TileArrays:
        return TileArrays.of(self.summed.tiles)

    @property
    def lpl(self) -> float | None:
        parts = [each.lpl for each in self.contributions if each.lpl is not None]
        return math.fsum(parts) if len(parts) == len(self.contributions) else None

    @property
    def count(self) -> int | None:
        parts = [each.count for each in self.contributions if each.count is not None]
        return sum(parts) if len(parts) == len(self.contributions) else None

    @cached_property
    def bordered(self) -> bool:
        return any(each.bordered for each in self.contributions)

    @property
    def eliminated(self) -> int:
        return sum(each.eliminated for each in self.contributions)

    @property
    def facts(self) -> Facts:
        return Facts.sum([each.facts for each in self.contributions])

    @property
    def origins(self) -> list[tuple[str | None, Origin]]:
        """Each with the name under which its observations go now."""
        return [(each.name, origin) for each in self.contributions for origin in each.facts.origins]

    @cached_property
    def _by_name(self) -> dict[str | None, list[int]]:
        found: dict[str | None, list[int]] = {}
        for k, each in enumerate(self.contributions):
            found.setdefault(each.name, []).append(k)
        return found

    def numbers(self, name: str | None) -> list[int]:
        """The places of the contributions of that name; at least one."""
        if name not in self._by_name:
            names = ", ".join(map(repr, self._by_name))
            raise UnknownNameError(f"nothing is named {name!r}; the names are {names or 'none'}")
        return self._by_name[name]

    def named(self, name: str | None) -> list[Contribution]:
        return [self.contributions[k] for k in self.numbers(name)]

    def batches(self, name: str) -> dict[int, Rows]:
        """The kept rows of that name by their places. Users count through all of them."""
        parts = {k: self.contributions[k] for k in self.numbers(name)}
        return {k: each.rows for k, each in parts.items() if each.rows is not None}

    @property
    def observed(self) -> dict[str | None, list[int]]:
        """The places of the observations under each name.

        Constraints are known by their role, since a stack gives them the name of their input.
        """
        found: dict[str | None, list[int]] = {}
        for k, each in enumerate(self.contributions):
            # A batch may have no rows, and reducing nothing but constraints leaves such a part.
            empty = each.count == 0 and not each.diagonal.any()
            if not each.constraint and not empty:
                found.setdefault(each.name, []).append(k)
        return found

    def untouched(self) -> np.ndarray:
        """Which stored variables nothing touches.

        An input never counts, since later states depend on it. A start counts only if its chain
        is never observed, nor may be later, and takes the states with it.
        """
        layout, untouched = self.layout, self.diagonal == 0
        observed = {
            c: layout.open_ended or not untouched[layout.span(c)].all() for c in layout.chains
        }
        for c, (start, inputs) in layout.chains.items():
            untouched[layout.span(inputs)] = False
            untouched[layout.span(start)] &= not observed[c]
        for c, (start, _) in layout.chains.items():
            untouched[layout.span(c)] = untouched[layout.span(start)].any()
        return untouched


def rows_of(contributions: Iterable[Contribution], purpose: str) -> list[Rows]:
    rows = []
    for each in contributions:
        if each.rows is None:
            raise InputError(
                f"{purpose} needs the observation rows, but {each.title} has none: it was "
                "observed with keep=False, or came as normal equations"
            )
        rows.append(each.rows)
    return rows
