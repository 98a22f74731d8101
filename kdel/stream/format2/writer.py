"""Writes streams of format 2, and computes their sizes without encoding them.

`shape_of` makes the encoder's choices for a channel and a file: the framing, the profile, the packet size and the
parity. Together these are called the stream's shape, and are held in a `Header`. `PacketWriter` cuts data into packets
of that shape, and adds the headers and the parity packets. The terms are:

- A stream is a signature (fixed bytes) followed by packets. A file's stream ends with a closing header. A live stream
  sends data as it arrives, and has no parity.
- A packet is a sync word, a label and a codeword. The label tells the codeword's length, and whether the packet is a
  header, which describes the stream. A full packet has the stream's longest codeword for data.
- A unit is what the channel deletes or inserts: a bit or a byte.
- A framing is a sync word, its labels and the code of the headers. Its strength is 0, 1 or 2, for increasingly noisy
  channels.
- A profile is the layout and the redundancy of the codewords of data and parity packets.
- A group is 100 data packets, or fewer at the end of the stream. Its parity packets follow it, and are computed from
  the part of each data packet that is called its shard.
- A stream's name is a four-byte identifier in its headers.
"""

import os
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from hashlib import sha256

import numpy as np

from kdel import native
from kdel.bits import UNIT_BITS, ceil_div
from kdel.codes.algebra import parity_frames
from kdel.codes.soft.design import DEFAULT_SAFETY, design
from kdel.io.workers import map_in_groups
from kdel.stream.events import GROUP, Group, Size
from kdel.stream.format2 import SoftSettings
from kdel.stream.format2.framing import FRAMINGS, SIGNATURE, SIZES, Framing, Label
from kdel.stream.format2.header import (
    CHAIN_BYTES,
    DATA,
    HEADER_EVERY,
    LAST,
    PARITY,
    Header,
    Packet,
    header_profile,
    next_chain_hash,
    sizes_up_to,
    word_for,
)

LOOK_AHEAD = 24 * SIZES[-1] // 8
"""The file size in bytes (196,608) from which all files get the same shape. The writer waits for this much data, or for
the end of the file, before it chooses the shape."""
_PACKETS = 24
"""The number of data packets that the encoder aims for when it chooses the packet size for a file with parity. With
this many, two parity packets add little overhead. A large file gets more data packets than this, because a codeword has
at most 65,536 bits."""
_SMALL_FILE = 2048
"""A file of up to this many bytes has no parity by default."""
_SHORTEST = 4096
"""The fewest bits in a full packet's codeword, for a file that has parity and more than _SMALL_FILE bytes. Shorter
packets would make the parity packets cheaper, but their own fixed overhead would outweigh that."""
_DEFAULT_PARITY = 3
"""The number of parity packets for each 100 data packets, if the user gives none and the file has more than _SMALL_FILE
bytes."""
_LONGEST_LIVE = 1 << 13
"""The length in bits of a full packet's codeword in a live stream."""
_LIVE_SAFETY, _NO_PARITY_SAFETY = 14.0, 17.0
"""The `safety` argument of `design` for a live stream and for a file without parity. It is the number of standard
deviations by which the redundancy exceeds what a packet typically needs. Both are above DEFAULT_SAFETY, because neither
stream can rebuild a lost packet."""
PACKET_RISK = {True: 3e-3, False: 3e-4}
"""The probability that a packet cannot be decoded, as the command `kdel plan` assumes it. The key is whether the stream
has parity: without parity, each packet has more redundancy. The measurements are in
docs/reference/multilevel-code.md."""
_HEADER_RISK = 7e-4
"""The probability that a header cannot be decoded, as the command `kdel plan` assumes it."""
_WORST_FOR = {1: (0.003, 0.025), 8: (0.003, 0.06)}
"""Maps the number of bits in a unit to two limits on the sum of the deletion, insertion and flip rates. Above the first
limit a framing needs strength 1, and above the second it needs strength 2."""
_BATCH_BITS = 1 << 20
"""The approximate total length of the packets, in bits, at which `PacketWriter.add` ends a batch and begins another."""

Labelled = tuple[Label, Packet]
"""A packet, and the label that gives the length of its codeword."""


def shape_of(settings: SoftSettings, total: int | None) -> Header:
    """Returns the first header of the stream for a file of `total` bytes, with zeros in the place of the stream's name.

    A `total` of None stands for any size from LOOK_AHEAD on. A live stream's shape does not depend on `total`.
    """
    return _shape(settings, LOOK_AHEAD if total is None or settings.live else min(total, LOOK_AHEAD))


@lru_cache(maxsize=64)
def _shape(settings: SoftSettings, total: int) -> Header:
    """Computes the result of `shape_of` for a `total` of at most LOOK_AHEAD.

    A live stream's full packets have codewords of _LONGEST_LIVE bits. For a file, a full packet gets the shortest
    codeword length in SIZES with which the file fits into _PACKETS packets, or into one packet if it has no parity. If
    no length suffices, it gets the longest. A file that has parity and more than _SMALL_FILE bytes never gets a length
    below _SHORTEST.
    """
    rates, framing = settings.rates, _framing(settings)
    if settings.live:
        sizes = sizes_up_to(_LONGEST_LIVE, live=True)
        return Header(
            framing, design(framing.unit, rates, sizes, _LIVE_SAFETY, targets=sizes[2:8]), rates, sizes[-1], 0, True
        )
    parity = settings.parity
    if parity is None:
        parity = _DEFAULT_PARITY if total > _SMALL_FILE else 0

    def with_size(bits: int) -> Header:
        """Returns the shape in which a full packet's codeword has `bits` bits."""
        sizes = sizes_up_to(bits, live=False)
        profile = design(framing.unit, rates, sizes, DEFAULT_SAFETY if parity else _NO_PARITY_SAFETY, targets=[bits])
        return Header(framing, profile, rates, bits, parity, False)

    frame = max(1, ceil_div(total, _PACKETS) if parity else total)
    least = max(8 * frame, _SHORTEST if parity and total > _SMALL_FILE else 0)
    low = min(bisect_left(SIZES, least), len(SIZES) - 1)
    return with_size(
        SIZES[bisect_left(SIZES, True, low, len(SIZES) - 1, key=lambda bits: with_size(bits).frame >= frame)]
    )


def _framing(settings: SoftSettings) -> Framing:
    """Returns the weakest framing that suits the unit and the error rates of `settings`, but at least strength 1 for a
    file.

    For a file, strength 1 adds little overhead. It lets the headers survive a channel that is worse than was assumed,
    so that the decoder can report how bad the channel is.
    """
    unit = UNIT_BITS[settings.unit]
    strength = max(sum(sum(settings.rates) > limit for limit in _WORST_FOR[unit]), not settings.live)
    return next(framing for framing in FRAMINGS if (framing.unit, framing.strength) == (unit, strength))


def census(shape: Header, total: int) -> Counter[Label]:
    """Returns the number of packets with each label in the stream of this `shape` for `total` bytes of data.

    A live stream is assumed to get all its data at once, with no pauses.
    """
    full, rest = divmod(total, shape.frame)
    sizes = [rest] if rest or not full or shape.live else []
    count = full + len(sizes)
    packets = Counter({shape.label_for(shape.frame): full}) + Counter(map(shape.label_for, sizes))
    groups, last = divmod(count - 1, GROUP)
    packets[shape.label_for(shape.frame)] += groups * shape.parity_rows(GROUP)
    packets[shape.label_for(min(shape.frame, total - groups * GROUP * shape.frame))] += shape.parity_rows(last + 1)
    packets[shape.own_label] = ceil_div(count, HEADER_EVERY) + (not shape.live)
    return +packets


def measure(settings: SoftSettings, total: int) -> Size:
    """Returns the exact size of the stream for `total` bytes of data: its bytes, its records, and its data and parity
    packets.

    The records are all the packets and the signature. A live stream is assumed to get its data with no pauses.
    """
    shape = shape_of(settings, total)
    packets = census(shape, total)
    size = len(SIGNATURE) + sum(count * shape.framing.length(label.bits) // 8 for label, count in packets.items())
    return Size(size, packets.total() + 1, packets.total() - packets[shape.own_label])


def groups(settings: SoftSettings, total: int) -> list[Group]:
    """Describes the stream for a file of `total` bytes as Groups, from which the probability of losing the file is
    computed.

    A Group is a set of packets, with the number of them that may be lost without losing the file. The list has up to
    three. The first stands for all the groups of data and parity packets before the last, and is left out if there are
    none. The next stands for the last group. The final one stands for the headers, of which any one suffices.
    """
    shape = shape_of(settings, total)
    full, last = divmod(max(1, ceil_div(total, shape.frame)) - 1, GROUP)
    counts = ((GROUP, full), (last + 1, 1))
    risk, unit, spare_headers = (
        PACKET_RISK[shape.parity > 0],
        shape.framing.unit,
        census(shape, total)[shape.own_label] - 1,
    )
    units, header_units = (shape.framing.length(bits) // unit for bits in (shape.bits, shape.own_label.bits))
    return [
        *(Group(times, packets, shape.parity_rows(packets), risk, units) for packets, times in counts if times),
        Group(1, 1, spare_headers, _HEADER_RISK, header_units, spacing=HEADER_EVERY * units),  # any one header suffices
    ]


def encode_packets(header: Header, packets: Sequence[Labelled]) -> list[bytes]:
    """Returns the bytes that are sent for each packet: its sync word, its label and its codeword."""
    framing = header.framing

    def encode(label: Label, alike: list[Packet]) -> list[bytes]:
        word = word_for(framing, header_profile(framing) if label.is_header else header.profile, label)
        contents = b"".join(
            packet.pack(b"" if label.is_header else header.stream, word.message_bits // 8) for packet in alike
        )
        messages = np.unpackbits(
            np.frombuffer(contents, np.uint8).reshape(len(alike), -1), axis=1, count=word.message_bits
        )
        return [framing.sync.tobytes() + row.tobytes() for row in np.packbits(word.encode(messages), axis=1)]

    return map_in_groups(encode, packets)


class PacketWriter:
    """Cuts data into the packets of one stream. `add` yields them in batches, and `encode_batch` encodes a batch.

    The encoding is the costly step, and is separate so that workers can run it in parallel.

    `settings` is either a user's settings or the first header of an earlier stream. With a header, the writer makes no
    choices of its own, so the same file gives the same stream again.
    """

    threads = native.COMPILED

    def __init__(self, settings: SoftSettings | Header) -> None:
        self._settings, self._held = settings, bytearray()
        self._header: Header | None = None
        self._number = 0
        """The number of the next data packet."""
        self._chain_hash = b""
        self._group = dict[int, bytes]()
        """The shards of the current group's data packets so far, by their index in the group. It stays empty if the
        stream has no parity."""

    @staticmethod
    def encode_batch(batch: tuple[Header, Sequence[Labelled], bool], one_by_one: bool) -> list[bytes]:
        """Encodes a batch from `add`, and returns a list with the bytes of each packet.

        For the stream's first batch, the list begins with the signature. `one_by_one` is ignored: it matters only to
        the writer of format 1, which has the same interface.
        """
        header, packets, is_first = batch
        encoded = encode_packets(header, packets)
        return [SIGNATURE, *encoded] if is_first else encoded

    def add(
        self, data: bytes, is_urgent: bool, is_paused: bool, is_last: bool
    ) -> Iterator[tuple[Header, list[Labelled], bool]]:
        """Takes more data, and yields batches of the packets that are now complete.

        A batch is a tuple of the stream's first header, a list of packets, and whether it is the stream's first batch.
        A file's data packets are full except for the last. `is_paused` says that no more data is ready for now, and
        makes a live stream send what it holds in a shorter packet. `is_last` says that no more data will come, so all
        the remaining packets of the stream are yielded. `is_urgent` matters only to the writer of format 1.
        """
        self._held += data
        is_first, batch = self._header is None, list[Labelled]()
        if (header := self._header or self._choose_header(is_last)) is None:
            return
        if is_first:
            self._header, self._chain_hash = header, header.stream
            batch.append((header.own_label, header.as_packet()))
        if not header.live:
            enough = header.frame + 1  # a full packet waits for one more byte, since it may turn out to be the last
        elif is_paused and not is_last:
            enough = 1
        else:
            enough = header.frame
        while len(self._held) >= enough:
            batch += self._packets(header, DATA)
            if len(batch) * header.bits >= _BATCH_BITS:
                yield header, batch, is_first
                is_first, batch = False, []
        if is_last:
            batch += self._packets(header, LAST)
            if not header.live:
                batch.append((header.own_label, header._replace(number=self._number, closing=True).as_packet()))
        if batch:
            yield header, batch, is_first

    def _choose_header(self, is_last: bool) -> Header | None:
        """Returns the stream's first header, or None if more data is needed to choose it.

        If the writer was given a header, that is returned. A live stream's header is chosen at once, with a random
        name. A file's shape depends on its size, so the choice waits until the data has ended (`is_last`) or LOOK_AHEAD
        bytes have arrived. The name is then a hash of the file's first LOOK_AHEAD bytes.
        """
        if isinstance(settings := self._settings, Header):
            return settings
        if settings.live:
            # A sender that restarts may send the same bytes, and its new stream must not be mistaken for the old one.
            return shape_of(settings, None)._replace(stream=os.urandom(4))
        if len(self._held) < LOOK_AHEAD and not is_last:
            return None
        first = self._held[:LOOK_AHEAD]
        return shape_of(settings, len(first))._replace(stream=sha256(first).digest()[:4])

    def _packets(self, header: Header, kind: int) -> Iterator[Labelled]:
        """Removes up to one full packet's worth of the held data, and yields it as a data packet of this `kind`, DATA
        or LAST.

        A repeated header is yielded first if the packet's number is a positive multiple of HEADER_EVERY. If the packet
        ends a group, the group's parity packets are yielded after it.
        """
        number, data, group = self._number, bytes(self._held[: header.frame]), self._group
        del self._held[: header.frame]
        self._number += 1
        if number and number % HEADER_EVERY == 0:
            yield header.own_label, header._replace(number=number).as_packet()
        self._chain_hash = b"" if header.live else next_chain_hash(self._chain_hash, kind, data)
        yield header.label_for(len(data)), (packet := Packet(number, kind, len(data), self._chain_hash + data))
        if header.parity:
            group[number % GROUP] = packet.shard
        if group and (kind == LAST or len(group) == GROUP):
            size = len(group[0])
            for row, body in enumerate(parity_frames(group, header.parity_rows(len(group)), size)):
                yield header.label_for(size - 2 - CHAIN_BYTES), Packet(number, PARITY, row, body)
            group.clear()
