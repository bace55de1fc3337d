"""The steps of a plan, and the protocols by which users add their own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from blocknorm.arguments.words import find
from blocknorm.errors import PlanError
from blocknorm.model.groups import Selector, word_for
from blocknorm.plan.selection import Selection, require_whole_blocks
from blocknorm.plan.text import written

if TYPE_CHECKING:
    import scipy.sparse as sp
    from numpy.typing import ArrayLike

    from blocknorm.plan.structure import Structure

BACKENDS = ("auto", "dense", "cholmod", "superlu")
ORDERINGS = ("auto", "minimum_fill", "dissection", "metis")
DIRECTIONS = ("forward", "backward", "inward")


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
    *groups : Group or type or str or Selection
        The groups to eliminate. An object is kept as its name and a type as its kind. Each such
        word selects the group of that name and every group of that kind. A selection stands for
        those of its blocks that are left.
    ordering : str
        How that order is found: `minimum_fill`, `dissection`, or `metis`, which needs the package
        pymetis. `auto` tries those that are likely to repay their time.

    Attributes
    ----------
    groups : tuple of str or Selection
        The words and selections that choose the groups.

    Raises
    ------
    PlanError
        If no group is given, or the ordering is unknown.
    InputError
        If an argument is not a group, a type of group or a word.
    """

    groups: tuple[str | Selection, ...]
    ordering: str

    def __init__(self, *groups: Selector | Selection, ordering: str = "auto") -> None:
        object.__setattr__(self, "groups", _words(groups, "eliminate"))
        object.__setattr__(self, "ordering", _known(ordering, ORDERINGS, "ordering"))

    def __str__(self) -> str:
        return _text("eliminate", self.groups) + _by(self.ordering)

    def __repr__(self) -> str:
        return _call("Eliminate", self.groups, self.ordering)


@dataclass(frozen=True, init=False, repr=False)
class Sweep:
    """A step of a plan that eliminates the blocks of groups in the order of time.

    Sweeping all inputs of a chain forward goes through the chain link by link, as a filter does,
    and leaves only its last state for the later steps. Any other sweep works in the chain's local
    unknowns, and leaves its start. Both avoid the dense matrix of the inputs.

    Parameters
    ----------
    *groups : Group or type or str or Selection
        The groups to sweep, selected as in `Eliminate`. Their blocks are merged by time, or by
        index if none of them has times; equal ones go in the order of the arguments.
    carry : Group or type or str or Selection or a sequence of them
        Groups or chains, such as ambiguities, whose blocks are carried along and eliminated as soon
        as nothing later in the sweep touches them.
    direction : str
        `forward`, `backward`, or `inward` from both ends at once.

    Attributes
    ----------
    groups : tuple of str or Selection
        The words and selections that choose the swept groups.
    carry : tuple of str or Selection
        Those that choose the carried groups.
    direction : str
        The direction, in lower case.

    Raises
    ------
    PlanError
        If no group to sweep is given, or the direction is unknown.
    InputError
        If an argument is not a group, a type of group or a word.
    """

    groups: tuple[str | Selection, ...]
    carry: tuple[str | Selection, ...]
    direction: str = "forward"

    def __init__(
        self,
        *groups: Selector | Selection,
        carry: Selector | Selection | Iterable[Selector | Selection] = (),
        direction: str = "forward",
    ) -> None:
        carried = [carry] if isinstance(carry, str) or not isinstance(carry, Iterable) else carry
        object.__setattr__(self, "groups", _words(groups, "sweep"))
        object.__setattr__(self, "carry", tuple(map(_word, carried)))
        object.__setattr__(self, "direction", _known(direction, DIRECTIONS, "direction"))

    def __str__(self) -> str:
        verb = "sweep" if self.direction == "forward" else f"{self.direction} sweep"
        carry = f" {_text('carry', self.carry)}" if self.carry else ""
        return _text(verb, self.groups) + carry

    def __repr__(self) -> str:
        carry = f", carry={self.carry!r}" if self.carry else ""
        direction = "" if self.direction == "forward" else f", direction={self.direction!r}"
        return f"Sweep({', '.join(map(repr, self.groups))}{carry}{direction})"


@dataclass(frozen=True, repr=False)
class Solve:
    """The last step of a plan, which factors all that remains.

    With the backend `auto`, chains that are left are treated as the plan `auto` would treat them. A
    named ordering takes them in their local unknowns. For any other backend they are expanded,
    unless `sparse` is set: their states are expressed in their starts and inputs, in which N is
    then dense.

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
        object.__setattr__(self, "ordering", _known(self.ordering, ORDERINGS, "ordering"))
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


def _words(groups: tuple[Selector | Selection, ...], verb: str) -> tuple[str | Selection, ...]:
    if not groups:
        raise PlanError(f"{verb} needs at least one group")
    return tuple(map(_word, groups))


def _word(group: Selector | Selection) -> str | Selection:
    if not isinstance(group, Selection):
        return word_for(group)
    require_whole_blocks(group, "a plan")
    return group


def _known(given: str, words: tuple[str, ...], what: str) -> str:
    known = find(given, words)
    if known is None:
        raise PlanError(f"unknown {what} {given!r}: take one of {', '.join(words)}")
    return known


def _by(ordering: str) -> str:
    return "" if ordering == "auto" else f" by {ordering}"


def _call(name: str, arguments: tuple[object, ...], ordering: str) -> str:
    keyword = [] if ordering == "auto" else [f"ordering={ordering!r}"]
    return f"{name}({', '.join([*map(repr, arguments), *keyword])})"


def _text(verb: str, groups: tuple[str | Selection, ...]) -> str:
    return " ".join([verb, *map(written, groups)])
