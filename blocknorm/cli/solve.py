"""The `solve` command."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.messages import print_json, progress_line, remark
from blocknorm.cli.options import AsJson, Constraints, Matrix, MemoryLimit, PlanText, Refine, Rhs
from blocknorm.cli.outputs import check_outputs, check_suffix, write_all
from blocknorm.cli.workers import workers


def solve(
    files: Annotated[list[Path], Argument(help="Normal equations, in any formats.")],
    plan: PlanText = "auto",
    refine: Refine = False,
    memory_limit: MemoryLimit = None,
    matrix: Matrix = None,
    constraints: Constraints = True,
    rhs: Rhs = None,
    jobs: Annotated[int | None, Option(min=1, help="Arcs: so many processes.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Arcs: a Dask cluster's scheduler.")
    ] = None,
    folder: Annotated[
        Path | None, Option(help="Arcs: keep them here when reduced, to resume from.")
    ] = None,
    skip_bad: Annotated[bool, Option("--skip-bad", help="Arcs: leave out bad ones.")] = False,
    output: Annotated[
        list[Path] | None,
        Option("--output", "-o", help="Write the solution: .csv, .json or .snx. May be repeated."),
    ] = None,
    states: Annotated[
        bool, Option("--states", help="CSV and JSON: also list the states of chains.")
    ] = False,
    sigma0: Annotated[
        float | None, Option(help="Scale standard deviations by this a priori value.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Solve one file, or many arcs for their shared parameters."""
    from blocknorm.formats.csv_json import document
    from blocknorm.formats.dispatch import suffixes

    output = output or []
    check_outputs(output, [*files, rhs])
    for path in output:
        check_suffix(path, suffixes(solution=True))

    reading: dict[str, Any] = {"matrix": matrix, "constraints": constraints, "rhs": rhs}
    if len(files) == 1 and not (jobs or scheduler or folder or skip_bad):
        neq = bn.load(files[0], **reading)
        solution = bn.solve(neq, plan, refine=refine, sigma0=sigma0, memory_limit=memory_limit)
    elif refine or memory_limit or rhs or sigma0 is not None:
        raise bn.InputError(
            "--refine, --sigma0, --memory-limit and --rhs are for one file, not for arcs"
        )
    else:
        sources = [_source(file, reading) for file in files]
        with workers(jobs, scheduler) as executor, progress_line() as show:
            solution = bn.solve_arcs(
                sources,
                plan,
                executor,
                folder=folder,
                skip_bad=skip_bad,
                progress=lambda done, total: show(f"{done} of {total} arcs"),
            )
        if not solution.groups:
            remark("warning: the arcs share no parameters; solve a file by itself for its own")

    def save(path: Path) -> None:
        bn.save(solution, path, states=states and ".snx" not in path.name.lower()[-7:])

    write_all(dict.fromkeys(output, save))
    if as_json:
        print_json(document(solution, states=states))
    else:
        typer.echo(solution)


def _source(file: Path, reading: dict[str, Any]) -> Any:
    """By its absolute path, since a cluster's workers have other working folders."""
    if reading["constraints"] and reading["matrix"] is None:
        return file.absolute()
    source: Any = partial(bn.load, file.absolute(), **reading)
    source.__name__ = str(file)  # for messages
    return source
