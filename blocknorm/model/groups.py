"""Typed groups of parameters, and the terms that put them into observation equations."""

from __future__ import annotations

import copy
import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import ImmutableError, InputError, InputTypeError
from blocknorm.model import checks

FIELDS = ("name", "count", "size", "labels", "components", "times", "apriori", "units", "local")
_FROZEN = {*FIELDS, "kind", "kinds", "start", "inputs"}
_COPIED = 2**23  # elements, up to which a design matrix is copied


class Group:
    """`count` blocks of `size` parameters. Groups are immutable.

    Subclass it for a type of your own and set `kind`, the word by which plans and files know the
    type. A subclass may also set the defaults `size` and `local`.

    Parameters
    ----------
    name : str, optional
        Unique within a system. A subclass's default is its kind.
    count : int, optional
        The number of blocks. It follows from `labels` or `times`, or is 1.
    size : int, optional
        Parameters per block: the number of `components`, else the type's default, else 1.
    labels, components : sequence of str, optional
        Names of the blocks, and of the parts of each block.
    times : array_like, optional
        One time per block, as float seconds or as dates: `datetime64`, `datetime` or ISO text.
    apriori : array_like, optional
        The values that the solution corrects; broadcast to `shape`.
    units : str or sequence of str, optional
        One unit, or one per component.
    local : bool, optional
        Whether the group belongs to one arc and is never merged with another's. True by default
        for the built-in types, for chains, and with float `times`.

    Attributes
    ----------
    kinds : tuple of str
        The group's kind, then those of its parent types.
    """

    kind: str = "group"
    size: int = 1
    local: bool = False

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            cls.kind = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __init__(
        self,
        name: str | None = None,
        *,
        count: int | None = None,
        size: int | None = None,
        labels: Iterable[str] | None = None,
        components: Iterable[str] | None = None,
        times: ArrayLike | None = None,
        apriori: ArrayLike | None = None,
        units: str | Iterable[str] | None = None,
        local: bool | None = None,
    ) -> None:
        if name is None and type(self) is not Group:
            name = self.kind
        if not isinstance(name, str) or not name:
            raise InputTypeError(f"a group's name must be a word, not {name!r}")
        self.name = name
        self.kinds = tuple(vars(t)["kind"] for t in type(self).__mro__ if issubclass(t, Group))
        self.labels = _words(labels, f"labels of {name!r}")
        self.components = _words(components, f"components of {name!r}")
        self.times = None if times is None else _times(times, f"times of {name!r}")

        if count is None:
            count = next((len(x) for x in (self.labels, self.times) if x is not None), 1)
        if size is None:
            size = type(self).size if self.components is None else len(self.components)
        self.count = checks.natural(count, f"count of {name!r}")
        self.size = checks.natural(size, f"size of {name!r}", 1)
        units = (units,) * self.size if isinstance(units, str) else units
        self.units = _words(units, f"units of {name!r}")
        for what in ("labels", "times", "components", "units"):
            values = getattr(self, what)
            measure = "count" if what in ("labels", "times") else "size"
            if values is not None and len(values) != (n := getattr(self, measure)):
                raise InputError(f"{name!r} has {len(values)} {what}, but a {measure} of {n}")

        self.apriori = None if apriori is None else spread(self, apriori, "apriori")
        float_times = self.times is not None and self.times.dtype.kind == "f"
        self.local = bool(type(self).local or float_times if local is None else local)
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self) and name in _FROZEN:
            raise ImmutableError(f"groups are immutable: use replace({name}=...)")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in _FROZEN:
            raise ImmutableError("groups are immutable")
        super().__delattr__(name)

    def __repr__(self) -> str:
        kind = f", kind={self.kind!r}" if self.kind != type(self).kind else ""
        return f"{type(self).__name__}({self.name!r}, count={self.count}, size={self.size}{kind})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of results: `(count, size)`, less the last axis when `size` is 1."""
        return (self.count,) if self.size == 1 else (self.count, self.size)

    def replace(self, **changes: Any) -> Self:
        """A group of the same type, with some of the constructor's arguments changed."""
        unknown = changes.keys() - FIELDS
        if unknown:
            raise InputTypeError(f"a group has no {', '.join(sorted(unknown))}")
        group = copy.copy(self)
        del vars(group)["_frozen"]
        Group.__init__(group, **{name: getattr(self, name) for name in FIELDS} | changes)
        vars(group)["kinds"] = self.kinds
        return group

    def at(self, index: ArrayLike, partial: ArrayLike | None = None) -> Term:
        """One term of m observation equations, each on one block of this group.

        Parameters
        ----------
        index : int or array_like of shape (m,)
            The block that each equation touches.
        partial : array_like, optional
            Partial derivatives. For scalar observations `(m, size)` or `(size,)`, with size 1
            also `(m,)`. For vector observations `(m, r, size)` or `(r, size)`. An omitted or
            scalar partial is that multiple of the identity.
        """
        return Term(
            self,
            checks.indices(index, self.count, f"index of {self.name!r}"),
            checks.floats(1.0 if partial is None else partial, f"partial of {self.name!r}"),
        )

    def design(self, A: Any) -> Term:
        """One term of observation equations over the whole group.

        Parameters
        ----------
        A : NumPy, SciPy or pydata-sparse matrix
            One row per scalar observation and `count * size` columns. A NumPy matrix counts as
            full, whatever zeros it holds. One of over 64 MB is not copied: leave it as it is
            until `observe` has read it.
        """
        A = checks.matrix(A, f"design matrix of {self.name!r}")
        if A.shape[1] != self.count * self.size:
            raise InputError(
                f"design matrix of {self.name!r} has {A.shape[1]} columns, "
                f"but the group has {self.count * self.size} parameters"
            )
        small = isinstance(A, np.ndarray) and A.size <= _COPIED
        return Term(self, None, A.copy() if small else A)


class Clock(Group):
    """Clock offsets: one scalar per epoch. It takes the arguments of `Group`."""

    kind = "clock"
    local = True


class Ambiguity(Group):
    """Phase ambiguities: one scalar per unbroken pass. It takes the arguments of `Group`."""

    kind = "ambiguity"
    local = True


class InitialState(Group):
    """The start of a chain: one block, of 6 by default. It takes the arguments of `Group`."""

    kind = "initial_state"
    size = 6
    local = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of results: `(size,)`."""
        return (self.size,) if self.count == 1 else super().shape


class Pulses(Group):
    """Velocity pulses: one block of 3 per pulse epoch. It takes the arguments of `Group`."""

    kind = "pulse"
    size = 3
    local = True


BUILT_IN = {t.kind: t for t in (Clock, Ambiguity, InitialState, Pulses)}

Selector = Group | type[Group] | str


@dataclass(frozen=True, eq=False)
class Term:
    """One group's part in a batch of observation equations; see `Group.at` and `Group.design`."""

    group: Group
    index: Ints | None = field(repr=False)  # None for a design matrix
    partial: checks.Matrix = field(repr=False)


def spread(group: Group, values: ArrayLike, what: str) -> Floats:
    """Values for every parameter, read-only and in the group's shape."""
    what = f"{what} of {group.name!r}"
    array = checks.floats(values, what)
    if array.shape == (group.count, group.size):
        array = array.reshape(group.shape)
    return checks.broadcast(array, group.shape, what)


def restore_group(kinds: Iterable[str], **arguments: Any) -> Group:
    """A group that answers to these kinds, whether or not their classes are at hand."""
    kinds = tuple(kinds)
    group = next((BUILT_IN[kind] for kind in kinds if kind in BUILT_IN), Group)(**arguments)
    vars(group).update(kind=kinds[0], kinds=kinds)
    return group


def word_for(selector: Selector) -> str:
    """The name of a group, the kind of a type, or the word itself."""
    if isinstance(selector, Group):
        return selector.name
    if isinstance(selector, type) and issubclass(selector, Group):
        return selector.kind
    if isinstance(selector, str) and selector:
        return selector
    raise InputTypeError(f"expected a group, a group type or a word, not {selector!r}")


def _words(values: Iterable[Any] | None, what: str) -> tuple[str, ...] | None:
    if values is None:
        return None
    if isinstance(values, str | bytes | set | frozenset) or not isinstance(values, Iterable):
        raise InputTypeError(f"{what} must be a sequence of words, not {values!r}")
    return tuple(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)


def _times(values: ArrayLike, what: str) -> np.ndarray:
    times = np.array(values, ndmin=1)
    if times.size and isinstance(times.flat[0], str | datetime.date):
        try:
            times = times.astype("datetime64")
        except (TypeError, ValueError) as error:
            raise InputError(f"{what} must be dates: {error}") from None
    if times.dtype.kind == "M":
        checks.refuse_any(np.isnat(times), times, what, "a date")
        times = times.astype(times.dtype.newbyteorder("="))
    else:
        times = np.atleast_1d(checks.floats(values, f"{what} (seconds or datetime64)"))
    if times.ndim != 1:
        raise InputError(f"{what} must be a vector, but has shape {times.shape}")
    times.flags.writeable = False
    return times
