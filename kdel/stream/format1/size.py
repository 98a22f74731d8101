"""The exact size of a stream, or of a part of it, without encoding it."""

from collections import Counter

from kdel.bits import ceil_div
from kdel.stream.events import BEACON, CLOSING, DATA, FIRST_PARITY, GROUP, HEADER, Group, Size, Slot
from kdel.stream.format1.envelope import Envelope, envelope_for
from kdel.stream.format1.schedule import BEACON_EVERY, Schedule
from kdel.stream.format1.settings import Settings


def census(settings: Settings, total: int) -> list[tuple[Slot, Envelope, int]]:
    """Each kind of record in the stream of a file of `total` bytes: an example, and how many there are."""
    schedule = Schedule(settings, total)
    last = schedule.last_frame or 0
    counts = Counter({HEADER: last // BEACON_EVERY + 1 + schedule.closes})
    counts[Slot(0, DATA)] += last
    counts[Slot(last, DATA)] += 1
    counts[Slot(GROUP - 1, FIRST_PARITY)] += last // GROUP * settings.parity
    counts[Slot(last, FIRST_PARITY)] += schedule.parity_rows(last)
    return [(slot, envelope_for(schedule, slot), count) for slot, count in counts.items() if count]


def measure(settings: Settings, total: int) -> Size:
    records = census(settings, total)
    return Size(
        bytes=sum(envelope.length // 8 * count for _, envelope, count in records),
        records=sum(count for _, _, count in records),
        frames=sum(count for slot, _, count in records if not slot.is_beacon),
    )


def records_before(schedule: Schedule, slot: Slot | None) -> Counter[Envelope]:
    """How many records of each kind are sent before `slot`, or in all."""
    settings = schedule.settings
    if slot is None or slot.row == CLOSING:
        assert schedule.total is not None, "a stream has an end only once the file's length is known"
        counts = Counter[Envelope]()
        for _, envelope, count in census(settings, schedule.total):
            counts[envelope] += count
        counts[envelope_for(schedule, HEADER)] -= slot is not None
        return counts
    counts = Counter({envelope_for(schedule, HEADER): ceil_div(slot.frame + (slot.row != BEACON), BEACON_EVERY)})
    counts[envelope_for(schedule, Slot(0, DATA))] += slot.frame + slot.frame // GROUP * settings.parity
    if slot.is_parity:
        counts[envelope_for(schedule, Slot(slot.frame, DATA))] += 1
        counts[envelope_for(schedule, slot)] += slot.row - FIRST_PARITY
    return counts


def bits_between(schedule: Schedule, first: Slot, stop: Slot | None) -> int:
    """What is sent from the start of `first` up to that of `stop`, or to the stream's end."""
    records = records_before(schedule, stop) - records_before(schedule, first)
    return sum(envelope.length * count for envelope, count in records.items())


def groups(settings: Settings, total: int, for_bursts: bool) -> list[Group]:
    """A beacon has no parity, so each counts as a group of its own, though a lost one need not cost the file.

    Against bursts that would leave no hope, so there the beacons are one group, of which any one will do.
    """

    def group(times: int, records: int, parity: int, envelope: Envelope) -> Group:
        return Group(times, records, parity, units=envelope.length // envelope.unit, k=envelope.code.k)

    schedule, (_, beacon, beacons), *frames = Schedule(settings, total), *census(settings, total)
    spacing = BEACON_EVERY * frames[0][1].length // beacon.unit
    alone = [group(1, 1, beacons - 1, beacon)._replace(spacing=spacing) if for_bursts else group(beacons, 1, 0, beacon)]
    alone += [group(count, 1, 0, envelope) for _, envelope, count in frames if not settings.parity]
    last = schedule.last_frame or 0
    # No frame is longer than a parity frame, so that stands for all.
    return alone + [
        group(times, frame % GROUP + 1, schedule.parity_rows(frame), envelope_for(schedule, Slot(frame, FIRST_PARITY)))
        for frame, times in ((GROUP - 1, last // GROUP), (last, 1))
        if times and settings.parity
    ]
