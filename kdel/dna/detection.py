"""Detects the pools in a set of reads: each pool's header, and the primers with which its strands begin and end.

base       one letter of DNA: A, C, G or T; in a read, N stands for a base that is unknown
k-mer      a sequence of k consecutive bases, here with k = 10
pool       the set of DNA strands that stores one file
primer     a short fixed sequence; all of a pool's strands share a forward primer and a reverse primer
strand     a forward primer, an address that identifies the strand, data, and the reverse complement of a reverse primer
read       a noisy copy of a strand or of its reverse complement; other software may have trimmed off its primers
header     a pool's parameters, stored as a codeword of 16 rows; each header strand carries one row
name       a pool's pseudo-random identifier, whose first byte is encoded in the address of each header strand
wildcard   n Ns (n >= 0) that stand in for the forward primer if the reads lack it; it matches a read's first n bases
mates      the two reads of one molecule in paired-end sequencing, one from each end
barcode    a few bases by which the otherwise equal primers of two pools differ
edit       a deletion, an insertion or a substitution of one base
batch      many reads and their reverse complements in one array (`Batch`)

The reverse complement of a sequence is the sequence reversed, with A and T exchanged, and C and G exchanged. So the
reverse complement of a strand begins with the reverse primer.

Each version of the pool format has a fixed set of possible addresses for header strands. These addresses are so long
that random bases hardly ever match one exactly. `survey` therefore tests each candidate for the forward primer, or
wildcard, by counting the header addresses that follow it in the reads. It then decodes the headers.

`likely_primers` supplies candidates if the user gave none. Nearly every read contains the primers, so their k-mers are
by far the most frequent. Inside a primer, such a k-mer is nearly always followed by the same base. At the primer's end,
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
"""The number of bases in a k-mer. Primers are guessed by counting how often each sequence of this length occurs."""
_LONGEST_GUESS = 32
"""The largest length, in bases, of a primer that `likely_primers` returns.

A guess may wrongly end with bases that follow the real primer, so `survey` also tries it with up to _MAX_OVERSHOOT (13)
bases removed. A guess of the full length then still has 19 bases to search for in the reads.
"""
_AGREEMENT = 0.65
"""The threshold that decides where a guessed primer begins and ends. A base next to the guess counts as part of the
primer if more than this fraction of the guess's occurrences have that same base there."""
_MAX_GUESSES = 8
"""The largest number of primers that `likely_primers` returns."""
_COMMON_KMER = 0.02
"""In `likely_primers`, a k-mer counts as common if it occurs in more than this fraction of the sequences (the reads and
their reverse complements), and in more than 5 of them."""
_CONTAMINANT = 0.7
"""The threshold at which `likely_primers` takes a read for a contaminant, that is, DNA that is no strand of a pool.

A read is a contaminant if at least this fraction of its distinct k-mers are common in the sense of _COMMON_KMER. A real
strand consists mostly of data, whose k-mers are rare.
"""


def likely_primers(sample: Batch) -> list[bytes]:
    """Returns up to 8 candidates for the primers: sequences that many reads share, and after which those reads diverge.

    Frequent junk reads (contaminants), such as long runs of one base, would hide the primers. So candidates are first
    taken from the reads that are not contaminants (see _CONTAMINANT). Any further candidates that all the reads
    together give are appended. Within each of these two parts, the most frequent candidate comes first. A candidate has
    12 to 32 bases, so of a longer primer only the last 32 bases are returned.
    """
    text = sample.text
    kmers: Ints = np.zeros(len(text) - _K, np.int64)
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

    `kmers` has the k-mer at every position of `text`, as a number. A k-mer is frequent if it occurs at least 5 times,
    and at least an eighth as often as the commonest one. A frequent k-mer is taken to be a primer's end if its
    occurrences do not agree on the next base (see _AGREEMENT). The 40 most frequent such ends are each extended to the
    left for as long as the occurrences agree on the preceding base, up to 32 bases in all.

    A result is dropped if it ends 0 to 3 bases after the end of an earlier result, or if it has fewer than 12 bases. At
    most 8 are returned.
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
        # A primer followed by one particular base still occurs in a quarter of the strands, and would look like a
        # primer too. So skip a candidate that ends at most 3 bases after the end of an earlier candidate.
        if not any(known[-_K:] in primer[-_K - 3 :] for known in primers):
            primers.append(primer)
    return [primer for primer in primers if len(primer) >= PRIMER_LENGTHS.start][:_MAX_GUESSES]


# Checking a primer against the reads.

_PRIMER_SLACK = 12
"""The number of bases, beyond a primer's length, that are taken from a read to compare it with the primer. They allow
for insertions, and for the primer beginning a few bases later than expected."""
_MIN_COPIES, _MAX_COPIES = 5, 40
"""Two limits for `is_different_primer`, which compares a primer with its copies in reads. A position of the primer is
ignored if fewer than _MIN_COPIES copies cover it, and only the first _MAX_COPIES copies are used."""
_BARCODE_BASES, _TOLERATED_EDITS = 8, 1.5
"""The window length and the threshold of `is_different_primer`.

That function finds the mean number of edits per copy at each position of the primer, and subtracts the median over all
positions as noise. It reports a difference if what is left sums to more than 1.5 over 8 consecutive positions. So one
base that the user mistyped is tolerated, but two within 8 positions are not.
"""


def is_different_primer(primer: bytes, copies: Sequence[bytes]) -> bool:
    """Returns whether the noisy `copies` from reads differ systematically from `primer`, for example by a barcode.

    An ordinary approximate match would accept a different barcode as noise. But sequencing errors fall anywhere, while
    a real difference is at the same position in most copies. So each copy is aligned with the primer, and the mean
    number of edits per copy is found for each position. The median over the positions is subtracted as noise. The
    result is True if what is left sums to more than 1.5 over some 8 consecutive positions.

    Each copy must begin near the primer's start, and may end early. The result is False if the primer contains N, or if
    there are fewer than 5 copies.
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

    Returns the number of the primer's bases that the copy covers, and a list with the position in the primer of each
    edit. A match scores 1 and an edit -1. Up to 6 bases at the start of the copy can be skipped without a penalty. The
    alignment ends when either sequence is used up, and the rest of the other sequence has no penalty either. If the
    copy contains the exact primer anywhere, the result is the primer's length and no edits.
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
"""The wildcards of 0 to 11 bases. They are for reads whose forward primer was trimmed off, either completely or so that
the remainder is too short to search for."""
LONG_WILDCARDS = [bytes([UNKNOWN]) * size for size in range(12, 41)]
"""The wildcards of 12 to 40 bases. They are for reads in which the address follows a prefix that differs from read to
read, such as a random tag that the laboratory attached to each molecule."""
_TRIAL_RATES = (Rates(0.02, 0.01, 0.02), Rates(0.06, 0.02, 0.07), Rates(0.01, 0.15, 0.02), Rates(0.15, 0.01, 0.02))
"""The rates of (deletions, insertions, substitutions) per base that `_decode_header` assumes, one triple after the
other, until the header decodes."""
_MAX_OVERSHOOT = 13
"""The most bases that are removed from the end of a guessed primer, in case they really belong to the address.

`likely_primers` takes such bases for part of the primer if most strands have the same bases after the primer. That
happens in version 1 of the format, and in a pool that consists mostly of header strands.
"""
_MIN_HEADER_READS = 8
"""The fewest reads of a header that count as solid evidence of a pool. `survey` stops early only if some pool's header
has this many, and `_decode_headers` looks for a second header only if this many reads do not match the first."""
_EXPLAINED = 0.6
"""`survey` stops early only if the estimated reads (`DetectedPool.reads`) of the pools that it has found add up to at
least this fraction of the sample. The fraction exceeds a half, so any pool that it has missed should have fewer reads
than the found pools together."""
_MATE_BASES = 110
"""The number of bases at the start of a mate that are searched for the reverse primer."""
_WIDTH = MAX_LENGTH * 5 // 4 + 40 + _MATE_BASES
"""The number of bases that `_pools_after_primer` keeps for each read of a header strand, from its address on. That is
room for the longest strand with 25% insertions, 40 bases of the reverse primer, and _MATE_BASES bases of a mate."""
_NEGLIGIBLE_RATIO = 32
"""A candidate for the forward primer is ignored if another candidate has more than this many times as many reads.

`survey` applies this rule to the numbers of exact header addresses that follow each candidate. `_find_pools` applies it
to the candidates under which the same header was decoded.
"""
_THOROUGH_BATCHES = 8
"""The number of batches in the last attempt of `survey`. If it has searched all the reads and decoded no header, it
searches the first 8 batches again, and allows MAX_ADDRESS_EDITS edits in an address instead of 2."""


class DetectedPool(NamedTuple):
    """A pool whose header was decoded from the reads."""

    header: Header
    primers: Primers
    """The primers with which most of the header's reads were found. `front` is the forward primer, or a wildcard if the
    reads lack it. `back` is the reverse complement of the reverse primer, or empty if the reads lack it or it was not
    recognised."""
    has_other_primers: bool
    """Whether the reads show that the pool's real primers are not among the candidates that `survey` was given.

    That is so if the bases before the address differ systematically from `primers.front`, or if the reads continue
    after the strand's data with a sequence that matches no candidate.
    """
    header_reads: int
    """The approximate number of reads of the pool's header among the reads that were searched."""
    header_word: DecodedWord
    """The header's decoded codeword, which also has the error rates that were measured in its reads."""
    other_primers: tuple[Primers, ...] = ()
    """Further variants of the primers under which the same header was found, with fewer reads. For example, if some of
    the pool's reads were trimmed and most were not, a variant has a wildcard as its forward primer."""

    @property
    def shows_both_primers(self) -> bool:
        """Returns whether the reads contain both primers, so that the pool can be identified by them.

        That is so if `primers.back` is not empty and `primers.front` is not a wildcard. The reverse primer alone does
        not identify a pool, because it may have been seen only in mates that were paired with the wrong reads.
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
    """The pools whose headers were decoded, sorted by their estimated numbers of reads, largest first."""
    header_reads: int
    """The number of times that a candidate for the forward primer was followed by the exact address of a header strand,
    whether or not a header could be decoded. It covers the last sample searched, and is summed over all candidates."""
    header_length: int = 0
    """The median number of bases from the start of a header strand's address to the end of its read.

    It is taken over the first 1,000 of the addresses that `header_reads` counts, and is 0 if there are none.
    """


class _Candidate(NamedTuple):
    """A hypothesis about a pool: its forward primer, or a wildcard, and its version of the format."""

    forward_primer: bytes
    version: int


def survey(store: Store, primers: Sequence[bytes], are_guessed: bool = False) -> Survey:
    """Searches the reads in `store` for pools whose forward primer is one of `primers`, and decodes their headers.

    `primers` may include wildcards. Those that are not wildcards also serve as the candidates for the reverse primer.
    `are_guessed` says that they come from `likely_primers` and not from the user. Each is then also tried without its
    last few bases (see _MAX_OVERSHOOT).

    The search takes larger and larger random samples of the reads, and finally all of them. A small sample can miss a
    large pool, because few of that pool's strands are header strands. So the search stops early only if both of these
    conditions hold:

    - The pools that were found account for at least 60% of the sample.
    - One of them has at least 8 reads of its header. Unless `are_guessed`, that pool's `has_other_primers` must also be
      false.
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
    """Returns those LONG_WILDCARDS whose length is the offset of an exact header address in some read of `sample`."""
    hits, _ = _count_exact_matches([sample], LONG_WILDCARDS, False)
    return list(dict.fromkeys(candidate.forward_primer for candidate in hits))


def _count_exact_matches(
    batches: Iterable[Batch], primers: Sequence[bytes], may_overshoot: bool
) -> tuple[Counter[_Candidate], list[int]]:
    """Counts how often each of the `primers` is followed by the exact address of a header strand of each version.

    Returns a Counter of the pairs (primer, version) that occur, and a list of lengths. The list has, for each of the
    first 1,000 matches, the number of bases from the start of the address to the end of the read. With `may_overshoot`,
    each primer that is no wildcard is also counted with 1 to _MAX_OVERSHOOT bases removed from its end, as long as at
    least 12 bases remain. Each shortened primer has a count of its own.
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

    If the same header is found under several candidates, the pool is listed once, with the primers under which it has
    the most reads. The primers from the other candidates become its `other_primers`, except those that have fewer than
    1/32 as many reads.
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

    An address may have up to `max_edits` edits. `backs` are the candidates for the sequence that ends a strand, which
    is the reverse complement of the reverse primer.

    The reads are put into 256 groups by the byte of the pool's name that their addresses encode. Decoding is tried on
    each of the eight largest groups, provided that it has at least 3 reads, and at least twice as many as the median of
    all 256 groups.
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
        # Get the bases before each address, to compare them with the primer. The second half of `batch.text` is the
        # reverse complement of the first, so their reverse complement follows the mirrored position.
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
    """Decodes up to two headers from the `placed` reads, which are reads in which a header's address was found.

    Returns a tuple for each header: the header, its decoded codeword, and the indices in `placed` of its reads. There
    can be two, because pools whose names begin with the same byte have the same header addresses. The second is decoded
    from the reads that do not match the first, if there are at least _MIN_HEADER_READS of them.
    """
    if not (first := _decode_header(placed, version)):
        return []
    outliers = first[1].outliers
    found = [(*first, np.delete(np.arange(len(placed.values)), outliers))]
    if len(outliers) >= _MIN_HEADER_READS and (second := _decode_header(placed.select(outliers), version)):
        found.append((*second, np.delete(outliers, second[1].outliers)))
    return found


def _decode_header(placed: PlacedReads, version: int) -> tuple[Header, DecodedWord] | None:
    """Decodes a header of this format `version` from the `placed` reads, assuming each of _TRIAL_RATES in turn.

    Returns the header and its decoded codeword, or None if no attempt succeeds.
    """
    layout = HEADERS[version]
    truncated = PlacedReads(placed.rows[:, : layout.addresses.length + layout.payload + OVERHANG], placed.values)
    for rates in _TRIAL_RATES:
        word = decode_word(layout, truncated, Channel(rates), find_outliers=True)
        if word and (header := read_header(word.message, version)):
            return header, word
    return None


def _identify_back_primer(placed: PlacedReads, length: int, backs: Sequence[bytes]) -> tuple[bytes, bool]:
    """Determines which of `backs` ends the strands. Each candidate in `backs` is a primer's reverse complement.

    `placed` are reads of a pool's header strands, and `length` is the expected number of bases between the primers in
    such a read. From each of the first 64 reads, the region around position `length` is taken. It is usable if the read
    goes on for more than 14 bases after that position. If the read is too short for that and has a mate, the region is
    instead the reverse complement of the mate's start, and is always usable.

    A candidate matches if its first 20 bases occur, with few edits, in more than a quarter of the usable regions, and
    `is_different_primer` is false for those occurrences. If some candidates match, the result is (the one that begins
    earliest in the regions, False).

    Otherwise the result is (b"", has_other). `has_other` says that the strands evidently end in a sequence that is not
    in `backs`. It is True if at least 4 of the regions, and at least half of them, were usable.
    """
    # From each read, take the region that begins 16 bases before the reverse primer is expected. If the read stops too
    # early and has a mate, take the mate's bases from the last columns of the row instead.
    ends = [
        row[-_MATE_BASES:]
        if row[-1] != UNKNOWN and row[length + 14] == UNKNOWN
        else row[length - 16 :][: 60 + length // 4]
        for row in placed.rows[:64]
    ]
    # Keep the regions that reach more than 14 bases into the expected primer, which is enough to recognise it.
    long_ends = [end.tobytes() for end in ends if (end[30:] != UNKNOWN).any()]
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
