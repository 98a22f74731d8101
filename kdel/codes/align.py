"""Edit distances: between two words in time that grows with the distance, and of a pattern anywhere in a text.

The first counts insertions and deletions of whole units, by the diagonal method of Ukkonen and Myers.
Diagonal d pairs unit i of the pattern with unit i + d of the text. A deletion moves to diagonal d - 1 and
an insertion to d + 1; a flip is one of each. Along a diagonal the distance never falls, so it is enough to
know how far each diagonal gets with each number of edits.

Names the edits that turned a codeword into a received word.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from operator import sub
from typing import Literal, NamedTuple

from bitarray import bitarray

from kdel.bits import from_bytes, to_int
from kdel.native import accelerated

Front = dict[int, int]
"""For each diagonal, how many units of the pattern can be aligned on it."""


def is_subsequence(part: Iterable[int], word: Iterable[int]) -> bool:
    """Whether deletions alone make `part` of `word`.

    >>> is_subsequence([1, 1], [1, 0, 1]), is_subsequence([0, 0], [1, 0, 1])
    (True, False)
    """
    rest = iter(word)
    return all(symbol in rest for symbol in part)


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


@accelerated
def first_fit(text: bytes, pattern: bytes, limit: int) -> tuple[int, int] | None:
    """Where the pattern first ends in the text with at most `limit` edits, and how many it takes. A flip is one.

    Text and pattern have one unit in each byte, and the time is linear in the text.
    Neighbouring ends are the same find, and the first of the best among them is given.

    >>> first_fit(b"a hay stack with a nedle in it", b"needle", 2)
    (24, 1)
    """
    best = None
    for end, edits in enumerate(_distances(text, pattern)):
        if edits <= limit and (best is None or edits < best[1]):
            best = end, edits
        elif best and edits > limit:
            break
    return best


def _distances(text: bytes, pattern: bytes) -> "accumulate[int]":
    """The least edits with which the pattern ends at each place of the text, by Myers's bit-parallel method.

    A row of the usual table of edit distances is kept as two integers: bit j of `up` says that entry j + 1 is one
    more than entry j, and of `down` that it is one less. The first row is all 0, as the pattern may begin anywhere.
    """
    everywhere, up, down = (1 << len(text)) - 1, 0, 0
    places = {
        unit: int(b"0" + text[::-1].translate(b"0" * unit + b"1" + b"0" * (255 - unit)), 2) for unit in set(pattern)
    }
    for unit in pattern:
        # Where an entry equals the one diagonally before it; then where it is more, or less, than the one above.
        level = (((places[unit] & up) + up) ^ up) | places[unit] | down
        more, less = (down | ~(level | up)) << 1 | 1, (up & level) << 1
        up, down = (less | ~(level | more)) & everywhere, more & level & everywhere
    ups, downs = (format(bits | everywhere + 1, "b")[:0:-1].encode() for bits in (up, down))
    return accumulate(map(sub, ups, downs), initial=len(pattern))


_VERBS = {"delete": "deleted", "insert": "inserted", "flip": "flipped"}


class Edit(NamedTuple):
    """One edit of a codeword. It gives the same word at any position from `first` to `last`, so all are possible.

    Positions count the units of the codeword from 0, and an insertion goes before its position.
    """

    op: Literal["delete", "insert", "flip"]
    first: int
    last: int

    def __str__(self) -> str:
        return f"{_VERBS[self.op]} at {self.first}" + (f" to {self.last}" if self.last > self.first else "")


def edits_between(sent: bitarray, received: bitarray, unit: int) -> list[Edit]:
    """Returns a shortest list of edits from `sent` to `received`, in which a flip counts as two. A unit is `unit` bits.

    >>> [str(edit) for edit in edits_between(bitarray("0111010100"), bitarray("011010101"), 1)]
    ['deleted at 1 to 3', 'flipped at 9']
    """
    before, after = ([to_int(bits[at : at + unit]) for at in range(0, len(bits), unit)] for bits in (sent, received))
    steps, edits = list(_steps(sent, received, unit))[::-1], []
    while steps:
        is_deletion, i, j = steps.pop(0)
        if steps and steps[0][0] != is_deletion:
            # A deletion and an insertion are a flip if the stretch that they span differs in a single unit.
            stop = steps[0][1] + steps[0][0]
            changed = [at for at in range(i, stop) if before[at] != after[at + j - i]]
            if len(changed) == 1:
                edits.append(Edit("flip", changed[0], changed[0]))
                del steps[0]
                continue
        # The alignment puts each edit as late as it can, which is at the end of its run.
        value, first = before[i] if is_deletion else after[j], i
        while first and before[first - 1] == value:
            first -= 1
        edits.append(Edit("delete" if is_deletion else "insert", first, i))
    return edits


def _steps(sent: bitarray, received: bitarray, unit: int) -> Iterator[tuple[bool, int, int]]:
    """Yields the edits of a cheapest alignment, last first: whether it deletes, and its place in each of the words."""
    size, diagonal, walk = len(sent) // unit, (len(received) - len(sent)) // unit, []
    for front in fronts(sent, received, unit):
        if front.get(diagonal) == size:
            break
        walk.append(front)
    return walk_back(walk, diagonal)


def walk_back(walk: Sequence[Front], diagonal: int) -> Iterator[tuple[bool, int, int]]:
    """Yields the edits of an alignment that ends on `diagonal` one edit after the fronts in `walk`, the last first.

    Each edit is given as whether it is a deletion, its position in the pattern, and its position in the text.
    """
    for front in reversed(walk):
        inserted, deleted = front.get(diagonal - 1, -1), front.get(diagonal + 1, -1)
        diagonal += 1 if deleted >= inserted else -1
        yield deleted >= inserted, max(deleted, inserted), max(deleted, inserted) + diagonal
