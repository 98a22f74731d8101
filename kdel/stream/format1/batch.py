"""Decodes a batch of records that follow each other, each in the cheapest way that works, and counts their edits."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.codes.align import distance, find_end
from kdel.stream.events import Found, Records, Slot
from kdel.stream.format1.envelope import Envelope, by_envelope, cut_out
from kdel.stream.format1.opener import BRIEF_EFFORT, bits_of, envelope_of, kind_of, locate_in
from kdel.stream.format1.record import Record
from kdel.stream.format1.schedule import Schedule


class Batch(NamedTuple):
    """A stretch of the input that is taken to hold the records of these slots."""

    schedule: Schedule
    slots: list[Slot]
    starts: list[int]
    """The start of each record, and then that of whatever follows the last, or 0 if that is not known."""
    base: int
    data: bytes
    """The input from the position `base` on."""
    count_edits: bool

    def cut(self, start: int, stop: int) -> bitarray:
        return from_bytes(cut_out(self.data, [start - self.base], stop - start)[0], stop - start)

    def region(self, i: int, envelope: Envelope, slack: int) -> bitarray:
        return self.cut(self.starts[i] - slack, self.starts[i] + envelope.length + slack)


def decode_batch(batch: Batch) -> tuple[Records, bool]:
    """Returns the records up to the first that is not as expected, and whether all of them were.

    The last record has no count of edits, since that depends on where the next one begins.
    """
    quick, schedule = _QuickDecoding(batch), batch.schedule
    found, searched, is_as_expected = list[Found[Record]](), list[int](), True
    for i, (slot, start) in enumerate(zip(batch.slots, batch.starts, strict=False)):
        envelope, record = quick.envelopes[i], quick.records.get(i)
        if record is None:  # if this brief search fails too, the reader makes a full one
            searched.append(i)
            region = batch.region(i, envelope, envelope.missing)
            record = kind_of(schedule, slot).search(region, slot.frame, BRIEF_EFFORT)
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
    return Records(found, edits), is_as_expected


def count_edits(found: Found[Record], bits: bitarray, next_start: int | None) -> int:
    """Aligns what was sent with the `bits` from the record's start on.

    If a record follows at once, all up to its start counts as this one's, so that no edit falls between the two.
    """
    envelope, sent = envelope_of(found.record), bits_of(found.record)
    if next_start is not None and abs(next_start - found.limit) <= envelope.slack:
        length = max(0, next_start - found.start) // envelope.unit * envelope.unit
        edits = distance(sent, bits[:length], envelope.unit, envelope.most_edits)
        return envelope.most_edits if edits is None else edits
    fit = find_end(sent, bits, envelope.unit, envelope.most_edits)
    return fit[0] if fit else envelope.most_edits


class _QuickDecoding:
    """The records that need no search, by their index in the batch."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._intact, starts = batch, set[int](), batch.starts
        self.records, self.envelopes = dict[int, Record](), dict[int, Envelope]()
        for envelope, indices in by_envelope(batch.schedule, batch.slots).items():
            self.envelopes.update(dict.fromkeys(indices, envelope))
            codec, bits = envelope.codec, envelope.word_length
            # A record of its full length is most likely intact, and otherwise has flips.
            full = [i for i in indices if starts[i + 1] - starts[i] == envelope.length]
            self._try(codec.peek_many, full, bits)
            if batch.count_edits and (peeked := [i for i in full if i in self.records]):
                self._note_intact(peeked, envelope)
            self._try(codec.unflip_many, full, bits)
            self._try(codec.recover_many, indices, bits - envelope.missing)

    def edits(self, i: int, found: list[Found[Record]]) -> int:
        start, stop = found[i].start, found[i + 1].start
        if i in self._intact and stop == found[i].limit:
            return 0
        return count_edits(found[i], self._batch.cut(start, found[i].limit + self.envelopes[i].slack), stop)

    def _words(self, indices: list[int], bits: int) -> list[bytes]:
        offset = self.envelopes[indices[0]].fences[0] - self._batch.base
        return cut_out(self._batch.data, [self._batch.starts[i] + offset for i in indices], bits)

    def _try(self, decode: Callable[[list[bytes]], Sequence[bytes | None]], indices: list[int], bits: int) -> None:
        """Runs a decoder on those of the records that are not decoded yet. All of them have one envelope."""
        if indices := [i for i in indices if i not in self.records]:
            slot = self._batch.slots[indices[0]]
            records = kind_of(self._batch.schedule, slot).unpack(decode(self._words(indices, bits)), slot.frame)
            self.records.update({i: record for i, record in zip(indices, records, strict=True) if record})

    def _note_intact(self, indices: list[int], envelope: Envelope) -> None:
        """A codeword between whole guard bits has no edits, and need not be encoded anew to count them."""
        data, (lead, tail) = self._batch.data, envelope.fences
        starts = [self._batch.starts[i] - self._batch.base for i in indices]
        leads, tails = cut_out(data, starts, lead), cut_out(data, [start + envelope.body for start in starts], tail)
        whole = True, envelope.ones.tobytes(), bytes(len(tails[0]))
        parts = zip(envelope.codec.are_codewords(self._words(indices, envelope.word_length)), leads, tails, strict=True)
        self._intact.update(i for i, part in zip(indices, parts, strict=True) if part == whole)
