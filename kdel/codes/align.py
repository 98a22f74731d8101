"""Edit distances and alignments between a pattern and a text, such as a codeword and a received word.

A *unit* is what a channel deletes or inserts: a bit, a DNA base or a byte. An *edit* is the insertion or deletion of
one unit. A *flip*, or substitution, replaces one unit with another. The module has three parts:

- `distance` returns the fewest edits that turn one word into another. `find_end` returns the fewest edits that turn a
  word into some prefix of a text, and where that prefix ends. Both count a flip as two edits, and are fast when few
  edits are needed.
- `first_fit` searches a long text for a short pattern. There a substitution counts as one edit.
- `edits_between` returns a shortest list of edits that turns a codeword into a received word. These need not be the
  edits that the channel made.

`distance`, `find_end` and `edits_between` use the diagonal method of Ukkonen and Myers. *Diagonal* d pairs unit i of
the pattern with unit i + d of the text. Deleting a unit of the pattern moves an alignment to diagonal d - 1, and
inserting a unit moves it to d + 1. The distance never decreases along a diagonal, so it is enough to know the *front*:
how far into the pattern each diagonal gets with at most a given number of edits.

Wherever an argument is called `unit`, it is the number of bits in one unit.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from operator import sub
from typing import Literal, NamedTuple

from bitarray import bitarray

from kdel.bits import from_bytes, to_int
from kdel.native import accelerated

Front = dict[int, int]
"""The front for some number e of edits: how far into the pattern an alignment can get on each diagonal.

front[d] is the largest i for which the first i units of the pattern can be aligned, with at most e edits, so that the
alignment ends after i + d units of the text. A diagonal that e edits cannot reach has no entry.
"""


def is_subsequence(part: Iterable[int], word: Iterable[int]) -> bool:
    """Returns whether `part` can be obtained from `word` by deletions alone.

    >>> is_subsequence([1, 1], [1, 0, 1]), is_subsequence([0, 0], [1, 0, 1])
    (True, False)
    """
    rest = iter(word)
    return all(symbol in rest for symbol in part)


def fronts(
    pattern: bitarray, text: bitarray, unit: int, starts: Iterable[int] = (0,), known: bitarray | None = None
) -> Iterator[Front]:
    """Yields the front after 0 edits, after 1 edit, after 2 edits and so on, without end.

    An alignment may begin on any diagonal d in `starts`, and so skip the first d units of the text at no cost. If the
    mask `known` is given, only the bits of the pattern at which it is 1 have to match.
    """
    size, text_size = len(pattern) // unit, len(text) // unit
    # For each diagonal visited so far: the range of pattern units on it, and a mask of the bits that mismatch there.
    diagonals: dict[int, tuple[int, int, bitarray]] = {}

    def slide(d: int, at: int) -> int:
        """Follows diagonal d from pattern unit `at`, and returns the index of the first pattern unit that mismatches.

        If none mismatches, it returns the index in the pattern at which the pattern or the text runs out.
        """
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
    """Aligns the whole pattern with the beginning of the text, and returns (edits, end).

    `edits` is the fewest insertions and deletions needed, and the result is None if that is more than `limit`. `end` is
    the position in the text just after the match, and the largest such position if there are several. The match may
    begin up to `slack` units into the text at no cost. If `whole` is true, it must end at the end of the text.

    `pattern` and `text` are packed bits. Their lengths `size` and `text_size`, and `end`, are counted in units.
    """
    walk = fronts(from_bytes(pattern, size * unit), from_bytes(text, text_size * unit), unit, range(slack + 1))
    for edits, front in zip(range(limit + 1), walk, strict=False):
        end = max((size + d for d, reached in front.items() if reached == size), default=None)
        if end is not None and (end == text_size or not whole):
            return edits, end
    return None


def distance(sent: bitarray, received: bitarray, unit: int, limit: int) -> int | None:
    """Returns the fewest insertions and deletions of units that turn `sent` into `received`.

    Returns None if more than `limit` are needed.
    """
    fit = fit_bits(*_packed(sent, unit), *_packed(received, unit), unit, limit, 0, True)
    return None if fit is None else fit[0]


def find_end(sent: bitarray, text: bitarray, unit: int, limit: int, slack: int = 0) -> tuple[int, int] | None:
    """Aligns `sent` with the beginning of `text`, and returns (edits, end), or None if it needs over `limit` edits.

    `edits` is the fewest insertions and deletions of units. `end` is the bit position in `text` just after the match,
    and the largest such position if there are several. The match may begin up to `slack` units into `text` at no cost.
    """
    fit = fit_bits(*_packed(sent, unit), *_packed(text, unit), unit, limit, slack, False)
    return None if fit is None else (fit[0], fit[1] * unit)


def _packed(bits: bitarray, unit: int) -> tuple[bytes, int]:
    """Returns `bits` in the form that `fit_bits` takes: (the bits packed into bytes, their length in units)."""
    return bitarray(bits, endian="big").tobytes(), len(bits) // unit


@accelerated
def first_fit(text: bytes, pattern: bytes, limit: int) -> tuple[int, int] | None:
    """Returns (end, edits) for the first approximate occurrence of `pattern` in `text`, or None if there is none.

    An occurrence is a stretch of `text` that differs from `pattern` by at most `limit` insertions, deletions and
    substitutions. `end` is the index just after the stretch, and `edits` is the number of those differences. One
    occurrence usually gives several consecutive ends that are within the limit. Of the first such series of ends, the
    end with the fewest edits is returned, and the earliest if there is a tie. Text and pattern hold one unit in each
    byte. The time is linear in the length of the text.

    >>> first_fit(b"a hay stack with a nedle in it", b"needle", 2)
    (24, 1)
    """
    best = None
    for end, edits in enumerate(_distances_by_end(text, pattern)):
        if edits <= limit and (best is None or edits < best[1]):
            best = end, edits
        elif best and edits > limit:
            break
    return best


def _distances_by_end(text: bytes, pattern: bytes) -> "accumulate[int]":
    """Returns an iterator over the distances from `pattern` to `text`, one for each end from 0 to len(text).

    Item j is the fewest insertions, deletions and substitutions that turn `pattern` into some suffix of text[:j].

    This is Myers's bit-parallel method. The usual edit distance table has one row for each prefix of the pattern, and
    one column for each end. The current row is kept as two integers: bit j of `up` says that entry j + 1 is one more
    than entry j, and bit j of `down` says that it is one less. The first row is all 0, because the match may begin
    anywhere.
    """
    all_ones = (1 << len(text)) - 1
    up = down = 0
    # Bit j of occurrences[unit] says that text[j] is that unit.
    occurrences = {
        unit: int(b"0" + text[::-1].translate(b"0" * unit + b"1" + b"0" * (255 - unit)), 2) for unit in set(pattern)
    }
    for unit in pattern:
        # `same` marks the entries of the new row that equal their upper left neighbour. `more` and `less` mark the
        # entries that are greater or smaller than the entry above them.
        same = (((occurrences[unit] & up) + up) ^ up) | occurrences[unit] | down
        more, less = (down | ~(same | up)) << 1 | 1, (up & same) << 1
        up, down = (less | ~(same | more)) & all_ones, more & same & all_ones
    ups, downs = (format(bits | all_ones + 1, "b")[:0:-1].encode() for bits in (up, down))
    return accumulate(map(sub, ups, downs), initial=len(pattern))


_VERBS = {"delete": "deleted", "insert": "inserted", "flip": "flipped"}


class Edit(NamedTuple):
    """One deletion, insertion or flip in a codeword, with the range of positions at which it may have happened.

    Inside a run of equal units, a deletion or insertion gives the same received word at every position from `first` to
    `last`, inclusive. For a flip, `first` equals `last`. Positions count the units of the codeword from 0, and an
    inserted unit goes before the unit at its position.
    """

    op: Literal["delete", "insert", "flip"]
    first: int
    last: int

    def __str__(self) -> str:
        return f"{_VERBS[self.op]} at {self.first}" + (f" to {self.last}" if self.last > self.first else "")


def edits_between(sent: bitarray, received: bitarray, unit: int) -> list[Edit]:
    """Returns a shortest list of edits that turns `sent` into `received`, in order from left to right.

    The list comes from an alignment with the fewest insertions and deletions. If two consecutive edits of the alignment
    together only change the value of one unit, they become a single entry, a flip.

    >>> [str(edit) for edit in edits_between(bitarray("0111010100"), bitarray("011010101"), 1)]
    ['deleted at 1 to 3', 'flipped at 9']
    """
    before, after = ([to_int(bits[at : at + unit]) for at in range(0, len(bits), unit)] for bits in (sent, received))
    steps, edits = list(_alignment_steps(sent, received, unit))[::-1], []
    while steps:
        is_deletion, i, j = steps.pop(0)
        if steps and steps[0][0] != is_deletion:
            # A deletion and an insertion that follow each other are reported as one flip if the sent and the received
            # word differ in exactly one unit of the stretch from the first of the two edits to the second.
            next_is_deletion, next_i, _ = steps[0]
            stop = next_i + 1 if next_is_deletion else next_i
            changed = [at for at in range(i, stop) if before[at] != after[at + j - i]]
            if len(changed) == 1:
                edits.append(Edit("flip", changed[0], changed[0]))
                del steps[0]
                continue
        # The alignment puts each edit at the end of its run of equal units, so look left for the start of the run.
        value = before[i] if is_deletion else after[j]
        first = i
        while first and before[first - 1] == value:
            first -= 1
        edits.append(Edit("delete" if is_deletion else "insert", first, i))
    return edits


def _alignment_steps(sent: bitarray, received: bitarray, unit: int) -> Iterator[tuple[bool, int, int]]:
    """Yields the deletions and insertions of a shortest alignment of `sent` with `received`, the last edit first.

    Each edit is (whether it is a deletion, its position in `sent`, its position in `received`), counted in units.
    """
    size = len(sent) // unit
    diagonal = (len(received) - len(sent)) // unit
    walk = []
    for front in fronts(sent, received, unit):
        if front.get(diagonal) == size:
            break
        walk.append(front)
    return walk_back(walk, diagonal)


def walk_back(walk: Sequence[Front], diagonal: int) -> Iterator[tuple[bool, int, int]]:
    """Traces an alignment back through its fronts, and yields its edits, the last edit first.

    `walk` holds the fronts after 0 to e - 1 edits, and the alignment ends on `diagonal` after e edits. Each edit is
    (whether it is a deletion, its position in the pattern, its position in the text), counted in units.
    """
    for front in reversed(walk):
        inserted, deleted = front.get(diagonal - 1, -1), front.get(diagonal + 1, -1)
        diagonal += 1 if deleted >= inserted else -1
        yield deleted >= inserted, max(deleted, inserted), max(deleted, inserted) + diagonal
