"""How words lie in strands, and the header that describes a pool. All of this is part of the format."""

import struct
from collections.abc import Sequence
from hashlib import sha256, shake_128
from typing import NamedTuple

import numpy as np

from kdel.bits import ceil_div, ceil_log2
from kdel.codes.soft.cancellation import Ints
from kdel.codes.soft.drift import Bytes
from kdel.codes.soft.polar import Polar, polar
from kdel.codes.soft.rates import Rates
from kdel.codes.soft.ruler import Ruler, to_bits, to_units
from kdel.errors import DecodeError
from kdel.pool.address import Addresses
from kdel.pool.chemistry import MAX_LENGTH, MIN_LENGTH

VERSION = 1
RULER = Ruler(64, 2)
LONGEST_LEVEL = 1 << 17
MAX_STRANDS = 1 << 23
WHOLE = 255
_FIELDS = struct.Struct(f">B4sHHHBB3s{len(RULER.levels)}s")
_CHECK_BYTES = 4


class Layout(NamedTuple):
    """Of one kind of strand. Strand i is row i // words of word i mod words."""

    addresses: Addresses
    payload: int
    """In bases."""
    words: int
    rows: int
    ruler: Ruler
    redundancy: tuple[int, ...]

    @property
    def codes(self) -> list[Polar]:
        sizes = self.ruler.sizes(2 * self.payload)
        return [polar(self.rows * size, spare) for size, spare in zip(sizes, self.redundancy, strict=True)]

    @property
    def room(self) -> int:
        """The bits of a word's message."""
        return self.rows * sum(self.ruler.sizes(2 * self.payload)) - sum(self.redundancy)

    def encode(self, message: Bytes) -> Bytes:
        """The bits of each row of a word, without their masks."""
        rows, at = np.zeros((self.rows, 2 * self.payload), np.uint8), 0
        for level, code in zip(self.ruler.levels, self.codes, strict=True):
            rows[:, level] = code.encode(message[None, at : at + code.room]).reshape(self.rows, -1)
            at += code.room
        return rows

    def blanks(self, values: Ints) -> Bytes:
        """The bits of the strands with these addresses, if their rows are zero."""
        seed, size = b"kdel pool" + self.addresses.key.to_bytes(8, "big"), ceil_div(self.payload, 4)
        masks = b"".join([shake_128(seed + value.to_bytes(8, "big")).digest(size) for value in values.tolist()])
        bits = np.unpackbits(np.frombuffer(masks, np.uint8).reshape(-1, size), axis=1, count=2 * self.payload)
        return np.hstack([to_bits(self.addresses.bases(values), 2), bits])

    def bodies(self, values: Ints, rows: Bytes) -> Bytes:
        """The bases of address and payload."""
        bits = self.blanks(values)
        bits[:, 2 * self.addresses.length :] ^= rows
        return to_units(bits, 2)


HEADER_COPIES, HEADER_SALT_BITS = 64, 4
HEADER = Layout(Addresses(0, HEADER_COPIES, 6, 18, 28), 48, 1, 16, Ruler(4, 1), (320, 560))
"""A value is 8 bits of the pool's name, the salt, and the index. Index i has row i mod 16."""


class Header(NamedTuple):
    name: bytes
    length: int
    words: int
    rows: int
    salt_bits: int
    tail: int
    """Bases of an address beyond one for each bit."""
    rates: Rates
    shares: tuple[int, ...]
    """For each level, the 255ths of it that are redundancy."""

    @property
    def layout(self) -> Layout:
        strands = self.words * self.rows
        bits = ceil_log2(strands) + self.salt_bits
        key = int.from_bytes(sha256(self.name).digest()[:8], "big")
        addresses = Addresses(key, strands, ceil_log2(strands), bits, bits + self.tail)
        payload = self.length - addresses.length
        return Layout(addresses, payload, self.words, self.rows, RULER, redundancy_of(self.shares, self.rows, payload))

    def as_bits(self) -> Bytes:
        rates = bytes(min(255, round(1000 * rate)) for rate in self.rates)
        sizes = self.length, self.words, self.rows, self.salt_bits, self.tail
        fields = _FIELDS.pack(VERSION, self.name, *sizes, rates, bytes(self.shares))
        return np.unpackbits(
            np.frombuffer(fields + sha256(fields).digest()[:_CHECK_BYTES], np.uint8), count=HEADER.room
        )


def redundancy_of(shares: Sequence[int], rows: int, payload: int) -> tuple[int, ...]:
    return tuple(
        ceil_div(share * rows * size, WHOLE) for share, size in zip(shares, RULER.sizes(2 * payload), strict=True)
    )


def read_header(bits: Bytes) -> Header | None:
    """None unless it passes its check. Raises DecodeError if no pool can be like that."""
    content = np.packbits(bits).tobytes()
    fields = content[: _FIELDS.size]
    if not content[_FIELDS.size :].startswith(sha256(fields).digest()[:_CHECK_BYTES]):
        return None
    version, name, length, words, rows, salt_bits, tail, rates, shares = _FIELDS.unpack(fields)
    if version != VERSION:
        raise DecodeError(
            f"this pool has version {version}, and this kdel reads version {VERSION}; install a later kdel"
        )
    header = Header(name, length, words, rows, salt_bits, tail, Rates(*(rate / 1000 for rate in rates)), tuple(shares))
    if MIN_LENGTH <= length <= MAX_LENGTH and 0 < words * rows <= MAX_STRANDS and salt_bits <= 12 and tail <= 16:
        layout = header.layout
        if rows * max(RULER.sizes(2 * layout.payload)) <= LONGEST_LEVEL and layout.room >= 8:
            return header
    raise DecodeError("the pool's header asks for the impossible")
