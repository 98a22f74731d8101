"""Recovers the data of one stream from captures that hold any number of copies of it, whole or in part.

A capture is one input, such as one receiver's recording of a transmission that is repeated. The records of all the
captures go into a store, which then gives them in order to the assembler, the stage that turns records into data.

A record is one codeword of a stream, and holds data, parity or a header that describes the stream. A stream has format
1 or format 2. It is systematic if its data appears unchanged in its codewords. Soft symbols are a demodulator's output,
with one value for each bit. The polarity of a capture is whether all its bits are inverted. Readers report what they
find as events, such as Begin for the start of a stream and Records for decoded records.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, product
from typing import Any

from kdel.bits import BitOrder, from_bytes
from kdel.errors import DecodeError
from kdel.io.chunks import Spool, Wait
from kdel.stream.assembler import Piece, assemble
from kdel.stream.buffer import LOOK_BACK, BitBuffer
from kdel.stream.detector import Detector, has_stream_of
from kdel.stream.events import CLOSING, FIRST_HEADER, Begin, End, Event, ReadOptions, Records, Searched
from kdel.stream.format1.reader import FrameReader
from kdel.stream.losses import EndLost, FramesLost, InNoCopy, MixedCopies, NoHeader, NoStream, PacketsLost
from kdel.stream.source import BitSource, Pipeline
from kdel.stream.statistics import Statistics
from kdel.stream.store import RecordStore

Capture = tuple[Iterable[bytes], Wait]
"""One input, as a pair of its chunks of bytes and a function that waits up to a given number of seconds for more of
them."""
_OVERLAP = 1 << 15
"""`_refusing_other_format` searches a long stretch of input for headers in several steps. This is the number of bits by
which consecutive steps overlap, so that no header is cut in two."""


def combine(
    captures: Sequence[Capture], symbols: str | None, options: ReadOptions, statistics: Statistics
) -> Generator[Piece, None, None]:
    """Yields the data of the stream, with a Loss in the place of each part that cannot be recovered from the
    `captures`.

    The captures are read one after the other, in the bit order of the first stream that is found. Each is then read
    again with its bits inverted, if the file is still incomplete or that capture has given no record. A capture that
    has still given no record is finally read in the other bit order, with both polarities. With `options.once`, all
    reading stops as soon as there are enough records for the whole file.

    `symbols` is the format of soft symbols, or None for ordinary input. Soft symbols need none of these further
    readings. The counts of data and damage are added to `statistics`.

    Raises DecodeError if no capture has a decodable header, or if the captures are not all of one stream.
    """
    with ExitStack() as stack:
        store = stack.enter_context(closing(RecordStore()))
        spools = [(stack.enter_context(Spool(chunks)), wait) for chunks, wait in captures]
        # A receiver's carrier loop may lock with either polarity, and differently on each pass of the transmission.
        # For soft symbols, the source detects the polarity itself.
        polarities = (False,) if symbols else (False, True)
        begin = _identify(product(spools, polarities), symbols, options._replace(searches_on=True))
        orders: list[BitOrder] = [begin.bit_order, "lsb" if begin.bit_order == "msb" else "msb"]
        useless = set(range(len(spools)))  # the captures that have not given any record yet
        for order, is_inverted, number in product(orders[: len(polarities)], polarities, range(len(spools))):
            if number in useless or (order == begin.bit_order and not store.is_whole()):
                spool, wait = spools[number]
                before, source = store.records, BitSource(symbols, options.once, order)
                # The spool saves the chunks in case the capture has to be read again. It stops saving once this reading
                # has given a record and the file is complete.
                chunks = spool.trial_pass(lambda before=before: store.records > before and store.is_whole())  # type: ignore[misc]
                pipeline = Pipeline(source, _gather(source.buffer, begin, store, options))
                if any(pipeline.pump(map(_inverted, chunks) if is_inverted else chunks, wait)):
                    useless.clear()
                    break
                if store.records > before:
                    useless.discard(number)
        statistics.useless_captures = sorted(useless)
        for piece in filter(None, assemble(chain([begin], store, [End(None)]), statistics)):
            if isinstance(piece, PacketsLost):
                piece = replace(piece, fades=None)  # the store does not tell why a packet is missing
            yield (
                InNoCopy(piece, statistics.is_mixed) if isinstance(piece, FramesLost | EndLost | PacketsLost) else piece
            )


def _inverted(chunk: bytes) -> bytes:
    return (~from_bytes(chunk)).tobytes()


def _identify(passes: Iterable[tuple[tuple[Spool, Wait], bool]], symbols: str | None, options: ReadOptions) -> Begin:
    """Returns the Begin event of the first stream found in any capture, or raises DecodeError if there is none.

    Each of the `passes` is one reading to try, as `((spool, wait), is_inverted)`. The spool yields a capture's chunks
    and saves them for later readings, `wait` is that capture's function to wait for more, and `is_inverted` says
    whether to invert its bits. The stream is identified before any records are collected, because its settings are
    needed to read a capture that has no header of its own.
    """
    errors = []
    for (spool, wait), is_inverted in passes:
        source = BitSource(symbols, options.once)
        chunks = map(_inverted, spool.trial_pass()) if is_inverted else spool.trial_pass()
        try:
            for event in Pipeline(source, Detector(source, options).events()).pump(chunks, wait):
                if isinstance(event, Begin):
                    return event
                if isinstance(event, NoHeader):
                    errors.append(event.error())
        except DecodeError as error:
            errors.append(error)
    fault = errors[0].fault if errors else NoStream(is_text=False, blank="empty")
    if isinstance(fault, NoHeader) or (isinstance(fault, NoStream) and not (fault.blank or fault.disguise)):
        raise InNoCopy(fault).error()
    raise errors[0] if errors else NoStream(is_text=False, blank="empty").error()


def _gather(
    buffer: BitBuffer, begin: Begin, store: RecordStore, options: ReadOptions
) -> Generator[bool | None, None, None]:
    """Adds to `store` the records of the capture in `buffer`, which holds copies of the stream that `begin` describes.

    Yields None while it waits for input. With `options.once`, it yields True when the store has enough records for the
    whole file, so that the caller can stop.
    """
    if begin.settings.version == 1:
        events = FrameReader.of_copies(buffer, begin.settings, options)
    else:
        from kdel.stream.format2.reader import copies

        events = copies(buffer, begin.recipe, store, options)
    for event in _refusing_other_format(events, buffer, begin.settings):
        if isinstance(event, Records):
            store.add(event)
            if options.once and store.is_whole():
                yield True
        elif event is None:
            yield None


def _refusing_other_format(events: Iterable[Event | None], buffer: BitBuffer, settings: Any) -> Iterator[Event | None]:
    """Yields `events` unchanged, and raises DecodeError if the capture also holds a differently encoded stream.

    `settings` are those of the stream that is being collected. The error is raised if a record of format 1 has other
    settings, or if the input between the decoded records has a header of the other format (2 for a stream of format 1,
    and 1 for a stream of format 2).

    An undecodable record of a systematic stream exposes its data, which may itself be a kdel stream. For a systematic
    stream, the search for headers is therefore limited to undecodable stretches that lie outside every copy. Such a
    stretch begins at the start of the capture or after the header that closes a copy. It ends at the first header of a
    copy or at the end of the capture.
    """
    other_version = 2 if settings.version == 1 else 1
    covered = 0  # the input before this position consists of records, or has been checked
    is_between = True  # whether the input from there on lies between two copies
    for event in chain(events, [End(None)]):
        is_long = isinstance(event, Searched) and event.start - covered > LOOK_BACK // 8
        if is_long or isinstance(event, Records | End):
            first = event.found[0] if isinstance(event, Records) else None
            stop = first.start if first else event.start if isinstance(event, Searched) else buffer.end
            is_between &= first is None or first.record.slot == FIRST_HEADER
            start, is_searched = max(covered, buffer.floor), is_between or not getattr(settings, "is_systematic", False)
            if is_searched and stop > start and has_stream_of(other_version, buffer.peek(start, stop).tobytes()):
                raise MixedCopies().error()
            covered = max(covered, stop - _OVERLAP if is_long else stop)
        if isinstance(event, Records):
            last = event.found[-1]
            if settings.version == 1 and last.record.schedule.settings != settings:
                raise MixedCopies().error()
            covered, is_between = max(covered, last.stop), last.record.slot.row == CLOSING
        yield event
