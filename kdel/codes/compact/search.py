"""Finds the words with checksum zero that are a few edits from a given word, by meeting in the middle.

`edits` gives each edit a term, such that a script leads to checksum zero exactly if its terms XOR to a goal.
Cut the script into halves, and that is

    the terms of the first half = the terms of the second half ^ goal

So the halves are listed apart, sorted, and joined on equal sums. For e edits of a word of N bits, the lists
have about N^ceil(e / 2) entries, where there are about N^e scripts.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

from kdel.codes.compact.edits import DELETE, INSERT, EditTable, Indices, Kinds, Sums


def checksum(word: bitarray, columns: Sums) -> int:
    """The XOR of the columns under the word's ones."""
    return int(np.bitwise_xor.reduce(columns[np.flatnonzero(np.frombuffer(word.unpack(), np.uint8))]))


def zero_sum_neighbours(word: bitarray, columns: Sums, insertions: int, deletions: int) -> Iterator[bitarray]:
    """The words with checksum zero whose shortest script from `word` has these counts, and perhaps nearer ones.

    `columns` has an entry for each bit of the edited word, and `word` has fewer than 2^15 - 1 bits.
    Only the empty script gives `word` itself. A word may come more than once.

    With the columns 1 to 4, the words with checksum zero are 0000 and 1110. One is an insertion from 110:

    >>> list(zero_sum_neighbours(bitarray("110"), np.array([1, 2, 3, 4], np.uint64), insertions=1, deletions=0))
    [bitarray('1110')]
    """
    count = insertions + deletions
    if not count:
        if checksum(word, columns) == 0:
            yield word
        return
    search = _Search(EditTable(word, columns, insertions, deletions))
    # A term depends on the shift, and so on the kinds of the edits before it. Each order of kinds is one join.
    for places in combinations(range(count), insertions):
        kinds = tuple(INSERT if i in places else DELETE for i in range(count))
        for neighbour in search.join(kinds[: count // 2], kinds[count // 2 :]):
            if neighbour != word:
                yield neighbour


class _Halves(NamedTuple):
    """Half scripts with the same kinds of edit, in ascending order of their sums."""

    sums: Sums
    choices: tuple[NDArray[np.int16], ...]
    """choices[e][h] is edit e of half h, as an index into its Edits. 16 bits, as there can be millions of halves."""


class _Search:
    """The joins for one word. Different orders of kinds have halves in common, so each list is kept."""

    def __init__(self, table: EditTable) -> None:
        self._table = table
        self._known: dict[tuple[Kinds, int, int], _Halves] = {}

    def join(self, first: Kinds, second: Kinds) -> Iterator[bitarray]:
        """The words with checksum zero after edits of the kinds `first`, then `second`. Only `first` may be empty."""
        table, middle_shift = self._table, sum(first)
        # 1. List both sides of the equation.
        left = self._halves(first, shift=0, initial=0)
        right = self._halves(second, shift=middle_shift, initial=table.goal)
        if first and first[-1] == DELETE and second[0] == INSERT:
            # No insertion follows a deletion inside a run. Left to step 3, a long run would give N^3 such pairs.
            ends_run = table.edits(DELETE, middle_shift - DELETE).next_to[left.choices[-1]] == table.last_rank
            left = _Halves(left.sums[ends_run], tuple(choice[ends_run] for choice in left.choices))

        # 2. Pair the halves with equal sums.
        lefts, rights = _equal_pairs(left.sums, right.sums)

        # 3. Each half is in order by itself. Keep the pairs that are also in order where they meet.
        if first:
            before, last_choice = table.edits(first[-1], middle_shift - first[-1]), left.choices[-1][lefts]
            next_rank = table.edits(second[0], middle_shift).rank[right.choices[0][rights]]
            in_order = (before.next_from[last_choice] <= next_rank) & (next_rank <= before.next_to[last_choice])
            lefts, rights = lefts[in_order], rights[in_order]

        for i, j in zip(lefts, rights, strict=True):
            chosen = [choice[i] for choice in left.choices] + [choice[j] for choice in right.choices]
            yield table.apply(first + second, chosen)

    def _halves(self, kinds: Kinds, shift: int, initial: int) -> _Halves:
        if (kinds, shift, initial) not in self._known:
            self._known[kinds, shift, initial] = _list_halves(self._table, kinds, shift, initial)
        return self._known[kinds, shift, initial]


def _list_halves(table: EditTable, kinds: Kinds, shift: int, initial: int) -> _Halves:
    """Every allowed series of edits of these kinds that begins at this shift. A sum is `initial` ^ its terms."""
    # Begin with the one empty series, as if it ended in an edit that anything may follow.
    sums = np.array([initial], np.uint64)
    choices: list[NDArray[np.int16]] = []
    last_choice, next_from, next_to = np.array([0]), np.array([0]), np.array([table.last_rank])
    for kind in kinds:
        # Ranks ascend, so the edits that may follow a given one are a range. Extend each series by all of its range.
        edits = table.edits(kind, shift)
        starts, stops = np.searchsorted(edits.rank, next_from), np.searchsorted(edits.rank, next_to, "right")
        extended, last_choice = _ranges(starts[last_choice], stops[last_choice])
        sums = sums[extended] ^ edits.term[last_choice]
        choices = [*(choice[extended] for choice in choices), last_choice.astype(np.int16)]
        next_from, next_to = edits.next_from, edits.next_to
        shift += kind
    order = np.argsort(sums)
    return _Halves(sums[order], tuple(choice[order] for choice in choices))


def _equal_pairs(left: Sums, right: Sums) -> tuple[Indices, Indices]:
    """All pairs (i, j) with left[i] = right[j], as two arrays. `right` is sorted."""
    if not len(right):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    starts = np.searchsorted(right, left)
    # Few sums have a partner, so the end of the equal stretch is sought for those alone.
    matched = np.flatnonzero(right.take(starts, mode="clip") == left)
    which, j = _ranges(starts[matched], np.searchsorted(right, left[matched], "right"))
    return matched[which], j


def _ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """All pairs (i, j) with starts[i] <= j < stops[i], as two arrays."""
    sizes = np.maximum(stops - starts, 0)
    i = np.repeat(np.arange(len(sizes)), sizes)
    # Pair number t, of range i, has j = starts[i] + (t - the number of pairs in the ranges before i).
    pairs_before = np.cumsum(sizes) - sizes
    return i, np.arange(len(i)) + np.repeat(starts - pairs_before, sizes)
