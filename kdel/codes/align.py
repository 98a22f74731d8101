"""Edit distance by insertions and deletions of whole units, in time that grows with the distance.

Diagonal d pairs unit i of the pattern with unit i + d of the text. A deletion moves to diagonal d - 1 and
an insertion to d + 1; a flip is one of each. Along a diagonal the distance never falls, so it is enough to
know how far each diagonal gets with each number of edits.
"""

from collections.abc import Iterable, Iterator

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.native import accelerated

Front = dict[int, int]
"""For each diagonal, how many units of the pattern can be aligned on it."""


def fronts(
    pattern: bitarray, text: bitarray, unit: int, starts: Iterable[int] = (0,), known: bitarray | None = None
) -> Iterator[Front]:
    """The front after 0, 1, 2, ... edits, from any diagonal of `starts`. Only `known` bits must match."""
    size, text_size = len(pattern) // unit, len(text) // unit
    diagonals: dict[int, tuple[int, int, bitarray]] = {}

    def slide(d: int, at: int) -> int:
        if d not in diagonals:
            first, last = max(0, -d), min(size, text_size - d)
            wrong = pattern[first * unit : last * unit] ^ text[(first + d) * unit : (last + d) * unit]
            diagonals[d] = first, last, wrong if known is None else wrong & known[first * unit : last * unit]
        first, last, wrong = diagonals[d]
        found = wrong.find(1, (at - first) * unit)
        return last if found < 0 else first + found // unit

    front = {d: slide(d, 0) for d in starts if d <= text_size}
    while True:
        yield front
        before, front = front, {}
        for d in range(max(min(before) - 1, -size), min(max(before) + 1, text_size) + 1):
            reached = before.get(d, -1)
            at = max(before.get(d - 1, -1), before.get(d + 1, -2) + 1)
            front[d] = slide(d, at) if at > reached else reached


@accelerated
def fit_bits(
    pattern: bytes, size: int, text: bytes, text_size: int, unit: int, limit: int, slack: int, whole: bool
) -> tuple[int, int] | None:
    """The fewest edits, up to `limit`, that fit the pattern into the text from at most `slack` units in, and the last
    unit at which it can then end. If `whole`, it must end where the text does. Sizes are in units."""
    walk = fronts(from_bytes(pattern, size * unit), from_bytes(text, text_size * unit), unit, range(slack + 1))
    for edits, front in zip(range(limit + 1), walk, strict=False):
        end = max((size + d for d, reached in front.items() if reached == size), default=None)
        if end is not None and (end == text_size or not whole):
            return edits, end
    return None


def distance(sent: bitarray, received: bitarray, unit: int, limit: int) -> int | None:
    """The fewest insertions and deletions that turn `sent` into `received`; None if over `limit`."""
    fit = fit_bits(*_packed(sent, unit), *_packed(received, unit), unit, limit, 0, True)
    return None if fit is None else fit[0]


def find_end(sent: bitarray, text: bitarray, unit: int, limit: int, slack: int = 0) -> tuple[int, int] | None:
    """The fewest edits that fit `sent` into `text`, starting at most `slack` units in, and the last bit
    position at which it can then end. None if it takes more than `limit`."""
    fit = fit_bits(*_packed(sent, unit), *_packed(text, unit), unit, limit, slack, False)
    return None if fit is None else (fit[0], fit[1] * unit)


def _packed(bits: bitarray, unit: int) -> tuple[bytes, int]:
    return bitarray(bits, endian="big").tobytes(), len(bits) // unit
