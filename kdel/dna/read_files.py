"""Parses files of DNA strands or sequencing reads: FASTQ, FASTA, SAM, BAM, one sequence per line, or an order form.

A strand is a sequence of bases (A, C, G and T), and a read is a noisy copy of one from a sequencing machine, such as
Illumina's. N stands for an unknown base. Bases are returned as the numbers 0 to 4 for A, C, G, T and N, one per byte.
In paired-end sequencing, a molecule gives two reads, called mates, which have the same name and different mate numbers.
The reverse complement of a sequence is the sequence reversed, with A and T exchanged, and C and G exchanged.

A record is one read or strand in any of these formats:

- FASTA is text in which a record is a title line that begins with >, followed by the bases.
- FASTQ is similar, but a title begins with @, and a record also has a quality character for each base.
- SAM is text with a line of tab-separated fields for each record, among them a number called FLAG whose bits describe
  the read. It was made for alignments, which are reads that have been located in a reference sequence.
- BAM is the binary form of SAM. It is compressed with BGZF, which is a series of gzip blocks.
- An order form is a table of strands for a manufacturer of DNA, as a spreadsheet exports it, with a column titled
  "sequence".

`records_in` detects the format and any compression from the content. A sequencing run has millions of records, and a
few malformed ones must not prevent decoding, so they are skipped and counted.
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
from kdel.io.bases import TruncatedFastqRecord, parse_bases, read_fasta, read_fastq
from kdel.io.chunks import DamagedCompression, decompress_chunks, peek, read_lines

READ_FILES = re.compile(
    r"(?!\._).*\.(fastq|fq|fasta|fa|fna|sam|bam)(\.(gz|bgz|bz2|xz|zst))?", re.IGNORECASE | re.DOTALL
)
"""Matches the names of the files that are taken as input when the user names a folder, such as reads.fastq.gz. It
excludes names that begin with "._", because macOS stores the attributes of other files under such names."""

_FROM_BAM = str.maketrans("0123456789abcdef", "NACNGNNNTNNNNNNN")
"""Translates BAM's 4-bit code for a base, written as a hexadecimal digit, to a letter. The codes 1, 2, 4 and 8 are A,
C, G and T. The others do not name a single base, and become N."""
_COLUMN = "sequence"
"""The title of the column that holds the bases in an order form."""
_MATE_SUFFIXES = {f"/{number}" for number in "1234"}
"""The endings "/1" to "/4" of a read name, which give the mate number."""
_MATE_COMMENTS = {f"{number}:{is_filtered}:" for number in "1234" for is_filtered in "NY"}
"""The prefixes, such as "1:N:", of the comment that Illumina's software writes after a read name. The digit is the mate
number."""
_SRA_MATE = re.compile(r"[DES]RR\d+\.\d+\.[1-4]")
"""Matches a read name from the Sequence Read Archive (SRA), a public database of reads, if the name ends in the mate
number. An example is SRR1.7.2, which is mate 2."""
_DETECTION_LINES = 20
"""The number of lines at the start of a text that are examined to detect its format, and to find the line with the
column titles if it is an order form."""
_TAR_MAGIC_AT = 257
"""The byte offset of the magic string "ustar" in a tar archive."""
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
"""The empty block that ends a BGZF file, as defined in section 4.1.2 of the SAM specification."""
_IS_PAIRED, _IS_REVERSED, _IS_NOT_PRIMARY = 0x1, 0x10, 0x900
"""Three bit masks for the FLAG field of a SAM or BAM record.

_IS_PAIRED marks a read that is one of a pair, and _IS_REVERSED a read that is stored as its reverse complement.
_IS_NOT_PRIMARY has two bits, "secondary" and "supplementary". Either marks an extra record for a read that already has
a main record.
"""
_MATE_SHIFT = 6
"""The shift that extracts the mate number from the FLAG field of a SAM or BAM record. (FLAG >> 6) & 3 is 1 for the
first read of a pair, and 2 for the second."""


class Record(NamedTuple):
    """One read or strand from a file."""

    name: str
    """The read's name, which the two mates of a pair share. A read with an empty name has no mate."""
    bases: bytes
    mate: int = 0
    """The mate number, such as 1 for read 1 and 2 for read 2, or 0 if the file does not state it."""

    @classmethod
    def from_title(cls, title: str, bases: bytes) -> "Record":
        """Returns the record for a FASTQ or FASTA entry, with the name and mate number parsed from its `title` line.

        The mate number is recognised in three forms: a name that ends in "/2", a name such as "SRR1.7.2" from the
        Sequence Read Archive, and Illumina's comment, such as "2:N:0:ACGT", after the name. In the first two forms it
        is removed from the name. If the title has none of them, the mate number is 0.

        >>> [Record.from_title(title, b"")[::2] for title in ("a/2", "a 1:N:0:ACGT", "SRR1.7.3 7", "a\\tRG:Z:1")]
        [('a', 2), ('a', 1), ('SRR1.7', 3), ('a', 0)]
        """
        parts = title.split(None, 2) or [""]
        name = parts[0]
        if name[-2:] in _MATE_SUFFIXES or (name[1:3] == "RR" and _SRA_MATE.fullmatch(name)):
            return cls(name[:-2], bases, int(name[-1]))
        return cls(name, bases, int(parts[1][0]) if len(parts) > 1 and parts[1][:4] in _MATE_COMMENTS else 0)


@dataclass
class Skipped:
    """A log of the problems in one input: the malformed records that were skipped, and any truncation."""

    count: int = 0
    """The number of malformed records."""
    first: str = ""
    """A description of the first malformed record, or an empty string if there is none."""
    early_end: str = ""
    """The reason why the input could not be read to its end, or an empty string if it could."""

    def add(self, description: str) -> None:
        """Counts a malformed record, and keeps its `description` if it is the first."""
        self.count += 1
        self.first = self.first or description

    def add_error(self, error: InputError) -> None:
        """Logs an error from the FASTA or FASTQ parser, as either a truncated input or a malformed record."""
        if isinstance(error, TruncatedFastqRecord):
            self.early_end = str(error)
        else:
            self.add(str(error))


def bases_of(text: str) -> bytes | None:
    """Returns the bases in `text` as numbers, or None if the text is not a sequence of bases.

    Case, spaces, tabs and line breaks are ignored. U, which RNA has in place of T, becomes T. A dot becomes N, and so
    do the standard letters for an uncertain base, such as R for "A or G".
    """
    try:
        return numbers(parse_bases(0, text.replace("\r", "").replace("\n", "")))
    except InputError:
        return None


def records_in(chunks: Iterable[bytes], skipped: Skipped) -> Iterator[Record]:
    """Yields the records of one input, given as `chunks` of bytes, and logs its problems in `skipped`.

    A truncated input gives the records before the cut. Raises InputError for a tar archive, for two binary formats of
    reads that are not supported (CRAM and SRA), and for an order form that is not valid CSV. It also raises InputError
    if the input is malformed or truncated and has no valid record at all. An empty input yields nothing.
    """
    is_empty = True
    try:
        start, data = peek(decompress_chunks(_checking_bgzf_end(chunks, skipped)))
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
    """Yields the `chunks` unchanged, and then logs a truncation in `skipped` if they are BGZF without its final block.

    BGZF, the compression of BAM, is a series of gzip blocks. A file that was cut between two blocks is still valid
    gzip, so only the missing end-of-file block reveals the cut.
    """
    start = end = b""
    for chunk in chunks:
        start += chunk[: 16 - len(start)]
        end = (end + chunk[-len(_BGZF_END) :])[-len(_BGZF_END) :]
        yield chunk
    if start[:4] == _BGZF_END[:4] and start[12:] == _BGZF_END[12:16] and end != _BGZF_END:
        skipped.early_end = "the block that marks the end of a BGZF file is missing"


def _from_text(lines: Iterator[str], skipped: Skipped) -> Iterator[Record]:
    """Detects the format of a text from its first lines, and returns an iterator over its records."""
    first = [line.removeprefix("\ufeff") for line in islice(lines, _DETECTION_LINES)]
    numbered = enumerate(chain(first, lines), 1)
    first_line = next((line.strip() for line in first if line.strip(" \t,;") and not line.lstrip().startswith("#")), "")
    if re.match(r"@(HD|SQ|RG|PG|CO)\t", first_line) or first_line.count("\t") >= 10:
        return _primary_reads(_from_sam(numbered, skipped))
    if first_line.startswith(("@", ">", ";")):
        entries = (read_fastq if first_line[0] == "@" else read_fasta)(numbered, skipped.add_error)
        return (Record.from_title(entry.name or "", numbers(entry.symbols)) for entry in entries if entry.symbols)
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
    """Splits one line of an order form into its cells, by the rules of CSV."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"the order form cannot be read: {error}") from None


def _from_lines(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[Record]:
    """Yields a record with an empty name for each of the `lines`, which are pairs of a line number and a text of bases.

    Spaces, tabs, commas, semicolons and double quotes are first stripped from both ends of a line. It is ignored if it
    is then empty or begins with #. Any other line that is not a sequence of bases is logged in `skipped`.
    """
    for number, line in lines:
        if (line := line.strip('\ufeff \t\xa0,;"')) and not line.startswith("#"):
            if bases := bases_of(line):
                yield Record("", bases)
            else:
                skipped.add(f"line {number} is not a sequence of bases")


def _from_sam(lines: Iterable[tuple[int, str]], skipped: Skipped) -> Iterator[tuple[int, Record]]:
    """Yields (FLAG field, record) for each record of a SAM file, given as pairs of a line number and a line.

    Blank lines and the file's header lines, which begin with @, are ignored. Malformed lines are logged in `skipped`.
    The input is also logged as truncated if its last record has too few fields, an invalid FLAG, or a string of
    qualities that differs in length from its bases.
    """
    is_record, number = True, 0
    for number, line in lines:
        if line.strip() and not line.startswith("@"):
            fields = line.split("\t", 11)
            is_record = len(fields) > 10 and fields[1].isascii() and fields[1].isdecimal() and len(fields[1]) < 6
            is_record = is_record and (fields[10] == "*" or len(fields[10]) == len(fields[9]))
            if is_record and (bases := bases_of(fields[9].strip("*").replace("=", "N"))) is not None:
                yield int(fields[1]), Record(fields[0], bases)
            else:
                skipped.add(f"line {number} is not a valid SAM record")
    if not is_record:
        skipped.early_end = f"the record on line {number} is incomplete"


def _from_bam(chunks: Iterator[bytes], skipped: Skipped) -> Iterator[Record]:
    """Returns an iterator over the records in `chunks` of decompressed BAM data, filtered by `_primary_reads`.

    A BAM record can be found only from the length of the record before it. So parsing stops at the first damaged or
    incomplete record, and sets `skipped.early_end`.
    """
    buffer, at = b"", 0

    def take(size: int) -> bytes:
        """Consumes and returns the next `size` bytes, or fewer if the data ends.

        Raises struct.error if `size` is negative or above 2^28, which is taken as a sign of damage.
        """
        nonlocal buffer, at
        if not 0 <= size <= 1 << 28:
            raise struct.error
        while len(buffer) - at < size and (chunk := next(chunks, None)) is not None:
            buffer, at = buffer[at:] + chunk, 0
        at += size
        return buffer[at - size : at]

    def take_int() -> int:
        return int(struct.unpack("<i", take(4))[0])

    def flags_and_records() -> Iterator[tuple[int, Record]]:
        try:
            # Skip the magic string, the header text, and the name and the length of each reference sequence.
            take(4)
            take(take_int())
            for _ in range(take_int()):
                take(take_int() + 4)
            while size := take(4):
                record = take(struct.unpack("<i", size)[0])
                name_size, operations, flags, length = struct.unpack_from("<8xB3xHHI", record)
                [packed] = struct.unpack_from(f"{(length + 1) // 2}s", record, 32 + name_size + 4 * operations)
                bases = numbers(packed.hex()[:length].translate(_FROM_BAM))
                yield flags, Record(record[32 : 31 + name_size].decode("latin-1"), bases)
        except struct.error:
            skipped.early_end = "the BAM data is damaged or cut short"

    return _primary_reads(flags_and_records())


def _primary_reads(records: Iterable[tuple[int, Record]]) -> Iterator[Record]:
    """Takes pairs (FLAG field, record) from a SAM or BAM file, and yields each read as the sequencer delivered it.

    Extra records for a read that already has a main record (see _IS_NOT_PRIMARY) are dropped, and so are records
    without bases. A read that was stored as its reverse complement is turned back. The mate number is taken from the
    FLAG. A read that the FLAG does not mark as paired gets an empty name, so that no other read is taken for its mate.
    """
    for flags, (name, bases, _) in records:
        if bases and not flags & _IS_NOT_PRIMARY:
            original = reverse_complement(bases) if flags & _IS_REVERSED else bases
            yield Record(name if flags & _IS_PAIRED else "", original, flags >> _MATE_SHIFT & 3)
