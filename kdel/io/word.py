"""One word as text, and what its readers share: numbered lines, and errors that point into them.

Labels, which name the code of a word: a comment after it on its line, or the title of its FASTA record.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bitarray import bitarray
from bitarray.util import ba2base, base2ba

from kdel.bits import UNIT_BITS
from kdel.errors import InputError
from kdel.io.chunks import MAX_LINE

OWN = "own:"
"""Begins the name of a user's code in a label, so that the name cannot be taken for one of kdel's."""

LABEL_COMMENT = re.compile(r"""#\s*kdel\s+(?P<fields>\w+=.*?)["\s,;]*$""")
"""A spreadsheet may have put quotes around the line, and empty cells after it."""
_LABEL_TITLE = re.compile(r"word\d+\s+(?P<fields>n=\d+\s+k=\d+(\s+scheme=\S+)?)(\s|$)")
_ROUGH_LABEL = re.compile(rb"\A(.*\n){0,2}(.*[01ACGT][ \t,;]*#[ ,]kdel\b|>.* word\d+ n=\d+ k=\d)")
_SEARCHED_BYTES = 4096
_LABEL_FIELD = re.compile(rf"scheme=\S+|[nk]=[0-9]{{1,9}}|unit=({'|'.join(UNIT_BITS)})")


class Label(NamedTuple):
    """What a label leaves out is None."""

    scheme: str | None = None
    n: int | None = None
    k: int | None = None
    unit: str | None = None

    def comment(self) -> str:
        return "# kdel " + " ".join(f"{key}={value}" for key, value in self._asdict().items())

    def title(self, number: int) -> str:
        return f"word{number} n={self.n} k={self.k} scheme={self.scheme}"


def read_label(comment: str | None, title: str | None) -> Label | None:
    """Returns the label in a word's comment or in its record's title, or None if it has neither.

    >>> read_label("# kdel scheme=vt n=8", None), read_label(None, "word1 n=8 k=2"), read_label(None, "read 7")
    (Label(scheme='vt', n=8, k=None, unit=None), Label(scheme=None, n=8, k=2, unit='base'), None)
    """
    if (found := LABEL_COMMENT.search(comment or "") or _LABEL_TITLE.match(title or "")) is None:
        return None
    fields = {} if comment else {"unit": "base"}
    for field in found["fields"].split():
        key, _, value = field.partition("=")
        if not _LABEL_FIELD.fullmatch(field) or key in fields:
            raise InputError(
                f"a label may have scheme, n, k and unit, each at most once, but this one has {field[:40]!r}"
            )
        fields[key] = value
    n, k = (int(fields[key]) if key in fields else None for key in "nk")
    return Label(fields.get("scheme"), n, k, fields.get("unit"))


def looks_labelled(start: bytes) -> bool:
    """Returns whether an input's first bytes are text with a label in it, even if they cannot be read as words."""
    return b"\0" not in start[:_SEARCHED_BYTES] and bool(_ROUGH_LABEL.search(start[:_SEARCHED_BYTES]))


Lines = Iterator[tuple[int, str]]
"""Each with its number, from 1."""

_BLANK_OR_COMMENT = re.compile(r"\s*#(?!N/A\b|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!)|[\s,;]*$")
"""A comment, a blank line, or a spreadsheet's empty row. A spreadsheet's error is a lost value, and no comment."""


def is_blank_or_comment(line: str) -> bool:
    return bool(_BLANK_OR_COMMENT.match(line))


def significant(lines: Lines) -> Lines:
    """The lines that hold something. A byte order mark can begin any of them, where files were joined.

    A label alone is such a line: the channel has deleted its whole word.
    """
    for number, line in lines:
        if (line := line.removeprefix("\ufeff")) and (
            not is_blank_or_comment(line) or LABEL_COMMENT.match(line.lstrip())
        ):
            yield number, line


def unexpected_character(number: int, line: str, at: int, expected: str, hint: str = "") -> InputError:
    """The error for the character at an index of a line."""
    found = "a byte that is not text" if line[at] == "\ufffd" else repr(line[at])
    message = f"line {number}, column {at + 1}: expected {expected}, found {found}"
    return InputError(f"{message}; {hint}" if hint else message)


class WordBuilder:
    """A word that spans lines. It is held to the same limit as one line, however many pieces it comes in."""

    def __init__(self, line: int) -> None:
        self.line, self.length = line, 0
        self._text = bytearray()

    def add(self, piece: str) -> None:
        self.length += len(piece)
        if self.length > MAX_LINE:
            raise InputError(f"the word on line {self.line} is longer than the limit of {MAX_LINE} characters")
        self._text += piece.encode()

    def joined(self) -> str:
        return self._text.decode()


BASES = "ACGT"
_FROM_BASES = str.maketrans(BASES, "0123", "N")
_TO_BASES = str.maketrans("0123", BASES)
_FASTA_WIDTH = 80


class Word(NamedTuple):
    symbols: str
    """0 and 1, or A, C, G, T and N."""
    line: int = 0
    is_bases: bool = False
    name: str | None = None
    """The title of a FASTA or FASTQ record."""
    quality: str | None = None
    comment: str | None = None
    """The label on the word's line, from its # on."""

    def label(self) -> Label | None:
        try:
            return read_label(self.comment, self.name)
        except InputError as error:
            raise error.within(f"line {self.line}") from None

    def bits(self) -> bitarray:
        """An N is left out. That makes it a deletion, which every code is sure to repair."""
        if self.is_bases:
            return base2ba(4, self.symbols.translate(_FROM_BASES), endian="big")
        return bitarray(self.symbols, endian="big")

    def text(self) -> str:
        if self.name is None:
            return f"{self.symbols} {self.comment}\n" if self.comment else self.symbols + "\n"
        if self.quality is not None:
            return f"@{self.name}\n{self.symbols}\n+\n{self.quality}\n"
        rows = (self.symbols[at : at + _FASTA_WIDTH] + "\n" for at in range(0, len(self.symbols), _FASTA_WIDTH))
        return f">{self.name}\n" + "".join(rows)


def spell(bits: bitarray, unit: str) -> str:
    return ba2base(4, bits).translate(_TO_BASES) if unit == "base" else bits.to01()
