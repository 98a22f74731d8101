"""The ladder's decoders for deletions and for flips, and the certificate that makes the first of them always succeed.

This is the Python reference for matcher.h, flips.h and certificate.h in kdel/native/ladder/. The proofs are in
docs/reference/ladder.md.

A word is an array with one integer per unit (a bit, a base or a byte). It begins with the zero units that the layout
trims off the first symbol, so that all symbols of a level have the same size. `Geometry` gives their positions.

`recover` corrects deletions one level at a time, from the top down. While it decodes a level, the symbols of the higher
levels are known and are called *probes*. The level's own symbols lie between the probes and are called *gaps*. The
*matcher* compares the probes with the received word from left to right. It takes each mismatch as one deletion, which
is called a *catch*, and shifts all later comparisons by one unit. Each catch makes one gap an erasure, and
Reed-Solomon decoding fills the erasures in. `unflip` corrects flips (substituted units) by Reed-Solomon decoding alone.

The matcher's *lag* is the number of deletions that it has passed without catching them. A codeword c passes the
*certificate* if no d deletions can keep the lag above 0 all through d consecutive probes. The encoder checks this with
`certified`, which evaluates the following recurrence on each coded level. For l = 1 to k, cost[l] is the least value of
(deletions spent - probes entered) over all stretches in which the lag has stayed above 0 and is now l:

    entering a probe    cost[l] = min(cost[l], l) - 1
    at its unit i       cost'[l] = min(cost[l] if c[i] = c[i + l],  cost[l + 1],  cost'[l - 1] + 1)

Here cost[k + 1] = cost[k] + 1, and c is zero after its end. Leaving a probe with cost[1] = 0 is a *violation*, which
fails the certificate. Neighbouring costs differ by 0 or 1, so the *state* between two probes fits one integer, `steps`,
whose bit l - 1 is cost[l + 1] - cost[l]. A unit then takes one addition, as in the bit-parallel algorithm for the
longest common subsequence.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kdel.codes.algebra.field import Ints, ReedSolomon
from kdel.codes.ladder.layout import Layout

Masks = NDArray[np.uint64]
"""An array of 64-bit masks, each with one bit per lag: bit l - 1 is for lag l."""

_FRESH = ~np.uint64(0)
"""The certificate's initial state, cost[l] = l, in which nothing is carried over from earlier probes."""
_ONE = np.uint64(1)


class Geometry:
    """The index arrays and Reed-Solomon codes for one layout. Positions and sizes are in units, not bits."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.k, self.unit = layout, layout.k, layout.unit
        self.trim = layout.trim // layout.unit
        """The number of leading zero units that words have here, but that are not sent."""
        self.length = self.trim + layout.length // layout.unit
        """The number of units in a word, including the trimmed units."""
        levels = np.zeros(layout.symbols, np.int64)
        for level in range(1, len(layout.widths)):
            levels[(1 << level) - 1 :: 1 << level] = level
        self.sizes: Ints = np.array(layout.widths)[levels] // layout.unit
        self.starts: Ints = np.cumsum(self.sizes) - self.sizes
        """The position at which each symbol starts. Here and in `sizes`, symbol i has the index i - 1."""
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
        """The positions, in ascending order, of the units that carry the salt and the scrambled message."""

    def read(self, word: Ints, positions: Ints) -> Ints:
        """Returns one symbol value per row of `positions`, made of the units of `word` that the row points to.

        Positions outside the word read as zero.
        """
        inside = (positions >= 0) & (positions < len(word))
        symbols: Ints = (word.take(positions, mode="clip") * inside) @ (1 << self._shifts(positions))
        return symbols

    def write(self, word: Ints, positions: Ints, symbols: Ints) -> None:
        """Splits each of `symbols` into units, and stores them in `word` where its row of `positions` points."""
        word[positions] = symbols[..., None] >> self._shifts(positions) & (1 << self.unit) - 1

    def unpack(self, data: bytes, bits: int) -> Ints:
        """Returns the first `bits` bits of `data` as an array of units."""
        grouped = np.unpackbits(np.frombuffer(data, np.uint8), count=bits).reshape(-1, self.unit)
        units: Ints = grouped @ (1 << np.arange(self.unit)[::-1])
        return units

    def pack(self, units: Ints) -> bytes:
        """Returns an array of units as bytes, with zero bits to fill the last byte."""
        return np.packbits((units[:, None] >> np.arange(self.unit)[::-1] & 1).astype(np.uint8)).tobytes()

    def pack_trimmed(self, word: Ints) -> bytes:
        """Returns a word as the bytes that are sent, that is, without its leading trimmed units."""
        return self.pack(word[self.trim :])

    def untrimmed(self, data: bytes, bits: int) -> Ints:
        """Returns the first `bits` bits of `data` as an array of units, with the trimmed zero units put in front."""
        return np.concatenate([np.zeros(self.trim, np.int64), self.unpack(data, bits)])

    def _shifts(self, positions: Ints) -> Ints:
        """Returns the bit shift of each unit within its symbol's value. The first unit is the most significant."""
        return self.unit * np.arange(positions.shape[-1])[::-1]


geometry_of = lru_cache(maxsize=32)(Geometry)
"""Returns the `Geometry` of a layout, from a cache if it was built recently."""


def recover(geometry: Geometry, received: Ints) -> Ints | None:
    """Returns the codeword from which deleting k units gives `received`, or None if decoding fails.

    `received` must be exactly k units shorter than a codeword. Decoding is guaranteed to succeed if only deletions
    happened and the codeword passes the certificate.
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
    """Runs the matcher over the units of `word` at `positions`, and returns the positions of its catches.

    Unit i is compared with received[i - offset], where the offset is the number of catches so far. Returns None if
    there are more than k catches. On a word with only deletions, the offset never exceeds the true number of deletions
    so far, because no mismatch can occur while the two are equal.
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
    """Returns the indices of the gaps to erase, one for each catch and all different.

    `gaps` lists, in ascending order, the gap just before each catch. A catch erases the nearest gap at or before its
    own that is not yet erased. If there is none, it erases the first gap of the level that is not yet erased.

    >>> erase([0, 0, 5, 6, 6])
    [0, 1, 4, 5, 6]
    """
    erased = gaps.copy()
    for e in reversed(range(len(erased) - 1)):
        erased[e] = min(erased[e], erased[e + 1] - 1)
    return [max(gap, e) for e, gap in enumerate(erased)]


def unflip(geometry: Geometry, received: Ints) -> Ints | None:
    """Corrects flips in a received word of full length, and returns the codeword, or None if there are too many.

    Without insertions or deletions every symbol is still in its position, so each coded level is decoded as a
    Reed-Solomon codeword with up to k // 2 wrong symbols. The markers are simply restored.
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

    # All probes are first evaluated at once, each from the initial state. Few of them end in any other state. The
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
    """Returns a mask for each position i, whose bit l - 1 is set if word[i] = word[i + l], for l = 1 to k."""
    padded = np.concatenate([word, np.zeros(k, np.int64)])
    masks = np.zeros(len(word), np.uint64)
    for lag in range(1, k + 1):
        masks |= (word == padded[lag : lag + len(word)]).astype(np.uint64) << np.uint64(lag - 1)
    return masks


def cross(masks: Masks, starts: Ints, sizes: Ints, steps: Masks, k: int) -> Masks | None:
    """Runs the certificate's recurrence through many probes at once, and returns the state after each probe.

    Probe j has sizes[j] units from position starts[j] on, and is entered in the state steps[j]. `masks` is the result
    of `matches`. Returns None if any probe ends in a violation.
    """
    top = _FRESH << np.uint64(k - 1)
    cost = np.zeros(len(steps), np.uint64)  # cost[1] of the recurrence, for each probe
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
