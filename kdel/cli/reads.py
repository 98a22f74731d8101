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
"""If the reads of all input files together do not decode, at most this many subsets of the files are tried."""

Decode = Callable[[Iterator[Read]], tuple[bytes, Summary]]
"""A function that decodes reads, and returns (the stored file's content, a summary), or raises DecodeError."""


def files_in(name: str) -> list[str]:
    """Returns the input files that the argument `name` stands for. That is [name], unchecked, unless it is a folder.

    For a folder, they are the sorted paths of the FASTQ, FASTA, SAM and BAM files in it and in its subfolders. These
    are recognised by their suffixes. Raises InputError if there are none, and OSError if a folder cannot be listed.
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

    That can fail although one run alone would decode, if another run adds many reads with many errors. So after a
    failure, subsets of the files that might each be one run are decoded separately. If none of them decodes, the first
    DecodeError is raised. But if some file seems truncated, a new DecodeError names that file as the cause instead.

    No subsets are tried if the first error blames the primers or a mixture of several pools, or if it has no
    `PoolFault`, the object that names the cause.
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
    """Returns the name of the file in `group` that seems truncated, or None if none does.

    `group` is either the two files that hold each other's mates, or a single file, which always gives None. A file
    seems truncated if it has under 90% as many records as the other.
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

    Each of the `groups` is a single file, or the two files that hold each other's mates. Lists are formed in three
    ways: from one group alone, from all groups in the same folder, and from all groups whose paths differ only in
    digits. For this, the path of a group is that of its first file.

    Pipes and stdin are removed from the lists, because they cannot be read again. Empty and repeated lists are dropped,
    and so is a list of all the files, because decoding those together has already failed.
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
    all, the first such parse error is raised instead, as an InputError. `on_early_end` is called with the name of each
    file that is truncated or empty.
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
    """Returns the strands that the file `name` lists. Each has one byte per base, with 0 to 4 for A, C, G, T and N.

    A malformed record or a truncated file raises InputError, whereas in a file of reads it only gives a warning.
    """
    with open_input(name) as source:
        return [record.bases for record in _records(source, True, lambda _: None)]


def _records(source: Source, is_strict: bool, on_early_end: Callable[[str], None]) -> Iterator[Record]:
    """Yields the records of `source`. At the end, it warns if malformed records were skipped or the file is truncated.

    With `is_strict`, those two problems raise InputError instead of a warning. Input that cannot be parsed at all
    always raises InputError. If the file is truncated, `on_early_end` is called with its name. Without `is_strict`, an
    empty file other than stdin also gets a warning and that call.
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
