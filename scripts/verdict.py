"""Say in a sentence what a saved comparison shows."""

import json
import sys
from pathlib import Path

BACKENDS = {"cholmod": "CHOLMOD", "superlu": "SuperLU"}


def against(ours: float, theirs: float) -> str:
    ratio = max(ours, theirs) / min(ours, theirs)
    number = f"{ratio:.1f}" if ratio < 10 else f"{ratio:,.0f}"
    return f"{number} times {'faster' if ours <= theirs else 'slower'} than"


def verdict(comparison: dict) -> str:
    rows = {row["name"]: row for row in comparison["rows"] if not row["skipped"]}
    if not rows:
        return "No plan could run."
    first, *others = rows.values()
    parts, seconds = [], first["seconds"]
    for plan, title in BACKENDS.items():
        for name, case in (plan, " on the whole of N"), (f"{plan}_sparse", "'s best case"):
            if name in rows and rows[name] in others:
                parts.append(f"{against(seconds, rows[name]['backend_seconds'])} {title}{case}")
    text = f"The plan {first['name']} solved {comparison['unknowns']:,} unknowns"
    return f"{text} in {1e3 * seconds:,.1f} ms{': ' if parts else ''}{', and '.join(parts)}."


if __name__ == "__main__":
    print(verdict(json.loads(Path(sys.argv[1]).read_text())))
