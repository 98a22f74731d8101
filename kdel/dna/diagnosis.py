"""Summarises the reads of a pool and, if they did not decode, explains why and what would help.

`diagnose` fits a sequencing model to the observed error rates and coverage. It then runs the encoder's simulation to
see whether the pool's redundancy would suffice at a higher coverage, so that its advice rests on a simulation.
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
_FACTORS = (1.25, 1.5, 2, 3, 4, 6, 10, 20, 50, 100, 1000)
"""The factors by which the number of reads is multiplied, in turn, to find how many reads would be enough."""
_LIKELY_MARGIN, _POSSIBLE_MARGIN = 0.6, 0
"""The safety margins that a simulation must leave for the advice that more reads "would" be enough, and that they
"might" be. Both are fractions of the margin with which the encoder designs a pool."""
_EXPECTED_SHARE = 0.6
"""The fraction of usable reads below which the user is warned. A pool on its own normally exceeds it, while in an
undetected mixture of two pools only half of the reads may be usable."""
_SHALLOW_COVERAGE, _SUFFICIENT_COVERAGE = 5, 8
"""Two coverages in reads per strand. Dropout cannot be estimated below the first, and can be at the second."""


class Summary(NamedTuple):
    """Statistics about the reads from which a pool was decoded, or failed to be. A pair of mates counts as one read."""

    reads: int
    """The total number of reads."""
    reads_used: int = 0
    """The number of reads that were assigned to the pool's data strands."""
    strands: int | None = None
    """The number of data strands in the pool's design, including the few that the encoder omitted."""
    strands_seen: int | None = None
    """The number of data strands with at least one read."""
    rates: Rates | None = None
    """The measured deletion, insertion and substitution rates per base."""
    margin: float | None = None
    """The fraction of the redundancy that was not needed, in the codeword that was hardest to decode."""
    other_pools: int = 0
    """The number of other pools that were detected in the reads."""
    own_share: float = 1
    """The fraction of all reads that came from this pool, including an estimate for its header strands."""
    unchecked: str = ""
    """Why the user's primers could not be verified: the reads contain "no primers" or "only one primer". It is empty if
    they were verified, or if none were given."""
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
    """Returns a DecodeError with a PoolFault. The `values`, such as file names, replace each {} in the `message`."""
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
    """For each position within a strand, the number of reads that cover it, summed over all strands."""
    shared_errors: float
    """The fraction of a read's errors that also occur in another given read of the same strand."""

    def unseen_fraction(self, factor: float) -> float:
        """Returns the estimated fraction of strands that would have no read if there were `factor` times as many reads.

        Chao's estimator infers, from the numbers of strands that were read once and twice, how many unread strands are
        present in the sample. Uneven coverage raises that estimate, so a sample that was merely sequenced at low depth
        is not mistaken for one that has lost its strands.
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

    # The error rates were measured in the header strands, whose data ends within their first 80 bases. If those rates
    # would allow decoding with half the reads, then the later bases must be much worse.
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
    if _would_decode(header, replace(model, reads=30, copies=50), _POSSIBLE_MARGIN):
        if is_shallow:
            advice = f"the coverage is too low to estimate strand dropout; try {conclusive_factor} times as many reads"
            return too_few_reads(advice, conclusive_factor)
        cause, problem = "lost_strands", "more strands are missing from the sample than the pool can tolerate"
    advice = "more reads of the same sample would not help, but reads of another sample of the pool may"
    return failure(cause, summary, f"{problem}: {facts}; {advice}")


def _fit_model(summary: Summary, coverage: Coverage) -> Sequencer:
    """Returns a sequencing model with the observed error rates. The caller still has to set its coverage and dropout.

    If reads of the same strand often share errors, nine tenths of the errors are attributed to synthesis.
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
    """Returns the smallest of _FACTORS by which the number of reads must grow for the pool to decode in a simulation.

    `margin_scale` is as for `_would_decode`. Returns None if even a coverage above 60 reads per strand is not enough.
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

    The encoder's safety margin is multiplied by `margin_scale`. The simulation is imprecise for small levels, so a
    level may fall short by a tolerance that shrinks with the square root of its size.
    """
    needed = redundancy_shares(header, simulate(header._replace(shares=()), machine, 1024), margin_scale)
    return bool((np.array(needed) - np.array(header.shares) <= 400 / np.sqrt(header.level_sizes)).all())
