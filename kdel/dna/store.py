"""Keeps reads in temporary files, so that memory grows neither with a pool's size nor with its depth.

Merges the two mates of a pair where they overlap, and splits records in which both mates were concatenated.
"""

import pickle
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import chain
from statistics import median_low
from tempfile import SpooledTemporaryFile
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags, Ints
from kdel.dna.chemistry import UNKNOWN, reverse_complement
from kdel.dna.format import WINDOW

_SEED = 8
"""The shortest overlap by which two mates are merged."""
_MISMATCHES = 0.15
_K = 12
"""The length of the k-mers by which the place between two concatenated mates is found."""
_SHORTEST_MATE, LONGEST_PAIR = 30, 1000

Splitter = Callable[[bytes], int]
"""Returns the index at which the second mate begins in a record that holds both."""


def merged(first: bytes, second: bytes) -> bytes | None:
    """Returns the molecule that two mates show together, or None if they do not overlap.

    A base on which they disagree becomes unknown. If the molecule is shorter than a read, each mate runs on into an
    adapter, which is cut off.

    >>> from kdel.dna.chemistry import letters, numbers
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
    sample = [bases for bases in sample if 2 * _SHORTEST_MATE <= len(bases) <= LONGEST_PAIR]
    # Dimers and other frequent foreign reads would hide those signs, so only the reads with rare stretches count.
    common = {kmer for kmer, count in _count_kmers(sample).items() if count > max(3, len(sample) / 20)}
    sample = [bases for bases in sample if "r" * _SHORTEST_MATE in _kinds(bases, common)]
    enough = max(3, len(sample) // 4)
    counts = _count_kmers(sample)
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


def _count_kmers(sample: Sequence[bytes]) -> Counter[bytes]:
    """Returns for each k-mer that is not a simple repeat the number of reads that hold it."""
    counts = Counter(chain.from_iterable(set(_kmers(bases)) for bases in sample))
    return Counter({kmer: count for kmer, count in counts.items() if count > 1 and len(set(kmer)) > 2})


def _kinds(bases: bytes, frequent: set[bytes]) -> str:
    """Returns a letter for each k-mer of a read: F if it is frequent, - if it is a simple repeat, and otherwise r."""
    return "".join("F" if kmer in frequent else "r" if len(set(kmer)) > 2 else "-" for kmer in _kmers(bases))


def _inner_primer(bases: bytes, frequent: set[bytes]) -> int | None:
    """Returns where the first frequent stretch begins that has a strand's data, which is rare, on both sides."""
    found = re.search(rf"[r-]{{{_SHORTEST_MATE}}}(F.*?)r{{{_SHORTEST_MATE}}}", _kinds(bases, frequent))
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


T = TypeVar("T")

Read = bytes | tuple[bytes, bytes]
"""The bases of one read, or of the two mates of a pair."""

_BATCH_BASES = 1 << 21
_IN_MEMORY = 1 << 24
_SAMPLES = (1 << 10, 1 << 14)
_SPACER = bytes([UNKNOWN]) * WINDOW


class Batch(NamedTuple):
    """Some reads, each in both directions, with unknown bases around them."""

    text: Bytes
    spans: Ints
    """The start and the end of each read in the text, and then the same for their reverse complements, backwards."""
    has_mate: Flags
    """For each read, whether the next is its mate. Mates that overlap have become one read."""

    @classmethod
    def of(cls, reads: Iterable[Read]) -> "Batch":
        bases, has_mate = list[bytes](), list[bool]()
        for read in reads:
            bases += [read] if isinstance(read, bytes) else read
            has_mate += [False] if isinstance(read, bytes) else [True, False]
        forward, lengths = _SPACER.join([b"", *bases, b""]), np.array([len(each) for each in bases], np.int64)
        ends = np.cumsum(lengths + len(_SPACER))
        spans = np.stack([ends - lengths, ends], axis=1)
        text = np.frombuffer(forward + reverse_complement(forward), np.uint8)
        return cls(text, np.vstack([spans, len(text) - spans[::-1, ::-1]]), np.array(has_mate, bool))

    def mate_of(self, read: int) -> bytes:
        """The bases of a read's mate, or none. A reverse complement has none, as its mate would lie before it."""
        if read >= len(self.has_mate) or not (self.has_mate[read] or (read and self.has_mate[read - 1])):
            return b""
        start, end = self.spans[read + 1 if self.has_mate[read] else read - 1]
        return self.text[start:end].tobytes()


class SpillFile(AbstractContextManager["SpillFile[T]"], Generic[T]):
    """Lists of objects under numbers. They stay in memory only while they are few."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._places = dict[int, list[int]]()

    def put(self, number: int, item: T) -> None:
        self._places.setdefault(number, []).append(self._file.seek(0, 2))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def get(self, number: int) -> Iterator[T]:
        for place in self._places.get(number, ()):
            self._file.seek(place)
            yield pickle.load(self._file)

    def __exit__(self, *_: object) -> None:
        self._file.close()


class Store(SpillFile[list[Read]]):
    """All the reads, and a random sample of them, in which a first look finds the primers and the header."""

    def __init__(self, reads: Iterable[Read]) -> None:
        super().__init__()
        self.count = self.batch_count = 0
        """The reads, with a pair counting as one, and their batches."""
        self.sample: list[Read] = []
        chance, batch, size = np.random.default_rng(0), list[Read](), 0
        for self.count, read in enumerate(reads, 1):
            if not isinstance(read, bytes) and (whole := merged(*read)):
                read = whole
            batch.append(read)
            size += len(_SPACER) + (len(read) if isinstance(read, bytes) else sum(map(len, read)))
            if size >= _BATCH_BASES:
                self._add(batch, chance)
                batch, size = [], 0
        self._add(batch, chance)
        self.sample = _drawn(self.sample, len(self.sample), chance)

    def _add(self, batch: list[Read], chance: np.random.Generator) -> None:
        """Each read so far stays about equally likely to be in the sample."""
        self.put(0, batch)
        self.batch_count += 1
        wanted = min(len(batch), round(_SAMPLES[-1] * len(batch) / max(1, self.count)))
        kept = _drawn(self.sample, _SAMPLES[-1] - wanted, chance)
        self.sample = kept + [_shortened(read) for read in _drawn(batch, wanted, chance)]

    def batches(self) -> Iterator[Batch]:
        return map(Batch.of, self.get(0))

    def looks(self) -> Iterator[tuple[Iterable[Batch], int]]:
        """Ever larger parts of the reads, and how many reads each has. A part can be gone through many times."""
        for size in _SAMPLES:
            if 2 * size < self.count:
                yield [Batch.of(self.sample[:size])], size
        yield list(self.batches()) if self.batch_count <= 4 else self, self.count

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()


def _drawn(reads: list[Read], count: int, chance: np.random.Generator) -> list[Read]:
    return [reads[index] for index in chance.permutation(len(reads))[:count].tolist()]


def _shortened(read: Read) -> Read:
    """The start of a very long read does for a sample."""
    return read[:2000] if isinstance(read, bytes) else (read[0][:1000], read[1][:1000])
