"""Border rows in echelon form, so that a solve can tell them apart.

A solve sees rows through C inv(N) C'. If two rows hold one loose parameter, that matrix is little
more than its variance, and their difference is rounded away. So Gaussian elimination first leaves
each row's loosest parameter to that row alone. Rows that are well apart stay as they are.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from blocknorm.arrays import Floats
from blocknorm.factorization.conditions.border_matrix import Independent, dense_part, made_up_errors
from blocknorm.factorization.tolerances import FEW_DIGITS, SLIGHT
from blocknorm.model.arithmetic import EPS

_FEW = 16  # rows. More are left as they are if none of their parameters is far looser
_WORK = 1e8  # rows squared times columns, up to which dense elimination is affordable


def in_echelon_form(functions: Independent, information: Floats, free: np.ndarray) -> Independent:
    """Only the variables `free` serve as pivots; the others are held."""
    C, mean, root, design, offset = functions
    if len(mean) < 2:
        return functions
    least = information[information > 0].min(initial=1)
    sigma = np.where(information > 0, information, least / SLIGHT**2) ** -0.5
    scaled = sp.csr_array(C * (sigma * free))
    gram = (scaled @ scaled.T).toarray() + root @ root.T
    cluster, parts, places = connected_components(gram != 0)[1], [], []
    mean, root, design = mean.copy(), root.copy(), design.copy()
    for k in np.flatnonzero(np.bincount(cluster) > 1):
        at = np.flatnonzero(cluster == k)
        lengths = np.sqrt(gram.diagonal()[at])
        if np.linalg.eigvalsh(gram[np.ix_(at, at)] / lengths / lengths[:, None])[0] > 1 / SLIGHT:
            continue
        A, columns = dense_part(C[at])
        spread = sigma[columns[free[columns]]]
        alike = spread.max(initial=0) < SLIGHT**0.5 * spread.min(initial=np.inf)
        if len(at) * A.size > _WORK or (alike and len(at) > _FEW):
            continue
        exact = np.count_nonzero(root[at], axis=1) == 0
        L = _eliminate(A, sigma[columns], free[columns], exact)
        values = np.abs(mean[at])
        if (np.abs(L) @ values)[~exact].max(initial=0) > max(FEW_DIGITS, SLIGHT * values.max()):
            continue  # a pivot far smaller than the held part of its row would round away a value
        mean[at], root[at] = L @ mean[at], L @ root[at]
        design[:, at] = scipy.linalg.lu_solve(scipy.linalg.lu_factor(L), design[:, at].T, 1).T
        i, j = np.nonzero(A)
        parts.append(sp.csr_array((A[i, j], (i, columns[j])), shape=(len(at), C.shape[1])))
        places.append(at)
    if not parts:
        return functions
    source = np.arange(len(mean))
    source[np.concatenate(places)] = len(mean) + np.arange(sum(map(len, places)))
    return Independent(sp.vstack([C, *parts], format="csr")[source], mean, root, design, offset)


def _eliminate(A: Floats, sigma: Floats, free: np.ndarray, exact: np.ndarray) -> Floats:
    """A becomes L A, in place, by complete pivoting. Exact rows go first, and so stay exact."""
    L, errors, left = np.eye(len(A)), made_up_errors(A), np.ones(len(A), bool)
    while left.any():
        rows = np.flatnonzero(left & exact if (left & exact).any() else left)
        sizes = np.abs(A[rows]) * sigma
        if exact[rows[0]]:  # their scale means nothing, while the others have unit weight
            sizes /= sizes.max(axis=1, keepdims=True).clip(1e-300)
        i, column = np.unravel_index(np.argmax(sizes * free), sizes.shape)
        if sizes[i, column] * free[column] <= (0 if exact[rows[0]] else 1):
            left[rows] = False
            continue
        row, left[rows[i]] = rows[i], False
        below = np.flatnonzero(left & (A[:, column] != 0))
        factors = A[below, column, None] / A[row, column]
        L[below] -= factors * L[row]
        changes = (errors[below, column, None] - factors * errors[row, column]) / A[row, column]
        taken = factors * A[row]
        errors[below] += made_up_errors(taken) - factors * errors[row] - changes * A[row]
        new = A[below] - taken
        A[below] = new * (np.abs(new) > SLIGHT * EPS * (np.abs(errors[below]) + np.abs(taken)))
    return L
