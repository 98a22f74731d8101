"""The compact code, which corrects k insertions and deletions in short messages with about 2k log2 n redundant bits.

n is the length of a message in bits, and an *edit* is the insertion or deletion of one bit. Each position i of a word
has a *column* R[i], which is an r-bit constant. Most columns are pseudo-random. The word's *checksum* is the XOR of the
columns at its ones, and every codeword has checksum zero.

The encoder *scrambles* the message with an invertible map that makes it look random. It then appends r check bits that
make the checksum zero. The scrambler has a parameter, the *salt*, which is stored in the codeword. The encoder tries
one salt after another until the word is *certified*: no other word with checksum zero can give the same received word
after k edits. The decoder finds the word with checksum zero that is the fewest edits from the received word.
docs/reference/short-codes.md has the format and the proof.

The encoder and the decoder must both find the words with checksum zero that are a few edits from a given word c. Most
of this module is that search, `zero_sum_neighbours`, which rests on three ideas.

**Each edit adds one term to the checksum.** A *script* is a series of edits from left to right. The *shift* at some
point of a script is the number of insertions so far minus the deletions, which is how far the bits kept there move to
the right. Let P_s[i] be the checksum of the first i bits of c, each moved s positions. Keeping the stretch c[a:b] at
shift s XORs P_s[a] ^ P_s[b] into the new checksum. An edit ends one such stretch and begins the next. So its *term* is
the XOR of the P at which the old stretch ends, the P at which the new one begins, and the column of the inserted bit if
that bit is 1:

    delete c[p] at shift s             P_s[p] ^ P_(s-1)[p + 1]
    insert b before c[p] at shift s    P_s[p] ^ P_(s+1)[p] ^ (b * R[p + s])

That leaves the start of the first stretch, P_0[0] = 0, and the end of the last stretch, called the *goal*:

    checksum of the edited word = the XOR of the script's terms ^ goal,  where goal = P_(final shift)[len(c)]

**Few scripts need to be tried.** Suppose that a script has reached c[p], and that the next bit it must produce equals
c[p]. Then keeping c[p] is never worse than editing there. So an edit is needed only to produce the opposite of c[p],
and only two moves are *worth trying*: to insert the opposite of c[p] before it, or to delete c[p] and the rest of its
run of equal bits and then keep the next bit. Other edits are needed only at the end of a word. A script that obeys
these rules is *allowed*. The rules exclude the many scripts that merely rebuild c.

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
"""An array of columns, or of XORs of columns, such as terms and checksums."""
Indices = NDArray[np.intp]

INSERT, DELETE = 1, -1
"""The two kinds of edit. The value of each is the amount by which it changes the shift."""
Kinds = tuple[int, ...]
"""The kind of each edit of a script, or of half a script, from left to right."""


class Edits(NamedTuple):
    """The edits of one kind that are worth trying at one shift, from left to right, as parallel arrays.

    For deletions, these are the deletion of each bit of the word c. For insertions, they are the insertion of the
    opposite of c[p] before each c[p], and of a 0 or a 1 at the end. Each array has one entry for each edit, except that
    `bit` is empty for deletions.
    """

    position: Indices
    """The index p, in the unedited word c, of the bit that is deleted or before which a bit is inserted.

    It is len(c) for an insertion at the end.
    """
    bit: Indices
    """The bit that is inserted. This array is empty for deletions."""
    term: Sums
    """The value that the edit XORs into the checksum."""
    rank: Indices
    """A number that orders insertions and deletions together: 2p to insert before c[p], and 2p + 1 to delete c[p]."""
    next_from: Indices
    """The smallest `rank` that an edit may have if it comes directly after this edit in an allowed script."""
    next_to: Indices
    """The largest `rank` that an edit may have if it comes directly after this edit in an allowed script."""


class EditTable:
    """The edits of `word` that are worth trying, with their terms, for each kind of edit and each shift.

    The table serves the scripts that have exactly `insertions` insertions and `deletions` deletions. `columns` has the
    column R[i] of each position of the word that such a script produces.
    """

    def __init__(self, word: bitarray, columns: Sums, insertions: int, deletions: int) -> None:
        self._word, self._bits = word, np.frombuffer(word.unpack(), np.uint8)
        self._deletion_count = deletions
        # The prefix sums cover all bits of the word at every shift, so they also move some bits outside the edited
        # word. Those bits get columns of zero. The value does not matter, because no complete script keeps a bit there.
        self._margin = insertions + deletions + 1
        self._columns = np.pad(columns, self._margin)
        self._known: dict[tuple[int, int], Edits] = {}
        self.last_rank = 2 * len(word)
        """The largest rank of any edit, which is the rank of an insertion after the last bit."""
        self.goal = int(self._prefix_sums(insertions - deletions)[-1])
        """The edited word has checksum zero exactly if the script's terms XOR to this."""

    def edits(self, kind: int, shift: int) -> Edits:
        """Returns the edits of this `kind` (INSERT or DELETE) that are worth trying. The result is cached.

        Their terms are those for a script whose shift is `shift` just before the edit.
        """
        if (kind, shift) not in self._known:
            self._known[kind, shift] = self._insertions(shift) if kind == INSERT else self._deletions(shift)
        return self._known[kind, shift]

    def apply(self, kinds: Kinds, chosen: Sequence[int]) -> bitarray:
        """Returns a copy of the word with all the edits of a script applied.

        Edit e of the script has the kind `kinds[e]`. It is entry `chosen[e]` of `edits(kinds[e], shift)`, where `shift`
        results from the edits before it.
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
        """Returns the insertions that are worth trying at this shift.

        Before each bit, the opposite of that bit is inserted. At the end of the word, both 0 and 1 are tried.
        """
        size = len(self._bits)
        p, bit = np.r_[:size, size, size], np.r_[1 - self._bits, 0, 1]
        inserted = self._columns[p + shift + self._margin] * bit.astype(np.uint64)
        term = self._prefix_sums(shift)[p] ^ self._prefix_sums(shift + 1)[p] ^ inserted
        # Any later edit may follow, and so may another insertion at the same position.
        rank = 2 * p
        return Edits(p, bit, term, rank, next_from=rank, next_to=np.full(len(p), self.last_rank))

    def _deletions(self, shift: int) -> Edits:
        """Returns the deletion of each bit at this shift, with the range of ranks that the next edit may have."""
        size = len(self._bits)
        p = np.arange(size)
        term = self._prefix_sums(shift)[:-1] ^ self._prefix_sums(shift - 1)[1:]
        # If c[p + 1] equals c[p], the next edit must delete c[p + 1]. Otherwise c[p + 1] must be kept, unless p is so
        # near the end of the word that the script may be deleting all the remaining bits.
        inside_run = np.r_[self._bits[1:] == self._bits[:-1], False]
        near_end = p >= size - self._deletion_count
        delete_next, after_keeping_next = 2 * (p + 1) + 1, 2 * (p + 2)
        next_from = np.where(inside_run | near_end, delete_next, after_keeping_next)
        next_to = np.where(inside_run, delete_next, self.last_rank)
        return Edits(p, p[:0], term, 2 * p + 1, next_from, next_to)

    def _prefix_sums(self, shift: int) -> Sums:
        """Returns P_shift: entry i is the checksum of the word's first i bits, each moved `shift` positions right.

        i runs from 0 to the length of the word, inclusive. A negative `shift` moves the bits left. A bit that is moved
        outside the edited word adds nothing to the checksum.
        """
        start = self._margin + shift
        moved = self._columns.take(np.arange(start, start + len(self._bits)), mode="clip") * self._bits
        return np.concatenate([np.zeros(1, np.uint64), np.bitwise_xor.accumulate(moved)])


def checksum(word: bitarray, columns: Sums) -> int:
    """Returns the checksum of `word`: the XOR of the `columns` at the positions of its ones."""
    return int(np.bitwise_xor.reduce(columns[np.flatnonzero(np.frombuffer(word.unpack(), np.uint8))]))


def zero_sum_neighbours(word: bitarray, columns: Sums, insertions: int, deletions: int) -> Iterator[bitarray]:
    """Yields words with checksum zero that result from `word` by exactly these numbers of insertions and deletions.

    Such a word is certain to be yielded if no script with fewer edits reaches it. Otherwise it may or may not be
    yielded. A word may be yielded more than once. `word` itself is yielded only if both numbers are 0 and its checksum
    is zero. `columns` has an entry for each bit of the edited word, and `word` must have fewer than 2^15 - 1 bits.

    With the columns 1, 2, 3 and 4, the words with checksum zero are 0000 and 1110. The second is one insertion from
    110:

    >>> list(zero_sum_neighbours(bitarray("110"), np.array([1, 2, 3, 4], np.uint64), insertions=1, deletions=0))
    [bitarray('1110')]
    """
    count = insertions + deletions
    if not count:
        if checksum(word, columns) == 0:
            yield word
        return
    search = _Search(EditTable(word, columns, insertions, deletions))
    # A term depends on the shift, and so on the kinds of the edits before it. So each order of the insertions and
    # deletions is searched separately.
    for insertion_indices in combinations(range(count), insertions):
        kinds = tuple(INSERT if i in insertion_indices else DELETE for i in range(count))
        for neighbour in search.join(kinds[: count // 2], kinds[count // 2 :]):
            if neighbour != word:
                yield neighbour


class _Halves(NamedTuple):
    """A list of half scripts, sorted by `sums`. All have the same series of kinds, such as (INSERT, DELETE)."""

    sums: Sums
    """The XOR of the terms of each half script. For a second half, the goal is XORed in too."""
    choices: tuple[NDArray[np.int16], ...]
    """choices[e][h] is edit e of half script h, as an index into the `Edits` for that edit's kind and shift.

    The indices have only 16 bits to save memory, because there can be millions of half scripts.
    """


class _Search:
    """The meet-in-the-middle search for the scripts that give one word the checksum zero.

    Scripts with different orders of insertions and deletions have halves in common, so each list of halves is cached.
    """

    def __init__(self, table: EditTable) -> None:
        self._table = table
        self._known: dict[tuple[Kinds, int, int], _Halves] = {}

    def join(self, first: Kinds, second: Kinds) -> Iterator[bitarray]:
        """Yields the edited word of each allowed script that gives checksum zero and has the kinds `first + second`.

        `first` has the kinds of the first half of the script, and may be empty. `second` has those of the second half,
        and must not be empty.
        """
        table, middle_shift = self._table, sum(first)
        # 1. List the first halves, and the second halves with the goal XORed in.
        left = self._halves(first, shift=0, initial=0)
        right = self._halves(second, shift=middle_shift, initial=table.goal)
        if first and first[-1] == DELETE and second[0] == INSERT:
            # If c[p + 1] equals c[p], no insertion may follow the deletion of c[p]. So drop the first halves that end
            # in such a deletion. Step 3 would reject them too, but for a word of N bits with a long run of equal bits,
            # step 2 would first have to list about N^3 pairs.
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
    """Returns all allowed half scripts whose edits have these `kinds`, if the shift before the first edit is `shift`.

    The sum of a half script is the XOR of `initial` and the terms of its edits.
    """
    # Begin with the empty half script, as if it ended in an edit that any edit may follow.
    sums = np.array([initial], np.uint64)
    choices: list[NDArray[np.int16]] = []
    last_choice, next_from, next_to = np.array([0]), np.array([0]), np.array([table.last_rank])
    for kind in kinds:
        # `edits` is sorted by rank, so the edits that may follow a given edit form a range of indices. Extend each half
        # script by every edit in the range that belongs to its last edit.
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
    # Number all pairs from 0. If pair t belongs to range i, its j is starts[i] + t - pairs_before[i].
    pairs_before = np.cumsum(sizes) - sizes
    return i, np.arange(len(i)) + np.repeat(starts - pairs_before, sizes)


def checksum_bits(n: int, k: int) -> int:
    """Returns r, the width of the checksum, for n-bit messages and k edits.

    A word of N = n + SALT_BITS + r bits has about C(N/2 + 1, k) subsequences of N - k bits, one for each choice of k
    runs to shorten. Each of those has about C(N, k) supersequences of N bits. The product of the two estimates how many
    words k deletions can confuse with a codeword.

    r is the smallest width, from 2k up, for which 2^r is at least twice this product. By the estimate, a salt then
    gives a certified codeword with probability at least 1/2. For k = 1 the margin is doubled, so 2^r must be at least
    four times the product.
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

        The columns of the salt and the scrambled message are pseudo-random, from SHAKE-128 of a fixed text. The last r
        columns, those of the check bits, are the unit vectors. So the check bits can simply be set to the checksum of
        the other bits.
        """
        r, free = self.check_bits, self.n + SALT_BITS
        drawn = np.frombuffer(hashlib.shake_128(b"kdel compact").digest(8 * free), ">u8") >> np.uint64(64 - r)
        identity = 1 << np.arange(r, dtype=np.uint64)[::-1]
        return np.array(np.concatenate([drawn, identity]), np.uint64)

    def candidate(self, message: bitarray, salt: int) -> bitarray:
        """Returns the word with checksum zero that encodes `message` with this salt, whether or not it is certified."""
        [payload] = scramble([message.tobytes()], self.n, salt)
        word = from_bytes(payload, 8 + self.n)[8 - SALT_BITS :]
        return word + from_int(checksum(word, self.columns), self.check_bits)

    def certified(self, word: bitarray) -> bool:
        """Returns whether `word` is certified: no other word with checksum zero can be confused with it.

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
        """Returns the message in the word that has checksum zero and is the fewest edits from `received`.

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
