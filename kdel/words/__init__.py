"""Words as text: bit strings, lines of bases, FASTA and FASTQ. Each word is read as it arrives."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, starmap

from kdel.errors import InputError
from kdel.words.bases import begins_as_bases, read_bases, read_fasta, read_fastq
from kdel.words.bit_strings import read_bit_strings
from kdel.words.labels import COMMENT, mentions_label, read_label
from kdel.words.text import packer_of, peek, read_lines
from kdel.words.word import BASES, Lines, Word, significant, spell

__all__ = ["BASES", "Word", "has_label", "read_words", "spell"]

_BEGINNING = re.compile(r'[#>@]|[\s01ACGTNacgtn"]{2}|[01\s]#|\s')


def read_words(lines: Iterable[str]) -> Iterator[Word]:
    """The first line that is neither blank nor a comment decides how the others are read.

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
    elif lead[0] in ">;":
        yield from read_fasta(numbered_again)
    else:
        for has_labels, lines_alike in groupby(significant(numbered_again), lambda line: bool(COMMENT.search(line[1]))):
            yield from _read_alike(lines_alike, has_labels, lead)


def has_label(chunks: Iterable[bytes]) -> bool:
    """Returns whether the input is text that begins with labelled words. It reads no further than the first word."""
    start, chunks = peek(chunks)
    if mentions_label(start):
        return True
    try:
        # Other data may go on for long without a line break, so it is ruled out by its first bytes.
        if not packer_of(start) and not _BEGINNING.match(next(read_lines([start[:8]]), "") + "\n"):
            return False
        line = next(significant(enumerate(read_lines(chunks))), (0, ""))[1].strip()
    except InputError:
        return False
    return bool(read_label(None, line[1:]) if line.startswith((">", "@")) else COMMENT.search(line))


def _read_alike(lines: Lines, has_labels: bool, first: str) -> Iterator[Word]:
    return starmap(_labelled, lines) if has_labels else _unlabelled(lines, first)


def _unlabelled(lines: Lines, first: str) -> Iterator[Word]:
    return read_bases(lines) if begins_as_bases(first.partition("#")[0] or "0") else read_bit_strings(lines)


def _labelled(number: int, line: str) -> Word:
    """A line with a label holds one word, of bits or of bases, whatever the other lines hold."""
    found = COMMENT.search(line)
    assert found is not None
    text, comment = line[: found.start()].removeprefix('"').rstrip(" \t,;"), line[found.start() : found.end("fields")]
    words = list(_unlabelled(iter([(number, text)]), text.lstrip())) if text.strip() else []
    if len(words) > 1:
        raise InputError(f"line {number} has {len(words)} words and one label")
    return (words[0] if words else Word("", number, "unit=base" in comment))._replace(comment=comment)
