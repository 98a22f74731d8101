"""Reads the input files of the `dna` commands, and warns of malformed records and truncated files.

A pool is the set of DNA strands that stores one file, the stored file. Some of its strands hold its header, which
describes the pool. A run is the reads from one sequencing of a pool. In paired-end sequencing, each molecule gives two
reads, its mates, which often come in two files. A record is one sequence in a FASTQ, FASTA, SAM or BAM file. A
`Summary` holds the statistics of one attempt to decode, such as the number of reads and the header that was found.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

from kdel.cli.messages import describe, warn
from kdel.dna.diagnosis import PoolFault, Summary, failure
from kdel.dna.mates import grouped_by_mates, paired
from kdel.dna.read_files import READ_FILES, Record, Skipped, records_in
from kdel.dna.store import Read
from kdel.errors import REPORTED, DecodeError, InputError, count
from kdel.io.inputs import Source, open_input
from kdel.io.trees import Search, find

_MOST_RUNS = 16
"""The most subsets of the input files that are decoded separately, after decoding all files together has failed."""

Decode = Callable[[Iterator[Read]], tuple[bytes, Summary]]
"""A function that decodes reads, and returns (the stored file's content, a summary), or raises DecodeError."""


def files_in(name: str) -> list[str]:
    """Returns the sorted paths of the FASTQ, FASTA, SAM and BAM files below the folder `name`, or else [name].

    The files are recognised by their suffixes. A `name` that is not a folder is returned unchecked. Raises an error if
    a folder cannot be listed, or if `name` has no such files below it.
    """
    entries = find(
        [name],
        Search(lambda path: bool(READ_FILES.fullmatch(os.path.basename(path))), "FASTQ, FASTA, SAM or BAM files"),
        warn,
    )
    for entry in entries:
        if entry.error:
            raise entry.error
    return sorted(entry.path for entry in entries if not entry.is_directory)


def decode_files(files: Sequence[str], decode: Decode) -> tuple[bytes, Summary]:
    """Decodes the reads in all the `files` together, and returns (the stored file's content, a summary of the reads).

    A run with many reads and many errors can outweigh a good run. So after a failure, subsets of the files that might
    each be one run are decoded separately. If that fails too, the first DecodeError is raised, or, if some file seems
    truncated, a new one that names that file as the cause.

    A failure is raised at once, without further attempts, if it is not a `PoolFault` (a diagnosis of the reads), if the
    primers are the cause, or if the reads come from several pools.
    """
    groups, cut_files = grouped_by_mates(files, _quiet_records), list[str]()
    try:
        return decode(_reads_in(list(chain.from_iterable(groups)), cut_files.append))
    except DecodeError as error:
        if not isinstance(error.fault, PoolFault) or error.fault.cause in ("primers", "several_pools"):
            raise
        if result := _decode_one_run(_runs_among(groups), decode, error.fault.summary):
            return result
        cut_files += filter(None, map(_shorter_mate_file, groups))
        if not cut_files:
            raise
        raise failure(
            "cut_input",
            error.fault.summary,
            f"the {count(error.fault.summary.reads, 'read')} that could be read are not enough, and {{}} ends early; "
            "get a whole copy of it before you sequence more",
            cut_files[0],
        ) from error


def _shorter_mate_file(group: list[str]) -> str | None:
    """Returns the one of the two mate files in `group` that seems truncated, or None.

    A file seems truncated if it has under 90% as many records as the other. A `group` of one file always gives None.
    """
    counts = sorted((sum(1 for _ in _quiet_records(file)), file) for file in group if len(group) == 2)
    return counts[0][1] if counts and counts[0][0] < 0.9 * counts[1][0] else None


def _decode_one_run(runs: list[list[str]], decode: Decode, of_all: Summary) -> tuple[bytes, Summary] | None:
    """Decodes the `runs`, each a list of files, separately. Returns the first success as (content, summary), or None.

    `of_all` is the summary of the failed attempt on all files together. If that attempt found a pool's header, a run
    succeeds only if it has the same header. If it found none, all runs are tried, and DecodeError is raised if two of
    them decode to different contents. After a success, a warning says which files were used.
    """
    results = dict[bytes, tuple[list[str], Summary]]()
    for run in runs:
        with suppress(DecodeError):
            data, seen = decode(paired([_quiet_records(file) for file in run]))
            if of_all.header in (None, seen.header):
                results.setdefault(data, (run, seen))
                if of_all.header:
                    break
    if not results:
        return None
    (data, (run, seen)), *others = results.items()
    if others:
        message = "{} and {} hold the reads of different pools; decode each on its own"
        raise failure("several_pools", of_all, message, run[0], others[0][1][0][0])
    more = f" and {count(len(run) - 1, 'other file')}" if run[1:] else ""
    warn(f"the reads do not decode together, so only those of {run[0]}{more} were used")
    return data, seen


def _runs_among(groups: list[list[str]]) -> list[list[str]]:
    """Returns up to `_MOST_RUNS` lists of files that might each be one run, the largest in bytes first.

    Each of the `groups` is a single file, or the two files that hold each other's mates. The candidates are each group
    alone, all groups in the same folder, and all groups whose paths are equal once digits are removed. The first file
    of a group decides where it belongs. Pipes and stdin are left out, because they cannot be read again. A candidate
    that has all the files is left out too, because that has already failed.
    """
    runs = dict[tuple[str, str], list[str]]()
    for group in groups:
        for key in (("folder", os.path.dirname(group[0])), ("name", re.sub(r"\d", "", group[0])), ("file", group[0])):
            runs.setdefault(key, []).extend(filter(_is_regular, group))
    total = sum(map(len, groups))
    distinct = dict.fromkeys(tuple(run) for run in runs.values() if 0 < len(run) < total)
    return [list(run) for run in sorted(distinct, key=lambda run: -sum(map(os.path.getsize, run)))[:_MOST_RUNS]]


def _reads_in(files: Sequence[str], on_early_end: Callable[[str], None]) -> Iterator[Read]:
    """Yields the reads in all the `files`, with the two mates of a pair as one tuple.

    If a file cannot be parsed, the rest of it is skipped, and a warning is printed at the end. If there are no reads at
    all, the first such InputError is raised instead. `on_early_end` is called with the name of each truncated file.
    """
    unusable = list[InputError]()

    def usable_records(name: str) -> Iterator[Record]:
        with open_input(name) as source:
            try:
                yield from _records(source, False, on_early_end)
            except InputError as error:
                unusable.append(error)

    is_empty = True
    for read in paired([usable_records(file) for file in files]):
        is_empty = False
        yield read
    if unusable and is_empty:
        raise unusable[0]
    for error in unusable:
        warn(f"{describe(error)}; skipping that file")


def _is_regular(name: str) -> bool:
    """Returns whether `name` is a regular file, which unlike stdin or a pipe can be read more than once."""
    return name != "-" and os.path.isfile(name)


def _quiet_records(name: str) -> Iterator[Record]:
    """Yields the records of the file `name`. Malformed records are skipped, and an error ends the file, both silently.

    It yields nothing for stdin or a pipe. Those can be read only once, and so are left for `_reads_in`.
    """
    if _is_regular(name):
        with suppress(*REPORTED), open_input(name) as source:
            yield from records_in(source.read(), Skipped())


def strands_in(name: str) -> list[bytes]:
    """Returns the bases of each strand that the file `name` lists.

    Unlike in a file of reads, a malformed record or a truncated file raises InputError.
    """
    with open_input(name) as source:
        return [record.bases for record in _records(source, True, lambda _: None)]


def _records(source: Source, is_strict: bool, on_early_end: Callable[[str], None]) -> Iterator[Record]:
    """Yields the records of `source`. At the end, it warns if malformed records were skipped or the file is truncated.

    With `is_strict`, those two problems raise InputError instead of a warning. Input that cannot be parsed at all
    always raises InputError. If the file is truncated, `on_early_end` is called with its name.
    """
    skipped, name, records = Skipped(), source.name or "stdin", 0
    try:
        for record in records_in(source.read(), skipped):
            records += 1
            yield record
        if is_strict and (skipped.count or skipped.early_end):
            raise InputError(skipped.first or skipped.early_end)
    except InputError as error:
        if skipped.early_end:
            on_early_end(name)
        raise error.within(name) from None
    if not (records or is_strict or name == "stdin"):
        warn(f"{name} is empty")
        on_early_end(name)
    if skipped.count:
        warn(f"{name}: skipped {count(skipped.count, 'bad record')}; the first: {skipped.first}")
    if skipped.early_end:
        warn(f"{name} ends early, after {count(records, 'record')}: {skipped.early_end}")
        on_early_end(name)
