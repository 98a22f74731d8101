"""Follows one stream of format 1 through the input: its records, the gaps between them, and where it ends.

The reader alternates between two modes. While each record directly follows the one before, it cuts the input into
*batches* of consecutive records and decodes those, on several cores if the options allow. When a record is not as
expected, it *resynchronises*: it uses `resync` to find the next decodable record, reports the gap, and returns to
batches.

Terms:

- A *stream* is an encoded file, and consists of *records*. A record is a *header*, which holds the stream's settings,
  or a *frame*, which holds data or parity. The *first header* begins the stream, and further headers repeat it. The
  input may hold several streams. The *detector* is the stage before this one, which finds a header and starts a reader
  for it.
- A record is sent as one codeword between *guard bits*, a run of 1 bits before it and a run of 0 bits after it. Its
  *envelope* gives its code, its guard bits and its length, and its *slack*: how many bits edits may shift its ends. An
  *edit* is an insertion or a deletion in the channel.
- A *slot* is a record's place in the order of its stream: a frame number, and a *row* that tells the kind of record. A
  `Schedule` gives the order and the sizes of the records. It changes when a record near the file's end reveals the
  file's length.
- Each record carries a *chain hash*, which is a hash of the file's data before it. The first header and frame 0 both
  carry a hash of frame 0.
- A stream is *systematic* if its data appears unchanged in its codewords.
- The input *pauses* when the sender is silent for a while, and is *closed* once it has ended.

The reader yields *events*. `Records` has decoded records. A `Span` has the joined data of a run of records that the C
extension has decoded in one call. A `Gap` says which record is missing and why, `Searched` reports the progress of a
long search, and `End` ends the stream. The generators here yield None when they must wait for more input.
`BitBuffer.attempt` runs a search, and runs it again with more input whenever it needs bits that have not arrived.

Positions count bits of the input. Throughout, `due` is the slot of the record that should come next, and `at` is the
position at which that record should begin.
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
"""The number of extra bits of input that a batch includes before its first record and after its last.

It is more than any envelope's slack. It is less than MARGIN, the number of bits that the buffer keeps before the
position up to which it was told to release its input.
"""
_STRETCH = 1 << 20
"""The number of bits that `_next_record` searches in one step, between two reports of its progress."""
_IS_FRAME = bytes([0] + [1] * 255)
"""A `bytes.translate` table that maps the row of a header to 0, and the row of any frame to 1.

It is used only far from the file's end, so it need not handle the row of the header that closes the stream.
"""
_SHORTEST_STREAM = 560
"""Roughly the length of the shortest possible stream, in bits.

If a stream's first header is lost, `FrameReader.start_before` estimates where the stream began, and gives a margin of
error. It makes the margin so wide that the stream may have begun at least this many bits before its first decodable
record. So input that is too short to be another stream counts as this stream's lost beginning.
"""

_Events = Generator[Event | None, None, None]


class FrameDiagnosis:
    """Remembers the reasons of the latest 400 `Gap` events, and uses them to explain why frames are lost.

    This is format 1's implementation of the protocol `events.Diagnosis`.
    """

    def __init__(self) -> None:
        self._reasons = deque[tuple[int, Reason]](maxlen=4 * GROUP)

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        if isinstance(event, Gap):
            self._reasons.appendleft((event.slot.frames_before, event.reason))

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> Loss:
        """Returns the Loss that describes the lost data frames from `first` to `last`, inclusive.

        Its reason is that of the nearest remembered gap at or before frame `first`, or just "is missing" if there is
        none. `last` is None if the stream breaks off and its length is unknown. The lost data belongs at byte `offset`
        of the output, and has at least `size` bytes. `ends_file` is not used.
        """
        earlier = (each for each in self._reasons if each[0] <= first)
        _, reason = max(earlier, key=lambda each: each[0], default=(0, Reason(Cause.MISSING)))
        return EndLost(first, reason, offset) if last is None else FramesLost(first, last, reason, offset, size)


class FrameReader:
    """Reads one stream of format 1, which is expected to begin at the position `at`, and yields its events.

    `header` is the header by which the stream was detected, which is either its first or a later one. It is None only
    for a reader that `of_copies` has made. `order` tells which bit of each input byte comes first.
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
        """The position of the header by which the stream was detected, or 0 if `header` is None."""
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
        """Whether resynchronisation has located any record by encoding it again and aligning that with the input.

        That is taken as a sign of damage other than deletions. `_cut_batch` normally takes the first 1 after a codeword
        as the start of the next record, but such damage can put a stray 1 there. So once this is set, and that 1 is not
        exactly where it is expected, `_cut_batch` prefers a place nearby that has 8 zeros followed by 9 ones.
        """
        self._follows_copies = header is None
        """Whether the reader was made by `of_copies`, so that any record of the stream may follow any other."""

    def events(self) -> _Events:
        """Yields the stream's events, of which the last is an End. It yields None whenever it must wait for input.

        The event that begins the stream is not among them. The caller finds it in the attribute `begin`.
        """
        decode = partial(_decode, self._options.spans and has_spans(self.begin.settings))
        with Tasks(decode, self._options.jobs, self.begin.settings.threads) as self._tasks:
            yield from self._with_last_counts(self._read()) if self._options.count_edits else self._read()

    @classmethod
    def of_copies(cls, buffer: BitBuffer, settings: Settings, options: ReadOptions) -> _Events:
        """Returns the events for all of `buffer`, which holds copies of one stream whose `settings` are already known.

        The copies may be incomplete, and each may begin and end anywhere in the stream. So a record that is out of
        order does not end the stream, and the reader goes on to the end of the input.
        """
        return cls(RecordDecoder(buffer), Schedule(settings, None), buffer.bit_order, options, 0, None).events()

    def start_before(self, first: Found[Record]) -> tuple[int, int]:
        """Estimates where the stream began, given `first`, the earliest of its records that could be read.

        Returns that position, and a margin of error in bits. The margin is the slack of `first`, once for each record
        up to and including `first`. If the first header is lost, the margin may be widened as _SHORTEST_STREAM
        describes.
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
                # that is due. But its chain hash differs from that of this header, and its own header lies before it.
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
                # A record that decoded in place has its `stop` at the nominal end of its codeword. A record that had to
                # be aligned with the input has it after the trailing guard bits.
                self._has_edits |= each.stop != each.start + envelope_of(each.record).body
                yield from self._accept(Records([each]))

    def _accept(self, records: Records) -> _Events:
        """Yields `records`, and sets `_at` to the `stop` of the last one, from where the next record is looked for.

        The due slot becomes the one after that record, and the reader adopts the record's schedule. Neither happens if
        the record's slot is earlier than the one that was due, unless the input holds copies of the stream.
        """
        yield records
        self._last = last = records.found[-1]
        self._at = last.stop
        self._buffer.release(last.start)
        if self._follows_copies or self._due is None or last.record.slot >= self._due:
            self._schedule, self._due = last.record.schedule, last.record.schedule.after(last.record.slot)

    def _read_batches(self) -> _Events:
        """Yields Records and Spans as long as each record is the one that is due and begins where the guard bits say.

        It returns without reading anything if the next MARGIN (4,096) bits are all 0, or if the input ends before the
        next 1. The caller then skips the zeros.
        """
        buffer = self._buffer
        while self._due and buffer.find(ONE, self._at, min(buffer.end, self._at + MARGIN)) is None:
            if buffer.is_closed or buffer.end >= self._at + MARGIN:
                return
            yield None
        # A Span does not say where its last record ends. So if the last event is a Span, `unlocated` is a batch of just
        # that record, which is decoded again below to find the position at which reading goes on.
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

        Each item that it yields is one of three things: Records; a pair of a Span and a batch that holds only the
        span's last record; or None, to wait for input. It yields nothing if `start` is None.

        The input is cut into batches ahead of the decoding, so that they can be decoded on several cores. The first
        batch has one record, and the size then doubles up to `settings.batch`. So little work is wasted on a stream
        that often needs resynchronisation.
        """
        buffer, schedule, slot, size = self._buffer, self._schedule, self._due, 1
        # A record can be cut into a batch only once the bits just after it have arrived. `is_tried` says that the
        # record at `start` has been tried on its own before then, and `is_read` says that this succeeded.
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
        """Makes a batch of up to `count` records from the input that has arrived.

        The first record has the slot `slot` and begins at the position `start`. Returns the batch, the slot of the
        record after it, and that record's position. Both of the latter are None if no 1 is found near the end of the
        batch's last record. The slot is also None if the batch ends the stream.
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
        """Searches from `at` on for a record of any stream, and returns it, or None if the input ends first.

        `resync.nearby_record` searches the length of three frames first. After that, records are looked for only where
        the guard bits between two records are intact. During that long search it yields Searched to report its
        progress.

        A record whose slot is earlier than `due` may belong to the next stream. The search then decodes backwards from
        it, record by record. If that leads to a first header, the header is returned instead.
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

        That is so in each of three cases:

        - `found` is a first header, although none is due.
        - `found` has other settings than this stream.
        - This stream has no data frames left, `found` has a slot before `due`, and it begins more than its slack after
          `at`.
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
            # No record was read. The detector must resume after this stream's header, or it would find the same header
            # again and again. It must not resume as late as `following`, because the next stream's damaged header and
            # first frames may lie before that.
            resume = min(stop, self.header.stop) if self.header else stop
            yield End(max(resume, at + 1) if following else None)
            return
        # The detector searches the input from `at` again, because a stream that this reader cannot recognise may begin
        # there: one of kdel's format 2, or one without its first header. Up to `remains_end`, unreadable input may be
        # the damaged rest of this stream.
        remains_end = inf if schedule.total is None else at + bits_between(schedule, due, None)
        next_header = following if following and following.record.slot == FIRST_HEADER else None
        if following and not next_header:
            yield End(at, min(remains_end, stop))
        else:  # the rest of a systematic stream is skipped, because it shows its data, which may hold other streams
            skipped = int(min(remains_end, stop)) if schedule.settings.is_systematic else at
            yield End(min(skipped, stop), remains_end, envelope.slack, next_header=next_header)

    def _with_last_counts(self, events: _Events) -> _Events:
        """Yields `events`, and supplies the number of edits in the last record of each Records event, which lacks it.

        That number depends on where the next record begins. So the last record is split off and held back until the
        next event, or until the input pauses. It is then yielded with its count, as a Records event of its own.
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
    """Decodes one batch. With `with_spans`, it first tries to decode the records at the batch's start as one Span.

    A Span is tried only if the batch has several records and the file's length is still unknown. Returns three values:

    1. A pair of the Span and a batch that holds only the span's last record, or None if there is no span.
    2. The Records that were decoded after the span, or from the batch's start if there is no span.
    3. Whether every record of the batch was decoded and was as expected.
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
    """Returns why the record `due` was not found at `at`. `first` is the earliest record that was read from there on.

    If `first` begins more than its slack after `at`, unreadable input lies between them, and the cause is DAMAGED.
    Otherwise, if the slot of `first` is later than `due`, it has come in place of that record, and the cause is
    REPLACED. In every other case there is no gap, and the result is None.
    """
    schedule, slot, extent = first.record.schedule, first.record.slot, None
    if slot >= due and schedule.holds(due):
        records = (records_before(schedule, slot) - records_before(schedule, due)).total()
        sent = bits_between(schedule, due, slot)
        extent = Extent(records, first.start - at - sent, schedule.settings.unit, schedule.settings.scheme, sent)
    if lies_beyond(first, at):
        return Reason(Cause.DAMAGED, schedule.settings.k, extent=extent)
    return Reason(Cause.REPLACED, schedule.settings.k, slot.name(), extent) if slot > due else None
