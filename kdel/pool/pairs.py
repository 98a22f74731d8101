"""Merges the two mates of a pair where they overlap, and splits records in which both mates were concatenated."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import median_low

import numpy as np

from kdel.pool.chemistry import UNKNOWN, reverse_complement

_SEED = 8
"""The shortest overlap by which two mates are merged."""
_MISMATCHES = 0.15
_K = 12
"""The length of the k-mers by which the place between two concatenated mates is found."""
_SHORTEST_MATE, _LONGEST_PAIR = 30, 1000

Splitter = Callable[[bytes], int]
"""Returns the index at which the second mate begins in a record that holds both."""


def merged(first: bytes, second: bytes) -> bytes | None:
    """Returns the molecule that two mates show together, or None if they do not overlap.

    A base on which they disagree becomes unknown. If the molecule is shorter than a read, each mate runs on into an
    adapter, which is cut off.

    >>> from kdel.pool.chemistry import letters, numbers
    >>> letters(merged(numbers("TTTACGGATCAGCA"), numbers("CCTGCTGATCCG")))
    'TTTACGGATCAGCAGG'
    """
    turned = reverse_complement(second)
    for at in (0, _SEED, *range(2 * _SEED, len(turned) - _SEED + 1, 3 * _SEED)):
        if (place := first.rfind(turned[at : at + _SEED])) < 0 or at + _SEED > len(turned):
            continue
        before, skipped = max(0, place - at), max(0, at - place)
        size = min(len(first) - before, len(turned) - skipped)
        shared, other = first[before : before + size], turned[skipped : skipped + size]
        if shared != other:
            a, b = np.frombuffer(shared, np.uint8), np.frombuffer(other, np.uint8)
            conflicts = (a != b) & (a != UNKNOWN) & (b != UNKNOWN)
            if np.count_nonzero(conflicts) > _MISMATCHES * (size - _SEED):
                continue
            shared = np.where(conflicts, np.uint8(UNKNOWN), np.minimum(a, b)).tobytes()
        return first[:before] + shared + turned[skipped + size :]
    return None


def find_splitter(sample: Sequence[bytes]) -> Splitter | None:
    """Returns how to split records like these into two mates, or None if they seem to be single reads.

    By default `fastq-dump` writes all the reads of a spot as one record, and only the bases show where the mates meet.
    They meet where a primer or an index begins inside the record, or else where their overlap ends.
    """
    sample = [bases for bases in sample if 2 * _SHORTEST_MATE <= len(bases) <= _LONGEST_PAIR]
    enough = max(3, len(sample) // 4)
    counts = Counter(kmer for bases in sample for kmer in set(_kmers(bases)) if len(set(kmer)) > 2)
    threshold = max(enough, max(counts.values(), default=0) / 3)
    frequent = {kmer for kmer, count in counts.items() if count >= threshold}
    junctions = [(bases, at) for bases in sample if (at := _inner_primer(bases, frequent))]
    if len(junctions) >= enough:
        markers = Counter(bases[at : at + _K] for bases, at in junctions).most_common(4)
        pattern = re.compile(b"|".join(re.escape(marker) for marker, count in markers if 4 * count > markers[0][1]))
        usual = median_low(at for _, at in junctions)
        # A first mate that reaches the other primer covers its strand, and the record is of more use unsplit.
        if reverse_complement(markers[0][0]) in frequent:
            return None
        return lambda bases: found.start() if (found := pattern.search(bases, _SHORTEST_MATE)) else usual
    ends = [at for bases in sample if (at := _end_of_overlap(bases))]
    if len(ends) >= enough:
        [(usual, count)] = Counter(ends).most_common(1)
        if 2 * count > len(ends) and len(set(map(len, sample))) == 1:
            return lambda bases: usual
        return lambda bases: _end_of_overlap(bases) or usual
    # Mates that both run on into adapters show neither sign, but the halves of the record overlap.
    if sum(merged(bases[: len(bases) // 2], bases[len(bases) // 2 :]) is not None for bases in sample) >= enough:
        return lambda bases: len(bases) // 2
    return None


def _kmers(bases: bytes) -> list[bytes]:
    return [bases[at : at + _K] for at in range(len(bases) - _K + 1)]


def _inner_primer(bases: bytes, frequent: set[bytes]) -> int | None:
    """Returns where the first frequent stretch begins that has a strand's data, which is rare, on both sides."""
    kinds = "".join("F" if kmer in frequent else "r" if len(set(kmer)) > 2 else "-" for kmer in _kmers(bases))
    found = re.search(rf"[r-]{{{_SHORTEST_MATE}}}(F.*?)r{{{_SHORTEST_MATE}}}", kinds)
    return found.start(1) if found else None


def _end_of_overlap(bases: bytes) -> int | None:
    """Returns where the first of two concatenated mates ends, or None if they do not overlap.

    The reverse complement of the record begins with the second mate, which agrees with the first until that ends.
    """
    turned = reverse_complement(bases)
    seeds = [(at, turned[at : at + _K]) for at in (0, _K) if len(set(turned[at : at + _K])) > 2]
    start = max((bases.find(seed, 0, len(bases) - _SHORTEST_MATE) - at for at, seed in seeds), default=-1)
    if start < 0:
        return None
    size = (len(bases) - start) // 2
    agrees = np.frombuffer(bases, np.uint8, size, start) == np.frombuffer(turned, np.uint8, size)
    return start + int(np.cumsum(np.where(agrees, 1, -2)).argmax()) + 1
