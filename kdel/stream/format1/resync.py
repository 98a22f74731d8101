"""Finds records again after the reader has lost its place, in time linear in what it skips.

A search goes forward to the first record that it can recognise and decode. That record says what came before it, so a
walk back then picks up the records that the search passed over.

Decodes one record at a given position.

A record's length and code depend on what it is, so each function is told which kinds of record to try. Frame numbers
wrap on the wire, and `near` is the frame around which the reader expects to be.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import UNIT_BITS, from_bytes, zeros
from kdel.codes.align import find_end
from kdel.stream.buffer import LOOK_BACK, ONE, Allowance, BitBuffer
from kdel.stream.events import DATA, FIRST_HEADER, Found, Slot
from kdel.stream.format1 import Settings
from kdel.stream.format1.envelope import (
    BOUNDARY,
    MIN_ZEROS,
    STRENGTHS,
    Envelope,
    bits_between,
    envelope_for,
    frame_envelope,
    header_envelope,
)
from kdel.stream.format1.record import Record, Schedule, unpack_frames, unpack_header

BRIEF_EFFORT = 10
"""The percentage of a full search within which nearly all records with k edits are found."""
_LONGEST_GUARD = 1024
_FUTILE_SEARCH = 8 << 15
"""The price of a full search that finds nothing, in bits of input."""


class Kind(NamedTuple):
    """What a record may be: a frame of a stream with these settings or, without settings, a beacon."""

    envelope: Envelope
    settings: Settings | None

    def unpack(self, messages: Sequence[bytes | None], near: int) -> list[Record | None]:
        """Returns the record of each message that passes its checksum."""
        contents = [message for message in messages if message is not None]
        if self.settings and contents:
            records = iter(unpack_frames(contents, self.settings, near))
        else:
            records = (unpack_header(content, near) for content in contents)
        return [None if message is None else next(records) for message in messages]

    def search(self, region: bitarray, near: int, effort: int) -> Record | None:
        """Returns the record in a region that reaches equally far past the record's two ends.

        The quick decoder for insertions and deletions comes first, and then `effort` percent of the full search.
        """
        codec, guards = self.envelope.codec, self.envelope.guards
        messages = chain([codec.realign(region, guards)], codec.candidates(region, guards, effort) if effort else ())
        return next(filter(None, (self.unpack([message], near)[0] for message in messages)), None)


def kind_of(schedule: Schedule, slot: Slot) -> Kind:
    return Kind(envelope_for(schedule, slot), None if slot.is_header else schedule.settings)


class RecordDecoder:
    """Decodes records from a buffer, and limits the work that the whole input spends on futile searches."""

    def __init__(self, buffer: BitBuffer) -> None:
        self.buffer = buffer
        self._allowance = Allowance(0, reserve=128 * _FUTILE_SEARCH)
        self._futile = dict[tuple[int, Kind], None]()
        """The latest searches that failed. When a caller starts again with more input, they are not paid for twice."""

    def any_header(self, start: int) -> Iterator[Kind]:
        """Yields every kind of beacon, those first whose leading ones are most like the ones at `start`."""
        first_zero = self.buffer.find(zeros(1), start, start + _LONGEST_GUARD)
        lead = _LONGEST_GUARD if first_zero is None else first_zero - start
        kinds = [(k, unit) for unit in ("bit", "byte") for k in STRENGTHS]
        for k, unit in sorted(kinds, key=lambda kind: abs((kind[0] + 1) * UNIT_BITS[kind[1]] - lead)):
            yield Kind(header_envelope(k, unit), None)

    def with_deletions(self, start: int, kinds: Iterable[Kind], near: int) -> Found[Record] | None:
        """Returns the record that begins exactly at `start` and has lost at most k units. This cannot miss."""
        for kind in kinds:
            envelope = kind.envelope
            stop = start + envelope.body
            if self.buffer.reaches(stop - envelope.missing - envelope.slack):
                window = self.buffer.cut(start + len(envelope.ones), stop - envelope.missing).tobytes()
                if record := kind.unpack(envelope.codec.recover_many([window]), near)[0]:
                    return Found(record, start, stop, start + envelope.length)
        return None

    def with_edits(self, start: int, kinds: Iterable[Kind], near: int) -> Found[Record] | None:
        """Searches near `start` for a record with edits of any kind. The work is bounded, and the search can miss."""
        for kind in kinds:
            envelope, is_paid_for = kind.envelope, self._allowance.permits(start)
            if (start, kind) in self._futile or not self.buffer.reaches(start + envelope.body - envelope.slack):
                continue
            is_whole = self.buffer.reaches(start + envelope.length + envelope.slack) or not self.buffer.is_provisional
            # If the first byte of the guard bits is not the record's own, its first 1 may lie inside that byte.
            for edge in dict.fromkeys((start - start % envelope.unit, start)):
                if record := kind.search(self._region(envelope, edge), near, 100 if is_paid_for else BRIEF_EFFORT):
                    return self.locate(record, edge)
            if is_whole:
                self._futile[start, kind] = None
                self._allowance.charge(start, _FUTILE_SEARCH * is_paid_for)
            if len(self._futile) > 1024:
                del self._futile[next(iter(self._futile))]
        return None

    def locate(self, record: Record, start: int) -> Found[Record]:
        return locate_in(self._region(envelope_of(record), start), record, start)

    def _region(self, envelope: Envelope, start: int) -> bitarray:
        return self.buffer.cut(start - envelope.slack, start + envelope.length + envelope.slack)


def envelope_of(record: Record) -> Envelope:
    return envelope_for(record.schedule, record.slot)


def bits_of(record: Record) -> bitarray:
    """Returns what was sent for a record."""
    return from_bytes(envelope_of(record).seal([record.pack()])[0])


def lies_beyond(found: Found[Record], position: int) -> bool:
    """Returns whether a record begins later than edits can explain, so that something else lies at `position`."""
    return found.start - position > envelope_of(found.record).slack


def locate_in(region: bitarray, record: Record, start: int) -> Found[Record]:
    """Finds where a record that is known to begin near `start` really begins and ends, by aligning what was sent.

    The region is the record's place, with the envelope's slack on both sides.
    """
    envelope, sent = envelope_of(record), bits_of(record)

    def overhang(pattern: bitarray, text: bitarray) -> int:
        """Returns how far the pattern ends after the place where it would end without edits."""
        fit = find_end(pattern, text, envelope.unit, envelope.most_edits, slack=2 * envelope.most_edits)
        return fit[1] - len(text) + envelope.slack if fit else 0

    first = start - overhang(sent[::-1], region[::-1])
    return Found(record, first, start + envelope.length + overhang(sent, region), first + envelope.length)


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
        opener: RecordDecoder,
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


def close_record(opener: RecordDecoder, at: int, schedule: Schedule, due: Slot) -> Found[Record] | None:
    """Returns the first record within a few frames from `at` that can be decoded, of this stream or of another."""
    kind, frame, close = kind_of(schedule, due), _full_frame(schedule), end_of_close_search(at, schedule)
    if found := opener.with_deletions(at, [kind], due.frame) or opener.with_edits(at, [kind], due.frame):
        return found
    if schedule.settings.is_systematic:
        # What is left of the damaged frame may hold whole streams as its data. So the stream's own records come first,
        # and above all a full frame, which is too long to lie inside another.
        own_frames = BoundarySearch(opener, at, lambda _: [frame], due.frame, with_edits=False, burst=_DENSE_BURST)
        if found := own_frames.first(close) or _look_closely(opener, at, close, schedule, due, own_only=True):
            return back_to_first_header(opener, found, at)
        if opener.buffer.is_provisional:
            return None
    found = _look_closely(opener, at, close, schedule, due, own_only=False)
    return back_to_first_header(opener, found, at) if found and found.record.slot < due else found


def end_of_close_search(at: int, schedule: Schedule) -> int:
    return at + _CLOSE_FRAMES * _full_frame(schedule).envelope.length


def far_search(opener: RecordDecoder, start: int, schedule: Schedule, due: Slot) -> BoundarySearch:
    """Returns a search for the stream's own kinds of record, and for the beacons of any other."""
    return BoundarySearch(opener, start, partial(_kinds_in, opener, schedule), due.frame)


def first_header(opener: RecordDecoder, start: int, stop: int, floor: int, with_edits: bool) -> Found[Record] | None:
    """Returns the first beacon next to a boundary between two positions, if it does not begin before `floor`."""
    return BoundarySearch(opener, start, opener.any_header, 0, with_edits, floor).first(stop)


def has_header(opener: RecordDecoder, is_start: bool) -> bool:
    """Returns whether a closed buffer holds a beacon. At an input's start, a header may lack its guard bits."""
    if (at := opener.buffer.find(ONE, 0, end := opener.buffer.end)) is None:
        return False
    found = opener.with_deletions(at, opener.any_header(at), 0) or first_header(opener, at, end, at, with_edits=True)
    return bool(found or (is_start and opener.with_edits(at, opener.any_header(at), 0)))


def enclosing_header(opener: RecordDecoder, inner: Found[Record]) -> Found[Record] | None:
    """Returns a beacon of a systematic stream that has lost its header, and in whose data `inner` lies."""
    kinds = [Kind(header_envelope(k, "bit"), None) for k in _SYSTEMATIC_STRENGTHS]
    search = BoundarySearch(opener, inner.stop, lambda _: kinds, 0, with_edits=False, burst=_DENSE_BURST)
    begun = set[Settings]()
    for found in search.up_to(inner.start + LOOK_BACK * 3 // 4):
        schedule, slot = found.record.schedule, found.record.slot
        # A full frame is too long to lie inside another, so a header before one begins a stream after `inner`.
        if slot == FIRST_HEADER and (at := opener.buffer.find(ONE, found.stop, found.limit + 1)) is not None:
            begun |= {schedule.settings} if opener.with_deletions(at, [_full_frame(schedule)], 0) else set()
        if schedule.settings in begun:
            continue
        # If `inner` came before that stream, a whole beacon more than the stream's own length would lie between.
        if schedule.settings.is_systematic and found.start - inner.start < bits_between(schedule, FIRST_HEADER, slot):
            return found
    return None


def walk_back(opener: RecordDecoder, anchor: Found[Record], earliest: Slot, floor: int) -> list[Found[Record]]:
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


def back_to_first_header(opener: RecordDecoder, found: Found[Record], floor: int) -> Found[Record]:
    """Returns the header of the record's stream if a walk back reaches it, and otherwise the record."""
    before = walk_back(opener, found, FIRST_HEADER, floor)
    return before[0] if before and before[0].record.slot == FIRST_HEADER else found


def _full_frame(schedule: Schedule) -> Kind:
    return Kind(frame_envelope(schedule.settings, schedule.settings.frame), schedule.settings)


def _kinds_in(opener: RecordDecoder, schedule: Schedule, edge: int) -> Iterator[Kind]:
    yield _full_frame(schedule)
    yield kind_of(schedule, FIRST_HEADER)
    if schedule.last_frame is not None:
        yield kind_of(schedule, Slot(schedule.last_frame, DATA))
    yield from opener.any_header(edge)


def _look_closely(
    opener: RecordDecoder, at: int, close: int, schedule: Schedule, due: Slot, own_only: bool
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


def _search_by_ones(opener: RecordDecoder, start: int, limit: int, kind: Kind, near: int) -> Found[Record] | None:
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
