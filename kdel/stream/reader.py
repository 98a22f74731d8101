"""Turns the tape into the records that can be read from it, and says what lay between them."""

from collections.abc import Generator, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import ones
from kdel.errors import DecodeError
from kdel.stream.envelope import Envelope, envelope_for, frame_envelope
from kdel.stream.opener import Found, Guess, any_beacon, edit_limit, open_mangled, open_shortened
from kdel.stream.record import Record
from kdel.stream.schedule import DATA, HEADER, Schedule, Slot
from kdel.stream.search import LOOK_BACK, comb, guess_for, search, walk_back
from kdel.stream.settings import Settings
from kdel.stream.tape import Tape
from kdel.workers import Workers, map_in_groups

_MARGIN = 1 << 12
"""Bits before a record that a reader may still look at: more than any envelope's edit limit."""

_CLOSE_FRAMES = 3


class Begin(NamedTuple):
    """A stream begins. Another Begin, or the end of the input, ends it."""

    settings: Settings


class Gap(NamedTuple):
    """The record of this slot was not where it belonged, for a reason that completes "frame 3 ..."."""

    slot: Slot
    reason: str


class Stray(NamedTuple):
    """Input that belongs to no stream."""

    message: str


Event = Begin | Found | Gap | Stray


class _Cut(NamedTuple):
    guess: Guess
    slot: Slot
    start: int
    window: bitarray


def events(tape: Tape, jobs: int = 1, patient: bool = False) -> Iterator[Event]:
    """All that is on the tape. Only a `patient` reader looks for a first beacon without limit."""
    at = tape.next_one(0)
    if at is None:
        raise DecodeError("not a kdel stream: the input is " + ("all zeros" if tape.end else "empty"))
    previous, begun = None, False
    while at is not None:
        beacon = open_shortened(tape, at, any_beacon(tape, at), 0)
        if beacon is None and previous and (after := _past_remnant(tape, previous, at)) != at:
            at, previous = after, None
            continue
        beacon = beacon or _first_beacon(tape, at, patient)
        if beacon is None:
            if not begun:
                hint = "; bare words need --bits, -k and -n" if tape.is_text else ""
                raise DecodeError(f"not a kdel stream, or its header is cut short or damaged beyond repair{hint}")
            yield Stray(f"from offset {at // 8} on, the input is not a kdel stream")
            return
        settings = beacon.record.schedule.settings
        if beacon.record.slot == HEADER and _skips(beacon, at):
            yield Stray(f"the {beacon.start // 8 - at // 8} bytes at offset {at // 8} belong to no kdel stream")
        yield Begin(settings)
        with Workers(jobs, settings.threads) as workers:
            reader = _StreamReader(tape, workers, beacon.record.schedule, at)
            yield from reader.read(beacon)
        at, previous, begun = reader.at, reader.last, True


def _first_beacon(tape: Tape, at: int, patient: bool) -> Found | None:
    """The header, if it has more than deletions or is not at `at`; failing that, a later beacon."""
    guesses = partial(any_beacon, tape)
    found = open_mangled(tape, at, guesses(at), 0)
    # Frames look like mangled beacons and are slow to rule out as such, so an intact beacon is tried for first.
    found = found or search(tape, at, guesses, 0, at + LOOK_BACK, mangled=False)
    found = found or search(tape, at, guesses, 0, None if patient else at + LOOK_BACK)
    return found and _back_to_header(tape, found, at)


def _back_to_header(tape: Tape, found: Found, floor: int) -> Found:
    """The header of the record's stream, if it can be reached from there, and else the record."""
    before = walk_back(tape, found, HEADER, floor)
    return before[0] if before and before[0].record.slot == HEADER else found


class _StreamReader:
    """One stream. `slot` is the record that is due, and `at` is where it should begin."""

    def __init__(self, tape: Tape, workers: Workers, schedule: Schedule, at: int) -> None:
        self.tape, self.workers, self.schedule = tape, workers, schedule
        self.slot: Slot | None = HEADER
        self.at: int | None = at
        self.last: Found | None = None

    def read(self, beacon: Found) -> Iterator[Event]:
        if beacon.record.slot == HEADER:
            yield from self._accept(beacon)
        while self.slot is not None and self.at is not None:
            yield from self._run(self.slot, self.at)
            if self.slot is not None and self.at is not None and not (yield from self._step(self.slot, self.at)):
                return
        if self.slot is not None:
            yield Gap(self.slot, "is missing: the stream is cut short")

    def _accept(self, found: Found) -> Iterator[Event]:
        yield found
        self.last = found
        if self.slot is not None and found.record.slot >= self.slot:
            self.schedule = found.record.schedule
            self.slot = self.schedule.after(found.record.slot)
        self.tape.release(found.start - _MARGIN)
        self.at = self.tape.next_one(found.stop)

    def _run(self, slot: Slot, at: int) -> Iterator[Event]:
        """The usual case, in batches: every record is the one that is due, and has only lost units."""
        for start, record in chain.from_iterable(self.workers.map(_open_batch, self._batches(slot, at))):
            if record is None or record.slot != self.slot or record.schedule.settings != self.schedule.settings:
                return
            envelope = envelope_for(record.schedule, record.slot)
            yield from self._accept(Found(record, envelope, start, start + envelope.body))

    def _batches(self, slot: Slot | None, at: int | None) -> Iterator[list[_Cut]]:
        """The fences alone say where each record is, so the tape is cut ahead of the decoding.

        Batches start small, so that little is wasted on a stream that keeps leaving the usual case.
        """
        size, largest = 1, self.schedule.settings.batch
        while slot is not None and at is not None:
            batch: list[_Cut] = []
            while slot is not None and at is not None and len(batch) < size and self.schedule.holds(slot):
                guess = guess_for(self.schedule, slot)
                envelope = guess.envelope
                if batch and at + envelope.length > self.tape.end:
                    break  # what has arrived is not kept waiting for what has not
                stop = at + envelope.body
                following = self.tape.next_one(stop, limit=stop + _MARGIN)
                # A record of its full length is most likely intact, and is first taken as it stands.
                missing = 0 if following == at + envelope.length else envelope.missing
                batch.append(_Cut(guess, slot, at, self.tape.cut(at + len(envelope.ones), stop - missing)))
                slot, at = self.schedule.after(slot), following
            if not batch:
                return
            yield batch
            size = min(2 * size, largest)

    def _step(self, slot: Slot, at: int) -> Generator[Event, None, bool]:
        """One record, by every means there is. False if the stream has no more."""
        tape, guess = self.tape, guess_for(self.schedule, slot)
        found = open_shortened(tape, at, [guess], slot.frame) or open_mangled(tape, at, [guess], slot.frame)
        found = found or self._search(slot, at)
        if found is None or self._begins_another(found, slot, at):
            yield from self._end(slot, at, guess.envelope, found)
            return False
        earlier = walk_back(tape, found, slot, at)
        first = earlier[0] if earlier else found
        skipped = _skips(first, at)
        if first.record.slot > slot and not skipped:
            yield Gap(slot, f"is missing: {first.record.slot} came in its place")
        elif skipped:
            yield Gap(slot, self._too_damaged)
        for record in (*earlier, found):
            yield from self._accept(record)
        return True

    def _search(self, slot: Slot, at: int) -> Found | None:
        """The next record that can be read. The next few frames' worth of input gets a closer look."""
        tape, frame = self.tape, next(self._guesses(at))
        close = at + _CLOSE_FRAMES * frame.envelope.length
        found = search(tape, at, self._guesses, slot.frame, close)
        found = comb(tape, at, found.start - frame.envelope.body if found else close, frame, slot.frame) or found
        found = found or search(tape, close, self._guesses, slot.frame)
        return _back_to_header(tape, found, at) if found and found.record.slot < slot else found

    def _end(self, slot: Slot, at: int, due: Envelope, following: Found | None) -> Iterator[Event]:
        """The stream stops short of `slot`. The input ends there too, or `following` is of another stream."""
        unread = (following.start if following else self.tape.end) - at
        slack = edit_limit(due) * due.unit
        yield Gap(slot, "is incomplete: the stream is cut short" if unread < due.length - slack else self._too_damaged)
        last, self.last = self.last, None
        if following and following.record.slot != HEADER and last:
            return  # the next stream has lost its header and may begin anywhere in the gap, so that is read again
        self.at = following and max(following.start, at + 1)
        left = self._bits_left(slot)
        if left is not None and unread > left + slack:
            yield Stray(f"the input goes on for {(unread - left) // 8} bytes that belong to no kdel stream")

    def _bits_left(self, slot: Slot | None) -> int | None:
        """How much of the stream is still due, if its end is known."""
        if self.schedule.total is None:
            return None
        left = 0
        while slot is not None and left < LOOK_BACK << 3:
            left += guess_for(self.schedule, slot).envelope.length
            slot = self.schedule.after(slot)
        return left

    def _guesses(self, edge: int) -> Iterator[Guess]:
        settings = self.schedule.settings
        yield Guess(frame_envelope(settings, settings.frame), settings)
        yield guess_for(self.schedule, HEADER)
        if (last := self.schedule.last_frame) is not None:
            yield guess_for(self.schedule, Slot(last, DATA))
        yield from any_beacon(self.tape, edge)

    def _begins_another(self, found: Found, due: Slot, at: int) -> bool:
        record = found.record
        if record.schedule.settings != self.schedule.settings or record.slot == HEADER != due:
            return True
        # After all the data and some damage, an earlier record is the next stream's, and not a repeat.
        complete = due.frame == self.schedule.last_frame and due.row > DATA
        return complete and record.slot < due and _skips(found, at)

    @property
    def _too_damaged(self) -> str:
        return f"is damaged beyond repair (k = {self.schedule.settings.k})"


def _skips(found: Found, at: int) -> bool:
    """Whether the record lies further beyond `at` than edits can explain."""
    return found.start - at > edit_limit(found.envelope) * found.envelope.unit


def _open_batch(cuts: Sequence[_Cut]) -> list[tuple[int, Record | None]]:
    def open_alike(key: tuple[Envelope, int], alike: list[_Cut]) -> list[tuple[int, Record | None]]:
        (envelope, length), first = key, alike[0]
        decode = envelope.codec.peek_many if length == envelope.word_length else envelope.codec.recover_many
        records = first.guess.unpack(decode([cut.window for cut in alike]), first.slot.frame)
        return [(cut.start, record) for cut, record in zip(alike, records, strict=True)]

    return map_in_groups(open_alike, [((cut.guess.envelope, len(cut.window)), cut) for cut in cuts])


def _past_remnant(tape: Tape, last: Found, at: int) -> int | None:
    """Insertions and flips can leave a few ones behind a stream's last record. Where does the input go on?"""
    envelope = last.envelope
    stop = last.start + envelope.length + (envelope.code.k + 1) * envelope.unit
    remnant = tape.cut(at, max(at, stop))
    if not remnant or tape.cut(at, at + 8).all():
        return at
    fence = remnant.find(ones(8))
    return at + fence if fence >= 0 else tape.next_one(stop)
