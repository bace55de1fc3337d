"""Rounding errors do not pass for information after a gap, and are not imagined in a long one."""

import numpy as np
import pytest

import blocknorm as bn

TURN = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
SKEW = np.array([[1, 2], [0.3, 1]])
TRANSITIONS = {
    "still": np.eye(2),
    "turning": TURN,
    "moving": np.array([[1, 0.1], [0, 1]]),
    "contracting": 0.98 * TURN,
    "fading": 0.9 * TURN,
    "skew": SKEW @ TURN @ np.linalg.inv(SKEW),
    "expanding": 1.02 * TURN,
}


def track(T, links, gain=1.0):
    start, pulse = bn.InitialState(size=len(T)), bn.Pulses(count=links, size=len(T))
    return bn.Chain("track", start=start, inputs=pulse, transition=T, gain=gain)


def absorbed(rng, T, epochs=20):
    """Four rows for each epoch, which all see one trajectory alike: the clocks take it up."""
    epoch = np.arange(4 * epochs) // 4
    along = np.array([np.linalg.matrix_power(T, k) @ [1, 1] for k in epoch])
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    return epoch, along + rng.normal(size=(len(epoch), 1)) * along[:, ::-1] * [1, -1]


@pytest.mark.parametrize("name", TRANSITIONS)
@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize(("tail", "later"), [(3, 0), (40, 0), (0, 30)])
@pytest.mark.filterwarnings("ignore:the equations are ill-conditioned")  # on the way to the refusal
def test_a_defect_outlasts_a_gap(name, unit, tail, later):
    """The gap is the `tail` of the observed chunk, or lies in `later` ones."""
    units = np.array([unit, 1 / unit])
    T, gain = units[:, None] * TRANSITIONS[name] / units, np.diag(units)
    for seed in range(
        8 if name == "fading" else 4
    ):  # the sign of the rounding errors is a matter of chance
        rng = np.random.default_rng(seed)
        epoch, H = absorbed(rng, TRANSITIONS[name])
        y, sigma = rng.normal(size=len(epoch)), rng.uniform(0.003, 0.006, len(epoch))
        chain, clock = track(T, 19 + tail, gain), bn.Clock(count=20)

        neq = bn.NormalEquations(chain, clock)
        neq.observe(y, chain.at(epoch, H / units), clock.at(epoch), sigma=sigma)
        neq.constrain("pulse", sigma=1)
        with pytest.raises(bn.SingularError):
            bn.solve(bn.reduce(neq, "rapid").equations)

        stream = bn.Stream("rapid")
        chunk = stream.chunk(chain, clock)
        chunk.observe(y, chunk.at(chain, epoch, H / units), chunk.at(clock, epoch), sigma=sigma)
        with pytest.raises(bn.SingularError):  # at once, if the gap hides it from the last state
            for k in range(later + 1):
                chunk = stream.chunk(track(T, 3, gain)) if k else chunk
                chunk.constrain("pulse", sigma=1)
                stream.append(chunk)
            stream.solution()


@pytest.mark.parametrize("seen", [1, 5])
@pytest.mark.parametrize("sigma", [1.0, 1e-5])
def test_defects_that_last_long_are_mended_by_late_observations(seen, sigma):
    """In skew coordinates, where a diagonal that is handed on from link to link would explode."""
    rng, stream, chunks = np.random.default_rng(1), bn.Stream("rapid"), 150
    skew = np.eye(6) + 0.7 * rng.normal(size=(6, 6))
    T = skew @ np.linalg.qr(rng.normal(size=(6, 6)))[0] @ np.linalg.inv(skew)
    early, late = rng.normal(size=(seen, 6)), rng.normal(size=(6, 6))
    for k in range(chunks):
        chunk = stream.chunk(track(T, 2))
        for H, state in {0: [(early, 0)], chunks - 1: [(late, 2 * chunks)]}.get(k, []):
            chunk.observe(np.zeros(len(H)), chunk.at("track", state, H), sigma=0.01)
        chunk.constrain("pulse", sigma=sigma)
        stream.append(chunk)

    # The early rows observe the last state too, through all the pulses between.
    noise = 1e-4 * np.eye(seen)
    for _ in range(2 * chunks):
        early = early @ np.linalg.inv(T)
        noise += sigma**2 * early @ early.T
    right = np.linalg.inv(1e4 * late.T @ late + early.T @ np.linalg.solve(noise, early))
    np.testing.assert_allclose(stream.solution().cofactor("track"), right, rtol=1e-5)


@pytest.mark.parametrize("loose", [10, 1000])
def test_states_that_only_tight_rows_know(loose):
    """The velocity is held at -1 and the position at 40, in all three states."""
    pulse, stream = bn.Pulses(count=2, size=1), bn.Stream("sweep pulse; solve")
    links = {"transition": [[1, 1], [0, 1]], "gain": [[0], [1]]}
    chunk = stream.chunk(bn.Chain("track", start=bn.InitialState(size=2), inputs=pulse, **links))
    chunk.constrain(pulse, sigma=loose, mean=-1)
    chunk.constrain("track", sigma=1e-3, mean=[40, -1])
    stream.append(chunk)
    np.testing.assert_allclose(stream.solution()["track"], [[39.5, -1]], rtol=1e-6)
