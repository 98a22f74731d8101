"""The files of strands and reads that a command is given, with a warning for their bad records."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from kdel.cli.io.messages import describe, warn
from kdel.errors import REPORTED, InputError, count
from kdel.pool.mates import in_pairing_order, paired
from kdel.pool.store import Read
from kdel.pool.texts import READ_FILES, Record, Skipped, records_in
from kdel.system.inputs import Source, open_input
from kdel.system.trees import Search, find


def files_in(name: str) -> list[str]:
    """A file, or the files of reads below a folder."""
    entries = find(
        [name],
        Search(lambda path: bool(READ_FILES.fullmatch(os.path.basename(path))), "FASTQ, FASTA, SAM or BAM files"),
        warn,
    )
    for entry in entries:
        if entry.error:
            raise entry.error
    return sorted(entry.path for entry in entries if not entry.is_directory)


def reads_in(files: Sequence[str], on_early_end: Callable[[str], None]) -> Iterator[Read]:
    """Yields the reads and the pairs in all the files. A file without any is an error only if all are like it."""
    unusable = list[InputError]()

    def usable_records(name: str) -> Iterator[Record]:
        with open_input(name) as source:
            try:
                yield from _records(source, False, on_early_end)
            except InputError as error:
                unusable.append(error)

    is_empty = True
    for read in paired([usable_records(file) for file in in_pairing_order(files, _first_records)]):
        is_empty = False
        yield read
    if unusable and is_empty:
        raise unusable[0]
    for error in unusable:
        warn(f"{describe(error)}; going on without it")


def _first_records(name: str) -> Iterator[Record]:
    """A pipe can be read only once, so it shows none. Whatever is wrong with a file is said when its turn comes."""
    if name != "-" and os.path.isfile(name):
        with suppress(*REPORTED), open_input(name) as source:
            yield from records_in(source.read(), Skipped())


def strands_in(name: str) -> list[bytes]:
    """Returns the strands of a pool. Unlike a run of reads, a pool must have no bad record."""
    with open_input(name) as source:
        return [record.bases for record in _records(source, True, lambda _: None)]


def _records(source: Source, is_strict: bool, on_early_end: Callable[[str], None]) -> Iterator[Record]:
    skipped, name, records = Skipped(), source.name or "stdin", 0
    try:
        for record in records_in(source.read(), skipped):
            records += 1
            yield record
        if is_strict and (skipped.count or skipped.early_end):
            raise InputError(skipped.first or skipped.early_end)
    except InputError as error:
        raise error.within(name) from None
    if skipped.count:
        warn(f"{name}: skipped {count(skipped.count, 'bad record')}; the first: {skipped.first}")
    if skipped.early_end:
        warn(f"{name} ends early, after {count(records, 'record')}: {skipped.early_end}")
        on_early_end(name)
