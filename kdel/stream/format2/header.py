"""The contents of the packets of format 2, the stream format for channels with random errors.

The message of each codeword has four bytes that give the packet's number, kind and value, then a body, and then a tag.
`Packet` holds all of this but the tag. The tag is a checksum. Except in a header, it also covers the stream's name, a
four-byte identifier, and so binds the packet to its stream. `Header` is the content of a header packet. It has all that
a receiver needs to read the other packets, and determines their order and sizes. The other terms are:

- A live stream sends data as it arrives, and has no parity. A file's stream carries a whole file, and ends with a
  closing header.
- A chain hash is a hash of all the data up to the end of a packet. Each data packet of a file's stream carries one.
- A group is 100 consecutive data packets, or fewer at the end of the stream. Its parity packets follow it.
- A full packet has the longest codeword that the stream's header allows.
- A label is the bit pattern before a codeword that tells its length, and whether it is a header's.
- A framing is what a receiver knows before it has read a header: the sync word that starts each packet, the labels, and
  the code of the headers.
- A profile defines the multilevel polar code for codewords of any length. It consists of a partition, which divides the
  bits into known markers and interleaved polar codewords (levels), and a rule for each level's redundancy.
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
"""The kinds of packet: data, the stream's last data, parity and header."""
HEAD_BYTES, TAG_BYTES, CHAIN_BYTES = 4, 8, 8
"""The sizes in bytes of the head of a packet (its number, kind and value), of its tag, and of a chain hash."""
OVERHEAD = HEAD_BYTES + TAG_BYTES
"""The number of bytes in every packet's message besides its body."""
FILE_OVERHEAD = OVERHEAD + CHAIN_BYTES + 2
"""The number of bytes that data cannot use in the message of a data packet of a file's stream: the head, the tag, the
chain hash and two unused bytes. The body of a parity packet must cover a data packet's body and also its two bytes of
kind and value. Leaving two bytes unused lets both kinds of packet have the same size."""
_NUMBERS = 1 << 16
"""Packet numbers are sent modulo this number."""

HEADER_EVERY = 15
"""The number of data packets from one header to the next."""
_FIELDS = struct.Struct(">4sI3HBBB")
"""The fixed part of a header's body: the stream's name, the next data packet's number, the three error rates, the
partition, the index in SIZES of a full packet's codeword length, and the parity percentage. Three bytes for the
redundancy of each level follow."""
_LIVE, _CLOSING = 1, 2
"""The flags in the `value` of a header packet which say that the stream is live, and that the header is the closing
one."""
_SPLITS = (1, 2, 4)
"""The values that a partition's `split` can have. The partition first divides the bits other than markers into sets of
evenly spaced bits, and then deals each set out to `split` levels. A header stores the index into this tuple."""
_PER_RATE = 100_000
"""A header stores each error rate multiplied by this number, and rounded down to an integer."""


class Packet(NamedTuple):
    """The message of one codeword, without its tag."""

    number: int
    """The number of a data packet, counted from 0. A parity packet has the number of its group's last data packet, and
    a header has the number 0."""
    kind: int
    value: int
    """In a data packet, the number of data bytes. In a parity packet, its index among its group's parity packets. In a
    header, 256 times the format's version, plus the flags _LIVE and _CLOSING."""
    body: bytes

    @property
    def shard(self) -> bytes:
        """The part of the packet that parity covers: its kind and value in two bytes, and then its body."""
        return (self.kind << 14 | self.value).to_bytes(2, "big") + self.body

    @classmethod
    def of_shard(cls, number: int, shard: bytes) -> "Packet":
        """Returns the packet that has this `number` and `shard`."""
        return cls(number, shard[0] >> 6, int.from_bytes(shard[:2], "big") % (1 << 14), shard[2:])

    def pack(self, stream: bytes, size: int) -> bytes:
        """Returns the packet as a message of `size` bytes: its head, its body padded with zeros, and its tag.

        `stream` is the stream's name, which the tag covers, or b"" for a header.
        """
        shard = self.shard.ljust(size - 2 - TAG_BYTES, b"\0")
        return (self.number % _NUMBERS).to_bytes(2, "big") + shard + _tag(stream, self.number, shard)


def unpack(content: bytes, stream: bytes, near_number: int) -> Packet | None:
    """Returns the packet in the decoded message `content`, or None if its tag is not valid for the stream named
    `stream`.

    Only the low 16 bits of a packet's number are sent. The high bits are chosen so that the number is as close as
    possible to `near_number`. The tag covers the whole number, so a wrong choice gives None.
    """
    number, shard = int.from_bytes(content[:2], "big"), content[2:-TAG_BYTES]
    number += max(0, (near_number - number + _NUMBERS // 2) // _NUMBERS) * _NUMBERS
    is_valid = len(content) >= OVERHEAD and _tag(stream, number, shard) == content[-TAG_BYTES:]
    return Packet.of_shard(number, shard) if is_valid else None


def next_chain_hash(before: bytes, kind: int, data: bytes) -> bytes:
    """Returns the chain hash of the data packet that has this `kind` (DATA or LAST) and `data`.

    `before` is the chain hash of the previous data packet, or the stream's name for the first packet. The hash covers
    `kind`, so it also confirms where the file ends.
    """
    return sha256(before + bytes([kind]) + data).digest()[:CHAIN_BYTES]


def _tag(stream: bytes, number: int, shard: bytes) -> bytes:
    return sha256(b"kdel2" + stream + number.to_bytes(8, "big") + shard).digest()[:TAG_BYTES]


class Header(NamedTuple):
    """The description of a stream, and the position in that stream of the header packet that carries it."""

    framing: Framing
    profile: Profile
    """The partition and the redundancy of the codewords of all data and parity packets."""
    rates: Rates
    """The error rates that a decoder should assume."""
    bits: int
    """The length in bits of a full packet's codeword."""
    parity: int
    """The number of parity packets for each 100 data packets."""
    live: bool
    stream: bytes = bytes(4)
    """The stream's name: four bytes that tell it from other streams. The tags of its data and parity packets cover
    it."""
    number: int = 0
    """The number of the data packet that follows this header. In the closing header, it is the total number of data
    packets."""
    closing: bool = False
    """Whether this is the header that ends a file's stream."""

    @property
    def settings(self) -> SoftSettings:
        return SoftSettings(self.rates, "bit" if self.framing.unit == 1 else "byte", self.parity, self.live, self.frame)

    @property
    def version(self) -> int:
        return VERSION

    @property
    def frame(self) -> int:
        """The number of data bytes in a full packet."""
        return self.capacity(self.bits)

    def is_like(self, other: "Header") -> bool:
        """Returns whether both headers describe the same stream, which means that they differ at most in `number` and
        `closing`."""
        return self._replace(number=other.number, closing=other.closing) == other

    def capacity(self, bits: int) -> int:
        """Returns the number of data bytes that fit in a packet whose codeword has `bits` bits."""
        return _message_bytes(self.profile, bits) - (OVERHEAD if self.live else FILE_OVERHEAD)

    def label_for(self, size: int) -> Label:
        """Returns the label for a packet with `size` bytes of data. It gives the shortest codeword length that the
        stream allows and that holds the data.

        A `size` of `frame` bytes always gets a full packet. In a file's stream, a packet with the returned label is
        also long enough to hold parity for data packets of `size` bytes.
        """
        sizes = sizes_up_to(self.bits, self.live)
        return Label(False, self.bits if size == self.frame else next(b for b in sizes if self.capacity(b) >= size))

    @property
    def own_label(self) -> Label:
        """The label of the header packet itself, which has the shortest codeword that holds this header."""
        size = OVERHEAD + _FIELDS.size + 3 * len(self.profile.levels)
        return Label(True, next(bits for bits in SIZES if _message_bytes(header_profile(self.framing), bits) >= size))

    def parity_rows(self, packets: int) -> int:
        """Returns the number of parity packets for a group of `packets` data packets.

        That is `parity` percent of `packets`, rounded up, plus one, but at most `parity`. The extra one gives even a
        short group two parity packets if `parity` is at least 2, because one burst can hit two adjacent packets.
        """
        return min(self.parity, 1 + ceil_div(packets * self.parity, GROUP))

    def ordinal(self, packet: Packet) -> int:
        """Returns the number of data and parity packets that are sent before the data or parity `packet`."""
        before = packet.number + packet.number // GROUP * self.parity
        return before + 1 + packet.value if packet.kind == PARITY else before

    @property
    def next_ordinal(self) -> int:
        """The number of data and parity packets that are sent before this header."""
        groups, rest = divmod(self.number, GROUP)
        return self.number + groups * self.parity + (self.parity_rows(rest) if self.closing and rest else 0)

    def non_data_packets(self, packets: int) -> int:
        """Returns the number of headers and parity packets in the stream of a file that has `packets` data packets."""
        groups, last = divmod(packets - 1, GROUP)
        return ceil_div(packets, HEADER_EVERY) + 1 + groups * self.parity_rows(GROUP) + self.parity_rows(last + 1)

    def as_packet(self) -> Packet:
        """Returns the packet that carries this header. `read_header` is the inverse."""
        partition = self.profile.partition
        shape = _SPLITS.index(partition.split) << 4 | (partition.period.bit_length() - 1)
        rates = (int(rate * _PER_RATE + 1e-6) for rate in self.rates)  # rounded down, to stay within the limits
        body = _FIELDS.pack(self.stream, self.number % (1 << 32), *rates, shape, SIZES.index(self.bits), self.parity)
        body += b"".join(struct.pack(">HB", *level) for level in self.profile.levels)
        return Packet(0, HEADER, VERSION << 8 | self.live * _LIVE | self.closing * _CLOSING, body)


def read_header(packet: Packet, framing: Framing) -> Header:
    """Returns the Header in `packet`, a header packet whose tag is valid and which was received with this `framing`.

    Raises DecodeError if the header's format version is not 2, or if its settings are invalid.
    """
    if packet.value >> 8 != VERSION:
        raise DecodeError(f"this stream has format version {packet.value >> 8}; install a later kdel")
    try:
        stream, number, *rates, shape, size, parity = _FIELDS.unpack_from(packet.body)
        partition = Partition(1 << shape % 16, _SPLITS[shape >> 4])
        levels = tuple(
            struct.unpack_from(">HB", packet.body, _FIELDS.size + 3 * i) for i in range(len(partition.levels))
        )
        channel = Rates(*(rate / _PER_RATE for rate in rates))
        live, closing = bool(packet.value & _LIVE), bool(packet.value & _CLOSING)
        header = Header(
            framing, Profile(partition, levels), channel, SIZES[size], parity, live, stream, number, closing
        )
        # Building `header.settings` checks the rates and the parity, and raises a ValueError if they are invalid.
        if partition.period <= SIZES[0] and header.frame > 0 and header.settings:
            return header
    except (struct.error, IndexError, ValueError):
        pass
    raise DecodeError("the settings in the stream's header are impossible")


def sizes_up_to(bits: int, live: bool) -> tuple[int, ...]:
    """Returns the codeword lengths that data and parity packets may have if a full packet's codeword has `bits` bits.

    These are the SIZES up to `bits`: from 384 bits on if the stream is `live`, and otherwise from a quarter of `bits`
    on. Shorter ones are left out because one profile must give enough redundancy at every length, and the redundancy
    that a very short codeword needs would be wasted in the long ones.
    """
    return SIZES[2 if live else max(0, SIZES.index(bits) - 8) : SIZES.index(bits) + 1]


def header_profile(framing: Framing) -> Profile:
    """Returns the partition and the redundancy of the codewords of headers with this `framing`."""
    return Profile(Partition(framing.header_period, 1), framing.header_levels)


@lru_cache(maxsize=48)
def word_for(framing: Framing, profile: Profile, label: Label) -> SoftWord:
    """Returns the encoder and decoder for the codeword of a packet with this `framing`, `profile` and `label`.

    The label's bits are treated as a known prefix of the codeword, which helps the decoder to find exactly where the
    codeword begins.
    """
    prefix = framing.label(label).unpack()
    return SoftWord(label.bits, framing.unit, profile.partition, profile.redundancy(label.bits), prefix)


@lru_cache(maxsize=1024)
def _message_bytes(profile: Profile, bits: int) -> int:
    return profile.message_bits(bits) // 8
