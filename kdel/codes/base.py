"""A word codec: n bits to a word, and back. It promises nothing about damage; `guarantee` adds that.

Codes that undo any 0 to k deletions of whole units.

For `bisect` that holds but for a chance over its hash, and `guess-check` refuses some words. Neither is then wrong.

What any code should beat.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, ClassVar, cast

from bitarray import bitarray

from kdel.bits import UNIT_BITS, ceil_div, zeros
from kdel.codes.align import Edit, edits_between
from kdel.codes.forms import Bits, Rows, is_bases, is_many, like, like_rows, to_bitarray, to_rows
from kdel.errors import DecodeError, InputError, count

Trace = dict[str, Any]
"""The stages of one encoding or decoding, by name, in the order in which they ran."""


@dataclass(frozen=True)
class Code(ABC):
    """Turns a message of n bits into a word of whole units, and a received word back into a message.

    A subclass supplies `_encode` and `_decode`, which get bitarrays and may give any form of bits. `_decode` returns
    None to refuse a word. The commands take such a class as the scheme FILE.py:CLASS.

    >>> class Twice(Code):
    ...     def _encode(self, message, trace):
    ...         return message + message
    ...     def _decode(self, received, trace):
    ...         return received[: self.n] if received[: self.n] == received[self.n :] else None
    >>> Twice(n=3).encode(bitarray("110"))
    bitarray('110110')
    """

    n: int
    k: int = 0
    """The deletions that the code is made for; 0 if it is not made for a count."""
    unit: str = "bit"

    scheme: ClassVar[str]
    """The code's name in rows and messages. A subclass that names none gets its own."""

    def __init_subclass__(cls) -> None:
        if "scheme" not in vars(cls):
            cls.scheme = cls.__name__

    def __post_init__(self) -> None:
        if self.n < 1:
            raise InputError(f"a message needs at least 1 bit, not {self.n}")
        if self.unit not in UNIT_BITS:
            raise InputError(f"unknown unit {self.unit!r}: choose from {', '.join(UNIT_BITS)}")

    @property
    def parts(self) -> dict[str, int]:
        """Where the redundancy goes, in bits. Each call gives a new dict, as codes are cached and shared."""
        return {"redundancy": len(self.encode(zeros(self.n))) - self.n}

    @abstractmethod
    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        """The codeword of a message of exactly n bits."""

    @abstractmethod
    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        """The message behind a word of whole units, or None to refuse it."""

    @cached_property
    def redundancy(self) -> int:
        return sum(self.parts.values())

    @property
    def length(self) -> int:
        """Bits in a codeword."""
        return self.n + self.redundancy

    @property
    def unit_bits(self) -> int:
        return UNIT_BITS[self.unit]

    def encode(self, message: Bits, trace: Trace | None = None) -> Bits:
        """Returns the codeword of an n-bit message, in the message's form. A `trace` is filled with the stages.

        A 2-D array, or a list of messages, gives a codeword for each row.
        """
        if is_many(message):
            messages = to_rows(message, trace)
            if other := set(messages.lengths) - {self.n}:
                raise InputError(
                    f"this code takes {self.n} bits, and of these messages, one a row, one has {min(other)}"
                )
            return like_rows(message, self._encode_rows(messages), self.length, self.unit)
        return like(message, self._encode_bits(to_bitarray(message), {} if trace is None else trace), self.unit)

    def _encode_bits(self, message: bitarray, trace: Trace) -> bitarray:
        if len(message) != self.n:
            raise InputError(f"this code takes {self.n} bits, and the message has {len(message)}")
        word: Any = self._encode(message, trace)
        if self.unit != "bit" and not isinstance(word, bitarray | str) and self._gives_symbols:
            word = self._spelt(word)
        return to_bitarray(word)

    def _encode_rows(self, messages: Rows) -> Rows:
        """Returns a codeword for each message. A code overrides this if it is faster on many at once."""
        return Rows.of([self._encode_bits(messages.bits(row), {}) for row in range(len(messages.data))])

    def _spelt(self, symbols: Any) -> str:
        if not all(0 <= symbol < 1 << self.unit_bits for symbol in symbols):
            raise InputError(f"a {self.unit} is a number from 0 to {(1 << self.unit_bits) - 1}")
        return "".join(f"{int(symbol):0{self.unit_bits}b}" for symbol in symbols)

    @cached_property
    def _gives_symbols(self) -> bool:
        """Whether the lists that `_encode` gives are of whole units. One word cannot tell, as it may be all 0 and 1."""
        trials = ((bitarray(pattern) * self.n)[: self.n] for pattern in ("1", "0", "0010", "10011"))
        return any(max(self._encode(message, {}), default=0) > 1 for message in trials)

    def decode(self, received: Bits, trace: Trace | None = None) -> Bits:
        """Returns the message behind `received`, in the same form, or raises a DecodeError.

        A 2-D array, or a list of words of any lengths, gives a message for each row. If some rows fail, the error's
        `rows` says which, and its `decoded` has the messages of the others.
        """
        if getattr(received, "dtype", None) == "O" and is_many(rows := list(cast(Any, received))):
            return cast(Bits, self.decode(rows, trace))  # numpy's form of words with differing lengths
        self._check_letters(received if is_many(received) else [received])
        if not is_many(received):
            return like(received, self._decode_bits(to_bitarray(received), {} if trace is None else trace))
        words, failures = to_rows(received, trace), dict[int, DecodeError | InputError]()
        messages = Rows(self._decode_quickly(words), [self.n] * len(words.data))
        for row in [row for row, message in enumerate(messages.data) if not message]:
            try:
                message = self._decode_bits(words.bits(row), {})
            except (DecodeError, InputError) as failure:
                failures[row], message = failure, zeros(self.n)
            messages.data[row], messages.lengths[row] = message.tobytes(), len(message)
        result = like_rows(received, messages, self.n)
        if failures:
            raise _failure_of_rows(failures, result)
        return result

    def edits(self, received: object) -> list[Edit]:
        """Decodes one word, and returns the fewest edits that turn its codeword into it, or raises a DecodeError.

        >>> import kdel
        >>> code = kdel.code(8, 1)
        >>> code.encode("10110010"), [str(edit) for edit in code.edits("00110110010")]
        ('001101110010', ['deleted at 5 to 7'])
        """
        self._check_letters([received])
        bits = to_bitarray(received)
        return edits_between(self._codeword_behind(bits, self._decode_bits(bits.copy(), {})), bits, self.unit_bits)

    def _codeword_behind(self, received: bitarray, message: bitarray) -> bitarray:
        return self._encode_bits(message, {})

    def _check_letters(self, words: Any) -> None:
        if self.unit != "base" and isinstance(words, list | tuple) and any(map(is_bases, words)):
            raise InputError(f"this code's unit is the {self.unit}, so its words are 0 and 1, not bases")

    def _decode_quickly(self, received: Rows) -> list[bytes]:
        """Returns the messages that a code can find for many words at once, and no bytes for each that it leaves."""
        return [b""] * len(received.data)

    def _decode_bits(self, bits: bitarray, trace: Trace) -> bitarray:
        if len(bits) % self.unit_bits:
            raise InputError(f"{len(bits)} bits are not a whole number of {self.unit}s")
        try:
            self._check_length(len(bits) // self.unit_bits)
            if (message := cast(Any, self._decode(bits, trace))) is None:
                raise DecodeError(self._refusal())
        except DecodeError as error:
            if len(bits) > self.length and len(bits) == 8 * ceil_div(self.length, 8):
                padded = f"if tobytes() has filled up the last byte, keep only the first {self.length} bits"
                raise error.adding(padded) from None
            raise
        if self.unit != "bit" and not isinstance(message, bitarray | str) and len(message) < self.n:
            message = self._spelt(message)[: self.n] if self._gives_symbols else message
        return to_bitarray(message)

    def _check_length(self, units: int) -> None:  # noqa: B027
        """A code may raise DecodeError here for a word whose length alone rules it out."""

    def _refusal(self) -> str:
        return f"{self.scheme} cannot decode this word"


def _failure_of_rows(failures: dict[int, DecodeError | InputError], messages: Any) -> DecodeError:
    row, first = next(iter(failures.items()))
    error = DecodeError(f"{len(failures):,} of {count(len(messages), 'word')} failed; the first is row {row}: {first}")
    error.rows = list(failures)
    error.decoded = [None if row in failures else message for row, message in enumerate(messages)]
    return error


MAX_K = 64
MAX_BITS = 1 << 20


class DeletionCode(Code):
    """`decode` gives the message of the one codeword within k edits, so `_decode` only meets lengths within k.

    Making one is cheap at any size and fails only where the scheme has no such code. `kdel.code` also
    refuses the sizes that are too large to run.
    """

    units: ClassVar[tuple[str, ...]] = ("bit",)
    """What the scheme can be made to correct."""
    corrects_insertions: ClassVar[bool] = False
    """Whether the decoder also corrects insertions, and flips as two edits each."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_k(self.k)
        if self.unit not in self.units:
            raise InputError(f"{self.scheme} corrects lost bits only; for {self.unit}s use the ladder scheme")

    @classmethod
    @abstractmethod
    def max_bits(cls, k: int) -> int:
        """The longest message that runs in reasonable time; 0 if there is none."""

    @classmethod
    def guarantee(cls, k: int) -> str:
        """Returns the damage that the code is proved to correct, in a few words for the table of `report`."""
        return count(k, "edit" if cls.corrects_insertions else "deletion")

    def _check_length(self, units: int) -> None:
        sent = self.length // self.unit_bits
        if abs(units - sent) > self.k:
            raise DecodeError(
                f"{units} {self.unit}s is {abs(units - sent)} {'more' if units > sent else 'fewer'} than the "
                f"{sent} of a {self.scheme} codeword for n = {self.n}, and k is {self.k}"
            )

    def _refusal(self) -> str:
        if not self.corrects_insertions:
            return f"found no {self.scheme} codeword within k = {self.k} deletions; it corrects no insertions or flips"
        return f"found no {self.scheme} codeword within k = {self.k} edits"


def check_k(k: int) -> None:
    if not 1 <= k <= MAX_K:
        raise InputError(f"k must be from 1 to {MAX_K}, not {k}")


class Uncoded(Code):
    scheme = "none"

    @property
    def parts(self) -> dict[str, int]:
        return {"padding": -self.n % self.unit_bits}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        return message + bitarray(self.redundancy)

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        return received[: self.n] if len(received) == self.length else None


class Repetition(Code):
    """Each unit k + 1 times. A run that lost at most k units still rounds up to its length.

    >>> Repetition(3, 2).decode("0001111")
    '011'
    """

    scheme = "repetition"

    @property
    def parts(self) -> dict[str, int]:
        padding = -self.n % self.unit_bits
        return {"copies": self.k * (self.n + padding), "padding": padding}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        word = bitarray()
        for unit in self._units(message + bitarray(-self.n % self.unit_bits)):
            word += unit * (self.k + 1)
        return word

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        message = bitarray()
        for unit, run in groupby(self._units(received)):
            message += unit * ceil_div(len(list(run)), self.k + 1)
        return message[: self.n] if len(message) * (self.k + 1) == self.length else None

    def _units(self, bits: bitarray) -> list[bitarray]:
        return [bits[at : at + self.unit_bits] for at in range(0, len(bits), self.unit_bits)]
