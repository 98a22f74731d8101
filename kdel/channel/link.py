"""Sends a whole input through a channel: as words, as records, or as one long word."""

from collections.abc import Callable, Iterable, Iterator
from random import Random

from bitarray import bitarray

from kdel.bits import UNIT_BITS, reversed_bits
from kdel.channel.apply import as_bytes, damage_bits, damage_chunks, damage_word
from kdel.channel.damage import Damage, Edit
from kdel.channel.log import Replay
from kdel.errors import InputError
from kdel.system.chunks import Spool
from kdel.words import Word
from kdel.words.labels import Label

OnEdits = Callable[[list[Edit], int, str], None]
"""Is told of edits as they are made, with the number of their word, from 1, and the unit that they count."""
OnWord = Callable[[Word, list[Edit], str], None]
"""Is told of each undamaged word, with its edits and their unit."""
OnWarning = Callable[[str], None]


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
                    raise _misfit(unit)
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
            raise InputError.naming("a log counts from the start of the whole input, so only `raw` can replay it")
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


def _misfit(unit: str) -> InputError:
    if unit == "base":
        return InputError.naming("`unit` base does not fit words of 0 and 1, which lose bits or bytes")
    return InputError.naming(f"`unit` {unit} does not fit words of bases; `raw` takes them as plain bytes")
