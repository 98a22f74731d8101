"""Encodes and decodes batches of records. Each record is decoded in the cheapest way that works.

Spans: runs of records of the ladder code, far from a file's end, which the kernel takes in a single call.

A span is given by the `rows` of its records' slots, one in each byte, and by the `frame` number of the first. The
functions here are the references for the kernel's, and handle each record as any other batch is handled.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from bitarray import bitarray

from kdel import native
from kdel.bits import from_bytes
from kdel.codes.algebra import digests
from kdel.codes.align import distance, find_end
from kdel.codes.ladder import Ladder
from kdel.errors import InputError
from kdel.native import accelerated
from kdel.stream.events import DATA, HEADER, Found, Records, Slot
from kdel.stream.format1 import Settings, unpack_settings
from kdel.stream.format1.envelope import Envelope, by_envelope, cut_out, frame_envelope, header_envelope
from kdel.stream.format1.record import LINK_BYTES, Record, Schedule, digest_of, next_link, slots_of
from kdel.stream.format1.resync import BRIEF_EFFORT, bits_of, envelope_of, kind_of, locate_in


class Batch(NamedTuple):
    """A stretch of the input that is taken to hold the records with these `rows`, from this `frame` on."""

    schedule: Schedule
    rows: bytes
    frame: int
    starts: tuple[int, ...]
    """The start of each record in `data`, and then that of whatever follows the last, or -1 if nothing does."""
    base: int
    data: bytes
    """The input from the position `base` on."""
    count_edits: bool

    def cut(self, start: int, stop: int) -> bitarray:
        return from_bytes(cut_out(self.data, [start], stop - start)[0], stop - start)

    def region(self, i: int, envelope: Envelope, slack: int) -> bitarray:
        return self.cut(self.starts[i] - slack, self.starts[i] + envelope.length + slack)

    def part(self, first: int, stop: int) -> "Batch":
        frame = self.schedule.later(Slot(self.frame, self.rows[0]), first).frame
        return self._replace(rows=self.rows[first:stop], frame=frame, starts=self.starts[first : stop + 1])


def seal(records: Sequence[Record]) -> list[bytes]:
    """Returns what is sent for each record. All of them have one schedule."""
    sent = [b""] * len(records)
    for envelope, indices in by_envelope(records[0].schedule, [record.slot for record in records]).items():
        for i, sealed in zip(indices, envelope.seal([records[i].pack() for i in indices]), strict=True):
            sent[i] = sealed
    return sent


def decode_batch(batch: Batch, effort: int = BRIEF_EFFORT) -> tuple[Records, bool]:
    """Returns the records up to the first that is not as expected, and whether all of them were.

    The last record has no count of edits, since that depends on where the next one begins.
    """
    quick, schedule = _QuickDecoding(batch), batch.schedule
    found, searched, is_as_expected = list[Found[Record]](), list[int](), True
    for i, (slot, start) in enumerate(zip(quick.slots, batch.starts, strict=False)):
        envelope, record = quick.envelopes[i], quick.records.get(i)
        if record is None:  # if this brief search fails too, the reader makes a full one
            searched.append(i)
            region = batch.region(i, envelope, envelope.missing)
            record = kind_of(schedule, slot).search(region, slot.frame, effort)
        is_due = record is not None and record.slot == slot
        is_as_expected = record is not None and is_due and (record.schedule is schedule or record.schedule == schedule)
        if record and is_due and (is_as_expected or record.schedule.settings == schedule.settings):
            found.append(Found(record, start, start + envelope.body, start + envelope.length))
        if not is_as_expected:  # or else the file's end has come into view, which the later slots did not allow for
            break
    for i in searched:
        if i == len(found) - 1 or (batch.count_edits and i < len(found)):
            envelope = quick.envelopes[i]
            found[i] = locate_in(batch.region(i, envelope, envelope.slack), found[i].record, found[i].start)
    edits = [quick.edits(i, found) for i in range(len(found) - 1)] if batch.count_edits else []
    base = batch.base
    found = [Found(each.record, base + each.start, base + each.stop, base + each.limit) for each in found]
    return Records(found, edits), is_as_expected


def count_edits(found: Found[Record], bits: bitarray, next_start: int | None) -> int:
    """Aligns what was sent with the `bits` from the record's start on.

    If a record follows at once, all up to its start counts as this one's, so that no edit falls between the two.
    """
    envelope = envelope_of(found.record)
    if next_start in (None, found.limit) and _is_intact(bits, envelope):
        return 0
    sent = bits_of(found.record)
    if next_start is not None and abs(next_start - found.limit) <= envelope.slack:
        length = max(0, next_start - found.start) // envelope.unit * envelope.unit
        edits = distance(sent, bits[:length], envelope.unit, envelope.most_edits)
        return envelope.most_edits if edits is None else edits
    fit = find_end(sent, bits, envelope.unit, envelope.most_edits)
    return fit[0] if fit else envelope.most_edits


def _is_intact(bits: bitarray, envelope: Envelope) -> bool:
    """A codeword between whole guard bits need not be encoded anew to know that it has no edits."""
    lead, body, length = len(envelope.ones), envelope.body, envelope.length
    has_guards = len(bits) >= length and bits[:lead].all() and not bits[body:length].any()
    return has_guards and envelope.codec.are_codewords([bits[lead:body].tobytes()])[0]


class _QuickDecoding:
    """The records that need no search, by their index in the batch."""

    def __init__(self, batch: Batch) -> None:
        self._batch, starts = batch, batch.starts
        self.slots = slots_of(batch.rows, batch.frame)
        self.records, self.envelopes = dict[int, Record](), dict[int, Envelope]()
        for envelope, indices in by_envelope(batch.schedule, self.slots).items():
            self.envelopes.update(dict.fromkeys(indices, envelope))
            codec, bits = envelope.codec, envelope.word_length
            # A record of its full length is most likely intact, and otherwise has flips.
            full = [i for i in indices if starts[i + 1] - starts[i] == envelope.length]
            self._try(codec.peek_many, full, bits)
            self._try(codec.unflip_many, full, bits)
            self._try(codec.recover_many, indices, bits - envelope.missing)

    def edits(self, i: int, found: list[Found[Record]]) -> int:
        start, stop = found[i].start, found[i + 1].start
        return count_edits(found[i], self._batch.cut(start, found[i].limit + self.envelopes[i].slack), stop)

    def _words(self, indices: list[int], bits: int) -> list[bytes]:
        offset = self.envelopes[indices[0]].guards[0]
        return cut_out(self._batch.data, [self._batch.starts[i] + offset for i in indices], bits)

    def _try(self, decode: Callable[[list[bytes]], Sequence[bytes | None]], indices: list[int], bits: int) -> None:
        """Runs a decoder on those of the records that are not decoded yet. All of them have one envelope."""
        if indices := [i for i in indices if i not in self.records]:
            slot = self.slots[indices[0]]
            records = kind_of(self._batch.schedule, slot).unpack(decode(self._words(indices, bits)), slot.frame)
            self.records.update({i: record for i, record in zip(indices, records, strict=True) if record})


HASHES_BYTES = LINK_BYTES + 32


class Shape(NamedTuple):
    """What the kernel must know of a stream. Each kind of record has its code, its leading ones and its length."""

    settings: bytes
    frame_size: int
    header: tuple[Any, int, int]
    frame: tuple[Any, int, int]


def has_spans(settings: Settings) -> bool:
    """The kernel has these calls only where the processor computes SHA-256. The references would gain nothing."""
    return settings.scheme == "ladder" and native.COMPILED and "open_span" in native.EXTENSION


@lru_cache(maxsize=8)
def shape_of(settings: Settings) -> Shape:
    def kind(envelope: Envelope) -> tuple[Any, int, int]:
        assert isinstance(envelope.code, Ladder)
        return envelope.code.batch.kernel, len(envelope.ones), envelope.length

    header, frame = header_envelope(settings.k, settings.unit), frame_envelope(settings, settings.frame)
    return Shape(settings.packed, settings.frame, kind(header), kind(frame))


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
            content = b"" if slot.row == HEADER else parity[parity_frames * size : (parity_frames + 1) * size]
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
