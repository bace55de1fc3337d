"""A solution as a table of its parameters, in CSV or JSON."""

from __future__ import annotations

import csv
import io
import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from blocknorm.files import PathLike, writing

if TYPE_CHECKING:
    from blocknorm.solution.solution import Solution

_FORMULA = tuple("=+-@＝＋－＠")  # what makes a spreadsheet run a cell


def document(solution: Solution, *, states: bool = False) -> dict[str, Any]:
    """`sigma0`, `dof` and `parameters` as JSON values, with None for what is unknown."""
    columns = _columns(solution, states)
    rows = zip(*columns.values(), strict=True)
    parameters = [dict(zip(columns, row, strict=True)) for row in rows]
    return {"sigma0": _value(solution.sigma0), "dof": solution.dof, "parameters": parameters}


def write_json(solution: Solution, path: PathLike, *, states: bool = False) -> None:
    content = json.dumps(document(solution, states=states), allow_nan=False) + "\n"
    with writing(path) as file:
        file.write(content.encode())


def write_csv(solution: Solution, path: PathLike, *, states: bool = False) -> None:
    columns, table = _columns(solution, states), io.StringIO()
    # Quoted, so that a spreadsheet that splits at semicolons finds no formula within a label.
    writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows(zip(*(map(safe_cell, each) for each in columns.values()), strict=True))
    with writing(path) as file:
        file.write(table.getvalue().encode(errors="backslashreplace"))


def _columns(solution: Solution, states: bool) -> dict[str, list[Any]]:
    from blocknorm.solution.columns import parameter_columns
    from blocknorm.solution.solution import fit_of

    columns = parameter_columns(fit_of(solution), states=True) if states else solution.columns()
    return {name: list(map(_value, column)) for name, column in columns.items()}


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
