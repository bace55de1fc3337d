"""The cofactors A Q A' of any linear functions, each in the quickest way that keeps its digits.

A function is a row of A. One substitution gives its variance. Many short ones are looked up in the
selected inverse: in that of N where N ties their parameters, and else in that of a twin of N which
has zeros in the missing places.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blocknorm.analysis import cost
from blocknorm.analysis.analysis import Analysis
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import MemoryLimitError, PrecisionError, SingularError, gathering_warnings
from blocknorm.factorization.factor import border_of, factor
from blocknorm.factorization.tolerances import HALF_LOST, allowed_cancellation
from blocknorm.model.arithmetic import muted
from blocknorm.model.assembly import assemble
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.solution.fit import Fit, finite
from blocknorm.solution.residual_cofactors import looked_up

# What other work costs, in substitutions.
_SELECTED, _TWIN = 30, 150
_LOOKUP = 300  # elements of the factor, which a substitution passes while one cofactor is looked up


def variances_of(fit: Fit, rows: Rows) -> Floats:
    """The diagonal of A Q A', for uncorrelated rows, as a vector."""
    variances = np.full(rows.misclosure.size, np.nan)
    for way in _of_one_block, _from_selected, _from_touched, _from_twin:
        left = np.isnan(variances).reshape(rows.misclosure.shape)
        if np.count_nonzero(left) > _SELECTED:
            wanted = left.any(axis=1)
            with contextlib.suppress(MemoryLimitError):  # substitutions need next to none
                found = way(fit, rows if wanted.all() else rows.picked(wanted))
                variances.reshape(left.shape)[wanted] = found
    for at, B in as_columns(fit.layout, rows, np.flatnonzero(np.isnan(variances))):
        variances[at] = fit.inverse.variances_of(B)
    return np.maximum(finite(variances), 0.0)


def cofactors_of(fit: Fit, rows: Rows) -> Floats:
    """The whole of A Q A'."""
    k = rows.misclosure.size
    fit.check_memory(16.0 * k * k, f"the covariances of {k} functions", "ask for fewer, or use std")
    Q = np.empty((k, k))
    for at, B in as_columns(fit.layout, rows, np.arange(k)):
        Q[:, at] = rows.multiply(fit.layout, fit.inverse.solve(B))
    Q *= 0.5
    Q += Q.T
    return finite(Q)


def as_columns(layout: Layout, rows: Rows, index: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Some of these rows at a time: their numbers, and A' for them as right-hand sides."""
    parts = [(layout.span(each.group), each.matrix(layout)) for each in rows.columns]
    for first in range(0, len(index), layout.columns_at_once):
        at = index[first : first + layout.columns_at_once]
        B = np.zeros((layout.length, len(at)))
        for span, A in parts:
            if sp.issparse(A):
                own = A[at].tocoo()
                np.add.at(B[span], (own.col, own.row), own.data)
            else:
                in_a_row = at[-1] - at[0] == len(at) - 1  # which need no copy
                B[span] += (A[at[0] : at[-1] + 1] if in_a_row else A[at]).T
        yield at, B


def _of_one_block(fit: Fit, rows: Rows) -> Floats | float:
    """Such as heights from coordinates. A stream has these cofactors too, but no tiles."""
    if len(rows.columns) != 1 or rows.columns[0].index is None or fit.system.tiles:
        return np.nan
    g, index, A = rows.columns[0]
    return _unless_cancelled(fit, rows, np.sum(A @ fit.cofactor_blocks()[g][index] * A, axis=2))


def _from_selected(fit: Fit, rows: Rows) -> Floats | float:
    if not (fit.system.tiles and _is_short(fit, rows)):
        return np.nan
    forms = looked_up(rows, fit.sparse_cofactors()) + fit.inverse.row_forms(rows)
    return _unless_cancelled(fit, rows, forms)


def _from_touched(fit: Fit, rows: Rows) -> Floats | float:
    """Many functions of few parameters, such as geoid heights: each of those is substituted."""
    layout, k = fit.layout, rows.misclosure.size
    touched = np.flatnonzero(rows.touched(layout))
    if 2 * len(touched) > k or (len(touched) > _TWIN and _is_short(fit, rows)):
        return np.nan
    Q, A = fit.joint_cofactors(touched), rows.matrix(layout)[:, touched]
    forms, step = np.empty(k), layout.columns_at_once
    for first in range(0, k, step):
        part = A[first : first + step].toarray()
        forms[first : first + step] = np.einsum("ij,ij->i", part @ Q, part)
    sizes = (abs(A) @ np.sqrt(np.abs(Q.diagonal()))) ** 2
    return np.where(sizes <= HALF_LOST * forms, forms, np.nan).reshape(rows.misclosure.shape)


def _from_twin(fit: Fit, rows: Rows) -> Floats | float:
    k, whole = rows.misclosure.size, fit.system.tiles and not len(fit.inverse.shared)
    if k < _TWIN or not whole or not _is_short(fit, rows):
        return np.nan
    system = fit.system.plus(muted(assemble(fit.layout, rows, None)))
    border = border_of(system, fit.memory_limit)
    analysis = Analysis(border.inner if border else system, None)
    if cost.seconds(analysis.tape) > k / _TWIN * 10 * cost.seconds(fit.inverse.direct.tape):
        return np.nan  # distant pairs have filled the factor
    fit.check_memory(2.0 * analysis.memory, "the cofactors", "")
    try:
        with gathering_warnings():  # the solution has given them already
            answer = factor(system, border, analysis.tape, memory_limit=fit.memory_limit)[0]
    except (PrecisionError, SingularError):  # it took refinement, or another plan
        return np.nan
    if answer.growth > max(HALF_LOST, 100 * fit.growth):
        return np.nan
    return _from_selected(replace(fit, inverse=answer.inverse), rows)


def _is_short(fit: Fit, rows: Rows) -> bool:
    """Whether looking up the pairs of a row's parameters is quicker than substituting it."""
    pairs = rows.widths().ravel() + float(sum(c.index is not None for c in rows.columns))
    return bool(_LOOKUP * np.mean(pairs**2) < max(fit.inverse.bytes_held() / 8, 10 * _LOOKUP**2))


def _unless_cancelled(fit: Fit, rows: Rows, forms: Floats) -> Floats:
    """NaN where a sum of cofactors has lost too many digits, as for neighbours in a loose net."""
    most = HALF_LOST if fit.has_one_factor else allowed_cancellation(fit.growth)
    return np.where(term_sizes(fit, rows) ** 2 <= most * forms, forms, np.nan)


def term_sizes(fit: Fit, rows: Rows) -> Floats:
    """The standard deviations that rows would have if nothing cancelled, conditions included."""
    variances, part = fit.variances(), fit.inverse.sparse_part()
    if part is not fit.inverse:
        variances = np.maximum(variances, part.variances())
    sizes = rows.absolute().multiply(fit.layout, np.sqrt(variances)[:, None])
    return sizes.reshape(rows.misclosure.shape)
