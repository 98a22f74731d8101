"""The parity checks of the bisect code, and the decoder's search for the words that pass them.

The bisect code corrects deleted bits. The *probes* of *level* v are the bits of a codeword whose number, counted from
1, is a multiple of 2^v. So level 0 has all bits, and the highest level, the *top*, has only a few. A level with c
parity checks has a c-bit *column* for each probe, and a c-bit *target*. A word *passes* the level if its *checksum*,
the XOR of the columns of the probes that are 1, equals the target. `Checks` holds the columns and targets, and sets the
check bits of a codeword so that it passes every level.

`search` lists the words that pass all levels and have a received word as a subsequence. It works down from the top
level, with *guesses* at the values of a level's probes. A guess is matched against the received bits from the left,
with an *offset* that starts at 0: the probe at position p is compared with the received bit at p - offset. A mismatch
is a *catch*: it reveals a deletion, and raises the offset by 1. So a guess is identified by the probes at which it
catches, and it has at most one catch for each deleted bit.

To *refine* a guess is to list the guesses of the next lower level that agree with it and pass that level. They are
*paths* in a trellis that has one step for each probe, and whose state is the offset. Paths can branch only in short
stretches of probes, the *windows*. Each catch changes the checksum by XOR with a value, its *term*, that depends only
on its probe and offset. So the search can meet in the middle: it lists *half paths* from both ends of the trellis up to
a *cut*, and joins those that meet at the same offset and together give the target. docs/reference/bisect.md proves that
no guess is missed.

*Work* is an abstract measure of the search's time, in which listing one half path counts 1. The *cap* is the most work
that the caller allows.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from hashlib import shake_128
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from kdel.bits import from_int, zeros
from kdel.native import accelerated

MAX_STEPS = 1 << 12
"""The most probes that all windows together may have when one guess is refined.

Beyond that the search gives up, to bound its memory.
"""
MAX_PATHS = 1 << 23
"""The most half paths that may be listed to refine one guess. Beyond that the search gives up, to bound its memory."""
STEP_WORK = 16
"""The work that is counted for each probe of a window."""
GUESS_WORK = 1024
"""The work that is counted for each guess that passes a level."""

Guess = tuple[int, ...]
"""A guess, given as the probes at which it catches, in ascending order.

Each probe is given by its index, from 0, among the probes of the guess's level.
"""
Paths = dict[int, list[tuple[int, Guess]]]
"""Half paths through the trellis, grouped by the offset at which they end.

Each half path is (the XOR of the terms of its catches, the indices of the probes at which it catches). The indices
ascend for a half path from the left end of the trellis, and descend for one from the right end.
"""


@accelerated
def search(
    received: bytes, length: int, lost: int, columns: Sequence[bytes], targets: Sequence[int], top: Guess, cap: int
) -> tuple[list[Guess] | None, list[int], int]:
    """Refines `top`, the only guess of the top level, down to all guesses of level 0, which are whole words.

    A codeword has `length` bits, of which `lost` were deleted. `received` holds the remaining bits, padded with zeros
    to `length` bits and packed into bytes. For each level v below the top, `columns[v]` holds the probes' columns as
    32-bit integers in native byte order, and `targets[v]` is the target.

    Returns (the guesses that pass level 0, in any order; a list whose entry v is the number of guesses that passed
    level v, for each v below the top; the work done). The search gives up if the work would exceed `cap`, or if
    refining one guess would exceed MAX_STEPS or MAX_PATHS. The first item is then None, and the other two are
    meaningless.
    """
    bits = np.unpackbits(np.frombuffer(received, np.uint8), count=length + lost)
    shifted = np.stack([np.roll(bits, offset)[:length] for offset in range(lost + 1)])
    alive, passed, work = [top], [0] * len(columns), 0
    for number in reversed(range(len(columns))):
        level = _Level(shifted[:, (1 << number) - 1 :: 1 << number], columns[number], targets[number])
        above, alive = alive, []
        for guess in above:
            found, cost = level.refine(guess, cap - work)
            if found is None:
                return None, passed, cap
            alive += found
            work += cost
        passed[number] = len(alive)
    return alive, passed, work


class _Step(NamedTuple):
    """One probe of a window, which is one step of the trellis."""

    probe: int
    """The index of the probe on its level."""
    bit: int | None
    """The probe's value if the guess of the level above fixes it, or None if the probe is new on this level."""
    max_offset: int
    """The largest offset that a path may have after this probe.

    The later probes that the level above fixes can force further catches. From a larger offset, those would raise the
    offset above the number of deleted bits.
    """


class _Level:
    """One level of the search for one received word. It refines the guesses of the level above."""

    def __init__(self, rows: "np.typing.NDArray[np.uint8]", columns: bytes, target: int) -> None:
        """Precomputes `deficit` and `changes` from this level's `columns` (32-bit integers) and `target`.

        rows[d][i] is the received bit with which probe i is compared at the offset d. There is one row for each offset
        from 0 to the number of deleted bits.
        """
        self.rows, self.lost = [row.tobytes() for row in rows], len(rows) - 1
        self.columns = np.frombuffer(columns, np.uint32)
        self.deficit = target ^ int(np.bitwise_xor.reduce(self.columns * rows[0]))
        """The value to which the terms of a guess's catches must XOR for the guess to pass this level.

        It is the XOR of the target and the checksum of the guess that has no catches.
        """
        self.changes = np.bitwise_xor.accumulate((self.columns * (rows[:-1] ^ rows[1:]))[:, ::-1], axis=1)[:, ::-1]
        """changes[d][i] is the change in the checksum if the probes from i on are read at offset d + 1 instead of d."""

    def refine(self, guess: Guess, allowed: int) -> tuple[list[Guess] | None, int]:
        """Refines `guess`, a guess of the level above, and returns (the guesses found on this level, the work done).

        The first item is None if the work would exceed `allowed`, or if MAX_STEPS or MAX_PATHS would be exceeded.
        """
        steps = self._windows(guess)
        if len(steps) > MAX_STEPS:
            return None, allowed
        moves, offsets = [], [0]
        for step in steps:
            moves.append(self._moves(step, offsets))
            offsets = sorted({after for _, after, _ in moves[-1]})
        # Count the half paths from both ends, and cut the trellis where their total is smallest.
        back = [[(after, before, probe) for before, after, probe in each] for each in reversed(moves)]
        costs = [
            left + right
            for left, right in zip(_count_paths(moves, [0]), _count_paths(back, offsets)[::-1], strict=True)
        ]
        cut = costs.index(min(costs))
        work, found = STEP_WORK * len(steps) + costs[cut], list[Guess]()
        if costs[cut] > MAX_PATHS or work > allowed:
            return None, allowed
        # Join the left and right halves that meet at the same offset and whose terms XOR to the deficit.
        rights = self._list_paths(back[: len(steps) - cut], offsets)
        for offset, lefts in self._list_paths(moves[:cut], [0]).items():
            by_needed_checksum = defaultdict(list)
            for checksum, catches in lefts:
                by_needed_checksum[checksum ^ self.deficit].append(catches)
            for checksum, catches in rights[offset]:
                found += [left + catches[::-1] for left in by_needed_checksum.get(checksum, ())]
                if work + GUESS_WORK * len(found) > allowed:
                    return None, allowed
        return found, work + GUESS_WORK * len(found)

    def _windows(self, guess: Guess) -> list[_Step]:
        """Returns, from left to right, the probes of this level at which a refinement of `guess` may have a choice.

        `guess` is a guess of the level above. This scans the probes from the right, and keeps two bounds on the offset
        of any path. `min_offset` is the offset that `guess` itself has at the current probe. `max_offset` is the
        largest offset from which the probes to the right can still be matched. Where the two are equal, all paths have
        that offset and no catch, so the scan skips left to the previous catch of `guess`. The scan stops early once it
        has more than MAX_STEPS probes.
        """
        # The probes of the level above have the odd indices on this level.
        old_catches = [2 * probe + 1 for probe in guess]
        min_offset, max_offset = len(old_catches), self.lost
        probe = len(self.columns) - 1
        steps: list[_Step] = []
        while max_offset and probe >= 0 and len(steps) <= MAX_STEPS:
            if min_offset == max_offset:
                probe = old_catches[min_offset - 1]
            if probe % 2:
                is_catch = min_offset > 0 and old_catches[min_offset - 1] == probe
                if is_catch:
                    min_offset -= 1
                bit = self.rows[min_offset][probe] ^ is_catch
                steps.append(_Step(probe, bit, max_offset))
                if self.rows[max_offset][probe] != bit:
                    max_offset -= 1
            else:
                steps.append(_Step(probe, None, max_offset))
            probe -= 1
        return steps[::-1]

    def _moves(self, step: _Step, offsets: Sequence[int]) -> list[tuple[int, int, int]]:
        """Returns the edges of the trellis at one step, for paths that arrive with one of `offsets`.

        Each edge is (offset before, offset after, probe). The offset either stays, or rises by 1 for a catch. If the
        level above fixes the probe's value, only the edge that agrees with that value is included. No catch may take
        the offset above `step.max_offset`.
        """
        probe, bit, max_offset = step
        stays = [(d, d, probe) for d in offsets if bit is None or self.rows[d][probe] == bit]
        return stays + [(d, d + 1, probe) for d in offsets if d < max_offset and self.rows[d][probe] != bit]

    def _list_paths(self, moves: Sequence[list[tuple[int, int, int]]], starts: Iterable[int]) -> Paths:
        """Returns all paths that begin at one of the offsets `starts` and take one edge from each entry of `moves`.

        Each entry holds the edges of one step, as (offset before, offset after, probe). To list half paths from the
        right end, the caller passes the steps in reverse order and with the two offsets swapped.
        """
        paths: Paths = {offset: [(0, ())] for offset in starts}
        for edges in moves:
            ahead: Paths = defaultdict(list)
            for before, after, probe in edges:
                if before == after:
                    ahead[after] += paths[before]
                else:
                    term = self._term(min(before, after), probe)
                    ahead[after] += [(checksum ^ term, (*catches, probe)) for checksum, catches in paths[before]]
            paths = ahead
        return paths

    def _term(self, offset: int, probe: int) -> int:
        """Returns the value that a catch at `probe`, from `offset` to `offset` + 1, XORs into the checksum.

        Compared with no catch, the probe has the opposite value, and all later probes take their values from the
        received word at the new offset.
        """
        later = self.changes[offset, probe + 1] if probe + 1 < len(self.columns) else 0
        return int(self.columns[probe] ^ later)


def _count_paths(moves: Sequence[list[tuple[int, int, int]]], starts: Iterable[int]) -> list[int]:
    """Returns a list whose entry i is the number of paths through the first i steps, for i from 0 to len(moves).

    A path begins at one of the offsets `starts`. Each entry of `moves` holds the edges of one step, as (offset before,
    offset after, probe).
    """
    paths = dict.fromkeys(starts, 1)
    totals = [len(paths)]
    for edges in moves:
        ahead = defaultdict[int, int](int)
        for before, after, _ in edges:
            ahead[after] += paths[before]
        paths = ahead
        totals.append(sum(paths.values()))
    return totals


class Listing(NamedTuple):
    """The result of the search for one received word."""

    guesses: list[Guess] | None
    """The words that were found, or None if the search gave up because of its cap, MAX_STEPS or MAX_PATHS.

    Each word is given as a guess of level 0, which `Checks.restored` turns into bits.
    """
    passed: list[int]
    """The number of guesses that passed each level, from level 0 up to the level below the top."""
    work: int
    """The work that the search did. This and `passed` are meaningless if `guesses` is None."""


def check_places(counts: Sequence[int], level: int) -> range:
    """Returns the positions in a codeword, from 0, of the check bits of one level.

    `counts[v]` is the number of checks on level v. Among the probes of `level` that belong to no higher level, the
    first `counts[level]` are its check bits.
    """
    gap = 1 << level
    step = gap if level == len(counts) - 1 else 2 * gap
    return range(gap - 1, gap - 1 + step * counts[level], step)


class Checks:
    """The parity checks of a codeword of `length` bits, with `counts[v]` checks on level v.

    Each level has a pseudo-random target, and a pseudo-random column for each probe. The columns of the level's own
    check bits are replaced by the unit vectors. So whatever the other bits are, exactly one setting of those check bits
    passes the level.
    """

    def __init__(self, length: int, counts: tuple[int, ...]) -> None:
        self.length, self.counts = length, counts
        self.columns, self.targets = list[bytes](), list[int]()
        for level, count in enumerate(counts):
            stream = shake_128(b"kdel bisect checks" + bytes([level])).digest(4 + 4 * (length >> level))
            numbers = (np.frombuffer(stream, ">u4") >> (32 - count)).astype(np.uint32)
            numbers[1 + (np.array(check_places(counts, level)) >> level)] = 1 << np.arange(count)[::-1]
            self.targets.append(int(numbers[0]))
            self.columns.append(numbers[1:].tobytes())
        self.places = sorted(place for level in range(len(counts)) for place in check_places(counts, level))
        """The positions in a codeword, from 0, of the check bits of all levels."""

    def word_of(self, content: bitarray) -> bitarray:
        """Returns the word that passes every check and has `content` in the positions that are not check bits."""
        word = zeros(0)
        word.pack(add_checks(content.unpack(), self.counts, self.columns, self.targets))
        return word

    def content_of(self, word: bitarray) -> bitarray:
        """Returns `word` without its check bits. This inverts `word_of`."""
        content = zeros(0)
        for before, place in zip([-1, *self.places], [*self.places, len(word)], strict=True):
            content += word[before + 1 : place]
        return content

    def list_words(self, received: bitarray, cap: int) -> Listing:
        """Finds all words of `self.length` bits that pass every level and have `received` as a subsequence.

        `received` must have at most `self.length` bits. If the search would need more work than `cap`, or exceeds
        MAX_STEPS or MAX_PATHS, it gives up, and the result's `guesses` is None.
        """
        length, top = self.length, len(self.counts) - 1
        lost = length - len(received)
        padded, catches = received + zeros(lost), list[int]()
        # The top level's probes are all check bits, so their values are the bits of its target. Matching those values
        # against the received word gives the top level's only guess.
        for probe, bit in enumerate(from_int(self.targets[top], self.counts[top])):
            if padded[(probe + 1 << top) - 1 - len(catches)] != bit:
                catches.append(probe)
        if len(catches) > lost:
            return Listing([], [0] * top, 0)
        return Listing(
            *search(padded.tobytes(), length, lost, self.columns[:top], self.targets[:top], tuple(catches), cap)
        )

    def restored(self, received: bitarray, catches: Guess) -> bitarray:
        """Returns the whole word that a guess of level 0 stands for.

        `received` is padded with zeros, a bit is inserted at each position in `catches`, and the result is cut to the
        length of a codeword. The positions are those in the result, from 0. Each inserted bit is the opposite of the
        bit before which it is inserted.
        """
        word = received + zeros(self.length - len(received))
        for place in catches:
            word.insert(place, 1 - word[place])
        return word[: self.length]


@accelerated
def add_checks(content: bytes, counts: Sequence[int], columns: Sequence[bytes], targets: Sequence[int]) -> bytes:
    """Returns `content` with the check bits inserted, and set so that the word passes every level.

    `content` and the result hold one bit in each byte. `counts`, `columns` and `targets` have one entry for each level,
    as in `Checks`. A level's check bits are probes of the levels below it, but of no level above it. So they are set
    from the top level down.
    """
    length = len(content) + sum(counts)
    word, places = np.zeros(length, np.uint8), [list(check_places(counts, level)) for level in range(len(counts))]
    word[np.delete(np.arange(length), np.concatenate(places))] = np.frombuffer(content, np.uint8)
    for level in reversed(range(len(counts))):
        terms = np.frombuffer(columns[level], np.uint32) * word[(1 << level) - 1 :: 1 << level]
        word[places[level]] = from_int(int(np.bitwise_xor.reduce(terms)) ^ targets[level], counts[level]).tolist()
    return word.tobytes()
