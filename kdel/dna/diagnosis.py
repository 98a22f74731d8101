"""Summarises the reads of a pool and, if they did not decode, explains why and what would help.

A pool is the set of DNA strands that stores one file. A strand is a sequence of bases (A, C, G and T), between two
fixed sequences called primers. Synthesis makes physical copies of it, called molecules. A sample of the molecules is
sequenced, which gives noisy copies called reads, with N for an unknown base. In paired-end sequencing a molecule gives
two reads, called mates.

The file is encoded as codewords, which are spread over the data strands. A codeword consists of levels, each a polar
codeword with its own redundancy. The pool's parameters are its header, which is stored in header strands of their own.
A read is assigned to a strand by its address, the bases that identify the strand. The coverage is the number of reads
per strand. Dropout is the fraction of strands that are missing from the sample, and so are not read at any coverage.

`diagnose` fits a model of the sequencing to the observed error rates and coverage. It then simulates reads from that
model, as the encoder does when it designs a pool, to see whether the pool's redundancy would suffice with more reads.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, exp
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Ints
from kdel.dna.encoder import redundancy_shares, simulate
from kdel.dna.format import Header
from kdel.dna.sequencer import MACHINES, MAX_ERRORS, MAX_READS, Sequencer, Synthesis
from kdel.dna.word_decoder import MAX_COVERAGE
from kdel.errors import DecodeError, count
from kdel.rates import Rates

SHORT_READS_ADVICE = "use longer reads or, if the run was paired-end, give the files of both mates"
_FACTORS = (1.5, 2, 3, 4, 6, 10, 20, 50, 100, 1000)
"""The factors by which `_factor_needed` tries to multiply the number of reads, in ascending order."""
_LIKELY_MARGIN, _POSSIBLE_MARGIN = 0.8, 0
"""Two values of `margin_scale` for `_would_decode`, that is, fractions of the encoder's usual safety margin.

`diagnose` looks for a number of reads with which the pool would decode. It first demands 0.8 of the usual margin, and
if that succeeds, says that so many reads "would" be enough. Otherwise it demands no margin, and says that they "might"
be.
"""
_EXPECTED_SHARE = 0.6
"""The value of `Summary.own_share` below which the user is warned that the other reads may come from another pool. The
reads of a single pool normally exceed it, while an even mixture of two pools gives at most 0.5."""
_SHALLOW_COVERAGE, _SUFFICIENT_COVERAGE = 5, 8
"""Two coverages that `diagnose` uses, in reads per strand.

If the strands that were read have on average fewer than 5 reads, then strands that dropped out cannot be told from
strands that were missed by chance. `diagnose` then does not blame dropout. Where it otherwise would, it advises enough
reads for a mean of 8 per strand.
"""


class Summary(NamedTuple):
    """Statistics about the reads in one attempt to decode a pool, whether it succeeded or failed.

    A pair of mates counts as one read. A field keeps its default if the attempt failed before it was measured.
    """

    reads: int
    """The total number of reads."""
    reads_used: int = 0
    """The number of reads that were assigned to the pool's data strands. After a successful decoding, the estimated
    number of wrongly assigned reads is subtracted."""
    strands: int | None = None
    """The number of data strands according to the header. It includes any strands that the encoder left out of the pool
    because their sequences would be hard to synthesise or to read, or were forbidden by the user."""
    strands_seen: int | None = None
    """The number of data strands with at least one read."""
    rates: Rates | None = None
    """The deletion, insertion and substitution rates per base. They are measured in the reads of the data strands if
    decoding succeeded, and otherwise in those of the header strands."""
    margin: float | None = None
    """An estimate of the fraction of a codeword's redundancy that was not needed, as the minimum over all codewords."""
    other_pools: int = 0
    """The number of other pools that were detected in the reads."""
    own_share: float = 1
    """The estimated fraction of all reads that are usable reads of this pool. It is `reads_used` / `reads`, scaled up
    to include the reads of the header strands. It is measured only after a successful decoding."""
    unchecked: str = ""
    """What kept the decoder from checking that the pool has the primers that the user gave.

    It is "no primers" or "only one primer", which says what the reads contain. It is empty if the primers were checked,
    or if the user gave none.
    """
    header: Header | None = None
    """The header of the chosen pool, or None if no pool was chosen."""

    @property
    def warnings(self) -> Iterator[str]:
        """Yields the warnings to show after a successful decoding. All concern the risk of mixed-up pools."""
        if self.other_pools:
            yield f"the reads also contain {count(self.other_pools, 'other pool')}"
        elif self.own_share < _EXPECTED_SHARE:
            yield f"only {self.own_share:.0%} of the reads were usable; the rest may come from another pool"
        if self.unchecked:
            yield f"the reads contain {self.unchecked}, so this may not be the pool whose primers were given"


class PoolFault(NamedTuple):
    """The machine-readable facts about a failure to decode a pool. It is the `fault` of the DecodeError."""

    cause: str
    """A keyword for the cause, such as "few_reads". docs/dna.md lists them all."""
    summary: Summary
    factor: float | None = None
    """The advised factor by which to multiply the number of reads, or None if the error gives no such advice."""


def failure(cause: str, summary: Summary, message: str, *values: str, factor: float | None = None) -> DecodeError:
    """Returns a DecodeError with the `message`, whose attribute `fault` is PoolFault(cause, summary, factor).

    The `values`, such as file names, replace the placeholders {} in the `message`, in order.
    """
    error = DecodeError.naming(message, *values)
    error.fault = PoolFault(cause, summary, factor)
    return error


class Coverage(NamedTuple):
    """How the reads are distributed over a pool's data strands, and over the positions within a strand."""

    per_strand: Ints
    """The number of reads of each strand, capped at MAX_COVERAGE."""
    false_matches: float
    """The expected number of unrelated reads per strand whose bases match the strand's address by accident."""
    per_base: Ints
    """For each position between a strand's primers, the number of reads that have a base other than N there. It is
    summed over all strands, and counts only the reads that the decoder kept."""
    shared_errors: float
    """The estimated probability that an error in one read also occurs in a second read of the same strand. Reads share
    errors if they are copies of the same faulty molecule."""

    def unseen_fraction(self, factor: float) -> float:
        """Returns the estimated fraction of strands that would have no read if there were `factor` times as many reads.

        A strand without reads is either missing from the sample, or present but not read yet. Only the second kind can
        gain reads. Chao's estimator infers how many are of that kind from the numbers of strands with exactly one and
        exactly two reads. The larger `factor` is, the more of them are expected to get a read.
        """
        never, once, twice = (float(np.count_nonzero(self.per_strand == reads)) for reads in range(3))
        # A strand with a single read may really be a lost strand with one false match.
        false_singles = min(once, never * self.false_matches)
        never, once = never + false_singles, once - false_singles
        present = min(never, once * once / (2 * twice + 2))
        return (never - present * (1 - exp(-(factor - 1) * once / max(present, 1e-9)))) / len(self.per_strand)


def diagnose(header: Header, summary: Summary, coverage: Coverage) -> DecodeError:
    """Returns the error, with a cause and advice, for a pool whose header was decoded but whose data was not."""
    assert summary.rates
    facts = (
        f"{summary.reads_used:,} of {summary.reads:,} reads cover {summary.strands_seen:,} of the {summary.strands:,} "
        f"data strands, with about {summary.rates.for_bases()}"
    )

    def too_few_reads(advice: str, factor: float | None = None) -> DecodeError:
        return failure("few_reads", summary, f"there are too few reads: {facts}; {advice}", factor=factor)

    redundancy = 1 - header.layout.message_bits / (2 * header.layout.payload * header.rows)
    uncovered = int(np.count_nonzero(coverage.per_base < coverage.per_base.max() / 20))
    if uncovered > max(4, redundancy * header.length / 4):
        message = f"the reads cover only {header.length - uncovered} of each strand's {header.length} bases"
        return failure("short_reads", summary, f"{message}; {SHORT_READS_ADVICE}")

    # If all strands' read counts have a common divisor, the same reads were probably passed in several times.
    counts = np.unique(coverage.per_strand[coverage.per_strand < MAX_COVERAGE])
    if len(counts) > 3 and (times := np.gcd.reduce(counts)) > 1:
        return too_few_reads(
            f"each read seems to be given {times} times; remove the duplicates to learn how many more reads are needed"
        )

    # The error rates were measured only in the first 80 bases of the header strands, which carry the header. If half of
    # the reads should be enough at those rates, yet decoding failed, then the later bases must be much worse.
    model = _fit_model(summary, coverage)
    half_coverage = min(MAX_READS, max(1, summary.reads_used) / len(coverage.per_strand) / 2)
    unseen = min(0.99, coverage.unseen_fraction(1))
    if _would_decode(header, replace(model, reads=half_coverage, dropout=unseen), _LIKELY_MARGIN):
        problem = "half of these reads should be enough, so they must have many more errors later in the strand"
        advice = "more reads would not help; if each record holds both mates of a pair, split the mates first"
        return failure("many_errors", summary, f"{problem}: {facts}; {advice}")

    is_shallow = summary.reads_used < _SHALLOW_COVERAGE * np.count_nonzero(coverage.per_strand)
    conclusive_factor = ceil(_SUFFICIENT_COVERAGE * len(coverage.per_strand) / max(1, summary.reads_used))
    for margin_scale, verb in ((_LIKELY_MARGIN, "would"), (_POSSIBLE_MARGIN, "might")):
        if factor := _factor_needed(header, summary, coverage, margin_scale):
            more = ceil(summary.reads * (factor - 1))
            advice = f"about {more:,} more reads {verb} be enough, which is {factor:g} times as many in total"
            if is_shallow and factor > 2 * conclusive_factor:
                advice += f", though {conclusive_factor} times as many may already be"
            return too_few_reads(advice, factor)

    # More reads would not be enough. If the pool would decode with no dropout, then the dropout is to blame.
    cause, problem = "many_errors", "the reads have more errors than the pool was designed for"
    advice = "more reads like these would not help, but more accurate ones, or those of another sample, may"
    if _would_decode(header, replace(model, reads=30, copies=50), _POSSIBLE_MARGIN):
        if is_shallow:
            advice = f"the coverage is too low to estimate strand dropout; try {conclusive_factor} times as many reads"
            return too_few_reads(advice, conclusive_factor)
        cause, problem = "lost_strands", "more strands are missing from the sample than the pool can tolerate"
        advice = "more reads of the same sample would not help, but reads of another sample of the pool may"
    return failure(cause, summary, f"{problem}: {facts}; {advice}")


def _fit_model(summary: Summary, coverage: Coverage) -> Sequencer:
    """Returns a sequencing model with the observed error rates. The caller still has to set its coverage and dropout.

    Rates whose sum is too high for the model are scaled down. If `coverage.shared_errors` exceeds 0.05, nine tenths of
    the errors are attributed to synthesis, so that reads of the same molecule share them. Otherwise all errors are
    attributed to sequencing.
    """
    assert summary.rates
    rates = np.array(summary.rates) * min(1, 0.99 * MAX_ERRORS / max(sum(summary.rates), 1e-9))
    if coverage.shared_errors <= 0.05:
        return replace(MACHINES["nanopore"], rates=Rates(*rates.tolist()), burst=0.1)
    # With c molecules per strand, two reads come from the same molecule, and share its errors, with probability 1 / c.
    synthesis = Synthesis(Rates(*(0.9 * rates).tolist()), spread=0)
    copies = max(0.3, 0.9 / coverage.shared_errors)
    return Sequencer(Rates(*(0.1 * rates).tolist()), synthesis=synthesis, copies=copies)


def _factor_needed(header: Header, summary: Summary, coverage: Coverage, margin_scale: float) -> float | None:
    """Returns the smallest factor in _FACTORS such that, in a simulation, that many times the reads decode the pool.

    `margin_scale` is as for `_would_decode`. Returns None if no factor is enough. It also gives up, and returns None,
    once a factor fails although it gives a mean of more than 60 reads to the strands that are present in the sample.
    """
    fraction_present = max(1e-3, 1 - coverage.unseen_fraction(_FACTORS[-1]))
    mean_coverage = max(1, summary.reads_used) / len(coverage.per_strand) / fraction_present
    for factor in _FACTORS:
        machine = replace(_fit_model(summary, coverage), reads=min(MAX_READS, mean_coverage * factor))
        # The model's random sampling already misses some strands, so `dropout` has to supply only the remaining loss.
        sampled = max(1e-3, len(np.unique(machine.sample(4000, np.random.default_rng(0))[0])) / 4000)
        machine = replace(machine, dropout=min(0.99, max(0, 1 - (1 - coverage.unseen_fraction(factor)) / sampled)))
        if _would_decode(header, machine, margin_scale):
            return factor
        if machine.reads > 60:
            break
    return None


def _would_decode(header: Header, machine: Sequencer, margin_scale: float) -> bool:
    """Returns whether every level of the pool's code has enough redundancy for simulated reads from `machine`.

    A level needs its typical redundancy plus `margin_scale` times the safety margin with which the encoder designs a
    pool. The simulation is imprecise for small levels. So in a level of n bits, the fraction of redundant bits,
    measured in units of 1/255, may fall short of the need by up to 400 / sqrt(n).
    """
    needed = redundancy_shares(header, simulate(header._replace(shares=()), machine, 1024), margin_scale)
    return bool((np.array(needed) - np.array(header.shares) <= 400 / np.sqrt(header.level_sizes)).all())
