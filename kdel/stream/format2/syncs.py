"""Finds sync words of any framing."""

from collections.abc import Sequence

from kdel.stream.format2.framing import FRAMINGS, Framing
from kdel.stream.tape import Tape

OVERLAP = 384
"""Bits that any sync word fits in, with its insertions."""
_WINDOW = 1 << 12


def first_sync(tape: Tape, start: int, stop: int, framings: Sequence[Framing] = FRAMINGS) -> tuple[int, Framing] | None:
    """The first that lies between two positions: where it ends, and its framing. The windows grow, so the time is
    linear in the distance to it."""
    size = _WINDOW
    while True:
        end = min(stop, start + size)
        found = [(at, framing) for framing in framings if (at := framing.next_sync(tape, start, end)) is not None]
        # Close to the window's end, a better end of the same word may lie just outside.
        if found and (min(found)[0] < end - OVERLAP // 4 or end == stop):
            return min(found)
        if end == stop:
            return None
        start, size = end - 2 * OVERLAP, min(2 * size, _WINDOW << 5)
