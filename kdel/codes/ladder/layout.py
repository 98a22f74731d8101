"""The layout of a codeword of the ladder code, and the planner that chooses it.

The message has n bits, and the code corrects k deletions. A *unit* is what the channel deletes or inserts, and the
argument `unit` is its size in bits: 1 for a bit, 2 for a DNA base and 8 for a byte.

A codeword is a sequence of *symbols*, numbered from 1. Each symbol is a few units long, and its size in bits is called
its *width*. Symbol i is on *level* v if the binary form of i ends in exactly v zeros. So level 0 has every second
symbol, and each higher level has about half as many as the one below. A level with more than k symbols is *coded*: it
is a Reed-Solomon codeword whose last k symbols are parity. The symbols of the other levels are *markers*, which have
fixed values. The bits that are neither parity nor marker are the *payload*. It holds a *salt*, which is one byte that
selects a way to scramble the message, and then the scrambled message.

A decoder locates the symbols of a level by those of all higher levels, which are called that level's *probes*. A probe
can mislead the decoder if the bits that a deletion shifts into its place happen to match it. The encoder's check
against this is the *certificate*, and a place at which the check fails is a *violation*. If a codeword has a violation,
the encoder tries another salt. Wider probes cause fewer violations but cost redundancy, and the planner, `plan`,
balances the two.

Every choice made here is part of the stored format (docs/reference/format-1.md). kdel/native/ladder/plan.h is the
planner in C.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import islice
from operator import mul
from typing import NamedTuple

from kdel.bits import ceil_div, ceil_log2
from kdel.native import accelerated

SALT_BITS = 8
MAX_CHOICES = 16
"""The most left-or-right choices of which the decoder `edits.realign` tries every combination on one level.

For each insertion or deletion that it has located, that decoder must choose whether to erase a symbol to the left of it
or to the right. Trying every combination takes up to 2^MAX_CHOICES Reed-Solomon decodings.
"""

_MIN_PROBE_BITS = {1: 6, 2: 6, 8: 16}
"""Maps the size of a unit in bits to the smallest width of the symbols on the coded levels above level 0."""
_FRACTION_BITS = 24
"""The planner keeps an expected number of violations as an integer, multiplied by 2 to this power."""
_LONGEST_COMPILED = 1 << 21
"""Messages of this many bits or more are always planned in Python. Shorter ones use the C planner, if it is in use."""


def proved_edits(k: int) -> int:
    """Returns how many insertions and deletions, in any mix, the ladder code for k deletions is proved to correct.

    That is k itself up to k = 16, and (k + 16) // 2 above. The proof holds for a codeword that passes the certificate
    both forwards and reversed.
    """
    return min(k, (k + MAX_CHOICES) // 2)


class Layout(NamedTuple):
    """The number and the widths of a codeword's symbols, which fix the position of every bit."""

    k: int
    """The number of deletions that the code corrects, which is also the number of parity symbols per coded level."""
    unit: int
    """The size in bits of what the channel deletes or inserts: 1, 2 or 8."""
    symbols: int
    """The number of symbols in a codeword, on all levels together."""
    widths: tuple[int, ...]
    """The width in bits of the symbols of each level, from level 0 up."""
    trim: int
    """The number of leading bits of symbol 1 that are *trimmed*: they are defined to be zero, and are not sent."""

    @property
    def counts(self) -> list[int]:
        """The number of symbols on each level, from level 0 up."""
        return list(_counts(self.symbols))

    @property
    def coded_levels(self) -> int:
        """The number of levels that are Reed-Solomon codewords. These are the lowest; all higher ones hold markers."""
        return (self.symbols // (2 * self.k + 1)).bit_length()

    @property
    def length(self) -> int:
        """The length of a codeword in bits, as it is sent, that is, without the trimmed bits."""
        return sum(map(mul, _counts(self.symbols), self.widths)) - self.trim

    @property
    def message_bits(self) -> int:
        """The size of the payload in bits. It includes the salt and a little padding as well as the message."""
        return _room(self.symbols, self.k, self.widths) - self.trim

    @property
    def parity_bits(self) -> int:
        return self.k * sum(self.widths[: self.coded_levels])

    @property
    def markers(self) -> tuple[int, ...]:
        """The values of the markers, in the order in which they stand in the codeword."""
        return _markers(self.widths[-1], self.unit, self.symbols >> self.coded_levels)


@lru_cache(maxsize=256)
def _markers(width: int, unit: int, count: int) -> tuple[int, ...]:
    """Returns `count` pseudo-random marker values of `width` bits each.

    If all markers were equal, the decoder would not notice a shift by the distance from one marker to the next. If the
    unit is a bit or a base, a value is used only if it differs in at least two bits from itself shifted by one unit,
    and also from itself shifted by two units. Those shifts matter most, because one or two deletions suffice to cause
    them.
    """
    pool = hashlib.shake_128(b"kdel markers").digest(2048)
    values = (int.from_bytes(pool[i : i + 2], "big") >> (16 - width) for i in range(0, len(pool), 2))
    usable = (v for v in values if all(_self_mismatches(v, width, lag * unit) >= 2 for lag in (1, 2)))
    return tuple(islice(values if unit == 8 else usable, count))


@lru_cache(maxsize=4096)
def plan(n: int, k: int, unit: int) -> Layout:
    """Returns the layout that the format prescribes for a message of n bits plus its salt, and for k deletions."""
    search = shortest_layout if n < _LONGEST_COMPILED else _shortest_layout
    return Layout(k, unit, *search(n + SALT_BITS, k, unit))


@accelerated
def shortest_layout(need: int, k: int, unit: int) -> tuple[int, tuple[int, ...], int]:
    """Returns the result of `_shortest_layout`, computed in C if kdel's C extension is in use.

    Speed matters because a folder of small files needs thousands of layouts. The C version accepts a `need` of up to
    2^22 bits, which is more than `plan` ever passes to it.
    """
    return _shortest_layout(need, k, unit)


def _shortest_layout(need: int, k: int, unit: int) -> tuple[int, tuple[int, ...], int]:
    """Returns the `symbols`, `widths` and `trim` of a short layout whose payload holds `need` bits.

    It compares several candidates from `_fit`, which differ in the least width that they ask for on level 0. The first
    asks for 3 bits, rounded up to whole units. Each further one asks for one unit more than the previous candidate's
    width on level 0, as long as that is at most 16 bits. The candidate with the shortest codeword wins, and the
    earliest one on a tie.
    """
    best = layout = _fit(need, k, unit, _round_up(3, unit))
    while (finest := layout.widths[0] + unit) <= 16:
        layout = _fit(need, k, unit, finest)
        best = layout if layout.length < best.length else best
    return best.symbols, best.widths, best.trim


def _fit(need: int, k: int, unit: int, finest: int) -> Layout:
    """Returns a layout whose payload holds `need` bits, and whose symbols on level 0 have at least `finest` bits.

    It first searches for a small number of symbols that suffices. Spare bits of the payload are then trimmed off symbol
    1, in whole units, but that symbol keeps at least one unit.
    """

    def fewest(high: int, widths_for: Callable[[int], Sequence[int]]) -> int:
        """Bisects for a small number of symbols, at most `high`, whose payload holds `need` bits, and returns it.

        `widths_for(m)` gives the widths of the levels for m symbols. The payload size is not monotone in m, so the
        result need not be the smallest such number, and another search could give another result. This exact bisection
        is therefore part of the format.
        """
        low = 2 * k + 1
        while low < high:
            middle = (low + high) // 2
            if _room(middle, k, widths_for(middle)) >= need:
                high = middle
            else:
                low = middle + 1
        return low

    # The widths depend on the number of symbols, and the payload size jumps where one of them grows. So a second
    # search, which keeps the widths that the first has found, may get by with fewer symbols.
    symbols = fewest(2 * k + need, lambda m: _widths(m, k, unit, finest))
    fixed_widths = _widths(symbols, k, unit, finest)
    symbols = fewest(symbols, lambda _: fixed_widths)
    counts = _counts(symbols)
    coded = fixed_widths[: sum(count > k for count in counts)]
    widths = coded + (_marker_width(k, unit, len(coded)),) * (len(counts) - len(coded))
    spare = _room(symbols, k, widths) - need
    return Layout(k, unit, symbols, widths, trim=min(spare - spare % unit, widths[0] - unit))


@lru_cache(maxsize=1 << 14)
def _widths(symbols: int, k: int, unit: int, finest: int) -> tuple[int, ...]:
    """Returns the symbol width for each level of a codeword of `symbols` symbols, with 0 for the levels of markers.

    A probe of w bits causes a violation with probability about 2^-w. The widths keep the sum of these probabilities,
    over the coded levels above level 0, within `_violation_budget`. These levels are sized from the top down, and level
    v may use 1/v of the budget that is still left. Their widths are at least `_MIN_PROBE_BITS[unit]`. The symbols of
    level 0 are never probes. They get at least `finest` bits, and enough bits for a Reed-Solomon code with as many
    symbols as that level has. Every width is rounded up to whole units.
    """
    budget = _violation_budget(k)
    counts = _counts(symbols)
    widths = [0] * len(counts)
    for level in range(len(counts) - 1, 0, -1):
        if counts[level] > k:
            scaled = counts[level] << _FRACTION_BITS
            width = ceil_log2(ceil_div(scaled, budget // level))
            widths[level] = _round_up(max(width, _MIN_PROBE_BITS[unit]), unit)
            budget -= scaled >> widths[level]
    widths[0] = _round_up(max(finest, counts[0].bit_length()), unit)
    return tuple(widths)


def _violation_budget(k: int) -> int:
    """Returns the limit on the expected number of violations that a codeword's probes other than markers may cause.

    The limit is 9/16 if k < 8, and otherwise 2/16. It is returned multiplied by 2^_FRACTION_BITS.

    For k below 8 the limit is high, because the probes must be narrow to keep the redundancy under 8k log2 n bits. A
    larger k can afford wider probes, with which the encoder has to try fewer salts.
    """
    return (9 if k < 8 else 2) << (_FRACTION_BITS - 4)


def _marker_width(k: int, unit: int, coded_levels: int) -> int:
    """Returns the width of the markers in bits.

    There are up to 2k markers, and each is a probe of every coded level, where it can cause a violation. So if the unit
    is a bit, the width grows with k, and is one bit more if there are over two coded levels. It is always 8 bits if the
    unit is a base, and 16 if it is a byte.
    """
    if unit == 1:
        width = max(5, ceil_log2(k) + 2)
        return width + 1 if coded_levels > 2 else width
    return 8 if unit == 2 else 16


def _self_mismatches(value: int, width: int, shift: int) -> int:
    """Returns in how many positions a value of `width` bits differs from itself shifted by `shift` bits.

    Only the `width - shift` positions that overlap are compared.
    """
    overlap = (1 << (width - shift)) - 1
    return ((value ^ (value >> shift)) & overlap).bit_count()


@lru_cache(maxsize=1024)
def _counts(symbols: int) -> tuple[int, ...]:
    """Returns the number of symbols on each level, from level 0 up, in a codeword of `symbols` symbols."""
    return tuple([((symbols >> level) + 1) // 2 for level in range(symbols.bit_length())])


def _room(symbols: int, k: int, widths: Sequence[int]) -> int:
    """Returns the size in bits of the payload of a codeword of `symbols` symbols, before any bits are trimmed off it.

    That is the size of all coded levels, without the k parity symbols of each. `widths` has the width for each level.
    """
    return sum([(c - k) * w for c, w in zip(_counts(symbols), widths, strict=False) if c > k])


def _round_up(bits: int, unit: int) -> int:
    return ceil_div(bits, unit) * unit
