"""Results, by group and by name."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, InputTypeError, memory_errors
from blocknorm.factorization.condition import condition_number
from blocknorm.model.border_rows import refuse_exact
from blocknorm.model.chain import apriori_of
from blocknorm.model.equations import NormalEquations, equations_of
from blocknorm.model.groups import Group, Selector, Term
from blocknorm.model.operators import symmetric_operator
from blocknorm.model.rows import joined_batches
from blocknorm.printing import Table
from blocknorm.solution.backward_error import backward_error
from blocknorm.solution.columns import parameter_columns
from blocknorm.solution.contribution import contribution_of
from blocknorm.solution.fit import Fit, finite
from blocknorm.solution.labelled import as_data_frame, as_dataset
from blocknorm.solution.propagation import Propagation
from blocknorm.solution.reliability import (
    Batch,
    GlobalTest,
    batch_results,
    global_test,
    noncentrality,
)

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Seed = int | np.random.Generator | None
Blocks = Selector | tuple[Selector, ArrayLike]


class Solution:
    """The estimates of an adjustment, with their covariances and statistics.

    `solve` makes one, and it never changes. `solution[group]` gives the corrections to the group's
    a priori values, in the group's shape and units; for a chain it gives those of its states. The
    group may be given as the object, its type, its name or its kind, and an `InputError` is raised
    if that matches no group or several. `group in solution` tells whether anything matches.

    A parameter that no observation or constraint touches is NaN in every result. Standard
    deviations, covariances and tests are scaled by the `sigma0` that `solve` was given. Without one
    they are scaled by the estimated `sigma0`, or by 1 where that is unknown.

    Attributes
    ----------
    plan : Plan
        The plan that ran. For `auto`, this is the plan that was chosen.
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
        """A copy of the equations as they were solved.

        A solution from `Stream.smooth` has none, and raises an `InputError`.
        """
        return equations_of(self._fit.system, self._fit.metadata)

    @property
    def dof(self) -> int | None:
        """The degrees of freedom, or None if the number of observations is unknown.

        They are the observations and constraints less the unknowns that these touch, including
        unknowns that were reduced out earlier. Exact conditions that repeat others do not count.
        """
        return self._fit.statistics.dof

    @property
    def vpv(self) -> float:
        """The weighted sum of the squared residuals, v'Pv, or NaN if l'Pl is unknown or wrong.

        If rounding has cancelled it out of l'Pl and the rows were not kept, its first use gives a
        `BlocknormWarning`.
        """
        return self._fit.statistics.vpv

    @property
    def sigma0(self) -> float:
        """The a posteriori standard deviation of unit weight, `sqrt(vpv / dof)`.

        It has no unit, and is near 1 if the given standard deviations were right. It is NaN if
        `vpv` or `dof` is unknown, or there is no redundancy. Where `solve_robust` estimates the
        scale, it is a robust value instead, which does not grow with a blunder.
        """
        return self._fit.statistics.sigma0

    @cached_property
    @memory_errors
    def condition(self) -> float:
        """An estimate of the condition number of N scaled to a unit diagonal, as it was factored.

        The estimates have about 16 - log10(condition) digits, counted against the largest.
        """
        return max(self._fit.growth, condition_number(self._fit.inverse.factored()))

    @cached_property
    @memory_errors
    def backward_error(self) -> float:
        """The least relative change of N and b for which the estimates would be exact.

        It is `|b - N x| / (|N| |x| + |b|)`, with N scaled to a diagonal near 1. A stable solve
        leaves about 1e-16, whatever the condition. Exact conditions count by how well they hold.
        After `recover` it covers the equations of the eliminated parameters.
        """
        return backward_error(self._fit.system, self._fit.x, self._fit.inverse.shared)

    @cached_property
    @memory_errors
    def log_determinant(self) -> float:
        """The natural logarithm of the determinant of N over the unknowns, as in a likelihood.

        It is the same under every plan, and leaves out parameters that nothing touches. For reduced
        equations, such as a stream's open ones, it is that of what is left. It raises
        an `InputError` with exact conditions or fixed integers, and after `recover`.
        """
        refuse_exact(self._fit.system, "the determinant of N")
        return self._fit.inverse.log_determinant()

    @property
    def untouched(self) -> dict[str, Ints]:
        """The blocks with parameters that no observation or constraint touches.

        It maps the name of each group that has such blocks to a vector of their indices.
        """
        found = {}
        for g, group in enumerate(self.groups):
            mask = self._fit.inverse.untouched[self._layout.span(g)]
            if g not in self._layout.chains and mask.any():
                found[group.name] = np.flatnonzero(mask.reshape(-1, group.size).any(axis=1))
        return found

    def estimate(self, group: Selector) -> Floats:
        """Return the estimated values of a group: its a priori values plus the corrections.

        A group without a priori values counts as having zeros. The a priori states of a chain
        follow from the a priori values of its start and its inputs.

        Parameters
        ----------
        group : Group or type or str
            One group, given as the object, its type, its name or its kind.

        Returns
        -------
        numpy.ndarray
            The estimates, in the group's shape and units.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        """
        found = self.groups[self._layout.find(group)]
        apriori = apriori_of(found)
        return self[group] + (0.0 if apriori is None else apriori.reshape(found.shape))

    @memory_errors
    def std(self, group: Selector) -> Floats:
        """Return the standard deviations of a group's parameters, `sigma0 * sqrt(diag(Q))`.

        The first call computes them for all groups by selected inversion, which finds only the
        needed elements of Q, the inverse of N. Later calls are cheap.

        Parameters
        ----------
        group : Group or type or str
            One group, given as the object, its type, its name or its kind.

        Returns
        -------
        numpy.ndarray
            The standard deviations, in the group's shape and units.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        PrecisionError
            If the cofactors overflow in the chosen units.
        """
        return self._fit.sigma * np.sqrt(self._of_group(self._fit.variances(), group))

    @memory_errors
    def cofactor(self, *groups: Blocks) -> Floats:
        """Return the joint cofactor matrix Q of chosen parameters: their part of the inverse of N.

        Parameters
        ----------
        *groups : Group or type or str or tuple
            The parameters, in the order wanted. Each argument is a whole group, or a pair
            `(group, indices)` for some of its blocks. The default is all unknowns in the order of
            declaration, which leaves out the states of chains.

        Returns
        -------
        numpy.ndarray
            A dense matrix of shape `(n, n)` for the n chosen parameters, block after block. The
            unit of an element is the product of its two parameters' units.

        Raises
        ------
        InputError
            If an argument matches no group or several, or an index is outside its group.
        MemoryLimitError
            If the dense matrix would not fit in memory.
        PrecisionError
            If the cofactors overflow in the chosen units.
        """
        positions = self._positions(groups)
        Q = self._fit.joint_cofactors(positions)
        missing = self._fit.inverse.untouched[positions]
        Q[missing], Q[:, missing] = np.nan, np.nan
        return Q

    @memory_errors
    def covariance(self, *groups: Blocks) -> Floats:
        """Return the joint covariance matrix of chosen parameters, `sigma0**2 * Q`.

        Parameters
        ----------
        *groups : Group or type or str or tuple
            The parameters, in the order wanted. Each argument is a whole group, or a pair
            `(group, indices)` for some of its blocks. The default is all unknowns in the order of
            declaration, which leaves out the states of chains.

        Returns
        -------
        numpy.ndarray
            A dense matrix of shape `(n, n)` for the n chosen parameters, block after block. The
            unit of an element is the product of its two parameters' units.

        Raises
        ------
        InputError
            If an argument matches no group or several, or an index is outside its group.
        MemoryLimitError
            If the dense matrix would not fit in memory.
        PrecisionError
            If the cofactors overflow in the chosen units.
        """
        C = self.cofactor(*groups)
        C *= self._fit.sigma**2
        return C

    @memory_errors
    def covariance_blocks(self, group: Selector) -> Floats:
        """Return the covariance matrix of each block of a group by itself.

        Unlike `covariance`, this never forms the matrix of the whole group.

        Parameters
        ----------
        group : Group or type or str
            One group, given as the object, its type, its name or its kind.

        Returns
        -------
        numpy.ndarray
            The matrices, of shape `(count, size, size)`, in the products of the parameters' units.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        PrecisionError
            If the cofactors overflow in the chosen units.
        """
        g = self._layout.find(group)
        Q = finite(self._fit.cofactor_blocks()[g])
        missing = self._fit.inverse.untouched[self._layout.span(g)].reshape(Q.shape[:2])
        return np.where(missing[:, :, None] | missing[:, None, :], np.nan, self._fit.sigma**2 * Q)

    @memory_errors
    def cross_covariance(
        self, first: tuple[Selector, ArrayLike], second: tuple[Selector, ArrayLike]
    ) -> Floats:
        """Return the covariances between many pairs of blocks.

        Pairs that were observed together cost no more than the standard deviations do. The others
        take one substitution for each parameter of the side that has fewer different blocks.

        Parameters
        ----------
        first, second : tuple
            Each is `(group, indices)`, with m indices or a single one for all pairs.

        Returns
        -------
        numpy.ndarray
            The matrices, of shape `(m, size of the first, size of the second)`, in the products of
            the parameters' units.

        Raises
        ------
        InputError
            If a group is unknown, an index is outside its group, or the indices differ in number.
        """
        (a, i), (b, j) = self._blocks(first), self._blocks(second)
        if len(i) != len(j) and 1 not in (len(i), len(j)):
            raise InputError(f"there are {len(i)} first blocks, but {len(j)} second ones")
        i, j = np.broadcast_arrays(i, j)
        C, layout = self._fit.sigma**2 * self._fit.cross_cofactors(a, i, b, j), self._layout
        if (untouched := self._fit.inverse.untouched).any():
            down, across = (
                untouched[layout.block_positions(g, k, layout.sizes[g])]
                for g, k in ((a, i), (b, j))
            )
            C[down[:, :, None] | across[:, None, :]] = np.nan
        return C

    @memory_errors
    def propagate(self, values: ArrayLike, *terms: Term) -> Propagation:
        """Find linear functions of the parameters, with their standard deviations and tests.

        A function that is not linear, such as a distance, is taken by its partial derivatives. The
        covariance matrix of the parameters is never formed.

        Parameters
        ----------
        values : array_like
            The values of the functions at the a priori values of the parameters. The shape is that
            of a misclosure: `(m,)` for m scalar functions, or `(m, r)` for m vectors.
        *terms : Term
            At least one term from `Group.at` or `Group.design`, as in `NormalEquations.observe`.
            Their sum is what the corrections add to the values.

        Returns
        -------
        Propagation
            The functions' `estimate`, `std`, `covariance` and `test`.

        Raises
        ------
        InputError
            If there is no term, a term lies on a group of other equations, a shape does not fit, or
            a value is not finite.
        """
        return Propagation(self._fit, values, terms)

    @memory_errors
    def sample(self, count: int, *, seed: Seed = None) -> dict[str, Floats]:
        """Draw values of all parameters at random, about the estimates and with their covariance.

        The draws are normally distributed. They obey the chains and the exact conditions, and each
        costs about one substitution.

        Parameters
        ----------
        count : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            With the same seed, plan and count, the draws are the same.

        Returns
        -------
        dict of str to numpy.ndarray
            For the name of each group and chain, full values as `estimate` gives them, with one
            more axis of length `count` in front.

        Raises
        ------
        InputError
            If `count` or `seed` is not an integer, or is negative.
        MemoryLimitError
            If the draws would not fit in memory.
        """
        X = self._fit.draws(checks.natural(count, "count"), checks.generator(seed))
        X += np.where(self._fit.inverse.untouched, np.nan, self._fit.x + self._fit.apriori())
        return {
            group.name: X[:, self._layout.span(g)].reshape(len(X), *group.shape)
            for g, group in enumerate(self.groups)
        }

    @memory_errors
    def contribution(self, name: str | None = None) -> dict[str, Floats]:
        """Return the share of some observations or constraints in determining each unknown.

        It is the diagonal of `inv(N) N_name`. The shares of all names add up to 1, less what exact
        conditions determine; between correlated unknowns, one may lie outside 0 to 1. Where the
        states of a chain are observed, its start and each of its inputs take a substitution.

        Parameters
        ----------
        name : str, optional
            The name that the observations or constraints were given. By default, those that have no
            name are meant. Their rows need not have been kept.

        Returns
        -------
        dict of str to numpy.ndarray
            For the name of each group, the shares in its shape. The states of chains are left out.

        Raises
        ------
        InputError
            If nothing has that name, it has exact conditions, or the solution is a smoothed stream.
        """
        shares, chains = contribution_of(self._fit, name), self._layout.chains
        groups = [group for g, group in enumerate(self.groups) if g not in chains]
        return {group.name: self._of_group(shares, group.name) for group in groups}

    def cofactor_operator(self) -> LinearOperator:
        """Return the cofactor matrix Q, the inverse of N, as an operator.

        Applying it to a matrix solves for all its columns as right-hand sides, with the factor at
        hand. As the argument `M` it is a preconditioner for SciPy's iterative solvers.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It multiplies by `cofactor()`, but has zeros for parameters that nothing touches. The
            unknowns are in the order of `NormalEquations.to_scipy`.
        """
        return symmetric_operator(self._layout, self._fit.times_Q)

    def residuals(self, name: str | None = None) -> Floats:
        """Return the residuals v = A x - l, which are adjusted minus observed values.

        Parameters
        ----------
        name : str, optional
            The name that the observations or constraints were given. By default, those that have no
            name are meant.

        Returns
        -------
        numpy.ndarray
            The residuals, in the shape and unit of the misclosure. Batches that share the name are
            joined along the first axis in the order of their addition, or flattened and joined if
            their other axes differ. A solution from a SINEX file has one for each of its
            parameters, in the file's order.

        Raises
        ------
        InputError
            If nothing has that name, or the rows were not kept, as with `keep=False` or with input
            that came as normal equations.
        """
        own = [each.estimates for each in self._fit.system.contributions if each.name == name]
        if own and all(own):
            return np.concatenate(
                [e.misfit(self._layout, self._fit.x) for e in own if e], axis=None
            )
        return self._per_batch(name, "a residual", lambda each: each.residuals())

    @memory_errors
    def redundancy(self, name: str | None = None) -> Floats:
        """Return the redundancy numbers, the diagonal of `Q_vv P`.

        They tell how well the other observations check each one, from 0 for not at all to 1. Those
        of correlated components can lie outside this range.

        Parameters
        ----------
        name : str, optional
            The name that the observations or constraints were given. By default, those that have no
            name are meant.

        Returns
        -------
        numpy.ndarray
            The numbers, which have no unit, in the shape that `residuals` returns.

        Raises
        ------
        InputError
            If nothing has that name, or the rows were not kept, as with `keep=False` or with input
            that came as normal equations.
        """
        return self._per_batch(name, "a redundancy number", lambda each: each.redundancy())

    @memory_errors
    def standardized_residuals(self, name: str | None = None) -> Floats:
        """Return each residual divided by its own standard deviation, `sigma0 * sqrt(diag(Q_vv))`.

        Parameters
        ----------
        name : str, optional
            The name that the observations or constraints were given. By default, those that have no
            name are meant.

        Returns
        -------
        numpy.ndarray
            The ratios, which have no unit, in the shape that `residuals` returns. They are NaN for
            an observation that no other checks.

        Raises
        ------
        InputError
            If nothing has that name, or the rows were not kept, as with `keep=False` or with input
            that came as normal equations.
        """
        return self._per_batch(
            name, "a standardized residual", lambda each: each.standardized_residuals()
        )

    @memory_errors
    def w_statistics(self, name: str | None = None) -> Floats:
        """Return Baarda's w, the statistic that tests each observation for a blunder.

        It is `P v / (sigma0 * sqrt(diag(P Q_vv P)))`, which equals the standardized residual where
        observations are uncorrelated. With an a priori `sigma0` it is standard normal. With an
        estimated one it is Pope's tau, which cannot exceed `sqrt(dof)`; `snoop` allows for that.

        Parameters
        ----------
        name : str, optional
            The name that the observations or constraints were given. By default, those that have no
            name are meant.

        Returns
        -------
        numpy.ndarray
            The statistics, which have no unit, in the shape that `residuals` returns. They are NaN
            for an observation that no other checks.

        Raises
        ------
        InputError
            If nothing has that name, or the rows were not kept.
        """
        return self._per_batch(name, "a w statistic", lambda each: each.w_statistics())

    @memory_errors
    def detectable_bias(
        self, name: str | None = None, *, alpha: float = 0.001, power: float = 0.8
    ) -> Floats:
        """Return the minimal detectable biases: the smallest blunders that the w-test finds.

        Parameters
        ----------
        name : str, optional
            The name that the observations or constraints were given. By default, those that have no
            name are meant.
        alpha : float
            The two-sided significance level of the test.
        power : float
            The probability with which such a blunder is found.

        Returns
        -------
        numpy.ndarray
            The biases, in the shape and unit of the misclosure. They are infinite for an
            observation that no other checks.

        Raises
        ------
        InputError
            If nothing has that name, the rows were not kept, or not `0 < alpha < power < 1`.
        """
        delta = noncentrality(alpha, power)
        return self._per_batch(name, "a detectable bias", lambda each: each.detectable_bias(delta))

    def global_test(self, alpha: float = 0.05) -> GlobalTest:
        """Test whether v'Pv agrees with the a priori sigma0: that given to `solve`, or else 1.

        Parameters
        ----------
        alpha : float
            The significance level. The test is two-sided, so too good a fit fails too.

        Returns
        -------
        GlobalTest
            The statistic, its limits, and whether it passed.

        Raises
        ------
        InputError
            If v'Pv is unknown, there is no redundancy, or `alpha` is not between 0 and 1.
        """
        return global_test(self._fit, alpha)

    @memory_errors
    def columns(self) -> dict[str, np.ndarray]:
        """Return the solution as a table with one row for each scalar unknown.

        The rows are in the order of the file that the equations were read from, or else in the
        order of declaration. The states of chains are left out.

        Returns
        -------
        dict of str to numpy.ndarray
            The columns, all of shape `(unknowns,)`, as `pandas.DataFrame` takes them. `group`,
            `index`, `label`, `component` and `time` identify the parameter. `correction`,
            `estimate` and `std` are in its unit. What is unknown is None, NaN or NaT, and so is the
            estimate where there is no a priori value.

        Raises
        ------
        PrecisionError
            If the cofactors overflow in the chosen units.
        """
        return parameter_columns(self._fit)

    @memory_errors
    def to_pandas(self) -> Any:
        """Return all results as a table, with one row for each scalar, the states of chains too.

        Returns
        -------
        pandas.DataFrame
            The rows of `columns` and then the states, with two more columns: `unit`, and `state`,
            which tells the two apart. Its `attrs` hold `sigma0` and `dof`.

        Raises
        ------
        MissingExtraError
            If pandas, which comes with the extra of that name, is not installed.
        """
        return as_data_frame(self._fit)

    @memory_errors
    def to_xarray(self) -> Any:
        """Return all results as labelled arrays, the states of chains too.

        Returns
        -------
        xarray.Dataset
            For a group `g`, the estimates `g` and the variables `g_correction` and `g_std`, over
            the dimensions `g_block` and, for blocks of several parameters, `g_component`. Labels
            index the blocks, and times are the coordinate `g_time`. Units are the attribute
            `units`, or where components differ the coordinate `g_unit`.

        Raises
        ------
        InputError
            If the names of two groups would make such names clash.
        MissingExtraError
            If xarray, which comes with the extra of that name, is not installed.
        """
        return as_dataset(self._fit)

    def _of_group(self, vector: Floats, group: Selector) -> Floats:
        g = self._layout.find(group)
        span = self._layout.span(g)
        values = np.where(self._fit.inverse.untouched[span], np.nan, vector[span])
        return values.reshape(self.groups[g].shape)

    def _positions(self, selections: tuple[Blocks, ...]) -> Ints:
        layout, parts = self._layout, []
        for each in selections:
            if isinstance(each, tuple) and len(each) == 2:
                g, blocks = self._blocks(each)
                parts.append(layout.block_positions(g, blocks, layout.sizes[g]).ravel())
            else:
                parts.append(layout.positions([layout.find(each)]))
        return np.concatenate(parts) if parts else layout.unknowns()

    def _blocks(self, pair: object) -> tuple[int, Ints]:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputTypeError(f"expected a pair (group, indices), not {pair!r}")
        g = self._layout.find(pair[0])
        what = f"index of {self.groups[g].name!r}"
        return g, checks.indices(pair[1], self._layout.counts[g], what).reshape(-1)

    def _per_batch(
        self, name: str | None, purpose: str, compute: Callable[[Batch], Floats]
    ) -> Floats:
        return joined_batches([*batch_results(self._fit, name, purpose, compute)])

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


def with_fit(solution: Solution, fit: Fit) -> Solution:
    """A solution of the same kind, with other results."""
    other = copy.copy(solution)
    for name in "condition", "backward_error", "log_determinant":
        vars(other).pop(name, None)
    other._fit = fit  # noqa: SLF001
    return other
