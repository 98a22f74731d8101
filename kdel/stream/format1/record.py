"""The content of one codeword of a stream, with the checksums that guard it.

The order and the sizes of a stream's records: beacons, data frames and parity frames.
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
TINY_FILE = 64
"""Up to this many bytes, a closing beacon would be as large as what it protects, and is left out."""


@dataclass(frozen=True)
class Schedule:
    settings: Settings
    total: int | None
    """Bytes in the file. None while its end is two frames away or more."""

    @property
    def last_frame(self) -> int | None:
        return None if self.total is None else max(0, self.total - 1) // self.settings.frame

    @property
    def closes(self) -> bool:
        return self.total is None or self.total > TINY_FILE or self.settings.parity > 0

    def data_size(self, slot: Slot) -> int:
        """Bytes of data in a frame. A parity frame is as long as the file's first frame."""
        if self.total is None:
            return self.settings.frame
        before = slot.frame * self.settings.frame if slot.row == DATA else 0
        return min(self.settings.frame, self.total - before)

    def parity_rows(self, frame: int) -> int:
        """Parity frames after this data frame. The last group keeps three: a burst shorter than a frame can
        hit a short last frame and both its neighbours."""
        percent, group = self.settings.parity, frame % GROUP + 1
        if percent and frame == self.last_frame:
            return min(percent + 1, max(3, ceil_div(group * percent, GROUP)))
        return percent if group == GROUP else 0

    def is_past_data(self, slot: Slot) -> bool:
        """Whether all the file's data frames come before this slot."""
        return slot.frame == self.last_frame and slot.row > DATA

    def holds(self, slot: Slot) -> bool:
        last = self.last_frame
        if slot.frame < 0 or (last is not None and slot.frame > last):
            return False
        if slot.row == HEADER:
            return slot.frame % HEADER_EVERY == 0
        if slot.row == CLOSING:
            return slot.frame == last and self.closes
        return slot.row <= DATA + self.parity_rows(slot.frame)

    def after(self, slot: Slot) -> Slot | None:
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
        """Returns the number of records before this data frame and its beacon."""
        return frame + ceil_div(frame, HEADER_EVERY) + frame // GROUP * self.settings.parity

    def rows_from(self, slot: Slot, count: int) -> bytes:
        """Returns the rows of up to so many records, from this slot on."""
        if self.total is None:
            period = _period(self.settings.parity)
            first = self._ordinal(slot) % len(period)
            return (period * (1 + (first + count) // len(period)))[first : first + count]
        rows = bytearray([slot.row])
        while len(rows) < count and (following := self.after(slot)):
            rows.append((slot := following).row)
        return bytes(rows)

    def later(self, slot: Slot, count: int) -> Slot:
        """Returns the slot that comes so many records later. The stream must have it."""
        rows = self.rows_from(slot, count + 1)
        frames_before = slot.frames_before + rows.count(DATA, 0, count)
        return Slot(frames_before - (rows[count] > DATA), rows[count])

    def _ordinal(self, slot: Slot) -> int:
        return self.records_before(slot.frame) + slot.row - (slot.frame % HEADER_EVERY != 0)

    def before(self, slot: Slot) -> Slot | None:
        frame, row = slot
        if row != CLOSING and row != HEADER and self.holds(Slot(frame, row - 1)):
            return Slot(frame, row - 1)
        if row != CLOSING:
            frame -= 1
        return Slot(frame, DATA + self.parity_rows(frame)) if frame >= 0 else None


def slots_of(rows: bytes, frame: int) -> list[Slot]:
    """Returns the slots of records that follow each other, given their rows and the frame number of the first."""
    slots = [Slot(frame, rows[0])]
    for row in rows[1:]:
        slots.append(Slot(slots[-1].frame + (row <= DATA and slots[-1].row != HEADER), row))
    return slots


@lru_cache(maxsize=8)
def _period(parity: int) -> bytes:
    """Far from a file's end, the rows repeat once the beacons and the groups have both come round."""
    rows = bytearray()
    for frame in range(lcm(HEADER_EVERY, GROUP)):
        rows += bytes(range(DATA if frame % HEADER_EVERY else HEADER, DATA + 1 + parity * ((frame + 1) % GROUP == 0)))
    return bytes(rows)


LINK_BYTES = _TAG_BYTES = 8
_HEADER_TAG_BYTES = 4
_FRAME_NUMBERS = 1 << 32
_SIGNATURE_VERSION = 2
"""A beacon of this version is only there for release 1.0.0. The stream behind it is known by its sync words."""


class Record(NamedTuple):
    schedule: Schedule
    slot: Slot
    hash_before: bytes
    """The chain hash of all the data frames before this record. docs/reference/format-1.md calls it the link."""
    data: bytes
    digest: bytes

    @property
    def hash_after(self) -> bytes:
        return next_link(self.hash_before, self.digest) if self.slot.row == DATA else self.hash_before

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

    def spare_records(self) -> int:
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
        """Rebuilt frames have no tag, so each run must lead from the chain hash before it to the next record's."""
        records = []
        for run in runs(shards):
            data = [shards[frame][: self.schedule.data_size(Slot(frame, DATA))] for frame in run]
            link = hashes.get(run.start) or (first_link(digest_of(data[0])) if run.start == 0 else b"")
            candidates = []
            for frame, content in zip(run, data, strict=True):
                candidates.append(Record(self.schedule, Slot(frame, DATA), link, content, digest_of(content)))
                link = candidates[-1].hash_after
            if candidates[0].hash_before and link == held.get(run.stop, self).hash_before:
                records += candidates
        return records

    def pack(self) -> bytes:
        settings, total = self.schedule.settings, self.schedule.total
        reach = 2 * settings.frame
        if total is not None:
            reach = min(reach, total - self.slot.frame * settings.frame)
        place = (self.slot.frame % _FRAME_NUMBERS) << 32 | self.slot.row << 24 | reach
        fields = place.to_bytes(8, "big") + self.hash_before
        tag = _tag(settings.packed, fields, self.digest)
        if self.slot.is_header:
            return settings.packed + fields + tag[:_HEADER_TAG_BYTES]
        return self.data + (fields + tag)


def digest_of(data: bytes) -> bytes:
    return sha256(data).digest()


def next_link(link: bytes, digest: bytes) -> bytes:
    """The link after a frame that carries `link`, and whose data has this digest."""
    return sha256(link + digest).digest()[:LINK_BYTES]


def first_link(digest: bytes) -> bytes:
    """What the header and frame 0 carry. It comes from frame 0's data, so it differs from file to file."""
    return next_link(b"", digest)


def unpack_frames(contents: Sequence[bytes], settings: Settings, near: int) -> list[Record | None]:
    """The record of each, if it passes its checksum. All are equally long.

    Frame numbers wrap, so it takes the one closest to `near`.
    """
    size, packed = len(contents[0]) - TRAILER_BYTES, settings.packed
    records: list[Record | None] = []
    for content, digest in zip(contents, digests(contents, size + TRAILER_BYTES, 0, size), strict=True):
        fields = content[size:-_TAG_BYTES]
        is_sound = _tag(packed, fields, digest) == content[-_TAG_BYTES:]
        records.append(_record(settings, fields, content[:size], digest, near) if is_sound else None)
    return records


def unpack_header(content: bytes, near: int) -> Record | None:
    packed, fields = content[:SETTINGS_BYTES], content[SETTINGS_BYTES:-_HEADER_TAG_BYTES]
    digest = digest_of(b"")
    if (
        _tag(packed, fields, digest)[:_HEADER_TAG_BYTES] != content[-_HEADER_TAG_BYTES:]
        or packed[0] == _SIGNATURE_VERSION
    ):
        return None
    return _record(unpack_settings(packed), fields, None, digest, near)


def _tag(packed_settings: bytes, fields: bytes, digest: bytes) -> bytes:
    return sha256(b"kdel" + packed_settings + fields + digest).digest()[:_TAG_BYTES]


def _record(settings: Settings, fields: bytes, data: bytes | None, digest: bytes, near: int) -> Record | None:
    """None if no stream has such a record. A beacon has no `data`."""
    place = int.from_bytes(fields[:8], "big")
    frame, row, reach = place >> 32, (place >> 24) & 0xFF, place & 0xFFFFFF
    if near - frame >= _FRAME_NUMBERS // 2:
        frame += (near - frame + _FRAME_NUMBERS // 2) // _FRAME_NUMBERS * _FRAME_NUMBERS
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
    """One object for all the records of a stream, which is quick to compare."""
    return Schedule(unpack_settings(packed_settings), None)
