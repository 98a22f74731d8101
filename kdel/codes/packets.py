"""Packets of a fixed size for a program's own link. docs/reference/format-1.md has their bits, and docs/reference/ladder.md the proof."""

from collections.abc import Iterator
from hashlib import sha256
from typing import Literal

from bitarray import bitarray

from kdel.arguments import whole
from kdel.bits import BitOrder, ceil_div, check_bit_order, from_bytes, reversed_bits
from kdel.codes.align import distance
from kdel.codes.base import MAX_BITS
from kdel.codes.ladder import Ladder
from kdel.errors import DecodeError, InputError, count

_CHECKSUM_BYTES = 4
MAX_SIZE = MAX_BITS // 8 - _CHECKSUM_BYTES


class PacketCode:
    """Encodes `size` bytes as `length` bytes, which survive the loss of any k bits or bytes, as `unit` says.

    For k up to 16 they survive any mix of k deletions and insertions, where a flip counts as two.

    A packet is a ladder codeword of the data and a checksum of 32 bits. It has no header, so the receiver needs the
    same arguments, and the link has to show where each packet begins and ends, as by a pause. On a link that does not,
    use `kdel.Encoder` and `kdel.Decoder`, whose streams find their own frames.

    >>> packets = PacketCode(16, k=2, unit="byte")
    >>> sent = packets.encode(b"temperature 21.5")
    >>> packets.decode(sent[:3] + sent[4:] + b"?")
    b'temperature 21.5'
    """

    def __init__(self, size: int, k: int, unit: Literal["bit", "byte"] = "bit", bit_order: BitOrder = "msb") -> None:
        self.size, self.k, self.unit, self.bit_order = whole("size", size), whole("k", k), unit, bit_order
        if not 1 <= self.size <= MAX_SIZE:
            raise InputError.naming(f"`size` is from 1 to {MAX_SIZE} bytes, not {self.size}")
        if unit not in ("bit", "byte"):
            raise InputError.naming("`unit` is bit or byte, not {}", repr(unit))
        check_bit_order(bit_order, unit)
        self._code = Ladder(8 * (self.size + _CHECKSUM_BYTES), self.k, unit)
        self.length = ceil_div(self._code.length, 8)

    def __repr__(self) -> str:
        return f"PacketCode({self.size}, k={self.k}, unit={self.unit!r}, bit_order={self.bit_order!r})"

    def encode(self, data: bytes | bytearray | memoryview) -> bytes:
        """Returns the `length` bytes to send for exactly `size` bytes of data."""
        data = _as_bytes("data", data)
        if len(data) != self.size:
            raise InputError(f"a packet holds {count(self.size, 'byte')}, and the data has {len(data)}")
        return self._in_order(self._code.encode(from_bytes(_with_checksum(data))).tobytes())

    def decode(self, received: bytes | bytearray | memoryview) -> bytes:
        """Returns the data of one packet, or raises a DecodeError. Any bits may fill up the packet's last byte."""
        bits = from_bytes(self._in_order(_as_bytes("received", received)))
        found: dict[bytes, bitarray] = {}
        for word in self._possible_words(bits):
            # No word is within k edits of two codewords, so one that is near a known codeword holds no other.
            if any(distance(known, word, self._code.unit_bits, self.k) is not None for known in found.values()):
                continue
            if result := self._code.nearest(word, may_search=False):
                found[result.message.tobytes()] = result.codeword
        valid = [message[: self.size] for message in found if message == _with_checksum(message[: self.size])]
        if len(valid) > 1:
            raise DecodeError("two packets fit these bytes equally, as their checksums collide")
        if not valid:
            raise DecodeError(
                f"the packet has more than k = {self.k} lost or added {self.unit}s, or is not one whole packet: "
                f"{count(len(bits) // 8, 'byte')} came, and {self.length} were sent"
            )
        return valid[0]

    def _possible_words(self, bits: bitarray) -> Iterator[bitarray]:
        """Yields what is left of the codeword for each number of bits that may have filled up the last byte."""
        sent, unit = self._code.length, self._code.unit_bits
        longest = len(bits) - (8 * self.length - sent)
        for length in sorted(range(longest, longest - 8, -unit), key=lambda length: abs(length - sent)):
            if abs(length - sent) <= self.k * unit:
                yield bits[:length]

    def _in_order(self, data: bytes) -> bytes:
        return reversed_bits(data) if self.bit_order == "lsb" else data


def _with_checksum(data: bytes) -> bytes:
    return data + sha256(data).digest()[:_CHECKSUM_BYTES]


def _as_bytes(name: str, value: bytes | bytearray | memoryview) -> bytes:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise TypeError(
            f"{name} must be bytes, not a {type(value).__name__}; pack bits with np.packbits(bits).tobytes()"
        )
    return bytes(value)
