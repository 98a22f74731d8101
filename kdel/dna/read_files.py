"""Strands and reads from files: FASTQ, FASTA, SAM, BAM, plain lines, or an order form as a spreadsheet saves it.

A run of a sequencer has millions of records, and a few bad ones must not cost the file. So they are skipped and
counted.
"""

import csv
import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from kdel.dna.chemistry import numbers, reverse_complement
from kdel.errors import InputError
from kdel.io.bases import CutRecord, parse_bases, read_fasta, read_fastq
from kdel.io.chunks import DamagedCompression, peek, read_lines, unzipped

READ_FILES = re.compile(
    r"(?!\._).*\.(fastq|fq|fasta|fa|fna|sam|bam)(\.(gz|bgz|bz2|xz|zst))?", re.IGNORECASE | re.DOTALL
)
"""The names of the files that are taken from a folder. macOS keeps a file's attributes under its name after ._"""

_FROM_BAM = str.maketrans("0123456789abcdef", "NACNGNNNTNNNNNNN")
_COLUMN = "sequence"
_MATE_SUFFIXES = {f"/{number}" for number in "1234"}
_MATE_COMMENTS = {f"{number}:{is_filtered}:" for number in "1234" for is_filtered in "NY"}
_ARCHIVED_MATE = re.compile(r"[DES]RR\d+\.\d+\.[1-4]")
_TITLE_ROWS = 20
_TAR_MAGIC_AT = 257
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
"""The empty block that ends a BGZF file, by section 4.1.2 of the SAM specification."""
_IS_TURNED, _IS_NOT_PRIMARY, _IS_PAIRED, _MATE_SHIFT = 0x10, 0x900, 0x1, 6
"""Flags of a record of SAM or BAM."""


class Record(NamedTuple):
    name: str
    """Two mates have the same name. A read without one has no mate."""
    bases: bytes
    mate: int = 0
    """The number of the read within its pair, or 0 if the file does not say."""

    @classmethod
    def titled(cls, title: str, bases: bytes) -> "Record":
        """Takes the mate's number from a title, as Illumina's programs, samtools and the SRA's tools write it.

        >>> [Record.titled(title, b"")[::2] for title in ("a/2", "a 1:N:0:ACGT", "SRR1.7.3 7", "a\\tRG:Z:1")]
        [('a', 2), ('a', 1), ('SRR1.7', 3), ('a', 0)]
        """
        name, comment, *_ = *title.split(None, 2), "", ""
        if name[-2:] in _MATE_SUFFIXES or (name[1:3] == "RR" and _ARCHIVED_MATE.fullmatch(name)):
            return cls(name[:-2], bases, int(name[-1]))
        return cls(name, bases, int(comment[0]) if comment[:4] in _MATE_COMMENTS else 0)


@dataclass
class Skipped:
    """What an input held that was no record."""

    count: int = 0
    first: str = ""
    early_end: str = ""
    """Why the input could not be read to its end, if it could not."""

    def add(self, place: str) -> None:
        self.count, self.first = self.count + 1, self.first or place

    def add_error(self, error: InputError) -> None:
        if isinstance(error, CutRecord):
            self.early_end = str(error)
        else:
            self.add(str(error))


def bases_of(text: str) -> bytes | None:
    """Returns the bases in a text as numbers, or None if the text holds anything but bases."""
    try:
        return numbers(parse_bases(0, text.replace("\r", "").replace("\n", "")))
    except InputError:
        return None


def records_in(chunks: Iterable[bytes], skipped: Skipped) -> Iterator[Record]:
    """Raises InputError if the input has no record but bad ones. Compressed data that is cut short gives the
    records before the cut."""
    is_empty = True
    try:
        start, data = peek(unzipped(_checking_bgzf_end(chunks, skipped)))
        if start.startswith(b"CRAM"):
            raise InputError("this is CRAM; convert it with samtools fastq")
        if start.startswith(b"NCBI.sra"):
            raise InputError("this is an SRA archive; convert it with fasterq-dump")
        if start.startswith(b"ustar", _TAR_MAGIC_AT):
            raise InputError("this is a tar archive; unpack it first")
        for record in _from_bam(data, skipped) if start.startswith(b"BAM\1") else _from_text(read_lines(data), skipped):
            is_empty = False
            yield record
    except DamagedCompression as error:
        skipped.early_end = str(error)
    if is_empty and skipped.early_end and skipped.count < 2:
        raise InputError(skipped.early_end)
    if is_empty and skipped.count:
        raise InputError(f"expected FASTQ, FASTA, SAM, BAM, lines of bases or an order form; {skipped.first}")


def _checking_bgzf_end(chunks: Iterable[bytes], skipped: Skipped) -> Iterator[bytes]:
    """Yields the chunks. BAM is gzip in blocks (BGZF), and a cut between blocks shows only by the missing last one."""
    start = end = b""
    for chunk in chunks:
        start, end = start + chunk[: 16 - len(start)], (end + chunk[-len(_BGZF_END) :])[-len(_BGZF_END) :]
        yield chunk
    if start[:4] == _BGZF_END[:4] and start[12:] == _BGZF_END[12:16] and end != _BGZF_END:
        skipped.early_end = "the block that marks the end of a BGZF file is missing"


def _from_text(lines: Iterator[str], skipped: Skipped) -> Iterator[Record]:
    """The first few lines say what the text is."""
    first = [line.removeprefix("\ufeff") for line in islice(lines, _TITLE_ROWS)]
    numbered = enumerate(chain(first, lines), 1)
    lead = next((line.strip() for line in first if line.strip(" \t,;") and not line.lstrip().startswith("#")), "")
    if re.match(r"@(HD|SQ|RG|PG|CO)\t", lead) or lead.count("\t") >= 10:
        return _as_read(_from_sam(numbered, skipped))
    if lead.startswith(("@", ">", ";")):
        words = (read_fastq if lead[0] == "@" else read_fasta)(numbered, skipped.add_error)
        return (Record.titled(word.name or "", numbers(word.symbols)) for word in words if word.symbols)
    for number, line in enumerate(first, 1):
        if _COLUMN in line.lower():
            delimiter = max(",;\t", key=line.count)
            titles = [title.strip().lower() for title in _cells(line, delimiter)]
            if _COLUMN in titles:
                column = titles.index(_COLUMN)
                rows = ((at, _cells(each, delimiter)) for at, each in islice(numbered, number, None))
                return _from_lines(((at, row[column]) for at, row in rows if column < len(row)), skipped)
    return _from_lines(numbered, skipped)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"the order form cannot be read: {error}") from None


def _from_lines(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[Record]:
    for number, line in lines:
        if (line := line.strip('\ufeff \t\xa0,;"')) and not line.startswith("#"):
            if bases := bases_of(line):
                yield Record("", bases)
            else:
                skipped.add(f"line {number} is not bases")


def _from_sam(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[tuple[int, Record]]:
    is_record, number = True, 0
    for number, line in lines:
        if line.strip() and not line.startswith("@"):
            fields = line.split("\t", 11)
            is_record = len(fields) > 10 and fields[1].isascii() and fields[1].isdecimal() and len(fields[1]) < 6
            is_record = is_record and (fields[10] == "*" or len(fields[10]) == len(fields[9]))
            if is_record and (bases := bases_of(fields[9].strip("*").replace("=", "N"))) is not None:
                yield int(fields[1]), Record(fields[0], bases)
            else:
                skipped.add(f"line {number} is no record of SAM")
    if not is_record:
        skipped.early_end = f"the record on line {number} is incomplete"


def _from_bam(chunks: Iterator[bytes], skipped: Skipped) -> Iterator[Record]:
    """The records of unzipped BAM. Nothing marks where one begins, so a damaged one ends the input."""
    held, at = b"", 0

    def take(size: int) -> bytes:
        nonlocal held, at
        if not 0 <= size <= 1 << 28:
            raise struct.error
        while len(held) - at < size and (chunk := next(chunks, None)) is not None:
            held, at = held[at:] + chunk, 0
        at += size
        return held[at - size : at]

    def number() -> int:
        return int(struct.unpack("<i", take(4))[0])

    def flagged() -> Iterator[tuple[int, Record]]:
        try:
            take(4)
            take(number())
            for _ in range(number()):
                take(number() + 4)
            while size := take(4):
                record = take(struct.unpack("<i", size)[0])
                name_size, operations, flags, length = struct.unpack_from("<8xB3xHHI", record)
                [packed] = struct.unpack_from(f"{(length + 1) // 2}s", record, 32 + name_size + 4 * operations)
                bases = numbers(packed.hex()[:length].translate(_FROM_BAM))
                yield flags, Record(record[32 : 31 + name_size].decode("latin-1"), bases)
        except struct.error:
            skipped.early_end = "the BAM data is damaged or cut short"

    return _as_read(flagged())


def _as_read(records: Iterable[tuple[int, Record]]) -> Iterator[Record]:
    """The primary records of SAM or BAM, in the direction in which they were read. Only mates keep their names."""
    for flags, (name, bases, _) in records:
        if bases and not flags & _IS_NOT_PRIMARY:
            as_read = reverse_complement(bases) if flags & _IS_TURNED else bases
            yield Record(name * (flags & _IS_PAIRED), as_read, flags >> _MATE_SHIFT & 3)
