"""The shape of a ladder codeword, and the planner that picks it. All of this is part of the format."""

import hashlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import islice
from operator import mul
from typing import NamedTuple

from kdel.bits import ceil_div, ceil_log2
from kdel.native import accelerated

SALT_BITS = 8
MOST_CHOICES = 16
"""So many edits of a word try both directions in the decoder of `edits`. Each one more would double its worst time."""

_MIN_PROBE_BITS = {1: 6, 2: 6, 8: 16}
_HAZARD_SCALE = 24
_LONGEST_COMPILED = 1 << 21


def proved_edits(k: int) -> int:
    """Returns how many insertions and deletions together a word with both certificates is proved to survive."""
    return min(k, (k + MOST_CHOICES) // 2)


class Layout(NamedTuple):
    """Symbols 1 to `symbols`; symbol i is on level ctz(i) and has that level's width. Lengths are in bits."""

    k: int
    unit: int
    symbols: int
    widths: tuple[int, ...]
    trim: int
    """Leading bits of symbol 1 that are zero by definition, and not sent."""

    @property
    def counts(self) -> list[int]:
        """How many symbols each level has, finest level first."""
        return list(_counts(self.symbols))

    @property
    def coded_levels(self) -> int:
        """Levels below this are Reed-Solomon words. The others, of k symbols or fewer, are markers."""
        return (self.symbols // (2 * self.k + 1)).bit_length()

    @property
    def length(self) -> int:
        return sum(map(mul, _counts(self.symbols), self.widths)) - self.trim

    @property
    def message_bits(self) -> int:
        """Bits that are neither parity nor marker: the salt, the message and a little padding."""
        return _room(self.symbols, self.k, self.widths) - self.trim

    @property
    def parity_bits(self) -> int:
        return self.k * sum(self.widths[: self.coded_levels])

    @property
    def markers(self) -> tuple[int, ...]:
        """The symbols above the coded levels, from left to right."""
        return _markers(self.widths[-1], self.unit, self.symbols >> self.coded_levels)


@lru_cache(maxsize=256)
def _markers(width: int, unit: int, count: int) -> tuple[int, ...]:
    """Markers are pseudo-random, since one repeated marker would match at a lag of one period.

    Each must differ from itself at lags 1 and 2, which are the cheapest for the channel to set up.
    """
    pool = hashlib.shake_128(b"kdel markers").digest(2048)
    values = (int.from_bytes(pool[i : i + 2], "big") >> (16 - width) for i in range(0, len(pool), 2))
    usable = (v for v in values if all(_self_mismatches(v, width, lag * unit) >= 2 for lag in (1, 2)))
    return tuple(islice(values if unit == 8 else usable, count))


@lru_cache(maxsize=4096)
def plan(n: int, k: int, unit: int) -> Layout:
    """Returns the layout that holds n message bits and the salt."""
    search = shortest_layout if n < _LONGEST_COMPILED else _shortest_layout
    return Layout(k, unit, *search(n + SALT_BITS, k, unit))


@accelerated
def shortest_layout(need: int, k: int, unit: int) -> tuple[int, tuple[int, ...], int]:
    """A folder of small files needs thousands of layouts, so the kernel has this search for the sizes that can run."""
    return _shortest_layout(need, k, unit)


def _shortest_layout(need: int, k: int, unit: int) -> tuple[int, tuple[int, ...], int]:
    """Returns the symbols, widths and trim of the shortest of a few layouts, or of the first of them on a tie."""
    best = layout = _fit(need, k, unit, _round_up(3, unit))
    while (finest := layout.widths[0] + unit) <= 16:
        layout = _fit(need, k, unit, finest)
        best = layout if layout.length < best.length else best
    return best.symbols, best.widths, best.trim


def _fit(need: int, k: int, unit: int, finest: int) -> Layout:
    """Find a symbol count with room for `need` bits, then give back the room that is left over."""

    def fewest(high: int, widths_for: Callable[[int], Sequence[int]]) -> int:
        low = 2 * k + 1
        while low < high:
            middle = (low + high) // 2
            if _room(middle, k, widths_for(middle)) >= need:
                high = middle
            else:
                low = middle + 1
        return low

    # The room jumps where a width does, so a second search, with the widths held, can still drop symbols.
    symbols = fewest(2 * k + need, lambda m: _widths(m, k, unit, finest))
    held = _widths(symbols, k, unit, finest)
    symbols = fewest(symbols, lambda _: held)
    counts = _counts(symbols)
    coded = held[: sum(count > k for count in counts)]
    widths = coded + (_marker_width(k, unit, len(coded)),) * (len(counts) - len(coded))
    spare = _room(symbols, k, widths) - need
    return Layout(k, unit, symbols, widths, trim=min(spare - spare % unit, widths[0] - unit))


@lru_cache(maxsize=1 << 14)
def _widths(symbols: int, k: int, unit: int, finest: int) -> tuple[int, ...]:
    """Widths for the coded levels that keep the expected violations of the certificate within a budget.

    A probe of w bits adds about 2^-w. From the top down, each level may use an equal share of what is left.
    """
    budget = _hazard_budget(k)
    counts = _counts(symbols)
    widths = [0] * len(counts)
    for level in range(len(counts) - 1, 0, -1):
        if counts[level] > k:
            scaled = counts[level] << _HAZARD_SCALE
            width = ceil_log2(ceil_div(scaled, budget // level))
            widths[level] = _round_up(max(width, _MIN_PROBE_BITS[unit]), unit)
            budget -= scaled >> widths[level]
    widths[0] = _round_up(max(finest, counts[0].bit_length()), unit)
    return tuple(widths)


def _hazard_budget(k: int) -> int:
    """Small k has no redundancy to spare under 8k log2 n; larger k spends some on fewer retries."""
    return (9 if k < 8 else 2) << (_HAZARD_SCALE - 4)


def _marker_width(k: int, unit: int, coded_levels: int) -> int:
    """Up to 2k + 1 markers are probes on every coded level, so their width grows with both numbers."""
    if unit == 1:
        width = max(5, ceil_log2(k) + 2)
        return width + 1 if coded_levels > 2 else width
    return 8 if unit == 2 else 16


def _self_mismatches(value: int, width: int, shift: int) -> int:
    """In how many places a value of `width` bits differs from itself `shift` bits on."""
    overlap = (1 << (width - shift)) - 1
    return ((value ^ (value >> shift)) & overlap).bit_count()


@lru_cache(maxsize=1024)
def _counts(symbols: int) -> tuple[int, ...]:
    return tuple([((symbols >> level) + 1) // 2 for level in range(symbols.bit_length())])


def _room(symbols: int, k: int, widths: Sequence[int]) -> int:
    return sum([(c - k) * w for c, w in zip(_counts(symbols), widths, strict=False) if c > k])


def _round_up(bits: int, unit: int) -> int:
    return ceil_div(bits, unit) * unit
