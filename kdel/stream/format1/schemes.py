"""The codes that format 1 can carry: their numbers in a header, their defaults, and what a stream asks of them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple, Protocol

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.codes.guarantee import DeletionCode
from kdel.codes.ladder import Ladder
from kdel.errors import DecodeError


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

    def realign(self, region: bitarray, fences: tuple[int, int]) -> bytes | None:
        """The message behind insertions and deletions, if the code has a quick way to it."""

    def candidates(self, region: bitarray, fences: tuple[int, int], effort: int) -> Iterator[bytes]:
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

    def realign(self, region: bitarray, fences: tuple[int, int]) -> bytes | None:
        return None

    def candidates(self, region: bitarray, fences: tuple[int, int], effort: int) -> Iterator[bytes]:
        """Every start within the slack and every length within k, the likeliest first."""
        code, unit, (before, after) = self.code, self.code.unit_bits, fences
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
