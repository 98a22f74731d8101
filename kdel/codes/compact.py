"""The compact code: about 2k log2 n bits of redundancy, for short words. See docs/reference/short-codes.md.

The single edits of a word c: what each does to the checksum, and which may follow which.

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

Finds the words with checksum zero that are a few edits from a given word, by meeting in the middle.

`edits` gives each edit a term, such that a script leads to checksum zero exactly if its terms XOR to a goal.
Cut the script into halves, and that is

    the terms of the first half = the terms of the second half ^ goal

So the halves are listed apart, sorted, and joined on equal sums. For e edits of a word of N bits, the lists
have about N^ceil(e / 2) entries, where there are about N^e scripts.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

from kdel.bits import ceil_log2, from_bytes, from_int, zeros
from kdel.codes.base import DeletionCode, Trace
from kdel.codes.scramble import scramble, unscramble
from kdel.errors import InputError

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


SALT_BITS = 6
_MAX_BITS = {1: 4096, 2: 1024, 3: 128, 4: 32}


def checksum_bits(n: int, k: int) -> int:
    """The least r for which 2^r is twice the neighbours that a word of n + salt + r bits has on average.

    A word has about C(N/2 + 1, k) subsequences, one for each choice of runs, and each of those about
    C(N, k) supersequences. At k = 1 that count has no slack, and twice is not enough for half the salts to pass.
    """
    r, margin = 2 * k, 4 if k == 1 else 2
    while True:
        length = n + SALT_BITS + r
        needed = ceil_log2(margin * comb(length // 2 + 1, k) * comb(length, k))
        if needed <= r:
            return r
        r = needed


class Compact(DeletionCode):
    """A codeword is the salt, the scrambled message, and r bits that make the checksum zero."""

    scheme = "compact"
    corrects_insertions = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the compact code is planned for n up to 2^64")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return _MAX_BITS.get(k, 0)

    @property
    def parts(self) -> dict[str, int]:
        return {"checksum": self.check_bits, "salt": SALT_BITS}

    @cached_property
    def check_bits(self) -> int:
        return checksum_bits(self.n, self.k)

    @cached_property
    def columns(self) -> Sums:
        """What a 1 at each position adds to the checksum. The last r are the identity."""
        r, free = self.check_bits, self.n + SALT_BITS
        drawn = np.frombuffer(hashlib.shake_128(b"kdel compact").digest(8 * free), ">u8") >> np.uint64(64 - r)
        identity = 1 << np.arange(r, dtype=np.uint64)[::-1]
        return np.array(np.concatenate([drawn, identity]), np.uint64)

    def candidate(self, message: bitarray, salt: int) -> bitarray:
        """The word of this message under this salt, certified or not."""
        [payload] = scramble([message.tobytes()], self.n, salt)
        word = from_bytes(payload, 8 + self.n)[8 - SALT_BITS :]
        return word + from_int(checksum(word, self.columns), self.check_bits)

    def certified(self, word: bitarray) -> bool:
        """Whether no other word with checksum zero shares a subsequence of length N - k with this one."""
        return not any(True for j in range(1, self.k + 1) for _ in zero_sum_neighbours(word, self.columns, j, j))

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        for salt in range(1 << SALT_BITS):
            word = self.candidate(message, salt)
            if self.certified(word):
                trace.update(salt=salt, checksum=word[self.n + SALT_BITS :])
                return word
        raise InputError("no salt gives this message a certified codeword; use the ladder scheme")

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        short = self.length - len(received)
        for edits in range(abs(short), self.k + 1, 2):
            insertions = (edits + short) // 2
            words = {w.to01() for w in zero_sum_neighbours(received, self.columns, insertions, edits - insertions)}
            if len(words) > 1:
                return None
            if words:
                payload = zeros(8 - SALT_BITS) + bitarray(words.pop()[: self.n + SALT_BITS])
                trace.update(salt=payload.tobytes()[0], edits=edits)
                return from_bytes(unscramble([payload.tobytes()], self.n)[0], self.n)
        return None
