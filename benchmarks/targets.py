"""What we aim at, and how each figure follows from a case's results."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import NamedTuple

_RELATIONS = {">=": operator.ge, "<=": operator.le}


class Target(NamedTuple):
    what: str
    measured: float
    relation: str
    bound: float

    @property
    def met(self) -> bool:
        return _RELATIONS[self.relation](self.measured, self.bound)


def day(r: dict, bounds: tuple[float, ...] = (3.5, 2, 4, 3)) -> Iterator[Target]:
    rivals, ours = r["rival_seconds"], r["phase_seconds"] | {"first": r["first_seconds"]["rapid"]}
    for work, bound in zip(("first", "again", "from_arrays", "iteration"), bounds, strict=True):
        gain = rivals[f"cholmod {work}"] / ours[work]
        yield Target(f"{work}: CHOLMOD's best case / ours", gain, ">=", bound)
    cost = rivals["cholmod_sparse plan"] / rivals["cholmod first"]
    yield Target("cholmod_sparse / CHOLMOD's best case", cost, "<=", 2.5)
    if "cholmod plan" in rivals:
        yield Target("the cholmod plan / rapid", rivals["cholmod plan"] / ours["first"], ">=", 500)
    yield Target("all standard deviations / again", ours["covariance"] / ours["again"], "<=", 2)
    yield from _planning(r)


def other_day(r: dict) -> Iterator[Target]:
    return day(r, (1, 1, 1, 1))


def large_graph(r: dict) -> Iterator[Target]:
    gain = r["rival_seconds"]["cholmod first"] / r["first_seconds"]["auto"]
    yield Target("CHOLMOD / auto", gain, ">=", 1.3)
    yield Target("flops: auto / METIS", r["flops_over_metis"], "<=", 1.15)
    yield from _planning(r)


def cores(r: dict) -> Iterator[Target]:
    yield Target("again: one core / all", r["seconds"]["one"] / r["seconds"]["all"], ">=", 1.5)


def ladybug(r: dict) -> Iterator[Target]:
    gain = r["rival_seconds"]["cholmod first"] / r["first_seconds"]["eliminate point; solve dense"]
    yield Target("CHOLMOD / eliminate point; solve dense", gain, ">=", 3)
    yield from _planning(r)


def network(r: dict) -> Iterator[Target]:
    gain = r["rival_seconds"]["cholmod first"] / r["first_seconds"]["auto"]
    yield Target("CHOLMOD / auto", gain, ">=", 1.5)
    yield from _planning(r)


def pose_graph(r: dict) -> Iterator[Target]:
    gain = r["rival_seconds"]["cholmod first"] / r["first_seconds"]["auto"]
    yield Target("CHOLMOD / auto", gain, ">=", 1.3)
    yield from _planning(r)


def dense(r: dict) -> Iterator[Target]:
    gain = r["rival_seconds"]["lapack first"] / r["first_seconds"]["auto"]
    yield Target("LAPACK / auto", gain, ">=", 0.95)
    yield from _planning(r)


def durations(r: dict) -> Iterator[Target]:
    yield Target("time: 10 days / 1 day", r["seconds"]["10-days"] / r["seconds"]["1-day"], "<=", 13)
    growth = r["10-days"]["bytes"]["allocated"] / r["1-day"]["bytes"]["allocated"]
    yield Target("memory: 10 days / 1 day", growth, "<=", 11)
    for name in "1-day", "10-days":
        yield from (each._replace(what=f"{name}, {each.what}") for each in _planning(r[name]))


def paper(r: dict) -> Iterator[Target]:
    gain = r["seconds"]["cholmod"] / r["seconds"]["rapid"]
    yield Target("8 h, 1-minute pulses: the cholmod plan / rapid", gain, ">=", 100)
    for work, bound in ("first", 1.5), ("again", 1.1):
        gains = [
            gain for arcs in r["gains"].values() for arc in arcs.values() for gain in arc[work]
        ]
        yield Target(
            f"the worst point, {work}: CHOLMOD's best case / rapid", min(gains), ">=", bound
        )
    arcs = r["experiments"]["simulated"]["arcs"]
    off = [abs(arc["counts"][k] / n - 1) for arc in arcs for k, n in arc["published"].items()]
    yield Target("simulated counts off the paper's, %", 100 * max(off), "<=", 10)


def startup(r: dict) -> Iterator[Target]:
    seconds = r["process_seconds"]
    for name, bound in ("the very first", 3), ("load and solve", 1.6):
        yield Target(
            f"{name} / importing SciPy", seconds[name] / seconds["importing SciPy"], "<=", bound
        )
    yield Target("blocknorm --help, s", seconds["blocknorm --help"], "<=", 0.3)


def orbit(r: dict) -> Iterator[Target]:
    bounds = {"6-minute pulses": 2.8, "1-minute pulses": 4, "accelerations": 3.1, "kinematic": 8}
    for name, bound in bounds.items():
        each = r["day"][name]
        yield Target(f"{name}: from JPL, cm", 100 * each["rms_3d"], "<=", bound)
        yield Target(f"{name}: phase RMS, mm", 1000 * each["phase_rms"], "<=", 7)
        yield Target(f"{name}: phases kept, %", 100 * each["phases_kept"], ">=", 90)
        yield Target(f"{name}: peak memory, GB", each["peak_bytes"] / 1e9, "<=", 1)
    yield Target("6-minute pulses: whole day, s", r["day"]["6-minute pulses"]["seconds"], "<=", 3)
    yield Target("kinematic: JPL's epochs, %", 100 * r["day"]["kinematic"]["coverage"], ">=", 94)
    apart = max(distance for arc in r["plans"].values() for distance in arc.values())
    yield Target("orbits of different plans apart, mm", 1000 * apart, "<=", 0.1)


def sinex(r: dict) -> Iterator[Target]:
    for name in "normal_equations", "covariance":
        label = name.replace("_", " ")
        yield Target(f"{label}: reading, s", r[name]["read_seconds"], "<=", 3)
        yield Target(f"{label}: peak memory / file", r[name]["peak_over_file"], "<=", 4)


def surveying(r: dict) -> Iterator[Target]:
    t = r["seconds"]
    for name in "free, exact", "free, weighted":
        yield Target(f"{name} / one point held", t[name] / t["held"], "<=", 1.5)
    yield Target("free: peak memory of the process, GB", r["peak_bytes"] / 1e9, "<=", 1)
    yield Target("all measured pairs / all standard deviations", t["pairs"] / t["std"], "<=", 2)
    yield Target("snoop: time at ten times the size", t["snoop large"] / t["snoop small"], "<=", 20)
    yield Target("w of long vectors: ours / NumPy", t["w"] / t["w, NumPy"], "<=", 1)
    yield Target("the same, sparse design", t["sparse w"] / t["sparse w, NumPy"], "<=", 1)


def answers(r: dict) -> Iterator[Target]:
    t = r["seconds"]
    for name, bound in ("day", 1.2), ("network", 1.05):
        yield Target(f"{name} / without the check", t[name] / t[f"{name}, unchecked"], "<=", bound)
    yield Target(
        "network: refusal / solve", t["network, singular"] / t["network, regular"], "<=", 30
    )
    for name in "6 clocks", "30 clocks":
        soft = t[f"{name}, soft"]
        yield Target(f"{name}: exact zero mean / soft", t[f"{name}, exact"] / soft, "<=", 3)
        yield Target(f"{name}: refusal / solve", t[f"{name}, singular"] / soft, "<=", 30)


def uses(r: dict) -> Iterator[Target]:
    t = r["seconds"]
    for name in "one column", "columns":
        yield Target(f"{name}: CHOLMOD / ours", t[f"{name}, CHOLMOD"] / t[name], ">=", 1)
    yield Target("dense functions / substitutions", t["functions"] / t["columns"], "<=", 1.5)
    yield Target("fresh solve / edit", t["edit, fresh"] / t["edit"], ">=", 4)
    yield Target("correlated day / white", t["correlated day"] / t["white day"], "<=", 4)
    yield Target("ten such days / one", t["correlated days, ten"] / t["correlated day"], "<=", 13)


def frames(r: dict) -> Iterator[Target]:
    for name in "plain", "variances":
        yield Target(f"{name} / reading", r["seconds"][name] / r["seconds"]["reading"], "<=", 2)
        yield Target(f"{name}: peak memory, GB", r["peak_bytes"][name] / 1e9, "<=", 1.5)
    yield Target("three IGS weeks, seconds", r["seconds"]["igs"], "<=", 20)
    yield Target("three IGS weeks: peak memory, GB", r["peak_bytes"]["igs"] / 1e9, "<=", 1.5)


def integers(r: dict) -> Iterator[Target]:
    yield Target(
        "18 unknowns: ours / RTKLIB", r["seconds"]["ours"] / r["seconds"]["rtklib"], "<=", 2
    )
    yield Target("fixing a day, s", r["seconds"]["day"], "<=", 1)
    few, many = r["seconds"]["50 baselines"], r["seconds"]["200 baselines"]
    yield Target("fixing 200 independent baselines, s", many, "<=", 1)
    yield Target("independent baselines: time at four times as many", many / few, "<=", 16)


def scaling(r: dict) -> Iterator[Target]:
    yield Target("stream: memory of the whole / of a tenth", r["stream"]["memory_ratio"], "<=", 1.1)
    yield Target("stream: time / one batch", r["stream"]["time_ratio"], "<=", 5)
    yield Target("stream: update with a minute, ms", 1000 * r["update"]["seconds"], "<=", 2)
    yield Target("wide group: assemble and reduce / dsyrk", r["wide"]["ratio"], "<=", 2)
    arcs = r["arcs"]
    yield Target("arcs: time per arc, all / a fifth", arcs["time_per_arc_ratio"], "<=", 1.1)
    yield Target("arcs: caller's memory, all / a fifth", arcs["caller_memory_ratio"], "<=", 1.1)
    yield Target("arcs: one worker / two", arcs["speedup"], ">=", 1.6)


def shapes(r: dict) -> Iterator[Target]:
    """Generated kernels serve only where they gain 1.3 times."""
    for name, each in r["problems"].items():
        relation = ">=" if name in (*r["sweeps"], "assembly") else "<="
        gain = each["general"] / each["generated"]
        yield Target(f"{name}: general kernels / generated", gain, relation, 1.3)


def _planning(r: dict) -> Iterator[Target]:
    by_hand = dict(r["first_seconds"])
    yield Target(
        "auto / best plan by hand", by_hand.pop("auto") / min(by_hand.values()), "<=", 1.25
    )
    error = abs(r["bytes"]["predicted"] / r["bytes"]["allocated"] - 1)
    yield Target("predicted memory off the allocated, %", 100 * error, "<=", 25)


def plans(r: dict) -> Iterator[Target]:
    for name, each in r["families"].items():
        by_hand = dict(each["seconds"])
        auto = by_hand.pop("auto")
        yield Target(f"{name}: auto / best by hand", auto / min(by_hand.values()), "<=", 1.3)
        yield Target(f"{name}: CHOLMOD alone / auto", each["cholmod_seconds"] / auto, ">=", 1)
    yield Target("the time model is off, median factor", r["model_off"], "<=", 1.5)


def growth(r: dict) -> Iterator[Target]:
    for name, each in r["growth"].items():
        yield Target(f"{name}: time at ten times the size", each["large"] / each["small"], "<=", 15)
