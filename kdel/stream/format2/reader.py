"""Follows one stream of format 2 through the input: its packets, the gaps between them, and where it ends.

- `PacketReader` reads a stream once, from its start or from wherever the input joins it.
- `LinkDiagnosis` explains why packets were lost. A fade destroys a run of packets and calls for more parity, whereas
  noise throughout calls for stronger packets.
- `copies` reads a capture in which copies of a known stream may begin, end and repeat anywhere. It also keeps the
  packets that fail. The position of each in the stream is guessed from the good packets before and after it, and it is
  decoded jointly with the other failed copies that were given the same position. A wrong guess only costs time, since
  the result must pass its tag (checksum).

Positions count bits of the input. A packet's ordinal is the number of data and parity packets that are sent before it.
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
from kdel.stream.format2.packets import FailedPacket, Received, Record, batch_of, decode_together, record_of
from kdel.stream.format2.scanner import Scanner
from kdel.stream.losses import Cause, Fades, Loss, MixedCopies, PacketsLost, Reason
from kdel.stream.store import RecordStore

_SLACK = 64
"""The number of units by which the measured end of a packet and the start of the next may differ without a gap."""
_BATCH = 32
"""The most packets in one Records event."""
_LONGEST_RUN = 4 * HEADER_EVERY + GROUP
"""The most failed packets in a row that `copies` holds while it waits for a good packet after them."""
_SUBSETS = 6
"""The most sets of failed copies that are decoded jointly each time that another copy of a packet arrives."""


class LinkDiagnosis:
    """The `Diagnosis` of format 2. It tracks the fades and the error rates, in order to tell which of them caused a
    loss."""

    def __init__(self, header: Header) -> None:
        self._header, self._fades = header, Fades()
        self._unreadable, self._header_rates = deque[Unreadable](maxlen=15), deque[Rates](maxlen=15)
        """The latest undecodable packets, and the error rates measured in the latest headers."""
        self._due = 0
        """The ordinal of the packet that should come next."""
        self._good = 0
        """The number of data and parity packets that were decoded."""
        self._frames: int | None = None
        """The number of data packets in the stream, once some packet has told it."""
        self._is_fading = False
        """Whether the latest packet was a header just after lost packets. A loss right after it is the same fade."""
        self._needs = Counter[int]()
        """By group, the number of parity packets needed to cover its fades. Each fade counts one packet more than it
        destroyed, because in a stream with other parity it may touch one more."""

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        if isinstance(event, Unreadable):
            self._unreadable.append(event)
        elif isinstance(event, Record):
            self._note_record(event)

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> Loss:
        """Returns the PacketsLost for these packets, with the estimated error rates, and the fades if those are the
        cause.

        See `events.Diagnosis.loss` for the arguments.
        """
        header, channel = self._header, typical(self._header_rates)
        unreadable = [each.channel for each in self._unreadable if each.frame >= first]
        # On a channel that is far worse than was assumed, only the headers, with their stronger code, give an estimate.
        is_far_worse = channel is not None and sum(channel) > 3 * sum(header.rates) + 0.005
        channel = channel if is_far_worse else typical(unreadable)
        # A channel that is slightly too noisy also leaves good packets between lost ones. It differs from fades in that
        # most of the lost packets are detected, and have error rates only a little above the assumed ones.
        is_a_little_worse = channel is not None and sum(channel) < 2.5 * sum(header.rates) + 0.003
        is_noise = len(unreadable) >= 3 and is_a_little_worse and 2 * len(unreadable) > self._fades.packets
        fades = self._fades if last is not None and self._good and not (is_far_worse or is_noise) else None
        ends_file = ends_file and not header.live
        return PacketsLost(first, last, offset, header.rates, channel, size, header.framing.unit, ends_file, fades)

    def _note_record(self, record: Record) -> None:
        """Updates the fades with a decoded packet. Any packets that were skipped before it count as a fade."""
        header, fades, ordinal, is_header = self._header, self._fades, record.ordinal, record.slot.is_header
        if is_header and record.rates:
            self._header_rates.append(record.rates)
        if (skipped := ordinal - self._due) > 0:
            if not self._is_fading:
                fades.count += 1
            fades.packets += skipped
            for group in {each // (GROUP + header.parity) for each in (self._due, ordinal - 1)}:
                self._needs[group] += skipped + 1
            while len(self._needs) > 3:  # of the earlier groups, all full, only the one with the greatest need matters
                del self._needs[min(sorted(self._needs)[:-2], key=self._needs.__getitem__)]
        self._is_fading = is_header and skipped > 0
        self._frames = record.frames or self._frames
        self._due = max(self._due, ordinal if is_header else ordinal + 1)
        if not is_header:
            self._good += 1
        fades.has_end = self._frames is not None
        # Adding parity to a stream that has none changes its packet size, so no percentage can be advised for it.
        if self._needs and header.parity and (skipped > 0 or is_header):
            fades.parity = max(map(self._parity_for, self._needs))

    def _parity_for(self, group: int) -> int:
        """Returns the least parity percentage that would have covered the fades in the `group` with this index.

        A short last group gets fewer parity packets, and while the file's length is unknown, the file is assumed to end
        at the current packet. If no percentage suffices, the result is 101, or 100 while the length is unknown.
        """
        packets = min(GROUP, max(1, (self._frames or self._due) - group * GROUP))
        enough = (p for p in range(101) if self._header._replace(parity=p).parity_rows(packets) > self._needs[group])
        return next(enough, 101 if self._frames else 100)


class PacketReader:
    """Reads the stream of format 2 that the header packet `found` describes, and yields its events.

    That header need not be the stream's first, so packets are looked for from the earlier position `at` on.
    """

    def __init__(self, buffer: BitBuffer, found: Received, at: int, options: ReadOptions) -> None:
        self._buffer, self._at, self._options = buffer, at, options
        self.position = found.start
        """The position of the header by which the stream was detected."""
        self._header = header = read_header(found.packet, found.framing)
        recipe = header._replace(number=0, closing=False)
        first_hash = None if header.live else header.stream
        self.begin = Begin(header.settings, recipe, buffer.bit_order, LinkDiagnosis(header), header.parity, first_hash)
        self._batch = list[tuple[Record, Received]]()
        """The decoded packets that have not been yielded yet."""
        self._due = header.number
        """The number of the data packet that the sender will send next."""
        self._fewest_frames = 0
        """A lower bound on the number of data packets in the stream, from the data packets so far."""
        self._frames: int | None = None
        """The number of data packets in the stream, if some packet has claimed it and the data has not refuted it."""
        self._latest = Slot(-1, DATA)
        """The slot of the latest packet."""

    def events(self) -> Generator[Event | None, None, None]:
        """Yields the stream's events after `begin`, of which the last is an End, and None while it waits for input.

        The stream ends with its last packet, at a header of another stream, or at the end of the input. Once the length
        of the data is known, it also ends when the input has gone past the position by which all its packets must have
        come.
        """
        buffer, header = self._buffer, self._header
        read_to, has_begun = max(self._at, buffer.floor), False
        scanner = Scanner(buffer, read_to, header, self._options)
        slack = max(_SLACK * header.framing.unit, header.framing.sync_bits // 2)
        is_followed = False  # whether the header of another stream has ended this one
        # If at most the signature lies before the detected header, that header is the first packet.
        expected = self.position if self.position - read_to <= 8 * len(SIGNATURE) else None
        with closing(scanner.results(expected)) as results:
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
                # A different header begins another stream, and so does a second copy of a file's first header. A live
                # stream has a random name, so a second copy of its first header can only be a repeated packet.
                if not record.header.is_like(header) or (
                    record.slot == events.FIRST_HEADER and has_begun and not header.live
                ):
                    if is_followed := result.start > self.position:
                        break
                    continue  # the detector has passed over that stream, and going back for it could loop for ever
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
            yield End(read_to) if is_followed else End(read_to, remains_end=buffer.end)
        else:
            if to_come:
                yield self._gap()
            yield End(read_to, read_to + to_come, 2 * _SLACK)

    def start_before(self, first: Found[Record]) -> tuple[int, int]:
        """Estimates where the stream began, given the `first` packet that could be read.

        Returns that position, and the number of bits by which it may be off.
        """
        header, slot, length = self._header, first.record.slot, self._header.framing.length
        own = 8 * len(SIGNATURE) + (0 if slot == events.FIRST_HEADER else length(header.own_label.bits))
        later = first.record.ordinal * length(header.bits) + slot.frame // HEADER_EVERY * length(header.own_label.bits)
        slack = int(own * (0.25 + 5 * header.rates.insert) + later * (0.02 + 2 * header.rates.insert))
        return first.start - own - later, slack

    def _pass_on(self) -> Iterator[Event]:
        """Yields the packets collected so far as one Records event, if there are any, and releases the bits before the
        last."""
        if batch := self._batch:
            self._batch = []
            yield batch_of(batch)
            self._buffer.release(batch[-1][1].start)

    def _gap(self) -> Gap:
        """Returns a Gap that says that undecodable input follows the latest data packet, or the first header."""
        return Gap(Slot(self._due - 1, DATA) if self._due else events.FIRST_HEADER, Reason(Cause.UNREADABLE))

    def _follow(self, record: Record) -> None:
        """Updates the next expected packet and the stream's length from a decoded packet.

        A claim about the length is dropped if the data packets go on past it, and a closing header that makes such a
        claim is not taken as the end.
        """
        slot = record.slot
        if slot.row != DATA or slot > self._latest:
            self._due = slot.frames_before + (slot.row == DATA)
        if slot.row == DATA:
            self._fewest_frames = max(self._fewest_frames, record.frames or slot.frame + 2)
        self._frames = next((n for n in (record.frames, self._frames) if n and n >= self._fewest_frames), None)
        self._latest = slot if slot.row != CLOSING or self._frames else self._latest

    def _bits_to_come(self) -> int | None:
        """Returns the most bits that the remaining parity packets and the closing header can take, with a quarter to
        spare.

        The result is 0 if the stream is complete, and None while the end of its data is unknown.
        """
        header, length, latest = self._header, self._header.framing.length, self._latest
        if self._frames is None:
            return None
        if header.live or latest == Slot(self._frames - 1, CLOSING):
            return 0
        rows = header.parity_rows((self._frames - 1) % GROUP + 1)
        if latest.is_parity:
            rows -= latest.row - DATA
        return (max(0, rows) * length(header.bits) + length(header.own_label.bits)) * 5 // 4

    def _is_cut_off(self, result: FailedPacket) -> bool:
        """Returns whether the input ends inside this failed packet, in which case its estimated error rates are
        misleading."""
        length = min(label.bits for label in result.candidate.labels) * (1 - 2 * self._header.rates.delete)
        return self._buffer.is_closed and self._buffer.end < result.candidate.label_at + length


def copies(
    buffer: BitBuffer, header: Header, store: RecordStore, options: ReadOptions
) -> Generator[Event | None, None, None]:
    """Yields the packets in a capture of the stream that `header` describes, each as a Records event.

    A packet that fails is added to `store`, and is decoded jointly with the failed copies of it that are there. Also
    yields Searched events, and None while it waits for input. Raises DecodeError at a header of another stream.
    """
    scanner, before, run = Scanner(buffer, 0, header, options), None, list[FailedPacket]()
    for result in scanner.results():
        if isinstance(result, Received) and (record := record_of(result, header)):
            if not record.header.is_like(header):
                raise MixedCopies().error()
            scanner.accept(result, record.slot.frame)
            yield batch_of([(record, result)])
            yield from _combine_failed(run, before, result, header, store, options)
            buffer.release(result.start)
            before, run = result, []
        elif isinstance(result, FailedPacket) and _is_a_copy(result, header, run):
            run.append(result)
            if len(run) == _LONGEST_RUN:
                yield from _combine_failed(run, before, None, header, store, options)
                before, run = None, []
        elif result is None or isinstance(result, Searched):
            yield result
    yield from _combine_failed(run, before, None, header, store, options)


def _is_a_copy(result: FailedPacket, header: Header, run: Sequence[FailedPacket]) -> bool:
    """Returns whether a failed candidate is probably a packet of this stream, and is not yet in `run`.

    It counts as a packet if its markers fit, or if it has a sync word and an unambiguous label. The scanner may report
    the same packet twice, so the candidate must begin clearly after the last one in `run`.
    """
    candidate, is_new = result.candidate, not run or result.start > run[-1].start + header.framing.sync_bits
    is_packet = result.channel is not None or (candidate.has_sync and len(candidate.labels) == 1)
    return is_packet and result.framing == header.framing and is_new


def _combine_failed(
    run: Sequence[FailedPacket],
    before: Received | None,
    after: Received | None,
    header: Header,
    store: RecordStore,
    options: ReadOptions,
) -> Iterator[Records]:
    """Stores each failed packet of `run`, decodes it jointly with its earlier copies, and yields the packets that
    succeed.

    `before` and `after` are the good packets on the two sides of the run, or None. Each failed packet's ordinal is
    guessed twice, by counting on from `before` and by counting back from `after`. If the capture has a jump inside the
    run, the two guesses differ and each is right for a part of the run, so both are tried. Headers are skipped, and so
    are packets that the store already has.
    """
    first, *offsets, last = _relative_ordinals([before, *run, after], header)
    anchors = ((record_of(anchor, header), offset) for anchor, offset in ((before, first), (after, last)) if anchor)
    origins = {record.ordinal - offset for record, offset in anchors if record}
    for failed, offset in zip(run, offsets, strict=True):
        for ordinal in () if failed.candidate.labels[0].is_header else sorted(origin + offset for origin in origins):
            group, index = divmod(ordinal, GROUP + header.parity)
            slot = Slot(group * GROUP + min(index, GROUP - 1), DATA + max(0, index - GROUP + 1))
            if ordinal >= 0 and not store.has(slot):
                kept = store.add_failed(
                    ordinal, failed._replace(candidate=failed.candidate._replace(near_number=slot.frame))
                )
                if (received := _from_copies(kept, header, options.count_edits)) and (
                    record := record_of(received, header)
                ):
                    yield batch_of([(record, received)])


def _relative_ordinals(results: Sequence[Received | FailedPacket | None], header: Header) -> list[int]:
    """Returns for each of the `results` how many data and parity packets were sent from the first result up to it.

    The input between two results is assumed to consist of full packets. A step from or to a None counts as 0.
    """
    framing, stretch = header.framing, 1 + header.rates.insert - header.rates.delete

    def step(first: Received | FailedPacket | None, second: Received | FailedPacket | None) -> int:
        """Returns the number of data and parity packets that were sent from `first` up to but excluding `second`."""
        if first is None or second is None:
            return 0
        label = first.label if isinstance(first, Received) else first.candidate.labels[0]
        gap = (second.start - first.start) / stretch - framing.length(label.bits)
        return (not label.is_header) + max(0, round(gap / framing.length(header.bits)))

    return list(accumulate((step(*pair) for pair in pairwise(results)), initial=0))


def _from_copies(kept: Sequence[FailedPacket], header: Header, count_edits: bool) -> Received | None:
    """Decodes the failed copies `kept` jointly, and returns the packet or None.

    The first copy is the newest. It is tried with all the others, and then with fewer, in case some are of another
    packet.
    """
    newest, *others = kept
    others = [
        each
        for each in others
        if newest.candidate.labels[0] in each.candidate.labels and each.candidate.units != newest.candidate.units
    ]
    subsets = (subset for size in range(len(others), 0, -1) for subset in combinations(others, size))
    decoded = (decode_together(header, [newest, *subset], count_edits) for subset in islice(subsets, _SUBSETS))
    return next(filter(None, decoded), None)
