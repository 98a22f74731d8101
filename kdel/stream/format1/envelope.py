"""The guard bits around each codeword of format 1, and the sizes of records and streams that follow from them.

A record is sent as a run of ones, a codeword of N units, and a run of zeros. If at most k units are deleted, received
unit j is sent unit j + D for some D from 0 to k. There are more than k units of ones and at least k units of zeros. So,
after skipping as many units as there were ones, the next N - k units all come from the codeword, which is enough to
decode it. From N units after that point there are only zeros up to the next record, which still begins with a 1. Every
record is therefore found exactly, and the drift never accumulates.

The functions from `census` on compute the exact size of a stream, or of a part of it, without encoding it.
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
"""The fewest zeros after a codeword and the fewest ones before it, in bits."""
BOUNDARY = frozenbitarray("0" * MIN_ZEROS + "1" * MIN_ONES, endian="big")
"""The bits that occur wherever two records with intact guard bits meet. Random data has them once in 16 KiB."""

STRENGTHS = (2, 4, 8, 16, 32, 64)
"""The values of k that the code of a header can have."""


class Envelope:
    """The code and the guard bits of one kind of record. All lengths are in bits."""

    def __init__(self, code: DeletionCode) -> None:
        self.code, self.unit = code, code.unit_bits
        self.codec = frame_codec(code)
        self.word_length = code.length
        self.missing = code.k * self.unit
        """The number of bits in k units, which is the most that a record can lose within the guarantee."""
        self.ones = ones(max(self.missing + self.unit, MIN_ONES))
        """The guard bits before the codeword."""
        self.body = len(self.ones) + self.word_length
        """The distance from the record's start to the end of its codeword."""
        self.length = self.body + max(self.missing, MIN_ZEROS)
        self.length += -self.length % 8
        """The length of the whole record, which zeros pad to whole bytes."""
        self.guards = len(self.ones), self.length - self.body
        """The number of ones before the codeword, and the number of zeros after it."""
        self.most_edits = 2 * code.k + 16
        """The most edits that an alignment looks for. This also covers a start that was wrongly placed in the end of
        the previous record."""
        self.slack = self.most_edits * self.unit
        """The distance by which `most_edits` edits can move the start or the end of a record."""

    def encode(self, contents: Sequence[bytes]) -> list[bytes]:
        """Returns the bytes that are sent for each content: its codeword between the guard bits."""
        return add_guards(self.codec.encode_many(contents), self.word_length, len(self.ones), self.length // 8)


@lru_cache(maxsize=256)
def frame_envelope(settings: Settings, data_size: int) -> Envelope:
    """Returns the envelope of a data or parity frame that holds `data_size` bytes."""
    return Envelope(build(8 * (data_size + TRAILER_BYTES), settings.k, settings.scheme, settings.unit))


@lru_cache(maxsize=256)
def header_envelope(k: int, unit: str) -> Envelope:
    """Returns the envelope of the headers of a stream with this k and unit.

    A reader has to guess a header's code, so headers always use the ladder, with k rounded up to one of the STRENGTHS.
    """
    return Envelope(build(8 * HEADER_BYTES, max(2, 1 << ceil_log2(k)), "ladder", unit))


def envelope_for(schedule: Schedule, slot: Slot) -> Envelope:
    """Returns the envelope of the record in `slot`."""
    settings = schedule.settings
    if slot.is_header:
        return header_envelope(settings.k, settings.unit)
    return frame_envelope(settings, schedule.data_size(slot))


def by_envelope(schedule: Schedule, slots: Sequence[Slot]) -> dict[Envelope, list[int]]:
    """Groups `slots` by their envelope, and returns for each envelope the indices of its slots."""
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
    """Returns the `bits` bits of `data` that begin at each of the bit positions `starts`, padded to bytes with zeros.

    All those bits must lie inside `data`.

    >>> cut_out(b"\\x12\\x34", [0, 4], 8)
    [b'\\x12', b'#']
    """
    whole = from_bytes(data)
    return [whole[start : start + bits].tobytes() for start in starts]


@accelerated
def add_guards(words: Sequence[bytes], bits: int, lead: int, size: int) -> list[bytes]:
    """Returns a record of `size` bytes for each codeword of `bits` bits: `lead` ones, the codeword, and then zeros."""
    return [(ones(lead) + from_bytes(word, bits)).tobytes().ljust(size, b"\0") for word in words]


@accelerated
def find_starts(
    data: bytes, start: int, end: int, kinds: bytes, shapes: tuple[tuple[int, int, int], ...], has_edits: bool
) -> list[int]:
    """Locates consecutive records in `data` by their guard bits, given that the first begins at the bit position
    `start`.

    Returns `start` and then the position after each record, at which the next begins. The list stops early where that
    would need bits past the position `end`. Its last entry is -1 if no 1 follows a record closely enough.

    `kinds` has one byte for each record, which is an index into `shapes`. Each shape is the `body`, `length` and
    `slack` of an envelope. After deletions alone, the next record begins at the first 1 past the body. If the stream
    `has_edits` of other kinds, that 1 may be a stray, so an intact BOUNDARY nearby is preferred to a 1 at an unexpected
    position.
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
    """Counts the records in the stream for a file of `total` bytes.

    Returns, for each kind of record, the slot of one example, its envelope, and the number of such records. The headers
    come first.
    """
    schedule = Schedule(settings, total)
    last = schedule.last_frame or 0
    counts = Counter({FIRST_HEADER: last // HEADER_EVERY + 1 + schedule.closes})
    counts[Slot(0, DATA)] += last
    counts[Slot(last, DATA)] += 1
    counts[Slot(GROUP - 1, FIRST_PARITY)] += last // GROUP * settings.parity
    counts[Slot(last, FIRST_PARITY)] += schedule.parity_rows(last)
    return [(slot, envelope_for(schedule, slot), count) for slot, count in counts.items() if count]


def measure(settings: Settings, total: int) -> Size:
    """Returns the exact size of the stream for a file of `total` bytes."""
    records = census(settings, total)
    return Size(
        bytes=sum(envelope.length // 8 * count for _, envelope, count in records),
        records=sum(count for _, _, count in records),
        frames=sum(count for slot, _, count in records if not slot.is_header),
    )


def records_before(schedule: Schedule, slot: Slot | None) -> Counter[Envelope]:
    """Returns the number of records with each envelope that are sent before `slot`, or in the whole stream if it is
    None."""
    settings = schedule.settings
    if slot is None or slot.row == CLOSING:
        assert schedule.total is not None, "a stream has an end only once the file's length is known"
        counts = Counter[Envelope]()
        for _, envelope, count in census(settings, schedule.total):
            counts[envelope] += count
        if slot is not None:  # the closing header itself does not count
            counts[envelope_for(schedule, FIRST_HEADER)] -= 1
        return counts
    counts = Counter({envelope_for(schedule, FIRST_HEADER): ceil_div(slot.frame + (slot.row != HEADER), HEADER_EVERY)})
    counts[envelope_for(schedule, Slot(0, DATA))] += slot.frame + slot.frame // GROUP * settings.parity
    if slot.is_parity:
        counts[envelope_for(schedule, Slot(slot.frame, DATA))] += 1
        counts[envelope_for(schedule, slot)] += slot.row - FIRST_PARITY
    return counts


def bits_between(schedule: Schedule, first: Slot, stop: Slot | None) -> int:
    """Returns the number of bits sent from the start of `first` to the start of `stop`, or to the end if that is
    None."""
    records = records_before(schedule, stop) - records_before(schedule, first)
    return sum(envelope.length * count for envelope, count in records.items())


def groups(settings: Settings, total: int, for_bursts: bool) -> list[Group]:
    """Returns the groups of records from which the probability of losing a file of `total` bytes is computed.

    Headers have no parity, so each counts as a group of its own. That is pessimistic, since a lost header need not cost
    the file. Against bursts no settings would then be good enough, so with `for_bursts` the headers form one group, in
    which any one surviving header suffices.
    """

    def group(times: int, records: int, parity: int, envelope: Envelope) -> Group:
        return Group(times, records, parity, units=envelope.length // envelope.unit, k=envelope.code.k)

    schedule = Schedule(settings, total)
    (_, header, headers), *frames = census(settings, total)
    spacing = HEADER_EVERY * frames[0][1].length // header.unit
    alone = [group(1, 1, headers - 1, header)._replace(spacing=spacing) if for_bursts else group(headers, 1, 0, header)]
    alone += [group(count, 1, 0, envelope) for _, envelope, count in frames if not settings.parity]
    last = schedule.last_frame or 0
    # No frame is longer than a parity frame, so the parity frame's length is used for the whole group.
    return alone + [
        group(times, frame % GROUP + 1, schedule.parity_rows(frame), envelope_for(schedule, Slot(frame, FIRST_PARITY)))
        for frame, times in ((GROUP - 1, last // GROUP), (last, 1))
        if times and settings.parity
    ]
