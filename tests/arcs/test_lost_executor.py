"""An executor that fails at any point gives one of our errors, with its own as the cause."""

import functools
from concurrent.futures import ThreadPoolExecutor

import pytest

import blocknorm as bn
from blocknorm.errors import LibraryError
from tests.arcs.sources import level

SOURCES = [functools.partial(level, k) for k in range(12)]


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    cluster = distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options
    )
    with cluster, distributed.Client(cluster, timeout=2) as client:
        yield client


@pytest.mark.parametrize(("lost", "after"), [("cluster", 3), ("client", 0), ("client", 11)])
def test_dask_ends_in_mid_run(client, lost, after):
    close = client.cluster.close if lost == "cluster" else client.close
    with pytest.raises(bn.ArcError, match="the executor failed") as caught:
        bn.solve_arcs(SOURCES, "auto", client, progress=lambda done, _: done == after and close())
    assert caught.value.__cause__ is not None


@pytest.mark.parametrize(
    ("error", "ours"), [(MemoryError(), bn.MemoryLimitError), (LibraryError(), LibraryError)]
)
def test_what_the_machine_lacks_is_no_bad_arc(error, ours):
    def source():
        raise error

    with ThreadPoolExecutor(1) as pool, pytest.raises(ours):
        bn.solve_arcs([*SOURCES[:2], source], "auto", pool, skip_bad=True)
