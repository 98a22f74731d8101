"""Cuts data into the frames of format 1, and adds the headers and the parity frames.

Each record tells whether the file ends within two frames, so the writer holds back up to two frames of data. It needs
no second pass, and need not know the file's length in advance.
"""

from collections.abc import Iterator
from typing import NamedTuple

from kdel.codes.algebra import parity_frames
from kdel.stream.events import DATA, FIRST_HEADER, FIRST_PARITY, GROUP, Slot
from kdel.stream.format1 import Settings
from kdel.stream.format1.batch import chain_frames, encode_records, encode_span, has_spans, records_of, shape_of
from kdel.stream.format1.record import CHAIN_BYTES, Record, Schedule, digest_of, first_chain_hash, next_chain_hash


class _FullFrames(NamedTuple):
    """A run of frames far from the file's end, with their headers and parity. The fields are the arguments of
    `records_of`."""

    schedule: Schedule
    rows: bytes
    frame: int
    data: bytes
    parity: bytes
    hashes: bytes


class FrameWriter:
    """Turns data into batches of records with `add`. The costly step, `encode_batch`, is separate so that workers can
    run it."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.threads = settings, settings.threads
        self._held = bytearray()
        """The data that has not been put into frames yet."""
        self._slot = FIRST_HEADER
        """The slot of the next record."""
        self._chain_hash = b""
        """The chain hash of the frames so far. It is empty before the first frame."""
        self._group = dict[int, bytes]()
        """The data frames of the current parity group, by their index in it."""

    @staticmethod
    def encode_batch(batch: _FullFrames | list[Record], one_by_one: bool) -> list[bytes]:
        """Returns the encoded bytes of a batch from `add`. With `one_by_one`, the list has one item for each record."""
        if not isinstance(batch, _FullFrames):
            return encode_records(batch)
        is_span = has_spans(settings := batch.schedule.settings) and not one_by_one
        sent = encode_span(shape_of(settings), *batch[1:]) if is_span else None
        return [sent] if sent else encode_records(records_of(*batch))

    def add(self, data: bytes, is_urgent: bool, is_paused: bool, is_last: bool) -> Iterator[_FullFrames | list[Record]]:
        """Takes more data, and yields batches of the records that are now complete.

        Only full batches are yielded unless `is_urgent`. With `is_last`, the rest of the stream follows. `is_paused`
        matters only to the writer of format 2, which has the same interface.
        """
        settings = self._settings
        self._held += data
        fewest = 1 if is_urgent else settings.batch
        while (count := min(settings.batch, len(self._held) // settings.frame - 1)) >= fewest:
            yield self._full_frames(count)
        if is_last:
            yield self._last_records()

    def _full_frames(self, count: int) -> _FullFrames:
        """Takes `count` frames from the held data, and returns them as a batch with their headers and parity."""
        schedule, size, first = Schedule(self._settings, None), self._settings.frame, self._slot.frame
        with memoryview(self._held) as view:
            data, parity = bytes(view[: count * size]), list[bytes]()
        del self._held[: count * size]
        hashes = chain_frames(data, size, self._chain_hash or first_chain_hash(digest_of(data[:size])))
        for number in range(count) if self._settings.parity else ():
            parity += self._parity_after(schedule, first + number, data[number * size : (number + 1) * size])
        rows = schedule.rows_from(self._slot, schedule.records_before(first + count) - schedule.records_before(first))
        self._slot, self._chain_hash = schedule.later(self._slot, len(rows)), hashes[-CHAIN_BYTES:]
        return _FullFrames(schedule, rows, first, data, b"".join(parity), hashes)

    def _last_records(self) -> list[Record]:
        """Returns all the remaining records of the stream, for the held data of less than two frames."""
        size, first, records, parity = self._settings.frame, self._slot.frame, list[Record](), list[bytes]()
        schedule = Schedule(self._settings, first * size + len(self._held))
        frames = self._held[:size], self._held[size:]
        slot: Slot | None = self._slot
        chain_hash = self._chain_hash or first_chain_hash(digest_of(bytes(frames[0])))
        while slot is not None:
            data = bytes(frames[slot.frame - first]) if slot.row == DATA else b""
            data = parity[slot.row - FIRST_PARITY] if slot.is_parity else data
            records.append(record := Record(schedule, slot, chain_hash, data, digest_of(data)))
            if slot.row == DATA:
                chain_hash, parity = (
                    next_chain_hash(chain_hash, record.digest),
                    self._parity_after(schedule, slot.frame, data),
                )
            slot = schedule.after(slot)
        return records

    def _parity_after(self, schedule: Schedule, frame: int, data: bytes) -> list[bytes]:
        """Adds the `data` of a frame to its group. Returns the group's parity frames if that frame ends it, or else
        []."""
        self._group[frame % GROUP] = data
        if not (rows := schedule.parity_rows(frame)):
            return []
        group, self._group = self._group, {}
        return parity_frames(group, rows, schedule.data_size(Slot(frame, FIRST_PARITY)))
