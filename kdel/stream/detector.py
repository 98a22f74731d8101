"""Finds where each stream begins, in which format and bit order, and what is junk between the streams.

Streams may be laid end to end, and damage may take the end of one, the start of the next, or both. No stream may vanish
in silence by that, so input that no stream accounts for is reported as junk.

Cuts streams into their records, for a channel that damages each record on its own.
"""

import re
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from bitarray import bitarray

from kdel.bits import UNIT_BITS, BitOrder, from_bytes, ones, reversed_bits, zeros
from kdel.codes.align import first_fit
from kdel.errors import DecodeError
from kdel.io.chunks import PACKERS, Wait, no_more_soon
from kdel.rates import Rates, typical
from kdel.stream.buffer import LOOK_BACK, MARGIN, ONE, BitBuffer, Waiting
from kdel.stream.events import FIRST_HEADER, Begin, End, Event, Found, Gap, ReadOptions, Records
from kdel.stream.format1 import resync
from kdel.stream.format1.reader import FrameReader
from kdel.stream.format1.record import Record
from kdel.stream.format1.resync import RecordDecoder, lies_beyond
from kdel.stream.format2.framing import SIGNATURE, first_sync
from kdel.stream.losses import Disguise, Junk, Loss, Misplaced, NoHeader, NoStream
from kdel.stream.source import SAMPLE, BitSource, Pipeline

if TYPE_CHECKING:
    from kdel.stream.format2.reader import PacketReader

    Reader = FrameReader | PacketReader

_FIRST_SYNC = 1024
"""So many bits hold the herald of format 2 and the sync word after it, with any insertions."""
_FIRST_STRETCH, _LONGEST_LIVE_STRETCH = 1 << 13, 1 << 15
"""The search for a beacon goes through the input in stretches, which double in length."""
_TEXT_RECORD = re.compile(rb"1[01]{255}")
_GUARD = ones(8)
_SHORTEST_HEADER = 256
_MOST_POSTPONED = 100


class Detector:
    def __init__(self, source: BitSource, options: ReadOptions) -> None:
        self._source, self._buffer, self._options = source, source.buffer, options
        self._openers: dict[BitOrder, RecordDecoder] = {order: RecordDecoder(source.buffer) for order in ("msb", "lsb")}
        self._order: BitOrder = "msb"
        """The bit order of the latest stream, which is tried first."""
        self._unreadable = dict[int, tuple[Rates, int]]()
        """By position, the error rates and the unit of the undecodable beacons of format 2 since the latest stream."""
        self._sample = b""
        """The first bytes after the latest stream, if a long search has released them."""
        self._has_signature = False
        self._unchecked_at = -1
        """Where a stream begins that may be another's data, if a pause has left that open."""
        self._postponed = list[Loss]()
        """What may be a destroyed stream, or just damage to a good one. It is reported after all the data."""

    def events(self) -> Generator[Event | None, None, None]:
        """Yields the events of each stream, and the junk. Raises DecodeError if the input holds no stream at all."""
        end, buffer = End(0), self._buffer
        while end.position is not None:
            first = end.position if end.position < buffer.floor else (yield from buffer.skip_zeros(end.position))
            at = None if first is None else (yield from self._skip_strays(first, end))
            if first is None or at is None:
                if not end.position:
                    raise NoStream(buffer.is_text, "all zeros" if buffer.end else "empty").error()
                break
            reader, searched_to = yield from self._find_stream(first, at, end)
            if reader is None:
                yield from self._junk(end, first, searched_to, goes_on=buffer.clamp(searched_to + 1) > searched_to)
                break
            end = yield from self._read(reader, end, first, at)
            if self._options.once:
                break
        yield from self._postponed
        yield from () if self._options.once else self._binary_in_text(buffer.end)

    def _read(self, reader: "Reader", before: End, first: int, at: int) -> Generator[Event | None, None, End]:
        """Passes a stream's events on. What lies before its first record is junk, as far as it cannot be its own."""
        yield reader.begin._replace(is_text=self._buffer.is_text, has_signature=self._has_signature)
        is_first = True
        for event in reader.events():
            if is_first and isinstance(event, Records):
                is_first, (start, slack) = False, reader.start_before(event.found[0])
                is_first_header = (
                    event.found[0].record.slot == FIRST_HEADER and reader.position <= event.found[0].start + slack
                )
                if (
                    not is_first_header
                    and max(-1, start) < self._unchecked_at < at
                    and getattr(reader.begin.settings, "is_systematic", False)
                ):
                    yield Junk(self._buffer.offset(self._unchecked_at), 0, disguise=Disguise.INNER)
                if start > max(at, before.remains) + max(slack, before.slack):
                    for loss in self._junk(before, first, start, is_followed=True):
                        is_doubt = not is_first_header or isinstance(loss, NoHeader)
                        if is_doubt and not self._options.live:
                            self._postponed += [loss] * (len(self._postponed) < _MOST_POSTPONED)
                        else:
                            yield loss
            yield event
        assert isinstance(event, End)
        return event

    def _skip_strays(self, first: int, end: End) -> Waiting[int | None]:
        """Returns the first 1 that is not one of those which edits can leave behind a stream's last record."""
        if first >= end.strays:
            return first
        yield from self._buffer.wait_for(end.strays + len(_GUARD))
        bits = self._buffer.peek(first, end.strays + len(_GUARD))
        guard = 0 if bits[: len(_GUARD)].all() else bits.find(_GUARD, 0, end.strays - first)
        return (yield from self._buffer.skip_zeros(first + guard if guard >= 0 else end.strays))

    def _find_stream(self, first: int, at: int, end: End) -> Waiting[tuple["Reader | None", int]]:
        """Returns the reader for the first beacon from `at` on, or else None and the position of the search."""
        buffer, options, next_stream = self._buffer, self._options, end.next_stream
        limit = next_stream.start if next_stream else None if options.searches_on else at + LOOK_BACK
        self._unreadable, self._sample, self._has_signature, at = {}, b"", False, max(at, buffer.floor)
        start, unsearched, stop, reader = at, at, at + _FIRST_STRETCH, None
        while reader is None and buffer.clamp(start + 1) > start and (limit is None or start < limit):
            stop = min(stop, next_stream.start) if next_stream else stop
            reader = yield from buffer.attempt(
                partial(self._search, first, at, start, stop, unsearched, not next_stream)
            )
            if reader is None:
                if not self._sample and stop - first > 8 * SAMPLE and buffer.holds(first):
                    self._sample = self._bytes_from(first, stop, end)
                unsearched = stop if stop - unsearched >= LOOK_BACK // 2 else unsearched
                longest = _LONGEST_LIVE_STRETCH if options.live or options.once else LOOK_BACK // 2
                start, stop = stop, stop + min(stop - at, longest)
                buffer.release(start - LOOK_BACK)
        if reader is None and next_stream:
            reader = self._frame_reader(next_stream, at, self._order)
        if reader:
            buffer.bit_order = self._order = reader.begin.bit_order
        if isinstance(reader, FrameReader) and reader.header and end.position == 0 and lies_beyond(reader.header, at):
            search = partial(resync.enclosing_header, self._openers[self._order], reader.header)
            if outer := (yield from buffer.attempt(search, insists=False)):
                reader = self._frame_reader(outer, at, self._order)
            elif buffer.is_paused and not buffer.is_closed:
                self._unchecked_at = reader.position
        return reader, buffer.clamp(start)

    def _search(self, first: int, at: int, start: int, stop: int, unsearched: int, is_open: bool) -> "Reader | None":
        """Searches one stretch in each bit order. The first stretch begins with the places where a header should be."""
        buffer, found = self._buffer, None
        orders = dict.fromkeys([self._order, *self._openers] if self._source.is_packed else [self._order])
        try:
            # The likeliest kind of header comes first, so that an intact stream need not wait for the longest kind.
            for kinds in (1, None) if start == at else ():
                for buffer.bit_order in orders:
                    for place in dict.fromkeys((first, at)):
                        if buffer.holds(place - 8) and (found := self._first_header_at(self._first_one(place), kinds)):
                            return found
            buffer.reaches(stop)
            for buffer.bit_order in orders:
                if not (found and found.position < at + _FIRST_SYNC):
                    is_last = not is_open or found is not None or not buffer.reaches(stop + 1)
                    is_thorough = is_last or stop - unsearched >= LOOK_BACK // 2
                    limit = found.position if found else stop
                    found = self._header_in(first, at, start, limit, unsearched, is_thorough) or found
            return found
        finally:
            buffer.bit_order = self._order

    def _first_one(self, position: int) -> int:
        """Returns where a stream would begin in the order that is being tried, given its place in the latest order."""
        if self._buffer.bit_order == self._order or not self._buffer.holds(position - 8):
            return position
        return self._buffer.find(ONE, position - position % 8, position + 8) or position - position % 8

    def _first_header_at(self, at: int, kinds: int | None) -> "Reader | None":
        """Format 1 has the first look at all but an intact herald, so that its guarantee always holds."""
        buffer, opener = self._buffer, self._openers[self._buffer.bit_order]
        if kinds and buffer.cut(at, at + 64).tobytes() == SIGNATURE[:8]:
            self._has_signature = True
            if reader := self._packet_reader(at, at, at + _FIRST_SYNC):
                return reader
        found = opener.with_deletions(at, islice(opener.any_header(at), kinds), 0)
        return self._frame_reader(found, at, buffer.bit_order) if found else None

    def _header_in(
        self, first: int, at: int, start: int, stop: int, unsearched: int, is_thorough: bool
    ) -> "Reader | None":
        """Frames look like damaged beacons and are slow to rule out, so only a thorough search tries those."""
        opener, known = self._openers[self._buffer.bit_order], len(self._unreadable)
        # A stream of format 2 can begin with a sync word, which is then among the bits that were skipped as strays.
        first, earliest = self._first_one(at), self._first_one(first if self._buffer.holds(first) else at)
        other = self._packet_reader(earliest, max(earliest, start - MARGIN // 2), stop)
        stop, found = other.position if other else stop, None
        if start == at and not (other or len(self._unreadable) > known or known):
            found = opener.with_edits(first, opener.any_header(first), 0)
        found = found or resync.first_header(opener, start, stop, first, with_edits=False)
        if not found and (other or is_thorough):
            found = resync.first_header(opener, unsearched, stop, first, with_edits=True)
        if found is None:
            return other
        return self._frame_reader(resync.back_to_first_header(opener, found, first), first, self._buffer.bit_order)

    def _frame_reader(self, header: Found[Record], at: int, order: BitOrder) -> FrameReader:
        return FrameReader(self._openers[order], header.record.schedule, order, self._options, at, header)

    def _packet_reader(self, at: int, start: int, stop: int) -> "PacketReader | None":
        """Looks for a beacon of format 2. It loads numpy only once it has seen a sync word."""
        buffer = self._buffer
        if first_sync(buffer, max(start, buffer.floor), buffer.clamp(stop)) is None:
            return None
        from kdel.stream.format2 import packets, reader, scanner

        for result in scanner.headers(buffer, max(start, buffer.floor), buffer.clamp(stop)):
            if isinstance(result, packets.Received):
                return reader.PacketReader(buffer, result, at, self._options)
            if result.channel and not buffer.is_provisional and len(self._unreadable) < 64:
                self._unreadable[result.start] = result.channel, result.framing.unit
        return None

    def _junk(
        self, end: End, first: int, stop: int, goes_on: bool = False, is_followed: bool = False
    ) -> Iterator[Loss]:
        """Names the input from the latest stream's remains up to `stop`."""
        buffer, start = self._buffer, int(min(stop, max(first, end.remains)))
        offset, length = buffer.offset(start), buffer.offset(stop) - buffer.offset(start)
        sample = self._bytes_from(start, stop, end) if buffer.holds(start) else self._sample * (start == first)
        unreadable = [each for position, each in self._unreadable.items() if start <= position < stop]
        disguise = None if buffer.is_text else disguise_of(sample)
        is_signature = any(
            len(sample) > 1 and SIGNATURE.startswith(form[:8]) for form in (sample, reversed_bits(sample[:8]))
        )
        is_alone = end.position == 0 and not is_followed
        if unreadable or (is_signature and not (disguise or is_alone)):
            yield NoHeader(offset, typical(rates for rates, _ in unreadable), unreadable[-1][1] if unreadable else 1)
        elif is_alone:
            raise NoStream(buffer.is_text, disguise=disguise).error()
        elif stop > end.remains + end.slack:
            yield from self._binary_in_text(stop)
            yield Junk(offset, length, goes_on, disguise)

    def _bytes_from(self, start: int, stop: int, end: End) -> bytes:
        """Returns a sample of the input's own bytes. At the input's start it includes the zeros before the first 1."""
        order, self._buffer.bit_order = self._buffer.bit_order, "msb"
        start = 0 if end.position == 0 and start < _FIRST_SYNC else start - start % 8
        sample, self._buffer.bit_order = self._buffer.peek(start, min(stop, start + 8 * SAMPLE)).tobytes(), order
        return sample

    def _binary_in_text(self, stop: int) -> Iterator[Junk]:
        """A binary stream inside a text reads as a few ones, which could pass for damage or for harmless junk."""
        source = self._source
        if source.binary_at is not None and source.binary_at <= stop and first_bit_order(source.binary_sample):
            position, source.binary_at, source.binary_sample = source.binary_at, None, b""
            yield Junk(position, 0, disguise=Disguise.BINARY)


def has_stream_of(version: int, data: bytes) -> bool:
    """Returns whether these bytes hold a beacon of this format that can be decoded."""
    buffer = BitBuffer(data)
    if version == 1:
        return buffer.end > _SHORTEST_HEADER and resync.has_header(RecordDecoder(buffer), is_start=False)
    if buffer.end < _SHORTEST_HEADER or first_sync(buffer, 0, buffer.end) is None:
        return False
    from kdel.stream.format2 import packets, scanner

    return any(isinstance(each, packets.Received) for each in scanner.headers(buffer, 0, buffer.end))


def first_bit_order(sample: bytes) -> BitOrder | None:
    """Returns the bit order of the stream with which these bytes begin, or None if they begin with something else."""
    source = BitSource()
    source.buffer.is_closed = True
    source.add(sample[:SAMPLE])
    buffer = source.buffer
    orders: tuple[BitOrder, ...] = ("msb", "lsb") if source.is_packed else ("msb",)
    for buffer.bit_order in orders:
        if _begins_with_header(buffer):
            return buffer.bit_order
    for buffer.bit_order in orders:
        if first_sync(buffer, 0, buffer.clamp(_FIRST_SYNC)):
            from kdel.stream.format2 import packets, scanner

            if any(
                isinstance(each, packets.Received) or each.channel for each in scanner.headers(buffer, 0, _FIRST_SYNC)
            ):
                return buffer.bit_order
    return None


def disguise_of(sample: bytes) -> Disguise | None:
    """Recognises a stream that some step on the way has put into another form, so that an error can name the cause."""
    if sample.startswith(tuple(PACKERS)):
        return Disguise.COMPRESSED
    if (text := _TEXT_RECORD.search(sample)) and first_bit_order(sample[text.start() :]):
        return Disguise.TEXT
    (unpacked := bitarray(endian="big")).pack(sample)
    signature = from_bytes(SIGNATURE[:32]).unpack()
    inverted = (~from_bytes(sample)).tobytes()
    for disguise, form in [
        (Disguise.INVERTED, inverted),
        (Disguise.INVERTED, reversed_bits(inverted)),
        (Disguise.UNPACKED, unpacked.tobytes()),
    ]:
        # A stream of format 2 is known by its herald, which may be as damaged as the rest.
        if first_fit(from_bytes(form[:80]).unpack(), signature, len(signature) // 6) or _begins_with_header(
            BitBuffer(form)
        ):
            return disguise
    return None


def _begins_with_header(buffer: BitBuffer) -> bool:
    at, opener = buffer.find(ONE, 0, buffer.end), RecordDecoder(buffer)
    try:
        return at is not None and opener.with_deletions(at, opener.any_header(at), 0) is not None
    except DecodeError:
        return True  # the beacon is of a later version


def split_records(chunks: Iterable[bytes], wait: Wait = no_more_soon) -> Iterator[tuple[bitarray, Begin]]:
    """Yields the bits of each record in the order of its stream. What lies before a stream goes with its first record.

    Raises DecodeError unless the input is nothing but records.
    """
    source = BitSource()
    return Pipeline(source, _records(source)).pump(chunks, wait)


def _records(source: BitSource) -> Generator[tuple[bitarray, Begin] | None, None, None]:
    buffer, start = source.buffer, 0
    for event in Detector(source, ReadOptions()).events():
        if isinstance(event, Begin):
            begin, unit, has_end = event, UNIT_BITS[event.settings.unit], False
        elif isinstance(event, Loss):
            raise event.error()
        elif isinstance(event, Gap):
            raise Misplaced(event.slot.name(begin.settings.noun), event.reason).error()
        elif isinstance(event, End) and not has_end:
            raise DecodeError("the stream is cut short")
        elif event is None:
            yield None
        for found in event.found if isinstance(event, Records) else ():
            while buffer.end < found.limit and not buffer.is_closed and found.stop < found.limit:
                yield None
            stop = buffer.find(ONE, found.stop, min(found.limit, buffer.end)) or min(found.limit, buffer.end)
            stop -= (stop - start) % unit
            held = start if buffer.holds(start) else buffer.floor  # only zeros can have been released
            yield zeros(held - start) + buffer.peek(held, stop), begin
            start, has_end = stop, has_end or found.record.frames is not None
