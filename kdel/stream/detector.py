"""Finds where each stream in the input begins, its format and bit order, and the junk between the streams.

Streams may be concatenated, and damage may destroy the end of one, the start of the next, or both. No stream may be
lost unnoticed that way, so any input other than zeros that no stream accounts for is reported as junk.

`Detector` searches for a header, hands the input to the reader of that header's format, and searches again where the
reader ends. The functions after the class tell what a sample of bytes is, and `split_records` cuts an input into its
records. Positions count bits from the start of the input. The terms are:

- A record is one codeword of a stream, and holds data, parity or a header. A header describes the stream and is
  repeated, so the header that is found need not be the stream's first.
- A unit is what the channel deletes or inserts: a bit or a byte. An edit is a deletion, an insertion or a flip.
- In format 1, each record survives k deleted units, where k is a setting. Guard bits, ones before the record and zeros
  after it, mark its ends. Data and parity records are called frames.
- In format 2, a stream begins with fixed bytes, the signature. Records are called packets, and each begins with a fixed
  sync word.
- A stream is systematic if its data appears unchanged in its codewords. A kdel stream that is stored as the data of
  such a stream then looks like a stream of its own.
- A reader yields events, such as Records for decoded records and End for the end of the stream. A Loss describes damage
  that cannot be repaired.

The input may still be arriving, and is paused while the sender is silent. A generator yields None while it waits for
input. A plain search raises NeedBits instead, and `BitBuffer.attempt` runs it again when more bits have come. Bits that
have been released from the buffer cannot be read again, and a long search keeps only the last LOOK_BACK bits (4 MiB).
"""

import re
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

from bitarray import bitarray

from kdel.bits import UNIT_BITS, BitOrder, from_bytes, ones, reversed_bits, zeros
from kdel.codes.align import first_fit
from kdel.errors import DecodeError
from kdel.io.chunks import COMPRESSION_MAGIC, Wait, unwatched_wait
from kdel.rates import Rates, typical
from kdel.stream.buffer import LOOK_BACK, MARGIN, ONE, BitBuffer, Waiting
from kdel.stream.events import FIRST_HEADER, Begin, End, Event, Found, Gap, ReadOptions, Records
from kdel.stream.format1 import resync
from kdel.stream.format1.reader import FrameReader
from kdel.stream.format1.record import Record
from kdel.stream.format1.resync import RecordDecoder, lies_beyond
from kdel.stream.format2.framing import SIGNATURE, first_sync, has_data_packet
from kdel.stream.losses import Disguise, Junk, Loss, Misplaced, NoHeader, NoStream
from kdel.stream.source import SAMPLE, BitSource, Pipeline

if TYPE_CHECKING:
    from kdel.stream.format2.reader import PacketReader

    Reader = FrameReader | PacketReader

_FIRST_SYNC = 1024
"""An upper bound on the number of bits from the start of a stream of format 2 to the end of its first sync word, which
follows the signature. It allows for insertions."""
_FIRST_STRETCH, _LONGEST_LIVE_STRETCH = 1 << 13, 1 << 15
"""The search for a header goes through the input in stretches that grow by doubling. The first stretch has
_FIRST_STRETCH bits. With the option `live` or `once`, which ask for little delay, the stretches stop growing at
_LONGEST_LIVE_STRETCH bits."""
_TEXT_RECORD = re.compile(rb"1[01]{255}")
"""Matches 256 characters 0 and 1 that begin with a 1, as the start of a stream does if it is written as text."""
_GUARD = ones(8)
"""Eight ones. Just after the end of a stream, such a run is taken for the start of another stream, and a shorter one
for damage."""
_SHORTEST_HEADER = 256
"""A lower bound on the length of a header of either format, in bits."""
_MOST_POSTPONED = 100
"""The most losses that `Detector` keeps in order to report them at the end of the input. Further ones are dropped, to
bound the memory."""


class Detector:
    """Finds the streams in the bits of `source`, one after the other, and runs a reader on each."""

    def __init__(self, source: BitSource, options: ReadOptions) -> None:
        self._source, self._buffer, self._options = source, source.buffer, options
        self._decoders: dict[BitOrder, RecordDecoder] = {
            order: RecordDecoder(source.buffer) for order in ("msb", "lsb")
        }
        """The decoder of single records of format 1, for each bit order."""
        self._order: BitOrder = "msb"
        """The bit order of the latest stream, which is tried first."""
        self._unreadable = dict[int, tuple[Rates, int]]()
        """The undecodable headers of format 2 that the current search has seen, up to 64. It maps the position of each
        to its estimated error rates and the number of bits in its unit."""
        self._sample = b""
        """SAMPLE bytes of the input from the first 1 after the latest stream, or b"". A long search saves them here
        before the buffer drops them, so that `_junk` can still tell what kind of data they are."""
        self._has_signature = False
        """Whether the current search has seen the first 8 bytes of the signature of format 2, undamaged, where the
        stream was expected to begin."""
        self._unchecked_at = -1
        """The position of a stream that was decoded although it may be only the data of an outer, systematic stream, or
        -1 if there is none. It is set if the input paused before the search for a header of such an outer stream was
        complete."""
        self._postponed = list[Loss]()
        """The losses for undecodable input before a stream, where that input may be either a destroyed stream or only
        the damaged start of the stream that follows. They are reported after all the data, so that they do not stop the
        decoding."""

    def events(self) -> Generator[Event | None, None, None]:
        """Yields the events of each stream, a Loss for any junk, and None while it waits for input.

        Raises DecodeError if the input holds no stream at all. The methods that this one calls share three arguments:

        - `previous` is the End event of the previous stream, or `End(0)` if there has been no stream yet.
        - `first_one` is the position of the first 1 bit after the previous stream, or in the whole input if there has
          been no stream. Zeros between streams are only padding.
        - `at` is the position of the 1 bit with which the next stream is expected to begin, and from which its header
          is searched for. Usually it equals `first_one`. It lies later if `_skip_strays` has skipped ones that
          insertions or flips may have left at the end of the previous stream.
        """
        previous, buffer = End(0), self._buffer
        while previous.position is not None:
            first_one: int | None = previous.position
            if previous.position >= buffer.floor:  # released bits cannot be searched
                first_one = yield from buffer.skip_zeros(previous.position)
            at = None if first_one is None else (yield from self._skip_strays(first_one, previous))
            if first_one is None or at is None:
                if not previous.position:
                    raise NoStream(buffer.is_text, "all zeros" if buffer.end else "empty").error()
                break
            reader, searched_to = yield from self._find_stream(first_one, at, previous)
            if reader is None:
                goes_on = buffer.clamp(searched_to + 1) > searched_to
                yield from self._junk(previous, first_one, searched_to, goes_on=goes_on)
                break
            previous = yield from self._read(reader, previous, first_one, at)
            if self._options.once:
                break
        yield from self._postponed
        if not self._options.once:
            yield from self._binary_in_text(buffer.end)

    def _read(self, reader: "Reader", previous: End, first_one: int, at: int) -> Generator[Event | None, None, End]:
        """Yields the Begin event and all the other events of the stream that `reader` reads, and returns its End event.

        Just before the stream's first Records event, it yields any losses that `_losses_before` finds in the input
        before the stream. See `events` for `previous`, `first_one` and `at`.
        """
        yield reader.begin._replace(is_text=self._buffer.is_text, has_signature=self._has_signature)
        is_first = True
        for event in reader.events():
            if is_first and isinstance(event, Records):
                is_first = False
                yield from self._losses_before(reader, event.found[0], previous, first_one, at)
            yield event
        assert isinstance(event, End)
        return event

    def _losses_before(
        self, reader: "Reader", found: Found[Any], previous: End, first_one: int, at: int
    ) -> Iterator[Loss]:
        """Yields the losses in the input between the previous stream and the stream that `reader` reads.

        The argument `found` is the earliest record that `reader` could decode, from which the position of the stream's
        start is estimated. See `events` for `previous`, `first_one` and `at`. There are two kinds of loss:

        - If this stream is systematic and began before the stream at `_unchecked_at`, that stream was only a part of
          this one's data, and was decoded by mistake. A Junk says so.
        - If the estimated start lies after both `at` and `previous.remains_end`, by more than edits can explain, the
          input in between is reported as `_junk` describes.

        That input may instead be only the damaged start of this stream. This is ruled out only if the stream was
        detected by its first header and the loss is not a NoHeader, which reports traces of format 2. If it is not
        ruled out, the loss is added to `_postponed` instead of being yielded, unless the option `live` is set.
        """
        start, slack = reader.start_before(found)
        # The start is certain only if `found` is the stream's first header, and is also the header by which the search
        # detected the stream.
        is_start_certain = found.record.slot == FIRST_HEADER and reader.position <= found.start + slack
        # A stream that was decoded earlier, but lies after the start of this systematic one, was part of its data.
        if (
            not is_start_certain
            and max(-1, start) < self._unchecked_at < at
            and getattr(reader.begin.settings, "is_systematic", False)
        ):
            yield Junk(self._buffer.offset(self._unchecked_at), 0, disguise=Disguise.INNER)
        if start > max(at, previous.remains_end) + max(slack, previous.slack):
            for loss in self._junk(previous, first_one, start, is_followed=True):
                is_doubtful = not is_start_certain or isinstance(loss, NoHeader)
                if not is_doubtful or self._options.live:
                    yield loss
                elif len(self._postponed) < _MOST_POSTPONED:
                    self._postponed.append(loss)

    def _skip_strays(self, first_one: int, previous: End) -> Waiting[int | None]:
        """Returns the position of the first 1 from `first_one` on that may begin a stream, or None if the input ends
        first.

        Insertions and flips can leave stray ones just after the `previous` stream, up to the position
        `previous.strays_end`. Before that position, all ones are skipped except for a run of at least eight.
        """
        strays_end = previous.strays_end
        if first_one >= strays_end:
            return first_one
        yield from self._buffer.wait_for(strays_end + len(_GUARD))
        bits = self._buffer.peek(first_one, strays_end + len(_GUARD))
        guard = 0 if bits[: len(_GUARD)].all() else bits.find(_GUARD, 0, strays_end - first_one)
        return (yield from self._buffer.skip_zeros(first_one + guard if guard >= 0 else strays_end))

    def _find_stream(self, first_one: int, at: int, previous: End) -> Waiting[tuple["Reader | None", int]]:
        """Searches for the first header from `at` on, and sets the buffer's bit order to that of its stream.

        Returns a pair. The first item is a reader for the stream, or None if no header was found. The second is the
        position up to which the input was searched without success.

        If the previous stream's reader has already come across a header of the next stream (`previous.next_header`),
        only the input before that header is searched, and that header is used if there is no earlier one. Otherwise the
        search gives up after LOOK_BACK bits, unless the option `searches_on` is set. See `events` for the arguments.
        """
        buffer, options, next_header = self._buffer, self._options, previous.next_header
        limit: int | None = None
        if next_header:
            limit = next_header.start
        elif not options.searches_on:
            limit = at + LOOK_BACK
        self._unreadable, self._sample, self._has_signature = {}, b"", False
        at = max(at, buffer.floor)
        start, stop = at, at + _FIRST_STRETCH
        slow_start, reader = at, None
        while reader is None and buffer.clamp(start + 1) > start and (limit is None or start < limit):
            stop = min(stop, next_header.start) if next_header else stop
            reader = yield from buffer.attempt(
                partial(self._search, first_one, at, start, stop, slow_start, may_defer=not next_header)
            )
            if reader is None:
                if not self._sample and stop - first_one > 8 * SAMPLE and buffer.holds(first_one):
                    self._sample = self._bytes_from(first_one, stop, previous)
                if stop - slow_start >= LOOK_BACK // 2:  # then `_search` has made the slow search up to `stop`
                    slow_start = stop
                longest = _LONGEST_LIVE_STRETCH if options.live or options.once else LOOK_BACK // 2
                start, stop = stop, stop + min(stop - at, longest)
                buffer.release(start - LOOK_BACK)
        if reader is None and next_header:
            reader = self._frame_reader(next_header, at, self._order)
        if reader:
            buffer.bit_order = self._order = reader.begin.bit_order
        # If undecodable input precedes the input's first stream, that stream may really be the data of a systematic
        # stream whose first header is lost. A later header of the outer stream would show that.
        is_first_stream = previous.position == 0
        if isinstance(reader, FrameReader) and reader.header and is_first_stream and lies_beyond(reader.header, at):
            search = partial(resync.enclosing_header, self._decoders[self._order], reader.header)
            if outer := (yield from buffer.attempt(search, insists=False)):
                reader = self._frame_reader(outer, at, self._order)
            elif buffer.is_paused and not buffer.is_closed:
                self._unchecked_at = reader.position
        return reader, buffer.clamp(start)

    def _search(
        self, first_one: int, at: int, start: int, stop: int, slow_start: int, may_defer: bool
    ) -> "Reader | None":
        """Searches one stretch of the input, from `start` to `stop`, for the earliest header in either bit order.

        Returns a reader for its stream, or None. May raise NeedBits. In the first stretch, where `start` equals `at`, a
        header exactly at `first_one` or `at` is tried first. See `events` for those two positions.

        Headers of format 1 that have insertions or flips need a much slower search, which so far has covered only the
        input before `slow_start`. With `may_defer`, that slow search is put off until another header has been found,
        the input ends, or `stop` is half of LOOK_BACK past `slow_start`.
        """
        buffer, found = self._buffer, None
        orders = dict.fromkeys([self._order, *self._decoders] if self._source.is_packed else [self._order])
        try:
            # The likeliest kind of header comes first, so that an intact stream need not wait for the longest kind.
            for kinds in (1, None) if start == at else ():
                for buffer.bit_order in orders:
                    for position in dict.fromkeys((first_one, at)):
                        if buffer.holds(position - 8) and (found := self._header_at(self._reordered(position), kinds)):
                            return found
            buffer.reaches(stop)
            for buffer.bit_order in orders:
                # Once one bit order has given a header, the other order is searched only before that header, and not at
                # all if the header is within _FIRST_SYNC bits of `at`.
                if not (found and found.position < at + _FIRST_SYNC):
                    is_last = not may_defer or found is not None or not buffer.reaches(stop + 1)
                    is_thorough = is_last or stop - slow_start >= LOOK_BACK // 2
                    limit = found.position if found else stop
                    found = self._header_in(first_one, at, start, limit, slow_start, is_thorough) or found
            return found
        finally:
            buffer.bit_order = self._order

    def _reordered(self, position: int) -> int:
        """Converts `position`, that of a stream's first 1, from the bit order `_order` to the buffer's current bit
        order.

        The first 1 lies in the same byte in both orders, but may be at another position within that byte. `position` is
        returned unchanged if the orders are the same, or if that byte has been released.
        """
        if self._buffer.bit_order == self._order or not self._buffer.holds(position - 8):
            return position
        return self._buffer.find(ONE, position - position % 8, position + 8) or position - position % 8

    def _header_at(self, at: int, kinds: int | None) -> "Reader | None":
        """Returns a reader if a stream of format 2, or a header of format 1, begins exactly at `at`, and otherwise
        None.

        A header of format 1 has one of several kinds, by its k and its unit, and here it may have no damage but
        deletions. `kinds` is the number of kinds to try, the likeliest first, or None for all.

        If `kinds` is None, format 2 is not tried. Otherwise it is tried before format 1, provided that the first 8
        bytes of its signature are at `at` undamaged. A looser test could take a damaged header of format 1 for the
        signature, and break that format's guarantee to correct k deletions.
        """
        buffer, decoder = self._buffer, self._decoders[self._buffer.bit_order]
        if kinds and buffer.cut(at, at + 64).tobytes() == SIGNATURE[:8]:
            self._has_signature = True
            if reader := self._packet_reader(at, at, at + _FIRST_SYNC):
                return reader
        found = decoder.with_deletions(at, islice(decoder.any_header(at), kinds), 0)
        return self._frame_reader(found, at, buffer.bit_order) if found else None

    def _header_in(
        self, first_one: int, at: int, start: int, stop: int, slow_start: int, is_thorough: bool
    ) -> "Reader | None":
        """Returns a reader for the earliest header from `start` to `stop` in the current bit order, or None.

        It looks for headers of format 2, and for headers of format 1 with no damage but deletions. The search for
        headers of format 1 with insertions or flips is slow, because every frame looks like such a header and has to be
        ruled out. Apart from one try at `at`, it is therefore made only if no header of format 1 was found otherwise,
        and either `is_thorough` is set or a header of format 2 was found. It then begins at `slow_start`, which may lie
        before `start`. See `events` for `first_one` and `at`.
        """
        decoder = self._decoders[self._buffer.bit_order]
        expected = self._reordered(at)
        # A stream of format 2 that has lost its signature begins with a sync word, whose first bits may have been
        # skipped as stray ones. So its packets are looked for from `first_one` on.
        earliest = self._reordered(first_one if self._buffer.holds(first_one) else at)
        packet_reader = self._packet_reader(earliest, max(earliest, start - MARGIN // 2), stop)
        if packet_reader:
            stop = packet_reader.position
        found = None
        # With no sign of format 2, a damaged header of format 1 is most likely right where the stream should begin.
        if start == at and not (packet_reader or self._unreadable):
            found = decoder.with_edits(expected, decoder.any_header(expected), 0)
        found = found or resync.earliest_header(decoder, start, stop, expected, with_edits=False)
        if not found and (packet_reader or is_thorough):
            found = resync.earliest_header(decoder, slow_start, stop, expected, with_edits=True)
        if found is None:
            return packet_reader
        header = resync.back_to_first_header(decoder, found, expected)
        return self._frame_reader(header, expected, self._buffer.bit_order)

    def _frame_reader(self, header: Found[Record], at: int, order: BitOrder) -> FrameReader:
        """Returns a reader for the stream of format 1 that has this `header` and the bit `order`. It looks for records
        from the position `at` on."""
        return FrameReader(self._decoders[order], header.record.schedule, order, self._options, at, header)

    def _packet_reader(self, at: int, start: int, stop: int) -> "PacketReader | None":
        """Returns a reader for the first decodable header of format 2 from `start` to `stop`, or None.

        The reader will look for the stream's packets from `at` on. Headers that cannot be decoded are noted in
        `_unreadable`. The modules that load numpy are imported only once a sync word has been seen.
        """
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
        self, previous: End, first_one: int, stop: int, goes_on: bool = False, is_followed: bool = False
    ) -> Iterator[Loss]:
        """Yields the losses for the undecodable input from `first_one` to `stop`.

        The input up to `previous.remains_end` may be the damaged rest of the previous stream, and is left out. For the
        remaining input, the first case that applies decides:

        1. If it shows traces of format 2, a NoHeader is yielded. An undecodable header of format 2 always counts as a
           trace. The start of a signature counts only if there is a stream before or after this input. Data packets
           count unless a stream follows and none precedes them. Neither of those two counts if `disguise_of` recognises
           the input.
        2. If there is no stream before or after it, DecodeError is raised.
        3. If `stop` is more than `previous.slack` bits past `previous.remains_end`, a Junk is yielded. Otherwise
           nothing is.

        `goes_on` says that the search was given up at `stop`, before the end of the input. `is_followed` says that a
        stream begins at `stop`.
        """
        buffer, start = self._buffer, int(min(stop, max(first_one, previous.remains_end)))
        offset, length = buffer.offset(start), buffer.offset(stop) - buffer.offset(start)
        if buffer.holds(start):
            sample = self._bytes_from(start, stop, previous)
        else:
            sample = self._sample if start == first_one else b""
        unreadable = [each for position, each in self._unreadable.items() if start <= position < stop]
        disguise = None if buffer.is_text else disguise_of(sample)
        is_signature = any(
            len(sample) > 1 and SIGNATURE.startswith(form[:8]) for form in (sample, reversed_bits(sample[:8]))
        )
        is_alone = previous.position == 0 and not is_followed
        # Packets before the first stream may be what a receiver hears when it is switched on, and are only junk.
        is_before_first = previous.position == 0 and is_followed
        has_packets = not (disguise or is_before_first) and any(map(has_data_packet, (sample, reversed_bits(sample))))
        if unreadable or has_packets or (is_signature and not (disguise or is_alone)):
            yield NoHeader(offset, typical(rates for rates, _ in unreadable), unreadable[-1][1] if unreadable else 1)
        elif is_alone:
            raise NoStream(buffer.is_text, disguise=disguise).error()
        elif stop > previous.remains_end + previous.slack:
            yield from self._binary_in_text(stop)
            yield Junk(offset, length, goes_on, disguise)

    def _bytes_from(self, start: int, stop: int, previous: End) -> bytes:
        """Returns up to SAMPLE bytes of the input from the bit position `start` to `stop`. The bits of each byte are
        not reversed, even if the buffer's current bit order is "lsb".

        The sample begins with the whole byte that holds `start`. If there has been no `previous` stream and `start` is
        below _FIRST_SYNC, it begins at the start of the input instead, and so includes the leading zeros.
        """
        order, self._buffer.bit_order = self._buffer.bit_order, "msb"
        start = 0 if previous.position == 0 and start < _FIRST_SYNC else start - start % 8
        sample = self._buffer.peek(start, min(stop, start + 8 * SAMPLE)).tobytes()
        self._buffer.bit_order = order
        return sample

    def _binary_in_text(self, stop: int) -> Iterator[Junk]:
        """Yields a Junk if the input is being read as text, and a binary stream begins inside it at or before the
        position `stop`.

        In text, every character but "0" and white space reads as a 1. A binary stream therefore looks like a long run
        of ones, which could pass for damage or for harmless junk. This Junk is marked as a binary stream, so that the
        lost data is noticed.
        """
        source = self._source
        if source.binary_at is not None and source.binary_at <= stop and first_bit_order(source.binary_sample):
            position, source.binary_at, source.binary_sample = source.binary_at, None, b""
            yield Junk(position, 0, disguise=Disguise.BINARY)


def has_stream_of(version: int, data: bytes) -> bool:
    """Returns whether `data` holds a decodable header of the format `version`, which is 1 or 2."""
    buffer = BitBuffer(data)
    if version == 1:
        return buffer.end > _SHORTEST_HEADER and resync.has_header(RecordDecoder(buffer), is_start=False)
    if buffer.end < _SHORTEST_HEADER or first_sync(buffer, 0, buffer.end) is None:
        return False
    from kdel.stream.format2 import packets, scanner

    return any(isinstance(each, packets.Received) for each in scanner.headers(buffer, 0, buffer.end))


def first_bit_order(sample: bytes) -> BitOrder | None:
    """Returns the bit order of the stream with which `sample` begins, or None if it does not begin with a stream.

    The sample may be binary or text. It begins with a stream if a header of format 1 with no damage but deletions is at
    its first 1, or if a header of format 2, even an undecodable one, has its sync word within the first _FIRST_SYNC
    bits.
    """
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
    """Recognises input that the decoder cannot read as it is, so that an error message can say why.

    Returns the Disguise of `sample` if it is one of these, and otherwise None: compressed data, a stream written as
    text, a stream with all its bits inverted, or a stream with one bit in each byte.
    """
    if sample.startswith(tuple(COMPRESSION_MAGIC)):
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
        # A stream of format 2 is recognised by its signature, in which up to a sixth of the bits may be edited.
        if first_fit(from_bytes(form[:80]).unpack(), signature, len(signature) // 6) or _begins_with_header(
            BitBuffer(form)
        ):
            return disguise
    return None


def _begins_with_header(buffer: BitBuffer) -> bool:
    """Returns whether a header of format 1, with no damage but up to k deletions, begins at the first 1 of `buffer`.

    The buffer must hold its whole input.
    """
    at, decoder = buffer.find(ONE, 0, buffer.end), RecordDecoder(buffer)
    try:
        return at is not None and decoder.with_deletions(at, decoder.any_header(at), 0) is not None
    except DecodeError:
        return True  # it is a header, but of a later version or with impossible settings


def split_records(chunks: Iterable[bytes], wait: Wait = unwatched_wait) -> Iterator[tuple[bitarray, Begin]]:
    """Cuts an input into its records, for a simulated channel that damages each record on its own.

    Yields a pair for each record: its bits, read in its stream's bit order, and the Begin event of that stream. Any
    padding or signature before a stream is included in its first record. Raises DecodeError if a record is missing or
    cannot be decoded, or if the input holds junk. An empty chunk marks a pause in the input, and `wait(seconds)` tells
    whether more input arrives within that time.
    """
    source = BitSource()
    return Pipeline(source, _records(source)).pump(chunks, wait)


def _records(source: BitSource) -> Generator[tuple[bitarray, Begin] | None, None, None]:
    """Yields the items of `split_records` for the bits of `source`, and None while it waits for input."""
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
            # A record ends with its trailing zeros, or earlier at the next 1 if some of those were deleted.
            while buffer.end < found.limit and not buffer.is_closed and found.stop < found.limit:
                yield None
            stop = buffer.find(ONE, found.stop, min(found.limit, buffer.end)) or min(found.limit, buffer.end)
            stop -= (stop - start) % unit
            held = start if buffer.holds(start) else buffer.floor  # only zeros can have been released
            yield zeros(held - start) + buffer.peek(held, stop), begin
            start, has_end = stop, has_end or found.record.frames is not None
