"""Writing the operations of a tape, once every node has its slots."""

from __future__ import annotations

from typing import Annotated

from blocknorm.analysis.elimination_tree import AHEAD, LARGE, claim
from blocknorm.analysis.pivots import Nodes, Pivots
from blocknorm.analysis.slots import FrontIndices, Supernodes
from blocknorm.analysis.tape_records import (
    ASSEMBLE,
    ELIMINATE,
    EXTEND_ADD,
    FLUSH,
    OPEN,
    SUBSTITUTE,
    Entries,
    Fronts,
    Ops,
    Runs,
)
from blocknorm.analysis.tasks import LASTING_STACK
from blocknorm.arrays import Ints, Record, Records, record
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.signature import Indices1D, Indices2D, Ints1D, Ints2D, Out
from blocknorm.compiled.vector import LANES, padded, prefetch

PANEL = 8  # rows that are taken out of a front, and eliminated, together
_BLOCK = 12  # a wider block is assembled into the front, and then eliminated in panels
_NARROW, _MANY = 56, 64  # the greatest stride and the fewest pivots of a front that gets shapes
MATRICES, VECTORS, MOST_MATRICES, MOST_VECTORS = range(4)  # the rows of the stacks' heights
COUNTS = record("ops runs factor", "")  # how many have been written
Counts = Annotated[Records, COUNTS, 1]


@inline
def batch(width: int) -> int:
    """How many rows may wait. Each slows later pivots a little, but makes the update efficient."""
    return max(2 * PANEL, min(width // 16, 192))


@kernel
def size_fronts(
    pivots: Pivots, supernodes: Out[Supernodes], fronts: Out[Fronts], blas_width: int, shaped: bool
) -> tuple[int, int]:
    """Set strides and stacks. Return the scratch space needed, and the rows of the factor."""
    scratch = rows = 0
    for f in range(len(fronts)):
        supernode, front = supernodes[f], fronts[f]
        front.border, front.stride = pivots[supernode.top].border, padded(supernode.width)
        if front.stride > 64:  # an odd number of cache lines, or a column would crowd into few sets
            front.stride |= LANES
        if f == 0 and supernode.width == front.border:  # no pivots: LAPACK can factor it in place
            front.stride = supernode.width
        front.parent, front.blas = supernode.parent, supernode.width >= blas_width
        front.capacity = min(supernode.rows, batch(supernode.width)) + supernode.link_rows
        if supernode.rows or supernode.link_rows:
            front.capacity += 1  # the inverse marks slots in it
            work = (front.capacity + supernode.link_rows + 2) * front.stride
            scratch = max(
                scratch, work + (3 * supernode.link_rows + 4) * padded(supernode.link_rows)
            )
        supernode.narrow = shaped and front.stride <= _NARROW and supernode.pivots >= _MANY
        supernode.row = rows = rows + supernode.rows

        parent = supernodes[supernode.parent]
        supernode.stack = LASTING_STACK
        if not supernode.task:
            supernode.task, even = parent.task, 1 + 2 * parent.task
            if not supernode.outlives:
                supernode.stack = even + (parent.stack == even)
    return scratch, rows


@kernel
def write_entries(
    nodes: Out[Nodes],
    pivots: Pivots,
    front_of: Indices1D,
    supernodes: Supernodes,
    fronts: Fronts,
    indices: FrontIndices,
    ends: Indices2D,
    inner: Indices2D,
    edge_index: Indices1D,
    list_starts: Ints1D,
    pivot_starts: Out[Indices1D],
    entries: Out[Entries],
) -> None:
    """Say where each tile goes: into the rows of its pivot, or else into the lower triangle."""
    for node in nodes:
        pivot, f = pivots[node.pivot], front_of[node.pivot]
        node.slot, node.stride = indices[node.home].slot, fronts[f].stride
        # The highest slots of a front leave for good, so their rows can gather into panels.
        gathers = pivot.width_after <= node.slot and not supernodes[f].narrow
        in_panels = pivot.makes < 0 and (gathers or node.size > _BLOCK or node.bundled)
        node.lower = pivot.node < 0 or in_panels
        node.row = node.slot * node.lower
    for pivot in pivots:
        if pivot.input >= 0:
            nodes[pivot.input].row = nodes[pivot.node].size
    for number in range(len(list_starts) - 1):
        for edge in range(list_starts[number], list_starts[number + 1]):
            if len(nodes) > LARGE and edge + AHEAD < len(edge_index):
                soon, later = edge + AHEAD // 2, edge + AHEAD
                prefetch(nodes, min(ends[0, later], ends[1, later]))
                prefetch(indices, edge_index[later])
                prefetch(entries, pivot_starts[nodes[min(ends[0, soon], ends[1, soon])].pivot + 1])
            u, v = ends[0, edge], ends[1, edge]
            near, flip = nodes[min(u, v)], u > v
            row, column = near.row, near.slot if u == v else indices[edge_index[edge]].slot
            if inner.shape[1]:
                row, column = row + inner[0 + flip, edge], column + inner[1 - flip, edge]
            if near.lower and row < column:
                row, column, flip = column, row, not flip
            k = claim(pivot_starts, near.pivot)
            if k < len(entries):
                prefetch(entries, k + AHEAD * 8)
                entries[k].target = row * near.stride + column
                entries[k].source, entries[k].tile = 2 * number + flip, edge - list_starts[number]


@kernel
def write_ops(
    nodes: Nodes,
    pivots: Pivots,
    front_of: Indices1D,
    supernodes: Out[Supernodes],
    fronts: Out[Fronts],
    postorder: Indices1D,
    indices: FrontIndices,
    pivot_starts: Indices1D,
    dense_root: bool,
    ops: Out[Ops],
    runs: Out[Runs],
    variables: Out[Indices1D],
    heights: Out[Ints2D],
    spans: Out[Ints2D],
    counts: Out[Counts],
) -> tuple[int, int]:
    """Write the operations in turn, and the stored variable of each row of the factor.

    `heights` gets the present and the greatest height of each stack, for matrices and for vectors.
    `spans` gets where the operations of each task start and stop. Return the room that all
    matrices, and all vectors, need.
    """
    root, written = len(pivots) - 1, counts[0]
    for task in range(len(spans)):
        spans[task, 0] = len(ops)
    for turn in range(root):
        p = postorder[turn]
        pivot, f = pivots[p], front_of[p]
        node, supernode, front = nodes[pivot.node], supernodes[f], fronts[f]
        spans[supernode.task, 0] = min(spans[supernode.task, 0], written.ops)
        _open(ops, written, supernode, front, f, heights)
        first, last = pivot_starts[p], pivot_starts[p + 1]
        if not (node.lower and node.slot + node.size == supernode.waiting_slot):
            _write_panels(ops, written, supernode, f, 0, 1)
        position = nodes[pivot.input].position if pivot.input >= 0 else node.position
        supernode.row -= pivot.rows
        for i in range(pivot.rows):
            variables[supernode.row + i] = position + i

        if node.lower:
            _assemble(ops, written, f, pivot.width, first, last)
            supernode.waiting, supernode.waiting_slot = supernode.waiting + node.size, node.slot
            if pivot.width_after > node.slot:
                _write_panels(ops, written, supernode, f, pivot.width, 1)
            else:
                _write_panels(ops, written, supernode, f, 0, 1 if pivot.top == p else PANEL)
        else:
            touched = indices[node.home].since < turn
            op = _pivot(
                ops, written, supernode, f, pivot.width, pivot.rows, touched or pivot.makes >= 0
            )
            op.first, op.last, op.row, op.touched = first, last, supernode.row, touched
            op.slot, op.size, op.position = node.slot, node.size, node.position
            if pivot.makes >= 0:
                _describe_link(op, nodes, pivot, indices)

        if pivot.top == p:
            _flush(ops, written, supernode, f, pivot.border)
            spans[supernode.task, 1], front.first_run = written.ops, written.runs
            written.runs = _write_runs(indices, supernode.first_border, runs, written.runs)
            front.last_run = written.runs
            if not supernode.outlives:
                _open(
                    ops,
                    written,
                    supernodes[front.parent],
                    fronts[front.parent],
                    front.parent,
                    heights,
                )
                _start(ops, written, EXTEND_ADD, f, pivot.border)
            if supernode.stack != LASTING_STACK:
                heights[MATRICES, supernode.stack] = front.matrix
                heights[VECTORS, supernode.stack] = front.vector
    if dense_root:
        _open(ops, written, supernodes[0], fronts[0], 0, heights)
        _write_panels(ops, written, supernodes[0], 0, 0, 1)
        _flush(ops, written, supernodes[0], 0, pivots[root].border)
        _assemble(ops, written, 0, pivots[root].border, pivot_starts[root], pivot_starts[root + 1])
    return _lay_out(supernodes, fronts, heights)


@routine
def _lay_out(supernodes: Records, fronts: Records, heights: Ints) -> tuple[int, int]:
    """Put the stacks end to end."""
    matrices = vectors = 0
    for stack in range(heights.shape[1]):
        heights[MATRICES, stack], heights[VECTORS, stack] = matrices, vectors
        matrices += heights[MOST_MATRICES, stack]
        vectors += heights[MOST_VECTORS, stack]
    for f in range(len(fronts)):
        front = fronts[f]
        front.matrix += heights[MATRICES, supernodes[f].stack]
        front.vector += heights[VECTORS, supernodes[f].stack]
        front.pending_at = front.matrix + front.stride * front.stride
    return matrices, vectors


@routine
def _start(ops: Records, written: Record, kind: int, front: int, width: int) -> Record:
    op = ops[written.ops]
    op.pending = op.first = op.last = op.shape = op.slot = op.size = op.position = op.touched = 0
    op.input_slot = op.input_size = op.input_touched = 0
    op.kind, op.front, op.width = kind, front, width
    written.ops += 1
    return op


@routine
def _open(
    ops: Records, written: Record, supernode: Record, front: Record, f: int, heights: Ints
) -> None:
    if supernode.opened:
        return
    supernode.opened, stack = 1, supernode.stack
    front.matrix, front.vector = heights[MATRICES, stack], heights[VECTORS, stack]
    heights[MATRICES, stack] += padded(front.stride * (front.stride + front.capacity))
    heights[VECTORS, stack] += padded(front.stride)
    heights[MOST_MATRICES, stack] = max(heights[MOST_MATRICES, stack], heights[MATRICES, stack])
    heights[MOST_VECTORS, stack] = max(heights[MOST_VECTORS, stack], heights[VECTORS, stack])
    if stack != LASTING_STACK:  # that starts as zeros, and clearing it would only touch its memory
        _start(ops, written, OPEN, f, supernode.width)


@routine
def _assemble(ops: Records, written: Record, f: int, width: int, first: int, last: int) -> None:
    before = ops[max(written.ops - 1, 0)]
    if written.ops and before.kind == ASSEMBLE and before.front == f and before.last == first:
        before.last = last
    else:
        op = _start(ops, written, ASSEMBLE, f, width)
        op.first, op.last = first, last


@routine
def _write_panels(
    ops: Records, written: Record, supernode: Record, f: int, width: int, least: int
) -> None:
    """Eliminate the rows that have gathered, from the highest, while there are at least `least`."""
    while supernode.waiting >= least:
        rows, stop = min(supernode.waiting, PANEL), supernode.waiting_slot + supernode.waiting
        op = _pivot(ops, written, supernode, f, max(width, stop), rows, True)
        supernode.waiting -= rows
        op.slot, op.size, op.row, op.touched = (
            stop - rows,
            rows,
            supernode.row + supernode.waiting,
            1,
        )


@routine
def _pivot(
    ops: Records, written: Record, supernode: Record, f: int, width: int, rows: int, reads: bool
) -> Record:
    """Start an elimination. In a narrow front, one that `reads` the front finds no row pending."""
    if supernode.pending + rows > batch(width) or (supernode.narrow and reads):
        _flush(ops, written, supernode, f, width)
    op = _start(ops, written, ELIMINATE, f, width)
    op.factor_at, op.pending, op.previous = written.factor, supernode.pending, supernode.previous
    supernode.pending, supernode.previous = supernode.pending + rows, written.ops - 1
    written.factor += rows * padded(width)
    return op


@routine
def _flush(ops: Records, written: Record, supernode: Record, f: int, width: int) -> None:
    if supernode.pending:
        op = _start(ops, written, FLUSH, f, width)
        op.pending, op.previous = supernode.pending, supernode.previous
        supernode.pending, supernode.previous = 0, -1


@inline
def _describe_link(op: Record, nodes: Records, pivot: Record, indices: Records) -> None:
    op.next_slot, op.next_position = indices[pivot.next_index].slot, nodes[pivot.makes].position
    op.kind, op.chain, op.link = SUBSTITUTE, pivot.chain, pivot.link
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
