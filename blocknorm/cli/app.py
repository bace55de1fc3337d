"""The commands, gathered."""

import sys
from typing import Annotated

import typer

import blocknorm as bn
from blocknorm.cli.combine import combine
from blocknorm.cli.compare import compare
from blocknorm.cli.convert import convert
from blocknorm.cli.explain import explain
from blocknorm.cli.messages import remark, reporting, unwritable_output
from blocknorm.cli.options import Command
from blocknorm.cli.orbit import orbit
from blocknorm.cli.paper import paper
from blocknorm.cli.reduce import reduce
from blocknorm.cli.simulate import simulate
from blocknorm.cli.solve import solve
from blocknorm.cli.stack import stack

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain help, since importing Rich would double its time
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in compare, paper, solve, explain, simulate, convert, stack, reduce, combine, orbit:
    app.command(cls=Command)(reporting(command))


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"blocknorm {bn.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Block normal equations and elimination plans for large least-squares problems."""


def main() -> None:
    """Run the command line on `sys.argv`, and exit."""
    try:
        app(prog_name="blocknorm")
    except OSError as error:  # of printing the help or the version, since commands report their own
        remark(f"error: {unwritable_output(error)}")
        sys.exit(1)
