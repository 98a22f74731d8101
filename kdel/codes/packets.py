"""`PacketCode`: fixed-size packets that correct deletions and insertions, for programs that send the bytes themselves.

The *link* is the connection that carries the packets, such as a serial line. A *unit* is what it loses or adds: a bit
or a byte. An *edit* is the loss or addition of one unit, and k is the number of lost units that a packet is built to
survive. A packet is a codeword of the *ladder*, which is kdel's main deletion code.

docs/reference/format-1.md specifies the bits of a packet, and docs/reference/ladder.md proves the guarantee.
"""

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
"""The largest amount of data in one packet, in bytes."""


class PacketCode:
    """Encodes `size` bytes of data as a packet that survives the deletion of any k units.

    The attribute `length` is the size of a packet in bytes. `unit` says whether the link loses bits or whole bytes.
    `bit_order` says whether it sends the most ("msb") or the least ("lsb") significant bit of a byte first, and must be
    "msb" if the unit is the byte. For k up to 16, a packet also survives any mix of deletions and insertions, up to k
    in total. A unit that arrives with a wrong value counts as one of each.

    The data and a 32-bit checksum of it are encoded together as one ladder codeword, which is padded to whole bytes. A
    packet has no header. So the receiver must create its PacketCode with the same arguments as the sender, and the link
    must mark where each packet begins and ends, for example with a pause. On a link without such marks, use
    `kdel.Encoder` and `kdel.Decoder`, which work on a continuous stream and find the boundaries of its codewords
    themselves.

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
        """Returns the packet to send, which has `length` bytes, for exactly `size` bytes of data."""
        data = _as_bytes("data", data)
        if len(data) != self.size:
            raise InputError(f"a packet holds {count(self.size, 'byte')}, and the data has {len(data)}")
        return self._apply_bit_order(self._code.encode(from_bytes(_with_checksum(data))).tobytes())

    def decode(self, received: bytes | bytearray | memoryview) -> bytes:
        """Returns the data of one received packet, or raises a DecodeError.

        If the received bits do not end on a byte boundary, the receiver may pad the last byte with any bits.
        """
        bits = from_bytes(self._apply_bit_order(_as_bytes("received", received)))
        found: dict[bytes, bitarray] = {}
        for word in self._possible_words(bits):
            # No word is within k edits of two codewords, so a word near a codeword already found gives nothing new.
            if any(distance(known, word, self._code.unit_bits, self.k) is not None for known in found.values()):
                continue
            if result := self._code.nearest(word, may_search=False):
                found[result.message.tobytes()] = result.codeword
        valid = [message[: self.size] for message in found if message == _with_checksum(message[: self.size])]
        if len(valid) > 1:
            raise DecodeError("two packets match the received bytes, because their checksums collide")
        if not valid:
            raise DecodeError(
                f"the packet has more than k = {self.k} lost or added {self.unit}s, or is not one whole packet: "
                f"received {count(len(bits) // 8, 'byte')}, and a packet has {self.length}"
            )
        return valid[0]

    def _possible_words(self, bits: bitarray) -> Iterator[bitarray]:
        """Yields the prefixes of the received `bits` that could be the damaged codeword without the padding after it.

        The sender pads the codeword to whole bytes. The length of that padding is known, so that many bits are always
        cut from the end. If the unit is the bit, the receiver may have added another 0 to 7 bits to fill its last byte,
        so each of these eight amounts is tried. Only prefixes within k units of a codeword's length are yielded, the
        closest in length first.
        """
        sent, unit = self._code.length, self._code.unit_bits
        longest = len(bits) - (8 * self.length - sent)
        for length in sorted(range(longest, longest - 8, -unit), key=lambda length: abs(length - sent)):
            if abs(length - sent) <= self.k * unit:
                yield bits[:length]

    def _apply_bit_order(self, data: bytes) -> bytes:
        """Returns `data` with the bits of each byte reversed if the link sends the least significant bit first."""
        return reversed_bits(data) if self.bit_order == "lsb" else data


def _with_checksum(data: bytes) -> bytes:
    """Returns `data` followed by the first four bytes of its SHA-256 hash."""
    return data + sha256(data).digest()[:_CHECKSUM_BYTES]


def _as_bytes(name: str, value: bytes | bytearray | memoryview) -> bytes:
    """Returns `value` as bytes, or raises a TypeError that names the argument `name` if it is not bytes-like."""
    if not isinstance(value, bytes | bytearray | memoryview):
        raise TypeError(
            f"{name} must be bytes, not a {type(value).__name__}; pack bits with np.packbits(bits).tobytes()"
        )
    return bytes(value)
