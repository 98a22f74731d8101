"""A codeword between its fences:  ones, codeword, zeros.

With at most k units lost, received unit j is sent unit j + D for some D from 0 to k. There are more than k
ones and at least k zeros. So the N - k units after the place of the ones all come from the codeword, and from
N units after that place there are only zeros up to the next record, which still has a one. Drift never piles up.

The exact size of a stream, or of a part of it, without encoding it.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from bitarray import frozenbitarray

from kdel.bits import ceil_div, ceil_log2, from_bytes, ones
from kdel.codes import build
from kdel.codes.base import DeletionCode
from kdel.native import accelerated
from kdel.stream.events import CLOSING, DATA, FIRST_HEADER, FIRST_PARITY, GROUP, HEADER, Group, Size, Slot
from kdel.stream.format1 import HEADER_BYTES, TRAILER_BYTES, Settings, frame_codec
from kdel.stream.format1.record import HEADER_EVERY, Schedule

MIN_ZEROS, MIN_ONES = 8, 9
BOUNDARY = frozenbitarray("0" * MIN_ZEROS + "1" * MIN_ONES, endian="big")
"""Every pair of intact fences holds these bits. Random bits do so once in 16 KiB."""

STRENGTHS = (2, 4, 8, 16, 32, 64)


class Envelope:
    """Lengths are in bits."""

    def __init__(self, code: DeletionCode) -> None:
        self.code, self.unit = code, code.unit_bits
        self.codec = frame_codec(code)
        self.word_length = code.length
        self.missing = code.k * self.unit
        """The most that a shortened record lacks."""
        self.ones = ones(max(self.missing + self.unit, MIN_ONES))
        self.body = len(self.ones) + self.word_length
        """Where the codeword ends."""
        self.length = self.body + max(self.missing, MIN_ZEROS)
        self.length += -self.length % 8
        self.guards = len(self.ones), self.length - self.body
        self.most_edits = 2 * code.k + 16
        """More edits than this are not looked for. It covers a start that was taken in the last record's tail."""
        self.slack = self.most_edits * self.unit

    def seal(self, contents: Sequence[bytes]) -> list[bytes]:
        """What is sent for each content: its codeword between the fences."""
        return add_guards(self.codec.encode_many(contents), self.word_length, len(self.ones), self.length // 8)


@lru_cache(maxsize=256)
def frame_envelope(settings: Settings, data_size: int) -> Envelope:
    return Envelope(build(8 * (data_size + TRAILER_BYTES), settings.k, settings.scheme, settings.unit))


@lru_cache(maxsize=256)
def header_envelope(k: int, unit: str) -> Envelope:
    """A reader has to guess a beacon's code, so k is rounded up to one of six strengths."""
    return Envelope(build(8 * HEADER_BYTES, max(2, 1 << ceil_log2(k)), "ladder", unit))


def envelope_for(schedule: Schedule, slot: Slot) -> Envelope:
    settings = schedule.settings
    if slot.is_header:
        return header_envelope(settings.k, settings.unit)
    return frame_envelope(settings, schedule.data_size(slot))


def by_envelope(schedule: Schedule, slots: Sequence[Slot]) -> dict[Envelope, list[int]]:
    """The indices of the slots that have each envelope."""
    groups = dict[Envelope, list[int]]()
    if schedule.total is None:
        # Far from the file's end all frames are full, so there are only two envelopes.
        groups[envelope_for(schedule, FIRST_HEADER)] = [i for i, slot in enumerate(slots) if slot.row == HEADER]
        groups[envelope_for(schedule, Slot(0, DATA))] = [i for i, slot in enumerate(slots) if slot.row != HEADER]
        return {envelope: indices for envelope, indices in groups.items() if indices}
    for i, slot in enumerate(slots):
        groups.setdefault(envelope_for(schedule, slot), []).append(i)
    return groups


@accelerated
def cut_out(data: bytes, starts: Sequence[int], bits: int) -> list[bytes]:
    """That many bits of the data from each start on. All of them must lie inside it.

    >>> cut_out(b"\\x12\\x34", [0, 4], 8)
    [b'\\x12', b'#']
    """
    whole = from_bytes(data)
    return [whole[start : start + bits].tobytes() for start in starts]


@accelerated
def add_guards(words: Sequence[bytes], bits: int, lead: int, size: int) -> list[bytes]:
    """For each word of that many bits: `lead` ones, the word, and zeros up to `size` bytes."""
    return [(ones(lead) + from_bytes(word, bits)).tobytes().ljust(size, b"\0") for word in words]


@accelerated
def find_starts(
    data: bytes, start: int, end: int, kinds: bytes, shapes: tuple[tuple[int, int, int], ...], has_edits: bool
) -> list[int]:
    """Returns `start`, and where each further record begins as far as the bits before `end` tell, or last of all -1.

    Each record's kind is an index into `shapes`, which have an envelope's body, length and slack. After deletions the
    next record begins at the first 1 past the body. If the stream `has_edits` of other kinds, a 1 may stray there, and
    intact guard bits are the better guide.
    """
    bits, starts = from_bytes(data), [start]
    for body, length, slack in map(shapes.__getitem__, kinds):
        stop, usual = starts[-1] + body, starts[-1] + length
        if starts[-1] < 0 or usual + slack + len(BOUNDARY) > end:
            break
        first = bits.find(1, stop, usual + slack)
        is_doubted = has_edits and first != usual
        boundary = bits.find(BOUNDARY, max(0, stop - slack), usual + slack + len(BOUNDARY)) if is_doubted else -1
        starts.append(first if boundary < 0 else boundary + MIN_ZEROS)
    return starts


def census(settings: Settings, total: int) -> list[tuple[Slot, Envelope, int]]:
    """Each kind of record in the stream of a file of `total` bytes: an example, and how many there are."""
    schedule = Schedule(settings, total)
    last = schedule.last_frame or 0
    counts = Counter({FIRST_HEADER: last // HEADER_EVERY + 1 + schedule.closes})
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
        frames=sum(count for slot, _, count in records if not slot.is_header),
    )


def records_before(schedule: Schedule, slot: Slot | None) -> Counter[Envelope]:
    """How many records of each kind are sent before `slot`, or in all."""
    settings = schedule.settings
    if slot is None or slot.row == CLOSING:
        assert schedule.total is not None, "a stream has an end only once the file's length is known"
        counts = Counter[Envelope]()
        for _, envelope, count in census(settings, schedule.total):
            counts[envelope] += count
        counts[envelope_for(schedule, FIRST_HEADER)] -= slot is not None
        return counts
    counts = Counter({envelope_for(schedule, FIRST_HEADER): ceil_div(slot.frame + (slot.row != HEADER), HEADER_EVERY)})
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

    schedule, (_, header, headers), *frames = Schedule(settings, total), *census(settings, total)
    spacing = HEADER_EVERY * frames[0][1].length // header.unit
    alone = [group(1, 1, headers - 1, header)._replace(spacing=spacing) if for_bursts else group(headers, 1, 0, header)]
    alone += [group(count, 1, 0, envelope) for _, envelope, count in frames if not settings.parity]
    last = schedule.last_frame or 0
    # No frame is longer than a parity frame, so that stands for all.
    return alone + [
        group(times, frame % GROUP + 1, schedule.parity_rows(frame), envelope_for(schedule, Slot(frame, FIRST_PARITY)))
        for frame, times in ((GROUP - 1, last // GROUP), (last, 1))
        if times and settings.parity
    ]
