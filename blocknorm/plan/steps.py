"""The steps of a plan, and the protocols by which users add their own."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from blocknorm.errors import PlanError
from blocknorm.model.groups import Selector, word_for

if TYPE_CHECKING:
    import scipy.sparse as sp
    from numpy.typing import ArrayLike

    from blocknorm.plan.structure import Structure

BACKENDS = ("auto", "dense", "cholmod", "superlu")


@runtime_checkable
class Step(Protocol):
    """What a step of your own needs: an `order` method."""

    def order(self, structure: Structure) -> Iterable[tuple[str, ArrayLike]]:
        """Return `(group name, block indices)` pairs, to be eliminated in turn."""


@runtime_checkable
class Backend(Protocol):
    """What a backend of your own needs: a `factor` method."""

    def factor(self, N: sp.csc_array) -> Any:
        """Factor the full symmetric N; return an object whose `solve(B)` takes `(n, k)` arrays."""


@dataclass(frozen=True, init=False, repr=False)
class Eliminate:
    """Pre-eliminate groups one after the other, block by block, in an order that keeps fill low.

    Parameters
    ----------
    *groups : Group, type or str
        Kept as words: a word selects the group of that name and every group of that kind.
    """

    groups: tuple[str, ...]

    def __init__(self, *groups: Selector) -> None:
        object.__setattr__(self, "groups", _words(groups, "eliminate"))

    def __str__(self) -> str:
        return _text("eliminate", self.groups)

    def __repr__(self) -> str:
        return f"Eliminate({', '.join(map(repr, self.groups))})"


@dataclass(frozen=True, init=False, repr=False)
class Sweep:
    """Go through the blocks of groups in time order, and through the chains that they drive.

    Parameters
    ----------
    *groups : Group, type or str
        Several merge by time, ties in argument order. A swept chain leaves its last state behind.
    carry : Group, type, str or a sequence of them
        Groups whose blocks are eliminated as soon as nothing later in the sweep touches them.
    """

    groups: tuple[str, ...]
    carry: tuple[str, ...]

    def __init__(self, *groups: Selector, carry: Selector | Iterable[Selector] = ()) -> None:
        carried = [carry] if isinstance(carry, str) or not isinstance(carry, Iterable) else carry
        object.__setattr__(self, "groups", _words(groups, "sweep"))
        object.__setattr__(self, "carry", tuple(map(word_for, carried)))

    def __str__(self) -> str:
        carry = f" {_text('carry', self.carry)}" if self.carry else ""
        return _text("sweep", self.groups) + carry

    def __repr__(self) -> str:
        carry = f", carry={self.carry!r}" if self.carry else ""
        return f"Sweep({', '.join(map(repr, self.groups))}{carry})"


@dataclass(frozen=True, repr=False)
class Solve:
    """Factor all that remains. A chain that no step swept is expanded onto its start and inputs.

    Parameters
    ----------
    backend : {"auto", "dense", "cholmod", "superlu"} or Backend
        `auto` eliminates in a fill-reducing order until the rest is dense, and gives that to
        LAPACK.
    """

    backend: str | Backend = "auto"

    def __post_init__(self) -> None:
        backend = self.backend
        if isinstance(backend, type) or not (
            backend in BACKENDS if isinstance(backend, str) else isinstance(backend, Backend)
        ):
            raise PlanError(
                f"unknown backend {backend!r}: take one of {', '.join(BACKENDS)}, "
                "or an object with a factor(N) method"
            )

    def __str__(self) -> str:
        return "solve" if self.backend == "auto" else f"solve {describe(self.backend)}"

    def __repr__(self) -> str:
        return "Solve()" if self.backend == "auto" else f"Solve({self.backend!r})"


def describe(thing: object) -> str:
    """A step or a backend in words; an object that has none goes by its class."""
    plain = type(thing).__str__ is object.__str__ and type(thing).__repr__ is object.__repr__
    return f"<{type(thing).__name__}>" if plain else str(thing)


def _words(groups: tuple[Selector, ...], verb: str) -> tuple[str, ...]:
    if not groups:
        raise PlanError(f"{verb} needs at least one group")
    return tuple(map(word_for, groups))


def _text(verb: str, words: tuple[str, ...]) -> str:
    def quoted(word: str) -> str:
        bare = word != "carry" and re.fullmatch(r'[^\s;,"]+', word)
        return word if bare else json.dumps(word, ensure_ascii=False)

    return " ".join([verb, *map(quoted, words)])
