"""The `convert` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.options import AsJson, Constraints, File, Matrix, Rhs
from blocknorm.cli.outputs import check_equations, write_equations


def convert(
    file: File,
    output: Annotated[Path, Argument(help="The file to write: .bneq, .snx or .mtx.")],
    matrix: Matrix = None,
    constraints: Constraints = True,
    rhs: Rhs = None,
    triangle: Annotated[str | None, Option(help="SINEX: the triangle to write, L or U.")] = None,
    as_json: AsJson = False,
) -> None:
    """Write normal equations in another format."""
    check_equations(output, [file, rhs])
    neq = bn.load(file, matrix=matrix, constraints=constraints, rhs=rhs)
    write_equations(neq, output, as_json=as_json, triangle=triangle)
