"""The steps of a plan, and the protocols by which users add their own."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from blocknorm.arguments.words import find
from blocknorm.errors import PlanError
from blocknorm.model.groups import Selector, word_for

if TYPE_CHECKING:
    import scipy.sparse as sp
    from numpy.typing import ArrayLike

    from blocknorm.plan.structure import Structure

BACKENDS = ("auto", "dense", "cholmod", "superlu")
ORDERINGS = ("auto", "minimum_fill", "dissection", "metis")


@runtime_checkable
class Step(Protocol):
    """The protocol for a step of your own in a `Plan`.

    Any object with an `order` method is a step; it need not derive from this class.
    """

    def order(self, structure: Structure) -> Iterable[tuple[str, ArrayLike]]:
        """Choose the blocks that this step eliminates, and their order.

        Parameters
        ----------
        structure : Structure
            The groups, the blocks that remain, and which blocks are tied to each other.

        Returns
        -------
        iterable of tuple
            Pairs of a group's name and a vector of indices of its blocks, to be eliminated in turn.
            A block that is named twice or is already eliminated makes the analysis raise a
            `PlanError`.
        """


@runtime_checkable
class Backend(Protocol):
    """The protocol for a solver of your own, to be given to `Solve`.

    Any object with a `factor` method is a backend; it need not derive from this class.

    Each solve has one more right-hand side, a random one that probes the rank. A backend with the
    attribute `probe_rank = False` is spared it, and a rank defect may then go unnoticed.
    """

    def factor(self, N: sp.csc_array) -> Any:
        """Factor the normal matrix that remains after the earlier steps of the plan.

        If this method raises an exception, blocknorm looks for a rank defect. It raises a
        `SingularError` if it finds one, and passes the exception on otherwise. Every answer is held
        against N: a relative residual above 1e-6 gives a warning, and one above 0.1 a
        `ConvergenceError`.

        Parameters
        ----------
        N : scipy.sparse.csc_array
            The symmetric matrix with both triangles, of shape `(n, n)`. It is a copy, which the
            backend may overwrite.

        Returns
        -------
        object
            An object whose method `solve(B)` returns X with N X = B, where B and X are arrays of
            shape `(n, k)`. For `compare`, it may also have a method `refactor(N)`, which factors
            again with the analysis kept, and the attributes `nonzeros` and `flops`.
        """


@dataclass(frozen=True, init=False, repr=False)
class Eliminate:
    """A step of a plan that pre-eliminates groups, one after the other and block by block.

    Within a group the order is chosen to keep the fill low. Fill is the elements of N that were
    zero and that an elimination makes nonzero.

    Parameters
    ----------
    *groups : Group or type or str
        The groups to eliminate. An object is kept as its name and a type as its kind. Each such
        word selects the group of that name and every group of that kind.
    ordering : str
        How that order is found: `minimum_fill`, `dissection`, or `metis`, which needs the package
        pymetis. `auto` tries those that are likely to repay their time.

    Attributes
    ----------
    groups : tuple of str
        The words that select the groups.

    Raises
    ------
    PlanError
        If no group is given, or the ordering is unknown.
    InputError
        If an argument is not a group, a type of group or a word.
    """

    groups: tuple[str, ...]
    ordering: str

    def __init__(self, *groups: Selector, ordering: str = "auto") -> None:
        object.__setattr__(self, "groups", _words(groups, "eliminate"))
        object.__setattr__(self, "ordering", _known(ordering))

    def __str__(self) -> str:
        return _text("eliminate", self.groups) + _by(self.ordering)

    def __repr__(self) -> str:
        return _call("Eliminate", self.groups, self.ordering)


@dataclass(frozen=True, init=False, repr=False)
class Sweep:
    """A step of a plan that eliminates the blocks of groups in the order of time.

    Sweeping the inputs of a chain goes through the chain link by link, as a filter does, and leaves
    only its last state for the later steps. This avoids the dense matrix of the inputs.

    Parameters
    ----------
    *groups : Group or type or str
        The groups to sweep, selected as in `Eliminate`. Several groups need times, by which their
        blocks are merged; equal times go in the order of the arguments. A single group without
        times goes in the order of its indices.
    carry : Group or type or str or a sequence of them
        Groups, such as ambiguities, whose blocks are carried along and eliminated as soon as
        nothing later in the sweep touches them.

    Attributes
    ----------
    groups : tuple of str
        The words that select the swept groups.
    carry : tuple of str
        The words that select the carried groups.

    Raises
    ------
    PlanError
        If no group to sweep is given.
    InputError
        If an argument is not a group, a type of group or a word.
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
    """The last step of a plan, which factors all that remains.

    With the backend `auto`, chains that are left are treated as the plan `auto` would treat them.
    For any other backend they are expanded, unless `sparse` is set: their states are expressed in
    their starts and inputs, in which N is then dense.

    Parameters
    ----------
    backend : str or Backend
        The solver. `dense` is LAPACK's Cholesky factorisation. `cholmod`, which needs the extra of
        that name, and `superlu` are the sparse solvers. `auto` eliminates in a fill-reducing order
        until the rest is dense, and gives that to LAPACK.
    ordering : str
        How the backend `auto` finds that order, as for `Eliminate`. Others choose their own.
    sparse : bool
        Whether `cholmod`, `superlu` or your own backend gets the chains in their sparse form, in
        which each unknown moves only a few neighbouring states. Results are in your own parameters.

    Raises
    ------
    PlanError
        If `backend` is neither one of these words nor an object with a `factor` method, if the
        ordering is unknown or comes with another backend than `auto`, or if `sparse` comes with
        `auto` or `dense`.
    """

    backend: str | Backend = "auto"
    ordering: str = field(default="auto", kw_only=True)
    sparse: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        backend = find(self.backend, BACKENDS) or self.backend
        if isinstance(backend, type) or not (
            backend in BACKENDS if isinstance(backend, str) else isinstance(backend, Backend)
        ):
            raise PlanError(
                f"unknown backend {backend!r}: take one of {', '.join(BACKENDS)}, "
                "or an object with a factor(N) method"
            )
        object.__setattr__(self, "backend", backend)
        object.__setattr__(self, "ordering", _known(self.ordering))
        if self.ordering != "auto" and backend != "auto":
            raise PlanError(f"the backend {describe(backend)} chooses its own ordering")
        if self.sparse and backend in ("auto", "dense"):
            raise PlanError(f"the sparse form is for cholmod, superlu or your own, not {backend}")

    def __str__(self) -> str:
        if self.backend == "auto":
            return "solve" + _by(self.ordering)
        return f"solve {describe(self.backend)}" + " sparse" * bool(self.sparse)

    def __repr__(self) -> str:
        if self.sparse:
            return f"Solve({self.backend!r}, sparse=True)"
        return _call("Solve", () if self.backend == "auto" else (self.backend,), self.ordering)


def describe(thing: object) -> str:
    """A step or a backend in words; an object that has none goes by its class."""
    plain = type(thing).__str__ is object.__str__ and type(thing).__repr__ is object.__repr__
    return f"<{type(thing).__name__}>" if plain else str(thing)


def _words(groups: tuple[Selector, ...], verb: str) -> tuple[str, ...]:
    if not groups:
        raise PlanError(f"{verb} needs at least one group")
    return tuple(map(word_for, groups))


def _known(ordering: str) -> str:
    known = find(ordering, ORDERINGS)
    if known is None:
        raise PlanError(f"unknown ordering {ordering!r}: take one of {', '.join(ORDERINGS)}")
    return known


def _by(ordering: str) -> str:
    return "" if ordering == "auto" else f" by {ordering}"


def _call(name: str, arguments: tuple[object, ...], ordering: str) -> str:
    keyword = [] if ordering == "auto" else [f"ordering={ordering!r}"]
    return f"{name}({', '.join([*map(repr, arguments), *keyword])})"


def _text(verb: str, words: tuple[str, ...]) -> str:
    def quoted(word: str) -> str:
        bare = word not in ("carry", "by") and re.fullmatch(r'[^\s;,"]+', word)
        return word if bare else json.dumps(word, ensure_ascii=False)

    return " ".join([verb, *map(quoted, words)])
