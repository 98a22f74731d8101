"""Format 1: a file encoded as a stream of records, each of which survives any k deletions.

The bits are specified in docs/reference/format-1.md. The package uses these terms:

- A *unit* is what the channel deletes or inserts: a bit or a byte. An *edit* is one deletion or insertion, and a *flip*
  is the substitution of one unit.
- A *scheme* is one of kdel's deletion codes, by name. The default is the *ladder* code.
- A *record* is one codeword with its guard bits. It is a header or a frame.
- *Guard bits* are a run of 1 bits before a codeword and a run of 0 bits after it, by which the record is found.
- A *header* holds the stream's settings. One is sent before the data frames 0, 16, 32 and so on. Another ends the
  stream, unless the file has at most 64 bytes and the stream has no parity.
- A *frame* holds either a piece of the file (a data frame) or parity from which lost data frames are rebuilt.
- A *slot* is a record's place in the order of its stream.
- Each record carries its slot, a *chain hash*, which is a hash of the file's data before the record, and a *tag*, which
  is the record's checksum.

`record` defines the contents and the order of the records, and `envelope` their codes and guard bits. `writer` makes a
stream, and `reader` reads one. The reader decodes many records at a time with `batch`, for as long as each record
directly follows the one before. Otherwise `resync` searches for the next record.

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
"""SETTINGS_BYTES is the size of `Settings.packed`. HEADER_BYTES is the size of a whole header before it is encoded.

A header begins with the packed settings.
"""
TRAILER_BYTES = 24
"""The size of the three fields that follow the data in a frame's message: its position, its chain hash and its tag.

Each has 8 bytes. The position holds the frame's slot and, near the end of the file, the number of bytes that remain.
"""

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
    """Why the scheme is a poor choice for streams, or "" if it is a good choice.

    The text continues a sentence that begins with the scheme's name, as in "compact is meant for short codewords".
    """
    is_systematic: bool = False
    """Whether the data appears unchanged in the codewords.

    If so, and the data is itself a kdel stream, the records of that inner stream are visible in the outer one. A reader
    can mistake them for a separate stream.
    """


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
    None where it finds no message. In the methods that take a sequence, each message or word is given as bytes, with 0
    bits to fill the last byte.

    `guards` is the number of 1 bits that were sent before the codeword and the number of 0 bits after it. A `region` is
    the received bits in which one record is expected, with equally many extra bits before and after.
    """

    def encode_many(self, messages: Sequence[bytes]) -> list[bytes]:
        """Returns the codeword of each message."""

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        """Returns the message of each received word, assuming that it is an intact codeword."""

    def are_codewords(self, words: Sequence[bytes]) -> list[bool]:
        """Returns for each word whether it is known to be a codeword. A code with no quick test always says False."""

    def recover_many(self, windows: Sequence[bytes]) -> Sequence[bytes | None]:
        """Corrects up to k deletions, and returns the message of each window, or None where decoding fails.

        A window is the first N - k units of a received word, where N is the number of units in a codeword.
        """

    def unflip_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        """Corrects flips, and returns for each word its message or None. Each word must be as long as a codeword.

        A code that has no decoder for flips returns None for every word.
        """

    def realign(self, region: bitarray, guards: tuple[int, int]) -> bytes | None:
        """Corrects insertions and deletions in the record in `region`, and returns its message, or None on failure.

        This is a quick attempt that comes before `candidates`. A code that has no such decoder always returns None.
        """

    def candidates(self, region: bitarray, guards: tuple[int, int], effort: int) -> Iterator[bytes]:
        """Searches `region` for a record with insertions, deletions or flips, and yields the messages that it may have.

        The search has a limit on its work, and `effort` is the percentage of that limit to spend.
        """


def frame_codec(code: DeletionCode) -> FrameCodec:
    """Returns the FrameCodec for a code. The ladder code has its own, and other codes are wrapped in an adapter."""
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
        """Tries to decode slices of `region` as received words, and yields the message of each slice that decodes.

        If the region has s extra units at each end, a slice starts up to s units before or after the expected start of
        the codeword. The starts nearest to the expected one come first, and each is tried with every length from
        `_length_changes`. Only the first `effort` percent of the slices are tried, but at least 2k + 1 of them.
        """
        code, unit, (before, after) = self.code, self.code.unit_bits, guards
        slack = (len(region) - before - code.length - after) // 2 // unit
        tries = list(product(sorted(range(-slack, slack + 1), key=abs), self._length_changes()))
        for shift, change in tries[: max(2 * code.k + 1, len(tries) * effort // 100)]:
            start = before + (slack + shift) * unit
            if (message := self._try_candidate(region[start : start + code.length + change * unit])) is not None:
                yield message

    def _length_changes(self) -> list[int]:
        """Returns the lengths of the slices to try, as differences in units from the length of a codeword.

        They are 0, -1, 1, -2, 2 and so on, up to k units in each direction.
        """
        return sorted(range(-self.code.k, self.code.k + 1), key=abs)

    def _try_candidate(self, word: bitarray) -> bytes | None:
        """Returns the message of one of the slices that `candidates` tries, or None if it cannot be decoded.

        There are many slices, so a subclass may override this to give up sooner than `_decode` does.
        """
        return self._decode(word)

    def _decode(self, word: bitarray) -> bytes | None:
        """Returns the message of a received word, or None if the code cannot decode it."""
        with suppress(DecodeError):
            return self.code.decode(word).tobytes()
        return None


class _BisectFrames(_WordByWord):
    """The FrameCodec for the scheme "bisect", whose decoder searches for the deletions and has a limit on its work.

    `peek_many` decodes a word at its full length, which needs no search. `candidates` tries many slices of the input,
    so it gives each only 1/2048 of the decoder's usual work limit.
    """

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        return [self._decode(from_bytes(word, self.code.length)) for word in words]

    def _length_changes(self) -> list[int]:
        """Returns only minus k, so that every slice that `candidates` tries is k bits shorter than a codeword.

        No other length is needed. The code corrects no insertions, and cutting a word with fewer than k deletions to
        this length only adds deletions at its end, up to k in all.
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
    """The word for a data record of this format in messages to the user."""
    live: ClassVar[bool] = False

    scheme: str
    k: int
    unit: str
    frame: int
    """The number of the file's bytes in each data frame. Only the last data frame may hold fewer."""
    parity: int
    """The number of parity frames that follow each group of 100 data frames, from 0 to 100.

    The file's last group has a rule of its own, which is in `record.Schedule.parity_rows`.
    """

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
        """A phrase that tells the user how many deletions the stream survives: "k = 8 bits in each frame of 16 bytes".

        For the scheme "bisect", the phrase goes on to say when decoding can fail all the same.
        """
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
        """Whether to encode and decode in threads, which is so only for the ladder code with kdel's C extension in use.

        That code spends most of its time in C, where it releases the GIL.
        """
        return self.scheme == "ladder" and native.COMPILED

    @property
    def batch(self) -> int:
        """The number of frames to process at once: enough to spread the cost of a call, few enough to stay in cache.

        If `threads` is true, that is as many as hold 512 KiB of data, but at most 256. Otherwise it is 2.
        """
        return max(1, min(256, (1 << 19) // self.frame)) if self.threads else 2


@lru_cache(maxsize=64)
def unpack_settings(packed: bytes) -> Settings:
    """Returns the Settings for `packed`, the first six bytes of a header that has passed its checksum.

    Raises DecodeError if the format version is not 1, if the scheme or the unit is unknown, or if a value is invalid.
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
    """Returns the Settings for these arguments. The scheme "auto" means "ladder".

    A `k` or a `frame` that is None gets the scheme's default. If the default `frame` is more than `largest_frame`
    allows for this scheme and k, that limit is used instead.
    """
    scheme = "ladder" if scheme == "auto" else scheme
    find_scheme(scheme)
    defaults = STREAM_SCHEMES[scheme]
    k = defaults.k if k is None else operator.index(k)
    frame = min(defaults.frame, largest_frame(scheme, k)) if frame is None else operator.index(frame)
    return Settings(scheme, k, unit, frame, operator.index(parity))


def largest_frame(scheme: str, k: int) -> int:
    """Returns the most data bytes that a frame can hold with this scheme and k.

    Raises InputError if k is invalid, or if not even one byte fits.
    """
    check_k(k)
    bits = find_scheme(scheme).max_bits(k)
    largest = MAX_FRAME if bits == MAX_BITS else bits // 8 - TRAILER_BYTES
    if largest < 1:
        raise InputError(f"{scheme} cannot carry a stream at k = {k}; use the ladder scheme")
    return largest
