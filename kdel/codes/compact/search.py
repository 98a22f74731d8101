"""Finds the words with checksum zero that are a few edits from a given word, by meeting in the middle.

Let P_s[i] be the checksum of the first i bits, each moved s places to the right. An edit changes the shift
of all that follows, and adds one term to the checksum:

    delete c[p] at shift s             P_s[p] ^ P_(s-1)[p + 1]
    insert b before c[p] at shift s    P_s[p] ^ P_(s+1)[p] ^ b R[p + s]

The terms of a script's first edits and of its last edits are listed apart, and joined on equal sums.

Every word has a shortest script that edits only where the two words disagree. It inserts the opposite of
c[p], or deletes the rest of a run and then keeps the next bit; only at the end of a word is anything else
needed. Listing just those keeps out the many scripts that rebuild the word itself.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

Sums = NDArray[np.uint64]
Indices = NDArray[np.intp]
INSERT, DELETE = 1, -1
Kinds = tuple[int, ...]


def checksum(word: bitarray, columns: Sums) -> int:
    return int(np.bitwise_xor.reduce(columns[np.flatnonzero(np.frombuffer(word.unpack(), np.uint8))]))


class _Edits(NamedTuple):
    """All the edits of one kind at one shift. Each has a rank: 2p for an insertion, 2p + 1 for a deletion.
    The next edit of a script must have a rank from `soonest` to `latest`."""

    position: Indices
    bit: Indices
    term: Sums
    rank: Indices
    soonest: Indices
    latest: Indices


class _Scripts(NamedTuple):
    """Runs of edits: the sum of each one's terms, and its edits, first to last, as indices into _Edits."""

    sums: Sums
    edits: tuple[NDArray[np.int16], ...]


def zero_sum_neighbours(word: bitarray, columns: Sums, insertions: int, deletions: int) -> Iterator[bitarray]:
    """The words with checksum zero whose shortest script from `word` has these counts, and perhaps nearer ones.

    Only the empty script gives `word` itself. A word may come more than once.
    """
    count = insertions + deletions
    if not count:
        if checksum(word, columns) == 0:
            yield word
        return
    search = _Search(word, columns, insertions, deletions)
    for places in combinations(range(count), insertions):
        kinds = tuple(INSERT if i in places else DELETE for i in range(count))
        for neighbour in search.complete(kinds[: count // 2], kinds[count // 2 :]):
            if neighbour != word:
                yield neighbour


class _Search:
    def __init__(self, word: bitarray, columns: Sums, insertions: int, deletions: int) -> None:
        self.word, self.bits = word, np.frombuffer(word.unpack(), np.uint8)
        self.deletions, self.final_shift = deletions, insertions - deletions
        self.margin = insertions + deletions + 1
        self.columns = np.pad(columns, self.margin)
        self.lists: dict[tuple[Kinds, int, int], _Scripts] = {}
        self.kinds: dict[tuple[int, int], _Edits] = {}
        self.goal = self._prefix(self.final_shift)[-1]

    def complete(self, first: Kinds, last: Kinds) -> Iterator[bitarray]:
        """The words with checksum zero that edits of the kinds `first`, then `last`, lead to."""
        shift = sum(first)
        left, right = self._scripts(first, 0, 0), self._scripts(last, shift, int(self.goal))
        if first and (first[-1], last[0]) == (DELETE, INSERT):
            # No insertion follows a deletion inside a run. Joined first, a long run would give N^3 such pairs.
            ends_run = self._edits(DELETE, shift + 1).latest[left.edits[-1]] == 2 * len(self.word)
            left = _Scripts(left.sums[ends_run], tuple(e[ends_run] for e in left.edits))
        starts = np.searchsorted(right.sums, left.sums)
        hits = np.flatnonzero(right.sums.take(starts, mode="clip") == left.sums) if len(right.sums) else starts[:0]
        i, j = _ranges(starts[hits], np.searchsorted(right.sums, left.sums[hits], "right"))
        i = hits[i]
        if first:
            end, rank = (self._edits(first[-1], shift - first[-1]), self._edits(last[0], shift).rank[right.edits[0][j]])
            in_order = (end.soonest[left.edits[-1][i]] <= rank) & (rank <= end.latest[left.edits[-1][i]])
            i, j = i[in_order], j[in_order]
        for a, b in zip(i, j, strict=True):
            yield self._apply(first + last, [e[a] for e in left.edits] + [e[b] for e in right.edits])

    def _scripts(self, kinds: Kinds, shift: int, offset: int) -> _Scripts:
        """All runs of edits of these kinds that begin at this shift, sorted by their sums plus `offset`."""
        if (kinds, shift, offset) not in self.lists:
            sums, at = np.array([offset], np.uint64), shift
            edits: list[NDArray[np.int16]] = []
            j, soonest, latest = np.array([0]), np.array([0]), np.array([2 * len(self.word)])
            for kind in kinds:
                step = self._edits(kind, at)
                i, j = _ranges(np.searchsorted(step.rank, soonest)[j], np.searchsorted(step.rank, latest, "right")[j])
                sums, edits = sums[i] ^ step.term[j], [*(e[i] for e in edits), j.astype(np.int16)]
                soonest, latest, at = step.soonest, step.latest, at + kind
            order = np.argsort(sums)
            self.lists[kinds, shift, offset] = _Scripts(sums[order], tuple(e[order] for e in edits))
        return self.lists[kinds, shift, offset]

    def _edits(self, kind: int, shift: int) -> _Edits:
        if (kind, shift) not in self.kinds:
            self.kinds[kind, shift] = self._insertions(shift) if kind == INSERT else self._deletions(shift)
        return self.kinds[kind, shift]

    def _insertions(self, shift: int) -> _Edits:
        size = len(self.bits)
        p, bit = np.r_[:size, size, size], np.r_[1 - self.bits, 0, 1]
        column = self.columns[p + shift + self.margin] * bit.astype(np.uint64)
        term = self._prefix(shift)[p] ^ self._prefix(shift + 1)[p] ^ column
        return _Edits(p, bit, term, 2 * p, 2 * p, np.full(len(p), 2 * size))

    def _deletions(self, shift: int) -> _Edits:
        size = len(self.bits)
        p = np.arange(size)
        term = self._prefix(shift)[:-1] ^ self._prefix(shift - 1)[1:]
        in_run = np.r_[self.bits[1:] == self.bits[:-1], False]
        goes_on = in_run | (p >= size - self.deletions)
        soonest, latest = 2 * p + np.where(goes_on, 3, 4), np.where(in_run, 2 * p + 3, 2 * size)
        return _Edits(p, p[:0], term, 2 * p + 1, soonest, latest)

    def _prefix(self, shift: int) -> Sums:
        start = self.margin + shift
        moved = self.columns.take(np.arange(start, start + len(self.bits)), mode="clip") * self.bits
        return np.concatenate([np.zeros(1, np.uint64), np.bitwise_xor.accumulate(moved)])

    def _apply(self, kinds: Kinds, chosen: list[int]) -> bitarray:
        word, shift = self.word.copy(), 0
        for kind, index in zip(kinds, chosen, strict=True):
            edits = self._edits(kind, shift)
            at = int(edits.position[index]) + shift
            if kind == INSERT:
                word.insert(at, int(edits.bit[index]))
            else:
                del word[at]
            shift += kind
        return word


def _ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """All pairs (i, j) with starts[i] <= j < stops[i]."""
    sizes = np.maximum(stops - starts, 0)
    i = np.repeat(np.arange(len(sizes)), sizes)
    return i, np.arange(len(i)) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
