"""Between systems and what other programs' files hold: one matrix, in the file's order."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import FormatError, warn
from blocknorm.factorization.conditions.tightness import drowning_parts
from blocknorm.model.border_rows import exact_parts, with_dense_inside
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.expansion import Expansion
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, diagonal_tiles, tiles_of

_CANCELLED = 1e-13  # of a diagonal element before the reduction


class Statistics(NamedTuple):
    lpl: float | None = None
    observations: int | None = None
    eliminated: int = 0


class Normals(NamedTuple):
    """In a file's order."""

    N: sp.csr_array
    b: Floats
    unreduced: Floats  # N's diagonal before anything cancelled in it


class FileOrder(NamedTuple):
    """A file's parameters: their groups, and for each in turn its position in the layout."""

    layout: Layout
    order: Ints

    @staticmethod
    def of(system: System) -> FileOrder:
        """The unknowns of a system, without its chains, in the order of the file it came from."""
        layout, unknowns = system.layout, system.layout.unknowns()
        groups = [each for g, each in enumerate(layout.groups) if g not in layout.chains]
        order = unknowns if system.order is None else system.order
        return FileOrder(Layout(groups), np.searchsorted(unknowns, order))

    def apriori(self) -> Floats:
        """The a priori values in the file's order; zero where there are none."""
        return self.layout.apriori()[self.order]

    def labels(self) -> list[str]:
        """The label of each parameter in the file's order; empty where there is none."""
        groups = self.layout.groups
        own = [label for g in groups for label in g.labels or [""] * g.count for _ in range(g.size)]
        return [own[k] for k in self.order]

    def normals(self, neq: NormalEquations) -> tuple[sp.csr_array, Floats]:
        """N and b in the file's order."""
        N, b = neq.to_scipy()
        return N[:, self.order].tocsr()[self.order].sorted_indices(), b[self.order]

    def significant_normals(self, neq: NormalEquations, where: object) -> Normals:
        """The same, without the rows in which a reduction has left only rounding errors.

        Another program does not know the unreduced diagonal, and would take them for information.
        """
        refuse_exact(system_of(neq), where)
        system = with_dense_inside(system_of(neq))
        warn_of_tight_rows(system, where)
        N, b = self.normals(equations_of(system))
        unreduced = _unreduced(system)[system.layout.unknowns()[self.order]]
        void = np.abs(N.diagonal()) < _CANCELLED * unreduced
        if not void.any():
            return Normals(N, b, unreduced)
        warn(
            f"{where}: the eliminated parameters take up all information on {void.sum()} of the "
            f"others, first {self.layout.describe(self.order[np.argmax(void)])}; they are written "
            "as untouched"
        )
        mask = sp.diags_array(1.0 * ~void)
        return Normals(
            (mask @ N @ mask).tocsr().sorted_indices(), np.where(void, 0.0, b), unreduced * ~void
        )

    def contribution(
        self, N: Matrix, b: Floats, statistics: Statistics, diagonal: Floats | None = None
    ) -> Contribution:
        """From a full symmetric N and b in the file's order."""
        diagonal = np.array(N.diagonal() if diagonal is None else diagonal)
        tiles = tuple(self._tiles(N.tocsr() if sp.issparse(N) else N))
        return Contribution(None, tiles, self.order.copy(), b, diagonal, *statistics)

    def observed(self, x: Floats) -> Rows:
        """Rows that observe each parameter as x, in the file's order."""
        n, layout = len(x), self.layout
        A = sp.csr_array((np.ones(n), self.order, np.arange(n + 1)), (n, layout.length))
        columns = (Columns(g, None, A[:, layout.span(g)]) for g in range(len(layout.groups)))
        return Rows(tuple(columns), x[:, None], np.ones((n, 1)), (n,))

    def check(self, N: Matrix, b: Floats, where: object) -> None:
        """Refuse a diagonal that no observations can give."""
        diagonal = N.diagonal()
        empty = np.flatnonzero(diagonal == 0)
        tied = empty[(b[empty] != 0) | ((N[empty] != 0).sum(axis=1) > 0)]
        for rows, fault in (
            (np.flatnonzero(diagonal < 0), "is negative"),
            (tied, "is missing, though the rest of its row is not: is the matrix truncated?"),
        ):
            if len(rows):
                name = self.layout.describe(self.order[rows[0]])
                raise FormatError(f"{where}: the diagonal of row {rows[0] + 1}, {name}, {fault}")

    def _tiles(self, N: Matrix) -> Iterator[Tiles]:
        layout, rows = self.layout, np.argsort(self.order)
        for a, b in combinations_with_replacement(range(len(layout.groups)), 2):
            i, j = rows[layout.span(a)], rows[layout.span(b)]
            part = N[i][:, j] if sp.issparse(N) else N[np.ix_(i, j)]
            if part.nnz if sp.issparse(part) else part.any():
                yield tiles_of(layout, a, b, part)


def refuse_exact(system: System, where: object) -> None:
    if names := exact_parts(system):
        raise FormatError(
            f"cannot write {where}: a normal matrix cannot hold the exact conditions of {names}. "
            "Remove them, give them a standard deviation, or write .bneq"
        )


def warn_of_tight_rows(system: System, where: object) -> None:
    if tight := drowning_parts(system):
        warn(
            f"{where}: {system.contributions[tight[0]].title} is so tight that the file's matrix "
            "keeps few digits of the observations beside it. Loosen it, or write .bneq"
        )


def _unreduced(system: System) -> Floats:
    """With that of each chain's states moved to its start and inputs."""
    layout, diagonal = system.layout, system.diagonal.copy()
    for c in layout.chains if system.eliminated else ():
        states = system.diagonal[layout.span(c)].reshape(-1, layout.sizes[c], 1)
        tiles = diagonal_tiles(c, states * np.eye(layout.sizes[c]))
        diagonal += Expansion(layout, c, [tiles]).expanded()[1]
    return diagonal


def possible_lpl(lpl: float | None, diagonal: Floats, b: Floats, where: object) -> float | None:
    """l'Pl, unless v'Pv would be negative with even one parameter solved."""
    with np.errstate(over="ignore"):
        least = np.max((b[diagonal > 0] / np.sqrt(diagonal[diagonal > 0])) ** 2, initial=0)
    if lpl is None or lpl >= least * (1 - 1e-6):
        return lpl
    unknown_sigma0(where, f"an l'Pl of {lpl:g} is impossible, since v'Pv would be negative")
    return None


def unknown_sigma0(where: object, cause: str) -> None:
    warn(f"{where}: {cause}; sigma0 is unknown, and standard deviations use 1")
