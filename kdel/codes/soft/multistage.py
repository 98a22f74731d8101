"""Multistage decoding: the levels of a codeword are decoded in turn, and each helps to find the drift for the next.

A read is one received copy of a codeword, or of a row (a part) of it. A unit is what the channel deletes or inserts: a
bit, a base or a byte. The drift is the number of units received so far minus the number sent. Markers are bits that
the decoder knows in advance, and a level is a set of evenly spaced bits that form one polar codeword.

`Detector` computes each read's log-likelihood ratios (LLRs) for the bits of one level, given the markers and the levels
decoded so far. `MultistageDecoder` combines the LLRs of all reads, and passes them to the level's polar decoder. Given
the sent codeword, separate reads are independent, so their LLRs are added. No consensus is formed, and no read is
aligned with another.

Reads of DNA are not fully independent: reads that were copied from one molecule share its errors, and the sum of their
LLRs would be overconfident. So the positive LLRs of a bit are combined by a p-norm, and so are its negative LLRs. With
p = 1 the result is the plain sum, and with a larger p, n equal reads count as only n^(1/p) reads. The decoder prefers
the exponent p that best predicted the levels which it has already decoded.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Floats, Ints, Reads
from kdel.codes.soft.levels import Partition, to_units
from kdel.codes.soft.polar import Polar
from kdel.rates import Rates

SIGNIFICANT = 4.0
"""The smallest gain in log-likelihood, in nats, that counts as significant. Noise alone rarely causes such a gain."""

_WINDOWS = {1: (64, 32, 32, 16), 2: (32, 16), 8: (64, 32, 16)}
"""For each size of unit in bits, the number of drift values that the detector follows in its first pass, its second
pass, and so on. The last entry also applies to all later passes. Each decoded level narrows the drift down further."""
_WIDE_WINDOWS = (128, 64, 32, 32, 16)
"""The window widths that replace _WINDOWS for thorough decoding, and for long codewords with many indels."""
_MANY_INDELS, _LONG_CODEWORD = 0.015, 1 << 12
"""The indel rate and the length in bits above which a codeword whose unit is the bit gets _WIDE_WINDOWS. When both are
exceeded, the markers alone locate the drift only roughly."""
_TRIAL_RATES = (0, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16)
"""The coarse grid of values that `estimate_rates` tries for each error rate."""
_SAMPLE_UNITS = 1 << 15
"""The number of units at the start of a codeword from which the channel's error rates are estimated."""

_POWERS = (1, 2, 4, inf)
"""The candidates for the exponent p of the norm that combines the LLRs of several reads of DNA."""
_TRAINING_LLRS = 1 << 17
"""The number of LLRs after which the decoder stops scoring the exponents. More LLRs would only cost time."""


class Detector:
    """The soft-output detector: it holds the sent bits that are known so far, and computes LLRs for the others.

    `masks` has a row for each of the `reads`, with the bits that would have been sent if all levels were zero, that
    is, the scrambling mask with any fixed bits around it. The `partition` applies to the slice `span` of a row. The
    markers and the bits outside `span` are known from the start. `rates` are the error rates to assume. With
    `is_thorough`, the detector follows more drift values, which is slower and less likely to lose the true drift.
    """

    def __init__(
        self, reads: Reads, masks: Bytes, span: slice, partition: Partition, rates: Rates, is_thorough: bool = False
    ) -> None:
        self.reads, self.masks, self.span, self.rates = reads, masks, span, rates
        self.sent = to_units(masks, reads.unit).copy()
        """For each read, the units that were sent. Only the bits that `known` marks are valid."""
        self.known = np.ones(masks.shape[1], np.uint8)
        """For each bit position, 1 if the sent bit is known, and otherwise 0."""
        self.known[span] = 0
        self.known[span][partition.markers] = 1
        self.passes = 0
        is_hard = reads.unit == 1 and rates.indels > _MANY_INDELS and masks.shape[1] > _LONG_CODEWORD
        self.windows = _WIDE_WINDOWS if is_hard or is_thorough else _WINDOWS[reads.unit]

    def llrs(self, level: slice) -> Floats:
        """Runs a forward-backward pass, and returns a row for each read with the LLRs of the bits of `level`.

        The LLRs refer to the bits before scrambling: their signs are inverted wherever the mask is 1.
        """
        unit = self.reads.unit
        wanted = np.zeros_like(self.known)
        wanted[self.span][level] = 1
        window = self.windows[min(self.passes, len(self.windows) - 1)]
        llrs = self.reads.llrs(
            self.sent, to_units(self.known, unit), to_units(wanted, unit), self.rates, window, tracks=self.passes == 0
        )
        self.passes += 1
        llrs *= 1 - 2 * self.masks[:, self.span][:, level].view(np.int8)
        return llrs

    def set_known(self, level: slice, bits: Bytes | None) -> None:
        """Records the decoded `bits` of `level` as known for all later passes.

        `bits` has a row for each read, and holds the bits before scrambling. None stands for all zeros.
        """
        if bits is not None:
            unit = self.reads.unit
            positions = range(len(self.known))[self.span][level]
            # A unit may hold several bits of the level. Each round handles those at one bit position within the units.
            per_unit = max(1, unit // positions.step)
            for phase in range(min(per_unit, len(positions))):
                same_bit = positions[phase::per_unit]
                units = self.sent[:, same_bit[0] // unit : same_bit[-1] // unit + 1 : same_bit.step // unit]
                units ^= bits[..., phase::per_unit] << np.uint8(unit - 1 - same_bit[0] % unit)
        self.known[self.span][level] = 1

    def log_likelihood(self, rates: Rates, units: int = _SAMPLE_UNITS) -> float:
        """Returns the total log-likelihood of the reads under the error `rates`, relative to that of random noise.

        Only the known bits among the first `units` sent units are used.
        """
        sent = self.sent[:, :units]
        known = to_units(self.known, self.reads.unit)[:units]
        return float(self.reads.subset(slice(None), len(known)).log_likelihoods(sent, known, rates).sum())

    def estimate_rates(self) -> tuple[Rates, float]:
        """Returns the error rates under which the reads are likeliest, and the log-likelihood under those rates.

        The search is a coordinate ascent, first on a coarse grid and then with ever smaller factors.
        """
        scores = dict[Rates, float]()

        def best_after_trying(candidates: Iterable[Rates]) -> Rates:
            """Scores the new and plausible `candidates`, and returns the best of all the rates scored so far."""
            for rates in candidates:
                if rates not in scores and (not scores or 0 <= min(rates) <= max(rates) < 0.3):
                    scores[rates] = self.log_likelihood(rates)
            return max(scores, key=scores.__getitem__)

        best = best_after_trying([self.rates, *(Rates(rate, 0, 0.001) for rate in (0.01, 0.02, 0.04, 0.08))])
        for kind in ("insert", "delete", "flip"):
            best = best_after_trying(best._replace(**{kind: rate}) for rate in _TRIAL_RATES)
        for factor in (1.4, 1.15, 1.06):
            for kind in Rates._fields:
                best = best_after_trying(
                    best._replace(**{kind: getattr(best, kind) * by}) for by in (factor, 1 / factor)
                )
            # The markers show the difference of the insertion and deletion rates far better than their sum. So the two
            # rates are also changed together, by the same amount.
            common = min(best.delete, best.insert)
            steps = (-common, common / factor - common, common * factor - common)
            best = best_after_trying(Rates(best.delete + step, best.insert + step, best.flip) for step in steps)
        return best, scores[best]


class Mixture(NamedTuple):
    """The model for reads of DNA, in which a read may be foreign: no copy of the row to which it was assigned.

    A decoder that is given a mixture also allows for reads that share errors, by trying the exponents in _POWERS.
    """

    foreign_score: Floats
    """For each read, the log of the prior odds that it is foreign, plus its log-likelihood in that case."""
    largest_llr: float
    """The largest magnitude of an LLR from a single read. The cap is needed as real edits are not fully independent."""


class DecodedLevel(NamedTuple):
    """One decoded level: its message bits, its codeword, and the combined LLRs from which it was decoded."""

    message: Bytes
    codeword: Bytes
    llrs: Floats


class MultistageDecoder:
    """Decodes one codeword, level by level, from the reads that the `detector` holds.

    The codeword was sent in `rows` parts of equal length, and each level runs through all the rows. A packet of a
    stream is a single row, and a codeword of a DNA pool has one row per strand. Read i is a noisy copy of the row
    `row_of_read[i]`, and the reads must be sorted by row.
    """

    def __init__(self, detector: Detector, row_of_read: Ints, rows: int = 1, mixture: Mixture | None = None) -> None:
        self.detector, self.row_of_read, self.rows, self.mixture = detector, row_of_read, rows, mixture
        self.trust: Floats = np.ones(len(row_of_read))
        """For each read, the posterior probability that it is a copy of its row, as of the latest pass."""
        self._rows_with_reads, self._first_reads = np.unique(row_of_read, return_index=True)
        has_repeated_rows = len(self._rows_with_reads) < len(row_of_read)
        self._powers = _POWERS if mixture and has_repeated_rows else _POWERS[:1]
        self._chernoff = np.zeros((len(self._powers), 3))
        """For each exponent p and three values of s, the sum of exp(-s L) over the decoded bits, where L is the
        combined LLR, signed to be positive when it was right. The minimum over s is a Chernoff bound: smaller is
        better."""
        self._read_llrs: Floats = np.empty((len(row_of_read), 0))
        self._scored_llrs = 0

    def decode(self, partition: Partition, codes: Sequence[Polar]) -> list[DecodedLevel] | None:
        """Decodes each level with its polar code in `codes`, and returns the levels that carry message bits.

        Returns None as soon as a level fails its CRC. The CRCs are short, so the caller must still verify the result
        with a checksum over the whole message.
        """
        decoded = []
        for level, code in zip(partition.levels, codes, strict=True):
            if not code.message_bits:
                self.set_known(level, None)
                continue
            for llrs in self.llrs(level):
                if found := code.decode(llrs.ravel()):
                    break
            else:
                return None
            message, codeword = found
            decoded.append(DecodedLevel(message, codeword, llrs.ravel()))
            self.set_known(level, codeword.reshape(self.rows, -1))
        return decoded

    def llrs(self, level: slice) -> Iterator[Floats]:
        """Runs the detector on `level`, and yields the combined LLRs once for each exponent p, the best exponent first.

        Each array has the level's LLRs for each row of the codeword. A row without reads gets zeros, that is, erasures.
        """
        self._read_llrs = self.detector.llrs(level)
        if self.mixture:
            self._discount_foreign_reads(self._read_llrs, self.mixture)
        ranking = np.argsort(self._chernoff.min(axis=1), kind="stable")
        return (self._combined(self._powers[which]) for which in ranking)

    def set_known(self, level: slice, bits: Bytes | None) -> None:
        """Records the decoded `bits` of `level` as known, and scores how well each exponent p predicted them.

        `bits` has the level's bits for each row of the codeword. None stands for all zeros.
        """
        if len(self._powers) > 1 and self._read_llrs.size and self._scored_llrs < _TRAINING_LLRS:
            signs = 1 if bits is None else 1 - 2 * bits.astype(np.float32)
            for scores, power in zip(self._chernoff, self._powers, strict=True):
                signed = np.clip(self._combined(power) * signs, -60, 60)  # The limit keeps exp from overflowing.
                scores += [np.exp(-scale * signed).sum() for scale in (0.25, 0.5, 1)]
            self._scored_llrs += self._read_llrs.size
        self._read_llrs = self._read_llrs[:, :0]
        self.detector.set_known(level, None if bits is None else bits[self.row_of_read])

    def _discount_foreign_reads(self, llrs: Floats, mixture: Mixture) -> None:
        """Updates `trust`, then scales each read's `llrs` by the read's trust and clips them, in place.

        A foreign read is wrong about half of its bits. So a read that is foreign with probability q can give a bit no
        better odds than (1 - q / 2) to q / 2.
        """
        genuine_score = self.detector.reads.scores[:, 0]
        self.trust = np.exp(genuine_score - np.logaddexp(genuine_score, mixture.foreign_score))
        confidence = np.minimum(self.trust, np.tanh(mixture.largest_llr / 2))
        limit = (2 * np.arctanh(confidence)).astype(np.float32)[:, None]
        llrs *= self.trust.astype(np.float32)[:, None]
        np.clip(llrs, -limit, limit, out=llrs)

    def _combined(self, power: float) -> Floats:
        """Returns the current level's LLRs for each row, combining the row's reads by the p-norm with p = `power`."""
        if len(self.row_of_read) == self.rows == len(self._rows_with_reads):
            return self._read_llrs
        total = np.zeros((self.rows, self._read_llrs.shape[1]), np.float32)
        if len(self._rows_with_reads):
            total[self._rows_with_reads] = _signed_norms(self._read_llrs, self._first_reads, power)
        return total


def _signed_norms(llrs: Floats, group_starts: Ints, power: float) -> Floats:
    """Combines each group of consecutive rows of `llrs` into one row. `group_starts` has each group's first index.

    With p = `power`, each column's result is the p-norm of its positive LLRs minus the p-norm of its negative LLRs.
    """
    if power == 1:
        return np.add.reduceat(llrs, group_starts)
    if power == inf:
        largest, smallest = np.maximum.reduceat(llrs, group_starts), np.minimum.reduceat(llrs, group_starts)
        return np.maximum(largest, 0) + np.minimum(smallest, 0)
    positive, negative = (
        np.add.reduceat(np.maximum(side, 0) ** power, group_starts) ** (1 / power) for side in (llrs, -llrs)
    )
    return np.asarray(positive - negative)
