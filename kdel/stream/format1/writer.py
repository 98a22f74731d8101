"""Cuts data into frames, and adds beacons and parity. It looks two frames ahead, and needs no second pass."""

from collections.abc import Iterator
from typing import NamedTuple

from kdel.codes.algebra import parity_frames
from kdel.stream.events import DATA, FIRST_HEADER, FIRST_PARITY, GROUP, Slot
from kdel.stream.format1 import Settings
from kdel.stream.format1 import batch as span
from kdel.stream.format1.batch import seal
from kdel.stream.format1.record import LINK_BYTES, Record, Schedule, digest_of, first_link, next_link


class _FullFrames(NamedTuple):
    """Frames that are far from the file's end, with their beacons and parity, as `span.records_of` takes them."""

    schedule: Schedule
    rows: bytes
    frame: int
    data: bytes
    parity: bytes
    hashes: bytes


class FrameWriter:
    def __init__(self, settings: Settings) -> None:
        self._settings, self.threads, self._held = settings, settings.threads, bytearray()
        self._slot, self._link, self._group = FIRST_HEADER, b"", dict[int, bytes]()

    @staticmethod
    def seal(batch: _FullFrames | list[Record], one_by_one: bool) -> list[bytes]:
        """Returns what is sent for a batch, in one piece for each record if that is asked for."""
        if not isinstance(batch, _FullFrames):
            return seal(batch)
        is_span = span.has_spans(settings := batch.schedule.settings) and not one_by_one
        sent = span.seal_span(span.shape_of(settings), *batch[1:]) if is_span else None
        return [sent] if sent else seal(span.records_of(*batch))

    def add(self, data: bytes, is_urgent: bool, is_paused: bool, is_last: bool) -> Iterator[_FullFrames | list[Record]]:
        """Yields batches of the records that are settled. Unless it `is_urgent`, only full batches are given."""
        settings = self._settings
        self._held += data
        while (count := min(settings.batch, len(self._held) // settings.frame - 1)) >= (
            1 if is_urgent else settings.batch
        ):
            yield self._full_frames(count)
        if is_last:
            yield self._last_records()

    def _full_frames(self, count: int) -> _FullFrames:
        schedule, size, first = Schedule(self._settings, None), self._settings.frame, self._slot.frame
        with memoryview(self._held) as view:
            data, parity = bytes(view[: count * size]), list[bytes]()
        del self._held[: count * size]
        hashes = span.chain_frames(data, size, self._link or first_link(digest_of(data[:size])))
        for number in range(count) if self._settings.parity else ():
            parity += self._parity_after(schedule, first + number, data[number * size : (number + 1) * size])
        rows = schedule.rows_from(self._slot, schedule.records_before(first + count) - schedule.records_before(first))
        self._slot, self._link = schedule.later(self._slot, len(rows)), hashes[-LINK_BYTES:]
        return _FullFrames(schedule, rows, first, data, b"".join(parity), hashes)

    def _last_records(self) -> list[Record]:
        size, first, records, parity = self._settings.frame, self._slot.frame, list[Record](), list[bytes]()
        schedule, frames = (
            Schedule(self._settings, first * size + len(self._held)),
            (self._held[:size], self._held[size:]),
        )
        slot: Slot | None = self._slot
        link = self._link or first_link(digest_of(bytes(frames[0])))
        while slot is not None:
            data = bytes(frames[slot.frame - first]) if slot.row == DATA else b""
            data = parity[slot.row - FIRST_PARITY] if slot.is_parity else data
            records.append(record := Record(schedule, slot, link, data, digest_of(data)))
            if slot.row == DATA:
                link, parity = next_link(link, record.digest), self._parity_after(schedule, slot.frame, data)
            slot = schedule.after(slot)
        return records

    def _parity_after(self, schedule: Schedule, frame: int, data: bytes) -> list[bytes]:
        self._group[frame % GROUP] = data
        if not (rows := schedule.parity_rows(frame)):
            return []
        group, self._group = self._group, {}
        return parity_frames(group, rows, schedule.data_size(Slot(frame, FIRST_PARITY)))
