"""Decodes one codeword of a pool from the reads of its strands, and measures the quality of those reads.

Each strand holds one row of the codeword, and the reads arrive here already assigned to strands by their addresses.
`decoder_for` sets up the multistage decoder of `kdel.codes.soft`, which combines the log-likelihood ratios (LLRs) of
each row's reads, and decodes the codeword's parts, called levels, one after the other. `decode_word` runs it.

An assignment can be wrong in two ways. A misassigned read comes from another strand, and errors made its address match
this one. A foreign read comes from no strand of the pool, and matches an address by accident. All other reads are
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
"""The number of bases that are kept of a read beyond its strand's length, for insertions and the reverse primer."""
LLR_SCALES = (0.7, 1, 1.4)
"""The factors that are tried on LLRs when their cross-entropy is measured. The best factor counts, because the polar
decoder is insensitive to the scale of its LLRs."""
_ANCHOR_BASES = 8
"""The number of primer bases after the payload that are treated as known, which aligns the end of a read."""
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
    """The bases that follow the payload (the reverse complement of the reverse primer), or empty if unknown."""
    foreign_odds: float = 0.2
    """The prior odds that a position at which an address was searched for is not the start of one of these strands."""


class DecodedWord(NamedTuple):
    """The message bits of a decoded codeword, and what decoding revealed about its reads."""

    message: Bytes
    genuine_share: float
    """The fraction of the reads used that turned out to be genuine."""
    outliers: Ints
    """The indices of the reads that do not match the decoded codeword. It is empty unless `find_outliers` was set."""
    margin: float
    """The fraction of the redundancy that was not needed, judging by the LLRs' cross-entropy with the decoded bits."""
    rates: Rates
    """The error rates that were measured in the genuine reads."""
    shared_errors: float
    """An estimate of the fraction of a read's errors that also occur in another given read of the same strand."""


def decoder_for(
    layout: Layout, placed: PlacedReads, channel: Channel, coverage: int = MAX_COVERAGE
) -> MultistageDecoder:
    """Returns a decoder for one codeword, which uses the first `coverage` of the `placed` reads of each row."""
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
    # A misassigned read matches the primer and, nearly, the address, but not the payload between them. A foreign read
    # is random, but could have matched any of the addresses.
    known = to_units(detector.known, 2)
    known[payload.start // 2 : payload.stop // 2] = 0
    misassigned_score = reads.log_likelihoods(detector.sent, known, rates, 32) + np.log(_MISASSIGNED_ODDS)
    foreign_score = np.logaddexp(misassigned_score, np.log(channel.foreign_odds * 2**layout.addresses.bits))
    return MultistageDecoder(detector, rows[used], layout.rows, Mixture(foreign_score, _LARGEST_LLR))


def decode_word(
    layout: Layout, placed: PlacedReads, channel: Channel, coverage: int = MAX_COVERAGE, find_outliers: bool = False
) -> DecodedWord | None:
    """Decodes one codeword from up to `coverage` reads per row. Returns None if there are no reads, or a level fails.

    The levels' CRCs are short, so the caller must still verify the message with a checksum.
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

    `decoder.trust` was computed before the last level, which can be half of the codeword, was known. So this function
    runs one more forward pass, with all bits known.
    """
    assert decoder.mixture
    detector = decoder.detector
    genuine_score = detector.reads.log_likelihoods(detector.sent, to_units(detector.known, 2), detector.rates, 32)
    return np.asarray(genuine_score < decoder.mixture.foreign_score)


def _measure_errors(decoder: MultistageDecoder, chosen: Ints) -> tuple[Rates, float]:
    """Compares the `chosen` reads of a finished `decoder` with their decoded strands.

    Returns the reads' error rates, estimated by three steps of expectation maximisation, and an estimate of the
    fraction of errors that two reads of the same strand share.
    """
    sent, rates = decoder.detector.sent[chosen], decoder.detector.rates
    reads = decoder.detector.reads.subset(chosen, sent.shape[1])
    received = reads.text.reshape(len(decoder.row_of_read), -1)[chosen, : sent.shape[1]]
    for _ in range(3 if len(chosen) else 0):
        # At an N, the expected indels only reflect the assumed rates. They are no evidence, and are subtracted.
        assumed = np.count_nonzero(received == UNKNOWN) * np.array([rates.delete, rates.insert, 0])
        counts = reads.expected_edits(sent, rates).sum(axis=0) - assumed
        rates = Rates(*np.maximum(0, counts / max(1, np.count_nonzero(received != UNKNOWN))).tolist())
    # Two reads of one faulty molecule have their first mismatch at the same base, and reads of different molecules
    # hardly ever do. The reads are sorted by strand, so each is compared with the read before it.
    is_mismatch = (received != sent) & (received != UNKNOWN)
    first_mismatch, has_mismatch = is_mismatch.argmax(axis=1), is_mismatch.any(axis=1)
    is_comparable = has_mismatch[1:] & (sent[1:] == sent[:-1]).all(axis=1)
    is_shared = is_mismatch[np.arange(len(sent) - 1), first_mismatch[1:]] & (first_mismatch[1:] == first_mismatch[:-1])
    return rates, float(np.count_nonzero(is_shared & is_comparable) / (2 + np.count_nonzero(is_comparable)))
