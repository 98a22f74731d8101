"""Words as text: bit strings, lines of bases, FASTA and FASTQ."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from bitarray import bitarray
from bitarray.util import ba2base, base2ba

from kdel.errors import InputError
from kdel.text import MAX_LINE

BASES = "ACGT"
_FROM_BASES = str.maketrans(BASES, "0123", "N")
_TO_BASES = str.maketrans("0123", BASES)
_SEPARATORS = str.maketrans("", "", " \t,_")
_NOT_A_BIT = re.compile(r"[^01 \t,_]")
_NOT_A_BASE = re.compile(r"[^ACGTNacgtn \t]")
_PREFIX = re.compile(r"\s*0[bB]")
_OPENING = re.compile(r"\s*(array\()?\[[\[ ]*")
_CLOSING = re.compile(r"\][\], ]*(?![\], ])(dtype=[\w.]+)?\)?\s*$")
_DECIMAL_POINT = re.compile(r"(?<=\b[01])\.0?(?=[\s,]|$)")
_FASTA_WIDTH = 80

Lines = Iterator[tuple[int, str]]


class Word(NamedTuple):
    symbols: str
    """0 and 1, or A, C, G, T and N."""
    line: int = 0
    is_bases: bool = False
    name: str | None = None
    """Of a FASTA or FASTQ record."""
    quality: str | None = None

    def bits(self) -> bitarray:
        """An N is left out. That makes it a deletion, which every code is sure to repair."""
        if self.is_bases:
            return base2ba(4, self.symbols.translate(_FROM_BASES), endian="big")
        return bitarray(self.symbols, endian="big")

    def text(self) -> str:
        if self.name is None:
            return self.symbols + "\n"
        if self.quality is not None:
            return f"@{self.name}\n{self.symbols}\n+\n{self.quality}\n"
        rows = (self.symbols[at : at + _FASTA_WIDTH] + "\n" for at in range(0, len(self.symbols), _FASTA_WIDTH))
        return f">{self.name}\n" + "".join(rows)


def spell(bits: bitarray, unit: str) -> str:
    return ba2base(4, bits).translate(_TO_BASES) if unit == "base" else bits.to01()


def read_words(lines: Iterable[str]) -> Iterator[Word]:
    """The first line that is neither blank nor a comment decides how the others are read."""
    numbered = enumerate(lines, 1)
    first = next(_significant(numbered), None)
    if first is None:
        return
    lead, numbered_again = first[1].lstrip(), chain([first], numbered)
    if lead[0] == "@":
        yield from _fastq(numbered_again)
    elif lead[0] in ">;":
        yield from _fasta(_significant(numbered_again))
    elif lead[0].upper() in BASES + "N" and not _OPENING.match(lead):
        yield from (Word(_bases(number, line), number, True) for number, line in _significant(numbered_again))
    else:
        yield from _bit_strings(_significant(numbered_again))


def _significant(lines: Lines) -> Lines:
    """A byte order mark can begin any line, where files were joined."""
    cleaned = ((number, line.removeprefix("\ufeff")) for number, line in lines)
    return ((number, line) for number, line in cleaned if line.lstrip()[:1] not in ("", "#"))


def _bit_strings(lines: Lines) -> Iterator[Word]:
    for number, line in lines:
        if opening := _OPENING.match(line):
            yield Word(_bracketed(number, line, opening.end(), lines), number)
        elif bits := _bits(number, line, prefix.end() if (prefix := _PREFIX.match(line)) else 0):
            yield Word(bits, number)
        elif prefix:
            raise InputError(f"line {number} has no bits after its 0b")


def _bracketed(first: int, line: str, start: int, lines: Lines) -> str:
    """numpy wraps a long array, so the word goes on until its closing bracket."""
    number, bits = first, _Pieces(first)
    while True:
        closing = _CLOSING.match(line, line.find("]", start)) if "]" in line[start:] else None
        inside = line[: closing.start()] if closing else line
        bits.add(_bits(number, _DECIMAL_POINT.sub(lambda point: " " * len(point[0]), inside), start))
        if closing:
            break
        (number, line), start = next(lines, (0, "")), 0
        if not number:
            raise InputError(f"the [ on line {first} is never closed")
    if not bits.length:
        raise InputError(f"line {first} has no bits between its brackets")
    return bits.joined()


def _bits(number: int, line: str, start: int) -> str:
    _refuse(_NOT_A_BIT.search(line, start), number, "0 or 1")
    return line[start:].translate(_SEPARATORS)


def _bases(number: int, line: str) -> str:
    _refuse(_NOT_A_BASE.search(line), number, "A, C, G, T or N")
    return line.translate(_SEPARATORS).upper()


def _refuse(stray: re.Match[str] | None, number: int, expected: str) -> None:
    if stray:
        found = "a byte that is not text" if stray[0] == "\ufffd" else repr(stray[0])
        raise InputError(f"line {number}, column {stray.start() + 1}: expected {expected}, found {found}")


def _fasta(lines: Lines) -> Iterator[Word]:
    name, bases = None, _Pieces(0)
    for number, line in chain(lines, [(0, ">")]):
        lead = line.lstrip()
        if lead[0] == ">":
            if name is not None:
                yield Word(bases.joined(), bases.line, True, name)
            name, bases = lead[1:].strip(), _Pieces(number)
        elif lead[0] != ";":
            if name is None:
                raise InputError(f"line {number}: expected a FASTA name, which begins with >")
            bases.add(_bases(number, line))


def _fastq(lines: Lines) -> Iterator[Word]:
    """Qualities can begin with @, + or #, so only their number says where they end."""
    for first, header in _significant(lines):
        if not header.lstrip().startswith("@"):
            raise InputError(f"line {first}: expected a FASTQ name, which begins with @")
        bases, quality, complete = _Pieces(first), _Pieces(first), False
        for number, line in lines:
            if complete := line.lstrip().startswith("+"):
                break
            bases.add(_bases(number, line))
        while quality.length < bases.length and (following := next(lines, None)):
            quality.add(following[1].strip())
        if not complete or quality.length != bases.length:
            raise InputError(
                f"the FASTQ record on line {first} is incomplete: {bases.length} bases, {quality.length} qualities"
            )
        yield Word(bases.joined(), first, True, header.strip()[1:], quality.joined())


class _Pieces:
    """A word that spans lines. It is held to the same limit as one line."""

    def __init__(self, line: int) -> None:
        self.line, self.length = line, 0
        self._pieces: list[str] = []

    def add(self, piece: str) -> None:
        self._pieces.append(piece)
        self.length += len(piece)
        if self.length > MAX_LINE:
            raise InputError(f"the word on line {self.line} is longer than the limit of {MAX_LINE} characters")

    def joined(self) -> str:
        return "".join(self._pieces)
