"""Finding the parameters that a reduction left in the solution of a larger problem."""

from __future__ import annotations

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.combine.identity import unite
from blocknorm.engine.backends import Factor, Noise
from blocknorm.errors import InputError, UnknownNameError, warn
from blocknorm.model.chain import Chain
from blocknorm.model.groups import Group, labels_of
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import GroupMap, ParameterMap
from blocknorm.model.provenance import Origin
from blocknorm.model.system import System
from blocknorm.solution.fit import Fit

_FEW = 256  # columns of the inverse that cost less than its selected elements
_ADVICE = (
    "it is of other equations, or this was fixed, transformed or reduced since. Recover from a "
    "later reduction first, and constrain parameters instead of fixing them"
)


class JointRemainder(Factor):
    """A solution as seen from reduced equations: in their layout, units and a priori values.

    As a factor it multiplies by their part of its cofactor matrix, which is all that the
    back-substitution and the selected inverse of the eliminated parameters need.
    """

    def __init__(self, fit: Fit, layout: Layout, origin: Origin) -> None:
        theirs = fit.layout
        positions, factors = _located(origin, layout, theirs)
        # A file may have expanded a chain. Its states then follow from its start and inputs.
        self._derived = [c for c in layout.chains if (positions[layout.span(c)] < 0).any()]
        self.size, self._fit, self._layout = layout.length, fit, layout
        self._positions, self._factors = positions, factors
        self.untouched = fit.inverse.untouched[positions]
        ours = layout.apriori()
        for g, group in enumerate(layout.groups):
            # Files of 1.0.0 hold a last state without its a priori value.
            if origin.identity is None and _lost_apriori(group, origin, theirs):
                ours[layout.span(g)] = 0
        x = fit.apriori()[positions] * factors - ours + fit.x[positions] * factors
        self.x = layout.with_states(x[:, None])[:, 0]
        for c in self._derived:
            start = layout.span(layout.chains[c].start)
            self.untouched[layout.span(c)] = self.untouched[start].any()

    def solve(self, B: Floats) -> Floats:
        B, theirs = self._layout.without_states(B, self._derived), self._fit.layout
        X, length, step = np.empty(B.shape), theirs.length, theirs.columns_at_once
        for first in range(0, B.shape[1], step):
            part = B[:, first : first + step] * self._factors[:, None]
            wide = np.zeros((length, part.shape[1]))
            np.add.at(wide, self._positions, part)
            solved = self._fit.inverse.solve(wide)[self._positions]
            X[:, first : first + step] = solved * self._factors[:, None]
        return self._layout.with_states(X, self._derived)

    def draw(self, noise: Noise) -> Floats:
        X = self._fit.inverse.draw(noise)[self._positions] * self._factors[:, None]
        return self._layout.with_states(X, self._derived)

    def inverse(self) -> Floats:
        every = np.arange(self.size)
        Q = self._selected(every[:, None], every)
        return super().inverse() if Q is None else Q

    def inverse_at(self, rows: Ints, cols: Ints) -> Floats:
        Q = self._selected(rows, cols)
        return super().inverse_at(rows, cols) if Q is None else Q

    def _selected(self, rows: Ints, cols: Ints) -> Floats | None:
        """From the joint selected inverse, which is made once for all the reductions in it."""
        if self._derived or self.size * max(len(self._fit.origins()), 1) <= _FEW:
            return None
        Q = self._fit.cofactors().elements(self._positions[rows], self._positions[cols])
        if np.isnan(Q).any():  # a file has dropped zeros
            return None
        return Q * self._factors[rows] * self._factors[cols]


def find_origin(joint: Fit, own: Origin, layout: Layout) -> Origin:
    """What has become of a reduction, which left this layout, in a joint solution."""
    system, namesakes = joint.system, joint.origins().get(own.key, ())
    found = [each for each in namesakes if each.identity in (None, own.identity)]
    if len(weights := {each.weight for each in found}) > 1:
        raise InputError(
            f"the same reduced equations were stacked with the weights {sorted(weights)}, and "
            "recover cannot tell which is meant: weight the equations before reducing them"
        )
    if found:  # of several, one that is still whole
        return max(found, key=lambda each: sum(now is not None for now in each.groups.values()))
    if own.key in system.withdrawn:
        raise InputError("these reduced equations were removed from those that were solved")
    origin = by_identity(layout, system)
    _located(origin, layout, system.layout)  # an error says more than the warning
    warn(
        "the solution has no note of this one among its reductions: it is of other equations, or "
        "a file or a program has lost the note. Parameters are matched by name, and the weight is "
        "taken to be 1, so standard deviations are wrong if it was changed"
    )
    return origin


def by_identity(layout: Layout, system: System) -> Origin:
    """The origin of reduced equations that were added with a weight of 1, and kept their names."""
    claimed = {name for _, origin in system.origins for name in origin.groups.values()}
    names = {group.name: _guess(group, system.layout, claimed) for group in layout.groups}
    return Origin("", 1.0, names, ())


def _located(origin: Origin, layout: Layout, theirs: Layout) -> tuple[Ints, Floats]:
    """The positions and factors of an origin. Only a chain's states may be missing."""
    positions, factors = origin.positions, origin.factors
    if positions is None or factors is None:
        group_maps = [
            None
            if g in layout.chains and origin.groups.get(group.name) not in theirs.numbers
            else _group_map(group, theirs, origin)
            for g, group in enumerate(layout.groups)
        ]
        mapping = ParameterMap(layout, theirs, group_maps)
        positions, factors = mapping.positions, mapping.factors
    if len(positions) != layout.length:
        raise InputError("the solution's note of these reduced equations is damaged")
    for g, group in enumerate(layout.groups):
        if g not in layout.chains and (positions[layout.span(g)] < 0).any():
            raise UnknownNameError(f"the solution lacks {group.name!r}: {_ADVICE}")
    return positions, factors


def _lost_apriori(group: Group, origin: Origin, theirs: Layout) -> bool:
    if isinstance(group, Chain) or "chain" not in group.kinds:
        return False
    return (
        bool(origin.key)
        or theirs.groups[theirs.numbers[origin.groups[group.name] or ""]].apriori is None
    )


def _guess(group: Group, layout: Layout, claimed: set[str | None]) -> str | None:
    """The name of a group where no origin tells it."""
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


def _group_map(group: Group, layout: Layout, origin: Origin) -> GroupMap:
    name, timeless = origin.groups.get(group.name), group.name in origin.timeless
    if name is None or name not in layout.numbers:
        raise UnknownNameError(f"the solution lacks {group.name!r}: {_ADVICE}")
    theirs = layout.groups[layout.numbers[name]]
    if isinstance(group, Chain) and isinstance(theirs, Chain) and group.shape == theirs.shape:
        return GroupMap(name)
    labels, counts = np.unique(labels_of(theirs), return_counts=True)
    if timeless and (several := np.intersect1d(labels[counts > 1], labels_of(group)).tolist()):
        raise InputError(
            f"cannot tell which of the solution's blocks {name}[{several[0]}] is meant: its time "
            "was ignored in one stack and not in a later one. Reduce and stack the equations anew"
        )
    union = unite([theirs, group], timeless=timeless)
    group_map = union.group_maps[1]
    blocks = np.arange(group.count) if group_map.blocks is None else group_map.blocks
    if union.group.size > theirs.size or (blocks >= theirs.count).any():
        k = int(np.argmax(blocks >= theirs.count))
        label = group.labels[k] if group.labels else k
        raise UnknownNameError(f"the solution lacks {group.name}[{label}]: {_ADVICE}")
    return group_map
