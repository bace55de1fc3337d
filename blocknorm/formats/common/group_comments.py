"""Groups in the comment lines of a format that has no place for them.

We read them back, so that names, kinds and above all `local` survive: two days' ambiguities must
not merge because they went through SINEX.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import warn
from blocknorm.formats.common.comments import read_comments, write_comments
from blocknorm.formats.common.file_order import FileOrder
from blocknorm.formats.common.group_records import (
    check_records,
    from_record,
    malformed,
    require,
    to_record,
)
from blocknorm.formats.common.invariants import check_order
from blocknorm.formats.common.text import Text
from blocknorm.model.groups import Invented, derived
from blocknorm.model.layout import Layout
from blocknorm.size_limits import check_memory

_MARK = "BLOCKNORM"


def write_groups(listed: FileOrder, seal: str, comment: str, *, apriori: bool) -> Iterator[str]:
    """The lines. `seal` is what the file itself says of its parameters, in any fixed form."""
    records = []
    for group in listed.layout.groups:
        values = group.apriori.tolist() if apriori and group.apriori is not None else None
        records.append(to_record(group) | {"apriori": values or group.apriori is not None})
    content = {"version": 1, "seal": zlib.crc32(seal.encode()), "groups": records}
    in_turn = np.array_equal(listed.order, np.arange(len(listed.order)))
    content["order"] = None if in_turn else listed.order.tolist()
    return write_comments(content, comment + _MARK)


def read_groups(
    text: Text, stop: int, seal: str, comment: str, apriori: Floats
) -> FileOrder | None:
    """The groups described before `stop`, if they still belong to the file's parameters.

    `apriori` is in the file's order, and serves groups whose record holds no values.
    """
    if not (found := read_comments(text, stop, comment + _MARK)):
        return None
    content, where = found
    with malformed(where):
        require(content["version"] == 1, "the groups are described in an unknown version")
        if content["seal"] != zlib.crc32(seal.encode()):
            warn(f"{where}: the parameters were edited, so blocknorm's own groups are ignored")
            return None
        check_records(content["groups"], where)
        layout = Layout(map(from_record, content["groups"]))
        require(layout.length == len(apriori), "the groups do not hold the file's parameters")
        elements = sum(each.count * each.size**2 for each in layout.groups)
        check_memory(16 * elements, "a dense tile for each block", where)
        order = layout.unknowns() if content["order"] is None else np.array(content["order"], "i8")
        check_order(layout, order)
        groups, values = [], apriori[np.argsort(order)]
        for g, (group, record) in enumerate(zip(layout.groups, content["groups"], strict=True)):
            own, given = values[layout.span(g)].reshape(group.shape), record["apriori"]
            if isinstance(given, list):
                group = derived(group, Invented.NOTHING, apriori=given)
            elif given or own.any():
                group = derived(group, Invented.NOTHING, apriori=own)
            groups.append(group)
        return FileOrder(Layout(groups), order)
