"""Resynchronisation: finds records of format 1 again after damage, in time linear in the input that is skipped.

A search goes forward to the first record that it can recognise and decode. That record tells which records came before
it, so `walk_back` can then pick up those that the search passed over. `RecordDecoder` decodes one record at a given
position, `BoundarySearch` chooses the positions to try, and the functions after it are the searches that the reader and
the detector use. All of them may raise NeedBits, and are run through `BitBuffer.attempt`.

Positions count bits of the input. These terms and arguments recur:

- A boundary is a position at which the guard bits between two records are intact: zeros followed by ones.
- A record's length and code depend on what it is, so each search is told which `Kind`s of record to try.
- `due` is the slot of the record that should come next, and `at` is the position at which that record should begin.
- `near_frame` is roughly the frame number that is expected. Frame numbers are sent modulo 2^32, and are restored to be
  close to it.
- A stream is systematic if its data appears unchanged in its codewords. A kdel stream that is stored as the data of
  such a stream looks like a stream of its own.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import UNIT_BITS, from_bytes, zeros
from kdel.codes.align import find_end
from kdel.stream.buffer import LOOK_BACK, ONE, BitBuffer, WorkBudget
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
"""The percentage of a full search's work within which nearly all records with k edits are found."""
_LONGEST_GUARD = 1024
"""The most leading ones that are counted in order to guess the kind of a header. No header has this many."""
_FAILED_SEARCH_PRICE = 8 << 15
"""The price of a full search for one record that finds nothing, in bits of input (32 KiB). See `WorkBudget`."""
_QUICK_TRY_PRICE, _SLOW_TRY_PRICE = 8 << 10, 8 << 18
"""The prices, in bits of input, of trying one boundary for a record with only deletions and for one with any edits."""
_NEARBY_FRAMES = 3
"""The length of the nearby search, in frames. One hole damages at most the frames at its two ends, so the next good
record begins within this distance."""
_LIKELY_KINDS = 3
"""The number of kinds of record that the slow try at a boundary considers. Within a stream these are a full frame, a
header and the last frame."""
_GUARD_TRIES = 512
"""The most runs of ones that `_search_by_ones` tries. Random bits look like a record's leading ones once in 128 bytes,
so this is enough for three frames of the default size."""
_BURST, _DENSE_BURST = 256, 8192
"""The number of boundaries that a search tries before its work budget slows it down. The first is for junk, and the
second for the data of a systematic stream, which may consist of many tiny streams."""
_SYSTEMATIC_STRENGTHS = (2, 4)
"""The values of k that the headers of the systematic schemes, vt and sima-bruck, can have."""


class Kind(NamedTuple):
    """A kind of record to try: a frame of a stream with these `settings`, or a header if `settings` is None."""

    envelope: Envelope
    settings: Settings | None

    def unpack(self, messages: Sequence[bytes | None], near_frame: int) -> list[Record | None]:
        """Returns the record in each decoded message, or None where the message is None or fails its checksum."""
        contents = [message for message in messages if message is not None]
        if self.settings and contents:
            records = iter(unpack_frames(contents, self.settings, near_frame))
        else:
            records = (unpack_header(content, near_frame) for content in contents)
        return [None if message is None else next(records) for message in messages]

    def search(self, region: bitarray, near_frame: int, effort: int) -> Record | None:
        """Decodes a record of this kind with edits of any type, or returns None.

        `region` is the bits in which the record is expected, with an equal number of extra bits at both ends. The quick
        decoder for insertions and deletions is tried first, and then `effort` percent of the full search.
        """
        codec, guards = self.envelope.codec, self.envelope.guards
        messages = chain([codec.realign(region, guards)], codec.candidates(region, guards, effort) if effort else ())
        return next(filter(None, (self.unpack([message], near_frame)[0] for message in messages)), None)


def kind_of(schedule: Schedule, slot: Slot) -> Kind:
    """Returns the kind of the record that belongs in `slot`."""
    return Kind(envelope_for(schedule, slot), None if slot.is_header else schedule.settings)


class RecordDecoder:
    """Decodes single records at given positions of a buffer, and limits the total work spent on failed searches."""

    def __init__(self, buffer: BitBuffer) -> None:
        self.buffer = buffer
        self._budget = WorkBudget(0, reserve=128 * _FAILED_SEARCH_PRICE)
        self._failed = dict[tuple[int, Kind], None]()
        """The start and the kind of the latest failed searches, as an ordered set. When a caller runs again with more
        input, these searches are neither repeated nor charged twice."""

    def any_header(self, start: int) -> Iterator[Kind]:
        """Yields every kind of header, ordered by how well its number of leading ones matches the run of ones at
        `start`."""
        first_zero = self.buffer.find(zeros(1), start, start + _LONGEST_GUARD)
        lead = _LONGEST_GUARD if first_zero is None else first_zero - start
        kinds = [(k, unit) for unit in ("bit", "byte") for k in STRENGTHS]
        for k, unit in sorted(kinds, key=lambda kind: abs((kind[0] + 1) * UNIT_BITS[kind[1]] - lead)):
            yield Kind(header_envelope(k, unit), None)

    def with_deletions(self, start: int, kinds: Iterable[Kind], near_frame: int) -> Found[Record] | None:
        """Returns the record of one of the `kinds` that begins exactly at `start`, or None.

        A record that has lost at most k units and has no other damage is always found.
        """
        for kind in kinds:
            envelope = kind.envelope
            stop = start + envelope.body
            if self.buffer.reaches(stop - envelope.missing - envelope.slack):
                window = self.buffer.cut(start + len(envelope.ones), stop - envelope.missing).tobytes()
                if record := kind.unpack(envelope.codec.recover_many([window]), near_frame)[0]:
                    return Found(record, start, stop, start + envelope.length)
        return None

    def with_edits(self, start: int, kinds: Iterable[Kind], near_frame: int) -> Found[Record] | None:
        """Returns a record of one of the `kinds` that begins close to `start` and has edits of any type, or None.

        The work is bounded, so the search can miss a record. While failed searches have used up the work budget, only
        BRIEF_EFFORT percent of the full search is made.
        """
        for kind in kinds:
            envelope, has_budget = kind.envelope, self._budget.permits(start)
            if (start, kind) in self._failed or not self.buffer.reaches(start + envelope.body - envelope.slack):
                continue
            # A failure is not final if the search ran during a pause, before all of the record's bits had arrived.
            is_final = self.buffer.reaches(start + envelope.length + envelope.slack) or not self.buffer.is_provisional
            # In a stream of bytes whose first guard byte is damaged, the first 1 may lie inside that byte.
            for edge in dict.fromkeys((start - start % envelope.unit, start)):
                if record := kind.search(self._region(envelope, edge), near_frame, 100 if has_budget else BRIEF_EFFORT):
                    return self.locate(record, edge)
            if is_final:
                self._failed[start, kind] = None
                self._budget.charge(start, _FAILED_SEARCH_PRICE if has_budget else 0)
            if len(self._failed) > 1024:
                del self._failed[next(iter(self._failed))]
        return None

    def locate(self, record: Record, start: int) -> Found[Record]:
        """Returns the exact position of a decoded record that is known to begin close to `start`."""
        return locate_in(self._region(envelope_of(record), start), record, start)

    def _region(self, envelope: Envelope, start: int) -> bitarray:
        """Returns the bits of a record that begins at `start`, with the envelope's slack at both ends."""
        return self.buffer.cut(start - envelope.slack, start + envelope.length + envelope.slack)


def envelope_of(record: Record) -> Envelope:
    return envelope_for(record.schedule, record.slot)


def bits_of(record: Record) -> bitarray:
    """Returns the bits that were sent for a record, by encoding it again."""
    return from_bytes(envelope_of(record).encode([record.pack()])[0])


def lies_beyond(found: Found[Record], position: int) -> bool:
    """Returns whether `found` begins further after `position` than edits can explain, so that something lies
    between."""
    return found.start - position > envelope_of(found.record).slack


def locate_in(region: bitarray, record: Record, start: int) -> Found[Record]:
    """Returns the exact position of a decoded `record`, by encoding it again and aligning that with the received bits.

    The record is known to begin close to the position `start`. `region` is the input from `start` for the length of the
    record, with the envelope's slack at both ends.
    """
    envelope, sent = envelope_of(record), bits_of(record)

    def overhang(pattern: bitarray, text: bitarray) -> int:
        """Returns how many bits later `pattern` ends in `text` than it would without edits, or 0 if it does not fit."""
        fit = find_end(pattern, text, envelope.unit, envelope.most_edits, slack=2 * envelope.most_edits)
        return fit[1] - len(text) + envelope.slack if fit else 0

    first = start - overhang(sent[::-1], region[::-1])
    return Found(record, first, start + envelope.length + overhang(sent, region), first + envelope.length)


class BoundarySearch:
    """Searches for records at the boundaries from `start` on. The search can be resumed with a later limit.

    - `kinds` returns the kinds of record to try at a given position, the likeliest first.
    - `with_edits` allows the slow search for records with insertions or flips. Otherwise only deletions are corrected.
    - With a `floor`, the search also finds records that end at a boundary, if they begin at or after that position.
    - `burst` is the number of boundaries that may be tried in quick succession. After that only one is tried in each
      KiB, which keeps the time linear on any input.
    """

    def __init__(
        self,
        decoder: RecordDecoder,
        start: int,
        kinds: Callable[[int], Iterable[Kind]],
        near_frame: int,
        with_edits: bool = True,
        floor: int | None = None,
        burst: int = _BURST,
    ) -> None:
        self._decoder, self._kinds, self._near_frame, self._with_edits, self._floor = (
            decoder,
            kinds,
            near_frame,
            with_edits,
            floor,
        )
        self._quick, self._slow = WorkBudget(start, burst * _QUICK_TRY_PRICE), WorkBudget(start, 16 * _SLOW_TRY_PRICE)
        self._at = max(start, decoder.buffer.floor) - MIN_ZEROS

    def up_to(self, limit: int) -> Iterator[Found[Record]]:
        """Yields the records at the boundaries before the position `limit`, going on from where the last call stopped.

        The search's position is saved only when the result at a boundary is final. A call that is interrupted by
        NeedBits, or that runs provisionally during a pause, can therefore be repeated.
        """
        decoder, at, quick, slow = self._decoder, self._at, copy(self._quick), copy(self._slow)
        while (boundary := decoder.buffer.find(BOUNDARY, at, limit)) is not None:
            edge = boundary + MIN_ZEROS
            found = self._ending_at(edge) or decoder.with_deletions(edge, self._kinds(edge), self._near_frame)
            if found is None and self._with_edits and slow.permits(edge):
                slow.charge(edge, _SLOW_TRY_PRICE)
                found = decoder.with_edits(edge, islice(self._kinds(edge), _LIKELY_KINDS), self._near_frame)
            if found:
                yield found
            at = quick.charge(edge, _QUICK_TRY_PRICE)
            if not decoder.buffer.is_provisional:
                self._at, self._quick, self._slow = at, copy(quick), copy(slow)
        if not decoder.buffer.is_provisional:
            self._at = max(at, limit)

    def first(self, limit: int) -> Found[Record] | None:
        """Returns the next record at a boundary before the position `limit`, or None."""
        return next(self.up_to(limit), None)

    def _ending_at(self, edge: int) -> Found[Record] | None:
        """Returns the record that ends at the boundary `edge`, or None. Always returns None if the search has no
        `floor`.

        This finds a tiny stream that follows junk, whose only boundary is the one at the end of its first header.
        """
        decoder, buffer = self._decoder, self._decoder.buffer
        for kind in () if self._floor is None else self._kinds(edge):
            start = edge - kind.envelope.length + kind.envelope.missing
            is_held = start >= (self._floor or 0) and buffer.holds(start - kind.envelope.slack)
            # Wherever up to k units were lost, the bit at `start` is one of the leading ones. Testing it is cheap.
            if is_held and buffer.cut(start, start + 1).any() and (found := decoder.with_deletions(start, [kind], 0)):
                return decoder.locate(found.record, start)
        return None


def nearby_record(decoder: RecordDecoder, at: int, schedule: Schedule, due: Slot) -> Found[Record] | None:
    """Returns the first decodable record within a few frames from `at`, of this stream or of another, or None.

    `schedule` is that of the current stream, whose record `due` should have begun at `at`, and is tried there first. If
    the record that is found may belong to another stream, and walking back reaches that stream's first header, the
    header is returned instead.
    """
    kind, frame, limit = kind_of(schedule, due), _full_frame(schedule), end_of_nearby_search(at, schedule)
    if found := decoder.with_deletions(at, [kind], due.frame) or decoder.with_edits(at, [kind], due.frame):
        return found
    if schedule.settings.is_systematic:
        # The damaged frame's data may hold whole streams. So the stream's own records are looked for first, and above
        # all a full frame, which is too long to lie inside another frame.
        own_frames = BoundarySearch(decoder, at, lambda _: [frame], due.frame, with_edits=False, burst=_DENSE_BURST)
        if found := own_frames.first(limit) or _search_nearby(decoder, at, limit, schedule, due, own_only=True):
            return back_to_first_header(decoder, found, at)
        if decoder.buffer.is_provisional:  # one of the stream's own records may still arrive
            return None
    found = _search_nearby(decoder, at, limit, schedule, due, own_only=False)
    return back_to_first_header(decoder, found, at) if found and found.record.slot < due else found


def end_of_nearby_search(at: int, schedule: Schedule) -> int:
    """Returns the position at which the search of `nearby_record` from `at` ends."""
    return at + _NEARBY_FRAMES * _full_frame(schedule).envelope.length


def far_search(decoder: RecordDecoder, start: int, schedule: Schedule, due: Slot) -> BoundarySearch:
    """Returns a search from `start` on for any record of the stream with this `schedule`, and for the headers of
    others."""
    return BoundarySearch(decoder, start, partial(_kinds_in, decoder, schedule), due.frame)


def earliest_header(
    decoder: RecordDecoder, start: int, stop: int, floor: int, with_edits: bool
) -> Found[Record] | None:
    """Returns the earliest header that begins or ends at a boundary between `start` and `stop`, or None.

    It need not be the first header of its stream. A header that ends at a boundary must not begin before the position
    `floor`. `with_edits` allows the slow search for headers with insertions or flips.
    """
    return BoundarySearch(decoder, start, decoder.any_header, 0, with_edits, floor).first(stop)


def has_header(decoder: RecordDecoder, is_start: bool) -> bool:
    """Returns whether the decoder's buffer, which must be closed, holds a decodable header.

    `is_start` says that the buffer begins at the start of the input. A header there has no boundary before it, so the
    slow search for a damaged header is also made at the first 1.
    """
    if (at := decoder.buffer.find(ONE, 0, end := decoder.buffer.end)) is None:
        return False
    found = decoder.with_deletions(at, decoder.any_header(at), 0) or earliest_header(
        decoder, at, end, at, with_edits=True
    )
    return bool(found or (is_start and decoder.with_edits(at, decoder.any_header(at), 0)))


def enclosing_header(decoder: RecordDecoder, inner: Found[Record]) -> Found[Record] | None:
    """Checks whether the header `inner` is really part of the data of a systematic stream whose first header is lost.

    Returns a later header of that outer stream, or None if there is none within three quarters of LOOK_BACK.
    """
    kinds = [Kind(header_envelope(k, "bit"), None) for k in _SYSTEMATIC_STRENGTHS]
    search = BoundarySearch(decoder, inner.stop, lambda _: kinds, 0, with_edits=False, burst=_DENSE_BURST)
    begun = set[Settings]()  # the settings of streams that are known to begin after `inner`
    for found in search.up_to(inner.start + LOOK_BACK * 3 // 4):
        schedule, slot = found.record.schedule, found.record.slot
        # A full frame is too long to lie inside another. So a first header that is followed by one begins a new stream.
        if slot == FIRST_HEADER and (at := decoder.buffer.find(ONE, found.stop, found.limit + 1)) is not None:
            is_followed_by_frame = decoder.with_deletions(at, [_full_frame(schedule)], 0) is not None
            if is_followed_by_frame:
                begun.add(schedule.settings)
        if schedule.settings in begun:
            continue
        # The header's slot tells how many bits its stream has sent before it. `inner` lies inside that stream if it is
        # closer than that. If it preceded the stream, it would be further away by at least its own length.
        if schedule.settings.is_systematic and found.start - inner.start < bits_between(schedule, FIRST_HEADER, slot):
            return found
    return None


def walk_back(decoder: RecordDecoder, anchor: Found[Record], earliest: Slot, floor: int) -> list[Found[Record]]:
    """Decodes backwards from the record `anchor`, and returns the records directly before it, in the order of the
    stream.

    The walk goes back no further than the slot `earliest` and roughly the position `floor`, and stops at the first
    record that cannot be decoded. A forward search may have passed over these records because their guard bits were
    damaged, their length was unknown, or its work budget was used up.
    """
    schedule, found = anchor.record.schedule, [anchor]
    while (slot := schedule.before(found[-1].record.slot)) is not None and slot >= earliest:
        kind = kind_of(schedule, slot)
        envelope = kind.envelope
        start = found[-1].start - envelope.length
        if start + envelope.length // 2 < floor or not decoder.buffer.holds(start - envelope.slack):
            break
        # A record with up to k deletions can be decoded from its end, by treating it as exactly k units short.
        earlier = decoder.with_deletions(start + envelope.missing, [kind], slot.frame)
        earlier = earlier or decoder.with_edits(start, [kind], slot.frame)
        if earlier is None or earlier.record.slot != slot:
            break
        found.append(decoder.locate(earlier.record, start))
    return found[:0:-1]


def back_to_first_header(decoder: RecordDecoder, found: Found[Record], floor: int) -> Found[Record]:
    """Returns the first header of the stream of `found`, if walking back reaches it, and otherwise `found` itself.

    The walk stops at the position `floor`.
    """
    before = walk_back(decoder, found, FIRST_HEADER, floor)
    return before[0] if before and before[0].record.slot == FIRST_HEADER else found


def _full_frame(schedule: Schedule) -> Kind:
    """Returns the kind of a full data or parity frame of the stream."""
    return Kind(frame_envelope(schedule.settings, schedule.settings.frame), schedule.settings)


def _kinds_in(decoder: RecordDecoder, schedule: Schedule, edge: int) -> Iterator[Kind]:
    """Yields the kinds of record to try at the position `edge` in a known stream, the likeliest first.

    These are a full frame, the stream's header, its last frame if that length is known, and then a header of any
    stream.
    """
    yield _full_frame(schedule)
    yield kind_of(schedule, FIRST_HEADER)
    if schedule.last_frame is not None:
        yield kind_of(schedule, Slot(schedule.last_frame, DATA))
    yield from decoder.any_header(edge)


def _search_nearby(
    decoder: RecordDecoder, at: int, limit: int, schedule: Schedule, due: Slot, own_only: bool
) -> Found[Record] | None:
    """Returns the first decodable record from `at` up to the position `limit`, or None.

    Besides the records at boundaries, it finds a full frame that has its leading ones but has lost the zeros before
    them. With `own_only`, a record counts only if it agrees with `schedule` and is not earlier than the slot `due`.
    """

    def is_acceptable(found: Found[Record]) -> bool:
        claimed = found.record.schedule
        agrees = claimed.settings == schedule.settings and schedule.total in (None, claimed.total)
        return not own_only or (agrees and found.record.slot >= due)

    frame, kinds = _full_frame(schedule), partial(_kinds_in, decoder, schedule)
    search = BoundarySearch(decoder, at, kinds, due.frame, burst=_DENSE_BURST if own_only else _BURST)
    found = next(filter(is_acceptable, search.up_to(limit)), None)
    earlier = _search_by_ones(decoder, at, found.start - frame.envelope.body if found else limit, frame, due.frame)
    return earlier if earlier and is_acceptable(earlier) else found


def _search_by_ones(
    decoder: RecordDecoder, start: int, limit: int, kind: Kind, near_frame: int
) -> Found[Record] | None:
    """Returns the first record of this `kind` from `start` to `limit` that has intact leading ones, or None.

    Only deletions are corrected. Random bits often look like leading ones, so at most _GUARD_TRIES positions are tried.
    """
    envelope = kind.envelope
    for _ in range(_GUARD_TRIES):
        at = decoder.buffer.find(envelope.ones + zeros(1), start, limit)
        if at is None or not decoder.buffer.reaches(at + envelope.body - envelope.missing):
            return None
        if found := decoder.with_deletions(at - at % envelope.unit, [kind], near_frame):
            return decoder.locate(found.record, found.start)
        start = at + 1
    return None
