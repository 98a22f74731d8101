"""Puts the records that were read back in order as a file, and names every byte that is lost.

Data is handed on only while the chain of links holds, so a frame that is dropped, swapped or from another
stream cannot pass as the file's own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kdel.errors import DecodeError
from kdel.stream.opener import Found
from kdel.stream.reader import Begin, Gap, Stray, events
from kdel.stream.record import Record, digest_of, next_link
from kdel.stream.schedule import BEACON, DATA, FIRST_PARITY, GROUP, Schedule, Slot
from kdel.stream.settings import Settings
from kdel.stream.tally import Tally
from kdel.stream.tape import Tape


class Loss(NamedTuple):
    """A fault that cannot be repaired, and the bytes of the file that it costs, as far as that is known."""

    message: str
    size: int = 0


def read(
    chunks: Iterable[bytes], tally: Tally | None = None, jobs: int = 1, salvage: bool = False
) -> Iterator[bytes | Loss]:
    """The data of the streams in `chunks`, in order, with a Loss in the place of whatever is gone.

    It raises DecodeError only if the input holds no stream, or one that this kdel cannot read.
    """
    tape, tally = Tape(chunks), tally or Tally()
    file: _File | None = None
    for event in events(tape, jobs, patient=salvage):
        if isinstance(event, Begin | Stray) and file:
            yield from file.finish()
            file = None
        if isinstance(event, Stray):
            yield Loss(event.message)
        elif isinstance(event, Begin):
            tally.begin(event.settings)
            file = _File(event.settings, tally)
        elif file and isinstance(event, Gap):
            tally.gap(event)
            file.reasons[event.slot.frame + (event.slot.row > DATA)] = event.reason
        elif file and isinstance(event, Found):
            tally.count(tape, event)
            yield from file.add(event.record)
    if file:
        yield from file.finish()


def read_whole(chunks: Iterable[bytes], tally: Tally | None = None) -> Iterator[bytes]:
    """The same, but the first loss is a DecodeError."""
    for piece in read(chunks, tally):
        if isinstance(piece, Loss):
            raise DecodeError(piece.message)
        yield piece


class _File:
    """The frames before `done` are handed on or given up. Those of one group wait here for their parity."""

    def __init__(self, settings: Settings, tally: Tally) -> None:
        self.settings, self.tally, self.offset = settings, tally, tally.size
        self.schedule = Schedule(settings, None)
        self.group = GROUP if settings.parity else 1
        self.latest = Slot(-1, DATA)
        self.done = 0
        self.link: bytes | None = None
        """What frame `done` must carry, unless the frame before it was lost."""
        self.foreign_link: bytes | None = None
        self.frames: dict[int, Record] = {}
        self.parity: list[Record] = []
        self.reasons: dict[int, str] = {0: "is missing"}
        """Why frames are missing, from each frame on."""

    def add(self, record: Record) -> Iterator[bytes | Loss]:
        slot = record.slot
        if slot <= self.latest or self._ends_before(slot):
            yield Loss(f"{slot} is repeated, out of order or from another stream: it came after {self.latest}")
            return
        yield from self._settle(slot.frame - slot.frame % self.group)
        if record.link == self.foreign_link or self._due_link(slot) not in (None, record.link):
            yield from self._reject(record)
            return
        self.latest, self.schedule = slot, record.schedule
        if slot.row == DATA:
            self.frames[slot.frame] = record
            if slot.frame == self.done:
                yield self._hand_on(record)
        elif not slot.is_beacon:
            self.parity.append(record)
        elif slot.row == BEACON and slot.frame == self.done:
            self.link = record.link

    def finish(self) -> Iterator[bytes | Loss]:
        last = self.schedule.last_frame
        yield from self._settle((self.latest.frame if last is None else last) + 1)
        if last is None:
            self.tally.lose(1, 0)
            start = self.offset + self.done * self.settings.frame
            yield Loss(f"frame {self.done} {self._reason(self.done)}; the file is lost from byte {start} on")

    def _due_link(self, slot: Slot) -> bytes | None:
        """What the record of this slot must carry, if that is known."""
        if slot.frame + (slot.row > DATA) == self.done:
            return self.link
        if slot.row > DATA and (before := self.frames.get(slot.frame)):
            return next_link(before.link, before.digest)
        return self.parity[0].link if slot.row > DATA and self.parity else None

    def _ends_before(self, slot: Slot) -> bool:
        last = self.schedule.last_frame
        return last is not None and slot.frame > last

    def _reject(self, record: Record) -> Iterator[Loss]:
        """Whatever follows on from a foreign record is foreign too."""
        slot, reason = record.slot, "does not continue the frames before it: two streams are mixed"
        self.foreign_link = next_link(record.link, record.digest) if slot.row == DATA else record.link
        if slot.row == DATA:
            self.reasons[slot.frame] = reason
            self.tally.gap(Gap(slot, reason))
        else:
            yield Loss(f"{slot} {reason}")

    def _hand_on(self, record: Record) -> bytes:
        self.link = next_link(record.link, record.digest)
        self.done += 1
        self.tally.size += len(record.data)
        return record.data

    def _settle(self, stop: int) -> Iterator[bytes | Loss]:
        """No more will come for the frames before `stop`: rebuild those that are missing, or give them up."""
        if self.done < stop and self.parity:
            self._rebuild()
        while self.done < stop:
            record = self.frames.get(self.done)
            if record and self.link in (None, record.link):
                yield self._hand_on(record)
            else:
                yield self._give_up(min([stop, *(frame for frame in self.frames if frame > self.done)]))
        if self.latest.frame < stop:
            self.frames, self.parity = {}, []
        if len(self.reasons) > 1:
            later = {frame: reason for frame, reason in self.reasons.items() if frame > self.done}
            self.reasons = {self.done: self._reason(self.done), **later}

    def _rebuild(self) -> None:
        from kdel.algebra.erasure import rebuild

        schedule, last = self.parity[0].schedule, self.parity[0].slot.frame
        first = last - last % GROUP
        lost = [frame for frame in range(first, last + 1) if frame not in self.frames]
        if not 0 < len(lost) <= len(self.parity):
            return
        present = {frame - first: record.data for frame, record in self.frames.items()}
        parity = {record.slot.row - FIRST_PARITY: record.data for record in self.parity}
        rebuilt = dict(zip(lost, rebuild(present, parity, [frame - first for frame in lost]), strict=True))

        # A rebuilt frame has no tag of its own. The link of the next record that arrived vouches for it.
        link, run = self.link if self.done == first else None, []
        for frame in range(first, last + 2):
            if frame in rebuilt:
                slot = Slot(frame, DATA)
                data = rebuilt[frame][: schedule.data_size(slot)]
                link = link or (next_link(b"", digest_of(data)) if frame == 0 else b"?")
                run.append(Record(schedule, slot, link, data, digest_of(data)))
                link = next_link(link, run[-1].digest)
                continue
            witness = self.frames.get(frame, self.parity[0])
            if witness.link == link:
                self.frames.update((record.slot.frame, record) for record in run)
                self.tally.rebuild(len(run))
            link, run = next_link(witness.link, witness.digest), []

    def _give_up(self, stop: int) -> Loss:
        first, size, total = self.done, self.settings.frame, self.schedule.total
        start, end = first * size, stop * size if total is None else min(stop * size, total)
        self.done, self.link = stop, None
        self.tally.lose(stop - first, end - start)
        others = "" if stop == first + 1 else f", and nothing is left of the frames up to {stop - 1}"
        lost = f"bytes {self.offset + start} to {self.offset + end - 1} are lost" if end > start else "it is empty"
        return Loss(f"frame {first} {self._reason(first)}{others}; {lost}", end - start)

    def _reason(self, frame: int) -> str:
        return self.reasons[max(first for first in self.reasons if first <= frame)]
