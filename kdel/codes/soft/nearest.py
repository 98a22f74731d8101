"""Finds a pattern in a text in spite of edits, in time linear in the text. Both have one unit in each byte."""

from itertools import accumulate
from operator import sub

from kdel.native import accelerated


@accelerated
def first_fit(text: bytes, pattern: bytes, limit: int) -> tuple[int, int] | None:
    """Where the pattern first ends in the text with at most `limit` edits, and how many it takes. A flip is one.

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
    """For each end in the text, by Myers's method.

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
