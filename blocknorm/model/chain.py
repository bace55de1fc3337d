"""Chains: blocks that follow from a start and from inputs, and add no unknowns.

This is the paper's equation [13].
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks, units
from blocknorm.arguments.alignment import aligned
from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats3D, Out
from blocknorm.compiled.vector import axpy
from blocknorm.errors import InputError, InputTypeError
from blocknorm.model.groups import Group, block_axis, component_axis, restore_group
from blocknorm.model.links import invert_links


class Links(NamedTuple):
    """Link i makes state i. Link 0 is [I 0], from the start."""

    matrices: Floats  # [T B]
    inverses: Floats | None  # as `invert_links` gives them


class Chain(Group):
    """A sequence of states that follow linearly from a start and from inputs.

    The states obey `state[i] = transition[i-1] @ state[i-1] + gain[i-1] @ inputs[i-1]`, and
    `state[0]` is the start. Each such step is called a link. An orbit is a chain: it starts from
    the initial position and velocity, and its inputs are velocity pulses.

    Observations touch the states through `at`, as they touch the blocks of any group, and a
    solution reports them. But the states add no unknowns: only the start and the inputs are
    estimated. The states have the components and units of the start. A chain is always local.

    Parameters
    ----------
    name : str
        The chain's name, which must be unique within a set of equations.
    start : Group
        The first state: a group of one block of size n.
    inputs : Group
        A group of m blocks of size p, one for each link. The chain has m + 1 states.
    gain : array_like
        The derivatives of each state by the input before it, in the unit of the state per unit of
        the input. The shape is `(m, n, p)`, or `(n, p)` if all links have the same. Where n equals
        p, a scalar is that multiple of the identity, and where both are 1, `(m,)` will do.
    transition : array_like, optional
        The derivatives of each state by the state before it, of shape `(m, n, n)` or `(n, n)`, with
        the same short forms as `gain`. The default is the identity. It may be singular.

    Raises
    ------
    InputError
        If `start` or `inputs` is not a group or is itself a chain, if they have the same name, if
        `start` is not one block, or if a matrix has the wrong shape or is not finite.
    """

    kind = "chain"
    local = True

    def __init__(
        self,
        name: str,
        *,
        start: Group,
        inputs: Group,
        gain: ArrayLike,
        transition: ArrayLike | None = None,
    ) -> None:
        for what, group in (("start", start), ("inputs", inputs)):
            if not isinstance(group, Group) or isinstance(group, Chain):
                raise InputTypeError(f"{what} of {name!r} must be a group of unknowns: {group!r}")
        if start.count != 1:
            raise InputError(f"start of {name!r} must be one block, but has {start.count}")
        if start.name == inputs.name:
            raise InputError(f"start and inputs of {name!r} are both named {start.name!r}")
        m, n, p = inputs.count, start.size, inputs.size
        self.start, self.inputs = start, inputs
        links = np.empty((m + 1, n, n + p))
        links[0] = np.eye(n, n + p)
        transition = 1.0 if transition is None else transition
        links[1:, :, :n] = _matrices(transition, inputs, start, start, f"transition of {name!r}")
        links[1:, :, n:] = _matrices(gain, inputs, start, inputs, f"gain of {name!r}")
        self._links = Links(links, invert_links(links))  # once, for all solves
        super().__init__(name, count=m + 1, size=n, components=start.components, units=start.units)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, start={self.start!r}, inputs={self.inputs!r})"

    @property
    def transition(self) -> Floats:
        """The transition matrices of all m links, as a read-only array of shape `(m, n, n)`."""
        return _read_only(self._links.matrices[1:, :, : self.size])

    @property
    def gain(self) -> Floats:
        """The gain matrices of all m links, as a read-only array of shape `(m, n, p)`."""
        return _read_only(self._links.matrices[1:, :, self.size :])

    def replace(self, **changes: Any) -> Chain:
        """Make a copy of the chain with some of the constructor's arguments changed.

        Parameters
        ----------
        **changes : Any
            New values for `name`, `start`, `inputs`, `gain` or `transition`, by keyword.

        Returns
        -------
        Chain
            A new chain of the same kind.

        Raises
        ------
        InputError
            If the values do not fit together.
        TypeError
            If a keyword is not an argument of `Chain`.
        """
        names = ("name", "start", "inputs", "gain", "transition")
        chain = Chain(**{name: getattr(self, name) for name in names} | changes)
        vars(chain).update(kind=self.kind, kinds=self.kinds)
        return chain


def links_of(chain: Chain) -> Links:
    return chain._links  # noqa: SLF001


def apriori_states(chain: Chain) -> Floats | None:
    """The states that follow from the a priori start and inputs; None if neither has values."""
    parts = chain.start, chain.inputs
    if all(each.apriori is None for each in parts):
        return None
    values = [np.zeros(each.shape) if each.apriori is None else each.apriori for each in parts]
    unknowns = np.concatenate(values, axis=None)[:, None]
    return push_forward(links_of(chain).matrices, unknowns)[:, :, 0]


def apriori_of(group: Group) -> Floats | None:
    return apriori_states(group) if isinstance(group, Chain) else group.apriori


def last_state(chain: Chain, times: np.ndarray | None = None) -> Group:
    """The chain's last state as a group of one block, under the chain's name."""
    states = apriori_states(chain)
    fields = {field: getattr(chain, field) for field in ("name", "size", "components", "units")}
    apriori = None if states is None else states[-1:]
    return restore_group(chain.kinds, **fields, times=times, apriori=apriori, local=True)


def relinked(chain: Chain, name: str, start: Group, inputs: Group) -> Chain:
    """A chain with the same links under another name, or on other groups of the same shape."""
    if name == chain.name and start is chain.start and inputs is chain.inputs:
        return chain
    return chain.replace(name=name, start=start, inputs=inputs)


def push_forward(links: Floats, X: Floats) -> Floats:
    """E X, the states (count, n, r) that follow from the start and inputs in the rows of X."""
    count, n, _ = links.shape
    states = np.zeros((count, n, X.shape[1]))
    states[0] = X[:n]
    _push(links, np.ascontiguousarray(X).reshape(-1), states.reshape(-1), X.shape[1])
    return states


def pull_back(links: Floats, Y: Floats) -> Floats:
    """E'Y for Y of shape (count, n, r), which is overwritten; rows are the start, then inputs."""
    count, n, width = links.shape
    X = np.zeros((n + (count - 1) * (width - n), Y.shape[2]))
    _pull(links, X.reshape(-1), Y.reshape(-1), Y.shape[2])
    X[:n] = Y[0]
    return X


@kernel
def _push(links: Floats3D, X: Floats1D, S: Out[Floats1D], r: int) -> None:
    """S[i] = T S[i-1] + B X[input i-1]"""
    count, n, width = links.shape
    for i in range(1, count):
        for row in range(n):
            for c in range(width):
                source, at = (S, (i - 1) * n + c) if c < n else (X, (i - 1) * (width - n) + c)
                axpy(S, (i * n + row) * r, links[i, row, c], source, at * r, r)


@kernel
def _pull(links: Floats3D, X: Out[Floats1D], S: Out[Floats1D], r: int) -> None:
    """S[i-1] += T' S[i] and X[input i-1] = B' S[i], from the last link to the first."""
    count, n, width = links.shape
    for i in range(count - 1, 0, -1):
        for row in range(n):
            for c in range(width):
                target, at = (S, (i - 1) * n + c) if c < n else (X, (i - 1) * (width - n) + c)
                axpy(target, at * r, links[i, row, c], S, (i * n + row) * r, r)


def _matrices(value: ArrayLike, links: Group, of: Group, by: Group, what: str) -> Floats:
    """The derivatives of one group's parameters by another's, for each link."""
    array, (unit, axes) = checks.tagged(value, what, copy=False)
    if axes:
        wanted = block_axis(links), component_axis(of), component_axis(by)
        array = aligned(array, axes, wanted[:1] if array.ndim == 1 else wanted, what)
    array = _shaped(array, links.count, of.size, by.size, what)
    if unit is None:
        return array
    above, below = units.each_of(of.units), units.each_of(by.units)
    needed = None if above is None or below is None else above[:, None] / below
    return array * units.factors(unit, needed, what, strict=unit.firm)


def _shaped(array: Floats, m: int, rows: int, columns: int, what: str) -> Floats:
    if array.ndim == 0 and rows == columns:
        return array * np.eye(rows)
    if array.shape == (m,) and rows == columns == 1:
        return array[:, None, None]
    if array.shape not in ((m, rows, columns), (rows, columns)):
        raise InputError(
            f"{what} has shape {array.shape}, but needs {(m, rows, columns)} or {(rows, columns)}"
        )
    return array


def _read_only(view: Floats) -> Floats:
    view.flags.writeable = False
    return view
