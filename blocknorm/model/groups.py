"""Typed groups of parameters, and the terms that put them into observation equations."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments import labels as labelling
from blocknorm.arguments import times as timing
from blocknorm.arguments import units as measuring
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.containers import PLAIN, Axis, Tags, axes_of, flattened
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import ImmutableError, InputError, InputTypeError

FIELDS = ("name", "count", "size", "labels", "components", "times", "apriori", "units", "local")
_FROZEN = {*FIELDS, "kind", "kinds", "start", "inputs"}
_COPIED = 2**23  # elements, up to which a design matrix is copied

IDENTITY = Tags()  # marks the default partial, which is a pure number whatever the units are
_ONE = np.broadcast_to(1.0, ())


class Invented(Flag):
    """What an operation had to make up about a group's blocks, as opposed to what it was told."""

    NOTHING = 0
    LABELS = auto()  # they are the indices that the blocks once had
    TIMES = auto()  # blocks of several times were merged, and kept the first
    ORDER = auto()  # blocks without times came from several inputs
    UNITS = auto()  # an input without units was taken to have these
    APRIORI = auto()  # some a priori values are zeros that stand for none


class Group:
    """Like parameters, arranged as `count` blocks of `size` parameters each.

    A block is the set of parameters that belong together, such as the three coordinates of one
    station. The unknowns are corrections to the a priori values. Groups are immutable; `replace`
    makes a changed copy. Each argument below can be read as an attribute of the same name, which is
    None for labels, components, times, a priori values or units that were not given.

    To make a type of your own, subclass it and set `kind`. A subclass may also set the defaults of
    `size` and `local`.

    Parameters
    ----------
    name : str, optional
        The group's name, which must be unique within a set of equations. A plain `Group` needs one;
        for a subclass the default is its kind.
    count : int, optional
        The number of blocks. The default is the length of `labels` or `times`, or else 1.
    size : int, optional
        The number of parameters in each block. The default is the length of `components`, or else
        the type's default, which is 1 for a plain `Group`.
    labels : sequence of str, optional
        A name for each of the `count` blocks, such as a site code. Other values are turned into
        text, and equal ones, such as 1 and 1.0, into the same.
    components : sequence of str, optional
        A name for each of the `size` parameters of a block, such as `x`, `y` and `z`.
    times : array_like, optional
        The time of each block, of shape `(count,)`. Give either numbers, which are seconds, or
        dates as `datetime64`, `datetime` or ISO text.
    apriori : array_like, optional
        The values about which the observations were linearised, in the parameters' units, broadcast
        to `shape`. A quantity is converted to `units`, or sets them if they are not given.
    units : str or sequence of str, optional
        One unit for all parameters, or one for each component. Solving ignores units. Quantities
        are converted to them, and `stack` converts between its inputs.
    local : bool, optional
        Whether the group belongs to one arc, so that `stack` never merges it with a group of
        another arc. The default is True for `Clock`, `Ambiguity`, `InitialState` and `Pulses`, and
        for any group whose times are in seconds.

    Attributes
    ----------
    kind : str
        The word by which plans and files know the type. A subclass that sets none gets its class
        name in snake case.
    kinds : tuple of str
        The group's kind, followed by those of its parent types.

    Raises
    ------
    InputError
        If a plain `Group` has no name, if a length or shape disagrees with `count` or `size`, or if
        a time or an a priori value is not finite.
    """

    kind: str = "group"
    size: int = 1
    local: bool = False
    _invented = Invented.NOTHING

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
        self.times = None if times is None else timing.vector(times, f"times of {name!r}")

        if count is None:
            count = next((len(x) for x in (self.labels, self.times) if x is not None), 1)
        if size is None:
            size = type(self).size if self.components is None else len(self.components)
        self.count = checks.natural(count, f"count of {name!r}")
        self.size = checks.natural(size, f"size of {name!r}", 1)
        if apriori is not None:
            apriori, tags = checks.tagged(apriori, f"apriori of {name!r}")
            if units is None and tags.unit and not tags.unit.is_one:
                units = tags.unit.text
        units = None if units is None else measuring.texts(units, self.size)
        self.units = _words(units, f"units of {name!r}")
        for what in ("labels", "times", "components", "units"):
            values = getattr(self, what)
            measure = "count" if what in ("labels", "times") else "size"
            if values is not None and len(values) != (n := getattr(self, measure)):
                raise InputError(f"{name!r} has {len(values)} {what}, but a {measure} of {n}")

        self.apriori = None if apriori is None else _spread(self, apriori, tags, "apriori")
        float_times = self.times is not None and self.times.dtype.kind == "f"
        self.local = bool(type(self).local or float_times if local is None else local)
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in self.__dict__ and name in _FROZEN:
            raise ImmutableError(f"groups are immutable: use replace({name}=...)")
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        if name in _FROZEN:
            raise ImmutableError("groups are immutable")
        super().__delattr__(name)

    def __repr__(self) -> str:
        kind = f", kind={self.kind!r}" if self.kind != type(self).kind else ""
        return f"{type(self).__name__}({self.name!r}, count={self.count}, size={self.size}{kind})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the group's results: `(count, size)`, or `(count,)` if `size` is 1."""
        return (self.count,) if self.size == 1 else (self.count, self.size)

    def replace(self, **changes: Any) -> Self:
        """Make a copy of the group with some of the constructor's arguments changed.

        Parameters
        ----------
        **changes : Any
            New values for arguments of `Group`, by keyword. All others are kept, so a new number of
            labels needs a new `count` too.

        Returns
        -------
        Group
            A new group of the same type.

        Raises
        ------
        InputError
            If a keyword is not an argument of `Group`, or the values do not fit together.
        """
        unknown = changes.keys() - FIELDS
        if unknown:
            raise InputTypeError(f"a group has no {', '.join(sorted(unknown))}")
        group = copy.copy(self)
        del vars(group)["_frozen"]
        Group.__init__(group, **{name: getattr(self, name) for name in FIELDS} | changes)
        vars(group)["kinds"] = self.kinds
        for each in self._invented:
            if str(each.name).lower() in changes:
                vars(group)["_invented"] &= ~each
        return group

    def at(self, index: ArrayLike, partial: ArrayLike | None = None) -> Term:
        """Make this group's term in m observation equations, each of which touches one block.

        Parameters
        ----------
        index : int or array_like of int
            The block that each equation touches, counted from 0, of shape `(m,)`. A single integer
            is the same block for all.
        partial : array_like, optional
            The partial derivatives by the block's parameters, in the unit of the observation per
            unit of the parameter. For scalar observations the shape is `(m, size)`, or `(size,)` if
            all have the same; where `size` is 1, `(m,)` will do. For vectors of r components it is
            `(m, r, size)` or `(r, size)`. A scalar is that multiple of the identity, which needs r
            equal to `size`. The default is 1.

        Returns
        -------
        Term
            The term, to be passed to `NormalEquations.observe`, which checks its shapes against
            those of the misclosure.

        Raises
        ------
        InputError
            If an index is not an integer or lies outside the group, or a partial is not finite.
        """
        blocks = checks.indices(index, self.count, f"index of {self.name!r}")
        return Term(self, blocks, *partial_of(self, partial), axes_of(index))

    def design(self, A: Any) -> Term:
        """Make this group's term in observation equations from a design matrix over all of it.

        Parameters
        ----------
        A : NumPy or SciPy or pydata-sparse matrix
            The partial derivatives, in the unit of the observation per unit of the parameter. There
            is one row for each scalar observation, and there are `count * size` columns, block
            after block. A NumPy matrix counts as full, whatever zeros it holds. One of over 64 MiB
            may not be copied, so leave it unchanged until `observe` has read it.

        Returns
        -------
        Term
            The term, to be passed to `NormalEquations.observe`.

        Raises
        ------
        InputError
            If `A` is not a matrix of finite numbers, or has the wrong number of columns.
        """
        A, tags = checks.matrix(A, what := f"design matrix of {self.name!r}")
        if tags.axes:
            A = aligned(A, tags.axes[1:], [parameter_axis(self)], what)
        if A.shape[1] != self.count * self.size:
            raise InputError(
                f"design matrix of {self.name!r} has {A.shape[1]} columns, "
                f"but the group has {self.count * self.size} parameters"
            )
        small = isinstance(A, np.ndarray) and A.size <= _COPIED
        return Term(self, None, A.copy() if small else A, tags, ())


class Clock(Group):
    """Clock offsets, with one scalar for each epoch.

    It takes the arguments of `Group`. Its kind is `clock`, and it is local by default. No unit is
    implied; simulated and determined orbits use metres.
    """

    kind = "clock"
    local = True


class Ambiguity(Group):
    """Phase ambiguities, with one real-valued scalar for each unbroken pass.

    It takes the arguments of `Group`. Its kind is `ambiguity`, and it is local by default. No unit
    is implied; simulated and determined orbits use metres.
    """

    kind = "ambiguity"
    local = True


class InitialState(Group):
    """The start of a `Chain`: one block, by default of 6 parameters for position and velocity.

    It takes the arguments of `Group`. Its kind is `initial_state`, and it is local by default.
    """

    kind = "initial_state"
    size = 6
    local = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the group's results: `(size,)` for one block, or else as for a `Group`."""
        return (self.size,) if self.count == 1 else super().shape


class Pulses(Group):
    """Velocity pulses, with one block of 3 parameters for each pulse epoch.

    It takes the arguments of `Group`. Its kind is `pulse`, and it is local by default. Pulses
    usually are the inputs of a `Chain`. No unit is implied; simulated and determined orbits use
    m/s.
    """

    kind = "pulse"
    size = 3
    local = True


BUILT_IN = {t.kind: t for t in (Clock, Ambiguity, InitialState, Pulses)}

Selector = Group | type[Group] | str


@dataclass(frozen=True, eq=False)
class Term:
    """One group's part in a batch of observation equations: its columns of the design matrix.

    `Group.at`, `Group.design` and `Chunk.at` make terms, and `observe` takes them.

    Attributes
    ----------
    group : Group
        The group on whose parameters the term lies.
    """

    group: Group
    index: Ints | None = field(repr=False)  # None for a design matrix
    partial: checks.Matrix = field(repr=False)
    tags: Tags = field(repr=False)  # of the partial
    index_axes: tuple[Axis, ...] = field(repr=False)


def partial_of(group: Group, partial: ArrayLike | None) -> tuple[Floats, Tags]:
    """Partial derivatives by the parameters of a block, in the order of its components."""
    if partial is None:
        return _ONE, IDENTITY
    array, tags = checks.tagged(partial, what := f"partial of {group.name!r}")
    if tags.axes and group.size > 1:
        array = aligned(array, tags.axes[-1:], [component_axis(group)], what)
    return array, tags


def block_axis(group: Group, index: Ints | None = None) -> Axis:
    """The labels and the times of all blocks, or of some."""
    known = (np.asarray(each) for each in (group.labels, group.times) if each is not None)
    return Axis(tuple(each if index is None else each[index] for each in known))


def component_axis(group: Group) -> Axis:
    return Axis(() if group.components is None else (np.array(group.components),))


def parameter_axis(group: Group) -> Axis:
    return flattened(block_axis(group), group.count, component_axis(group), group.size)


def spread(group: Group, values: ArrayLike, what: str) -> Floats:
    """Values for every parameter, in the group's units, order and shape, and read-only."""
    return _spread(group, *checks.tagged(values, f"{what} of {group.name!r}"), what)


def _spread(group: Group, array: Floats, tags: Tags, what: str) -> Floats:
    what = f"{what} of {group.name!r}"
    if tags is not PLAIN:
        array = _fitted(group, block_axis(group), array, tags, what)
    if array.shape == (group.count, group.size):
        array = array.reshape(group.shape)
    return checks.broadcast(array, group.shape, what)


def spread_over(
    group: Group, index: Ints, values: Any, what: str, *, pairs: bool = False
) -> Floats:
    """Values for these blocks, as `(len(index), size)`; with size 1 the last axis may be absent.

    With `pairs` each is for a block and its neighbour, and may be labelled after either.
    """
    what, shape = f"{what} of {group.name!r}", (len(index), group.size)
    array, tags = checks.tagged(values, what)
    if tags is not PLAIN:
        blocks = block_axis(group, index)._replace(binding=not pairs)
        array = _fitted(group, blocks, array, tags, what)
    return checks.broadcast(array[:, None] if group.size == array.ndim == 1 else array, shape, what)


def _fitted(group: Group, blocks: Axis, array: Floats, tags: Tags, what: str) -> Floats:
    axes = [blocks] if group.size == array.ndim == 1 else [blocks, component_axis(group)]
    array = aligned(array, tags.axes, axes, what)
    if tags.unit is None:
        return array
    factors = measuring.factors(tags.unit, measuring.each_of(group.units), what)
    return measuring.scaled(array, factors, what)


def invented_of(group: Group) -> Invented:
    return group._invented  # noqa: SLF001


def derived(group: Group, invented: Invented, **changes: Any) -> Group:
    """Like `replace`, for an operation: what was invented stays so, and more may be."""
    new = group.replace(**changes)
    vars(new)["_invented"] = invented_of(group) | invented
    return new


def has_labels(group: Group) -> bool:
    """Whether its blocks have labels that somebody gave them."""
    return group.labels is not None and Invented.LABELS not in invented_of(group)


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
    return None if values is None else labelling.several(values, what)


def labels_of(group: Group) -> np.ndarray:
    """The labels, or else the indices, as strings."""
    return np.array(range(group.count) if group.labels is None else group.labels, str)
