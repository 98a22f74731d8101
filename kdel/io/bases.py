"""Parses DNA sequences (codewords or sequencing reads) from text: one sequence per line, FASTA or FASTQ.

The readers take `lines`, an iterator of (line number, text) pairs, and yield each sequence as a `Word`. A record is one
entry of a FASTA or FASTQ file, and its title is its first line, which begins with > or @. Sequences are normalised to
upper case, with T for U and N for every ambiguous base.

The FASTA and FASTQ readers call `on_error` with an InputError for a malformed record. By default it raises that error.
If it returns instead, they continue with the next record.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NoReturn

from kdel.errors import InputError
from kdel.io.chunks import MAX_LINE
from kdel.io.word import Lines, Word, WordBuilder, is_blank_or_comment, unexpected_character, word_too_long

_AMBIGUOUS = "NRYSWKMBDHV"
"""The IUPAC codes for an ambiguous base."""
_LETTERS = "ACGTU" + _AMBIGUOUS + "acgtu" + _AMBIGUOUS.lower() + "."
"""Every character that is accepted as a base. Older Illumina files have a dot where no base was called."""
_NORMALISED = 2 * ("ACGTT" + "N" * len(_AMBIGUOUS)) + "N"
"""The normalised base (A, C, G, T or N) for each character of `_LETTERS`, in the same order."""
_SPACES = " \t\xa0"
_STRIPPED = "\ufeff" + _SPACES
"""The characters to strip from both ends of a line: space, tab, no-break space and the byte order mark.

A byte order mark can begin any line, and not only the first, if several files were concatenated.
"""
_NORMALISE = str.maketrans(_LETTERS, _NORMALISED, _SPACES)
_NOT_A_BASE = re.compile(f"[^{_LETTERS}{_SPACES}]")
_PRINTED_BITS = re.compile(r"(array|tensor)\(|np\.|numpy\.|true|nan,|n/a|\.", re.IGNORECASE)
"""Matches beginnings of a line that could be mistaken for bases, but suggest numbers from Python or a spreadsheet.

For example, "array(", "True" and "nan," begin with the letters of the bases A, T and N. An input that begins in this
way is parsed as bits.
"""

OnError = Callable[[InputError], None]


class TruncatedFastqRecord(InputError):
    """The input ends inside a FASTQ record."""


def _raise(error: InputError) -> NoReturn:
    raise error


def begins_as_bases(line: str) -> bool:
    """Returns whether an input whose first line is `line` should be parsed as bases rather than as bits.

    The result is False if the beginning of the line matches `_PRINTED_BITS`, as in "array([1, 0])". Otherwise it is
    True if the line begins with A, C, G, T or N in either case, or has only characters of `_LETTERS` and `_SPACES`.
    `line` must not be empty.
    """
    return not _PRINTED_BITS.match(line) and (line[0] in "ACGTNacgtn" or not _NOT_A_BASE.search(line))


def parse_bases(number: int, line: str) -> str:
    """Returns the normalised bases of `line`, without spaces.

    Raises InputError at the first character that is neither in `_LETTERS` nor a space, a tab or a no-break space. The
    message gives the column, and `number` as the line number.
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
    and would then look like a second malformed record. So no further error is reported until a valid record has been
    read.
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
            is_skipping = False
            yield result
        elif not is_skipping:
            is_skipping = True
            on_error(result)


def _fastq_record(first: int, title: str, lines: Lines, pushed_back: list[tuple[int, str]]) -> Word | InputError:
    """Reads the rest of the record whose `title` is on line number `first`, and returns it as a word.

    If the record is malformed, it returns an InputError instead, which is a TruncatedFastqRecord if the input ended.

    A quality line can begin with @ or +, so the record ends when it has as many qualities as bases. A line that begins
    with @ is taken for the next record's title if it comes before the + line, or if it is too long to be the missing
    qualities. That line is appended to `pushed_back` for the caller to read again, and this record is malformed.
    """
    bases, quality, has_plus, error_class = "", "", False, InputError
    for number, line in lines:
        text = line.strip(_STRIPPED)
        if text[:1] == "@" and (not has_plus or len(quality) + len(text) > len(bases)):
            pushed_back.append((number, line))
            break
        if has_plus:
            quality += text
        elif text[:1] == "+":
            has_plus = True
        else:
            try:
                bases += parse_bases(number, line)
            except InputError as error:
                return error
            if len(bases) > MAX_LINE:
                return word_too_long(first)
            continue
        if len(quality) == len(bases):
            return Word(bases, first, True, title, quality)
        if len(quality) > len(bases):
            break
    else:
        error_class = TruncatedFastqRecord
    return error_class(f"the FASTQ record on line {first} is incomplete: {len(bases)} bases, {len(quality)} qualities")
