"""What a stream format supplies, and the types that all formats share."""

from collections.abc import Iterable, Iterator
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


class Reading(NamedTuple):
    """How a stream is to be read."""

    jobs: int = 1
    salvage: bool = False
    """Whether the caller goes on after a loss. If so, the search for a first beacon has no limit."""
    once: bool = False
    """Whether to end after the first stream, without waiting for the input to close."""


class Format(Protocol):
    """A package with these four functions. Each format has settings of its own, which name its `version`."""

    def write(self, chunks: Iterable[bytes], settings: Any, text: bool, jobs: int) -> Iterator[bytes]:
        """The stream of the concatenated chunks, piece by piece. As `text` it is 0 and 1, one record a line."""

    def measure(self, settings: Any, total: int) -> Size:
        """The size of what `write` makes of `total` bytes, without encoding them."""

    def read(self, tape: Tape, tally: Tally, reading: Reading) -> Iterator[bytes | Loss]:
        """The data on the tape, in order, with a Loss in the place of whatever is gone."""

    def split(self, tape: Tape) -> Iterator[tuple[bitarray, str]]:
        """The bits of each record, fences included, and the unit of its stream."""
