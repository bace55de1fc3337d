"""The paper's experiment: the size of its arcs, and the time of its two methods on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from blocknorm.arguments import checks
from blocknorm.comparison.running import compare, has_cholmod
from blocknorm.errors import BlocknormError
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.orbit.simulation import simulate
from blocknorm.printing import Table

PULSE_MINUTES = 1, 2, 3, 5, 6, 9, 10, 15
PUBLISHED = {  # the paper's table 1, by the hours of the arc
    4: {"ambiguities": 80, "clocks": 480, "phases": 3840},
    8: {"ambiguities": 148, "clocks": 960, "phases": 7700},
}


def simulated(hours: int, minutes: int) -> NormalEquations:
    return simulate(hours=hours, pulse_minutes=minutes).equations()


def experiment(
    repeats: int,
    progress: Callable[[str], object],
    arc_of: Callable[[int, int], NormalEquations] = simulated,
    spacings: Sequence[int] = PULSE_MINUTES,
) -> dict[str, Any]:
    """The results as JSON values. `arc_of` takes the hours, and the minutes between pulses."""
    repeats = checks.natural(repeats, "repeats", 1)
    backend, arcs = "CHOLMOD" if has_cholmod() else "SuperLU", list[dict[str, Any]]()
    for hours, published in PUBLISHED.items():
        times: list[dict[str, float]] = []
        for minutes in spacings:
            done, total = len(arcs) * len(spacings) + len(times), len(PUBLISHED) * len(spacings)
            progress(f"arc {done + 1} of {total}: {hours} h, pulses every {minutes} min")
            neq = arc_of(hours, minutes)
            times.append(_seconds(neq, backend, repeats))
        seconds = {name: [each[name] for each in times] for name in times[0]}
        arcs.append(
            {"hours": hours, "published": published, "counts": _counts(neq), "seconds": seconds}
        )
    return {"pulse_minutes": [*spacings], "repeats": repeats, "backend": backend, "arcs": arcs}


def report(results: dict[str, Any]) -> str:
    sizes = [
        [f"{arc['hours']} h, {source}", *(f"{count:,}" for count in arc[key].values())]
        for arc in results["arcs"]
        for source, key in (("the paper", "published"), ("here", "counts"))
    ]
    tables = [Table("Table 1: the size of the arcs", ["arc", *PUBLISHED[4]], sizes)]
    header = ["minutes between pulses", *map(str, results["pulse_minutes"])]
    for number, arc in enumerate(results["arcs"], 1):
        lines = [[name, *(f"{1e3 * t:.2f}" for t in own)] for name, own in arc["seconds"].items()]
        title = f"Figure {number}: milliseconds on the {arc['hours']} h arc, analysis included"
        tables.append(Table(title, header, lines))
    text = "\n\n".join(table.text() for table in tables)
    if results["backend"] != "CHOLMOD":
        text += "\n\nSuperLU stands in for CHOLMOD, which needs the cholmod extra."
    return text


def _seconds(neq: NormalEquations, backend: str, repeats: int) -> dict[str, float]:
    """The backend is charged with its own part alone, and not with bringing N into its form."""
    plans = ["rapid", "conventional", f"{backend.lower()}_sparse"]
    rapid, conventional, best = rows = compare(neq, plans, repeats=repeats).rows
    for row in rows:
        if row["skipped"]:
            raise BlocknormError(f"the plan {row['name']} could not run: {row['skipped']}")
    return {
        "conventional": conventional["seconds"],
        "rapid": rapid["seconds"],
        f"{backend}'s best case": best["backend_seconds"],
    }


def _counts(neq: NormalEquations) -> dict[str, int]:
    phases = sum(each.count or 0 for each in system_of(neq).named("phase"))
    return {
        "ambiguities": neq.group("ambiguity").count,
        "clocks": neq.group("clock").count,
        "phases": phases,
    }
