"""The `compare` command."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.messages import progress_line
from blocknorm.cli.options import (
    PLAN,
    AsJson,
    Constraints,
    Matrix,
    MemoryLimit,
    Refine,
    Rhs,
    plan_text,
)
from blocknorm.cli.outputs import check_outputs, check_plot, check_suffix, deliver


def compare(
    file: Annotated[
        Path | None, Argument(help="Normal equations. By default a simulated 8 h arc.")
    ] = None,
    plan: Annotated[
        list[str] | None,
        Option("--plan", parser=plan_text, metavar="PLAN", help=f"{PLAN} May be repeated."),
    ] = None,
    covariance: Annotated[
        bool, Option("--covariance", help="Also time all standard deviations.")
    ] = False,
    refine: Refine = False,
    repeats: Annotated[int, Option(help="Take the median of at most so many runs.")] = 5,
    memory_limit: MemoryLimit = None,
    matrix: Matrix = None,
    constraints: Constraints = True,
    rhs: Rhs = None,
    output: Annotated[
        list[Path] | None,
        Option("--output", "-o", help="Write the table as .csv or .json. May be repeated."),
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw it, as .png, .pdf or .svg.")] = None,
    plot_accuracy: Annotated[
        Path | None, Option(help="Draw accuracy against time, in the same formats.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Time several plans on one problem, and see how well they agree."""
    output = output or []
    check_outputs([*output, plot, plot_accuracy], [file, rhs])
    check_plot(plot)
    check_plot(plot_accuracy)
    for path in output:
        check_suffix(path, [".csv", ".json"])
    if file is None and (matrix or rhs or not constraints):
        raise bn.InputError("--matrix, --no-constraints and --rhs need a file to read")
    neq = bn.load(file, matrix=matrix, constraints=constraints, rhs=rhs) if file else None
    with progress_line() as progress:
        comparison = bn.compare(
            neq,
            plan or None,
            covariance=covariance,
            refine=refine,
            repeats=repeats,
            memory_limit=memory_limit,
            progress=progress,
        )
    drawn = {plot: comparison.plot, plot_accuracy: comparison.plot_accuracy}
    pictures = {path: partial(_save, draw) for path, draw in drawn.items() if path}
    result = comparison.summary if as_json else comparison
    deliver(result, {**dict.fromkeys(output, comparison.save), **pictures})


def _save(draw: Callable[[], Any], path: Path) -> None:
    draw().savefig(path, dpi=150)
