"""Frame synchronisation: finds what may be packets by their sync words, and has them decoded.

The search runs ahead of the decoding, so that packets can be decoded in batches and on several cores.
"""

from collections.abc import Generator, Iterator
from functools import partial
from operator import ne

from kdel import native
from kdel.io.workers import Tasks
from kdel.stream.buffer import LOOK_BACK, Allowance, BitBuffer
from kdel.stream.events import ReadOptions, Searched
from kdel.stream.format2.framing import FRAMINGS, OVERLAP, SIZES, Framing, Label, first_sync
from kdel.stream.format2.header import Header
from kdel.stream.format2.packets import Cut, FailedPacket, Received, labels_at, longest, open_cuts

_BATCH_BITS = 1 << 19
_STRIDE = 1 << 17
"""The bits that are searched at a time."""
_RESERVE = 1 << 20
_FAR = 1 << 14
_LEAST_NOISE = 24
"""So many changing bytes may be a packet, and are no idle line. The shortest packet has about twice as many."""

Result = Received | FailedPacket | Searched


def headers(buffer: BitBuffer, start: int, stop: int) -> Iterator[Received | FailedPacket]:
    """Yields the result for each sync word between two positions that seems to begin a beacon."""
    allowance = Allowance(start, _RESERVE)
    while found := first_sync(buffer, start, stop):
        at, framing = found
        if labels := labels_at(buffer, framing, at, None):
            buffer.reaches(at + longest(framing, labels, framing.worst))
            yield from open_cuts(None, False, [_cut(buffer, None, at, framing, labels)])
        start = allowance.charge(at, _price(labels))


def _price(labels: tuple[Label, ...]) -> int:
    """Returns what a try costs. Whatever false sync words the input holds, at most three times its length is tried."""
    return max([512, *(label.bits for label in labels)]) // 3


def _cut(buffer: BitBuffer, header: Header | None, at: int, framing: Framing, labels: tuple[Label, ...]) -> Cut:
    """Returns what has arrived of the packet whose label begins at this position."""
    stop = at + longest(framing, labels, header.rates if header and header.framing == framing else framing.worst)
    got, confidence = framing.units(buffer.peek(at, stop)), buffer.confidence(at, stop) if framing.unit == 1 else b""
    return Cut(framing, labels, at, got, 0, buffer.end < stop and not buffer.is_closed, True, confidence)


class Scanner:
    """Scans for the packets of the stream that has this beacon, and for the beacons of any other."""

    def __init__(self, buffer: BitBuffer, position: int, header: Header, options: ReadOptions) -> None:
        self._buffer, self._header, self._near = buffer, header, header.number
        self._open = partial(open_cuts, header, options.count_edits)
        self._tasks = Tasks(self._open, options.jobs, native.COMPILED)
        self._cuts = list[Cut]()
        self._read_to = self._predicted_at = position

    def accept(self, packet: Received, next_number: int) -> None:
        """Declares that the latest result is the stream's own packet, and which number is due after it."""
        self._read_to, self._near = packet.stop, next_number

    def results(self, expected: int | None = None) -> Generator[Result | None, None, None]:
        """Yields the results in the order of the input, but for those inside a packet that was accepted.

        The first sync word may be `expected` at some position.
        """
        buffer, position = self._buffer, self._read_to
        allowance = Allowance(position, _RESERVE)
        with self._tasks:
            while True:
                position = max(position, buffer.floor)
                found = yield from self._draining(buffer.attempt(partial(self._next_sync, position, expected)))
                if found is None:
                    stop = buffer.clamp(position + _STRIDE)
                    yield from self._decode(all_of_them=True)
                    yield from self._deliver(Searched(stop - FRAMINGS[0].sync_bits))
                    if stop < position + _STRIDE:
                        return
                    position, expected = stop - OVERLAP, None
                    continue
                at, framing, labels = found
                position, expected = allowance.charge(at, _price(labels)), None
                if labels:
                    expected = at + framing.label_bits + labels[0].bits
                    yield from self._take_packet(at, framing, labels, expected)

    def _draining(
        self, waiting: Generator[None, None, "_Sync | None"]
    ) -> Generator[Result | None, None, "_Sync | None"]:
        """Runs a step that may wait. Before each wait, the packets that were cut so far are decoded."""
        while True:
            try:
                next(waiting)
            except StopIteration as finished:
                return finished.value  # type: ignore[no-any-return]
            end = self._buffer.end
            yield from self._decode_before_waiting()
            if end == self._buffer.end:
                yield None

    def _take_packet(
        self, at: int, framing: Framing, labels: tuple[Label, ...], expected: int
    ) -> Iterator[Result | None]:
        """Queues a packet once it must have arrived whole. It may be shorter, and nothing may follow for a long time.

        So it is also tried early: for being intact once its usual length has arrived, and in full at each pause.
        """
        buffer, is_tried = self._buffer, False
        rates = self._header.rates if framing == self._header.framing else framing.worst
        while buffer.end < at + longest(framing, labels, rates) and not buffer.is_closed:
            end = buffer.end
            is_urgent = yield from self._decode_before_waiting()
            is_likely = buffer.is_paused and buffer.end >= at + (expected - at) * 2 // 3
            if is_likely or (is_urgent and not is_tried and buffer.end >= expected):
                is_tried, [result] = True, self._open([self._cut(at, framing, labels)], only_intact=not is_likely)
                if isinstance(result, Received):
                    yield from self._deliver(result)
                    return
            if end == buffer.end:
                yield None
        self._cuts.append(self._cut(at, framing, labels))
        if sum(each.labels[0].bits for each in self._cuts) >= _BATCH_BITS:
            yield from self._decode(all_of_them=False)

    def _cut(self, at: int, framing: Framing, labels: tuple[Label, ...]) -> Cut:
        return _cut(self._buffer, self._header, at, framing, labels)._replace(near=self._near)

    def _decode_before_waiting(self) -> Generator[Result | None, None, bool]:
        """With several jobs, the work goes on during a wait unless the input has paused."""
        if is_urgent := self._buffer.is_paused or self._tasks.jobs == 1:
            yield from self._decode(all_of_them=True)
        return is_urgent

    def _decode(self, all_of_them: bool) -> Iterator[Result | None]:
        if self._cuts:
            self._tasks.add(self._cuts)
            self._cuts = []
        for results in self._tasks.results(all_of_them):
            for result in results:
                yield from self._deliver(result)

    def _deliver(self, result: Result) -> Iterator[Result | None]:
        buffer, framing = self._buffer, self._header.framing
        # After an accepted packet the next one's place is known, even if its sync word is too damaged to find.
        while self._predicted_at != self._read_to and buffer.holds(self._read_to):
            self._predicted_at, at = self._read_to, self._read_to + framing.sync_bits
            if result.start - self._read_to > SIZES[0] * 3 // 4:
                yield from (yield from buffer.attempt(partial(self._predicted, at), insists=False))
        # A beacon may have shown, since the cut was made, that so many packets were lost that the numbers wrapped.
        if isinstance(result, FailedPacket) and abs(result.cut.near - self._near) > _FAR:
            [result] = self._open([result.cut._replace(near=self._near)])
        if isinstance(result, Searched) or result.start + result.framing.sync_bits > self._read_to:
            yield result
        buffer.release(result.start - LOOK_BACK)

    def _predicted(self, at: int) -> list[Received | FailedPacket]:
        buffer, header = self._buffer, self._header
        following = buffer.cut(at, at + SIZES[0]).tobytes()
        is_noise = sum(map(ne, following, following[1:])) >= _LEAST_NOISE
        if not (labels := labels_at(buffer, header.framing, at, header, is_predicted=True) if is_noise else ()):
            return []
        buffer.reaches(at + longest(header.framing, labels, header.rates))
        return self._open([self._cut(at, header.framing, labels)._replace(has_sync=False)])

    def _next_sync(self, position: int, expected: int | None) -> "_Sync | None":
        """Returns where the next sync word within a stride ends, with its framing and the labels that may follow it.

        After an intact packet it is right where it is `expected`. Otherwise the stream's own sync word is looked for
        around there, and if that fails, the sync word of any framing.
        """
        buffer, own, found = self._buffer, self._header.framing, None
        if buffer.is_provisional:
            position = max(position, self._read_to - 8 * own.unit)
        if expected is not None and buffer.holds(expected):
            if buffer.reaches(stop := expected + own.sync_bits) and buffer.cut(expected, stop) == own.sync:
                found = stop, own
            else:
                found = self._whole_sync(position, expected + max(0, expected - position) // 3 + OVERLAP, (own,))
        if (found := found or self._whole_sync(position, position + _STRIDE, FRAMINGS)) is None:
            return None
        at, framing = found
        if not buffer.reaches(at + framing.label_bits) and buffer.is_provisional:
            return None
        return at, framing, labels_at(buffer, framing, at, self._header if framing == own else None)

    def _whole_sync(self, start: int, stop: int, framings: tuple[Framing, ...]) -> tuple[int, Framing] | None:
        """Returns the first sync word between two positions, unless it is so close to `stop` that it may go on."""
        found = first_sync(self._buffer, start, stop := self._buffer.clamp(stop), framings)
        return found if found and found[0] + found[1].label_bits <= stop else None


_Sync = tuple[int, Framing, tuple[Label, ...]]
