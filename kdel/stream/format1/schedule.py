"""The order and the sizes of a stream's records: beacons, data frames and parity frames."""

from dataclasses import dataclass
from functools import lru_cache
from math import lcm

from kdel.bits import ceil_div
from kdel.stream.events import BEACON, CLOSING, DATA, GROUP, Slot
from kdel.stream.format1.settings import Settings

BEACON_EVERY = 16
TINY_FILE = 64
"""Up to this many bytes, a closing beacon would be as large as what it protects, and is left out."""


@dataclass(frozen=True)
class Schedule:
    settings: Settings
    total: int | None
    """Bytes in the file. None while its end is two frames away or more."""

    @property
    def last_frame(self) -> int | None:
        return None if self.total is None else max(0, self.total - 1) // self.settings.frame

    @property
    def closes(self) -> bool:
        return self.total is None or self.total > TINY_FILE or self.settings.parity > 0

    def data_size(self, slot: Slot) -> int:
        """Bytes of data in a frame. A parity frame is as long as the file's first frame."""
        if self.total is None:
            return self.settings.frame
        before = slot.frame * self.settings.frame if slot.row == DATA else 0
        return min(self.settings.frame, self.total - before)

    def parity_rows(self, frame: int) -> int:
        """Parity frames after this data frame. The last group keeps three: a burst shorter than a frame can
        hit a short last frame and both its neighbours."""
        percent, group = self.settings.parity, frame % GROUP + 1
        if percent and frame == self.last_frame:
            return min(percent + 1, max(3, ceil_div(group * percent, GROUP)))
        return percent if group == GROUP else 0

    def is_past_data(self, slot: Slot) -> bool:
        """Whether all the file's data frames come before this slot."""
        return slot.frame == self.last_frame and slot.row > DATA

    def holds(self, slot: Slot) -> bool:
        last = self.last_frame
        if slot.frame < 0 or (last is not None and slot.frame > last):
            return False
        if slot.row == BEACON:
            return slot.frame % BEACON_EVERY == 0
        if slot.row == CLOSING:
            return slot.frame == last and self.closes
        return slot.row <= DATA + self.parity_rows(slot.frame)

    def after(self, slot: Slot) -> Slot | None:
        frame, row = slot
        if row == DATA and self.total is None and (frame + 1) % GROUP:  # the usual case, taken early for speed
            return Slot(frame + 1, DATA if (frame + 1) % BEACON_EVERY else BEACON)
        if row == CLOSING:
            return None
        if row < DATA + self.parity_rows(frame):
            return Slot(frame, row + 1)
        if frame == self.last_frame:
            return Slot(frame, CLOSING) if self.closes else None
        return Slot(frame + 1, DATA if (frame + 1) % BEACON_EVERY else BEACON)

    def records_before(self, frame: int) -> int:
        """Returns the number of records before this data frame and its beacon."""
        return frame + ceil_div(frame, BEACON_EVERY) + frame // GROUP * self.settings.parity

    def rows_from(self, slot: Slot, count: int) -> bytes:
        """Returns the rows of up to so many records, from this slot on."""
        if self.total is None:
            period = _period(self.settings.parity)
            first = self._ordinal(slot) % len(period)
            return (period * (1 + (first + count) // len(period)))[first : first + count]
        rows = bytearray([slot.row])
        while len(rows) < count and (following := self.after(slot)):
            rows.append((slot := following).row)
        return bytes(rows)

    def later(self, slot: Slot, count: int) -> Slot:
        """Returns the slot that comes so many records later. The stream must have it."""
        rows = self.rows_from(slot, count + 1)
        frames_before = slot.frames_before + rows.count(DATA, 0, count)
        return Slot(frames_before - (rows[count] > DATA), rows[count])

    def _ordinal(self, slot: Slot) -> int:
        return self.records_before(slot.frame) + slot.row - (slot.frame % BEACON_EVERY != 0)

    def before(self, slot: Slot) -> Slot | None:
        frame, row = slot
        if row != CLOSING and row != BEACON and self.holds(Slot(frame, row - 1)):
            return Slot(frame, row - 1)
        if row != CLOSING:
            frame -= 1
        return Slot(frame, DATA + self.parity_rows(frame)) if frame >= 0 else None


def slots_of(rows: bytes, frame: int) -> list[Slot]:
    """Returns the slots of records that follow each other, given their rows and the frame number of the first."""
    slots = [Slot(frame, rows[0])]
    for row in rows[1:]:
        slots.append(Slot(slots[-1].frame + (row <= DATA and slots[-1].row != BEACON), row))
    return slots


@lru_cache(maxsize=8)
def _period(parity: int) -> bytes:
    """Far from a file's end, the rows repeat once the beacons and the groups have both come round."""
    rows = bytearray()
    for frame in range(lcm(BEACON_EVERY, GROUP)):
        rows += bytes(range(DATA if frame % BEACON_EVERY else BEACON, DATA + 1 + parity * ((frame + 1) % GROUP == 0)))
    return bytes(rows)
