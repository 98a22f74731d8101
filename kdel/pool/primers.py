"""Finds the primers in reads that came with no note of them, and checks those that were given.

Nearly every read holds the primers, so their k-mers are by far the most frequent. Inside a primer one base always
follows such a k-mer, and at its end, where the strands begin, all four do. That holds for the back primer too, on the
reads' other strand.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kdel.codes.soft.drift import Bytes, Ints
from kdel.pool.chemistry import PRIMER_LENGTHS, UNKNOWN
from kdel.pool.store import Batch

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
