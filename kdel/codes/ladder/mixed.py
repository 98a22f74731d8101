"""A best-effort search for the codeword behind insertions, deletions and flips, in bounded work.

It walks the levels as the matcher does, but aligns the known symbols by least edit cost, from both ends.
That gives each gap a cheapest reading and a margin over the next best. The gaps with the smallest margins
are erased, Reed-Solomon decodes errors and erasures, and a result that cannot be aligned within the budget
is dropped. Later rounds add noise to the costs, so that near ties fall the other way.
"""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from bitarray import bitarray

from kdel.algebra.field import Ints
from kdel.bits import from_bytes, ones, zeros
from kdel.codes.align import Front, fronts
from kdel.codes.ladder.geometry import geometry
from kdel.codes.ladder.layout import Layout

_FAR = 1 << 10
_TRIES_PER_ROUND = (1, 4, 16, 64)
_WORK = 1500
"""Reed-Solomon decodings allowed for a short word at small k. Longer words and larger k get fewer."""


def candidates(
    layout: Layout, received: bitarray, budgets: Sequence[int], fences: tuple[bitarray, bitarray] | None = None
) -> Iterator[bytes]:
    """Words with the right markers and parity that are within one of `budgets` edits of `received`.

    With `fences`, the word was sent between the two, and may lie anywhere inside `received`.
    """
    searches = [_Search(layout, received, budget, fences) for budget in budgets]
    # The budgets take turns, so that one that is too small does not use up its work before the next begins.
    for tries, search in product(_TRIES_PER_ROUND, searches):
        if search.root is not None:
            yield from search.explore(search.root, tries)


@dataclass
class _Node:
    """A word that is filled in above `level`, and can still be aligned within the budget."""

    word: Ints
    level: int
    forward: list[Front]
    fillings: Iterator[list["_Node"]] | None = None
    tries: int = 0
    children: list["_Node"] = field(default_factory=list)


class _Search:
    def __init__(
        self, layout: Layout, received: bitarray, budget: int, fences: tuple[bitarray, bitarray] | None
    ) -> None:
        self.shape, self.unit, self.budget, self.text = geometry(layout), layout.unit, budget, received
        self.before, self.after = fences or (zeros(0), zeros(0))
        self.size = (len(self.before) + layout.length + len(self.after)) // self.unit
        self.slack = len(received) // self.unit - self.size
        self.anchored = fences is None
        self.starts = range(1) if self.anchored else range(max(0, self.slack) + 1)
        self.units = self.shape.units(received.tobytes(), len(received))
        self.work = max(4 * layout.coded_levels, _WORK // (1 + layout.symbols // 1000 + layout.k**2 // 128))
        self.random = random.Random(0)

    @cached_property
    def root(self) -> _Node | None:
        return self.align(self.shape.blank, self.shape.layout.coded_levels - 1)

    def explore(self, node: _Node, tries: int) -> Iterator[bytes]:
        """Depth first, giving each node up to `tries` tries, those of earlier rounds included."""
        if node.level < 0:
            if not node.tries:
                node.tries = 1
                yield self.shape.pack(node.word[self.shape.trim :])
            return
        for child in node.children:
            yield from self.explore(child, tries)
        node.fillings = node.fillings or self._fillings(node)
        while node.tries < tries and self.work > 0:
            node.tries += 1
            for child in next(node.fillings):
                node.children.append(child)
                yield from self.explore(child, tries)

    def align(self, word: Ints, level: int) -> _Node | None:
        if word[: self.shape.trim].any():
            return None
        pattern, known = self._pattern(word, level)
        forward = self._fronts(pattern, self.text, known)
        # The walk from the other end begins where this one ends, so both must allow the same ends.
        ends = [self.slack - start for start in self.starts]
        return _Node(word, level, forward) if any(forward[-1].get(d) == self.size for d in ends) else None

    def _pattern(self, word: Ints, level: int) -> tuple[bitarray, bitarray]:
        shape, bits = self.shape, self.shape.layout.length
        known = (shape.level_of[shape.trim :] > level) * ((1 << self.unit) - 1)
        return (
            self.before + from_bytes(shape.pack(word[shape.trim :]), bits) + self.after,
            ones(len(self.before)) + from_bytes(shape.pack(known), bits) + ones(len(self.after)),
        )

    def _fronts(self, pattern: bitarray, text: bitarray, known: bitarray) -> list[Front]:
        walk = fronts(pattern, text, self.unit, self.starts, known)
        return [next(walk) for _ in range(self.budget + 1)]

    def _fillings(self, node: _Node) -> Iterator[list[_Node]]:
        """Without end: the new, alignable ways to fill the node's level that each further try finds."""
        shape, k = self.shape, self.shape.k
        cells, code = shape.cells[node.level], shape.codes[node.level]
        values, costs, broken = self._readings(node)
        gaps, seen, noise = np.arange(len(cells)), set(), 0.0
        while True:
            noisy = costs + noise * self._uniform(costs.size).reshape(costs.shape)
            best = noisy.argmin(axis=0)
            symbols = values[best, gaps]
            rival = np.where(values == symbols, _FAR, noisy).min(axis=0)
            margin = np.minimum(rival, broken + noise * self._uniform(len(gaps))) - noisy[best, gaps]
            doubtful = [int(gap) for gap in np.argsort(margin, kind="stable")[:k]]
            syndromes, found = code.syndromes(symbols), []
            # The fewer erasures a result needs, the more syndromes vouch for it, so those come first.
            for erasures in range(k % 2, k + 1, 2):
                errors = code.find_errors(doubtful[:erasures], syndromes)
                if errors is None:
                    continue
                self.work -= 1
                filled = code.fill(symbols, doubtful[:erasures] + errors, syndromes)
                if filled.tobytes() not in seen:
                    seen.add(filled.tobytes())
                    word = node.word.copy()
                    shape.write(word, cells, filled)
                    found.append(self.align(word, node.level - 1))
                if erasures + 2 * len(errors) + 4 <= k:
                    break
            yield [child for child in found if child is not None]
            noise = self.random.choice((0.5, 1.5, 2.5, 4.0))

    def _readings(self, node: _Node) -> tuple[Ints, Ints, Ints]:
        """By diagonal and gap, the symbol read there and the edits that the whole alignment then needs;
        and by gap, the edits needed if one of them falls inside the symbol."""
        shape = self.shape
        cells = shape.cells[node.level] + len(self.before) // self.unit - shape.trim
        first, last = np.maximum(cells[:, 0], len(self.before) // self.unit), cells[:, -1] + 1
        pattern, known = self._pattern(node.word, node.level)
        backward = self._fronts(pattern[::-1], self.text[::-1], known[::-1])
        diagonals = sorted(node.forward[-1])
        left = np.array([_edits(node.forward, d, first) for d in diagonals])
        right = np.array([_edits(backward, self.slack - d, self.size - last) for d in diagonals])
        costs = left + right
        broken = 1 + np.minimum(left[1:] + right[:-1], left[:-1] + right[1:]).min(axis=0)
        useful = np.flatnonzero(costs.min(axis=1) <= self.budget + 1)
        values = np.array([shape.read(self.units, cells + diagonals[row]) for row in useful])
        if node.level == 0:
            values[:, 0] &= (1 << shape.layout.widths[0] - shape.layout.trim) - 1
        return values, costs[useful], np.minimum(broken, costs.min(axis=0) + 2)

    def _uniform(self, count: int) -> "np.typing.NDArray[np.float64]":
        return np.frombuffer(self.random.randbytes(count), np.uint8) / 256


def _edits(walk: list[Front], diagonal: int, positions: Ints) -> Ints:
    """The edits with which the walk reaches each of `positions` on the diagonal; len(walk) if it does not."""
    return np.searchsorted([front.get(diagonal, -1) for front in walk], positions)
