"""Tells words as text from any other input."""

import re
from collections.abc import Callable, Iterable, Iterator

from kdel.errors import InputError
from kdel.system.chunks import Spool
from kdel.words import read_words
from kdel.words.labels import mentions_label
from kdel.words.text import DamagedCompression, read_lines
from kdel.words.word import significant

_NAME = re.compile(r"\s*[>;@][^\x00\x02-\x08\x0e-\x1f]*")
"""The title line of a FASTA or FASTQ record. NCBI joins names with \\x01."""
_SEQUENCE = re.compile(r"[A-Z*.-]+|[a-z*.-]{20,}")
"""Also of a protein or an alignment, which are FASTA all the same."""
_FEWEST_BASES = 12
"""Short English, such as "data" and "thanks", can be all IUPAC letters."""
_FEWEST_SYMBOLS = 8
"""A single word that is shorter says nothing about the rest: `seq` begins with a line of 1."""


def holds_words(spool: Spool, insist: bool = False, on_warning: Callable[[str], None] = lambda _: None) -> bool:
    """Whether the input is words as text. With `insist`, what speaks against that is raised.

    So it is for what begins as FASTA, FASTQ or labelled words, and for compressed words that are cut short: nobody
    means those as bytes.
    Only the whole input can tell, but anything that is not such text shows it within a line or two.
    """
    words = symbols = 0
    try:
        for word in read_words(read_lines(spool.trial_pass())):
            words, symbols = words + 1, symbols + len(word.symbols)
    except InputError as error:
        if insist:
            raise
        is_compressed = isinstance(error, DamagedCompression)
        is_labelled = mentions_label(next(filter(None, spool.trial_pass()), b""))
        if (is_compressed and words) or is_labelled or _begins_as_records(spool.trial_pass()):
            raise InputError.naming(f"{error}; `raw` takes the input as plain bytes") from None
        if is_compressed:
            on_warning(f"the input is damaged as plain bytes, because {error}")
        elif (words > 1 or symbols >= _FEWEST_SYMBOLS) and not _is_prose(spool.trial_pass()):
            on_warning(f"the input begins as words, but is damaged as plain bytes, because of {error}")
        return False
    if insist or not words:
        return insist
    if not symbols:
        # Any bytes that begin with > and hold no line break are a FASTA name.
        return all(line.isascii() and line.isprintable() for line in _lines(spool.trial_pass()))
    return not _is_prose(spool.trial_pass())


def _begins_as_records(chunks: Iterable[bytes]) -> bool:
    """A name, and then a sequence. Quoted mail, a batch file and binary data can begin with > or @ too."""
    has_name = False
    try:
        for line in _lines(chunks):
            if not _NAME.fullmatch(line):
                return has_name and bool(_SEQUENCE.fullmatch(line) or _is_mostly_bases(line))
            has_name = True
    except InputError:
        return has_name
    return False


def _is_prose(chunks: Iterable[bytes]) -> bool:
    """Whether the letters of an input whose first line reads as a word are bases only by chance."""
    letters = next(_lines(chunks)).upper().replace(" ", "").replace("\t", "")
    if not letters.isalpha() or not letters.strip("ACGTN"):
        return False
    return len(letters) < _FEWEST_BASES or not _is_mostly_bases(letters)


def _is_mostly_bases(line: str) -> bool:
    return 4 * sum(map(line.upper().count, "ACGTUN")) >= 3 * len(line)


def _lines(chunks: Iterable[bytes]) -> Iterator[str]:
    return (line.strip() for _, line in significant(enumerate(read_lines(chunks))))
