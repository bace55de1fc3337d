"""A SINEX file as normal equations, from whichever of its matrices is meant."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats
from blocknorm.errors import FormatError, warn
from blocknorm.factorization.semidefinite import any_solution
from blocknorm.formats.common.fact_comments import with_facts
from blocknorm.formats.common.file_order import FileOrder, Statistics, possible_lpl, unknown_sigma0
from blocknorm.formats.common.group_comments import read_groups
from blocknorm.formats.common.text import Text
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
    check_statistics,
    fits_factor,
    read_counts,
    read_statistics,
    redundancy,
)
from blocknorm.model.equations import NormalEquations, equations_of
from blocknorm.model.facts import OBSERVED, Published, Role
from blocknorm.model.metadata import with_edits
from blocknorm.model.sites import Site
from blocknorm.model.system import Contribution, System
from blocknorm.numerals import to_natural

ESTIMATE, APRIORI = "SOLUTION/ESTIMATE", "SOLUTION/APRIORI"
COVARIANCE, APRIORI_COVARIANCE = "SOLUTION/MATRIX_ESTIMATE", "SOLUTION/MATRIX_APRIORI"
MATRIX, VECTOR = "SOLUTION/NORMAL_EQUATION_MATRIX", "SOLUTION/NORMAL_EQUATION_VECTOR"


def read(
    text: Text, *, matrix: str | None = None, constraints: bool = True, freeing: bool = False
) -> NormalEquations:
    """With `freeing`, a solution loses its constraints only where the file allows that."""
    file = _File(text, matrix, constraints, freeing)
    with np.errstate(all="ignore"):  # the results are checked for overflow
        parts = file.normals() if file.matrix == "normal" else [file.solution()]
    if not all(np.isfinite(tiles.values).all() for each in parts for tiles in each.tiles):
        raise FormatError(f"{text.path}: the inverse of the matrix overflows")
    metadata = file.metadata()
    if "constraint_code" in metadata["sinex"] and len(parts) == 1:
        parts = [replace(parts[0], facts=parts[0].facts._replace(role=Role.MIXED))]
    if file.matrix == "normal":
        system, notes = with_facts(text, file.table.block.title, "*", file.listed, parts)
    else:
        system, notes = System.of(file.listed.layout, parts, file.listed.order), {}
    return equations_of(with_edits(system, metadata), metadata | notes)


class _File:
    """The blocks of one file, each read when it is first needed."""

    def __init__(self, text: Text, matrix: str | None, constraints: bool, freeing: bool) -> None:
        self.text, self.path, self.constraints, self.freeing = text, text.path, constraints, freeing
        self.header, self.blocks = split(text)
        self.constraint_code = {"0": 0, "1": 1}.get("".join(self.header[9:10]), 2)
        self.matrix = matrix or self._default_matrix()
        self.standard = self.matrix == "normal" and calc_solve.MATRIX not in self.blocks
        self.table = read_table(self.needed(VECTOR if self.standard else ESTIMATE))
        if self.matrix != "normal":  # a header may call a solution free, and its lines not
            self.constraint_code = min(self.constraint_code, self.table.constraint_code)
        self.stated = read_statistics(self.blocks.get("SOLUTION/STATISTICS"))
        n, count = len(self.table.indices), to_natural("".join(self.header[8:9]))
        if count not in (None, n):
            warn(f"{self.path}, line 1: the header counts {count} parameters, but {n} are listed")
        constraint_lines = (
            self.blocks[calc_solve.VALUES].lines() if calc_solve.VALUES in self.blocks else ()
        )
        check_statistics(self.stated, sum(1 for _ in constraint_lines), self.path)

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
        lpl = possible_lpl(self.stated.get(LPL), N.diagonal(), b, self.path)
        vpv, factor = self.stated.get(VPV), self.stated.get(VARIANCE_FACTOR)
        if lpl is None or not (vpv or factor) or ESTIMATE not in self.blocks:
            return lpl
        x = self.aligned(read_table(self.blocks[ESTIMATE])) - self.aligned(self.priors)
        # v'Pv with and without the share of constraints, and a margin for the file's rounding.
        least, most = np.sort([lpl - b @ x, lpl - 2 * b @ x + x @ N @ x])
        least, most, dof = least - 1e-6 * lpl, most + 1e-6 * lpl, redundancy(self.stated)
        if vpv and least > 2 * vpv:  # Calc/Solve leaves in it what its eliminated clocks explain
            unknown_sigma0(self.path, f"an l'Pl of {lpl:g} does not fit the v'Pv of {vpv:g}")
            return None
        if not (self.standard and np.isfinite(x).all()):
            return lpl
        if vpv:
            name, fits = VPV, 0.95 * least <= vpv <= 1.05 * most
        else:
            name, fits = (
                VARIANCE_FACTOR,
                not dof or fits_factor(self.stated, least / dof, most / dof),
            )
        if not fits:
            warn(
                f"{self.path}: l'Pl and the estimates give a v'Pv of {most:.5g}, which does not "
                f"fit the {name} of {self.stated[name]:.5g}; sigma0 comes from l'Pl"
            )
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
        x: Floats | None = self.table.values - self.apriori
        diagonal, b = N.diagonal().copy(), N @ x
        if fixed := np.count_nonzero(diagonal == 0):
            warn(f"{self.path}: {fixed} parameters have no variance, and are left untouched")
        rank = touched = len(b) - int(fixed)
        count, eliminated = read_counts(self.stated, touched, self.path)
        if not self.constraints or (self.freeing and self._states_constraints()):
            N, x, rank = self._freed(N.toarray() if sp.issparse(N) else N, b, x, rank)
        if x is None or not np.isfinite(lpl := float(b @ x)):
            return self.listed.contribution(N, b, Statistics(None, count, eliminated), diagonal)
        stated = Published(None if count is None else count - rank, eliminated)
        return replace(
            self.listed.contribution(N, b, Statistics(max(lpl, 0.0), rank), diagonal),
            facts=OBSERVED._replace(published=stated),
            estimates=self.listed.observed(x) if rank == touched else None,
        )

    def _freed(
        self, N: Floats, b: Floats, x: Floats | None, rank: int
    ) -> tuple[Floats, Floats | None, int]:
        """N without its constraints, and then one of its solutions and its rank."""
        free, negative = without_constraints(N, self._apriori_information(), self.path)
        if not negative:
            self.constraints = False
            return free, *any_solution(free, b, N.diagonal())
        outcome = (
            "they are kept" if self.constraints else "the equations cannot be solved as they are"
        )
        warn(
            f"{self.path}: removing the constraints leaves {negative} negative "
            f"eigenvalue{'s' * (negative > 1)}, so the file states more constraint than its "
            f"solution holds; {outcome}"
        )
        return (N, x, rank) if self.constraints else (free, None, 0)

    def _states_constraints(self) -> bool:
        """Not so in Calc/Solve's dialect, whose covariance holds others than it lists there."""
        priors = self.priors if calc_solve.MATRIX not in self.blocks else None
        return priors is not None and (APRIORI_COVARIANCE in self.blocks or any(priors.sigmas > 0))

    def _information(self, block: Block) -> Floats:
        N, sigmas = read_information(block, self.table)
        listed, indices = self.table.sigmas, self.table.indices
        lost = (N.diagonal() == 0) & (listed != 0)
        if lost.any():
            index = indices[np.argmax(lost)]
            raise self.text.error(block.stop, f"the matrix is truncated: index {index} is missing")
        if sigmas is not None:
            _warn_of_sigmas(
                block, self.table, sigmas, (listed > 0) & (abs(sigmas / listed - 1) > 0.1)
            )
        return N

    def _apriori_information(self) -> Floats:
        priors = self.priors
        if priors is not None and APRIORI_COVARIANCE in self.blocks:
            P = self._apriori_matrix(self.blocks[APRIORI_COVARIANCE], priors)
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

    def _apriori_matrix(self, block: Block, priors: Table) -> Floats:
        """With the constraints that only the table states, as GLOBK's on Earth orientation."""
        (P, sigmas), listed = read_information(block, priors), priors.sigmas
        absent = (P.diagonal() == 0) & (listed > 0)
        if absent.any():
            P[absent, absent] = listed[absent] ** -2.0
            warn(
                f"{block.where}: {absent.sum()} parameters, first index "
                f"{priors.indices[np.argmax(absent)]}, are not in this matrix; their standard "
                f"deviations in {APRIORI} are taken as constraints, and removed too"
            )
        if sigmas is not None:  # some programs scale only the matrix by the variance factor
            scales = np.sqrt(np.abs([1.0, self.stated.get(VARIANCE_FACTOR, 1.0)]))[:, None]
            odd = (listed > 0) & ~absent & (abs(sigmas / listed / scales - 1) > 0.1).all(axis=0)
            _warn_of_sigmas(block, priors, sigmas, odd)
        return P

    def metadata(self) -> dict[str, Any]:
        fields = {"agency": 2, "data_agency": 4, "start": 5, "end": 6, "technique": 7}
        header = {name: self.header[k] for name, k in fields.items() if any(self.header[k : k + 1])}
        unnumbered = {each.type: True for each in self.table.parameters if not each.solution}
        found = read_descriptions(self.blocks)
        sites, rows = found["sites"], zip(self.table.parameters, self.listed.labels(), strict=True)
        for each, label in rows:  # in a file of ours, a code may stand for a longer name
            if label and each.type.startswith("STA") and each.code in sites:
                sites.setdefault(Site.of(label).name, sites[each.code])
        found |= {"header": header, "statistics": self.stated, "unnumbered": unnumbered}
        free = not self.constraints or (self.matrix == "normal" and ESTIMATE in self.blocks)
        if self.constraint_code < 2 and not free:
            found["constraint_code"] = self.constraint_code
        metadata: dict[str, Any] = {"sinex": found}
        if VARIANCE_FACTOR in self.stated:
            metadata["variance_factor"] = self.stated[VARIANCE_FACTOR]
        return metadata


def _warn_of_sigmas(block: Block, table: Table, sigmas: Floats, odd: np.ndarray) -> None:
    for k in np.flatnonzero(odd)[:1]:
        warn(
            f"{block.where}: the matrix gives index {table.indices[k]} a standard deviation of "
            f"{sigmas[k]:.4g}, and {table.block.name} one of {table.sigmas[k]:.4g}; "
            "the matrix is used"
        )
