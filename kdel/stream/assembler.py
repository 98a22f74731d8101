"""Puts the records of each stream in order, rebuilds missing frames from parity, and reports every byte that is lost.

The input is a sequence of events from a reader, which has decoded the records. kdel has two stream formats, 1 and 2,
and this module serves both. The terms are:

- A record is one codeword with a checksum, and holds data, parity or a header that describes the stream. "Frame" here
  means a data record, which format 2 calls a data packet.
- A group is 100 consecutive frames, or fewer at the end of the stream, and is followed by its parity records. A frame's
  shard is the part of it that parity covers.
- A slot is a record's place in the order of its stream: a frame number and a `row`, which is the kind of record.
- A Span is a run of consecutive records that the reader has checked and joined into one event.
- A gap is a record that could not be read or used. It costs no data if it is a header or parity, or can be rebuilt.
- A Loss describes data that cannot be recovered, or another fault that the caller must be told of. The stream's
  diagnosis is an object that watches the records and gaps, in order to explain a loss.
- A live stream is one of format 2 that sends its data as it arrives, in packets of any size.
- A chain hash is a hash of the stream's data up to some record. Frames carry one, except in a live stream. Data is
  passed on only while the chain hashes agree, so a record that was dropped, swapped, rebuilt wrongly or taken from
  another stream is detected although its own checksum is valid.
- A record is foreign if its chain hash disagrees with the data before it.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from kdel.codes.algebra import rebuild
from kdel.stream.events import (
    DATA,
    FIRST_HEADER,
    FIRST_PARITY,
    GROUP,
    AnyRecord,
    Begin,
    End,
    Event,
    Gap,
    Records,
    Slot,
    Span,
    Unreadable,
)
from kdel.stream.losses import Cause, Loss, Misplaced, Reason
from kdel.stream.statistics import Statistics

Piece = bytes | Loss
"""A part of the output: either data, or the description of a loss."""


def assemble(
    events: Iterable[Event | None], statistics: Statistics, never_waits: bool = False
) -> Iterator[Piece | None]:
    """Yields the data of the streams in `events`, with a Loss in the place of each part that cannot be recovered.

    It also updates `statistics`. A Loss among the events is passed through, and so is a None, which means "waiting for
    input". With `never_waits`, a missing frame is given up as soon as a later frame or header arrives, so that no data
    is held back to wait for parity.
    """
    for event in events:
        if isinstance(event, Begin):
            statistics.begin(event)
            stream = _Assembler(event, statistics, never_waits)
        elif isinstance(event, Records):
            statistics.count(event)
            yield from stream.add_all(event)
        elif isinstance(event, Span):
            statistics.frames += event.records - event.headers
            yield from stream.add_span(event)
        elif isinstance(event, Gap | Unreadable):
            stream.note(event)
        elif isinstance(event, End):
            yield from stream.finish()
        elif event is None or isinstance(event, Loss):
            yield event


class _PassedFrame(NamedTuple):
    """A frame that was output as part of a Span. Only its shard is kept, in case another frame of its group must be
    rebuilt."""

    shard: bytes


class _Assembler:
    """Assembles one stream. The frames after a missing one are held back until parity has rebuilt the missing frame, or
    until that has become impossible."""

    def __init__(self, begin: Begin, statistics: Statistics, never_waits: bool) -> None:
        self._settings, self._diagnosis, self._statistics = begin.settings, begin.diagnosis, statistics
        self._max_parity, self._never_waits = begin.max_parity, never_waits
        self._group_size = GROUP if self._max_parity else 1
        self._group_start = 0
        """The number of the first frame of the current group. If the stream has no parity, each frame is treated as a
        group of its own."""
        self._next_frame = 0
        """The number of the next frame to output. All earlier frames have been passed on or reported as lost."""
        self._held = dict[int, Any]()
        """The current group's frames by number, including those already passed on, since a rebuild needs them all."""
        self._parity = dict[int, AnyRecord]()
        """The current group's parity records, by their index within the group's parity."""
        self._rebuilt = set[int]()
        """The numbers of the held frames that were rebuilt from parity and have not been passed on yet."""
        self._hashes = {0: begin.first_hash} if begin.first_hash else {}
        """Maps a frame's number to the chain hash of the data before that frame, where that hash is known. The entries
        for frames before the current group are dropped."""
        self._foreign_hash: bytes | None = None
        """The chain hash after the latest foreign record. A record that continues from this hash is foreign too."""
        self._frames: int | None = None
        """The number of frames in the stream, according to a record near its end. None if no record has told it, or if
        the frames have turned out to go on past that number."""
        self._total: int | None = None
        """The number of data bytes in the stream, according to the record that gave `_frames`. None while `_frames` is
        None, and always in format 2, whose records do not tell it."""
        self._last: AnyRecord | None = None
        """The stream's last frame, once it has been output, and otherwise None. Only this frame proves where the stream
        ends: the length that another record gives may be that of another version of the file."""
        self._latest = Slot(-1, DATA)
        """The highest slot of any accepted record, or a slot with the frame number -1 if there is none yet. A record is
        accepted if it is neither out of order nor foreign."""
        self._non_data_records = 0
        """The number of headers and parity records so far that were neither out of order nor foreign."""
        self._has_first_header = False
        self._lost_up_to = 0
        """The number of the first frame after the latest run of lost frames, or 0 if none has been lost."""

    def note(self, event: Gap | Unreadable) -> None:
        """Passes on to the diagnosis the news that a record could not be read. A Gap is also counted in the
        statistics."""
        self._diagnosis.note(event)
        if isinstance(event, Gap):
            self._statistics.note_gap(self._misplaced(event.slot, event.reason))

    def add_all(self, records: Records) -> Iterator[Piece]:
        """Adds each of the `records`, and yields the data that can now be output and the losses that are now
        certain."""
        for found in records.found:
            yield from self._add(found.record)

    def add_span(self, span: Span) -> Iterator[Piece]:
        """Adds the records of `span`, and yields the data that can now be output and the losses that are now certain.

        Usually the span begins with the next frame to output and has the expected chain hash, and its data is then
        yielded in one piece. Otherwise, or once the stream's length is known, its records are added one by one.
        """
        first, size, before = self._next_frame, self._settings.frame, span.hash_before
        is_next = self._latest < span.first and span.first.frames_before == first and self._frames is None
        if not (is_next and self._hashes.get(first) == before != self._foreign_hash):
            yield from self.add_all(span.one_by_one())
            return
        self._next_frame, self._latest = first + len(span.data) // size, span.last
        self._non_data_records += span.records - (self._next_frame - first)
        self._statistics.size += len(span.data)
        self._enter_group(span.last)
        self._hashes[self._next_frame] = span.hash_after
        for number in range(max(first, self._group_start), self._next_frame):
            self._held[number] = _PassedFrame(span.data[(number - first) * size : (number - first + 1) * size])
        yield span.data

    def finish(self) -> Iterator[Piece]:
        """Ends the stream. Yields the data of the frames that were still held, and a Loss for each run of missing
        frames.

        If the stream breaks off before its length is known, a further Loss says so. If the last frame was output but a
        header or a parity record never came, a gap is noted in the statistics, unless they already have one or
        `never_waits` is set. Finally it yields a Repeated loss if the stream lacks its first header, and the chain hash
        after its last frame equals that of an earlier stream.
        """
        yield from self._give_up_before(max(self._frames or 0, max(self._held, default=-1) + 1, self._latest.frame))
        statistics, last = self._statistics, self._last
        if last is None and self._lost_up_to != self._frames:
            statistics.lose(1, 0)
            yield self._diagnosis.loss(self._next_frame, None, statistics.size, 0, False)
        elif last and not (statistics.gaps or self._never_waits) and self._non_data_records < last.non_data_records():
            statistics.note_gap(Misplaced(f"a header or a parity {self._settings.noun}", Reason(Cause.MISSING)))
        if last and last.hash_after:
            yield from statistics.end(last.hash_after, self._has_first_header)

    def _add(self, record: AnyRecord) -> Iterator[Piece]:
        """Adds one record, and yields the data that can now be output and the losses that are now certain.

        A record that is out of order or foreign is not used, and yields a Misplaced loss, with two exceptions. A late
        or repeated packet of a live stream is ignored. A foreign frame is only noted as a gap, since parity may yet
        rebuild the right one.
        """
        slot = record.slot
        self._diagnosis.note(record)
        if self._is_out_of_order(slot):
            if not (self._settings.live and slot.frame < self._next_frame):  # a repeated live packet is no error
                other = self._latest.name(self._settings.noun)
                yield self._misplaced(slot, Reason(Cause.OUT_OF_ORDER, other=other))
            return
        if not self._is_foreign(record):
            self._claim_length(record)
        # Frames of earlier groups that are still missing are lost. Those of this group may wait for its parity, unless
        # more of them are missing than the parity could rebuild.
        first = slot.frame - slot.frame % self._group_size
        missing = slot.frames_before - first - (len(self._held) if first == self._group_start else 0)
        # A parity record has the number of the frame before it. That frame is not given up yet while the file's length
        # is unknown: it may be the short last frame, and the size of the loss could not be told.
        lost_before = slot.frame if slot.is_parity and self._total is None else slot.frames_before
        can_wait = missing <= self._max_parity and (slot.is_parity or not self._never_waits)
        yield from self._give_up_before(first if can_wait else lost_before)
        self._enter_group(slot)
        # If an earlier frame is still missing, the expected chain hash may be unknown. A frame's hash is then checked
        # later, by `_catch_up`, and a header's is not checked.
        if self._is_foreign(record, waits=slot.row <= DATA and slot.frame > self._next_frame):
            self._foreign_hash = record.hash_after
            if slot.row != DATA:
                yield self._misplaced(slot, self._foreign_reason)
                return
            self.note(Gap(slot, self._foreign_reason))  # parity may yet rebuild the right frame
            return
        self._claim_length(record)
        self._latest = max(self._latest, slot)
        if slot.row != DATA:
            self._non_data_records += 1
        if slot == FIRST_HEADER:
            self._has_first_header = self._statistics.has_seen_start = True
        self._statistics.has_seen_end = self._frames is not None and slot >= Slot(self._frames - 1, DATA)
        self._remember_hash(record)
        if slot.row == DATA:
            self._held[slot.frame] = record
        elif slot.is_parity and self._max_parity and slot.frame >= self._next_frame:
            self._parity[slot.row - FIRST_PARITY] = record
            self._rebuild()
        yield from self._catch_up()

    def _is_out_of_order(self, slot: Slot) -> bool:
        """Returns whether a record in this `slot` comes too late, comes twice, or lies past the stream's end.

        In format 1, that is so if the slot is not above that of every accepted record, or is past the end. In format 2
        only a data packet can be out of order: if it is already held, has been output or given up, or is past the end.
        """
        is_past_end = self._frames is not None and slot.frame >= self._frames
        if self._settings.version == 1:
            return slot <= self._latest or is_past_end
        return slot.row == DATA and (slot.frame < self._next_frame or slot.frame in self._held or is_past_end)

    def _is_foreign(self, record: AnyRecord, waits: bool = False) -> bool:
        """Returns whether the record's `hash_before`, the chain hash of the data before it, shows that it is of another
        stream.

        That is so if the hash equals the one after the latest foreign record, or differs from the hash that is known
        for the record's place in the stream. `waits` says that an earlier frame is still missing, and skips the second
        test. Records of format 2 have no `hash_before`, so for those the result is False.
        """
        if (carried := record.hash_before) is None:
            return False
        return carried == self._foreign_hash or not (
            waits or self._hashes.get(record.slot.frames_before, carried) == carried
        )

    def _claim_length(self, record: AnyRecord) -> None:
        """Sets `_frames` and `_total`, the stream's length, from `record` if that record tells the length.

        Suppose the record says that the stream has n frames. This is adopted in each of three cases: frame n - 1 has
        yet to be output or given up; it is the latest frame to be dealt with, and was given up; or a frame that is
        marked as the stream's last has been output. Otherwise n contradicts the frames so far, and a gap is noted
        instead, unless `_frames` already equals n.
        """
        if (frames := record.frames) is None or frames == self._frames:
            return
        if self._last or frames > self._next_frame or frames == self._lost_up_to == self._next_frame:
            self._frames, self._total = frames, record.total
        else:
            self._statistics.note_gap(self._misplaced(record.slot, self._foreign_reason))

    def _remember_hash(self, record: AnyRecord) -> None:
        """Stores the record's `hash_after`, if it has one, as the chain hash that the frame after the record must
        continue."""
        if chain_hash := record.hash_after:
            self._hashes[record.slot.frames_before + (record.slot.row == DATA)] = chain_hash

    def _enter_group(self, slot: Slot) -> None:
        """Moves on to the group of `slot` if that is a later one, and drops what was kept for earlier groups."""
        if (first := slot.frame - slot.frame % self._group_size) > self._group_start:
            self._held = {number: record for number, record in self._held.items() if number >= first}
            self._hashes = {number: chain_hash for number, chain_hash in self._hashes.items() if number >= first}
            self._group_start, self._parity = first, {}

    def _rebuild(self) -> None:
        """Rebuilds the missing frames of the current group, if it has at least as many parity records as missing
        frames."""
        parity, first = next(iter(self._parity.values())), self._group_start
        rows = {row: each.data for row, each in self._parity.items() if each.slot.frame == parity.slot.frame}
        lost = [number for number in range(first, parity.slot.frame + 1) if number not in self._held]
        if 0 < len(lost) <= len(rows):
            present = {n - first: record.shard for n, record in self._held.items() if n <= parity.slot.frame}
            shards = dict(zip(lost, rebuild(present, rows, [number - first for number in lost]), strict=True))
            for record in parity.rebuilt(shards, self._hashes, self._held):
                if record.slot.frame >= self._next_frame:
                    self._held[record.slot.frame] = record
                    self._rebuilt.add(record.slot.frame)

    def _catch_up(self) -> Iterator[bytes]:
        """Outputs the held frames from `_next_frame` on, by yielding their data, and stops at one that is missing or
        invalid.

        A frame is invalid if its method `continues` refuses it, usually because it is foreign. Such a frame is
        discarded, and noted as a gap.
        """
        while record := self._held.get(number := self._next_frame):
            is_rebuilt = number in self._rebuilt
            self._rebuilt.discard(number)
            if not record.continues(self._hashes.get(number)):
                del self._held[number]  # so that parity may yet rebuild the right one
                self.note(Gap(record.slot, self._foreign_reason))
                return
            self._next_frame += 1
            self._remember_hash(record)
            if record.frames == self._next_frame:
                self._last, self._frames, self._total = record, self._next_frame, record.total
            elif self._frames is not None and self._frames <= self._next_frame:
                self._last = self._frames = self._total = None  # the length was that of a shorter version of the file
            if is_rebuilt:
                self._statistics.rebuild(self._misplaced(record.slot, Reason(Cause.MISSING)))
            self._statistics.size += len(record.data)
            yield record.data

    def _give_up_before(self, stop: int) -> Iterator[Piece]:
        """Treats every frame that is still missing and has a number below `stop` as lost.

        Yields a Loss for each run of such frames, and the data of the held frames between those runs.
        """
        while self._next_frame < stop:
            yield from self._catch_up()
            if (first := self._next_frame) >= stop:
                return
            self._next_frame = self._lost_up_to = min([stop, *(number for number in self._held if number > first)])
            self._hashes.pop(self._next_frame, None)  # the chain begins afresh after a loss
            ends_file = self._next_frame == self._frames
            frame = 0 if self._settings.live else self._settings.frame  # live packets have no fixed size
            full_frames = self._next_frame - first - 1 if ends_file else self._next_frame - first
            size = full_frames * frame
            if ends_file and self._total is not None:
                size = self._total - first * frame
            loss = self._diagnosis.loss(first, self._next_frame - 1, self._statistics.size, size, ends_file)
            self._statistics.lose(self._next_frame - first, size)
            yield loss

    @property
    def _foreign_reason(self) -> Reason:
        return Reason(Cause.FOREIGN, record=self._settings.noun)

    def _misplaced(self, slot: Slot, reason: Reason) -> Misplaced:
        return Misplaced(slot.name(self._settings.noun), reason)
