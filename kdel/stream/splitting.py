"""Cuts streams into their records, for a channel that damages each record on its own."""

from collections.abc import Generator, Iterable, Iterator

from bitarray import bitarray

from kdel.bits import UNIT_BITS, zeros
from kdel.errors import DecodeError
from kdel.stream.buffer import ONE
from kdel.stream.detector import Detector
from kdel.stream.events import Begin, End, Gap, ReadOptions, Records
from kdel.stream.losses import Loss, Misplaced
from kdel.stream.source import BitSource, Pipeline
from kdel.system.chunks import Wait, no_more_soon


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
