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

from kdel.errors import InputError
from kdel.pool.chemistry import UNKNOWN, reverse_complement
from kdel.words.text import DamagedCompression, peek, read_lines, unzipped

READ_FILES = re.compile(
    r"(?!\._).*\.(fastq|fq|fasta|fa|fna|sam|bam)(\.(gz|bgz|bz2|xz|zst))?", re.IGNORECASE | re.DOTALL
)
"""The names of the files that are taken from a folder. macOS keeps a file's attributes under its name after ._"""

_NO_BASE = 255
_CODES = dict(zip(b"ACGTUacgtu", [0, 1, 2, 3, 3] * 2, strict=True)) | dict.fromkeys(b"NRYSWKMBDHVnryswkmbdhv.", UNKNOWN)
_NUMBERS = bytes(_CODES.get(byte, _NO_BASE) for byte in range(256))
_FROM_BAM = bytes.maketrans(b"0123456789abcdef", b"NACNGNNNTNNNNNNN")
_COLUMN = "sequence"
_MATE_SUFFIXES = {f"/{number}" for number in "1234"}
_MATE_COMMENTS = {f"{number}:{is_filtered}:" for number in "1234" for is_filtered in "NY"}
_ARCHIVED_MATE = re.compile(r"[DES]RR\d+\.\d+\.[1-4]")
_TITLE_ROWS = 20
_TAR_MAGIC_AT = 257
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


def bases_of(text: str) -> bytes | None:
    """The numbers of some letters, with any of IUPAC's as unknown. None if they are no bases."""
    bases = text.encode("ascii", "replace").translate(_NUMBERS, b" \t\r\n")
    return None if _NO_BASE in bases else bases


def records_in(chunks: Iterable[bytes], skipped: Skipped) -> Iterator[Record]:
    """Raises InputError if the input has no record but bad ones. Compressed data that is cut short gives the
    records before the cut."""
    is_empty = True
    try:
        start, data = peek(unzipped(chunks))
        if start.startswith(b"CRAM"):
            raise InputError("this is CRAM; convert it with samtools fastq")
        if start.startswith(b"ustar", _TAR_MAGIC_AT):
            raise InputError("this is a tar archive; unpack it first")
        for record in _from_bam(data, skipped) if start.startswith(b"BAM\1") else _from_text(read_lines(data), skipped):
            is_empty = False
            yield record
    except DamagedCompression as error:
        skipped.early_end = str(error)
    if is_empty and skipped.early_end:
        raise InputError(skipped.early_end)
    if is_empty and skipped.count:
        raise InputError(f"expected FASTQ, FASTA, SAM, BAM, lines of bases or an order form; {skipped.first}")


def _from_text(lines: Iterator[str], skipped: Skipped) -> Iterator[Record]:
    """The first few lines say what the text is."""
    first = [line.removeprefix("\ufeff") for line in islice(lines, _TITLE_ROWS)]
    numbered = enumerate(chain(first, lines), 1)
    lead = next((line.strip() for line in first if line.strip(" \t,;") and not line.lstrip().startswith("#")), "")
    if re.match(r"@(HD|SQ|RG|PG|CO)\t", lead) or lead.count("\t") >= 10:
        return _as_read(_from_sam(numbered, skipped))
    if lead.startswith("@"):
        return _from_fastq(numbered, skipped)
    if lead.startswith((">", ";")):
        return _from_fasta(numbered, skipped)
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


def _from_fasta(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[Record]:
    name, pieces = "", list[bytes]()
    for number, line in chain(lines, [(0, ">")]):
        line = line.strip("\ufeff \t\xa0")
        if line.startswith(">"):
            if pieces:
                yield Record.titled(name, b"".join(pieces))
            name, pieces = line[1:], []
        elif bases := bases_of(line):
            pieces.append(bases)
        elif line and not line.startswith((";", "#")):
            skipped.add(f"line {number} is not bases")


def _from_fastq(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[Record]:
    """A quality can begin with @, so a line that does is a name only if it cannot be the rest of the qualities.

    The qualities of a bad record may still pass for a name. No bases follow it, so it is not counted again.
    """
    name, bases, first, lacking = None, b"", 0, -1  # `lacking` counts qualities, once the bases have ended
    for number, line in lines:
        line = line.strip("\ufeff \t")
        if name is not None and len(line) == lacking:
            yield Record.titled(name, bases)
            name, lacking = None, -1
        elif line.startswith("@") and not (0 < len(line) < lacking and _is_wrapped(line, bases)):
            if name is not None and bases:
                skipped.add(f"the record on line {first} is incomplete")
            name, bases, first, lacking = line[1:], b"", number, -1
        elif name is None or not line:
            continue
        elif lacking < 0 and line.startswith("+"):
            lacking = len(bases)
        elif lacking < 0 and (more := bases_of(line)):
            bases += more
        elif len(line) < lacking:
            lacking -= len(line)
        else:
            skipped.add(f"the record on line {first} is damaged")
            name, lacking = None, -1
    if name is not None and bases:
        skipped.early_end = f"the record on line {first} is incomplete"


def _is_wrapped(line: str, bases: bytes) -> bool:
    """Whether a line could be one of several that hold the qualities of these bases."""
    return len(line) in (60, 70, 80) and len(bases) > len(line) and " " not in line


def _from_sam(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[tuple[int, Record]]:
    for number, line in lines:
        if line.strip() and not line.startswith("@"):
            fields = line.split("\t", 10)
            is_record = len(fields) > 10 and fields[1].isascii() and fields[1].isdecimal() and len(fields[1]) < 6
            if is_record and (bases := bases_of(fields[9].strip("*").replace("=", "N"))) is not None:
                yield int(fields[1]), Record(fields[0], bases)
            else:
                skipped.add(f"line {number} is no record of SAM")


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
                bases = packed.hex().encode()[:length].translate(_FROM_BAM).translate(_NUMBERS)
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
