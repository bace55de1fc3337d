"""The `explain` command."""

from pathlib import Path
from typing import Annotated

from typer import Option

import blocknorm as bn
from blocknorm.cli.options import AsJson, Constraints, File, Matrix, PlanText, Rhs
from blocknorm.cli.outputs import check_outputs, check_plot, deliver


def explain(
    file: File,
    plan: PlanText = "auto",
    matrix: Matrix = None,
    constraints: Constraints = True,
    rhs: Rhs = None,
    plot: Annotated[
        Path | None, Option(help="Draw N and the plan's fill, as .png, .pdf or .svg.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List a file's groups and what each step of a plan would cost."""
    from blocknorm.printing import Table

    check_outputs([plot], [file, rhs])
    check_plot(plot)
    neq = bn.load(file, matrix=matrix, constraints=constraints, rhs=rhs)
    schedule = bn.analyze(neq, plan)
    fields = "name", "kind", "count", "size"
    groups = [{field: getattr(group, field) for field in fields} for group in neq.groups]
    result: object
    if as_json:
        sizes = {"unknowns": neq.unknowns, "observations": neq.count, "groups": groups}
        costs = {"plan": str(schedule.plan), "flops": schedule.flops, "memory": schedule.memory}
        steps, cheaper = [step._asdict() for step in schedule.steps], schedule.cheaper_plan
        result = {**sizes, **costs, "steps": steps, "cheaper_plan": cheaper and str(cheaper)}
    else:
        count = "an unknown number of" if neq.count is None else f"{neq.count:,}"
        title = f"{neq.unknowns:,} unknowns, {count} observations"
        rows = [[*map(str, group.values())] for group in groups]
        result = f"{Table(title, ['group', 'kind', 'blocks', 'size'], rows).text()}\n\n{schedule}"

    def draw(path: Path) -> None:
        bn.plot_plan(neq, plan).savefig(path, dpi=150)

    deliver(result, {plot: draw} if plot else {})
