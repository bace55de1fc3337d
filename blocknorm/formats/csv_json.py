"""A solution as a table of its parameters, in CSV or JSON."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from blocknorm.files import PathLike, writing

if TYPE_CHECKING:
    from blocknorm.solution.solution import Solution

Columns = Mapping[str, Any]
_FORMULA = tuple("=+-@＝＋－＠")  # what makes a spreadsheet run a cell


def document(solution: Solution, *, states: bool = False) -> dict[str, Any]:
    """`sigma0`, `dof` and `parameters` as JSON values, with None for what is unknown."""
    parameters = records(_columns(solution, states))
    return {"sigma0": _value(solution.sigma0), "dof": solution.dof, "parameters": parameters}


def records(columns: Columns) -> list[dict[str, Any]]:
    """The rows of a table as JSON objects."""
    rows = zip(*(map(_value, each) for each in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def write_json(solution: Solution, path: PathLike, *, states: bool = False) -> None:
    write_document(document(solution, states=states), path)


def write_document(content: dict[str, Any], path: PathLike) -> None:
    with writing(path) as file:
        file.write(f"{json.dumps(content, allow_nan=False)}\n".encode())


def write_csv(solution: Solution, path: PathLike, *, states: bool = False) -> None:
    write_table(_columns(solution, states), path)


def write_table(columns: Columns, path: PathLike) -> None:
    # Quoted, so that a spreadsheet that splits at semicolons finds no formula within a label.
    writer = csv.writer(table := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows(map(safe_cell, row.values()) for row in records(columns))
    with writing(path) as file:
        file.write(table.getvalue().encode(errors="backslashreplace"))


def _columns(solution: Solution, states: bool) -> Columns:
    from blocknorm.solution.columns import parameter_columns
    from blocknorm.solution.solution import fit_of

    return parameter_columns(fit_of(solution), states=True) if states else solution.columns()


def _value(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        if np.isnat(value):
            return None
        seconds = value.astype("datetime64[s]")
        return str(seconds if seconds == value else value)
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def safe_cell(value: Any) -> Any:
    risky = isinstance(value, str) and (value.lstrip().startswith(_FORMULA) or value[:1].isspace())
    return f"'{value}" if risky else value
