"""The ladder code's decoders for deletions and for flips, and the check that makes the first of them always succeed.

This is the Python equivalent of matcher.h, flips.h and certificate.h in kdel/native/ladder/. The proofs are in
docs/reference/ladder.md.

Codewords
---------

A *unit* is what the channel deletes: a bit, a DNA base or a byte. The code corrects k deleted units. A *flip* is the
substitution of one unit. A codeword is a sequence of *symbols*, numbered from 1 and each a few units long. They are
dealt out to interleaved *levels*: level 0 has every second symbol, level 1 every second one of the rest, and so on. A
level with more than k symbols is *coded*: it is a Reed-Solomon codeword whose last k symbols are parity. The levels
above the coded ones consist of *markers*, which are symbols with fixed values. The *layout* gives the number of symbols
and their sizes.

In this module a *word* is an array with one integer per unit. The first few units of symbol 1 may be *trimmed*: they
are always zero, and are not sent. A word includes them, so that all symbols of a level have the same size.

Decoding
--------

`recover` corrects deletions one coded level at a time, from the top down. While it decodes a level, the symbols of the
higher levels are known and are called *probes*. The level's own symbols lie between the probes and are called *gaps*.
The *matcher* compares the probes with the received word from left to right. At each mismatch it assumes one more
deletion, and shifts all later comparisons by one unit. That event is called a *catch*. Each catch makes one gap an
erasure, and Reed-Solomon decoding fills the erasures in. `unflip` corrects flips by Reed-Solomon decoding alone.

The certificate
---------------

The matcher can miss a deletion for a while, because shifted units may agree by chance. Its *lag* is the number of
deletions that it has passed but not yet caught. At lag l, it in effect compares unit c[i] of the codeword c with
c[i + l]. The *certificate* is the encoder's check, `certified`, that a lag cannot last long: for every number d,
keeping the lag above 0 all through d consecutive probes must take more than d deletions.

The check is a dynamic program over the probes of each coded level, from left to right. A *stretch* is one way in which
the lag can have stayed above 0 from the start of some probe up to the current unit. Its cost is the number of deletions
that it takes, including the lag with which it begins, minus the number of probes that it has entered. For l = 1 to k,
cost[l] is a lower bound on the cost of the stretches whose lag is now l. The costs begin infinite, and change thus:

    on entering a probe      cost[l] = min(cost[l], l) - 1
    at each of its units i   new[l]  = min(cost[l] if c[i] = c[i + l],  cost[l + 1],  new[l - 1] + 1)

After each unit, `new` replaces `cost`. The three terms stand for a match, a catch and one more deletion. At the edges,
new[0] is infinite, cost[k + 1] is cost[k] + 1, and c is zero after its end. Leaving a probe with cost[1] = 0 is a
*violation*, and fails the certificate.

The costs of neighbouring lags differ by 0 or 1. So the *state* between two probes fits one integer, `steps`, whose bit
number l - 1 is cost[l + 1] - cost[l]. The update for a unit then takes one addition, as in the bit-parallel algorithm
for the longest common subsequence.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kdel.codes.algebra.field import Ints, ReedSolomon
from kdel.codes.ladder.layout import Layout

Masks = NDArray[np.uint64]
"""An array of 64-bit masks, each with one bit per lag. Bit 0, the least significant, is for lag 1, and so on."""

_FRESH = ~np.uint64(0)
"""The certificate's state before the first probe: cost[l] = l for all l, so that every bit of `steps` is 1.

The state returns to this wherever the earlier probes have left no cost[l] below l.
"""
_ONE = np.uint64(1)


class Geometry:
    """The positions of the symbols of one layout within a word, and the Reed-Solomon code of each coded level.

    Positions and sizes count units, not bits.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.k, self.unit = layout, layout.k, layout.unit
        self.trim = layout.trim // layout.unit
        """The number of trimmed units: the zeros with which every word begins here, but which are not sent."""
        self.length = self.trim + layout.length // layout.unit
        """The number of units in a word, including the trimmed units."""
        levels = np.zeros(layout.symbols, np.int64)
        for level in range(1, len(layout.widths)):
            levels[(1 << level) - 1 :: 1 << level] = level
        self.sizes: Ints = np.array(layout.widths)[levels] // layout.unit
        self.starts: Ints = np.cumsum(self.sizes) - self.sizes
        """The position at which each symbol starts. Here and in `sizes`, symbol number i has the index i - 1."""
        self.level_of: Ints = np.repeat(levels, self.sizes)
        """For each unit of a word, the level of the symbol that the unit belongs to."""
        self.positions = [
            self.starts[levels == level, None] + np.arange(width // layout.unit)
            for level, width in enumerate(layout.widths)
        ]
        """For each level, a matrix with one row per symbol, which lists the positions of that symbol's units."""
        self.codes = [
            ReedSolomon(layout.widths[level], layout.counts[level], layout.k) for level in range(layout.coded_levels)
        ]
        """The Reed-Solomon code of each coded level, from level 0 up."""
        self.blank = np.zeros(self.length, np.int64)
        """A word that has the markers in their positions and zeros everywhere else."""
        for j, marker in enumerate(layout.markers, 1):
            symbol = (j << layout.coded_levels) - 1
            self.write(self.blank, self.starts[symbol] + np.arange(self.sizes[symbol]), np.array(marker))
        data = [positions[: -layout.k].ravel() for positions in self.positions[: layout.coded_levels]]
        self.payload = np.sort(np.concatenate(data))[self.trim :]
        """The ascending positions of the units that carry data: those that are not parity, marker or trimmed."""

    def read(self, word: Ints, positions: Ints) -> Ints:
        """Returns the values of some symbols of `word`, one for each row of `positions`.

        A row lists the positions of one symbol's units. Positions outside the word read as zero.
        """
        inside = (positions >= 0) & (positions < len(word))
        symbols: Ints = (word.take(positions, mode="clip") * inside) @ (1 << self._shifts(positions))
        return symbols

    def write(self, word: Ints, positions: Ints, symbols: Ints) -> None:
        """Stores the values `symbols` in `word`. Each row of `positions` lists the positions of one symbol's units."""
        word[positions] = symbols[..., None] >> self._shifts(positions) & (1 << self.unit) - 1

    def unpack(self, data: bytes, bits: int) -> Ints:
        """Returns the first `bits` bits of `data` as an array of units."""
        grouped = np.unpackbits(np.frombuffer(data, np.uint8), count=bits).reshape(-1, self.unit)
        units: Ints = grouped @ (1 << np.arange(self.unit)[::-1])
        return units

    def pack(self, units: Ints) -> bytes:
        """Packs the bits of the array `units` into bytes, with zero bits to fill the last byte."""
        return np.packbits((units[:, None] >> np.arange(self.unit)[::-1] & 1).astype(np.uint8)).tobytes()

    def pack_trimmed(self, word: Ints) -> bytes:
        """Returns a word as the bytes that are sent, that is, without its leading trimmed units."""
        return self.pack(word[self.trim :])

    def untrimmed(self, data: bytes, bits: int) -> Ints:
        """Returns the first `bits` bits of `data` as an array of units, with the trimmed zero units put in front."""
        return np.concatenate([np.zeros(self.trim, np.int64), self.unpack(data, bits)])

    def _shifts(self, positions: Ints) -> Ints:
        """Returns, for each unit of a symbol, by how many bits it is shifted left in the symbol's value.

        A symbol has as many units as a row of `positions` has entries. Its first unit is the most significant.
        """
        return self.unit * np.arange(positions.shape[-1])[::-1]


geometry_of = lru_cache(maxsize=32)(Geometry)
"""Returns the `Geometry` of a layout, from a cache if it was built recently."""


def recover(geometry: Geometry, received: Ints) -> Ints | None:
    """Returns the codeword from which deleting k units gives `received`, or None if decoding fails.

    `received` must be exactly k units shorter than a codeword, and both include the trimmed units. Decoding is sure to
    succeed if only deletions happened and the codeword passes the certificate.
    """
    word = geometry.blank.copy()
    for level in reversed(range(len(geometry.codes))):
        positions, code = geometry.positions[level], geometry.codes[level]
        probes = np.flatnonzero(geometry.level_of > level)
        caught = match(word, probes, received, geometry.k)
        if caught is None:
            return None
        # Deletions that no probe caught are attributed to the last gap.
        caught += [geometry.length] * (geometry.k - len(caught))
        offsets = np.searchsorted(caught, positions[:, 0])
        symbols = geometry.read(received, positions - offsets[:, None])
        erased = erase([int(gap) - 1 for gap in np.searchsorted(positions[:, 0], caught)])
        geometry.write(word, positions, code.fill(symbols, erased, code.syndromes(symbols)))
    # Accept the result only if its trimmed units are zero and `received` is a subsequence of it.
    sent = np.arange(geometry.trim, geometry.length)
    if word[: geometry.trim].any() or match(word, sent, received, geometry.k) is None:
        return None
    return word


def match(word: Ints, positions: Ints, received: Ints, k: int) -> list[int] | None:
    """Runs the matcher over the units of `word` at `positions`, and returns the positions in `word` of its catches.

    word[i] is compared with received[i - offset], where the offset is the number of catches so far. Each mismatch is a
    catch, after which the matcher goes on with the next of the `positions`. A unit past the end of `received` is a
    mismatch. Returns None if there are more than k catches.

    If `received` has suffered only deletions, the offset never exceeds the true number of deletions so far. That is
    because each unit is compared with its own received copy while the two numbers are equal, so that no catch can
    occur.
    """
    padded = np.concatenate([received, np.full(k, -1)])
    caught: list[int] = []
    while len(wrong := np.flatnonzero(padded[positions - len(caught)] != word[positions])):
        if len(caught) == k:
            return None
        caught.append(int(positions[wrong[0]]))
        positions = positions[wrong[0] + 1 :]
    return caught


def erase(gaps: list[int]) -> list[int]:
    """Returns the indices of the gaps to erase, one for each catch, all different and in ascending order.

    `gaps` lists, in ascending order, the index of the gap just before each catch. The catches are taken from right to
    left. Each erases its own gap or, if that is already erased, the nearest gap to the left that is not. If there is
    none, it erases the first gap of the level that is not yet erased.

    >>> erase([0, 0, 5, 6, 6])
    [0, 1, 4, 5, 6]
    """
    erased = gaps.copy()
    for e in reversed(range(len(erased) - 1)):
        erased[e] = min(erased[e], erased[e + 1] - 1)
    return [max(gap, e) for e, gap in enumerate(erased)]


def unflip(geometry: Geometry, received: Ints) -> Ints | None:
    """Corrects flips in a received word that is as long as a codeword. Returns a codeword, or None if decoding fails.

    Without insertions or deletions every symbol is still in its position, so each coded level is decoded as a
    Reed-Solomon codeword with up to k // 2 wrong symbols. The markers are set to their known values. With more wrong
    symbols, the result is None or a wrong codeword.
    """
    word = geometry.blank.copy()
    for positions, code in zip(geometry.positions, geometry.codes, strict=False):
        symbols = geometry.read(received, positions)
        syndromes = code.syndromes(symbols)
        errors = code.find_errors([], syndromes)
        if errors is None:
            return None
        geometry.write(word, positions, code.fill(symbols, errors, syndromes))
    return None if word[: geometry.trim].any() else word


def certified(geometry: Geometry, word: Ints, is_mirrored: bool = False) -> bool:
    """Returns whether the codeword `word` passes the certificate on every coded level.

    If `is_mirrored` is set, the check runs on the mirror image: the word and its layout are read from end to start.
    """
    # There is one chain for each coded level. It lists the symbol indices of that level's probes, in order.
    chains = [np.arange(2 << v, geometry.layout.symbols + 1, 2 << v) - 1 for v in range(len(geometry.codes))]
    starts = geometry.starts
    if is_mirrored:
        word, starts, chains = word[::-1], geometry.length - starts - geometry.sizes, [chain[::-1] for chain in chains]
    probes = np.concatenate(chains)
    has_next = np.ones(len(probes), bool)
    has_next[np.cumsum([len(chain) for chain in chains]) - 1] = False
    masks = matches(word, geometry.k)

    # All probes are first evaluated at once, each from the state _FRESH. Few of them end in any other state. The
    # probe after each of those is evaluated again from that state, and so on until no state changes.
    entering = np.full(len(probes), _FRESH)
    todo = np.arange(len(probes))
    while len(todo):
        leaving = cross(masks, starts[probes[todo]], geometry.sizes[probes[todo]], entering[todo], geometry.k)
        if leaving is None:
            return False
        todo, leaving = todo[has_next[todo]] + 1, leaving[has_next[todo]]
        changed = entering[todo] != leaving
        entering[todo] = leaving
        todo = todo[changed]
    return True


def matches(word: Ints, k: int) -> Masks:
    """Returns one mask for each position i of `word`, which tells at which lags the unit there would match.

    For each lag l from 1 to k, bit number l - 1 is set if word[i] = word[i + l]. The word counts as zero after its end.
    """
    padded = np.concatenate([word, np.zeros(k, np.int64)])
    masks = np.zeros(len(word), np.uint64)
    for lag in range(1, k + 1):
        masks |= (word == padded[lag : lag + len(word)]).astype(np.uint64) << np.uint64(lag - 1)
    return masks


def cross(masks: Masks, starts: Ints, sizes: Ints, steps: Masks, k: int) -> Masks | None:
    """Runs the certificate's dynamic program through many probes at once, and returns the state after each probe.

    Probe j has sizes[j] units from position starts[j] on, and is entered in the state steps[j]. `masks` is the result
    of `matches`. Returns None if any probe ends in a violation. In the states that go in and out, each cost[l] has
    already been replaced by min(cost[l], l), so cost[1] is 1 and need not be stored.
    """
    top = _FRESH << np.uint64(k - 1)
    cost = np.zeros(len(steps), np.uint64)  # cost[1] of the dynamic program, for each probe
    for offset in range(sizes.max()):
        inside = offset < sizes
        kept = steps & masks.take(starts + offset, mode="clip")
        moved = (steps + kept) | (steps - kept)
        cost += moved & inside
        steps = np.where(inside, (moved >> _ONE) | top, steps)
    if not cost.all():
        return None
    # Apply cost[l] = min(cost[l], l). That lowers cost[1] to 1, which sets the lowest cost[1] - 1 zero bits of `steps`.
    for rise in range(1, int(cost.max())):
        steps = np.where(cost > rise, steps | (steps + _ONE), steps)
    return steps
