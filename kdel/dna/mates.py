"""Finds the two mates of each pair among the records of several files.

Mates have the same name, and differ in their number if they have one. Runs reuse names, so a file that holds both
mates, or two files that begin with the same names and hold one mate each, are paired apart from all others.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice, zip_longest
from operator import itemgetter
from typing import NamedTuple
from zlib import crc32

from kdel.dna.read_files import Record
from kdel.dna.store import LONGEST_PAIR, Read, SpillFile, find_splitter

_WAITING_BYTES, _NAME_BYTES = 1 << 23, 300
"""The memory in which reads may wait for their mates, and what each takes of it besides its bases."""
_FIRST_RECORDS, _WAITING_NAMES = 200, 20
"""So many records of a file are looked at to find that of its mates, and so many of their names are kept for that."""
_LONGEST_INDEX = 24
"""A sequencer may deliver each molecule's sample index as a short read of its own, under the name of the pair."""
_MATE_NUMBER = re.compile(r"(?<=[_.R])[1-4](?=[_./])")
_PARTITIONS = 256
_SPLIT_LOOK, _SPLIT_SAMPLE = 1 << 13, 150
"""Among so many records, about so many are examined for concatenated mates."""


class _Beginning(NamedTuple):
    """What the first records of a file show."""

    names: list[str]
    mates: set[int]
    has_both_mates: bool

    @classmethod
    def of(cls, records: Iterable[Record]) -> "_Beginning":
        named = [record for record in islice(records, _FIRST_RECORDS) if record.name and not _is_index(record)]
        names = list(dict.fromkeys(record.name for record in named))
        return cls(names, {record.mate for record in named} - {0}, 4 * len(names) < 3 * len(named))

    def has_the_mates_of(self, other: "_Beginning") -> bool:
        if self.has_both_mates or other.has_both_mates or self.mates & other.mates:
            return False
        return not set(self.names).isdisjoint(other.names)


def paired(inputs: Sequence[Iterator[Record]]) -> Iterator[Read]:
    """Yields the reads and the pairs of all the inputs. Index reads are left out, unless there is nothing else."""
    short, is_empty = list[bytes](), True

    def is_kept(record: Record) -> bool:
        if _is_index(record) and not short:
            short.append(record.bases)
        return not _is_index(record)

    for run in _runs(filter(is_kept, _with_spots_split(records)) for records in inputs):
        for read in _pairs_in(run):
            is_empty = False
            yield read
    yield from short if is_empty else ()


def _pairs_in(records: Iterable[Record]) -> Iterator[Read]:
    """Yields the pairs among the records, however far apart the mates are, and then the reads that have no mate.

    When too many reads wait for their mates, they go to a temporary file, partitioned by a hash of their names. Each
    partition is then paired by itself.
    """
    with SpillFile[list[Record]]() as partitions:
        waiting, has_spilt = _Waiting(), False
        for record in records:
            if (read := waiting.pair_up(record)) is not None:
                yield read
            if waiting.size > _WAITING_BYTES:
                _spill(waiting.take_all(), partitions)
                has_spilt = True
        if has_spilt:
            _spill(waiting.take_all(), partitions)
        for number in range(_PARTITIONS):
            yield from filter(None, (waiting.pair_up(each) for part in partitions.get(number) for each in part))
            yield from (record.bases for record in waiting.take_all())


class _Waiting:
    """The reads whose mates have not come yet. Several runs in one file can give several of them the same name."""

    def __init__(self) -> None:
        self._by_name = dict[str, list[Record]]()
        self._last_name = ""
        self.size = 0
        """The memory that the reads take, in bytes."""

    def pair_up(self, record: Record) -> Read | None:
        """Returns the pair that the record completes, or a read that can have no mate. Otherwise the record waits.

        Of several reads with its name, a record's mate is the one right before it, or else the earliest.
        """
        if not record.name:
            return record.bases
        namesakes = self._by_name.setdefault(record.name, [])
        at, self._last_name = -1 if self._last_name == record.name else 0, record.name
        if not namesakes or namesakes[at].mate == record.mate != 0:
            namesakes.append(record)
            self.size += len(record.bases) + _NAME_BYTES
            return None
        first = namesakes.pop(at)
        self.size -= len(first.bases) + _NAME_BYTES
        if not namesakes:
            del self._by_name[record.name]
        return first.bases, record.bases

    def take_all(self) -> list[Record]:
        records = list(chain.from_iterable(self._by_name.values()))
        self._by_name, self._last_name, self.size = {}, "", 0
        return records


def _spill(records: list[Record], partitions: SpillFile[list[Record]]) -> None:
    parts = dict[int, list[Record]]()
    for record in records:
        parts.setdefault(crc32(record.name.encode()) % _PARTITIONS, []).append(record)
    for number, part in parts.items():
        partitions.put(number, part)


def _runs(inputs: Iterable[Iterator[Record]]) -> Iterator[Iterator[Record]]:
    """Yields the records among which mates are to be looked for.

    Inputs in a row whose mates have not been found stay together, since they may be each other's in another order.
    """
    for is_whole, alike in groupby(_side_by_side(inputs), itemgetter(0)):
        parts = map(itemgetter(1), alike)
        yield from parts if is_whole else [chain.from_iterable(parts)]


def _side_by_side(inputs: Iterable[Iterator[Record]]) -> Iterator[tuple[bool, Iterator[Record]]]:
    """Joins two inputs in a row that hold each other's mates. Yields whether both mates are there, and the records."""
    held: tuple[_Beginning, Iterator[Record]] | None = None
    for records in inputs:
        first = list(islice(records, _FIRST_RECORDS))
        beginning, records = _Beginning.of(first), chain(first, records)
        if held and beginning.has_the_mates_of(held[0]):
            yield True, filter(None, chain.from_iterable(zip_longest(held[1], records)))
            held = None
        elif first:
            if held:
                yield held[0].has_both_mates, held[1]
            held = beginning, records
    if held:
        yield held[0].has_both_mates, held[1]


def _with_spots_split(records: Iterator[Record]) -> Iterator[Record]:
    """Yields the records, each as two mates if a sample of the first ones shows that they hold both."""
    first = list(islice(records, _FIRST_RECORDS))
    splitter = None
    if not (any(record.mate for record in first) or _Beginning.of(first).has_both_mates):
        # Pairs are short, and long reads must not fill the memory.
        first += islice(records, _SPLIT_LOOK * all(len(record.bases) <= LONGEST_PAIR for record in first))
        splitter = find_splitter([record.bases for record in first[:: max(1, len(first) // _SPLIT_SAMPLE)]])
    if splitter is None:
        yield from chain(first, records)
        return
    for number, (name, bases, _) in enumerate(chain(first, records)):
        at, name = splitter(bases), name or str(number)
        yield from (Record(name, bases[:at], 1), Record(name, bases[at:], 2))


def grouped_by_mates(files: Iterable[str], peek: Callable[[str], Iterable[Record]]) -> list[list[str]]:
    """Returns the files in groups: the two that hold each other's mates, or one file alone.

    Mates are known by the names in their first records, which `peek` gives. Several runs may use the same names, so
    files whose own names differ only in the mate's number are matched first.
    """
    alike = dict[str, list[str]]()
    for file in files:
        alike.setdefault(_MATE_NUMBER.sub("", file), []).append(file)
    groups, waiting = list[list[str]](), dict[str, tuple[_Beginning, list[str]]]()
    for file in chain.from_iterable(alike.values()):
        beginning = _Beginning.of(peek(file))
        others = (waiting[name] for name in beginning.names if name in waiting)
        if group := next(
            (files for other, files in others if len(files) == 1 and beginning.has_the_mates_of(other)), None
        ):
            group.append(file)
        else:
            groups.append([file])
            if not beginning.has_both_mates:
                waiting |= dict.fromkeys(beginning.names[:_WAITING_NAMES], (beginning, groups[-1]))
    return groups


def _is_index(record: Record) -> bool:
    return bool(record.name) and len(record.bases) <= _LONGEST_INDEX
