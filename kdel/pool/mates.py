"""Finds the two mates of each pair among the records of several files.

Mates have the same name, and differ in their number if they have one. Runs reuse names, so a file that holds both
mates, or two files that begin with the same names and hold one mate each, are paired apart from all others.
"""

import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice, zip_longest
from operator import itemgetter
from typing import NamedTuple

from kdel.pool.pairs import merged
from kdel.pool.store import Read
from kdel.pool.texts import Record

_WAITING_BYTES, _NAME_BYTES = 1 << 24, 200
"""The memory in which reads may wait for their mates, and what each takes of it besides its bases."""
_FIRST_RECORDS, _WAITING_NAMES = 200, 20
"""So many records of a file are looked at to find that of its mates, and so many of their names are kept for that."""
_LONGEST_INDEX = 24
"""A sequencer may deliver each molecule's sample index as a short read of its own, under the name of the pair."""
_MATE_NUMBER = re.compile(r"(?<=[_.R])[1-4](?=[_./])")
_SPOT = re.compile(r"[DES]RR\d+\.\d+")
_PRIMER_BASES = 10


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
    waiting, size = OrderedDict[str, Record](), 0
    for record in records:
        if not record.name:
            yield record.bases
            continue
        if (first := waiting.pop(record.name, None)) is not None:
            size -= len(first.bases) + _NAME_BYTES
            if first.mate != record.mate or not first.mate:
                yield first.bases, record.bases
                continue
            yield first.bases
        waiting[record.name], size = record, size + len(record.bases) + _NAME_BYTES
        while size > _WAITING_BYTES:
            yield (oldest := waiting.popitem(last=False)[1].bases)
            size -= len(oldest) + _NAME_BYTES
    yield from (record.bases for record in waiting.values())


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
    """By default `fastq-dump` writes both mates as one record, and only their bases show that it has done so."""
    first = list(islice(records, _FIRST_RECORDS))
    is_archived = all(_SPOT.fullmatch(record.name) and not record.mate for record in first)
    if not (is_archived and _are_joined([_halves(record.bases) for record in first])):
        yield from chain(first, records)
        return
    for record in chain(first, records):
        yield from (Record(record.name, half, mate) for mate, half in enumerate(_halves(record.bases), 1))


def _halves(bases: bytes) -> tuple[bytes, bytes]:
    return bases[: len(bases) // 2], bases[len(bases) // 2 :]


def _are_joined(halves: Sequence[tuple[bytes, bytes]]) -> bool:
    """Returns whether many second halves begin alike, as with a primer, or overlap their first halves as mates do."""
    starts = Counter(second[:_PRIMER_BASES] for _, second in halves if len(set(second[:_PRIMER_BASES])) > 2)
    alike = max(starts.values(), default=0)
    overlapping = sum(merged(*pair) is not None for pair in halves)
    return max(alike, overlapping) > max(2, len(halves) / 6)


def in_pairing_order(files: Iterable[str], peek: Callable[[str], Iterable[Record]]) -> list[str]:
    """Returns the files, with those of two mates next to each other.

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
    return [file for group in groups for file in group]


def _is_index(record: Record) -> bool:
    return bool(record.name) and len(record.bases) <= _LONGEST_INDEX
