"""The groups of one system, and where each lies in its vectors.

Vectors run over the *stored* variables: every group in declaration order, block by block, with a
chain's states after its start and inputs. The unknowns are the stored variables less the states.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, InputTypeError, UnknownNameError
from blocknorm.model.chain import Chain, apriori_of, links_of, pull_back, push_forward
from blocknorm.model.groups import FIELDS, Group, Selector, word_for

OFFSET, SIZE, COUNT = range(3)  # the rows of `Layout.extents`


class ChainParts(NamedTuple):
    """The numbers of a chain's groups."""

    start: int
    inputs: int


class Layout:
    """Groups by number, name and kind."""

    open_ended = False  # whether later equations may go on with its chains

    def __init__(self, declared: Iterable[Group]) -> None:
        by_name: dict[str, Group] = {}
        for each in declared:
            if not isinstance(each, Group):
                raise InputTypeError(f"expected a group or a chain, not {each!r}")
            if "_frozen" not in vars(each):
                raise InputTypeError(f"{type(each).__name__}.__init__ must call super().__init__")
            for group in (each.start, each.inputs, each) if isinstance(each, Chain) else (each,):
                if by_name.setdefault(group.name, group) is not group:
                    raise InputError(f"two groups are named {group.name!r}: give each its own name")
        self.groups = tuple(by_name.values())
        self.numbers = {name: g for g, name in enumerate(by_name)}
        self.chains = {
            g: ChainParts(self.numbers[group.start.name], self.numbers[group.inputs.name])
            for g, group in enumerate(self.groups)
            if isinstance(group, Chain)
        }
        self.chained = {*self.chains, *(g for parts in self.chains.values() for g in parts)}
        self.counts = [group.count for group in self.groups]
        self.sizes = [group.size for group in self.groups]
        self.offsets = [0, *accumulate(group.count * group.size for group in self.groups)]
        self.length = self.offsets[-1]
        self.extents = np.array([self.offsets[:-1], self.sizes, self.counts], np.int64)
        self._kinds: dict[str, list[int]] = defaultdict(list)
        for g, group in enumerate(self.groups):
            for kind in dict.fromkeys(group.kinds):
                self._kinds[kind].append(g)

    def span(self, g: int) -> slice:
        return slice(self.offsets[g], self.offsets[g + 1])

    def positions(self, groups: Iterable[int]) -> Ints:
        """Where the parameters of these groups lie."""
        parts = [np.arange(self.offsets[g], self.offsets[g + 1]) for g in groups]
        return np.concatenate([np.empty(0, np.int64), *parts])

    def block_positions(self, g: int, blocks: Ints, extent: int) -> Ints:
        """Positions, of shape (len(blocks), extent), that run on from the start of each block."""
        first = self.offsets[g] + blocks * self.sizes[g]
        if extent == 1:
            return first[:, None]
        if len(blocks) > 64 and (np.diff(first) == extent).all():  # NumPy is slow on short rows
            return np.arange(first[0], first[-1] + extent).reshape(-1, extent)
        return first[:, None] + np.arange(extent)

    def unknowns(self) -> Ints:
        return self.positions(g for g in range(len(self.groups)) if g not in self.chains)

    def chain(self, g: int) -> Chain:
        chain = self.groups[g]
        assert isinstance(chain, Chain)
        return chain

    def links(self, g: int) -> np.ndarray:
        """The matrices [T B] that make the states of chain g."""
        return links_of(self.chain(g)).matrices

    @property
    def columns_at_once(self) -> int:
        """How many vectors to solve for together: enough for speed, and few enough for memory."""
        return max(16, 2**21 // max(self.length, 1))

    def push(self, c: int, X: Floats) -> None:
        """Fill in the states of chain c, in solutions of shape (stored variables, r)."""
        states = X[self.span(c)]
        made = push_forward(self.links(c), X[self.positions(self.chains[c])])
        states[...] = made.reshape(states.shape)

    def pull(self, c: int, B: Floats) -> None:
        """The transpose: move right-hand sides from its states to its start and inputs."""
        states = B[self.span(c)].reshape(self.counts[c], self.sizes[c], B.shape[1])
        B[self.positions(self.chains[c])] += pull_back(self.links(c), np.ascontiguousarray(states))
        B[self.span(c)] = 0

    def with_states(self, X: Floats, chains: Iterable[int] | None = None) -> Floats:
        """Columns in which the states of the chains follow from their starts and inputs."""
        chains = list(self.chains if chains is None else chains)
        X = X.copy() if chains else X
        for c in chains:
            self.push(c, X)
        return X

    def without_states(self, B: Floats, chains: Iterable[int] | None = None) -> Floats:
        """The transpose of that: right-hand sides in which the starts and inputs bear it all."""
        chains = list(self.chains if chains is None else chains)
        B = np.array(B, order="C") if chains else B
        for c in chains:
            self.pull(c, B)
        return B

    def apriori(self) -> Floats:
        """The a priori values of all stored variables; zero where there are none."""
        values = np.zeros(self.length)
        for g, group in enumerate(self.groups):
            if (own := apriori_of(group)) is not None:
                values[self.span(g)] = own.ravel()
        return values

    def apriori_blocks(self, g: int) -> Floats:
        """The same for one group, as (count, size)."""
        own, shape = apriori_of(self.groups[g]), (self.counts[g], self.sizes[g])
        return np.zeros(shape) if own is None else own.reshape(shape)

    def called(self, word: str) -> list[int]:
        """The group of that name and every group of that kind."""
        named = [self.numbers[word]] if word in self.numbers else []
        return sorted({*named, *self._kinds.get(word, ())})

    def matches(self, word: str) -> list[int]:
        """What the word takes in a plan: the groups so called, and those of the kind `with WORD`.

        So equations may gain a large group, and the plans that were written for them stay cheap.
        """
        return sorted({*self.called(word), *self._kinds.get(f"with {word}", ())})

    def select(self, selector: Selector) -> list[int]:
        """The groups that an object, a type or a word stands for; at least one."""
        word = word_for(selector)
        if isinstance(selector, Group):
            g = self.numbers.get(word)
            found = [g] if g is not None and self.groups[g].shape == selector.shape else []
        else:
            found = self.called(word) if isinstance(selector, str) else self._kinds.get(word, [])
        if not found:
            raise UnknownNameError(f"unknown group {selector!r}; {self.listing()}")
        return found

    def find(self, selector: Selector) -> int:
        """The one group meant: a name wins, and several matches are an error."""
        if isinstance(selector, str) and selector in self.numbers:
            return self.numbers[selector]
        found = self.select(selector)
        if len(found) > 1:
            names = ", ".join(repr(self.groups[g].name) for g in found)
            raise InputError(f"{word_for(selector)!r} matches several groups: {names}; name one")
        return found[0]

    def own(self, selector: Selector) -> int:
        """Like `find`, but an object must be our group or its equal: data are about to go in."""
        g = self.find(selector)
        if isinstance(selector, Group) and not same_group(self.groups[g], selector):
            raise UnknownNameError(
                f"unknown group {selector!r}: these equations have another group of that name"
            )
        return g

    def listing(self) -> str:
        names = [repr(group.name) for group in self.groups]
        return f"the groups are {', '.join(names[:12]) or 'none'}{', ...' * (len(names) > 12)}"

    def describe(self, position: int) -> str:
        """A stored variable in words, such as `station[WTZR].x` or `pulse[17].2`."""
        g = int(np.searchsorted(self.offsets, position, side="right")) - 1
        group = self.groups[g]
        block, part = divmod(int(position) - self.offsets[g], group.size)
        text = f"{group.name}[{self._block_in_words(g, block)}]"
        if group.components:
            return f"{text}.{group.components[part]}"
        return f"{text}.{part}" if group.size > 1 else text

    def index_of(self, g: int, block: int) -> int:
        """The index by which the user knows a block."""
        return block

    def _block_in_words(self, g: int, block: int) -> str:
        """Its label; with its time or else its index, as far as other blocks are alike."""
        labels, times, index = self.groups[g].labels, self.groups[g].times, self.index_of(g, block)
        if not labels:
            return str(index)
        alike = [k for k, label in enumerate(labels) if label == labels[block]]
        if len(alike) == 1:
            return str(labels[block])
        if times is None or np.count_nonzero(times[alike] == times[block]) > 1:
            return f"{labels[block]}, block {index}"
        if times.dtype.kind == "M":
            return f"{labels[block]} at {np.datetime_as_string(times[block], unit='auto')}"
        return f"{labels[block]} at {times[block]:.15g} s"


def same_group(a: Group, b: Group) -> bool:
    if a is b:
        return True
    if isinstance(a, Chain) and isinstance(b, Chain):
        if not np.array_equal(links_of(a).matrices, links_of(b).matrices):
            return False
    elif isinstance(a, Chain) or isinstance(b, Chain):
        return False
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in (*FIELDS, "kinds"))
