"""The `solve` command."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.messages import progress_line, remark
from blocknorm.cli.options import (
    AsJson,
    Constraints,
    DatumSorts,
    DatumStations,
    Matrix,
    MemoryLimit,
    PlanText,
    Reference,
    Refine,
    Rhs,
    Solutions,
    listed,
)
from blocknorm.cli.outputs import check_outputs, check_suffix, deliver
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
    variances: Annotated[
        bool, Option("--variances", help="Arcs: estimate a variance factor for each.")
    ] = False,
    datum: DatumSorts = None,
    datum_stations: DatumStations = None,
    reference: Reference = None,
    output: Solutions = None,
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
    from blocknorm.formats.dispatch import holds_states, suffixes

    output = output or []
    check_outputs(output, [*files, rhs, reference])
    for path in output:
        check_suffix(path, suffixes(solution=True))

    constrain = _datum(listed(datum), listed(datum_stations), reference)
    reading: dict[str, Any] = {"matrix": matrix, "constraints": constraints, "rhs": rhs}
    if len(files) == 1 and not (jobs or scheduler or folder or skip_bad or variances):
        neq = constrain(bn.load(files[0], **reading))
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
                constrain=constrain,
                variances=variances,
            )
        if not solution.groups:
            remark("warning: the arcs share no parameters; solve a file by itself for its own")

    def save(path: Path) -> None:
        bn.save(solution, path, states=states and holds_states(path))

    factors = getattr(solution, "variance_factors", {}).items()
    inputs = [{"name": str(files[k]), "variance_factor": factor} for k, factor in factors]
    result: object
    if as_json:
        result = document(solution, states=states) | ({"inputs": inputs} if inputs else {})
    else:
        lines = [f"variance factor of {files[k]}: {factor:.4g}" for k, factor in factors]
        result = "\n".join([str(solution), *lines])
    deliver(result, dict.fromkeys(output, save))


def _datum(
    sorts: str | None, stations: str | None, reference: Path | None
) -> Callable[["bn.NormalEquations"], "bn.NormalEquations"]:
    if sorts is stations is reference is None:
        return lambda neq: neq
    from blocknorm.frames.datum import Datum

    datum = Datum.of("translation,rotation" if sorts is None else sorts, stations, reference)

    def constrain(neq: "bn.NormalEquations") -> "bn.NormalEquations":
        if "constraint_code" in neq.metadata.get("sinex", ()):
            remark("warning: a datum can bend a constrained solution: see --no-constraints")
        return datum.added_to(neq)

    return constrain


def _source(file: Path, reading: dict[str, Any]) -> Any:
    """By its absolute path, since a cluster's workers have other working folders."""
    if reading["constraints"] and reading["matrix"] is None:
        return file.absolute()
    source: Any = partial(bn.load, file.absolute(), **reading)
    source.__name__ = str(file)  # for messages
    return source
