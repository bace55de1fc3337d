"""The blocks of Calc/Solve's dialect: a right-hand side by index, and constraint equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import FormatError
from blocknorm.formats.common.file_order import FileOrder, Statistics
from blocknorm.formats.sinex.blocks import Block
from blocknorm.formats.sinex.matrix import locate, read_elements
from blocknorm.formats.sinex.parameters import MAX_INDEX, Table
from blocknorm.model.facts import CONSTRAINED
from blocknorm.model.system import Contribution

MATRIX, VECTOR = "SOLUTION/DECOMPOSED_NORMAL_MATRIX", "SOLUTION/DECOMPOSED_NORMAL_VECTOR"
DESIGN = "SOLUTION/CONSTRAINT_EQUATION_MATRIX"
VALUES, WEIGHTS = "SOLUTION/CONSTRAINT_EQUATION_VECTOR", "SOLUTION/CONSTRAINT_WEIGHT_MATRIX"


def read_rhs(block: Block, table: Table) -> Floats:
    values = _by_index(block)
    if odd := values.keys() ^ set(table.indices.tolist()):
        raise FormatError(f"{block.where}: index {min(odd)} is here or in ESTIMATE, but not both")
    return np.array([values[index] for index in table.indices])


def read_constraints(blocks: Mapping[str, Block], table: Table, listed: FileOrder) -> Contribution:
    """H'WH and H'Wh, of the constraint equations that touch the file's parameters."""
    for name in (VALUES, WEIGHTS):
        if name not in blocks:
            raise FormatError(f"{blocks[DESIGN].where}: the constraints need {name}")
    values = _by_index(blocks[VALUES])
    equations = np.full(MAX_INDEX + 1, -1)
    equations[list(values)] = np.arange(len(values))
    H = _sparse(blocks[DESIGN], equations, table.rows())
    W = _sparse(blocks[WEIGHTS], equations, equations)
    if not (sp.triu(W, 1).nnz and sp.tril(W, -1).nnz):  # one triangle stands for both
        W = W + W.T - sp.diags_array(W.diagonal())
    used = np.flatnonzero(np.diff(H.indptr))
    H, W, h = H[used], W[used][:, used], np.array(list(values.values()))[used]
    N = H.T @ W @ H
    N, b, lpl = (N + N.T) / 2, H.T @ (W @ h), float(h @ (W @ h))
    if not np.isfinite(N.data).all() or (W.diagonal() <= 0).any():
        raise FormatError(f"{blocks[WEIGHTS].where}: a weight is missing, negative or too large")
    listed.check(N.tocsr(), b, blocks[WEIGHTS].where)
    added = listed.contribution(N, b, Statistics(lpl, len(used)))
    return replace(added, name="constraints", facts=CONSTRAINED)


def _by_index(block: Block) -> dict[int, float]:
    text, values = block.text, {}
    for at, line in block.lines():
        word, value, *_ = *line.split(), ""
        index = text.natural(word, at, "an index")
        if index in values or index > MAX_INDEX:
            raise text.error(
                at, f"index {index} comes twice, or is over the limit of {MAX_INDEX:,}"
            )
        values[index] = text.number(value, at)
    return values


def _sparse(block: Block, rows: Ints, columns: Ints) -> sp.csr_array:
    parts = []
    for each in read_elements(block):
        i, j = locate(block, each, each.rows, rows), locate(block, each, each.columns, columns)
        parts.append([part[each.values != 0] for part in (i, j, each.values)])
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (i, j)), shape=(rows.max() + 1, columns.max() + 1))
