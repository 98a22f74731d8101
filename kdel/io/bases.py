"""Reads DNA sequences from text: one on each line, FASTA or FASTQ. Codewords and sequencing reads both come this way.

The readers return upper-case letters, with U as T and every ambiguous base as N. They pass the error of each bad
record to `on_error`, which raises it by default. If `on_error` returns, they go on with the next record.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NoReturn

from kdel.errors import InputError
from kdel.io.word import Lines, Word, WordBuilder, is_blank_or_comment, unexpected_character

_AMBIGUOUS = "NRYSWKMBDHV"
"""IUPAC's codes for a base that is one of several."""
_LETTERS = "ACGTU" + _AMBIGUOUS + "acgtu" + _AMBIGUOUS.lower() + "."
"""Older Illumina files have a dot where the sequencer called no base."""
_NORMALISED = 2 * ("ACGTT" + "N" * len(_AMBIGUOUS)) + "N"
_SPACES = " \t\xa0"
_STRIPPED = "\ufeff" + _SPACES
"""A byte order mark can begin any line, where files were concatenated."""
_NORMALISE = str.maketrans(_LETTERS, _NORMALISED, _SPACES)
_NOT_A_BASE = re.compile(f"[^{_LETTERS}{_SPACES}]")
_PRINTED_BITS = re.compile(r"(array|tensor)\(|np\.|numpy\.|true|nan,|n/a|\.", re.IGNORECASE)
"""These begin a printed row of bits, although their first character could be a base."""

OnError = Callable[[InputError], None]


class CutRecord(InputError):
    """The input ends inside a FASTQ record."""


def _raise(error: InputError) -> NoReturn:
    raise error


def begins_as_bases(line: str) -> bool:
    """Returns whether a file with this first line should be read as bases, and not as bits."""
    return not _PRINTED_BITS.match(line) and (line[0] in "ACGTNacgtn" or not _NOT_A_BASE.search(line))


def parse_bases(number: int, line: str) -> str:
    """Returns the bases on line `number`, or raises an InputError that points at the first other character."""
    if not line.encode("ascii", "replace").translate(None, b"ACGTN"):
        return line
    if found := _NOT_A_BASE.search(line):
        raise unexpected_character(number, line, found.start(), "A, C, G, T or N, or another IUPAC letter")
    return line.translate(_NORMALISE)


def read_bases(lines: Lines) -> Iterator[Word]:
    """Yields one word for each line."""
    return (Word(parse_bases(number, line), number, True) for number, line in lines)


def read_fasta(lines: Lines, on_error: OnError = _raise) -> Iterator[Word]:
    """Yields the FASTA records. A record with a bad line is left out whole, since its later bases would be shifted."""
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
    """Yields the FASTQ records, whose bases and qualities may be wrapped over several lines.

    After a bad record the reader looks for the next line that begins with @. That can be a line of qualities, so no
    further error is reported until a record has been read.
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
    """Reads the rest of the record whose title is on line `first`, and returns the record or what is wrong with it.

    Qualities can begin with @ or +, so only their number says where they end. If the record breaks off at the title of
    the next one, that line is added to `pushed_back`.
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
        error_class = CutRecord
    qualities = quality.length if quality else 0
    return error_class(f"the FASTQ record on line {first} is incomplete: {bases.length} bases, {qualities} qualities")
