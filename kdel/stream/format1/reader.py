"""Follows one stream of format 1 through the input: its records, the gaps between them, and where it ends."""

from collections import deque
from collections.abc import Generator, Iterator
from functools import partial
from math import inf

from bitarray import bitarray

from kdel.bits import BitOrder
from kdel.io.workers import Tasks
from kdel.stream.buffer import LOOK_BACK, MARGIN, ONE, BitBuffer
from kdel.stream.events import (
    DATA,
    FIRST_HEADER,
    GROUP,
    HEADER,
    AnyRecord,
    Begin,
    End,
    Event,
    Found,
    Gap,
    ReadOptions,
    Records,
    Searched,
    Slot,
    Span,
    Unreadable,
)
from kdel.stream.format1 import Settings, resync
from kdel.stream.format1.batch import Batch, count_edits, decode_batch, has_spans, open_span, shape_of
from kdel.stream.format1.envelope import BOUNDARY, bits_between, envelope_for, find_starts, records_before
from kdel.stream.format1.record import Record, Schedule, slots_of
from kdel.stream.format1.resync import RecordDecoder, envelope_of, kind_of, lies_beyond
from kdel.stream.losses import Cause, EndLost, Extent, FramesLost, Loss, Reason

_AROUND = 2048
"""The bits on each side of a batch: more than any slack, and less than the buffer's margin."""
_STRETCH = 1 << 20
_IS_FRAME = bytes([0] + [1] * 255)
_SHORTEST_STREAM = 560
"""Fewer bits before a stream's first good record cannot be all that is left of another stream."""

_Events = Generator[Event | None, None, None]


class FrameDiagnosis:
    """Remembers why the latest frames were not read."""

    def __init__(self) -> None:
        self._reasons = deque[tuple[int, Reason]](maxlen=4 * GROUP)

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        if isinstance(event, Gap):
            self._reasons.appendleft((event.slot.frames_before, event.reason))

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> Loss:
        earlier = (each for each in self._reasons if each[0] <= first)
        _, reason = max(earlier, key=lambda each: each[0], default=(0, Reason(Cause.MISSING)))
        return EndLost(first, reason, offset) if last is None else FramesLost(first, last, reason, offset, size)


class FrameReader:
    """Reads the stream that should begin at the position `at`. `beacon` is its header, or else a later beacon."""

    def __init__(
        self,
        opener: RecordDecoder,
        schedule: Schedule,
        order: BitOrder,
        options: ReadOptions,
        at: int,
        header: Found[Record] | None,
    ) -> None:
        self._opener, self._buffer, self._options, settings = opener, opener.buffer, options, schedule.settings
        self.header, self.position = header, header.start if header else 0
        self.begin = Begin(settings, settings, order, FrameDiagnosis(), settings.parity and settings.parity + 1)
        self._schedule, self._at = schedule, at
        """The next record begins at the first 1 from `_at` on."""
        self._due: Slot | None = FIRST_HEADER
        self._last: Found[Record] | None = None
        self._has_edits = False
        """Whether the stream has had other damage than deletions, so that a stray 1 is to be expected."""
        self._follows_copies = header is None

    def events(self) -> _Events:
        decode = partial(_decode, self._options.spans and has_spans(self.begin.settings))
        with Tasks(decode, self._options.jobs, self.begin.settings.threads) as self._tasks:
            yield from self._with_last_counts(self._read()) if self._options.count_edits else self._read()

    @classmethod
    def of_copies(cls, buffer: BitBuffer, settings: Settings, options: ReadOptions) -> _Events:
        """Reads an input that holds copies of a known stream, which may begin, end and repeat anywhere."""
        return cls(RecordDecoder(buffer), Schedule(settings, None), buffer.bit_order, options, 0, None).events()

    def start_before(self, first: Found[Record]) -> tuple[int, int]:
        """Returns where the stream began, judging by the first record that was read, and the slack of that estimate."""
        schedule, slot = first.record.schedule, first.record.slot
        if slot == FIRST_HEADER:
            return first.start, envelope_of(first.record).slack
        slack = envelope_of(first.record).slack * (records_before(schedule, slot).total() + 1)
        own = bits_between(schedule, FIRST_HEADER, slot)
        return first.start - own, max(slack, _SHORTEST_STREAM - own)

    def _read(self) -> _Events:
        buffer = self._buffer
        self._at = max(self._at, buffer.floor)
        if self.header and self.header.record.slot == FIRST_HEADER:
            yield from self._accept(Records([self.header]))
        while True:
            schedule = self._schedule
            yield from self._read_batches()
            if self._schedule != schedule and self._due:
                continue  # the file's end has come into view, and the records are cut anew
            if self._due is None and self._last and not self._follows_copies:
                envelope = envelope_of(self._last.record)
                yield End(self._at, strays=self._last.limit + envelope.missing + envelope.unit)
                return
            due = self._due or FIRST_HEADER
            if (at := (yield from buffer.skip_zeros(self._at))) is None:
                yield from (Gap(due, Reason(Cause.CUT_BEFORE)), End(None))
                return
            found = yield from self._next_record(max(at, buffer.floor), due)
            if found is None or (self._begins_another(found, due, at) and not self._follows_copies):
                yield from self._cut_off(due, at, found)
                return
            search = partial(resync.walk_back, self._opener, found, FIRST_HEADER if self._follows_copies else due, at)
            records = [*(yield from buffer.attempt(search, insists=False)), found]
            if self._last and self._last.record.slot == FIRST_HEADER and not self._follows_copies:
                # If a stream is cut in its first frame, the first frame of the next one has just the slot that is due.
                is_foreign = (
                    records[0].record.slot == due and records[0].record.hash_before != self._last.record.hash_before
                )
                search = partial(resync.walk_back, self._opener, records[0], FIRST_HEADER, at)
                if is_foreign and (next_stream := (yield from buffer.attempt(search, insists=False))):
                    yield from self._cut_off(due, at, next_stream[0])
                    return
            if reason := _why_missing(due, at, records[0]):
                yield Gap(due, reason)
            for each in records:
                # Only a record that took a search ends elsewhere than its envelope says.
                self._has_edits |= each.stop != each.start + envelope_of(each.record).body
                yield from self._accept(Records([each]))

    def _accept(self, records: Records) -> _Events:
        """A record that is repeated or late moves the position, and leaves the slot that is due as it was."""
        yield records
        self._last = last = records.found[-1]
        self._at = last.stop
        self._buffer.release(last.start)
        if self._follows_copies or self._due is None or last.record.slot >= self._due:
            self._schedule, self._due = last.record.schedule, last.record.schedule.after(last.record.slot)

    def _read_batches(self) -> _Events:
        """Reads records for as long as each is the one that is due, and lies where the guard bits say."""
        buffer = self._buffer
        while self._due and buffer.find(ONE, self._at, min(buffer.end, self._at + MARGIN)) is None:
            if buffer.is_closed or buffer.end >= self._at + MARGIN:
                return
            yield None
        unlocated = None
        for event in self._decode_ahead(buffer.find(ONE, self._at, buffer.end)):
            if isinstance(event, Records):
                unlocated = None
                yield from self._accept(event)
            elif event:
                span, unlocated = event
                yield span
                self._due = self._schedule.after(span.last)
                buffer.release(unlocated.base + unlocated.starts[0])
            else:
                yield None
        self._tasks.discard()
        if unlocated:
            self._last = decode_batch(unlocated)[0].found[0]
            self._at = self._last.stop

    def _decode_ahead(self, start: int | None) -> Iterator[Records | tuple[Span, Batch] | None]:
        """The input is cut ahead of the decoding, so that batches can be decoded on several cores.

        They start small and double, so that little is wasted on a stream that keeps losing its place.
        """
        buffer, schedule, slot, size = self._buffer, self._schedule, self._due, 1
        is_tried = is_read = False
        while True:
            is_urgent, is_cut = buffer.is_paused or self._tasks.jobs == 1, False
            if slot and start is not None:
                envelope = envelope_for(schedule, slot)
                wanted = start + (envelope.length + envelope.slack) * (1 if is_urgent else size) + len(BOUNDARY)
                if is_cut := buffer.is_closed or buffer.end >= wanted:
                    batch, slot, start = self._cut(slot, start, 1 if is_read else size)
                    if batch.rows and not is_read:
                        self._tasks.add(batch)
                    size, is_tried, is_read = min(2 * size, schedule.settings.batch), False, False
            is_over = slot is None or start is None
            for span, records, is_as_expected in self._tasks.results(is_over or (is_urgent and not is_cut)):
                yield from filter(None, (span, records if records.found else None))
                if not is_as_expected:
                    return
            if slot is None or start is None:
                return
            if is_cut:
                continue
            if is_urgent and not is_tried and buffer.end >= start + envelope.body - envelope.missing:
                # A record with only deletions need not wait for the next one, which may be long in coming.
                is_tried, found = True, self._opener.with_deletions(start, [kind_of(schedule, slot)], slot.frame)
                if found and found.record.slot == slot and found.record.schedule.settings == schedule.settings:
                    is_read = True
                    yield Records([found])
                    if found.record.schedule != schedule or self._due is None:
                        return
            # A batch finds some records that the search for a lost place misses. So a pause ends the batches only if
            # that search has a record to give.
            search = partial(resync.close_record, self._opener, start, schedule, slot)
            if buffer.is_paused and not is_read and buffer.provisionally(search):
                return
            yield None

    def _cut(self, slot: Slot, start: int, count: int) -> tuple[Batch, Slot | None, int | None]:
        """Returns a batch of up to so many records that have arrived, and the slot and the start of the next record."""
        buffer, schedule = self._buffer, self._schedule
        rows = schedule.rows_from(slot, count)
        if schedule.total is None:
            envelopes, kinds = (
                [envelope_for(schedule, FIRST_HEADER), envelope_for(schedule, Slot(0, DATA))],
                rows.translate(_IS_FRAME),
            )
        else:
            each = [envelope_for(schedule, other) for other in slots_of(rows, slot.frame)]
            envelopes = list(dict.fromkeys(each))
            kinds = bytes(map(envelopes.index, each))
        end = start + sum(kinds.count(i) * (e.length + e.slack) for i, e in enumerate(envelopes)) + len(BOUNDARY)
        end, base = end if buffer.is_closed else min(end, buffer.end), (start - _AROUND) // 8 * 8
        data, shapes = buffer.peek_bytes(base, end + _AROUND), tuple((e.body, e.length, e.slack) for e in envelopes)
        starts = find_starts(data, start - base, end - base, kinds, shapes, self._has_edits)
        count, last = len(starts) - 1, envelopes[kinds[len(starts) - 2]]
        count -= (
            starts[-1] < 0 and buffer.end < base + starts[-2] + last.body - last.missing
        )  # the input ends inside it
        batch = Batch(
            schedule, rows[:count], slot.frame, tuple(starts[: count + 1]), base, data, self._options.count_edits
        )
        if starts[-1] < 0:
            return batch, None, None
        return batch, schedule.after(schedule.later(slot, count - 1)), base + starts[-1]

    def _next_record(self, at: int, due: Slot) -> Generator[Searched | None, None, Found[Record] | None]:
        """Returns the first record from `at` on that can be decoded, of this stream or of another."""
        buffer, opener = self._buffer, self._opener
        if found := (yield from buffer.attempt(partial(resync.close_record, opener, at, self._schedule, due))):
            return found
        limit = resync.end_of_close_search(at, self._schedule)
        search = resync.far_search(opener, limit, self._schedule, due)
        while not found and buffer.clamp(limit + 1) > limit:
            yield Searched(limit - _STRETCH)
            buffer.release(limit - LOOK_BACK)
            found = yield from buffer.attempt(partial(search.first, limit := limit + _STRETCH))
        if found and found.record.slot < due:  # it may be of the next stream, which its header would show
            found = yield from buffer.attempt(partial(resync.back_to_first_header, opener, found, at))
        return found

    def _begins_another(self, found: Found[Record], due: Slot, at: int) -> bool:
        """Returns whether a record that was found when `due` should have been at `at` is of the next stream."""
        slot = found.record.slot
        if (slot == FIRST_HEADER and due != FIRST_HEADER) or found.record.schedule.settings != self._schedule.settings:
            return True
        # After all the data and some damage, an earlier record is the next stream's, and not a repeat.
        return self._schedule.is_past_data(due) and slot < due and lies_beyond(found, at)

    def _cut_off(self, due: Slot, at: int, following: Found[Record] | None) -> Iterator[Gap | End]:
        """Ends a stream that stops short of `due`, because the input ends or `following` is of another stream."""
        schedule, envelope = self._schedule, envelope_for(self._schedule, due)
        stop = following.start if following else self._buffer.end
        is_short = stop - at < envelope.length - envelope.slack
        yield Gap(due, Reason(Cause.CUT_INSIDE if is_short else Cause.DAMAGED, schedule.settings.k))
        if self._last is None:  # to go back before this stream's beacon would find that beacon for ever
            # Between it and the following record may lie the damaged header of another stream, and its first frames.
            resume = min(stop, self.header.stop) if self.header else stop
            yield End(max(resume, at + 1) if following else None)
            return
        # The detector looks through the gap, since a stream without a header or of another format may begin in it.
        remains = inf if schedule.total is None else at + bits_between(schedule, due, None)
        next_stream = following if following and following.record.slot == FIRST_HEADER else None
        if following and not next_stream:
            yield End(at, min(remains, stop))
        else:  # the remains of a systematic stream show its data, which may hold streams
            skipped = int(min(remains, stop)) if schedule.settings.is_systematic else at
            yield End(min(skipped, stop), remains, envelope.slack, next_stream=next_stream)

    def _with_last_counts(self, events: _Events) -> _Events:
        """Holds the last record of each batch back until the next one shows where it ends, and counts its edits."""
        buffer, held, bits, wanted = self._buffer, None, bitarray(), 0
        for event in events:
            if held and isinstance(event, End):
                yield from buffer.wait_for(wanted)
            if held and held.start + len(bits) < min(wanted, buffer.end) and buffer.holds(held.start):
                bits = buffer.peek(held.start, min(wanted, buffer.end))
            if held and (event is not None or buffer.is_paused):
                next_start = event.found[0].start if isinstance(event, Records) else None
                next_start = event.start if isinstance(event, Span) else next_start
                yield Records([held], [count_edits(held, bits, next_start)])
                held = None
            if isinstance(event, Records):
                held = event.found[-1]
                wanted = held.limit + envelope_of(held.record).slack
                bits = buffer.peek(held.start, max(held.start, min(wanted, buffer.end)))
                yield from [Records(event.found[:-1], event.edits)] * bool(event.edits)
            else:
                yield event


def _decode(with_spans: bool, batch: Batch) -> tuple[tuple[Span, Batch] | None, Records, bool]:
    """Returns a span of the first records and a batch of its last one, and what `decode_batch` gives for the rest."""
    schedule, rows, first, count = batch.schedule, batch.rows, Slot(batch.frame, batch.rows[0]), 0
    if with_spans and schedule.total is None and len(rows) > 1:
        shape = shape_of(schedule.settings)
        count, *content = open_span(shape, rows, batch.frame, batch.data, batch.starts, batch.count_edits)
    if not count:
        return None, *decode_batch(batch)
    last, headers, own = schedule.later(first, count - 1), rows.count(HEADER, 0, count), batch.part(0, count)
    span = Span(
        batch.base + batch.starts[0],
        first,
        last,
        count,
        headers,
        content[0],
        content[1],
        content[2],
        lambda: decode_batch(own)[0],
    )
    rest = decode_batch(batch.part(count, len(rows))) if count < len(rows) else (Records([]), True)
    return (span, batch.part(count - 1, count)), *rest


def _why_missing(due: Slot, at: int, first: Found[Record]) -> Reason | None:
    """`first` is the first record that could be read from `at` on. Returns None if nothing lay in its way."""
    schedule, slot, extent = first.record.schedule, first.record.slot, None
    if slot >= due and schedule.holds(due):
        records = (records_before(schedule, slot) - records_before(schedule, due)).total()
        indel = first.start - at - bits_between(schedule, due, slot)
        extent = Extent(records, indel, schedule.settings.unit, schedule.settings.scheme)
    if lies_beyond(first, at):
        return Reason(Cause.DAMAGED, schedule.settings.k, extent=extent)
    return Reason(Cause.REPLACED, schedule.settings.k, slot.name(), extent) if slot > due else None
