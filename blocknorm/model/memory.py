"""How much memory there is: on the machine, and under the limits of a batch job or a container."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from blocknorm.arguments import checks

_SURELY = 2**26  # bytes that need no asking
_NO_LIMIT = 2**62
_ROOT = Path("/")

# For each version of cgroups: the files of the limit and the usage, and the lines of memory.stat
# that count in the usage but are given back on demand.
_CGROUP_FILES = {
    "cgroup": ("limit_in_bytes", "usage_in_bytes", ("total_active_file", "total_inactive_file")),
    "cgroup2": ("max", "current", ("active_file", "inactive_file", "slab_reclaimable")),
}
_USUAL_MOUNTS = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]


def allowed_bytes(needed: float, memory_limit: float | None = None) -> float:
    """The lesser of the caller's limit and what is free. Small needs skip asking the system."""
    limit = checks.memory_limit(memory_limit) or math.inf
    return limit if needed <= _SURELY else min(limit, free_bytes())


def free_bytes() -> float:
    """What this process can still take, under the tightest of its limits."""
    import psutil

    try:
        available = psutil.virtual_memory().available
    except OSError:  # a sandbox may have no /proc
        available = math.inf
    return max(0, min([available, *_left_by_rlimits(), *_left_by_cgroups()]))


def _left_by_rlimits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    status = _numbers(_ROOT / "proc/self/status")
    for kind, used in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - 1024 * status.get(used, 0)


def _left_by_cgroups() -> Iterator[int]:
    for version, folder, innermost in _cgroups():
        limit_file, usage_file, reclaimable = _CGROUP_FILES[version]
        own = _number(folder / f"memory.{limit_file}")
        if (own is None or own > _NO_LIMIT) and (version == "cgroup2" or not innermost):
            continue  # the statistics are slow to read
        stat = _numbers(folder / "memory.stat")
        usage = _number(folder / f"memory.{usage_file}") or 0
        held = max(0, usage - sum(stat.get(name, 0) for name in reclaimable))
        # Version 1 also tells the limit of the ancestors that a container hides.
        limits = own, stat.get("hierarchical_memory_limit")
        yield from (limit - held for limit in limits if limit is not None)


def _cgroups() -> Iterator[tuple[str, Path, bool]]:
    """The folders of this process's memory cgroups and of their ancestors.

    Each comes with its version, and whether it is the process's own.
    """
    own = {}
    for controllers, path in re.findall(r"(?m)^\d+:(.*?):(/.*)", _text(_ROOT / "proc/self/cgroup")):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for version, top, mount in [*_mounts()] or _USUAL_MOUNTS:
        path = own.get(version, PurePosixPath(top))
        if path.is_relative_to(top) and ".." not in (below := path.relative_to(top)).parts:
            for each in below, *below.parents:
                yield version, _ROOT / mount.lstrip("/") / each, each == below


def _mounts() -> Iterator[tuple[str, str, str]]:
    """For each mount of memory cgroups: the version, the cgroup at its top, and where it is."""
    line = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for top, mount, version, options in re.findall(line, _text(_ROOT / "proc/self/mountinfo")):
        if version == "cgroup2" or "memory" in options.split(","):
            yield version, _unescaped(top), _unescaped(mount)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _number(path: Path) -> int | None:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else None


def _numbers(path: Path) -> dict[str, int]:
    return {name: int(n) for name, n in re.findall(r"(?m)^(\w+):?[ \t]+(\d+)", _text(path))}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
