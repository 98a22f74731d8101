"""Format 1: codewords between guard bits, each of which survives any k deletions. docs/reference/format-1.md has its bits.

record      one codeword with its guard bits: a beacon, a data frame or a parity frame
beacon      a record that describes the stream; the first is the header, and the others repeat it
slot        a record's place in the order of its stream
chain hash  a hash of all the data before a record, which each record carries

`reader` follows a stream. It decodes whole batches with `batch` for as long as each record lies where the one before
says. Otherwise `resync` finds the next record, and `opener` decodes single ones for it.

What a stream's header says: the scheme, the strength and the sizes, each within its limits.

The codes that format 1 can carry: their numbers in a header, their defaults, and what a stream asks of them.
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


class Carried(NamedTuple):
    number: int
    """What a header calls the scheme. This is part of the format."""
    k: int
    frame: int
    """The defaults of a stream."""
    caveat: str = ""
    """Why it makes a poor stream, if it does."""
    is_systematic: bool = False
    """Whether the data shows in the codewords, so that a stream inside the data looks like a stream."""


CARRIED = {
    "ladder": Carried(0, k=8, frame=8192),
    "compact": Carried(1, k=2, frame=16, caveat="is meant for short words"),
    "vt": Carried(2, k=1, frame=8192, is_systematic=True),
    "sima-bruck": Carried(3, k=2, frame=32, caveat="is the paper's construction", is_systematic=True),
    "bisect": Carried(4, k=8, frame=8192),
}


class FrameCodec(Protocol):
    """A code as a stream uses it. A checksum judges every message, so none of these has to be sure of its result.

    Bit strings in batches are bytes, filled up with zeros. `fences` count the ones before the codeword and the zeros
    after it, and a region holds all three, with the same slack at both ends.
    """

    def encode_many(self, messages: Sequence[bytes]) -> list[bytes]: ...

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        """The message of each word that is an intact codeword."""

    def are_codewords(self, words: Sequence[bytes]) -> list[bool]:
        """True only for words that are intact. It may be False for those too, where there is no quick test."""

    def recover_many(self, windows: Sequence[bytes]) -> Sequence[bytes | None]:
        """The message of each window that is a codeword less exactly k units."""

    def unflip_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        """The message of each word that has only flips, if the code has a quick way to it."""

    def realign(self, region: bitarray, guards: tuple[int, int]) -> bytes | None:
        """The message behind insertions and deletions, if the code has a quick way to it."""

    def candidates(self, region: bitarray, guards: tuple[int, int], effort: int) -> Iterator[bytes]:
        """Messages whose codeword may be in `region`, with edits of any kind, in `effort` percent of a bounded work."""


def frame_codec(code: DeletionCode) -> FrameCodec:
    if isinstance(code, Ladder):
        return code.batch
    return _BisectFrames(code) if code.scheme == "bisect" else _WordByWord(code)


class _WordByWord:
    """Any code with the guarantee, through its `encode` and `decode` alone."""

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
        """Every start within the slack and every length within k, the likeliest first."""
        code, unit, (before, after) = self.code, self.code.unit_bits, guards
        slack = (len(region) - before - code.length - after) // 2 // unit
        tries = list(product(sorted(range(-slack, slack + 1), key=abs), self._changes()))
        for shift, change in tries[: max(2 * code.k + 1, len(tries) * effort // 100)]:
            start = before + (slack + shift) * unit
            if (message := self._try(region[start : start + code.length + change * unit])) is not None:
                yield message

    def _changes(self) -> list[int]:
        """The units by which a damaged word may be longer than a codeword."""
        return sorted(range(-self.code.k, self.code.k + 1), key=abs)

    def _try(self, word: bitarray) -> bytes | None:
        """One of the many words of a search."""
        return self._decode(word)

    def _decode(self, word: bitarray) -> bytes | None:
        with suppress(DecodeError):
            return self.code.decode(word).tobytes()
        return None


class _BisectFrames(_WordByWord):
    """An intact frame is read with no search. Damage that is past the promise gets only a small share of the cap."""

    def peek_many(self, words: Sequence[bytes]) -> Sequence[bytes | None]:
        return [self._decode(from_bytes(word, self.code.length)) for word in words]

    def _changes(self) -> list[int]:
        """The code takes no insertions, and a word that lacks fewer than k bits may as well lose its last ones too."""
        return [-self.code.k]

    def _try(self, word: bitarray) -> bytes | None:
        from kdel.codes.bisect import CAP, Bisect

        assert isinstance(self.code, Bisect)
        with suppress(DecodeError):
            return message.tobytes() if (message := self.code.decode_within(CAP >> 11, word, {})) else None
        return None


VERSION = 1
SETTINGS_BYTES, HEADER_BYTES = 6, 26
TRAILER_BYTES = 24
"""What a frame carries beside its data: its place, the link and the tag."""

_UNITS = ("bit", "byte")
"""In the order of their numbers in a header."""


@dataclass(frozen=True)
class Settings:
    version: ClassVar[int] = VERSION
    noun: ClassVar[str] = "frame"
    live: ClassVar[bool] = False

    scheme: str
    k: int
    unit: str
    frame: int
    """Bytes of data in a full frame."""
    parity: int
    """Parity frames for each 100 frames of data."""

    def __post_init__(self) -> None:
        if self.unit not in _UNITS:
            raise InputError(f"a stream's unit is bit or byte, not {self.unit!r}; bases are for words")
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
        shape = CARRIED[self.scheme].number << 20 | _UNITS.index(self.unit) << 17 | (self.frame - 1)
        return bytes([VERSION, self.k, self.parity]) + shape.to_bytes(3, "big")

    @property
    def promise(self) -> str:
        chance = ", but for a chance of 2^-32 a frame and a cap on the search" if self.scheme == "bisect" else ""
        return f"k = {self.k} {self.unit}s in each frame of {count(self.frame, 'byte')}{chance}"

    @property
    def caveat(self) -> str:
        """Why the scheme makes a poor stream, if it does."""
        return CARRIED[self.scheme].caveat

    @property
    def is_systematic(self) -> bool:
        return CARRIED[self.scheme].is_systematic

    @property
    def threads(self) -> bool:
        """Whether threads speed the stream up: only the kernel works without the GIL."""
        return self.scheme == "ladder" and native.COMPILED

    @property
    def batch(self) -> int:
        """Frames to work on at once: enough to spread the cost of a call, few enough to stay in cache."""
        return max(1, min(256, (1 << 19) // self.frame)) if self.threads else 2


@lru_cache(maxsize=64)
def unpack_settings(packed: bytes) -> Settings:
    """The settings of a beacon that passed its checksum."""
    if packed[0] != VERSION:
        raise DecodeError(
            f"this stream has format version {packed[0]}, and this kdel reads versions 1 and 2; install a later kdel"
        )
    shape = int.from_bytes(packed[3:], "big")
    names = {scheme.number: name for name, scheme in CARRIED.items()}
    scheme, unit, frame = shape >> 20, (shape >> 17) & 7, shape % MAX_FRAME + 1
    if scheme not in names or unit >= len(_UNITS):
        raise DecodeError("this stream uses a scheme or unit that this kdel does not know; install a later kdel")
    try:
        return Settings(names[scheme], packed[1], _UNITS[unit], frame, packed[2])
    except InputError as error:
        raise DecodeError(f"the stream's header asks for the impossible: {error}") from error


def choose_settings(
    scheme: str = "auto", k: int | None = None, unit: str = "bit", frame: int | None = None, parity: int = 0
) -> Settings:
    """Settings with the scheme's defaults for what was left open."""
    scheme = "ladder" if scheme == "auto" else scheme
    find_scheme(scheme)
    defaults = CARRIED[scheme]
    k = defaults.k if k is None else operator.index(k)
    frame = min(defaults.frame, largest_frame(scheme, k)) if frame is None else operator.index(frame)
    return Settings(scheme, k, unit, frame, operator.index(parity))


def largest_frame(scheme: str, k: int) -> int:
    check_k(k)
    bits = find_scheme(scheme).max_bits(k)
    largest = MAX_FRAME if bits == MAX_BITS else bits // 8 - TRAILER_BYTES
    if largest < 1:
        raise InputError(f"{scheme} cannot carry a stream at k = {k}; use the ladder scheme")
    return largest
