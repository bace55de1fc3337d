"""Results, by group and by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import InputError, InputTypeError, MemoryLimitError
from blocknorm.factorization.condition import condition_number
from blocknorm.model import checks
from blocknorm.model.chain import push_forward
from blocknorm.model.equations import NormalEquations, equations_of
from blocknorm.model.groups import Group, Selector
from blocknorm.model.memory import allowed_bytes
from blocknorm.model.rows import Rows
from blocknorm.model.system import rows_of
from blocknorm.printing import Table, in_units
from blocknorm.solution.columns import parameter_columns
from blocknorm.solution.fit import Fit, finite
from blocknorm.solution.redundancy import redundancy_blocks

Blocks = Selector | tuple[Selector, ArrayLike]


class Solution:
    """Estimates with their statistics. `solve` makes one, and it never changes.

    `solution[group]` holds the corrections to the group's a priori values, in the group's shape.
    A parameter that nothing touches is NaN in every result. Where sigma0 is unknown, covariances
    are scaled by 1.

    Attributes
    ----------
    plan : Plan
        The plan that ran; for `auto`, its choice.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._layout, self.plan = fit, fit.layout, fit.plan

    def __getitem__(self, group: Selector) -> Floats:
        return self._of_group(self._fit.x, group)

    def __contains__(self, group: Selector) -> bool:
        try:
            return bool(self._layout.select(group))
        except InputError:
            return False

    def __repr__(self) -> str:
        return f"<Solution: sigma0 {self.sigma0:.6g}, dof {self.dof}; {self._layout.listing()}>"

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @property
    def groups(self) -> tuple[Group, ...]:
        """Every group and chain, in declaration order."""
        return self._layout.groups

    @property
    def equations(self) -> NormalEquations:
        """The equations as they were solved."""
        return equations_of(self._fit.system, self._fit.metadata)

    @property
    def dof(self) -> int | None:
        """Observations less the unknowns that they touch; None if the count is unknown."""
        return self._fit.statistics.dof

    @property
    def vpv(self) -> float:
        """v'Pv, the weighted sum of the squared residuals; NaN if unknown."""
        return self._fit.statistics.vpv

    @property
    def sigma0(self) -> float:
        """sqrt(v'Pv / dof); NaN if that is unknown, as with no redundancy."""
        return self._fit.statistics.sigma0

    @cached_property
    def condition(self) -> float:
        """An estimate of the condition number of N scaled to a unit diagonal, as it was factored.

        The estimates have about 16 - log10(condition) digits, counted against the largest.
        """
        return max(self._fit.growth, condition_number(self._fit.factorization))

    @property
    def untouched(self) -> dict[str, Ints]:
        """For each group that has parameters which nothing touches, the indices of their blocks."""
        found = {}
        for g, group in enumerate(self.groups):
            mask = self._fit.factorization.untouched[self._layout.span(g)]
            if g not in self._layout.chains and mask.any():
                found[group.name] = np.flatnonzero(mask.reshape(-1, group.size).any(axis=1))
        return found

    def estimate(self, group: Selector) -> Floats:
        """The a priori values plus the corrections. A group without a priori values has zeros.

        Those of a chain follow from its start's and its inputs'.
        """
        layout, g = self._layout, self._layout.find(group)
        if g not in layout.chains:
            return self[group] + _apriori(self.groups[g])
        unknowns = np.concatenate([_apriori(self.groups[h]).ravel() for h in layout.chains[g]])
        states = push_forward(layout.links(g), unknowns[:, None])
        return self[group] + states.reshape(self.groups[g].shape)

    def std(self, group: Selector) -> Floats:
        """Standard deviations, sigma0 * sqrt(diag Q), in the group's shape.

        The first call finds them for all groups, by selected inversion.
        """
        return self._fit.sigma * np.sqrt(self._of_group(self._fit.variances(), group))

    def cofactor(self, *groups: Blocks) -> Floats:
        """The joint cofactor matrix Q, dense.

        Parameters
        ----------
        *groups : Group, type, str, or (group, indices)
            Whole groups or some of their blocks, in the order wanted. By default, all unknowns.
        """
        positions = self._positions(groups)
        n, length = len(positions), self._layout.length
        if 16.0 * n * n > allowed_bytes(16.0 * n * n):
            raise MemoryLimitError(
                f"a joint covariance of {n} parameters needs {in_units(16.0 * n * n, 'B')}: "
                "ask for fewer, or use std or covariance_blocks"
            )
        Q, step = np.empty((n, n)), max(16, 2**22 // max(length, 1))
        for first in range(0, n, step):
            wanted = positions[first : first + step]
            B = np.zeros((len(wanted), length))
            B[np.arange(len(wanted)), wanted] = 1.0
            Q[first : first + step] = self._fit.factorization.solve(B.T)[positions].T
        Q = finite(Q / 2 + Q.T / 2)
        missing = self._fit.factorization.untouched[positions]
        Q[missing], Q[:, missing] = np.nan, np.nan
        return Q

    def covariance(self, *groups: Blocks) -> Floats:
        """The joint covariance matrix sigma0**2 * Q; it takes the arguments of `cofactor`."""
        return self._fit.sigma**2 * self.cofactor(*groups)

    def covariance_blocks(self, group: Selector) -> Floats:
        """The covariance of each block by itself, `(count, size, size)`, by selected inversion."""
        g = self._layout.find(group)
        Q = finite(self._fit.factorization.cofactor_blocks(g))
        missing = self._fit.factorization.untouched[self._layout.span(g)].reshape(Q.shape[:2])
        return np.where(missing[:, :, None] | missing[:, None, :], np.nan, self._fit.sigma**2 * Q)

    def residuals(self, name: str | None = None) -> Floats:
        """v = A x - l for the observations of that name, in the shape of their misclosure."""
        return self._per_batch(name, "a residual", lambda rows, _: self._residuals(rows))

    def redundancy(self, name: str | None = None) -> Floats:
        """Redundancy numbers, diag(Q_vv P): how far others check each observation, from 0 to 1."""

        def numbers(rows: Rows, tiles: slice) -> Floats:
            R = redundancy_blocks(self._layout, rows, self._fit.cofactor_tiles()[tiles])
            return R if R.ndim == 2 else np.einsum("mst,mts->ms", rows.unweighted(R), rows.root)

        return self._per_batch(name, "a redundancy number", numbers)

    def standardized_residuals(self, name: str | None = None) -> Floats:
        """Residuals over their own standard deviations; NaN where nothing checks an observation."""

        def standardized(rows: Rows, tiles: slice) -> Floats:
            R = redundancy_blocks(self._layout, rows, self._fit.cofactor_tiles()[tiles])
            if R.ndim == 2:
                own, Q = 1 / rows.root**2, R / rows.root**2
            else:
                inverse = np.linalg.inv(rows.root)
                own, Q = np.sum(inverse**2, 2), np.einsum("mst,mtu,msu->ms", inverse, R, inverse)
            with np.errstate(invalid="ignore", divide="ignore"):
                checked = np.where(max(1e-9, 1e-15 * self._fit.growth) * own < Q, Q, np.nan)
                return self._residuals(rows) / (self._fit.sigma * np.sqrt(checked))

        return self._per_batch(name, "a standardized residual", standardized)

    def columns(self) -> dict[str, np.ndarray]:
        """One row per scalar unknown, in the order of the file read, as columns that pandas takes.

        Returns
        -------
        dict
            `group`, `index`, `label`, `component`, `time`, `correction`, `estimate` and `std`.
            What is unknown is None or NaN, as is the estimate where there is no a priori value.
        """
        missing = np.where(self._fit.factorization.untouched, np.nan, 0.0)
        std = self._fit.sigma * np.sqrt(self._fit.variances() + missing)
        return parameter_columns(self._fit.system, self._fit.x + missing, std)

    def _of_group(self, vector: Floats, group: Selector) -> Floats:
        g = self._layout.find(group)
        span = self._layout.span(g)
        values = np.where(self._fit.factorization.untouched[span], np.nan, vector[span])
        return values.reshape(self.groups[g].shape)

    def _positions(self, selections: tuple[Blocks, ...]) -> Ints:
        layout, parts = self._layout, []
        for each in selections:
            if isinstance(each, tuple) and len(each) == 2:
                g = layout.find(each[0])
                blocks = checks.indices(
                    each[1], layout.counts[g], f"index of {self.groups[g].name!r}"
                )
                parts.append(layout.block_positions(g, blocks.reshape(-1), layout.sizes[g]).ravel())
            else:
                parts.append(layout.positions([layout.find(each)]))
        return np.concatenate(parts) if parts else layout.unknowns()

    def _residuals(self, rows: Rows) -> Floats:
        return rows.unweighted(rows.weighted_residuals(self._layout, self._fit.x)[:, :, None])[
            :, :, 0
        ]

    def _per_batch(
        self, name: str | None, purpose: str, compute: Callable[[Rows, slice], Floats]
    ) -> Floats:
        """Join the results for each batch of that name; flat, if their shapes differ."""
        batches, parts, first = iter(rows_of(self._fit.system.named(name), purpose)), [], 0
        for each in self._fit.system.contributions:
            if each.name == name:
                rows = next(batches)
                parts.append(
                    compute(rows, slice(first, first + len(each.tiles))).reshape(rows.shape)
                )
            first += len(each.tiles)
        alike = len({part.shape[1:] for part in parts}) == 1
        return np.concatenate(parts, axis=0 if alike else None)

    def _table(self) -> Table:
        rows = []
        for g, group in enumerate(self.groups):
            x = self._fit.x[self._layout.span(g)]
            size = f"{np.abs(x).max(initial=0):.4g}"
            rows.append([group.name, group.kind, str(group.count), str(group.size), size])
        title = f"Solution by '{self.plan}': sigma0 {self.sigma0:.6g}, dof {self.dof}"
        return Table(title, ["group", "kind", "blocks", "size", "largest correction"], rows)


def fit_of(solution: Solution) -> Fit:
    """What lies behind a solution."""
    if not isinstance(solution, Solution):
        raise InputTypeError(f"expected a Solution, not {type(solution).__name__}")
    return solution._fit  # noqa: SLF001


def _apriori(group: Group) -> Floats:
    return np.zeros(group.shape) if group.apriori is None else group.apriori
