"""Finding the parameters that a reduction left in the solution of a larger problem."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from blocknorm.combine import provenance
from blocknorm.combine.identity import unite
from blocknorm.combine.parameter_map import GroupMap, ParameterMap, apriori_of
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.engine.backends import Factor
from blocknorm.errors import InputError, UnknownNameError, warn
from blocknorm.model.chain import Chain, pull_back, push_forward
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import to_sparse
from blocknorm.solution.fit import Fit

_FEW = 256  # columns of the inverse that cost less than its selected elements


class JointRemainder(Factor):
    """A solution as seen from reduced equations: in their layout, units and a priori values.

    As a factor it multiplies by their part of its cofactor matrix, which is all that the
    back-substitution and the selected inverse of the eliminated parameters need.
    """

    def __init__(self, fit: Fit, layout: Layout, key: str) -> None:
        records = provenance.records(fit.metadata)
        record, theirs = provenance.record_of(fit.metadata, key), fit.layout
        guessed = record is None
        if record is None:
            claimed = {name for each in records.values() for name in each["groups"].values()}
            names = {group.name: _guess(group, theirs, claimed) for group in layout.groups}
            record = {"groups": names, "timeless": (), "weight": 1.0}
        if not record["weight"]:
            raise InputError("these reduced equations were removed from those that were solved")
        names = record["groups"]
        # A file may have expanded a chain. Its states then follow from its start and inputs.
        self._derived = [c for c in layout.chains if names[layout.groups[c].name] is None]
        group_maps = [
            None
            if g in self._derived
            else _group_map(group, theirs, names[group.name], group.name in record["timeless"])
            for g, group in enumerate(layout.groups)
        ]
        if guessed and records:
            warn(
                "the solution holds other reductions but no note of this one, so it may be of "
                "other equations: its parameters are matched by name, with a weight of 1"
            )
        mapping = ParameterMap(layout, theirs, group_maps)
        self.size, self.weight, self._fit = layout.length, record["weight"], fit
        self._layout, self._positions, self._factors = layout, mapping.positions, mapping.factors
        self.untouched = fit.factorization.untouched[self._positions]
        self.x = apriori_of(theirs)[self._positions] * self._factors - apriori_of(layout)
        self.x += fit.x[self._positions] * self._factors
        self._follow(self.x[:, None], layout.chains)  # states have no a priori values to go by
        for c in self._derived:
            start = layout.span(layout.chains[c].start)
            self.untouched[layout.span(c)] = self.untouched[start].any()

    def solve(self, B: Floats) -> Floats:
        layout, length = self._layout, self._fit.layout.length
        B = np.array(B, order="C") if self._derived else B
        for c in self._derived:
            states = B[layout.span(c)].reshape(layout.counts[c], layout.sizes[c], -1)
            B[layout.positions(layout.chains[c])] += pull_back(layout.links(c), states)
            B[layout.span(c)] = 0
        X, step = np.empty(B.shape), max(16, 2**22 // max(length, 1))
        for first in range(0, B.shape[1], step):
            part = B[:, first : first + step] * self._factors[:, None]
            wide = np.zeros((length, part.shape[1]))
            np.add.at(wide, self._positions, part)
            solved = self._fit.factorization.solve(wide)[self._positions]
            X[:, first : first + step] = solved * self._factors[:, None]
        self._follow(X, self._derived)
        return X

    def inverse_at(self, rows: Ints, cols: Ints) -> Floats:
        """From the solution's selected inverse, which covers the pattern of the reduced matrix."""
        if self.size <= _FEW or self._derived:
            return super().inverse_at(rows, cols)
        layout = self._fit.layout
        Q = to_sparse(layout, self._fit.cofactor_tiles())
        known, first = np.unique(Q.row.astype(np.int64) * layout.length + Q.col, return_index=True)
        wanted = self._positions[rows] * layout.length + self._positions[cols]
        at = np.searchsorted(known, wanted)
        if (at == len(known)).any() or (known[at] != wanted).any():  # a file has dropped zeros
            return super().inverse_at(rows, cols)
        return Q.data[first[at]] * self._factors[rows] * self._factors[cols]

    def _follow(self, X: Floats, chains: Iterable[int]) -> None:
        """Set the rows of these chains' states from those of their starts and inputs."""
        layout = self._layout
        for c in chains:
            states = push_forward(layout.links(c), X[layout.positions(layout.chains[c])])
            X[layout.span(c)] = states.reshape(-1, X.shape[1])


def _guess(group: Group, layout: Layout, claimed: set[str]) -> str | None:
    """The name of a group where no record tells it, as after a file that keeps no metadata."""
    if not group.local:
        return group.name
    found = [
        each.name
        for each in layout.groups
        if each.name not in claimed
        and (each.name == group.name or each.name.startswith(f"{group.name}_"))
        and (each.shape, each.kinds, each.labels) == (group.shape, group.kinds, group.labels)
        and np.array_equal(each.times, group.times)  # type: ignore[arg-type]
    ]
    if len(found) > 1 and not isinstance(group, Chain):
        raise InputError(
            f"cannot tell whether {group.name!r} is the solution's {found[0]!r} or {found[1]!r}: "
            "keep reduced equations that have local groups in .bneq files"
        )
    return found[0] if len(found) == 1 else None


def _group_map(group: Group, layout: Layout, name: str | None, timeless: bool) -> GroupMap:
    advice = (
        "it is of other equations, or this was fixed, transformed or reduced since. Recover from a "
        "later reduction first, and constrain parameters instead of fixing them"
    )
    if name is None or name not in layout.numbers:
        raise UnknownNameError(f"the solution lacks {group.name!r}: {advice}")
    theirs = layout.groups[layout.numbers[name]]
    if isinstance(group, Chain) and isinstance(theirs, Chain) and group.shape == theirs.shape:
        return GroupMap(name)
    union = unite([theirs, group], timeless=timeless)
    group_map = union.group_maps[1]
    blocks = np.arange(group.count) if group_map.blocks is None else group_map.blocks
    if union.group.size > theirs.size or (blocks >= theirs.count).any():
        k = int(np.argmax(blocks >= theirs.count))
        label = group.labels[k] if group.labels else k
        raise UnknownNameError(f"the solution lacks {group.name}[{label}]: {advice}")
    return group_map
