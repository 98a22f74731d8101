"""The order of a stream's records (`Schedule`), and the content of each (`Record`).

A record is a header, a data frame or a parity frame. Its content is the message of one codeword. Besides its data or
the stream's settings, each record carries three fields:

- Its position: the frame number, the row, and the "reach", which is the number of bytes from the start of that frame to
  the end of the file, capped at two frames. A reach below the cap reveals the file's length.
- The chain hash, which is a hash of all the data frames before the record.
- The tag, which is a checksum of the settings, the data and the other two fields.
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
"""A file of up to this many bytes without parity gets no closing header, which would be as large as the file."""
CHAIN_BYTES = _TAG_BYTES = 8
"""The sizes of a chain hash and of a frame's tag."""
_HEADER_TAG_BYTES = 4
_FRAME_NUMBERS = 1 << 32
"""Frame numbers are sent modulo this number."""
_SIGNATURE_VERSION = 2
"""The version in the signature of format 2, which has the form of a header of format 1 so that release 1.0.0 can report
a later version. Such a header is ignored here, and the stream after it is recognised by its sync words."""


@dataclass(frozen=True)
class Schedule:
    """The order and the sizes of a stream's records, as far as its settings and the file's length determine them."""

    settings: Settings
    total: int | None
    """The file's length in bytes. It is None, for unknown, while the file's end is two or more frames away."""

    @property
    def last_frame(self) -> int | None:
        """The number of the last data frame, or None if the file's length is unknown."""
        return None if self.total is None else max(0, self.total - 1) // self.settings.frame

    @property
    def closes(self) -> bool:
        """Whether the stream ends with a closing header."""
        return self.total is None or self.total > TINY_FILE or self.settings.parity > 0

    def data_size(self, slot: Slot) -> int:
        """Returns the number of data bytes in the frame of `slot`. A parity frame is as long as the file's first
        frame."""
        if self.total is None:
            return self.settings.frame
        before = slot.frame * self.settings.frame if slot.row == DATA else 0
        return min(self.settings.frame, self.total - before)

    def parity_rows(self, frame: int) -> int:
        """Returns the number of parity frames that directly follow the data frame with the number `frame`.

        The last group gets at least three (two at 1% parity), because a burst shorter than a frame can hit a short last
        frame and both its neighbours.
        """
        percent, group = self.settings.parity, frame % GROUP + 1
        if percent and frame == self.last_frame:
            return min(percent + 1, max(3, ceil_div(group * percent, GROUP)))
        return percent if group == GROUP else 0

    def is_past_data(self, slot: Slot) -> bool:
        """Returns whether all the file's data frames come before `slot`."""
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
        """Returns the rows of `count` consecutive records from `slot` on, one in each byte, or fewer if the stream
        ends."""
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
    """Returns the slots of consecutive records, given their `rows` and the `frame` number of the first."""
    slots = [Slot(frame, rows[0])]
    for row in rows[1:]:
        slots.append(Slot(slots[-1].frame + (row <= DATA and slots[-1].row != HEADER), row))
    return slots


@lru_cache(maxsize=8)
def _period(parity: int) -> bytes:
    """Returns one period of the sequence of rows in an endless stream with this `parity`.

    The rows repeat after the least common multiple of the header interval and the group size.
    """
    rows = bytearray()
    for frame in range(lcm(HEADER_EVERY, GROUP)):
        rows += bytes(range(DATA if frame % HEADER_EVERY else HEADER, DATA + 1 + parity * ((frame + 1) % GROUP == 0)))
    return bytes(rows)


class Record(NamedTuple):
    """The content of one record of format 1. See `events.AnyRecord` for the members that the assembler uses."""

    schedule: Schedule
    """The stream's schedule as far as this record tells it. Only records near the end know the file's length."""
    slot: Slot
    hash_before: bytes
    """The chain hash of all the data frames before this record."""
    data: bytes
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
        """Returns the number of headers and parity frames in the stream whose last data frame is this record."""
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
        """Turns the `shards` that were rebuilt from this record's parity group into data frames, and returns the valid
        ones.

        Rebuilt frames have no tag. A run of them is therefore accepted only if it leads from the known chain hash
        before it, in `hashes`, to the chain hash of the record after it, which is in `held` or is this parity record.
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
    """Returns the chain hash that the first header and frame 0 carry, given the `digest` of frame 0's data.

    It depends on that data so that it differs from file to file.
    """
    return next_chain_hash(b"", digest)


def unpack_frames(contents: Sequence[bytes], settings: Settings, near_frame: int) -> list[Record | None]:
    """Returns the frame in each of the decoded `contents`, or None for a content that fails its tag or is invalid.

    All the contents must be equally long. Frame numbers are sent modulo 2^32, and are restored to be close to
    `near_frame`.
    """
    size, packed = len(contents[0]) - TRAILER_BYTES, settings.packed
    records: list[Record | None] = []
    for content, digest in zip(contents, digests(contents, size + TRAILER_BYTES, 0, size), strict=True):
        fields = content[size:-_TAG_BYTES]
        is_valid = _tag(packed, fields, digest) == content[-_TAG_BYTES:]
        records.append(_record(settings, fields, content[:size], digest, near_frame) if is_valid else None)
    return records


def unpack_header(content: bytes, near_frame: int) -> Record | None:
    """Returns the header in a decoded `content`, or None if it fails its tag, is invalid or is the signature of format
    2.

    `near_frame` is as in `unpack_frames`. Raises DecodeError if the tag is right but the settings are unknown or
    invalid.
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
    """Builds a record from contents that have passed their tag, or returns None if no stream can have such a record.

    `fields` is the position and the chain hash. `data` is None for a header. `near_frame` is as in `unpack_frames`.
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
