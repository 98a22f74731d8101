"""Writes and reads streams of any format. Only this module knows which formats there are."""

from collections.abc import Iterable, Iterator

from bitarray import bitarray

from kdel.stream import format1
from kdel.stream.contract import Format, Reading, Size
from kdel.stream.format1.settings import Settings
from kdel.stream.losses import Loss
from kdel.stream.tally import Tally
from kdel.stream.tape import Tape

FORMATS: dict[int, Format] = {1: format1}


def write(chunks: Iterable[bytes], settings: Settings, text: bool = False, jobs: int = 1) -> Iterator[bytes]:
    """The stream of the concatenated chunks, piece by piece. As `text` it is 0 and 1, one record a line."""
    return FORMATS[settings.version].write(chunks, settings, text, jobs)


def measure(settings: Settings, total: int) -> Size:
    """The exact size of the stream of `total` bytes."""
    return FORMATS[settings.version].measure(settings, total)


def read(
    chunks: Iterable[bytes], tally: Tally | None = None, jobs: int = 1, salvage: bool = False, once: bool = False
) -> Iterator[bytes | Loss]:
    """The data of the streams in `chunks`, in order, with a Loss in the place of whatever is gone.

    It raises DecodeError only if the input holds no stream, or one that this kdel cannot read.
    """
    yield from FORMATS[1].read(Tape(chunks), tally or Tally(), Reading(jobs, salvage, once))


def read_whole(chunks: Iterable[bytes], tally: Tally | None = None) -> Iterator[bytes]:
    """The same, but the first loss is a DecodeError."""
    for piece in read(chunks, tally):
        if isinstance(piece, Loss):
            raise piece.error()
        yield piece


def split_records(chunks: Iterable[bytes]) -> Iterator[tuple[bitarray, str]]:
    """The bits of each record, fences included, and the unit of its stream."""
    yield from FORMATS[1].split(Tape(chunks))
