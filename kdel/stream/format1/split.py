"""Cuts a stream at the starts of its records, for a channel that damages each on its own."""

from collections.abc import Iterator

from bitarray import bitarray

from kdel.bits import zeros
from kdel.stream.contract import Reading
from kdel.stream.format1.events import Found, Gap, Run
from kdel.stream.format1.reader import events
from kdel.stream.losses import Junk
from kdel.stream.tape import Tape


def split(tape: Tape) -> Iterator[tuple[bitarray, str]]:
    """Zeros before a stream count as part of its header."""
    start = 0
    for event in events(tape, Reading()):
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
