"""Words as text, their labels, and the helpers that all parsers of words share.

A word is a string of bits or DNA bases: a message, a codeword or a received word. A label names the code of a codeword,
so that it can be decoded without the user naming the code again. It can give the scheme (the family of codes), the
message length n in bits, the number k of deletions that are corrected, and the unit that the channel deletes (a bit, a
base or a byte). A label has one of two forms:

- A comment at the end of the word's line, such as "# kdel scheme=vt n=8 k=1 unit=bit".
- The title (the > or @ line) of a FASTA or FASTQ record, such as "word1 n=8 k=2 scheme=ladder". A title names no unit,
  because the unit of such a record is always a base.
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
"""The prefix of a user-defined code's name in a label. It keeps the name distinct from kdel's built-in schemes."""

LABEL_COMMENT = re.compile(r"""#\s*kdel\s+(?P<fields>\w+=.*?)["\s,;]*$""")
"""Matches a label that is a comment at the end of a line. The group "fields" is its list of key=value pairs.

The match includes any closing quote and empty cells that a spreadsheet has added after the label.
"""
_LABEL_TITLE = re.compile(r"word\d+\s+(?P<fields>n=\d+\s+k=\d+(\s+scheme=\S+)?)(\s|$)")
_ROUGH_LABEL = re.compile(rb"\A(.*\n){0,2}(.*[01ACGT][ \t,;]*#[ ,]kdel\b|>.* word\d+ n=\d+ k=\d)")
"""Matches raw bytes that have the beginning of a label in one of their first three lines.

That is either "# kdel" or "#,kdel" after a bit or a base, or a FASTA title that has text such as " word1 n=8 k=2".
"""
_SEARCHED_BYTES = 4096
"""How many bytes at the start of an input `looks_labelled` examines."""
_LABEL_FIELD = re.compile(rf"scheme=\S+|[nk]=[0-9]{{1,9}}|unit=({'|'.join(UNIT_BITS)})")


class Label(NamedTuple):
    """The parameters of a codeword's code. A field is None if the label omits it.

    `n` is the length of the message in bits, `k` is the number of deletions that the code corrects, and `unit` is what
    the channel deletes: a bit, a base or a byte.
    """

    scheme: str | None = None
    n: int | None = None
    k: int | None = None
    unit: str | None = None

    def comment(self) -> str:
        """Returns the label as a comment, such as "# kdel scheme=vt n=8 k=1 unit=bit". No field may be None."""
        return "# kdel " + " ".join(f"{key}={value}" for key, value in self._asdict().items())

    def title(self, number: int) -> str:
        """Returns the label as the FASTA title, without the ">", of the codeword with this `number`.

        For `number` 3, an example is "word3 n=8 k=2 scheme=ladder".
        """
        return f"word{number} n={self.n} k={self.k} scheme={self.scheme}"


def read_label(comment: str | None, title: str | None) -> Label | None:
    """Parses the label in a word's `comment` or in its record's `title`. Returns None if neither has a label.

    A title has a label only if it begins like "word1 n=8 k=2", optionally followed by "scheme=" and a name. Such a
    label implies the unit "base". Raises InputError if a field is unknown, malformed or repeated.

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
    """Returns whether `start`, the first bytes of an input, looks like text with a label in its first three lines.

    It searches the raw bytes for `_ROUGH_LABEL`, so it also recognises labelled text that is too garbled to parse. Only
    the first `_SEARCHED_BYTES` bytes are examined, and the result is False if they include a zero byte. Labels in
    compressed or UTF-16 text are not found here, but `word_files.first_word_has_label` finds them.
    """
    return b"\0" not in start[:_SEARCHED_BYTES] and bool(_ROUGH_LABEL.search(start[:_SEARCHED_BYTES]))


Lines = Iterator[tuple[int, str]]
"""An iterator of (line number, text) pairs. Line numbers start at 1."""

_BLANK_OR_COMMENT = re.compile(r"\s*#(?!N/A\b|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!)|[\s,;]*$")
"""Matches a line that begins with # (a comment), a blank line, or a spreadsheet's empty row such as ",,,".

A spreadsheet error such as #N/A does not count as a comment, because it stands where a value was lost.
"""


def is_blank_or_comment(line: str) -> bool:
    return bool(_BLANK_OR_COMMENT.match(line))


def significant(lines: Lines) -> Lines:
    """Yields the lines that are neither blank nor comments, without any leading byte order mark.

    A line with only a label is kept, because it stands for a codeword that the channel deleted entirely. In
    concatenated files, any line can begin with a byte order mark.
    """
    for number, line in lines:
        if (line := line.removeprefix("\ufeff")) and (
            not is_blank_or_comment(line) or LABEL_COMMENT.match(line.lstrip())
        ):
            yield number, line


def unexpected_character(number: int, line: str, at: int, expected: str, hint: str = "") -> InputError:
    """Returns the error for the character at index `at` of `line`, whose line number is `number`.

    `expected` describes what would have been valid there, and `hint` is optional advice for the user.
    """
    found = "a byte that is not text" if line[at] == "\ufffd" else repr(line[at])
    message = f"line {number}, column {at + 1}: expected {expected}, found {found}"
    return InputError(f"{message}; {hint}" if hint else message)


def word_too_long(line: int) -> InputError:
    """Returns the error for a word that starts on line number `line`, and has more than `MAX_LINE` characters."""
    return InputError(f"the word on line {line} is longer than the limit of {MAX_LINE} characters")


class WordBuilder:
    """Collects the pieces of a word that starts on line number `line` and may span several lines.

    `add` raises InputError if the word grows beyond `MAX_LINE` characters, which is also the limit for a single line.
    """

    def __init__(self, line: int) -> None:
        self.line, self.length = line, 0
        self._text = bytearray()

    def add(self, piece: str) -> None:
        self.length += len(piece)
        if self.length > MAX_LINE:
            raise word_too_long(self.line)
        self._text += piece.encode()

    def joined(self) -> str:
        return self._text.decode()


BASES = "ACGT"
_FROM_BASES = str.maketrans(BASES, "0123", "N")
_TO_BASES = str.maketrans("0123", BASES)
_FASTA_WIDTH = 80


class Word(NamedTuple):
    """A word of bits or bases, with the details of the text that it was read from or will be written as."""

    symbols: str
    """The word itself: a string of 0 and 1, or of A, C, G, T and N."""
    line: int = 0
    """The number of the input line on which the word starts, or 0 if it was not read from an input."""
    is_bases: bool = False
    name: str | None = None
    """The title of the word's FASTA or FASTQ record, without its > or @, or None if the word is a plain line."""
    quality: str | None = None
    """The quality string of a FASTQ record, with one character per base."""
    comment: str | None = None
    """The label at the end of the word's line, starting with its "#", or None if the line has no label."""

    def label(self) -> Label | None:
        """Returns the word's parsed label, or None if it has none. Raises InputError if the label is malformed."""
        try:
            return read_label(self.comment, self.name)
        except InputError as error:
            raise error.within(f"line {self.line}") from None

    def bits(self) -> bitarray:
        """Returns the word as bits, where the bases A, C, G and T become 00, 01, 10 and 11.

        An unknown base (N) is dropped. That turns it into a deletion, which every deletion code corrects, whereas a
        wrong guess would be a substitution.
        """
        if self.is_bases:
            return base2ba(4, self.symbols.translate(_FROM_BASES), endian="big")
        return bitarray(self.symbols, endian="big")

    def text(self) -> str:
        """Returns the word as text that ends in a newline.

        A word without a `name` is one line, with its `comment` if it has one. A word with a `name` is a FASTQ record if
        it has a `quality`, and otherwise a FASTA record.
        """
        if self.name is None:
            return f"{self.symbols} {self.comment}\n" if self.comment else self.symbols + "\n"
        if self.quality is not None:
            return f"@{self.name}\n{self.symbols}\n+\n{self.quality}\n"
        rows = (self.symbols[at : at + _FASTA_WIDTH] + "\n" for at in range(0, len(self.symbols), _FASTA_WIDTH))
        return f">{self.name}\n" + "".join(rows)


def spell(bits: bitarray, unit: str) -> str:
    """Returns `bits` as text: as A, C, G and T if `unit` is "base", and otherwise as 0 and 1."""
    return ba2base(4, bits).translate(_TO_BASES) if unit == "base" else bits.to01()
