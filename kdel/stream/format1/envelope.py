"""The guard bits around each codeword of format 1, and the sizes of records and streams that follow from them.

A *stream* is an encoded file, and consists of *records*. A record is a *header*, which holds the stream's settings, or
a *frame*, which holds a piece of the file or parity. Parity frames follow each *group* of 100 data frames, and serve to
rebuild lost ones. A *slot* is a record's place in the order of the stream, and a `Schedule` gives that order and the
sizes of the frames. A *unit* is what the channel deletes or inserts, a bit or a byte, and an *edit* is one such
deletion or insertion. A record's code corrects k deletions.

A record is sent as a run of 1 bits, a codeword of N units, and a run of 0 bits. The two runs are its *guard bits*. The
first is more than k units long, and the second at least k units. An *envelope* is the code and the guard bits that one
kind of record has.

The guard bits let a reader find every record exactly, as long as each loses at most k units. The unit that arrives at
index j of a record was then sent at an index from j to j + k. Let p be the length of the first run as it was sent. The
N - k received units from p on all come from the codeword, which is enough to decode it. From unit p + N on there are
only 0 bits up to the next record, which still begins with a 1. So the shifts that deletions cause never accumulate.

The functions from `census` on count and measure the records of a stream, or of a part of it, without encoding it.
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
"""The fewest 0 bits that are sent after a codeword, and the fewest 1 bits that are sent before it."""
BOUNDARY = frozenbitarray("0" * MIN_ZEROS + "1" * MIN_ONES, endian="big")
"""The pattern that occurs wherever two records with intact guard bits meet: 8 zeros and then 9 ones.

Random data has this pattern about once in 16 KiB.
"""

STRENGTHS = (2, 4, 8, 16, 32, 64)
"""The numbers of deletions that the code of a header can be built to correct."""


class Envelope:
    """The code and the guard bits of one kind of record. Lengths and distances are in bits."""

    def __init__(self, code: DeletionCode) -> None:
        self.code, self.unit = code, code.unit_bits
        self.codec = frame_codec(code)
        self.word_length = code.length
        self.missing = code.k * self.unit
        """The number of bits in k units, which is the most that a record can lose and still be sure to decode."""
        self.ones = ones(max(self.missing + self.unit, MIN_ONES))
        """The guard bits before the codeword."""
        self.body = len(self.ones) + self.word_length
        """The distance from the record's start to the end of its codeword."""
        self.length = self.body + max(self.missing, MIN_ZEROS)
        self.length += -self.length % 8
        """The length of the whole record. The run of 0 bits at its end is extended to make this a multiple of 8."""
        self.guards = len(self.ones), self.length - self.body
        """The number of 1 bits before the codeword, and the number of 0 bits after it."""
        self.most_edits = 2 * code.k + 16
        """The limit on edits when a decoded record is encoded again and aligned with the received bits.

        That is done to find the record's exact position, or to count its edits.

        The limit is well above k, so that the alignment also succeeds if the record was taken to start a little too
        early, within the end of the previous record.
        """
        self.slack = self.most_edits * self.unit
        """The distance by which `most_edits` edits can move the start or the end of a record."""

    def encode(self, contents: Sequence[bytes]) -> list[bytes]:
        """Returns the bytes that are sent for each message in `contents`: its codeword between the guard bits."""
        return add_guards(self.codec.encode_many(contents), self.word_length, len(self.ones), self.length // 8)


@lru_cache(maxsize=256)
def frame_envelope(settings: Settings, data_size: int) -> Envelope:
    """Returns the envelope of a data or parity frame that holds `data_size` bytes."""
    return Envelope(build(8 * (data_size + TRAILER_BYTES), settings.k, settings.scheme, settings.unit))


@lru_cache(maxsize=256)
def header_envelope(k: int, unit: str) -> Envelope:
    """Returns the envelope of the headers of a stream with this k and unit.

    A reader does not know the settings before it has decoded a header, so it has to try every code that a header can
    have. To keep those few, headers always use the ladder code (kdel's default), with k rounded up to one of the
    STRENGTHS.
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
    """Returns one record of `size` bytes for each of the codewords `words`, which have `bits` bits each.

    A record consists of `lead` bits that are 1, then the codeword, and then 0 bits up to its end.
    """
    return [(ones(lead) + from_bytes(word, bits)).tobytes().ljust(size, b"\0") for word in words]


@accelerated
def find_starts(
    data: bytes, start: int, end: int, kinds: bytes, shapes: tuple[tuple[int, int, int], ...], has_edits: bool
) -> list[int]:
    """Locates consecutive records in `data` by their guard bits, and returns the bit positions at which they begin.

    The first record begins at `start`. `kinds` has one byte for each record, which is an index into `shapes`. Each
    shape is the `body`, `length` and `slack` of an `Envelope`.

    The result is `start`, followed for each record by the position at which the next one begins. That is the first 1
    that is at least `body` bits after the record's start, or -1 if there is none before `length + slack` bits. The list
    ends after a -1, and also before any record for which the search could need bits past the position `end`.

    `has_edits` says that the input may have insertions or substitutions too, so that such a 1 may be damage. If the 1
    is then missing, or is not exactly `length` bits after the record's start, the function looks for the first BOUNDARY
    that begins from `body - slack` to `length + slack` bits after that start. If there is one, the next record is taken
    to begin at its first 1.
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
    """Counts the records in the stream for a file of `total` bytes, by kind.

    The kinds are, in this order: all headers, the data frames before the last, the last data frame, the parity frames
    of the groups before the last, and those of the last group. For each kind that occurs, the result has the slot of
    one example, its envelope, and the number of such records.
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
    """Returns the numbers of bytes, records and frames (data or parity) in the stream for a file of `total` bytes."""
    records = census(settings, total)
    return Size(
        bytes=sum(envelope.length // 8 * count for _, envelope, count in records),
        records=sum(count for _, _, count in records),
        frames=sum(count for slot, _, count in records if not slot.is_header),
    )


def records_before(schedule: Schedule, slot: Slot | None) -> Counter[Envelope]:
    """Returns, for each envelope, the number of records with that envelope that are sent before `slot`.

    If `slot` is None, all records of the stream are counted. The schedule must then know the file's length.
    """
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
    """Returns the number of bits that are sent from the start of the record `first` to the start of the record `stop`.

    If `stop` is None, the bits up to the end of the stream are counted. The schedule must then know the file's length.
    """
    records = records_before(schedule, stop) - records_before(schedule, first)
    return sum(envelope.length * count for envelope, count in records.items())


def groups(settings: Settings, total: int, for_bursts: bool) -> list[Group]:
    """Returns the records of the stream for a file of `total` bytes as `Group`s, for estimating the risk of losing it.

    A `Group` describes a set of records, and its `times` says how many such sets the stream has. In the estimate, the
    file is lost if any set loses more records than the Group's `parity`. With parity frames, a set is one group of data
    frames together with its parity frames. Without, each frame is a set of its own, with a `parity` of 0.

    Without `for_bursts`, each header is a set of its own too. That is pessimistic, since the file often survives a lost
    header. On a channel with bursts of errors, it would make every choice of settings look too risky. So with
    `for_bursts`, all headers form one set, and only one of them has to survive.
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
