"""The files that commands write."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import blocknorm as bn
from blocknorm.cli.messages import print_result, remark

PICTURES = ".png", ".pdf", ".svg"


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse before the work what would fail, or do harm, after it."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise bn.InputError(f"cannot write {path}: it is also an input or another output")
        if not path.resolve().parent.is_dir():
            raise bn.FileError(f"cannot write {path}: its folder does not exist")
        taken.add(path.resolve())


def check_suffix(path: Path, suffixes: Sequence[str], *, packed: bool = True) -> None:
    name = path.name.lower()
    if not (name.removesuffix(".gz") if packed else name).endswith(tuple(suffixes)):
        raise bn.InputError(f"cannot write {path}: the name must end in {', '.join(suffixes)}")


def check_plot(path: Path | None) -> None:
    from blocknorm.errors import import_extra

    if path:
        check_suffix(path, PICTURES, packed=False)
        import_extra("matplotlib.figure", "plot")


def deliver(result: object, writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Print a result, if there is one, and write files. None appears unless all that succeeds."""
    from blocknorm.files import replacing, together

    with together():
        for path, write in writers.items():
            foreign = path.suffix.lower() in PICTURES  # Matplotlib writes in place
            with replacing(path) if foreign else contextlib.nullcontext(path) as target:
                write(target)
        if result is not None:
            print_result(result)


def check_equations(path: Path, inputs: Iterable[Path | None]) -> None:
    from blocknorm.formats.dispatch import suffixes

    check_outputs([path], inputs)
    check_suffix(path, suffixes(solution=False))


def write_equations(
    neq: "bn.NormalEquations", path: Path, *, as_json: bool, triangle: str | None = None
) -> None:
    summary = {"output": str(path), "unknowns": neq.unknowns, "observations": neq.count}
    deliver(summary if as_json else None, {path: partial(bn.save, neq, triangle=triangle)})
    remark(f"wrote {path}: {neq.unknowns:,} unknowns")
