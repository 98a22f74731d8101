"""Spans: runs of records of the ladder code, far from a file's end, which the kernel takes in a single call.

A span is given by the `rows` of its records' slots, one in each byte, and by the `frame` number of the first. The
functions here are the references for the kernel's, and handle each record as any other batch is handled.
"""

from functools import lru_cache
from typing import Any, NamedTuple

from kdel import native
from kdel.algebra.hashes import digests
from kdel.codes.ladder import Ladder
from kdel.errors import InputError
from kdel.native import accelerated
from kdel.stream.events import BEACON, DATA
from kdel.stream.format1.batch import Batch, decode_batch, seal
from kdel.stream.format1.envelope import Envelope, beacon_envelope, frame_envelope
from kdel.stream.format1.record import LINK_BYTES, Record, digest_of, next_link
from kdel.stream.format1.schedule import Schedule, slots_of
from kdel.stream.format1.settings import Settings, unpack_settings

HASHES_BYTES = LINK_BYTES + 32


class Shape(NamedTuple):
    """What the kernel must know of a stream. Each kind of record has its code, its leading ones and its length."""

    settings: bytes
    frame_size: int
    beacon: tuple[Any, int, int]
    frame: tuple[Any, int, int]


def has_spans(settings: Settings) -> bool:
    """The kernel has these calls only where the processor computes SHA-256. The references would gain nothing."""
    return settings.scheme == "ladder" and native.COMPILED and "open_span" in native.EXTENSION


@lru_cache(maxsize=8)
def shape_of(settings: Settings) -> Shape:
    def kind(envelope: Envelope) -> tuple[Any, int, int]:
        assert isinstance(envelope.code, Ladder)
        return envelope.code.batch.kernel, len(envelope.ones), envelope.length

    beacon, frame = beacon_envelope(settings.k, settings.unit), frame_envelope(settings, settings.frame)
    return Shape(settings.packed, settings.frame, kind(beacon), kind(frame))


@accelerated
def chain_frames(data: bytes, size: int, link: bytes) -> bytes:
    """Returns the chain hash before each frame of `size` bytes and its digest, and then the last chain hash."""
    parts = []
    for digest in digests([data[at : at + size] for at in range(0, len(data), size)], size, 0, size):
        parts.append(link + digest)
        link = next_link(link, digest)
    return b"".join(parts) + link


def records_of(schedule: Schedule, rows: bytes, frame: int, data: bytes, parity: bytes, hashes: bytes) -> list[Record]:
    """`data` and `parity` hold the frames of the two sorts, and `hashes` is what `chain_frames` gave for the data."""
    records, size, frames, parity_frames = [], schedule.settings.frame, 0, 0
    for slot in slots_of(rows, frame):
        link, digest = (
            hashes[frames * HASHES_BYTES :][part] for part in (slice(LINK_BYTES), slice(LINK_BYTES, HASHES_BYTES))
        )
        if slot.row == DATA:
            records.append(Record(schedule, slot, link, data[frames * size : (frames + 1) * size], digest))
        else:
            content = b"" if slot.row == BEACON else parity[parity_frames * size : (parity_frames + 1) * size]
            records.append(Record(schedule, slot, link, content, digest_of(content)))
        frames, parity_frames = frames + (slot.row == DATA), parity_frames + slot.is_parity
    return records


@accelerated
def seal_span(shape: Shape, rows: bytes, frame: int, data: bytes, parity: bytes, hashes: bytes) -> bytes | None:
    """Returns what is sent for the records, or None if one of them has no certified codeword."""
    try:
        return b"".join(
            seal(records_of(Schedule(unpack_settings(shape.settings), None), rows, frame, data, parity, hashes))
        )
    except InputError:
        return None


@accelerated
def open_span(
    shape: Shape, rows: bytes, frame: int, bits: bytes, starts: tuple[int, ...], only_intact: bool
) -> tuple[int, bytes, bytes, bytes]:
    """Decodes records for as long as each yields to a quick decoder, has its slot, and continues the one before.

    Returns their count, their data, and the chain hashes before and after them. The last of the `starts` is that of
    whatever follows the records, or -1.
    """
    schedule, records = Schedule(unpack_settings(shape.settings), None), list[Record]()
    batch = Batch(schedule, rows, frame, starts, 0, bits, count_edits=False)
    for found, following in zip(decode_batch(batch, effort=0)[0].found, starts[1:], strict=False):
        record = found.record
        if record.schedule != schedule or (records and record.hash_before != records[-1].hash_after):
            break
        if only_intact and (
            following != found.limit or batch.cut(found.start, following).tobytes() != seal([record])[0]
        ):
            break
        records.append(record)
    data = b"".join(record.data for record in records if record.slot.row == DATA)
    return (len(records), data, records[0].hash_before, records[-1].hash_after) if records else (0, b"", b"", b"")
