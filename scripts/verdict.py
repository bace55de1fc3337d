"""Say in a sentence what a saved comparison shows."""

import json
import sys
from pathlib import Path

PEERS = {
    "solve cholmod": "CHOLMOD on the whole of N",
    "solve cholmod sparse": "CHOLMOD's best case",
    "solve superlu": "SuperLU on the whole of N",
    "solve superlu sparse": "SuperLU's best case",
}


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
    for row in others:
        if row["plan"] in PEERS:
            parts.append(f"{against(seconds, row['backend_seconds'])} {PEERS[row['plan']]}")
    text = f"The plan {first['name']} solved {comparison['unknowns']:,} unknowns"
    return f"{text} in {1e3 * seconds:,.1f} ms{': ' if parts else ''}{', and '.join(parts)}."


if __name__ == "__main__":
    print(verdict(json.loads(Path(sys.argv[1]).read_text())))
