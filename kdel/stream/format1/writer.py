"""Cuts data into frames, and adds beacons and parity. It looks two frames ahead, and needs no second pass."""

from collections.abc import Iterator, Sequence

from kdel.algebra.erasure import parity_frames
from kdel.algebra.hashes import digests
from kdel.stream.events import DATA, FIRST_PARITY, GROUP, HEADER, Slot
from kdel.stream.format1.envelope import by_envelope
from kdel.stream.format1.record import Record, digest_of, first_link, next_link
from kdel.stream.format1.schedule import Schedule
from kdel.stream.format1.settings import Settings


def seal(records: Sequence[Record]) -> list[bytes]:
    """Returns what is sent for each record. All of them have one schedule."""
    sent = [b""] * len(records)
    for envelope, indices in by_envelope(records[0].schedule, [record.slot for record in records]).items():
        for i, sealed in zip(indices, envelope.seal([records[i].pack() for i in indices]), strict=True):
            sent[i] = sealed
    return sent


class FrameWriter:
    seal = staticmethod(seal)

    def __init__(self, settings: Settings) -> None:
        self._settings, self.threads, self._held = settings, settings.threads, bytearray()
        self._slot: Slot | None = HEADER
        self._frames, self._link, self._group, self._parity = 0, b"", dict[int, bytes](), list[bytes]()

    def add(self, data: bytes, is_paused: bool, is_last: bool) -> Iterator[list[Record]]:
        """Yields batches of the records that are settled. A frame is, once it is known how near the file's end is."""
        settings, size = self._settings, self._settings.frame
        self._held += data
        while (count := min(settings.batch, len(self._held) // size - 1)) > 0:
            frames = self._take(count)
            yield self._records(Schedule(settings, None), frames, digests(frames, size, 0, size))
        if is_last:
            schedule = Schedule(settings, self._frames * size + len(self._held))
            frames = self._take(1 + (len(self._held) > size))
            yield self._records(schedule, frames, list(map(digest_of, frames)))

    def _take(self, count: int) -> list[bytes]:
        size = self._settings.frame
        with memoryview(self._held) as view:
            frames = [bytes(view[at : at + size]) for at in range(0, count * size, size)]
        del self._held[: count * size]
        return frames

    def _records(self, schedule: Schedule, frames: Sequence[bytes], hashes: Sequence[bytes]) -> list[Record]:
        records, first, slot, link = [], self._frames, self._slot, self._link or first_link(hashes[0])
        while slot is not None and slot.frame < first + len(frames):
            data, digest = frames[slot.frame - first], hashes[slot.frame - first]
            if slot.row == FIRST_PARITY:
                self._parity = parity_frames(self._group, schedule.parity_rows(slot.frame), schedule.data_size(slot))
                self._group = {}
            if slot.row != DATA:
                data = b"" if slot.is_beacon else self._parity[slot.row - FIRST_PARITY]
                digest = digest_of(data)
            records.append(Record(schedule, slot, link, data, digest))
            if slot.row == DATA:
                link = next_link(link, digest)
                if self._settings.parity:
                    self._group[slot.frame % GROUP] = data
            slot = schedule.after(slot)
        self._frames, self._slot, self._link = first + len(frames), slot, link
        return records
