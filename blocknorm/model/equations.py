"""The object that users add observations to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arrays import Floats
from blocknorm.errors import InputTypeError, MemoryLimitError
from blocknorm.memory import allowed_bytes
from blocknorm.model import metadata as notes
from blocknorm.model.assembly import assemble
from blocknorm.model.border_rows import refuse_exact, with_dense_apart, with_dense_inside
from blocknorm.model.expansion import Expansion
from blocknorm.model.facts import CONSTRAINED, OBSERVED, Facts
from blocknorm.model.formed_normals import from_blocks
from blocknorm.model.groups import Group, Selector, Term, spread
from blocknorm.model.layout import Layout
from blocknorm.model.operators import right_hand_side, symmetric_operator, times_N
from blocknorm.model.overview import tables_of
from blocknorm.model.rows import Rows, make_rows, toward
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, to_sparse

if TYPE_CHECKING:
    import sparse
    from scipy.sparse.linalg import LinearOperator


class NormalEquations:
    """Block normal equations N x = b over groups of parameters.

    They start empty, and `observe`, `constrain` and `add_normals` add to them in place. With the
    design matrix A, the weight matrix P and the misclosures l, N is A'PA and b is A'Pl. The
    unknowns x are corrections to the groups' a priori values.

    Parameters
    ----------
    *groups : Group or Chain
        The groups of parameters. Their order here is the order of declaration. A chain brings its
        start and its inputs with it.
    like : NormalEquations, optional
        Earlier equations that were built by the same calls, as in the last step of an iteration.
        The work that depends on indices alone is taken from them, if their rows were kept. The
        indices are compared, and where they differ that work is done again.

    Attributes
    ----------
    metadata : dict
        Notes of your own that travel with the equations. They must be JSON values if the equations
        are to be saved as `.bneq`.

    Raises
    ------
    InputError
        If an argument is not a group, two different groups have the same name, or `like` is not
        normal equations.
    """

    def __init__(self, *groups: Group, like: NormalEquations | None = None) -> None:
        self._system = System.of(Layout(groups))
        earlier = () if like is None else system_of(like).contributions
        self._patterns = {k: each.rows.pattern for k, each in enumerate(earlier) if each.rows}
        self.metadata: dict[str, Any] = {}

    def __repr__(self) -> str:
        count = "an unknown number of" if self.count is None else self.count
        names = self._system.layout.listing().removeprefix("the groups are ")
        return f"<NormalEquations: {self.unknowns} unknowns, {count} observations; groups {names}>"

    def __str__(self) -> str:
        return "\n\n".join(table.text() for table in tables_of(self._system))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in tables_of(self._system))

    @property
    def groups(self) -> tuple[Group, ...]:
        """Every group in declaration order, each chain after its start and inputs."""
        return self._system.layout.groups

    @property
    def unknowns(self) -> int:
        """The number of scalar unknowns. The states of a chain do not count."""
        return len(self._system.layout.unknowns())

    @property
    def count(self) -> int | None:
        """The number of scalar observations, constraints included, or None if it is unknown."""
        return self._system.as_stated().count

    @property
    def eliminated(self) -> int:
        """The number of unknowns that were reduced out, and still count against the redundancy."""
        return self._system.as_stated().eliminated

    @property
    def lpl(self) -> float | None:
        """The weighted sum of the squared misclosures, l'Pl, or None if it is unknown."""
        return self._system.as_stated().lpl

    @property
    def names(self) -> tuple[str, ...]:
        """The names given to observations and constraints, each once, in order of addition."""
        names = (each.name for each in self._system.contributions)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    def group(self, group: Selector) -> Group:
        """Look up one group of the equations.

        Parameters
        ----------
        group : Group or type or str
            The group, its type, its name or its kind. A word that is both a name and a kind stands
            for the group of that name.

        Returns
        -------
        Group
            The group as these equations hold it.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        """
        return self.groups[self._system.layout.find(group)]

    def copy(self) -> NormalEquations:
        """Make a copy, which is cheap because it shares the matrices.

        Returns
        -------
        NormalEquations
            The same equations with their own `metadata`. What is added to either later does not
            affect the other.
        """
        return equations_of(system_of(self), self.metadata)

    def observe(
        self,
        misclosure: ArrayLike,
        *terms: Term,
        sigma: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        name: str | None = None,
        keep: bool = True,
    ) -> None:
        """Add a batch of observation equations A x = l + v.

        The terms together make up A x, l is the misclosure, and v is the residual. Different
        batches are uncorrelated.

        Parameters
        ----------
        misclosure : array_like
            Observed minus computed, in the unit of the observations. Its shape is `(m,)` for m
            scalar observations, or `(m, r)` for m vectors of r components.
        *terms : Term
            At least one term from `Group.at` or `Group.design`. A group may appear in several
            terms, which are then added.
        sigma : array_like, optional
            The standard deviations of uncorrelated observations, in their unit, broadcast to the
            shape of `misclosure`. The default is 1.
        weight : array_like, optional
            Instead of `sigma`, the inverse of the covariance matrix. For scalar observations it is
            a dense or sparse matrix of shape `(m, m)`, such as `autoregressive` makes. For vectors
            there is one for each, of shape `(m, r, r)`, or `(r, r)` if all have the same.
        name : str, optional
            The name under which to ask for residuals, or to `reweight` or `remove` the
            observations. Several batches may share one.
        keep : bool
            Whether to keep the rows of A and l, which residuals, redundancy numbers, refinement and
            `snoop` need. False saves their memory.

        Raises
        ------
        InputError
            If there is no term, a term lies on a group of other equations, a shape does not fit, a
            value is not finite, a standard deviation is not positive, a weight matrix is not
            symmetric and positive definite, or both `sigma` and `weight` are given.
        """
        rows = make_rows(self._system.layout, misclosure, terms, sigma, weight)
        added = self._assembled(with_dense_apart(rows) if keep else rows, name, OBSERVED)
        self._add(added if keep else replace(added, rows=None))

    def constrain(
        self,
        group: Selector,
        *,
        sigma: ArrayLike,
        mean: ArrayLike = 0.0,
        value: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        """Tie every parameter of a group to a value by a pseudo-observation.

        The pseudo-observations count as observations in the degrees of freedom. To constrain only
        some blocks, use the function `blocknorm.constrain`.

        Parameters
        ----------
        group : Group or type or str
            One group, given as the object, its type, its name or its kind.
        sigma : array_like
            The standard deviations, in the parameters' units, broadcast to the group's shape.
            Where one is 0, the condition holds exactly.
        mean : array_like
            The values to which the corrections are tied, with the units and shape of `sigma`. The
            default of 0 ties the parameters to their a priori values.
        value : array_like, optional
            In place of `mean`: the full values to which the parameters are tied, whatever their a
            priori values are. A group that has none counts as having zeros.
        name : str, optional
            The name under which to ask for the constraint's residuals, or to `reweight` or `remove`
            it.

        Raises
        ------
        InputError
            If `group` matches no group or several, a shape does not fit, a value is not finite, a
            standard deviation is negative, or both `mean` and `value` are given.
        """
        layout = self._system.layout
        g = layout.own(group)
        found = layout.groups[g]
        shape = (found.count, found.size)
        sigma = spread(found, sigma, "sigma")
        checks.refuse_any(sigma < 0, sigma, f"sigma of {found.name!r}", "positive or zero")
        mean = spread(found, mean, "mean").reshape(shape)
        if value is not None:
            value = spread(found, value, "value").reshape(shape)
            mean = toward(value, layout.apriori_blocks(g), mean)
        terms = [found.at(np.arange(shape[0]))]
        rows = make_rows(layout, mean, terms, sigma.reshape(shape), None, conditions=True)
        self._add(self._assembled(rows._replace(shape=found.shape), name, CONSTRAINED))

    def add_normals(
        self,
        blocks: Mapping[tuple[Selector, Selector], Any],
        rhs: Mapping[Selector, Any],
        *,
        lpl: float | None = None,
        count: int | None = None,
        name: str | None = None,
    ) -> None:
        """Add normal equations that are already formed.

        They must refer to the groups' a priori values and units.

        Parameters
        ----------
        blocks : dict
            The parts of N, as `{(a, b): matrix}` for groups a and b. Give each pair once, in either
            order; a pair that is left out is zero. Each matrix is a NumPy, SciPy or pydata-sparse
            array of shape `(count_a * size_a, count_b * size_b)`, or has the four axes that `block`
            returns. A NumPy matrix counts as full, whatever zeros it holds.
        rhs : dict
            The parts of b, as `{a: vector}`. Each has the shape `(count * size,)` or the group's
            shape. A group that is left out gets zeros.
        lpl : float, optional
            The weighted sum of their squared misclosures, l'Pl. Without it sigma0 is unknown.
        count : int, optional
            Their number of scalar observations. Without it the degrees of freedom and sigma0 are
            unknown.
        name : str, optional
            The name under which to `reweight` or `remove` them, or to estimate their variance.

        Raises
        ------
        InputError
            If a group is unknown or given twice, a shape does not fit, a value is not finite, the
            matrix of a group with itself is unsymmetric or has a negative diagonal element, or
            `lpl` or `count` is negative.
        """
        self._add(from_blocks(self._system.layout, blocks, rhs, lpl, count, name))

    def block(self, a: Selector, b: Selector) -> sparse.COO:
        """Return the part of N between two groups.

        For the start or the inputs of a chain, this includes what was observed through the chain's
        states. Exact conditions are no part of N.

        Parameters
        ----------
        a, b : Group or type or str
            The two groups, each given as the object, its type, its name or its kind. They may be
            the same.

        Returns
        -------
        sparse.COO
            An array of shape `(count_a, size_a, count_b, size_b)`. The unit of an element is the
            reciprocal of the product of its two parameters' units.

        Raises
        ------
        InputError
            If `a` or `b` matches no group, or several.
        MemoryLimitError
            If a chain is too long to be expressed in its inputs, in which N is dense.
        """
        import sparse

        layout = self._system.layout
        g, h = layout.find(a), layout.find(b)
        chains = [c for c, parts in layout.chains.items() if {g, h} & {*parts} and c not in (g, h)]
        tiles = [each for each in self._expanded(chains)[0] if {each.a, each.b} == {g, h}]
        N = _compressed(layout, tiles)[layout.span(g), layout.span(h)].tocoo()
        index = *np.divmod(N.row, layout.sizes[g]), *np.divmod(N.col, layout.sizes[h])
        shape = layout.counts[g], layout.sizes[g], layout.counts[h], layout.sizes[h]
        return sparse.COO(np.stack(index), N.data, shape=shape)

    def to_scipy(self) -> tuple[sp.csc_array, Floats]:
        """Return N and b over all unknowns, for use with other solvers.

        The unknowns are in the order of declaration, block after block. The states of a chain are
        expressed in its start and inputs, in which N is then dense.

        Returns
        -------
        N : scipy.sparse.csc_array
            The normal matrix with both triangles, of shape `(unknowns, unknowns)`.
        b : numpy.ndarray
            The right-hand side, of shape `(unknowns,)`. Solving N x = b gives the corrections in
            the parameters' units.

        Raises
        ------
        InputError
            If there are exact conditions, which N and b cannot hold.
        MemoryLimitError
            If the dense part of a chain, or of dense rows, would not fit in memory.
        """
        refuse_exact(self._system, "N and b")
        layout = self._system.layout
        tiles, b = self._expanded(layout.chains)
        unknowns = layout.unknowns()
        return _compressed(layout, tiles)[:, unknowns][unknowns], b[unknowns, 0]

    def to_operator(self) -> LinearOperator:
        """Return N as an operator, for SciPy's iterative solvers.

        Unlike `to_scipy`, this forms no matrix and expands no chain. `right_hand_side` gives b.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It multiplies by N as it is now. The unknowns are in the order of `to_scipy`.

        Raises
        ------
        InputError
            If there are exact conditions, which N cannot hold.
        """
        refuse_exact(self._system, "N")
        return symmetric_operator(self._system.layout, partial(times_N, self._system))

    def right_hand_side(self) -> Floats:
        """Return b over all unknowns, as `to_scipy` does, but without forming N.

        Returns
        -------
        numpy.ndarray
            The vector, of shape `(unknowns,)`.

        Raises
        ------
        InputError
            If there are exact conditions, which b cannot hold.
        """
        refuse_exact(self._system, "b")
        return right_hand_side(self._system)

    def _assembled(self, rows: Rows, name: str | None, facts: Facts) -> Contribution:
        pattern = self._patterns.pop(len(self._system.contributions), None)
        return assemble(self._system.layout, rows._replace(pattern=pattern), name, facts)

    def _add(self, contribution: Contribution) -> None:
        if not isinstance(contribution.name, str | None):
            raise InputTypeError(f"name must be a string, not {contribution.name!r}")
        self._system = self._system.plus(contribution)

    def _expanded(self, chains: Iterable[int]) -> tuple[list[Tiles], Floats]:
        system = with_dense_inside(self._system)
        tiles, b = system.tiles, system.rhs[:, None].copy()
        for c in chains:
            expansion = Expansion(self._system.layout, c, tiles)
            needed = 64.0 * sum(each.values.size for each in expansion.pattern())
            if needed > allowed_bytes(needed):
                raise MemoryLimitError(
                    f"N with {self.groups[c].name!r} expanded needs about {needed / 1e9:.3g} GB: "
                    "it is dense in the chain's inputs"
                )
            tiles = expansion.expanded()[0]
            expansion.pull(b)
        return tiles, b


def _compressed(layout: Layout, tiles: list[Tiles]) -> sp.csc_array:
    N = to_sparse(layout, tiles).tocsc()
    N.eliminate_zeros()
    return N


def equations_of(system: System, metadata: Mapping[str, Any] | None = None) -> NormalEquations:
    """The public face of a system."""
    neq = NormalEquations()
    neq._system = system  # noqa: SLF001
    neq.metadata = notes.showing(system, metadata or {})
    return neq


def system_of(neq: NormalEquations) -> System:
    """The equations as they stand now; later calls on `neq` do not change the result."""
    if not isinstance(neq, NormalEquations):
        raise InputTypeError(f"expected NormalEquations, not {type(neq).__name__}")
    return notes.with_edits(neq._system, neq.metadata)  # noqa: SLF001
