"""Where each node lies in each front that it passes through."""

from __future__ import annotations

from blocknorm.compiled.jit import Ints, kernel, routine
from blocknorm.plan.records import Record, Records, record

# A node within one front.
MEMBER = record(
    "",
    "front size slot "
    "since "  # the turn of its first touch
    "up "  # the same node in the parent front
    "next_border next",  # lists: of the front's border, by slot; of one turn, then of free slots
)
# A front while it is being laid out.
DRAFT = record(
    "",
    "top parent "  # its last pivot; the front that it merges into
    "mark member "  # the node that was seen last, and its member here
    "border_head unplaced free "  # lists of members; scalars of the border without a slot
    "width rows extra "  # the most slots in use; rows pivoted on; the most rows of one pivot
    "side opened pending previous",
)


@kernel
def number_fronts(pivots: Records, dense: bool, front_of: Ints, drafts: Records) -> int:
    """Start a draft for each front, parents first. Return the number of their border nodes."""
    count, borders = 0, 0
    for p in range(len(pivots) - 1, -1, -1):
        pivot = pivots[p]
        if pivot.top != p:
            front_of[p] = front_of[pivot.top]
            continue
        front_of[p], draft = count, drafts[count]
        draft.top, draft.parent = p, front_of[pivot.parent]
        draft.width = draft.unplaced = pivot.border
        draft.mark = draft.border_head = draft.free = draft.previous = -1
        draft.rows = draft.extra = draft.opened = draft.pending = 0
        outlives = count == 0 or (draft.parent == 0 and not dense)
        draft.side = 2 if outlives else (1 if drafts[draft.parent].side == 0 else 0)
        count, borders = count + 1, borders + pivot.members
    return borders


@kernel
def find_members(
    nodes: Records,
    pivots: Records,
    front_of: Ints,
    drafts: Records,
    columns: Ints,
    column_starts: Ints,
    by_column: Ints,
    members: Records,
    edge_member: Ints,
) -> None:
    """Follow each node from the fronts of its edges up to its own, and note each first touch."""
    root, count = len(pivots) - 1, 0
    for column in columns:
        node = nodes[column]
        node.home = count
        _join(drafts, front_of[node.rank], members, count, column, node.size, node.rank == root)
        members[count].since = -1 if node.rank == root else pivots[node.rank].time
        count += 1
        for k in range(column_starts[column], column_starts[column + 1]):
            p, below = by_column[k, 0], -1
            # A link touches the state that it makes only when it is done with the old one.
            front, time = front_of[p], pivots[p].time + (by_column[k, 1] < 0)
            while True:
                draft = drafts[front]
                known = draft.mark == column
                if not known:
                    _join(drafts, front, members, count, column, node.size, True)
                    members[count].since = time
                    count += 1
                members[draft.member].since = min(members[draft.member].since, time)
                if below >= 0:
                    members[below].up = draft.member
                elif by_column[k, 1] >= 0:
                    edge_member[by_column[k, 1]] = draft.member
                else:
                    pivots[p].mark = draft.member  # the state that this link makes
                if known:
                    break
                below, front, time = draft.member, draft.parent, pivots[draft.top].time


@routine
def _join(
    drafts: Records, front: int, members: Records, m: int, column: int, size: int, border: bool
) -> None:
    draft, member = drafts[front], members[m]
    draft.mark, draft.member = column, m
    member.front, member.size = front, size
    if border:  # the later a node is eliminated, the lower its slot
        draft.unplaced -= size
        member.slot, member.next_border = draft.unplaced, draft.border_head
        draft.border_head = m


@kernel
def assign_slots(
    nodes: Records,
    pivots: Records,
    front_of: Ints,
    drafts: Records,
    sequence: Ints,
    members: Records,
    entering: Ints,
) -> None:
    """Hand out slots backwards in time: take one at an elimination, free it at the first touch.

    So the slots in use only ever shrink going forwards, and a front that is emptied in one go
    works on a smaller triangle at each pivot, like a dense Cholesky factorisation.
    """
    for pivot in pivots:  # a new state that nothing has touched yet takes over the old one's slot
        pivot.in_place = pivot.makes >= 0 and members[pivot.mark].since > pivot.time
        if pivot.in_place:
            members[pivot.mark].since = -1
    for m in range(len(members)):
        if members[m].since >= 0:
            members[m].next = entering[members[m].since]
            entering[members[m].since] = m
    for time in range(len(pivots) - 2, -1, -1):
        pivot = pivots[sequence[time]]
        draft = drafts[front_of[sequence[time]]]
        pivot.cursor = draft.width  # the slots in use after this pivot
        if pivot.input >= 0:
            _place(draft, members, nodes[pivot.input].home)
        if pivot.in_place:
            members[nodes[pivot.node].home].slot = members[pivot.mark].slot
        else:
            _place(draft, members, nodes[pivot.node].home)
        pivot.width = draft.width
        draft.rows += pivot.rows
        if pivot.makes >= 0:
            draft.extra = max(draft.extra, pivot.own)
        m = entering[time]
        while m >= 0:
            member, owner = members[m], drafts[members[m].front]
            following = member.next
            member.next, owner.free = owner.free, m
            m = following


@routine
def _place(draft: Record, members: Records, m: int) -> None:
    """Reuse a free slot of the same size, or widen the front."""
    member, before, free = members[m], -1, draft.free
    while free >= 0 and members[free].size != member.size:
        before, free = free, members[free].next
    if free < 0:
        member.slot = draft.width
        draft.width += member.size
        return
    member.slot = members[free].slot
    if before < 0:
        draft.free = members[free].next
    else:
        members[before].next = members[free].next
