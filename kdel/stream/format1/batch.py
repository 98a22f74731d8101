"""Encodes and decodes batches of consecutive records. Each record is decoded in the cheapest way that works.

The records of a batch are described by `rows`, which has the `Slot.row` of each record in one byte, and by `frame`, the
frame number of the first record.

A span is a batch of records of the ladder code that is far from the file's end, so that all its frames are full. The C
kernel encodes or decodes a span in a single call. The functions marked `@accelerated` are the Python references of
those calls, and treat a span like any other batch.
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
from kdel.stream.format1.record import CHAIN_BYTES, Record, Schedule, digest_of, next_chain_hash, slots_of
from kdel.stream.format1.resync import BRIEF_EFFORT, bits_of, envelope_of, kind_of, locate_in

HASHES_BYTES = CHAIN_BYTES + 32
"""The size of each frame's entry in the result of `chain_frames`: a chain hash and a SHA-256 digest."""


class Batch(NamedTuple):
    """A part of the input that is expected to hold the records with these `rows`, from the frame number `frame` on."""

    schedule: Schedule
    rows: bytes
    frame: int
    starts: tuple[int, ...]
    """The bit position in `data` at which each record starts. A last entry gives the start of whatever follows the
    records, or is -1 if that was not found."""
    base: int
    """The bit position in the input at which `data` begins."""
    data: bytes

    count_edits: bool

    def cut(self, start: int, stop: int) -> bitarray:
        """Returns the bits of `data` from `start` to `stop`."""
        return from_bytes(cut_out(self.data, [start], stop - start)[0], stop - start)

    def region(self, i: int, envelope: Envelope, slack: int) -> bitarray:
        """Returns the bits in which record `i` is expected, with `slack` extra bits at each end."""
        return self.cut(self.starts[i] - slack, self.starts[i] + envelope.length + slack)

    def part(self, first: int, stop: int) -> "Batch":
        """Returns the batch of the records with indices from `first` up to but excluding `stop`."""
        frame = self.schedule.later(Slot(self.frame, self.rows[0]), first).frame
        return self._replace(rows=self.rows[first:stop], frame=frame, starts=self.starts[first : stop + 1])


def encode_records(records: Sequence[Record]) -> list[bytes]:
    """Returns the encoded bytes of each record, including its guard bits. All the records must have the same
    schedule."""
    sent = [b""] * len(records)
    for envelope, indices in by_envelope(records[0].schedule, [record.slot for record in records]).items():
        for i, encoded in zip(indices, envelope.encode([records[i].pack() for i in indices]), strict=True):
            sent[i] = encoded
    return sent


def decode_batch(batch: Batch, effort: int = BRIEF_EFFORT) -> tuple[Records, bool]:
    """Decodes the records of a batch, up to the first that cannot be decoded or is not the expected one.

    Returns the records, and whether the whole batch was as expected. A record that reveals the file's length is
    returned too, but ends the batch. A record that the quick decoders miss gets `effort` percent of the full search.

    If edits are counted, the last record has no count, since that depends on where the next record begins.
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
        # A record with a new schedule has revealed the file's length, so the batch's later slots may be wrong.
        if not is_as_expected:
            break
    # A record that needed a search may be shifted. Its exact ends matter if it is the last, or if edits are counted.
    for i in searched:
        if i == len(found) - 1 or (batch.count_edits and i < len(found)):
            envelope = quick.envelopes[i]
            found[i] = locate_in(batch.region(i, envelope, envelope.slack), found[i].record, found[i].start)
    edits = [quick.edits(i, found) for i in range(len(found) - 1)] if batch.count_edits else []
    base = batch.base
    found = [Found(each.record, base + each.start, base + each.stop, base + each.limit) for each in found]
    return Records(found, edits), is_as_expected


def count_edits(found: Found[Record], bits: bitarray, next_start: int | None) -> int:
    """Returns the number of edits in a decoded record, by encoding it again and aligning that with the received bits.

    `bits` is the input from the record's start on. `next_start` is the position of the next record, if known. If the
    next record follows directly, all the bits before it count as this record's, so that no edit falls between the two.
    The count is capped at the envelope's `most_edits`.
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
    """Returns whether `bits` begin with a codeword between intact guard bits.

    This shows that a record has no edits without encoding it again. It is always False for a code with no quick test.
    """
    lead, body, length = len(envelope.ones), envelope.body, envelope.length
    has_guards = len(bits) >= length and bits[:lead].all() and not bits[body:length].any()
    return has_guards and envelope.codec.are_codewords([bits[lead:body].tobytes()])[0]


class _QuickDecoding:
    """Decodes all the records of a batch that need no search: intact ones, and those with only flips or only deletions.

    `records` has the decoded ones by their index in the batch. `slots` and `envelopes` have an entry for every index.
    """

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
        """Returns the number of edits in `found[i]`, which must not be the last of the records `found`."""
        start, stop = found[i].start, found[i + 1].start
        return count_edits(found[i], self._batch.cut(start, found[i].limit + self.envelopes[i].slack), stop)

    def _words(self, indices: list[int], bits: int) -> list[bytes]:
        """Returns the first `bits` bits after the leading guard bits of each of the records with these `indices`."""
        offset = self.envelopes[indices[0]].guards[0]
        return cut_out(self._batch.data, [self._batch.starts[i] + offset for i in indices], bits)

    def _try(self, decode: Callable[[list[bytes]], Sequence[bytes | None]], indices: list[int], bits: int) -> None:
        """Runs `decode` on the records among `indices` that are not decoded yet, and keeps those with a valid checksum.

        `decode` gets the first `bits` bits of each received word. All the records must have the same envelope.
        """
        if indices := [i for i in indices if i not in self.records]:
            slot = self.slots[indices[0]]
            records = kind_of(self._batch.schedule, slot).unpack(decode(self._words(indices, bits)), slot.frame)
            self.records.update({i: record for i, record in zip(indices, records, strict=True) if record})


class Shape(NamedTuple):
    """What the kernel must know about a stream in order to encode or decode a span.

    `settings` are the packed settings. `header` and `frame` each give, for that kind of record, the kernel's object for
    its code, the number of its leading ones, and its length in bits.
    """

    settings: bytes
    frame_size: int
    header: tuple[Any, int, int]
    frame: tuple[Any, int, int]


def has_spans(settings: Settings) -> bool:
    """Returns whether the kernel can encode and decode whole spans of a stream with these settings.

    It can for the ladder code, on a processor with SHA-256 instructions. The Python references would gain no speed.
    """
    return settings.scheme == "ladder" and native.COMPILED and "decode_span" in native.EXTENSION


@lru_cache(maxsize=8)
def shape_of(settings: Settings) -> Shape:
    """Returns the Shape of a stream of the ladder code."""

    def kind(envelope: Envelope) -> tuple[Any, int, int]:
        assert isinstance(envelope.code, Ladder)
        return envelope.code.batch.kernel, len(envelope.ones), envelope.length

    header, frame = header_envelope(settings.k, settings.unit), frame_envelope(settings, settings.frame)
    return Shape(settings.packed, settings.frame, kind(header), kind(frame))


@accelerated
def chain_frames(data: bytes, size: int, chain_hash: bytes) -> bytes:
    """Computes the chain hashes of `data`, which consists of frames of `size` bytes, starting from `chain_hash`.

    Returns, concatenated, the chain hash before each frame followed by that frame's SHA-256 digest, and at the end the
    chain hash after the last frame.
    """
    parts = []
    for digest in digests([data[at : at + size] for at in range(0, len(data), size)], size, 0, size):
        parts.append(chain_hash + digest)
        chain_hash = next_chain_hash(chain_hash, digest)
    return b"".join(parts) + chain_hash


def records_of(schedule: Schedule, rows: bytes, frame: int, data: bytes, parity: bytes, hashes: bytes) -> list[Record]:
    """Returns the records of a span.

    `data` and `parity` are its concatenated data frames and parity frames, and `hashes` is the result of `chain_frames`
    for `data`.
    """
    records, size, frames, parity_frames = [], schedule.settings.frame, 0, 0
    for slot in slots_of(rows, frame):
        entry = hashes[frames * HASHES_BYTES : (frames + 1) * HASHES_BYTES]
        chain_hash, digest = entry[:CHAIN_BYTES], entry[CHAIN_BYTES:]
        if slot.row == DATA:
            records.append(Record(schedule, slot, chain_hash, data[frames * size : (frames + 1) * size], digest))
        else:
            content = b"" if slot.row == HEADER else parity[parity_frames * size : (parity_frames + 1) * size]
            records.append(Record(schedule, slot, chain_hash, content, digest_of(content)))
        if slot.row == DATA:
            frames += 1
        elif slot.is_parity:
            parity_frames += 1
    return records


@accelerated
def encode_span(shape: Shape, rows: bytes, frame: int, data: bytes, parity: bytes, hashes: bytes) -> bytes | None:
    """Encodes a span, and returns the concatenated bytes of its records. See `records_of` for the arguments.

    Returns None if for some record no salt gives a codeword that passes the ladder's certificate.
    """
    try:
        return b"".join(
            encode_records(
                records_of(Schedule(unpack_settings(shape.settings), None), rows, frame, data, parity, hashes)
            )
        )
    except InputError:
        return None


@accelerated
def decode_span(
    shape: Shape, rows: bytes, frame: int, bits: bytes, starts: tuple[int, ...], only_intact: bool
) -> tuple[int, bytes, bytes, bytes]:
    """Decodes the records of a span from the received `bits`, for as long as the quick decoders succeed.

    It also stops at a record that has the wrong slot or does not continue the chain hashes, and with `only_intact` at a
    record that has any edits. `starts` is as in `Batch`. Returns the number of decoded records, the concatenated data
    of their frames, the chain hash before them and the chain hash after them.
    """
    schedule, records = Schedule(unpack_settings(shape.settings), None), list[Record]()
    batch = Batch(schedule, rows, frame, starts, 0, bits, count_edits=False)
    for found, following in zip(decode_batch(batch, effort=0)[0].found, starts[1:], strict=False):
        record = found.record
        if record.schedule != schedule or (records and record.hash_before != records[-1].hash_after):
            break
        if only_intact and (
            following != found.limit or batch.cut(found.start, following).tobytes() != encode_records([record])[0]
        ):
            break
        records.append(record)
    data = b"".join(record.data for record in records if record.slot.row == DATA)
    return (len(records), data, records[0].hash_before, records[-1].hash_after) if records else (0, b"", b"", b"")
