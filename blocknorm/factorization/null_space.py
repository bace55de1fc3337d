"""The undetermined combinations of singular equations, as an error gives them to the user."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.errors import SingularError
from blocknorm.factorization.conditions.border_matrix import largest_columns
from blocknorm.factorization.information import probe_noise
from blocknorm.factorization.tolerances import NEGLIGIBLE
from blocknorm.model.layout import Layout

_SHOWN = 8  # combinations in a message, and parameters of a group in each
_HELD = 32  # combinations; of more, each is worked out when it is asked for


@dataclass(frozen=True, eq=False)
class NullSpace(Sequence[dict[str, Floats]]):
    """A basis in which each vector has a parameter to itself. Separate defects so come apart."""

    layout: Layout
    root: Floats  # of the information on each variable
    defect: int
    combine: Callable[[Floats], Floats]  # from factors on the basis to the stored variables

    @staticmethod
    def of(layout: Layout, root: Floats, vectors: Floats) -> NullSpace:
        """From any basis, as columns."""
        Y = (root[:, None] * vectors)[layout.unknowns()]
        own = np.sort(largest_columns(np.linalg.qr(Y)[0].T))
        return NullSpace(layout, root, len(own), partial(np.dot, vectors @ np.linalg.inv(Y[own])))

    def __len__(self) -> int:
        return self.defect

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return tuple(self[each] for each in range(self.defect)[k])
        factors = np.zeros(self.defect)
        factors[k] = 1.0
        return self._by_group(factors)

    def in_words(self, combination: dict[str, Floats]) -> str:
        parts = list(combination.values())
        opposed = len(parts) == 2 and (parts[0] >= 0).all() and (parts[1] <= 0).all()
        words = [self._named(name, part) for name, part in list(combination.items())[:6]]
        if len(parts) > 6:
            words.append("...")
        return (" against " if opposed else " with ").join(words)

    def error(self, *, refinable: bool) -> SingularError:
        """It is `refinable` if the rows are kept, and were not used for the solve."""
        combinations = self[:] if self.defect <= _HELD else self
        lines = [f"{k}. {self.in_words(each)}" for k, each in enumerate(combinations[:_SHOWN], 1)]
        if self.defect > _SHOWN:
            lines.append("...")
        text = (
            f"the equations have a rank defect of {self.defect}, to working precision. "
            + "\n  ".join(["Undetermined:", *lines])
            + "\nAdd observations or constraints on these parameters, or fix some of them."
        )
        if refinable:
            text += (
                " If the problem is merely ill-conditioned, refine=True solves it from the rows."
            )
        groups = tuple(self._by_group(1 + probe_noise(self.defect))) if combinations is self else ()
        return SingularError(text, combinations=combinations, groups=groups)

    def _by_group(self, factors: Floats) -> dict[str, Floats]:
        layout, x = self.layout, self.combine(factors)
        x[layout.positions(layout.chains)] = 0
        size = np.abs(x) * self.root
        x[size <= NEGLIGIBLE * size.max()] = 0
        x /= np.abs(x).max() * np.sign(x[np.flatnonzero(x)[0]])
        parts = ((each, x[layout.span(g)]) for g, each in enumerate(layout.groups))
        return {each.name: part.reshape(each.shape) for each, part in parts if part.any()}

    def _named(self, name: str, part: Floats) -> str:
        involved = (self.layout.offsets[self.layout.numbers[name]] + np.flatnonzero(part)).tolist()
        if len(involved) <= _SHOWN:
            return ", ".join(map(self.layout.describe, involved))
        share = "all" if len(involved) == part.size else f"{len(involved)} of the"
        first = ", ".join(map(self.layout.describe, involved[:3]))
        return f"{share} {part.size} parameters of {name!r} ({first}, ...)"


def substituted_root(root: Floats, T: sp.sparray) -> Floats:
    """The roots of the information on x = T y, from those on y."""
    sizes = abs(T) @ (1 / root)
    return np.divide(1, sizes, out=root.copy(), where=sizes > 0)
