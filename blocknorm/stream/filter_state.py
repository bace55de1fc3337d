"""What a stream keeps between chunks: normal equations on the open parameters.

With everything that has ended eliminated, the sum of squares is a quadratic in the open ones:

    v'Pv(x) = squares - 2 d'(b - N anchor) + d'N d,    d = x - anchor

The anchor follows the estimate, and `squares` is summed from residuals. So sigma0 keeps its digits
where l'Pl - b'x would cancel, as with clocks and ambiguities of many kilometres. Rows that are so
tight that they would round N away stay beside it, and bring their own squares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, combinations_with_replacement

import numpy as np
from scipy.linalg import lapack

from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape import make_tape
from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.factor import border_of, factor
from blocknorm.factorization.tolerances import NULL_FROM_NORMALS
from blocknorm.model.arithmetic import EPS
from blocknorm.model.assembly import assemble
from blocknorm.model.border_rows import rows_over
from blocknorm.model.chain import last_state
from blocknorm.model.facts import OBSERVED, Role
from blocknorm.model.groups import Group, Invented, derived
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Solve
from blocknorm.solution.fit import Fit
from blocknorm.solution.statistics import Statistics
from blocknorm.stream.window import Fate, Window

EARLIER, TIGHT_ROWS = "earlier chunks", "tight rows of earlier chunks"


@dataclass(frozen=True, eq=False)
class FilterState:
    """Vectors and N run over the unknowns of the window, where a chain's start is its state."""

    window: Window
    N: Floats
    rhs: Floats
    diagonal: Floats  # before anything cancelled in it
    anchor: Floats
    squares: float = 0.0
    rounding: float = 0.0  # how far off that may be
    count: int = 0
    eliminated: int = 0
    chunks: int = 0
    constrained: bool = False  # whether constraints are among the observations
    tight: Floats | None = None  # [A l]

    @staticmethod
    def empty(plan: Plan) -> FilterState:
        return FilterState(Window(plan, (), {}, {}), np.zeros((0, 0)), *np.zeros((3, 0)))

    def squares_at(self, x: Floats) -> tuple[float, float]:
        """v'Pv at these values of the open parameters, and how far off it may be."""
        d = x - self.anchor
        with np.errstate(over="ignore", invalid="ignore"):
            change = d.dot(self.N.dot(x + self.anchor) - 2 * self.rhs)
            size = (self.diagonal * np.abs(d)).dot(np.abs(x) + np.abs(self.anchor))
        return self.squares + float(change), self.rounding + EPS * float(size)

    def prior(self, window: Window) -> tuple[Contribution, ...]:
        """These equations in a window that extends ours: N, and then any tight rows."""
        return self._contributions(window, [window.numbers[each.name] for each in self._open()])

    def fit(self) -> Fit:
        """Solve for the open parameters. A chain's state is one block under the chain's name."""
        window, diagonal, groups, first = self.window, self.diagonal.copy(), [], 0
        states = {window.groups[start].name: c for c, (start, _) in window.chains.items()}
        for group in self._open():
            own = diagonal[first : (first := first + group.count * group.size)]
            if group.name in states:
                own[own == 0] = own.max()  # as in a batch, a state is touched whole or not at all
                group = last_state(window.chain(states[group.name]))
            elif window.fates[window.numbers[group.name]] is Fate.CARRIED:
                group = _identified(group, window.indices[group.name])
            groups.append(group)
        layout = Layout(groups)
        lpl, rounding = self.squares_at(np.zeros(layout.length))
        role = Role.MIXED if self.constrained else Role.OBSERVATIONS
        contribution, *tight = self._contributions(layout, list(range(len(groups))))
        contribution = replace(
            contribution,
            name=None,
            diagonal=diagonal,
            lpl=max(lpl, 0.0),
            count=self.count - sum(each.count or 0 for each in tight),
            eliminated=self.eliminated,
            facts=OBSERVED._replace(role=role, cancelled=rounding / EPS),
        )
        system = System.of(layout, [contribution, *tight])
        solve = next((step for step in window.plan.steps if isinstance(step, Solve)), Solve())
        border = border_of(system)
        tiles = border.inner.pattern if border else system.pattern
        tape = make_tape(Stages(Plan(solve), layout, tiles), tiles)
        answer, bordered = factor(system, border, tape)
        statistics, (squares, rounding) = Statistics.of(answer, bordered), self.squares_at(answer.x)
        statistics = replace(statistics, reduced=squares + statistics.border, rounding=rounding)
        return Fit(*answer, statistics, window.plan, {})

    def _open(self) -> Iterator[Group]:
        for group, fate in zip(self.window.groups, self.window.fates, strict=True):
            if fate not in (Fate.PASSING, Fate.CHAIN):
                yield group

    def _contributions(self, layout: Layout, numbers: list[int]) -> tuple[Contribution, ...]:
        """On the first blocks of these groups. A global group is one side of a tile, whole."""
        groups = list(self._open())
        lengths = [group.count * group.size for group in groups]
        sides, index = [], [np.empty(0, np.int64)]
        for g, group, n, end in zip(numbers, groups, lengths, accumulate(lengths), strict=True):
            whole = self.window.fates[self.window.numbers[group.name]] is Fate.GLOBAL
            if n:
                sides.append((g, slice(end - n, end), 1 if whole else group.count))
                index.append(np.arange(layout.offsets[g], layout.offsets[g] + n))
        tiles = tuple(
            _tiles(a, b, self.N[down, across], m, n)
            for (a, down, m), (b, across, n) in combinations_with_replacement(sides, 2)
        )
        own = Contribution(EARLIER, tiles, np.concatenate(index), self.rhs, self.diagonal, 0.0, 0)
        if self.tight is None:
            return (own,)
        A = np.zeros((len(self.tight), layout.length))
        A[:, own.index] = self.tight[:, :-1]
        rows = rows_over(layout, A, self.tight[:, -1])
        return own, assemble(layout, rows._replace(border=np.ones((len(A), 1), bool)), TIGHT_ROWS)


def anchor_for(N: Floats, rhs: Floats, diagonal: Floats) -> Floats:
    """A point near the minimum, whether or not N has full rank. Any point would be right."""
    for damping in (NULL_FROM_NORMALS, 1e-7) if len(rhs) else ():
        damped = N.copy()
        damped.reshape(-1)[:: len(rhs) + 1] += np.where(diagonal > 0, damping * diagonal, 1.0)
        _, x, failed = lapack.dposv(damped.T, rhs, overwrite_a=True)
        if not failed and np.isfinite(x).all():
            return x
    return np.zeros(len(rhs))


def _tiles(a: int, b: int, N: Floats, m: int, n: int) -> Tiles:
    """A dense matrix as m by n tiles; of a symmetric one, the lower half."""
    blocks, (rows, cols) = N.reshape(m, N.shape[0] // m, n, N.shape[1] // n), _pairs(m, n, a == b)
    return Tiles(a, b, rows, cols, np.ascontiguousarray(blocks[rows, :, cols]))


@lru_cache(32)
def _pairs(m: int, n: int, lower: bool) -> tuple[Ints, Ints]:
    rows, cols = np.nonzero(np.tri(m, n, 0 if lower else n))
    return rows.copy(), cols.copy()


def _identified(group: Group, indices: Ints) -> Group:
    """The open blocks of a shared group go by their indices in the stream, if by nothing else."""
    if group.local or group.labels is not None or np.array_equal(indices, np.arange(group.count)):
        return group
    return derived(group, Invented.LABELS, labels=indices.tolist())
