"""Strands and reads from text: FASTA, FASTQ, plain lines, or an order form as a spreadsheet saves it."""

import csv
from collections.abc import Iterator
from itertools import chain

from kdel.errors import InputError
from kdel.pool.chemistry import numbers
from kdel.words import read_words

_COLUMN = "sequence"


def bases_in(lines: Iterator[str]) -> Iterator[bytes]:
    first = next(lines, "")
    for word in read_words(_cells(first, lines) if _is_heading(first) else chain([first], lines)):
        if not word.is_bases:
            raise InputError(f"line {word.line}: expected bases, not bits")
        yield numbers(word.symbols)


def _is_heading(line: str) -> bool:
    return _COLUMN in line.lower() and not line.lstrip().startswith((">", "@", "#", ";"))


def _cells(heading: str, lines: Iterator[str]) -> Iterator[str]:
    """One for each line, so that an error still names the right one."""
    try:
        rows = csv.reader(chain([heading], lines), delimiter=max(",;\t", key=heading.count), skipinitialspace=True)
        titles = [title.strip().lower() for title in next(rows)]
        if _COLUMN not in titles:
            raise InputError(f"line 1: an order form needs a column that is named {_COLUMN}")
        column = titles.index(_COLUMN)
        yield ""
        yield from (row[column] if column < len(row) else "" for row in rows)
    except csv.Error as error:
        raise InputError(f"the order form cannot be read: {error}") from None
