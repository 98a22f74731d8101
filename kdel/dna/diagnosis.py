"""Why some reads did not give their file, and what would help. Advice is given only where a simulation bears it out."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil, exp
from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Ints
from kdel.dna.encoder import shares_for, simulate
from kdel.dna.format import Header
from kdel.dna.sequencer import MACHINES, MAX_ERRORS, MAX_READS, Sequencer, Synthesis
from kdel.dna.word_decoder import MOST_READS
from kdel.errors import DecodeError, count
from kdel.rates import Rates

LONGER = "give longer reads, or their mates too if those were left out"
_FACTORS = (1.25, 1.5, 2, 3, 4, 6, 10, 20, 50, 100, 1000)
_SURELY, _PERHAPS = 0.6, 0
"""The margins, as shares of a design's own, with which more reads are promised to do, and are still thought worth a
try."""
_USUAL_SHARE = 0.6
"""Of one pool alone, more reads than this are of use. Of two that cannot be told apart, half may be."""
_SHALLOW, _DEEP = 5, 8
"""The reads a strand with which one cannot yet tell which strands a sample lacks, and with which one can."""


class Summary(NamedTuple):
    """What was seen of a pool. A pair counts as one read."""

    reads: int
    reads_used: int = 0
    strands: int | None = None
    """The rows of the pool's words. That includes the few strands that were never made."""
    strands_seen: int | None = None
    rates: Rates | None = None
    margin: float | None = None
    other_pools: int = 0
    own_share: float = 1
    """The share of the reads that were of the pool, those of its header included."""
    unchecked: str = ""
    """If primers were named and the reads do not show both: what they show."""
    header: Header | None = None
    """The header of the pool that was chosen, if one could be read."""

    @property
    def warnings(self) -> Iterator[str]:
        if self.other_pools:
            yield f"the reads also hold {count(self.other_pools, 'other pool')}"
        elif self.own_share < _USUAL_SHARE:
            yield f"only {self.own_share:.0%} of the reads were of use; the rest may hold another pool"
        if self.unchecked:
            yield f"the reads show {self.unchecked}, so this may not be the pool whose primers were given"


class PoolFault(NamedTuple):
    cause: str
    """One of those that docs/dna.md lists."""
    summary: Summary
    factor: float | None = None
    """How many times as many reads would do, if that is the remedy."""


def failure(cause: str, summary: Summary, message: str, *values: str, factor: float | None = None) -> DecodeError:
    error = DecodeError.naming(message, *values)
    error.fault = PoolFault(cause, summary, factor)
    return error


class Coverage(NamedTuple):
    counts: Ints
    """The reads of each strand, up to the most that are used."""
    strays: float
    """About how many reads a strand gets by chance, from among those that are not its own."""
    reach: Ints
    """For each base of a strand, how many reads show it."""
    shared: float
    """The share of a read's edits that another read of its strand has too."""

    def unseen(self, factor: float) -> float:
        """The share of the strands that would have no read among `factor` times as many.

        It is Chao's estimate: from the strands that were read once and twice follow those that more reads would bring.
        Under uneven coverage they bring more, so a sample that was read only a few times cannot be called poor.
        """
        none, once, twice = (float(np.count_nonzero(self.counts == times)) for times in range(3))
        # A strand with one read may be a lost one with a stray.
        by_strays = min(once, none * self.strays)
        none, once = none + by_strays, once - by_strays
        waiting = min(none, once * once / (2 * twice + 2))
        return (none - waiting * (1 - exp(-(factor - 1) * once / max(waiting, 1e-9)))) / len(self.counts)


def diagnose(header: Header, summary: Summary, coverage: Coverage) -> DecodeError:
    """For a pool whose header was read, and whose data was not."""
    assert summary.rates
    seen = (
        f"{summary.reads_used:,} of {summary.reads:,} reads show {summary.strands_seen:,} of the {summary.strands:,} "
        f"data strands, with about {summary.rates.for_bases()}"
    )
    spare = 1 - header.layout.message_bits / (2 * header.layout.payload * header.rows)
    blind = int(np.count_nonzero(coverage.reach < coverage.reach.max() / 20))
    if blind > max(4, spare * header.length / 4):
        message = f"the reads show only {header.length - blind} of each strand's {header.length} bases"
        return failure("short_reads", summary, f"{message}; {LONGER}")
    counts = np.unique(coverage.counts[coverage.counts < MOST_READS])
    if len(counts) > 3 and (times := np.gcd.reduce(counts)) > 1:
        advice = f"each read seems to be given {times} times; give it once, to learn how many more would do"
        return failure("few_reads", summary, f"the reads are not enough: {seen}; {advice}")
    at_half_depth = min(MAX_READS, max(1, summary.reads_used) / len(coverage.counts) / 2)
    unseen = min(0.99, coverage.unseen(1))
    if _would_do(header, replace(_model(summary, coverage), reads=at_half_depth, dropout=unseen), _SURELY):
        what = "half of these reads should do, so they go wrong later in the strand"
        advice = "more of them would not help; if each record holds both mates, split them first"
        return failure("many_errors", summary, f"{what}: {seen}; {advice}")
    is_shallow = summary.reads_used < _SHALLOW * np.count_nonzero(coverage.counts)
    telling = ceil(_DEEP * len(coverage.counts) / max(1, summary.reads_used))
    for care, verb in ((_SURELY, "would"), (_PERHAPS, "might")):
        if factor := _factor_needed(header, summary, coverage, care):
            more = ceil(summary.reads * (factor - 1))
            advice = f"about {more:,} more reads {verb} do, which is {factor:g} times as many in all"
            advice += f", though {telling} times may already" if is_shallow and factor > 2 * telling else ""
            return failure("few_reads", summary, f"the reads are not enough: {seen}; {advice}", factor=factor)
    cause, what = "many_errors", "the reads have more errors than the pool was made for"
    if _would_do(header, replace(_model(summary, coverage), reads=30, copies=50), _PERHAPS):
        if is_shallow:
            advice = f"they are too few to tell whether the sample has enough strands; try {telling} times as many"
            return failure("few_reads", summary, f"the reads are not enough: {seen}; {advice}", factor=telling)
        cause, what = "lost_strands", "more strands are missing from the sample than the pool can spare"
    advice = "more reads of the same sample would not do, but those of another sample of the pool may"
    return failure(cause, summary, f"{what}: {seen}; {advice}")


def _model(summary: Summary, coverage: Coverage) -> Sequencer:
    """A sequencer with the errors that were seen."""
    assert summary.rates
    rates = np.array(summary.rates) * min(1, 0.99 * MAX_ERRORS / max(sum(summary.rates), 1e-9))
    if coverage.shared <= 0.05:
        return replace(MACHINES["nanopore"], rates=Rates(*rates.tolist()), follow=0.1)
    # Two reads are of one molecule that often, if all the edits are the molecules'.
    synthesis = Synthesis(Rates(*(0.9 * rates).tolist()), spread=0)
    return Sequencer(Rates(*(0.1 * rates).tolist()), synthesis=synthesis, copies=max(0.3, 0.9 / coverage.shared))


def _factor_needed(header: Header, summary: Summary, coverage: Coverage, care: float) -> float | None:
    """The least factor on the reads that would do."""
    depth = max(1, summary.reads_used) / len(coverage.counts) / max(1e-3, 1 - coverage.unseen(_FACTORS[-1]))
    for factor in _FACTORS:
        machine = replace(_model(summary, coverage), reads=min(MAX_READS, depth * factor))
        # The model loses some strands by itself, so only the others are added.
        kept = max(1e-3, len(np.unique(machine.draw(4000, np.random.default_rng(0))[0])) / 4000)
        machine = replace(machine, dropout=min(0.99, max(0, 1 - (1 - coverage.unseen(factor)) / kept)))
        if _would_do(header, machine, care):
            return factor
        if machine.reads > 60:
            break
    return None


def _would_do(header: Header, machine: Sequencer, care: float) -> bool:
    """Whether each level has the redundancy that a simulation asks for. Small ones are simulated roughly, so they may
    seem to lack a little."""
    wanted = shares_for(header, simulate(header._replace(shares=()), machine, 1024), care)
    return bool((np.array(wanted) - np.array(header.shares) <= 400 / np.sqrt(header.level_sizes)).all())
