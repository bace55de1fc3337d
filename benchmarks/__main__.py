"""Run the benchmarks, write JSON and plots, and print each target with what was measured.

It needs the `bench` extra and the real data, and the machine to itself.
"""

from __future__ import annotations

import argparse
import json
import sys
import traceback
from pathlib import Path

from benchmarks import figures, hardware
from benchmarks.cases import CASES, run_apart
from blocknorm.comparison import paper
from blocknorm.printing import Table


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="few repeats: rough figures")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("results"))
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]!r}: take any of {', '.join(CASES)}")
    options.output.mkdir(parents=True, exist_ok=True)

    names, results = options.cases or [*CASES], {}
    for name in names:
        print(f"{name} ...", file=sys.stderr, flush=True)
        try:
            results[name] = run_apart(name, quick=options.quick)
        except Exception:  # the other cases are still worth having
            traceback.print_exc()
            continue
        text = json.dumps(results[name], indent=2, allow_nan=False)
        (options.output / f"{name}.json").write_text(text + "\n")
    figures.draw(results, options.output)

    report = _targets(results).text()
    for source, found in results.get("paper", {}).get("experiments", {}).items():
        report += f"\n\nThe paper's experiment on {source} arcs\n{paper.report(found)}"
    if failed := [name for name in names if name not in results]:
        report += f"\n\nFailed to run: {', '.join(failed)}"
    (options.output / "report.txt").write_text(report + "\n")
    print(report)
    return int(bool(failed))


def _targets(results: dict[str, dict]) -> Table:
    rows = [
        [
            f"{name}: {each['what']}",
            f"{each['measured']:,.2f}",
            f"{each['relation']} {each['bound']}",
            "met" if each["met"] else "MISSED",
        ]
        for name, result in results.items()
        for each in result["targets"]
    ]
    title = "{processor}, {cores} cores".format(**hardware.describe())
    if any(result["quick"] for result in results.values()):
        title += "; --quick, so the figures are rough and some problems smaller"
    return Table(title, ["", "measured", "target", ""], rows)


if __name__ == "__main__":
    sys.exit(main())
