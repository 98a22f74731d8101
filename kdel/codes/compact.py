"""The compact code, which corrects k insertions and deletions in short messages with about 2k log2 n redundant bits.

Each position i of a word has a pseudo-random *column* R[i] of r bits. The word's *checksum* is the XOR of the columns
at its ones, and every codeword has checksum zero. The encoder scrambles the message with one *salt* after another,
until the codeword is *certified*: no other word with checksum zero can be confused with it after k edits. The decoder
returns the nearest word with checksum zero. docs/reference/short-codes.md has the format and the proof.

Both sides must find the words with checksum zero that are a few edits from a given word c. Most of this module is that
search, `zero_sum_neighbours`, which rests on three ideas.

**Each edit adds one term to the checksum.** A *script* is a series of edits from left to right. The *shift* at some
point of a script is the number of insertions so far minus the deletions, which is how far the bits kept there move to
the right. Let P_s[i] be the checksum of the first i bits of c, each moved s positions. Keeping c[a:b] at shift s adds
P_s[a] ^ P_s[b] to the new checksum. An edit ends one such stretch and begins the next, so its *term* consists of those
two ends and of the bit that it inserts:

    delete c[p] at shift s             P_s[p] ^ P_(s-1)[p + 1]
    insert b before c[p] at shift s    P_s[p] ^ P_(s+1)[p] ^ b R[p + s]

That leaves the start of the first stretch, P_0[0] = 0, and the end of the last stretch, called the *goal*:

    checksum of the edited word = the XOR of the script's terms ^ goal,  where goal = P_(final shift)[len(c)]

**Few scripts need to be tried.** Where the next bits of two words agree, some shortest script keeps that bit. So it is
enough to insert the opposite of c[p], or to delete the rest of a run and then keep the next bit. Other edits are needed
only at the end of a word. This restriction excludes the many scripts that merely rebuild c.

**The search meets in the middle.** A script gives checksum zero exactly if

    the XOR of the terms of its first half = the XOR of the terms of its second half ^ goal

So the two halves are listed separately, sorted, and joined on equal values. For e edits of a word of N bits there are
about N^e scripts, but the lists have only about N^ceil(e / 2) entries.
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

SALT_BITS = 6
"""The width of the salt in a codeword, so the encoder has 64 salts to try."""
_MAX_BITS = {1: 4096, 2: 1024, 3: 128, 4: 32}
"""For each k, the longest message, in bits, that can be encoded in reasonable time. The work grows as n^k."""

Sums = NDArray[np.uint64]
"""An array of columns, or of XOR sums of columns, such as terms and checksums."""
Indices = NDArray[np.intp]

INSERT, DELETE = 1, -1
"""The two kinds of edit. The value of each is the amount by which it changes the shift."""
Kinds = tuple[int, ...]
"""The kind of each edit of a script, or of half a script, from left to right."""


class Edits(NamedTuple):
    """All possible edits of one kind at one shift, from left to right. Each array has one entry for each edit."""

    position: Indices
    """The index p, in the unedited word c, of the bit that is deleted or before which a bit is inserted."""
    bit: Indices
    """The bit that is inserted. This array is empty for deletions."""
    term: Sums
    """The value that the edit XORs into the checksum."""
    rank: Indices
    """A number that orders insertions and deletions together: 2p to insert before c[p], and 2p + 1 to delete c[p]."""
    next_from: Indices
    """The smallest rank that the next edit of a script may have."""
    next_to: Indices
    """The largest rank that the next edit of a script may have."""


class EditTable:
    """The single edits of `word` and their terms, for scripts with the given numbers of insertions and deletions.

    `columns` has the column R[i] of each position of the edited word.
    """

    def __init__(self, word: bitarray, columns: Sums, insertions: int, deletions: int) -> None:
        self._word, self._bits = word, np.frombuffer(word.unpack(), np.uint8)
        self._deletion_count = deletions
        # A shift can move bits past either end. No complete script keeps such bits, so their columns do not matter.
        self._margin = insertions + deletions + 1
        self._columns = np.pad(columns, self._margin)
        self._known: dict[tuple[int, int], Edits] = {}
        self.last_rank = 2 * len(word)
        """The largest rank of any edit, which is the rank of an insertion after the last bit."""
        self.goal = int(self._prefix_sums(insertions - deletions)[-1])
        """The edited word has checksum zero exactly if the script's terms XOR to this."""

    def edits(self, kind: int, shift: int) -> Edits:
        """Returns all edits of this `kind`, with their terms for a script that has reached `shift` before the edit."""
        if (kind, shift) not in self._known:
            self._known[kind, shift] = self._insertions(shift) if kind == INSERT else self._deletions(shift)
        return self._known[kind, shift]

    def apply(self, kinds: Kinds, chosen: Sequence[int]) -> bitarray:
        """Returns the word after a complete script.

        Edit e of the script has the kind `kinds[e]`, and is entry `chosen[e]` of the Edits for that kind and its shift.
        """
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
        """Returns the insertions worth trying at this shift: before each bit its opposite, and at the end 0 or 1."""
        size = len(self._bits)
        p, bit = np.r_[:size, size, size], np.r_[1 - self._bits, 0, 1]
        inserted = self._columns[p + shift + self._margin] * bit.astype(np.uint64)
        term = self._prefix_sums(shift)[p] ^ self._prefix_sums(shift + 1)[p] ^ inserted
        # Any later edit may follow, and so may another insertion at the same position.
        rank = 2 * p
        return Edits(p, bit, term, rank, next_from=rank, next_to=np.full(len(p), self.last_rank))

    def _deletions(self, shift: int) -> Edits:
        """Returns the deletion of each bit at this shift, with the range of edits that may follow it."""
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
        """Returns P_shift: entry i is the checksum of the word's first i bits, each moved `shift` positions right."""
        start = self._margin + shift
        moved = self._columns.take(np.arange(start, start + len(self._bits)), mode="clip") * self._bits
        return np.concatenate([np.zeros(1, np.uint64), np.bitwise_xor.accumulate(moved)])


def checksum(word: bitarray, columns: Sums) -> int:
    """Returns the checksum of `word`: the XOR of the `columns` at the positions of its ones."""
    return int(np.bitwise_xor.reduce(columns[np.flatnonzero(np.frombuffer(word.unpack(), np.uint8))]))


def zero_sum_neighbours(word: bitarray, columns: Sums, insertions: int, deletions: int) -> Iterator[bitarray]:
    """Yields the words with checksum zero that `word` can be edited into by these numbers of insertions and deletions.

    Every such word is yielded if its shortest script has exactly these counts. Words with a shorter script may be
    yielded too, and a word may be yielded more than once. `word` itself is yielded only if both counts are 0. `columns`
    has an entry for each bit of the edited word, and `word` must have fewer than 2^15 - 1 bits.

    With the columns 1 to 4, the words with checksum zero are 0000 and 1110. The second is one insertion from 110:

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
    for insertion_indices in combinations(range(count), insertions):
        kinds = tuple(INSERT if i in insertion_indices else DELETE for i in range(count))
        for neighbour in search.join(kinds[: count // 2], kinds[count // 2 :]):
            if neighbour != word:
                yield neighbour


class _Halves(NamedTuple):
    """A list of half scripts that all have the same kinds of edit, sorted by their sums."""

    sums: Sums
    """The XOR of the terms of each half script. For a second half, the goal is XORed in too."""
    choices: tuple[NDArray[np.int16], ...]
    """choices[e][h] is edit e of half script h, as an index into its Edits.

    The indices have only 16 bits to save memory, because there can be millions of half scripts.
    """


class _Search:
    """The meet-in-the-middle search around one word.

    Scripts with different orders of insertions and deletions have halves in common, so each list of halves is cached.
    """

    def __init__(self, table: EditTable) -> None:
        self._table = table
        self._known: dict[tuple[Kinds, int, int], _Halves] = {}

    def join(self, first: Kinds, second: Kinds) -> Iterator[bitarray]:
        """Yields the words with checksum zero that result from edits of the kinds `first` and then `second`.

        `first` may be empty, but `second` may not.
        """
        table, middle_shift = self._table, sum(first)
        # 1. List the first halves, and the second halves with the goal XORed in.
        left = self._halves(first, shift=0, initial=0)
        right = self._halves(second, shift=middle_shift, initial=table.goal)
        if first and first[-1] == DELETE and second[0] == INSERT:
            # No insertion may follow a deletion inside a run, so drop those first halves. Step 3 would reject them
            # too, but for a word with a long run it would first have to list about N^3 pairs.
            ends_run = table.edits(DELETE, middle_shift - DELETE).next_to[left.choices[-1]] == table.last_rank
            left = _Halves(left.sums[ends_run], tuple(choice[ends_run] for choice in left.choices))

        # 2. Pair the halves with equal sums.
        lefts, rights = _equal_pairs(left.sums, right.sums)

        # 3. Keep the pairs in which the second half's first edit may follow the first half's last edit.
        if first:
            before, last_choice = table.edits(first[-1], middle_shift - first[-1]), left.choices[-1][lefts]
            next_rank = table.edits(second[0], middle_shift).rank[right.choices[0][rights]]
            in_order = (before.next_from[last_choice] <= next_rank) & (next_rank <= before.next_to[last_choice])
            lefts, rights = lefts[in_order], rights[in_order]

        for i, j in zip(lefts, rights, strict=True):
            chosen = [choice[i] for choice in left.choices] + [choice[j] for choice in right.choices]
            yield table.apply(first + second, chosen)

    def _halves(self, kinds: Kinds, shift: int, initial: int) -> _Halves:
        """Returns the result of `_list_halves` for this word, computing it only once."""
        if (kinds, shift, initial) not in self._known:
            self._known[kinds, shift, initial] = _list_halves(self._table, kinds, shift, initial)
        return self._known[kinds, shift, initial]


def _list_halves(table: EditTable, kinds: Kinds, shift: int, initial: int) -> _Halves:
    """Returns every allowed series of edits of these `kinds` that begins at this `shift`.

    The sum of a series is `initial` XOR the terms of its edits.
    """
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
    """Returns all pairs (i, j) with left[i] = right[j], as an array of i and an array of j. `right` must be sorted."""
    if not len(right):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    starts = np.searchsorted(right, left)
    # Few entries of `left` have a match, so only those get the second search, for the end of the equal entries.
    matched = np.flatnonzero(right.take(starts, mode="clip") == left)
    which, j = _ranges(starts[matched], np.searchsorted(right, left[matched], "right"))
    return matched[which], j


def _ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Returns all pairs (i, j) with starts[i] <= j < stops[i], as an array of i and an array of j."""
    sizes = np.maximum(stops - starts, 0)
    i = np.repeat(np.arange(len(sizes)), sizes)
    # Pair number t, of range i, has j = starts[i] + (t - the number of pairs in the ranges before i).
    pairs_before = np.cumsum(sizes) - sizes
    return i, np.arange(len(i)) + np.repeat(starts - pairs_before, sizes)


def checksum_bits(n: int, k: int) -> int:
    """Returns r, the width of the checksum, for n-bit messages and k edits.

    r is the smallest width for which 2^r is at least twice the estimated number of words that k deletions can confuse
    with a codeword, so that at least half of all salts give a certified codeword. A word of N = n + SALT_BITS + r bits
    has about C(N/2 + 1, k) subsequences, one for each choice of k runs, and each of those has about C(N, k)
    supersequences. At k = 1 this estimate has no slack, so the factor is four instead of two.
    """
    r, margin = 2 * k, 4 if k == 1 else 2
    while True:
        length = n + SALT_BITS + r
        needed = ceil_log2(margin * comb(length // 2 + 1, k) * comb(length, k))
        if needed <= r:
            return r
        r = needed


class Compact(DeletionCode):
    """The compact code. A codeword is the salt, the scrambled message, and r check bits that make the checksum zero."""

    scheme = "compact"
    corrects_insertions = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n > 1 << 64:
            raise InputError("the compact code is defined only for n up to 2^64")

    @classmethod
    def max_bits(cls, k: int) -> int:
        return _MAX_BITS.get(k, 0)

    @property
    def parts(self) -> dict[str, int]:
        return {"checksum": self.check_bits, "salt": SALT_BITS}

    @cached_property
    def check_bits(self) -> int:
        """The number r of check bits, which is also the width of the checksum."""
        return checksum_bits(self.n, self.k)

    @cached_property
    def columns(self) -> Sums:
        """The column of each position of a codeword: the r bits that a 1 at this position XORs into the checksum.

        The last r columns are the unit vectors, so the check bits can simply be set to the checksum of the other bits.
        """
        r, free = self.check_bits, self.n + SALT_BITS
        drawn = np.frombuffer(hashlib.shake_128(b"kdel compact").digest(8 * free), ">u8") >> np.uint64(64 - r)
        identity = 1 << np.arange(r, dtype=np.uint64)[::-1]
        return np.array(np.concatenate([drawn, identity]), np.uint64)

    def candidate(self, message: bitarray, salt: int) -> bitarray:
        """Returns the word with checksum zero that encodes `message` with this salt. It may not be certified."""
        [payload] = scramble([message.tobytes()], self.n, salt)
        word = from_bytes(payload, 8 + self.n)[8 - SALT_BITS :]
        return word + from_int(checksum(word, self.columns), self.check_bits)

    def certified(self, word: bitarray) -> bool:
        """Returns whether `word` is safe to send: no other word with checksum zero can be confused with it.

        Two words of N bits can be confused if they share a subsequence of N - k bits.
        """
        return not any(True for j in range(1, self.k + 1) for _ in zero_sum_neighbours(word, self.columns, j, j))

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        for salt in range(1 << SALT_BITS):
            word = self.candidate(message, salt)
            if self.certified(word):
                trace.update(salt=salt, checksum=word[self.n + SALT_BITS :])
                return word
        raise InputError("no salt gives this message a certified codeword; use the ladder scheme")

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        """Returns the message of the nearest word with checksum zero.

        Returns None if no such word is within k edits, or if several are equally near.
        """
        missing = self.length - len(received)
        for edits in range(abs(missing), self.k + 1, 2):
            insertions = (edits + missing) // 2
            words = {w.to01() for w in zero_sum_neighbours(received, self.columns, insertions, edits - insertions)}
            if len(words) > 1:
                return None
            if words:
                payload = zeros(8 - SALT_BITS) + bitarray(words.pop()[: self.n + SALT_BITS])
                trace.update(salt=payload.tobytes()[0], edits=edits)
                return from_bytes(unscramble([payload.tobytes()], self.n)[0], self.n)
        return None
