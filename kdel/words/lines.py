"""What the readers of words share: numbered lines, words that span them, and errors that point into them."""

import re
from collections.abc import Iterator

from kdel.errors import InputError
from kdel.text import MAX_LINE

Lines = Iterator[tuple[int, str]]
"""Each with its number, from 1."""

_NOTHING = re.compile(r"\s*#(?!N/A\b|NAME\?|(?:DIV/0|NULL|NUM|REF|VALUE)!)|[\s,;]*$")
"""A comment, a blank line, or a spreadsheet's empty row. A spreadsheet's error is a lost value, and no comment."""


def significant(lines: Lines) -> Lines:
    """The lines that hold something. A byte order mark can begin any of them, where files were joined."""
    for number, line in lines:
        if (line := line.removeprefix("\ufeff")) and not _NOTHING.match(line):
            yield number, line


def stray(number: int, line: str, at: int, expected: str, hint: str = "") -> InputError:
    """The error for the character at an index of a line."""
    found = "a byte that is not text" if line[at] == "\ufffd" else repr(line[at])
    message = f"line {number}, column {at + 1}: expected {expected}, found {found}"
    return InputError(f"{message}; {hint}" if hint else message)


class Pieces:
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
