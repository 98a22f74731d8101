"""Finds the pools in some reads: each one's header, and the primers with which its reads begin and end.

A header's address is so long that one exact match shows that a start is right. So each candidate for the front primer
is tested by counting such matches behind it, and so is the lack of one.

Finds the primers in reads that came with no note of them, and checks those that were given.

Nearly every read holds the primers, so their k-mers are by far the most frequent. Inside a primer one base always
follows such a k-mer, and at its end, where the strands begin, all four do. That holds for the back primer too, on the
reads' other strand.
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
from kdel.dna.placement import MOST_EDITS, Placed, Starts, bases_from, find_starts, first_few, is_remnant, recognise
from kdel.dna.store import Batch, Store
from kdel.dna.word_decoder import MOST_READS, OVERHANG, Channel, Decoded, decode_word
from kdel.rates import Rates

_K = 10
_LONGEST = 32
"""So many bases are enough to find a primer, even if the last few turn out to be the strands' own."""
_AGREEMENT = 0.65
"""A base that follows or precedes a k-mer in more than this share of the reads belongs to the primer."""
_MOST = 8
_COMMON, _MOSTLY = 0.02, 0.7
"""A k-mer is common if this share of the reads has it, and a read is foreign if that share of its k-mers is common."""
SLACK = 12
"""The bases by which a copy of a primer may be longer than it, for insertions and an uncertain start."""
_FEWEST_COPIES, _MOST_COPIES = 5, 40
_BARCODE, _TYPING_ERRORS = 8, 1.5
"""Within so many bases, the copies may have a mean of so many edits beyond their noise, and still be that primer."""


def likely_primers(sample: Batch) -> list[bytes]:
    """Returns the ends of stretches that many reads share, and after which they differ, the most frequent first.

    A foreign read that is frequent, such as a homopolymer or a dimer of primers, would hide those. So they are first
    looked for among the reads of which a good part is rare, as a strand's data is.
    """
    text = sample.text
    codes = np.zeros(len(text) - _K, np.int64)
    for at in range(_K):
        codes = codes << 2 | text[at : at + len(codes)] % 4
    places = np.flatnonzero(~sliding_window_view(text == UNKNOWN, _K + 1).any(axis=1))
    reads = np.searchsorted(sample.spans[:, 0], places, side="right") - 1
    # A k-mer counts once in each read, or the tail of G in a two-colour machine's reads would outweigh the primers.
    firsts = np.sort(np.unique(reads << 2 * _K | codes[places], return_index=True)[1])
    places, reads = places[firsts], reads[firsts]
    is_common = np.bincount(codes[places])[codes[places]] > max(5, _COMMON * len(sample.spans))
    is_varied = np.bincount(reads, is_common) < _MOSTLY * np.bincount(reads)
    varied = _primers_at(text, codes, places[is_varied[reads]])
    others = [] if is_varied[reads].all() else _primers_at(text, codes, places)
    return [*varied, *(primer for primer in others if primer not in varied)][:_MOST]


def _primers_at(text: Bytes, codes: Ints, places: Ints) -> list[bytes]:
    """Takes the k-mer at each place of the text as a number, and the places whose k-mers are to be counted."""
    longer = np.bincount(codes[places] << 2 | text[places + _K], minlength=4 ** (_K + 1)).reshape(-1, 4)
    counts = longer @ np.ones(4, np.int64)
    frequent = np.flatnonzero(counts >= max(5, counts.max() / 8))
    ends = frequent[longer[frequent].max(axis=1) <= _AGREEMENT * counts[frequent]]
    primers = list[bytes]()
    for code in ends[np.argsort(-counts[ends], kind="stable")][: 5 * _MOST]:
        found, size = places[codes[places] == code], _K
        while size < _LONGEST:
            before = np.bincount(text[found - 1], minlength=UNKNOWN + 1)
            if before[:UNKNOWN].max() <= _AGREEMENT * len(found):
                break
            found, size = found[text[found - 1] == before.argmax()] - 1, size + 1
        primer = text[found[0] : found[0] + size].tobytes()
        # A primer with the first base of a quarter of the strands is frequent too.
        if not any(known[-_K:] in primer[-_K - 3 :] for known in primers):
            primers.append(primer)
    return [primer for primer in primers if len(primer) >= PRIMER_LENGTHS.start][:_MOST]


def is_another(primer: bytes, copies: Sequence[bytes]) -> bool:
    """Whether some noisy copies are of another primer than this, such as one with another barcode.

    An approximate match would swallow a barcode. But noise falls anywhere, and a difference is at the same place in
    most copies. They begin at about the primer's start, and may be cut short.
    """
    reached, edited = np.zeros(len(primer) + 1, np.int64), np.zeros(len(primer) + 1, np.int64)
    for copy in copies[:_MOST_COPIES] if UNKNOWN not in primer else ():
        stop, places = _edits(primer, copy[: len(primer) + SLACK].rstrip(bytes([UNKNOWN])))
        reached[: stop + 1] += 1
        np.add.at(edited, places, 1)
    shares = (edited / np.maximum(1, reached))[reached >= _FEWEST_COPIES]
    return bool(len(shares) and np.convolve(shares - np.median(shares), np.ones(_BARCODE)).max() > _TYPING_ERRORS)


def _edits(primer: bytes, copy: bytes) -> tuple[int, list[int]]:
    """How much of the primer a copy covers, and the place in the primer of each edit, by Needleman and Wunsch.

    A match scores 1 and an edit -1. The copy's first few bases are free, and so is the end of the longer of the two.
    """
    if primer in copy:
        return len(primer), []
    steps, matches = np.arange(len(copy) + 1), np.frombuffer(primer, np.uint8)[:, None] == np.frombuffer(copy, np.uint8)
    rows = [np.minimum(0, SLACK // 2 - steps)]
    for gains in 2 * matches - 1:
        row = rows[-1] - 1
        row[1:] = np.maximum(row[1:], rows[-1][:-1] + gains)
        rows.append(np.maximum.accumulate(row + steps) - steps)
    scores, places = np.array(rows), []
    ends = (len(primer), int(scores[-1].argmax())), (int(scores[:, -1].argmax()), len(copy))
    i, j = max(ends, key=lambda end: int(scores[end]))
    covered = i
    while i:
        if j and scores[i, j] == scores[i - 1, j - 1] + 2 * matches[i - 1, j - 1] - 1:
            i, j = i - 1, j - 1
            places += [] if matches[i, j] else [i]
        else:
            i, j = (i - 1, j) if scores[i, j] == scores[i - 1, j] - 1 else (i, j - 1)
            places.append(i)
    return covered, places


_GUESSES = (Rates(0.02, 0.01, 0.02), Rates(0.06, 0.02, 0.07), Rates(0.01, 0.15, 0.02), Rates(0.15, 0.01, 0.02))
"""The rates with which a header is tried, in turn."""
_OVERSHOOT = 14
"""In version 1, and in a pool that is mostly header, most strands begin alike. That passes for the primer's end."""
REMNANTS = [bytes([UNKNOWN]) * size for size in range(12)]
"""What a read may begin with if its primer was trimmed off, wholly or in part."""
LONG_REMNANTS = [bytes([UNKNOWN]) * size for size in range(12, 41)]
"""Longer prefixes that differ from read to read, such as a unique molecular identifier."""
_ENOUGH = 8
"""With fewer reads of a header in a sample, another pool could have been missed by chance."""
_EXPLAINED = 0.6
"""If the pools in a sample account for this share of it, none that was missed is larger than they are."""
_MATE_START = 110
_WIDTH = MAX_LENGTH * 5 // 4 + 40 + _MATE_START
_RAREST_LEAD = 32
"""A candidate for the front primer is tried unless another one has this many times its matches."""
_HARD_LOOK = 8
"""The batches that are searched for addresses with many edits."""


class DetectedPool(NamedTuple):
    header: Header
    primers: Primers
    """As they stand in the reads. One that the reads lack, or that was not recognised, is empty."""
    has_other_primers: bool
    """Whether the reads show something at either end of the strands that is none of the candidates."""
    header_reads: int
    word: Decoded
    other_primers: tuple[Primers, ...] = ()
    """What surrounds the strands in this pool's other reads, as when one run was trimmed and another was not."""

    @property
    def shows_both_primers(self) -> bool:
        """Whether the reads tell the pool by its primers. Without the front one, the back one may be a false mate's."""
        return bool(self.primers.back) and not is_remnant(self.primers.front)

    @property
    def header_share(self) -> float:
        """About the share of the pool's strands that are its header's."""
        header, strands = self.header, self.header.words * self.header.rows
        own = header_strands(header.layout.message_bits / (2 * header.length * header.rows), strands)
        return own / (own + strands)

    @property
    def reads(self) -> float:
        """About how many reads the whole pool has among those that were looked at."""
        return self.header_reads / self.header_share


class Survey(NamedTuple):
    pools: list[DetectedPool]
    """The one with the most reads first."""
    header_reads: int
    """How many reads have exactly the address of some header's strand."""
    header_length: int = 0
    """The median number of bases that those reads have from there on."""


class _Lead(NamedTuple):
    front: bytes
    version: int


def survey(store: Store, primers: Sequence[bytes], are_guessed: bool = False) -> Survey:
    """Looks for pools that have any of these as their front primer. Their reverse complements may be the back.

    A large pool's header is a small share of its reads, so a sample is enough only if its pools explain most of it.
    """
    backs = [reverse_complement(primer) for primer in primers if not is_remnant(primer)]
    for batches, size in store.looks():
        is_all = size == store.count
        hits, lengths = _exact_matches(batches, primers, are_guessed)
        leads = [lead for lead, count in hits.most_common() if _RAREST_LEAD * count >= max(hits.values())]
        pools = _pools(batches, leads, 2, backs)
        if is_all and not pools:
            leads = leads or [_Lead(front, version) for front in primers if UNKNOWN not in front for version in HEADERS]
            pools = _pools(list(islice(batches, _HARD_LOOK)), leads, MOST_EDITS, backs)
        is_shown = any(pool.header_reads >= _ENOUGH and (are_guessed or not pool.has_other_primers) for pool in pools)
        if is_shown and sum(pool.reads for pool in pools) >= _EXPLAINED * size:
            break
    return Survey(pools, hits.total(), int(np.median(lengths or [0])))


def long_remnants_in(sample: Batch) -> list[bytes]:
    """Returns those of LONG_REMNANTS that are followed by a header's address in some read of the sample."""
    return list(dict.fromkeys(lead.front for lead in _exact_matches([sample], LONG_REMNANTS, False)[0]))


def _exact_matches(
    batches: Iterable[Batch], primers: Sequence[bytes], may_overshoot: bool
) -> tuple[Counter[_Lead], list[int]]:
    hits, lengths = Counter[_Lead](), list[int]()
    for batch in batches:
        for front in primers:
            starts = find_starts(batch, front)
            for version, layout in HEADERS.items():
                for trim in range(
                    max(1, min(_OVERSHOOT, len(front) - 11)) if may_overshoot and not is_remnant(front) else 1
                ):
                    found, _ = recognise(batch, Starts(starts.places - trim, starts.reads), layout.addresses, 0, 0)
                    hits[_Lead(front[: len(front) - trim], version)] += len(found.places)
                    lengths += (batch.spans[found.reads, 1] - found.places)[: 1000 - len(lengths)].tolist()
    return +hits, lengths


def _pools(
    batches: Iterable[Batch], leads: Sequence[_Lead], most_edits: int, backs: Sequence[bytes]
) -> list[DetectedPool]:
    """Each pool once, under the lead that shows the most of it."""
    found = [pool for lead in leads for pool in _behind(lead, batches, most_edits, backs)]
    by_header = dict[Header, list[DetectedPool]]()
    for pool in sorted(found, key=lambda pool: -pool.reads):
        by_header.setdefault(pool.header, []).append(pool)
    return [
        best._replace(other_primers=tuple(each.primers for each in others if _RAREST_LEAD * each.reads >= best.reads))
        for best, *others in by_header.values()
    ]


def _behind(lead: _Lead, batches: Iterable[Batch], most_edits: int, backs: Sequence[bytes]) -> Iterator[DetectedPool]:
    layout, parts, fronts, reach = HEADERS[lead.version], [], [], len(lead.front) + SLACK
    counts, taken = np.zeros(256, np.int64), np.zeros(256 * layout.rows, np.int64)
    for batch in batches:
        starts, values = recognise(batch, find_starts(batch, lead.front), layout.addresses, most_edits, 0)
        counts += np.bincount(values >> NAME_SHIFT, minlength=256)
        kept = first_few((values >> NAME_SHIFT) * layout.rows + values % layout.rows, MOST_READS, taken)
        starts = Starts(starts.places[kept], starts.reads[kept])
        rows = bases_from(batch, starts, _WIDTH)
        # A mate begins with the other primer, so the start of that tells which it is, wherever the read ends.
        for row, read in zip(rows, starts.reads.tolist(), strict=True):
            end = reverse_complement(batch.mate_of(read)[:_MATE_START])
            row[_WIDTH - len(end) :] = np.frombuffer(end, np.uint8)
        parts.append(Placed(rows, values[kept]))
        backwards = Starts(len(batch.text) - starts.places, len(batch.spans) - 1 - starts.reads)
        fronts.append(Placed(bases_from(batch, backwards, reach), values[kept]))
    every, before = Placed.joined(parts, _WIDTH), Placed.joined(fronts, reach)
    for name in np.argsort(-counts, kind="stable")[:8]:
        if counts[name] < max(3, 2 * np.median(counts)):
            break
        chosen = np.flatnonzero(every.values >> NAME_SHIFT == name)
        for header, word, own in _headers_in(every.only(chosen), lead.version):
            length = round(header.length * (1 - word.rates.delete))
            back, has_other = _back_primer(every.only(chosen[own]), length, backs)
            copies = [row.tobytes() for row in before.rows[chosen[own]]]
            has_other |= is_another(reverse_complement(lead.front), copies)
            yield DetectedPool(
                header, Primers(lead.front, back), has_other, round(counts[name] * len(own) / len(chosen)), word
            )


def _headers_in(placed: Placed, version: int) -> list[tuple[Header, Decoded, Ints]]:
    """Each header, with its word and the indices of its reads.

    Two pools may have the same header addresses. The reads that do not fit the first header then hold the second.
    """
    if not (first := _header_in(placed, version)):
        return []
    strangers = first[1].strangers
    found = [(*first, np.delete(np.arange(len(placed.values)), strangers))]
    if len(strangers) >= _ENOUGH and (second := _header_in(placed.only(strangers), version)):
        found.append((*second, np.delete(strangers, second[1].strangers)))
    return found


def _header_in(placed: Placed, version: int) -> tuple[Header, Decoded] | None:
    layout = HEADERS[version]
    short = Placed(placed.rows[:, : layout.addresses.length + layout.payload + OVERHANG], placed.values)
    for rates in _GUESSES:
        word = decode_word(layout, short, Channel(rates), finds_strangers=True)
        if word and (header := read_header(word.message, version)):
            return header, word
    return None


def _back_primer(placed: Placed, length: int, backs: Sequence[bytes]) -> tuple[bytes, bool]:
    """The candidate that follows these strands soonest, if any does. Else whether they go on with something else."""
    ends = [
        row[-_MATE_START:]
        if row[-1] != UNKNOWN and row[length + 14] == UNKNOWN
        else row[length - 16 :][: 60 + length // 4]
        for row in placed.rows[:64]
    ]
    reaching = [end.tobytes() for end in ends if (end[30:36] != UNKNOWN).any()]
    starts = dict[bytes, float]()
    for back in backs:
        # A short candidate must fit closely, or it would do so by chance.
        fits = [(end, fit[0]) for end in reaching if (fit := first_fit(end, back[:20], (len(back[:20]) - 5) // 3))]
        copies = [end[max(0, stop - len(back[:20]) - SLACK // 2) :] for end, stop in fits]
        if 4 * len(fits) > len(reaching) and not is_another(back, copies):
            starts[back] = float(np.median([stop for _, stop in fits])) - len(back[:20])
    if starts:
        return min(starts, key=starts.__getitem__), False
    return b"", len(reaching) >= max(4, len(ends) / 2)
