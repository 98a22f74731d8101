"""Counts the edits in each record, by aligning what must have been sent with what came."""

from typing import NamedTuple

from bitarray import bitarray

from kdel.chunks import Silence
from kdel.codes.align import distance, find_end
from kdel.stream.format1.events import Found
from kdel.stream.format1.writer import seal
from kdel.stream.tape import Tape


class Arrival(NamedTuple):
    """A record, and the bits from its start to a little past its end. Where it ends, only the next record can say."""

    found: Found
    bits: bitarray

    def edits(self, following: Found | None) -> int:
        """If a record follows at once, all up to its start is this one's. So no edit falls between two records, and
        none is booked to the wrong one."""
        [sent], envelope = seal([self.found.record]), self.found.envelope
        unit, most = envelope.unit, envelope.most_edits
        if following and abs(following.start - self.found.start - len(sent)) <= envelope.slack:
            length = following.start - self.found.start
            edits = distance(sent, self.bits[: length - length % unit], unit, most)
            return most if edits is None else edits
        fit = find_end(sent, self.bits, unit, most)
        return fit[0] if fit else most


def arrival(tape: Tape, found: Found) -> Arrival:
    stop = found.start + found.envelope.length
    with tape.waiting(Silence.LONG):
        tape.reaches(stop - found.envelope.missing)
    with tape.waiting(Silence.BRIEF):
        tape.reaches(stop + found.envelope.slack)
    return Arrival(found, tape.cut(found.start, max(found.start, min(stop + found.envelope.slack, tape.end))))
