"""Decodes single packets of format 2, and presents them to the assembler, which puts them in order and outputs their
data.

A packet is a sync word, a label and a codeword. The scanner finds a sync word, reads the label after it with
`labels_at`, and cuts out a `Candidate`. Decoding turns that into a `Received` or a `FailedPacket`. A `Record` then
wraps a received packet in the interface that the assembler uses. Positions count bits of the input. The terms are:

- A unit is what the channel deletes or inserts: a bit or a byte. An edit is the deletion, insertion or flip
  (substitution) of one unit, and error rates are edits per unit.
- A header is a packet that describes the stream. The other packets hold data or parity. Parity is computed for each
  group of 100 data packets, over the part of each that is called its shard.
- A label is a bit pattern that tells the length of the codeword, and whether the packet is a header.
- A framing is a stream's unit, sync word, labels and code for headers. Its strength is 0, 1 or 2, and a stronger
  framing has a longer sync word.
- A tag is a packet's checksum. Except in a header, it also covers the stream's name, a four-byte identifier.
- Markers are the bits of a codeword that are known in advance. The error rates can be estimated from them even if
  decoding fails.
- Soft symbols are a demodulator's output, which gives a confidence for each bit.
- A log-likelihood is in nats, and is relative to the hypothesis that the input is random.

A stream is either live, which means that it sends data as it arrives, or carries a file. Each data packet of a file has
a chain hash, a hash of the file's data up to the end of that packet. This exposes a packet of another file, or one that
was rebuilt wrongly from parity. Headers and parity packets have no chain hash, and two versions of a file can have the
same stream name. What those packets say about the file's length may therefore be true of another version.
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
"""The log-likelihood of the markers above which a candidate that cannot be decoded is still taken to be a real packet.
Random input does not reach it by chance."""
_CLOSE_LABELS = 3
"""The most labels that are tried for one candidate."""
_CLEAR_LABEL = 10.0
"""If the log-likelihood of the likeliest label is below this value, `labels_at` considers the label too damaged to
trust."""
_USUAL_HEADER = 5120
"""The length in bits of the longest codeword that kdel's own encoder uses for a header."""
_FEW_EDITS = Rates(0.005, 0.005, 0.005)
"""When `labels_at` compares damaged bits with the labels, it raises each error rate from the stream's header to at
least this value. The label's start may have been misjudged, which looks like extra deletions or insertions."""


class Candidate(NamedTuple):
    """A part of the input that may be a packet."""

    framing: Framing
    labels: tuple[Label, ...]
    """The labels that the packet may have, the likeliest first."""
    label_at: int
    """The position at which the sync word ends and the label begins."""
    units: bytes
    """The received units from `label_at` on, one in each byte. They usually run somewhat past the packet's end, to
    allow for insertions."""
    near_number: int = 0
    """Roughly the packet number that is expected. Only the low 16 bits of a packet's number are sent, and the high bits
    are inferred from this one."""
    is_incomplete: bool = False
    """Whether more of the packet may still arrive."""
    has_sync: bool = True
    """Whether a sync word was seen. If not, this position is tried only because the previous packet ended there."""
    confidence: bytes = b""
    """The confidence of each unit, from 0 to 255, if the units are bits from soft symbols. Otherwise it is empty."""

    @property
    def copy(self) -> Copy:
        """The units and their confidence, in the form that the decoder of codewords takes."""
        return Copy(np.frombuffer(self.units, np.uint8), np.frombuffer(self.confidence, np.uint8))

    def residual_rates(self, rates: Rates) -> Rates:
        """Returns `rates` with `expected_flips` subtracted from the flip rate, but keeps at least a twentieth of that
        rate.

        The decoder already allows for those flips through the confidence of each bit, so they must not be counted
        twice. Without soft symbols, `rates` is returned unchanged.
        """
        if not self.confidence:
            return rates
        return rates._replace(flip=max(rates.flip - self.expected_flips, rates.flip / 20))

    @property
    def expected_flips(self) -> float:
        """The expected fraction of wrong bits according to the symbols' confidence, or 0 without soft symbols."""
        return (1 - float(self.copy.confidence.mean()) / 255) / 2 if self.confidence else 0.0

    @property
    def start(self) -> int:
        """The position at which the sync word begins, assuming that it has no indels."""
        return self.label_at - self.framing.sync_bits


class Received(NamedTuple):
    """A decoded packet whose tag is valid, and the positions at which it starts and stops in the input."""

    packet: Packet
    framing: Framing
    label: Label
    start: int
    stop: int
    edits: Rates
    """The estimated numbers (not rates) of deletions, insertions and flips in the packet. For a data or parity packet
    they are zeros unless it was decoded with `count_edits`."""


class FailedPacket(NamedTuple):
    """A candidate that could not be decoded."""

    candidate: Candidate
    framing: Framing
    start: int
    channel: Rates | None
    """The error rates estimated from the markers. None if the markers fit so badly that this may be no packet at all,
    or if no estimate was made because the candidate is incomplete or was only tried as an intact packet."""


def labels_at(
    buffer: BitBuffer, framing: Framing, start: int, header: Header | None, is_predicted: bool = False
) -> tuple[Label, ...]:
    """Returns the labels that may begin at the position `start`, the likeliest first. There are at most three, and may
    be none.

    `header` describes the current stream. If it is None, only the labels of headers are returned. `is_predicted` says
    that a label should begin at `start` because the previous packet ended one sync word earlier.

    If the input matches one label exactly, no other label is considered. Otherwise each label gets a log-likelihood,
    and the result is normally those whose value is positive and within 8 nats of the best.

    There is one exception, for a packet that is expected here although the best value is below _CLEAR_LABEL. The result
    is then the three likeliest labels that could occur, however badly they fit: those of headers of up to _USUAL_HEADER
    bits, and those of packets with a length that the current stream uses. A packet is expected if `is_predicted`, or if
    the sync word is unlikely to be a chance match because it is exact or its framing has strength 1 or 2.
    """
    patterns, exact = _patterns(framing)
    count, units = patterns.shape
    if label := exact.get(framing.units(buffer.cut(start, start + framing.label_bits))):
        return (label,) if header or label.is_header else ()
    received = framing.units(buffer.cut(start, start + 2 * framing.label_bits))
    rates = Rates(*map(max, header.rates, _FEW_EDITS)) if header else framing.worst
    reads = Reads(np.frombuffer(received, np.uint8), np.tile([0, len(received)], (count, 1)), units, framing.unit)
    fits = reads.log_likelihoods(patterns, np.full(units, (1 << framing.unit) - 1, np.uint8), rates)
    ranked = [LABELS[i] for i in np.argsort(-fits)]
    is_expected = is_predicted or framing.strength or buffer.cut(start - framing.sync_bits, start) == framing.sync
    if is_expected and fits.max() < _CLEAR_LABEL:
        sizes = sizes_up_to(header.bits, header.live) if header else ()
        likely = [each for each in ranked if (each.bits <= _USUAL_HEADER if each.is_header else each.bits in sizes)]
        return tuple(likely[:_CLOSE_LABELS])
    close = ranked[: min(_CLOSE_LABELS, int((fits > max(0.0, float(fits.max()) - 2 * SIGNIFICANT)).sum()))]
    return tuple(label for label in close if header or label.is_header)


def longest(framing: Framing, labels: Sequence[Label], rates: Rates) -> int:
    """Returns how many bits after a sync word to read for a packet that has one of these `labels`.

    That is the length of one label and of the longest codeword that the `labels` stand for, plus an allowance for
    insertions. For a length of n units, the allowance is n * (2 * `rates.insert` + 0.01) + 16 units.
    """
    units = max(framing.label_bits + label.bits for label in labels) // framing.unit
    return (int(units * (1.01 + 2 * rates.insert)) + 16) * framing.unit


def decode_candidates(
    header: Header | None, count_edits: bool, candidates: Sequence[Candidate], only_intact: bool = False
) -> list[Received | FailedPacket]:
    """Decodes each candidate, and returns a Received or a FailedPacket for each, in the same order.

    `header` describes their stream. If it is None, only headers can be decoded. With `count_edits`, the edits in each
    data or parity packet are counted. Every candidate is first read without error correction, together with those that
    have the same likeliest label. That is fast, and suffices for intact packets. A candidate for which it fails is then
    decoded with error correction or, with `only_intact`, returned as failed.
    """

    def decode(candidate: Candidate) -> Received | FailedPacket:
        return (
            FailedPacket(candidate, candidate.framing, candidate.start, None)
            if only_intact
            else _decode(header, candidate, count_edits)
        )

    def decode_alike(key: tuple[Framing, Label], alike: list[Candidate]) -> list[Received | FailedPacket]:
        """Decodes the candidates `alike`, which all have the framing and the likeliest label in `key`."""
        framing, label = key
        if (word := _word(header, framing, label)) is None:
            return list(map(decode, alike))
        rows = np.frombuffer(b"".join(candidate.units[: word.units].ljust(word.units) for candidate in alike), np.uint8)
        messages, are_intact = word.peek(to_bits(rows.reshape(len(alike), -1), word.unit))
        return [
            Received(packet, framing, label, candidate.start, candidate.label_at + word.units * word.unit, Rates())
            if is_intact and (packet := _packet(header, candidate, label, message))
            else decode(candidate)
            for candidate, message, is_intact in zip(alike, messages, are_intact, strict=True)
        ]

    return map_in_groups(
        decode_alike, [((candidate.framing, candidate.labels[0]), candidate) for candidate in candidates]
    )


def _decode(header: Header | None, candidate: Candidate, count_edits: bool) -> Received | FailedPacket:
    """Decodes one candidate with error correction, trying each of its labels in turn until a message has a valid tag.

    If none has, the result is a FailedPacket. Each label gives an estimate of the error rates from the markers, and the
    FailedPacket has the estimate with the highest log-likelihood, with `expected_flips` added to its flip rate. It has
    None instead if no log-likelihood exceeds _BEYOND_CHANCE, or if the candidate is incomplete.
    """
    received, estimates = candidate.copy, [(0.0, Rates())]
    assumed = header.rates if header and header.framing == candidate.framing else candidate.framing.worst

    def attempts(word: SoftWord) -> Iterator[Outcome]:
        """Yields the outcomes of one or two attempts to decode the candidate with the code `word`.

        The first uses the `assumed` error rates, or lower ones if those fit the markers better. The second is made only
        if the whole candidate has arrived and its markers fit significantly better than random bits. It searches a
        wider range of alignments, and switches to the rates estimated from the markers if those fit significantly
        better than the first attempt's.
        """
        first = word.decode([received], word.likely_rates(received, candidate.residual_rates(assumed)))
        yield first
        if not candidate.is_incomplete:
            rates, score = first.detector.estimate_rates()
            estimates.append((score, rates))
            if score > SIGNIFICANT:
                is_better = score > first.detector.log_likelihood(first.detector.rates) + SIGNIFICANT
                yield word.decode([received], rates if is_better else first.detector.rates, is_thorough=True)

    for label in candidate.labels:
        if (word := _word(header, candidate.framing, label)) is None:
            continue
        for message, units, detector in attempts(word):
            if message is not None and (packet := _packet(header, candidate, label, message)):
                is_counted = count_edits or label.is_header
                edits = word.count_edits(received.units, message, detector.rates) if is_counted else Rates()
                return Received(
                    packet, candidate.framing, label, candidate.start, candidate.label_at + units * word.unit, edits
                )
    score, rates = max(estimates)
    rates = rates._replace(flip=rates.flip + candidate.expected_flips)
    return FailedPacket(candidate, candidate.framing, candidate.start, rates if score > _BEYOND_CHANCE else None)


def decode_together(header: Header, failed: Sequence[FailedPacket], count_edits: bool) -> Received | None:
    """Decodes several `failed` copies of one packet jointly. Returns the packet, or None if they still do not suffice.

    The first copy supplies the label and the position in the result, and with `count_edits` its edits are counted.
    """
    candidate, label = failed[0].candidate, failed[0].candidate.labels[0]
    if (word := _word(header, candidate.framing, label)) is None:
        return None
    # The rates estimated from a failed copy are rough and may miss one kind of edit, so the header's are the minimum.
    worse = Rates(*(1.5 * rate for rate in header.rates))
    estimates = [each.candidate.residual_rates(each.channel) if each.channel else worse for each in failed]
    seen = Rates(*np.mean(estimates, axis=0).tolist())
    rates = Rates(*map(max, seen, candidate.residual_rates(header.rates)))
    message = word.decode([each.candidate.copy for each in failed], rates, is_thorough=True).message
    if message is None or (packet := _packet(header, candidate, label, message)) is None:
        return None
    edits = word.count_edits(candidate.copy.units, message, rates) if count_edits else Rates()
    return Received(
        packet, candidate.framing, label, candidate.start, candidate.label_at + word.units * word.unit, edits
    )


def _word(header: Header | None, framing: Framing, label: Label) -> SoftWord | None:
    """Returns the code for a packet with this `framing` and `label`, or None if no such packet can be decoded.

    The result is None if the message would be too short for a packet's fixed fields. For a data or parity packet, it is
    also None if there is no `header`, or if that header has another framing or does not allow so long a codeword.
    """
    if label.is_header:
        profile = header_profile(framing)
    elif header and header.framing == framing and label.bits <= header.bits:
        profile = header.profile
    else:
        return None
    word = word_for(framing, profile, label)
    return word if word.message_bits >= 8 * OVERHEAD else None


def _packet(header: Header | None, candidate: Candidate, label: Label, message: Bytes) -> Packet | None:
    """Returns the packet in the bits of a decoded `message`, or None if it fails its tag."""
    content = np.packbits(message[: len(message) // 8 * 8]).tobytes()
    return (
        unpack(content, header.stream, candidate.near_number)
        if header and not label.is_header
        else unpack(content, b"", 0)
    )


@cache
def _patterns(framing: Framing) -> tuple[Bytes, dict[bytes, Label]]:
    """Returns the patterns of all the LABELS in this `framing`, with one unit in each byte, in two forms.

    The first is an array with a row for each label. The second is a dictionary from each pattern to its Label.
    """
    exact = {framing.units(framing.label(label)): label for label in LABELS}
    return np.frombuffer(b"".join(exact), np.uint8).reshape(len(LABELS), -1), exact


class Record(NamedTuple):
    """A packet of format 2 with the interface that the assembler uses, which is `events.AnyRecord`."""

    packet: Packet
    header: Header
    """The content of this packet if it is a header, and otherwise any header of its stream."""
    rates: Rates | None = None
    """The error rates measured in the packet, or zeros if its edits were not counted. None marks a packet that was
    rebuilt from parity, and so has not been checked against a tag."""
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
        """The number of data packets in the stream if this packet tells it, and otherwise None.

        Three kinds of packet tell it: the last data packet, the header that closes a file's stream, and a parity packet
        of a group with fewer than 100 data packets, since only the last group can be short.
        """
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
        """Returns whether this data packet has a valid length and may follow the data whose chain hash is `chain_hash`.

        The length is valid if the packet holds as many bytes as it says. In a file, every packet but the last must also
        be full. A live stream has no chain hashes, so only the length is checked. After lost data `chain_hash` is None.
        A file's packet is then accepted if it was received with a valid tag, and refused if it was rebuilt from parity.
        """
        packet, data = self.packet, self.data
        if len(data) != packet.value or self.header.live:
            return len(data) == packet.value
        if packet.kind != LAST and len(data) != self.header.frame:
            return False
        return self.hash_after == next_chain_hash(chain_hash, packet.kind, data) if chain_hash else bool(self.rates)

    def non_data_records(self) -> int:
        return 0 if self.header.live else self.header.non_data_packets(self.packet.number + 1)

    def rebuilt(self, shards: Mapping[int, bytes], hashes: object, held: object) -> list["Record"]:
        """Returns the data packets for the `shards` that were rebuilt with this parity packet's help.

        `shards` maps packet numbers to shards. Each shard begins with its packet's kind, and is left out if that kind
        is parity or header. The chain hash in a shard is not checked here, but later by `continues`.

        `hashes` (the known chain hashes) and `held` (the group's other data packets) are ignored. They are in the
        interface because format 1 needs them to check its rebuilt records.
        """
        packets = (Packet.of_shard(number, shard) for number, shard in shards.items())
        return [Record(packet, self.header) for packet in packets if packet.kind < PARITY]


def record_of(received: Received, header: Header) -> Record | None:
    """Returns the Record for a packet that was `received` from the stream that `header` describes.

    Returns None for a parity packet whose index within its group is 100 or more, which no stream can have. Raises
    DecodeError for a header with another version or invalid settings.
    """
    packet, units = received.packet, _units_of(received)
    if packet.kind == PARITY and packet.value >= GROUP:
        return None
    own = read_header(packet, received.framing) if packet.kind == HEADER else header
    return Record(packet, own, Rates(*(edits / units for edits in received.edits)))


def batch_of(packets: list[tuple[Record, Received]]) -> Records:
    """Returns the Records event that passes these `packets` to the assembler, with their positions and their counts of
    edits."""
    found = [Found(record, each.start, each.stop, each.stop) for record, each in packets]
    edits = [each.edits for _, each in packets]
    channel_counts = sum(_units_of(each) for _, each in packets), Rates(*map(sum, zip(*edits, strict=True)))
    return Records(found, [round(sum(each)) for each in edits], channel_counts)


def _units_of(received: Received) -> int:
    """Returns the length of the whole packet as it was sent, in units."""
    return received.framing.length(received.label.bits) // received.framing.unit
