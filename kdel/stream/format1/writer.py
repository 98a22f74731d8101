"""Cuts a file's data into the frames of format 1, and adds the headers and the parity frames.

A *stream* is the encoded file. It consists of *records*, each of which is sent as one codeword. A *data frame* is a
record with `settings.frame` bytes of the file, or with the remainder if it is the last. A *header* holds the stream's
settings, and comes before every 16th data frame. *Parity frames* may follow each *group* of 100 data frames, and serve
to rebuild lost ones. A *slot* is a record's place in this order, and a `Schedule` gives the order. Each record carries
a *chain hash*, which is a hash of the data frames before it.

If less than two frames of data remain from the start of a data frame to the file's end, that frame must state how many
bytes remain, and so reveals the file's length. The writer therefore makes a data frame only once all the data of the
next frame has arrived too, or the file has ended. It needs no second pass, and need not know the file's length in
advance.
"""

from collections.abc import Iterator
from typing import NamedTuple

from kdel.codes.algebra import parity_frames
from kdel.stream.events import DATA, FIRST_HEADER, FIRST_PARITY, GROUP, Slot
from kdel.stream.format1 import Settings
from kdel.stream.format1.batch import chain_frames, encode_records, encode_span, has_spans, records_of, shape_of
from kdel.stream.format1.record import CHAIN_BYTES, Record, Schedule, digest_of, first_chain_hash, next_chain_hash


class _FullFrames(NamedTuple):
    """A batch of consecutive records far from the file's end: data frames, and the headers and parity among them.

    Each data frame has `settings.frame` bytes, and no record reveals the file's length.

    `rows` has one byte for each record, which tells its kind, and `frame` is the number of the first data frame. `data`
    and `parity` are the concatenated bytes of the data frames and of the parity frames. `hashes` has the chain hashes,
    as `chain_frames` returns them. `records_of` takes these fields as its arguments, and makes the records.
    """

    schedule: Schedule
    rows: bytes
    frame: int
    data: bytes
    parity: bytes
    hashes: bytes


class FrameWriter:
    """Turns a file's data into a stream in two steps: `add` makes batches of records, and `encode_batch` encodes them.

    The second step is the costly one. It needs none of the writer's state, so that several batches can be encoded in
    parallel.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self.threads = settings, settings.threads
        self._held = bytearray()
        """The data that has not been put into frames yet."""
        self._slot = FIRST_HEADER
        """The slot of the next record."""
        self._chain_hash = b""
        """The chain hash of the frames so far. It is empty before the first frame."""
        self._group = dict[int, bytes]()
        """The data from which the current group's parity will be computed: each frame's bytes, by its index there."""

    @staticmethod
    def encode_batch(batch: _FullFrames | list[Record], one_by_one: bool) -> list[bytes]:
        """Encodes a batch that `add` has yielded, and returns its part of the stream as a list of byte strings.

        With `one_by_one`, the list has one item for each record. Without, it may instead have a single item for all of
        them.
        """
        if not isinstance(batch, _FullFrames):
            return encode_records(batch)
        is_span = has_spans(settings := batch.schedule.settings) and not one_by_one
        sent = encode_span(shape_of(settings), *batch[1:]) if is_span else None
        return [sent] if sent else encode_records(records_of(*batch))

    def add(self, data: bytes, is_urgent: bool, is_paused: bool, is_last: bool) -> Iterator[_FullFrames | list[Record]]:
        """Takes the next `data` of the file, and yields batches of the records that can now be made.

        Normally it yields a batch of `settings.batch` frames whenever it holds the data for those and for one more
        frame. With `is_urgent`, it also yields a smaller batch, so that less than two frames of data are left over.

        `is_last` says that the file ends with this `data`. A final batch then has all the remaining records.
        `is_urgent` must be set too, because the final batch can only take less than two frames of data.

        `is_paused` is ignored. It is there because the writer of format 2 has the same interface.
        """
        settings = self._settings
        self._held += data
        fewest = 1 if is_urgent else settings.batch
        while (count := min(settings.batch, len(self._held) // settings.frame - 1)) >= fewest:
            yield self._full_frames(count)
        if is_last:
            yield self._last_records()

    def _full_frames(self, count: int) -> _FullFrames:
        """Removes `count` frames of data from `_held`, and returns them as a batch with headers and parity."""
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
        """Returns all the remaining records of the stream.

        `_held` must have all the remaining data of the file, and that must be less than two full frames.
        """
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
        """Adds the `data` of frame number `frame` to the current group, and returns the parity frames that follow it.

        The list is empty unless the stream has parity and this frame ends its group.
        """
        self._group[frame % GROUP] = data
        if not (rows := schedule.parity_rows(frame)):
            return []
        group, self._group = self._group, {}
        return parity_frames(group, rows, schedule.data_size(Slot(frame, FIRST_PARITY)))
