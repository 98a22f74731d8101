"""The exact size of a stream, without encoding it."""

from collections import Counter

from kdel.stream.contract import Size
from kdel.stream.format1.envelope import Envelope, envelope_for
from kdel.stream.format1.schedule import BEACON_EVERY, DATA, FIRST_PARITY, GROUP, HEADER, Schedule, Slot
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
