"""Cuts data into packets, adds beacons and parity, and encodes each packet.

The encoder's choices for a link and a file: framing, profile, size of packets and parity. A beacon carries them.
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
from kdel.codes.soft.design import USUAL_SAFETY, design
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
"""From this many bytes on, a file's size no longer changes the shape. The writer reads so far before it begins."""
_PACKETS = 24
"""A file is cut into about so many packets, if they stay long enough, so that two of parity cost little."""
_SMALL_FILE = 2048
_SHORTEST = 4096
"""The fewest bits of a full packet, in all but a small file. Shorter ones cost more than they save in parity."""
_DEFAULT_PARITY = 3
_LONGEST_LIVE = 1 << 13
_LIVE, _ALONE = 14.0, 17.0
"""The `safety` of the design for live packets, and for those of a file without parity, which can spare none."""
PACKET_RISK = {True: 3e-3, False: 3e-4}
"""A packet's chance to fail, with parity and without, as `plan` takes it; then a beacon's. See docs/reference/multilevel-code.md."""
_HEADER_RISK = 7e-4
_WORST_FOR = {1: (0.003, 0.025), 8: (0.003, 0.06)}
"""By unit, the sum of the three rates up to which the first and the second strength of framing are used."""


def shape_of(settings: SoftSettings, total: int | None) -> Header:
    """The beacon, less its name, for a file of `total` bytes. None stands for any size from LOOK_AHEAD on."""
    return _shape(settings, LOOK_AHEAD if total is None or settings.live else min(total, LOOK_AHEAD))


@lru_cache(maxsize=64)
def _shape(settings: SoftSettings, total: int) -> Header:
    rates, framing = settings.rates, _framing(settings)
    if settings.live:
        sizes = sizes_up_to(_LONGEST_LIVE, live=True)
        return Header(framing, design(framing.unit, rates, sizes, _LIVE, targets=sizes[2:8]), rates, sizes[-1], 0, True)
    parity = settings.parity
    if parity is None:
        parity = _DEFAULT_PARITY if total > _SMALL_FILE else 0

    def with_size(bits: int) -> Header:
        sizes = sizes_up_to(bits, live=False)
        profile = design(framing.unit, rates, sizes, USUAL_SAFETY if parity else _ALONE, targets=[bits])
        return Header(framing, profile, rates, bits, parity, False)

    frame = max(1, ceil_div(total, _PACKETS) if parity else total)
    least = max(8 * frame, _SHORTEST if parity and total > _SMALL_FILE else 0)
    low = min(bisect_left(SIZES, least), len(SIZES) - 1)
    return with_size(
        SIZES[bisect_left(SIZES, True, low, len(SIZES) - 1, key=lambda bits: with_size(bits).frame >= frame)]
    )


def _framing(settings: SoftSettings) -> Framing:
    """The weakest framing that suits the rates, but the very weakest only for a live stream.

    A file hardly notices the cost of the next. Its beacons outlive a channel that is worse than was assumed, and so can
    say how bad it is.
    """
    unit = UNIT_BITS[settings.unit]
    strength = max(sum(sum(settings.rates) > limit for limit in _WORST_FOR[unit]), not settings.live)
    return next(framing for framing in FRAMINGS if (framing.unit, framing.strength) == (unit, strength))


def census(shape: Header, total: int) -> Counter[Label]:
    """How many packets with each label a stream has. A live one is taken to get all its data at once."""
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
    shape = shape_of(settings, total)
    packets = census(shape, total)
    size = len(SIGNATURE) + sum(count * shape.framing.length(label.bits) // 8 for label, count in packets.items())
    return Size(size, packets.total() + 1, packets.total() - packets[shape.own_label])


def groups(settings: SoftSettings, total: int) -> list[Group]:
    shape = shape_of(settings, total)
    full, last = divmod(max(1, ceil_div(total, shape.frame)) - 1, GROUP)
    counts = ((GROUP, full), (last + 1, 1))
    risk, unit, spares = PACKET_RISK[shape.parity > 0], shape.framing.unit, census(shape, total)[shape.own_label] - 1
    units, header_units = (shape.framing.length(bits) // unit for bits in (shape.bits, shape.own_label.bits))
    return [
        *(Group(times, packets, shape.parity_rows(packets), risk, units) for packets, times in counts if times),
        Group(1, 1, spares, _HEADER_RISK, header_units, spacing=HEADER_EVERY * units),  # any one of them will do
    ]


_BATCH_BITS = 1 << 20

Labelled = tuple[Label, Packet]


def seal(header: Header, packets: Sequence[Labelled]) -> list[bytes]:
    """The bytes that are sent for each packet: its sync word, its label and its soft word."""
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
    """The beacon of an earlier stream, in the place of the settings, leaves no choice open."""

    threads = native.COMPILED

    def __init__(self, settings: SoftSettings | Header) -> None:
        self._settings, self._held = settings, bytearray()
        self._header: Header | None = None
        self._number, self._chain_hash, self._group = 0, b"", dict[int, bytes]()

    @staticmethod
    def seal(batch: tuple[Header, Sequence[Labelled], bool], one_by_one: bool) -> list[bytes]:
        header, packets, is_first = batch
        return [SIGNATURE] * is_first + seal(header, packets)

    def add(
        self, data: bytes, is_urgent: bool, is_paused: bool, is_last: bool
    ) -> Iterator[tuple[Header, list[Labelled], bool]]:
        """Yields batches of the packets that are settled. Those of a file are full, and a live one ends at a pause."""
        self._held += data
        is_first, batch = self._header is None, list[Labelled]()
        if (header := self._header or self._choose_header(is_last)) is None:
            return
        if is_first:
            self._header, self._chain_hash, batch = header, header.stream, [(header.own_label, header.as_packet())]
        # A file's full packet waits for one byte more, since it may turn out to be the last.
        while len(self._held) + header.live > header.frame or (
            self._held and header.live and is_paused and not is_last
        ):
            batch += self._packets(header, DATA)
            if len(batch) * header.bits >= _BATCH_BITS:
                yield header, batch, is_first
                is_first, batch = False, []
        if is_last:
            batch += self._packets(header, LAST)
            batch += [(header.own_label, header._replace(number=self._number, closing=True).as_packet())] * (
                not header.live
            )
        if batch:
            yield header, batch, is_first

    def _choose_header(self, is_last: bool) -> Header | None:
        """A file's shape depends on its size, so the choice waits until more data would no longer change it."""
        if isinstance(settings := self._settings, Header):
            return settings
        if settings.live:
            # A sender that starts again may send the same bytes, and must not pass for the stream before.
            return shape_of(settings, None)._replace(stream=os.urandom(4))
        if len(self._held) < LOOK_AHEAD and not is_last:
            return None
        first = self._held[:LOOK_AHEAD]
        return shape_of(settings, len(first))._replace(stream=sha256(first).digest()[:4])

    def _packets(self, header: Header, kind: int) -> Iterator[Labelled]:
        """Yields the next data packet, with the beacon before it and the parity after it where those are due."""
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
