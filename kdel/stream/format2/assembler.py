"""Puts a stream's packets back in order as its data, and names what is lost.

A file's packets each carry a hash of the file up to their own end, so one from another file cannot pass as its own,
and neither can one that parity rebuilt wrongly.
"""

from collections.abc import Iterator, Sequence
from statistics import median

from kdel.algebra.erasure import rebuild
from kdel.codes.soft.rates import Rates
from kdel.stream.format2.beacon import Beacon
from kdel.stream.format2.packet import GROUP, LAST, LINK_BYTES, PARITY, Packet, next_link
from kdel.stream.losses import Cause, Loss, Misplaced, PacketsLost, Reason
from kdel.stream.tally import Tally


class Assembler:
    """The packets before `done` are handed on or given up. One that comes after a missing one waits until parity has
    filled the hole or cannot do so. If `hurries`, none waits."""

    def __init__(self, beacon: Beacon, tally: Tally, hurries: bool) -> None:
        self.beacon, self.tally, self.hurries = beacon, tally, hurries
        self.done = 0
        self.next_number = beacon.number
        self.count: int | None = None
        """Of all the data packets, once that is known."""
        self.link: bytes | None = beacon.stream
        """Of the file so far. After a loss it is not known."""
        self.group: dict[int, Packet] = {}
        """Also those that were handed on: a rebuild needs them all."""
        self.parity: dict[int, Packet] = {}
        self.is_closed = self.is_cut_off = False
        self.unread: list[Rates] = []
        """What the latest packets that could not be read appear to have met."""
        self.beacon_links: list[Rates] = []
        tally.begin(beacon.settings)

    @property
    def bits_to_come(self) -> int | None:
        """At most, once the last data has been sent. None before that."""
        beacon = self.beacon
        if self.count is None:
            return None
        if self.is_closed or beacon.live:
            return 0
        rows = beacon.parity_rows((self.count - 1) % GROUP + 1) - 1 - max(self.parity, default=-1)
        return (
            (max(0, rows) * beacon.framing.length(beacon.bits) + beacon.framing.length(beacon.own_label.bits)) * 5 // 4
        )

    @staticmethod
    def typical(links: Sequence[Rates]) -> Rates | None:
        return Rates(*map(median, zip(*links, strict=True))) if links else None

    def note(self, link: Rates | None, is_cut_off: bool) -> None:
        """Of something that could not be read. The rates of a packet that lacks its end would only mislead."""
        if link and is_cut_off:
            self.is_cut_off = True
        elif link:
            self.unread = [*self.unread[-14:], link]

    def note_beacon(self, link: Rates) -> None:
        self.beacon_links = [*self.beacon_links[-14:], link]

    def _link(self) -> Rates | None:
        """On a link that is far worse than was assumed, the packets show nothing, and only the beacons can tell."""
        link = self.typical(self.beacon_links)
        return link if link and sum(link) > 3 * sum(self.beacon.rates) + 0.005 else self.typical(self.unread)

    def note_gap(self) -> None:
        """Something could not be read, whether or not data is lost by that."""
        self.tally.gap(Misplaced(f"the stream after packet {self.next_number - 1}", Reason(Cause.UNREADABLE)))

    def add_beacon(self, beacon: Beacon) -> Iterator[bytes | Loss]:
        self.next_number = beacon.number
        if beacon.closing:
            self.count, self.is_closed = beacon.number, True
        yield from self._expect(beacon.number)

    def add(self, packet: Packet) -> Iterator[bytes | Loss]:
        number = packet.number
        if packet.kind == PARITY:
            yield from self._expect(number, is_past=True)
            if number >= self.done - 1:
                self.parity[packet.value], self.next_number = packet, number + 1
                # A group is short only at the file's end.
                self.count = number + 1 if (number + 1) % GROUP else self.count
                self._rebuild()
        elif number < self.done or number in self.group or (self.count is not None and number >= self.count):
            yield Misplaced(f"packet {number}", Reason(Cause.OUT_OF_ORDER, other=f"packet {self.next_number - 1}"))
        else:
            yield from self._expect(number)
            self.next_number = number + 1
            self._hold(packet)
        yield from self._catch_up()

    def finish(self) -> Iterator[bytes | Loss]:
        yield from self._settle(max(self.count or 0, max(self.group, default=-1) + 1))
        # A live receiver is often stopped before its sender, which is no loss unless a packet was under way.
        if self.count is None and (self.unread or self.is_cut_off or not (self.hurries and self.beacon.live)):
            self.tally.lose(1, 0)
            yield PacketsLost(self.done, None, self.tally.size, self.beacon.rates, self._link())

    def _hold(self, packet: Packet) -> None:
        self.group[packet.number] = packet
        if packet.kind == LAST:
            self.count = packet.number + 1

    def _expect(self, number: int, is_past: bool = False) -> Iterator[bytes | Loss]:
        """The stream has come to this packet, or past it. Gives up those before that can no longer be rebuilt."""
        first = number - number % GROUP
        yield from self._settle(first)
        if any(held < first for held in (*list(self.group)[:1], *(p.number for p in self.parity.values()))):
            self.group, self.parity = {}, {}
        if number + is_past - first - len(self.group) > (0 if self.hurries else self.beacon.parity):
            yield from self._settle(number + is_past)

    def _catch_up(self) -> Iterator[bytes | Loss]:
        while packet := self.group.get(self.done):
            skip = 0 if self.beacon.live else LINK_BYTES
            link, data = packet.body[:skip], packet.body[skip : skip + packet.value]
            is_sized = len(data) == packet.value and (
                self.beacon.live or packet.kind == LAST or len(data) == self.beacon.frame
            )
            if not is_sized or (skip and self.link is not None and link != next_link(self.link, data)):
                del self.group[self.done]
                self.tally.gap(Misplaced(f"packet {self.done}", Reason(Cause.FOREIGN)))
                return
            self.done, self.link, self.unread = self.done + 1, link, []
            self.tally.size += len(data)
            yield data

    def _settle(self, stop: int) -> Iterator[bytes | Loss]:
        while self.done < stop:
            yield from self._catch_up()
            if self.done < stop:
                first, self.done = self.done, min([stop, *(number for number in self.group if number > self.done)])
                # The last packet's length is known only to itself.
                size = 0 if self.beacon.live else (self.done - first - (self.done == self.count)) * self.beacon.frame
                yield PacketsLost(first, self.done - 1, self.tally.size, self.beacon.rates, self._link(), size)
                self.tally.lose(self.done - first, size)
                self.link = None

    def _rebuild(self) -> None:
        last = next(iter(self.parity.values())).number
        first = last - last % GROUP
        lost = [number for number in range(first, last + 1) if number not in self.group]
        rows = {row: packet.body for row, packet in self.parity.items() if row <= GROUP and packet.number == last}
        if not 0 < len(lost) <= len(rows):
            return
        present = {number - first: packet.sheet for number, packet in self.group.items() if first <= number <= last}
        for number, sheet in zip(lost, rebuild(present, rows, [number - first for number in lost]), strict=True):
            # Only the chain can vouch for a rebuilt packet.
            if number > self.done or (number == self.done and self.link is not None):
                self._hold(Packet.of_sheet(number, sheet))
                self.tally.rebuild(1)
