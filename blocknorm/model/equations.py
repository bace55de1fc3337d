"""The object that users add observations to."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.compiled.jit import Floats
from blocknorm.errors import InputTypeError, MemoryLimitError
from blocknorm.model import checks
from blocknorm.model.assembly import assemble
from blocknorm.model.expansion import Expansion
from blocknorm.model.formed_normals import from_blocks
from blocknorm.model.groups import Group, Selector, Term, spread
from blocknorm.model.layout import Layout
from blocknorm.model.memory import allowed_bytes
from blocknorm.model.rows import make_rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, to_sparse

if TYPE_CHECKING:
    import sparse


class NormalEquations:
    """Block normal equations N x = b over groups of parameters.

    Parameters
    ----------
    *groups : Group or Chain
        A chain brings its start and its inputs.

    Attributes
    ----------
    metadata : dict
        Notes that travel with the equations. Saving needs them to be JSON values.
    """

    def __init__(self, *groups: Group) -> None:
        self._system = System.of(Layout(groups))
        self.metadata: dict[str, Any] = {}

    def __repr__(self) -> str:
        count = "an unknown number of" if self.count is None else self.count
        names = self._system.layout.listing().removeprefix("the groups are ")
        return f"<NormalEquations: {self.unknowns} unknowns, {count} observations; groups {names}>"

    @property
    def groups(self) -> tuple[Group, ...]:
        """Every group in declaration order, each chain after its start and inputs."""
        return self._system.layout.groups

    @property
    def unknowns(self) -> int:
        """The number of scalar unknowns. A chain's states are none."""
        return len(self._system.layout.unknowns())

    @property
    def count(self) -> int | None:
        """The number of observations, constraints included; None if unknown."""
        return self._system.count

    @property
    def eliminated(self) -> int:
        """The number of unknowns that were reduced out, and still count against the redundancy."""
        return self._system.eliminated

    @property
    def lpl(self) -> float | None:
        """l'Pl, the weighted sum of the squared misclosures; None if unknown."""
        return self._system.lpl

    @property
    def names(self) -> tuple[str, ...]:
        """The names given to observations and constraints."""
        names = (each.name for each in self._system.contributions)
        return tuple(dict.fromkeys(name for name in names if name is not None))

    def group(self, group: Selector) -> Group:
        """The one group that a name, a kind or a type stands for."""
        return self.groups[self._system.layout.find(group)]

    def copy(self) -> NormalEquations:
        """Equations that change independently of these. No matrix is copied."""
        return equations_of(self._system, self.metadata)

    def observe(
        self,
        misclosure: ArrayLike,
        *terms: Term,
        sigma: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        name: str | None = None,
        keep: bool = True,
    ) -> None:
        """Add a batch of observation equations: the sum of the terms is the misclosure plus v.

        Parameters
        ----------
        misclosure : array_like
            Observed minus computed: `(m,)`, or `(m, r)` for vector observations.
        *terms : Term
            From `Group.at` or `Group.design`. A group may appear in several.
        sigma : array_like, optional
            Standard deviations, broadcast to the misclosure; 1 by default.
        weight : array_like, optional
            Instead of `sigma`, positive definite weight matrices: `(m, r, r)` or `(r, r)`.
        name : str, optional
            The name under which to ask for residuals. Batches may share one.
        keep : bool
            Keep the rows, which residuals, refinement and redundancy numbers need.
        """
        layout = self._system.layout
        added = assemble(layout, make_rows(layout, misclosure, terms, sigma, weight), name)
        self._add(added if keep else replace(added, rows=None))

    def constrain(
        self, group: Selector, *, sigma: ArrayLike, mean: ArrayLike = 0.0, name: str | None = None
    ) -> None:
        """Tie every parameter of a group to a value. These rows count as observations.

        Parameters
        ----------
        group : Group, type or str
        sigma, mean : array_like
            Broadcast to the group's shape. `mean` is a correction to the a priori value.
        name : str, optional
            The name under which to ask for residuals, or to remove the constraint.
        """
        layout = self._system.layout
        found = layout.groups[layout.own(group)]
        shape = (found.count, found.size)
        sigma = spread(found, sigma, "sigma")
        checks.refuse_any(sigma <= 0, sigma, f"sigma of {found.name!r}", "positive")
        mean = spread(found, mean, "mean").reshape(shape)
        rows = make_rows(layout, mean, [found.at(np.arange(shape[0]))], sigma.reshape(shape), None)
        added = assemble(layout, rows._replace(shape=found.shape), name)
        self._add(replace(added, constraint=True))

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

        Parameters
        ----------
        blocks : dict
            `{(a, b): matrix}`, each pair of groups once, as NumPy, SciPy or pydata-sparse. A NumPy
            matrix counts as full, whatever zeros it holds.
        rhs : dict
            `{a: vector}`.
        lpl : float, optional
            Their l'Pl. Without it sigma0 is unknown.
        count : int, optional
            Their number of observations. Without it the redundancy and sigma0 are unknown.
        name : str, optional
        """
        self._add(from_blocks(self._system.layout, blocks, rhs, lpl, count, name))

    def block(self, a: Selector, b: Selector) -> sparse.COO:
        """The part of N between two groups, with chains expanded onto their start and inputs.

        Returns
        -------
        sparse.COO
            Of shape `(count_a, size_a, count_b, size_b)`.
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
        """N, full and symmetric, and b, over the unknowns in declaration order.

        Chains are expanded onto their start and inputs, in which N is then dense.
        """
        layout = self._system.layout
        tiles, b = self._expanded(layout.chains)
        unknowns = layout.unknowns()
        return _compressed(layout, tiles)[:, unknowns][unknowns], b[unknowns, 0]

    def _add(self, contribution: Contribution) -> None:
        if not isinstance(contribution.name, str | None):
            raise InputTypeError(f"name must be a string, not {contribution.name!r}")
        self._system = self._system.plus(contribution)

    def _expanded(self, chains: Iterable[int]) -> tuple[list[Tiles], Floats]:
        tiles, b = self._system.tiles, self._system.rhs[:, None].copy()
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
    neq.metadata = copy.deepcopy(dict(metadata or {}))
    return neq


def system_of(neq: NormalEquations) -> System:
    """The equations as they stand now; later calls on `neq` do not change the result."""
    if not isinstance(neq, NormalEquations):
        raise InputTypeError(f"expected NormalEquations, not {type(neq).__name__}")
    return neq._system  # noqa: SLF001
