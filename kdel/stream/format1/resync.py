"""Finds records again after the reader has lost its place, in time linear in what it skips.

A search goes forward to the first record that it can recognise and decode. That record says what came before it, so a
walk back then picks up the records that the search passed over.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial
from itertools import islice

from kdel.bits import zeros
from kdel.stream.buffer import LOOK_BACK, ONE, Allowance
from kdel.stream.events import DATA, HEADER, Found, Slot
from kdel.stream.format1.envelope import BOUNDARY, MIN_ZEROS, beacon_envelope, frame_envelope
from kdel.stream.format1.opener import Kind, Opener, kind_of
from kdel.stream.format1.record import Record
from kdel.stream.format1.schedule import Schedule
from kdel.stream.format1.settings import Settings
from kdel.stream.format1.size import bits_between

_CLOSE_FRAMES = 3
"""One hole costs at most the frames at its two ends, so the record after it is within this many."""
_QUICK_TRY, _SLOW_TRY = 8 << 10, 8 << 18
"""The bits of input that pay for trying a record with deletions at one place, and one with edits of any kind."""
_LIKELY_KINDS = 3
"""The slow try takes only so many kinds. In a stream those are a frame, a beacon and the last frame."""
_GUARD_TRIES = 512
"""Random bits look like a record's leading ones once in 128 bytes. This is enough for three default frames."""
_BURST, _DENSE_BURST = 256, 8192
"""The boundaries that a search tries before it slows down: in junk, and where the data may be many tiny streams."""
_SYSTEMATIC_STRENGTHS = (2, 4)
"""The strengths of the beacons of vt and sima-bruck streams."""


class BoundarySearch:
    """Tries the places at which the guard bits between two records are intact. It can be resumed with a later limit.

    `kinds` gives what a record at some position may be, the likeliest first. With a `floor`, the search also finds the
    beacons from there on that end at such a place.
    """

    def __init__(
        self,
        opener: Opener,
        start: int,
        kinds: Callable[[int], Iterable[Kind]],
        near: int,
        with_edits: bool = True,
        floor: int | None = None,
        burst: int = _BURST,
    ) -> None:
        self._opener, self._kinds, self._near, self._with_edits, self._floor = opener, kinds, near, with_edits, floor
        self._quick, self._slow = Allowance(start, burst * _QUICK_TRY), Allowance(start, 16 * _SLOW_TRY)
        self._at = max(start, opener.buffer.floor) - MIN_ZEROS

    def up_to(self, limit: int) -> Iterator[Found[Record]]:
        """Yields the records before `limit`. The search advances only past places on which its result is final."""
        opener, at, quick, slow = self._opener, self._at, copy(self._quick), copy(self._slow)
        while (boundary := opener.buffer.find(BOUNDARY, at, limit)) is not None:
            edge = boundary + MIN_ZEROS
            found = self._ending_at(edge) or opener.with_deletions(edge, self._kinds(edge), self._near)
            if found is None and self._with_edits and slow.permits(edge):
                slow.charge(edge, _SLOW_TRY)
                found = opener.with_edits(edge, islice(self._kinds(edge), _LIKELY_KINDS), self._near)
            if found:
                yield found
            at = quick.charge(edge, _QUICK_TRY)
            if not opener.buffer.is_provisional:
                self._at, self._quick, self._slow = at, copy(quick), copy(slow)
        if not opener.buffer.is_provisional:
            self._at = max(at, limit)

    def first(self, limit: int) -> Found[Record] | None:
        return next(self.up_to(limit), None)

    def _ending_at(self, edge: int) -> Found[Record] | None:
        """After junk, a tiny stream has no other boundary than the one at which its header ends."""
        opener, buffer = self._opener, self._opener.buffer
        for kind in () if self._floor is None else self._kinds(edge):
            start = edge - kind.envelope.length + kind.envelope.missing
            is_held = start >= (self._floor or 0) and buffer.holds(start - kind.envelope.slack)
            # However the k units were lost, one of the leading ones is here. Testing for it spares most decodings.
            if is_held and buffer.cut(start, start + 1).any() and (found := opener.with_deletions(start, [kind], 0)):
                return opener.locate(found.record, start)
        return None


def close_record(opener: Opener, at: int, schedule: Schedule, due: Slot) -> Found[Record] | None:
    """Returns the first record within a few frames from `at` that can be decoded, of this stream or of another."""
    kind, frame, close = kind_of(schedule, due), _full_frame(schedule), end_of_close_search(at, schedule)
    if found := opener.with_deletions(at, [kind], due.frame) or opener.with_edits(at, [kind], due.frame):
        return found
    if schedule.settings.is_systematic:
        # What is left of the damaged frame may hold whole streams as its data. So the stream's own records come first,
        # and above all a full frame, which is too long to lie inside another.
        own_frames = BoundarySearch(opener, at, lambda _: [frame], due.frame, with_edits=False, burst=_DENSE_BURST)
        if found := own_frames.first(close) or _look_closely(opener, at, close, schedule, due, own_only=True):
            return back_to_header(opener, found, at)
        if opener.buffer.is_provisional:
            return None
    found = _look_closely(opener, at, close, schedule, due, own_only=False)
    return back_to_header(opener, found, at) if found and found.record.slot < due else found


def end_of_close_search(at: int, schedule: Schedule) -> int:
    return at + _CLOSE_FRAMES * _full_frame(schedule).envelope.length


def far_search(opener: Opener, start: int, schedule: Schedule, due: Slot) -> BoundarySearch:
    """Returns a search for the stream's own kinds of record, and for the beacons of any other."""
    return BoundarySearch(opener, start, partial(_kinds_in, opener, schedule), due.frame)


def first_beacon(opener: Opener, start: int, stop: int, floor: int, with_edits: bool) -> Found[Record] | None:
    """Returns the first beacon next to a boundary between two positions, if it does not begin before `floor`."""
    return BoundarySearch(opener, start, opener.any_beacon, 0, with_edits, floor).first(stop)


def has_beacon(opener: Opener, is_start: bool) -> bool:
    """Returns whether a closed buffer holds a beacon. At an input's start, a header may lack its guard bits."""
    if (at := opener.buffer.find(ONE, 0, end := opener.buffer.end)) is None:
        return False
    found = opener.with_deletions(at, opener.any_beacon(at), 0) or first_beacon(opener, at, end, at, with_edits=True)
    return bool(found or (is_start and opener.with_edits(at, opener.any_beacon(at), 0)))


def enclosing_beacon(opener: Opener, inner: Found[Record]) -> Found[Record] | None:
    """Returns a beacon of a systematic stream that has lost its header, and in whose data `inner` lies."""
    kinds = [Kind(beacon_envelope(k, "bit"), None) for k in _SYSTEMATIC_STRENGTHS]
    search = BoundarySearch(opener, inner.stop, lambda _: kinds, 0, with_edits=False, burst=_DENSE_BURST)
    begun = set[Settings]()
    for found in search.up_to(inner.start + LOOK_BACK * 3 // 4):
        schedule, slot = found.record.schedule, found.record.slot
        # A full frame is too long to lie inside another, so a header before one begins a stream after `inner`.
        if slot == HEADER and (at := opener.buffer.find(ONE, found.stop, found.limit + 1)) is not None:
            begun |= {schedule.settings} if opener.with_deletions(at, [_full_frame(schedule)], 0) else set()
        if schedule.settings in begun:
            continue
        # If `inner` came before that stream, a whole beacon more than the stream's own length would lie between.
        if schedule.settings.is_systematic and found.start - inner.start < bits_between(schedule, HEADER, slot):
            return found
    return None


def walk_back(opener: Opener, anchor: Found[Record], earliest: Slot, floor: int) -> list[Found[Record]]:
    """Returns the records just before `anchor`, in order, back to the slot `earliest` or to the position `floor`.

    The search passed over them because their guard bits were damaged, their length was not known, or it had no tries
    to spare.
    """
    schedule, found = anchor.record.schedule, [anchor]
    while (slot := schedule.before(found[-1].record.slot)) is not None and slot >= earliest:
        kind = kind_of(schedule, slot)
        envelope = kind.envelope
        start = found[-1].start - envelope.length
        if start + envelope.length // 2 < floor or not opener.buffer.holds(start - envelope.slack):
            break
        # Counted from its end, a record that lost at most k units has its window k units later.
        earlier = opener.with_deletions(start + envelope.missing, [kind], slot.frame)
        earlier = earlier or opener.with_edits(start, [kind], slot.frame)
        if earlier is None or earlier.record.slot != slot:
            break
        found.append(opener.locate(earlier.record, start))
    return found[:0:-1]


def back_to_header(opener: Opener, found: Found[Record], floor: int) -> Found[Record]:
    """Returns the header of the record's stream if a walk back reaches it, and otherwise the record."""
    before = walk_back(opener, found, HEADER, floor)
    return before[0] if before and before[0].record.slot == HEADER else found


def _full_frame(schedule: Schedule) -> Kind:
    return Kind(frame_envelope(schedule.settings, schedule.settings.frame), schedule.settings)


def _kinds_in(opener: Opener, schedule: Schedule, edge: int) -> Iterator[Kind]:
    yield _full_frame(schedule)
    yield kind_of(schedule, HEADER)
    if schedule.last_frame is not None:
        yield kind_of(schedule, Slot(schedule.last_frame, DATA))
    yield from opener.any_beacon(edge)


def _look_closely(
    opener: Opener, at: int, close: int, schedule: Schedule, due: Slot, own_only: bool
) -> Found[Record] | None:
    """Returns the first record before `close`, also if it is a full frame that has lost the zeros before it."""

    def counts(found: Found[Record]) -> bool:
        claimed = found.record.schedule
        agrees = claimed.settings == schedule.settings and schedule.total in (None, claimed.total)
        return not own_only or (agrees and found.record.slot >= due)

    frame, kinds = _full_frame(schedule), partial(_kinds_in, opener, schedule)
    search = BoundarySearch(opener, at, kinds, due.frame, burst=_DENSE_BURST if own_only else _BURST)
    found = next(filter(counts, search.up_to(close)), None)
    earlier = _search_by_ones(opener, at, found.start - frame.envelope.body if found else close, frame, due.frame)
    return earlier if earlier and counts(earlier) else found


def _search_by_ones(opener: Opener, start: int, limit: int, kind: Kind, near: int) -> Found[Record] | None:
    """Returns the first record before `limit` that its leading ones alone give away. Random bits have those often."""
    envelope = kind.envelope
    for _ in range(_GUARD_TRIES):
        at = opener.buffer.find(envelope.ones + zeros(1), start, limit)
        if at is None or not opener.buffer.reaches(at + envelope.body - envelope.missing):
            return None
        if found := opener.with_deletions(at - at % envelope.unit, [kind], near):
            return opener.locate(found.record, found.start)
        start = at + 1
    return None
