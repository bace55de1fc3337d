"""What commands say. Results go to standard output, and all else to standard error."""

import contextlib
import functools
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import typer

import blocknorm as bn


def print_result(result: object) -> None:
    """A dict as JSON, and anything else as its text."""
    try:
        typer.echo(json.dumps(result, allow_nan=False) if isinstance(result, dict) else result)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        _silence_output()
    except OSError as error:
        raise unwritable_output(error) from error


def unwritable_output(error: OSError) -> "bn.FileError":
    _silence_output()
    return bn.FileError(f"cannot write to standard output: {error.strerror or error}")


def _silence_output() -> None:
    """Drop what is left for standard output, or Python would try it again as it exits."""
    with open(os.devnull, "w") as nowhere, contextlib.suppress(io.UnsupportedOperation):
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def remark(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A function that shows progress: in one line that a terminal rewrites, else line by line."""
    if not sys.stderr.isatty():
        yield remark
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    # With no thread to refresh it, it cannot disturb what is being timed.
    with Live(console=Console(stderr=True), auto_refresh=False, transient=True) as live:
        yield lambda line: live.update(Text(line), refresh=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command's errors and warnings as plain messages."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # names may have any letters
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", bn.BlocknormWarning)
                warnings.showwarning = show_warning
                command(**options)
        except (bn.BlocknormError, OSError) as error:
            remark(f"error: {error}")
            raise typer.Exit(1) from None
        except MemoryError as error:
            remark(f"error: out of memory. {error}".rstrip())
            raise typer.Exit(1) from None

    return run


def show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    remark(f"warning: {' '.join(str(message).split())}")
