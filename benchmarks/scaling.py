"""Past one arc: a month as a stream, a wide global group, and a year of arcs on Dask.

Run as `python -m benchmarks.scaling [--quick]`. It prints the results as JSON, and then as the
table and the estimate of docs/scaling.md. Every process has one BLAS thread.
"""

from __future__ import annotations

import functools
import json
import multiprocessing
import pickle
import resource
import statistics
import sys
import tempfile
import textwrap
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import blocknorm as bn

SAMPLING = 10  # seconds between the epochs of a stream


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a fresh process, so that the peak memory is this call's."""
    # A child of this process would inherit its peak memory; one of a fork server does not.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_single_threaded, function, *arguments).result()


def _single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    with threadpool_limits(1):
        return function(*arguments)


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


# A stream


def pieces(arc: bn.orbit.SimulatedArc, epochs: int) -> Iterator[dict]:
    """An arc as a receiver would deliver it: by epoch, with passes numbered as they rise."""
    d = arc.arrays
    order = np.argsort(d["phase_clock"], kind="stable")
    clock, interval, passes = (d[f"phase_{k}"][order] for k in ("clock", "interval", "ambiguity"))
    passes = np.argsort(np.argsort(np.unique(passes, return_index=True)[1]))[passes]
    last_seen = np.zeros(passes.max() + 1, int)
    np.maximum.at(last_seen, passes, clock)
    state = risen = 0
    for first in range(0, len(d["clock_time"]), epochs):
        span = slice(*np.searchsorted(clock, [first, first + epochs]))
        links, new = slice(state, interval[span].max()), max(passes[span].max() + 1 - risen, 0)
        state, risen, seen = links.stop, risen + new, np.unique(passes[span])
        yield {
            "clock_time": d["clock_time"][first : first + epochs],
            **{k: d[k][links] for k in ("pulse_time", "gain", "transition", "pulse_prior_mean")},
            **{k: d[k][order[span]] for k in ("phase_misclosure", "code_misclosure")},
            **{k: d[k] for k in ("phase_sigma", "code_sigma", "pulse_sigma")},
            "partial": d["phase_partial"][order[span]],
            "clock": clock[span],
            "interval": interval[span],
            "passes": passes[span],
            "risen": new,
            "ended": seen[last_seen[seen] < first + epochs],
        }


def append(stream: bn.Stream, d: dict) -> None:
    """All that a user does for one chunk."""
    clock, ambiguity = bn.Clock(times=d["clock_time"]), bn.Ambiguity(count=d["risen"])
    pulse = bn.Pulses(times=d["pulse_time"])
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=pulse, gain=d["gain"], transition=d["transition"]
    )
    chunk = stream.chunk(clock, ambiguity, orbit)
    terms = chunk.at(orbit, d["interval"], d["partial"]), chunk.at(clock, d["clock"])
    passes = chunk.at(ambiguity, d["passes"])
    chunk.observe(d["phase_misclosure"], *terms, passes, sigma=d["phase_sigma"], name="phase")
    chunk.observe(d["code_misclosure"], *terms, sigma=d["code_sigma"], name="code")
    chunk.constrain(pulse, sigma=d["pulse_sigma"], mean=d["pulse_prior_mean"])
    chunk.end(ambiguity, d["ended"])
    stream.append(chunk)


def streamed(chunks: Iterable[dict]) -> dict:
    stream = bn.Stream("rapid")
    seconds = sum(timed(append, stream, each)[0] for each in chunks)
    last, solution = timed(stream.solution)
    state = solution["orbit"][0].tolist()
    return {"seconds": seconds + last, "sigma0": solution.sigma0, "state": state}


def streamed_from(path: Path, hours: int) -> dict:
    """The first hours of a recording, of which this process holds one at a time."""

    def chunks(count: int) -> Iterator[dict]:
        with open(path, "rb") as file:
            yield from (pickle.load(file) for _ in range(count))

    streamed(chunks(2))  # loads the kernels
    result = streamed(chunks(hours)) | {"peak_bytes": peak_bytes()}
    # The interpreter and the libraries dwarf the stream, so count its own allocations too.
    tracemalloc.start()
    streamed(chunks(hours))
    return result | {"peak_allocated_bytes": tracemalloc.get_traced_memory()[1]}


def stream_figures(days: float) -> dict:
    arc, hours = bn.orbit.simulate(hours=24 * days, sampling=SAMPLING), round(24 * days)
    batches = [timed(lambda: _last_state(bn.solve(arc.equations(), "rapid"))) for _ in range(3)]
    batch, (state, sigma0) = min(seconds for seconds, _ in batches), batches[0][1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hours"
        with open(path, "wb") as file:
            for each in pieces(arc, 3600 // SAMPLING):
                pickle.dump(each, file)
        short, long = (alone(streamed_from, path, count) for count in (hours // 10, hours))
    memory = ("peak_bytes", "peak_allocated_bytes")
    return {
        "days": days,
        "seconds": long["seconds"],
        "batch_seconds": batch,
        "time_ratio": long["seconds"] / batch,
        **{key: long[key] for key in memory},
        **{f"{key}_of_a_tenth": short[key] for key in memory},
        "memory_ratio": long["peak_bytes"] / short["peak_bytes"],
        "position_difference": float(np.abs(state - long["state"])[:3].max()),
        "sigma0_difference": abs(sigma0 - long["sigma0"]),
    }


def _last_state(solution: bn.Solution) -> tuple[np.ndarray, float]:
    return solution["orbit"][-1], solution.sigma0


def update_figures(hours: float) -> dict:
    """Medians over chunks of one minute, from making the groups to the end of `append`."""
    stream, updates, solutions = bn.Stream("rapid"), [], []
    for each in pieces(bn.orbit.simulate(hours=hours, sampling=SAMPLING), 60 // SAMPLING):
        updates.append(timed(append, stream, each)[0])
        solutions.append(timed(lambda: stream.solution().covariance("orbit"))[0])
    return {"seconds": statistics.median(updates), "solution_seconds": statistics.median(solutions)}


# A wide global group


@functools.cache
def geometry(hours: float, shared: int) -> tuple[dict, np.ndarray]:
    """An arc at 30 s with pulses every minute, and the phases' partials for a global group."""
    d = dict(bn.orbit.simulate(hours=hours).arrays)
    return d, np.random.default_rng(0).standard_normal((len(d["phase_clock"]), shared))


def arc_equations(hours: float, shared: int, seed: int) -> bn.NormalEquations:
    """Arcs differ in their noise. All else is made once in each process: it is not our cost."""
    (d, design), random = geometry(hours, shared), np.random.default_rng(seed)
    clock, ambiguity = bn.Clock(times=d["clock_time"]), bn.Ambiguity(count=len(d["ambiguity_prn"]))
    pulse, field = bn.Pulses(times=d["pulse_time"]), bn.Group("field", count=shared)
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=pulse, gain=d["gain"], transition=d["transition"]
    )
    neq = bn.NormalEquations(clock, ambiguity, orbit, field)
    terms = orbit.at(d["phase_interval"], d["phase_partial"]), clock.at(d["phase_clock"])
    phase_terms = *terms, ambiguity.at(d["phase_ambiguity"]), field.design(design)
    for own, sigma in (phase_terms, d["phase_sigma"]), (terms, d["code_sigma"]):
        neq.observe(random.normal(0, sigma, len(design)), *own, sigma=sigma, keep=False)
    neq.constrain(
        pulse, sigma=d["pulse_sigma"], mean=random.normal(0, d["pulse_sigma"], pulse.shape)
    )
    return neq


def wide_figures(hours: float, shared: int) -> dict:
    design, rounds = geometry(hours, shared)[1], []
    for _ in range(5):
        assemble, neq = timed(arc_equations, hours, shared, 0)
        rounds.append(
            (assemble, timed(bn.reduce, neq, "rapid")[0], timed(blas.dsyrk, 1, design.T)[0])
        )
    assemble, reduce, dsyrk = np.median(rounds, axis=0).tolist()
    N = design.T @ design
    solve = min(timed(lambda: lapack.dpotri(lapack.dpotrf(N)[0]))[0] for _ in range(3))
    return {
        "rows": len(design),
        "shared": shared,
        "assemble_seconds": assemble,
        "reduce_seconds": reduce,
        "dsyrk_seconds": dsyrk,
        "ratio": (assemble + reduce) / dsyrk,
        "inverse_seconds": solve,
    }


# Many arcs


def on_cluster(workers: int, counts: list[int], hours: float, shared: int) -> list[dict]:
    """Runs of rising length on one cluster, so that the caller's peak after each is that run's."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        runs = []
        for count in 2 * workers, *counts:  # the first loads the kernels and the geometry
            sources = [functools.partial(arc_equations, hours, shared, k) for k in range(count)]
            seconds, solution = timed(bn.solve_arcs, sources, "rapid", client)
            figures = {"seconds": seconds, "sigma0": solution.sigma0}
            runs.append({"arcs": count, **figures, "caller_peak_bytes": peak_bytes()})
    return runs[1:]


def arcs_figures(arcs: int, hours: float, shared: int) -> dict:
    fifth = arcs // 5
    (one,) = alone(on_cluster, 1, [fifth], hours, shared)
    short, long = alone(on_cluster, 2, [fifth, arcs], hours, shared)
    return {
        "shared": shared,
        "one_worker": one,
        "two_workers": [short, long],
        "speedup": one["seconds"] / short["seconds"],
        "time_per_arc_ratio": (long["seconds"] / arcs) / (short["seconds"] / fifth),
        "caller_memory_ratio": long["caller_peak_bytes"] / short["caller_peak_bytes"],
    }


def estimate(wide: dict, arcs: dict, *, days: int = 3653, shared: int = 10_000) -> dict:
    """Not a measurement: the wide day's cost, grown with the square of the shared parameters.

    Part of that cost grows only linearly, so it errs high. The sums and the scheduler are charged
    with the efficiency that two workers showed.
    """
    growth = shared / wide["shared"]
    arc_seconds = (wide["assemble_seconds"] + wide["reduce_seconds"]) * growth**2
    core_hours = days * arc_seconds / 3600
    return {
        "days": days,
        "shared": shared,
        "arc_seconds": arc_seconds,
        "core_hours": core_hours,
        "hours_on_100_cores": core_hours / 100 / min(arcs["speedup"] / 2, 1),
        "solve_seconds": wide["inverse_seconds"] * growth**3,
        "matrix_bytes": 8 * shared**2,
        "design_bytes": 8 * wide["rows"] * shared,
        "folder_bytes": 8 * shared**2 * days,
    }


def run(quick: bool = False) -> dict:
    results = {
        "stream": alone(stream_figures, 1.25 if quick else 30),
        "update": alone(update_figures, 2 if quick else 24),
        "wide": alone(wide_figures, *((4, 200) if quick else (24, 1000))),
        "arcs": arcs_figures(*((20, 2, 50) if quick else (365, 24, 500))),
    }
    return results | {"estimate": estimate(results["wide"], results["arcs"])}


def markdown(results: dict) -> str:
    s, u, w, a, e = (results[key] for key in ("stream", "update", "wide", "arcs", "estimate"))
    one, (short, long) = a["one_worker"], a["two_workers"]
    days, few, many = f"{s['days']:g} days", f"{short['arcs']} arcs", f"{long['arcs']} arcs"

    def megabytes(*sizes: int, digits: int = 0) -> list[str]:
        return [f"{size / 1e6:.{digits}f} MB" for size in sizes]

    rows = [
        (
            f"Stream of {days} at 10 s in hourly chunks, against one batch",
            "{:.2f} s against {:.2f} s: {:.1f} times",
            (s["seconds"], s["batch_seconds"], s["time_ratio"]),
        ),
        (
            "Its peak memory, against that for a tenth of the data",
            "{} against {}",
            megabytes(s["peak_bytes"], s["peak_bytes_of_a_tenth"]),
        ),
        (
            "Of that, allocated by the stream",
            "{} against {}",
            megabytes(s["peak_allocated_bytes"], s["peak_allocated_bytes_of_a_tenth"], digits=1),
        ),
        (
            "Update with one minute of data, from making its groups to the end of `append`",
            "{:.1f} ms",
            (1e3 * u["seconds"],),
        ),
        ("State and covariance on request", "{:.1f} ms", (1e3 * u["solution_seconds"],)),
        (
            f"Assembling and reducing {w['rows']:,} phases with {w['shared']:,} dense global "
            "parameters, against `dsyrk`",
            "{:.2f} s against {:.2f} s: {:.1f} times",
            (w["assemble_seconds"] + w["reduce_seconds"], w["dsyrk_seconds"], w["ratio"]),
        ),
        (
            f"{many} with {a['shared']} shared parameters on two Dask workers, against {few}",
            "{:.1f} s against {:.1f} s: {:.2f} times as long for each",
            (long["seconds"], short["seconds"], a["time_per_arc_ratio"]),
        ),
        (
            "The caller's peak memory in these",
            "{} against {}",
            megabytes(long["caller_peak_bytes"], short["caller_peak_bytes"]),
        ),
        (
            f"{few} on two workers, against one",
            "{:.1f} s against {:.1f} s: {:.2f} times as fast",
            (short["seconds"], one["seconds"], a["speedup"]),
        ),
    ]
    table = "".join(f"| {what} | {form.format(*values)} |\n" for what, form, values in rows)
    paragraph = (
        f"**An estimate, not a measurement:** ten years of daily arcs with {e['shared']:,} shared "
        f"parameters. Growing the day with {w['shared']:,} by the square of their number gives "
        f"{e['arc_seconds']:.0f} s an arc. That is {e['core_hours']:.0f} core hours for "
        f"{e['days']:,} arcs, or {e['hours_on_100_cores']:.1f} hours on 100 cores if they scale as "
        "two did. Solving and inverting the sum, grown by the cube, adds "
        f"{e['solve_seconds']:.0f} s on one core. A worker holds a design matrix of "
        f"{e['design_bytes'] / 1e9:.1f} GB twice and a few normal matrices of "
        f"{e['matrix_bytes'] / 1e9:.1f} GB, and a folder of all reduced arcs takes "
        f"{e['folder_bytes'] / 1e12:.1f} TB. Computing the partials and moving the sums over a "
        "network are not counted."
    )
    return f"| Figure | Measured |\n|---|---|\n{table}\n{textwrap.fill(paragraph, 100)}"


if __name__ == "__main__":
    from benchmarks import scaling  # workers must find these functions under a module's name

    results = scaling.run(quick="--quick" in sys.argv)
    print(json.dumps(results, indent=2), markdown(results), sep="\n\n")
