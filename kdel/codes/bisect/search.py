"""Lists the words that pass all checks and hold a received word as a subsequence, level by level from the top.

Match a level's probes against the received bits from the left, with an offset that starts at 0: the probe at place p is
compared with the received bit at p - offset. A mismatch *catches* a deletion, and adds 1 to the offset. So a *guess* at
the probes' values is named by the probes at which it catches, of which there are no more than bits are lost.

To refine a guess is to find the guesses of the next level that agree with it and pass that level's checks. They are the
paths of a trellis whose state is the offset. Each catch adds a term of its own to the checksum, so the paths are
listed from both ends, and joined in the middle on offset and checksum. docs/reference/bisect.md says why none is missed.

The random parity checks of all levels: they set a word's check bits, and list the words behind a received one.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from hashlib import shake_128
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from kdel.bits import from_int, zeros
from kdel.native import accelerated

MOST_STEPS, MOST_PATHS = 1 << 12, 1 << 23
"""No guess is refined whose windows have more probes, or whose best cut has more paths. That bounds the memory."""
STEP_WORK, GUESS_WORK = 16, 1024
"""The work that is charged for each probe of a window, and for each guess that passes. A listed path costs 1."""

Guess = tuple[int, ...]
"""The probes at which it catches, by their index on its level."""
Paths = dict[int, list[tuple[int, Guess]]]
"""For each offset, the checksum and the catches of each path that ends there."""


@accelerated
def search(
    received: bytes, length: int, lost: int, columns: Sequence[bytes], targets: Sequence[int], top: Guess, cap: int
) -> tuple[list[Guess] | None, list[int], int]:
    """From the top level's one guess to all guesses of level 0, which are whole words.

    `received` has `length` - `lost` bits, and then zeros. For each level below the top, `columns` has a native 32-bit
    number for each probe, and a guess passes if those of its ones add up to the level's target.

    Returns the guesses in any order, how many passed on each level, and the work. If that would pass the `cap`, the
    guesses are None, and the two counts mean nothing.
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
    """One probe of a window."""

    probe: int
    bit: int | None
    """Its value, if the level above has it too."""
    most: int
    """The largest offset after it from which the rest of the guess can still be matched."""


class _Level:
    def __init__(self, rows: "np.typing.NDArray[np.uint8]", columns: bytes, target: int) -> None:
        """Row d has the received bit that each probe is compared with at the offset d."""
        self.rows, self.lost = [row.tobytes() for row in rows], len(rows) - 1
        self.columns = np.frombuffer(columns, np.uint32)
        self.lacking = target ^ int(np.bitwise_xor.reduce(self.columns * rows[0]))
        """What the catches have to add to the checksum of the guess that has none."""
        self.changes = np.bitwise_xor.accumulate((self.columns * (rows[:-1] ^ rows[1:]))[:, ::-1], axis=1)[:, ::-1]
        """What it does to the checksum if the probes from some index on are read at the offset d + 1, and not d."""

    def refine(self, guess: Guess, allowed: int) -> tuple[list[Guess] | None, int]:
        """The guesses of this level that continue one of the level above, and the work. None if it is too much."""
        steps = self._windows(guess)
        if len(steps) > MOST_STEPS:
            return None, allowed
        moves, offsets = [], [0]
        for step in steps:
            moves.append(self._moves(step, offsets))
            offsets = sorted({after for _, after, _ in moves[-1]})
        back = [[(after, before, probe) for before, after, probe in each] for each in reversed(moves)]
        costs = [left + right for left, right in zip(_counts(moves, [0]), _counts(back, offsets)[::-1], strict=True)]
        cut = costs.index(min(costs))
        work, found = STEP_WORK * len(steps) + costs[cut], list[Guess]()
        if costs[cut] > MOST_PATHS or work > allowed:
            return None, allowed
        rights = self._listed(back[: len(steps) - cut], offsets)
        for offset, lefts in self._listed(moves[:cut], [0]).items():
            by_need = defaultdict(list)
            for checksum, catches in lefts:
                by_need[checksum ^ self.lacking].append(catches)
            for checksum, catches in rights[offset]:
                found += [left + catches[::-1] for left in by_need.get(checksum, ())]
                if work + GUESS_WORK * len(found) > allowed:
                    return None, allowed
        return found, work + GUESS_WORK * len(found)

    def _windows(self, guess: Guess) -> list[_Step]:
        """The probes around which the offset is open, found by matching the guess from the right too.

        `least` is the offset of the guess itself, below which no path can be, and `most` the largest from which the
        probes to the right can still be matched. Where the two meet, every path has that offset and catches nothing.
        """
        old = [2 * probe + 1 for probe in guess]
        least, most, probe, steps = len(old), self.lost, len(self.columns) - 1, list[_Step]()
        while most and probe >= 0 and len(steps) <= MOST_STEPS:
            if least == most:
                probe = old[least - 1]
            if probe % 2:
                is_catch = least > 0 and old[least - 1] == probe
                least -= is_catch
                steps.append(_Step(probe, bit := self.rows[least][probe] ^ is_catch, most))
                most -= self.rows[most][probe] != bit
            else:
                steps.append(_Step(probe, None, most))
            probe -= 1
        return steps[::-1]

    def _moves(self, step: _Step, offsets: Sequence[int]) -> list[tuple[int, int, int]]:
        """The edges of the trellis over one probe: the offsets before and after it, and the probe."""
        probe, bit, most = step
        stays = [(d, d, probe) for d in offsets if bit is None or self.rows[d][probe] == bit]
        return stays + [(d, d + 1, probe) for d in offsets if d < most and self.rows[d][probe] != bit]

    def _listed(self, moves: Sequence[list[tuple[int, int, int]]], starts: Iterable[int]) -> Paths:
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
        """What a catch adds to the checksum: it turns this probe's bit, and moves all later ones to the next offset."""
        later = self.changes[offset, probe + 1] if probe + 1 < len(self.columns) else 0
        return int(self.columns[probe] ^ later)


def _counts(moves: Sequence[list[tuple[int, int, int]]], starts: Iterable[int]) -> list[int]:
    """How many paths there are before each step, and after the last."""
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
    guesses: list[Guess] | None
    """The words that were found, each as the places at which it differs from the received bits. None past the cap."""
    passed: list[int]
    """How many guesses passed each level, from level 0 up to the one below the top."""
    work: int


def check_places(counts: Sequence[int], level: int) -> range:
    """Returns the indices, from 0, of a level's check bits: its first probes that no higher level has."""
    gap = 1 << level
    step = gap if level == len(counts) - 1 else 2 * gap
    return range(gap - 1, gap - 1 + step * counts[level], step)


class Checks:
    """Each probe of a level has a column of random bits, and the columns of a word's ones must add up to a target.

    The columns of the level's own check bits are the unit vectors. So whatever the other bits are, there is exactly one
    way to set those.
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
        """The indices of all check bits."""

    def word_of(self, content: bitarray) -> bitarray:
        """The word that has these bits in all places but the checks', and passes every check."""
        word = zeros(0)
        word.pack(add_checks(content.unpack(), self.counts, self.columns, self.targets))
        return word

    def content_of(self, word: bitarray) -> bitarray:
        content = zeros(0)
        for before, place in zip([-1, *self.places], [*self.places, len(word)], strict=True):
            content += word[before + 1 : place]
        return content

    def list_words(self, received: bitarray, cap: int) -> Listing:
        """All words that pass the checks, and become `received` by deletions alone."""
        length, top = self.length, len(self.counts) - 1
        lost = length - len(received)
        padded, catches = received + zeros(lost), list[int]()
        # The top level's probes are all check bits, so they are its target, and its one guess is found by matching.
        for probe, bit in enumerate(from_int(self.targets[top], self.counts[top])):
            if padded[(probe + 1 << top) - 1 - len(catches)] != bit:
                catches.append(probe)
        if len(catches) > lost:
            return Listing([], [0] * top, 0)
        return Listing(
            *search(padded.tobytes(), length, lost, self.columns[:top], self.targets[:top], tuple(catches), cap)
        )

    def restored(self, received: bitarray, catches: Guess) -> bitarray:
        """The word of a guess of level 0. At each catch it has the bit that the received word does not have there."""
        word = received + zeros(self.length - len(received))
        for place in catches:
            word.insert(place, 1 - word[place])
        return word[: self.length]


@accelerated
def add_checks(content: bytes, counts: Sequence[int], columns: Sequence[bytes], targets: Sequence[int]) -> bytes:
    """The word around this content, both with one bit in each byte.

    A level's check bits are probes of the levels below it and of none above, so they are set from the top down.
    """
    length = len(content) + sum(counts)
    word, places = np.zeros(length, np.uint8), [list(check_places(counts, level)) for level in range(len(counts))]
    word[np.delete(np.arange(length), np.concatenate(places))] = np.frombuffer(content, np.uint8)
    for level in reversed(range(len(counts))):
        terms = np.frombuffer(columns[level], np.uint32) * word[(1 << level) - 1 :: 1 << level]
        word[places[level]] = from_int(int(np.bitwise_xor.reduce(terms)) ^ targets[level], counts[level]).tolist()
    return word.tobytes()
