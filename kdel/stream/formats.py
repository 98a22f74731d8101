"""Writes and reads streams of any format. Only this module knows which formats there are."""

from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import cycle
from typing import TypeVar

from bitarray import bitarray

from kdel.stream import format1
from kdel.stream.choice import AnySettings
from kdel.stream.contract import Format, Place, Reading, Size
from kdel.stream.format1.disguises import begins_with_beacon
from kdel.stream.format2.detect import find
from kdel.stream.format2.settings import SoftSettings
from kdel.stream.losses import Loss
from kdel.stream.tally import Tally
from kdel.stream.tape import SAMPLE, Tape

T = TypeVar("T")


def write(chunks: Iterable[bytes], settings: AnySettings, text: bool = False, jobs: int = 1) -> Iterator[bytes]:
    """The stream of the concatenated chunks, piece by piece. As `text` it is 0 and 1, one record a line."""
    return _format(settings.version).write(chunks, settings, text, jobs)


def measure(settings: AnySettings, total: int) -> Size:
    """The exact size of the stream of `total` bytes."""
    return _format(settings.version).measure(settings, total)


def as_written(settings: AnySettings, total: int) -> AnySettings:
    """With all that was left to the encoder filled in."""
    if not isinstance(settings, SoftSettings):
        return settings
    from kdel.stream.format2.shape import shape_of

    return shape_of(settings, total).settings


def read(
    chunks: Iterable[bytes],
    tally: Tally | None = None,
    jobs: int = 1,
    salvage: bool = False,
    once: bool = False,
    live: bool = False,
) -> Iterator[bytes | Loss]:
    """The data of the streams in `chunks`, in order, with a Loss in the place of whatever is gone.

    It raises DecodeError only if the input holds no stream, or one that this kdel cannot read.
    """
    tape, counts, reading = Tape(chunks), tally or Tally(), Reading(jobs, salvage, once, live, find)
    yield from _in_turn(lambda each, place: each.read(tape, place, counts, reading))


def read_whole(chunks: Iterable[bytes], tally: Tally | None = None) -> Iterator[bytes]:
    """The same, but the first loss is a DecodeError."""
    for piece in read(chunks, tally):
        if isinstance(piece, Loss):
            raise piece.error()
        yield piece


def split_records(chunks: Iterable[bytes]) -> Iterator[tuple[bitarray, str]]:
    """The bits of each record, fences included, and the unit of its stream."""
    tape = Tape(chunks)
    yield from _in_turn(lambda each, place: each.split(tape, place, Reading(rival=find)))


def begins_as_stream(sample: bytes) -> bool:
    tape = Tape([sample[:SAMPLE]])
    return begins_with_beacon(sample[:SAMPLE], tape.is_text) or find(tape, 0, SAMPLE // 2) is not None


def _in_turn(reader: Callable[[Format, Place], Generator[T, None, Place | None]]) -> Iterator[T]:
    """Format 1 has the first look at any input, so that its guarantee holds whatever else there is."""
    place: Place | None = Place(0)
    for version in cycle((1, 2)):
        if place is None:
            return
        place = yield from reader(_format(version), place)


def _format(version: int) -> Format:
    if version == 1:
        return format1
    from kdel.stream.format2 import calls  # brings in numpy

    return calls
