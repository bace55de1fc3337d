"""Observation equations, checked and brought to unit weight.

With the weight P = R'R, rows are kept as R A and R l, so that N = (R A)'(R A). Where P ties
different rows, R only scales them, so that each stays itself, and their `correlation` has the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments import checks
from blocknorm.arguments.containers import PLAIN, is_pydata, unwrap
from blocknorm.arguments.symmetry import symmetric
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, InputTypeError, warn
from blocknorm.model.correlation import Correlation
from blocknorm.model.groups import Term
from blocknorm.model.layout import Layout
from blocknorm.model.pattern import Pattern
from blocknorm.model.reconciliation import Observations
from blocknorm.model.tiles import full_pattern

NEIGHBOURS = 5  # rows in a combination, up to which their terms are quicker than a sparse matrix


class Columns(NamedTuple):
    """One group's part of m weighted vector observations of length r.

    Either `index` (m,) names a block for each and `values` is (m, r, size); or `index` is None and
    `values` is a dense or sparse matrix of m r rows over the whole group.
    """

    group: int
    index: Ints | None  # type: ignore[assignment]  # it hides tuple.index
    values: checks.Matrix

    def matrix(self, layout: Layout) -> checks.Matrix:
        """As a matrix over the whole group."""
        if self.index is None:
            return self.values
        m, r, size = self.values.shape
        columns = np.repeat(self.index, r)[:, None] * size + np.arange(size)
        starts = np.arange(m * r + 1) * size
        shape = (m * r, layout.counts[self.group] * size)
        return sp.csr_array((self.values.ravel(), columns.ravel(), starts), shape=shape)


class Rows(NamedTuple):
    """A batch of weighted observation equations."""

    columns: tuple[Columns, ...]
    misclosure: Floats  # R l, of shape (m, r)
    root: Floats  # R: its diagonal (m, r), or upper triangles (m, r, r)
    shape: tuple[int, ...]  # of the misclosure as it was given
    pattern: Pattern | None = None  # of these or of similar rows: `assemble` compares the indices
    # Masks of shape (m, r): the rows that stay out of N, and those of them that hold exactly.
    border: np.ndarray | None = None
    exact: np.ndarray | None = None
    # Between scalar rows, which then have no border. Its root is a part of R in the methods below,
    # but has not been applied to `columns` and `misclosure`.
    correlation: Correlation | None = None

    def decorrelated(self, V: Floats) -> Floats:
        return V if self.correlation is None else self.correlation.root @ V

    def uncorrelated(self) -> Rows:
        return self if self.correlation is None else self._replace(correlation=None)

    def multiply(self, layout: Layout, X: Floats) -> Floats:
        """R A X, of shape (m r, k), for X of shape (stored variables, k)."""
        product = np.zeros((self.misclosure.size, X.shape[1]))
        for each in self.columns:
            product += each.matrix(layout) @ X[layout.span(each.group)]
        return self.decorrelated(product)

    def add_transposed(self, layout: Layout, V: Floats, out: Floats) -> None:
        """out += (R A)' V"""
        V = V if self.correlation is None else self.correlation.root.T @ V
        for each in self.columns:
            out[layout.span(each.group)] += each.matrix(layout).T @ V

    def weighted_residuals(self, layout: Layout, x: Floats) -> Floats:
        """R (A x - l), of shape (m, r). An exact condition has none."""
        v = self.misfit(layout, x)
        return v if self.exact is None else np.where(self.exact, 0.0, v)

    def misfit(self, layout: Layout, x: Floats) -> Floats:
        """R (A x - l), at any x."""
        v = -self.misclosure
        for g, index, values in self.columns:
            own = x[layout.span(g)]
            if index is None:
                v += (values @ own).reshape(v.shape)
            elif values.shape[1:] == (1, 1):
                v += values[:, 0] * own[index, None]
            else:
                blocks = own.reshape(-1, layout.sizes[g]).take(index, axis=0)
                v += np.einsum("mrs,ms->mr", values, blocks)
        return self.decorrelated(v)

    @property
    def lpl(self) -> float:
        l = self.misclosure if self.exact is None else self.misclosure * ~self.exact
        l = self.decorrelated(l)
        return float(np.einsum("ij,ij->", l, l))

    @property
    def weighted_border(self) -> np.ndarray:
        """A mask: the rows that stay out of N but are not exact. With no border it is empty."""
        if self.border is None:
            return np.zeros(0, bool)
        return self.border if self.exact is None else self.border & ~self.exact

    def scaled(self, factors: Floats) -> Rows:
        """With each weighted row multiplied by a factor, from (m, r). The pattern stays."""
        columns = []
        for g, index, values in self.columns:
            if sp.issparse(values):
                values = values.tocsr(copy=True)
                values.data *= np.repeat(factors.ravel(), np.diff(values.indptr))
            else:
                values = values * (factors.reshape(-1, 1) if index is None else factors[:, :, None])
            columns.append(Columns(g, index, values))
        return self._replace(columns=tuple(columns), misclosure=self.misclosure * factors)

    def absolute(self) -> Rows:
        """With the sizes of the partials, by which the rounding of their sums goes."""
        return self._replace(columns=tuple(c._replace(values=abs(c.values)) for c in self.columns))

    def widths(self) -> Ints:
        """How many parameters each row touches through design matrices."""
        widths = np.zeros(self.misclosure.size, np.int64)
        for _, index, A in self.columns:
            if index is None:
                widths += np.diff(A.tocsr().indptr) if sp.issparse(A) else A.shape[1]
        return widths.reshape(self.misclosure.shape)

    def touched(self, layout: Layout) -> np.ndarray:
        """A mask of the stored variables that have a partial."""
        touched = np.zeros(layout.length, bool)
        for each in self.columns:
            touched[layout.span(each.group)] |= (each.matrix(layout) != 0).sum(axis=0) > 0
        return touched

    def combined(self, layout: Layout, M: checks.Matrix) -> Rows:
        """M A and M l for scalar rows as they are held, as uncorrelated rows of unit weight.

        Where M has short rows, a term with an index becomes one for each neighbour.
        """
        neighbours, columns = _neighbours(M), []
        for each in self.columns:
            if each.index is not None and neighbours is not None:
                columns += _of_neighbours(each, *neighbours)
            else:
                A = each.matrix(layout)
                A = sp.csr_array(M) @ A if sp.issparse(A) else M @ A
                columns.append(Columns(each.group, None, A))
        l = M @ self.misclosure
        return Rows(tuple(columns), l, np.ones(l.shape), (len(l),), self.pattern)

    def inside(self) -> Rows:
        """The rows that make up N. Those of the border are zero, and if sparse, empty."""
        if self.border is None:
            return self
        kept, rows = ~self.border, self.scaled(1.0 * ~self.border)
        columns = [
            c._replace(values=_only(c.values, kept.ravel())) if sp.issparse(c.values) else c
            for c in (rows.columns if kept.any() else ())
        ]
        return rows._replace(columns=tuple(columns), border=None, exact=None)

    def picked(self, kept: np.ndarray) -> Rows:
        """The observations under a mask."""
        r = self.misclosure.shape[1]
        columns = tuple(
            Columns(g, None, values[np.repeat(kept, r)])
            if index is None
            else Columns(g, index[kept], values[kept])
            for g, index, values in self.columns
        )
        shape = int(kept.sum()), *(self.shape[1:] if math.prod(self.shape[1:]) == r else (r,))
        masks = (
            m[kept] if m is not None and m[kept].any() else None for m in (self.border, self.exact)
        )
        rows = Rows(columns, self.misclosure[kept], self.root[kept], shape, None, *masks)
        if self.correlation is None:
            return rows
        return rows._replace(correlation=Correlation.of(self.correlation.without(kept)))

    def silenced(self, kept: np.ndarray) -> Rows:
        """With zeros in place of the other observations, so that all keep their numbers."""
        rows = self.scaled(np.broadcast_to(1.0 * kept[:, None], self.misclosure.shape))
        if self.correlation is None:
            return rows
        spreading = sp.eye_array(len(kept), format="csr")[np.flatnonzero(kept)]
        P = spreading.T @ self.correlation.without(kept) @ spreading + sp.diags_array(1.0 * ~kept)
        return rows._replace(correlation=Correlation.of(sp.csr_array(P)))

    def matrix(self, layout: Layout) -> sp.csr_array:
        """R A over all stored variables."""
        A = sp.csr_array((self.misclosure.size, layout.length))
        for each in self.columns:
            part = sp.csr_array(each.matrix(layout))
            index = part.indices.astype(np.int64) + layout.offsets[each.group]
            A = A + sp.csr_array((part.data, index, part.indptr), shape=A.shape)
        return A if self.correlation is None else sp.csr_array(self.correlation.root) @ A

    def times_root(self, V: Floats) -> Floats:
        """R'V, for V of shape (m, r, k). It turns weighted residuals into P v."""
        if self.correlation is not None:
            V = (self.correlation.root.T @ V[:, 0])[:, None]
        return V * self.root[:, :, None] if self.root.ndim == 2 else self.root.mT @ V

    def weighted(self, V: Floats) -> Floats:
        """R V, for V of shape (m, r, k)."""
        V = V * self.root[:, :, None] if self.root.ndim == 2 else self.root @ V
        return V if self.correlation is None else self.decorrelated(V[:, 0])[:, None]

    def unweighted(self, V: Floats) -> Floats:
        """inv(R) V, for V of shape (m, r, k) and rows without a correlation."""
        if self.root.ndim == 2:
            return V / self.root[:, :, None]
        return np.linalg.solve(self.root, V).astype(float, copy=False)


def make_rows(
    layout: Layout,
    misclosure: Any,
    terms: Sequence[Term],
    sigma: Any,
    weight: Any,
    units: Sequence[str] | None = None,
    *,
    conditions: bool = False,
) -> Rows:
    """Check and weight the arguments of `observe`. A plain misclosure is in `units`.

    With `conditions`, a sigma of zero makes an exact one. Its row keeps a weight of 1.
    """
    l, tags = checks.tagged(misclosure, "misclosure", copy=False)
    if l.ndim > 2 or l.shape[1:] == (0,):
        raise InputError(f"misclosure must have shape (m,) or (m, r), not {l.shape}")
    if not terms:
        raise InputError("observations need at least one term, such as group.at(index)")
    shape = l.shape or (1,)
    m, r = shape[0], shape[1] if l.ndim == 2 else 1
    if sigma is not None and weight is not None:
        raise InputError("give sigma or weight, not both")
    between = weight is not None and r == 1 and not conditions and _is_matrix(weight, l.ndim)
    if between:
        given, own = checks.matrix(weight, "weight")
    elif weight is None:
        given, own = checks.tagged(1.0 if sigma is None else sigma, "sigma", copy=False)
    else:
        given, own = checks.tagged(weight, "weight")
    plain = tags is own is PLAIN
    for term in terms:
        if not isinstance(term, Term):
            raise InputTypeError(f"a term must come from group.at or group.design, not {term!r}")
        plain = plain and term.tags.unit is None
    if not plain:
        observations = Observations(tags, r, terms, units)
        if weight is None:
            given = observations.sigma(given, own)
        else:
            given = observations.weight(given, own, between_rows=between)
        pairs = zip(terms, observations.partial_factors(), strict=True)
        terms = [_scaled(term, factors, shape) for term, factors in pairs]
    exact = None
    if conditions and weight is None and not (given > 0).all():
        checks.refuse_any(given < 0, given, "sigma", "positive or zero")
        exact = checks.broadcast(np.asarray(given == 0), shape, "sigma").reshape(m, r).copy()
        given = np.where(given == 0, 1.0, given)
    correlation = None
    if between:
        root, correlation = _between_rows(given, m)
    else:
        root = (_root_of_sigma if weight is None else _root_of_weight)(given, shape, m, r)
    with np.errstate(over="ignore", invalid="ignore"):  # the sums are checked for overflow
        columns = [_columns(layout, term, shape, root) for term in terms]
        l = _weighted(root, l.reshape(m, r, 1)).reshape(m, r)
    return Rows(_merged(layout, columns), l, root, shape, None, exact, exact, correlation)


def toward(value: Floats, apriori: Floats, mean: Floats) -> Floats:
    """The mean of a constraint on corrections that ties parameters to full values."""
    if mean.any():
        raise InputError("give mean or value, not both")
    return value - apriori


def joined_batches(parts: Sequence[Floats]) -> Floats:
    """Results for the batches of one name: along the first axis, or flat if their shapes differ."""
    return np.concatenate(parts, axis=0 if len({p.shape[1:] for p in parts}) == 1 else None)


def _only(A: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    """With the other rows emptied."""
    lengths = np.diff(A.indptr)
    starts, stored = np.append(0, np.cumsum(lengths * kept)), np.repeat(kept, lengths)
    return sp.csr_array((A.data[stored], A.indices[stored], starts), shape=A.shape)


def _scaled(term: Term, factors: Floats, shape: tuple[int, ...]) -> Term:
    """The term with its partials multiplied by factors of shape (r, size)."""
    A, (r, size) = term.partial, factors.shape
    if (factors == 1).all():
        return term
    if term.index is not None:
        A = np.broadcast_to(_partial(term, shape, shape[0], r) * factors, (shape[0], r, size))
        return replace(term, partial=A.reshape(*shape, size))
    if sp.issparse(A):
        data = A.data * factors[A.row % r, A.col % size]
        return replace(term, partial=sp.coo_array((data, (A.row, A.col)), A.shape))
    rows, columns = np.ix_(np.arange(A.shape[0]) % r, np.arange(A.shape[1]) % size)
    return replace(term, partial=A * factors[rows, columns])


def _root_of_sigma(sigma: Floats, shape: tuple[int, ...], m: int, r: int) -> Floats:
    if not sigma.ndim and (number := float(sigma)) > 0:
        return checks.broadcast(np.array(1 / number), shape, "sigma").reshape(m, r)
    checks.refuse_any(sigma <= 0, sigma, "sigma", "positive")
    with np.errstate(over="ignore"):
        return checks.broadcast(np.asarray(1 / sigma), shape, "sigma").reshape(m, r)


def _root_of_weight(P: Floats, shape: tuple[int, ...], m: int, r: int) -> Floats:
    if len(shape) != 2 or P.shape not in ((m, r, r), (r, r)):
        raise InputError(
            f"weight of shape {P.shape} does not fit a misclosure of shape {shape}: "
            "it needs (m, r, r) or (r, r) for a misclosure of (m, r); in observe, also (m, m) for "
            "one of (m,)"
        )
    P = symmetric(P, "weight")
    try:
        return np.broadcast_to(np.swapaxes(np.linalg.cholesky(P), -1, -2), (m, r, r))
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(P.reshape(-1, r, r))[:, 0]
        row = np.argmax(lowest <= max(lowest.min(), 0))
        raise InputError(f"weight is not positive definite in row {row}") from None


def _is_matrix(weight: Any, axes: int) -> bool:
    """Whether the weight of scalar observations lies between them, and is not one for each."""
    if sp.issparse(weight) or is_pydata(weight):
        return True
    shape = unwrap(weight, "weight")[0].shape
    return len(shape) == 2 and (axes < 2 or shape != (1, 1))


def _between_rows(P: checks.Matrix, m: int) -> tuple[Floats, Correlation | None]:
    if P.shape != (m, m):
        raise InputError(
            f"weight of shape {P.shape} does not fit {m} scalar observations: it needs {(m, m)}"
        )
    P = sp.csr_array(symmetric(P, "weight"))
    diagonal, row = P.diagonal(), np.repeat(np.arange(m), np.diff(P.indptr))
    checks.refuse_any(diagonal == 0, diagonal, "the diagonal of weight", "positive")
    root = np.sqrt(diagonal)
    P.data = np.where(row == P.indices, 1.0, P.data / (root[row] * root[P.indices]))
    correlation = Correlation.of(P)
    if correlation is not None and correlation.nearly_singular:
        warn("weight is nearly singular, so rounding in it may leave the results few digits")
    return root[:, None], correlation


def _neighbours(M: checks.Matrix) -> tuple[Ints, Floats] | None:
    """The columns and the values in short rows, as (longest, rows), filled up with zeros."""
    if not sp.issparse(M):
        return None
    lengths = np.diff(M.indptr)
    if not (lengths.size and lengths.all() and lengths.max() <= NEIGHBOURS):
        return None
    k = np.arange(lengths.max())[:, None]
    at = M.indptr[:-1] + np.minimum(k, lengths - 1)
    return M.indices[at], M.data[at] * (k < lengths)


def _of_neighbours(term: Columns, neighbours: Ints, factors: Floats) -> list[Columns]:
    """Neighbours that always touch the same block, as an ambiguity, share one term."""
    assert term.index is not None
    found: list[Columns] = []
    for rows, factor in zip(neighbours, factors, strict=True):
        index, values = term.index[rows], term.values.take(rows, axis=0)
        values *= factor[:, None, None]
        if found and np.array_equal(index, found[-1].index):  # type: ignore[arg-type]
            found[-1].values[...] += values
        else:
            found.append(Columns(term.group, index, values))
    return found


def _weighted(root: Floats, A: Floats) -> Floats:
    """R A as a new contiguous array, for A that broadcasts to (m, r, columns)."""
    out = np.empty((*root.shape[:2], A.shape[-1]))
    if root.ndim == 3:
        return np.matmul(root, A, out=out)
    # NumPy is several times faster with one factor than with one for every short row.
    return np.multiply(root[:, :, None] if any(root.strides) else root[:1, :1, None], A, out=out)


def _columns(layout: Layout, term: Term, shape: tuple[int, ...], root: Floats) -> Columns:
    g, name, (m, r) = layout.own(term.group), term.group.name, root.shape[:2]
    if term.index is not None:
        if term.index.shape not in ((), (m,)):
            raise InputError(
                f"index of {name!r} has {len(term.index)} rows, but the misclosure has {m}"
            )
        index = term.index if term.index.ndim else np.full(m, term.index)
        return Columns(g, index, _weighted(root, _partial(term, shape, m, r)))

    A = term.partial
    if A.shape[0] != m * r:
        raise InputError(
            f"design matrix of {name!r} has {A.shape[0]} rows, but the misclosure has {m * r}"
        )
    if not sp.issparse(A):
        A = _weighted(root, A.reshape(m, r, A.shape[1])).reshape(A.shape)
        return Columns(g, None, full_pattern(A).tocsr() if g in layout.chained else A)
    # By hand, since a sparse product would drop stored zeros and so change the pattern.
    observation, part = np.divmod(A.row, r)
    if root.ndim == 2:
        data, row, col = A.data * root[observation, part], A.row, A.col
    else:
        data = (A.data[:, None] * root[observation, :, part]).ravel()
        row, col = (observation[:, None] * r + np.arange(r)).ravel(), np.repeat(A.col, r)
    return Columns(g, None, sp.csr_array((data, (row, col)), shape=A.shape))


def _partial(term: Term, shape: tuple[int, ...], m: int, r: int) -> Floats:
    """The partial in a shape that broadcasts to (m, r, size)."""
    partial, size, name = term.partial, term.group.size, term.group.name
    if partial.ndim == 0:
        if r != size:
            raise InputError(
                f"partial of {name!r} is needed: its blocks have {size} parameters, "
                f"but each observation has {r} value{'s' * (r > 1)}"
            )
        return partial.reshape(1, 1) if r == 1 else partial * np.eye(r)
    allowed = [(*shape, size), (*shape[1:], size)] + [(m,)] * (len(shape) == size == 1)
    if partial.shape not in allowed:
        raise InputError(
            f"partial of {name!r} has shape {partial.shape}, but a misclosure of shape {shape} "
            f"needs {' or '.join(map(str, allowed))}"
        )
    return partial.reshape(-1, r, size)


def _merged(layout: Layout, columns: list[Columns]) -> tuple[Columns, ...]:
    """A dense design matrix takes in the other terms of its group."""
    dense: dict[int, Columns] = {}
    for each in columns:
        if each.index is None and not sp.issparse(each.values):
            dense.setdefault(each.group, each)
    kept = []
    for each in columns:
        host = dense.get(each.group, each)
        if host is each:
            kept.append(each)
        else:
            host.values[...] = host.values + each.matrix(layout)
    return tuple(kept)
