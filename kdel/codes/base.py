"""A word codec: n bits to a word, and back. It promises nothing about damage; `guarantee` adds that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from bitarray import bitarray

from kdel.bits import UNIT_BITS
from kdel.errors import DecodeError, InputError

Trace = dict[str, Any]
"""The stages of one encoding or decoding, by name, in the order in which they ran."""


@dataclass(frozen=True)
class Code(ABC):
    """Turns a message of n bits into a word of whole units, and a received word back into a message.

    A subclass supplies `parts`, `_encode` and `_decode`, and nothing else:

    >>> class Twice(Code):
    ...     parts = property(lambda self: {"copy": self.n})
    ...     def _encode(self, message, trace):
    ...         return message + message
    ...     def _decode(self, received, trace):
    ...         return received[: self.n] if received[: self.n] == received[self.n :] else None
    >>> Twice(n=3).encode(bitarray("110"))
    bitarray('110110')
    """

    n: int
    k: int = 0
    """The deletions that the code is made for; 0 if it is not made for a count."""
    unit: str = "bit"

    scheme: ClassVar[str]
    """The code's name in rows and messages. A subclass that names none gets its own."""

    def __init_subclass__(cls) -> None:
        if "scheme" not in vars(cls):
            cls.scheme = cls.__name__

    def __post_init__(self) -> None:
        if self.n < 1:
            raise InputError(f"a message needs at least 1 bit, not {self.n}")
        if self.unit not in UNIT_BITS:
            raise InputError(f"unknown unit {self.unit!r}: choose from {', '.join(UNIT_BITS)}")

    @property
    @abstractmethod
    def parts(self) -> dict[str, int]:
        """Where the redundancy goes, in bits. Each call gives a new dict, as codes are cached and shared."""

    @abstractmethod
    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        """The codeword of a message of exactly n bits."""

    @abstractmethod
    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        """The message behind a word of whole units, or None to refuse it."""

    @cached_property
    def redundancy(self) -> int:
        return sum(self.parts.values())

    @property
    def length(self) -> int:
        """Bits in a codeword."""
        return self.n + self.redundancy

    @property
    def unit_bits(self) -> int:
        return UNIT_BITS[self.unit]

    def encode(self, message: bitarray, trace: Trace | None = None) -> bitarray:
        """The codeword of an n-bit message. `trace`, if given, is filled with the stages."""
        message = _big_endian(message)
        if len(message) != self.n:
            raise InputError(f"this code takes {self.n} bits, and the message has {len(message)}")
        return self._encode(message, {} if trace is None else trace)

    def decode(self, received: bitarray, trace: Trace | None = None) -> bitarray:
        """The message behind `received`, or a DecodeError."""
        received = _big_endian(received)
        if len(received) % self.unit_bits:
            raise InputError(f"{len(received)} bits are not a whole number of {self.unit}s")
        self._check_length(len(received) // self.unit_bits)
        message = self._decode(received, {} if trace is None else trace)
        if message is None:
            raise DecodeError(self._refusal())
        return message

    def _check_length(self, units: int) -> None:  # noqa: B027
        """A code may raise DecodeError here for a word whose length alone rules it out."""

    def _refusal(self) -> str:
        return f"{self.scheme} cannot decode this word"


def _big_endian(bits: bitarray) -> bitarray:
    if not isinstance(bits, bitarray):
        raise TypeError(f"expected a bitarray, not {type(bits).__name__}")
    return bitarray(bits, endian="big")
