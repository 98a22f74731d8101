"""Parses DNA sequences from text: one sequence per line, FASTA or FASTQ. It serves both codewords and sequencing reads.

Sequences are normalised to upper case, with T for U and N for every ambiguous base. The FASTA and FASTQ readers pass
the error of each malformed record to `on_error`, which raises it by default. If `on_error` returns, they continue with
the next record.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NoReturn

from kdel.errors import InputError
from kdel.io.word import Lines, Word, WordBuilder, is_blank_or_comment, unexpected_character

_AMBIGUOUS = "NRYSWKMBDHV"
"""The IUPAC codes for an ambiguous base."""
_LETTERS = "ACGTU" + _AMBIGUOUS + "acgtu" + _AMBIGUOUS.lower() + "."
"""Every character that is accepted as a base. Older Illumina files have a dot where no base was called."""
_NORMALISED = 2 * ("ACGTT" + "N" * len(_AMBIGUOUS)) + "N"
"""The normalised base (A, C, G, T or N) for each character of `_LETTERS`, in the same order."""
_SPACES = " \t\xa0"
_STRIPPED = "\ufeff" + _SPACES
"""The characters to strip from both ends of a line. In concatenated files, any line can have a byte order mark."""
_NORMALISE = str.maketrans(_LETTERS, _NORMALISED, _SPACES)
_NOT_A_BASE = re.compile(f"[^{_LETTERS}{_SPACES}]")
_PRINTED_BITS = re.compile(r"(array|tensor)\(|np\.|numpy\.|true|nan,|n/a|\.", re.IGNORECASE)
"""Matches the start of a row of bits as Python or a spreadsheet prints it, where the first character is also a base."""

OnError = Callable[[InputError], None]


class TruncatedFastqRecord(InputError):
    """The input ends inside a FASTQ record."""


def _raise(error: InputError) -> NoReturn:
    raise error


def begins_as_bases(line: str) -> bool:
    """Returns whether an input whose first line is `line` should be parsed as bases rather than as bits."""
    return not _PRINTED_BITS.match(line) and (line[0] in "ACGTNacgtn" or not _NOT_A_BASE.search(line))


def parse_bases(number: int, line: str) -> str:
    """Returns the normalised bases of `line`, without spaces.

    At the first character that is not a base, it raises an InputError that gives the line's `number` and the column.
    """
    if not line.encode("ascii", "replace").translate(None, b"ACGTN"):
        return line
    if found := _NOT_A_BASE.search(line):
        raise unexpected_character(number, line, found.start(), "A, C, G, T or N, or another IUPAC letter")
    return line.translate(_NORMALISE)


def read_bases(lines: Lines) -> Iterator[Word]:
    """Yields one word of bases for each line."""
    return (Word(parse_bases(number, line), number, True) for number, line in lines)


def read_fasta(lines: Lines, on_error: OnError = _raise) -> Iterator[Word]:
    """Yields a word for each FASTA record.

    A record with a malformed line is skipped entirely, because dropping only that line would shift the later bases.
    """
    title, bases, is_skipping = None, WordBuilder(0), False
    for number, line in chain(lines, [(0, ">")]):
        text = line.strip(_STRIPPED)
        if text.startswith(">"):
            if title is not None and not is_skipping:
                yield Word(bases.joined(), bases.line, True, title)
            title, bases, is_skipping = text[1:].strip(), WordBuilder(number), False
        elif not (is_skipping or text.startswith(";") or is_blank_or_comment(text)):
            try:
                if title is None:
                    raise InputError(f"line {number}: expected a FASTA name, which begins with >")
                bases.add(parse_bases(number, line.removeprefix("\ufeff")))
            except InputError as error:
                is_skipping = True
                on_error(error)


def read_fastq(lines: Lines, on_error: OnError = _raise) -> Iterator[Word]:
    """Yields a word for each FASTQ record. Bases and qualities may be wrapped over several lines.

    After a malformed record, parsing resumes at the next line that begins with @. A quality line can begin with @ too,
    so no further error is reported until a valid record has been read.
    """
    pushed_back, is_skipping = list[tuple[int, str]](), False
    while numbered := pushed_back.pop() if pushed_back else next(lines, None):
        number, text = numbered[0], numbered[1].strip(_STRIPPED)
        if text.startswith("@"):
            result = _fastq_record(number, text[1:], lines, pushed_back)
        elif is_blank_or_comment(text):
            continue
        else:
            result = InputError(f"line {number}: expected a FASTQ name, which begins with @")
        if isinstance(result, Word):
            yield result
        elif not is_skipping:
            on_error(result)
        is_skipping = not isinstance(result, Word)


def _fastq_record(first: int, title: str, lines: Lines, pushed_back: list[tuple[int, str]]) -> Word | InputError:
    """Reads the rest of the record whose title is on line `first`. Returns the word, or an error if it is malformed.

    A quality line can begin with @ or +, so the record ends when it has as many qualities as bases. If the next
    record's title comes before that, its line is appended to `pushed_back` for the caller to read again.
    """
    bases, quality, error_class = WordBuilder(first), None, InputError
    for number, line in lines:
        text = line.strip(_STRIPPED)
        if text.startswith("@") and (quality is None or quality.length + len(text) > bases.length):
            pushed_back.append((number, line))
            break
        if quality is not None:
            quality.add(text)
        elif text.startswith("+"):
            quality = WordBuilder(first)
        else:
            try:
                bases.add(parse_bases(number, line))
            except InputError as error:
                return error
        if quality is not None and quality.length >= bases.length:
            if quality.length == bases.length:
                return Word(bases.joined(), first, True, title, quality.joined())
            break
    else:
        error_class = TruncatedFastqRecord
    qualities = quality.length if quality else 0
    return error_class(f"the FASTQ record on line {first} is incomplete: {bases.length} bases, {qualities} qualities")
