"""Turns the tape into the records that can be read from it, and says what lay between them.

The reader stays in the usual case (`run`) for as long as it can. When that ends it finds its place again (`resync`),
and asks `boundaries` whether what it found is still the same stream.
"""

from collections.abc import Generator, Iterator

from kdel.stream.contract import Reading
from kdel.stream.format1.boundaries import End, begins_another, cut_off, find_start
from kdel.stream.format1.events import Begin, Cursor, Event, Found, Gap
from kdel.stream.format1.resync import next_record, walk_back
from kdel.stream.format1.run import read_run
from kdel.stream.format1.schedule import HEADER, Slot
from kdel.stream.losses import Cause, NoStream, Reason
from kdel.stream.tape import Tape
from kdel.workers import Workers


def events(tape: Tape, reading: Reading) -> Iterator[Event]:
    """All that is on the tape. Raises DecodeError if that is no stream at all."""
    start = find_start(tape, End(0), reading.salvage)
    if start is None:
        raise NoStream(tape.is_text, "all zeros" if tape.end else "empty").error()
    if start.beacon is None:
        raise NoStream(tape.is_text).error()
    while start is not None:
        if start.junk:
            yield start.junk
        if start.beacon is None:
            return
        settings = start.beacon.record.schedule.settings
        yield Begin(settings)
        with Workers(reading.jobs, settings.threads) as workers:
            end = yield from _stream(tape, start.beacon, start.position, workers)
        start = find_start(tape, end, reading.salvage)


def _stream(tape: Tape, beacon: Found, position: int, workers: Workers) -> Generator[Event, None, End]:
    """One stream, which should begin at `position`. `beacon` is its header, or else a later beacon."""
    cursor = Cursor(beacon.record.schedule, HEADER, max(position, tape.floor))
    if beacon.record.slot == HEADER:
        yield beacon
        cursor = cursor.past(beacon)
    while True:
        cursor = yield from read_run(tape, cursor, workers)
        due = cursor.due
        if due is None:
            return End(cursor.position, cursor.last)
        at = tape.next_one(cursor.position)
        if at is None:
            yield Gap(due, Reason(Cause.CUT_BEFORE))
            return End(None)
        found = next_record(tape, at, cursor.schedule, due)
        if found is None or begins_another(found, cursor.schedule, due, at):
            gap, junk, end = cut_off(tape, cursor, due, at, found)
            yield gap
            if junk:
                yield junk
            return end
        records = [*walk_back(tape, found, due, at), found]
        if reason := _why_missing(due, at, records[0]):
            yield Gap(due, reason)
        for found in records:
            yield found
            tape.release(found.start)
            cursor = cursor.past(found)


def _why_missing(due: Slot, at: int, first: Found) -> Reason | None:
    """`first` is the first record that could be read from `at` on. None if nothing lay in its way."""
    if first.lies_beyond(at):
        return Reason(Cause.DAMAGED, first.record.schedule.settings.k)
    if first.record.slot > due:
        return Reason(Cause.REPLACED, other=first.record.slot)
    return None
