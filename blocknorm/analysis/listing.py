"""A tape in words, for those who work on the engine. docs/engine.md explains an example."""

from __future__ import annotations

from collections.abc import Iterator

from blocknorm.analysis import tape_records as kinds
from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Record
from blocknorm.printing import Table

_KINDS = {
    getattr(kinds, name): name
    for name in ("OPEN", "ASSEMBLE", "ELIMINATE", "SUBSTITUTE", "FLUSH", "EXTEND_ADD")
}


def list_pivots(tape: Tape) -> str:
    """The elimination tree: each pivot in the order of the plan, and then the root."""
    nodes, pivots, *_ = tape.tree()
    position = nodes["position"]
    fronts = sorted({*pivots["top"]}, reverse=True)
    rows = []
    for p, pivot in enumerate(pivots):
        own = [position[node] for node in (pivot["node"], pivot["input"]) if node >= 0]
        name = " + ".join(_block(tape, each) for each in own) or "root"
        parent = pivot["parent"] if own else "-"
        numbers = p, parent, pivot["border"], pivot["turn"], fronts.index(pivot["top"])
        rows.append([name, *map(str, numbers)])
    return Table("", ["blocks", "pivot", "parent", "border", "turn", "front"], rows).text().strip()


def list_operations(tape: Tape) -> str:
    """One line for each operation, with the slots that it uses and the tiles that it adds."""
    lines = []
    for number, op in enumerate(tape.ops):
        what = ", ".join(_details(tape, op))
        lines.append(f"{number:2} {_KINDS[op['kind']]:10} front {op['front']}: {what}")
        tiles = [*_tiles(tape, op)]
        lines += [f"{'':14}adds {' '.join(tiles[k : k + 3])}" for k in range(0, len(tiles), 3)]
    return "\n".join(lines)


def _details(tape: Tape, op: Record) -> Iterator[str]:
    def placed(part: str, size: int) -> str:
        return f"{_block(tape, op[f'{part}position'])} in {_slots(op[f'{part}slot'], size)}"

    if op["kind"] == kinds.ELIMINATE:
        blocks = dict.fromkeys(
            _block(tape, each) for each in tape.variables[op["row"] :][: op["size"]]
        )
        yield f"{' '.join(blocks)} in {_slots(op['slot'], op['size'])}"
    elif op["kind"] == kinds.SUBSTITUTE:
        driven = f" and {placed('input_', op['input_size'])}" if op["input_size"] else ""
        yield f"{placed('', op['size'])}{driven} -> {placed('next_', op['size'])}"
    elif op["kind"] == kinds.FLUSH:
        yield f"{op['pending']} pending rows"
    elif op["kind"] == kinds.EXTEND_ADD:
        yield f"into front {tape.fronts['parent'][op['front']]}"
    yield f"width {op['width']}"


def _tiles(tape: Tape, op: Record) -> Iterator[str]:
    layout = tape.stages.layout
    for entry in tape.entries[op["first"] : op["last"]]:
        tiles, k = tape.tiles[entry["source"] // 2], entry["tile"]
        a, b = layout.groups[tiles.a].name, layout.groups[tiles.b].name
        yield f"({a}[{tiles.rows[k]}], {b}[{tiles.cols[k]}])"


def _slots(first: int, size: int) -> str:
    return f"slot {first}" if size == 1 else f"slots {first}-{first + size - 1}"


def _block(tape: Tape, position: int) -> str:
    return tape.stages.layout.describe(position).rpartition("]")[0] + "]"
