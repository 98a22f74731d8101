"""Handles paired-end reads: finds the two mates of each pair, splits concatenated mates, and merges overlapping mates.

DNA is a sequence of bases (A, C, G and T), and a read is a noisy copy of it, with N for an unknown base. A k-mer is a
sequence of k consecutive bases, here with k = 12. The reverse complement of a sequence is the sequence reversed, with A
and T exchanged, and C and G exchanged.

In paired-end sequencing, a molecule is read from both ends, which gives a pair of reads called mates. One mate is the
start of the molecule, and the other is the start of its reverse complement. Here the molecule is a strand:
random-looking data between two primers, which are short sequences that all strands share. For sequencing, the
laboratory attaches further fixed sequences, called adapters, to its ends. It may also attach a barcode, which is a few
bases that label the sample.

A sequencing run is one use of the sequencing machine. A record is one entry of a file of reads: a name, the bases, and
a mate number, which is normally 1 or 2, or 0 if the file does not state it. An index read is a short separate read of
the barcode, which the machine may deliver under the same name as the pair.

Pairing (`grouped_by_mates`, `paired`). Two records are mates if they have the same name, unless they state the same
mate number. But different sequencing runs can use the same names. So a file that holds both mates of its pairs is
paired separately from all other files. The same goes for two files that hold one mate each and begin with the same
names.

Splitting (`_find_splitter`). By default, `fastq-dump`, a common tool for downloading reads, writes both mates as a
single record. Such records are recognised by their bases, and are split before pairing.

Merging (`merge_if_overlapping`). Mates that overlap become a single read of the whole molecule.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice, zip_longest
from operator import itemgetter
from statistics import median_low
from typing import NamedTuple
from zlib import crc32

import numpy as np

from kdel.dna.chemistry import UNKNOWN, reverse_complement
from kdel.dna.read_files import Record
from kdel.dna.store import Read, SpillFile

# Pairing.

_WAITING_BYTES = 1 << 23
"""The most memory, in bytes, that `_pairs_in` uses for reads whose mates have not appeared yet. Beyond it, these
waiting reads are moved to a temporary file."""
_RECORD_OVERHEAD = 300
"""The approximate memory, in bytes, that a waiting read takes in addition to its bases."""
_BLOCK_RECORDS = 64
"""The number of records that `_pairs_in` takes at a time."""
_PARTITIONS = 256
"""The number of partitions into which waiting reads are divided, by a hash of their names, in the temporary file."""
_PREVIEW_RECORDS = 200
"""The number of records at the start of a file that are examined to find out where the file's mates are."""
_REMEMBERED_NAMES = 20
"""The number of read names that `grouped_by_mates` remembers from the start of each file that may hold only one mate of
its pairs. A later file is tested as that file's partner only if its first records include one of these names."""
_LONGEST_INDEX = 24
"""A record that has a name and at most this many bases is taken to be an index read (the read of a barcode)."""
_MATE_NUMBER = re.compile(r"(?<=[_.R])[1-4](?=[_./])")
"""Matches the mate number in a file's path, such as the 1 in sample_R1_001.fastq."""

_Fields = tuple[str, bytes, int]
"""The fields of a `Record` as a plain tuple, which is much faster to write to a temporary file and to read back."""


class _Preview(NamedTuple):
    """A summary of a file's first _PREVIEW_RECORDS records. Index reads and nameless records among them are ignored."""

    names: list[str]
    """The distinct read names, in order."""
    mates: set[int]
    """The mate numbers, other than 0, that occur in the records."""
    has_both_mates: bool
    """Whether the file seems to hold both mates of its pairs: it has fewer than 3/4 as many names as records."""

    @classmethod
    def of(cls, records: Iterable[Record]) -> "_Preview":
        named = [record for record in islice(records, _PREVIEW_RECORDS) if record.name and not _is_index(record)]
        names = list(dict.fromkeys(record.name for record in named))
        return cls(names, {record.mate for record in named} - {0}, 4 * len(names) < 3 * len(named))

    def has_the_mates_of(self, other: "_Preview") -> bool:
        """Returns whether this file and the `other` file appear to hold the two different mates of the same pairs.

        That is so if the previews have a name in common and no mate number in common, and neither file holds both
        mates.
        """
        if self.has_both_mates or other.has_both_mates or self.mates & other.mates:
            return False
        return not set(self.names).isdisjoint(other.names)


def _is_index(record: Record) -> bool:
    return len(record.bases) <= _LONGEST_INDEX and bool(record.name)


def grouped_by_mates(files: Iterable[str], peek: Callable[[str], Iterable[Record]]) -> list[list[str]]:
    """Returns the `files` in groups, each either two files that hold each other's mates, or a single file.

    `files` are paths, and `peek` returns the records of the file at a path. Two files are partners if their first
    records satisfy `_Preview.has_the_mates_of`, which mainly compares the read names.

    Several sequencing runs may use the same read names. So for each of a file's first read names, only the latest
    earlier file that has a read of that name is tried, and only if it has no partner yet. To make that the right file,
    the `files` are first reordered so that paths that differ only in the mate number, such as a_R1.fastq and
    a_R2.fastq, are adjacent.
    """
    by_stem = dict[str, list[str]]()
    for file in files:
        by_stem.setdefault(_MATE_NUMBER.sub("", file), []).append(file)
    groups = list[list[str]]()
    by_read_name = dict[str, tuple[_Preview, list[str]]]()
    for file in chain.from_iterable(by_stem.values()):
        preview = _Preview.of(peek(file))
        candidates = (by_read_name[name] for name in preview.names if name in by_read_name)
        matching = (group for other, group in candidates if len(group) == 1 and preview.has_the_mates_of(other))
        if group := next(matching, None):
            group.append(file)
        else:
            groups.append([file])
            if not preview.has_both_mates:
                by_read_name |= dict.fromkeys(preview.names[:_REMEMBERED_NAMES], (preview, groups[-1]))
    return groups


def paired(inputs: Sequence[Iterator[Record]]) -> Iterator[Read]:
    """Yields the reads of all `inputs`, with the two mates of each pair as one tuple. Each input is one file's records.

    A read without a mate is yielded as plain bases. Records that hold two concatenated mates are split first. Index
    reads are dropped. But if the inputs have nothing else, the first index read is yielded, so that the decoder reports
    reads that are too short rather than no reads at all.
    """
    first_index_read = list[bytes]()
    is_empty = True

    def is_kept(record: Record) -> bool:
        if not _is_index(record):
            return True
        if not first_index_read:
            first_index_read.append(record.bases)
        return False

    for run in _runs(filter(is_kept, _with_mates_split(records)) for records in inputs):
        for read in _pairs_in(run):
            is_empty = False
            yield read
    if is_empty:
        yield from first_index_read


def _runs(inputs: Iterable[Iterator[Record]]) -> Iterator[Iterator[Record]]:
    """Groups the `inputs` by the sequencing run from which they seem to come, and yields the records of each group.

    Each input is one file's records, and the caller searches for mates only within a group. An input that holds both
    mates is a group, and so are two consecutive inputs that hold each other's mates. The remaining inputs may hold each
    other's mates in a different order. So wherever several of them are adjacent, they are joined into one group.
    """
    for has_both_mates, group in groupby(_interleave_mate_files(inputs), itemgetter(0)):
        parts = map(itemgetter(1), group)
        yield from parts if has_both_mates else [chain.from_iterable(parts)]


def _interleave_mate_files(inputs: Iterable[Iterator[Record]]) -> Iterator[tuple[bool, Iterator[Record]]]:
    """Yields (has_both_mates, records) for the `inputs`, each of which is one file's records.

    Two consecutive inputs that hold each other's mates give a single item, with True and with their records taken in
    alternation. Any other input gives an item of its own, which says whether that file alone seems to hold both mates
    of its pairs. An empty input gives no item.
    """
    previous: tuple[_Preview, Iterator[Record]] | None = None
    for records in inputs:
        first = list(islice(records, _PREVIEW_RECORDS))
        preview, records = _Preview.of(first), chain(first, records)
        if previous and preview.has_the_mates_of(previous[0]):
            yield True, filter(None, chain.from_iterable(zip_longest(previous[1], records)))
            previous = None
        elif first:
            if previous:
                yield previous[0].has_both_mates, previous[1]
            previous = preview, records
    if previous:
        yield previous[0].has_both_mates, previous[1]


def _pairs_in(records: Iterator[Record]) -> Iterator[Read]:
    """Yields each pair of mates among the `records`, however far apart they are, and each read that has no mate.

    A pair is a tuple of the two mates' bases, and a read without a mate is just its bases. A read waits in memory until
    its mate appears. Whenever the waiting reads exceed _WAITING_BYTES, they are moved to a temporary file, where they
    are partitioned by a hash of their names. At the end, each partition is paired on its own.

    Once the temporary file is in use, a block of records that all have different names is set aside for that file
    without a search for mates. That is only for speed: in a run of single reads, every search would be in vain.
    """
    with SpillFile[list[_Fields]]() as partitions:
        waiting, has_spilled = _WaitingReads(), False
        while block := list(islice(records, _BLOCK_RECORDS)):
            if has_spilled and _have_distinct_names(block):
                waiting.set_aside(block)
            else:
                yield from filter(None, map(waiting.pair_up, block))
            if waiting.size > _WAITING_BYTES:
                _spill(waiting.take_all(), partitions)
                has_spilled = True
        if has_spilled:
            _spill(waiting.take_all(), partitions)
        for number in range(_PARTITIONS):
            partition = list(chain.from_iterable(partitions.get(number)))
            if _have_distinct_names(partition):
                yield from map(itemgetter(1), partition)
            else:
                yield from filter(None, map(waiting.pair_up, map(Record._make, partition)))
            yield from (record.bases for record in waiting.take_all())


def _have_distinct_names(records: Sequence[_Fields]) -> bool:
    """Returns whether each of the `records` has a name that no other has, so that no two of them can be mates."""
    return len(set(map(itemgetter(0), records)) - {""}) == len(records)


class _WaitingReads:
    """The reads whose mates have not appeared yet. Several can have the same name, as sequencing runs reuse names."""

    def __init__(self) -> None:
        self._by_name = dict[str, list[Record]]()
        self._set_aside = list[Record]()
        self._last_name = ""
        self.size = 0
        """The approximate memory that the waiting reads take, in bytes."""

    def pair_up(self, record: Record) -> Read | None:
        """Returns the pair that `record` forms with a waiting read, or else makes `record` wait and returns None.

        A pair is a tuple of the two reads' bases. A record without a name can have no mate, so it does not wait, and
        its bases are returned at once as a single read.

        Only one waiting read is considered as the mate. It is the previous named record, if that has the same name and
        is waiting, and otherwise the earliest waiting read with that name. If that read and `record` state the same
        mate number, other than 0, they are not paired, and `record` waits too.
        """
        if not record.name:
            return record.bases
        same_name = self._by_name.setdefault(record.name, [])
        at = -1 if self._last_name == record.name else 0
        must_wait = not same_name or same_name[at].mate == record.mate != 0
        self._last_name = record.name if must_wait else ""
        if must_wait:
            same_name.append(record)
            self.size += len(record.bases) + _RECORD_OVERHEAD
            return None
        first = same_name.pop(at)
        self.size -= len(first.bases) + _RECORD_OVERHEAD
        if not same_name:
            del self._by_name[record.name]
        return first.bases, record.bases

    def set_aside(self, records: list[Record]) -> None:
        """Adds the `records` to those that `take_all` returns. `pair_up` does not consider them as mates."""
        self._set_aside += records
        self._last_name = ""
        self.size += sum(map(len, map(itemgetter(1), records))) + _RECORD_OVERHEAD * len(records)

    def take_all(self) -> list[Record]:
        """Removes all waiting reads, and returns them."""
        records = [*chain.from_iterable(self._by_name.values()), *self._set_aside]
        self._by_name, self._set_aside, self._last_name, self.size = {}, [], "", 0
        return records


def _spill(records: list[Record], partitions: SpillFile[list[_Fields]]) -> None:
    """Writes each of the `records` to the partition that the hash of its name selects, which keeps mates together."""
    parts: list[list[_Fields]] = [[] for _ in range(_PARTITIONS)]
    for name, bases, mate in records:
        parts[crc32(name.encode()) % _PARTITIONS].append((name, bases, mate))
    for number, part in enumerate(parts):
        if part:
            partitions.put(number, part)


# Splitting.

_SPLIT_LOOKAHEAD, _SPLIT_SAMPLE = 1 << 13, 150
"""Two numbers of records that determine the sample that `_with_mates_split` gives to `_find_splitter`.

It reads a file's first _PREVIEW_RECORDS records, and then up to _SPLIT_LOOKAHEAD more. The sample is every n-th of all
these records, where n is their number divided by _SPLIT_SAMPLE, rounded down, but at least 1.
"""
_SHORTEST_MATE, _LONGEST_PAIR = 30, 1000
"""The fewest bases that a mate is assumed to have, and the most that a record of two concatenated mates can have."""
_K = 12
"""The number of bases in a k-mer. Sequences of this length are counted and searched for to find where, in a record of
two concatenated mates, the second mate begins."""

_Splitter = Callable[[bytes], int]
"""A function that takes the bases of two concatenated mates, and returns the index at which the second mate begins."""


def _with_mates_split(records: Iterator[Record]) -> Iterator[Record]:
    """Yields the `records` of one file. If they are concatenated mates, each is yielded as two records, mates 1 and 2.

    `_find_splitter` decides that once for the whole file, from a sample. The records are never split if the first ones
    show that the mates are already separate: if any states a mate number, or if their names repeat (see
    `_Preview.has_both_mates`).
    """
    first = list(islice(records, _PREVIEW_RECORDS))
    splitter = None
    if not (any(record.mate for record in first) or _Preview.of(first).has_both_mates):
        # Long reads are not pairs, and reading far ahead in them would take too much memory.
        if all(len(record.bases) <= _LONGEST_PAIR for record in first):
            first += islice(records, _SPLIT_LOOKAHEAD)
        splitter = _find_splitter([record.bases for record in first[:: max(1, len(first) // _SPLIT_SAMPLE)]])
    if splitter is None:
        yield from chain(first, records)
        return
    for number, (name, bases, _) in enumerate(chain(first, records)):
        at, name = splitter(bases), name or str(number)
        yield from (Record(name, bases[:at], 1), Record(name, bases[at:], 2))


def _find_splitter(sample: Sequence[bytes]) -> _Splitter | None:
    """Returns a `_Splitter` for records like those in `sample`, or None if such records should not be split.

    Only the bases can show where the first mate ends and the second begins. Three tests are tried in order. A test
    succeeds if its evidence appears in at least a quarter of the usable records, and in at least three. A record is
    usable if it has 60 to 1,000 bases, and has 30 consecutive k-mers that are rare in the sample, as a strand's data
    has.

    1. A sequence that many records share, such as the primer that begins the second mate, occurs in the middle of the
       records (`_inner_primer`). They are split where it begins. But the result is None if the reverse complement of
       that sequence is frequent too, since the first mate then covers the whole strand.
    2. The two mates in a record overlap (`_end_of_overlap`). The records are split where the overlap ends.
    3. The two halves of a record can be merged as mates (`_merge`). The records are split in the middle.

    If no test succeeds, the records are taken to be single reads, and the result is None.
    """
    sample = [bases for bases in sample if 2 * _SHORTEST_MATE <= len(bases) <= _LONGEST_PAIR]
    # Primer dimers and other frequent contaminants would hide the evidence. So keep only the records that have 30
    # consecutive rare k-mers, as a strand's data has.
    common = {kmer for kmer, count in _count_kmers(sample).items() if count > max(3, len(sample) / 20)}
    sample = [bases for bases in sample if "r" * _SHORTEST_MATE in _kmer_classes(bases, common)]
    enough = max(3, len(sample) // 4)
    counts = _count_kmers(sample)
    threshold = max(enough, max(counts.values(), default=0) / 3)
    frequent = {kmer for kmer, count in counts.items() if count >= threshold}
    junctions = [(bases, at) for bases in sample if (at := _inner_primer(bases, frequent))]
    if len(junctions) >= enough:
        kmers = Counter(bases[at : at + _K] for bases, at in junctions).most_common(4)
        top_kmer, top_count = kmers[0]
        # `top_kmer` is the start of the second mate's primer. If its reverse complement is frequent too, the first mate
        # reaches that primer. It then covers its whole strand, and the record is more useful unsplit.
        if reverse_complement(top_kmer) in frequent:
            return None
        pattern = re.compile(b"|".join(re.escape(kmer) for kmer, count in kmers if 4 * count > top_count))
        usual = median_low(at for _, at in junctions)
        return lambda bases: found.start() if (found := pattern.search(bases, _SHORTEST_MATE)) else usual
    ends = [at for bases in sample if (at := _end_of_overlap(bases))]
    if len(ends) >= enough:
        [(usual, count)] = Counter(ends).most_common(1)
        if 2 * count > len(ends) and len(set(map(len, sample))) == 1:
            return lambda bases: usual
        return lambda bases: _end_of_overlap(bases) or usual
    # If the molecule is shorter than a read, both mates continue into adapters, and the two tests above fail. The
    # halves of such a record still overlap.
    if sum(_merge(bases[: len(bases) // 2], bases[len(bases) // 2 :]) is not None for bases in sample) >= enough:
        return lambda bases: len(bases) // 2
    return None


def _kmers(bases: bytes) -> list[bytes]:
    return [bases[at : at + _K] for at in range(len(bases) - _K + 1)]


def _count_kmers(sample: Sequence[bytes]) -> Counter[bytes]:
    """Returns for each k-mer the number of reads in `sample` that contain it.

    K-mers that occur in only one read are left out, and so are low-complexity k-mers of at most two distinct bases.
    """
    counts = Counter(chain.from_iterable(set(_kmers(bases)) for bases in sample))
    return Counter({kmer: count for kmer, count in counts.items() if count > 1 and len(set(kmer)) > 2})


def _kmer_classes(bases: bytes, frequent: set[bytes]) -> str:
    """Returns a string with one character for each k-mer of `bases`, in order.

    The character is "F" if the k-mer is in `frequent`. Otherwise it is "-" if the k-mer has at most two distinct bases,
    and "r" (rare) if it has more.
    """
    return "".join("F" if kmer in frequent else "r" if len(set(kmer)) > 2 else "-" for kmer in _kmers(bases))


def _inner_primer(bases: bytes, frequent: set[bytes]) -> int | None:
    """Returns the position in `bases` at which a second mate's primer or barcode seems to begin, or else None.

    Primers and barcodes consist of k-mers in `frequent`, and a strand's data does not. So the result is the position of
    the first frequent k-mer that has data on both sides. Directly before it there must be 30 k-mers that are not
    frequent. Somewhere after it there must be 30 consecutive k-mers that are rare in the sense of `_kmer_classes`.
    """
    found = re.search(rf"[r-]{{{_SHORTEST_MATE}}}(F.*?)r{{{_SHORTEST_MATE}}}", _kmer_classes(bases, frequent))
    return found.start(1) if found else None


def _end_of_overlap(bases: bytes) -> int | None:
    """Returns the length of the first of the two concatenated mates in `bases`, or None if no overlap of them is found.

    The reverse complement of the whole record begins with the reverse complement of the second mate. If the mates
    overlap, that sequence also occurs in the first mate, from the start of the overlap to the first mate's end. Its
    start is found by an exact match of its first 12 bases, or of the 12 after those. From there the two sequences are
    compared base by base, with a score of 1 for a match and minus 2 for a mismatch. The first mate ends where the total
    score peaks.
    """
    reverse = reverse_complement(bases)
    seeds = [(at, reverse[at : at + _K]) for at in (0, _K) if len(set(reverse[at : at + _K])) > 2]
    start = max((bases.find(seed, 0, len(bases) - _SHORTEST_MATE) - at for at, seed in seeds), default=-1)
    if start < 0:
        return None
    size = (len(bases) - start) // 2
    matches = np.frombuffer(bases, np.uint8, size, start) == np.frombuffer(reverse, np.uint8, size)
    # The overlap ends where the running score peaks, with 1 for a match and -2 for a mismatch.
    return start + int(np.cumsum(np.where(matches, 1, -2)).argmax()) + 1


# Merging.

_SEED = 8
"""The length in bases of a seed: a piece of the second mate's reverse complement that `_merge` looks for, without
errors, in the first mate. A shorter overlap cannot be found."""
_MAX_MISMATCHES = 0.15
"""`_merge` accepts an overlap of n bases if it has at most _MAX_MISMATCHES * (n - _SEED) mismatches. A position at
which either mate has N is not a mismatch."""


def merge_if_overlapping(read: Read) -> Read:
    """Merges a pair of overlapping mates into one read. Returns any other pair, or a single read, unchanged."""
    return read if isinstance(read, bytes) else _merge(*read) or read


def _merge(first: bytes, second: bytes) -> bytes | None:
    """Returns the sequence of the molecule that two mates cover together, or None if no overlap of them is found.

    The result has the orientation of `first`. A base on which the mates disagree becomes N, and where only one mate has
    N, the other's base is used. If the molecule is shorter than a read, each mate continues past the molecule's end
    into an adapter, and those bases are left out.

    >>> from kdel.dna.chemistry import letters, numbers
    >>> letters(_merge(numbers("TTTACGGATCAGCA"), numbers("CCTGCTGATCCG")))
    'TTTACGGATCAGCAGG'
    """
    reverse = reverse_complement(second)
    for at in (0, _SEED, *range(2 * _SEED, len(reverse) - _SEED + 1, 3 * _SEED)):
        if (position := first.rfind(reverse[at : at + _SEED])) < 0 or at + _SEED > len(reverse):
            continue
        # The overlap starts at these positions in `first` and in `reverse`.
        in_first, in_reverse = max(0, position - at), max(0, at - position)
        size = min(len(first) - in_first, len(reverse) - in_reverse)
        overlap, other = first[in_first : in_first + size], reverse[in_reverse : in_reverse + size]
        if overlap != other:
            a, b = np.frombuffer(overlap, np.uint8), np.frombuffer(other, np.uint8)
            conflicts = (a != b) & (a != UNKNOWN) & (b != UNKNOWN)
            if np.count_nonzero(conflicts) > _MAX_MISMATCHES * (size - _SEED):
                continue
            # N has the largest number, so where only one mate has N, the minimum is the other mate's base.
            overlap = np.where(conflicts, np.uint8(UNKNOWN), np.minimum(a, b)).tobytes()
        return first[:in_first] + overlap + reverse[in_reverse + size :]
    return None
