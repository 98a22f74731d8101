"""Finds records again after the reader has lost its place, in time linear in what it skips."""

from collections.abc import Callable, Iterable
from itertools import islice

from kdel.bits import zeros
from kdel.stream.envelope import BOUNDARY, MIN_ZEROS, envelope_for
from kdel.stream.opener import Found, Guess, locate, open_mangled, open_shortened
from kdel.stream.schedule import Schedule, Slot
from kdel.stream.tape import Tape

LOOK_BACK = 8 << 22
"""Bits of skipped input that are kept, to read once a later record has said what they are. Beacons are
closer together than this, except around the parity frames of very large groups."""

_LIKELY_GUESSES = 3
_COMB_ATTEMPTS = 512


class _Allowance:
    """Permits a burst of attempts, then one for every `spacing` bits passed, whatever the junk looks like."""

    def __init__(self, start: int, burst: int, spacing: int) -> None:
        self.reserve, self.spacing = burst * spacing, spacing
        self.due = start - self.reserve

    def spend(self, position: int) -> bool:
        if position < self.due:
            return False
        self.due = max(self.due, position - self.reserve) + self.spacing
        return True


def search(
    tape: Tape,
    start: int,
    guesses: Callable[[int], Iterable[Guess]],
    near: int,
    limit: int | None = None,
    mangled: bool = True,
) -> Found | None:
    """The first record from `start` on that has intact fences before it and passes its checksum."""
    quick, slow = _Allowance(start, 256, 8 << 10), _Allowance(start, 16, 8 << 18)
    at = start - MIN_ZEROS
    while (boundary := tape.find(BOUNDARY, at, LOOK_BACK, limit)) is not None:
        edge = boundary + MIN_ZEROS
        quick.spend(edge)
        found = open_shortened(tape, edge, guesses(edge), near)
        if found is None and mangled and slow.spend(edge):
            found = open_mangled(tape, edge, islice(guesses(edge), _LIKELY_GUESSES), near)
        if found:
            return found
        at = max(edge, quick.due)
    return None


def comb(tape: Tape, start: int, limit: int, guess: Guess, near: int) -> Found | None:
    """The first such record that begins before `limit`, by its own ones alone: what came before it may be gone.

    Random bits have such ones far too often to search for them at length.
    """
    envelope = guess.envelope
    fence = envelope.ones + zeros(1)
    for _ in range(_COMB_ATTEMPTS):
        at = tape.find(fence, start, LOOK_BACK, limit)
        if at is None or not tape.reaches(at + envelope.body - envelope.missing):
            return None
        if found := open_shortened(tape, at - at % envelope.unit, [guess], near):
            return locate(tape, found.record, envelope, found.start)
        start = at + 1
    return None


def walk_back(tape: Tape, anchor: Found, earliest: Slot, floor: int) -> list[Found]:
    """The records just before `anchor` that the search passed over, in order.

    Their fences were damaged, or their length was not known, or the search had no attempts to spare.
    """
    schedule, found = anchor.record.schedule, [anchor]
    while (slot := schedule.before(found[-1].record.slot)) is not None and slot >= earliest:
        guess = guess_for(schedule, slot)
        envelope, stop = guess.envelope, found[-1].start
        start = stop - envelope.length
        if start + envelope.length // 2 < floor:
            break
        # Counted from its end, a record that lost at most k units has its window k units later.
        earlier = open_shortened(tape, start + envelope.missing, [guess], slot.frame)
        earlier = earlier or open_mangled(tape, start, [guess], slot.frame)
        if earlier is None or earlier.record.slot != slot:
            break
        found.append(locate(tape, earlier.record, envelope, start))
    return found[:0:-1]


def guess_for(schedule: Schedule, slot: Slot) -> Guess:
    return Guess(envelope_for(schedule, slot), None if slot.is_beacon else schedule.settings)
