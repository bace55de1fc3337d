"""What printing normal equations shows: their groups, and their parts by name."""

from __future__ import annotations

from blocknorm.model.system import Contribution, System
from blocknorm.printing import Table

_SHOWN = 30  # lines of a table


def tables_of(system: System) -> list[Table]:
    system, layout = system.as_stated(), system.layout
    count = "an unknown number of" if system.count is None else system.count
    title = f"NormalEquations: {len(layout.unknowns())} unknowns, {count} observations"
    if system.eliminated:
        title += f", {system.eliminated} unknowns eliminated"
    groups = []
    for g, each in enumerate(layout.groups):
        unknowns = "states" if g in layout.chains else str(each.count * each.size)
        groups.append([each.name, each.kind, str(each.count), str(each.size), unknowns])
    names = dict.fromkeys(each.name for each in system.contributions)
    parts = [_line(name, system.named(name)) for name in names]
    tables = [Table(title, ["group", "kind", "blocks", "size", "unknowns"], _cut(groups))]
    if parts:
        tables.append(Table("Parts", ["name", "role", "count", "rows"], _cut(parts)))
    return tables


def _line(name: str | None, parts: list[Contribution]) -> list[str]:
    roles = dict.fromkeys(each.facts.role.name.lower() for each in parts)
    counts = [each.count for each in parts if each.count is not None]
    count = str(sum(counts)) if len(counts) == len(parts) else "unknown"
    rows = dict.fromkeys(map(_rows, parts))
    return ["(no name)" if name is None else name, ", ".join(roles), count, ", ".join(rows)]


def _rows(each: Contribution) -> str:
    if each.rows is None:
        return "not kept"
    if each.rows.exact is not None:
        return "exact" if each.rows.exact.all() else "partly exact"
    return "kept" if each.rows.correlation is None else "correlated"


def _cut(lines: list[list[str]]) -> list[list[str]]:
    if len(lines) <= _SHOWN:
        return lines
    return [*lines[:_SHOWN], [f"and {len(lines) - _SHOWN} more", *[""] * (len(lines[0]) - 1)]]
