"""All that a receiver needs to read a stream's other packets, and the order and sizes that follow from it.

The message of one soft word: four bytes of head, a body, and a tag that binds them to their stream.
"""

import struct
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from kdel.bits import ceil_div
from kdel.codes.soft.levels import Partition, Profile
from kdel.codes.soft.word import SoftWord
from kdel.errors import DecodeError
from kdel.rates import Rates
from kdel.stream.events import GROUP
from kdel.stream.format2 import VERSION, SoftSettings
from kdel.stream.format2.framing import SIZES, Framing, Label

DATA, LAST, PARITY, HEADER = range(4)
HEAD_BYTES, TAG_BYTES, CHAIN_BYTES = 4, 8, 8
OVERHEAD = HEAD_BYTES + TAG_BYTES
FILE_OVERHEAD = OVERHEAD + CHAIN_BYTES + 2
"""A file's packets carry a chain hash, and leave room for the two bytes by which a parity packet's body is longer."""
_NUMBERS = 1 << 16


class Packet(NamedTuple):
    number: int
    """Data packets are numbered from 0. Parity has the number of the last one in its group."""
    kind: int
    value: int
    """The length of the data, or the row of parity."""
    body: bytes

    @property
    def shard(self) -> bytes:
        return (self.kind << 14 | self.value).to_bytes(2, "big") + self.body

    @classmethod
    def of_shard(cls, number: int, shard: bytes) -> "Packet":
        return cls(number, shard[0] >> 6, int.from_bytes(shard[:2], "big") % (1 << 14), shard[2:])

    def pack(self, stream: bytes, size: int) -> bytes:
        """The message of `size` bytes that carries this packet in the stream of that name."""
        shard = self.shard.ljust(size - 2 - TAG_BYTES, b"\0")
        return (self.number % _NUMBERS).to_bytes(2, "big") + shard + _tag(stream, self.number, shard)


def unpack(content: bytes, stream: bytes, near: int) -> Packet | None:
    """The packet in a decoded message, or None unless it passes its tag, which covers the name of its `stream`.

    Only 16 bits of its number are sent, so the number closest to `near` is taken. The tag covers the whole number.
    """
    number, shard = int.from_bytes(content[:2], "big"), content[2:-TAG_BYTES]
    number += max(0, (near - number + _NUMBERS // 2) // _NUMBERS) * _NUMBERS
    is_sound = len(content) >= OVERHEAD and _tag(stream, number, shard) == content[-TAG_BYTES:]
    return Packet.of_shard(number, shard) if is_sound else None


def next_chain_hash(before: bytes, kind: int, data: bytes) -> bytes:
    """A hash of a file up to and with this data, and of whether it ends there.

    `before` is that of the packet before, or the stream's name for the first packet.
    """
    return sha256(before + bytes([kind]) + data).digest()[:CHAIN_BYTES]


def _tag(stream: bytes, number: int, shard: bytes) -> bytes:
    return sha256(b"kdel2" + stream + number.to_bytes(8, "big") + shard).digest()[:TAG_BYTES]


HEADER_EVERY = 15
_FIELDS = struct.Struct(">4sI3HBBB")
_LIVE, _CLOSING = 1, 2
_SPLITS = (1, 2, 4)
_PER_RATE = 100_000


class Header(NamedTuple):
    framing: Framing
    profile: Profile
    rates: Rates
    bits: int
    """The length of a full packet's word."""
    parity: int
    live: bool
    stream: bytes = bytes(4)
    """The stream's name."""
    number: int = 0
    """The number of the data packet that comes next."""
    closing: bool = False

    @property
    def settings(self) -> SoftSettings:
        return SoftSettings(self.rates, "bit" if self.framing.unit == 1 else "byte", self.parity, self.live, self.frame)

    @property
    def version(self) -> int:
        return VERSION

    @property
    def frame(self) -> int:
        return self.capacity(self.bits)

    @property
    def is_opening(self) -> bool:
        return not (self.number or self.closing)

    def is_like(self, other: "Header") -> bool:
        """Whether both describe the same stream, wherever in it they stand."""
        return self._replace(number=other.number, closing=other.closing) == other

    def capacity(self, bits: int) -> int:
        """Bytes of data in a packet with such a word."""
        return _message_bytes(self.profile, bits) - (OVERHEAD if self.live else FILE_OVERHEAD)

    def label_for(self, size: int) -> Label:
        """The label of the shortest packet that holds this much data, and in a file's stream also its parity."""
        sizes = sizes_up_to(self.bits, self.live)
        return Label(False, self.bits if size == self.frame else next(b for b in sizes if self.capacity(b) >= size))

    @property
    def own_label(self) -> Label:
        size = OVERHEAD + _FIELDS.size + 3 * len(self.profile.levels)
        return Label(True, next(bits for bits in SIZES if _message_bytes(header_profile(self.framing), bits) >= size))

    def parity_rows(self, packets: int) -> int:
        """The parity packets of a group of that many. A short group keeps two, as a burst can hit two neighbours."""
        return min(self.parity, 1 + ceil_div(packets * self.parity, GROUP))

    def ordinal(self, packet: Packet) -> int:
        """How many data and parity packets are sent before this one."""
        before = packet.number + packet.number // GROUP * self.parity
        return before + 1 + packet.value if packet.kind == PARITY else before

    @property
    def next_ordinal(self) -> int:
        """How many are sent before this beacon."""
        groups, rest = divmod(self.number, GROUP)
        return self.number + groups * self.parity + (self.parity_rows(rest) if self.closing and rest else 0)

    def spares(self, packets: int) -> int:
        """The beacons and parity packets of a file that has so many data packets."""
        groups, last = divmod(packets - 1, GROUP)
        return ceil_div(packets, HEADER_EVERY) + 1 + groups * self.parity_rows(GROUP) + self.parity_rows(last + 1)

    def as_packet(self) -> Packet:
        partition = self.profile.partition
        shape = _SPLITS.index(partition.split) << 4 | (partition.period.bit_length() - 1)
        rates = (int(rate * _PER_RATE + 1e-6) for rate in self.rates)  # rounded down, to stay within the limits
        body = _FIELDS.pack(self.stream, self.number % (1 << 32), *rates, shape, SIZES.index(self.bits), self.parity)
        body += b"".join(struct.pack(">HB", *level) for level in self.profile.levels)
        return Packet(0, HEADER, VERSION << 8 | self.live * _LIVE | self.closing * _CLOSING, body)


def read_header(packet: Packet, framing: Framing) -> Header:
    """The beacon in a packet that passed its tag. Raises DecodeError if no stream can be like that."""
    if packet.value >> 8 != VERSION:
        raise DecodeError(f"this stream has format version {packet.value >> 8}; install a later kdel")
    try:
        stream, number, *rates, shape, size, parity = _FIELDS.unpack_from(packet.body)
        partition = Partition(1 << shape % 16, _SPLITS[shape >> 4])
        levels = tuple(
            struct.unpack_from(">HB", packet.body, _FIELDS.size + 3 * i) for i in range(len(partition.levels))
        )
        channel = Rates(*(rate / _PER_RATE for rate in rates))
        flags = bool(packet.value & _LIVE), bool(packet.value & _CLOSING)
        header = Header(
            framing, Profile(partition, levels), channel, SIZES[size], parity, flags[0], stream, number, flags[1]
        )
        if partition.period <= SIZES[0] and header.frame > 0 and header.settings:
            return header
    except (struct.error, IndexError, ValueError):
        pass
    raise DecodeError("the stream's beacon asks for the impossible")


def sizes_up_to(bits: int, live: bool) -> tuple[int, ...]:
    """The lengths of word that the encoder uses. A profile that had to suit more would waste bits in the longest."""
    return SIZES[2 if live else max(0, SIZES.index(bits) - 8) : SIZES.index(bits) + 1]


def header_profile(framing: Framing) -> Profile:
    return Profile(Partition(framing.header_period, 1), framing.header_levels)


@lru_cache(maxsize=48)
def word_for(framing: Framing, profile: Profile, label: Label) -> SoftWord:
    """The soft word of a packet. Its label is the word's known prefix, and so helps to find the drift at the start."""
    prefix = framing.label(label).unpack()
    return SoftWord(label.bits, framing.unit, profile.partition, profile.redundancy(label.bits), prefix)


@lru_cache(maxsize=1024)
def _message_bytes(profile: Profile, bits: int) -> int:
    return profile.message_bits(bits) // 8
