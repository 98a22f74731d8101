"""Parses files of words, which are strings of bits or DNA bases, and yields each word as soon as it is complete.

`read_words` detects the format: FASTA, FASTQ, lines of bases, or bit strings. Bit strings are parsed here, in the forms
that people type and that Python, numpy and spreadsheets print; bases are parsed in `kdel.io.bases`.

A word may have a label, which names the error-correcting code that it belongs to. The label is either a comment at the
end of the word's line, such as "# kdel scheme=vt n=8 k=1 unit=bit", or the title of a FASTA or FASTQ record. A
significant line is one that is neither blank nor a comment, or that holds only a label. A cell is one field of a
spreadsheet's row, in which commas or semicolons separate the fields.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, starmap

from kdel.errors import InputError
from kdel.io.bases import begins_as_bases, read_bases, read_fasta, read_fastq
from kdel.io.chunks import compression_of, peek, read_lines
from kdel.io.word import (
    LABEL_COMMENT,
    Lines,
    WordBuilder,
    looks_labelled,
    read_label,
    significant,
    unexpected_character,
)
from kdel.io.word import Word as Word
from kdel.io.word import spell as spell

_DROP_SEPARATORS = str.maketrans("", "", " \t,;_")
_PREFIX = re.compile(r"\s*0[bB]")
_BITS = r"(?:\s*0[bB])?(?P<bits>[ \t,_]*[01][01 \t,_]*)"
_PLAIN = re.compile(_BITS)
"""Matches a line of bits such as 101, 0b101, "1 0 1" or "1,0,1" (without the quotes)."""
_QUOTED = re.compile(rf"""\s*(?P<call>(?:frozen)?bitarray\()?(?P<quote>['"]){_BITS}(?P=quote)(?(call)\))\s*""")
"""Matches a line of bits in quotes, such as '101' or bitarray('101')."""
_CELLS = re.compile(r"(?P<bits>(?!.*[01][01])[01;]+|[01]+;+)")
"""Matches a spreadsheet's row with semicolons, in the two forms that are accepted.

The row has either at most one bit per cell (1;0;1), or a whole word in its first cell and only empty cells after it
(101;;). A row such as 101;011 does not match and is an error, because it could be one word or two.
"""
_EMPTY_CELL = re.compile(r"[^\s,;] *[,;] *(?P<cell>[,;])[,; ]*[^\s,;]")
"""Matches an empty cell between two filled cells, as in 1,,0 or 1;;0.

That is an error, because a bit may be missing there, and skipping the cell would shift the later bits.
"""
_FLOAT = r"[01](?:(?:\.0*)?[eE][-+]?0+|\.0*)"
"""The pattern of 0 or 1 written as a float, such as 1. or 1.000e+00."""
_LONE_FLOAT = re.compile(rf"\s*{_FLOAT}\s*")
_VALUE = rf"""(?:{_FLOAT}|(?i:true|false)_?|'[01]'|"[01]")"""
"""The pattern of one bit written as a float, a boolean or a quoted digit."""
_TOKEN = re.compile(
    rf"""
      (?P<gap>     [\s,_]+ )
    | (?P<value>   (?<![\w.]) (?: (?:np|numpy)\.\w+\( (?:{_VALUE}|[01]) \) | (?:np\.)? {_VALUE} ) (?![\w.+-]) )
    | (?P<digits>  [01]+ )
    | (?P<open>    \[ | (?:(?:np\.|numpy\.)?(?:array|matrix|tensor))? \( )
    | (?P<close>   [\])] )
    | (?P<keyword> dtype=[\w.'<>|]+ | shape=\([\d, ]*\) )
    | (?P<other>   . )
    """,
    re.VERBOSE,
)
"""Splits a printed list, tuple or array of bits into tokens. The name of the matching group is the token's kind."""
_HINTS = {
    re.compile(r"\.\.\."): "numpy left out the middle of this array, so save it with np.savetxt or tolist()",
    re.compile(
        r"^\s*[01]([.,][01]+)?[eE]\+?0*[1-9]\d*\s*$"
    ): "a spreadsheet has rounded this word, so store it as text",
}
"""Maps the pattern of a common mistake to advice for the user.

The advice is added to a parse error if the pattern is found within 40 characters of the offending character.
"""
_START_OF_WORDS = re.compile(r'[#>@]|[\s01ACGTNacgtn"]{2}|[01\s]#|\s')
"""A quick test of an input's first one or two characters, which rules out most binary data.

It matches #, >, @ or white space, a bit followed by #, and any two characters that are each a bit, a base, white space
or a double quote. `first_word_has_label` looks no further into uncompressed input that does not match.
"""


def read_words(lines: Iterable[str]) -> Iterator[Word]:
    """Parses `lines` and yields their words. Raises InputError at malformed text.

    The first significant line determines the format. If it begins with @ the input is FASTQ, and with > it is FASTA. A
    line that begins with ; is a FASTA comment and also means FASTA, unless it is a spreadsheet's row of bits. In all
    other cases, `begins_as_bases` of that first line decides whether all the lines without a label are bases or bits. A
    line with a label is read as bases or bits according to its own text.

    >>> [word.symbols for word in read_words([">read", "acgu", "RT"])]
    ['ACGTNT']
    """
    numbered = enumerate(lines, 1)
    first = next(significant(numbered), None)
    if first is None:
        return
    lead, numbered_again = first[1].lstrip(), chain([first], numbered)
    if lead[0] == "@":
        yield from read_fastq(numbered_again)
    elif lead[0] == ">" or (lead[0] == ";" and lead.strip("01;, \t")):
        # A semicolon begins a comment of FASTA, but also a spreadsheet's row of bits whose first cell is empty.
        yield from read_fasta(numbered_again)
    else:
        for has_labels, group in groupby(significant(numbered_again), lambda line: bool(LABEL_COMMENT.search(line[1]))):
            yield from _read_group(group, has_labels, lead)


def first_word_has_label(chunks: Iterable[bytes]) -> bool:
    """Returns whether the input is text whose first word has a label. `chunks` are the input's bytes, in pieces.

    The text may be compressed, or in UTF-16, and only its first significant line is examined. The result is also True
    if `looks_labelled` finds the beginning of a label in the first three lines of the raw bytes. A garbled labelled
    word is thus still taken as text, and the user gets a parse error for it.
    """
    start, chunks = peek(chunks)
    if looks_labelled(start):
        return True
    try:
        # Binary data may have no line break for a long time, so rule it out by its first bytes before reading a line.
        if not compression_of(start) and not _START_OF_WORDS.match(next(read_lines([start[:8]]), "") + "\n"):
            return False
        line = next(significant(enumerate(read_lines(chunks))), (0, ""))[1].strip()
    except InputError:
        return False
    return bool(read_label(None, line[1:]) if line.startswith((">", "@")) else LABEL_COMMENT.search(line))


def _read_group(lines: Lines, has_labels: bool, first: str) -> Iterator[Word]:
    """Parses consecutive lines that all have labels or all lack them. `first` is the input's first significant line."""
    return starmap(_read_labelled, lines) if has_labels else _read_unlabelled(lines, first)


def _read_unlabelled(lines: Lines, first: str) -> Iterator[Word]:
    """Parses `lines`, which have no labels, as bases or as bit strings, and returns an iterator over their words.

    `first` is the line of text that decides between the two. They are bases if `begins_as_bases` holds for the part of
    `first` before any #.
    """
    return read_bases(lines) if begins_as_bases(first.partition("#")[0] or "0") else read_bit_strings(lines)


def _read_labelled(number: int, line: str) -> Word:
    """Returns the one word on `line`, which ends in a label and has the line number `number`.

    The word may be bits or bases, whatever the other lines are. It is empty if the line has only the label.
    """
    found = LABEL_COMMENT.search(line)
    assert found is not None
    text = line[: found.start()].removeprefix('"').rstrip(" \t,;")
    comment = line[found.start() : found.end("fields")]
    words = list(_read_unlabelled(iter([(number, text)]), text.lstrip())) if text.strip() else []
    if len(words) > 1:
        raise InputError(f"line {number} has {len(words)} words and one label")
    return (words[0] if words else Word("", number, "unit=base" in comment))._replace(comment=comment)


def read_bit_strings(lines: Lines) -> Iterator[Word]:
    """Yields the words of 0 and 1 in `lines`.

    A word is normally one line. It may also be the contents of an innermost pair of brackets or parentheses, so that
    [[1, 0], [0, 1]] is two words. Consecutive lines with one float each form a single word, because that is how
    np.savetxt writes a vector.
    """
    reader = _BitReader()
    for is_column, group in groupby(lines, lambda line: not reader.is_open and bool(_LONE_FLOAT.fullmatch(line[1]))):
        if is_column:
            yield _read_column(group)
            continue
        for number, line in group:
            yield from reader.words(number, line)
    if reader.is_open:
        raise InputError(f"the bracket on line {reader.bits.line} is never closed")


def _read_column(lines: Lines) -> Word:
    """Returns the single word that is formed by `lines`, each of which holds one bit written as a float."""
    number, line = next(lines)
    bits = WordBuilder(number)
    bits.add(line.lstrip()[0])
    for _, line in lines:
        bits.add(line.lstrip()[0])
    return Word(bits.joined(), number)


class _BitReader:
    """Parses bit strings line by line, and keeps the state of a bracketed word from one line to the next.

    Each innermost pair of brackets is one word, however many lines it spans. Outer brackets only group words.
    """

    def __init__(self) -> None:
        self.bits = WordBuilder(0)
        self.is_open = False
        """Whether the most recent bracket was an opening bracket, so that the parser is inside a word."""
        self._has_closed = False
        """Whether any bracketed word has ended so far.

        Until then, a closing bracket outside a word is an error, and so is numpy's "dtype=" or "shape=".
        """

    def words(self, number: int, line: str) -> Iterator[Word]:
        """Parses `line`, whose line number is `number`, and yields the words that end on it."""
        if ("," in line or ";" in line) and (empty := _EMPTY_CELL.search(line)):
            raise unexpected_character(number, line, empty.start("cell"), "0 or 1", "a cell is empty")
        if not self.is_open:
            if whole := _PLAIN.fullmatch(line) or _QUOTED.fullmatch(line) or _CELLS.fullmatch(line.strip()):
                yield Word(whole["bits"].translate(_DROP_SEPARATORS), number)
                return
            if line.translate(_DROP_SEPARATORS) in ("0b", "0B"):
                raise InputError(f"line {number} has no bits after its 0b")
            self.bits = WordBuilder(number)
        yield from self._tokens(number, line)
        if self.bits.length and not self.is_open:
            yield Word(self.bits.joined(), number)

    def _tokens(self, number: int, line: str) -> Iterator[Word]:
        """Parses a line token by token, adds its bits to the current word, and yields each word that a bracket ends."""
        takes_bits = True
        start = prefix.end() if not self.is_open and (prefix := _PREFIX.match(line)) else 0
        for token in _TOKEN.finditer(line, start):
            kind, is_between_words = token.lastgroup, not self.bits.length
            if kind in ("digits", "value") and takes_bits:
                self.bits.add(token[0] if kind == "digits" else _bit(token[0]))
            elif kind == "open" and is_between_words:
                self.bits = WordBuilder(number)
                self.is_open = takes_bits = True
            elif kind == "close" and self.is_open:
                if is_between_words:
                    raise InputError(f"line {self.bits.line} has no bits between its brackets")
                yield Word(self.bits.joined(), self.bits.line)
                self.bits = WordBuilder(number)
                self.is_open = takes_bits = False
                self._has_closed = True
            elif kind in ("close", "keyword") and self._has_closed and is_between_words and not self.is_open:
                takes_bits = False
            elif kind != "gap":
                raise _unexpected_with_hint(
                    number, line, token.start(), "0 or 1" if takes_bits else "nothing after the bracket"
                )


def _bit(value: str) -> str:
    """Returns "0" or "1" for a bit that is written as a float, a boolean, a numpy scalar or a quoted digit.

    >>> [_bit(value) for value in ("1.0e+00", "np.int16(0)", "np.True_", "'0'")]
    ['1', '0', '1', '0']
    """
    inside = value.rpartition("(")[2].removeprefix("np.").lstrip("'\"")
    return "1" if inside[0] in "1tT" else "0"


def _unexpected_with_hint(number: int, line: str, at: int, expected: str) -> InputError:
    """Returns the error for the character at index `at` of `line`, with advice if a known mistake is near it."""
    nearby = line[max(0, at - 40) : at + 40]
    hint = next((hint for pattern, hint in _HINTS.items() if pattern.search(nearby)), "")
    return unexpected_character(number, line, at, expected, hint)
