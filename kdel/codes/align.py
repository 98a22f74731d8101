"""Edit distance by insertions and deletions of whole units, in time that grows with the distance.

Diagonal d pairs unit i of the pattern with unit i + d of the text. A deletion moves to diagonal d - 1 and
an insertion to d + 1; a flip is one of each. Along a diagonal the distance never falls, so it is enough to
know how far each diagonal gets with each number of edits.
"""

from collections.abc import Iterable, Iterator

from bitarray import bitarray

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


def distance(sent: bitarray, received: bitarray, unit: int, limit: int) -> int | None:
    """The fewest insertions and deletions that turn `sent` into `received`; None if over `limit`."""
    end = (len(received) - len(sent)) // unit
    for edits, front in zip(range(limit + 1), fronts(sent, received, unit), strict=False):
        if front.get(end) == len(sent) // unit:
            return edits
    return None


def find_end(sent: bitarray, text: bitarray, unit: int, limit: int, slack: int = 0) -> tuple[int, int] | None:
    """The fewest edits that fit `sent` into `text`, starting at most `slack` units in, and the last bit
    position at which it can then end. None if it takes more than `limit`."""
    size = len(sent) // unit
    for edits, front in zip(range(limit + 1), fronts(sent, text, unit, range(slack + 1)), strict=False):
        if ends := [size + d for d, reached in front.items() if reached == size]:
            return edits, max(ends) * unit
    return None
