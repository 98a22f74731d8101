"""What a stream format supplies, and the types that all formats share."""

from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from bitarray import bitarray

from kdel.stream.losses import Loss
from kdel.stream.tally import Tally
from kdel.stream.tape import Tape


class Size(NamedTuple):
    """Of a whole stream."""

    bytes: int
    records: int
    """All that is sent between fences, which is one line each in a text stream."""
    frames: int
    """The records that hold data or parity."""


Rival = Callable[[Tape, int, int, int], int | None]
"""Where the first beacon of the other format begins between two positions. Up to a third, one that is too
damaged to be read does not count."""


class Reading(NamedTuple):
    """How a stream is to be read."""

    jobs: int = 1
    salvage: bool = False
    """Whether the caller goes on after a loss. If so, the search for a first beacon has no limit."""
    once: bool = False
    """Whether to end after the first stream, without waiting for the input to close."""
    live: bool = False
    """Whether data is wanted at once, so that none waits for parity."""
    rival: Rival | None = None


class Place(NamedTuple):
    """Where one format's reader leaves off, and the other's goes on."""

    position: int
    spare: int = 0
    """Bits from there on that may be the remains of the stream before, and are no junk."""


class Format(Protocol):
    """Each format has settings of its own, which name its `version`. Its readers go on for as long as the streams on
    the tape are theirs, and then return the place of what follows, or None."""

    def write(self, chunks: Iterable[bytes], settings: Any, text: bool, jobs: int) -> Iterator[bytes]:
        """The stream of the concatenated chunks, piece by piece. As `text` it is 0 and 1, one record a line."""

    def measure(self, settings: Any, total: int) -> Size:
        """The size of what `write` makes of `total` bytes, without encoding them."""

    def read(
        self, tape: Tape, place: Place, tally: Tally, reading: Reading
    ) -> Generator[bytes | Loss, None, Place | None]:
        """The data on the tape, in order, with a Loss in the place of whatever is gone."""

    def split(self, tape: Tape, place: Place, reading: Reading) -> Generator[tuple[bitarray, str], None, Place | None]:
        """The bits of each record, fences included, and the unit of its stream."""
