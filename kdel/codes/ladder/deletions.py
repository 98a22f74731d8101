"""The decoder for deletions: from the coarsest level down, match, erase, read and solve.

A layout as index arrays over the units of a word.

Words here begin with the zero units that the layout trims, so that all symbols of a level look alike.

The encoder's check that the matcher cannot be kept behind for long. The proof is in docs/reference/ladder.md.

On each coded level, cost[l] is the least (deletions spent - probes entered) of a stretch in which the
matcher stays behind and now has lag l, for l = 1 to k:

    entering a probe    cost[l] = min(cost[l], l) - 1
    at its unit i       cost'[l] = min(cost[l] if c[i] = c[i + l],  cost[l + 1],  cost'[l - 1] + 1)

with cost[k + 1] = cost[k] + 1 and zeros after the word. Leaving a probe with cost[1] = 0 is a violation.

Neighbouring costs differ by 0 or 1, so they fit one integer, `steps`, whose bit l - 1 is
cost[l + 1] - cost[l]; one unit is then one addition, as in bit-parallel longest common subsequence.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kdel.codes.algebra.field import Ints, ReedSolomon
from kdel.codes.ladder.layout import Layout


class Geometry:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.k, self.unit = layout, layout.k, layout.unit
        self.trim = layout.trim // layout.unit
        self.length = self.trim + layout.length // layout.unit
        levels = np.zeros(layout.symbols, np.int64)
        for level in range(1, len(layout.widths)):
            levels[(1 << level) - 1 :: 1 << level] = level
        self.sizes: Ints = np.array(layout.widths)[levels] // layout.unit
        self.starts: Ints = np.cumsum(self.sizes) - self.sizes
        """Symbol i has its entry at index i - 1."""
        self.level_of: Ints = np.repeat(levels, self.sizes)
        """One entry for each unit."""
        self.cells = [
            self.starts[levels == level, None] + np.arange(width // layout.unit)
            for level, width in enumerate(layout.widths)
        ]
        """For each level, the positions of each of its symbols' units."""
        self.codes = [
            ReedSolomon(layout.widths[level], layout.counts[level], layout.k) for level in range(layout.coded_levels)
        ]
        self.blank = np.zeros(self.length, np.int64)
        """The markers, and zeros."""
        for j, marker in enumerate(layout.markers, 1):
            symbol = (j << layout.coded_levels) - 1
            self.write(self.blank, self.starts[symbol] + np.arange(self.sizes[symbol]), np.array(marker))
        data = [cells[: -layout.k].ravel() for cells in self.cells[: layout.coded_levels]]
        self.payload = np.sort(np.concatenate(data))[self.trim :]

    def read(self, word: Ints, cells: Ints) -> Ints:
        """The symbols whose units are at `cells`. Units outside the word read as zero."""
        inside = (cells >= 0) & (cells < len(word))
        symbols: Ints = (word.take(cells, mode="clip") * inside) @ (1 << self._shifts(cells))
        return symbols

    def write(self, word: Ints, cells: Ints, symbols: Ints) -> None:
        word[cells] = symbols[..., None] >> self._shifts(cells) & (1 << self.unit) - 1

    def units(self, data: bytes, bits: int) -> Ints:
        """The units in the first `bits` bits of `data`."""
        grouped = np.unpackbits(np.frombuffer(data, np.uint8), count=bits).reshape(-1, self.unit)
        units: Ints = grouped @ (1 << np.arange(self.unit)[::-1])
        return units

    def pack(self, units: Ints) -> bytes:
        return np.packbits((units[:, None] >> np.arange(self.unit)[::-1] & 1).astype(np.uint8)).tobytes()

    def untrimmed(self, data: bytes, bits: int) -> Ints:
        return np.concatenate([np.zeros(self.trim, np.int64), self.units(data, bits)])

    def _shifts(self, cells: Ints) -> Ints:
        return self.unit * np.arange(cells.shape[-1])[::-1]


geometry = lru_cache(maxsize=32)(Geometry)


def recover(shape: Geometry, received: Ints) -> Ints | None:
    """The certified word of which `received` is a subsequence, exactly k units short."""
    word = shape.blank.copy()
    for level in reversed(range(len(shape.codes))):
        cells, code = shape.cells[level], shape.codes[level]
        probes = np.flatnonzero(shape.level_of > level)
        caught = match(word, probes, received, shape.k)
        if caught is None:
            return None
        caught += [shape.length] * (shape.k - len(caught))
        offsets = np.searchsorted(caught, cells[:, 0])
        symbols = shape.read(received, cells - offsets[:, None])
        erased = erase([int(gap) - 1 for gap in np.searchsorted(cells[:, 0], caught)])
        shape.write(word, cells, code.fill(symbols, erased, code.syndromes(symbols)))
    sent = np.arange(shape.trim, shape.length)
    if word[: shape.trim].any() or match(word, sent, received, shape.k) is None:
        return None
    return word


def match(word: Ints, positions: Ints, received: Ints, k: int) -> list[int] | None:
    """Embed the word's units at `positions` greedily: where does it catch a deletion? None if more than k.

    Each catch adds 1 to the offset, so the matcher is never ahead of the truth.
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
    """Each catch erases the nearest free gap to its left; one that finds none takes the first free gap.

    >>> erase([0, 0, 5, 6, 6])
    [0, 1, 4, 5, 6]
    """
    erased = gaps.copy()
    for e in reversed(range(len(erased) - 1)):
        erased[e] = min(erased[e], erased[e + 1] - 1)
    return [max(gap, e) for e, gap in enumerate(erased)]


def unflip(shape: Geometry, received: Ints) -> Ints | None:
    """The decoder for flips. With no slip, each level is a Reed-Solomon word with errors.

    Returns the word with the right markers and parity that differs in at most k // 2 symbols on each coded level,
    if there is one.
    """
    word = shape.blank.copy()
    for cells, code in zip(shape.cells, shape.codes, strict=False):
        symbols = shape.read(received, cells)
        syndromes = code.syndromes(symbols)
        errors = code.find_errors([], syndromes)
        if errors is None:
            return None
        shape.write(word, cells, code.fill(symbols, errors, syndromes))
    return None if word[: shape.trim].any() else word


Masks = NDArray[np.uint64]

_FRESH = ~np.uint64(0)
_ONE = np.uint64(1)


def certified(shape: Geometry, word: Ints, is_mirrored: bool = False) -> bool:
    """Returns whether no d deletions keep the matcher behind across d probes, on any level.

    If it `is_mirrored`, the word and its layout are read from the end to the start.
    """
    chains = [np.arange(2 << v, shape.layout.symbols + 1, 2 << v) - 1 for v in range(len(shape.codes))]
    starts = shape.starts
    if is_mirrored:
        word, starts, chains = word[::-1], shape.length - starts - shape.sizes, [chain[::-1] for chain in chains]
    probes = np.concatenate(chains)
    has_next = np.ones(len(probes), bool)
    has_next[np.cumsum([len(chain) for chain in chains]) - 1] = False
    match = matches(word, shape.k)

    # Every probe is first crossed from a fresh state. Few hand anything on, and only those are followed.
    entering = np.full(len(probes), _FRESH)
    todo = np.arange(len(probes))
    while len(todo):
        leaving = cross(match, starts[probes[todo]], shape.sizes[probes[todo]], entering[todo], shape.k)
        if leaving is None:
            return False
        todo, leaving = todo[has_next[todo]] + 1, leaving[has_next[todo]]
        changed = entering[todo] != leaving
        entering[todo] = leaving
        todo = todo[changed]
    return True


def matches(word: Ints, k: int) -> Masks:
    """For each position i, the lags l with c[i] = c[i + l], as bit l - 1."""
    padded = np.concatenate([word, np.zeros(k, np.int64)])
    match = np.zeros(len(word), np.uint64)
    for lag in range(1, k + 1):
        match |= (word == padded[lag : lag + len(word)]).astype(np.uint64) << np.uint64(lag - 1)
    return match


def cross(match: Masks, starts: Ints, sizes: Ints, steps: Masks, k: int) -> Masks | None:
    """Take each state through its probe, to the start of the next one. None on a violation."""
    top = _FRESH << np.uint64(k - 1)
    cost = np.zeros(len(steps), np.uint64)
    for offset in range(sizes.max()):
        inside = offset < sizes
        kept = steps & match.take(starts + offset, mode="clip")
        moved = (steps + kept) | (steps - kept)
        cost += moved & inside
        steps = np.where(inside, (moved >> _ONE) | top, steps)
    if not cost.all():
        return None
    # min(cost[l], l) brings cost[1] down to 1, and so raises the lowest cost[1] - 1 flat steps.
    for level in range(1, int(cost.max())):
        steps = np.where(cost > level, steps | (steps + _ONE), steps)
    return steps
