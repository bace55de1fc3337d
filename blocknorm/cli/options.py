"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

_PREFIXES = " kmgt"


def _bytes(text: str) -> float:
    size = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) *([kmgt]?)b?", text.strip().lower())
    if size is None or not float(size[1]):
        raise BadParameter(f"{text!r} is not a size such as 500MB or 2GB")
    return float(size[1]) * 1000 ** _PREFIXES.index(size[2] or " ")


File = Annotated[Path, Argument(help="Normal equations: .bneq, SINEX, GROOPS or Matrix Market.")]
Output = Annotated[
    Path, Option("--output", "-o", help="The normal equations to write: .bneq, .snx or .mtx.")
]
PlanText = Annotated[str, Option(help="A preset, or a plan's text.")]
Refine = Annotated[bool, Option("--refine", help="Refine from the observations' residuals.")]
MemoryLimit = Annotated[
    float | None, Option(parser=_bytes, metavar="SIZE", help="The most a plan may need, as 2GB.")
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
    str | None,
    Option(metavar="LIST", help="Exact minimum constraints: any of translation,rotation,scale."),
]
DatumStations = Annotated[
    str | None,
    Option(metavar="LIST", help="Their stations: codes or patterns, ^CODE to leave out, or @FILE."),
]
Reference = Annotated[
    Path | None, Option(help="A SINEX file to which they refer, in place of the a priori values.")
]


def listed(text: str | None) -> str | None:
    """The text, or for @FILE that file's."""
    if text is None or not text.startswith("@"):
        return text
    from blocknorm.files import read_text

    return re.sub(r"#.*", "", read_text(text[1:]))
