"""Encodes and decodes batches of consecutive records of format 1. Decoding tries the cheapest method first.

Terms:

- A *stream* is an encoded file, and consists of *records*. A record is a *header*, which holds the stream's settings,
  or a *frame*, which holds a piece of the file (a data frame) or parity for rebuilding lost ones.
- A record is sent as one codeword between *guard bits*: a run of 1 bits before it and a run of 0 bits after it. Its
  *envelope* gives its code, its guard bits and its length, and its `slack`: how many bits damage may shift its ends.
- A *slot* is a record's place in the order of the stream: a frame number, and a *row* that tells whether the record is
  a header, a data frame or one of the parity frames. A `Schedule` gives the order and the sizes of the records. It
  lacks the file's length until a record near the file's end reveals it.
- Each record carries a checksum, and a *chain hash*, which is a hash of all the data frames before it.
- An *edit* is the insertion or deletion of one bit, or of one byte if the stream is made for a channel that loses
  bytes. A *flip* is a substitution, and counts as two edits.
- The *quick decoders* handle a record that is intact or has only flips or only deletions, and make one short attempt at
  mixed insertions and deletions. The *full search* is the slow last resort for a record that they all miss.

The records of a batch are described by `rows`, which has the row of each record in one byte, and by `frame`, the frame
number of the first record.

A frame is *full* if it holds the number of bytes that the settings give. Only frames at the file's end can be shorter.
A *span* is a batch that uses the ladder code, which is kdel's default, and is so far from the file's end that all its
frames are full and none reveals the file's length. The *kernel*, kdel's C extension, encodes or decodes a span in a
single call. The functions marked `@accelerated` are replaced by the kernel's versions where those are available. Their
Python bodies give the same results, and treat a span like any other batch.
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
"""The size in bytes of each frame's entry in the result of `chain_frames`: a chain hash and a SHA-256 digest."""


class Batch(NamedTuple):
    """A piece of the input, `data`, that is expected to hold consecutive records.

    `rows` has the row of each expected record in one byte, and `frame` is the frame number of the first.
    """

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
    """Whether the decoder is to count the edits in each record."""

    def cut(self, start: int, stop: int) -> bitarray:
        """Returns the bits of `data` from the bit position `start` up to but excluding `stop`."""
        return from_bytes(cut_out(self.data, [start], stop - start)[0], stop - start)

    def region(self, i: int, envelope: Envelope, slack: int) -> bitarray:
        """Returns the bits in which record `i` is expected, with `slack` extra bits at each end."""
        return self.cut(self.starts[i] - slack, self.starts[i] + envelope.length + slack)

    def part(self, first: int, stop: int) -> "Batch":
        """Returns the batch of the records with indices from `first` up to but excluding `stop`."""
        frame = self.schedule.later(Slot(self.frame, self.rows[0]), first).frame
        return self._replace(rows=self.rows[first:stop], frame=frame, starts=self.starts[first : stop + 1])


def encode_records(records: Sequence[Record]) -> list[bytes]:
    """Returns the encoded bytes of each record, including its guard bits.

    There must be at least one record, and all must have the same schedule.
    """
    sent = [b""] * len(records)
    for envelope, indices in by_envelope(records[0].schedule, [record.slot for record in records]).items():
        for i, encoded in zip(indices, envelope.encode([records[i].pack() for i in indices]), strict=True):
            sent[i] = encoded
    return sent


def decode_batch(batch: Batch, effort: int = BRIEF_EFFORT) -> tuple[Records, bool]:
    """Decodes the records of a batch, up to the first that cannot be decoded or is not the expected one.

    Returns the decoded records, with their positions in the whole input, and whether every record was decoded and had
    the expected slot and the batch's schedule. A record with the expected slot and settings may have another schedule,
    usually because it reveals the file's length. It is then returned as the last record, and the second result is
    False. A record that the quick decoders miss gets the full search, limited to `effort` percent of its work.

    If `batch.count_edits` is set, the result also has the number of edits in each record but the last. The count for
    the last depends on where the next record begins, and is left to the caller.
    """
    quick, schedule = _QuickDecoding(batch), batch.schedule
    found, searched, is_as_expected = list[Found[Record]](), list[int](), True
    for i, (slot, start) in enumerate(zip(quick.slots, batch.starts, strict=False)):
        envelope, record = quick.envelopes[i], quick.records.get(i)
        if record is None:  # if this limited search fails too, the reader later searches with full effort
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

    `bits` is the input from the record's start on. `next_start` is the position of the next record, or None if it is
    unknown. `found.limit` is the position at which this record would end without edits.

    If `next_start` is within the envelope's slack of `found.limit`, the record is compared with all the bits up to
    `next_start`, so that no edit falls between the two records. Otherwise it is compared with the prefix of `bits` that
    fits it best. The count is capped at the envelope's `most_edits`, which is 2k + 16 for a code for k deletions.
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
    """Returns whether `bits` begin with a codeword of this `envelope` between intact guard bits.

    This shows that a record has no edits without encoding it again. Only the ladder code has a quick test for whether a
    word is a codeword, so for other codes the result is always False.
    """
    lead, body, length = len(envelope.ones), envelope.body, envelope.length
    has_guards = len(bits) >= length and bits[:lead].all() and not bits[body:length].any()
    return has_guards and envelope.codec.are_codewords([bits[lead:body].tobytes()])[0]


class _QuickDecoding:
    """Runs the decoders for intact records, for flips and for deletions on a whole batch, as soon as it is constructed.

    `records` maps the index in the batch to the record, for those that were decoded. `slots` and `envelopes` have an
    entry for every index.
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
        """Runs `decode` on those records among `indices` that are not decoded yet, and stores the valid results.

        `decode` gets, for each record, the first `bits` bits after its leading guard bits. A result is valid if it
        passes its checksum. All the records must have the same envelope.
        """
        if indices := [i for i in indices if i not in self.records]:
            slot = self.slots[indices[0]]
            records = kind_of(self._batch.schedule, slot).unpack(decode(self._words(indices, bits)), slot.frame)
            self.records.update({i: record for i, record in zip(indices, records, strict=True) if record})


class Shape(NamedTuple):
    """What the kernel must know about a stream in order to encode or decode a span.

    `settings` is the six bytes in which a header stores the settings, and `frame_size` is the number of data bytes in a
    full frame. `header` and `frame` each describe one kind of record by three values: the kernel's encoder and decoder
    object for its code, the number of its leading guard bits, and its whole length in bits.
    """

    settings: bytes
    frame_size: int
    header: tuple[Any, int, int]
    frame: tuple[Any, int, int]


def has_spans(settings: Settings) -> bool:
    """Returns whether the kernel can encode and decode whole spans of a stream with these settings.

    That needs the ladder code, the kernel in use, and a processor with SHA-256 instructions. Otherwise callers do not
    use spans, because the Python versions of `encode_span` and `decode_span` are no faster than ordinary batches.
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
    """Computes the chain hashes for `data`, which consists of whole data frames of `size` bytes each.

    `chain_hash` is the chain hash before the first frame. The result has, for each frame in turn, the chain hash before
    it (8 bytes) and the SHA-256 digest of its data (32 bytes). It ends with the chain hash after the last frame.
    """
    parts = []
    for digest in digests([data[at : at + size] for at in range(0, len(data), size)], size, 0, size):
        parts.append(chain_hash + digest)
        chain_hash = next_chain_hash(chain_hash, digest)
    return b"".join(parts) + chain_hash


def records_of(schedule: Schedule, rows: bytes, frame: int, data: bytes, parity: bytes, hashes: bytes) -> list[Record]:
    """Returns the records of a batch whose frames are all full, given their `rows` and the `frame` number of the first.

    `data` is the bytes of all its data frames, one after another, and `parity` is the same for its parity frames.
    `hashes` is the result of `chain_frames` for `data`.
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
    """Encodes a span, and returns the concatenated bytes of its records.

    `shape` describes the stream, and the other arguments are as in `records_of`.

    Returns None if some record cannot be encoded. That is extremely unlikely: the ladder's encoder tries up to 256 ways
    to scramble a message, and fails only if none gives a codeword that is sure to decode.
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
    """Decodes the records of a span from the received bytes `bits`, for as long as the quick decoders succeed.

    It also stops before a record that has the wrong slot, reveals the file's length, or has a chain hash that does not
    follow from the previous record. With `only_intact`, it also stops before a record that has any edits. `starts` has
    the bit position of each record in `bits`, and then that of whatever follows them.

    Returns four values: the number of decoded records, the concatenated data of the data frames among them, the chain
    hash before the first record and the chain hash after the last. If no record was decoded, the last three are b"".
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
