"""The sizes that a file may claim, checked before anything is allocated."""

from __future__ import annotations

from blocknorm.errors import FormatError, MemoryLimitError
from blocknorm.model.memory import free_bytes

MAX_PARAMETERS = 50_000_000


def check_parameters(count: int, where: object) -> None:
    if count > MAX_PARAMETERS:
        raise FormatError(f"{where}: a size of {count} is over the limit of {MAX_PARAMETERS:,}")


def check_dense(order: int, where: object) -> None:
    """Refuse a dense matrix that would not fit twice: readers cut it into tiles."""
    needed, available = 16 * order**2, free_bytes()
    if needed > available:
        raise MemoryLimitError(
            f"{where}: a dense matrix of {order} parameters needs {needed / 1e9:.1f} GB, "
            f"over the limit of {available / 1e9:.1f} GB that is available"
        )
