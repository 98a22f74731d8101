"""A decoded packet as the assembler sees it.

Each data packet of a file carries a chain hash up to its own end, so neither a packet of another file nor one that was
rebuilt wrongly can pass. Beacons and parity have no such hash, and two versions of a file can have the same name. What
those packets say about the file's length is therefore only a claim.
"""

from collections.abc import Mapping
from typing import NamedTuple

from kdel.rates import Rates
from kdel.stream import events
from kdel.stream.events import GROUP, Found, Records, Slot
from kdel.stream.format2.beacon import Beacon, read_beacon
from kdel.stream.format2.opener import Received
from kdel.stream.format2.packet import BEACON, CHAIN_BYTES, LAST, PARITY, Packet, next_chain_hash


class Record(NamedTuple):
    packet: Packet
    beacon: Beacon
    """What the packet holds if it is a beacon, and otherwise a beacon of its stream."""
    rates: Rates | None = None
    """The error rates that it met. A packet that was rebuilt from parity has none, and no tag either."""
    hash_before: None = None
    total: None = None

    @property
    def slot(self) -> Slot:
        packet, number = self.packet, self.beacon.number
        if packet.kind == BEACON:
            return Slot(number - 1, events.CLOSING) if self.beacon.closing else Slot(number, events.BEACON)
        return Slot(packet.number, events.FIRST_PARITY + packet.value if packet.kind == PARITY else events.DATA)

    @property
    def ordinal(self) -> int:
        """The number of data and parity packets that are sent before this one."""
        return self.beacon.next_ordinal if self.packet.kind == BEACON else self.beacon.ordinal(self.packet)

    @property
    def frames(self) -> int | None:
        """A group of parity is short only at the file's end."""
        slot = self.slot
        is_end = self.packet.kind == LAST or slot.row == events.CLOSING or (slot.is_parity and (slot.frame + 1) % GROUP)
        return slot.frame + 1 if is_end else None

    @property
    def hash_after(self) -> bytes | None:
        return None if self.beacon.live or self.packet.kind >= PARITY else self.packet.body[:CHAIN_BYTES]

    @property
    def data(self) -> bytes:
        packet, skipped = self.packet, 0 if self.beacon.live else CHAIN_BYTES
        return packet.body if packet.kind == PARITY else packet.body[skipped : skipped + packet.value]

    @property
    def shard(self) -> bytes:
        return self.packet.shard

    def continues(self, chain_hash: bytes | None) -> bool:
        """After a loss the chain begins afresh, but only with a packet that has passed its tag."""
        packet, data = self.packet, self.data
        if len(data) != packet.value or self.beacon.live:
            return len(data) == packet.value
        if packet.kind != LAST and len(data) != self.beacon.frame:
            return False
        return self.hash_after == next_chain_hash(chain_hash, packet.kind, data) if chain_hash else bool(self.rates)

    def spare_records(self) -> int:
        return 0 if self.beacon.live else self.beacon.spares(self.packet.number + 1)

    def rebuilt(self, shards: Mapping[int, bytes], hashes: object, held: object) -> list["Record"]:
        """A shard holds its own chain hash, which is checked when the packet's turn comes."""
        packets = (Packet.of_shard(number, shard) for number, shard in shards.items())
        return [Record(packet, self.beacon) for packet in packets if packet.kind < PARITY]


def record_of(received: Received, beacon: Beacon) -> Record | None:
    """Returns the record for a packet of the stream that has this beacon, or None if no stream can have it."""
    packet, units = received.packet, _units_of(received)
    if packet.kind == PARITY and packet.value >= GROUP:
        return None
    own = read_beacon(packet, received.framing) if packet.kind == BEACON else beacon
    return Record(packet, own, Rates(*(edits / units for edits in received.edits)))


def batch_of(packets: list[tuple[Record, Received]]) -> Records:
    found = [Found(record, each.start, each.stop, each.stop) for record, each in packets]
    edits = [each.edits for _, each in packets]
    link = sum(_units_of(each) for _, each in packets), Rates(*map(sum, zip(*edits, strict=True)))
    return Records(found, [round(sum(each)) for each in edits], link)


def _units_of(received: Received) -> int:
    return received.framing.length(received.label.bits) // received.framing.unit
