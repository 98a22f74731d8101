"""The codes that format 1 can carry: their numbers in a header, their defaults, and what a stream asks of them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from bitarray import bitarray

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
}


class FrameCodec(Protocol):
    """A code as a stream uses it. A checksum judges every message, so none of these has to be sure of its result."""

    def encode_many(self, messages: Sequence[bitarray]) -> list[bitarray]: ...

    def recover_many(self, windows: Sequence[bitarray]) -> list[bitarray | None]:
        """The message of each window that is a codeword less exactly k units. Others give anything."""

    def peek_many(self, words: Sequence[bitarray]) -> list[bitarray | None]:
        """The message of each word that is an intact codeword. Others give anything."""

    def candidates(self, region: bitarray, before: bitarray, after: bitarray) -> Iterator[bitarray]:
        """A bounded number of messages whose codeword may be in `region`, with edits of any kind.

        The codeword was sent between `before` and `after`, and the region has the same slack at both ends.
        """


def frame_codec(code: DeletionCode) -> FrameCodec:
    return code.batch if isinstance(code, Ladder) else _WordByWord(code)


class _WordByWord:
    """Any code with the guarantee, through its `encode` and `decode` alone."""

    def __init__(self, code: DeletionCode) -> None:
        self.code = code

    def encode_many(self, messages: Sequence[bitarray]) -> list[bitarray]:
        return [self.code.encode(message) for message in messages]

    def recover_many(self, windows: Sequence[bitarray]) -> list[bitarray | None]:
        return [self._decode(window) for window in windows]

    def peek_many(self, words: Sequence[bitarray]) -> list[bitarray | None]:
        return self.recover_many([word[: -self.code.k * self.code.unit_bits] for word in words])

    def candidates(self, region: bitarray, before: bitarray, after: bitarray) -> Iterator[bitarray]:
        """Every start within the slack and every length within k, the likeliest first."""
        code, unit = self.code, self.code.unit_bits
        slack = (len(region) - len(before) - code.length - len(after)) // 2 // unit
        for shift in sorted(range(-slack, slack + 1), key=abs):
            for change in sorted(range(-code.k, code.k + 1), key=abs):
                start = len(before) + (slack + shift) * unit
                if (message := self._decode(region[start : start + code.length + change * unit])) is not None:
                    yield message

    def _decode(self, word: bitarray) -> bitarray | None:
        with suppress(DecodeError):
            return self.code.decode(word)
        return None
