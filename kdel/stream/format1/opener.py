"""Decodes one record at a given position.

A record's length and code depend on what it is, so each function is told which kinds of record to try. Frame numbers
wrap on the wire, and `near` is the frame around which the reader expects to be.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import UNIT_BITS, from_bytes, zeros
from kdel.codes.align import find_end
from kdel.stream.buffer import Allowance, BitBuffer
from kdel.stream.events import Found, Slot
from kdel.stream.format1.envelope import STRENGTHS, Envelope, beacon_envelope, envelope_for
from kdel.stream.format1.record import Record, unpack_beacon, unpack_frames
from kdel.stream.format1.schedule import Schedule
from kdel.stream.format1.settings import Settings

BRIEF_EFFORT = 10
"""The percentage of a full search within which nearly all records with k edits are found."""
_LONGEST_GUARD = 1024
_FUTILE_SEARCH = 8 << 15
"""The price of a full search that finds nothing, in bits of input."""


class Kind(NamedTuple):
    """What a record may be: a frame of a stream with these settings or, without settings, a beacon."""

    envelope: Envelope
    settings: Settings | None

    def unpack(self, messages: Sequence[bytes | None], near: int) -> list[Record | None]:
        """Returns the record of each message that passes its checksum."""
        contents = [message for message in messages if message is not None]
        if self.settings and contents:
            records = iter(unpack_frames(contents, self.settings, near))
        else:
            records = (unpack_beacon(content, near) for content in contents)
        return [None if message is None else next(records) for message in messages]

    def search(self, region: bitarray, near: int, effort: int) -> Record | None:
        """Returns the record in a region that reaches equally far past the record's two ends.

        The quick decoder for insertions and deletions comes first, and then `effort` percent of the full search.
        """
        codec, fences = self.envelope.codec, self.envelope.fences
        messages = chain([codec.realign(region, fences)], codec.candidates(region, fences, effort) if effort else ())
        return next(filter(None, (self.unpack([message], near)[0] for message in messages)), None)


def kind_of(schedule: Schedule, slot: Slot) -> Kind:
    return Kind(envelope_for(schedule, slot), None if slot.is_beacon else schedule.settings)


class Opener:
    """Decodes records from a buffer, and limits the work that the whole input spends on futile searches."""

    def __init__(self, buffer: BitBuffer) -> None:
        self.buffer = buffer
        self._allowance = Allowance(0, reserve=128 * _FUTILE_SEARCH)
        self._futile = dict[tuple[int, Kind], None]()
        """The latest searches that failed. When a caller starts again with more input, they are not paid for twice."""

    def any_beacon(self, start: int) -> Iterator[Kind]:
        """Yields every kind of beacon, those first whose leading ones are most like the ones at `start`."""
        first_zero = self.buffer.find(zeros(1), start, start + _LONGEST_GUARD)
        lead = _LONGEST_GUARD if first_zero is None else first_zero - start
        kinds = [(k, unit) for unit in ("bit", "byte") for k in STRENGTHS]
        for k, unit in sorted(kinds, key=lambda kind: abs((kind[0] + 1) * UNIT_BITS[kind[1]] - lead)):
            yield Kind(beacon_envelope(k, unit), None)

    def with_deletions(self, start: int, kinds: Iterable[Kind], near: int) -> Found[Record] | None:
        """Returns the record that begins exactly at `start` and has lost at most k units. This cannot miss."""
        for kind in kinds:
            envelope = kind.envelope
            stop = start + envelope.body
            if self.buffer.reaches(stop - envelope.missing - envelope.slack):
                window = self.buffer.cut(start + len(envelope.ones), stop - envelope.missing).tobytes()
                if record := kind.unpack(envelope.codec.recover_many([window]), near)[0]:
                    return Found(record, start, stop, start + envelope.length)
        return None

    def with_edits(self, start: int, kinds: Iterable[Kind], near: int) -> Found[Record] | None:
        """Searches near `start` for a record with edits of any kind. The work is bounded, and the search can miss."""
        for kind in kinds:
            envelope, is_paid_for = kind.envelope, self._allowance.permits(start)
            if (start, kind) in self._futile or not self.buffer.reaches(start + envelope.body - envelope.slack):
                continue
            is_whole = self.buffer.reaches(start + envelope.length + envelope.slack) or not self.buffer.is_provisional
            # If the first byte of the guard bits is not the record's own, its first 1 may lie inside that byte.
            for edge in dict.fromkeys((start - start % envelope.unit, start)):
                if record := kind.search(self._region(envelope, edge), near, 100 if is_paid_for else BRIEF_EFFORT):
                    return self.locate(record, edge)
            if is_whole:
                self._futile[start, kind] = None
                self._allowance.charge(start, _FUTILE_SEARCH * is_paid_for)
            if len(self._futile) > 1024:
                del self._futile[next(iter(self._futile))]
        return None

    def locate(self, record: Record, start: int) -> Found[Record]:
        return locate_in(self._region(envelope_of(record), start), record, start)

    def _region(self, envelope: Envelope, start: int) -> bitarray:
        return self.buffer.cut(start - envelope.slack, start + envelope.length + envelope.slack)


def envelope_of(record: Record) -> Envelope:
    return envelope_for(record.schedule, record.slot)


def bits_of(record: Record) -> bitarray:
    """Returns what was sent for a record."""
    return from_bytes(envelope_of(record).seal([record.pack()])[0])


def lies_beyond(found: Found[Record], position: int) -> bool:
    """Returns whether a record begins later than edits can explain, so that something else lies at `position`."""
    return found.start - position > envelope_of(found.record).slack


def locate_in(region: bitarray, record: Record, start: int) -> Found[Record]:
    """Finds where a record that is known to begin near `start` really begins and ends, by aligning what was sent.

    The region is the record's place, with the envelope's slack on both sides.
    """
    envelope, sent = envelope_of(record), bits_of(record)

    def overhang(pattern: bitarray, text: bitarray) -> int:
        """Returns how far the pattern ends after the place where it would end without edits."""
        fit = find_end(pattern, text, envelope.unit, envelope.most_edits, slack=2 * envelope.most_edits)
        return fit[1] - len(text) + envelope.slack if fit else 0

    first = start - overhang(sent[::-1], region[::-1])
    return Found(record, first, start + envelope.length + overhang(sent, region), first + envelope.length)
