"""Applies a simulated channel to an input. This is the work behind `kdel channel`.

`kdel.lab.damage` chooses the edits, and this module applies them. An edit inserts, deletes or flips (substitutes)
units, which are bits, DNA bases or bytes. It is a tuple (position, kind, value). The position counts units of the
undamaged input from 0, and the value is the inserted unit, the number of deleted units, or the mask to XOR with. A log
is a file of edits that were saved in order to be applied again (replayed). An argument `unit` is the unit's name if it
is a string, and its size in bits if it is an integer.

`Link` treats an input in one of three ways: as words (strings of bits or bases, written as text), as the records of a
stream (the consecutive codewords of a file that kdel has encoded), or as one long sequence of raw bytes. `holds_words`
decides whether an input consists of words. A word may have a label, which is a comment or FASTA title that names its
code and unit. A `Spool` holds an input so that it can be read more than once, in pieces of bytes called chunks.

`as_symbols` adds Gaussian noise to bits. It gives soft symbols, which are the noisy amplitudes that a demodulator would
report.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from random import Random

from bitarray import bitarray

from kdel.bits import UNIT_BITS, from_bytes, from_int, reversed_bits, zeros
from kdel.errors import InputError
from kdel.io.chunks import DamagedCompression, Spool, read_lines
from kdel.io.word import BASES, Label, Word, looks_labelled, significant
from kdel.io.word_files import read_words
from kdel.lab.damage import DELETE, FLIP, INSERT, Damage, Edit, Replay

_MAX_SYMBOLS_SHOWN = 100
"""The length, in characters, of the longest word that `marked` shows in full."""
_MAX_EDITS_LISTED = 20
"""The most edits that `marked` lists for a longer word."""

OnEdits = Callable[[list[Edit], int, str], None]
"""A callback that gets a list of applied edits, the number of the word that they apply to, and their unit's name.

Words are numbered from 1, and an input that is not made of words counts as word 1.
"""
OnWord = Callable[[Word, list[Edit], str], None]
"""A callback that gets each word before it is damaged, the edits for that word, and the name of their unit."""
OnWarning = Callable[[str], None]


def damage_bits(bits: bitarray, edits: Iterable[Edit], unit: int, offset: int = 0) -> bitarray:
    """Returns a copy of `bits` with the sorted `edits` applied, for units of `unit` bits.

    If `bits` is a part of a longer input, `offset` is the position of its first unit in that input.
    """
    damaged, done = zeros(0), 0
    for position, kind, value in edits:
        at = max(done, (position - offset) * unit)
        damaged += bits[done:at]
        if kind == DELETE:
            done = max(done, (position - offset + value) * unit)
        elif kind == INSERT:
            damaged += from_int(value, unit)
            done = at
        else:
            damaged += bits[at : at + unit] ^ from_int(value, unit)
            done = at + unit
    damaged += bits[done:]
    return damaged


def damage_chunks(
    chunks: Iterable[bytes], edits: Iterator[Edit], unit: int, on_edits: Callable[[list[Edit]], None]
) -> Iterator[bitarray]:
    """Applies the sorted `edits` to the concatenation of `chunks`, and yields the damaged bits chunk by chunk.

    The last piece that is yielded holds the units, if any, that are inserted after the end of the input. Other edits
    beyond the end are ignored. Before each piece is yielded, `on_edits` is called with the edits made in that piece.
    """
    offset, waiting = 0, next(edits, None)
    for chunk in chunks:
        stop, due = offset + 8 * len(chunk) // unit, []
        while waiting and waiting.position < stop:
            if waiting.kind == DELETE and waiting.position + waiting.value > stop:
                # The deletion crosses the end of the chunk, so its rest is applied to the next chunk.
                due.append(waiting._replace(value=stop - waiting.position))
                waiting = Edit(stop, DELETE, waiting.value - due[-1].value)
            else:
                due.append(waiting)
                waiting = next(edits, None)
        on_edits(due)
        yield damage_bits(from_bytes(chunk), due, unit, offset)
        offset = stop
    # Of the remaining edits, only insertions at the very end of the input still apply.
    due = []
    while waiting and waiting[:2] == (offset, INSERT):
        due.append(waiting)
        waiting = next(edits, None)
    on_edits(due)
    yield damage_bits(zeros(0), due, unit, offset)


def as_bytes(pieces: Iterable[bitarray]) -> Iterator[bytes]:
    """Concatenates the bitarrays `pieces`, and yields the result as bytes. The last byte is padded with zeros."""
    held = zeros(0)
    for piece in pieces:
        held += piece
        if whole := len(held) // 8:
            yield held.tobytes()[:whole]
            held = held[8 * whole :]
    yield held.tobytes()


def damage_word(word: Word, edits: list[Edit], unit: int) -> Word:
    """Returns a copy of `word` with the sorted `edits` applied.

    Flipping an N turns it into a definite base. In a FASTQ record each quality value stays with its base, and an
    inserted base gets the lowest quality.
    """
    if not word.is_bases:
        return word._replace(symbols=damage_bits(word.bits(), edits, unit).to01())
    symbols, qualities, done = [], [], 0
    quality = word.quality or ""
    # The extra edit deletes 0 units at the end of the word. It makes the loop copy the symbols after the last edit.
    for edit in [*edits, Edit(len(word.symbols), DELETE, 0)]:
        position, kind = max(edit.position, done), edit.kind
        symbols.append(word.symbols[done:position])
        qualities.append(quality[done:position])
        if kind != DELETE:
            old = max(0, BASES.find(word.symbols[position])) if kind == FLIP else 0
            symbols.append(BASES[old ^ edit.value])
            qualities.append(quality[position : position + 1] if kind == FLIP else "!")
        done = position + edit.span
    return word._replace(symbols="".join(symbols), quality=None if word.quality is None else "".join(qualities))


def marked(word: Word, edits: list[Edit], unit: int) -> str:
    """Returns `word` as text, with the symbols that its `edits` affect in brackets.

    For example, [-01] says that the symbols 01 are deleted, [+1] that a 1 is inserted, and [1>0] that a 1 becomes a 0.

    For a word of more than 100 characters, the text lists the first 20 edits instead, such as "deleted at 5, flipped at
    70". Positions count units from 0.

    >>> marked(Word("10110011"), [Edit(1, DELETE, 2), Edit(4, INSERT, 1), Edit(7, FLIP, 1)], 1)
    '1[-01]1[+1]001[1>0]'
    """
    if len(word.symbols) > _MAX_SYMBOLS_SHOWN:
        verbs = {DELETE: "deleted", INSERT: "inserted", FLIP: "flipped"}
        listed = []
        for edit in edits[:_MAX_EDITS_LISTED]:
            length = f"{edit.value} " if edit.span > 1 else ""
            listed.append(f"{verbs[edit.kind]} {length}at {edit.position}")
        if len(edits) > _MAX_EDITS_LISTED:
            listed.append(f"and {len(edits) - _MAX_EDITS_LISTED:,} more")
        return ", ".join(listed) or "no edits"
    width = 1 if word.is_bases else unit  # characters per unit
    pieces, done = [], 0
    for edit in edits:
        start = max(done, edit.position * width)
        old = word.symbols[start : (edit.position + edit.span) * width]
        new = damage_word(Word(old, is_bases=word.is_bases), [edit._replace(position=0)], unit).symbols
        pieces += [word.symbols[done:start], f"[{old}>{new}]" if old and new else f"[-{old}]" if old else f"[+{new}]"]
        done = start + len(old)
    return "".join(pieces) + word.symbols[done:]


def _ignore(*_: object) -> None:
    """Does nothing. It is the default for optional callbacks."""


class Link:
    """A simulated channel. It applies random edits as a `Damage` describes, or the logged edits of a `Replay`.

    The same `seed` gives the same random edits. `unit` is the name of the unit that the edits affect. If it is None,
    that unit is the bit for raw bytes, the stream's unit for a record, and for a word the unit that its symbols or its
    label imply. `on_edits` is told of all edits that are applied.

    >>> [word.symbols for word in Link(Damage(at=(0, -1))).words([Word("01100"), Word("111")])]
    ['110', '1']
    """

    def __init__(
        self, damage: Damage | Replay, unit: str | None = None, seed: int | None = None, on_edits: OnEdits = _ignore
    ) -> None:
        self._damage, self._unit, self._on_edits = damage, unit, on_edits
        self._random = Random(seed)

    def words(
        self, words: Iterable[Word], on_warning: OnWarning = _ignore, on_word: OnWord = _ignore
    ) -> Iterator[Word]:
        """Damages each of the `words` separately, and yields the results.

        If the link has no unit, a word of bases is damaged in bases. A word of 0 and 1 is damaged in the unit that its
        label names, or else in bits. If the link has a unit, InputError is raised for a word whose label or symbols
        contradict it.

        `on_word` gets each undamaged word with its edits. `on_warning` is told if a word loses all its symbols and has
        no title or label, because it then becomes a blank line.
        """
        for number, word in enumerate(words, 1):
            named = (word.label() or Label()).unit
            unit = self._unit or ("base" if word.is_bases else named or "bit")
            try:
                if self._unit and named not in (None, unit):
                    raise InputError.naming(f"`unit` {unit} contradicts the word's label, which has unit={named}")
                if word.is_bases != (unit == "base"):
                    raise _wrong_unit(unit)
                length = len(word.symbols) // (8 if unit == "byte" else 1)
                edits = list(self._edits(number, length, unit))
            except InputError as error:
                raise error.within(f"line {word.line}") from None
            self._on_edits(edits, number, unit)
            on_word(word, edits, unit)
            damaged = damage_word(word, edits, UNIT_BITS[unit])
            if not damaged.symbols and damaged.name is None and not damaged.comment:
                on_warning(f"line {word.line}: nothing is left of the word, and decode skips blank lines")
            yield damaged
        self._finish()

    def records(self, records: Iterable[tuple[bitarray, str]]) -> Iterator[bytes]:
        """Damages each record of a stream separately, and yields the concatenated result as bytes.

        `records` are pairs of a record's bits and the name of its unit. `on_edits` gets positions that count from the
        start of the whole input, so that the method `raw` can replay them. This method cannot replay a log itself, and
        raises InputError for one.
        """
        return as_bytes(self._damaged_records(records))

    def raw(self, spool: Spool, size: int | None = None, lowest_first: bool = False) -> Iterator[bytes]:
        """Damages the bytes in `spool` as one long sequence, and yields the result as bytes.

        `lowest_first` models a link that sends the least significant bit of each byte first. The bits of each byte are
        then reversed before the damage, and are not reversed back. `size` is the input's length in bytes. If the edits
        depend on that length and `size` is not given, the input is read an extra time to measure it.
        """
        unit, length = self._unit or "bit", None
        if isinstance(self._damage, Replay) or self._damage.needs_length:
            size = size or sum(map(len, spool.trial_pass()))
            length = 8 * size // UNIT_BITS[unit]
        edits = self._edits(1, length, unit)
        chunks = map(reversed_bits, spool.last_pass()) if lowest_first else spool.last_pass()
        yield from as_bytes(damage_chunks(chunks, edits, UNIT_BITS[unit], lambda made: self._on_edits(made, 1, unit)))
        self._finish()

    def _damaged_records(self, records: Iterable[tuple[bitarray, str]]) -> Iterator[bitarray]:
        if isinstance(self._damage, Replay):
            raise InputError.naming("a log's positions count from the start of the input, so only `raw` can replay it")
        offset = 0
        for record, own_unit in records:
            unit = self._unit or own_unit
            length = len(record) // UNIT_BITS[unit]
            edits = list(self._edits(1, length, unit))
            self._on_edits([edit._replace(position=edit.position + offset) for edit in edits], 1, unit)
            yield damage_bits(record, edits, UNIT_BITS[unit])
            offset += length

    def _edits(self, word: int, length: int | None, unit: str) -> Iterator[Edit]:
        """Returns the edits for word number `word`, which has `length` units: newly drawn, or taken from the log."""
        if isinstance(self._damage, Damage):
            return self._damage.draw(length, UNIT_BITS[unit], self._random)
        assert length is not None, "a log is checked against the length"
        return iter(self._damage.edits(word, length, unit))

    def _finish(self) -> None:
        """Raises InputError if the log that was replayed has edits for words that the input did not have."""
        if isinstance(self._damage, Replay):
            self._damage.check_used_up()


def _wrong_unit(unit: str) -> InputError:
    """Returns the error for the unit "base" on a word of bits, or for any other unit on a word of bases."""
    if unit == "base":
        return InputError.naming("`unit` base does not fit words of 0 and 1, which lose bits or bytes")
    return InputError.naming(f"`unit` {unit} does not fit words of bases; `raw` takes them as plain bytes")


_TITLE = re.compile(r"\s*[>;@][^\x00\x02-\x08\x0e-\x1f]*")
"""Matches a line that begins with > or @ (a FASTA or FASTQ title) or with ; (a FASTA comment).

The line must have no bytes below 0x20 other than white space and 0x01, with which NCBI joins titles.
"""
_SEQUENCE = re.compile(r"[A-Z*.-]+|[a-z*.-]{20,}")
"""Matches a sequence line of FASTA, including one of a protein or of an alignment with gaps.

Besides "*", "." and "-", the line has either only capital letters or only small letters. With small letters it must be
at least 20 characters long, so that an ordinary word does not match.
"""
_MIN_BASES = 12
"""The fewest letters with which a first line counts as bases, if it has letters other than A, C, G, T and N.

Shorter lines count as ordinary text, because words such as "data" and "thanks" consist entirely of IUPAC base codes.
"""
_MIN_SYMBOLS = 8
"""The shortest word, in symbols, for which `holds_words` warns if the input stops parsing after that one word.

The warning says that the input began as words but is treated as raw bytes. A shorter word is probably a coincidence.
For example, the output of `seq` begins with the line "1".
"""


def holds_words(spool: Spool, insist: bool = False, on_warning: OnWarning = _ignore) -> bool:
    """Returns whether the input consists of words as text. If it does not, the caller treats it as raw bytes.

    With `insist`, it returns True or raises the parse error. Otherwise:

    - An input that parses gives True, with three exceptions. It gives False if it has no words, if its first line looks
      like prose (see `_is_prose`), or if all its words are empty and some line is not printable ASCII.
    - A parse error is raised if the input is clearly meant as words. That is so if it begins as FASTA, FASTQ or
      labelled words, or if it is compressed and the compressed data is damaged after at least one word.
    - Any other parse error gives False. `on_warning` is then told if the input began like words, or is damaged
      compressed data.

    The whole input is read before True is returned, whereas other data usually fails within a line or two.
    """
    words = symbols = 0
    try:
        for word in read_words(read_lines(spool.trial_pass())):
            words, symbols = words + 1, symbols + len(word.symbols)
    except InputError as error:
        if insist:
            raise
        is_compressed = isinstance(error, DamagedCompression)
        is_labelled = looks_labelled(next(filter(None, spool.trial_pass()), b""))
        if (is_compressed and words) or is_labelled or _begins_as_fasta_or_fastq(spool.trial_pass()):
            raise InputError.naming(f"{error}; `raw` takes the input as plain bytes") from None
        if is_compressed:
            on_warning(f"the input is treated as plain bytes, because {error}")
        elif (words > 1 or symbols >= _MIN_SYMBOLS) and not _is_prose(spool.trial_pass()):
            on_warning(f"the input begins as words, but is treated as plain bytes, because of {error}")
        return False
    if insist or not words:
        return insist
    if not symbols:
        # Any bytes that begin with > and have no line break parse as a FASTA title, so require printable ASCII.
        return all(line.isascii() and line.isprintable() for line in _lines(spool.trial_pass()))
    return not _is_prose(spool.trial_pass())


def _begins_as_fasta_or_fastq(chunks: Iterable[bytes]) -> bool:
    """Returns whether the input begins with a FASTA or FASTQ title that is followed by a sequence line.

    A title alone is not enough, because quoted mail, batch files and binary data can also begin with > or @. As an
    exception, a title is enough if the line after it cannot be read at all, as in damaged compressed data.
    """
    has_title = False
    try:
        for line in _lines(chunks):
            if not _TITLE.fullmatch(line):
                return has_title and bool(_SEQUENCE.fullmatch(line) or _is_mostly_bases(line))
            has_title = True
    except InputError:
        return has_title
    return False


def _is_prose(chunks: Iterable[bytes]) -> bool:
    """Returns whether the first line, although it parses as bases, is more likely to be ordinary text.

    Blank lines and comments do not count as the first line, and spaces, tabs and case are ignored. The result is False
    if the line has anything but letters, or only A, C, G, T and N. Otherwise it is True if the line has fewer than
    `_MIN_BASES` letters, or if `_is_mostly_bases` is false for it.
    """
    letters = next(_lines(chunks)).upper().replace(" ", "").replace("\t", "")
    if not letters.isalpha() or not letters.strip("ACGTN"):
        return False
    return len(letters) < _MIN_BASES or not _is_mostly_bases(letters)


def _is_mostly_bases(line: str) -> bool:
    """Returns whether at least three quarters of the characters of `line` are A, C, G, T, U or N, in either case."""
    return 4 * sum(map(line.upper().count, "ACGTUN")) >= 3 * len(line)


def _lines(chunks: Iterable[bytes]) -> Iterator[str]:
    """Yields the input's lines, stripped. Blank lines are skipped, and so are comments that are not labels."""
    return (line.strip() for _, line in significant(enumerate(read_lines(chunks))))


_BYTE_SCALE = 32
"""The factor by which an amplitude is multiplied in the one-byte formats: +1 becomes 32 in i8, and 128 + 32 in u8."""


def as_symbols(chunks: Iterable[bytes], kind: str, snr: float | None, seed: int | None) -> Iterator[bytes]:
    """Turns each bit of `chunks` into a noisy amplitude, and yields the amplitudes as bytes.

    The bits of a byte are taken from the most significant on. A 1 becomes +1 and a 0 becomes -1, and white Gaussian
    noise is added.

    `snr` is the signal-to-noise ratio in dB, so the noise has the variance 10^(-snr / 10); None means no noise. `kind`
    is the format of each bit's amplitude: "f32" for little-endian floats, "i8" for signed bytes, or "u8" for unsigned
    bytes centred on 128. The byte formats are scaled by `_BYTE_SCALE`, rounded and clipped.
    """
    import numpy as np

    rng, deviation = np.random.default_rng(seed), 0 if snr is None else 10 ** (-snr / 20)
    for chunk in chunks:
        signal = 2 * np.unpackbits(np.frombuffer(chunk, np.uint8)).astype(np.float32) - 1
        noisy = signal + np.float32(deviation) * rng.standard_normal(len(signal), np.float32)
        if kind == "f32":
            yield noisy.astype("<f4").tobytes()
        elif kind == "i8":
            yield np.rint(_BYTE_SCALE * noisy).clip(-127, 127).astype(np.int8).tobytes()
        else:
            yield np.rint(128 + _BYTE_SCALE * noisy).clip(0, 255).astype(np.uint8).tobytes()
