"""Arcs that share parameters, and their joint problem, made without stacking anything."""

import functools
import os
import time
from pathlib import Path

import numpy as np

import blocknorm as bn

FIELD = bn.Group("field", count=7)


def add_arc(seed, suffix=""):
    """The groups of a simulated half hour, and a function that observes them."""
    d = bn.orbit.simulate(hours=0.5, pulse_minutes=3, seed=seed).arrays
    clock = bn.Clock(f"clock{suffix}", times=d["clock_time"])
    ambiguity = bn.Ambiguity(f"ambiguity{suffix}", count=len(d["ambiguity_prn"]))
    pulse = bn.Pulses(f"pulse{suffix}", times=d["pulse_time"])
    start = bn.InitialState(f"initial_state{suffix}")
    links = {"gain": d["gain"], "transition": d["transition"]}
    orbit = bn.Chain(f"orbit{suffix}", start=start, inputs=pulse, **links)
    A = np.random.default_rng(seed).normal(size=(len(d["phase_clock"]), 7))

    def observe(neq):
        terms = orbit.at(d["phase_interval"], d["phase_partial"]), clock.at(d["phase_clock"])
        more = ambiguity.at(d["phase_ambiguity"]), FIELD.design(A)
        phase = d["phase_misclosure"] + A @ np.arange(7)
        neq.observe(phase, *terms, *more, sigma=0.008, name=f"phase{suffix}")
        neq.observe(d["code_misclosure"], *terms, sigma=1.0, name=f"code{suffix}")
        neq.constrain(pulse, sigma=1e-5, mean=d["pulse_prior_mean"])

    return (clock, ambiguity, orbit), observe


def simulated(seed):
    groups, observe = add_arc(seed)
    observe(neq := bn.NormalEquations(*groups, FIELD))
    return neq


def sources(count):
    return [functools.partial(simulated, seed) for seed in range(count)]


def joint(count):
    arcs = [add_arc(seed, f"_{seed}") for seed in range(count)]
    neq = bn.NormalEquations(FIELD, *(group for groups, _ in arcs for group in groups))
    for _, observe in arcs:
        observe(neq)
    return bn.solve(neq, "conventional")


def level(value):
    """Two readings, `value` - 1 and + 1, of a shared level plus an offset that is tied to 0."""
    shared, offset = bn.Group("level"), bn.Clock(count=1)
    neq = bn.NormalEquations(shared, offset)
    neq.observe([value - 1.0, value + 1.0], shared.at(0), offset.at(0))
    neq.constrain(offset, sigma=1)
    return neq


def logged(seed, folder, fatal=False):
    """Note which process builds the arc. With `fatal`, the first to try ends itself."""
    first = not list(Path(folder).glob(f"{seed}-*"))
    (Path(folder) / f"{seed}-{os.getpid()}").touch()
    if fatal and first:
        time.sleep(0.2)
        os._exit(1)
    return simulated(seed)
