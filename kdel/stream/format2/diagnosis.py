"""Says why packets are lost. A fade takes a run of them and calls for parity, and noise calls for stronger packets."""

from collections import Counter, deque

from kdel.rates import Rates, typical
from kdel.stream.events import GROUP, AnyRecord, Gap, Unreadable
from kdel.stream.format2.beacon import Beacon
from kdel.stream.format2.record import Record
from kdel.stream.losses import Fades, Loss, PacketsLost


class LinkDiagnosis:
    def __init__(self, beacon: Beacon) -> None:
        self._beacon, self._fades = beacon, Fades()
        self._unreadable, self._beacon_rates = deque[Unreadable](maxlen=15), deque[Rates](maxlen=15)
        self._due = self._good = 0
        """The ordinal of the packet that should come next, and the number of those that have come."""
        self._frames: int | None = None
        self._is_fading = False
        self._needs = Counter[int]()
        """By group, the rows of parity that its fades could take. With more parity, each may touch one more packet."""

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        if isinstance(event, Unreadable):
            self._unreadable.append(event)
        elif isinstance(event, Record):
            self._note_record(event)

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> Loss:
        beacon, channel = self._beacon, typical(self._beacon_rates)
        unreadable = [each.channel for each in self._unreadable if each.frame >= first]
        # On a channel that is far worse than was assumed, the data packets show nothing, and only the beacons can tell.
        is_far_worse = channel is not None and sum(channel) > 3 * sum(beacon.rates) + 0.005
        channel = channel if is_far_worse else typical(unreadable)
        # On a link that is a little too noisy some packets are good too, but many fail that are only a little worse.
        is_a_little_worse = channel is not None and sum(channel) < 2.5 * sum(beacon.rates) + 0.003
        is_noise = len(unreadable) >= 3 and is_a_little_worse and 2 * len(unreadable) > self._fades.packets
        fades = self._fades if last is not None and self._good and not (is_far_worse or is_noise) else None
        ends_file = ends_file and not beacon.live
        return PacketsLost(first, last, offset, beacon.rates, channel, size, beacon.framing.unit, ends_file, fades)

    def _note_record(self, record: Record) -> None:
        beacon, fades, ordinal, is_beacon = self._beacon, self._fades, record.ordinal, record.slot.is_beacon
        if is_beacon and record.rates:
            self._beacon_rates.append(record.rates)
        if (skipped := ordinal - self._due) > 0:
            fades.count, fades.packets = fades.count + (not self._is_fading), fades.packets + skipped
            for group in {place // (GROUP + beacon.parity) for place in (self._due, ordinal - 1)}:
                self._needs[group] += skipped + 1
            while len(self._needs) > 3:  # of the earlier groups, which are full, only the neediest matters
                del self._needs[min(sorted(self._needs)[:-2], key=self._needs.__getitem__)]
        self._is_fading, self._frames = is_beacon and skipped > 0, record.frames or self._frames
        self._due, self._good = max(self._due, ordinal + (not is_beacon)), self._good + (not is_beacon)
        fades.has_end = self._frames is not None
        # A stream without parity is cut into other packets than one with it, so nothing follows for that.
        if self._needs and beacon.parity and (skipped > 0 or is_beacon):
            fades.parity = max(map(self._parity_for, self._needs))

    def _parity_for(self, group: int) -> int:
        """A short group gets fewer rows. Until the length is known, the file is taken to end here."""
        packets = min(GROUP, max(1, (self._frames or self._due) - group * GROUP))
        enough = (p for p in range(101) if self._beacon._replace(parity=p).parity_rows(packets) > self._needs[group])
        return next(enough, 101 if self._frames else 100)
