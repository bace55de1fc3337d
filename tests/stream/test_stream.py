import copy
import gc
import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import blocknorm as bn
from blocknorm.orbit.simulation import SimulatedArc
from tests.stream.streams import PLAN, Recording, feed_orbit, simulated

PLANS = [
    PLAN,
    "sweep pulse clock carry ambiguity",
    "sweep orbit; sweep zenith carry ambiguity; eliminate clock; solve superlu",
]


def check_current(stream, problem):
    """Assert that the stream's solution is the dense one, or that neither exists."""
    N, b = problem.normals()
    if np.linalg.matrix_rank(N) < len(N):
        with pytest.raises(bn.SingularError):
            stream.solution()
        return
    Q, solution = np.linalg.inv(N), stream.solution()
    vpv = sum((A @ Q @ b - l) @ P @ (A @ Q @ b - l) for A, l, P in problem.sets.values())
    dof = sum(len(l) for _, l, _ in problem.sets.values()) - len(N)
    assert solution.dof == dof
    names = ["ambiguity", "orbit", "zenith", "field", "offset"]
    E = np.vstack([problem.basis[k][stream.indices(k)].reshape(-1, len(N)) for k in names])
    close = {"rtol": 1e-7, "atol": 1e-12 * np.linalg.cond(N)}
    assert_allclose(np.concatenate([solution[k].ravel() for k in names]), E @ Q @ b, **close)
    assert_allclose(solution.cofactor(*names), E @ Q @ E.T, **close)
    assert_allclose(solution.sigma0, np.sqrt(vpv / dof) if dof else np.nan, rtol=1e-8)


@pytest.mark.parametrize("seed", range(18))
def test_every_chunk_and_the_backward_pass_equal_the_dense_solve(seed, tmp_path):
    recording = Recording(seed)
    stream = bn.Stream(PLANS[seed % 3], history=tmp_path if seed % 2 else True)
    for first, last in recording.spans():
        recording.feed(stream, first, last)
        if last:
            check_current(stream, recording.problem(last))
    problem, solution = recording.problem(recording.epochs), stream.smooth()
    problem.check(solution)
    for ours, right in zip(solution.groups, problem.neq.groups, strict=True):
        assert (ours.name, ours.kinds, ours.labels) == (right.name, right.kinds, right.labels)
        assert_array_equal(ours.times, right.times)
        assert_array_equal(ours.apriori, right.apriori)


def test_chains_that_are_not_observed_yet_gain_no_information():
    recording = Recording(1, first_seen=5)
    recording.sets[:] = recording.epochs
    stream = bn.Stream(history=True)
    for epoch in range(5):
        recording.feed(stream, epoch, epoch + 1)
    assert stream.indices("orbit")[0] > 0
    assert np.isnan(stream.solution()["orbit"]).all()
    recording.feed(stream, 5, 12)
    with pytest.warns(bn.BlocknormWarning, match="nothing touches"):
        batch = bn.solve(recording.problem(12).neq)
    with pytest.warns(bn.BlocknormWarning, match="nothing touches"):
        solution = stream.smooth()
    assert solution.dof == batch.dof
    assert_array_equal(solution.untouched["clock"], range(5))
    for group in batch.groups:
        assert_allclose(solution[group], batch[group], atol=1e-8)
        assert_allclose(solution.std(group), batch.std(group), rtol=1e-7)


@pytest.mark.parametrize("epochs", [1, 7, 120])
def test_a_simulated_orbit_equals_the_batch(epochs):
    d, stream = simulated(2), bn.Stream(history=True)
    for first in range(0, 240, epochs):
        feed_orbit(stream, d, first, min(first + epochs, 240))
    batch = bn.solve(SimulatedArc(d, {}).equations(), "rapid")
    current, smoothed = stream.solution(), stream.smooth()
    assert current.dof == smoothed.dof == batch.dof
    assert_allclose([current.sigma0, smoothed.sigma0], batch.sigma0, rtol=1e-9)
    assert_allclose(current["orbit"][0], batch["orbit"][-1], atol=1e-8)
    assert_allclose(current.covariance("orbit"), batch.covariance_blocks("orbit")[-1], rtol=1e-6)
    for group in batch.groups:
        assert_allclose(smoothed[group], batch[group], atol=1e-7)
        assert_allclose(smoothed.std(group), batch.std(group), rtol=1e-7)
    assert_allclose(smoothed.columns()["std"], batch.columns()["std"], rtol=1e-7)
    assert_allclose(smoothed.residuals("phase").std(), batch.residuals("phase").std(), rtol=1e-8)


def test_one_epoch_is_no_error_until_a_solution_is_asked_for():
    d, stream = simulated(1), bn.Stream()
    feed_orbit(stream, d, 0, 1)
    with pytest.raises(bn.SingularError, match="orbit"):
        stream.solution()
    feed_orbit(stream, d, 1, 120)
    assert 0.9 < stream.solution().sigma0 < 1.1


def test_sigma0_survives_clocks_and_ambiguities_of_many_kilometres():
    d, rng = simulated(2), np.random.default_rng(0)
    right = bn.solve(SimulatedArc(d, {}).equations()).sigma0
    clock = rng.normal(0, 3e5, 240)[d["phase_clock"]]
    d["code_misclosure"] = d["code_misclosure"] + clock
    d["phase_misclosure"] = d["phase_misclosure"] + clock
    d["phase_misclosure"] += rng.normal(0, 1e6, 999)[d["phase_ambiguity"]]
    stream = bn.Stream()
    for first in range(0, 240, 10):
        feed_orbit(stream, d, first, first + 10)
    assert_allclose(stream.solution().sigma0, right, rtol=1e-5)


@pytest.mark.parametrize("on_disk", [False, True])
def test_memory_does_not_grow(on_disk, tmp_path):
    d, held = simulated(2), []
    stream = bn.Stream(history=tmp_path if on_disk else False)
    tracemalloc.start()
    try:
        for first in range(0, 240, 4):
            feed_orbit(stream, d, first, first + 4)
            if first in (76, 236):
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 60_000  # the 40 chunks between hold 900 kB
    assert len(stream.indices("ambiguity")) == 0


def test_a_solution_does_not_change_as_the_stream_goes_on():
    recording, stream = Recording(3), bn.Stream(history=True)
    recording.feed(stream, 0, 7)
    early, twin = stream.smooth(), copy.copy(stream)
    recording.feed(stream, 7, 12)
    recording.feed(twin, 7, 9)
    recording.problem(9).check(twin.smooth())
    recording.problem(7).check(early)
    recording.problem(12).check(stream.smooth())


def test_groups_may_come_late_and_stay_away():
    stream, level = bn.Stream(history=True), bn.Group("level")
    chunk = stream.chunk(bn.Clock(count=1))
    chunk.observe([1.0, 3.0], chunk.at("clock", 0))
    stream.append(chunk)
    chunk = stream.chunk(level, bn.Ambiguity(count=2))
    assert (chunk.indices("clock"), chunk.indices("ambiguity")) == (range(1, 1), range(2))
    chunk.constrain("ambiguity", sigma=1, mean=[5, 6])
    chunk.end(bn.Ambiguity, 0)
    stream.append(chunk)
    chunk = stream.chunk(bn.Ambiguity(count=1))
    chunk.constrain("ambiguity", sigma=1, mean=7)  # the new block alone
    chunk.observe([10.0], level.at(0), chunk.at("ambiguity", 1))
    stream.append(chunk)
    assert stream.indices("ambiguity").tolist() == [1, 2]
    assert_allclose(stream.solution()["ambiguity"], [6, 7])
    solution = stream.smooth()
    assert_allclose(
        np.r_[solution["clock"], solution["ambiguity"], solution[level]], [2, 5, 6, 7, 4]
    )
    assert (solution.dof, solution.vpv) == (1, pytest.approx(2))
    assert "3 chunks, 6 observations, 3 open" in repr(stream)


def singular(stream, recording):
    chunk = stream.chunk(bn.Clock(times=[6.0, 7.0], apriori=0))
    chunk.observe([1.0], chunk.at("clock", 6), chunk.at("clock", 7))
    stream.append(chunk)


def twice(stream, recording):
    other = bn.Stream()
    chunk = recording.chunk(other, 0, 6)
    other.append(chunk)
    other.append(chunk)


def overflow(stream, recording):
    chunk = stream.chunk()
    chunk.observe([1e200], chunk.at("zenith", stream.indices("zenith"), 1e200))
    stream.append(chunk)


def foreign_term(stream, recording):
    stream.chunk().observe([1.0], stream.chunk().at("ambiguity", 0))


def ended_pass(stream, recording):
    stream.chunk().at("ambiguity", np.flatnonzero(recording.sets < 6)[0])


BAD = {
    r"chunk 1 is refused: .*\n.*clock\[6\], clock\[7\]": singular,
    "it is in already": twice,
    "chunk 1 is refused: .*overflow": overflow,
    "must come from this chunk": foreign_term,
    "that block has ended": ended_pass,
    "the plan does not carry it": lambda s, r: s.chunk().at("clock", 2),
    "outside the group's 6 blocks": lambda s, r: s.chunk().at("clock", 6),
    "moved on to state": lambda s, r: s.chunk().at("orbit", 0),
    "open only until": lambda s, r: s.chunk().constrain("orbit_start", sigma=1),
    "only carried blocks": lambda s, r: s.chunk().end("field", 0),
    "must be finite": lambda s, r: s.chunk().observe([np.nan], r.globals[0].at(0)),
    "must be positive": lambda s, r: s.chunk().constrain("field", sigma=0),
    "is global": lambda s, r: s.chunk(bn.Group("field", count=5)),
    "differ in their times": lambda s, r: s.chunk(bn.Clock(count=1, apriori=0)),
    "differ in their size": lambda s, r: s.chunk(bn.Ambiguity(size=2)),
    "must always come together": lambda s, r: s.chunk(bn.Pulses("orbit_in", size=2)),
    "no chain in another": lambda s, r: s.chunk(bn.Group("orbit")),
    "this chunk's at": lambda s, r: s.chunk(c := r.groups(6, 7)[0]).observe([1.0], c.at(0)),
    "expected a chunk": lambda s, r: s.append(bn.NormalEquations()),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_chunk_is_refused_and_the_stream_goes_on(message):
    recording, stream = Recording(3), bn.Stream(history=True)
    recording.feed(stream, 0, 6)
    with pytest.raises(bn.BlocknormError, match=message):
        BAD[message](stream, recording)
    recording.feed(stream, 6, 12)
    recording.problem(12).check(stream.smooth())


def test_what_a_stream_cannot_do_is_refused():
    with pytest.raises(bn.PlanError, match="cannot run 'auto'"):
        bn.Stream("auto")
    with pytest.raises(bn.PlanError, match="sweeps 'orbit'"):
        feed_orbit(
            bn.Stream("eliminate clock; sweep pulse carry ambiguity orbit"), simulated(1), 0, 9
        )
    with pytest.raises(bn.PlanError, match="sweeps 'orbit'"):
        stream = bn.Stream("conventional")
        stream.append(stream.chunk(*Recording(3).groups(0, 6)))
    with pytest.raises(bn.InputError, match="needs the history"):
        bn.Stream().smooth()
    with pytest.raises(TypeError, match="history must be"):
        bn.Stream(history=3)


def test_an_empty_stream_has_an_empty_solution():
    stream = bn.Stream(history=True)
    assert stream.solution().dof == stream.smooth().dof == 0
    stream.append(stream.chunk())
    assert stream.smooth().groups == ()


def test_rows_that_are_not_kept_leave_no_residuals():
    stream = bn.Stream(history=True)
    chunk = stream.chunk(bn.Clock(count=1))
    chunk.observe([1.0, 3.0], chunk.at("clock", 0), keep=False, name="code")
    stream.append(chunk)
    assert_allclose(stream.smooth().std("clock"), 1)
    with pytest.raises(bn.InputError, match="keep=False"):
        stream.smooth().residuals("code")
    with pytest.raises(KeyError, match="the names are 'code'"):
        stream.smooth().residuals("phase")


@pytest.mark.parametrize(("early", "links"), [(0, 0), (0, 3), (1, 3)])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_errors_are_no_information_after_a_gap(early, links, seed):
    def walk(count):
        pulse = bn.Pulses(count=count, size=1)
        return bn.Chain("walk", start=bn.InitialState(size=1), inputs=pulse, gain=1)

    stream, rng = bn.Stream(history=True), np.random.default_rng(seed)
    chunk = stream.chunk(walk(early), bn.Clock(count=10))  # the clocks take up all of the walk
    terms = chunk.at("walk", 0, 0.3), chunk.at("clock", np.arange(50) // 5)
    chunk.observe(rng.normal(size=50), *terms, sigma=rng.uniform(1, 2, 50))
    chunk.constrain("pulse", sigma=1)
    stream.append(chunk)
    for _ in range(2):
        chunk = stream.chunk(walk(links))
        chunk.constrain("pulse", sigma=1)
        stream.append(chunk)
    assert np.isnan(stream.solution()["walk"]).all()
    with pytest.raises(bn.SingularError, match="walk"):
        stream.smooth()
    chunk = stream.chunk()
    chunk.observe([5.0], chunk.at("walk", early + 2 * links))
    stream.append(chunk)
    assert_allclose(stream.smooth()["walk"], 5)


def test_an_orbit_is_predicted_through_a_day_without_data():
    d, stream = simulated(25), bn.Stream()
    feed_orbit(stream, d, 0, 120)
    for first in range(59, 1499, 6):
        links = slice(first, first + 6)
        pulse = bn.Pulses(times=d["pulse_time"][links])
        matrices = {key: d[key][links] for key in ("gain", "transition")}
        chunk = stream.chunk(bn.Chain("orbit", start=bn.InitialState(), inputs=pulse, **matrices))
        chunk.constrain(pulse, sigma=1e-5, mean=d["pulse_prior_mean"][links])
        stream.append(chunk)
        if first == 59:
            early = stream.solution()
            x, Q = early["orbit"][0], early.cofactor("orbit")
    for k in range(65, 1499):
        T, B = d["transition"][k], d["gain"][k]
        x, Q = T @ x + B @ d["pulse_prior_mean"][k], T @ Q @ T.T + 1e-10 * B @ B.T
    late = stream.solution()
    assert (late.dof, late.sigma0) == (early.dof, pytest.approx(early.sigma0))
    assert_allclose(late["orbit"][0], x, atol=1e-5)
    assert_allclose(late.cofactor("orbit").diagonal(), Q.diagonal(), rtol=1e-6)


def test_an_epoch_may_be_split_if_clocks_are_carried(tmp_path):
    stream = bn.Stream("sweep pulse carry clock", history=True)
    chunk = stream.chunk(bn.Clock(labels=["noon"], apriori=10))
    chunk.observe([1.0], chunk.at("clock", 0))
    stream.append(chunk)
    chunk = stream.chunk()
    chunk.observe([3.0], chunk.at("clock", 0))
    chunk.end("clock", 0)
    stream.append(chunk)
    bn.save(stream.smooth(), tmp_path / "solution.json")
    (row,) = json.loads((tmp_path / "solution.json").read_text())["parameters"]
    assert (row["label"], row["estimate"], row["std"]) == (
        "noon",
        pytest.approx(12),
        pytest.approx(1),
    )
    with pytest.raises(bn.InputError, match="never holds its whole"):
        stream.smooth().equations  # noqa: B018


def test_a_long_stream_does_not_pile_up_imagined_rounding_errors():
    d, stream = simulated(36, sampling=10), bn.Stream("rapid")
    for first in range(0, len(d["clock_time"]), 360):
        feed_orbit(stream, d, first, first + 360)
    batch = bn.solve(SimulatedArc(d, {}).equations(), "rapid")
    assert_allclose(stream.solution()["orbit"][0], batch["orbit"][-1], atol=1e-7)
