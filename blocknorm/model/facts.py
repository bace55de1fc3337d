"""What normal equations are beyond N, b and l'Pl, with one rule for each thing done to them.

Every rule names all the fields, and none has a default. So a new fact cannot be added without
saying what becomes of it, and an operation that uses the rules cannot forget one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from blocknorm.model.provenance import Origin


class Role(Enum):
    OBSERVATIONS = "observations"
    CONSTRAINT = "constraint"
    MIXED = "mixed"  # both, and they can no longer be told apart


class Published(NamedTuple):
    """What the file of a solution says it was made from, beyond the values that it lists."""

    observations: int | None  # None if unknown
    eliminated: int

    @staticmethod
    def sum(parts: Sequence[Published]) -> Published:
        counts = [each.observations for each in parts if each.observations is not None]
        known = len(counts) == len(parts)
        return Published(sum(counts) if known else None, sum(each.eliminated for each in parts))


class Facts(NamedTuple):
    role: Role
    # The sizes of the terms that have cancelled in l'Pl. Its rounding error is relative to these.
    cancelled: float
    # False if another program reduced the equations and did not say how much cancelled in N.
    unreduced_known: bool
    origins: tuple[Origin, ...]
    # A published solution counts as observations of its parameters. But until it is stacked with
    # others, it shows its file's counts and no l'Pl: see `System.as_stated`.
    published: Published | None

    @staticmethod
    def sum(parts: Sequence[Facts]) -> Facts:
        roles = {each.role for each in parts} or {Role.OBSERVATIONS}
        published = [each.published for each in parts if each.published is not None]
        return Facts(
            role=roles.pop() if len(roles) == 1 else Role.MIXED,
            cancelled=math.fsum(each.cancelled for each in parts),
            unreduced_known=all(each.unreduced_known for each in parts),
            origins=tuple(origin for each in parts for origin in each.origins),
            published=Published.sum(published) if published else None,
        )

    def scaled(self, weight: float) -> Facts:
        return Facts(
            role=self.role,
            cancelled=self.cancelled * weight,
            unreduced_known=self.unreduced_known,
            origins=tuple(replace(each, weight=each.weight * weight) for each in self.origins),
            published=self.published,
        )

    def selected(self, follow: Callable[[Origin], Origin]) -> Facts:
        """After parameters were moved, merged or dropped; `follow` takes an origin along."""
        return Facts(
            role=self.role,
            cancelled=self.cancelled,
            unreduced_known=self.unreduced_known,
            origins=tuple(map(follow, self.origins)),
            published=self.published,
        )

    def eliminated(self, cancelled: float, origins: Sequence[Origin]) -> Facts:
        """After terms of that size were subtracted from l'Pl, by a reduction or a shift."""
        return Facts(
            role=self.role,
            cancelled=self.cancelled + cancelled,
            unreduced_known=self.unreduced_known,
            origins=tuple(origins),
            published=self.published,
        )


OBSERVED = Facts(Role.OBSERVATIONS, 0.0, True, (), None)
CONSTRAINED = Facts(Role.CONSTRAINT, 0.0, True, (), None)
