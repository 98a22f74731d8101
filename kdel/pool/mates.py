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

from kdel.pool.pairs import find_splitter
from kdel.pool.store import Read, Shelves
from kdel.pool.texts import Record

_WAITING_BYTES, _NAME_BYTES = 1 << 23, 200
"""The memory in which reads may wait for their mates, and what each takes of it besides its bases."""
_FIRST_RECORDS, _WAITING_NAMES = 200, 20
"""So many records of a file are looked at to find that of its mates, and so many of their names are kept for that."""
_LONGEST_INDEX = 24
"""A sequencer may deliver each molecule's sample index as a short read of its own, under the name of the pair."""
_MATE_NUMBER = re.compile(r"(?<=[_.R])[1-4](?=[_./])")
_PARTITIONS = 256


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
    with Shelves[list[Record]]() as partitions:
        waiting, size, has_spilt = dict[str, Record](), 0, False
        for record in records:
            size -= _size_of(waiting.get(record.name))
            if (read := _pair_up(record, waiting)) is not None:
                yield read
            size += _size_of(waiting.get(record.name))
            if size > _WAITING_BYTES:
                _spill(waiting, partitions)
                size, has_spilt = 0, True
        if has_spilt:
            _spill(waiting, partitions)
        for number in range(_PARTITIONS):
            yield from filter(None, (_pair_up(each, waiting) for part in partitions.get(number) for each in part))
            yield from (record.bases for record in waiting.values())
            waiting.clear()


def _pair_up(record: Record, waiting: dict[str, Record]) -> Read | None:
    """Returns the pair that the record completes, or a read that can have no mate. Otherwise the record waits."""
    if not record.name:
        return record.bases
    first = waiting.pop(record.name, None)
    if first and (first.mate != record.mate or not first.mate):
        return first.bases, record.bases
    waiting[record.name] = record
    return first.bases if first else None


def _size_of(record: Record | None) -> int:
    return len(record.bases) + _NAME_BYTES if record else 0


def _spill(waiting: dict[str, Record], partitions: Shelves[list[Record]]) -> None:
    parts = dict[int, list[Record]]()
    for name, record in waiting.items():
        parts.setdefault(crc32(name.encode()) % _PARTITIONS, []).append(record)
    for number, part in parts.items():
        partitions.put(number, part)
    waiting.clear()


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
    """Yields the records, each as two mates if the first ones show that they hold both."""
    first = list(islice(records, _FIRST_RECORDS))
    may_be_joined = all(record.name and not record.mate for record in first) and not _Beginning.of(first).has_both_mates
    splitter = find_splitter([record.bases for record in first]) if may_be_joined else None
    if splitter is None:
        yield from chain(first, records)
        return
    for name, bases, _ in chain(first, records):
        at = splitter(bases)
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
