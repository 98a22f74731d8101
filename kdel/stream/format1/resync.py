"""Finds records again after the reader has lost its place, in time linear in what it skips.

The way back has two steps. A search goes forward to the first record that it can recognise and read. That record
says what came before it, so a walk back then picks up those that the search passed over.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice

from kdel.bits import zeros
from kdel.stream.format1.envelope import BOUNDARY, MIN_ZEROS, frame_envelope
from kdel.stream.format1.events import Found
from kdel.stream.format1.opener import Kind, any_beacon, kind_of, locate, open_mangled, open_shortened
from kdel.stream.format1.schedule import DATA, HEADER, Schedule, Slot
from kdel.stream.tape import LOOK_BACK, Tape

KindsAt = Callable[[int], Iterable[Kind]]
"""What a record that begins at some position may be, the likeliest first."""

_CLOSE_FRAMES = 3
"""One hole costs at most the frames at its two ends, so the record after it is within this many."""
_LIKELY_KINDS = 3
"""The slow search for a mangled record tries only these: in a stream, a frame, a beacon and the last frame."""
_FENCE_ATTEMPTS = 512
"""Random bits look like a fence's ones once in 128 bytes. This is enough for three default frames."""


def next_record(tape: Tape, at: int, schedule: Schedule, due: Slot) -> Found | None:
    """The first record from `at` on that can be read, of this stream or of another."""
    kind = kind_of(schedule, due)
    found = open_shortened(tape, at, [kind], due.frame) or open_mangled(tape, at, [kind], due.frame)
    if found:
        return found
    kinds, frame = partial(_kinds_in, tape, schedule), _full_frame(schedule)
    close = at + _CLOSE_FRAMES * frame.envelope.length
    found = _search(tape, at, kinds, due.frame, close)
    found = _search_by_ones(tape, at, found.start - frame.envelope.body if found else close, frame, due.frame) or found
    found = found or _search(tape, close, kinds, due.frame)
    # A record from before the one that is due may be of the next stream, which its header would show.
    return _back_to_header(tape, found, at) if found and found.record.slot < due else found


def first_beacon(tape: Tape, at: int, limit: int | None) -> Found | None:
    """The header, if it is mangled or not at `at`; failing that, a later beacon that begins before `limit`."""
    kinds = partial(any_beacon, tape)
    found = open_mangled(tape, at, kinds(at), 0)
    # Frames look like mangled beacons and are slow to rule out as such, so an intact beacon is tried for first.
    found = found or _search(tape, at, kinds, 0, at + LOOK_BACK, mangled=False)
    found = found or _search(tape, at, kinds, 0, limit)
    return found and _back_to_header(tape, found, at)


def walk_back(tape: Tape, anchor: Found, earliest: Slot, floor: int) -> list[Found]:
    """The records just before `anchor`, in order, back to the slot `earliest` or to the position `floor`.

    The search passed over them because their fences were damaged, or their length was not known, or it had no
    attempts to spare.
    """
    schedule, found = anchor.record.schedule, [anchor]
    while (slot := schedule.before(found[-1].record.slot)) is not None and slot >= earliest:
        kind = kind_of(schedule, slot)
        envelope = kind.envelope
        start = found[-1].start - envelope.length
        if start + envelope.length // 2 < floor or not tape.holds(start - envelope.slack):
            break
        # Counted from its end, a record that lost at most k units has its window k units later.
        earlier = open_shortened(tape, start + envelope.missing, [kind], slot.frame)
        earlier = earlier or open_mangled(tape, start, [kind], slot.frame)
        if earlier is None or earlier.record.slot != slot:
            break
        found.append(locate(tape, earlier.record, envelope, start))
    return found[:0:-1]


def _back_to_header(tape: Tape, found: Found, floor: int) -> Found:
    """The header of the record's stream, if it can be reached from there, and else the record."""
    before = walk_back(tape, found, HEADER, floor)
    return before[0] if before and before[0].record.slot == HEADER else found


def _full_frame(schedule: Schedule) -> Kind:
    return Kind(frame_envelope(schedule.settings, schedule.settings.frame), schedule.settings)


def _kinds_in(tape: Tape, schedule: Schedule, edge: int) -> Iterator[Kind]:
    """The stream's own kinds of record, and then the beacons of any other."""
    yield _full_frame(schedule)
    yield kind_of(schedule, HEADER)
    if schedule.last_frame is not None:
        yield kind_of(schedule, Slot(schedule.last_frame, DATA))
    yield from any_beacon(tape, edge)


class _Allowance:
    """Permits a burst of attempts, then one for every `spacing` bits passed, whatever the junk looks like."""

    def __init__(self, start: int, burst: int, spacing: int) -> None:
        self.reserve, self.spacing = burst * spacing, spacing
        self.next_at = start - self.reserve
        """The position from which the next attempt is permitted."""

    def spend(self, position: int) -> bool:
        if position < self.next_at:
            return False
        self.next_at = max(self.next_at, position - self.reserve) + self.spacing
        return True


def _search(
    tape: Tape, start: int, kinds: KindsAt, near: int, limit: int | None = None, mangled: bool = True
) -> Found | None:
    """The first record from `start` up to `limit` that has intact fences before it and passes its checksum."""
    quick = _Allowance(start, burst=256, spacing=8 << 10)
    slow = _Allowance(start, burst=16, spacing=8 << 18)
    at = max(start, tape.floor) - MIN_ZEROS
    while (boundary := tape.find(BOUNDARY, at, limit)) is not None:
        edge = boundary + MIN_ZEROS
        quick.spend(edge)
        found = open_shortened(tape, edge, kinds(edge), near)
        if found is None and mangled and slow.spend(edge):
            found = open_mangled(tape, edge, islice(kinds(edge), _LIKELY_KINDS), near)
        if found:
            return found
        at = max(edge, quick.next_at)
    return None


def _search_by_ones(tape: Tape, start: int, limit: int, kind: Kind, near: int) -> Found | None:
    """The first such record that begins before `limit`, by its own ones alone: the zeros before it may be gone.

    Random bits have such ones far too often to search for them at length.
    """
    envelope = kind.envelope
    fence = envelope.ones + zeros(1)
    for _ in range(_FENCE_ATTEMPTS):
        at = tape.find(fence, start, limit)
        if at is None or not tape.reaches(at + envelope.body - envelope.missing):
            return None
        if found := open_shortened(tape, at - at % envelope.unit, [kind], near):
            return locate(tape, found.record, envelope, found.start)
        start = at + 1
    return None
