"""The decoder for insertions and deletions together. docs/reference/ladder.md proves it for words that have both certificates.

On each coded level, from the top down, the symbols above the level are known. They are the probes.

1. Find a cheapest alignment of the probes with the received word, in which all other units are wild cards.
2. Read each symbol of the level at the offset that this alignment has there.
3. Let each edit of the alignment erase the nearest symbol that is not erased yet, either to its left or to its right.
4. Decode errors and erasures for each such set, and accept the first result that can be aligned within k edits.

native/ladder/edits.h gives the same words.

A best-effort search for the codeword behind insertions, deletions and flips, in bounded work.

It walks down the levels as the matcher does. On each level:

1. The symbols that are known, those above the level, are aligned with what came, from both ends (see `align`).
2. Each of the level's symbols can be read on any diagonal, and the two walks say how many edits that would take.
3. The cheapest reading is taken. Its margin is how much dearer any other value would be.
4. The symbols with the smallest margins are erased, and Reed-Solomon decodes errors and erasures.
5. A filling that cannot be aligned within the budget of edits is dropped. The others lead to the next level.

Further tries add noise to the costs, so that near ties fall the other way. native/ladder/mixed.h gives the same words.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations, islice, product
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from kdel.bits import from_bytes, ones, zeros
from kdel.codes.algebra.field import Ints
from kdel.codes.align import Front, fronts, walk_back
from kdel.codes.ladder.deletions import Geometry
from kdel.codes.ladder.layout import MOST_CHOICES

_QUICK_SETS = 40
"""So many sets of erasures are tried on a level where no proof asks for more."""


class Alignment(NamedTuple):
    """Places count half units from the word's start: 2i is an insertion before unit i, and 2i + 1 its deletion."""

    offset: int
    """Where unit 0 of the word would be in the received units, if there were no edits."""
    places: list[int]


def realign(shape: Geometry, received: bitarray, guards: tuple[int, int], is_thorough: bool) -> Ints | None:
    """Returns a word with the right markers and parity that is within k edits of `received`, or None.

    The word was sent between so many ones and zeros as `guards` says. If there are any, it may lie anywhere inside
    `received`. Unless the decoder `is_thorough`, it tries few sets, and leaves the last test to the caller's checksum.
    """
    word, units = shape.blank, shape.units(received.tobytes(), len(received))
    alignment = _align(shape, word, len(shape.codes) - 1, received, guards)
    for level in reversed(range(len(shape.codes))):
        if alignment is None:
            return None
        cells, code = shape.cells[level], shape.codes[level]
        symbols = _read(shape, level, units, alignment)
        syndromes, sides, alignment = code.syndromes(symbols), _sides(shape, level, alignment.places), None
        for erased in _erasure_sets(sides, len(cells), shape.k, is_thorough):
            if (errors := code.find_errors(erased, syndromes)) is None:
                continue
            filled = word.copy()
            shape.write(filled, cells, code.fill(symbols, [*erased, *errors], syndromes))
            if filled[: shape.trim].any():
                continue
            if level == 0 and not is_thorough:
                return filled
            if alignment := _align(shape, filled, level - 1, received, guards):
                word = filled
                break
    return word if alignment else None


def _align(shape: Geometry, word: Ints, level: int, received: bitarray, guards: tuple[int, int]) -> Alignment | None:
    """Returns a cheapest alignment of the symbols above the level, whose edits come as late as they can."""
    (lead, tail), unit, bits = guards, shape.unit, shape.layout.length
    is_known = (shape.level_of[shape.trim :] > level) * ((1 << unit) - 1)
    pattern = ones(lead) + from_bytes(shape.pack(word[shape.trim :]), bits) + zeros(tail)
    known = ones(lead) + from_bytes(shape.pack(is_known), bits) + ones(tail)
    size, slack = len(pattern) // unit, (len(received) - len(pattern)) // unit
    starts, walk = range(max(0, slack) + 1 if lead + tail else 1), []
    for front in islice(fronts(pattern, received, unit, starts, known), shape.k + 1):
        walk.append(front)
        if ends := [slack - start for start in starts if front.get(slack - start) == size]:
            break
    else:
        return None
    edits = list(walk_back(walk[:-1], ends[0]))[::-1]
    places = [2 * at + is_deletion - 2 * lead // unit for is_deletion, at, _ in edits]
    first_diagonal = edits[0][2] - edits[0][1] if edits else ends[0]
    return Alignment(first_diagonal + lead // unit, places)


def _read(shape: Geometry, level: int, units: Ints, alignment: Alignment) -> Ints:
    cells = shape.cells[level] - shape.trim
    shifts = np.cumsum([alignment.offset, *(-1 if place % 2 else 1 for place in alignment.places)])
    offsets = shifts[np.searchsorted(alignment.places, 2 * np.maximum(cells[:, 0], 0), side="right")]
    symbols = shape.read(units, cells + offsets[:, None])
    if level == 0:
        symbols[0] &= (1 << (shape.layout.widths[0] - shape.layout.trim)) - 1
    return symbols


def _sides(shape: Geometry, level: int, places: Sequence[int]) -> list[tuple[int, int]]:
    """Returns for each edit the nearest symbol to its left and to its right. Inside a gap, both are that gap's."""
    probes = np.arange(2 << level, shape.layout.symbols + 1, 2 << level) - 1
    starts = 2 * (shape.starts[probes] - shape.trim)
    ends, count = starts + 2 * shape.sizes[probes], len(shape.cells[level])
    return [(min(int((ends < place).sum()), count - 1), int((starts <= place).sum())) for place in places]


def _erasure_sets(sides: Sequence[tuple[int, int]], count: int, k: int, is_thorough: bool) -> Iterator[list[int]]:
    """Yields each set once. In the first all edits erase to the left, and then more and more of them to the right."""

    def turns(edits: int) -> Iterator[tuple[int, tuple[int, ...]]]:
        return ((edits, turned) for size in range(edits + 1) for turned in combinations(range(edits), size))

    is_proved, seen = is_thorough and 2 * len(sides) - MOST_CHOICES <= k, set[frozenset[int]]()
    tries = chain(islice(turns(len(sides)), _QUICK_SETS), turns(min(len(sides), MOST_CHOICES)) if is_proved else ())
    for edits, turned in tries:
        erased = list[int]()
        for number, (left, right) in enumerate(sides[:edits]):
            side = range(right, count) if number in turned else range(left, -1, -1)
            erased += islice((symbol for symbol in side if symbol not in erased), 1)
        if frozenset(erased) not in seen:
            seen.add(frozenset(erased))
            yield erased


_TRIES_PER_ROUND = (1, 4, 16, 64)
_EDIT = 512
"""The cost of one edit. Noise is a byte times a strength, so it reaches half an edit for each unit of strength."""
_STRENGTHS = (1, 3, 5, 8)
_NEVER = 1 << 20


def candidates(
    shape: Geometry, received: bitarray, guards: tuple[int, int], budgets: Sequence[int], work: int
) -> Iterator[bytes]:
    """Words with the right markers and parity that are within one of `budgets` edits of `received`.

    The word was sent between so many ones and zeros as `fences` says. If there are any, it may lie anywhere inside
    `received`. Each budget gets `work` Reed-Solomon decodings.
    """
    searches = [_Search(shape, received, guards, budget, work) for budget in budgets]
    # The budgets take turns, so that one that is too small does not use up its work before the next begins.
    for tries, search in product(_TRIES_PER_ROUND, searches):
        yield from search.run(tries)


class _Doubt(NamedTuple):
    """The ways to read one symbol. Costs are in edits, for the whole word."""

    place: int
    values: list[int]
    costs: list[int]
    broken: int
    """The cost if an edit lies inside the symbol, so that no reading is right."""


@dataclass
class _Node:
    """A word that is filled in above `level`, and can still be aligned within the budget."""

    word: Ints
    level: int
    symbols: Ints
    """The cheapest reading of the level."""
    doubts: list[_Doubt]
    tries: int = 0
    seen: set[bytes] = field(default_factory=set)
    children: list["_Node"] = field(default_factory=list)


class _Search:
    """For one budget. Positions and sizes are in units, and count from the start of the first fence."""

    def __init__(self, shape: Geometry, received: bitarray, guards: tuple[int, int], budget: int, work: int) -> None:
        self.shape, self.text, self.budget, self.work = shape, received, budget, work
        self.before, self.after = ones(guards[0]), zeros(guards[1])
        self.size = (sum(guards) + shape.layout.length) // shape.unit
        self.slack = len(received) // shape.unit - self.size
        self.starts = range(max(0, self.slack) + 1 if any(guards) else 1)
        self.units = shape.units(received.tobytes(), len(received))
        self.random = 0
        self.has_begun = False
        self.root: _Node | None = None

    def run(self, tries: int) -> Iterator[bytes]:
        if not self.has_begun:
            self.has_begun, self.root = True, self._node(self.shape.blank, self.shape.layout.coded_levels - 1)
        if self.root:
            yield from self._explore(self.root, tries)

    def _explore(self, node: _Node, tries: int) -> Iterator[bytes]:
        """Depth first, giving each node up to `tries` tries, those of earlier rounds included."""
        shape = self.shape
        for child in node.children:
            yield from self._explore(child, tries)
        while node.tries < tries and self.work > 0:
            for filling in self._fillings(node):
                word = node.word.copy()
                shape.write(word, shape.cells[node.level], filling)
                if word[: shape.trim].any():
                    continue
                if node.level == 0:
                    if self._align(*self._pattern(word, -1)):
                        yield shape.pack(word[shape.trim :])
                elif found := self._node(word, node.level - 1):
                    node.children.append(found)
                    yield from self._explore(found, tries)

    def _pattern(self, word: Ints, level: int) -> tuple[bitarray, bitarray]:
        """What was sent, and which of its bits are known."""
        shape, bits = self.shape, self.shape.layout.length
        known = (shape.level_of[shape.trim :] > level) * ((1 << shape.unit) - 1)
        return (
            self.before + from_bytes(shape.pack(word[shape.trim :]), bits) + self.after,
            ones(len(self.before)) + from_bytes(shape.pack(known), bits) + ones(len(self.after)),
        )

    def _walk(self, pattern: bitarray, text: bitarray, known: bitarray) -> list[Front]:
        return list(islice(fronts(pattern, text, self.shape.unit, self.starts, known), self.budget + 1))

    def _align(self, pattern: bitarray, known: bitarray) -> list[Front] | None:
        """The walk from the left, if it gets to the end."""
        forward = self._walk(pattern, self.text, known)
        # The walk from the other end begins where this one ends, so both must allow the same ends.
        return forward if any(forward[-1].get(self.slack - start) == self.size for start in self.starts) else None

    def _node(self, word: Ints, level: int) -> _Node | None:
        """Steps 1 to 3. The arrays have a row for each diagonal, and a column for each symbol of the level."""
        pattern, known = self._pattern(word, level)
        forward = self._align(pattern, known)
        if forward is None:
            return None
        backward = self._walk(pattern[::-1], self.text[::-1], known[::-1])
        shape, lead = self.shape, len(self.before) // self.shape.unit
        cells = shape.cells[level] + lead - shape.trim
        first, last = np.maximum(cells[:, 0], lead), cells[:, -1] + 1
        diagonals = np.array(self._useful(forward, backward))
        left = np.array([_edits(forward, d, first) for d in diagonals])
        right = np.array([_edits(backward, self.slack - d, self.size - last) for d in diagonals])
        costs, every = left + right, np.arange(len(cells))
        values = np.array([shape.read(self.units, cells + d) for d in diagonals])
        if level == 0:
            values[:, 0] &= (1 << (shape.layout.widths[0] - shape.layout.trim)) - 1
        best, least = costs.argmin(axis=0), costs.min(axis=0)
        # One edit inside a symbol joins the walks on two neighbouring diagonals. A flip is two edits on one.
        joined = 1 + np.minimum(left[1:] + right[:-1], left[:-1] + right[1:])
        broken = np.vstack([joined[np.diff(diagonals) == 1], least + 2]).min(axis=0)
        others = costs.copy()
        others[best, every] = _NEVER
        # Only the symbols that come closest to a tie are worth a second look.
        closest = np.argsort(np.minimum(others.min(axis=0), broken) - least, kind="stable")[: 4 * shape.k + 8]
        doubts = [_Doubt(int(j), values[:, j].tolist(), costs[:, j].tolist(), int(broken[j])) for j in closest]
        return _Node(word, level, values[best, every], doubts)

    def _useful(self, forward: list[Front], backward: list[Front]) -> list[int]:
        """The diagonals on which the two walks meet within the budget, or with one edit more."""
        pairs = [(forward[e], backward[min(self.budget, self.budget + 1 - e)]) for e in range(self.budget + 1)]
        return [
            d
            for d in sorted(forward[-1])
            if any(a.get(d, -_NEVER) + b.get(self.slack - d, -_NEVER) >= self.size for a, b in pairs)
        ]

    def _fillings(self, node: _Node) -> Iterator[Ints]:
        """Step 4: the Reed-Solomon words that one more try finds, and no earlier one has."""
        k, code = self.shape.k, self.shape.codes[node.level]
        strength = _STRENGTHS[self._byte() >> 6] if node.tries else 0
        node.tries += 1
        symbols, margins = node.symbols.copy(), {}
        for doubt in node.doubts:
            costs = [cost * _EDIT + strength * self._byte() for cost in doubt.costs]
            symbols[doubt.place] = value = doubt.values[costs.index(min(costs))]
            rivals = [cost for cost, other in zip(costs, doubt.values, strict=True) if other != value]
            margins[doubt.place] = min([doubt.broken * _EDIT + strength * self._byte(), *rivals]) - min(costs)
        doubtful, syndromes = sorted(margins, key=margins.__getitem__), code.syndromes(symbols)
        # The fewer erasures a result needs, the more syndromes vouch for it, so those come first.
        for erasures in range(k % 2, k + 1, 2):
            errors = code.find_errors(doubtful[:erasures], syndromes)
            if errors is None:
                continue
            self.work -= 1
            filling = code.fill(symbols, doubtful[:erasures] + errors, syndromes)
            if filling.tobytes() not in node.seen:
                node.seen.add(filling.tobytes())
                yield filling
            if erasures + 2 * len(errors) + 4 <= k:
                return

    def _byte(self) -> int:
        """The top byte of a linear congruential generator, which begins at 0."""
        self.random = (self.random * 1664525 + 1013904223) % (1 << 32)
        return self.random >> 24


def _edits(walk: list[Front], diagonal: int, positions: Ints) -> Ints:
    """The edits with which the walk reaches each of `positions` on the diagonal; len(walk) if it does not."""
    return np.searchsorted([front.get(diagonal, -1) for front in walk], positions)
