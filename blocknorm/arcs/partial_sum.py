"""What some arcs tell about the shared parameters: the value that workers make and add."""

from __future__ import annotations

from dataclasses import dataclass, field

from blocknorm.arcs.eliminated_blocks import EliminatedBlocks
from blocknorm.combine.stacking import added
from blocknorm.errors import BlocknormError, gathering_warnings, prefixed
from blocknorm.model.equations import NormalEquations, system_of

Checksum = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class PartialSum:
    """The sum over a run of arcs."""

    equations: NormalEquations | None  # None if all were left out
    first: str  # the names of the first and the last arc in the equations
    last: str
    checksums: dict[int, Checksum] = field(default_factory=dict)
    skipped: dict[int, str] = field(default_factory=dict)
    eliminated: EliminatedBlocks = field(default_factory=EliminatedBlocks)
    warnings: tuple[str, ...] = ()  # which the caller gives, since a worker's are not seen
    apart: bool = False  # whether each arc keeps its name, and so its matrix

    def __sizeof__(self) -> int:
        """Dask goes by this in moving and spilling results."""
        tiles = [] if self.equations is None else system_of(self.equations).tiles
        return object.__sizeof__(self) + sum(each.values.nbytes for each in tiles)

    def describe(self) -> str:
        return self.first if self.first == self.last else f"{self.first} to {self.last}"


def add_parts(a: PartialSum, b: PartialSum) -> PartialSum:
    filled = [each for each in (a, b) if each.equations is not None] or [a]
    equations, warnings = filled[0].equations, a.warnings + b.warnings
    if a.equations is not None and b.equations is not None:
        try:
            with gathering_warnings() as messages:
                equations = added(
                    [a.equations, b.equations], names=None if a.apart else ["arcs", "arcs"]
                )
        except BlocknormError as error:
            raise prefixed(error, f"{b.describe()} does not fit {a.describe()}") from None
        inputs = f"adding {a.describe()} (input 0) and {b.describe()} (input 1)"
        warnings += tuple(f"{inputs}: {message}" for message in messages)
    notes = a.checksums | b.checksums, a.skipped | b.skipped, a.eliminated + b.eliminated, warnings
    return PartialSum(equations, filled[0].first, filled[-1].last, *notes, filled[0].apart)
