"""Fresh pages cost as much as the arithmetic of a day's orbit, so freed ones should be used again.

The GNU C library hands free memory back to the system once there is twice as much of it as in the
largest block freed so far, counting blocks of up to 32 MiB. In a young process that is less than
one iteration needs, and each would then fault all its pages in anew.
"""

from __future__ import annotations

import contextlib
import ctypes
import sys


def keep_freed_pages() -> None:
    """Free one such block, untouched, as any program with a large array does sooner or later."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.malloc.restype = ctypes.c_void_p
            libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(30 * 2**20))))
