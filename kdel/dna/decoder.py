"""From raw reads to the file: the header first, which says how to find and decode all the rest."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from math import ceil
from statistics import mean

import numpy as np

from kdel.codes.soft.drift import Flags, Ints
from kdel.dna.chemistry import UNKNOWN, Primers, reverse_complement
from kdel.dna.detection import LONG_REMNANTS, REMNANTS, DetectedPool, Survey, likely_primers, long_remnants_in, survey
from kdel.dna.diagnosis import LONGER, Coverage, Summary, diagnose, failure
from kdel.dna.format import HEADERS, Layout, unpack_file
from kdel.dna.placement import (
    Placed,
    Starts,
    add_mates,
    bases_from,
    edits_for,
    end_of_primer,
    find_starts,
    first_few,
    is_remnant,
    recognise,
)
from kdel.dna.store import Batch, Read, SpillFile, Store
from kdel.dna.word_decoder import MOST_READS, OVERHANG, Channel, Decoded, decode_word
from kdel.io.workers import Workers
from kdel.rates import Rates

_QUICK_DEPTH = 8
"""A word is first tried with so many reads of each strand, which are mostly enough."""
_PRIMER_SAMPLE = 1000
_AMPLE_HEADER_READS = 20
"""With this mean number of reads for each row of the header, more reads would not help to decode it."""
_NO_POOL = "they are of no kdel pool, or lack the strands' starts, as second mates alone do"


def read_pool(
    reads: Iterable[Read], primers: Primers, workers: Workers, on_progress: Callable[[float], None] = lambda done: None
) -> tuple[bytes, Summary]:
    """The file, and what was seen. `primers` choose among pools; without them there must be one that stands out.

    A DecodeError has a PoolFault, unless the header was read and cannot be followed.
    """
    store = Store(reads)
    with store, SpillFile[Placed]() as by_word:
        pool, others = _choose(store, primers)
        layout, width = pool.header.layout, pool.header.length + OVERHANG
        # Partial reads are counted apart, so that a deep run of them cannot crowd out the whole reads.
        kept, reach = np.zeros(2 * layout.addresses.strands, np.int64), np.zeros(pool.header.length, np.int64)
        starts = used = 0
        for number, (tried, placed) in enumerate(workers.map(partial(_place, pool, others), store.batches()), 1):
            starts, used = starts + tried, used + len(placed.values)
            kinds = 2 * layout.indices(placed.values) + _is_partial(layout, placed)
            placed = placed.only(first_few(kinds, MOST_READS, kept))
            reach += (placed.rows[:, : len(reach)] != UNKNOWN).sum(axis=0)
            for word, chosen in _by_word(layout, placed.values):
                by_word.put(word, placed.only(chosen))
            on_progress(0.3 * number / store.batch_count)
        foreign = max(0.05, (starts - used) / max(1, used))
        channel, words = Channel(pool.word.rates, pool.primers.back, foreign), list[Decoded]()
        each_word = (Placed.joined(list(by_word.get(word)), width) for word in range(layout.words))
        content = bytearray()
        for decoded in workers.map(partial(_decode, layout, channel), each_word):
            if decoded is None:
                break
            content += np.packbits(decoded.message[: layout.message_bits // 8 * 8]).tobytes()
            words.append(decoded._replace(message=np.empty(0, np.uint8)))
            on_progress(0.3 + 0.7 * len(words) / layout.words)
    counts = np.minimum(MOST_READS, kept[::2] + kept[1::2])
    seen = int(np.count_nonzero(counts))
    summary = Summary(store.count, min(used, store.count), len(counts), seen, pool.word.rates, None, len(others))
    summary = summary._replace(header=pool.header)
    if primers.front and not pool.shows_both_primers:
        summary = summary._replace(unchecked="no primers" if is_remnant(pool.primers.front) else "only one primer")
    data = unpack_file(bytes(content)) if len(words) == layout.words else None
    if data is None:
        strays = (starts - used) * min(1, _chance_of_a_match(layout)) / len(counts)
        raise diagnose(pool.header, summary, Coverage(counts, strays, reach, pool.word.shared))
    own = min(store.count, round(used * mean(word.own_share for word in words)))
    return data, summary._replace(
        reads_used=own,
        own_share=own / store.count / (1 - pool.header_share),
        rates=Rates(*map(mean, zip(*(word.rates for word in words), strict=True))),
        margin=min(word.margin for word in words),
    )


def _place(pool: DetectedPool, others: Sequence[DetectedPool], batch: Batch) -> tuple[int, Placed]:
    """Returns how many places in a batch follow the pool's main front primer, and the reads that have an address."""
    addresses, length = pool.header.addresses, pool.header.length
    forms = [pool.primers, *pool.other_primers]
    by_front = [find_starts(batch, primers.front) for primers in forms]
    places, reads = map(np.concatenate, zip(*by_front, strict=True))
    distinct = np.unique(places, return_index=True)[1]
    span = length + sum(map(len, pool.primers))
    starts, values = recognise(batch, Starts(places[distinct], reads[distinct]), addresses, edits_for(addresses), span)
    rows = bases_from(batch, starts, length + OVERHANG)
    is_left = np.ones(len(rows), bool)
    for primers, candidates in zip(forms, by_front, strict=True):
        own = np.flatnonzero(is_left & np.isin(starts.places, candidates.places))
        is_left[own] = False
        add_mates(rows, own, batch, starts, length, primers)
    placed = Placed(rows, values)
    # Another pool's reads may have this front primer too, and some of them fit an address by chance.
    for back in {other.primers.back[:20] for other in others} - {pool.primers.back[:20], b""}:
        placed = placed.only(np.array([not end_of_primer(back, row[-60:].tobytes()) for row in placed.rows], bool))
    return max(len(by_front[0].places), len(values)), placed


def _by_word(layout: Layout, values: Ints) -> Iterable[tuple[int, Ints]]:
    words = layout.indices(values) % layout.words
    order = np.argsort(words, kind="stable")
    present, firsts = np.unique(words[order], return_index=True)
    return zip(present.tolist(), np.split(order, firsts[1:]), strict=False)


def _is_partial(layout: Layout, placed: Placed) -> Flags:
    """Returns for each read whether it leaves more than a tenth of its strand unread."""
    length = layout.addresses.length + layout.payload
    return np.asarray(np.count_nonzero(placed.rows[:, :length] == UNKNOWN, axis=1) > length / 10)


def _decode(layout: Layout, channel: Channel, placed: Placed) -> Decoded | None:
    """With a few reads of each strand, then with all, and last for a worse channel and with no back primer."""
    placed = placed.only(np.argsort(_is_partial(layout, placed), kind="stable"))
    has_many = len(placed.values) > 1.2 * len(first_few(layout.indices(placed.values), _QUICK_DEPTH))
    worse = Channel(Rates(*(min(0.25, 2 * rate + 0.001) for rate in channel.rates)), b"", channel.foreign)
    tries = [(channel, _QUICK_DEPTH)] * has_many + [(channel, MOST_READS), (worse, MOST_READS)]
    return next(filter(None, (decode_word(layout, placed, *each) for each in tries)), None)


def _chance_of_a_match(layout: Layout) -> float:
    """That random bases are taken for some address."""
    addresses = layout.addresses
    return addresses.density * (4.0 * addresses.length) ** edits_for(addresses) / max(1, edits_for(addresses)) ** 2


def _choose(store: Store, given: Primers) -> tuple[DetectedPool, list[DetectedPool]]:
    """The pool to decode, and the others that have left traces."""
    summary = Summary(store.count)
    if not store.count:
        raise failure("no_reads", summary, "there are no reads")

    @cache
    def unaided() -> Survey:
        sample = Batch.of(store.sample[:_PRIMER_SAMPLE])
        found = survey(store, [*likely_primers(sample), *REMNANTS, *long_remnants_in(sample)], are_guessed=True)
        return found if found.pools or found.header_reads > 2 else survey(store, LONG_REMNANTS)

    # People give primers in either order, and the second as it is ordered or as it stands in the strand.
    seen = survey(store, [*given, *map(reverse_complement, given)]) if given.front else unaided()
    wanted = [pool for pool in seen.pools if not (given.front and pool.has_other_primers)]
    if given.front and len(seen.pools) > 1:
        known = {pool.header: pool for pool in unaided().pools}
        seen = seen._replace(pools=[pool if pool in wanted else known.get(pool.header, pool) for pool in seen.pools])
    if given.front and not (seen.pools or seen.header_reads > 2):
        # The primers may have been trimmed off, or be the sites from which the sequencer begins.
        seen = unaided()
        wanted = [pool for pool in seen.pools if is_remnant(pool.primers.front)]
    if not wanted and given.front and (found := unaided().pools):
        raise failure(
            "primers", summary, f"no pool has these `primers`, but {_primers_of(found)}; leave them out, or give those"
        )
    if not wanted:
        raise _no_header(seen, summary, store.sample[:_PRIMER_SAMPLE])
    # Primers ask for one pool. If the reads cannot show which that is, the most frequent one is no answer.
    pool, is_open = wanted[0], bool(given.front) and not wanted[0].shows_both_primers
    rivals = [each for each in wanted[1:] if is_open or 4 * each.reads > pool.reads]
    if rivals:
        mixed = [pool, *rivals]
        message = f"the reads are of {len(mixed)} pools mixed together"
        if all(each.shows_both_primers for each in mixed) and len({each.primers for each in mixed}) == len(mixed):
            raise failure("several_pools", summary, f"{message}; choose one by `primers`: {_primers_of(mixed)}")
        sizes = " and ".join(f"{each.header.words * each.header.rows:,}" for each in mixed)
        advice = "no primers tell them apart, so read each on its own"
        advice += "" if given.front else ", unless theirs differ in a barcode: then give one's `primers` in full"
        raise failure("several_pools", summary, f"{message}, of {sizes} strands; {advice}")
    return pool, [each for each in seen.pools if each.header != pool.header]


def _primers_of(pools: Sequence[DetectedPool]) -> str:
    return " and ".join(f"one has {pool.primers if pool.shows_both_primers else 'others'}" for pool in pools)


def _no_header(seen: Survey, summary: Summary, sample: Sequence[Read]) -> Exception:
    layout, longest = HEADERS[2], int(np.diff(Batch.of(sample).spans).max())
    if longest < layout.addresses.length + layout.payload // 2:
        return failure("short_reads", summary, f"the reads have only about {longest} bases; give longer ones")
    if not seen.header_reads:
        factor = max(10, ceil(1000 / summary.reads))
        message = f"none of the {summary.reads:,} reads is of a kdel pool's header"
        if summary.reads < 500:
            return failure(
                "few_reads",
                summary,
                f"{message}; if they are a pool's, {factor} times as many may show it",
                factor=factor,
            )
        return failure("no_pool", summary, f"{message}: {_NO_POOL}")
    if seen.header_length < layout.addresses.length + layout.payload // 2:
        message = f"the reads show only about {seen.header_length} bases of each strand"
        return failure("short_reads", summary, f"{message}; {LONGER}")
    if seen.header_reads >= _AMPLE_HEADER_READS * layout.rows:
        message = f"{seen.header_reads:,} reads show a pool's header, but it cannot be decoded"
        advice = "more of them would not help: they mix two pools, show too few strands, or have too many errors"
        return failure("many_errors", summary, f"{message}; {advice}")
    # The header has at least 16 strands, and a pool whose header fails lacks more still. So this is generous.
    factor = max(4, ceil(100 / seen.header_reads))
    message = f"only {seen.header_reads:,} of the {summary.reads:,} reads show the pool's header, which is too few"
    return failure("few_reads", summary, f"{message}; try {factor} times as many", factor=factor)
