"""Decodes one codeword of a pool from the reads of its strands, and measures the quality of those reads.

base       one letter of DNA (A, C, G or T), which holds two bits; in a read, N stands for a base that is unknown
pool       the set of DNA strands that stores one file, as one or more codewords of the multilevel polar code
row        one of the equally long parts into which a codeword is cut; each strand carries one row
strand     a sequence of bases: a forward primer, an address, a payload, and a back primer
primer     a short fixed sequence that is the same in all strands of a pool, and carries no data
address    the bases that identify a strand; they encode a number, called the address's value
payload    the bases that carry the row, XORed with a pseudo-random mask
level      a subset of a codeword's bits that forms one polar codeword with a CRC; the levels are decoded in turn
read       a noisy copy of a strand; a placed read has been assigned to a strand by its address, and begins there

`decoder_for` sets up the multistage decoder of `kdel.codes.soft`, which combines the log-likelihood ratios (LLRs) of
each row's reads, and decodes the levels. `decode_word` runs it.

A read can be placed wrongly in two ways. A misassigned read comes from another strand, and errors made its address
match this one. A foreign read comes from no strand of the pool, and matches an address by accident. All other reads are
called genuine.
"""

from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags, Ints, Reads
from kdel.codes.soft.levels import to_bits, to_units
from kdel.codes.soft.multistage import Detector, Mixture, MultistageDecoder
from kdel.dna.chemistry import UNKNOWN
from kdel.dna.format import Layout
from kdel.dna.placement import PlacedReads, first_per_key
from kdel.rates import Rates

MAX_COVERAGE = 32
"""The largest number of reads per strand that the decoder uses. More reads would cost time, and hardly help."""
OVERHANG = 24
"""The number of bases that a placed read keeps beyond the length of its strand's address and payload. They leave room
for insertions, and for the start of the back primer."""
LLR_SCALES = (0.7, 1, 1.4)
"""Three factors for rescaling LLRs when their quality is measured.

The LLRs are multiplied by each factor in turn, and the smallest of the three cross-entropies with the true bits is
used. The polar decoder is insensitive to a common factor on its LLRs, so a wrong scale should not count against them.
"""
_ANCHOR_BASES = 8
"""The number of bases at the start of `Channel.back_primer` that the decoder uses as known bases after the payload.
They show where the payload ends in a read."""
_MISASSIGNED_ODDS = 0.003
"""The prior odds that a read is misassigned."""
_LARGEST_LLR = 8.0
"""The largest magnitude of the LLR that a single read can give a bit."""
_MIN_RATE = 0.0004
"""The lowest rate per base that the decoder assumes for deletions, for insertions and for substitutions."""
_MEASURED_READS = 400
"""The largest number of reads per codeword from which the error rates are estimated."""


class Channel(NamedTuple):
    """The decoder's assumptions about the reads."""

    rates: Rates
    """The deletion, insertion and substitution rates per base."""
    back_primer: bytes = b""
    """The fixed bases that follow the payload in every strand, or empty if there are none or they are unknown."""
    foreign_odds: float = 0.2
    """The prior odds that a read is foreign, before its address is looked at: the ratio of the reads that come from
    none of the strands being decoded to those that come from one."""


class DecodedWord(NamedTuple):
    """The message bits of a decoded codeword, and what decoding revealed about its reads."""

    message: Bytes
    genuine_share: float
    """The fraction of the reads used for decoding that are more likely genuine than misassigned or foreign."""
    outliers: Ints
    """The indices, in the argument `placed` of `decode_word`, of the reads that were used for decoding but, given the
    decoded codeword, are likelier to be misassigned or foreign than genuine. It is empty unless `decode_word` was
    called with `find_outliers`."""
    margin: float
    """An estimate of the fraction of the codeword's redundancy that was not needed: max(0, 1 - needed / redundant).

    `redundant` is the number of redundant bits. `needed` is the total cross-entropy, in bits, of the LLRs with the
    decoded bits, at the best of LLR_SCALES. Both leave out any level that has no message bits.
    """
    rates: Rates
    """The deletion, insertion and substitution rates per base, measured in up to _MEASURED_READS genuine reads."""
    shared_errors: float
    """The estimated probability that an error in one read also occurs in a second read of the same strand. A strand
    exists as many physical molecules, and two reads of the same molecule share that molecule's errors."""


def decoder_for(
    layout: Layout, placed: PlacedReads, channel: Channel, coverage: int = MAX_COVERAGE
) -> MultistageDecoder:
    """Returns a decoder, not yet run, for the codeword to which the `placed` reads belong.

    `layout` describes the codeword's rows and levels. Of each row's reads, only the first `coverage` are used.
    """
    rows = _row_numbers(layout, placed)
    used = first_per_key(rows, coverage)
    values, strand_of_read = np.unique(placed.values[used], return_inverse=True)
    anchor = to_bits(np.frombuffer(channel.back_primer[:_ANCHOR_BASES], np.uint8), 2)
    masks = np.hstack([layout.blank_strands(values), np.tile(anchor, (len(values), 1))])[strand_of_read]
    payload = slice(2 * layout.addresses.length, masks.shape[1] - anchor.size)
    text, width = placed.rows[used].ravel(), placed.rows.shape[1]
    spans = np.stack([np.arange(len(used)) * width, np.full(len(used), width)], axis=1)
    reads = Reads(text, spans, masks.shape[1] // 2, 2, confidence=(text != UNKNOWN) * np.uint8(255))
    rates = Rates(*(max(rate, _MIN_RATE) for rate in channel.rates))
    detector = Detector(reads, masks, payload, layout.partition, rates)
    # Score the two ways in which a read can be placed wrongly, as log(prior odds * likelihood relative to random
    # bases). A misassigned read nearly matches the address and the primer after the payload, but its payload is
    # unknown. A foreign read is random, so its relative likelihood is 1. Its odds are multiplied by the number of
    # address values, because a genuine read has this particular value with a probability of only 1 in that number.
    known = to_units(detector.known, 2)
    known[payload.start // 2 : payload.stop // 2] = 0
    misassigned_score = reads.log_likelihoods(detector.sent, known, rates, 32) + np.log(_MISASSIGNED_ODDS)
    foreign_score = np.logaddexp(misassigned_score, np.log(channel.foreign_odds * 2**layout.addresses.bits))
    return MultistageDecoder(detector, rows[used], layout.rows, Mixture(foreign_score, _LARGEST_LLR))


def decode_word(
    layout: Layout, placed: PlacedReads, channel: Channel, coverage: int = MAX_COVERAGE, find_outliers: bool = False
) -> DecodedWord | None:
    """Decodes one codeword from the `placed` reads, using up to `coverage` reads per row.

    Returns None if there are no reads, or if a level fails its CRC. The CRCs have at most 16 bits, so the caller must
    still verify the message with a checksum. With `find_outliers`, the result also lists the reads that do not match
    the codeword.
    """
    if not len(placed.values):
        return None
    decoder = decoder_for(layout, placed, channel, coverage)
    levels = decoder.decode(layout.partition, layout.codes)
    if not levels:
        return None
    # Each LLR is signed to be positive if it was right. Those above 12 add almost no cross-entropy, and are skipped.
    signed = np.concatenate([np.where(bits, -llrs, llrs) for _, bits, llrs in levels])
    needed = min(np.logaddexp(0, -scale * signed[signed < 12]).sum() / np.log(2) for scale in LLR_SCALES)
    redundancy = sum(len(level.codeword) - len(level.message) for level in levels)
    margin = max(0.0, 1 - float(needed) / max(1, redundancy))
    genuine = np.flatnonzero(decoder.trust > 0.5)
    message = np.concatenate([level.message for level in levels])
    used = first_per_key(_row_numbers(layout, placed), coverage)
    outliers = used[_is_outlier(decoder) if find_outliers else []]
    rates, shared_errors = _measure_errors(decoder, genuine[:_MEASURED_READS])
    return DecodedWord(message, len(genuine) / len(decoder.trust), outliers, margin, rates, shared_errors)


def _row_numbers(layout: Layout, placed: PlacedReads) -> Ints:
    """Returns for each read the number of the row, within its codeword, that its strand holds."""
    return layout.indices(placed.values) // layout.words % layout.rows


def _is_outlier(decoder: MultistageDecoder) -> Flags:
    """Returns for each read of a finished `decoder` whether it is likelier to be foreign or misassigned than genuine.

    `decoder.trust` already has each read's probability of being genuine. But it was computed before the last level was
    known, and that level can be half of the codeword. So this function computes each read's likelihood again, with all
    bits known.
    """
    assert decoder.mixture
    detector = decoder.detector
    genuine_score = detector.reads.log_likelihoods(detector.sent, to_units(detector.known, 2), detector.rates, 32)
    return np.asarray(genuine_score < decoder.mixture.foreign_score)


def _measure_errors(decoder: MultistageDecoder, chosen: Ints) -> tuple[Rates, float]:
    """Measures the errors in the reads with the indices `chosen`, by comparing them with their decoded strands.

    `decoder` must have decoded all levels. Returns the reads' error rates, estimated by three steps of expectation
    maximisation, and the estimate for `DecodedWord.shared_errors`.
    """
    sent, rates = decoder.detector.sent[chosen], decoder.detector.rates
    reads = decoder.detector.reads.subset(chosen, sent.shape[1])
    received = reads.text.reshape(len(decoder.row_of_read), -1)[chosen, : sent.shape[1]]
    for _ in range(3 if len(chosen) else 0):
        # An N says nothing about errors, so `expected_edits` counts deletions and insertions there at just the assumed
        # rates. Subtract those counts.
        assumed = np.count_nonzero(received == UNKNOWN) * np.array([rates.delete, rates.insert, 0])
        counts = reads.expected_edits(sent, rates).sum(axis=0) - assumed
        rates = Rates(*np.maximum(0, counts / max(1, int(np.count_nonzero(received != UNKNOWN)))).tolist())
    # Two reads of one faulty molecule have their first mismatch at the same base, and reads of different molecules
    # hardly ever do. The reads are sorted by strand, so each is compared with the read before it.
    is_mismatch = (received != sent) & (received != UNKNOWN)
    first_mismatch, has_mismatch = is_mismatch.argmax(axis=1), is_mismatch.any(axis=1)
    is_comparable = has_mismatch[1:] & (sent[1:] == sent[:-1]).all(axis=1)
    is_shared = is_mismatch[np.arange(len(sent) - 1), first_mismatch[1:]] & (first_mismatch[1:] == first_mismatch[:-1])
    return rates, float(np.count_nonzero(is_shared & is_comparable) / (2 + np.count_nonzero(is_comparable)))
