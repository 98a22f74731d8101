"""The interface that every scheme implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from bitarray import bitarray

from kdel.bits import UNIT_BITS
from kdel.errors import DecodeError, InputError

MAX_K = 64
MAX_BITS = 1 << 20

Trace = dict[str, Any]
"""The stages of one encoding or decoding, by name, in the order in which they ran."""


@dataclass(frozen=True)
class Code(ABC):
    """Turns n bits into a word that survives any 0 to k deletions of whole units.

    Making one is cheap at any size and fails only where the scheme has no such code. `kdel.code` also
    refuses the sizes that are too large to run.
    """

    n: int
    k: int
    unit: str = "bit"

    scheme: ClassVar[str]
    _units: ClassVar[tuple[str, ...]] = ("bit",)

    def __post_init__(self) -> None:
        if self.n < 1:
            raise InputError(f"a message needs at least 1 bit, not {self.n}")
        check_k(self.k)
        if self.unit not in UNIT_BITS:
            raise InputError(f"unknown unit {self.unit!r}: choose from {', '.join(UNIT_BITS)}")
        if self.unit not in self._units:
            raise InputError(f"{self.scheme} corrects lost bits only; for {self.unit}s use the ladder scheme")

    @property
    @abstractmethod
    def parts(self) -> dict[str, int]:
        """Where the redundancy goes, in bits."""

    @property
    def redundancy(self) -> int:
        return sum(self.parts.values())

    @property
    def length(self) -> int:
        """Bits in a codeword."""
        return self.n + self.redundancy

    def encode(self, message: bitarray, trace: Trace | None = None) -> bitarray:
        """The codeword of an n-bit message. `trace`, if given, is filled with the stages."""
        message = _big_endian(message)
        if len(message) != self.n:
            raise InputError(f"this code takes {self.n} bits, and the message has {len(message)}")
        return self._encode(message, {} if trace is None else trace)

    def decode(self, received: bitarray, trace: Trace | None = None) -> bitarray:
        """The message of the codeword that explains `received` in at most k edits, or a DecodeError."""
        received = _big_endian(received)
        change, odd = divmod(len(received) - self.length, self.unit_bits)
        if odd:
            raise InputError(f"{len(received)} bits are not a whole number of {self.unit}s")
        if abs(change) > self.k:
            raise DecodeError(
                f"{len(received) // self.unit_bits} {self.unit}s is {abs(change)} "
                f"{'more' if change > 0 else 'fewer'} than the {self.length // self.unit_bits} of a "
                f"{self.scheme} codeword for n = {self.n}, and k is {self.k}"
            )
        message = self._decode(received, {} if trace is None else trace)
        if message is None:
            raise DecodeError(f"found no {self.scheme} codeword within k = {self.k} edits")
        return message

    # The rest is for the package: what a scheme supplies, and what streams ask of it.

    @property
    def unit_bits(self) -> int:
        return UNIT_BITS[self.unit]

    @classmethod
    @abstractmethod
    def max_bits(cls, k: int) -> int:
        """The longest message that runs in reasonable time; 0 if there is none."""

    @classmethod
    def releases_gil(cls) -> bool:
        """Whether threads speed this code up."""
        return False

    @abstractmethod
    def _encode(self, message: bitarray, trace: Trace) -> bitarray: ...

    @abstractmethod
    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        """`received` is within k units of the right length."""

    def encode_many(self, messages: Sequence[bitarray]) -> list[bitarray]:
        return [self._encode(message, {}) for message in messages]

    def recover_many(self, windows: Sequence[bitarray]) -> list[bitarray | None]:
        """The message of each window that is a codeword less exactly k units. Others give anything."""
        return [self._decode(window, {}) for window in windows]

    def peek_many(self, words: Sequence[bitarray]) -> list[bitarray | None]:
        """The message of each word that is an intact codeword. Others give anything."""
        return self.recover_many([word[: -self.k * self.unit_bits] for word in words])

    def guesses(self, region: bitarray, before: bitarray, after: bitarray) -> Iterator[bitarray]:
        """A bounded number of messages, for a checksum to judge, whose codeword may be in `region`.

        The codeword was sent between `before` and `after`, and the region has the same slack at both ends.
        """
        unit = self.unit_bits
        slack = (len(region) - len(before) - self.length - len(after)) // 2 // unit
        for shift in sorted(range(-slack, slack + 1), key=abs):
            for change in sorted(range(-self.k, self.k + 1), key=abs):
                start = len(before) + (slack + shift) * unit
                with suppress(DecodeError):
                    yield self.decode(region[start : start + self.length + change * unit])


def check_k(k: int) -> None:
    if not 1 <= k <= MAX_K:
        raise InputError(f"k must be from 1 to {MAX_K}, not {k}")


def _big_endian(bits: bitarray) -> bitarray:
    if not isinstance(bits, bitarray):
        raise TypeError(f"expected a bitarray, not {type(bits).__name__}")
    return bitarray(bits, endian="big")
