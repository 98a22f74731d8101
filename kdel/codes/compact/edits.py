"""The single edits of a word c: what each does to the checksum, and which may follow which.

A *script* is a series of edits from left to right. The *shift* at some point of it is the insertions so far
less the deletions, which is how far the bits that are kept there move to the right.

**Terms.** Let R[i] be the column of position i, and P_s[i] the checksum of the first i bits of c, each moved
s places. Keeping c[a:b] at shift s adds P_s[a] ^ P_s[b] to the new checksum. An edit ends one such stretch and
begins the next, so it can be charged with those two ends, and with the bit that it inserts:

    delete c[p] at shift s             P_s[p] ^ P_(s-1)[p + 1]
    insert b before c[p] at shift s    P_s[p] ^ P_(s+1)[p] ^ b R[p + s]

That leaves the start of the first stretch, P_0[0] = 0, and the end of the last. So

    checksum of the edited word = the XOR of the script's terms ^ P_(final shift)[len(c)]

**Order.** Where the next bits of two words agree, some shortest script keeps that bit. So it is enough to
insert the opposite of c[p], or to delete the rest of a run and then keep the next bit; only at the end of a
word is anything else needed. Allowing just those keeps out the many scripts that rebuild c itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

Sums = NDArray[np.uint64]
Indices = NDArray[np.intp]

INSERT, DELETE = 1, -1
"""The kinds of edit. Each is what it adds to the shift."""
Kinds = tuple[int, ...]


class Edits(NamedTuple):
    """All the edits of one kind at one shift, from left to right, with one entry for each in every array."""

    position: Indices
    """p, in the unedited word."""
    bit: Indices
    """What is inserted. Empty for deletions."""
    term: Sums
    rank: Indices
    """Orders the edits of both kinds: 2p to insert before c[p], and 2p + 1 to delete it."""
    next_from: Indices
    next_to: Indices
    """The least and the greatest rank that the script's next edit may have."""


class EditTable:
    """The edits of `word`, for scripts of so many insertions and deletions. `columns` is R of the edited word."""

    def __init__(self, word: bitarray, columns: Sums, insertions: int, deletions: int) -> None:
        self._word, self._bits = word, np.frombuffer(word.unpack(), np.uint8)
        self._deletion_count = deletions
        # A shift can move bits past either end. No whole script keeps those, so any column serves for them.
        self._margin = insertions + deletions + 1
        self._columns = np.pad(columns, self._margin)
        self._known: dict[tuple[int, int], Edits] = {}
        self.last_rank = 2 * len(word)
        """That of an insertion after the last bit."""
        self.goal = int(self._prefix_sums(insertions - deletions)[-1])
        """The edited word has checksum zero exactly if the script's terms XOR to this."""

    def edits(self, kind: int, shift: int) -> Edits:
        """The edits of this kind, for a script that has reached this shift before them."""
        if (kind, shift) not in self._known:
            self._known[kind, shift] = self._insertions(shift) if kind == INSERT else self._deletions(shift)
        return self._known[kind, shift]

    def apply(self, kinds: Kinds, chosen: Sequence[int]) -> bitarray:
        """The word after a whole script, given as the kind of each edit and its index in its Edits."""
        word, shift = self._word.copy(), 0
        for kind, index in zip(kinds, chosen, strict=True):
            edits = self.edits(kind, shift)
            at = int(edits.position[index]) + shift
            if kind == INSERT:
                word.insert(at, int(edits.bit[index]))
            else:
                del word[at]
            shift += kind
        return word

    def _insertions(self, shift: int) -> Edits:
        # Before each bit its opposite, and after the last bit either value.
        size = len(self._bits)
        p, bit = np.r_[:size, size, size], np.r_[1 - self._bits, 0, 1]
        inserted = self._columns[p + shift + self._margin] * bit.astype(np.uint64)
        term = self._prefix_sums(shift)[p] ^ self._prefix_sums(shift + 1)[p] ^ inserted
        # Any edit may follow, from another insertion at the same place on.
        rank = 2 * p
        return Edits(p, bit, term, rank, next_from=rank, next_to=np.full(len(p), self.last_rank))

    def _deletions(self, shift: int) -> Edits:
        size = len(self._bits)
        p = np.arange(size)
        term = self._prefix_sums(shift)[:-1] ^ self._prefix_sums(shift - 1)[1:]
        # Inside a run, the next edit must delete c[p + 1]. At the end of a run c[p + 1] is kept, unless it is
        # so near the end of the word that the script may be deleting all that is left.
        inside_run = np.r_[self._bits[1:] == self._bits[:-1], False]
        near_end = p >= size - self._deletion_count
        delete_next, after_keeping_next = 2 * (p + 1) + 1, 2 * (p + 2)
        next_from = np.where(inside_run | near_end, delete_next, after_keeping_next)
        next_to = np.where(inside_run, delete_next, self.last_rank)
        return Edits(p, p[:0], term, 2 * p + 1, next_from, next_to)

    def _prefix_sums(self, shift: int) -> Sums:
        """P_shift[i], for i from 0 to the length of the word."""
        start = self._margin + shift
        moved = self._columns.take(np.arange(start, start + len(self._bits)), mode="clip") * self._bits
        return np.concatenate([np.zeros(1, np.uint64), np.bitwise_xor.accumulate(moved)])
