"""The processor that code is compiled for: this one, unless Numba has been told of another."""

from __future__ import annotations

from functools import cache

import numba
from llvmlite import binding


@cache
def name_and_features() -> tuple[str, str]:
    name, features = (getattr(numba.config, each, None) for each in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # not every system tells
            features = ""
    return binding.get_host_cpu_name() if name is None else name, features


def has_wide_registers() -> bool:
    """Whether there are 32 registers of eight doubles, as with AVX-512."""
    return "+avx512f" in name_and_features()[1].split(",")
