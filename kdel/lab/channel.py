"""Sends a whole input through a channel: as words, as records, or as one long word.

Applies edits to bits, to a pipe of them, and to words as text.

Tells words as text from any other input.

Bits as a demodulator would give them after white noise: one soft symbol for each, positive for a 1.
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
_MAX_EDITS_LISTED = 20

OnEdits = Callable[[list[Edit], int, str], None]
"""Is told of edits as they are made, with the number of their word, from 1, and the unit that they count."""
OnWord = Callable[[Word, list[Edit], str], None]
"""Is told of each undamaged word, with its edits and their unit."""
OnWarning = Callable[[str], None]


def damage_bits(bits: bitarray, edits: Iterable[Edit], unit: int, offset: int = 0) -> bitarray:
    """`bits` begin at unit `offset` of what the edits' positions count."""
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
    """One long word, a chunk at a time. `note` is told of the edits that the input was long enough for."""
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
    """The last byte is filled up with zeros."""
    held = zeros(0)
    for piece in pieces:
        held += piece
        if whole := len(held) // 8:
            yield held.tobytes()[:whole]
            held = held[8 * whole :]
    yield held.tobytes()


def damage_word(word: Word, edits: list[Edit], unit: int) -> Word:
    """A flipped N becomes a base. In FASTQ the qualities follow their bases, and a new base gets the lowest."""
    if not word.is_bases:
        return word._replace(symbols=damage_bits(word.bits(), edits, unit).to01())
    symbols, qualities, done = [], [], 0
    quality = word.quality or ""
    # The added deletion of no units at the end makes the loop copy the rest of the word.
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
    """Returns the word with its edits marked, or for a long word the positions of the first few, from 0.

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
    """For a caller that does not want to be told."""


class Link:
    """Makes edits: drawn for a `Damage`, the same for the same seed, or taken out of a `Replay`.

    A unit of None is that of each word or record, and bits for raw bytes.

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
        """Each word is damaged on its own, in the unit that its label names."""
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
        """Each record, given as its bits and its unit, is damaged on its own, and all are joined.

        The edits are told as those of one long word, so that `raw` can replay them.
        """
        return as_bytes(self._damaged_records(records))

    def raw(self, spool: Spool, size: int | None = None, lowest_first: bool = False) -> Iterator[bytes]:
        """Damages the bytes as one long word, and gives its bits in the order in which they were sent.

        The bytes are read twice only if the edits need a `size` that is not given.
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
        if isinstance(self._damage, Damage):
            return self._damage.draw(length, UNIT_BITS[unit], self._random)
        assert length is not None, "a log is checked against the length"
        return iter(self._damage.edits(word, length, unit))

    def _finish(self) -> None:
        if isinstance(self._damage, Replay):
            self._damage.check_used_up()


def _wrong_unit(unit: str) -> InputError:
    if unit == "base":
        return InputError.naming("`unit` base does not fit words of 0 and 1, which lose bits or bytes")
    return InputError.naming(f"`unit` {unit} does not fit words of bases; `raw` takes them as plain bytes")


_TITLE = re.compile(r"\s*[>;@][^\x00\x02-\x08\x0e-\x1f]*")
"""The title line of a FASTA or FASTQ record. NCBI joins names with \\x01."""
_SEQUENCE = re.compile(r"[A-Z*.-]+|[a-z*.-]{20,}")
"""Also of a protein or an alignment, which are FASTA all the same."""
_MIN_BASES = 12
"""Short English, such as "data" and "thanks", can be all IUPAC letters."""
_MIN_SYMBOLS = 8
"""A single word that is shorter says nothing about the rest: `seq` begins with a line of 1."""


def holds_words(spool: Spool, insist: bool = False, on_warning: OnWarning = _ignore) -> bool:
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
    """A name, and then a sequence. Quoted mail, a batch file and binary data can begin with > or @ too."""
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
    """Whether the letters of an input whose first line reads as a word are bases only by chance."""
    letters = next(_lines(chunks)).upper().replace(" ", "").replace("\t", "")
    if not letters.isalpha() or not letters.strip("ACGTN"):
        return False
    return len(letters) < _MIN_BASES or not _is_mostly_bases(letters)


def _is_mostly_bases(line: str) -> bool:
    return 4 * sum(map(line.upper().count, "ACGTUN")) >= 3 * len(line)


def _lines(chunks: Iterable[bytes]) -> Iterator[str]:
    return (line.strip() for _, line in significant(enumerate(read_lines(chunks))))


_BYTE_SCALE = 32
"""The size of a symbol without noise, where symbols are bytes."""


def as_symbols(chunks: Iterable[bytes], kind: str, snr: float | None, seed: int | None) -> Iterator[bytes]:
    """Each bit is sent as +1 or -1, and the noise has the variance 10^(-snr / 10)."""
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
