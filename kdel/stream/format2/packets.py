"""Decodes the packet that begins at a sync word.

A decoded packet as the assembler sees it.

Each data packet of a file carries a chain hash up to its own end, so neither a packet of another file nor one that was
rebuilt wrongly can pass. Beacons and parity have no such hash, and two versions of a file can have the same name. What
those packets say about the file's length is therefore only a claim.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Reads
from kdel.codes.soft.levels import to_bits
from kdel.codes.soft.multistage import SIGNIFICANT
from kdel.codes.soft.word import Copy, Outcome, SoftWord
from kdel.io.workers import map_in_groups
from kdel.rates import Rates
from kdel.stream import events
from kdel.stream.buffer import BitBuffer
from kdel.stream.events import GROUP, Found, Records, Slot
from kdel.stream.format2.framing import LABELS, Framing, Label
from kdel.stream.format2.header import (
    CHAIN_BYTES,
    HEADER,
    LAST,
    OVERHEAD,
    PARITY,
    Header,
    Packet,
    header_profile,
    next_chain_hash,
    read_header,
    sizes_up_to,
    unpack,
    word_for,
)

_BEYOND_CHANCE = 25.0
"""A log-likelihood of the markers that no search through junk reaches by chance."""
_CLOSE_LABELS = 3
_CLEAR_LABEL = 10.0
"""With a lower log-likelihood, the likeliest label may well be wrong."""
_USUAL_HEADER = 5120
"""The longest word that kdel's own beacons have."""
_FEW_EDITS = Rates(0.005, 0.005, 0.005)
"""A label is allowed at least these rates, as the end of its sync word may be misjudged."""


class Cut(NamedTuple):
    """A stretch of the input that may be a packet."""

    framing: Framing
    labels: tuple[Label, ...]
    """The labels that it may have, the likeliest first."""
    label_at: int
    """Where its sync word ends and its label begins."""
    got: bytes
    """The units from there on, one in each byte."""
    near: int = 0
    """The packet number that is expected."""
    is_incomplete: bool = False
    """Whether more of it may yet arrive."""
    has_sync: bool = True
    """Whether its sync word was seen. If not, it is tried because the packet before it ended there."""
    confidence: bytes = b""
    """That of each unit, if they are bits from soft symbols."""

    @property
    def copy(self) -> Copy:
        return Copy(np.frombuffer(self.got, np.uint8), np.frombuffer(self.confidence, np.uint8))

    def unforeseen(self, rates: Rates) -> Rates:
        """The rates, less the flips that the confidence already allows for."""
        if not self.confidence:
            return rates
        return rates._replace(flip=max(rates.flip - self.foreseen_flips, rates.flip / 20))

    @property
    def foreseen_flips(self) -> float:
        """The share of the signs that is wrong, judging by the confidence of the soft symbols."""
        return (1 - float(self.copy.confidence.mean()) / 255) / 2 if self.confidence else 0.0

    @property
    def start(self) -> int:
        return self.label_at - self.framing.sync_bits


class Received(NamedTuple):
    """A packet that passed its tag, and the stretch of the input that it took."""

    packet: Packet
    framing: Framing
    label: Label
    start: int
    stop: int
    edits: Rates
    """The count of each kind of edit in it. They are zeros in a data packet unless counting was asked for."""


class FailedPacket(NamedTuple):
    """A cut that gave no packet."""

    cut: Cut
    framing: Framing
    start: int
    channel: Rates | None
    """The rates that it appears to have met. None if its markers fit so badly that it may be no packet at all."""


def labels_at(
    buffer: BitBuffer, framing: Framing, start: int, header: Header | None, is_predicted: bool = False
) -> tuple[Label, ...]:
    """The labels that the bits from `start` on may be, the likeliest first. Without a `beacon`, only those of beacons.

    If it `is_predicted` by the packet before that a label begins there, the likeliest are given however badly they fit.
    So they are after a sync word that is unlikely to be there by chance.
    """
    patterns, exact = _patterns(framing)
    count, units = patterns.shape
    if label := exact.get(framing.units(buffer.cut(start, start + framing.label_bits))):
        return (label,) if header or label.is_header else ()
    got = framing.units(buffer.cut(start, start + 2 * framing.label_bits))
    rates = Rates(*map(max, header.rates, _FEW_EDITS)) if header else framing.worst
    reads = Reads(np.frombuffer(got, np.uint8), np.tile([0, len(got)], (count, 1)), units, framing.unit)
    fits = reads.log_likelihoods(patterns, np.full(units, (1 << framing.unit) - 1, np.uint8), rates)
    ranked = [LABELS[i] for i in np.argsort(-fits)]
    is_due = is_predicted or framing.strength or buffer.cut(start - framing.sync_bits, start) == framing.sync
    if is_due and fits.max() < _CLEAR_LABEL:
        sizes = sizes_up_to(header.bits, header.live) if header else ()
        likely = [each for each in ranked if (each.bits <= _USUAL_HEADER if each.is_header else each.bits in sizes)]
        return tuple(likely[:_CLOSE_LABELS])
    close = ranked[: min(_CLOSE_LABELS, int((fits > max(0, fits.max() - 2 * SIGNIFICANT)).sum()))]
    return tuple(label for label in close if header or label.is_header)


def longest(framing: Framing, labels: Sequence[Label], rates: Rates) -> int:
    """The bits after its sync word that a packet can take, on a channel that inserts twice as much as was assumed."""
    units = max(framing.label_bits + label.bits for label in labels) // framing.unit
    return (int(units * (1.01 + 2 * rates.insert)) + 16) * framing.unit


def open_cuts(
    header: Header | None, count_edits: bool, cuts: Sequence[Cut], only_intact: bool = False
) -> list[Received | FailedPacket]:
    """What each cut holds. Without their stream's beacon, only beacons can be read.

    Cuts with the same label are first read all at once as if they were intact, and only the others are decoded.
    """

    def decode(cut: Cut) -> Received | FailedPacket:
        return FailedPacket(cut, cut.framing, cut.start, None) if only_intact else _decode(header, cut, count_edits)

    def open_alike(key: tuple[Framing, Label], alike: list[Cut]) -> list[Received | FailedPacket]:
        framing, label = key
        if (word := _word(header, framing, label)) is None:
            return list(map(decode, alike))
        rows = np.frombuffer(b"".join(cut.got[: word.units].ljust(word.units) for cut in alike), np.uint8)
        messages, are_intact = word.peek(to_bits(rows.reshape(len(alike), -1), word.unit))
        return [
            Received(packet, framing, label, cut.start, cut.label_at + word.units * word.unit, Rates())
            if is_intact and (packet := _packet(header, cut, label, message))
            else decode(cut)
            for cut, message, is_intact in zip(alike, messages, are_intact, strict=True)
        ]

    return map_in_groups(open_alike, [((cut.framing, cut.labels[0]), cut) for cut in cuts])


def _decode(header: Header | None, cut: Cut, count_edits: bool) -> Received | FailedPacket:
    """Tries each label in turn, until a message passes its tag."""
    got, estimates = cut.copy, [(0.0, Rates())]
    assumed = header.rates if header and header.framing == cut.framing else cut.framing.worst

    def attempts(word: SoftWord) -> Iterator[Outcome]:
        """First with the assumed rates or lower ones, and then thoroughly, with those that the markers suggest."""
        first = word.decode([got], word.likely_rates(got, cut.unforeseen(assumed)))
        yield first
        if not cut.is_incomplete:
            rates, score = first.detector.estimate_rates()
            estimates.append((score, rates))
            if score > SIGNIFICANT:
                is_better = score > first.detector.log_likelihood(first.detector.rates) + SIGNIFICANT
                yield word.decode([got], rates if is_better else first.detector.rates, is_thorough=True)

    for label in cut.labels:
        if (word := _word(header, cut.framing, label)) is None:
            continue
        for message, units, detector in attempts(word):
            if message is not None and (packet := _packet(header, cut, label, message)):
                is_counted = count_edits or label.is_header
                edits = word.count_edits(got.units, message, detector.rates) if is_counted else Rates()
                return Received(packet, cut.framing, label, cut.start, cut.label_at + units * word.unit, edits)
    score, rates = max(estimates)
    rates = rates._replace(flip=rates.flip + cut.foreseen_flips)
    return FailedPacket(cut, cut.framing, cut.start, rates if score > _BEYOND_CHANCE else None)


def open_together(header: Header, failed: Sequence[FailedPacket], count_edits: bool) -> Received | None:
    """The packet of which these are all copies, if their evidence suffices. Its edits are those of the first."""
    cut, label = failed[0].cut, failed[0].cut.labels[0]
    if (word := _word(header, cut.framing, label)) is None:
        return None
    # The rates that a failed copy appears to have are rough, and may overlook one kind of edit.
    worse = Rates(*(1.5 * rate for rate in header.rates))
    estimates = [each.cut.unforeseen(each.channel) if each.channel else worse for each in failed]
    seen = Rates(*np.mean(estimates, axis=0).tolist())
    rates = Rates(*map(max, seen, cut.unforeseen(header.rates)))
    message = word.decode([each.cut.copy for each in failed], rates, is_thorough=True).message
    if message is None or (packet := _packet(header, cut, label, message)) is None:
        return None
    edits = word.count_edits(cut.copy.units, message, rates) if count_edits else Rates()
    return Received(packet, cut.framing, label, cut.start, cut.label_at + word.units * word.unit, edits)


def _word(header: Header | None, framing: Framing, label: Label) -> SoftWord | None:
    """The soft word that goes with a label, or None if the stream can have no such packet."""
    if label.is_header:
        profile = header_profile(framing)
    elif header and header.framing == framing and label.bits <= header.bits:
        profile = header.profile
    else:
        return None
    word = word_for(framing, profile, label)
    return word if word.message_bits >= 8 * OVERHEAD else None


def _packet(header: Header | None, cut: Cut, label: Label, message: Bytes) -> Packet | None:
    content = np.packbits(message[: len(message) // 8 * 8]).tobytes()
    return unpack(content, header.stream, cut.near) if header and not label.is_header else unpack(content, b"", 0)


@cache
def _patterns(framing: Framing) -> tuple[Bytes, dict[bytes, Label]]:
    """The units of all labels as the rows of an array, and each label by its units."""
    exact = {framing.units(framing.label(label)): label for label in LABELS}
    return np.frombuffer(b"".join(exact), np.uint8).reshape(len(LABELS), -1), exact


class Record(NamedTuple):
    packet: Packet
    header: Header
    """What the packet holds if it is a beacon, and otherwise a beacon of its stream."""
    rates: Rates | None = None
    """The error rates that it met. A packet that was rebuilt from parity has none, and no tag either."""
    hash_before: None = None
    total: None = None

    @property
    def slot(self) -> Slot:
        packet, number = self.packet, self.header.number
        if packet.kind == HEADER:
            return Slot(number - 1, events.CLOSING) if self.header.closing else Slot(number, events.HEADER)
        return Slot(packet.number, events.FIRST_PARITY + packet.value if packet.kind == PARITY else events.DATA)

    @property
    def ordinal(self) -> int:
        """The number of data and parity packets that are sent before this one."""
        return self.header.next_ordinal if self.packet.kind == HEADER else self.header.ordinal(self.packet)

    @property
    def frames(self) -> int | None:
        """A group of parity is short only at the file's end."""
        slot = self.slot
        is_end = self.packet.kind == LAST or slot.row == events.CLOSING or (slot.is_parity and (slot.frame + 1) % GROUP)
        return slot.frame + 1 if is_end else None

    @property
    def hash_after(self) -> bytes | None:
        return None if self.header.live or self.packet.kind >= PARITY else self.packet.body[:CHAIN_BYTES]

    @property
    def data(self) -> bytes:
        packet, skipped = self.packet, 0 if self.header.live else CHAIN_BYTES
        return packet.body if packet.kind == PARITY else packet.body[skipped : skipped + packet.value]

    @property
    def shard(self) -> bytes:
        return self.packet.shard

    def continues(self, chain_hash: bytes | None) -> bool:
        """After a loss the chain begins afresh, but only with a packet that has passed its tag."""
        packet, data = self.packet, self.data
        if len(data) != packet.value or self.header.live:
            return len(data) == packet.value
        if packet.kind != LAST and len(data) != self.header.frame:
            return False
        return self.hash_after == next_chain_hash(chain_hash, packet.kind, data) if chain_hash else bool(self.rates)

    def spare_records(self) -> int:
        return 0 if self.header.live else self.header.spares(self.packet.number + 1)

    def rebuilt(self, shards: Mapping[int, bytes], hashes: object, held: object) -> list["Record"]:
        """A shard holds its own chain hash, which is checked when the packet's turn comes."""
        packets = (Packet.of_shard(number, shard) for number, shard in shards.items())
        return [Record(packet, self.header) for packet in packets if packet.kind < PARITY]


def record_of(received: Received, header: Header) -> Record | None:
    """Returns the record for a packet of the stream that has this beacon, or None if no stream can have it."""
    packet, units = received.packet, _units_of(received)
    if packet.kind == PARITY and packet.value >= GROUP:
        return None
    own = read_header(packet, received.framing) if packet.kind == HEADER else header
    return Record(packet, own, Rates(*(edits / units for edits in received.edits)))


def batch_of(packets: list[tuple[Record, Received]]) -> Records:
    found = [Found(record, each.start, each.stop, each.stop) for record, each in packets]
    edits = [each.edits for _, each in packets]
    link = sum(_units_of(each) for _, each in packets), Rates(*map(sum, zip(*edits, strict=True)))
    return Records(found, [round(sum(each)) for each in edits], link)


def _units_of(received: Received) -> int:
    return received.framing.length(received.label.bits) // received.framing.unit
