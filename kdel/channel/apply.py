"""Applies edits to bits, to a pipe of them, and to words as text."""

from collections.abc import Callable, Iterable, Iterator

from bitarray import bitarray

from kdel.bits import from_bytes, from_int, zeros
from kdel.channel.damage import DELETE, FLIP, INSERT, Edit
from kdel.words import BASES, Word

_LONGEST_SHOWN, _MOST_LISTED = 100, 20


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
    chunks: Iterable[bytes], edits: Iterator[Edit], unit: int, note: Callable[[list[Edit]], None]
) -> Iterator[bitarray]:
    """One long word, a chunk at a time. `note` is told of the edits that the input was long enough for."""
    offset, waiting = 0, next(edits, None)
    for chunk in chunks:
        stop, due = offset + 8 * len(chunk) // unit, []
        while waiting and waiting.position < stop:
            if waiting.kind == DELETE and waiting.position + waiting.value > stop:
                due.append(waiting._replace(value=stop - waiting.position))
                waiting = Edit(stop, DELETE, waiting.value - due[-1].value)
            else:
                due.append(waiting)
                waiting = next(edits, None)
        note(due)
        yield damage_bits(from_bytes(chunk), due, unit, offset)
        offset = stop
    due = []
    while waiting and waiting[:2] == (offset, INSERT):
        due.append(waiting)
        waiting = next(edits, None)
    note(due)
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
    if len(word.symbols) > _LONGEST_SHOWN:
        verbs = {DELETE: "deleted", INSERT: "inserted", FLIP: "flipped"}
        places = [
            f"{verbs[edit.kind]} {f'{edit.value} ' * (edit.span > 1)}at {edit.position}"
            for edit in edits[:_MOST_LISTED]
        ]
        more = [f"and {len(edits) - _MOST_LISTED:,} more"] * (len(edits) > _MOST_LISTED)
        return ", ".join(places + more) or "no edits"
    pieces, done, width = [], 0, 1 if word.is_bases else unit
    for edit in edits:
        start = max(done, edit.position * width)
        old = word.symbols[start : (edit.position + edit.span) * width]
        new = damage_word(Word(old, is_bases=word.is_bases), [edit._replace(position=0)], unit).symbols
        pieces += [word.symbols[done:start], f"[{old}>{new}]" if old and new else f"[-{old}]" if old else f"[+{new}]"]
        done = start + len(old)
    return "".join(pieces) + word.symbols[done:]
