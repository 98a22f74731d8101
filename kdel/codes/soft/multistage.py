"""Multistage decoding of the multilevel polar code: each decoded level helps to locate the bits of the next.

unit      what the channel deletes, inserts or flips (substitutes): a bit, a DNA base (two bits) or a byte
edit      one such error; an indel is a deletion or an insertion
drift     the number of units received so far minus the number sent
marker    a bit of a codeword whose value the decoder knows in advance
level     a set of evenly spaced bits that form one polar codeword; each bit that is no marker is in one level
row       one of the equally long parts in which a codeword is sent: the whole codeword, or one DNA strand's part
mask      the pseudo-random bits with which a row is XORed (scrambled) before it is sent
read      one received copy of a row
pass      one run of the forward-backward algorithm over the reads, which follows a window of drift values

`Detector` runs a pass to compute each read's log-likelihood ratios (LLRs) for the bits of one level, given the markers
and the levels decoded so far. `MultistageDecoder` combines the LLRs of each row's reads, and gives them to the level's
polar decoder. If the reads have independent errors, their LLRs are simply added. No read is aligned with another.

Reads of DNA are not fully independent: reads that were copied from one molecule share its errors, and the sum of their
LLRs would be overconfident. So a bit's combined LLR is the p-norm of its positive LLRs minus the p-norm of its negative
LLRs. With p = 1 that is the plain sum, and with a larger p, n equal reads count as only n^(1/p) reads. The decoder
first tries the exponent p that best predicted the levels decoded so far, and the other exponents if that fails.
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
"""The amount, in nats, by which one hypothesis about the channel must exceed another in log-likelihood to count as
really better. Chance alone rarely causes such a difference."""

_WINDOWS = {1: (64, 32, 32, 16), 2: (32, 16), 8: (64, 32, 16)}
"""Maps a unit's size in bits to the number of drift values that `Detector` follows in its first pass, its second pass,
and so on. The last entry also applies to all later passes. The windows can shrink because each decoded level makes the
drift more certain."""
_WIDE_WINDOWS = (128, 64, 32, 32, 16)
"""The number of drift values for each pass in turn, starting wider than in _WINDOWS. A `Detector` uses these instead if
it is created with `is_thorough`, or for long rows of bits with many indels (see _MANY_INDELS)."""
_MANY_INDELS, _LONG_CODEWORD = 0.015, 1 << 12
"""An indel rate per bit, and a length of a row in bits. If the unit is a bit and both are exceeded, `Detector` uses
_WIDE_WINDOWS, because the markers alone then locate the drift only roughly."""
_TRIAL_RATES = (0, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16)
"""The coarse grid of values that `estimate_rates` tries for each error rate."""
_SAMPLE_UNITS = 1 << 15
"""The largest number of sent units, at the start of a row, from which `Detector.estimate_rates` estimates the error
rates."""

_POWERS = (1, 2, 4, inf)
"""The candidates for the exponent p of the norm that combines the LLRs of several reads of DNA."""
_TRAINING_LLRS = 1 << 17
"""`MultistageDecoder` scores the exponents p on each decoded level until the scored levels have had this many LLRs,
counted over all reads. More would cost time without improving the choice of p."""


class Detector:
    """Holds the sent bits that are known so far, and computes the LLRs of the other bits from the `reads`.

    `masks` has an array of bits for each read: the bits that would have been sent if all levels were zero. Within the
    slice `span`, these are the row's mask, and the `partition` says which of them are markers and which belong to each
    level. Outside `span` are fixed bits that were sent before and after the row. The markers and the bits outside
    `span` are known from the start.

    `rates` are the error rates to assume. With `is_thorough`, the detector follows more drift values, which is slower
    and less likely to lose the true drift.
    """

    def __init__(
        self, reads: Reads, masks: Bytes, span: slice, partition: Partition, rates: Rates, is_thorough: bool = False
    ) -> None:
        self.reads, self.masks, self.span, self.rates = reads, masks, span, rates
        self.sent = to_units(masks, reads.unit).copy()
        """For each read, the units that were sent. A bit that is not yet known holds the value of its mask bit."""
        self.known = np.ones(masks.shape[1], np.uint8)
        """For each bit position, 1 if the sent bit is known, and otherwise 0."""
        self.known[span] = 0
        self.known[span][partition.markers] = 1
        self.passes = 0
        is_hard = reads.unit == 1 and rates.indels > _MANY_INDELS and masks.shape[1] > _LONG_CODEWORD
        self.windows = _WIDE_WINDOWS if is_hard or is_thorough else _WINDOWS[reads.unit]

    def llrs(self, level: slice) -> Floats:
        """Runs a pass, and returns for each read the LLRs of the bits of `level`, which is a slice within `span`.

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

        `bits` holds, for each read, the level's bits in that read's row before scrambling. None stands for all zeros.
        """
        if bits is not None:
            unit = self.reads.unit
            positions = range(len(self.known))[self.span][level]
            # A unit may hold several bits of the level. Each iteration writes the bits that have the same position
            # within their units.
            per_unit = max(1, unit // positions.step)
            for phase in range(min(per_unit, len(positions))):
                same_bit = positions[phase::per_unit]
                units = self.sent[:, same_bit[0] // unit : same_bit[-1] // unit + 1 : same_bit.step // unit]
                units ^= bits[..., phase::per_unit] << np.uint8(unit - 1 - same_bit[0] % unit)
        self.known[self.span][level] = 1

    def log_likelihood(self, rates: Rates, units: int = _SAMPLE_UNITS) -> float:
        """Returns the log-likelihood of the reads under the error `rates`, relative to that of random noise.

        It is summed over all reads, and covers only the first `units` sent units. Bits that are not yet known count as
        uniformly random.
        """
        sent = self.sent[:, :units]
        known = to_units(self.known, self.reads.unit)[:units]
        return float(self.reads.subset(slice(None), len(known)).log_likelihoods(sent, known, rates).sum())

    def estimate_rates(self) -> tuple[Rates, float]:
        """Searches for the error rates under which the reads are likeliest. Returns them and their `log_likelihood`.

        The search is greedy, so it may end at a local maximum. It always continues from the likeliest rates so far:

        1. It tries the detector's own `rates`, and four fixed guesses with 1% to 8% of deletions.
        2. It tries each of _TRIAL_RATES as the insertion rate, then as the deletion rate, and then as the flip rate.
        3. For each of the factors 1.4, 1.15 and 1.06, it multiplies and divides each rate by the factor. After each
           factor, it also tries raising or lowering the deletion and insertion rates by the same amount.
        """
        scores = dict[Rates, float]()

        def best_after_trying(candidates: Iterable[Rates]) -> Rates:
            """Records each candidate's log-likelihood in `scores`, and returns the likeliest rates recorded so far.

            A candidate with a rate below 0 or of at least 0.3 is skipped, unless `scores` is still empty.
            """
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
    """The model for reads of DNA, in which a read may be foreign, that is, not a copy of the row it was assigned to.

    A `MultistageDecoder` that is given a mixture multiplies each read's LLRs by the probability that the read is not
    foreign, and clips them. It also allows for reads that share errors, by trying each exponent p in _POWERS.
    """

    foreign_score: Floats
    """For each read, the log of the prior odds that it is foreign, plus the log-likelihood of the read if it is
    foreign. Like all log-likelihoods here, that one is relative to random noise."""
    largest_llr: float
    """The magnitude to which each LLR of a single read is clipped. The detector assumes that the edits within one read
    are independent of each other. In real reads they are not, so its largest LLRs are overconfident."""


class DecodedLevel(NamedTuple):
    """One decoded level: its message bits, its codeword, and the combined LLRs from which it was decoded."""

    message: Bytes
    codeword: Bytes
    llrs: Floats


class MultistageDecoder:
    """Decodes one codeword, level by level, from the reads that the `detector` holds.

    The codeword was sent as `rows` rows. Every row is partitioned in the same way, and a level's polar codeword
    consists of that level's bits from all the rows, in order. Read i is a noisy copy of row number `row_of_read[i]`,
    and the reads must be sorted by row. Without a `mixture`, every read is fully trusted, and the LLRs of a row's reads
    are added.
    """

    def __init__(self, detector: Detector, row_of_read: Ints, rows: int = 1, mixture: Mixture | None = None) -> None:
        self.detector, self.row_of_read, self.rows, self.mixture = detector, row_of_read, rows, mixture
        self.trust: Floats = np.ones(len(row_of_read))
        """For each read, the posterior probability that it is a copy of its row, as of the latest pass. Without a
        `mixture` it stays 1."""
        self._rows_with_reads, self._first_reads = np.unique(row_of_read, return_index=True)
        has_repeated_rows = len(self._rows_with_reads) < len(row_of_read)
        self._powers = _POWERS if mixture and has_repeated_rows else _POWERS[:1]
        self._chernoff = np.zeros((len(self._powers), 3))
        """The scores by which the exponents p are ranked, with an entry for each p and each s in (0.25, 0.5, 1).

        An entry is the sum of exp(-s * L) over the bits scored so far. L is a bit's LLR as combined with that p, signed
        to be positive if it favoured the decoded value. The minimum over s is a Chernoff bound on the number of LLRs
        with the wrong sign, so the p with the smallest minimum is the best.
        """
        self._read_llrs: Floats = np.empty((len(row_of_read), 0))
        self._scored_llrs = 0

    def decode(self, partition: Partition, codes: Sequence[Polar]) -> list[DecodedLevel] | None:
        """Decodes each level of the `partition` with its polar code in `codes`, and returns the decoded levels.

        A level whose code has no message bits is all zero, and is left out of the result. Returns None as soon as a
        level fails its CRC with every exponent p that is tried. The CRCs have at most 16 bits, so the caller must still
        verify the result with a checksum over the whole message.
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
        """Runs the detector on `level`, and returns an iterator over alternative ways to combine the reads' LLRs.

        Each item is an array with the level's combined LLRs for each row. A row without reads gets zeros, that is,
        erasures. If there is a `mixture` and some row has several reads, there is one item for each exponent p in
        _POWERS, with the best exponent so far first. Otherwise the only item is the plain sum.
        """
        self._read_llrs = self.detector.llrs(level)
        if self.mixture:
            self._discount_foreign_reads(self._read_llrs, self.mixture)
        ranking = np.argsort(self._chernoff.min(axis=1), kind="stable")
        return (self._combined(self._powers[which]) for which in ranking)

    def set_known(self, level: slice, bits: Bytes | None) -> None:
        """Records the decoded `bits` of `level` as known for all later passes.

        `bits` has the level's bits for each row of the codeword, before scrambling. None stands for all zeros. If
        several exponents p are in use, this also adds to `_chernoff` how well each predicted the bits, until the limit
        _TRAINING_LLRS is reached.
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
        """Updates `trust`, and then multiplies each read's `llrs` by the read's trust and clips them, in place.

        A foreign read is wrong about half of its bits. So if a read is foreign with probability q, each of its bits is
        wrong with a probability of at least q / 2. Its LLRs are therefore clipped to the magnitude
        log((1 - q / 2) / (q / 2)), or to `mixture.largest_llr` if that is smaller.
        """
        genuine_score = self.detector.reads.scores[:, 0]
        self.trust = np.exp(genuine_score - np.logaddexp(genuine_score, mixture.foreign_score))
        confidence = np.minimum(self.trust, np.tanh(mixture.largest_llr / 2))
        limit = (2 * np.arctanh(confidence)).astype(np.float32)[:, None]
        llrs *= self.trust.astype(np.float32)[:, None]
        np.clip(llrs, -limit, limit, out=llrs)

    def _combined(self, power: float) -> Floats:
        """Returns the LLRs of the latest pass for each row, with the row's reads combined by `_signed_norms`.

        `power` is the exponent p of the norm. A row without reads gets zeros.
        """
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
        return np.asarray(np.maximum(largest, 0) + np.minimum(smallest, 0))
    positive, negative = (
        np.add.reduceat(np.maximum(side, 0) ** power, group_starts) ** (1 / power) for side in (llrs, -llrs)
    )
    return np.asarray(positive - negative)
