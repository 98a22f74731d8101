"""Format 1: a stream of records, each of which survives any k deletions.

The bits are specified in docs/reference/format-1.md. The package uses these terms:

- A record is one codeword with its guard bits: a header, a data frame or a parity frame.
- Guard bits are the ones before a codeword and the zeros after it, by which the record is found.
- A header is a record that describes the stream. It is sent first, every 16 frames, and at the end.
- A slot is a record's position in the order of its stream.
- A chain hash is a hash of all the data before a record. Each record carries one.
- A tag is a record's checksum.

`record` defines the contents and the order of the records, and `envelope` their codes and guard bits. `writer` makes a
stream, and `reader` follows one. The reader decodes whole batches with `batch` for as long as each record directly
follows the one before. Otherwise `resync` searches for the next record.

This module holds the `Settings` that a header carries, the schemes that a stream can use, and `FrameCodec`, the
interface through which a stream uses a scheme's code.
"""

import operator
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import ClassVar, NamedTuple, Protocol

from bitarray import bitarray

from kdel import native
from kdel.bits import from_bytes
from kdel.codes import find_scheme
from kdel.codes.base import MAX_BITS, DeletionCode, check_k
from kdel.codes.ladder import Ladder
from kdel.errors import DecodeError, InputError, count
from kdel.stream import MAX_FRAME

VERSION = 1
SETTINGS_BYTES, HEADER_BYTES = 6, 26
"""The sizes of the packed settings, and of a header's whole content, which begins with those settings."""
TRAILER_BYTES = 24
"""The size of the fields that follow a frame's data: its position, its chain hash and its tag."""

_UNITS = ("bit", "byte")
"""The units that a stream can have. A header stores the index into this tuple."""


class SchemeInfo(NamedTuple):
    """What format 1 needs to know about one scheme."""

    number: int
    """The number by which a header identifies the scheme. This is part of the format."""
    k: int
    """The default number of deletions that each record survives."""
    frame: int
    """The default number of data bytes in a frame."""
    caveat: str = ""
    """Why the scheme is a poor choice for streams, as the end of a sentence that begins with its name. Empty if it is a
    good choice."""
    is_systematic: bool = False
    """Whether the data appears unchanged in the codewords. A kdel stream that is stored as data then looks like a
    stream of its own."""


STREAM_SCHEMES = {
    "ladder": SchemeInfo(0, k=8, frame=8192),
    "compact": SchemeInfo(1, k=2, frame=16, caveat="is meant for short codewords"),
    "vt": SchemeInfo(2, k=1, frame=8192, is_systematic=True),
    "sima-bruck": SchemeInfo(3, k=2, frame=32, caveat="is the paper's construction", is_systematic=True),
    "bisect": SchemeInfo(4, k=8, frame=8192),
}


class FrameCodec(Protocol):
    """The operations that a stream needs from a code.

    The caller checks every decoded message against its tag, so a decoder here may return a wrong message. It returns
    None if it finds no message. In the batch methods, each bit string is given as bytes, padded with zeros.

    `guards` is the number of ones before the codeword and the number of zeros after it. A `region` is the received bits
    in which one record is expected, with an equal number of extra bits at both ends.
    """

    def encode_many(self, messages: Sequence[bytes]) -> list[bytes]:
        """Returns the codeword of each message."""

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        """Returns the message of each received word, assuming that it is an intact codeword."""

    def are_codewords(self, words: Sequence[bytes]) -> list[bool]:
        """Returns for each word whether it is known to be a codeword. A code with no quick test always says False."""

    def recover_many(self, windows: Sequence[bytes]) -> Sequence[bytes | None]:
        """Returns the message of each window, which is a codeword from which exactly k units were deleted."""

    def unflip_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        """Returns the message of each word whose only errors are flips, if the code has a quick decoder for those."""

    def realign(self, region: bitarray, guards: tuple[int, int]) -> bytes | None:
        """Returns the message of a record with insertions and deletions, if the code has a quick decoder for those."""

    def candidates(self, region: bitarray, guards: tuple[int, int], effort: int) -> Iterator[bytes]:
        """Yields messages whose codewords may lie in `region` with edits of any kind.

        The search is bounded, and `effort` is the percentage of its full work to spend.
        """


def frame_codec(code: DeletionCode) -> FrameCodec:
    """Returns the FrameCodec for a code. The ladder has its own, and other codes are wrapped in an adapter."""
    if isinstance(code, Ladder):
        return code.batch
    return _BisectFrames(code) if code.scheme == "bisect" else _WordByWord(code)


class _WordByWord:
    """A FrameCodec for any code that corrects k deletions, which uses only the code's `encode` and `decode`."""

    def __init__(self, code: DeletionCode) -> None:
        self.code = code

    def encode_many(self, messages: Sequence[bytes]) -> list[bytes]:
        return [self.code.encode(from_bytes(message)).tobytes() for message in messages]

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        return self.recover_many(words)

    def are_codewords(self, words: Sequence[bytes]) -> list[bool]:
        return [False] * len(words)

    def recover_many(self, windows: Sequence[bytes]) -> Sequence[bytes | None]:
        length = self.code.length - self.code.k * self.code.unit_bits
        return [self._decode(from_bytes(window, length)) for window in windows]

    def unflip_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        return [None] * len(words)

    def realign(self, region: bitarray, guards: tuple[int, int]) -> bytes | None:
        return None

    def candidates(self, region: bitarray, guards: tuple[int, int], effort: int) -> Iterator[bytes]:
        """Yields the message of each slice of `region` that the code can decode.

        It tries every start that the region's extra bits allow and every length in `_length_changes`, the likeliest
        first.
        """
        code, unit, (before, after) = self.code, self.code.unit_bits, guards
        slack = (len(region) - before - code.length - after) // 2 // unit
        tries = list(product(sorted(range(-slack, slack + 1), key=abs), self._length_changes()))
        for shift, change in tries[: max(2 * code.k + 1, len(tries) * effort // 100)]:
            start = before + (slack + shift) * unit
            if (message := self._try_candidate(region[start : start + code.length + change * unit])) is not None:
                yield message

    def _length_changes(self) -> list[int]:
        """Returns the differences in length, in units, between a damaged word and a codeword, in the order to try."""
        return sorted(range(-self.code.k, self.code.k + 1), key=abs)

    def _try_candidate(self, word: bitarray) -> bytes | None:
        """Decodes one of the many slices that `candidates` tries. A subclass may spend less work on it than
        `_decode`."""
        return self._decode(word)

    def _decode(self, word: bitarray) -> bytes | None:
        """Returns the message of a received word, or None if the code cannot decode it."""
        with suppress(DecodeError):
            return self.code.decode(word).tobytes()
        return None


class _BisectFrames(_WordByWord):
    """The FrameCodec for the bisect code, whose decoder is a search with a limit on its work.

    An intact frame is decoded at its full length, which needs no search. For damage beyond k deletions, each candidate
    gets only 1/2048 of the usual work limit.
    """

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        return [self._decode(from_bytes(word, self.code.length)) for word in words]

    def _length_changes(self) -> list[int]:
        """Returns the one change of length minus k: every candidate is cut to k bits less than a codeword.

        The code corrects no insertions, and a word with fewer than k deletions stays decodable if it loses its last
        bits too.
        """
        return [-self.code.k]

    def _try_candidate(self, word: bitarray) -> bytes | None:
        from kdel.codes.bisect import CAP, Bisect

        assert isinstance(self.code, Bisect)
        with suppress(DecodeError):
            return message.tobytes() if (message := self.code.decode_within(CAP >> 11, word, {})) else None
        return None


@dataclass(frozen=True)
class Settings:
    """The settings of a stream of format 1, as its headers carry them. Invalid values raise InputError."""

    version: ClassVar[int] = VERSION
    noun: ClassVar[str] = "frame"
    """What messages call a data record of this format."""
    live: ClassVar[bool] = False

    scheme: str
    k: int
    unit: str
    frame: int
    """The number of data bytes in a full frame."""
    parity: int
    """The number of parity frames for each 100 data frames."""

    def __post_init__(self) -> None:
        if self.unit not in _UNITS:
            raise InputError(f"a stream's unit is bit or byte, not {self.unit!r}; bases are for bare codewords")
        if not 0 <= self.parity <= 100:
            raise InputError(f"parity is a percentage from 0 to 100, not {self.parity}")
        if not 1 <= self.frame <= MAX_FRAME:
            raise InputError(f"a frame holds 1 to {MAX_FRAME} bytes (128K), not {self.frame}")
        if self.frame > (largest := largest_frame(self.scheme, self.k)):
            raise InputError(
                f"{self.scheme} takes frames of at most {largest} bytes at k = {self.k}; use the ladder scheme"
            )
        find_scheme(self.scheme)(8 * (self.frame + TRAILER_BYTES), self.k, self.unit)

    def __hash__(self) -> int:
        return hash(self.packed)

    @cached_property
    def packed(self) -> bytes:
        """The settings as the six bytes with which a header begins."""
        shape = STREAM_SCHEMES[self.scheme].number << 20 | _UNITS.index(self.unit) << 17 | (self.frame - 1)
        return bytes([VERSION, self.k, self.parity]) + shape.to_bytes(3, "big")

    @property
    def promise(self) -> str:
        """The stream's guarantee, as a phrase for the user."""
        promise = f"k = {self.k} {self.unit}s in each frame of {count(self.frame, 'byte')}"
        if self.scheme == "bisect":
            promise += ", except with probability 2^-32 per frame or if the search reaches its work limit"
        return promise

    @property
    def caveat(self) -> str:
        """Why the scheme is a poor choice for streams, or the empty string if it is a good choice."""
        return STREAM_SCHEMES[self.scheme].caveat

    @property
    def is_systematic(self) -> bool:
        return STREAM_SCHEMES[self.scheme].is_systematic

    @property
    def threads(self) -> bool:
        """Whether threads can speed up the coding. Only the ladder's compiled kernel releases the GIL."""
        return self.scheme == "ladder" and native.COMPILED

    @property
    def batch(self) -> int:
        """The number of frames to process at once: enough to spread the cost of a call, few enough to stay in cache."""
        return max(1, min(256, (1 << 19) // self.frame)) if self.threads else 2


@lru_cache(maxsize=64)
def unpack_settings(packed: bytes) -> Settings:
    """Returns the Settings for the `packed` bytes of a header that has passed its checksum.

    Raises DecodeError if they are of a later version of kdel, or invalid.
    """
    if packed[0] != VERSION:
        raise DecodeError(
            f"this stream has format version {packed[0]}, and this kdel reads versions 1 and 2; install a later kdel"
        )
    shape = int.from_bytes(packed[3:], "big")
    names = {scheme.number: name for name, scheme in STREAM_SCHEMES.items()}
    scheme, unit, frame = shape >> 20, (shape >> 17) & 7, shape % MAX_FRAME + 1
    if scheme not in names or unit >= len(_UNITS):
        raise DecodeError("this stream uses a scheme or unit that this kdel does not know; install a later kdel")
    try:
        return Settings(names[scheme], packed[1], _UNITS[unit], frame, packed[2])
    except InputError as error:
        raise DecodeError(f"the settings in the stream's header are impossible: {error}") from error


def choose_settings(
    scheme: str = "auto", k: int | None = None, unit: str = "bit", frame: int | None = None, parity: int = 0
) -> Settings:
    """Returns the Settings for these arguments, with the scheme's defaults for a `k` or a `frame` that is None."""
    scheme = "ladder" if scheme == "auto" else scheme
    find_scheme(scheme)
    defaults = STREAM_SCHEMES[scheme]
    k = defaults.k if k is None else operator.index(k)
    frame = min(defaults.frame, largest_frame(scheme, k)) if frame is None else operator.index(frame)
    return Settings(scheme, k, unit, frame, operator.index(parity))


def largest_frame(scheme: str, k: int) -> int:
    """Returns the most data bytes that a frame can hold with this scheme and k. Raises InputError if not even one
    fits."""
    check_k(k)
    bits = find_scheme(scheme).max_bits(k)
    largest = MAX_FRAME if bits == MAX_BITS else bits // 8 - TRAILER_BYTES
    if largest < 1:
        raise InputError(f"{scheme} cannot carry a stream at k = {k}; use the ladder scheme")
    return largest
