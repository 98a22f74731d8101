"""Cuts data into packets, adds beacons and parity, and encodes each packet."""

import os
from collections.abc import Iterator, Sequence
from hashlib import sha256

import numpy as np

from kdel import native
from kdel.algebra.erasure import parity_frames
from kdel.stream.events import GROUP
from kdel.stream.format2.beacon import BEACON_EVERY, Beacon, beacon_profile, word_for
from kdel.stream.format2.framing import HERALD, Label
from kdel.stream.format2.packet import CHAIN_BYTES, DATA, LAST, PARITY, Packet, next_chain_hash
from kdel.stream.format2.settings import SoftSettings
from kdel.stream.format2.shape import LOOK_AHEAD, shape_of
from kdel.system.workers import map_in_groups

_BATCH_BITS = 1 << 20

Labelled = tuple[Label, Packet]


def seal(beacon: Beacon, packets: Sequence[Labelled]) -> list[bytes]:
    """The bytes that are sent for each packet: its sync word, its label and its soft word."""
    framing = beacon.framing

    def encode(label: Label, alike: list[Packet]) -> list[bytes]:
        word = word_for(framing, beacon_profile(framing) if label.is_beacon else beacon.profile, label)
        contents = b"".join(
            packet.pack(b"" if label.is_beacon else beacon.stream, word.message_bits // 8) for packet in alike
        )
        messages = np.unpackbits(
            np.frombuffer(contents, np.uint8).reshape(len(alike), -1), axis=1, count=word.message_bits
        )
        return [framing.sync.tobytes() + row.tobytes() for row in np.packbits(word.encode(messages), axis=1)]

    return map_in_groups(encode, packets)


class PacketWriter:
    """The beacon of an earlier stream, in the place of the settings, leaves no choice open."""

    threads = native.COMPILED

    def __init__(self, settings: SoftSettings | Beacon) -> None:
        self._settings, self._held = settings, bytearray()
        self._beacon: Beacon | None = None
        self._number, self._chain_hash, self._group = 0, b"", dict[int, bytes]()

    @staticmethod
    def seal(batch: tuple[Beacon, Sequence[Labelled], bool], one_by_one: bool) -> list[bytes]:
        beacon, packets, is_first = batch
        return [HERALD] * is_first + seal(beacon, packets)

    def add(
        self, data: bytes, is_urgent: bool, is_paused: bool, is_last: bool
    ) -> Iterator[tuple[Beacon, list[Labelled], bool]]:
        """Yields batches of the packets that are settled. Those of a file are full, and a live one ends at a pause."""
        self._held += data
        is_first, batch = self._beacon is None, list[Labelled]()
        if (beacon := self._beacon or self._choose_beacon(is_last)) is None:
            return
        if is_first:
            self._beacon, self._chain_hash, batch = beacon, beacon.stream, [(beacon.own_label, beacon.as_packet())]
        # A file's full packet waits for one byte more, since it may turn out to be the last.
        while len(self._held) + beacon.live > beacon.frame or (
            self._held and beacon.live and is_paused and not is_last
        ):
            batch += self._packets(beacon, DATA)
            if len(batch) * beacon.bits >= _BATCH_BITS:
                yield beacon, batch, is_first
                is_first, batch = False, []
        if is_last:
            batch += self._packets(beacon, LAST)
            batch += [(beacon.own_label, beacon._replace(number=self._number, closing=True).as_packet())] * (
                not beacon.live
            )
        if batch:
            yield beacon, batch, is_first

    def _choose_beacon(self, is_last: bool) -> Beacon | None:
        """A file's shape depends on its size, so the choice waits until more data would no longer change it."""
        if isinstance(settings := self._settings, Beacon):
            return settings
        if settings.live:
            # A sender that starts again may send the same bytes, and must not pass for the stream before.
            return shape_of(settings, None)._replace(stream=os.urandom(4))
        if len(self._held) < LOOK_AHEAD and not is_last:
            return None
        first = self._held[:LOOK_AHEAD]
        return shape_of(settings, len(first))._replace(stream=sha256(first).digest()[:4])

    def _packets(self, beacon: Beacon, kind: int) -> Iterator[Labelled]:
        """Yields the next data packet, with the beacon before it and the parity after it where those are due."""
        number, data, group = self._number, bytes(self._held[: beacon.frame]), self._group
        del self._held[: beacon.frame]
        self._number += 1
        if number and number % BEACON_EVERY == 0:
            yield beacon.own_label, beacon._replace(number=number).as_packet()
        self._chain_hash = b"" if beacon.live else next_chain_hash(self._chain_hash, kind, data)
        yield beacon.label_for(len(data)), (packet := Packet(number, kind, len(data), self._chain_hash + data))
        if beacon.parity:
            group[number % GROUP] = packet.shard
        if group and (kind == LAST or len(group) == GROUP):
            size = len(group[0])
            for row, body in enumerate(parity_frames(group, beacon.parity_rows(len(group)), size)):
                yield beacon.label_for(size - 2 - CHAIN_BYTES), Packet(number, PARITY, row, body)
            group.clear()
