"""Free memory under the limits of a batch job, in made-up trees of /proc and /sys."""

import types

import numpy as np
import pytest

import blocknorm as bn
from blocknorm import memory
from blocknorm.size_limits import check_dense

resource = pytest.importorskip("resource")

MACHINE = 10**12
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "36 32 0:33 {} {} rw,relatime - cgroup cgroup rw,cpu,memory\n"


@pytest.fixture
def limits(monkeypatch):
    limits = dict.fromkeys([resource.RLIMIT_AS, resource.RLIMIT_DATA], resource.RLIM_INFINITY)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits[kind], resource.RLIM_INFINITY))
    return limits


@pytest.fixture
def write(tmp_path, monkeypatch, limits):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: types.SimpleNamespace(available=MACHINE))

    def write(folder, prefix="memory.", **files):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (tmp_path / folder / f"{prefix}{name}").write_text(f"{text}\n")

    return write


def test_with_no_limits_or_garbled_ones_the_machine_decides(write):
    assert memory.free_bytes() == MACHINE
    write("proc/self", "", cgroup="?\n0::/", mountinfo="- cgroup2", status="VmSize:")
    write("sys/fs/cgroup", max="", current="many", stat="anon\nfile x")
    assert memory.free_bytes() == MACHINE


def test_rlimits_less_what_is_in_use(write, limits):
    write("proc/self", "", status="Name:\tpython\nVmSize:\t     300 kB\nVmData:\t     100 kB")
    limits[resource.RLIMIT_AS] = 1000 * 1024
    assert memory.free_bytes() == 700 * 1024
    limits[resource.RLIMIT_DATA] = 500 * 1024
    assert memory.free_bytes() == 400 * 1024
    limits[resource.RLIMIT_AS] = 200 * 1024
    assert memory.free_bytes() == 0


@pytest.mark.parametrize("mounts", [V2, ""])
def test_version_2_takes_the_tightest_ancestor(write, mounts):
    write("proc/self", "", cgroup="0::/batch/job:7/step", mountinfo=mounts)
    write("sys/fs/cgroup/batch/other", max=1, current=0)
    write("sys/fs/cgroup/batch/job:7/step", max="max", current=100)
    stat = "anon 400\nfile 480\nshmem 180\nactive_file 100\ninactive_file 200\nslab_reclaimable 20"
    write("sys/fs/cgroup/batch/job:7", max=1000, current=900, stat=stat)
    assert memory.free_bytes() == 420
    write("sys/fs/cgroup/batch", max=5000, current=4700)
    assert memory.free_bytes() == 300


def test_version_1_beside_version_2(write):
    mounts = V2 + V1.format("/", r"/my\040groups")
    write("proc/self", "", cgroup="5:pids:/other\n4:cpu,memory:/job/step\n0::/", mountinfo=mounts)
    write("my groups/other", limit_in_bytes=1)
    write("my groups/job/step", limit_in_bytes=2**63 - 4096, usage_in_bytes=100)
    stat = "inactive_file 1\ntotal_inactive_file 200\ntotal_active_file 50"
    write("my groups/job", limit_in_bytes=1000, usage_in_bytes=700, stat=stat)
    assert memory.free_bytes() == 550


def test_a_container_sees_its_own_cgroup_at_the_top(write):
    mounts = V1.format("/docker/a", "/sys/fs/cgroup/memory")
    write("proc/self", "", cgroup="4:memory:/docker/a", mountinfo=mounts)
    write("sys/fs/cgroup/memory", limit_in_bytes=1000, usage_in_bytes=100)
    assert memory.free_bytes() == 900
    write("sys/fs/cgroup/memory", stat="hierarchical_memory_limit 600")
    assert memory.free_bytes() == 500


def test_plans_covariances_and_readers_obey_a_cgroup(write):
    group = bn.Group("x", count=4000)
    neq = bn.NormalEquations(group)
    neq.observe(np.ones(4000), group.at(np.arange(4000)))
    write("sys/fs/cgroup", max=10**9, current=9 * 10**8)
    solution = bn.solve(neq)
    for work in lambda: bn.solve(neq, "solve dense"), solution.covariance:
        with pytest.raises(bn.MemoryLimitError, match=r"needs? about"):
            work()
    with pytest.raises(bn.MemoryLimitError, match=r"only 100 MB"):
        check_dense(4000, "a file")
