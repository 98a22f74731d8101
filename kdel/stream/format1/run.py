"""The usual case: every record is the one that is due, and has at most lost units.

Then the fences alone say where each record begins (see `envelope`). So the tape is cut ahead of the decoding, and
whole batches are decoded at once, on as many cores as there are.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from bitarray import bitarray

from kdel.chunks import Silence
from kdel.stream.format1.envelope import Envelope
from kdel.stream.format1.events import Cursor, Found
from kdel.stream.format1.opener import Kind, kind_of
from kdel.stream.format1.schedule import Slot
from kdel.stream.tape import MARGIN, Tape
from kdel.workers import Workers, map_in_groups


class _Cut(NamedTuple):
    """What is taken to be the record of `slot`."""

    kind: Kind
    slot: Slot
    start: int
    window: bitarray
    """All of its codeword, or all but k units."""


def read_run(tape: Tape, cursor: Cursor, workers: Workers) -> Generator[Found, None, Cursor]:
    """The records from the cursor on, for as long as the usual case lasts. Returns the cursor past them."""
    schedule = cursor.schedule
    for found in chain.from_iterable(workers.map(_open_batch, _batches(tape, cursor))):
        if found is None or not _is_due(found, cursor):
            break
        yield found
        tape.release(found.start)
        cursor = cursor.past(found)
        if cursor.schedule != schedule:
            break  # the file's end has come into view, and what was cut ahead did not know of it
    return cursor


def _is_due(found: Found, cursor: Cursor) -> bool:
    return found.record.slot == cursor.due and found.record.schedule.settings == cursor.schedule.settings


def _batches(tape: Tape, cursor: Cursor) -> Iterator[list[_Cut]]:
    """The records that have arrived. Batches start small and double, so that little is wasted on a stream that keeps
    leaving the usual case."""
    schedule, slot, position = cursor.schedule, cursor.due, cursor.position
    size, batch = 1, list[_Cut]()
    while slot is not None and (cut := _cut(tape, kind_of(schedule, slot), slot, position)):
        batch.append(cut)
        if len(batch) == size:
            yield batch
            size, batch = min(2 * size, schedule.settings.batch), []
        slot, position = schedule.after(slot), cut.start + cut.kind.envelope.body
    if batch:
        yield batch


def _cut(tape: Tape, kind: Kind, slot: Slot, position: int) -> _Cut | None:
    """The record that begins at the first 1 from `position` on; None if it has not arrived."""
    envelope = kind.envelope
    with tape.waiting(Silence.BEGUN):
        at = tape.next_one(position, limit=position + MARGIN)
        if at is None or not tape.reaches(at + envelope.body - envelope.missing):
            return None
        stop = at + envelope.body
        # A record of its full length is most likely intact, and is first taken as it stands.
        missing = 0 if tape.next_one(stop, limit=stop + MARGIN) == at + envelope.length else envelope.missing
        return _Cut(kind, slot, at, tape.cut(at + len(envelope.ones), stop - missing))


def _open_batch(cuts: Sequence[_Cut]) -> list[Found | None]:
    return map_in_groups(_open_alike, [((cut.kind.envelope, len(cut.window)), cut) for cut in cuts])


def _open_alike(shape: tuple[Envelope, int], cuts: list[_Cut]) -> list[Found | None]:
    """Cuts with one envelope and one length of window."""
    envelope, length = shape
    decode = envelope.codec.peek_many if length == envelope.word_length else envelope.codec.recover_many
    records = cuts[0].kind.unpack(decode([cut.window for cut in cuts]), cuts[0].slot.frame)
    return [
        record and Found(record, envelope, cut.start, cut.start + envelope.body)
        for cut, record in zip(cuts, records, strict=True)
    ]
