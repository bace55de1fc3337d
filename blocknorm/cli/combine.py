"""The `combine` command."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import blocknorm as bn
from blocknorm.cli.messages import progress_line
from blocknorm.cli.options import (
    AsJson,
    Constraints,
    DatumSorts,
    DatumStations,
    Reference,
    Solutions,
    listed,
)
from blocknorm.cli.outputs import check_outputs, check_plot, check_suffix, deliver


def combine(
    files: Annotated[list[Path], Argument(help="SINEX solutions or normal equations.")],
    helmert: Annotated[int, Option(help="Helmert parameters of each file: 0, 3, 6 or 7.")] = 7,
    epoch: Annotated[
        str | None, Option(metavar="DATE", help="Estimate velocities, and positions at this date.")
    ] = None,
    discontinuities: Annotated[
        list[Path] | None,
        Option(metavar="<path>", help="A file with SOLUTION/DISCONTINUITY. May be repeated."),
    ] = None,
    min_span: Annotated[
        float | None, Option(metavar="YEARS", help="Constrain a velocity that is seen for less.")
    ] = None,
    datum: DatumSorts = None,
    datum_stations: DatumStations = None,
    reference: Reference = None,
    constraints: Constraints = False,
    variances: Annotated[
        bool, Option("--variances", help="Estimate a factor for each file.")
    ] = False,
    threshold: Annotated[
        float, Option(help="The statistic that makes a station an outlier.")
    ] = 5.0,
    reject: Annotated[bool, Option("--reject", help="Drop outliers from their files.")] = False,
    output: Solutions = None,
    helmert_table: Annotated[Path | None, Option(help="Write the Helmert series: .csv.")] = None,
    residual_table: Annotated[Path | None, Option(help="Write the residuals: .csv.")] = None,
    helmert_plot: Annotated[Path | None, Option(help="Draw the Helmert series.")] = None,
    residual_plot: Annotated[Path | None, Option(help="Draw the residuals.")] = None,
    as_json: AsJson = False,
) -> None:
    """Combine solutions into a reference frame."""
    from blocknorm.formats.csv_json import write_document, write_table
    from blocknorm.formats.dispatch import named_format, suffixes

    output, tables, plots = (
        output or [],
        [helmert_table, residual_table],
        [helmert_plot, residual_plot],
    )
    check_outputs([*output, *tables, *plots], [*files, *(discontinuities or []), reference])
    for path in output:
        check_suffix(path, suffixes(solution=True))
    for table, plot in zip(tables, plots, strict=True):
        check_plot(plot)
        if table:
            check_suffix(table, [".csv"])
    if helmert_plot and not helmert:
        raise bn.InputError("with --helmert 0 there is no Helmert series to draw")

    with progress_line() as show:
        frame = bn.combine_solutions(
            files,
            helmert=helmert,
            epoch=epoch,
            discontinuities=discontinuities,
            min_span=min_span,
            datum=listed(datum),
            datum_stations=listed(datum_stations),
            reference=reference,
            constraints=constraints,
            variances=variances,
            threshold=threshold,
            reject=reject,
            progress=lambda done, total: show(
                f"{done} of {total} files{'; adjusting' * (done == total)}"
            ),
        )

    def save(path: Path) -> None:
        if named_format(path) == "json":
            write_document(_document(frame), path)
        else:
            bn.save(frame.solution, path)

    writers: dict[Path | None, Callable[[Path], object]] = {
        **dict.fromkeys(output, save),
        helmert_table: partial(write_table, frame.inputs),
        residual_table: partial(write_table, frame.residuals),
        helmert_plot: lambda path: frame.plot_helmert().savefig(path),
        residual_plot: lambda path: frame.plot_residuals().savefig(path),
    }
    result = _document(frame) if as_json else frame
    deliver(result, {path: write for path, write in writers.items() if path})


def _document(frame: "bn.Frame") -> dict[str, Any]:
    from blocknorm.formats.csv_json import document, records
    from blocknorm.frames.helmert import NAMES

    inputs, names = records(frame.inputs), [name for name in NAMES if name in frame.inputs]
    for each in inputs:
        each["helmert"] = {name: each.pop(name) for name in names}
        each["helmert_std"] = {name: each.pop(f"{name}_std") for name in names}
    bad = frame.residuals["outlier"]
    outliers = records(
        {key: column[bad] for key, column in frame.residuals.items() if key != "outlier"}
    )
    return document(frame.solution) | {
        "inputs": inputs,
        "outliers": outliers,
        "short_spans": [*frame.short_spans],
    }
