"""Gets one stream's data from captures that hold any number of copies of it, each perhaps in part.

The records of all the captures go into a store, which then gives them to the assembler in order.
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
_OVERLAP = 1 << 15


def combine(
    captures: Sequence[Capture], symbols: str | None, options: ReadOptions, statistics: Statistics
) -> Iterator[Piece]:
    """Reads the captures one after the other, and with `options.once` only until the file is whole.

    Raises DecodeError if none of them has a beacon, or if they are not all of one stream.
    """
    with ExitStack() as stack:
        store = stack.enter_context(closing(RecordStore()))
        spools = [(stack.enter_context(Spool(chunks)), wait) for chunks, wait in captures]
        # A receiver's carrier loop may lock either way up, anew for each pass. Symbols show that by themselves.
        polarities = (False,) if symbols else (False, True)
        begin = _identify(product(spools, polarities), symbols, options._replace(searches_on=True))
        orders: list[BitOrder] = [begin.bit_order, "lsb" if begin.bit_order == "msb" else "msb"]
        useless = set(range(len(spools)))
        for order, is_inverted, number in product(orders[: len(polarities)], polarities, range(len(spools))):
            if number in useless or (order == begin.bit_order and not store.is_whole()):
                (spool, wait), before, source = spools[number], store.records, BitSource(symbols, options.once, order)
                # A capture is kept for another pass until it has given a record and the file is whole.
                chunks = spool.trial_pass(lambda before=before: store.records > before and store.is_whole())  # type: ignore[misc]
                pipeline = Pipeline(source, _gather(source.buffer, begin, store, options))
                if any(pipeline.pump(map(_inverted, chunks) if is_inverted else chunks, wait)):
                    useless.clear()
                    break
                useless -= {number} if store.records > before else set()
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
    """Returns the description of the first stream in any capture, since another capture may lack all beacons."""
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
    """Adds one capture's records to the store. Yields True if no more are wanted."""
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
    """Passes the events on, and raises DecodeError if what lies between the records has a beacon of the other format.

    The remains of a systematic stream's frames show its data, which may hold any stream. So for such a stream only the
    input between its copies is searched.
    """
    covered, is_between = 0, True
    for event in chain(events, [End(None)]):
        is_long = isinstance(event, Searched) and event.start - covered > LOOK_BACK // 8
        if is_long or isinstance(event, Records | End):
            first = event.found[0] if isinstance(event, Records) else None
            stop = first.start if first else event.start if isinstance(event, Searched) else buffer.end
            is_between &= first is None or first.record.slot == FIRST_HEADER
            start, is_searched = max(covered, buffer.floor), is_between or not getattr(settings, "is_systematic", False)
            if is_searched and stop > start and has_stream_of(3 - settings.version, buffer.peek(start, stop).tobytes()):
                raise MixedCopies().error()
            covered = max(covered, stop - _OVERLAP * is_long)
        if isinstance(event, Records):
            last = event.found[-1]
            if settings.version == 1 and last.record.schedule.settings != settings:
                raise MixedCopies().error()
            covered, is_between = max(covered, last.stop), last.record.slot.row == CLOSING
        yield event
