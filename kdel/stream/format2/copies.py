"""Reads a stream's packets from a capture that may begin, end and repeat anywhere.

A packet that fails is kept too. Its place in the stream is guessed from the good packets on its two sides, and it is
decoded together with the failed copies that were given the same place. A wrong guess only costs time, since the tag
judges the result.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import accumulate, combinations, islice, pairwise

from kdel.stream.buffer import BitBuffer
from kdel.stream.events import DATA, GROUP, Event, ReadOptions, Records, Searched, Slot
from kdel.stream.format2.beacon import BEACON_EVERY, Beacon
from kdel.stream.format2.opener import Received, Unreadable, open_together
from kdel.stream.format2.record import batch_of, record_of
from kdel.stream.format2.scanner import Scanner
from kdel.stream.losses import MixedCopies
from kdel.stream.store import RecordStore

_LONGEST_RUN = 4 * BEACON_EVERY + GROUP
"""So many failed packets may wait for a good one after them."""
_SUBSETS = 6
"""So many sets of copies are tried for a packet each time that it gets another."""


def copies(
    buffer: BitBuffer, beacon: Beacon, store: RecordStore, options: ReadOptions
) -> Generator[Event | None, None, None]:
    """Yields each packet that can be decoded, alone or together with the failed copies in the store."""
    scanner, before, run = Scanner(buffer, 0, beacon, options), None, list[Unreadable]()
    for result in scanner.results():
        if isinstance(result, Received) and (record := record_of(result, beacon)):
            if not record.beacon.is_like(beacon):
                raise MixedCopies().error()
            scanner.accept(result, record.slot.frame)
            yield batch_of([(record, result)])
            yield from _add_up(run, before, result, beacon, store, options)
            buffer.release(result.start)
            before, run = result, []
        elif isinstance(result, Unreadable) and _is_a_copy(result, beacon, run):
            run.append(result)
            if len(run) == _LONGEST_RUN:
                yield from _add_up(run, before, None, beacon, store, options)
                before, run = None, []
        elif result is None or isinstance(result, Searched):
            yield result
    yield from _add_up(run, before, None, beacon, store, options)


def _is_a_copy(result: Unreadable, beacon: Beacon, run: Sequence[Unreadable]) -> bool:
    """A copy must show by its markers, or by its sync word and a clear label. It may be reported twice."""
    cut, is_new = result.cut, not run or result.start > run[-1].start + beacon.framing.sync_bits
    is_packet = result.channel is not None or (cut.has_sync and len(cut.labels) == 1)
    return is_packet and result.framing == beacon.framing and is_new


def _add_up(
    run: Sequence[Unreadable],
    before: Received | None,
    after: Received | None,
    beacon: Beacon,
    store: RecordStore,
    options: ReadOptions,
) -> Iterator[Records]:
    """Counts on from the packet before the run, and back from the one after it.

    If the capture is spliced inside the run, the two counts disagree, and each is right for a part.
    """
    first, *places, last = _places([before, *run, after], beacon)
    anchors = ((record_of(anchor, beacon), place) for anchor, place in ((before, first), (after, last)) if anchor)
    origins = {record.ordinal - place for record, place in anchors if record}
    for failed, place in zip(run, places, strict=True):
        for ordinal in () if failed.cut.labels[0].is_beacon else sorted(origin + place for origin in origins):
            group, index = divmod(ordinal, GROUP + beacon.parity)
            slot = Slot(group * GROUP + min(index, GROUP - 1), DATA + max(0, index - GROUP + 1))
            if ordinal >= 0 and not store.has(slot):
                kept = store.add_failed(ordinal, failed._replace(cut=failed.cut._replace(near=slot.frame)))
                if (received := _from_copies(kept, beacon, options.count_edits)) and (
                    record := record_of(received, beacon)
                ):
                    yield batch_of([(record, received)])


def _places(results: Sequence[Received | Unreadable | None], beacon: Beacon) -> list[int]:
    """Returns how many data and parity packets were sent from the first up to each. Gaps count as full packets."""
    framing, stretch = beacon.framing, 1 + beacon.rates.insert - beacon.rates.delete

    def step(first: Received | Unreadable | None, second: Received | Unreadable | None) -> int:
        if first is None or second is None:
            return 0
        label = first.label if isinstance(first, Received) else first.cut.labels[0]
        gap = (second.start - first.start) / stretch - framing.length(label.bits)
        return (not label.is_beacon) + max(0, round(gap / framing.length(beacon.bits)))

    return list(accumulate((step(*pair) for pair in pairwise(results)), initial=0))


def _from_copies(kept: Sequence[Unreadable], beacon: Beacon, count_edits: bool) -> Received | None:
    """Tries the newest copy with all the others, and then with fewer, in case some are of another packet."""
    newest, *others = kept
    others = [each for each in others if newest.cut.labels[0] in each.cut.labels and each.cut.got != newest.cut.got]
    subsets = (subset for size in range(len(others), 0, -1) for subset in combinations(others, size))
    opened = (open_together(beacon, [newest, *subset], count_edits) for subset in islice(subsets, _SUBSETS))
    return next(filter(None, opened), None)
