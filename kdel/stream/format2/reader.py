"""Follows one stream of format 2 through the input: its packets, the gaps between them, and where it ends.

- `PacketReader` reads a stream once, from its start or from wherever the input joins it. It yields events, the objects
  of `kdel.stream.events` that report decoded packets (Records), gaps and the stream's End.
- `LinkDiagnosis` explains why packets were lost. A fade destroys a run of packets among good ones and calls for more
  parity, whereas noise throughout calls for packets with more redundancy.
- `copies` reads a capture, an input in which copies of a known stream may begin, end and repeat anywhere. It also keeps
  the packets that fail. The place of each in the stream is guessed from the good packets before and after it, and it is
  decoded jointly with the other failed copies that were given the same place. A wrong guess only costs time, since the
  result must pass the packet's checksum.

A stream is a signature (fixed bytes) followed by packets. A packet holds data, parity or a header, which describes the
stream and is repeated. Each packet begins with a sync word, by which it is found, and a label, which tells its length
and whether it is a header. Its codeword includes markers, bits known in advance from which the error rates can be
estimated. Each group of 100 data packets is followed by its parity packets. A file's stream ends with a closing header.
A live stream sends data as it arrives, and has neither parity nor a closing header.

Positions count bits of the input. A unit is what the channel deletes or inserts: a bit or a byte. In names, "frame"
means a data packet. A packet's slot is its place in the order of the stream, given as a data packet's number and a kind
(`row`). Its ordinal is the number of data and parity packets that are sent before it.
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
"""A gap is reported if more than this many units lie between the end of one decoded packet and the start of the next.
The limit is half a sync word instead if that is longer."""
_BATCH = 32
"""The most packets in one Records event."""
_LONGEST_RUN = 4 * HEADER_EVERY + GROUP
"""The most failed packets in a row that `copies` collects. It then guesses their places without waiting for a good
packet after them."""
_SUBSETS = 6
"""The most attempts at joint decoding, each with a different set of the earlier failed copies, when a new failed copy
of a packet arrives."""


class LinkDiagnosis:
    """The `events.Diagnosis` of format 2. It tracks a stream's fades and its measured error rates, in order to tell
    whether a loss was caused by a fade or by a channel that is too noisy throughout."""

    def __init__(self, header: Header) -> None:
        self._header, self._fades = header, Fades()
        self._unreadable, self._header_rates = deque[Unreadable](maxlen=15), deque[Rates](maxlen=15)
        """The latest 15 undecodable packets, and the error rates measured in the latest 15 decoded headers."""
        self._due = 0
        """The ordinal of the packet that should come next."""
        self._good = 0
        """The number of data and parity packets that were decoded."""
        self._frames: int | None = None
        """The number of data packets in the stream, once some packet has told it."""
        self._is_fading = False
        """Whether the latest decoded packet was a header that came directly after lost packets. If so, packets that are
        lost directly after that header count as part of the same fade."""
        self._needs = Counter[int]()
        """Maps the index of a group to the number of parity packets that its fades call for. Each fade that begins or
        ends in the group adds all its lost packets, plus one. The extra one allows for the fade touching one more
        packet if the file is sent again with other parity. Only the latest two groups with fades are kept, and the
        earlier one with the highest number."""

    def note(self, event: AnyRecord | Gap | Unreadable) -> None:
        if isinstance(event, Unreadable):
            self._unreadable.append(event)
        elif isinstance(event, Record):
            self._note_record(event)

    def loss(self, first: int, last: int | None, offset: int, size: int, ends_file: bool) -> Loss:
        """Returns the PacketsLost for the data packets from `first` to `last`, with the estimated error rates if there
        are any.

        The result includes the stream's fades only if they seem to be the cause: `last` is known, some data or parity
        packet was decoded, and there is no sign of noise throughout. One such sign is that the error rates measured in
        the headers are far above those for which the stream was encoded. The other is that at least three lost packets,
        and most of those in the fades, were still detected, with error rates not far above the stream's. See
        `events.Diagnosis.loss` for the arguments.
        """
        header, channel = self._header, typical(self._header_rates)
        unreadable = [each.channel for each in self._unreadable if each.frame >= first]
        # On a channel that is far worse than was assumed, only the headers, with their stronger code, give an estimate.
        is_far_worse = channel is not None and sum(channel) > 3 * sum(header.rates) + 0.005
        channel = channel if is_far_worse else typical(unreadable)
        # A channel that is slightly too noisy also leaves good packets between lost ones, as fades do. But then most of
        # the lost packets are still detected, and their error rates are only a little above the assumed ones.
        is_a_little_worse = channel is not None and sum(channel) < 2.5 * sum(header.rates) + 0.003
        is_noise = len(unreadable) >= 3 and is_a_little_worse and 2 * len(unreadable) > self._fades.packets
        fades = self._fades if last is not None and self._good and not (is_far_worse or is_noise) else None
        ends_file = ends_file and not header.live
        return PacketsLost(first, last, offset, header.rates, channel, size, header.framing.unit, ends_file, fades)

    def _note_record(self, record: Record) -> None:
        """Updates the counts and the advised parity with a decoded packet.

        If its ordinal shows that data or parity packets before it are missing, those count as a fade.
        """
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
        """Returns the least parity percentage that gives the group with the index `group` more parity packets than
        `_needs[group]`.

        The answer depends on the group's size, because a short last group gets fewer parity packets. While the file's
        length is unknown, the file is assumed to end at the current packet. If no percentage up to 100 suffices, the
        result is 101 if the length is known, and otherwise 100.
        """
        whole_groups, in_last_group = divmod(self._due, GROUP + self._header.parity)
        frames = self._frames or whole_groups * GROUP + in_last_group
        packets = min(GROUP, max(1, frames - group * GROUP))
        enough = (p for p in range(101) if self._header._replace(parity=p).parity_rows(packets) > self._needs[group])
        return next(enough, 101 if self._frames else 100)


class PacketReader:
    """Reads one stream of format 2, and yields its events.

    The argument `found` is a decoded header of the stream. It need not be the stream's first header, so packets are
    looked for from the position `at` on, which may lie before it.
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
        """The number of the data packet that is expected next."""
        self._fewest_frames = 0
        """A lower bound on the number of data packets in the stream, from the data packets so far."""
        self._frames: int | None = None
        """The number of data packets in the stream, as some packet has told it. None if no packet has, or if the data
        packets have gone on past that number."""
        self._latest = Slot(-1, DATA)
        """The slot of the latest packet."""

    def events(self) -> Generator[Event | None, None, None]:
        """Yields the stream's events, of which the last is an End, and None while it waits for input.

        The Begin event is not among them: the caller takes it from the attribute `begin`. The stream ends with its last
        packet, at a header of another stream, at a second copy of a file's first header, or at the end of the input.
        Once the number of data packets is known, the stream also ends when the input has gone past the position by
        which its remaining packets should have come.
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
        """Estimates the position at which the stream began, given `first`, the earliest of its packets that could be
        decoded.

        Returns that position, and the number of bits by which it may be off.
        """
        header, slot, length = self._header, first.record.slot, self._header.framing.length
        own = 8 * len(SIGNATURE) + (0 if slot == events.FIRST_HEADER else length(header.own_label.bits))
        later = first.record.ordinal * length(header.bits) + slot.frame // HEADER_EVERY * length(header.own_label.bits)
        slack = int(own * (0.25 + 5 * header.rates.insert) + later * (0.02 + 2 * header.rates.insert))
        return first.start - own - later, slack

    def _pass_on(self) -> Iterator[Event]:
        """Yields the packets in `_batch` as one Records event, if there are any, and empties `_batch`.

        The buffer may then drop the input before the last of these packets.
        """
        if batch := self._batch:
            self._batch = []
            yield batch_of(batch)
            self._buffer.release(batch[-1][1].start)

    def _gap(self) -> Gap:
        """Returns a Gap which says that undecodable input follows the data packet before `_due`, or follows the first
        header if `_due` is 0."""
        return Gap(Slot(self._due - 1, DATA) if self._due else events.FIRST_HEADER, Reason(Cause.UNREADABLE))

    def _follow(self, record: Record) -> None:
        """Updates the next expected data packet, the latest slot and the number of data packets from a decoded packet.

        A packet may tell the number of data packets in the stream. That number is discarded if the data packets show
        that there are more, since it may come from a shorter version of the file. A closing header with such a wrong
        number does not end the stream.
        """
        slot = record.slot
        if slot.row != DATA or slot > self._latest:
            self._due = slot.frames_before + (slot.row == DATA)
        if slot.row == DATA:
            self._fewest_frames = max(self._fewest_frames, record.frames or slot.frame + 2)
        self._frames = next((n for n in (record.frames, self._frames) if n and n >= self._fewest_frames), None)
        self._latest = slot if slot.row != CLOSING or self._frames else self._latest

    def _bits_to_come(self) -> int | None:
        """Returns a generous estimate of how many bits of the stream follow the latest decoded packet, or None if that
        is unknown.

        It is known only once a packet has told the number of data packets, and by then no data packets are left. The
        estimate is the length of the last group's remaining parity packets and of the closing header, plus 25% for
        insertions. It is 0 after the last packet of a live stream, or after the closing header.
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
        """Returns whether the input has ended inside the failed packet `result`, which makes its estimated error rates
        misleading."""
        length = min(label.bits for label in result.candidate.labels) * (1 - 2 * self._header.rates.delete)
        return self._buffer.is_closed and self._buffer.end < result.candidate.label_at + length


def copies(
    buffer: BitBuffer, header: Header, store: RecordStore, options: ReadOptions
) -> Generator[Event | None, None, None]:
    """Yields the packets in a capture of the stream that `header` describes, each as a Records event.

    A data or parity packet that cannot be decoded, and that `store` lacks, is added to the failed copies in `store`. It
    is decoded jointly with the earlier failed copies of the same packet, and yielded if that succeeds. The function
    also yields Searched events to report progress, and None while it waits for input. Raises DecodeError at a header of
    another stream.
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
    """Returns whether the failed candidate `result` is probably a packet of this stream, and is not yet in `run`.

    `run` holds the failed packets since the latest good one. The candidate must have the framing (the kind of sync
    word) of `header`. It must also look like a packet in one of two ways. Either its markers fit well enough to give an
    estimate of the error rates, or its sync word was seen and it has only one plausible label. Finally, since the
    scanner may report the same packet twice, the candidate must begin more than a sync word's length after the start of
    the last one in `run`.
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
    """Stores each packet of `run`, decodes it jointly with its earlier failed copies, and yields the packets that
    succeed.

    `run` holds consecutive failed packets. `before` and `after` are the good packets on its two sides, or None. Each
    failed packet's ordinal is guessed by counting on from `before`, and by counting back from `after`. If the capture
    jumps to another part of the stream inside the run, the two guesses differ and each is right for a part of the run,
    so both are tried. With neither good packet, nothing is stored. Headers are skipped, and so are packets that `store`
    already has in decoded form.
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
    """Returns an estimate of the ordinal of each of the `results`, minus the ordinal of the first.

    Any input between the end of one result and the start of the next is assumed to consist of data or parity packets of
    the stream's largest size. If either of two neighbours is None, both get the same number.
    """
    framing, stretch = header.framing, 1 + header.rates.insert - header.rates.delete

    def step(first: Received | FailedPacket | None, second: Received | FailedPacket | None) -> int:
        """Estimates how many data and parity packets were sent from `first` up to but excluding `second`. Returns 0 if
        either is None."""
        if first is None or second is None:
            return 0
        label = first.label if isinstance(first, Received) else first.candidate.labels[0]
        gap = (second.start - first.start) / stretch - framing.length(label.bits)
        return (not label.is_header) + max(0, round(gap / framing.length(header.bits)))

    return list(accumulate((step(*pair) for pair in pairwise(results)), initial=0))


def _from_copies(kept: Sequence[FailedPacket], header: Header, count_edits: bool) -> Received | None:
    """Decodes the failed copies in `kept` jointly, and returns the packet, or None if that fails.

    The first copy is the newest. An older copy is ignored if it is identical to the newest, or if its plausible labels
    do not include the newest one's likeliest label. The newest is tried with all the remaining copies, and then with
    smaller subsets of them, in case some are of another packet. At most _SUBSETS attempts are made.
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
