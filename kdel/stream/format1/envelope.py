"""A codeword between its fences:  ones, codeword, zeros.

With at most k units lost, received unit j is sent unit j + D for some D from 0 to k. There are more than k
ones and at least k zeros. So the N - k units after the place of the ones all come from the codeword, and from
N units after that place there are only zeros up to the next record, which still has a one. Drift never piles up.
"""

from collections.abc import Sequence
from functools import lru_cache

from bitarray import frozenbitarray

from kdel.bits import ceil_log2, from_bytes, ones
from kdel.codes import build
from kdel.codes.guarantee import DeletionCode
from kdel.native import accelerated
from kdel.stream.events import BEACON, DATA, HEADER, Slot
from kdel.stream.format1.schedule import Schedule
from kdel.stream.format1.schemes import frame_codec
from kdel.stream.format1.settings import BEACON_BYTES, TRAILER_BYTES, Settings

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
        self.fences = len(self.ones), self.length - self.body
        self.most_edits = 2 * code.k + 16
        """More edits than this are not looked for. It covers a start that was taken in the last record's tail."""
        self.slack = self.most_edits * self.unit

    def seal(self, contents: Sequence[bytes]) -> list[bytes]:
        """What is sent for each content: its codeword between the fences."""
        return fence_in(self.codec.encode_many(contents), self.word_length, len(self.ones), self.length // 8)


@lru_cache(maxsize=256)
def frame_envelope(settings: Settings, data_size: int) -> Envelope:
    return Envelope(build(8 * (data_size + TRAILER_BYTES), settings.k, settings.scheme, settings.unit))


@lru_cache(maxsize=256)
def beacon_envelope(k: int, unit: str) -> Envelope:
    """A reader has to guess a beacon's code, so k is rounded up to one of six strengths."""
    return Envelope(build(8 * BEACON_BYTES, max(2, 1 << ceil_log2(k)), "ladder", unit))


def envelope_for(schedule: Schedule, slot: Slot) -> Envelope:
    settings = schedule.settings
    if slot.is_beacon:
        return beacon_envelope(settings.k, settings.unit)
    return frame_envelope(settings, schedule.data_size(slot))


def by_envelope(schedule: Schedule, slots: Sequence[Slot]) -> dict[Envelope, list[int]]:
    """The indices of the slots that have each envelope."""
    groups = dict[Envelope, list[int]]()
    if schedule.total is None:
        # Far from the file's end all frames are full, so there are only two envelopes.
        groups[envelope_for(schedule, HEADER)] = [i for i, slot in enumerate(slots) if slot.row == BEACON]
        groups[envelope_for(schedule, Slot(0, DATA))] = [i for i, slot in enumerate(slots) if slot.row != BEACON]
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
def fence_in(words: Sequence[bytes], bits: int, lead: int, size: int) -> list[bytes]:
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
