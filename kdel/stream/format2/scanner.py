"""Packet synchronisation for format 2: finds candidate packets by their sync words, and has them decoded.

A packet is a sync word (a fixed pattern), a label and a codeword. The label is a pattern that tells the codeword's
length, and whether the packet is a header, which describes the stream. A framing is one of six sets of a sync word and
labels. A candidate is a part of the input that begins with a plausible label, and so may be a packet.

The search runs ahead of the decoding, so that workers can decode candidates in batches on several cores. Positions
count bits of the input. The position of a sync word is given by its end, where the label begins, unless a docstring
says otherwise.

The input may still be arriving. It is paused while the sender is silent. A search that reads bits which have not
arrived raises NeedBits, and `BitBuffer.attempt` runs that search again when they have. A generator yields None while it
waits for input.
"""

from collections.abc import Generator, Iterator
from functools import partial
from operator import ne

from kdel import native
from kdel.io.workers import Tasks
from kdel.stream.buffer import LOOK_BACK, BitBuffer, WorkBudget
from kdel.stream.events import ReadOptions, Searched
from kdel.stream.format2.framing import FRAMINGS, OVERLAP, SIZES, Framing, Label, first_sync, has_data_packet
from kdel.stream.format2.header import Header
from kdel.stream.format2.packets import Candidate, FailedPacket, Received, decode_candidates, labels_at, longest

_BATCH_BITS = 1 << 19
"""The total length of the queued candidates, in bits, at which they are handed to the workers as one batch."""
_STRIDE = 1 << 17
"""The number of bits that are searched for a sync word in one step."""
_RESERVE = 1 << 20
"""The capacity of the `WorkBudget`, a token bucket that limits the time spent on false sync words. Each candidate costs
its `_price`, and each bit of input earns one token. When the tokens run out, the search skips input."""
_RENUMBER_DISTANCE = 1 << 14
"""A failed candidate is decoded again if the expected packet number has changed by more than this since it was queued.
Only the low 16 bits of a packet's number are sent, so the high bits may have been guessed wrongly."""
_FEWEST_CHANGES = 24
"""A threshold that tells a packet from an idle line, where a packet is expected but no sync word was found. The test
takes the 32 bytes from where the label should begin. Decoding is tried only if at least this many of their 31 adjacent
pairs differ."""

Result = Received | FailedPacket | Searched
_Sync = tuple[int, Framing, tuple[Label, ...]]
"""The position at which a sync word ends, its framing, and the labels that may follow it, the likeliest first."""


def headers(buffer: BitBuffer, start: int, stop: int) -> Iterator[Received | FailedPacket]:
    """Yields the result of decoding each packet that seems to be a header and has its sync word between `start` and
    `stop`.

    Where sync words are so dense that the work budget runs out, some input is skipped. May raise NeedBits.
    """
    budget = WorkBudget(start, _RESERVE)
    while found := first_sync(buffer, start, stop):
        at, framing = found
        if labels := labels_at(buffer, framing, at, None):
            buffer.reaches(at + longest(framing, labels, framing.worst))
            yield from decode_candidates(None, False, [_candidate(buffer, None, at, framing, labels)])
        start = budget.charge(at, _price(labels))


def _price(labels: tuple[Label, ...]) -> int:
    """Returns what the work budget is charged, in bits of input, for trying a candidate with these `labels`. See
    _RESERVE.

    The price is a third of the longest codeword that the labels stand for, and at least a third of 512 bits. However
    many false sync words the input holds, the codewords that are tried therefore add up to at most about three times
    the input's length plus three times _RESERVE.
    """
    return max([512, *(label.bits for label in labels)]) // 3


def _candidate(
    buffer: BitBuffer, header: Header | None, at: int, framing: Framing, labels: tuple[Label, ...]
) -> Candidate:
    """Returns the candidate whose label begins at the position `at`, without waiting for input.

    Bits that have not arrived are filled with zeros, and the candidate is marked as incomplete if they may still come.
    The candidate includes extra bits to allow for insertions. Their number depends on the insertion rate in `header`,
    the current stream's header. If that is None or has another framing, the rate in `framing.worst` is used.
    """
    stop = at + longest(framing, labels, header.rates if header and header.framing == framing else framing.worst)
    units, confidence = framing.units(buffer.peek(at, stop)), buffer.confidence(at, stop) if framing.unit == 1 else b""
    return Candidate(framing, labels, at, units, 0, buffer.end < stop and not buffer.is_closed, True, confidence)


class Scanner:
    """Scans the input from `position` on for the packets of the stream that `header` describes, and for the headers of
    any other stream."""

    def __init__(self, buffer: BitBuffer, position: int, header: Header, options: ReadOptions) -> None:
        self._buffer, self._header, self._near_number = buffer, header, header.number
        """`_near_number` is the number of the data packet that is expected next."""
        self._decode_now = partial(decode_candidates, header, options.count_edits)
        self._tasks = Tasks(self._decode_now, options.jobs, native.COMPILED)
        self._candidates = list[Candidate]()
        """The candidates that have not been handed to the workers yet."""
        self._read_to = position
        """The position at which the latest packet given to `accept` ends, or at first the position at which the scan
        begins."""
        self._middle = position
        """The position of the middle of that packet. The next packet cannot begin before it. It can begin before
        `_read_to`, because error correction may restore the end of a packet that was cut short."""
        self._predicted_at = position
        """The value that `_read_to` had when `_deliver` last checked for a missed packet there, so that it checks each
        position only once."""

    def accept(self, packet: Received, next_number: int) -> None:
        """Tells the scanner that `packet`, its latest result, belongs to the stream.

        `next_number` is the number of the data packet that is expected next.
        """
        self._read_to, self._near_number = packet.stop, next_number
        self._middle = (packet.start + packet.stop) // 2

    def results(self, expected: int | None = None) -> Generator[Result | None, None, None]:
        """Yields the result of decoding each candidate, in the order of the input, and None while it waits for input.

        Candidates that are only a part of a packet given to `accept` are skipped. Each time that _STRIDE bits, or the
        rest of the input, hold no sync word, it yields a Searched to report its progress. `expected` is the position at
        which the first sync word probably begins, if that is known.
        """
        buffer, position = self._buffer, self._read_to
        budget = WorkBudget(position, _RESERVE)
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
                position, expected = budget.charge(at - framing.step_back, _price(labels)), None
                if labels:
                    expected = at + framing.label_bits + labels[0].bits
                    yield from self._take_packet(at, framing, labels, expected)

    def _draining(self, waiting: Generator[None, None, _Sync | None]) -> Generator[Result | None, None, _Sync | None]:
        """Runs the generator `waiting`, which yields None whenever it needs more input, and returns its result.

        At each such wait, this method yields the results of `_decode_before_waiting`, and then None unless the input
        has grown, paused or ended meanwhile.
        """
        while True:
            try:
                next(waiting)
            except StopIteration as finished:
                return finished.value  # type: ignore[no-any-return]
            before = self._buffer.state
            yield from self._decode_before_waiting()
            if before == self._buffer.state:  # delivering the results may itself have waited for input
                yield None

    def _take_packet(
        self, at: int, framing: Framing, labels: tuple[Label, ...], expected: int
    ) -> Iterator[Result | None]:
        """Waits until the packet whose label begins at `at` has arrived, and queues it for decoding.

        `expected` is the position at which the packet ends if it has no indels. To allow for insertions, the wait goes
        on for some bits past that position. But those bits may be long in coming, so the packet is also tried early,
        and is not queued if that succeeds:

        - At a pause after two thirds of the packet have arrived, it is decoded with error correction.
        - If there is only one worker, it is read without error correction once the input has reached `expected`.

        The candidate may be a false sync word, or a packet that was cut short. Waiting for its end would then delay the
        packets after it. So the wait also ends at a pause if the undamaged start of a later packet has arrived, and the
        candidate is queued with the bits so far.

        Yields any results that become ready meanwhile, and None while it waits.
        """
        buffer, is_tried, is_cut_short = self._buffer, False, False
        rates = self._header.rates if framing == self._header.framing else framing.worst
        while buffer.end < at + longest(framing, labels, rates) and not buffer.is_closed:
            before = buffer.state
            is_urgent = yield from self._decode_before_waiting()
            is_likely = buffer.is_paused and buffer.end >= at + (expected - at) * 2 // 3
            if is_likely or (is_urgent and not is_tried and buffer.end >= expected):
                is_tried = True
                [result] = self._decode_now([self._candidate(at, framing, labels)], only_intact=not is_likely)
                if isinstance(result, Received):
                    yield from self._deliver(result)
                    return
            if buffer.is_paused and has_data_packet(buffer.peek(at - framing.step_back, buffer.end).tobytes()):
                is_cut_short = True
                break
            if before == buffer.state:
                yield None
        candidate = self._candidate(at, framing, labels)
        self._candidates.append(candidate._replace(is_incomplete=False) if is_cut_short else candidate)
        if sum(each.labels[0].bits for each in self._candidates) >= _BATCH_BITS:
            yield from self._decode(all_of_them=False)

    def _candidate(self, at: int, framing: Framing, labels: tuple[Label, ...]) -> Candidate:
        return _candidate(self._buffer, self._header, at, framing, labels)._replace(near_number=self._near_number)

    def _decode_before_waiting(self) -> Generator[Result | None, None, bool]:
        """Decodes all the queued candidates and yields their results, if the input has paused or there is only one
        worker.

        Returns whether it did so. If the input is still flowing and there are several workers, it leaves the candidates
        in the queue and returns False, so that the batch can fill up while the workers are busy with earlier ones.
        """
        if is_urgent := self._buffer.is_paused or self._tasks.jobs == 1:
            yield from self._decode(all_of_them=True)
        return is_urgent

    def _decode(self, all_of_them: bool) -> Iterator[Result | None]:
        """Hands the queued candidates to the workers, and yields the results that are ready.

        With `all_of_them`, it waits for every outstanding result.
        """
        if self._candidates:
            self._tasks.add(self._candidates)
            self._candidates = []
        for results in self._tasks.results(all_of_them):
            for result in results:
                yield from self._deliver(result)

    def _deliver(self, result: Result) -> Iterator[Result | None]:
        """Yields any packets that were missed before `result`, and then `result` itself.

        If `result` starts more than 192 bits (three quarters of the shortest codeword) after the end of the latest
        packet given to `accept`, packets whose sync words were missed may lie in between. So `_predicted` tries to
        decode a packet directly after the accepted one. This repeats for as long as the caller accepts that packet too.

        `result` is dropped if it is only a part of an accepted packet. If it is a failure that may have been tried with
        a wrong packet number, it is decoded again first. None is yielded while the function waits for input.
        """
        buffer, framing = self._buffer, self._header.framing
        if self._is_inside_accepted(result):
            return
        # After an accepted packet the next one's position is known, even if its sync word is too damaged to find.
        while self._predicted_at != self._read_to and buffer.holds(self._read_to):
            self._predicted_at, at = self._read_to, self._read_to + framing.sync_bits
            if result.start - self._read_to > SIZES[0] * 3 // 4:
                yield from (yield from buffer.attempt(partial(self._predicted, at), insists=False))
        # Only 16 bits of a packet's number are sent, and the rest are guessed from `near_number`. Since the candidate
        # was queued, a header may have shown that so many packets were lost that the guess was wrong.
        if (
            isinstance(result, FailedPacket)
            and abs(result.candidate.near_number - self._near_number) > _RENUMBER_DISTANCE
        ):
            [result] = self._decode_now([result.candidate._replace(near_number=self._near_number)])
        if not self._is_inside_accepted(result):
            yield result
        buffer.release(result.start - LOOK_BACK)

    def _is_inside_accepted(self, result: Result) -> bool:
        """Returns whether `result` is only a part of a packet that was given to `accept`.

        That is so for a failed candidate whose sync word ends inside such a packet. For a decoded one it is so only if
        the sync word ends in the first half, which means that the same packet was found twice.
        """
        limit = self._middle if isinstance(result, Received) else self._read_to
        return not isinstance(result, Searched) and result.start + result.framing.sync_bits <= limit

    def _predicted(self, at: int) -> list[Received | FailedPacket]:
        """Tries to decode a packet whose label begins at `at`, although no sync word was found before it.

        Returns a list of the one result, or an empty list if the input there looks like an idle line or has no
        plausible label.
        """
        buffer, header = self._buffer, self._header
        following = buffer.cut(at, at + SIZES[0]).tobytes()
        is_busy = sum(map(ne, following, following[1:])) >= _FEWEST_CHANGES
        if not (labels := labels_at(buffer, header.framing, at, header, is_predicted=True) if is_busy else ()):
            return []
        buffer.reaches(at + longest(header.framing, labels, header.rates))
        return self._decode_now([self._candidate(at, header.framing, labels)._replace(has_sync=False)])

    def _next_sync(self, position: int, expected: int | None) -> _Sync | None:
        """Finds the next sync word from `position` on. Returns its end, its framing and the plausible labels after it.

        Returns None if there is none within _STRIDE bits. May raise NeedBits.

        `expected` is the position at which the sync word begins if the previous packet has no indels, or None. If it is
        given, an exact copy of this stream's sync word is looked for there, and then a damaged one from `position` to
        somewhat past `expected`. If neither is found, the sync words of all the framings are searched for.
        """
        buffer, own, found = self._buffer, self._header.framing, None
        if buffer.is_provisional:
            position = max(position, self._middle)
        if expected is not None and buffer.holds(expected):
            if buffer.reaches(stop := expected + own.sync_bits) and buffer.cut(expected, stop) == own.sync:
                # The packets of a live stream differ in length, so short ones can fill the gap left by a cut one.
                earlier = buffer.find(own.sync, position, expected) if self._header.live else None
                found = (stop if earlier is None else earlier + own.sync_bits), own
            else:
                found = self._whole_sync(position, expected + max(0, expected - position) // 3 + OVERLAP, (own,))
        if (found := found or self._whole_sync(position, position + _STRIDE, FRAMINGS)) is None:
            return None
        at, framing = found
        if not buffer.reaches(at + framing.label_bits) and buffer.is_provisional:
            return None
        return at, framing, labels_at(buffer, framing, at, self._header if framing == own else None)

    def _whole_sync(self, start: int, stop: int, framings: tuple[Framing, ...]) -> tuple[int, Framing] | None:
        """Returns the end and the framing of the first sync word of any of the `framings` between `start` and `stop`,
        or None.

        A match that ends less than one label's length before `stop`, or before the end of the input, gives None too,
        because it may be only the first part of a sync word.
        """
        found = first_sync(self._buffer, start, stop := self._buffer.clamp(stop), framings)
        return found if found and found[0] + found[1].label_bits <= stop else None
