"""Reads one record at a known or a guessed place of the tape."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import UNIT_BITS, zeros
from kdel.codes.align import find_end
from kdel.stream.envelope import STRENGTHS, Envelope, beacon_envelope
from kdel.stream.record import Record, unpack_beacon, unpack_frames
from kdel.stream.settings import Settings
from kdel.stream.tape import Tape
from kdel.stream.writer import seal


class Guess(NamedTuple):
    """What a record may be: a frame of a stream with these settings, or, without them, a beacon."""

    envelope: Envelope
    settings: Settings | None

    def unpack(self, messages: Sequence[bitarray | None], near: int) -> list[Record | None]:
        contents = [message.tobytes() for message in messages if message is not None]
        if self.settings and contents:
            records = iter(unpack_frames(contents, self.settings, near))
        else:
            records = (unpack_beacon(content, near) for content in contents)
        return [None if message is None else next(records) for message in messages]


class Found(NamedTuple):
    record: Record
    envelope: Envelope
    start: int
    stop: int
    """From here on there are only zeros before the next record."""


def any_beacon(tape: Tape, start: int) -> Iterator[Guess]:
    """Every kind of beacon, those first whose fence is most like the ones at `start`."""
    lead = (tape.cut(start, start + 1024) + zeros(1)).find(0)
    kinds = [(k, unit) for unit in ("bit", "byte") for k in STRENGTHS]
    for k, unit in sorted(kinds, key=lambda kind: abs((kind[0] + 1) * UNIT_BITS[kind[1]] - lead)):
        yield Guess(beacon_envelope(k, unit), None)


def open_shortened(tape: Tape, start: int, guesses: Iterable[Guess], near: int) -> Found | None:
    """The record that begins exactly at `start` and has lost at most k units. This cannot miss."""
    for guess in guesses:
        envelope = guess.envelope
        stop = start + envelope.body
        window = tape.cut(start + len(envelope.ones), stop - envelope.missing)
        if record := guess.unpack(envelope.codec.recover_many([window]), near)[0]:
            return Found(record, envelope, start, stop)
    return None


def open_mangled(tape: Tape, start: int, guesses: Iterable[Guess], near: int) -> Found | None:
    """The record that begins near `start`, with edits of any kind. Best effort, in bounded work."""
    for guess in guesses:
        envelope = guess.envelope
        if not tape.reaches(start + envelope.body - edit_limit(envelope) * envelope.unit):
            continue
        # If the fence's first byte is not its own, its first 1 may lie inside that byte.
        for edge in dict.fromkeys((start - start % envelope.unit, start)):
            for message in envelope.codec.candidates(_region(tape, envelope, edge), envelope.ones, envelope.zeros):
                if record := guess.unpack([message], near)[0]:
                    return locate(tape, record, envelope, edge)
    return None


def locate(tape: Tape, record: Record, envelope: Envelope, start: int) -> Found:
    """Where a record that is known to begin near `start` really begins and ends."""
    limit, unit = edit_limit(envelope), envelope.unit
    [sent], region = seal([record]), _region(tape, envelope, start)

    def overhang(pattern: bitarray, text: bitarray) -> int:
        fit = find_end(pattern, text, unit, limit, slack=2 * limit)
        return fit[1] - len(text) + limit * unit if fit else 0

    first = start - overhang(sent[::-1], region[::-1])
    return Found(record, envelope, first, start + envelope.length + overhang(sent, region))


def edit_limit(envelope: Envelope) -> int:
    """More edits than this are not looked for. It covers a start that was taken in the last record's tail."""
    return 2 * envelope.code.k + 16


def _region(tape: Tape, envelope: Envelope, start: int) -> bitarray:
    slack = edit_limit(envelope) * envelope.unit
    return tape.cut(start - slack, start + envelope.length + slack)
