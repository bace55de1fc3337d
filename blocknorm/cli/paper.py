"""The `paper` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from blocknorm.cli.messages import progress_line
from blocknorm.cli.options import AsJson
from blocknorm.cli.outputs import check_outputs, check_plot, deliver


def paper(
    repeats: Annotated[int, Option(help="Take the median of at most so many solves.")] = 10,
    plot: Annotated[Path | None, Option(help="Draw the figures, as .png, .pdf or .svg.")] = None,
    as_json: AsJson = False,
) -> None:
    """Repeat the paper's table 1 and figures 1 and 2, with CHOLMOD's best case."""
    from blocknorm.comparison.paper import experiment, report
    from blocknorm.plots.paper import plot_experiment

    check_outputs([plot], [])
    check_plot(plot)
    with progress_line() as progress:
        results = experiment(repeats, progress)

    def draw(path: Path) -> None:
        plot_experiment(results).savefig(path, dpi=130)

    deliver(results if as_json else report(results), {plot: draw} if plot else {})
