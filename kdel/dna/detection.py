"""Detects the pools in a set of reads: each pool's header, and the primers with which its strands begin and end.

A pool's header holds its parameters. It is stored in strands of its own, whose addresses are known in advance except
for one byte of the pool's name. These addresses are so long that a single exact match shows that a strand starts there.
`survey` therefore tests each candidate for the forward primer by counting the header addresses that follow it, and then
decodes the headers. For trimmed reads the candidates are wildcards: runs of N that stand for that many arbitrary bases
at the beginning of a read.

`likely_primers` supplies candidates if the user gave none. Nearly every read contains the primers, so their k-mers are
by far the most frequent. Inside a primer, such a k-mer is always followed by the same base. At the primer's 3' end,
where the strands' own sequences begin, all four bases follow. The reverse primer is found in the same way, in the
reverse complements. `is_different_primer` checks a candidate against the reads closely enough to notice a barcode.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kdel.codes.align import first_fit
from kdel.codes.soft.drift import Bytes, Ints
from kdel.dna.chemistry import MAX_LENGTH, PRIMER_LENGTHS, UNKNOWN, Primers, reverse_complement
from kdel.dna.format import HEADERS, NAME_SHIFT, Header, header_strands, read_header
from kdel.dna.placement import (
    MAX_ADDRESS_EDITS,
    PlacedReads,
    Starts,
    bases_from,
    find_starts,
    first_per_key,
    is_wildcard,
    match_addresses,
)
from kdel.dna.store import Batch, Store
from kdel.dna.word_decoder import MAX_COVERAGE, OVERHANG, Channel, DecodedWord, decode_word
from kdel.rates import Rates

# Guessing the primers.

_K = 10
"""The length of the k-mers that are counted to find primers."""
_LONGEST_GUESS = 32
"""The maximum length of a guessed primer, in bases. That is enough to locate the primer in a read even if the last few
of these bases turn out to belong to the strands."""
_AGREEMENT = 0.65
"""The threshold for extending a guessed primer: an adjacent base belongs to the primer if more than this fraction of
the primer's occurrences have that same base."""
_MAX_GUESSES = 8
"""The largest number of primers that `likely_primers` returns."""
_COMMON_KMER = 0.02
"""A k-mer counts as common if it occurs in more than this fraction of the reads."""
_CONTAMINANT = 0.7
"""A read counts as a contaminant if at least this fraction of its k-mers are common."""


def likely_primers(sample: Batch) -> list[bytes]:
    """Returns candidates for the primers: sequences that many reads share, and after which those reads diverge.

    A frequent contaminant, such as a homopolymer or a primer dimer, would hide the primers. So the list begins with the
    candidates from reads that have many rare k-mers, as a strand's data has, and continues with those from all reads.
    Within each part the most frequent candidate comes first. Of a long primer, only the 3' end is returned.
    """
    text = sample.text
    kmers = np.zeros(len(text) - _K, np.int64)
    for at in range(_K):
        kmers = kmers << 2 | text[at : at + len(kmers)] % 4
    positions = np.flatnonzero(~sliding_window_view(text == UNKNOWN, _K + 1).any(axis=1))
    reads = np.searchsorted(sample.spans[:, 0], positions, side="right") - 1
    # A k-mer counts once per read. Otherwise the poly-G tails from a two-colour sequencer would outweigh the primers.
    firsts = np.sort(np.unique(reads << 2 * _K | kmers[positions], return_index=True)[1])
    positions, reads = positions[firsts], reads[firsts]
    is_common = np.bincount(kmers[positions])[kmers[positions]] > max(5, _COMMON_KMER * len(sample.spans))
    is_varied = np.bincount(reads, is_common) < _CONTAMINANT * np.bincount(reads)
    from_varied = _primers_from_kmers(text, kmers, positions[is_varied[reads]])
    from_all = [] if is_varied[reads].all() else _primers_from_kmers(text, kmers, positions)
    return [*from_varied, *(primer for primer in from_all if primer not in from_varied)][:_MAX_GUESSES]


def _primers_from_kmers(text: Bytes, kmers: Ints, positions: Ints) -> list[bytes]:
    """Returns candidate primers, the most frequent first, based on the k-mers at the given `positions` of `text`.

    `kmers` has the k-mer at every position of `text`, as a number. A frequent k-mer that is followed by varying bases
    is taken to be a primer's 3' end, and is extended to the left for as long as its occurrences agree.
    """
    next_bases = np.bincount(kmers[positions] << 2 | text[positions + _K], minlength=4 ** (_K + 1)).reshape(-1, 4)
    counts = next_bases @ np.ones(4, np.int64)
    frequent = np.flatnonzero(counts >= max(5, counts.max() / 8))
    ends = frequent[next_bases[frequent].max(axis=1) <= _AGREEMENT * counts[frequent]]
    primers = list[bytes]()
    for kmer in ends[np.argsort(-counts[ends], kind="stable")][: 5 * _MAX_GUESSES]:
        occurrences, size = positions[kmers[positions] == kmer], _K
        while size < _LONGEST_GUESS:
            preceding = np.bincount(text[occurrences - 1], minlength=UNKNOWN + 1)
            if preceding[:UNKNOWN].max() <= _AGREEMENT * len(occurrences):
                break
            occurrences = occurrences[text[occurrences - 1] == preceding.argmax()] - 1
            size += 1
        primer = text[occurrences[0] : occurrences[0] + size].tobytes()
        # A primer plus one more base still occurs in a quarter of the strands, so skip extensions of known primers.
        if not any(known[-_K:] in primer[-_K - 3 :] for known in primers):
            primers.append(primer)
    return [primer for primer in primers if len(primer) >= PRIMER_LENGTHS.start][:_MAX_GUESSES]


# Checking a primer against the reads.

_PRIMER_SLACK = 12
"""The number of bases by which a primer's copy in a read may exceed the primer, for insertions and an inexact start."""
_MIN_COPIES, _MAX_COPIES = 5, 40
"""The fewest copies that must cover a position of a primer for it to be compared, and the most copies that are used."""
_BARCODE_BASES, _TOLERATED_EDITS = 8, 1.5
"""A window length in bases, and the mean number of edits per copy, beyond the noise, that such a window may have while
the copies still count as the same primer. The tolerance lets one mistyped base pass."""


def is_different_primer(primer: bytes, copies: Sequence[bytes]) -> bool:
    """Returns whether the noisy `copies` from reads differ systematically from `primer`, for example by a barcode.

    A plain approximate match would accept a different barcode as noise. But sequencing errors fall anywhere, while a
    real difference is at the same position in most copies. Each copy must begin near the primer's start, and may be
    truncated. The result is False if the primer contains N.
    """
    if UNKNOWN in primer:
        return False
    covering, edited = np.zeros(len(primer) + 1, np.int64), np.zeros(len(primer) + 1, np.int64)
    for copy in copies[:_MAX_COPIES]:
        covered, positions = _align(primer, copy[: len(primer) + _PRIMER_SLACK].rstrip(bytes([UNKNOWN])))
        covering[: covered + 1] += 1
        np.add.at(edited, positions, 1)
    edit_rates = (edited / np.maximum(1, covering))[covering >= _MIN_COPIES]
    if not len(edit_rates):
        return False
    excess = np.convolve(edit_rates - np.median(edit_rates), np.ones(_BARCODE_BASES))
    return bool(excess.max() > _TOLERATED_EDITS)


def _align(primer: bytes, copy: bytes) -> tuple[int, list[int]]:
    """Aligns a noisy `copy` to `primer` by the Needleman-Wunsch algorithm.

    Returns the number of the primer's bases that the copy covers, and the position in the primer of each edit. A match
    scores 1 and an edit -1. There is no penalty for skipping the copy's first few bases, nor for the unaligned end of
    whichever sequence is longer.
    """
    if primer in copy:
        return len(primer), []
    columns = np.arange(len(copy) + 1)
    matches = np.frombuffer(primer, np.uint8)[:, None] == np.frombuffer(copy, np.uint8)
    rows = [np.minimum(0, _PRIMER_SLACK // 2 - columns)]
    for gains in 2 * matches - 1:
        row = rows[-1] - 1
        row[1:] = np.maximum(row[1:], rows[-1][:-1] + gains)
        rows.append(np.maximum.accumulate(row + columns) - columns)
    scores = np.array(rows)
    ends = (len(primer), int(scores[-1].argmax())), (int(scores[:, -1].argmax()), len(copy))
    i, j = max(ends, key=lambda end: int(scores[end]))
    covered, positions = i, []
    while i:
        if j and scores[i, j] == scores[i - 1, j - 1] + 2 * matches[i - 1, j - 1] - 1:
            i, j = i - 1, j - 1
            if not matches[i, j]:
                positions.append(i)
        else:
            i, j = (i - 1, j) if scores[i, j] == scores[i - 1, j] - 1 else (i, j - 1)
            positions.append(i)
    return covered, positions


# Finding and decoding the headers.

SHORT_WILDCARDS = [bytes([UNKNOWN]) * size for size in range(12)]
"""The wildcards for reads whose primer was trimmed off, completely or up to a rest too short to search for."""
LONG_WILDCARDS = [bytes([UNKNOWN]) * size for size in range(12, 41)]
"""The wildcards for longer prefixes that differ from read to read, such as a unique molecular identifier (UMI)."""
_TRIAL_RATES = (Rates(0.02, 0.01, 0.02), Rates(0.06, 0.02, 0.07), Rates(0.01, 0.15, 0.02), Rates(0.15, 0.01, 0.02))
"""The error rates that are assumed, one after the other, in the attempts to decode a header."""
_MAX_OVERSHOOT = 13
"""The most bases by which a guessed primer may extend into the strands. That happens where most strands begin with the
same bases, as in version 1 of the format and in a pool that is mostly header."""
_MIN_HEADER_READS = 8
"""The fewest reads of a header that count as solid evidence. A sample with fewer could have missed another pool."""
_EXPLAINED = 0.6
"""The fraction of a sample that the detected pools must account for, so that no undetected pool can be larger."""
_MATE_BASES = 110
"""The number of bases at the start of a mate that are searched for the reverse primer."""
_WIDTH = MAX_LENGTH * 5 // 4 + 40 + _MATE_BASES
"""The number of bases that are kept for each read of a header strand. It leaves room for the longest strand with its
insertions, for the reverse primer, and for the start of a mate."""
_NEGLIGIBLE_RATIO = 32
"""A candidate for the forward primer is ignored if another candidate has more than this many times as many reads."""
_THOROUGH_BATCHES = 8
"""The number of batches that are searched again with more edits allowed per address, if no header was found."""


class DetectedPool(NamedTuple):
    """A pool whose header was decoded from the reads."""

    header: Header
    primers: Primers
    """The primers that surround the strands in most reads. `front` is a wildcard if the reads lack the forward primer,
    and `back` is empty if they lack the reverse primer or it was not recognised."""
    has_other_primers: bool
    """Whether, at either end of the strands, the reads have a sequence that differs from the candidate primers."""
    header_reads: int
    """The approximate number of reads of the pool's header among the reads that were searched."""
    header_word: DecodedWord
    """The header's decoded codeword, which also has the error rates that were measured in its reads."""
    other_primers: tuple[Primers, ...] = ()
    """The primers or wildcards in the pool's remaining reads, as when one run was trimmed and another was not."""

    @property
    def shows_both_primers(self) -> bool:
        """Returns whether the reads contain both primers, so that the pool can be identified by them.

        A reverse primer alone does not count, because it may come from a wrongly paired mate.
        """
        return bool(self.primers.back) and not is_wildcard(self.primers.front)

    @property
    def header_share(self) -> float:
        """Returns the approximate fraction of the pool's strands that are header strands."""
        header = self.header
        data_strands = header.words * header.rows
        count = header_strands(header.layout.message_bits / (2 * header.length * header.rows), data_strands)
        return count / (count + data_strands)

    @property
    def reads(self) -> float:
        """Returns the number of the whole pool's reads among those searched, extrapolated from its header's reads."""
        return self.header_reads / self.header_share


class Survey(NamedTuple):
    """The result of a search for pools."""

    pools: list[DetectedPool]
    """The pools whose headers were decoded, sorted by their numbers of reads, largest first."""
    header_reads: int
    """The number of exact matches of a header strand's address, whether or not the header could be decoded."""
    header_length: int = 0
    """The median number of bases from the start of such a match to the end of its read."""


class _Candidate(NamedTuple):
    """A hypothesis about a pool: its forward primer, or a wildcard, and its version of the format."""

    forward_primer: bytes
    version: int


def survey(store: Store, primers: Sequence[bytes], are_guessed: bool = False) -> Survey:
    """Searches the reads in `store` for pools whose forward primer is one of `primers`, and decodes their headers.

    The same `primers` are the candidates for the reverse primer. `are_guessed` says that they come from
    `likely_primers` and not from the user. The search takes growing samples of the reads. A large pool's header is a
    small fraction of its reads, so the search stops early only if the pools that it has found account for most of the
    sample.
    """
    backs = [reverse_complement(primer) for primer in primers if not is_wildcard(primer)]
    for batches, size in store.growing_samples():
        hits, lengths = _count_exact_matches(batches, primers, are_guessed)
        candidates = [each for each, count in hits.most_common() if _NEGLIGIBLE_RATIO * count >= max(hits.values())]
        pools = _find_pools(batches, candidates, 2, backs)
        if size == store.count and not pools:
            candidates = candidates or [
                _Candidate(primer, version) for primer in primers if UNKNOWN not in primer for version in HEADERS
            ]
            pools = _find_pools(list(islice(batches, _THOROUGH_BATCHES)), candidates, MAX_ADDRESS_EDITS, backs)
        has_clear_match = any(
            pool.header_reads >= _MIN_HEADER_READS and (are_guessed or not pool.has_other_primers) for pool in pools
        )
        if has_clear_match and sum(pool.reads for pool in pools) >= _EXPLAINED * size:
            break
    return Survey(pools, hits.total(), int(np.median(lengths or [0])))


def long_wildcards_in(sample: Batch) -> list[bytes]:
    """Returns those LONG_WILDCARDS that are followed by a header strand's address in some read of the `sample`."""
    hits, _ = _count_exact_matches([sample], LONG_WILDCARDS, False)
    return list(dict.fromkeys(candidate.forward_primer for candidate in hits))


def _count_exact_matches(
    batches: Iterable[Batch], primers: Sequence[bytes], may_overshoot: bool
) -> tuple[Counter[_Candidate], list[int]]:
    """Counts how often each of the `primers` is followed by the exact address of a header strand of each version.

    Returns the non-zero counts and, for the first 1,000 matches, the number of bases from the address to the read's
    end. With `may_overshoot`, each primer is also tried with up to _MAX_OVERSHOOT bases removed from its 3' end.
    """
    hits, lengths = Counter[_Candidate](), list[int]()
    for batch in batches:
        for primer in primers:
            starts = find_starts(batch, primer)
            max_trim = 0
            if may_overshoot and not is_wildcard(primer):
                max_trim = max(0, min(_MAX_OVERSHOOT, len(primer) - PRIMER_LENGTHS.start))
            for version, layout in HEADERS.items():
                for trim in range(max_trim + 1):
                    shifted = Starts(starts.positions - trim, starts.reads)
                    found, _ = match_addresses(batch, shifted, layout.addresses, max_edits=0, strand_length=0)
                    hits[_Candidate(primer[: len(primer) - trim], version)] += len(found.positions)
                    lengths += (batch.spans[found.reads, 1] - found.positions)[: 1000 - len(lengths)].tolist()
    return +hits, lengths


def _find_pools(
    batches: Iterable[Batch], candidates: Sequence[_Candidate], max_edits: int, backs: Sequence[bytes]
) -> list[DetectedPool]:
    """Returns the pools that `_pools_after_primer` finds for any of the `candidates`, those with the most reads first.

    A pool that is found under several candidates is listed once, with the primers under which it has the most reads.
    The rest become its `other_primers`, unless they have negligibly few reads.
    """
    found = [pool for candidate in candidates for pool in _pools_after_primer(candidate, batches, max_edits, backs)]
    by_header = dict[Header, list[DetectedPool]]()
    for pool in sorted(found, key=lambda pool: -pool.reads):
        by_header.setdefault(pool.header, []).append(pool)
    return [
        best._replace(
            other_primers=tuple(pool.primers for pool in rest if _NEGLIGIBLE_RATIO * pool.reads >= best.reads)
        )
        for best, *rest in by_header.values()
    ]


def _pools_after_primer(
    candidate: _Candidate, batches: Iterable[Batch], max_edits: int, backs: Sequence[bytes]
) -> Iterator[DetectedPool]:
    """Yields each pool whose header can be decoded from the bases that follow the `candidate`'s forward primer.

    Header addresses may have up to `max_edits` edits. `backs` are the candidates for the sequence that ends a strand.
    The reads are grouped by the byte of the pool's name in their addresses, and the eight largest groups are tried.
    """
    layout, primer = HEADERS[candidate.version], candidate.forward_primer
    upstream_width = len(primer) + _PRIMER_SLACK
    counts = np.zeros(256, np.int64)
    taken = np.zeros(256 * layout.rows, np.int64)
    read_parts, upstream_parts = [], []
    for batch in batches:
        starts = find_starts(batch, primer)
        starts, values = match_addresses(batch, starts, layout.addresses, max_edits, strand_length=0)
        counts += np.bincount(values >> NAME_SHIFT, minlength=256)
        kept = first_per_key((values >> NAME_SHIFT) * layout.rows + values % layout.rows, MAX_COVERAGE, taken)
        starts = Starts(starts.positions[kept], starts.reads[kept])
        rows = bases_from(batch, starts, _WIDTH)
        # A mate begins with the reverse primer, even if the read itself is too short to reach that primer. So the last
        # columns of each row get the reverse complement of the start of its mate.
        for row, read in zip(rows, starts.reads.tolist(), strict=True):
            end = reverse_complement(batch.mate_of(read)[:_MATE_BASES])
            row[_WIDTH - len(end) :] = np.frombuffer(end, np.uint8)
        read_parts.append(PlacedReads(rows, values[kept]))
        # Reading on from the mirrored position gives the reverse complement of the bases before the address.
        mirrored = Starts(len(batch.text) - starts.positions, len(batch.spans) - 1 - starts.reads)
        upstream_parts.append(PlacedReads(bases_from(batch, mirrored, upstream_width), values[kept]))
    reads = PlacedReads.concatenate(read_parts, _WIDTH)
    upstream = PlacedReads.concatenate(upstream_parts, upstream_width)
    for name_byte in np.argsort(-counts, kind="stable")[:8]:
        # Accidental matches are spread evenly over all 256 groups, so a pool's group must stand out from the median.
        if counts[name_byte] < max(3, 2 * np.median(counts)):
            break
        group = np.flatnonzero(reads.values >> NAME_SHIFT == name_byte)
        for header, word, own in _decode_headers(reads.select(group), candidate.version):
            expected_length = round(header.length * (1 - word.rates.delete))
            back, has_other = _identify_back_primer(reads.select(group[own]), expected_length, backs)
            copies = [row.tobytes() for row in upstream.rows[group[own]]]
            has_other |= is_different_primer(reverse_complement(primer), copies)
            header_reads = round(counts[name_byte] * len(own) / len(group))
            yield DetectedPool(header, Primers(primer, back), has_other, header_reads, word)


def _decode_headers(placed: PlacedReads, version: int) -> list[tuple[Header, DecodedWord, Ints]]:
    """Decodes up to two headers from the `placed` reads. Returns each header, its codeword and its reads' indices.

    Two pools whose names begin with the same byte have the same header addresses. The second header is then decoded
    from the reads that do not match the first.
    """
    if not (first := _decode_header(placed, version)):
        return []
    outliers = first[1].outliers
    found = [(*first, np.delete(np.arange(len(placed.values)), outliers))]
    if len(outliers) >= _MIN_HEADER_READS and (second := _decode_header(placed.select(outliers), version)):
        found.append((*second, np.delete(outliers, second[1].outliers)))
    return found


def _decode_header(placed: PlacedReads, version: int) -> tuple[Header, DecodedWord] | None:
    """Returns the header in the `placed` reads and its codeword, or None if it decodes under none of _TRIAL_RATES."""
    layout = HEADERS[version]
    truncated = PlacedReads(placed.rows[:, : layout.addresses.length + layout.payload + OVERHANG], placed.values)
    for rates in _TRIAL_RATES:
        word = decode_word(layout, truncated, Channel(rates), find_outliers=True)
        if word and (header := read_header(word.message, version)):
            return header, word
    return None


def _identify_back_primer(placed: PlacedReads, length: int, backs: Sequence[bytes]) -> tuple[bytes, bool]:
    """Determines which of the candidate sequences in `backs` follows the strands in the `placed` reads.

    `length` is the expected length of a strand in those reads, without primers. Returns the matching candidate that
    begins earliest, and False. If no candidate matches, returns b"" and whether the reads continue past the strands'
    ends, and so have some other sequence there.
    """
    # Take the region from 16 bases before a strand's expected end. If the read stops too early, take its mate instead.
    ends = [
        row[-_MATE_BASES:]
        if row[-1] != UNKNOWN and row[length + 14] == UNKNOWN
        else row[length - 16 :][: 60 + length // 4]
        for row in placed.rows[:64]
    ]
    # Keep the regions that extend more than 14 bases past the strand's end, which is enough to recognise a primer.
    long_ends = [end.tobytes() for end in ends if (end[30:36] != UNKNOWN).any()]
    start_of = dict[bytes, float]()
    for back in backs:
        probe = back[:20]
        # A short candidate must match closely, or it would match by accident.
        limit = (len(probe) - 5) // 3
        matches = [(end, match[0]) for end in long_ends if (match := first_fit(end, probe, limit))]
        copies = [end[max(0, stop - len(probe) - _PRIMER_SLACK // 2) :] for end, stop in matches]
        if 4 * len(matches) > len(long_ends) and not is_different_primer(back, copies):
            start_of[back] = float(np.median([stop for _, stop in matches])) - len(probe)
    if start_of:
        return min(start_of, key=start_of.__getitem__), False
    return b"", len(long_ends) >= max(4, len(ends) / 2)
