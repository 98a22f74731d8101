"""Multistage decoding: each level is decoded from its LLRs, and then helps to locate the drift for the next.

There may be any number of reads. Given the sent word, separate reads are independent, so their LLRs add up. No
consensus is formed, and no read is aligned with another.

Reads of DNA are not quite separate: those that were copied from one molecule share its errors, and their sum would be a
false certainty. So the LLRs for 0 and those for 1 are each taken together as a p-norm. With p = 1 that is the sum, and
a larger p lets n equal reads count as only n^(1/p). The levels that are already decoded show which p predicts best.

The soft-output detector: LLRs for the bits of one level, given the reads and all the bits that are known so far.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes, Floats, Ints, Reads
from kdel.codes.soft.levels import Partition, to_units
from kdel.codes.soft.polar import Polar
from kdel.rates import Rates

_WINDOWS = {1: (64, 32, 32, 16), 2: (32, 16), 8: (64, 32, 16)}
"""The drifts that each pass follows, by the bits of a unit. The last holds for all later passes.

Each decoded level pins the drift down further, so later passes need fewer states.
"""
_WIDE_WINDOWS = (128, 64, 32, 32, 16)
_MANY_INDELS = 0.015
"""In a long word of bits with more slips than this, the markers alone locate the drift only within a wide window."""
_TRIAL_RATES = (0, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16)
_SAMPLE = 1 << 15
"""The units of a read from which a channel's rates are estimated."""
SIGNIFICANT = 4.0
"""A gain in log-likelihood that chance hardly ever gives."""


class Detector:
    """Holds what is known of the sent words, and runs the forward-backward pass against their reads.

    `blank` has a row for each read: the bits that would have been sent if all levels were zero, which is the scrambling
    mask. The ruler covers the `span` of a row, and the bits around it are known from the start, as the markers are.
    `rates` are those that the channel is assumed to have.
    """

    def __init__(
        self, reads: Reads, blank: Bytes, span: slice, partition: Partition, rates: Rates, is_thorough: bool = False
    ) -> None:
        """A thorough detector follows more drifts, which is slower and less likely to lose the true one."""
        self.reads, self.blank, self.span, self.rates = reads, blank, span, rates
        self.sent = to_units(blank, reads.unit).copy()
        """The units of each read's word, right in the bits that are known."""
        self.known = np.ones(blank.shape[1], np.uint8)
        self.known[span] = 0
        self.known[span][partition.markers] = 1
        self.passes = 0
        is_hard = reads.unit == 1 and rates.indels > _MANY_INDELS and blank.shape[1] > _SAMPLE // 8
        self.windows = _WIDE_WINDOWS if is_hard or is_thorough else _WINDOWS[reads.unit]

    def llrs(self, level: slice) -> Floats:
        """A row for each read, with the LLRs of the level's codeword. The mask is taken off by turning their signs."""
        wanted, unit = np.zeros_like(self.known), self.reads.unit
        wanted[self.span][level] = 1
        window = self.windows[min(self.passes, len(self.windows) - 1)]
        arrays = self.sent, to_units(self.known, unit), to_units(wanted, unit)
        llrs = self.reads.llrs(*arrays, self.rates, window, tracks=self.passes == 0)
        self.passes += 1
        llrs *= 1 - 2 * self.blank[:, self.span][:, level].view(np.int8)
        return llrs

    def fix(self, level: slice, bits: Bytes | None) -> None:
        """Takes the level's codeword as known from now on. None stands for all zeros."""
        unit, places = self.reads.unit, range(len(self.known))[self.span][level]
        in_a_unit = max(1, unit // places.step)
        for phase in range(0 if bits is None else min(in_a_unit, len(places))):
            assert bits is not None
            same_bit = places[phase::in_a_unit]
            units = self.sent[:, same_bit[0] // unit : same_bit[-1] // unit + 1 : same_bit.step // unit]
            units ^= bits[..., phase::in_a_unit] << np.uint8(unit - 1 - same_bit[0] % unit)
        self.known[self.span][level] = 1

    def log_likelihood(self, rates: Rates, units: int = _SAMPLE) -> float:
        """The log of how much likelier the reads' first units are under these rates than as random noise."""
        sent, known = self.sent[:, :units], to_units(self.known, self.reads.unit)[:units]
        return float(self.reads.part(slice(None), len(known)).log_likelihoods(sent, known, rates).sum())

    def estimate_rates(self) -> tuple[Rates, float]:
        """The maximum-likelihood rates and their log-likelihood, by coordinate ascent from a coarse grid."""
        scores = dict[Rates, float]()

        def best_of(candidates: Iterable[Rates]) -> Rates:
            for rates in candidates:
                if rates not in scores and (not scores or 0 <= min(rates) <= max(rates) < 0.3):
                    scores[rates] = self.log_likelihood(rates)
            return max(scores, key=scores.__getitem__)

        best = best_of([self.rates, *(Rates(rate, 0, 0.001) for rate in _TRIAL_RATES[5:9])])
        for kind in ("insert", "delete", "flip"):
            best = best_of(best._replace(**{kind: rate}) for rate in _TRIAL_RATES)
        for factor in (1.4, 1.15, 1.06):
            for kind in Rates._fields:
                best = best_of(best._replace(**{kind: getattr(best, kind) * by}) for by in (factor, 1 / factor))
            # The markers show the net drift far better than how it came about, so the two slips also move together.
            both = min(best.delete, best.insert)
            steps = (-both, both / factor - both, both * factor - both)
            best = best_of(Rates(best.delete + step, best.insert + step, best.flip) for step in steps)
        return best, scores[best]


_POWERS = (1, 2, 4, inf)
_LESSON = 1 << 17
"""The LLRs from which the best power is learnt. More would only take time."""


class Mixture(NamedTuple):
    """For reads of DNA: each is a copy of its row or of something else, and several may share a molecule."""

    as_foreign: Floats
    """For each read, the log of its prior odds times its likelihood, if it is no copy of its row."""
    largest_llr: float
    """The most that one read may say of a bit, since real edits are less independent than the model's."""


class Stage(NamedTuple):
    """One level that was decoded."""

    message: Bytes
    codeword: Bytes
    llrs: Floats


class MultistageDecoder:
    """A word is cut into `rows`, and read i is a noisy copy of the row `owners[i]`. The owners are in rising order.

    A packet of a stream is one row, and a word of a pool has one row in each strand. Each level's codeword runs through
    all the rows.
    """

    def __init__(self, detector: Detector, owners: Ints, rows: int = 1, mixture: Mixture | None = None) -> None:
        self.detector, self.owners, self.rows, self.mixture = detector, owners, rows, mixture
        self.trust: Floats = np.ones(len(owners))
        """For each read, the posterior probability that it is a copy of its row, after the latest pass."""
        self._seen, self._firsts = np.unique(owners, return_index=True)
        self._powers = _POWERS if mixture and len(self._seen) < len(owners) else _POWERS[:1]
        self._chernoff = np.zeros((len(self._powers), 3))
        """For each power, the sum over the decoded bits of exp(-s LLR) for three values of s, with the sign of the LLR
        taken so that it is positive when right. Its least value bounds the errors of a code on such LLRs."""
        self._of_reads: Floats = np.empty((len(owners), 0))
        self._learnt = 0

    def decode(self, partition: Partition, codes: Sequence[Polar]) -> list[Stage] | None:
        """The levels that carry a message, or None as soon as one fails its check.

        The checks are short, so only a checksum over the whole message can say that it is right.
        """
        stages = []
        for level, code in zip(partition.levels, codes, strict=True):
            if not code.message_bits:
                self.fix(level, None)
                continue
            for llrs in self.llrs(level):
                if found := code.decode(llrs.ravel()):
                    break
            else:
                return None
            stages.append(Stage(*found, llrs.ravel()))
            self.fix(level, found[1].reshape(self.rows, -1))
        return stages

    def llrs(self, level: slice) -> Iterator[Floats]:
        """For each row, the LLRs of its bits of the level: first under the best power, and then under the others.

        A row without reads gets zeros, which are erasures.
        """
        self._of_reads = self.detector.llrs(level)
        if self.mixture:
            self._weigh(self._of_reads, self.mixture)
        ranking = np.argsort(self._chernoff.min(axis=1), kind="stable")
        return (self._combined(self._powers[which]) for which in ranking)

    def fix(self, level: slice, rows: Bytes | None) -> None:
        """Takes each row's bits of the level as known. None stands for all zeros."""
        if len(self._powers) > 1 and self._of_reads.size and self._learnt < _LESSON:
            signs = 1 if rows is None else 1 - 2 * rows.astype(np.float32)
            for scores, power in zip(self._chernoff, self._powers, strict=True):
                right = np.clip(self._combined(power) * signs, -60, 60)
                scores += [np.exp(-scale * right).sum() for scale in (0.25, 0.5, 1)]
            self._learnt += self._of_reads.size
        self._of_reads = self._of_reads[:, :0]
        self.detector.fix(level, None if rows is None else rows[self.owners])

    def _weigh(self, llrs: Floats, mixture: Mixture) -> None:
        """Limits each read's LLRs, in place, to what its chance of being foreign allows.

        A foreign read is wrong about half of its bits. So a read that is foreign with the probability q can give no
        better odds than (1 - q / 2) to q / 2.
        """
        own = self.detector.reads.scores[:, 0]
        self.trust = np.exp(own - np.logaddexp(own, mixture.as_foreign))
        surest = np.minimum(self.trust, np.tanh(mixture.largest_llr / 2))
        limit = (2 * np.arctanh(surest)).astype(np.float32)[:, None]
        llrs *= self.trust.astype(np.float32)[:, None]
        np.clip(llrs, -limit, limit, out=llrs)

    def _combined(self, power: float) -> Floats:
        if len(self.owners) == self.rows == len(self._seen):
            return self._of_reads
        total = np.zeros((self.rows, self._of_reads.shape[1]), np.float32)
        if len(self._seen):
            total[self._seen] = norms(self._of_reads, self._firsts, power)
        return total


def norms(llrs: Floats, firsts: Ints, power: float) -> Floats:
    """For each run of rows that begins at one of `firsts`: the norm of the positive LLRs, less that of the negative."""
    if power == 1:
        return np.add.reduceat(llrs, firsts)
    if power == inf:
        return np.maximum(np.maximum.reduceat(llrs, firsts), 0) + np.minimum(np.minimum.reduceat(llrs, firsts), 0)
    sides = (np.add.reduceat(np.maximum(side, 0) ** power, firsts) ** (1 / power) for side in (llrs, -llrs))
    return np.asarray(next(sides) - next(sides))
