"""The usual case: every record is the one that is due, and has at most lost units.

Then the fences alone say where each record begins (see `envelope`). So the tape is cut ahead of the decoding, and
whole batches are decoded at once, on as many cores as there are.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from bitarray import bitarray

from kdel.stream.format1.envelope import Envelope
from kdel.stream.format1.events import Cursor, Found
from kdel.stream.format1.opener import Kind, kind_of
from kdel.stream.format1.schedule import Schedule, Slot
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
    batches = _batches(tape, cursor.schedule, cursor.due, tape.next_one(cursor.position))
    for found in chain.from_iterable(workers.map(_open_batch, batches)):
        if found is None or not _is_due(found, cursor):
            break
        yield found
        tape.release(found.start)
        cursor = cursor.past(found)
    return cursor


def _is_due(found: Found, cursor: Cursor) -> bool:
    return found.record.slot == cursor.due and found.record.schedule.settings == cursor.schedule.settings


def _batches(tape: Tape, schedule: Schedule, slot: Slot | None, at: int | None) -> Iterator[list[_Cut]]:
    """Batches start small and double, so that little is wasted on a stream that keeps leaving the usual case."""
    size, batch = 1, list[_Cut]()
    while slot is not None and at is not None:
        kind = kind_of(schedule, slot)
        envelope = kind.envelope
        # What has arrived is not kept waiting for what has not.
        if batch and (len(batch) == size or at + envelope.length > tape.end):
            yield batch
            size, batch = min(2 * size, schedule.settings.batch), []
        stop = at + envelope.body
        following = tape.next_one(stop, limit=stop + MARGIN)
        # A record of its full length is most likely intact, and is first taken as it stands.
        missing = 0 if following == at + envelope.length else envelope.missing
        batch.append(_Cut(kind, slot, at, tape.cut(at + len(envelope.ones), stop - missing)))
        slot, at = schedule.after(slot), following
    if batch:
        yield batch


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
