"""Families of problems, each with the plans that an expert might write for it.

`size` scales a problem. The partials are random where only the structure matters.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import blocknorm as bn

ORDERED = ("solve by minimum_fill", "solve by dissection")


def arc(size, *, pulse_minutes=1, timed=False, clock="white", systems=1, field=0):
    """The paper's arc, and what a researcher would add to it."""
    d, rng = bn.orbit.simulate(hours=24 * size, pulse_minutes=pulse_minutes).arrays, _rng()
    passes, times = d["phase_ambiguity"], d["clock_time"]
    first = np.full(passes.max() + 1, np.inf)
    np.minimum.at(first, passes, times[d["phase_clock"]])
    ambiguity = bn.Ambiguity(times=first) if timed else bn.Ambiguity(count=len(first))
    links = {"gain": d["gain"], "transition": d["transition"]}
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=bn.Pulses(times=d["pulse_time"]), **links
    )
    receiver = _walk("receiver", times) if clock == "chain" else bn.Clock(times=times)
    biases = [bn.Clock(f"system{k}", times=times) for k in range(1, systems)]
    gravity = [bn.Group("field", count=field)] if field else []
    neq = bn.NormalEquations(receiver, ambiguity, orbit, *biases, *gravity)
    for kind, sigma in ("phase", 0.008), ("code", 1.0):
        epoch = d[f"{kind}_clock"]
        terms = [orbit.at(d[f"{kind}_interval"], d[f"{kind}_partial"]), receiver.at(epoch)]
        terms += [ambiguity.at(passes)] if kind == "phase" else []
        system = np.arange(len(epoch)) % systems
        terms += [bias.at(epoch, 1.0 * (system == k)) for k, bias in enumerate(biases, 1)]
        terms += [each.design(rng.normal(size=(len(epoch), field))) for each in gravity]
        neq.observe(d[f"{kind}_misclosure"], *terms, sigma=sigma)
    neq.constrain("pulse", sigma=1e-5)
    for bias in biases:
        neq.constrain(bias, sigma=10.0)
    if clock == "chain":
        neq.constrain(receiver.inputs, sigma=1.0)
    return bn.constrain_relative(neq, receiver, sigma=1.0) if clock == "tied" else neq


def satellites(size, *, count, epochs):
    """Each has its own orbit, clock and passes, and ranges to the next one in a ring."""
    rng, at = _rng(), np.arange(4 * max(int(epochs * size) // 4, 8))
    links = {"gain": np.eye(6, 3, k=-3), "transition": np.eye(6) + 120 * np.eye(6, k=3)}
    epoch, parts = np.repeat(at, 8), []

    def partials(epoch):
        line = rng.normal(size=(len(epoch), 3))
        return np.hstack([line, line * 30.0 * (epoch % 4)[:, None]])

    for k in range(count):
        passes, pulse = _passes(rng, len(at)), bn.Pulses(f"pulse{k}", times=30.0 * at[4::4])
        orbit = bn.Chain(f"orbit{k}", start=bn.InitialState(f"start{k}"), inputs=pulse, **links)
        clock = bn.Clock(f"clock{k}", times=30.0 * at)
        parts.append((orbit, clock, bn.Ambiguity(f"pass{k}", count=passes.max() + 1), passes))
    neq = bn.NormalEquations(*(group for part in parts for group in part[:3]))
    for k, (orbit, clock, ambiguity, passes) in enumerate(parts):
        terms, line = (orbit.at(epoch // 4, partials(epoch)), clock.at(epoch)), partials(at)
        neq.observe(rng.normal(size=len(epoch)), *terms)
        neq.observe(rng.normal(0, 0.01, len(epoch)), *terms, ambiguity.at(passes), sigma=0.01)
        ends = orbit.at(at // 4, line), parts[k - 1][0].at(at // 4, -line)
        neq.observe(rng.normal(0, 0.001, len(at)), *ends, sigma=0.001)
        neq.constrain(orbit.inputs, sigma=1e-4)
    return neq


def gnss_network(size, *, stations=12, satellites=16):
    """Static receivers with a wet delay that walks, and clocks of both ends at each epoch."""
    rng, at = _rng(), np.arange(12 * max(int(24 * size), 3))
    station, epoch = bn.Stations(count=stations), np.repeat(at, 8)
    sender = bn.Clock("sender", times=np.repeat(300.0 * at, satellites))
    parts = []
    for k in range(stations):
        passes = _passes(rng, len(at))
        own = (
            bn.Clock(f"clock{k}", times=300.0 * at),
            bn.Ambiguity(f"pass{k}", count=passes.max() + 1),
        )
        parts.append((_walk(f"wet{k}", 300.0 * at[::12]), *own, passes))
    neq = bn.NormalEquations(station, sender, *(group for part in parts for group in part[:3]))
    for k, (wet, clock, ambiguity, passes) in enumerate(parts):
        seen = epoch * satellites + 2 * (np.arange(len(epoch)) % 8) + (passes + k) % 2
        terms = [station.at(0 * epoch + k, rng.normal(size=(len(epoch), 3))), sender.at(seen, -1)]
        terms += [wet.at(epoch // 12, rng.uniform(1, 5, len(epoch))), clock.at(epoch)]
        neq.observe(rng.normal(size=len(epoch)), *terms)
        neq.observe(rng.normal(0, 0.01, len(epoch)), *terms, ambiguity.at(passes), sigma=0.01)
        neq.constrain(wet.inputs, sigma=0.01)
    neq.constrain(sender, sigma=1.0)
    return neq


def tied_walks(size):
    """Two chains without times, each observed by itself and against the other."""
    rng, at = _rng(), np.arange(int(3000 * size))
    walks = [
        bn.Chain(f"walk{k}", start=bn.Group(f"start{k}", size=3), inputs=inputs, gain=np.eye(3))
        for k, inputs in enumerate(bn.Pulses(f"pulse{k}", count=len(at) - 1) for k in range(2))
    ]
    neq, line = bn.NormalEquations(*walks), rng.normal(size=(len(at), 3))
    neq.observe(rng.normal(size=len(at)), walks[0].at(at, line), walks[1].at(at, -line))
    for walk in walks:
        neq.observe(rng.normal(size=(len(at), 3)), walk.at(at))
        neq.constrain(walk.inputs, sigma=1.0)
    return neq


def kinematic(size):
    """A position and a clock at each epoch, and no chain."""
    rng, at = _rng(), np.arange(int(2880 * size))
    passes, epoch = _passes(rng, len(at)), np.repeat(at, 8)
    position, clock = bn.Group("position", size=3, times=30.0 * at), bn.Clock(times=30.0 * at)
    ambiguity = bn.Ambiguity(count=passes.max() + 1)
    neq = bn.NormalEquations(position, clock, ambiguity)
    terms = position.at(epoch, rng.normal(size=(len(epoch), 3))), clock.at(epoch)
    neq.observe(rng.normal(size=len(epoch)), *terms)
    neq.observe(rng.normal(0, 0.01, len(epoch)), *terms, ambiguity.at(passes), sigma=0.01)
    return neq


def bundle(size):
    rng, points = _rng(), int(8000 * size)
    camera, point = bn.Group("camera", count=50, size=6), bn.Group("point", count=points, size=3)
    seen = (rng.integers(0, 50, (points, 1)) + np.arange(4)).ravel() % 50
    terms = [camera.at(seen, rng.normal(size=(len(seen), 2, 6)))]
    terms += [point.at(np.arange(len(seen)) // 4, rng.normal(size=(len(seen), 2, 3)))]
    neq = bn.NormalEquations(camera, point)
    neq.observe(rng.normal(size=(len(seen), 2)), *terms)
    return neq


def levelling(size):
    grid = np.arange(int(150 * size**0.5) ** 2).reshape(int(150 * size**0.5), -1)
    i, j = np.append(grid[1:], grid[:, 1:]), np.append(grid[:-1], grid[:, :-1])
    neq = bn.NormalEquations(height := bn.Group("height", count=grid.size))
    neq.observe(_rng().normal(size=len(i)), height.at(i), height.at(j, -1))
    neq.observe([0.0], height.at(0))
    return neq


def _rng():
    return np.random.default_rng(0)


def _walk(name, times):
    steps = bn.Group(f"{name}_step", times=times[1:])
    return bn.Chain(name, start=bn.Group(f"{name}_start"), inputs=steps, gain=1)


def _passes(rng, epochs):
    """For eight channels at each epoch, the number of the pass, which lasts 60 epochs."""
    epoch, channel = np.divmod(np.arange(8 * epochs), 8)
    turn = (epoch + rng.integers(0, 60, 8)[channel]) // 60
    return np.unique(8 * turn + channel, return_inverse=True)[1]


class Family(NamedTuple):
    make: Callable[[float], bn.NormalEquations]
    plans: tuple[str, ...]  # beside the two orderings


_ARC = "rapid", "sweep pulse carry clock ambiguity; solve", "eliminate clock; solve by minimum_fill"
_WET = " ".join(f"wet{k}_step" for k in range(12))
FAMILIES = {
    "the paper's arc": Family(arc, _ARC),
    "15-minute pulses": Family(partial(arc, pulse_minutes=15), _ARC),
    "timed ambiguities": Family(partial(arc, timed=True), _ARC),
    "a clock that is a chain": Family(
        partial(arc, clock="chain"), ("sweep pulse receiver_step carry ambiguity; solve",)
    ),
    "a clock with relative constraints": Family(
        partial(arc, clock="tied"), (*_ARC[1:], "sweep clock pulse carry ambiguity; solve")
    ),
    "three GNSS": Family(partial(arc, systems=3), _ARC),
    "a gravity field": Family(partial(arc, field=100), _ARC),
    "a formation": Family(partial(satellites, count=3, epochs=2880), _ARC),
    "100 satellites": Family(partial(satellites, count=100, epochs=120), _ARC),
    "a GNSS network": Family(
        gnss_network,
        (
            f"eliminate clock; sweep {_WET} carry ambiguity; solve",
            f"sweep clock {_WET} carry ambiguity; solve",
            _ARC[2],
        ),
    ),
    "walks without times": Family(tied_walks, ("sweep pulse; solve",)),
    "a kinematic orbit": Family(
        kinematic,
        ("sweep clock position carry ambiguity; solve", "eliminate clock position; solve"),
    ),
    "bundle adjustment": Family(bundle, ("eliminate point; solve dense", "eliminate point; solve")),
    "a levelling net": Family(levelling, ()),
}
