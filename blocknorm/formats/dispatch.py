"""`load` and `save`, which choose the format and import only that format's module."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from blocknorm.arguments import words
from blocknorm.errors import FormatError, InputError, InputTypeError
from blocknorm.files import PathLike, check_path, plain, read_bytes
from blocknorm.formats.common.text import Text
from blocknorm.model.equations import NormalEquations
from blocknorm.size_limits import memory_for

if TYPE_CHECKING:
    from blocknorm.solution.solution import Solution


class _Job(NamedTuple):
    """A function in this package, and the options that it takes."""

    function: str
    options: tuple[str, ...] = ()
    magic: bytes = b""  # how a binary file starts; its reader takes bytes and a path, not a `Text`

    def bound(self, what: str, **options: Any) -> Callable[..., Any]:
        given = {name: value for name, value in options.items() if value is not None}
        if extra := [name for name in given if name not in self.options]:
            raise InputError(f"the option {extra[0]} does not apply to {what}")
        module, _, name = self.function.rpartition(".")
        function = getattr(importlib.import_module(f"{__package__}.{module}"), name)
        return lambda *arguments: function(*arguments, **given)


_READERS = {
    "bneq": _Job("bneq.read", magic=b"\x89BNEQ"),
    "sinex": _Job("sinex.reading.read", ("matrix", "constraints", "freeing")),
    "groops": _Job("groops.reading.read"),
    "binary groops": _Job("groops.reading.read_binary", magic=b"B\6\0\0\0\0\0\0\0matrix"),
    "mtx": _Job("matrix_market.read", ("rhs",)),
}
_EQUATION_WRITERS = {
    "bneq": _Job("bneq.write"),
    "sinex": _Job("sinex.writing.write_equations", ("triangle",)),
    "mtx": _Job("matrix_market.write", ("rhs",)),
}
_SOLUTION_WRITERS = {
    "csv": _Job("csv_json.write_csv", ("states",)),
    "json": _Job("csv_json.write_json", ("states",)),
    "sinex": _Job("sinex.writing.write_solution", ("matrix", "triangle")),
}
_SUFFIXES = {"snx": "sinex", "mm": "mtx"}  # any other suffix is the format's own name
_OPENINGS = {
    "sinex": rb"\s*%=SNX",
    "mtx": rb"(?i)\s*%%MatrixMarket",
    "groops": rb"\s*(groops |(<\?xml[^>]*>\s*)?<groops )",
}


def load(
    path: PathLike,
    *,
    matrix: str | None = None,
    constraints: bool = True,
    rhs: PathLike | None = None,
) -> NormalEquations:
    """Read normal equations from a file, whose format is recognised by its content.

    Parameters
    ----------
    path : str or path
        A `.bneq`, SINEX or Matrix Market file, or any file of a set of GROOPS normal equations,
        binary, text or XML. It may be packed by gzip, `compress`, bzip2 or ZIP.
    matrix : str, optional
        For SINEX only, what to read: `normal` for the normal equations, `covariance` for the
        solution with its covariance matrix, or `diagonal` for just the estimates and their standard
        deviations. The default is the standard's normal equations if the file has them, and else
        the covariance.
    constraints : bool
        For SINEX only, whether to keep the a priori constraints that the file states. False takes
        them out.
    rhs : str or path, optional
        For Matrix Market only, the file of the right-hand side. For `a.mtx` the default is
        `a_rhs1.mtx`, `a_rhs.mtx` or `a_b.mtx` in the same folder.

    Returns
    -------
    NormalEquations
        The equations, over groups that are made from the file's parameters.

    Raises
    ------
    FormatError
        If the format is unknown, or the content is damaged or over the limits on its size. The
        message names the file and, where it can, the line.
    FileError
        If a file cannot be opened.
    MemoryLimitError
        If the content, or what its header declares, would not fit in the free memory.
    InputError
        If `matrix` is none of the three words, or an option does not apply to the format.

    Warns
    -----
    BlocknormWarning
        If the file can be read but is incomplete or inconsistent, as when a priori values,
        statistics or the right-hand side are missing. The message says what was assumed.
    """
    _check_paths(path, rhs)
    if matrix is not None:
        matrix = words.one_of(matrix, ("normal", "covariance", "diagonal"), "matrix")
    return read(path, matrix=matrix, constraints=None if constraints else False, rhs=rhs)


def read(path: PathLike, *, freeing: bool = False, **options: Any) -> NormalEquations:
    """With `freeing`, a SINEX solution loses its constraints where its file allows that."""
    with memory_for(path):
        return _read(path, freeing, options)


def _read(path: PathLike, freeing: bool, options: dict[str, Any]) -> NormalEquations:
    data = read_bytes(path)
    binary = (name for name, job in _READERS.items() if job.magic and data.startswith(job.magic))
    if (format := next(binary, None)) is None:
        data = plain(data, path)
        found = (name for name, opening in _OPENINGS.items() if re.match(opening, data))
        format = next(found, named_format(path))  # whose reader will say what is wrong
    if format not in _READERS:
        raise FormatError(
            f"{path}, line 1: this is not how a .bneq, SINEX, Matrix Market or GROOPS file "
            f"starts: {data[:20]!r}"
        )
    options["freeing"] = (freeing and format == "sinex") or None
    reader = _READERS[format].bound(f"{path}, which is {format}", **options)
    try:
        return reader(data, path) if _READERS[format].magic else reader(Text(path, data))
    except InputError as error:  # the model refuses the numbers, as when they overflow
        raise FormatError(f"{path}: {error}") from error


def save(
    content: NormalEquations | Solution,
    path: PathLike,
    *,
    format: str | None = None,
    matrix: str | None = None,
    triangle: str | None = None,
    rhs: PathLike | None = None,
    states: bool = False,
) -> None:
    """Write normal equations or a solution. If that fails, an existing file stays as it was.

    Parameters
    ----------
    content : NormalEquations or Solution
        The equations or the solution to write.
    path : str or path
        The file, whose suffix gives the format: `.bneq`, `.snx` or `.mtx` for equations, and
        `.csv`, `.json` or `.snx` for a solution. A further `.gz` packs the file.
    format : str, optional
        The format, whatever the suffix says: `bneq`, `sinex`, `mtx`, `csv` or `json`.
    matrix : str, optional
        For a solution in SINEX only, the form of its matrix: `COVA` for covariances, which is the
        default, `CORR` for correlations, or `INFO` for the inverse of the covariances.
    triangle : str, optional
        For SINEX only, the triangle to write: `L` for the lower, which is the default, or `U` for
        the upper.
    rhs : str or path, optional
        For Matrix Market only, the file for the right-hand side. The default for `a.mtx` is
        `a_rhs1.mtx` in the same folder.
    states : bool
        For CSV and JSON only, whether the states of chains follow the unknowns, as in
        `Solution.to_pandas`.

    Raises
    ------
    FormatError
        If the format is unknown or cannot hold the content, as when metadata for `.bneq` are not
        JSON values, or equations with exact conditions go to another format.
    FileError
        If the file cannot be written.
    InputError
        If an option has an unknown value, or does not apply to the format.
    MemoryLimitError
        If the format needs a dense matrix that would not fit in memory.

    Warns
    -----
    BlocknormWarning
        If some parameters cannot be written as they are, such as untouched ones in a SINEX
        solution, or if rows are so tight that the file keeps few digits of the others.
    """
    _check_paths(path, rhs)
    writers, what = _EQUATION_WRITERS, "normal equations"
    if not isinstance(content, NormalEquations):
        from blocknorm.solution.solution import Solution

        if not isinstance(content, Solution):
            raise InputTypeError(
                f"save takes NormalEquations or a Solution first, not {type(content).__name__}"
            )
        writers, what = _SOLUTION_WRITERS, "a solution"
    format = words.find(named_format(path) if format is None else format, writers)
    if format is None or Path(path).suffix.lower() == ".z":
        endings = ", ".join(".snx" if name == "sinex" else f".{name}" for name in writers)
        raise FormatError(
            f"cannot write {what} to {path}: the name must end in {endings}, with or without "
            f".gz, or format must be one of {', '.join(writers)}"
        )
    options = {"matrix": matrix, "triangle": triangle, "rhs": rhs, "states": states or None}
    writers[format].bound(f"{what} as {format}", **options)(content, path)


def suffixes(*, solution: bool) -> list[str]:
    """The endings of the names under which `save` writes a solution, or else equations."""
    writers = _SOLUTION_WRITERS if solution else _EQUATION_WRITERS
    return [f".{each}" for each in (*writers, *_SUFFIXES) if _SUFFIXES.get(each, each) in writers]


def holds_states(path: PathLike) -> bool:
    """Whether a solution that is saved under this name can list the states of chains."""
    writer = _SOLUTION_WRITERS.get(named_format(path))
    return writer is not None and "states" in writer.options


def named_format(path: PathLike) -> str:
    suffix = Path(re.sub(r"\.(gz|z)$", "", Path(path).name.lower())).suffix[1:]
    return _SUFFIXES.get(suffix, suffix)


def _check_paths(path: object, rhs: object) -> None:
    for each in (path,) if rhs is None else (path, rhs):
        check_path(each)
