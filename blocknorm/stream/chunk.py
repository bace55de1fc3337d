"""The data that a stream takes in at one time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments.containers import axes_of
from blocknorm.errors import InputError, InputTypeError, OutOfRangeError
from blocknorm.model.assembly import assemble
from blocknorm.model.facts import CONSTRAINED, OBSERVED, Facts
from blocknorm.model.groups import Group, Selector, Term, partial_of, spread_over
from blocknorm.model.rows import Rows, make_rows, toward
from blocknorm.model.system import Contribution
from blocknorm.stream.filter_state import FilterState
from blocknorm.stream.filter_step import Segment
from blocknorm.stream.window import Fate, Window


@dataclass(frozen=True, eq=False)
class _Located(Term):
    """A term whose indices have been turned into blocks of a window."""

    window: Window = field(repr=False)


class Content(NamedTuple):
    """What a chunk has gathered, as its stream takes it."""

    before: FilterState
    window: Window
    added: list[tuple[Contribution, bool]]  # and whether history keeps the rows
    ended: dict[int, np.ndarray]

    def segment(self) -> Segment:
        added = (each for each, _ in self.added)
        return Segment(self.window, (*self.before.prior(self.window), *added), dict(self.ended))

    def for_history(self, segment: Segment) -> Segment:
        added = (each if keep else replace(each, rows=None) for each, keep in self.added)
        prior = segment.contributions[: len(segment.contributions) - len(self.added)]
        return replace(segment, contributions=(*prior, *added))


class Chunk:
    """New blocks and observations for a stream. `Stream.chunk` makes one.

    Nothing reaches the stream before `Stream.append`. Indices count from the start of the stream:
    the blocks that a chunk brings follow those of the chunks before it.
    """

    def __init__(self, filter_state: FilterState, groups: Iterable[Group]) -> None:
        self._filter_state, self._window = filter_state, filter_state.window.extended(groups)
        self._content = Content(filter_state, self._window, [], {})

    def __repr__(self) -> str:
        count = sum(each.count or 0 for each, _ in self._content.added)
        return (
            f"<Chunk {self._filter_state.chunks}: {count} observations; {self._window.listing()}>"
        )

    def indices(self, group: Selector) -> range:
        """Find the blocks or states that this chunk brings to a group or a chain.

        Parameters
        ----------
        group : Group or type or str
            One group of the stream, given as an object of that name, its type, its name or its
            kind.

        Returns
        -------
        range
            Their indices, counted from the start of the stream. It is empty if there are none.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        """
        name = self._window.groups[self._window.find(group)].name
        return range(self._filter_state.window.totals.get(name, 0), self._window.totals[name])

    def at(self, group: Selector, index: ArrayLike, partial: ArrayLike | None = None) -> Term:
        """Make a group's term in m observation equations, each of which touches one block.

        Parameters
        ----------
        group : Group or type or str
            One group of the stream, given as an object of that name, its type, its name or its
            kind.
        index : int or array_like of int
            The block that each equation touches, counted from the start of the stream, of shape
            `(m,)`. A single integer is the same block for all. The blocks must be open or new.
        partial : array_like, optional
            The partial derivatives by the block's parameters, in the unit of the observation per
            unit of the parameter. For scalar observations the shape is `(m, size)`, or `(size,)` if
            all have the same; where `size` is 1, `(m,)` will do. For vectors of r components it is
            `(m, r, size)` or `(r, size)`. A scalar is that multiple of the identity, which needs r
            equal to `size`. The default is 1.

        Returns
        -------
        Term
            The term, to be passed to this chunk's `observe`.

        Raises
        ------
        InputError
            If `group` matches no group or several, a block has ended or has not come yet, or a
            partial is not finite. The start of a chain has ended once an earlier chunk has brought
            a link.
        """
        g = self._open(group)
        found = self._window.groups[g]
        blocks = self._window.locate(g, index)
        return _Located(found, blocks, *partial_of(found, partial), axes_of(index), self._window)

    def observe(
        self,
        misclosure: ArrayLike,
        *terms: Term,
        sigma: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        name: str | None = None,
        keep: bool = True,
    ) -> None:
        """Add a batch of observation equations, as `NormalEquations.observe` does.

        Parameters
        ----------
        misclosure : array_like
            Observed minus computed, in the unit of the observations. Its shape is `(m,)` for m
            scalar observations, or `(m, r)` for m vectors of r components.
        *terms : Term
            At least one term from this chunk's `at`. The term of a global group may also come from
            the group's own `at` or `design`.
        sigma : array_like, optional
            The standard deviations of uncorrelated observations, in their unit, broadcast to the
            shape of `misclosure`. The default is 1.
        weight : array_like, optional
            Instead of `sigma`, the inverse of the covariance matrix. For scalar observations it is
            a dense or sparse matrix of shape `(m, m)`, such as `autoregressive` makes. For vectors
            there is one for each, of shape `(m, r, r)`, or `(r, r)` if all have the same.
        name : str, optional
            The name under which to ask the result of `Stream.smooth` for residuals. Several batches
            and chunks may share one.
        keep : bool
            Whether to keep the rows in the stream's history, if it has one. Residuals need them.

        Raises
        ------
        InputError
            If there is no term, a term does not belong to this chunk, a shape does not fit, a value
            is not finite, a standard deviation is not positive, a weight matrix is not symmetric
            and positive definite, or both `sigma` and `weight` are given.
        """
        for term in terms:
            if isinstance(term, Term):
                self._check_term(term)
        self._add(make_rows(self._window, misclosure, terms, sigma, weight), name, keep, OBSERVED)

    def constrain(
        self,
        group: Selector,
        *,
        sigma: ArrayLike,
        mean: ArrayLike = 0.0,
        value: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        """Tie the blocks that this chunk brings, or a whole global group, to a value.

        The pseudo-observations count as observations. Each call adds them anew, so constrain a
        global group in one chunk only.

        Parameters
        ----------
        group : Group or type or str
            One group of the stream, given as an object of that name, its type, its name or its
            kind.
        sigma : array_like
            The standard deviations, in the parameters' units, broadcast to the shape of those
            blocks: `(k, size)` for k blocks, or `(k,)` where `size` is 1.
        mean : array_like
            The values to which the corrections are tied, with the units and shape of `sigma`. The
            default of 0 ties the parameters to their a priori values.
        value : array_like, optional
            In place of `mean`: the full values to which the parameters are tied, whatever their a
            priori values are. A group that has none counts as having zeros.
        name : str, optional
            The name under which to ask the result of `Stream.smooth` for residuals.

        Raises
        ------
        InputError
            If `group` matches no group or several, or is the start of a chain that has moved on, if
            a shape does not fit, or if a standard deviation is not positive.
        """
        g = self._open(group)
        found = self._window.groups[g]
        whole = self._window.fates[g] in (Fate.GLOBAL, Fate.START)
        m = found.count if whole else len(self.indices(found))
        index = np.arange(found.count - m, found.count)
        sigma = spread_over(found, index, sigma, "sigma")
        needed = "positive, since a stream holds no exact conditions"
        checks.refuse_any(sigma <= 0, sigma, f"sigma of {found.name!r}", needed)
        mean = spread_over(found, index, mean, "mean")
        if value is not None:
            value = spread_over(found, index, value, "value")
            mean = toward(value, self._window.apriori_blocks(g)[index], mean)
        rows = make_rows(self._window, mean, [found.at(index)], sigma, None)
        shape = found.shape if m == found.count else (m,) if found.size == 1 else mean.shape
        self._add(rows._replace(shape=shape), name, True, CONSTRAINED)

    def end(self, group: Selector, index: ArrayLike) -> None:
        """Say that no later chunk touches these blocks of a carried group, such as ended passes.

        They are eliminated when the chunk is appended.

        Parameters
        ----------
        group : Group or type or str
            One group of the stream, given as an object of that name, its type, its name or its
            kind.
        index : int or array_like of int
            One block or a vector of blocks, counted from the start of the stream. This chunk may
            still observe them.

        Raises
        ------
        InputError
            If `group` matches no group or several, the plan does not carry it, or a block ended in
            an earlier chunk or has not come yet.
        """
        g = self._window.find(group)
        if self._window.fates[g] is not Fate.CARRIED:
            raise InputError(
                f"only carried blocks can be ended, and the plan '{self._window.plan}' "
                f"does not carry {self._window.groups[g].name!r}"
            )
        blocks = self._window.locate(g, index)
        if blocks.size:
            ended = self._content.ended.get(g, np.zeros(self._window.counts[g], bool)).copy()
            ended[blocks] = True
            self._content.ended[g] = ended

    def _add(self, rows: Rows, name: str | None, keep: bool, facts: Facts) -> None:
        if not isinstance(name, str | None):
            raise InputTypeError(f"name must be a string, not {name!r}")
        self._content.added.append((assemble(self._window, rows, name, facts), keep))

    def _open(self, group: Selector) -> int:
        """The group meant, unless it is a start that now stands for a later state."""
        window = self._window
        g = window.find(group)
        for c, parts in window.chains.items():
            if parts.start == g and window.indices[window.groups[c].name][0]:
                raise OutOfRangeError(
                    f"{window.groups[g].name!r} is open only until the first link of "
                    f"{window.groups[c].name!r}; use the chain's states instead"
                )
        return g

    def _check_term(self, term: Term) -> None:
        window, name = self._window, term.group.name
        g = window.find(name)
        if window.fates[g] is not Fate.GLOBAL and not (
            isinstance(term, _Located) and term.window is window
        ):
            raise InputError(
                f"the term on {name!r} must come from this chunk's at(group, index, partial), "
                "whose indices count from the start of the stream"
            )


def content_of(chunk: Chunk) -> Content:
    if not isinstance(chunk, Chunk):
        raise InputTypeError(f"expected a chunk from Stream.chunk, not {type(chunk).__name__}")
    return chunk._content  # noqa: SLF001
