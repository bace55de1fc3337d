"""The sizes that a file may have or declare, checked before anything is allocated."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from blocknorm.errors import FormatError, MemoryLimitError
from blocknorm.memory import allowed_bytes
from blocknorm.printing import in_units

MAX_BYTES = 64e9  # SINEX with the covariances of 70,000 parameters; an ITRF takes several GB
MAX_PARAMETERS = 50_000_000
_PER_PARAMETER = 80  # bytes of vectors and indices; the costliest reader, Matrix Market, takes 72

# A small file must not keep us unpacking. Text shrinks some 10 times, and gzip shrinks nothing more
# than 1,032 times, so whatever `save` has packed will open.
_MAX_RATIO = 1100
_AT_ANY_RATIO = 250e6  # bytes


def check_bytes(size: int, stored: int, where: object, *, passed: int = 0) -> None:
    """For content of at least this size, out of a file that has `stored` bytes.

    `passed` is the size of an archive's other files, which were unpacked and dropped.
    """
    if size + passed > MAX_BYTES:
        raise FormatError(f"{where}: the content is over the limit of {in_units(MAX_BYTES, 'B')}")
    if size + passed > max(_MAX_RATIO * stored, _AT_ANY_RATIO):
        raise FormatError(
            f"{where}: the file unpacks to over {_MAX_RATIO:,} times its {in_units(stored, 'B')}, "
            "which is the limit; if you trust it, unpack it yourself"
        )
    # What is made of a file takes about as much again.
    check_memory(2 * size, f"a content of {in_units(size, 'B')} or more", where)


def check_parameters(count: int, where: object) -> None:
    if count > MAX_PARAMETERS:
        raise FormatError(f"{where}: a size of {count} is over the limit of {MAX_PARAMETERS:,}")
    check_memory(_PER_PARAMETER * count, f"a size of {count}", where)


def check_dense(order: int, where: object) -> None:
    """Refuse a dense matrix that would not fit twice: readers cut it into tiles."""
    check_memory(16 * order**2, f"a dense matrix of {order} parameters", where)


def check_memory(needed: int, what: str, where: object) -> None:
    available = allowed_bytes(needed)
    if needed > available:
        raise MemoryLimitError(
            f"{where}: {what} needs {in_units(needed, 'B')} of memory, "
            f"and only {in_units(available, 'B')} are free"
        )


@contextlib.contextmanager
def memory_for(path: object) -> Iterator[None]:
    """Name the file if an allocation fails that no check has refused."""
    try:
        yield
    except MemoryLimitError:
        raise
    except MemoryError as error:
        raise MemoryLimitError(f"{path}: the memory ran out while reading it") from error
