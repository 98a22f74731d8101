"""Follows one stream of format 2 through the input: its packets, the gaps between them, and where it ends.

Says why packets are lost. A fade takes a run of them and calls for parity, and noise calls for stronger packets.

Reads a stream's packets from a capture that may begin, end and repeat anywhere.

A packet that fails is kept too. Its place in the stream is guessed from the good packets on its two sides, and it is
decoded together with the failed copies that were given the same place. A wrong guess only costs time, since the tag
judges the result.
"""

from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import accumulate, combinations, islice, pairwise

from kdel.rates import Rates, typical
from kdel.stream import events
from kdel.stream.buffer import BitBuffer
from kdel.stream.events import (
    CLOSING,
    DATA,
    GROUP,
    AnyRecord,
    Begin,
    End,
    Event,
    Found,
    Gap,
    ReadOptions,
    Records,
    Searched,
    Slot,
    Unreadable,
)
from kdel.stream.format2.framing import SIGNATURE
from kdel.stream.format2.header import HEADER_EVERY, Header, read_header
from kdel.stream.format2.packets import FailedPacket, Received, Record, batch_of, open_together, record_of
from kdel.stream.format2.scanner import Scanner
from kdel.stream.losses import Cause, Fades, Loss, MixedCopies, PacketsLost, Reason
from kdel.stream.store import RecordStore


class LinkDiagnosis:
    def __init__(self, header: Header) -> None:
        self._header, self._fades = header, Fades()
        self._unreadable, self._header_rates = deque[Unreadable](maxlen=15), deque[Rates](maxlen=15)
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
        header, channel = self._header, typical(self._header_rates)
        unreadable = [each.channel for each in self._unreadable if each.frame >= first]
        # On a channel that is far worse than was assumed, the data packets show nothing, and only the beacons can tell.
        is_far_worse = channel is not None and sum(channel) > 3 * sum(header.rates) + 0.005
        channel = channel if is_far_worse else typical(unreadable)
        # On a link that is a little too noisy some packets are good too, but many fail that are only a little worse.
        is_a_little_worse = channel is not None and sum(channel) < 2.5 * sum(header.rates) + 0.003
        is_noise = len(unreadable) >= 3 and is_a_little_worse and 2 * len(unreadable) > self._fades.packets
        fades = self._fades if last is not None and self._good and not (is_far_worse or is_noise) else None
        ends_file = ends_file and not header.live
        return PacketsLost(first, last, offset, header.rates, channel, size, header.framing.unit, ends_file, fades)

    def _note_record(self, record: Record) -> None:
        header, fades, ordinal, is_header = self._header, self._fades, record.ordinal, record.slot.is_header
        if is_header and record.rates:
            self._header_rates.append(record.rates)
        if (skipped := ordinal - self._due) > 0:
            fades.count, fades.packets = fades.count + (not self._is_fading), fades.packets + skipped
            for group in {place // (GROUP + header.parity) for place in (self._due, ordinal - 1)}:
                self._needs[group] += skipped + 1
            while len(self._needs) > 3:  # of the earlier groups, which are full, only the neediest matters
                del self._needs[min(sorted(self._needs)[:-2], key=self._needs.__getitem__)]
        self._is_fading, self._frames = is_header and skipped > 0, record.frames or self._frames
        self._due, self._good = max(self._due, ordinal + (not is_header)), self._good + (not is_header)
        fades.has_end = self._frames is not None
        # A stream without parity is cut into other packets than one with it, so nothing follows for that.
        if self._needs and header.parity and (skipped > 0 or is_header):
            fades.parity = max(map(self._parity_for, self._needs))

    def _parity_for(self, group: int) -> int:
        """A short group gets fewer rows. Until the length is known, the file is taken to end here."""
        packets = min(GROUP, max(1, (self._frames or self._due) - group * GROUP))
        enough = (p for p in range(101) if self._header._replace(parity=p).parity_rows(packets) > self._needs[group])
        return next(enough, 101 if self._frames else 100)


_SLACK = 64
"""The units by which the end of a packet and the start of the next may seem to differ."""
_BATCH = 32


class PacketReader:
    """Reads the stream of which a beacon was `found`. Its first packets may lie anywhere from the position `at` on."""

    def __init__(self, buffer: BitBuffer, found: Received, at: int, options: ReadOptions) -> None:
        self._buffer, self._at, self._options, self.position = buffer, at, options, found.start
        self._header = header = read_header(found.packet, found.framing)
        recipe, first_hash = header._replace(number=0, closing=False), None if header.live else header.stream
        self.begin = Begin(header.settings, recipe, buffer.bit_order, LinkDiagnosis(header), header.parity, first_hash)
        self._batch = list[tuple[Record, Received]]()
        self._due, self._data_seen = header.number, 0
        """The data packet that the sender will send next, and how many there are at least."""
        self._frames: int | None = None
        self._latest = Slot(-1, DATA)

    def events(self) -> Generator[Event | None, None, None]:
        buffer, header = self._buffer, self._header
        read_to, has_begun = max(self._at, buffer.floor), False
        scanner = Scanner(buffer, read_to, header, self._options)
        slack = max(_SLACK * header.framing.unit, header.framing.sync_bits // 2)
        is_followed = False
        with closing(
            scanner.results(self.position if self.position - read_to <= 8 * len(SIGNATURE) else None)
        ) as results:
            for result in results:
                if not isinstance(result, Received) or len(self._batch) == _BATCH:
                    yield from self._pass_on()
                if result is None:
                    yield None
                    continue
                if (to_come := self._bits_to_come()) is not None and result.start > read_to + to_come + slack:
                    break
                if isinstance(result, FailedPacket) and result.channel and not self._is_cut_off(result):
                    yield events.Unreadable(self._due, result.channel)
                if not (isinstance(result, Received) and (record := record_of(result, header))):
                    continue
                # A second header begins the same file again. A live stream's name is random, so there it is a repeat.
                if not record.header.is_like(header) or (
                    record.slot == events.FIRST_HEADER and has_begun and not header.live
                ):
                    if is_followed := result.start > self.position:
                        break
                    continue  # it is of a stream that was passed over, and to go back for it could go on for ever
                if has_begun and result.start > read_to + slack:
                    yield from (*self._pass_on(), self._gap())
                has_begun, read_to = True, result.stop
                self._follow(record)
                self._batch.append((record, result))
                scanner.accept(result, self._due)
                if self._bits_to_come() == 0:
                    break
        yield from self._pass_on()
        read_to = read_to if has_begun else max(read_to, self.position + header.framing.sync_bits)
        if (to_come := self._bits_to_come()) is None:
            yield End(read_to) if is_followed else End(read_to, remains=buffer.end)
        else:
            yield from [self._gap()] * bool(to_come)
            yield End(read_to, read_to + to_come, 2 * _SLACK)

    def start_before(self, first: Found[Record]) -> tuple[int, int]:
        """Returns where the stream began, judging by the first packet that was read, and the slack of that estimate."""
        header, slot, length = self._header, first.record.slot, self._header.framing.length
        own = 8 * len(SIGNATURE) + (0 if slot == events.FIRST_HEADER else length(header.own_label.bits))
        later = first.record.ordinal * length(header.bits) + slot.frame // HEADER_EVERY * length(header.own_label.bits)
        return first.start - own - later, int(
            own * (0.25 + 5 * header.rates.insert) + later * (0.02 + 2 * header.rates.insert)
        )

    def _pass_on(self) -> Iterator[Event]:
        if batch := self._batch:
            self._batch = []
            yield batch_of(batch)
            self._buffer.release(batch[-1][1].start)

    def _gap(self) -> Gap:
        return Gap(Slot(self._due - 1, DATA) if self._due else events.FIRST_HEADER, Reason(Cause.UNREADABLE))

    def _follow(self, record: Record) -> None:
        """Notes where the sender has come to. A claim about the end is dropped if the data goes on past it."""
        slot = record.slot
        if slot.row != DATA or slot > self._latest:
            self._due = slot.frames_before + (slot.row == DATA)
        if slot.row == DATA:
            self._data_seen = max(self._data_seen, record.frames or slot.frame + 2)
        self._frames = next((n for n in (record.frames, self._frames) if n and n >= self._data_seen), None)
        self._latest = slot if slot.row != CLOSING or self._frames else self._latest

    def _bits_to_come(self) -> int | None:
        """Returns the most that the last parity and the closing beacon can still take, or None until the data ends."""
        header, length, latest = self._header, self._header.framing.length, self._latest
        if self._frames is None:
            return None
        if header.live or latest == Slot(self._frames - 1, CLOSING):
            return 0
        rows = header.parity_rows((self._frames - 1) % GROUP + 1) - (latest.row - DATA) * latest.is_parity
        return (max(0, rows) * length(header.bits) + length(header.own_label.bits)) * 5 // 4

    def _is_cut_off(self, result: FailedPacket) -> bool:
        """Returns whether the input ends inside a packet, whose apparent error rates would then only mislead."""
        length = min(label.bits for label in result.cut.labels) * (1 - 2 * self._header.rates.delete)
        return self._buffer.is_closed and self._buffer.end < result.cut.label_at + length


_LONGEST_RUN = 4 * HEADER_EVERY + GROUP
"""So many failed packets may wait for a good one after them."""
_SUBSETS = 6
"""So many sets of copies are tried for a packet each time that it gets another."""


def copies(
    buffer: BitBuffer, header: Header, store: RecordStore, options: ReadOptions
) -> Generator[Event | None, None, None]:
    """Yields each packet that can be decoded, alone or together with the failed copies in the store."""
    scanner, before, run = Scanner(buffer, 0, header, options), None, list[FailedPacket]()
    for result in scanner.results():
        if isinstance(result, Received) and (record := record_of(result, header)):
            if not record.header.is_like(header):
                raise MixedCopies().error()
            scanner.accept(result, record.slot.frame)
            yield batch_of([(record, result)])
            yield from _add_up(run, before, result, header, store, options)
            buffer.release(result.start)
            before, run = result, []
        elif isinstance(result, FailedPacket) and _is_a_copy(result, header, run):
            run.append(result)
            if len(run) == _LONGEST_RUN:
                yield from _add_up(run, before, None, header, store, options)
                before, run = None, []
        elif result is None or isinstance(result, Searched):
            yield result
    yield from _add_up(run, before, None, header, store, options)


def _is_a_copy(result: FailedPacket, header: Header, run: Sequence[FailedPacket]) -> bool:
    """A copy must show by its markers, or by its sync word and a clear label. It may be reported twice."""
    cut, is_new = result.cut, not run or result.start > run[-1].start + header.framing.sync_bits
    is_packet = result.channel is not None or (cut.has_sync and len(cut.labels) == 1)
    return is_packet and result.framing == header.framing and is_new


def _add_up(
    run: Sequence[FailedPacket],
    before: Received | None,
    after: Received | None,
    header: Header,
    store: RecordStore,
    options: ReadOptions,
) -> Iterator[Records]:
    """Counts on from the packet before the run, and back from the one after it.

    If the capture is spliced inside the run, the two counts disagree, and each is right for a part.
    """
    first, *places, last = _places([before, *run, after], header)
    anchors = ((record_of(anchor, header), place) for anchor, place in ((before, first), (after, last)) if anchor)
    origins = {record.ordinal - place for record, place in anchors if record}
    for failed, place in zip(run, places, strict=True):
        for ordinal in () if failed.cut.labels[0].is_header else sorted(origin + place for origin in origins):
            group, index = divmod(ordinal, GROUP + header.parity)
            slot = Slot(group * GROUP + min(index, GROUP - 1), DATA + max(0, index - GROUP + 1))
            if ordinal >= 0 and not store.has(slot):
                kept = store.add_failed(ordinal, failed._replace(cut=failed.cut._replace(near=slot.frame)))
                if (received := _from_copies(kept, header, options.count_edits)) and (
                    record := record_of(received, header)
                ):
                    yield batch_of([(record, received)])


def _places(results: Sequence[Received | FailedPacket | None], header: Header) -> list[int]:
    """Returns how many data and parity packets were sent from the first up to each. Gaps count as full packets."""
    framing, stretch = header.framing, 1 + header.rates.insert - header.rates.delete

    def step(first: Received | FailedPacket | None, second: Received | FailedPacket | None) -> int:
        if first is None or second is None:
            return 0
        label = first.label if isinstance(first, Received) else first.cut.labels[0]
        gap = (second.start - first.start) / stretch - framing.length(label.bits)
        return (not label.is_header) + max(0, round(gap / framing.length(header.bits)))

    return list(accumulate((step(*pair) for pair in pairwise(results)), initial=0))


def _from_copies(kept: Sequence[FailedPacket], header: Header, count_edits: bool) -> Received | None:
    """Tries the newest copy with all the others, and then with fewer, in case some are of another packet."""
    newest, *others = kept
    others = [each for each in others if newest.cut.labels[0] in each.cut.labels and each.cut.got != newest.cut.got]
    subsets = (subset for size in range(len(others), 0, -1) for subset in combinations(others, size))
    opened = (open_together(header, [newest, *subset], count_edits) for subset in islice(subsets, _SUBSETS))
    return next(filter(None, opened), None)
