"""Follows one stream of format 2 through the input: its packets, the gaps between them, and where it ends."""

from collections.abc import Generator, Iterator
from contextlib import closing

from kdel.stream import events
from kdel.stream.buffer import BitBuffer
from kdel.stream.events import CLOSING, DATA, GROUP, Begin, End, Event, Found, Gap, ReadOptions, Slot
from kdel.stream.format2.beacon import BEACON_EVERY, read_beacon
from kdel.stream.format2.diagnosis import LinkDiagnosis
from kdel.stream.format2.framing import HERALD
from kdel.stream.format2.opener import Received, Unreadable
from kdel.stream.format2.record import Record, batch_of, record_of
from kdel.stream.format2.scanner import Scanner
from kdel.stream.losses import Cause, Reason

_SLACK = 64
"""The units by which the end of a packet and the start of the next may seem to differ."""
_BATCH = 32


class PacketReader:
    """Reads the stream of which a beacon was `found`. Its first packets may lie anywhere from the position `at` on."""

    def __init__(self, buffer: BitBuffer, found: Received, at: int, options: ReadOptions) -> None:
        self._buffer, self._at, self._options, self.position = buffer, at, options, found.start
        self._beacon = beacon = read_beacon(found.packet, found.framing)
        recipe, first_hash = beacon._replace(number=0, closing=False), None if beacon.live else beacon.stream
        self.begin = Begin(beacon.settings, recipe, buffer.bit_order, LinkDiagnosis(beacon), beacon.parity, first_hash)
        self._batch = list[tuple[Record, Received]]()
        self._due, self._data_seen = beacon.number, 0
        """The data packet that the sender will send next, and how many there are at least."""
        self._frames: int | None = None
        self._latest = Slot(-1, DATA)

    def events(self) -> Generator[Event | None, None, None]:
        buffer, beacon = self._buffer, self._beacon
        read_to, has_begun = max(self._at, buffer.floor), False
        scanner = Scanner(buffer, read_to, beacon, self._options)
        slack = max(_SLACK * beacon.framing.unit, beacon.framing.sync_bits // 2)
        is_followed = False
        with closing(scanner.results(self.position if self.position - read_to <= 8 * len(HERALD) else None)) as results:
            for result in results:
                if not isinstance(result, Received) or len(self._batch) == _BATCH:
                    yield from self._pass_on()
                if result is None:
                    yield None
                    continue
                if (to_come := self._bits_to_come()) is not None and result.start > read_to + to_come + slack:
                    break
                if isinstance(result, Unreadable) and result.channel and not self._is_cut_off(result):
                    yield events.Unreadable(self._due, result.channel)
                if not (isinstance(result, Received) and (record := record_of(result, beacon))):
                    continue
                # A second header begins the same file again. A live stream's name is random, so there it is a repeat.
                if not record.beacon.is_like(beacon) or (
                    record.slot == events.HEADER and has_begun and not beacon.live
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
        read_to = read_to if has_begun else max(read_to, self.position + beacon.framing.sync_bits)
        if (to_come := self._bits_to_come()) is None:
            yield End(read_to) if is_followed else End(read_to, remains=buffer.end)
        else:
            yield from [self._gap()] * bool(to_come)
            yield End(read_to, read_to + to_come, 2 * _SLACK)

    def start_before(self, first: Found[Record]) -> tuple[int, int]:
        """Returns where the stream began, judging by the first packet that was read, and the slack of that estimate."""
        beacon, slot, length = self._beacon, first.record.slot, self._beacon.framing.length
        own = 8 * len(HERALD) + (0 if slot == events.HEADER else length(beacon.own_label.bits))
        later = first.record.ordinal * length(beacon.bits) + slot.frame // BEACON_EVERY * length(beacon.own_label.bits)
        return first.start - own - later, int(
            own * (0.25 + 5 * beacon.rates.insert) + later * (0.02 + 2 * beacon.rates.insert)
        )

    def _pass_on(self) -> Iterator[Event]:
        if batch := self._batch:
            self._batch = []
            yield batch_of(batch)
            self._buffer.release(batch[-1][1].start)

    def _gap(self) -> Gap:
        return Gap(Slot(self._due - 1, DATA) if self._due else events.HEADER, Reason(Cause.UNREADABLE))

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
        beacon, length, latest = self._beacon, self._beacon.framing.length, self._latest
        if self._frames is None:
            return None
        if beacon.live or latest == Slot(self._frames - 1, CLOSING):
            return 0
        rows = beacon.parity_rows((self._frames - 1) % GROUP + 1) - (latest.row - DATA) * latest.is_parity
        return (max(0, rows) * length(beacon.bits) + length(beacon.own_label.bits)) * 5 // 4

    def _is_cut_off(self, result: Unreadable) -> bool:
        """Returns whether the input ends inside a packet, whose apparent error rates would then only mislead."""
        length = min(label.bits for label in result.cut.labels) * (1 - 2 * self._beacon.rates.delete)
        return self._buffer.is_closed and self._buffer.end < result.cut.label_at + length
