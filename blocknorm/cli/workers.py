"""Where many arcs are reduced."""

import contextlib
from collections.abc import Iterator
from typing import Any

import blocknorm as bn

_PATIENCE = 10  # seconds in which a scheduler must answer


@contextlib.contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Any]:
    """An executor for `solve_arcs`: a Dask client, a pool of processes, or None for this one."""
    if scheduler is not None and jobs is not None:
        raise bn.InputError("give --jobs or --scheduler, not both")
    if scheduler is not None:
        client = _client(scheduler)
        try:
            yield client
        finally:
            with contextlib.suppress(Exception):  # a lost scheduler must not hide the outcome
                client.close()
    elif jobs is not None and jobs > 1:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        # Not forked, which is unsafe once BLAS has threads.
        with ProcessPoolExecutor(jobs, get_context("spawn"), _start_worker) as pool:
            yield pool
    else:
        yield None


def _client(address: str) -> Any:
    from blocknorm.errors import import_extra

    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_PATIENCE)
    except Exception as error:
        raise bn.InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from error


def _start_worker() -> None:
    """One BLAS thread, since the jobs already fill the cores; and warnings as the command's."""
    import warnings

    import scipy.linalg  # noqa: F401  (only a BLAS that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    from blocknorm.cli.messages import show_warning

    threadpool_limits(1)
    warnings.showwarning = show_warning
