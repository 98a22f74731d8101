"""Two separate decoders of the ladder code for a mix of insertions and deletions: one proved, and one best-effort.

Terms:

- A *unit* is a bit, a DNA base or a byte, and an *edit* inserts or deletes one unit. The code corrects k deletions.
- A codeword is a sequence of *symbols*, each a few units long. They are dealt out to interleaved *levels*: level 0 has
  every second symbol, level 1 every second one of the rest, and so on. Each of the lower levels is *coded*: it is a
  Reed-Solomon codeword with k parity symbols. The top levels consist of *markers*, which are symbols with fixed values.
- Both decoders recover one coded level at a time, from the top down. The symbols above the current level are already
  known, and are called *probes*.
- A `word` is an array with one integer per unit, and a `Geometry` tells where its symbols are. The first few units of
  the first symbol may be *trimmed*: they are always zero and are not sent, but the array includes them.
- An *alignment* pairs the units of the sent word with those of the received word by means of edits. A unit that is not
  yet known matches anything.
- A codeword may be sent between *guard bits*, which are known too. The argument `guards` is the number of 1 bits that
  were sent before the codeword and the number of 0 bits after it.
- The two *certificates* are checks by which the encoder makes sure that shifted bits cannot match the probes for long.
  One reads the codeword forwards, and the other backwards. See `deletions`.

The proved decoder: `realign`
-----------------------------

If the codeword passes both certificates, this decoder corrects any k edits for k up to 16, and any (k + 16) // 2 edits
for a larger k. docs/reference/ladder.md has the proof, and kdel/native/ladder/edits.h the C version. On each level:

1. Find an alignment of the probes with the received word that has the fewest edits.
2. Read each symbol of the level from the position that this alignment gives it.
3. For each edit, erase the nearest symbol that is not yet erased, either to the edit's left or to its right. Each
   choice of directions gives one *erasure set*.
4. Run Reed-Solomon decoding of errors and erasures with each set. Accept the first result that, together with the
   probes, has an alignment of at most k edits. The decoder never returns to a level that it has accepted.

The best-effort search: `candidates`
------------------------------------

It guarantees nothing, and stops at a limit on its work. It is the fallback where the proof does not apply: for a
codeword that passes only one certificate, or for more edits. kdel/native/ladder/mixed.h is the C version. On each
level:

1. Align the probes with the received word twice, from its start and from its end. Each pass is called a *walk*.
2. A symbol can be read on any *diagonal* d, that is, d units after the position at which it was sent. The *cost* of
   such a *reading* is the sum of the edits that the two walks need to reach the symbol on that diagonal.
3. Take the cheapest reading of each symbol. Its *margin* is the extra cost of the cheapest alternative, which is either
   a reading with another value or an edit inside the symbol.
4. Erase the symbols with the smallest margins, and run Reed-Solomon decoding of errors and erasures. Each result is a
   *solution* of the level.
5. Drop a solution that cannot be aligned within the *budget*, which is the number of edits allowed. Each other solution
   becomes a *node* of the search tree, from which the search continues depth first on the next level.

A *try* is one run of steps 3 to 5 on a node. Every try but a node's first adds pseudo-random *noise* to the costs, so
that near ties can fall the other way. The search goes over its tree in *rounds*, each of which allows more tries.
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
from kdel.codes.ladder.layout import MAX_CHOICES


def _pattern(geometry: Geometry, word: Ints, level: int, guards: tuple[int, int]) -> tuple[bitarray, bitarray]:
    """Returns the bits to align with the received word, and a mask that tells which of these bits are known.

    The bits are the leading guard bits, `word` without its trimmed units, and the trailing guard bits. The mask has a 1
    for each guard bit and for each bit of a symbol above `level`. With a `level` of -1, every bit is known.
    """
    lead, tail = guards
    bits = geometry.layout.length
    known_units = np.where(geometry.level_of > level, (1 << geometry.unit) - 1, 0)
    pattern = ones(lead) + from_bytes(geometry.pack_trimmed(word), bits) + zeros(tail)
    known = ones(lead) + from_bytes(geometry.pack_trimmed(known_units), bits) + ones(tail)
    return pattern, known


def _first_symbol_mask(geometry: Geometry) -> int:
    """Returns the mask that keeps the sent bits of the first symbol's value, and clears its trimmed leading bits."""
    return (1 << (geometry.layout.widths[0] - geometry.layout.trim)) - 1


# The proved decoder

_QUICK_SETS = 40
"""The most erasure sets that `realign` tries on one level without `is_thorough`. With it, these sets come first."""


class Alignment(NamedTuple):
    """An alignment of a codeword with the received word, given as a starting offset and a list of edits."""

    offset: int
    """The position in the received word, in units, at which the codeword would begin without the `edits`."""
    edits: list[int]
    """The edits from left to right. 2i stands for an insertion before unit i, and 2i + 1 for the deletion of unit i.

    Unit 0 is the codeword's first sent unit, so an edit in the leading guard bits has a negative i.
    """


def realign(geometry: Geometry, received: bitarray, guards: tuple[int, int], is_thorough: bool) -> Ints | None:
    """Runs the proved decoder on `received`. Returns a word with valid markers and parity, or None if it finds none.

    `guards` gives the number of 1 bits that were sent before the codeword and the number of 0 bits after it. If there
    are any guard bits, `received` may have extra bits at both ends.

    If `is_thorough` is set, the decoder has the guarantee that the module's docstring states, and any result is within
    k edits of `received`. Otherwise the decoder tries at most `_QUICK_SETS` erasure sets per level, and does not align
    the finished word with `received`. The caller must then verify the word with a checksum.
    """
    word = geometry.blank
    units = geometry.unpack(received.tobytes(), len(received))
    alignment = _align(geometry, word, len(geometry.codes) - 1, received, guards)
    for level in reversed(range(len(geometry.codes))):
        if alignment is None:
            return None
        positions, code = geometry.positions[level], geometry.codes[level]
        symbols = _read_level(geometry, level, units, alignment)
        syndromes = code.syndromes(symbols)
        neighbours = _nearest_symbols(geometry, level, alignment.edits)
        alignment = None
        for erased in _erasure_sets(neighbours, len(positions), geometry.k, is_thorough):
            if (errors := code.find_errors(erased, syndromes)) is None:
                continue
            filled = word.copy()
            geometry.write(filled, positions, code.fill(symbols, [*erased, *errors], syndromes))
            if filled[: geometry.trim].any():
                continue
            if level == 0 and not is_thorough:
                return filled
            if alignment := _align(geometry, filled, level - 1, received, guards):
                word = filled
                break
    return word if alignment else None


def _align(geometry: Geometry, word: Ints, level: int, received: bitarray, guards: tuple[int, int]) -> Alignment | None:
    """Returns an alignment with the fewest edits between `received` and the symbols of `word` above `level`.

    The guard bits are aligned too, and each edit is placed as late as possible. Returns None if more than k edits are
    needed. This is step 1 of the proved decoder.
    """
    unit, lead = geometry.unit, guards[0]
    pattern, known = _pattern(geometry, word, level, guards)
    size = len(pattern) // unit
    slack = (len(received) - len(pattern)) // unit
    starts = range(max(0, slack) + 1 if any(guards) else 1)
    walk = []
    for front in islice(fronts(pattern, received, unit, starts, known), geometry.k + 1):
        walk.append(front)
        if ends := [slack - start for start in starts if front.get(slack - start) == size]:
            break
    else:
        return None
    steps = list(walk_back(walk[:-1], ends[0]))[::-1]
    edits = [2 * at + is_deletion - 2 * lead // unit for is_deletion, at, _ in steps]
    first_diagonal = steps[0][2] - steps[0][1] if steps else ends[0]
    return Alignment(first_diagonal + lead // unit, edits)


def _read_level(geometry: Geometry, level: int, units: Ints, alignment: Alignment) -> Ints:
    """Returns the level's symbols, each read from the received `units` at the position that `alignment` gives it.

    This is step 2 of the proved decoder.
    """
    positions = geometry.positions[level] - geometry.trim
    shifts = np.cumsum([alignment.offset, *(-1 if edit % 2 else 1 for edit in alignment.edits)])
    offsets = shifts[np.searchsorted(alignment.edits, 2 * np.maximum(positions[:, 0], 0), side="right")]
    symbols = geometry.read(units, positions + offsets[:, None])
    if level == 0:
        symbols[0] &= _first_symbol_mask(geometry)
    return symbols


def _nearest_symbols(geometry: Geometry, level: int, edits: Sequence[int]) -> list[tuple[int, int]]:
    """Returns for each edit a pair of indices within `level`: the nearest symbol to the edit's left, and to its right.

    `edits` is as in `Alignment`. For an edit inside a probe, the pair is the level's symbols on the two sides of that
    probe. For an edit between two probes, both indices are that of the one symbol between those probes. If no symbol
    lies to the right, the second index is the number of symbols on the level.
    """
    probes = np.arange(2 << level, geometry.layout.symbols + 1, 2 << level) - 1
    starts = 2 * (geometry.starts[probes] - geometry.trim)
    ends = starts + 2 * geometry.sizes[probes]
    count = len(geometry.positions[level])
    return [(min(int((ends < edit).sum()), count - 1), int((starts <= edit).sum())) for edit in edits]


def _erasure_sets(neighbours: Sequence[tuple[int, int]], count: int, k: int, is_thorough: bool) -> Iterator[list[int]]:
    """Yields the distinct erasure sets to try on a level of `count` symbols, each as a list of symbol indices.

    This is step 3 of the proved decoder. `neighbours` has the nearest symbol to the left and to the right of each edit.
    In the first set, every edit erases a symbol to its left. Then come the sets in which one edit erases to its right,
    then those in which two do, and so on, for at most `_QUICK_SETS` choices of directions.

    More sets follow only if `is_thorough` is set and there are at most (k + MAX_CHOICES) / 2 edits, which is as many as
    the proof covers. These sets come from every choice of directions for the first `MAX_CHOICES` (16) edits, and any
    further edits erase nothing.
    """

    def choices(edits: int) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Yields (`edits`, subset) for every subset of range(edits), in order of size.

        A subset lists the indices of the edits that erase to their right.
        """
        return ((edits, subset) for size in range(edits + 1) for subset in combinations(range(edits), size))

    is_proved = is_thorough and 2 * len(neighbours) - MAX_CHOICES <= k
    quick = islice(choices(len(neighbours)), _QUICK_SETS)
    exhaustive = choices(min(len(neighbours), MAX_CHOICES)) if is_proved else ()
    seen = set[frozenset[int]]()
    for edits, rightward in chain(quick, exhaustive):
        erased = list[int]()
        for number, (left, right) in enumerate(neighbours[:edits]):
            side = range(right, count) if number in rightward else range(left, -1, -1)
            erased += islice((symbol for symbol in side if symbol not in erased), 1)
        if frozenset(erased) not in seen:
            seen.add(frozenset(erased))
            yield erased


# The best-effort search

_TRIES_PER_ROUND = (1, 4, 16, 64)
"""For each round of the search, the most tries that a node may have had in all by the end of that round."""
_EDIT_COST = 512
"""The cost of one edit on the finer scale that a try uses, so that its noise can be a fraction of an edit."""
_NOISE_STRENGTHS = (1, 3, 5, 8)
"""The strengths of noise, of which each try but a node's first picks one at random.

The noise that is added to a cost is the strength times a random byte. At strength 1 that is up to half of `_EDIT_COST`.
"""
_INFINITY = 1 << 20
"""A stand-in for an infinite cost. Negated, it also stands for how far a walk gets on a diagonal that it never uses."""


def candidates(
    geometry: Geometry, received: bitarray, guards: tuple[int, int], budgets: Sequence[int], work: int
) -> Iterator[bytes]:
    """Runs the best-effort search on `received`, and yields the words with valid markers and parity that it finds.

    The words are yielded as bytes, without their trimmed units. One search runs for each entry of `budgets`, and yields
    only words within that many edits of `received`. Two searches may yield the same word. Each search starts no more
    tries once it has made `work` successful Reed-Solomon decodings.

    `guards` gives the number of 1 bits that were sent before the codeword and the number of 0 bits after it. If there
    are any guard bits, `received` may have extra bits at both ends.
    """
    searches = [_Search(geometry, received, guards, budget, work) for budget in budgets]
    # The searches take turns, one round each. Otherwise a search whose budget is too small would run to its work limit
    # before the next could begin.
    for tries, search in product(_TRIES_PER_ROUND, searches):
        yield from search.run(tries)


class _DoubtfulSymbol(NamedTuple):
    """A symbol whose cheapest reading has a small margin, together with all of its readings."""

    number: int
    """The symbol's index within its level."""
    values: list[int]
    """The value that is read for the symbol on each diagonal that `_Search._viable_diagonals` returns."""
    costs: list[int]
    """For each entry of `values`, the number of edits that the whole word needs if that reading is right."""
    broken_cost: int
    """The number of edits that the whole word needs if an edit lies inside the symbol, so that no reading is right."""


@dataclass
class _Node:
    """A node of the search tree: a word whose levels above `level` are decoded and can be aligned within the budget."""

    word: Ints
    level: int
    symbols: Ints
    """The cheapest reading of each symbol of `level`."""
    doubtful: list[_DoubtfulSymbol]
    """The 4k + 8 symbols of `level` whose cheapest reading wins most narrowly, or all of them if there are fewer.

    They are ranked by the extra cost of the next cheapest reading, or of an edit inside the symbol if that costs less.
    A try can choose another reading for these symbols, or erase them, and takes all others from `symbols`.
    """
    tries: int = 0
    """The number of tries that have been made on this node so far."""
    seen: set[bytes] = field(default_factory=set)
    """The solutions of `level` that those tries have found, so that none is explored twice."""
    children: list["_Node"] = field(default_factory=list)


class _Search:
    """The state of the best-effort search for one budget of edits, which is kept from round to round.

    Positions and sizes are in units. Positions in the sent word count from its first guard bit.
    """

    def __init__(self, geometry: Geometry, received: bitarray, guards: tuple[int, int], budget: int, work: int) -> None:
        self.geometry, self.received, self.guards = geometry, received, guards
        self.budget, self.work = budget, work
        self.size = (sum(guards) + geometry.layout.length) // geometry.unit
        """The number of units that were sent, including the guard bits."""
        self.slack = len(received) // geometry.unit - self.size
        """The number of units received minus the number sent."""
        self.starts = range(max(0, self.slack) + 1 if any(guards) else 1)
        """The positions in the received word at which the sent word may begin."""
        self.units = geometry.unpack(received.tobytes(), len(received))
        self.random_state = 0
        self.has_begun = False
        self.root: _Node | None = None

    def run(self, tries: int) -> Iterator[bytes]:
        """Runs one round, and yields the new words that it finds.

        In the round, each node is tried until it has had `tries` tries, counting earlier rounds, or until the work runs
        out.
        """
        if not self.has_begun:
            self.has_begun = True
            self.root = self._make_node(self.geometry.blank, self.geometry.layout.coded_levels - 1)
        if self.root:
            yield from self._explore(self.root, tries)

    def _explore(self, node: _Node, tries: int) -> Iterator[bytes]:
        """Searches the subtree of `node` depth first, and yields each new complete word that is within the budget.

        Each node gets up to `tries` tries, counting those that it had in earlier rounds.
        """
        geometry = self.geometry
        for child in node.children:
            yield from self._explore(child, tries)
        while node.tries < tries and self.work > 0:
            for solution in self._solutions(node):
                word = node.word.copy()
                geometry.write(word, geometry.positions[node.level], solution)
                if word[: geometry.trim].any():
                    continue
                if node.level == 0:
                    if self._forward_walk(*_pattern(geometry, word, -1, self.guards)):
                        yield geometry.pack_trimmed(word)
                elif found := self._make_node(word, node.level - 1):
                    node.children.append(found)
                    yield from self._explore(found, tries)

    def _walk(self, pattern: bitarray, text: bitarray, known: bitarray) -> list[Front]:
        """Aligns `pattern` with `text`, and returns one front for each number of edits from 0 to the budget.

        Only the bits of `pattern` at which the mask `known` is 1 have to match. The front for e edits maps each
        diagonal to the length, in units, of the longest prefix of `pattern` that can be aligned with at most e edits
        and ends on that diagonal.
        """
        return list(islice(fronts(pattern, text, self.geometry.unit, self.starts, known), self.budget + 1))

    def _forward_walk(self, pattern: bitarray, known: bitarray) -> list[Front] | None:
        """Returns the `_walk` of `pattern` over the received word, or None if aligning all of it exceeds the budget."""
        forward = self._walk(pattern, self.received, known)
        # The sent word may end as far before the end of the received word as it may begin after the start.
        return forward if any(forward[-1].get(self.slack - start) == self.size for start in self.starts) else None

    def _make_node(self, word: Ints, level: int) -> _Node | None:
        """Returns the node for a word that is decoded above `level`, or None if it cannot be aligned within the budget.

        This runs steps 1 to 3 of the search, without noise.
        """
        geometry = self.geometry
        pattern, known = _pattern(geometry, word, level, self.guards)
        forward = self._forward_walk(pattern, known)
        if forward is None:
            return None
        backward = self._walk(pattern[::-1], self.received[::-1], known[::-1])
        lead = self.guards[0] // geometry.unit
        positions = geometry.positions[level] + lead - geometry.trim
        starts, ends = np.maximum(positions[:, 0], lead), positions[:, -1] + 1
        diagonals = np.array(self._viable_diagonals(forward, backward))
        # The matrices below have a row for each viable diagonal, and a column for each symbol of the level.
        left = np.array([_edits_to_reach(forward, d, starts) for d in diagonals.tolist()])
        right = np.array([_edits_to_reach(backward, self.slack - d, self.size - ends) for d in diagonals.tolist()])
        costs = left + right
        values = np.array([geometry.read(self.units, positions + d) for d in diagonals])
        if level == 0:
            values[:, 0] &= _first_symbol_mask(geometry)
        columns = np.arange(len(positions))
        best, least = costs.argmin(axis=0), costs.min(axis=0)
        # `broken` is the cost if a symbol is itself damaged. One edit inside it joins the two walks on neighbouring
        # diagonals. A substitution inside it joins them on the same diagonal, and counts as two edits.
        joined = 1 + np.minimum(left[1:] + right[:-1], left[:-1] + right[1:])
        broken = np.vstack([joined[np.diff(diagonals) == 1], least + 2]).min(axis=0)
        others = costs.copy()
        others[best, columns] = _INFINITY
        # Only the 4k + 8 symbols that come closest to a tie are reconsidered in each try.
        closest = np.argsort(np.minimum(others.min(axis=0), broken) - least, kind="stable")[: 4 * geometry.k + 8]
        doubtful = [
            _DoubtfulSymbol(int(j), values[:, j].tolist(), costs[:, j].tolist(), int(broken[j])) for j in closest
        ]
        return _Node(word, level, values[best, columns], doubtful)

    def _viable_diagonals(self, forward: list[Front], backward: list[Front]) -> list[int]:
        """Returns the diagonals on which the `forward` and `backward` walks meet with at most budget + 1 edits in all.

        The walks meet on a diagonal if the prefix that one aligns and the suffix that the other aligns together cover
        the sent word. Symbols are read only on these diagonals.
        """
        pairs = [(forward[e], backward[min(self.budget, self.budget + 1 - e)]) for e in range(self.budget + 1)]
        return [
            d
            for d in sorted(forward[-1])
            if any(a.get(d, -_INFINITY) + b.get(self.slack - d, -_INFINITY) >= self.size for a, b in pairs)
        ]

    def _solutions(self, node: _Node) -> Iterator[Ints]:
        """Makes one more try on `node`, and yields each solution of its level that no earlier try has found.

        This runs steps 3 and 4 of the search. Every try but the node's first adds noise to the costs.
        """
        k, code = self.geometry.k, self.geometry.codes[node.level]
        strength = _NOISE_STRENGTHS[self._random_byte() >> 6] if node.tries else 0
        node.tries += 1
        symbols, margins = node.symbols.copy(), {}
        for symbol in node.doubtful:
            costs = [cost * _EDIT_COST + strength * self._random_byte() for cost in symbol.costs]
            symbols[symbol.number] = value = symbol.values[costs.index(min(costs))]
            other_costs = [cost for cost, other in zip(costs, symbol.values, strict=True) if other != value]
            broken_cost = symbol.broken_cost * _EDIT_COST + strength * self._random_byte()
            margins[symbol.number] = min([broken_cost, *other_costs]) - min(costs)
        by_margin = sorted(margins, key=margins.__getitem__)
        syndromes = code.syndromes(symbols)
        # Few erasures are tried first, because they leave more syndromes to confirm the solution.
        for erasures in range(k % 2, k + 1, 2):
            errors = code.find_errors(by_margin[:erasures], syndromes)
            if errors is None:
                continue
            self.work -= 1
            solution = code.fill(symbols, by_margin[:erasures] + errors, syndromes)
            if solution.tobytes() not in node.seen:
                node.seen.add(solution.tobytes())
                yield solution
            # An erasure uses up one of the k syndromes, and an error two. If four or more are left over to confirm the
            # solution, it is reliable enough to end the try.
            if erasures + 2 * len(errors) + 4 <= k:
                return

    def _random_byte(self) -> int:
        """Returns the next byte of noise, from the same linear congruential generator that the C version uses."""
        self.random_state = (self.random_state * 1664525 + 1013904223) % (1 << 32)
        return self.random_state >> 24


def _edits_to_reach(walk: list[Front], diagonal: int, positions: Ints) -> Ints:
    """Returns, for each of `positions` in the pattern, the fewest edits with which `walk` gets that far on `diagonal`.

    Entry e of `walk` maps each diagonal to how far the walk gets on it with e edits. The result is len(walk) for a
    position that the walk never reaches.
    """
    return np.searchsorted([front.get(diagonal, -1) for front in walk], positions)
