"""Encodes and decodes batches of records. Each record is decoded in the cheapest way that works."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.codes.align import distance, find_end
from kdel.stream.events import Found, Records, Slot
from kdel.stream.format1.envelope import Envelope, by_envelope, cut_out
from kdel.stream.format1.opener import BRIEF_EFFORT, bits_of, envelope_of, kind_of, locate_in
from kdel.stream.format1.record import Record
from kdel.stream.format1.schedule import Schedule, slots_of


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
        offset = self.envelopes[indices[0]].fences[0]
        return cut_out(self._batch.data, [self._batch.starts[i] + offset for i in indices], bits)

    def _try(self, decode: Callable[[list[bytes]], Sequence[bytes | None]], indices: list[int], bits: int) -> None:
        """Runs a decoder on those of the records that are not decoded yet. All of them have one envelope."""
        if indices := [i for i in indices if i not in self.records]:
            slot = self.slots[indices[0]]
            records = kind_of(self._batch.schedule, slot).unpack(decode(self._words(indices, bits)), slot.frame)
            self.records.update({i: record for i, record in zip(indices, records, strict=True) if record})
