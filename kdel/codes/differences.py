"""Names the edits that turned a codeword into a received word."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from bitarray import bitarray

from kdel.bits import to_int
from kdel.codes.align import fronts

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
    for front in reversed(walk):
        inserted, deleted = front.get(diagonal - 1, -1), front.get(diagonal + 1, -1)
        diagonal += 1 if deleted >= inserted else -1
        yield deleted >= inserted, max(deleted, inserted), max(deleted, inserted) + diagonal
