"""The order of the records in a stream of format 1 (`Schedule`), and the content of each (`Record`).

A *stream* is an encoded file. It is a sequence of *records*, and the *content* of each is the message of one codeword.
There are three kinds of record:

- A *data frame* holds `settings.frame` bytes of the file, or the remainder if it is the last. A frame of
  `settings.frame` bytes is *full*. The data frames are numbered from 0, and form *groups* of 100, of which the last may
  be smaller.
- A *parity frame* serves to rebuild lost data frames of its group. Each group but the last is followed by
  `settings.parity` of them. *Frame* alone means a data frame or a parity frame.
- A *header* holds the stream's settings. One is sent before each data frame whose number is a multiple of 16. The
  *closing header* is a further one that ends the stream.

A *slot* is a record's place in this order, as a frame number and a *row*. The row tells the kind: HEADER (0), DATA (1),
2 + r for parity frame r of a group, or CLOSING (255). A header has the number of the data frame after it. A parity
frame and the closing header have that of the last data frame before them.

Besides its data or the stream's settings, each record carries three fields:

- Its *position*: the frame number modulo 2^32, the row, and the *reach*. The reach is the number of bytes from the
  start of the data frame with that number to the end of the file, capped at the size of two full frames. A reach below
  the cap reveals the file's length.
- The *chain hash*, which is a hash of all the data frames before the record. The first header and data frame 0 have
  none before them, and carry a hash of frame 0 instead.
- The *tag*, which is a checksum of the settings, the data and the other two fields.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from math import lcm
from typing import NamedTuple

from kdel.bits import ceil_div, runs
from kdel.codes.algebra import digests
from kdel.stream.events import CLOSING, DATA, GROUP, HEADER, Slot
from kdel.stream.format1 import SETTINGS_BYTES, TRAILER_BYTES, Settings, unpack_settings

HEADER_EVERY = 16
"""The number of data frames from one header to the next."""
TINY_FILE = 64
"""The size in bytes up to which a file without parity frames gets no closing header, to keep its stream short."""
CHAIN_BYTES = _TAG_BYTES = 8
"""The sizes in bytes of a chain hash and of a frame's tag."""
_HEADER_TAG_BYTES = 4
_FRAME_NUMBERS = 1 << 32
"""Frame numbers are sent modulo this number."""
_SIGNATURE_VERSION = 2
"""The format version in the *signature*, which is the record that begins a stream of kdel's other format, format 2.

The signature is encoded like a header of format 1, so that a kdel that knows only format 1 can tell the user that the
stream has a later version. `unpack_header` ignores it, and the reader of format 2 finds that stream by other means.
"""


@dataclass(frozen=True)
class Schedule:
    """The order and the sizes of a stream's records, as far as its settings and the file's length determine them."""

    settings: Settings
    total: int | None
    """The file's length in bytes, or None if it is unknown. A reader learns it from a record's reach, near the end.

    With None, the schedule is that of an endless stream of full frames.
    """

    @property
    def last_frame(self) -> int | None:
        """The number of the last data frame, or None if the file's length is unknown."""
        return None if self.total is None else max(0, self.total - 1) // self.settings.frame

    @property
    def closes(self) -> bool:
        """Whether the stream ends with a closing header.

        It does unless the file is known to have at most TINY_FILE (64) bytes and the stream has no parity frames.
        """
        return self.total is None or self.total > TINY_FILE or self.settings.parity > 0

    def data_size(self, slot: Slot) -> int:
        """Returns the number of data bytes in the frame in `slot`. A parity frame has as many as data frame 0."""
        if self.total is None:
            return self.settings.frame
        before = slot.frame * self.settings.frame if slot.row == DATA else 0
        return min(self.settings.frame, self.total - before)

    def parity_rows(self, frame: int) -> int:
        """Returns the number of parity frames that directly follow the data frame with the number `frame`.

        That is 0 unless the frame ends a group and the stream has parity. Every group but the file's last gets
        `settings.parity` parity frames. The last group gets that percentage of its data frames, rounded up, but at
        least three (two if `settings.parity` is 1). The reason for this minimum is that the file's last frame may be
        short. Even a burst of errors that is shorter than a full frame can then destroy three records: that frame and
        its two neighbours.
        """
        percent, group = self.settings.parity, frame % GROUP + 1
        if percent and frame == self.last_frame:
            return min(percent + 1, max(3, ceil_div(group * percent, GROUP)))
        return percent if group == GROUP else 0

    def is_past_data(self, slot: Slot) -> bool:
        """Returns whether `slot` comes after the file's last data frame, or False if the file's length is unknown."""
        return slot.frame == self.last_frame and slot.row > DATA

    def holds(self, slot: Slot) -> bool:
        """Returns whether the stream has a record in `slot`."""
        last = self.last_frame
        if slot.frame < 0 or (last is not None and slot.frame > last):
            return False
        if slot.row == HEADER:
            return slot.frame % HEADER_EVERY == 0
        if slot.row == CLOSING:
            return slot.frame == last and self.closes
        return slot.row <= DATA + self.parity_rows(slot.frame)

    def after(self, slot: Slot) -> Slot | None:
        """Returns the slot that follows `slot`, or None if the stream ends there."""
        frame, row = slot
        if row == DATA and self.total is None and (frame + 1) % GROUP:  # the usual case, taken early for speed
            return Slot(frame + 1, DATA if (frame + 1) % HEADER_EVERY else HEADER)
        if row == CLOSING:
            return None
        if row < DATA + self.parity_rows(frame):
            return Slot(frame, row + 1)
        if frame == self.last_frame:
            return Slot(frame, CLOSING) if self.closes else None
        return Slot(frame + 1, DATA if (frame + 1) % HEADER_EVERY else HEADER)

    def records_before(self, frame: int) -> int:
        """Returns the number of records before the data frame `frame`, not counting a header directly before it."""
        return frame + ceil_div(frame, HEADER_EVERY) + frame // GROUP * self.settings.parity

    def rows_from(self, slot: Slot, count: int) -> bytes:
        """Returns the rows of `count` consecutive records, one in each byte, beginning with the record in `slot`.

        The result is shorter if the stream ends first.
        """
        if self.total is None:
            period = _period(self.settings.parity)
            first = self._ordinal(slot) % len(period)
            return (period * (1 + (first + count) // len(period)))[first : first + count]
        rows = bytearray([slot.row])
        while len(rows) < count and (following := self.after(slot)):
            rows.append((slot := following).row)
        return bytes(rows)

    def later(self, slot: Slot, count: int) -> Slot:
        """Returns the slot that comes `count` records after `slot`. The stream must have such a slot."""
        rows = self.rows_from(slot, count + 1)
        frames_before = slot.frames_before + rows.count(DATA, 0, count)
        return Slot(frames_before - (rows[count] > DATA), rows[count])

    def _ordinal(self, slot: Slot) -> int:
        """Returns the number of records before `slot`, which must not be the closing header."""
        return self.records_before(slot.frame) + slot.row - (slot.frame % HEADER_EVERY != 0)

    def before(self, slot: Slot) -> Slot | None:
        """Returns the slot that precedes `slot`, or None for the first header."""
        frame, row = slot
        if row != CLOSING and row != HEADER and self.holds(Slot(frame, row - 1)):
            return Slot(frame, row - 1)
        if row != CLOSING:
            frame -= 1
        return Slot(frame, DATA + self.parity_rows(frame)) if frame >= 0 else None


def slots_of(rows: bytes, frame: int) -> list[Slot]:
    """Returns the slots of consecutive records, given one row for each in `rows` and the frame number of the first."""
    slots = [Slot(frame, rows[0])]
    for row in rows[1:]:
        slots.append(Slot(slots[-1].frame + (row <= DATA and slots[-1].row != HEADER), row))
    return slots


@lru_cache(maxsize=8)
def _period(parity: int) -> bytes:
    """Returns one period of the sequence of rows in an endless stream with `parity` parity frames after each group.

    Each byte is the row of one record, from the first header on. The period spans 400 data frames, which is the least
    common multiple of the header interval (16) and the group size (100).
    """
    rows = bytearray()
    for frame in range(lcm(HEADER_EVERY, GROUP)):
        rows += bytes(range(DATA if frame % HEADER_EVERY else HEADER, DATA + 1 + parity * ((frame + 1) % GROUP == 0)))
    return bytes(rows)


class Record(NamedTuple):
    """The content of one record of format 1.

    It implements `events.AnyRecord`, the protocol through which the decoder handles the records of both formats. The
    properties and methods that have no docstring here are described there.
    """

    schedule: Schedule
    """The stream's schedule. Its `total` is None unless this record's reach reveals the file's length."""
    slot: Slot
    hash_before: bytes
    """The record's chain hash. It covers the data frames before the record, or frame 0 if there are none."""
    data: bytes
    """The bytes of the file in a data frame, the parity bytes in a parity frame, and b"" in a header."""
    digest: bytes
    """The SHA-256 digest of `data`."""

    @property
    def hash_after(self) -> bytes:
        return next_chain_hash(self.hash_before, self.digest) if self.slot.row == DATA else self.hash_before

    @property
    def shard(self) -> bytes:
        return self.data

    @property
    def total(self) -> int | None:
        return self.schedule.total

    @property
    def frames(self) -> int | None:
        return None if (last := self.schedule.last_frame) is None else last + 1

    def continues(self, chain_hash: bytes | None) -> bool:
        return chain_hash in (None, self.hash_before)

    def non_data_records(self) -> int:
        """Returns the number of headers and parity frames in the stream. This record must be its last data frame."""
        schedule, last = self.schedule, self.slot.frame
        return (
            schedule.records_before(last)
            - last
            + (last % HEADER_EVERY == 0)
            + schedule.parity_rows(last)
            + schedule.closes
        )

    def rebuilt(
        self, shards: Mapping[int, bytes], hashes: Mapping[int, bytes], held: Mapping[int, "Record"]
    ) -> list["Record"]:
        """Returns Records for those data frames that were rebuilt from parity and prove to be right.

        This record must be a parity frame of their group. All three arguments are keyed by frame number: `shards` has
        the bytes of each rebuilt frame, padded to the size of a parity frame. `hashes` has the chain hash before each
        frame, where that is known. `held` has the Records of the group's other data frames.

        Rebuilt frames have no tag, so each run of consecutive ones is checked as a whole. The chain hash before the
        run, extended by the run's data, must equal the chain hash of the frame after the run, or that of this parity
        frame if `held` lacks that frame. A run is also dropped if the chain hash before it is unknown, unless it begins
        with frame 0.
        """
        records = []
        for run in runs(shards):
            data = [shards[frame][: self.schedule.data_size(Slot(frame, DATA))] for frame in run]
            chain_hash = hashes.get(run.start) or (first_chain_hash(digest_of(data[0])) if run.start == 0 else b"")
            candidates = []
            for frame, content in zip(run, data, strict=True):
                candidates.append(Record(self.schedule, Slot(frame, DATA), chain_hash, content, digest_of(content)))
                chain_hash = candidates[-1].hash_after
            if candidates[0].hash_before and chain_hash == held.get(run.stop, self).hash_before:
                records += candidates
        return records

    def pack(self) -> bytes:
        """Returns the record's content as bytes, which are the message of its codeword."""
        settings, total = self.schedule.settings, self.schedule.total
        reach = 2 * settings.frame
        if total is not None:
            reach = min(reach, total - self.slot.frame * settings.frame)
        position = (self.slot.frame % _FRAME_NUMBERS) << 32 | self.slot.row << 24 | reach
        fields = position.to_bytes(8, "big") + self.hash_before
        tag = _tag(settings.packed, fields, self.digest)
        if self.slot.is_header:
            return settings.packed + fields + tag[:_HEADER_TAG_BYTES]
        return self.data + (fields + tag)


def digest_of(data: bytes) -> bytes:
    return sha256(data).digest()


def next_chain_hash(chain_hash: bytes, digest: bytes) -> bytes:
    """Returns the chain hash after a frame, given the `chain_hash` before it and the `digest` of its data."""
    return sha256(chain_hash + digest).digest()[:CHAIN_BYTES]


def first_chain_hash(digest: bytes) -> bytes:
    """Returns the chain hash that the first header and frame 0 carry, given the SHA-256 `digest` of frame 0's data.

    No data precedes these records. Their chain hash depends on frame 0, rather than being a constant, so that it tells
    apart the streams of files that begin differently.
    """
    return next_chain_hash(b"", digest)


def unpack_frames(contents: Sequence[bytes], settings: Settings, near_frame: int) -> list[Record | None]:
    """Returns the frame in each of the decoded `contents`, or None for a content that fails its tag or is invalid.

    There must be at least one content, and all must be equally long. `near_frame` is roughly the frame number that is
    expected. Frame numbers are sent modulo 2^32. Of the numbers that a frame can therefore have, it gets the one
    closest to `near_frame`.
    """
    size, packed = len(contents[0]) - TRAILER_BYTES, settings.packed
    records: list[Record | None] = []
    for content, digest in zip(contents, digests(contents, size + TRAILER_BYTES, 0, size), strict=True):
        fields = content[size:-_TAG_BYTES]
        is_valid = _tag(packed, fields, digest) == content[-_TAG_BYTES:]
        records.append(_record(settings, fields, content[:size], digest, near_frame) if is_valid else None)
    return records


def unpack_header(content: bytes, near_frame: int) -> Record | None:
    """Returns the header in a decoded `content`, or None if it is not a valid header of format 1.

    So the result is None for a wrong tag, for a slot in which no header can be, and for the signature that begins a
    stream of format 2. Raises DecodeError if the tag is right but the settings are unknown or invalid. `near_frame` is
    as in `unpack_frames`.
    """
    packed, fields = content[:SETTINGS_BYTES], content[SETTINGS_BYTES:-_HEADER_TAG_BYTES]
    digest = digest_of(b"")
    if (
        _tag(packed, fields, digest)[:_HEADER_TAG_BYTES] != content[-_HEADER_TAG_BYTES:]
        or packed[0] == _SIGNATURE_VERSION
    ):
        return None
    return _record(unpack_settings(packed), fields, None, digest, near_frame)


def _tag(packed_settings: bytes, fields: bytes, digest: bytes) -> bytes:
    return sha256(b"kdel" + packed_settings + fields + digest).digest()[:_TAG_BYTES]


def _record(settings: Settings, fields: bytes, data: bytes | None, digest: bytes, near_frame: int) -> Record | None:
    """Builds a record from a content that has passed its tag, or returns None if no stream can have such a record.

    `fields` is the 8 bytes of the position and then the chain hash. `data` is None for a header, and `digest` is the
    SHA-256 digest of the data. `near_frame` is as in `unpack_frames`.
    """
    position = int.from_bytes(fields[:8], "big")
    frame, row, reach = position >> 32, (position >> 24) & 0xFF, position & 0xFFFFFF
    if near_frame - frame >= _FRAME_NUMBERS // 2:
        frame += (near_frame - frame + _FRAME_NUMBERS // 2) // _FRAME_NUMBERS * _FRAME_NUMBERS
    slot, is_far_from_end = Slot(frame, row), reach == 2 * settings.frame
    schedule = _endless(settings.packed) if is_far_from_end else Schedule(settings, frame * settings.frame + reach)
    is_usual = is_far_from_end and row == DATA
    if not is_usual and (reach > 2 * settings.frame or not schedule.holds(slot)):
        return None
    if data is None:
        return Record(schedule, slot, fields[8:], b"", digest) if slot.is_header else None
    fits = (is_usual or not slot.is_header) and len(data) == schedule.data_size(slot)
    return Record(schedule, slot, fields[8:], data, digest) if fits else None


@lru_cache(maxsize=64)
def _endless(packed_settings: bytes) -> Schedule:
    """Returns the schedule for these settings with an unknown file length.

    It is cached so that the records of a stream share one object, which can be compared by identity.
    """
    return Schedule(unpack_settings(packed_settings), None)
