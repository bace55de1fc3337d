"""Blocks of shared groups that a plan eliminates arc by arc.

If another arc has such a block too, each has its own, and the result is not the joint solution.
A block goes by a 64-bit digest of its label and time.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.model.groups import Group, labels_of
from blocknorm.model.layout import Layout

_NONE = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class EliminatedBlocks:
    digests: dict[str, Ints] = field(default_factory=dict)  # for each group
    repeated: frozenset[str] = frozenset()  # the groups of which two arcs eliminated one block

    @staticmethod
    def between(whole: Layout, reduced: Layout) -> EliminatedBlocks:
        left, digests = dict(zip(reduced.numbers, reduced.groups, strict=True)), {}
        for group in whole.groups:
            if not group.local and group.count and left.get(group.name) is not group:
                kept = _digests(left[group.name]) if group.name in left else _NONE
                digests[group.name] = np.setdiff1d(_digests(group), kept)
        return EliminatedBlocks(digests)

    def __add__(self, other: EliminatedBlocks) -> EliminatedBlocks:
        digests, repeated = dict(self.digests), {*self.repeated, *other.repeated}
        for name, theirs in other.digests.items():
            ours = digests.get(name, _NONE)
            digests[name] = np.union1d(ours, theirs)
            if len(digests[name]) < len(ours) + len(theirs):
                repeated.add(name)
        return EliminatedBlocks(digests, frozenset(repeated))

    def split(self, shared: Layout) -> list[str]:
        """The groups with a block that one arc eliminated, and another had as well."""
        groups = (group for group in shared.groups if group.name in self.digests)
        return sorted((self + EliminatedBlocks({g.name: _digests(g) for g in groups})).repeated)


def _digests(group: Group) -> Ints:
    words = labels_of(group).tolist()
    if group.times is not None:
        dated = group.times.dtype.kind == "M"
        times = np.datetime_as_string(group.times, "auto") if dated else group.times + 0.0
        words = [f"{label}\n{time}" for label, time in zip(words, times, strict=True)]
    digests = (hashlib.blake2b(word.encode(errors="replace"), digest_size=8) for word in words)
    return np.unique(np.frombuffer(b"".join(each.digest() for each in digests), "<i8"))
