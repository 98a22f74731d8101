"""Cuts a stream at the starts of its records, for a channel that damages each on its own."""

from collections.abc import Generator

from bitarray import bitarray

from kdel.bits import zeros
from kdel.stream.contract import Place, Reading
from kdel.stream.format1.events import Found, Gap, Run
from kdel.stream.format1.reader import events
from kdel.stream.losses import Junk
from kdel.stream.tape import Tape


def split(tape: Tape, place: Place, reading: Reading) -> Generator[tuple[bitarray, str], None, Place | None]:
    """Zeros before a stream count as part of its header."""
    start = place.position
    for event in events(tape, place, reading):
        if isinstance(event, Place):
            return Place(start, event.position - start)
        if isinstance(event, Junk):
            raise event.error()
        if isinstance(event, Gap):
            raise event.as_loss().error()
        for found in event.found if isinstance(event, Run) else [event] if isinstance(event, Found) else []:
            unit, full = found.envelope.unit, found.start + found.envelope.length
            stop = min(tape.next_one(found.stop, limit=full) or tape.end, full)
            stop -= (stop - start) % unit
            # Only zeros lie between two records, so only zeros can have been released.
            held = start if tape.holds(start) else tape.floor
            yield zeros(held - start) + tape.cut(held, stop), found.record.schedule.settings.unit
            start = stop
    return None
