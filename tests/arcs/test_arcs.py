import functools
import gc
import multiprocessing
import os
import shutil
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import blocknorm as bn
from blocknorm.arcs import arc as arc_module
from tests.arcs import sources as arcs
from tests.problems import SomeBlocks

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def twenty():
    with threadpool_limits(1):  # as on the workers
        return bn.solve_arcs(arcs.sources(20), "rapid")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options)
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture
def reductions(monkeypatch):
    """A list that grows by one with each arc that is really reduced."""
    calls, reduced = [], arc_module.Arc._reduced
    monkeypatch.setattr(arc_module.Arc, "_reduced", lambda *a: calls.append(1) or reduced(*a))
    return calls


def levels(*values):
    return [functools.partial(arcs.level, value) for value in values]


def assert_identical(ours, right):
    assert (ours.sigma0, ours.dof) == (right.sigma0, right.dof)
    assert_array_equal(ours["field"], right["field"])
    assert_array_equal(ours.covariance(), right.covariance())
    assert_array_equal(ours.arc(3).std("orbit"), right.arc(3).std("orbit"))


def assert_joint(solution, joint, indices):
    assert solution.dof == joint.dof
    assert_allclose(solution.sigma0, joint.sigma0, rtol=1e-7)
    assert_allclose(solution["field"], joint["field"], atol=1e-9)
    assert_allclose(solution.covariance(), joint.covariance("field"), rtol=1e-6, atol=1e-16)
    for k in indices:
        arc, names = solution.arc(k), ["clock", "ambiguity", "initial_state", "pulse", "orbit"]
        assert (arc.sigma0, arc.dof) == (solution.sigma0, solution.dof)
        for name in names:
            assert_allclose(arc[name], joint[f"{name}_{k}"], atol=1e-7)
            assert_allclose(arc.std(name), joint.std(f"{name}_{k}"), rtol=1e-6)
        right = joint.covariance("field", *(f"{name}_{k}" for name in names))
        scale = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
        assert_allclose(arc.covariance("field", *names) / scale, right / scale, atol=1e-6)
        assert_allclose(arc.residuals("phase"), joint.residuals(f"phase_{k}"), atol=1e-8)


def test_twenty_arcs_equal_the_joint_solve(twenty):
    assert_joint(twenty, arcs.joint(20), [0, 11, 19])
    assert [group.name for group in twenty.groups] == ["field"]
    assert "SharedSolution of 20 arcs" in repr(twenty)


@pytest.mark.parametrize("plan", ["auto", "literal", "conventional", "superlu", "eliminate pulse"])
def test_local_parameters_that_a_plan_leaves_are_eliminated(plan):
    solution = bn.solve_arcs(arcs.sources(3), plan)
    assert [group.name for group in solution.groups] == ["field"]
    assert_joint(solution, arcs.joint(3), [1])


def test_pools_give_the_same_bits(twenty, tmp_path, monkeypatch):
    paths = [tmp_path / f"{k}.bneq" for k in range(20)]
    for source, path in zip(arcs.sources(20), paths, strict=True):
        bn.save(source(), path)
    with threadpool_limits(1), ThreadPoolExecutor(3) as pool:
        assert_identical(bn.solve_arcs(arcs.sources(20), "rapid", pool), twenty)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_identical(bn.solve_arcs(paths, "rapid", pool), twenty)
        with pytest.raises(bn.ArcError, match=r"executor failed at arc 0.*lambda"):
            bn.solve_arcs([lambda: arcs.level(1)], "rapid", pool, skip_bad=True)


def test_dask_gives_the_same_bits_and_sums_on_the_cluster(twenty, client, monkeypatch):
    monkeypatch.setattr("blocknorm.arcs.partial_sum.added", None)  # in this process only
    seen = []
    solution = bn.solve_arcs(arcs.sources(20), "rapid", client, progress=lambda *n: seen.append(n))
    assert_identical(solution, twenty)
    assert seen == [(done, 20) for done in range(21)]
    assert bn.solve_arcs(levels(3), "rapid", client)["level"] == pytest.approx(3)


def test_dask_names_bad_arcs_and_keeps_a_folder(client, tmp_path):
    sources = [*levels(1), tmp_path / "absent.bneq", *levels(5)]
    with pytest.raises(FileNotFoundError, match=r"arc 1 \(.*absent.bneq\)"):
        bn.solve_arcs(sources, "rapid", client)
    with pytest.warns(bn.BlocknormWarning, match="absent"):
        solution = bn.solve_arcs(sources, "rapid", client, skip_bad=True, folder=tmp_path)
    assert solution["level"] == pytest.approx(3)
    assert len(list(tmp_path.iterdir())) == 2


def test_dask_survives_the_end_of_a_worker(twenty, client, tmp_path):
    sources = [functools.partial(arcs.logged, k, tmp_path, fatal=k == 12) for k in range(20)]
    solution = bn.solve_arcs(sources, "rapid", client)
    builders = {int(path.name.partition("-")[2]) for path in tmp_path.glob("12-*")}
    assert len(builders) == 2 and os.getpid() not in builders
    assert_identical(solution, twenty)


@pytest.mark.parametrize("threads", [0, 2])
def test_the_caller_holds_few_arcs_at_a_time(threads, monkeypatch):
    alive, most, part = weakref.WeakSet(), [], arc_module.Arc.part

    def tracked(arc):
        alive.add(made := part(arc))
        return made

    monkeypatch.setattr(arc_module.Arc, "part", tracked)
    gc.collect()
    with ThreadPoolExecutor(threads or 1) as pool:
        sources, pool = levels(*range(100)), pool if threads else None
        solution = bn.solve_arcs(
            sources, "rapid", pool, progress=lambda *_: most.append(len(alive))
        )
    assert max(most) <= 2 * threads + 2
    assert solution["level"] == pytest.approx(49.5)
    assert (solution.equations.names, solution.equations.metadata) == (("arcs",), {})


def test_arcs_with_other_blocks_and_a_priori_values_and_a_source_of_constraints():
    def arc(labels, apriori, heights):
        site = bn.Group("site", labels=labels, apriori=apriori)
        neq = bn.NormalEquations(site, clock := bn.Clock(count=1))
        neq.observe(np.subtract(heights, apriori), site.at([0, 1]), clock.at(0))
        return neq

    def datum():
        neq = bn.NormalEquations(bn.Group("site", labels=["A"], apriori=10.0))
        neq.constrain("site", sigma=1, name="datum")
        return neq

    sources = [lambda: arc(["A", "B"], [9, 9], [1, 3]), lambda: arc(["C", "B"], [0, 5], [7, 2])]
    with pytest.raises(bn.SingularError, match="site"):
        bn.solve_arcs(sources, "rapid")
    solution = bn.solve_arcs([*sources, datum], "rapid")
    assert_allclose(solution.estimate("site"), [10, 12, 17])
    assert_allclose(solution.arc(-2).estimate("site"), [17, 12])
    assert_allclose(solution.arc(1)["clock"], [-10])


def raising():
    raise KeyError("no data")


def singular():
    neq = bn.NormalEquations(clock := bn.Clock(count=2), bn.Group("level"))
    neq.observe([1.0], clock.at(0), clock.at(1))
    return neq


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        (raising, bn.ArcError, r"arc 1 \(raising\): its source raised KeyError"),
        (singular, bn.SingularError, r"arc 1 \(singular\): .*rank defect"),
        (lambda: None, TypeError, "arc 1: its source returned NoneType"),
        (__file__, bn.FormatError, r"arc 1 \(.*test_arcs.py\)"),
    ],
)
def test_a_bad_arc_is_named_and_left_out_only_on_request(source, error, message):
    sources = [*levels(1), source, *levels(5)]
    with pytest.raises(error, match=message):
        bn.solve_arcs(sources, "rapid")
    with pytest.warns(bn.BlocknormWarning, match=message):
        solution = bn.solve_arcs(sources, "rapid", skip_bad=True)
    assert (solution["level"], solution.dof) == (pytest.approx(3), 3)
    assert list(solution.skipped) == [1]
    assert solution.arc(2)["clock"] == pytest.approx(4 / 3)
    with pytest.raises(bn.InputError, match="left out"):
        solution.arc(1)
    with pytest.raises(bn.InputError, match="every arc is bad"):
        bn.solve_arcs([source, source], "rapid", skip_bad=True)


def test_arcs_that_do_not_fit_together_are_named():
    def wider():
        return bn.NormalEquations(bn.Group("level", size=2))

    with pytest.raises(bn.InputError, match=r"arc 2 \(wider\) does not fit arc 0 to arc 1"):
        bn.solve_arcs([*levels(1, 2), wider], "rapid")


def test_eliminating_a_shared_group_warns():
    with pytest.warns(bn.BlocknormWarning, match="shared group 'level'"):
        solution = bn.solve_arcs(levels(1, 5), "eliminate level")
    assert solution.arc(1)["level"] == pytest.approx(5)


def test_a_source_that_has_changed_is_not_recovered():
    values = [1, 5]
    solution = bn.solve_arcs([lambda: arcs.level(values[0]), *levels(5)], "rapid")
    values[0] = 1.001
    with pytest.raises(bn.InputError, match="arc 0: its source now gives other equations"):
        solution.arc(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bn.solve_arcs("a.bneq", "rapid"), "sequence of paths"),
        (lambda: bn.solve_arcs([], "rapid"), "at least one"),
        (lambda: bn.solve_arcs([arcs.level(1)], "rapid"), "source 0 must be a path"),
        (lambda: bn.solve_arcs(levels(1), "rapid", 4), "executor must be"),
        (lambda: bn.solve_arcs(levels(1), "rapid", progress=True), "progress must be"),
        (lambda: bn.solve_arcs(levels(1), "eliminate clok"), "arc 0: .*unknown group 'clok'"),
        (lambda: bn.solve_arcs(levels(1), "rapid").arc(1), "no arc 1"),
        (lambda: bn.solve_arcs(levels(1), "rapid").arc("a"), "integer"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(bn.InputError, match=message):
        call()


def test_an_interrupted_run_resumes(tmp_path, reductions):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bn.solve_arcs(arcs.sources(5), "rapid", folder=tmp_path, progress=interrupt)
    resumed = bn.solve_arcs(arcs.sources(5), "rapid", folder=tmp_path)
    assert len(reductions) == 5
    assert_identical(resumed, bn.solve_arcs(arcs.sources(5), "rapid"))


@pytest.mark.parametrize("suffix", [".bneq", ".mtx"])
def test_a_changed_file_or_plan_is_noticed(suffix, tmp_path, reductions):
    paths = [tmp_path / f"{k}{suffix}" for k in range(2)]

    def run(plan="rapid", order=1):
        reductions.clear()
        solution = bn.solve_arcs(paths[::order], plan, folder=tmp_path / "kept")
        return round(solution["level"].item(), 9), len(reductions)

    for path, value in zip(paths, (1, 5), strict=True):
        bn.save(arcs.level(value), path)
    assert [run(), run(), run(order=-1)] == [(3, 2), (3, 0), (3, 0)]
    stamp = paths[0].stat()
    bn.save(arcs.level(3), paths[0])
    os.utime(paths[0], ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert [run(), run("eliminate clock")] == [(4, 1), (4, 2)]
    for path in (tmp_path / "kept").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert [run(), run()] == [(4, 2), (4, 0)]


def test_a_callable_is_called_again_unless_it_has_a_fingerprint(tmp_path):
    calls = []

    def source():
        calls.append(1)
        return arcs.level(len(calls))

    def run():
        return round(bn.solve_arcs([source], "rapid", folder=tmp_path)["level"].item(), 9)

    assert [run(), run()] == [1, 2]
    source.fingerprint = "day 1"
    assert [run(), run()] == [3, 3]
    source.fingerprint = "day 1, screened again"
    assert run() == 4
    with pytest.raises(bn.InputError, match="each needs its own"):
        bn.solve_arcs([source, source], "rapid", folder=tmp_path)


def test_what_a_folder_cannot_do_is_refused(tmp_path):
    with pytest.raises(bn.PlanError, match="__repr__"):
        bn.solve_arcs(levels(1), bn.Plan(SomeBlocks("clock", 0)), folder=tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(bn.FileError, match="file"):
        bn.solve_arcs(levels(1), "rapid", folder=tmp_path / "file", skip_bad=True)


def test_a_folder_of_version_1_is_used(tmp_path, reductions):
    def lost():
        raise AssertionError

    lost.fingerprint = "level 5"
    shutil.copytree(STORED / "arcs", tmp_path, dirs_exist_ok=True)
    solution = bn.solve_arcs([tmp_path / "level1.bneq", lost], "rapid", folder=tmp_path / "kept")
    assert not reductions
    assert (solution["level"], solution.dof) == (pytest.approx(3), 3)
    assert solution.vpv == pytest.approx(4 + 16 / 3)
    assert solution.arc(0)["clock"] == pytest.approx(-4 / 3)
