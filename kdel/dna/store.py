"""Keeps DNA sequencing reads in a temporary file, so that the decoder need not hold them all in memory.

A read is a noisy copy of a DNA strand. It is a sequence of bases, stored as the numbers 0 to 4 for A, C, G, T and N
(unknown). It may also show the strand's reverse complement, which is the sequence reversed, with A and T exchanged, and
C and G exchanged. In paired-end sequencing a molecule gives two reads, called mates, one from each end. The decoder
searches each read for a primer, a fixed sequence with which every strand begins, and then for the address, the bases
after the primer that identify the strand.

`Store` holds all the reads that are to be decoded, and a random sample of them. It hands them out as `Batch` objects,
the form in which reads are searched. It is built on `SpillFile`, a temporary file for any Python objects.
"""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from tempfile import SpooledTemporaryFile
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from kdel.codes.soft.drift import Bytes, Flags, Ints
from kdel.dna.chemistry import UNKNOWN, reverse_complement
from kdel.dna.format import WINDOW

T = TypeVar("T")

Read = bytes | tuple[bytes, bytes]
"""The bases of a single read, or of the two mates of a paired-end read."""

_BATCH_BASES = 1 << 21
"""`Store` ends a batch, and begins the next, once the batch has at least this many bases. The length of _SPACER is
added to the count for each single read and for each pair."""
_IN_MEMORY = 1 << 24
"""The size in bytes up to which a `SpillFile` stays in memory."""
_SAMPLE_SIZES = (1 << 10, 1 << 14)
"""The numbers of reads in the two random samples of `Store.growing_samples`. The larger is also the size limit of
`Store.sample`, and the smaller sample is the first part of it."""
_SPACER = bytes([UNKNOWN]) * WINDOW
"""The run of N that separates the reads in a batch. It has as many bases as the search for an address examines, so a
search that begins in one read never reaches the next."""


class Batch(NamedTuple):
    """Several reads and their reverse complements in one array, so that all can be searched at once."""

    text: Bytes
    """The reads, with _SPACER between them and at both ends, followed by the reverse complement of that whole
    sequence."""
    spans: Ints
    """A row (start, end) for each read in `text`, and then for each reverse complement, where `end` is exclusive. The
    reverse complement of read i has the row len(spans) - 1 - i."""
    has_mate: Flags
    """For each read, not counting the reverse complements, whether it is the first mate of a pair. The second mate is
    then the next read, and its own entry is False."""

    @classmethod
    def of(cls, reads: Iterable[Read]) -> "Batch":
        """Builds a batch from `reads`. The two mates of a pair become consecutive reads."""
        bases, has_mate = list[bytes](), list[bool]()
        for read in reads:
            bases += [read] if isinstance(read, bytes) else read
            has_mate += [False] if isinstance(read, bytes) else [True, False]
        forward = _SPACER.join([b"", *bases, b""])
        lengths = np.array([len(each) for each in bases], np.int64)
        ends = np.cumsum(lengths + len(_SPACER))
        spans = np.stack([ends - lengths, ends], axis=1)
        text = np.frombuffer(forward + reverse_complement(forward), np.uint8)
        return cls(text, np.vstack([spans, len(text) - spans[::-1, ::-1]]), np.array(has_mate, bool))

    def mate_of(self, read: int) -> bytes:
        """Returns the bases of the mate of the read with the index `read` in `spans`, or b"" if it has no mate.

        It works for either mate of a pair. It also returns b"" if `read` is the index of a reverse complement. Callers
        use the mate to continue a sequence past its end, and a mate continues the read, but not the read's reverse
        complement.
        """
        if read >= len(self.has_mate) or not (self.has_mate[read] or (read and self.has_mate[read - 1])):
            return b""
        start, end = self.spans[read + 1 if self.has_mate[read] else read - 1]
        return self.text[start:end].tobytes()


class SpillFile(AbstractContextManager["SpillFile[T]"], Generic[T]):
    """A temporary file that holds a list of pickled objects for each integer key. Up to 16 MiB it stays in memory."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._offsets = dict[int, list[int]]()

    def put(self, key: int, item: T) -> None:
        """Appends `item` to the list for `key`."""
        self._offsets.setdefault(key, []).append(self._file.seek(0, 2))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def get(self, key: int) -> Iterator[T]:
        """Yields the items that were stored for `key`, in the order in which they were stored."""
        for offset in self._offsets.get(key, ()):
            self._file.seek(offset)
            yield pickle.load(self._file)

    def __exit__(self, *_: object) -> None:
        self._file.close()


class Store(SpillFile[list[Read]]):
    """All the reads that are to be decoded, in batches in a temporary file, and a random sample of them in memory.

    The constructor consumes all the `reads`. Iterating over the store yields its batches, and can be repeated.
    """

    def __init__(self, reads: Iterable[Read]) -> None:
        super().__init__()
        self.count = 0
        """The number of reads, where a pair counts as one read."""
        self.batch_count = 0
        self.sample: list[Read] = []
        """A random sample of the reads. The decoder looks for the primers and for the header (the parameters of the
        stored file's code) in this sample before it searches all the reads."""
        rng = np.random.default_rng(0)
        batch, size = list[Read](), 0
        for read in reads:
            self.count += 1
            batch.append(read)
            size += len(_SPACER) + (len(read) if isinstance(read, bytes) else sum(map(len, read)))
            if size >= _BATCH_BASES:
                self._add(batch, rng)
                batch, size = [], 0
        self._add(batch, rng)
        self.sample = _random_subset(self.sample, len(self.sample), rng)
        """A random sample of up to 16,384 of the reads, in random order. Long reads are cut short by `_truncated`."""

    def _add(self, batch: list[Read], rng: np.random.Generator) -> None:
        """Stores `batch`, and updates the sample so that every read so far is about equally likely to be in it."""
        self.put(0, batch)
        self.batch_count += 1
        from_batch = min(len(batch), round(_SAMPLE_SIZES[-1] * len(batch) / max(1, self.count)))
        kept = _random_subset(self.sample, _SAMPLE_SIZES[-1] - from_batch, rng)
        self.sample = kept + [_truncated(read) for read in _random_subset(batch, from_batch, rng)]

    def batches(self) -> Iterator[Batch]:
        """Yields all the reads, one batch at a time."""
        return map(Batch.of, self.get(0))

    def growing_samples(self) -> Iterator[tuple[Iterable[Batch], int]]:
        """Yields a random sample of 1,024 reads, then one of 16,384 reads, and finally all the reads.

        Each of the two samples is skipped unless the store has more than twice as many reads as that sample. Each item
        is a pair: the batches, which can be iterated repeatedly, and the number of reads in them.
        """
        for size in _SAMPLE_SIZES:
            if 2 * size < self.count:
                yield [Batch.of(self.sample[:size])], size
        yield list(self.batches()) if self.batch_count <= 4 else self, self.count

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()


def _random_subset(reads: list[Read], count: int, rng: np.random.Generator) -> list[Read]:
    """Returns `count` of the `reads`, or all if there are fewer, drawn without replacement and in random order."""
    return [reads[index] for index in rng.permutation(len(reads))[:count].tolist()]


def _truncated(read: Read) -> Read:
    """Returns the first 2,000 bases of a single read, or the first 1,000 of each mate, to limit the sample's memory."""
    return read[:2000] if isinstance(read, bytes) else (read[0][:1000], read[1][:1000])
