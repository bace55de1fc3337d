"""A SINEX file as normal equations, from whichever of its matrices is meant."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.compiled.jit import Floats
from blocknorm.errors import FormatError, warn
from blocknorm.formats.common.fact_comments import with_facts
from blocknorm.formats.common.file_order import FileOrder, Statistics, possible_lpl, unknown_sigma0
from blocknorm.formats.common.group_comments import read_groups
from blocknorm.formats.common.text import Text, to_natural
from blocknorm.formats.sinex import calc_solve
from blocknorm.formats.sinex.blocks import Block, split
from blocknorm.formats.sinex.covariance import read_information, without_constraints
from blocknorm.formats.sinex.grouping import UNITS, group_parameters
from blocknorm.formats.sinex.matrix import read_symmetric
from blocknorm.formats.sinex.parameters import Table, read_table, seal
from blocknorm.formats.sinex.sites import read_descriptions, source_names
from blocknorm.formats.sinex.statistics import (
    LPL,
    OBSERVATIONS,
    UNKNOWNS,
    VARIANCE_FACTOR,
    VPV,
    read_counts,
    read_statistics,
)
from blocknorm.model.equations import NormalEquations, equations_of
from blocknorm.model.facts import OBSERVED, Role
from blocknorm.model.metadata import with_edits
from blocknorm.model.system import Contribution, System

ESTIMATE, APRIORI = "SOLUTION/ESTIMATE", "SOLUTION/APRIORI"
COVARIANCE, APRIORI_COVARIANCE = "SOLUTION/MATRIX_ESTIMATE", "SOLUTION/MATRIX_APRIORI"
MATRIX, VECTOR = "SOLUTION/NORMAL_EQUATION_MATRIX", "SOLUTION/NORMAL_EQUATION_VECTOR"


def read(text: Text, *, matrix: str | None = None, constraints: bool = True) -> NormalEquations:
    file = _File(text, matrix, constraints)
    with np.errstate(all="ignore"):  # the results are checked for overflow
        parts = file.normals() if file.matrix == "normal" else [file.solution()]
    if not all(np.isfinite(tiles.values).all() for each in parts for tiles in each.tiles):
        raise FormatError(f"{text.path}: the inverse of the matrix overflows")
    metadata = file.metadata()
    if "constraint_code" in metadata["sinex"] and len(parts) == 1:
        parts = [replace(parts[0], facts=OBSERVED._replace(role=Role.MIXED))]
    if file.matrix == "normal":
        system, notes = with_facts(text, file.table.block.title, "*", file.listed, parts)
    else:
        system, notes = System.of(file.listed.layout, parts, file.listed.order), {}
    return equations_of(with_edits(system, metadata), metadata | notes)


class _File:
    """The blocks of one file, each read when it is first needed."""

    def __init__(self, text: Text, matrix: str | None, constraints: bool) -> None:
        self.text, self.path, self.constraints = text, text.path, constraints
        self.header, self.blocks = split(text)
        self.constraint_code = {"0": 0, "1": 1}.get("".join(self.header[9:10]), 2)
        self.matrix = matrix or self._default_matrix()
        self.standard = self.matrix == "normal" and calc_solve.MATRIX not in self.blocks
        self.table = read_table(self.needed(VECTOR if self.standard else ESTIMATE))
        self.stated = read_statistics(self.blocks.get("SOLUTION/STATISTICS"))
        n, count = len(self.table.indices), to_natural("".join(self.header[8:9]))
        if count not in (None, n):
            warn(f"{self.path}, line 1: the header counts {count} parameters, but {n} are listed")

    def _default_matrix(self) -> str:
        # Calc/Solve's own right-hand side does not return its estimates; its covariance does.
        decomposed = calc_solve.MATRIX in self.blocks
        if MATRIX in self.blocks or (decomposed and not self.constraints):
            return "normal"
        if COVARIANCE in self.blocks or decomposed:
            return "covariance" if COVARIANCE in self.blocks else "normal"
        raise FormatError(
            f"{self.path}: the file has no matrix, neither {MATRIX} nor {COVARIANCE}; "
            "matrix='diagonal' reads its estimates as if they were uncorrelated"
        )

    def needed(self, name: str) -> Block:
        if name not in self.blocks:
            raise FormatError(f"{self.path}: the block {name} is missing or empty")
        return self.blocks[name]

    @cached_property
    def priors(self) -> Table | None:
        return read_table(self.blocks[APRIORI]) if APRIORI in self.blocks else None

    def aligned(self, other: Table | None) -> Floats:
        """Another block's values for our parameters; NaN where it has none."""
        if other is None:
            return np.full(len(self.table.indices), np.nan)
        rows = other.find(self.table)
        for each, row in zip(self.table.parameters, rows, strict=True):
            units = {UNITS.get(unit, unit) for unit in (each.unit, other.parameters[row].unit)}
            if row >= 0 and len(units - {""}) > 1:
                raise FormatError(f"{other.block.where}: {each.columns()} has another unit here")
        return np.where(rows >= 0, other.values[rows], np.nan)

    @cached_property
    def apriori(self) -> Floats:
        values = self.aligned(self.priors)
        missing = np.isnan(values)
        if self.matrix != "normal":  # any point will do for a solution
            return np.where(missing, self.table.values, values)
        if missing.any():
            first = self.table.parameters[np.argmax(missing)].columns()
            warn(
                f"{self.path}: {missing.sum()} parameters have no a priori value, so their "
                f"estimates are only corrections; the first is {first.strip()}"
            )
        return np.where(missing, 0, values)

    @cached_property
    def listed(self) -> FileOrder:
        parameters, stop = self.table.parameters, self.table.block.title
        own = read_groups(self.text, stop, seal(parameters), "*", self.apriori)
        apriori = None if self.matrix == "normal" and self.priors is None else self.apriori
        return own or group_parameters(parameters, apriori, source_names(self.blocks))

    def normals(self) -> list[Contribution]:
        block = self.needed(MATRIX if self.standard else calc_solve.MATRIX)
        # With a solution beside them, the header's code is the solution's.
        if self.constraint_code < 2 and not self.constraints and ESTIMATE not in self.blocks:
            raise FormatError(
                f"{self.path}, line 1: the header says that these normal equations hold "
                "constraints, and the file does not state them apart"
            )
        N, b = read_symmetric(block, self.table.rows()), self.table.values
        if not self.standard:
            b = calc_solve.read_rhs(self.needed(calc_solve.VECTOR), self.table)
        self.listed.check(N, b, block.where)
        count, eliminated = read_counts(self.stated, int(np.count_nonzero(N.diagonal())), self.path)
        needed = (LPL,) if count is not None else (LPL, OBSERVATIONS, UNKNOWNS)
        if missing := [name for name in needed if name not in self.stated]:
            unknown_sigma0(self.path, f"the statistics lack {' and '.join(missing)}")
        parts = [self.listed.contribution(N, b, Statistics(self._lpl(N, b), count, eliminated))]
        if self.constraints and calc_solve.DESIGN in self.blocks:
            parts.append(calc_solve.read_constraints(self.blocks, self.table, self.listed))
        return parts

    def _lpl(self, N: Floats, b: Floats) -> float | None:
        """l'Pl, unless the file's own solution shows that it does not belong to N and b."""
        lpl, vpv = (
            possible_lpl(self.stated.get(LPL), N.diagonal(), b, self.path),
            self.stated.get(VPV),
        )
        if lpl is None or not vpv or ESTIMATE not in self.blocks:
            return lpl
        x = self.aligned(read_table(self.blocks[ESTIMATE])) - self.aligned(self.priors)
        # Calc/Solve leaves in l'Pl what its eliminated clocks explain. The smaller of two forms
        # of v'Pv, and a wide margin, allow for constraints and for the file's rounding.
        if lpl - b @ x + np.minimum(x @ N @ x - b @ x, 0) > 2 * vpv + 1e-6 * lpl:
            unknown_sigma0(self.path, f"an l'Pl of {lpl:g} does not fit the v'Pv of {vpv:g}")
            return None
        return lpl

    def solution(self) -> Contribution:
        """The equations whose solution is the file's: N = inv(C) and b = N (x - x0)."""
        N: Matrix
        sigmas = self.table.sigmas
        if self.matrix == "diagonal":
            if not (sigmas >= 0).all():
                index = self.table.indices[np.argmin(sigmas >= 0)]
                raise FormatError(
                    f"{self.table.block.where}: index {index} has no standard deviation"
                )
            N = sp.diags_array(np.where(sigmas > 0, sigmas**-2.0, 0)).tocsr()
        else:
            N = self._information(self.needed(COVARIANCE))
        diagonal, b = N.diagonal().copy(), N @ (self.table.values - self.apriori)
        if fixed := np.count_nonzero(diagonal == 0):
            warn(f"{self.path}: {fixed} parameters have no variance, and are left untouched")
        if not self.constraints:
            N = N.toarray() if sp.issparse(N) else N
            N = without_constraints(N, self._apriori_information(), self.path)
        count, eliminated = read_counts(self.stated, len(b) - int(fixed), self.path)
        return self.listed.contribution(N, b, Statistics(None, count, eliminated), diagonal)

    def _information(self, block: Block) -> Floats:
        N, sigmas = read_information(block, self.table)
        listed, indices = self.table.sigmas, self.table.indices
        lost = (N.diagonal() == 0) & (listed != 0)
        if lost.any():
            index = indices[np.argmax(lost)]
            raise self.text.error(block.stop, f"the matrix is truncated: index {index} is missing")
        if sigmas is not None and (odd := (listed > 0) & (abs(sigmas / listed - 1) > 0.1)).any():
            k = np.argmax(odd)
            warn(
                f"{block.where}: the matrix gives index {indices[k]} a standard deviation of "
                f"{sigmas[k]:.4g}, and {ESTIMATE} one of {listed[k]:.4g}; the matrix is used"
            )
        return N

    def _apriori_information(self) -> Floats:
        priors = self.priors
        if priors is not None and APRIORI_COVARIANCE in self.blocks:
            P = read_information(self.blocks[APRIORI_COVARIANCE], priors)[0]
        elif priors is not None and (priors.sigmas > 0).any():
            P = np.diag(np.where(priors.sigmas > 0, priors.sigmas**-2.0, 0))
        else:
            raise FormatError(
                f"{self.path}: the file states no constraints that could be removed: it has no "
                f"{APRIORI_COVARIANCE}, and no standard deviations in {APRIORI}"
            )
        rows = priors.find(self.table)
        foreign = np.setdiff1d(np.arange(len(P)), rows)
        if P[np.ix_(foreign, rows[rows >= 0])].any():
            raise FormatError(f"{self.path}: constraints involve parameters with no estimate")
        return P[np.ix_(rows, rows)] * np.outer(rows >= 0, rows >= 0)

    def metadata(self) -> dict[str, Any]:
        fields = {"agency": 2, "data_agency": 4, "start": 5, "end": 6, "technique": 7}
        header = {name: self.header[k] for name, k in fields.items() if k < len(self.header)}
        unnumbered = {each.type: True for each in self.table.parameters if not each.solution}
        found = read_descriptions(self.blocks)
        found |= {"header": header, "statistics": self.stated, "unnumbered": unnumbered}
        free = not self.constraints or (self.matrix == "normal" and ESTIMATE in self.blocks)
        if self.constraint_code < 2 and not free:
            found["constraint_code"] = self.constraint_code
        metadata: dict[str, Any] = {"sinex": found}
        if VARIANCE_FACTOR in self.stated:
            metadata["variance_factor"] = self.stated[VARIANCE_FACTOR]
        return metadata
