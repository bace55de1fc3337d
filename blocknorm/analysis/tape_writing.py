"""Writing the operations of a tape, once every node has its slots."""

from __future__ import annotations

from blocknorm.analysis.elimination_tree import claim
from blocknorm.analysis.slots import LASTING_STACK
from blocknorm.analysis.tape_records import ASSEMBLE, ELIMINATE, EXTEND_ADD, FLUSH, OPEN, SUBSTITUTE
from blocknorm.compiled.jit import Ints, inline, kernel, routine
from blocknorm.compiled.records import Record, Records
from blocknorm.compiled.vector import padded

PANEL = 12  # a wider block is assembled into the front, and then eliminated in pieces
PIECE = 8
MATRICES, VECTORS, MOST_MATRICES, MOST_VECTORS = range(4)  # the rows of the stacks' heights


@inline
def batch(width: int) -> int:
    """How many rows may wait. Each slows later pivots a little, but makes the update efficient."""
    return max(PANEL, min(width // 12, 192))


@inline
def in_pieces(node: Record, pivot: Record) -> bool:
    return (pivot.makes < 0) & ((node.size > PANEL) | (node.bundled != 0))


@kernel
def size_fronts(pivots: Records, supernodes: Records, fronts: Records) -> int:
    """Set strides and pending rows. Return the scratch space that the widest link needs."""
    scratch = 0
    for f in range(len(fronts)):
        supernode, front = supernodes[f], fronts[f]
        front.border, front.stride = pivots[supernode.top].border, padded(supernode.width)
        if front.stride % 128 == 0:  # else a column would crowd into a few sets of the cache
            front.stride += 8
        if f == 0 and supernode.width == front.border:  # no pivots: LAPACK can factor it in place
            front.stride = supernode.width
        front.capacity = min(supernode.rows, batch(supernode.width)) + supernode.link_rows
        if supernode.rows or supernode.link_rows:
            front.capacity += 1  # the inverse marks slots in it
            work = (front.capacity + supernode.link_rows + 2) * front.stride
            scratch = max(scratch, work + (supernode.link_rows + 4) * padded(supernode.link_rows))
    return scratch


@kernel
def write_entries(
    nodes: Records,
    pivots: Records,
    front_of: Ints,
    fronts: Records,
    indices: Records,
    ends: Ints,
    inner: Ints,
    edge_index: Ints,
    list_starts: Ints,
    pivot_starts: Ints,
    entries: Records,
) -> None:
    """Say where each tile goes: into the rows of its pivot, or else into the lower triangle."""
    for node in nodes:
        pivot = pivots[node.pivot]
        node.slot, node.stride = indices[node.home].slot, fronts[front_of[node.pivot]].stride
        node.lower = pivot.node < 0 or in_pieces(node, pivot)
        node.row = node.slot * node.lower
    for pivot in pivots:
        if pivot.input >= 0:
            nodes[pivot.input].row = nodes[pivot.node].size
    for number in range(len(list_starts) - 1):
        for edge in range(list_starts[number], list_starts[number + 1]):
            u, v = nodes[ends[0, edge]], nodes[ends[1, edge]]
            flip = (u.pivot > v.pivot) | ((u.pivot == v.pivot) & (u.row > v.row))
            near, far = (v, u) if flip else (u, v)
            row, column = (
                near.row,
                far.slot if u.pivot == v.pivot else indices[edge_index[edge]].slot,
            )
            if inner.shape[1]:
                row, column = row + inner[int(flip), edge], column + inner[1 - flip, edge]
            if near.lower and row < column:
                row, column, flip = column, row, not flip
            k = claim(pivot_starts, near.pivot)
            if k < len(entries):
                entries[k].target = row * near.stride + column
                entries[k].source, entries[k].tile = 2 * number + flip, edge - list_starts[number]


@kernel
def write_ops(
    nodes: Records,
    pivots: Records,
    front_of: Ints,
    supernodes: Records,
    fronts: Records,
    postorder: Ints,
    indices: Records,
    pivot_starts: Ints,
    dense_root: bool,
    ops: Records,
    runs: Records,
    heights: Ints,
) -> tuple[int, int, int]:
    """Write the operations in turn. Return their number, that of the runs, and the factor's size.

    `heights` gets the present and the greatest height of each stack, for matrices and for vectors.
    """
    root, count, run_count, stored = len(pivots) - 1, 0, 0, 0
    for turn in range(root):
        p = postorder[turn]
        pivot, f = pivots[p], front_of[p]
        node, supernode = nodes[pivot.node], supernodes[f]
        home = indices[node.home]
        count = _open(ops, count, supernodes, fronts, f, heights)
        first, last, touched = pivot_starts[p], pivot_starts[p + 1], home.since < turn
        pieces = in_pieces(node, pivot)
        if pieces:
            _start(ops[count], ASSEMBLE, f, pivot.width, first, last)
            count, first, touched = count + 1, last, True

        stop = node.size
        while stop > 0:
            start = max(stop - PIECE, 0) if pieces else 0
            rows = stop - start if pieces else pivot.rows
            width = home.slot + stop if pieces and pivot.width_after <= home.slot else pivot.width
            if supernode.pending + rows > batch(width):
                count = _flush(ops, count, supernode, f, width)
            op = ops[count]
            _start(op, SUBSTITUTE if pivot.makes >= 0 else ELIMINATE, f, width, first, last)
            op.slot, op.size, op.position = home.slot + start, stop - start, node.position + start
            op.touched, op.factor_at, op.pending, op.previous = (
                touched,
                stored,
                supernode.pending,
                supernode.previous,
            )
            op.input_slot = op.input_size = op.input_position = op.input_touched = 0
            stored += rows * padded(width)
            if pivot.makes >= 0:
                _describe_link(op, nodes, pivot, indices)
            supernode.pending, supernode.previous = supernode.pending + rows, count
            count, stop = count + 1, start

        if pivot.top == p:
            count = _flush(ops, count, supernode, f, pivot.border)
            front = fronts[f]
            front.parent, front.first_run = supernode.parent, run_count
            front.last_run = run_count = _write_runs(
                indices, supernode.first_border, runs, run_count
            )
            if supernode.stack != LASTING_STACK:
                count = _open(ops, count, supernodes, fronts, supernode.parent, heights)
                heights[MATRICES, supernode.stack] = front.matrix
                heights[VECTORS, supernode.stack] = front.vector
                _start(ops[count], EXTEND_ADD, f, pivot.border, 0, 0)
                count += 1
    if dense_root:
        f, width = front_of[root], pivots[root].border
        count = _flush(
            ops, _open(ops, count, supernodes, fronts, f, heights), supernodes[f], f, width
        )
        _start(ops[count], ASSEMBLE, f, width, pivot_starts[root], pivot_starts[root + 1])
        count += 1
    return count, run_count, stored


@inline
def _start(op: Record, kind: int, front: int, width: int, first: int, last: int) -> None:
    op.kind, op.front, op.width, op.first, op.last = kind, front, width, first, last


@routine
def _open(
    ops: Records, count: int, supernodes: Records, fronts: Records, f: int, heights: Ints
) -> int:
    supernode, front = supernodes[f], fronts[f]
    if supernode.opened:
        return count
    supernode.opened, stack = 1, supernode.stack
    front.matrix, front.vector = heights[MATRICES, stack], heights[VECTORS, stack]
    heights[MATRICES, stack] += padded(front.stride * (front.stride + front.capacity))
    heights[VECTORS, stack] += padded(front.stride)
    heights[MOST_MATRICES, stack] = max(heights[MOST_MATRICES, stack], heights[MATRICES, stack])
    heights[MOST_VECTORS, stack] = max(heights[MOST_VECTORS, stack], heights[VECTORS, stack])
    if stack == LASTING_STACK:  # it starts as zeros, and clearing it would only touch its memory
        return count
    _start(ops[count], OPEN, f, supernode.width, 0, 0)
    return count + 1


@routine
def _flush(ops: Records, count: int, supernode: Record, f: int, width: int) -> int:
    if supernode.pending == 0:
        return count
    _start(ops[count], FLUSH, f, width, 0, 0)
    ops[count].pending, ops[count].previous = supernode.pending, supernode.previous
    supernode.pending, supernode.previous = 0, -1
    return count + 1


@inline
def _describe_link(op: Record, nodes: Records, pivot: Record, indices: Records) -> None:
    op.next_slot, op.next_position = indices[pivot.next_index].slot, nodes[pivot.makes].position
    op.chain, op.link = pivot.chain, pivot.link
    if pivot.input >= 0:
        node = nodes[pivot.input]
        op.input_slot, op.input_size = indices[node.home].slot, node.size
        op.input_position, op.input_touched = node.position, indices[node.home].since < pivot.turn


@routine
def _write_runs(indices: Records, i: int, runs: Records, count: int) -> int:
    end = -1
    while i >= 0:
        index = indices[i]
        target = indices[index.in_parent].slot
        if target != end:
            runs[count].slot, runs[count].target, runs[count].size = index.slot, target, 0
            count += 1
        runs[count - 1].size += index.size
        i, end = index.next_border, target + index.size
    return count
