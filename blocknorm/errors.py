"""Every error and warning of the library."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import ParamSpec, TypeVar

from numpy.linalg import LinAlgError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class BlocknormError(Exception):
    """The base of every error of blocknorm's own.

    Each subclass also derives from the Python or NumPy error that one would expect in its place.
    """


class InputError(BlocknormError, ValueError):
    """An argument has the wrong shape, value or type.

    It is a `ValueError`. For a wrong type it is a `TypeError` too, for an index outside its group
    an `IndexError`, and for an unknown name a `KeyError`. Functions that take equations, groups or
    paths raise it for an argument of another type, whether or not they list that case.
    """


class InputTypeError(InputError, TypeError):
    """An argument has the wrong type."""


class ImmutableError(BlocknormError, AttributeError):
    """An object that cannot change was assigned to."""


class OutOfRangeError(InputError, IndexError):
    """An index points outside its group."""


class UnknownNameError(InputError, KeyError):
    """A name matches no group, label or observation set."""

    __str__ = Exception.__str__  # KeyError would put quotes round the message


class PlanError(InputError):
    """A plan is malformed, or does not fit the equations."""


class FormatError(BlocknormError, ValueError):
    """The content of a file cannot be read, or equations cannot be written in a format."""


class FileError(BlocknormError, OSError):
    """A file cannot be opened or written.

    It is an `OSError`, and a `FileNotFoundError` too if the file or its folder does not exist.
    """


class MissingFileError(FileError, FileNotFoundError):
    """A file or its folder does not exist."""


class MemoryLimitError(BlocknormError, MemoryError):
    """The work is predicted to need more memory than is available or allowed, or has run out."""


class MissingExtraError(BlocknormError, ImportError):
    """An optional dependency is not installed. The message says how to install it."""


class LibraryError(BlocknormError, RuntimeError):
    """Blocknorm, or a library that it builds on, has failed through no fault of the equations."""


class ConvergenceError(BlocknormError, RuntimeError):
    """An iteration, such as that of an orbit or of variance components, does not settle."""


class ArcError(BlocknormError, RuntimeError):
    """In `solve_arcs`, a source raised an error of its own, or the executor could not run it."""


class WorkerMemoryError(MemoryLimitError, ArcError):
    """An executor's worker ran out of memory."""


class PrecisionError(BlocknormError, LinAlgError):
    """The equations have full rank, but this way of solving them loses every digit.

    Another plan, other units, or constraints on the weakest parameters may help.
    """


class UnconvergedBackendError(ConvergenceError, PrecisionError):
    """A user's backend gives answers that do not solve its equations."""


class SingularError(BlocknormError, LinAlgError):
    """The equations leave some combinations of parameters undetermined.

    It is also raised for a normal matrix that is not positive semi-definite. Where no combinations
    could be found, as in that case, `defect` is 0 and the other attributes are empty.

    Attributes
    ----------
    defect : int
        The number of independent undetermined combinations.
    combinations : tuple of dict
        A basis of these combinations. Each maps the names of the groups that it involves to
        coefficients in the group's shape and unit. Adding any multiple of one to a solution fits
        the data equally well. If there are more than 32, this is a sequence that works each out
        when it is asked for.
    groups : tuple of str
        The names of the groups involved.
    """

    def __init__(
        self, message: str, *, combinations: Sequence[dict] = (), groups: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message)
        self.combinations, self.defect = combinations, len(combinations)
        self.groups = groups or tuple(dict.fromkeys(name for each in combinations for name in each))


class BlocknormWarning(UserWarning):
    """The category of every warning that blocknorm gives."""


def prefixed(error: BlocknormError, place: str) -> BlocknormError:
    """The same error, with the place before its message."""
    error.args = (f"{place}: {error}",)
    return error


def memory_errors(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have a function raise our error when an allocation fails that no prediction refused."""

    @functools.wraps(function)
    def guarded(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **keywords)
        except MemoryLimitError:
            raise
        except MemoryError as error:
            raise MemoryLimitError(
                f"out of memory in {function.__name__}. {error}".strip()
            ) from error

    return guarded


@contextlib.contextmanager
def library_errors(library: str, task: str, *passing: type[Exception]) -> Iterator[None]:
    """Turn another library's errors into ours, but for those that are `passing`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (BlocknormError, Warning, *passing)):
            raise
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        # Libraries in C tell of it only in words, such as "SUPERLU_MALLOC fails for buf".
        words = r"(?i)malloc|out ?of ?memory|enough memory|bad_alloc|TooLarge|CholmodOverflow"
        if isinstance(error, MemoryError) or re.search(words, cause):
            raise MemoryLimitError(f"{library} lacks the memory {task} ({cause})") from error
        raise LibraryError(f"{library} failed {task} ({cause})") from error


_gathered: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextlib.contextmanager
def gathering_warnings() -> Iterator[list[str]]:
    """Put this thread's warnings into a list, for a worker whose caller would not see them."""
    token = _gathered.set(messages := list[str]())
    try:
        yield messages
    finally:
        _gathered.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    import inspect

    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BlocknormWarning, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        with library_errors(module, "to load", ImportError):
            return importlib.import_module(module)
    except ImportError as error:
        first = "install SuiteSparse (libsuitesparse-dev) and " if extra == "cholmod" else ""
        package = "scikit-sparse" if extra == "cholmod" else module.partition(".")[0]
        raise MissingExtraError(
            f"{package} is missing: {first}run pip install '.[{extra}]' in blocknorm's folder"
        ) from error
