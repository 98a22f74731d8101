"""Counts the edits in each record, by aligning what must have been sent with what came."""

from kdel.codes.align import find_end
from kdel.stream.format1.events import Found
from kdel.stream.format1.schedule import HEADER
from kdel.stream.format1.writer import seal
from kdel.stream.tape import Tape


def count_edits(tape: Tape, found: Found, previous_end: int | None) -> tuple[int, int]:
    """The record's edits, and where it ends. It is aligned from where the record before it ended, if that is near, so
    that no edit falls between two."""
    [sent], envelope, start = seal([found.record]), found.envelope, found.start
    if previous_end is not None and abs(start - previous_end) <= envelope.slack and found.record.slot != HEADER:
        start = previous_end
    stop = start + len(sent) + envelope.slack
    received = tape.cut(start, stop if tape.reaches(stop) else max(start, tape.end))
    edits, end = find_end(sent, received, envelope.unit, envelope.most_edits) or (envelope.most_edits, len(sent))
    return edits, start + end
