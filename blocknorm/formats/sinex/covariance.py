"""Covariance matrices turned into normal matrices, and a priori constraints taken out of them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvalsh, lapack

from blocknorm.arrays import Floats
from blocknorm.errors import FormatError
from blocknorm.formats.sinex.blocks import Block
from blocknorm.formats.sinex.matrix import read_symmetric
from blocknorm.formats.sinex.parameters import Table

KINDS = ("COVA", "CORR", "INFO")
# A free network has eigenvalues that are zero but for the rounding of the file's matrices.
_ROUNDING = 1e-6


def read_information(block: Block, table: Table) -> tuple[Floats, Floats | None]:
    """The inverse of a covariance matrix of any kind, and its standard deviations if there are any.

    A parameter with no variance keeps an empty row.
    """
    kind = next((flag for flag in block.flags if flag in KINDS), None)
    if kind is None:
        raise FormatError(f"{block.where}: the title must say COVA, CORR or INFO")
    M = read_symmetric(block, table.rows())
    diagonal = M.diagonal().copy()
    empty = np.flatnonzero(diagonal == 0)
    for rows, fault in (
        (np.flatnonzero(diagonal < 0), "is negative"),
        (empty[M[empty].any(axis=1)], "is missing: is the matrix truncated?"),
    ):
        if len(rows):
            index = table.indices[rows[0]]
            raise FormatError(f"{block.where}: the diagonal element of index {index} {fault}")
    if kind == "INFO":
        C = M.copy()
        C[empty, empty] = 1
        return M, None if invert(C) else np.sqrt(C.diagonal()) * (diagonal > 0)

    np.fill_diagonal(M, np.where(diagonal == 0, 1, 1 if kind == "CORR" else diagonal))
    if failed := invert(M):
        raise FormatError(
            f"{block.where}: the covariance matrix is not positive definite from index "
            f"{table.indices[failed - 1]} on, so it stands for no normal equations"
        )
    M[empty, empty] = 0
    if kind == "COVA":
        return M, np.sqrt(diagonal)
    divisor = np.where(diagonal == 0, 1, diagonal)
    M /= divisor[:, None]
    M /= divisor
    return _mirrored(M), diagonal


def invert(M: Floats) -> int:
    """Invert in place. Returns 0, or the row from 1 at which M is not positive definite."""
    if np.count_nonzero(M) == len(M) and (M.diagonal() > 0).all():  # as constraints mostly are
        np.fill_diagonal(M, 1 / M.diagonal())
        return 0
    _, failed = lapack.dpotrf(M.T, overwrite_a=True, clean=False)
    if not failed:
        _, failed = lapack.dpotri(M.T, overwrite_c=True)
        _mirrored(M)
    return failed


def _mirrored(M: Floats) -> Floats:
    """Copy the lower triangle to the upper, with no second matrix."""
    for i in range(1, len(M)):
        M[:i, i] = M[i, :i]
    return M


def without_constraints(N: Floats, constraints: Floats, where: object) -> tuple[Floats, int]:
    """The difference, and how many of its eigenvalues are negative beyond rounding."""
    free, kept = N - constraints, np.flatnonzero(N.diagonal())
    if not np.isfinite(free).all():
        raise FormatError(f"{where}: the inverse of the matrix overflows")
    if not lapack.dpotrf((free + _ROUNDING * N).T, overwrite_a=True, clean=False)[1]:
        return free, 0
    try:
        # Against N, an eigenvalue is the share of the information that is left, in any units.
        shares = eigvalsh(free[np.ix_(kept, kept)], N[np.ix_(kept, kept)])
    except np.linalg.LinAlgError:
        raise FormatError(f"{where}: the solution's matrix is not positive definite") from None
    return free, int(np.count_nonzero(shares < -_ROUNDING))
