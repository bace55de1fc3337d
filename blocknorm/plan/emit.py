"""Writing the operations of a tape, once every node has its slots."""

from __future__ import annotations

from blocknorm.compiled.jit import Ints, inline, kernel, routine
from blocknorm.compiled.vector import padded
from blocknorm.plan.records import (
    ASSEMBLE,
    ELIMINATE,
    FLUSH,
    MERGE,
    OPEN,
    SUBSTITUTE,
    Record,
    Records,
)
from blocknorm.plan.tree import claim

PANEL = 12  # a wider block is assembled into the front, and then eliminated in pieces
PIECE = 8


@inline
def batch(width: int) -> int:
    """How many rows may wait. Each slows later pivots a little, but makes the update efficient."""
    return max(PANEL, min(width // 12, 192))


@inline
def in_pieces(node: Record, pivot: Record) -> bool:
    return (pivot.makes < 0) & ((node.size > PANEL) | (node.bundled != 0))


@kernel
def size_fronts(pivots: Records, drafts: Records, fronts: Records) -> int:
    """Set strides and pending rows. Return the scratch space that the widest link needs."""
    scratch = 0
    for f in range(len(fronts)):
        draft, front = drafts[f], fronts[f]
        front.border, front.stride = pivots[draft.top].border, padded(draft.width)
        if front.stride % 128 == 0:  # else a column would crowd into a few sets of the cache
            front.stride += 8
        if f == 0 and draft.width == front.border:  # no pivots: LAPACK can factor it in place
            front.stride = draft.width
        front.rows = min(draft.rows, batch(draft.width)) + draft.extra
        if draft.rows or draft.extra:
            front.rows += 1  # the inverse marks slots in it
            work = (front.rows + draft.extra + 2) * front.stride
            scratch = max(scratch, work + (draft.extra + 4) * padded(draft.extra))
    return scratch


@kernel
def write_entries(
    nodes: Records,
    pivots: Records,
    front_of: Ints,
    fronts: Records,
    members: Records,
    ends: Ints,
    inner: Ints,
    edge_member: Ints,
    list_starts: Ints,
    pivot_starts: Ints,
    entries: Records,
) -> None:
    """Say where each tile goes: into the rows of its pivot, or else into the lower triangle."""
    for node in nodes:  # the row at which its tiles start, whether in the triangle, and the stride
        pivot = pivots[node.rank]
        node.slot, node.stride = members[node.home].slot, fronts[front_of[node.rank]].stride
        node.lower = pivot.node < 0 or in_pieces(node, pivot)
        node.row = node.slot * node.lower
    for pivot in pivots:
        if pivot.input >= 0:
            nodes[pivot.input].row = nodes[pivot.node].size
    for number in range(len(list_starts) - 1):
        for edge in range(list_starts[number], list_starts[number + 1]):
            u, v = nodes[ends[0, edge]], nodes[ends[1, edge]]
            flip = (u.rank > v.rank) | ((u.rank == v.rank) & (u.row > v.row))
            near, far = (v, u) if flip else (u, v)
            row, column = (
                near.row,
                far.slot if u.rank == v.rank else members[edge_member[edge]].slot,
            )
            if inner.shape[1]:
                row, column = row + inner[int(flip), edge], column + inner[1 - flip, edge]
            if near.lower and row < column:
                row, column, flip = column, row, not flip
            k = claim(pivot_starts, near.rank)
            if k < len(entries):
                entries[k].target = row * near.stride + column
                entries[k].source, entries[k].tile = 2 * number + flip, edge - list_starts[number]


@kernel
def write_ops(
    nodes: Records,
    pivots: Records,
    front_of: Ints,
    drafts: Records,
    fronts: Records,
    sequence: Ints,
    members: Records,
    pivot_starts: Ints,
    dense_root: bool,
    ops: Records,
    runs: Records,
    heights: Ints,
) -> tuple[int, int, int]:
    """Write the operations in turn. Return their number, that of the runs, and the factor's size.

    Fronts lie on two stacks, a child on the other one than its parent, because a parent opens
    only when its first child is done. Fronts that outlive the tape lie on a third. `heights` gets
    the present and the greatest height of each, for matrices and for vectors.
    """
    root, count, run_count, stored = len(pivots) - 1, 0, 0, 0
    for time in range(root):
        p = sequence[time]
        pivot, f = pivots[p], front_of[p]
        node, draft = nodes[pivot.node], drafts[f]
        home = members[node.home]
        count = _open(ops, count, drafts, fronts, f, heights)
        first, last, touched = pivot_starts[p], pivot_starts[p + 1], home.since < time
        pieces = in_pieces(node, pivot)
        if pieces:
            _start(ops[count], ASSEMBLE, f, pivot.width, first, last)
            count, first, touched = count + 1, last, True

        stop = node.size
        while stop > 0:
            start = max(stop - PIECE, 0) if pieces else 0
            rows = stop - start if pieces else pivot.rows
            width = home.slot + stop if pieces and pivot.cursor <= home.slot else pivot.width
            if draft.pending + rows > batch(width):
                count = _flush(ops, count, draft, f, width)
            op = ops[count]
            _start(op, SUBSTITUTE if pivot.makes >= 0 else ELIMINATE, f, width, first, last)
            op.slot, op.size, op.position = home.slot + start, stop - start, node.position + start
            op.touched, op.rows, op.pending, op.previous = (
                touched,
                stored,
                draft.pending,
                draft.previous,
            )
            op.input_slot = op.input_size = op.input_position = op.input_touched = 0
            stored += rows * padded(width)
            if pivot.makes >= 0:
                _describe_link(op, nodes, pivot, members)
            draft.pending, draft.previous = draft.pending + rows, count
            count, stop = count + 1, start

        if pivot.top == p:
            count = _flush(ops, count, draft, f, pivot.border)
            first, run_count = run_count, _write_runs(members, draft.border_head, runs, run_count)
            if draft.side < 2:
                count = _open(ops, count, drafts, fronts, draft.parent, heights)
                heights[0, draft.side] = fronts[f].matrix
                heights[1, draft.side] = fronts[f].vector
                _start(ops[count], MERGE, f, pivot.border, first, run_count)
                ops[count].previous = draft.parent
                count += 1
            draft.mark, draft.member = first, run_count
    if dense_root:
        f, width = front_of[root], pivots[root].border
        count = _flush(ops, _open(ops, count, drafts, fronts, f, heights), drafts[f], f, width)
        _start(ops[count], ASSEMBLE, f, width, pivot_starts[root], pivot_starts[root + 1])
        count += 1
    return count, run_count, stored


@inline
def _start(op: Record, kind: int, front: int, width: int, first: int, last: int) -> None:
    op.kind, op.front, op.width, op.first, op.last = kind, front, width, first, last


@routine
def _open(ops: Records, count: int, drafts: Records, fronts: Records, f: int, heights: Ints) -> int:
    draft, front = drafts[f], fronts[f]
    if draft.opened:
        return count
    draft.opened, side = 1, draft.side
    front.matrix, front.vector = heights[0, side], heights[1, side]
    heights[0, side] += padded(front.stride * (front.stride + front.rows))
    heights[1, side] += padded(front.stride)
    heights[2, side] = max(heights[2, side], heights[0, side])
    heights[3, side] = max(heights[3, side], heights[1, side])
    if side == 2:  # it starts as zeros, and clearing it would only touch its memory
        return count
    _start(ops[count], OPEN, f, draft.width, 0, 0)
    return count + 1


@routine
def _flush(ops: Records, count: int, draft: Record, f: int, width: int) -> int:
    if draft.pending == 0:
        return count
    _start(ops[count], FLUSH, f, width, 0, 0)
    ops[count].pending, ops[count].previous = draft.pending, draft.previous
    draft.pending, draft.previous = 0, -1
    return count + 1


@inline
def _describe_link(op: Record, nodes: Records, pivot: Record, members: Records) -> None:
    op.next_slot, op.next_position = members[pivot.mark].slot, nodes[pivot.makes].position
    op.source, op.link = pivot.source, pivot.link
    if pivot.input >= 0:
        node = nodes[pivot.input]
        op.input_slot, op.input_size = members[node.home].slot, node.size
        op.input_position, op.input_touched = node.position, members[node.home].since < pivot.time


@routine
def _write_runs(members: Records, m: int, runs: Records, count: int) -> int:
    end = -1
    while m >= 0:
        member = members[m]
        target = members[member.up].slot
        if target != end:
            runs[count].slot, runs[count].target, runs[count].size = member.slot, target, 0
            count += 1
        runs[count - 1].size += member.size
        m, end = member.next_border, target + member.size
    return count
