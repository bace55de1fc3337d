"""The `reduce` command."""

from typing import Annotated

from typer import Option

import blocknorm as bn
from blocknorm.cli.options import (
    PLAN,
    AsJson,
    Constraints,
    File,
    Matrix,
    MemoryLimit,
    Output,
    Rhs,
    plan_text,
)
from blocknorm.cli.outputs import check_equations, write_equations


def reduce(
    file: File,
    plan: Annotated[
        str,
        Option("--plan", parser=plan_text, metavar="PLAN", help=f"{PLAN} It runs up to its solve."),
    ],
    output: Output,
    memory_limit: MemoryLimit = None,
    matrix: Matrix = None,
    constraints: Constraints = True,
    rhs: Rhs = None,
    as_json: AsJson = False,
) -> None:
    """Eliminate parameters, and write the equations that remain."""
    check_equations(output, [file, rhs])
    neq = bn.load(file, matrix=matrix, constraints=constraints, rhs=rhs)
    write_equations(
        bn.reduce(neq, plan, memory_limit=memory_limit).equations, output, as_json=as_json
    )
