"""Options that several commands share."""

import contextlib
import copy
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option
from typer.core import TyperCommand, TyperOption

import blocknorm as bn


class Command(TyperCommand):
    """An option that is a list adds up when it is repeated. Any other may have only one value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # The parser would keep only the last value, so a twin that keeps them all goes first.
        twin = copy.copy(self)
        twin.params = [copy.copy(each) for each in self.params]
        for option in _single(twin):
            option.multiple = True
        given, _, _ = twin.make_parser(ctx).parse_args([*args])
        for option in _single(self):
            _check_repeats(ctx, option, given.get(option.name or "", []))
        return super().parse_args(ctx, args)


def _single(command: TyperCommand) -> list[TyperOption]:
    return [p for p in command.params if isinstance(p, TyperOption) and not p.multiple]


def _check_repeats(ctx: Any, option: TyperOption, texts: list[Any]) -> None:
    if len({*texts}) < 2:
        return
    first, *others = (_meaning(option.name, option.process_value(ctx, text)) for text in texts)
    if any(each != first for each in others):
        raise BadParameter("it is given more than once, with different values", ctx, option)


def _meaning(name: str | None, value: Any) -> object:
    """What is the same however an option's value is spelt."""
    from blocknorm.arguments import times
    from blocknorm.plan.plan import as_plan

    if isinstance(value, tuple):
        return [_meaning(name, each) for each in value]
    with contextlib.suppress(bn.BlocknormError):  # what cannot be read is compared as it is
        if name == "plan":
            return as_plan(value)
        if name in ("start", "epoch"):
            return times.one(value, name)
    if name in ("matrix", "triangle", "dynamics"):
        return value.strip().lower()
    if not isinstance(value, str | Path):
        return value
    try:  # some versions of Typer convert numbers and paths only later
        return float(str(value))
    except ValueError:
        return Path(value).absolute()


def _bytes(text: str) -> float | None:
    from blocknorm.arguments import words

    try:
        return words.size(text, "it")
    except bn.InputError as error:
        raise BadParameter(str(error)) from None


def plan_text(given: str) -> str:
    try:
        return bn.files.read_text(given[1:]) if given.startswith("@") else given
    except bn.BlocknormError as error:
        raise BadParameter(str(error)) from None


File = Annotated[Path, Argument(help="Normal equations: .bneq, SINEX, GROOPS or Matrix Market.")]
Output = Annotated[
    Path, Option("--output", "-o", help="The normal equations to write: .bneq, .snx or .mtx.")
]
PLAN = "A preset, a plan's text, or @FILE."
PlanText = Annotated[str, Option("--plan", parser=plan_text, metavar="PLAN", help=PLAN)]
Refine = Annotated[bool, Option("--refine", help="Refine from the observations' residuals.")]
MemoryLimit = Annotated[
    float | None, Option(parser=_bytes, metavar="SIZE", help="The most a plan may need, as 2GiB.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON and nothing else.")]
Matrix = Annotated[
    str | None, Option(help="SINEX: which matrix to read: normal, covariance or diagonal.")
]
Constraints = Annotated[bool, Option(help="SINEX: keep the file's a priori constraints.")]
Rhs = Annotated[Path | None, Option(help="Matrix Market: the right-hand side to read.")]
Solutions = Annotated[
    list[Path] | None,
    Option("--output", "-o", help="Write the solution: .csv, .json or .snx. May be repeated."),
]
DatumSorts = Annotated[
    list[str] | None,
    Option(
        metavar="LIST",
        help="Exact minimum constraints: any of translation,rotation,scale. May be repeated.",
    ),
]
DatumStations = Annotated[
    list[str] | None,
    Option(
        metavar="LIST",
        help="Their stations: codes or patterns, ^CODE to leave out, or @FILE. May be repeated.",
    ),
]
Reference = Annotated[
    Path | None, Option(help="A SINEX file to which they refer, in place of the a priori values.")
]


def listed(texts: list[str] | None) -> str | None:
    """The lists of a repeated option as one. @FILE stands for the list in that file."""
    from blocknorm.files import read_text

    if not texts:
        return None
    return ",".join(
        re.sub(r"#.*", "", read_text(text[1:])) if text.startswith("@") else text for text in texts
    )
