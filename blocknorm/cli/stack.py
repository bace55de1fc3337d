"""The `stack` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.options import AsJson, Constraints, Matrix, Output
from blocknorm.cli.outputs import check_equations, write_equations


def stack(
    files: Annotated[list[Path], Argument(help="Normal equations, in any formats.")],
    output: Output,
    weight: Annotated[
        list[float] | None, Option(help="A factor on a file's weights. Give one for each file.")
    ] = None,
    ignore_times: Annotated[
        list[str] | None,
        Option(metavar="GROUP", help="Match its blocks by label alone. May be repeated."),
    ] = None,
    matrix: Matrix = None,
    constraints: Constraints = True,
    as_json: AsJson = False,
) -> None:
    """Add normal equations, matching their shared parameters by name."""
    check_equations(output, files)
    if weight and len(weight) != len(files):
        raise bn.InputError(f"give one --weight for each of {len(files)} files, not {len(weight)}")
    equations = [bn.load(file, matrix=matrix, constraints=constraints) for file in files]
    stacked = bn.stack(equations, weights=weight or None, ignore_times=ignore_times or ())
    write_equations(stacked, output, as_json=as_json)
