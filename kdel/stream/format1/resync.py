"""Resynchronisation: finds records of format 1 again after damage, in time linear in the input that is skipped.

A search goes forward to the first record that it can recognise and decode. That record tells which records came before
it, so `walk_back` can then pick up those that the search passed over. `RecordDecoder` decodes one record at a given
position, `BoundarySearch` chooses the positions to try, and the functions after it are the searches that a decoder uses
to find a stream and to follow it. Positions count bits of the input.

The stream:

- A *stream* is an encoded file, and consists of *records*. A record is a *header*, which holds the stream's settings,
  or a *frame*, which holds data or parity. All frames but the last data frame are normally *full*, that is, of the same
  size. The *first header* begins the stream, and further headers repeat it.
- A *slot* is a record's place in the order of its stream, and a `Schedule` gives that order and the frames' sizes.
- A record is sent as one codeword between *guard bits*: a run of 1 bits (its *leading ones*) and a run of 0 bits. A
  *boundary* is a position with 8 zeros before it and 9 ones from it on, as at the start of a record whose guard bits
  and those of the previous record are intact.
- A *unit* is what the channel deletes or inserts, a bit or a byte. A record's code corrects k deleted units. An *edit*
  is any insertion, deletion or substitution (*flip*) of a unit.
- A record's *envelope* gives its code, its guard bits and its length, and its *slack*: how many bits edits may shift
  its ends. The envelope depends on what the record is, so each search is told which `Kind`s of record to try.
- A stream is *systematic* if its data appears unchanged in its codewords. If that data is itself a kdel stream, a
  search can mistake it for a separate stream.

The cost of searching:

- A *quick try* at a position, `RecordDecoder.with_deletions`, corrects only deletions.
- A *slow try*, `RecordDecoder.with_edits`, corrects edits of any type. It makes one short attempt to align the record
  with the input, and then runs the code's *full search* for candidate messages. That search has a limit on its work,
  and `effort` is the percentage of the limit to spend.
- A *work budget* (`WorkBudget`) keeps the total time linear. A search earns one token for each bit of input that it
  moves past, and pays a *price* in tokens for a try. It starts with a reserve of tokens. While its balance is negative,
  it skips or shortens its tries.

Waiting for input:

A search raises NeedBits if it reads bits that have not arrived. `BitBuffer.attempt` then waits for more input, and runs
the search again from its beginning. If the sender pauses, it also runs the search *provisionally*, that is, as if the
input ended there. A buffer is *closed* once the input has really ended.

Recurring arguments:

- `due` is the slot of the record that should come next, and `at` is the position at which that record should begin.
- `near_frame` is roughly the frame number that is expected. Frame numbers are sent modulo 2^32, and are restored to be
  close to it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import UNIT_BITS, from_bytes, zeros
from kdel.codes.align import find_end
from kdel.stream.buffer import LOOK_BACK, ONE, BitBuffer, WorkBudget
from kdel.stream.events import DATA, FIRST_HEADER, Found, Slot
from kdel.stream.format1 import Settings
from kdel.stream.format1.envelope import (
    BOUNDARY,
    MIN_ZEROS,
    STRENGTHS,
    Envelope,
    bits_between,
    envelope_for,
    frame_envelope,
    header_envelope,
)
from kdel.stream.format1.record import Record, Schedule, unpack_frames, unpack_header

BRIEF_EFFORT = 10
"""The `effort`, in percent, of a shortened full search. It is enough for nearly all records with k edits."""
_LONGEST_GUARD = 1024
"""The longest run of ones that `RecordDecoder.any_header` measures. Every header has fewer leading ones."""
_FAILED_SEARCH_PRICE = 8 << 15
"""The price, in bits of input (32 KiB), that `RecordDecoder` charges for a failed slow try at full effort."""
_QUICK_TRY_PRICE, _SLOW_TRY_PRICE = 8 << 10, 8 << 18
"""The prices, in bits of input, that `BoundarySearch` charges for a quick try (1 KiB) and a slow try (256 KiB)."""
_NEARBY_FRAMES = 3
"""How far `nearby_record` searches, as a multiple of the length of a full frame's record.

If one contiguous piece of the stream is cut out, only the remains of the two records at the ends of the cut are left,
so the next intact record begins within this distance.
"""
_LIKELY_KINDS = 3
"""At a boundary, `BoundarySearch` makes a slow try for only this many kinds of record, the likeliest ones.

Within a known stream, the first two are a full frame and the stream's header. The third is the last data frame if the
file's length is known, and otherwise the first kind that `RecordDecoder.any_header` yields.
"""
_GUARD_TRIES = 512
"""The most positions that `_search_by_ones` tries.

Random bits look like a record's leading ones at most once in 128 bytes on average. So this covers about 64 KiB or more,
which is more than three frames of the default size (8 KiB).
"""
_BURST, _DENSE_BURST = 256, 8192
"""How many boundaries a `BoundarySearch` may try in quick succession before its work budget slows it down.

`_BURST` is the default. `_DENSE_BURST` is for searching through the data of a systematic stream. That data may consist
of many tiny streams, and so be full of boundaries.
"""
_SYSTEMATIC_STRENGTHS = (2, 4)
"""The numbers of deletions that the code of a header can correct if its stream is systematic.

Only the codes vt and sima-bruck give systematic streams, and they allow k up to 4. A header's code has the stream's k,
rounded up to a power of two and to at least 2.
"""


class Kind(NamedTuple):
    """A kind of record to try: a frame of a stream with these `settings`, or a header if `settings` is None."""

    envelope: Envelope
    settings: Settings | None

    def unpack(self, messages: Sequence[bytes | None], near_frame: int) -> list[Record | None]:
        """Returns the record in each decoded message, or None where the message is None or is not a valid record.

        A valid record passes its checksum, and has a slot and a size that a record of this kind can have.
        """
        contents = [message for message in messages if message is not None]
        if self.settings and contents:
            records = iter(unpack_frames(contents, self.settings, near_frame))
        else:
            records = (unpack_header(content, near_frame) for content in contents)
        return [None if message is None else next(records) for message in messages]

    def search(self, region: bitarray, near_frame: int, effort: int) -> Record | None:
        """Decodes a record of this kind that may have edits of any type, and returns it, or None if that fails.

        `region` is the bits in which the record is expected, with equally many extra bits before and after. First comes
        the code's short attempt at insertions and deletions, `realign`. If that gives no valid record, the code's slow
        search, `candidates`, runs with `effort` percent of its work limit. An `effort` of 0 skips that search.
        """
        codec, guards = self.envelope.codec, self.envelope.guards
        messages = chain([codec.realign(region, guards)], codec.candidates(region, guards, effort) if effort else ())
        return next(filter(None, (self.unpack([message], near_frame)[0] for message in messages)), None)


def kind_of(schedule: Schedule, slot: Slot) -> Kind:
    """Returns the kind of the record that belongs in `slot`."""
    return Kind(envelope_for(schedule, slot), None if slot.is_header else schedule.settings)


class RecordDecoder:
    """Decodes single records at given positions of a buffer, and limits the total work spent on failed searches."""

    def __init__(self, buffer: BitBuffer) -> None:
        self.buffer = buffer
        self._budget = WorkBudget(0, reserve=128 * _FAILED_SEARCH_PRICE)
        self._failed = dict[tuple[int, Kind], None]()
        """The pairs (start, kind) for which `with_edits` has found no record, as the keys of a dict, the oldest first.

        Only the latest 1,024 are kept. A search that was interrupted for lack of input is run again from its beginning,
        and `with_edits` then skips these pairs, so that it neither repeats their work nor charges the work budget
        twice.
        """

    def any_header(self, start: int) -> Iterator[Kind]:
        """Yields all twelve kinds of header (six values of k, for bits and for bytes), the likeliest at `start` first.

        A header is the likelier, the closer its k + 1 units of leading ones are to the length of the run of 1 bits at
        `start`.
        """
        first_zero = self.buffer.find(zeros(1), start, start + _LONGEST_GUARD)
        lead = _LONGEST_GUARD if first_zero is None else first_zero - start
        kinds = [(k, unit) for unit in ("bit", "byte") for k in STRENGTHS]
        for k, unit in sorted(kinds, key=lambda kind: abs((kind[0] + 1) * UNIT_BITS[kind[1]] - lead)):
            yield Kind(header_envelope(k, unit), None)

    def with_deletions(self, start: int, kinds: Iterable[Kind], near_frame: int) -> Found[Record] | None:
        """Makes a quick try for each of `kinds` in turn, and returns the first record that decodes at `start`, or None.

        This finds a record that begins exactly at `start`, has lost at most k units, and has no other damage. The
        result is not aligned with the input. Its `start` is the given one, and its `stop` and `limit` are where the
        codeword and the whole record would end without deletions.
        """
        for kind in kinds:
            envelope = kind.envelope
            stop = start + envelope.body
            if self.buffer.reaches(stop - envelope.missing - envelope.slack):
                window = self.buffer.cut(start + len(envelope.ones), stop - envelope.missing).tobytes()
                if record := kind.unpack(envelope.codec.recover_many([window]), near_frame)[0]:
                    return Found(record, start, stop, start + envelope.length)
        return None

    def with_edits(self, start: int, kinds: Iterable[Kind], near_frame: int) -> Found[Record] | None:
        """Makes a slow try for each of `kinds`, and returns the first record that decodes near `start`, or None.

        The record may have edits of any type, and the result has its exact position. The work is limited, so a record
        can be missed. While earlier failures have used up the work budget, the full search gets an effort of only
        BRIEF_EFFORT.
        """
        for kind in kinds:
            envelope, has_budget = kind.envelope, self._budget.permits(start)
            if (start, kind) in self._failed or not self.buffer.reaches(start + envelope.body - envelope.slack):
                continue
            # A failure is not final if the search ran during a pause, before all of the record's bits had arrived.
            is_final = self.buffer.reaches(start + envelope.length + envelope.slack) or not self.buffer.is_provisional
            # `start` is usually the first 1 that the caller saw. If the unit is a byte and the record's first byte is
            # damaged, that 1 may lie inside the byte, so the start of the byte is tried first.
            for edge in dict.fromkeys((start - start % envelope.unit, start)):
                if record := kind.search(self._region(envelope, edge), near_frame, 100 if has_budget else BRIEF_EFFORT):
                    return self.locate(record, edge)
            if is_final:
                self._failed[start, kind] = None
                self._budget.charge(start, _FAILED_SEARCH_PRICE if has_budget else 0)
            if len(self._failed) > 1024:
                del self._failed[next(iter(self._failed))]
        return None

    def locate(self, record: Record, start: int) -> Found[Record]:
        """Returns a decoded `record` with its exact position in the input, given that it begins close to `start`."""
        return locate_in(self._region(envelope_of(record), start), record, start)

    def _region(self, envelope: Envelope, start: int) -> bitarray:
        """Returns the bits of a record that begins at `start`, with the envelope's slack at both ends."""
        return self.buffer.cut(start - envelope.slack, start + envelope.length + envelope.slack)


def envelope_of(record: Record) -> Envelope:
    return envelope_for(record.schedule, record.slot)


def bits_of(record: Record) -> bitarray:
    """Returns the bits that were sent for a record, by encoding it again."""
    return from_bytes(envelope_of(record).encode([record.pack()])[0])


def lies_beyond(found: Found[Record], position: int) -> bool:
    """Returns whether the record `found` begins more than its envelope's slack after `position`.

    Edits cannot explain such a distance, so other input must lie between `position` and the record.
    """
    return found.start - position > envelope_of(found.record).slack


def locate_in(region: bitarray, record: Record, start: int) -> Found[Record]:
    """Returns a decoded `record` with its exact position, by encoding it again and aligning that with the input.

    The record is known to begin close to the position `start`. `region` is the input from `start` for the length of the
    record, extended by the envelope's slack at both ends. If the alignment fails, the record is taken to begin at
    `start` and to have its full length.

    The result's `start` and `stop` enclose the record as it was received, with its guard bits. Its `limit` is where a
    record without edits would end if it began at that `start`.
    """
    envelope, sent = envelope_of(record), bits_of(record)

    def overhang(pattern: bitarray, text: bitarray) -> int:
        """Returns how many bits later than expected the match of `pattern` in `text` ends, or 0 if there is no match.

        It is expected to end `envelope.slack` bits before the end of `text`. The result is negative if it ends earlier.
        """
        fit = find_end(pattern, text, envelope.unit, envelope.most_edits, slack=2 * envelope.most_edits)
        return fit[1] - len(text) + envelope.slack if fit else 0

    first = start - overhang(sent[::-1], region[::-1])
    return Found(record, first, start + envelope.length + overhang(sent, region), first + envelope.length)


class BoundarySearch:
    """Searches for records at the boundaries from `start` on. The search can be resumed with a later limit.

    - `kinds` is a function that returns the kinds of record to try at a given position, the likeliest first.
    - With `with_edits`, if the quick tries at a boundary fail, slow tries follow for the first three kinds, as far as a
      work budget permits. Otherwise only deletions are corrected.
    - If `floor` is given, the search also finds records that end at a boundary, provided that they begin at or after
      the position `floor`.
    - `burst` is the number of boundaries that may be tried in quick succession. After that only one is tried in each
      KiB, which keeps the time linear on any input.
    """

    def __init__(
        self,
        decoder: RecordDecoder,
        start: int,
        kinds: Callable[[int], Iterable[Kind]],
        near_frame: int,
        with_edits: bool = True,
        floor: int | None = None,
        burst: int = _BURST,
    ) -> None:
        self._decoder, self._kinds, self._near_frame, self._with_edits, self._floor = (
            decoder,
            kinds,
            near_frame,
            with_edits,
            floor,
        )
        self._quick, self._slow = WorkBudget(start, burst * _QUICK_TRY_PRICE), WorkBudget(start, 16 * _SLOW_TRY_PRICE)
        self._at = max(start, decoder.buffer.floor) - MIN_ZEROS

    def up_to(self, limit: int) -> Iterator[Found[Record]]:
        """Yields the records at the boundaries before the position `limit`, going on from where the last call stopped.

        The search saves its place each time that it has finished with a boundary. If it raises NeedBits at a boundary,
        or the caller stops iterating at that boundary's record, the next call therefore begins with the same boundary.
        A provisional run saves nothing, so the next call repeats all of it.
        """
        decoder, at, quick, slow = self._decoder, self._at, copy(self._quick), copy(self._slow)
        while (boundary := decoder.buffer.find(BOUNDARY, at, limit)) is not None:
            edge = boundary + MIN_ZEROS
            found = self._ending_at(edge) or decoder.with_deletions(edge, self._kinds(edge), self._near_frame)
            if found is None and self._with_edits and slow.permits(edge):
                slow.charge(edge, _SLOW_TRY_PRICE)
                found = decoder.with_edits(edge, islice(self._kinds(edge), _LIKELY_KINDS), self._near_frame)
            if found:
                yield found
            at = quick.charge(edge, _QUICK_TRY_PRICE)
            if not decoder.buffer.is_provisional:
                self._at, self._quick, self._slow = at, copy(quick), copy(slow)
        if not decoder.buffer.is_provisional:
            self._at = max(at, limit)

    def first(self, limit: int) -> Found[Record] | None:
        """Returns the first record that `up_to(limit)` yields, or None if it yields none."""
        return next(self.up_to(limit), None)

    def _ending_at(self, edge: int) -> Found[Record] | None:
        """Returns the record that ends at the boundary `edge`, or None. Only deletions are corrected.

        The result is always None if the search has no `floor`. Looking backwards from a boundary is needed for a tiny
        stream, of one header and one frame, that follows unrelated input. That input need not end in zeros, so the
        stream's only boundary may be the one at the end of its header.
        """
        decoder, buffer = self._decoder, self._decoder.buffer
        for kind in () if self._floor is None else self._kinds(edge):
            start = edge - kind.envelope.length + kind.envelope.missing
            is_held = start >= (self._floor or 0) and buffer.holds(start - kind.envelope.slack)
            # Wherever up to k units were lost, the bit at `start` is one of the leading ones. Testing it is cheap.
            if is_held and buffer.cut(start, start + 1).any() and (found := decoder.with_deletions(start, [kind], 0)):
                return decoder.locate(found.record, start)
        return None


def nearby_record(decoder: RecordDecoder, at: int, schedule: Schedule, due: Slot) -> Found[Record] | None:
    """Searches three frames' length from `at` for a record of any stream, and returns the first that it finds, or None.

    `schedule` is that of the current stream, whose record `due` should have begun at `at`. The search first tries that
    kind of record at `at`, and returns any record that it decodes there. In a systematic stream, the stream's own
    records are then preferred to those of other streams, even to earlier ones.

    A record that is found further on may belong to a new stream. So the search runs `walk_back` from it if its slot is
    earlier than `due`, or if it was found as one of a systematic stream's own records. If the walk reaches a first
    header, that header is returned instead.
    """
    kind, frame, limit = kind_of(schedule, due), _full_frame(schedule), end_of_nearby_search(at, schedule)
    if found := decoder.with_deletions(at, [kind], due.frame) or decoder.with_edits(at, [kind], due.frame):
        return found
    if schedule.settings.is_systematic:
        # The damaged frame's data may hold whole streams. So the stream's own records are looked for first, and above
        # all a full frame, which is too long to lie inside another frame.
        own_frames = BoundarySearch(decoder, at, lambda _: [frame], due.frame, with_edits=False, burst=_DENSE_BURST)
        if found := own_frames.first(limit) or _search_nearby(decoder, at, limit, schedule, due, own_only=True):
            return back_to_first_header(decoder, found, at)
        if decoder.buffer.is_provisional:  # one of the stream's own records may still arrive
            return None
    found = _search_nearby(decoder, at, limit, schedule, due, own_only=False)
    return back_to_first_header(decoder, found, at) if found and found.record.slot < due else found


def end_of_nearby_search(at: int, schedule: Schedule) -> int:
    """Returns the position at which the search of `nearby_record` from `at` ends."""
    return at + _NEARBY_FRAMES * _full_frame(schedule).envelope.length


def far_search(decoder: RecordDecoder, start: int, schedule: Schedule, due: Slot) -> BoundarySearch:
    """Returns a search from `start` on for the records of the current stream, and for the headers of any other stream.

    `schedule` is that of the current stream, and `due` is the slot of its next expected record.
    """
    return BoundarySearch(decoder, start, partial(_kinds_in, decoder, schedule), due.frame)


def earliest_header(
    decoder: RecordDecoder, start: int, stop: int, floor: int, with_edits: bool
) -> Found[Record] | None:
    """Returns the earliest header that begins or ends at a boundary between `start` and `stop`, or None.

    It need not be the first header of its stream. A header that ends at a boundary counts only if it begins at or after
    the position `floor`. `with_edits` allows slow tries, which also find headers with insertions or flips.
    """
    return BoundarySearch(decoder, start, decoder.any_header, 0, with_edits, floor).first(stop)


def has_header(decoder: RecordDecoder, is_start: bool) -> bool:
    """Returns whether a header is found anywhere in the decoder's buffer, which must be closed.

    Headers are looked for at the buffer's first 1, with a quick try, and at the boundaries after it. `is_start` says
    that the buffer begins at the start of the input, where a header is likely. A slow try is then made at the first 1
    too.
    """
    if (at := decoder.buffer.find(ONE, 0, end := decoder.buffer.end)) is None:
        return False
    found = decoder.with_deletions(at, decoder.any_header(at), 0) or earliest_header(
        decoder, at, end, at, with_edits=True
    )
    return bool(found or (is_start and decoder.with_edits(at, decoder.any_header(at), 0)))


def enclosing_header(decoder: RecordDecoder, inner: Found[Record]) -> Found[Record] | None:
    """Checks whether the header `inner` is really part of the data of a systematic stream whose first header is lost.

    If so, it returns a later header of that outer stream. It returns None if it finds no such header within 3 MiB after
    `inner`. That is three quarters of LOOK_BACK, the amount of input that the buffer keeps behind a search.

    A header's slot tells how far back its stream began. So the result is the earliest header after `inner` whose stream
    is systematic and must have begun before `inner`. Headers are passed over if a stream with their settings was seen
    to begin after `inner`.
    """
    kinds = [Kind(header_envelope(k, "bit"), None) for k in _SYSTEMATIC_STRENGTHS]
    search = BoundarySearch(decoder, inner.stop, lambda _: kinds, 0, with_edits=False, burst=_DENSE_BURST)
    begun = set[Settings]()  # the settings of streams that are known to begin after `inner`
    for found in search.up_to(inner.start + LOOK_BACK * 3 // 4):
        schedule, slot = found.record.schedule, found.record.slot
        # A full frame is too long to lie inside the data of another frame of its size. So a first header that is
        # followed by a full frame is taken to begin a new stream, and not to be data.
        if slot == FIRST_HEADER and (at := decoder.buffer.find(ONE, found.stop, found.limit + 1)) is not None:
            is_followed_by_frame = decoder.with_deletions(at, [_full_frame(schedule)], 0) is not None
            if is_followed_by_frame:
                begun.add(schedule.settings)
        if schedule.settings in begun:
            continue
        # The slot of `found` tells how many bits its stream has sent before it. `inner` lies inside that stream if its
        # distance from `found` is smaller. If `inner` preceded the stream, it would be further away than that.
        if schedule.settings.is_systematic and found.start - inner.start < bits_between(schedule, FIRST_HEADER, slot):
            return found
    return None


def walk_back(decoder: RecordDecoder, anchor: Found[Record], earliest: Slot, floor: int) -> list[Found[Record]]:
    """Decodes backwards from the record `anchor`, and returns the records directly before it, in the stream's order.

    The result does not include `anchor`. The walk stops at the first record that it cannot decode. It also stops before
    a slot that is earlier than `earliest`, before a record that would lie mostly before the position `floor`, and at
    input that the buffer no longer holds.

    A forward search may have passed over these records because their guard bits were damaged, their length was unknown,
    or its work budget was used up.
    """
    schedule, found = anchor.record.schedule, [anchor]
    while (slot := schedule.before(found[-1].record.slot)) is not None and slot >= earliest:
        kind = kind_of(schedule, slot)
        envelope = kind.envelope
        start = found[-1].start - envelope.length
        if start + envelope.length // 2 < floor or not decoder.buffer.holds(start - envelope.slack):
            break
        # A record with up to k deletions can be decoded from its end, by treating it as exactly k units short.
        earlier = decoder.with_deletions(start + envelope.missing, [kind], slot.frame)
        earlier = earlier or decoder.with_edits(start, [kind], slot.frame)
        if earlier is None or earlier.record.slot != slot:
            break
        found.append(decoder.locate(earlier.record, start))
    return found[:0:-1]


def back_to_first_header(decoder: RecordDecoder, found: Found[Record], floor: int) -> Found[Record]:
    """Returns the first header of the stream that the record `found` belongs to, if `walk_back` reaches that header.

    Otherwise it returns `found` itself. The walk goes back no further than about the position `floor`.
    """
    before = walk_back(decoder, found, FIRST_HEADER, floor)
    return before[0] if before and before[0].record.slot == FIRST_HEADER else found


def _full_frame(schedule: Schedule) -> Kind:
    """Returns the kind of a full data or parity frame of the stream."""
    return Kind(frame_envelope(schedule.settings, schedule.settings.frame), schedule.settings)


def _kinds_in(decoder: RecordDecoder, schedule: Schedule, edge: int) -> Iterator[Kind]:
    """Yields the kinds of record to try at the position `edge` in a known stream, the likeliest first.

    These are a full frame, the stream's header, its last data frame if the file's length is known, and then all twelve
    kinds of header that any stream can have.
    """
    yield _full_frame(schedule)
    yield kind_of(schedule, FIRST_HEADER)
    if schedule.last_frame is not None:
        yield kind_of(schedule, Slot(schedule.last_frame, DATA))
    yield from decoder.any_header(edge)


def _search_nearby(
    decoder: RecordDecoder, at: int, limit: int, schedule: Schedule, due: Slot, own_only: bool
) -> Found[Record] | None:
    """Searches from `at` up to the position `limit`, and returns the first record that it finds, or None.

    Besides the records at boundaries, it finds a full frame that has its leading ones but has lost the 0 bits before
    them. With `own_only`, a record counts only if it has the settings of `schedule`, has the same file length if
    `schedule` knows one, and has the slot `due` or a later one.
    """

    def is_acceptable(found: Found[Record]) -> bool:
        claimed = found.record.schedule
        agrees = claimed.settings == schedule.settings and schedule.total in (None, claimed.total)
        return not own_only or (agrees and found.record.slot >= due)

    frame, kinds = _full_frame(schedule), partial(_kinds_in, decoder, schedule)
    search = BoundarySearch(decoder, at, kinds, due.frame, burst=_DENSE_BURST if own_only else _BURST)
    found = next(filter(is_acceptable, search.up_to(limit)), None)
    earlier = _search_by_ones(decoder, at, found.start - frame.envelope.body if found else limit, frame, due.frame)
    return earlier if earlier and is_acceptable(earlier) else found


def _search_by_ones(
    decoder: RecordDecoder, start: int, limit: int, kind: Kind, near_frame: int
) -> Found[Record] | None:
    """Returns the first record of this `kind` that it can decode between `start` and `limit`, or None.

    It makes a quick try wherever the input has as many ones as the kind's leading ones, followed by a 0. Random bits
    often look like that, so at most _GUARD_TRIES positions are tried.
    """
    envelope = kind.envelope
    for _ in range(_GUARD_TRIES):
        at = decoder.buffer.find(envelope.ones + zeros(1), start, limit)
        if at is None or not decoder.buffer.reaches(at + envelope.body - envelope.missing):
            return None
        if found := decoder.with_deletions(at - at % envelope.unit, [kind], near_frame):
            return decoder.locate(found.record, found.start)
        start = at + 1
    return None
