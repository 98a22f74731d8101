"""Decodes one word of a pool from all the reads of its strands, with the soft ladder's multistage decoder."""

from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags, Ints, Reads
from kdel.codes.soft.levels import to_bits, to_units
from kdel.codes.soft.multistage import Detector, Mixture, MultistageDecoder
from kdel.dna.chemistry import UNKNOWN
from kdel.dna.format import Layout
from kdel.dna.placement import Placed, first_few
from kdel.rates import Rates

MOST_READS = 32
"""The reads of one strand that are used. More would add time, and little else."""
OVERHANG = 24
"""The bases past a strand's end that are kept of a read, for its insertions and the start of the back primer."""
_ANCHOR = 8
"""The bases of the back primer that count as known, and so pin down the drift at a read's end."""
_MISPLACED = 0.003
"""The prior odds that a read is of another strand, whose errors have led it to this one's address."""
_LARGEST_LLR = 8.0
_LEAST_RATE = 0.0004


class Channel(NamedTuple):
    """What the decoder assumes of the reads."""

    rates: Rates
    back_primer: bytes = b""
    foreign: float = 0.2
    """The prior odds that a place where a strand may begin is no strand's start."""


def _rows_of(layout: Layout, placed: Placed) -> Ints:
    return layout.indices(placed.values) // layout.words % layout.rows


def decoder_for(layout: Layout, placed: Placed, channel: Channel, depth: int = MOST_READS) -> MultistageDecoder:
    """A decoder for one word, from up to `depth` reads of each of its rows."""
    rows = _rows_of(layout, placed)
    order = first_few(rows, depth)
    values, strand_of = np.unique(placed.values[order], return_inverse=True)
    anchor = to_bits(np.frombuffer(channel.back_primer[:_ANCHOR], np.uint8), 2)
    blank = np.hstack([layout.blanks(values), np.tile(anchor, (len(values), 1))])[strand_of]
    span, units = slice(2 * layout.addresses.length, blank.shape[1] - anchor.size), blank.shape[1] // 2
    text, width = placed.rows[order].ravel(), placed.rows.shape[1]
    spans = np.stack([np.arange(len(order)) * width, np.full(len(order), width)], axis=1)
    reads = Reads(text, spans, units, 2, confidence=(text != UNKNOWN) * np.uint8(255))
    detector = Detector(
        reads, blank, span, layout.partition, Rates(*(max(rate, _LEAST_RATE) for rate in channel.rates))
    )
    # A misplaced read fits the primer and nearly the address, and nothing between them. A foreign one fits by chance
    # alone, but had all addresses to choose from.
    known = to_units(detector.known, 2)
    known[span.start // 2 : span.stop // 2] = 0
    as_misplaced = reads.log_likelihoods(detector.sent, known, detector.rates, 32) + np.log(_MISPLACED)
    as_foreign = np.logaddexp(as_misplaced, np.log(channel.foreign * 2**layout.addresses.bits))
    return MultistageDecoder(detector, rows[order], layout.rows, Mixture(as_foreign, _LARGEST_LLR))


class Decoded(NamedTuple):
    message: Bytes
    own_share: float
    """The share of the reads that turned out to be their strands' own."""
    strangers: Ints
    """If they were asked for: the indices of the reads that do not fit the decoded word."""
    margin: float
    """The share of the redundancy that was not needed, by the cross-entropy of the LLRs with the decoded bits."""
    rates: Rates
    """The error rates that those reads show."""
    shared: float
    """The share of a read's edits that another read of its strand has too, as far as can be told."""


def decode_word(
    layout: Layout, placed: Placed, channel: Channel, depth: int = MOST_READS, finds_strangers: bool = False
) -> Decoded | None:
    """None if some level fails. Only a checksum can say that the message is right."""
    decoder = decoder_for(layout, placed, channel, depth) if len(placed.values) else None
    stages = decoder and decoder.decode(layout.partition, layout.codes)
    if not (decoder and stages):
        return None
    right = np.concatenate([np.where(bits, -llrs, llrs) for _, bits, llrs in stages])
    # The decoder does not mind the scale of its LLRs, so the best one counts. Surer bits add nothing worth the time.
    used = min(np.logaddexp(0, -scale * right[right < 12]).sum() / np.log(2) for scale in (0.7, 1, 1.4))
    margin = max(0.0, 1 - float(used) / max(1, sum(len(stage.codeword) - len(stage.message) for stage in stages)))
    trusted = np.flatnonzero(decoder.trust > 0.5)
    message = np.concatenate([stage.message for stage in stages])
    strangers = first_few(_rows_of(layout, placed), depth)[_do_not_fit(decoder) if finds_strangers else []]
    return Decoded(message, len(trusted) / len(decoder.trust), strangers, margin, *_measured(decoder, trusted[:400]))


def _do_not_fit(decoder: MultistageDecoder) -> Flags:
    """The decoder's own trust is from before the last level, which is half of the word. So this takes one more pass."""
    assert decoder.mixture
    detector = decoder.detector
    own = detector.reads.log_likelihoods(detector.sent, to_units(detector.known, 2), detector.rates, 32)
    return np.asarray(own < decoder.mixture.as_foreign)


def _measured(decoder: MultistageDecoder, chosen: Ints) -> tuple[Rates, float]:
    """The rates of some reads whose strands are known, by expectation maximisation, and how far they share edits."""
    sent, rates = decoder.detector.sent[chosen], decoder.detector.rates
    reads = decoder.detector.reads.part(chosen, sent.shape[1])
    got = reads.text.reshape(len(decoder.owners), -1)[chosen, : sent.shape[1]]
    for _ in range(3 if len(chosen) else 0):
        # Where a base is unknown, slips are expected at the assumed rates, which is no evidence.
        unseen = np.count_nonzero(got == UNKNOWN) * np.array([rates.delete, rates.insert, 0])
        counts = reads.expected_edits(sent, rates).sum(axis=0) - unseen
        rates = Rates(*np.maximum(0, counts / max(1, np.count_nonzero(got != UNKNOWN))).tolist())
    # Two reads of one molecule first go wrong at the same base. Two of different molecules hardly ever do.
    is_wrong = (got != sent) & (got != UNKNOWN)
    first_fault, has_fault = is_wrong.argmax(axis=1), is_wrong.any(axis=1)
    comparable = has_fault[1:] & (sent[1:] == sent[:-1]).all(axis=1)
    alike = is_wrong[np.arange(len(sent) - 1), first_fault[1:]] & (first_fault[1:] == first_fault[:-1])
    return rates, float(np.count_nonzero(alike & comparable) / (2 + np.count_nonzero(comparable)))
