"""Cuts a stream at the starts of its records, for a channel that damages each on its own."""

from collections.abc import Iterable, Iterator

from bitarray import bitarray

from kdel.errors import DecodeError
from kdel.stream.opener import Found
from kdel.stream.reader import Gap, Stray, events
from kdel.stream.tape import Tape


def split_records(chunks: Iterable[bytes]) -> Iterator[tuple[bitarray, str]]:
    """The bits of each record, fences included, and the unit of its stream."""
    tape, start = Tape(chunks), 0
    for event in events(tape):
        if isinstance(event, Stray):
            raise DecodeError(event.message)
        if isinstance(event, Gap):
            raise DecodeError(f"{event.slot} {event.reason}")
        if isinstance(event, Found):
            unit, full = event.envelope.unit, event.start + event.envelope.length
            stop = min(tape.next_one(event.stop, limit=full) or tape.end, full)
            stop -= (stop - start) % unit
            yield tape.cut(start, stop), event.record.schedule.settings.unit
            start = stop
