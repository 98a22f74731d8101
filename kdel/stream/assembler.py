"""Puts the records of each stream in order, fills holes from parity, and names every byte that is lost.

Data is passed on only while the chain hashes fit. A record that was dropped, swapped, rebuilt wrongly or taken from
another stream can therefore not pass as the file's own, although it has a good checksum.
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


def assemble(events: Iterable[Event | None], statistics: Statistics, hurries: bool = False) -> Iterator[Piece | None]:
    """Yields the data, with a Loss in the place of whatever is gone. If it `hurries`, no data waits for parity."""
    for event in events:
        if isinstance(event, Begin):
            statistics.begin(event)
            stream = _Assembler(event, statistics, hurries)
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


class _Passed(NamedTuple):
    """A frame that was passed on, and that parity may yet need."""

    shard: bytes


class _Assembler:
    """Assembles one stream. A frame after a missing one waits until parity has filled the hole, or no longer can."""

    def __init__(self, begin: Begin, statistics: Statistics, hurries: bool) -> None:
        self._settings, self._diagnosis, self._statistics = begin.settings, begin.diagnosis, statistics
        self._max_parity, self._hurries = begin.max_parity, hurries
        self._group_size, self._group_start = GROUP if self._max_parity else 1, 0
        self._done = 0
        """The frames before this one have been passed on or given up."""
        self._held, self._parity = dict[int, Any](), dict[int, AnyRecord]()
        """The present group's data records by number, and its parity by row. A rebuild needs them all."""
        self._rebuilt = set[int]()
        self._hashes = {0: begin.first_hash} if begin.first_hash else {}
        """The chain hash before each frame, where it is known."""
        self._foreign_hash: bytes | None = None
        """The chain hash after the latest record of another stream. Whatever continues that is foreign too."""
        self._frames: int | None = None
        self._total: int | None = None
        """The stream's length in frames and in bytes, as some record has claimed it."""
        self._last: AnyRecord | None = None
        """The last data record, once it has been passed on. Only that proves where the stream ends."""
        self._latest, self._spares, self._has_first_header, self._lost_up_to = Slot(-1, DATA), 0, False, 0

    def note(self, event: Gap | Unreadable) -> None:
        self._diagnosis.note(event)
        if isinstance(event, Gap):
            self._statistics.note_gap(self._misplaced(event.slot, event.reason))

    def add_all(self, records: Records) -> Iterator[Piece]:
        for found in records.found:
            yield from self._add(found.record)

    def add_span(self, span: Span) -> Iterator[Piece]:
        """In the usual case a span just continues the file, and its data is passed on in one piece."""
        first, size, before = self._done, self._settings.frame, span.hash_before
        is_next = self._latest < span.first and span.first.frames_before == first and self._frames is None
        if not (is_next and self._hashes.get(first) == before != self._foreign_hash):
            yield from self.add_all(span.one_by_one())
            return
        self._done, self._latest = first + len(span.data) // size, span.last
        self._spares += span.records - (self._done - first)
        self._statistics.size += len(span.data)
        self._enter_group(span.last)
        self._hashes[self._done] = span.hash_after
        for number in range(max(first, self._group_start), self._done):
            self._held[number] = _Passed(span.data[(number - first) * size : (number - first + 1) * size])
        yield span.data

    def finish(self) -> Iterator[Piece]:
        yield from self._settle(max(self._frames or 0, max(self._held, default=-1) + 1, self._latest.frame))
        statistics, last = self._statistics, self._last
        if last is None and self._lost_up_to != self._frames:
            statistics.lose(1, 0)
            yield self._diagnosis.loss(self._done, None, statistics.size, 0, False)
        elif last and not (statistics.gaps or self._hurries) and self._spares < last.spare_records():
            statistics.note_gap(Misplaced(f"a beacon or a parity {self._settings.noun}", Reason(Cause.MISSING)))
        if last and last.hash_after:
            yield from statistics.end(last.hash_after, self._has_first_header)

    def _add(self, record: AnyRecord) -> Iterator[Piece]:
        slot = record.slot
        self._diagnosis.note(record)
        if self._is_out_of_order(slot):
            if not (self._settings.live and slot.frame < self._done):  # a live packet may well come twice
                other = self._latest.name(self._settings.noun)
                yield self._misplaced(slot, Reason(Cause.OUT_OF_ORDER, other=other))
            return
        if not self._is_foreign(record):
            self._claim_length(record)
        first = slot.frame - slot.frame % self._group_size
        missing = slot.frames_before - first - (len(self._held) if first == self._group_start else 0)
        # The frame just before a parity record is not given up while it may be the last one, of an unknown size.
        hopeless = slot.frame if slot.is_parity and self._total is None else slot.frames_before
        can_wait = missing <= self._max_parity and (slot.is_parity or not self._hurries)
        yield from self._settle(first if can_wait else hopeless)
        self._enter_group(slot)
        # A frame that has to wait is checked when its turn comes, and a beacon among such frames not at all.
        if self._is_foreign(record, waits=slot.row <= DATA and slot.frame > self._done):
            self._foreign_hash = record.hash_after
            if slot.row != DATA:
                yield self._misplaced(slot, self._foreign_reason)
                return
            self.note(Gap(slot, self._foreign_reason))  # parity may yet rebuild the right frame
            return
        self._claim_length(record)
        self._latest, self._has_first_header = max(self._latest, slot), self._has_first_header or slot == FIRST_HEADER
        self._spares += slot.row != DATA
        self._statistics.has_seen_start |= slot == FIRST_HEADER
        self._statistics.has_seen_end = self._frames is not None and slot >= Slot(self._frames - 1, DATA)
        self._remember_hash(record)
        if slot.row == DATA:
            self._held[slot.frame] = record
        elif slot.is_parity and self._max_parity and slot.frame >= self._done:
            self._parity[slot.row - FIRST_PARITY] = record
            self._rebuild()
        yield from self._catch_up()

    def _is_out_of_order(self, slot: Slot) -> bool:
        """Format 2 takes a packet for as long as its place is open, and ignores other records that come again."""
        is_past_end = self._frames is not None and slot.frame >= self._frames
        if self._settings.version == 1:
            return slot <= self._latest or is_past_end
        return slot.row == DATA and (slot.frame < self._done or slot.frame in self._held or is_past_end)

    def _is_foreign(self, record: AnyRecord, waits: bool = False) -> bool:
        if (carried := record.hash_before) is None:
            return False
        return carried == self._foreign_hash or not (
            waits or self._hashes.get(record.slot.frames_before, carried) == carried
        )

    def _claim_length(self, record: AnyRecord) -> None:
        """Believes the length that a record gives, unless the data that was passed on says that more must follow."""
        if (frames := record.frames) is None or frames == self._frames:
            return
        if self._last or frames > self._done or frames == self._lost_up_to == self._done:
            self._frames, self._total = frames, record.total
        else:
            self._statistics.note_gap(self._misplaced(record.slot, self._foreign_reason))

    def _remember_hash(self, record: AnyRecord) -> None:
        if chain_hash := record.hash_after:
            self._hashes[record.slot.frames_before + (record.slot.row == DATA)] = chain_hash

    def _enter_group(self, slot: Slot) -> None:
        """Forgets what was kept for the sake of the groups before this slot's."""
        if (first := slot.frame - slot.frame % self._group_size) > self._group_start:
            self._held = {number: record for number, record in self._held.items() if number >= first}
            self._hashes = {number: chain_hash for number, chain_hash in self._hashes.items() if number >= first}
            self._group_start, self._parity = first, {}

    def _rebuild(self) -> None:
        """Fills the holes of the present group, if it has as many rows of parity as holes."""
        witness, first = next(iter(self._parity.values())), self._group_start
        rows = {row: each.data for row, each in self._parity.items() if each.slot.frame == witness.slot.frame}
        lost = [number for number in range(first, witness.slot.frame + 1) if number not in self._held]
        if 0 < len(lost) <= len(rows):
            present = {n - first: record.shard for n, record in self._held.items() if n <= witness.slot.frame}
            shards = dict(zip(lost, rebuild(present, rows, [number - first for number in lost]), strict=True))
            for record in witness.rebuilt(shards, self._hashes, self._held):
                if record.slot.frame >= self._done:
                    self._held[record.slot.frame] = record
                    self._rebuilt.add(record.slot.frame)

    def _catch_up(self) -> Iterator[bytes]:
        """Passes on the frames that are waiting, as far as they continue the file."""
        while record := self._held.get(number := self._done):
            is_rebuilt = number in self._rebuilt
            self._rebuilt.discard(number)
            if not record.continues(self._hashes.get(number)):
                del self._held[number]  # so that parity may yet rebuild the right one
                self.note(Gap(record.slot, self._foreign_reason))
                return
            self._done += 1
            self._remember_hash(record)
            if record.frames == self._done:
                self._last, self._frames, self._total = record, self._done, record.total
            elif self._frames is not None and self._frames <= self._done:
                self._last = self._frames = self._total = None  # the claim came from a shorter version of the file
            if is_rebuilt:
                self._statistics.rebuild(self._misplaced(record.slot, Reason(Cause.MISSING)))
            self._statistics.size += len(record.data)
            yield record.data

    def _settle(self, stop: int) -> Iterator[Piece]:
        """Gives up the missing frames before `stop`, and passes on those that have waited behind them."""
        while self._done < stop:
            yield from self._catch_up()
            if (first := self._done) >= stop:
                return
            self._done = self._lost_up_to = min([stop, *(number for number in self._held if number > first)])
            self._hashes.pop(self._done, None)  # the chain begins afresh after a loss
            ends_file, frame = self._done == self._frames, 0 if self._settings.live else self._settings.frame
            size = (self._done - first - ends_file) * frame
            if ends_file and self._total is not None:
                size = self._total - first * frame
            loss = self._diagnosis.loss(first, self._done - 1, self._statistics.size, size, ends_file)
            self._statistics.lose(self._done - first, size)
            yield loss

    @property
    def _foreign_reason(self) -> Reason:
        return Reason(Cause.FOREIGN, record=self._settings.noun)

    def _misplaced(self, slot: Slot, reason: Reason) -> Misplaced:
        return Misplaced(slot.name(self._settings.noun), reason)
