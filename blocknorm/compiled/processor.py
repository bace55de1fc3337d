"""The levels of processor that code is built for, and the best one that this machine has."""

from __future__ import annotations

import os
import platform
import sysconfig
from functools import cache
from typing import NamedTuple

from numpy._core._multiarray_umath import __cpu_features__

from blocknorm.errors import LibraryError

_AVX2 = "AVX2 FMA3"
_AVX512 = f"{_AVX2} AVX512F AVX512CD AVX512BW AVX512DQ AVX512VL"
_NEEDS = {"avx512": _AVX512, "avx2": _AVX2, "sse2": "", "neon": ""}  # by NumPy's names


class Target(NamedTuple):
    level: str
    windows: bool = False  # it has a way of its own to call functions; macOS has that of Linux
    checked: bool = False  # whether every index is held against its array's bounds

    def __str__(self) -> str:
        return "-".join([self.level, *(name for name in self._fields[1:] if getattr(self, name))])


def targets_of(system: str) -> list[Target]:
    """For a platform such as `linux_x86_64` or `win_amd64`, the best first."""
    if system.endswith(("x86_64", "amd64")):
        return [Target(level, system.startswith("win")) for level in ("avx512", "avx2", "sse2")]
    if system.endswith(("aarch64", "arm64")) and not system.startswith("win"):
        return [Target("neon")]
    raise LibraryError(f"blocknorm runs on x86-64 and on 64-bit Arm, but not on {system}")


def this_platform() -> str:
    """A Python for macOS may hold the code of two processors."""
    return sysconfig.get_platform().replace("universal2", platform.machine())


@cache
def this_target() -> Target:
    has, targets = __cpu_features__, targets_of(this_platform())
    usable = {t.level: t for t in targets if all(map(has.get, _NEEDS[t.level].split()))}
    level = os.environ.get("BLOCKNORM_PROCESSOR", "").lower() or next(iter(usable))
    if level not in usable:
        raise LibraryError(
            f"BLOCKNORM_PROCESSOR is {level}, but here it may be {', '.join(usable)}"
        )
    checked = os.environ.get("BLOCKNORM_BOUNDSCHECK", "0") not in ("", "0")
    return usable[level]._replace(checked=checked)
