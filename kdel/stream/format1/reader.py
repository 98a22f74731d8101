"""Follows one stream of format 1 through the input: its records, the gaps between them, and where it ends.

The reader alternates between two modes. While each record directly follows the one before, it cuts the input into
batches by the guard bits and decodes those, on several cores if it may. When a record is not as expected, it uses
`resync` to find the next decodable record, reports the gap, and returns to batches.

Positions count bits of the input. Throughout, `due` is the slot of the record that should come next, and `at` is the
position at which that record should begin. A `Schedule` gives the order and the sizes of the records. It changes when a
record near the file's end reveals the file's length.
"""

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
from kdel.stream.format1.batch import Batch, count_edits, decode_batch, decode_span, has_spans, shape_of
from kdel.stream.format1.envelope import BOUNDARY, bits_between, envelope_for, find_starts, records_before
from kdel.stream.format1.record import Record, Schedule, slots_of
from kdel.stream.format1.resync import RecordDecoder, envelope_of, kind_of, lies_beyond
from kdel.stream.losses import Cause, EndLost, Extent, FramesLost, Loss, Reason

_AROUND = 2048
"""The number of extra bits that a batch includes at each end: more than any envelope's slack, and less than MARGIN."""
_STRETCH = 1 << 20
"""The number of bits that a long search for the next record covers in one step."""
_IS_FRAME = bytes([0] + [1] * 255)
"""A translation table from a record's row to 0 for a header and to 1 for a frame."""
_SHORTEST_STREAM = 560
"""Roughly the length of the shortest stream, in bits. If fewer bits than this precede a stream's first decodable
record, they are not taken for another stream, and are not reported as junk."""

_Events = Generator[Event | None, None, None]


class FrameDiagnosis:
    """The `Diagnosis` of format 1. It remembers the reasons for the latest gaps, in order to explain a loss."""

    def __init__(self) -> None:
        self._reasons = deque[tuple[int, Reason]](maxlen=4 * GROUP)

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        if isinstance(event, Gap):
            self._reasons.appendleft((event.slot.frames_before, event.reason))

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> Loss:
        """Returns the Loss for the frames from `first` to `last`, with the reason of the nearest gap at or before
        `first`."""
        earlier = (each for each in self._reasons if each[0] <= first)
        _, reason = max(earlier, key=lambda each: each[0], default=(0, Reason(Cause.MISSING)))
        return EndLost(first, reason, offset) if last is None else FramesLost(first, last, reason, offset, size)


class FrameReader:
    """Reads one stream of format 1, which is expected to begin at the position `at`, and yields its events.

    `header` is the header by which the stream was detected, which is either its first or a later one. It is None if the
    input holds copies of a stream that is already known; see `of_copies`.
    """

    def __init__(
        self,
        decoder: RecordDecoder,
        schedule: Schedule,
        order: BitOrder,
        options: ReadOptions,
        at: int,
        header: Found[Record] | None,
    ) -> None:
        self._decoder, self._buffer, self._options = decoder, decoder.buffer, options
        self.header = header
        self.position = header.start if header else 0
        """The position of the header by which the stream was detected."""
        settings = schedule.settings
        max_parity = settings.parity + 1 if settings.parity else 0  # the last group can have one more than the others
        self.begin = Begin(settings, settings, order, FrameDiagnosis(), max_parity)
        self._schedule = schedule
        self._at = at
        """The position from which to look for the next record, which should begin at the first 1 from there on."""
        self._due: Slot | None = FIRST_HEADER
        """The slot of the next record, or None after the stream's last record."""
        self._last: Found[Record] | None = None
        """The latest record that was read."""
        self._has_edits = False
        """Whether the stream has had damage other than deletions, so that a stray 1 between records is plausible."""
        self._follows_copies = header is None
        """Whether the input holds copies of the stream, so that any record may follow any other."""

    def events(self) -> _Events:
        """Yields the stream's events after `begin`, of which the last is an End, and None while it waits for input."""
        decode = partial(_decode, self._options.spans and has_spans(self.begin.settings))
        with Tasks(decode, self._options.jobs, self.begin.settings.threads) as self._tasks:
            yield from self._with_last_counts(self._read()) if self._options.count_edits else self._read()

    @classmethod
    def of_copies(cls, buffer: BitBuffer, settings: Settings, options: ReadOptions) -> _Events:
        """Returns the events of an input that holds copies of a known stream, which may begin, end and repeat
        anywhere."""
        return cls(RecordDecoder(buffer), Schedule(settings, None), buffer.bit_order, options, 0, None).events()

    def start_before(self, first: Found[Record]) -> tuple[int, int]:
        """Estimates where the stream began, given the `first` record that could be read.

        Returns that position, and the number of bits by which it may be off.
        """
        schedule, slot = first.record.schedule, first.record.slot
        if slot == FIRST_HEADER:
            return first.start, envelope_of(first.record).slack
        slack = envelope_of(first.record).slack * (records_before(schedule, slot).total() + 1)
        own = bits_between(schedule, FIRST_HEADER, slot)
        return first.start - own, max(slack, _SHORTEST_STREAM - own)

    def _read(self) -> _Events:
        """Yields the stream's events, alternating between batches and a search for the next decodable record."""
        buffer = self._buffer
        self._at = max(self._at, buffer.floor)
        if self.header and self.header.record.slot == FIRST_HEADER:
            yield from self._accept(Records([self.header]))
        while True:
            schedule = self._schedule
            yield from self._read_batches()
            if self._schedule != schedule and self._due:
                continue  # a record has revealed the file's length, so the batches start again with the right sizes
            if self._due is None and self._last and not self._follows_copies:
                envelope = envelope_of(self._last.record)
                yield End(self._at, strays_end=self._last.limit + envelope.missing + envelope.unit)
                return
            due = self._due or FIRST_HEADER
            if (at := (yield from buffer.skip_zeros(self._at))) is None:
                yield from (Gap(due, Reason(Cause.CUT_BEFORE)), End(None))
                return
            found = yield from self._next_record(max(at, buffer.floor), due)
            if found is None or (self._begins_another(found, due, at) and not self._follows_copies):
                yield from self._break_off(due, at, found)
                return
            search = partial(resync.walk_back, self._decoder, found, FIRST_HEADER if self._follows_copies else due, at)
            records = [*(yield from buffer.attempt(search, insists=False)), found]
            if self._last and self._last.record.slot == FIRST_HEADER and not self._follows_copies:
                # If a stream is cut short in its first frame, the first frame of the next stream has exactly the slot
                # that is due. Its chain hash differs from the header's, and its own header lies before it.
                is_foreign = (
                    records[0].record.slot == due and records[0].record.hash_before != self._last.record.hash_before
                )
                search = partial(resync.walk_back, self._decoder, records[0], FIRST_HEADER, at)
                if is_foreign and (earlier := (yield from buffer.attempt(search, insists=False))):
                    yield from self._break_off(due, at, earlier[0])
                    return
            if reason := _why_missing(due, at, records[0]):
                yield Gap(due, reason)
            for each in records:
                # `stop` differs from the codeword's nominal end only if the record had to be located by alignment.
                self._has_edits |= each.stop != each.start + envelope_of(each.record).body
                yield from self._accept(Records([each]))

    def _accept(self, records: Records) -> _Events:
        """Yields `records`, and advances the position and the due slot past the last of them.

        A record that is repeated or late advances only the position, unless the input holds copies of the stream.
        """
        yield records
        self._last = last = records.found[-1]
        self._at = last.stop
        self._buffer.release(last.start)
        if self._follows_copies or self._due is None or last.record.slot >= self._due:
            self._schedule, self._due = last.record.schedule, last.record.schedule.after(last.record.slot)

    def _read_batches(self) -> _Events:
        """Yields records for as long as each is the one that is due and begins where the guard bits say.

        It returns at once if no 1 follows within MARGIN bits, and leaves that long run of zeros to the caller.
        """
        buffer = self._buffer
        while self._due and buffer.find(ONE, self._at, min(buffer.end, self._at + MARGIN)) is None:
            if buffer.is_closed or buffer.end >= self._at + MARGIN:
                return
            yield None
        # A span does not say where its last record ends. If a span comes last, that record is decoded again.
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
        """Decodes batches from the position `start` on, until a record is not as expected or the stream ends.

        Yields Records, or a Span together with a batch of its last record, or None while it waits for input. The input
        is cut into batches ahead of the decoding, so that they can be decoded on several cores. The batches start with
        one record and double in size, so that little work is wasted on a stream that often loses synchronisation.
        """
        buffer, schedule, slot, size = self._buffer, self._schedule, self._due, 1
        # Whether the record at `start` has been tried on its own before it could be cut, and whether that succeeded.
        is_tried = is_read = False
        while True:
            # Waiting for a full batch only pays if there are several jobs and the input keeps coming.
            is_urgent = buffer.is_paused or self._tasks.jobs == 1
            is_cut = False  # whether enough input has arrived to cut a batch in this round
            if slot and start is not None:
                envelope = envelope_for(schedule, slot)
                wanted = start + (envelope.length + envelope.slack) * (1 if is_urgent else size) + len(BOUNDARY)
                if is_cut := buffer.is_closed or buffer.end >= wanted:
                    batch, slot, start = self._cut_batch(slot, start, 1 if is_read else size)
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
                is_tried, found = True, self._decoder.with_deletions(start, [kind_of(schedule, slot)], slot.frame)
                if found and found.record.slot == slot and found.record.schedule.settings == schedule.settings:
                    is_read = True
                    yield Records([found])
                    if found.record.schedule != schedule or self._due is None:
                        return
            # Batches find some records that resynchronisation misses. So at a pause, the reader leaves the batches only
            # if resynchronisation would find a record in the input so far.
            search = partial(resync.nearby_record, self._decoder, start, schedule, slot)
            if buffer.is_paused and not is_read and buffer.provisionally(search):
                return
            yield None

    def _cut_batch(self, slot: Slot, start: int, count: int) -> tuple[Batch, Slot | None, int | None]:
        """Makes a batch of up to `count` records that have arrived, of which the first has `slot` and begins at
        `start`.

        Returns the batch, and the slot and the position of the record after it. Both are None if no 1 follows the batch
        closely enough, and the slot is also None at the end of the stream.
        """
        buffer, schedule = self._buffer, self._schedule
        rows = schedule.rows_from(slot, count)
        if schedule.total is None:
            envelopes = [envelope_for(schedule, FIRST_HEADER), envelope_for(schedule, Slot(0, DATA))]
            kinds = rows.translate(_IS_FRAME)
        else:
            each = [envelope_for(schedule, other) for other in slots_of(rows, slot.frame)]
            envelopes = list(dict.fromkeys(each))
            kinds = bytes(map(envelopes.index, each))
        end = start + sum(kinds.count(i) * (e.length + e.slack) for i, e in enumerate(envelopes)) + len(BOUNDARY)
        if not buffer.is_closed:
            end = min(end, buffer.end)
        base = (start - _AROUND) // 8 * 8
        data = buffer.peek_bytes(base, end + _AROUND)
        shapes = tuple((e.body, e.length, e.slack) for e in envelopes)
        starts = find_starts(data, start - base, end - base, kinds, shapes, self._has_edits)
        count, last = len(starts) - 1, envelopes[kinds[len(starts) - 2]]
        if starts[-1] < 0 and buffer.end < base + starts[-2] + last.body - last.missing:
            count -= 1  # the input ends inside the last record
        batch = Batch(
            schedule, rows[:count], slot.frame, tuple(starts[: count + 1]), base, data, self._options.count_edits
        )
        if starts[-1] < 0:
            return batch, None, None
        return batch, schedule.after(schedule.later(slot, count - 1)), base + starts[-1]

    def _next_record(self, at: int, due: Slot) -> Generator[Searched | None, None, Found[Record] | None]:
        """Returns the first decodable record from `at` on, of this stream or of another, or None if the input ends
        first.

        The next few frames are searched thoroughly, and the input after them only at intact guard bits. During that
        long search it yields Searched to report its progress.
        """
        buffer, decoder = self._buffer, self._decoder
        if found := (yield from buffer.attempt(partial(resync.nearby_record, decoder, at, self._schedule, due))):
            return found
        limit = resync.end_of_nearby_search(at, self._schedule)
        search = resync.far_search(decoder, limit, self._schedule, due)
        while not found and buffer.clamp(limit + 1) > limit:
            yield Searched(limit - _STRETCH)
            buffer.release(limit - LOOK_BACK)
            found = yield from buffer.attempt(partial(search.first, limit := limit + _STRETCH))
        if found and found.record.slot < due:  # it may belong to the next stream, so look for that one's first header
            found = yield from buffer.attempt(partial(resync.back_to_first_header, decoder, found, at))
        return found

    def _begins_another(self, found: Found[Record], due: Slot, at: int) -> bool:
        """Returns whether the record `found` belongs to the next stream. The record `due` should have begun at `at`.

        That is so if it is an unexpected first header, if it has other settings, or if it is an earlier record that
        comes after all of this stream's data and some undecodable input.
        """
        slot = found.record.slot
        if (slot == FIRST_HEADER and due != FIRST_HEADER) or found.record.schedule.settings != self._schedule.settings:
            return True
        return self._schedule.is_past_data(due) and slot < due and lies_beyond(found, at)

    def _break_off(self, due: Slot, at: int, following: Found[Record] | None) -> Iterator[Gap | End]:
        """Yields the Gap and the End of a stream that breaks off at `at`, where the record `due` should have begun.

        `following` is the next decodable record, which belongs to another stream, or None if the input holds no more
        records.
        """
        schedule, envelope = self._schedule, envelope_for(self._schedule, due)
        stop = following.start if following else self._buffer.end
        is_short = stop - at < envelope.length - envelope.slack
        yield Gap(due, Reason(Cause.CUT_INSIDE if is_short else Cause.DAMAGED, schedule.settings.k))
        if self._last is None:
            # No record was read. The detector must go on after this stream's header, or it would find that header for
            # ever. It must not skip to `following`: the next stream's damaged header and first frames may lie before.
            resume = min(stop, self.header.stop) if self.header else stop
            yield End(max(resume, at + 1) if following else None)
            return
        # The detector searches the gap again: a stream of format 2, or one without its first header, may begin in it.
        remains_end = inf if schedule.total is None else at + bits_between(schedule, due, None)
        next_header = following if following and following.record.slot == FIRST_HEADER else None
        if following and not next_header:
            yield End(at, min(remains_end, stop))
        else:  # the rest of a systematic stream is skipped, because it shows its data, which may hold other streams
            skipped = int(min(remains_end, stop)) if schedule.settings.is_systematic else at
            yield End(min(skipped, stop), remains_end, envelope.slack, next_header=next_header)

    def _with_last_counts(self, events: _Events) -> _Events:
        """Yields `events`, and adds the count of edits that the last record of each batch lacks.

        That count depends on where the next record begins. So the record is held back until the next event or a pause,
        and is then yielded as a batch of its own.
        """
        buffer, held = self._buffer, None
        # A copy of the held record's bits, which the buffer may release, and the position up to which they are needed.
        bits, wanted = bitarray(), 0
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
                if event.edits:
                    yield Records(event.found[:-1], event.edits)
            else:
                yield event


def _decode(with_spans: bool, batch: Batch) -> tuple[tuple[Span, Batch] | None, Records, bool]:
    """Decodes one batch. With `with_spans`, as many records as possible at its start are decoded as one span.

    Returns three values. The first is the Span together with a batch of its last record, or None if there is no span.
    The other two are the result of `decode_batch` for the remaining records.
    """
    schedule, rows, first, count = batch.schedule, batch.rows, Slot(batch.frame, batch.rows[0]), 0
    if with_spans and schedule.total is None and len(rows) > 1:
        shape = shape_of(schedule.settings)
        count, *content = decode_span(shape, rows, batch.frame, batch.data, batch.starts, batch.count_edits)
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
    """Returns why the record `due` was not found at `at`, given the `first` record that could be read from there on.

    Returns None if there is no gap, because `first` begins at `at` and does not skip any slot.
    """
    schedule, slot, extent = first.record.schedule, first.record.slot, None
    if slot >= due and schedule.holds(due):
        records = (records_before(schedule, slot) - records_before(schedule, due)).total()
        indel = first.start - at - bits_between(schedule, due, slot)
        extent = Extent(records, indel, schedule.settings.unit, schedule.settings.scheme)
    if lies_beyond(first, at):
        return Reason(Cause.DAMAGED, schedule.settings.k, extent=extent)
    return Reason(Cause.REPLACED, schedule.settings.k, slot.name(), extent) if slot > due else None
