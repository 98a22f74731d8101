"""Decodes raw sequencing reads to the file that a pool, a set of DNA strands, stores.

base       one letter of DNA: A, C, G or T; in a read, N stands for a base that is unknown
primer     a short fixed sequence; all of a pool's strands share a forward primer and a reverse primer
codeword   the file is encoded as one or more codewords, and each data strand carries one row (part) of a codeword
strand     a forward primer, an address, the row, and the reverse complement of a reverse primer
read       a noisy copy of a strand, or of its reverse complement, as a sequencing machine delivers it
address    the bases that identify a strand; they encode a number, the value, which contains the strand's index
header     the pool's parameters, stored as a small codeword of 16 rows in header strands of its own
mates      the two reads of one molecule in paired-end sequencing, one from each end
start      a position in a read, right after a forward primer, where an address may begin
wildcard   n Ns (n >= 0) that stand in for the forward primer if the reads lack it; the start is then at position n
placed     assigned to a strand, by the address in the read

The reverse complement of a sequence is the sequence reversed, with A and T exchanged, and C and G exchanged.

`read_pool` first detects the pools in the reads and chooses one, whose header gives the layout of the data strands. It
then places the reads, sorts them by codeword into a temporary file, and decodes each codeword separately. A hash that
is stored with the file verifies the result.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from math import ceil
from statistics import mean

import numpy as np

from kdel.codes.soft.drift import Flags, Ints
from kdel.dna.chemistry import UNKNOWN, Primers, reverse_complement
from kdel.dna.detection import (
    LONG_WILDCARDS,
    SHORT_WILDCARDS,
    DetectedPool,
    Survey,
    likely_primers,
    long_wildcards_in,
    survey,
)
from kdel.dna.diagnosis import SHORT_READS_ADVICE, Coverage, Summary, diagnose, failure
from kdel.dna.format import HEADERS, Layout, unpack_file
from kdel.dna.mates import merge_if_overlapping
from kdel.dna.placement import (
    PlacedReads,
    Starts,
    add_mates,
    bases_from,
    edit_limit,
    end_of_primer,
    find_starts,
    first_per_key,
    is_wildcard,
    match_addresses,
)
from kdel.dna.store import Batch, Read, SpillFile, Store
from kdel.dna.word_decoder import MAX_COVERAGE, OVERHANG, Channel, DecodedWord, decode_word
from kdel.io.workers import Workers
from kdel.rates import Rates

_QUICK_COVERAGE = 8
"""The most reads per strand that the first, quick attempt of `_decode_with_retries` uses. They are usually enough."""
_PRIMER_SAMPLE = 1000
"""The largest number of randomly chosen reads from which the primers are guessed."""
_AMPLE_HEADER_READS = 20
"""A number of reads per row of the header. If the header cannot be decoded although its 16 rows have on average at
least this many reads, `_no_header_error` tells the user that more reads would not help."""
_DOMINANCE = 4
"""If several pools in the reads could be the wanted one, the pool with the most reads is chosen only if it has at least
this many times as many reads as each of the others."""


def read_pool(
    reads: Iterable[Read], primers: Primers, workers: Workers, on_progress: Callable[[float], None] = lambda done: None
) -> tuple[bytes, Summary]:
    """Decodes the `reads` of a pool, and returns the stored file and a summary of the reads.

    If the reads mix several pools, the one with the given `primers` is decoded. If `primers` are empty, the pool with
    the most reads is decoded, provided that it has at least four times as many as any other. `on_progress` is called
    with the fraction of the work that is done.

    On failure a DecodeError is raised. Its attribute `fault` is a PoolFault, which names the cause, or None if the
    header has an unknown version or impossible values.
    """
    store = Store(map(merge_if_overlapping, reads))
    with store, SpillFile[PlacedReads]() as by_codeword:
        pool, others = _choose_pool(store, primers)
        layout = pool.header.layout
        # kept[2 * i] counts the complete reads that were kept for strand i, and kept[2 * i + 1] its partial reads (see
        # `_is_partial`). Each count is limited separately, so that many partial reads cannot displace the complete
        # ones.
        kept = np.zeros(2 * layout.addresses.strands, np.int64)
        per_base = np.zeros(pool.header.length, np.int64)
        starts = assigned = 0
        for number, (tried, placed) in enumerate(workers.map(partial(_place_reads, pool, others), store.batches()), 1):
            starts += tried
            assigned += len(placed.values)
            keys = 2 * layout.indices(placed.values) + _is_partial(layout, placed)
            placed = placed.select(first_per_key(keys, MAX_COVERAGE, kept))
            per_base += (placed.rows[:, : len(per_base)] != UNKNOWN).sum(axis=0)
            for word, chosen in _group_by_codeword(layout, placed.values):
                by_codeword.put(word, placed.select(chosen))
            on_progress(0.3 * number / store.batch_count)
        foreign_odds = max(0.05, (starts - assigned) / max(1, assigned))
        channel = Channel(pool.header_word.rates, pool.primers.back, foreign_odds)
        width = pool.header.length + OVERHANG
        reads_of_words = (PlacedReads.concatenate(list(by_codeword.get(word)), width) for word in range(layout.words))
        words, content = list[DecodedWord](), bytearray()
        for decoded in workers.map(partial(_decode_with_retries, layout, channel), reads_of_words):
            if decoded is None:
                break
            content += np.packbits(decoded.message[: layout.message_bits // 8 * 8]).tobytes()
            words.append(decoded._replace(message=np.empty(0, np.uint8)))
            on_progress(0.3 + 0.7 * len(words) / layout.words)
    per_strand = np.minimum(MAX_COVERAGE, kept[::2] + kept[1::2])
    summary = Summary(
        reads=store.count,
        reads_used=min(assigned, store.count),
        strands=len(per_strand),
        strands_seen=int(np.count_nonzero(per_strand)),
        rates=pool.header_word.rates,
        other_pools=len(others),
        header=pool.header,
    )
    if primers.front and not pool.shows_both_primers:
        summary = summary._replace(unchecked="no primers" if is_wildcard(pool.primers.front) else "only one primer")
    data = unpack_file(bytes(content)) if len(words) == layout.words else None
    if data is None:
        false_matches = (starts - assigned) * min(1, _false_match_probability(layout)) / len(per_strand)
        coverage = Coverage(per_strand, false_matches, per_base, pool.header_word.shared_errors)
        raise diagnose(pool.header, summary, coverage)
    genuine = min(store.count, round(assigned * mean(word.genuine_share for word in words)))
    return data, summary._replace(
        reads_used=genuine,
        own_share=genuine / store.count / (1 - pool.header_share),
        rates=Rates(*map(mean, zip(*(word.rates for word in words), strict=True))),
        margin=min(word.margin for word in words),
    )


def _place_reads(pool: DetectedPool, others: Sequence[DetectedPool], batch: Batch) -> tuple[int, PlacedReads]:
    """Assigns the reads in `batch` to the data strands of `pool`. `others` are the other pools in the same reads.

    Returns (tried, placed). `placed` has the reads in which an address was recognised, except those that end in the
    reverse primer of one of the `others`. A read that stops before its strand's end is completed from its mate.

    Starts are looked for after the pool's main forward primer, `pool.primers.front`, and after each variant of it in
    `pool.other_primers`. `tried` is the number of starts after the main primer only, or the number of recognised
    addresses if that is larger. The caller uses it to estimate how many reads belong to no data strand.
    """
    addresses, length = pool.header.addresses, pool.header.length
    variants = [pool.primers, *pool.other_primers]
    starts_by_variant = [find_starts(batch, primers.front) for primers in variants]
    positions, reads = map(np.concatenate, zip(*starts_by_variant, strict=True))
    distinct = np.unique(positions, return_index=True)[1]
    starts = Starts(positions[distinct], reads[distinct])
    full_length = length + sum(map(len, pool.primers))
    starts, values = match_addresses(batch, starts, addresses, edit_limit(addresses), full_length)
    rows = bases_from(batch, starts, length + OVERHANG)
    # Complete each short read from its mate. That needs the read's primers, which are taken to be the first variant
    # whose forward primer gave the read's start.
    is_pending = np.ones(len(rows), bool)
    for primers, found in zip(variants, starts_by_variant, strict=True):
        chosen = np.flatnonzero(is_pending & np.isin(starts.positions, found.positions))
        is_pending[chosen] = False
        add_mates(rows, chosen, batch, starts, length, primers)
    placed = PlacedReads(rows, values)
    # Another pool may have the same forward primer, and some of its reads match an address by accident. So reads that
    # end in another pool's reverse primer are dropped.
    for back in {other.primers.back[:20] for other in others} - {pool.primers.back[:20], b""}:
        placed = placed.select(np.array([not end_of_primer(back, row[-60:].tobytes()) for row in placed.rows], bool))
    return max(len(starts_by_variant[0].positions), len(values)), placed


def _group_by_codeword(layout: Layout, values: Ints) -> Iterable[tuple[int, Ints]]:
    """Groups reads by the codeword to which their strands belong. `values` has the value of each read's address.

    Returns a pair for each codeword that has reads: the codeword's number, and the indices of its reads in `values`.
    """
    words = layout.indices(values) % layout.words
    order = np.argsort(words, kind="stable")
    present, firsts = np.unique(words[order], return_index=True)
    return zip(present.tolist(), np.split(order, firsts[1:]), strict=False)


def _is_partial(layout: Layout, placed: PlacedReads) -> Flags:
    """Returns for each read whether it is partial, that is, lacks more than a tenth of its strand's bases.

    A base is lacking if the read has N there or ends before it. The primers are not counted.
    """
    length = layout.addresses.length + layout.payload
    return np.asarray(np.count_nonzero(placed.rows[:, :length] == UNKNOWN, axis=1) > length / 10)


def _decode_with_retries(layout: Layout, channel: Channel, placed: PlacedReads) -> DecodedWord | None:
    """Decodes one codeword from its `placed` reads in up to three attempts. Returns None if all of them fail.

    1. Use up to _QUICK_COVERAGE reads per strand. This is skipped unless it leaves out more than a sixth of the reads.
    2. Use up to MAX_COVERAGE reads per strand.
    3. As 2, but assume about twice the error rates of `channel`, and treat the bases that follow the row (the reverse
       primer) as unknown.

    Where a strand has more reads than an attempt uses, complete reads are preferred to partial ones (`_is_partial`).
    """
    placed = placed.select(np.argsort(_is_partial(layout, placed), kind="stable"))
    worse = Channel(Rates(*(min(0.25, 2 * rate + 0.001) for rate in channel.rates)), b"", channel.foreign_odds)
    attempts = [(channel, MAX_COVERAGE), (worse, MAX_COVERAGE)]
    if len(placed.values) > 1.2 * len(first_per_key(layout.indices(placed.values), _QUICK_COVERAGE)):
        attempts.insert(0, (channel, _QUICK_COVERAGE))
    for assumed, coverage in attempts:
        if decoded := decode_word(layout, placed, assumed, coverage):
            return decoded
    return None


def _false_match_probability(layout: Layout) -> float:
    """Returns a rough estimate of the probability that random bases are taken for one of the addresses of `layout`.

    An address may match with up to `edit_limit` edits. The estimate can exceed 1.
    """
    addresses = layout.addresses
    edits = edit_limit(addresses)
    return addresses.density * (4.0 * addresses.length) ** edits / max(1, edits) ** 2


def _choose_pool(store: Store, given: Primers) -> tuple[DetectedPool, list[DetectedPool]]:
    """Returns the pool to decode, and the other pools that were detected in the reads.

    `given` are the user's primers, which may be empty. Raises DecodeError if no pool is found, if none has the `given`
    primers, or if several pools are possible and none is clearly the wanted one.
    """
    summary = Summary(store.count)
    if not store.count:
        raise failure("no_reads", summary, "there are no reads")

    @cache
    def survey_by_guessing() -> Survey:
        """Searches for pools without the user's primers, by trying wildcards and primers guessed from the reads."""
        sample = Batch.of(store.sample[:_PRIMER_SAMPLE])
        candidates = [*likely_primers(sample), *SHORT_WILDCARDS, *long_wildcards_in(sample)]
        found = survey(store, candidates, are_guessed=True)
        return found if found.pools or found.header_reads > 2 else survey(store, LONG_WILDCARDS)

    # Users give the primers in either order, and the reverse primer either 5' to 3' or as its reverse complement.
    result = survey(store, [*given, *map(reverse_complement, given)]) if given.front else survey_by_guessing()
    eligible = [pool for pool in result.pools if not (given.front and pool.has_other_primers)]
    if given.front and len(result.pools) > 1:
        # For the pools whose primers differ from the given ones, guess the real primers. `_place_reads` uses them to
        # drop those pools' reads.
        guessed = {pool.header: pool for pool in survey_by_guessing().pools}
        pools = [pool if pool in eligible else guessed.get(pool.header, pool) for pool in result.pools]
        result = result._replace(pools=pools)
    if given.front and not (result.pools or result.header_reads > 2):
        # The given primers were not found. They may have been trimmed off, or the sequencer may have started reading
        # right after them. So accept a pool whose reads have no forward primer.
        result = survey_by_guessing()
        eligible = [pool for pool in result.pools if is_wildcard(pool.primers.front)]
    if not eligible and given.front and (found := survey_by_guessing().pools):
        message = f"no pool in the reads has these `primers`, but {_describe_primers(found)}"
        raise failure("primers", summary, f"{message}; leave out `primers`, or give the ones that were found")
    if not eligible:
        raise _no_header_error(result, summary, store.sample[:_PRIMER_SAMPLE])
    # A user who gives primers wants one particular pool. If the reads lack the primers that would identify it, the
    # largest pool is not a safe guess, however large it is.
    pool = eligible[0]
    is_unverified = bool(given.front) and not pool.shows_both_primers
    competitors = [each for each in eligible[1:] if is_unverified or _DOMINANCE * each.reads > pool.reads]
    if competitors:
        raise _several_pools_error([pool, *competitors], summary, bool(given.front))
    return pool, [each for each in result.pools if each.header != pool.header]


def _describe_primers(pools: Sequence[DetectedPool]) -> str:
    """Returns a phrase for an error message that lists the primers of each of the `pools`."""
    return " and ".join(
        f"one pool has {pool.primers if pool.shows_both_primers else 'primers that could not be identified'}"
        for pool in pools
    )


def _several_pools_error(pools: Sequence[DetectedPool], summary: Summary, has_given_primers: bool) -> Exception:
    """Returns the error for reads that mix the `pools`.

    If both primers of every pool are known, and no two pools have the same pair, the message lists the primers to
    choose from. Otherwise it advises sequencing each pool separately. Unless `has_given_primers`, it then also suggests
    giving one pool's primers, in case they differ by a few bases (a barcode).
    """
    message = f"the reads come from {len(pools)} pools mixed together"
    if all(pool.shows_both_primers for pool in pools) and len({pool.primers for pool in pools}) == len(pools):
        return failure("several_pools", summary, f"{message}; choose one with `primers`: {_describe_primers(pools)}")
    sizes = " and ".join(f"{pool.header.words * pool.header.rows:,}" for pool in pools)
    advice = "the primers in the reads do not tell the pools apart, so each pool needs a run of its own, decoded alone"
    if not has_given_primers:
        advice += "; if their primers differ by a barcode, give one pool's full `primers` instead"
    return failure("several_pools", summary, f"{message}, of {sizes} strands; {advice}")


def _no_header_error(result: Survey, summary: Summary, sample: Sequence[Read]) -> Exception:
    """Returns the error for reads in which no header could be decoded, with the likeliest cause and advice.

    `result` is the outcome of the failed search for headers, and `sample` is a random sample of the reads.
    """
    layout = HEADERS[2]
    needed_bases = layout.addresses.length + layout.payload // 2
    longest = int(np.diff(Batch.of(sample).spans).max())
    if longest < needed_bases:
        return failure("short_reads", summary, f"the reads have only about {longest} bases; longer reads are needed")
    if not result.header_reads:
        message = f"none of the {summary.reads:,} reads comes from the header strands of a kdel pool"
        if summary.reads < 500:
            factor = max(10, ceil(1000 / summary.reads))
            advice = f"if the sample is such a pool, {factor} times as many reads may include them"
            return failure("few_reads", summary, f"{message}; {advice}", factor=factor)
        reason = "either the sample is not a kdel pool, or the reads lack the start of each strand, as read 2 alone can"
        return failure("no_pool", summary, f"{message}: {reason}")
    if result.header_length < needed_bases:
        message = f"the reads cover only about {result.header_length} bases of each strand"
        return failure("short_reads", summary, f"{message}; {SHORT_READS_ADVICE}")
    if result.header_reads >= _AMPLE_HEADER_READS * layout.rows:
        message = f"{result.header_reads:,} reads come from a pool's header strands, but the header cannot be decoded"
        advice = "more reads would not help: the reads mix two pools, cover too few strands, or have too many errors"
        return failure("many_errors", summary, f"{message}; {advice}")
    # The header needs few reads, since it has only 16 rows and much redundancy. If even it cannot be decoded, the data
    # needs many more reads. So advise enough for 100 reads of header strands, and at least 4 times as many.
    factor = max(4, ceil(100 / result.header_reads))
    message = f"only {result.header_reads:,} of the {summary.reads:,} reads come from the pool's header strands"
    advice = f"which is too few; try {factor} times as many reads"
    return failure("few_reads", summary, f"{message}, {advice}", factor=factor)
