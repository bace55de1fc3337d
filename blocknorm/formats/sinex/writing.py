"""Normal equations and covariance solutions as SINEX 2.02."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from blocknorm import __version__
from blocknorm.arguments import words
from blocknorm.arrays import Floats
from blocknorm.errors import FormatError, InputError, warn
from blocknorm.files import PathLike, writing
from blocknorm.formats.common.fact_comments import write_facts
from blocknorm.formats.common.file_order import FileOrder, refuse_exact, warn_of_tight_rows
from blocknorm.formats.common.group_comments import write_groups
from blocknorm.formats.common.group_records import to_record
from blocknorm.formats.sinex import statistics
from blocknorm.formats.sinex.blocks import framed
from blocknorm.formats.sinex.covariance import KINDS, invert
from blocknorm.formats.sinex.grouping import group_parameters
from blocknorm.formats.sinex.matrix import write_matrix
from blocknorm.formats.sinex.naming import name_parameters
from blocknorm.formats.sinex.parameters import (
    MAX_INDEX,
    NO_EPOCH,
    seal,
    write_epoch,
    write_table,
)
from blocknorm.formats.sinex.site_lines import data_span, site_blocks
from blocknorm.formats.sinex.sites import write_descriptions
from blocknorm.model.border_rows import exact_parts
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.system import System
from blocknorm.size_limits import check_dense

if TYPE_CHECKING:
    from blocknorm.solution.solution import Solution

# The header's letter for each sort of content.
_CONTENTS = {"S": "station", "E": "earth_orientation", "C": "source"}
_UNPRINTABLE = re.compile("[^ -~]")


def write_equations(neq: NormalEquations, path: PathLike, *, triangle: str = "L") -> None:
    out = _Writer(neq, path, triangle)
    N, b, _ = normals = out.listed.significant_normals(neq, path)
    unknowns = int(np.count_nonzero(N.diagonal())) + neq.eliminated
    with writing(path) as file:
        out.begin(file, neq.count, unknowns, {statistics.LPL: neq.lpl})
        _write(file, write_facts(system_of(neq), out.listed, normals, "*"))
        out.table(file, "APRIORI", out.listed.apriori(), np.zeros(len(b)))
        out.table(file, "NORMAL_EQUATION_VECTOR", b, None)
        write_matrix(file, "NORMAL_EQUATION_MATRIX", out.triangle, N)
        file.write(b"%ENDSNX\n")


def write_solution(
    solution: Solution, path: PathLike, *, matrix: str = "COVA", triangle: str = "L"
) -> None:
    matrix = words.one_of(matrix, KINDS, "matrix")
    from blocknorm.solution.solution import fit_of

    neq = solution.equations
    out = _Writer(neq, path, triangle)
    fit, listed = fit_of(solution), out.listed
    factor, known = fit.sigma**2, math.isfinite(solution.sigma0) or fit.apriori_sigma is not None
    if matrix == "INFO":
        refuse_exact(fit.system, path)
    if exact := exact_parts(fit.system):
        warn(
            f"{path}: SINEX cannot state the exact conditions of {exact}. The estimates and "
            "covariances obey them, but each variance is raised by a millionth, or the matrix "
            "would have no inverse"
        )
    else:
        warn_of_tight_rows(fit.system, path)
    if factor == 0:
        raise FormatError(f"cannot write {path}: sigma0 is zero, and so is every covariance")
    names = [group.name for group in listed.layout.groups]
    x = np.concatenate([solution[name].ravel() for name in names])[listed.order]
    sigmas = np.concatenate([solution.std(name).ravel() for name in names])[listed.order]
    if untouched := np.count_nonzero(~(touched := np.isfinite(x))):
        warn(
            f"{path}: {untouched} untouched parameters keep their a priori value, with no variance"
        )
    x, sigmas = np.nan_to_num(x), np.nan_to_num(sigmas)

    # A recovered solution also has what other arcs told, and its own equations lack that.
    recovered = fit.inverse.direct.tape.stages.partial
    if matrix == "INFO" and not recovered:
        M = listed.normals(neq)[0] / factor
    else:
        check_dense(len(x), f"cannot write {path}")
        M = solution.covariance(*names)[np.ix_(listed.order, listed.order)]
        np.nan_to_num(M, copy=False)
    if exact:
        sigmas = _regularized(M, listed, touched)
    if matrix == "INFO" and recovered:
        _to_information(M, path)
    if matrix == "CORR":
        divisor = np.where(sigmas > 0, sigmas, 1)
        M /= divisor[:, None]
        M /= divisor
        np.fill_diagonal(M, sigmas)

    stated = {statistics.VARIANCE_FACTOR: factor if known else neq.metadata.get("variance_factor")}
    unknowns = len(x) - int(untouched) + neq.eliminated
    count = None if solution.dof is None else unknowns + solution.dof
    if known and fit.apriori_sigma is None and fit.statistics.robust_sigma0 is None:
        stated[statistics.VPV] = solution.vpv
    with writing(path) as file:
        out.begin(file, count, unknowns, stated)
        out.table(file, "ESTIMATE", listed.apriori() + x, sigmas)
        out.table(file, "APRIORI", listed.apriori(), np.zeros(len(x)))
        write_matrix(file, "MATRIX_ESTIMATE", out.triangle, M, matrix)
        if out.constraints and not (recovered or exact):  # they may have been changed in the stack
            system = System.of(system_of(neq).layout, out.constraints)
            P, pull = listed.normals(equations_of(system))
            if not pull.any():  # SINEX knows only constraints towards the a priori values
                write_matrix(file, "MATRIX_APRIORI", out.triangle, P / factor, "INFO")
        file.write(b"%ENDSNX\n")


def _regularized(C: Floats, listed: FileOrder, touched: np.ndarray) -> Floats:
    """Raise the variances in place, and return their roots. One of zero goes by its group's."""
    variances = np.maximum(C.diagonal(), 0)
    group = np.searchsorted(listed.layout.offsets, listed.order, side="right")
    largest = np.zeros(len(listed.layout.offsets) + 1)
    np.maximum.at(largest, group, variances)
    variances += 1e-6 * np.maximum(variances, 1e-6 * largest[group]) * touched
    np.fill_diagonal(C, variances)
    return np.sqrt(variances)


def _to_information(C: Floats, path: PathLike) -> None:
    """Invert a covariance matrix in place. Parameters with no variance keep an empty row."""
    empty = np.flatnonzero(C.diagonal() == 0)
    C[empty, empty] = 1
    if invert(C):
        raise FormatError(f"cannot write {path} as INFO: the covariance is too nearly singular")
    C[empty, empty] = 0


class _Writer:
    """What the two kinds of file share."""

    def __init__(self, neq: NormalEquations, path: PathLike, triangle: str) -> None:
        self.triangle = words.one_of(triangle, ("L", "U"), "triangle")
        if not 1 <= neq.unknowns <= MAX_INDEX:
            raise FormatError(
                f"cannot write {path}: SINEX holds 1 to {MAX_INDEX:,} unknowns, not {neq.unknowns}"
            )
        system = system_of(neq)
        self.listed, self.kept = FileOrder.of(system), neq.metadata.get("sinex", {})
        if not isinstance(self.kept, dict):
            raise InputError("metadata['sinex'] is kept by load: use another key for your notes")
        self.parameters, self.sources = name_parameters(
            self.listed, self.kept.get("unnumbered", ())
        )
        self.constraints = [each for each in system.contributions if each.constraint]
        # 2 is unconstrained and 1 significantly so. A solution that was read keeps its own.
        self.code = 1 if self.constraints else int(self.kept.get("constraint_code", 2))
        self.descriptions = system.descriptions
        self.sites = site_blocks(
            self.descriptions.sites, self.listed, self.parameters, self._technique(), self._span()
        )

    def begin(
        self, file: BinaryIO, count: int | None, unknowns: int, stated: dict[str, float | None]
    ) -> None:
        counts = {
            statistics.OBSERVATIONS: count,
            statistics.UNKNOWNS: unknowns,
            statistics.DOF: None if count is None or count < unknowns else count - unknowns,
        }
        _write(file, [self._header()])
        _write(file, framed("FILE/REFERENCE", None, [f" {'SOFTWARE':<18} blocknorm {__version__}"]))
        if not self._speaks_for_itself():
            _write(file, write_groups(self.listed, seal(self.parameters), "*", apriori=False))
        _write(
            file,
            write_descriptions(
                self.kept.get("blocks", {}), self.descriptions.sources, self.sources, self.sites
            ),
        )
        _write(file, statistics.write_statistics(counts | stated))

    def table(self, file: BinaryIO, name: str, values: Floats, sigmas: Floats | None) -> None:
        _write(file, write_table(name, self.parameters, self.code, values, sigmas))

    def _header(self) -> str:
        agency, owner = self._agency("agency"), self._agency("data_agency")
        if epochs := data_span(self.sites):
            span = f"{write_epoch(min(epochs))} {write_epoch(max(epochs))}"
        else:
            span = self._span()
        kinds = {kind for group in self.listed.layout.groups for kind in group.kinds}
        contents = " ".join(letter for letter, kind in _CONTENTS.items() if kind in kinds)
        return (
            f"%=SNX 2.02 {agency} {write_epoch(np.datetime64('now'))} {owner} {span} "
            f"{self._technique()} {len(self.parameters):05} {self.code} {contents}"
        ).rstrip()

    def _agency(self, name: str) -> str:
        """Three letters or digits, since gnssanalysis reads no header with others."""
        return re.sub("[^A-Za-z0-9]", "X", f"{self.kept.get('header', {}).get(name, ''):3.3}")

    def _span(self) -> str:
        form = "[0-9]{2}:[0-9]{3}:[0-9]{5}"
        return " ".join(self._kept(name, form, NO_EPOCH) for name in ("start", "end"))

    def _technique(self) -> str:
        return self._kept("technique", "[A-Za-z]", "C")

    def _kept(self, name: str, form: str, default: str) -> str:
        """A field of the header that was read, if it has the standard's form."""
        field = self.kept.get("header", {}).get(name, "")
        return field if re.fullmatch(form, field) else default

    def _speaks_for_itself(self) -> bool:
        """Whether the parameter lines alone give these groups back."""
        ours = self.listed
        read = group_parameters(self.parameters, None, self.sources)
        return (
            all(group.apriori is not None for group in ours.layout.groups)
            and np.array_equal(read.order, ours.order)
            and [*map(to_record, read.layout.groups)] == [*map(to_record, ours.layout.groups)]
        )


def _write(file: BinaryIO, lines: Iterable[str]) -> None:
    """In printable ASCII, with one byte for each letter, or lines would break and columns shift."""
    text = "".join(f"{_UNPRINTABLE.sub(_stand_in, line)}\n" for line in lines)
    file.write(text.encode())


def _stand_in(letter: re.Match[str]) -> str:
    """A blank for white space, and a letter without its accent."""
    if letter[0].isspace():
        return " "
    return _UNPRINTABLE.sub("?", unicodedata.normalize("NFKD", letter[0])[0])
