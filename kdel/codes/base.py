"""The base classes of all codes, and two trivial codes that serve as baselines.

`Code` maps an n-bit message to a codeword and back, and promises nothing about errors. It checks and converts the
arguments, so that a subclass only has to handle one bitarray at a time. `DeletionCode` is the base class of the codes
that are built to correct any 0 to k deletions, and its docstring states what they guarantee. `Uncoded` and `Repetition`
are the baselines that any real code should beat.

The terms that are used here:

- A *unit* is what the channel deletes or inserts: a bit, a DNA base (2 bits) or a byte.
- An *edit* is the deletion or insertion of one unit. A *flip* replaces a unit with another, and counts as two edits.
- A *scheme* is a named family of codes, such as "ladder". Each is a subclass of `Code`.
- A *form* is a Python type in which bits can be passed: a bitarray, a string, a list, a tuple or a numpy array.
- A *batch* is several words passed at once, as a 2-D array or a list of words. Each word is a *row* of the batch.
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

MAX_K = 64
"""The largest number of deletions for which a DeletionCode can be built."""
MAX_BITS = 1 << 20
"""The longest message, in bits, that `kdel.code` accepts. Some schemes have a lower limit, given by `max_bits`."""

Trace = dict[str, Any]
"""The intermediate values of one encoding or decoding, by name, in the order in which they were first recorded."""


@dataclass(frozen=True)
class Code(ABC):
    """A code that turns an n-bit message into a codeword of whole units, and a received word back into a message.

    A subclass supplies `_encode` and `_decode`. Both receive a bitarray and a dict for intermediate values, and may
    return bits in any form. `_decode` returns None if it cannot decode a word. On the command line, such a class is
    selected by giving FILE.py:CLASS as the scheme.

    >>> class Twice(Code):
    ...     def _encode(self, message, trace):
    ...         return message + message
    ...     def _decode(self, received, trace):
    ...         return received[: self.n] if received[: self.n] == received[self.n :] else None
    >>> Twice(n=3).encode(bitarray("110"))
    bitarray('110110')
    """

    n: int
    """The length of a message, in bits."""
    k: int = 0
    """The number of deletions that the code is designed to correct, or 0 if it is not designed for a fixed number."""
    unit: str = "bit"
    """What the channel deletes or inserts: "bit", "base" or "byte"."""

    scheme: ClassVar[str]
    """The name of the scheme, such as "ladder", as it appears in tables of results and in error messages.

    A subclass that does not set it gets its own class name, and does not inherit the value from its parent.
    """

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
        """The size in bits of each part of the redundancy, by name.

        By default there is one part, "redundancy", which is measured by encoding n zeros. Each access returns a new
        dict, because codes are cached and shared, and a caller might modify the dict.
        """
        return {"redundancy": len(self.encode(zeros(self.n))) - self.n}

    @abstractmethod
    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        """Returns the codeword of a message of exactly n bits. It may record intermediate values in `trace`."""

    @abstractmethod
    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        """Returns the message for a received word that consists of whole units, or None if it cannot be decoded."""

    @cached_property
    def redundancy(self) -> int:
        """The number of bits by which a codeword is longer than its message."""
        return sum(self.parts.values())

    @property
    def length(self) -> int:
        """The length of a codeword, in bits."""
        return self.n + self.redundancy

    @property
    def unit_bits(self) -> int:
        """The number of bits in one unit: 1 for a bit, 2 for a base and 8 for a byte."""
        return UNIT_BITS[self.unit]

    def encode(self, message: Bits, trace: Trace | None = None) -> Bits:
        """Returns the codeword of an n-bit message, with the same type as the message (a list for a list, and so on).

        For a string, the codeword is written in A, C, G and T if the unit is the base, and in 0 and 1 otherwise.

        If a dict is passed as `trace`, it is filled with the intermediate values. For a 2-D array or a list of
        messages, the result has one codeword for each row, and `trace` must be None.
        """
        if is_many(message):
            messages = to_rows(message, trace)
            if other := set(messages.lengths) - {self.n}:
                raise InputError(f"this code takes {self.n} bits in each row, but one row has {min(other)}")
            return like_rows(message, self._encode_rows(messages), self.length, self.unit)
        return like(message, self._encode_bits(to_bitarray(message), {} if trace is None else trace), self.unit)

    def _encode_bits(self, message: bitarray, trace: Trace) -> bitarray:
        """Calls `_encode` on one message, and returns the codeword as a bitarray.

        If `_encode` returns one number for each base or byte, these numbers are converted to bits. Raises InputError if
        the message does not have n bits.
        """
        if len(message) != self.n:
            raise InputError(f"this code takes {self.n} bits, and the message has {len(message)}")
        word: Any = self._encode(message, trace)
        if self.unit != "bit" and not isinstance(word, bitarray | str) and self._encodes_to_symbols:
            word = self._symbols_to_bits(word)
        return to_bitarray(word)

    def _encode_rows(self, messages: Rows) -> Rows:
        """Returns the codeword of each message. A subclass can override this with a faster way to encode a batch."""
        return Rows.of([self._encode_bits(messages.bits(row), {}) for row in range(len(messages.data))])

    def _symbols_to_bits(self, symbols: Any) -> str:
        """Returns `symbols`, which has one number for each unit, as a string of 0 and 1.

        For example, the bases [3, 1] give "1101". Raises InputError if a number does not fit in one unit.
        """
        if not all(0 <= symbol < 1 << self.unit_bits for symbol in symbols):
            raise InputError(f"a {self.unit} is a number from 0 to {(1 << self.unit_bits) - 1}")
        return "".join(f"{int(symbol):0{self.unit_bits}b}" for symbol in symbols)

    @cached_property
    def _encodes_to_symbols(self) -> bool:
        """Whether `_encode` returns one number for each unit (0 to 3 for a base), rather than one for each bit.

        A single codeword may not show which it is, because all its units might have the value 0 or 1. So four fixed
        test messages are encoded, and the result is True if any of their codewords holds a number above 1.
        """
        trials = ((bitarray(pattern) * self.n)[: self.n] for pattern in ("1", "0", "0010", "10011"))
        return any(max(self._encode(message, {}), default=0) > 1 for message in trials)

    def decode(self, received: Bits, trace: Trace | None = None) -> Bits:
        """Decodes `received` and returns the message, or raises a DecodeError.

        The message has the same type as `received`. If that is a string, the message is written in 0 and 1, even if
        `received` is written in bases. If a single word is decoded, a dict that is passed as `trace` is filled with the
        intermediate values.

        For a 2-D array, or a list of received words of any lengths, the result has one message for each row. If some
        rows fail, one DecodeError is raised for the batch. Its attribute `rows` lists the indices of the failed rows,
        and its attribute `decoded` is a list with the message of each row, or None for a failed row.
        """
        if getattr(received, "dtype", None) == "O" and is_many(rows := list(cast(Any, received))):
            return cast(Bits, self.decode(rows, trace))  # An object array holds words of different lengths.
        self._reject_bases(received if is_many(received) else [received])
        if not is_many(received):
            return like(received, self._decode_bits(to_bitarray(received), {} if trace is None else trace))
        words = to_rows(received, trace)
        failures: dict[int, DecodeError | InputError] = {}
        messages = Rows(self._decode_quickly(words), [self.n] * len(words.data))
        for row in [row for row, message in enumerate(messages.data) if not message]:
            try:
                message = self._decode_bits(words.bits(row), {})
            except (DecodeError, InputError) as failure:
                failures[row], message = failure, zeros(self.n)
            messages.data[row], messages.lengths[row] = message.tobytes(), len(message)
        result = like_rows(received, messages, self.n)
        if failures:
            raise _batch_error(failures, result)
        return result

    def edits(self, received: object) -> list[Edit]:
        """Decodes one received word, and returns a shortest list of edits that turns the sent codeword into that word.

        A flip can appear as one entry of the list, but counts as two edits. Raises a DecodeError if the word cannot be
        decoded. In this example, one of the three equal bits at the positions 5 to 7 was deleted, where positions count
        from 0:

        >>> import kdel
        >>> code = kdel.code(8, 1)
        >>> code.encode("10110010"), [str(edit) for edit in code.edits("00110110010")]
        ('001101110010', ['deleted at 5 to 7'])
        """
        self._reject_bases([received])
        bits = to_bitarray(received)
        return edits_between(self._sent_codeword(bits, self._decode_bits(bits.copy(), {})), bits, self.unit_bits)

    def _sent_codeword(self, received: bitarray, message: bitarray) -> bitarray:
        """Returns the codeword that was sent, given a received word and the message to which it decodes.

        By default this encodes `message` again. A subclass in which several codewords can stand for one message
        overrides it, and uses `received` to tell which of them was sent.
        """
        return self._encode_bits(message, {})

    def _reject_bases(self, words: Any) -> None:
        """Raises InputError if one of `words` is a string of DNA bases although this code's unit is not the base.

        `words` is checked only if it is a list or a tuple.
        """
        if self.unit != "base" and isinstance(words, list | tuple) and any(map(is_bases, words)):
            raise InputError(f"this code's unit is the {self.unit}, so its words are 0 and 1, not bases")

    def _decode_quickly(self, received: Rows) -> list[bytes]:
        """Returns, for each received word, its message packed into bytes, or b"" if `_decode` should handle it.

        A subclass can override this with a fast decoder for a whole batch. By default every word is left to `_decode`.
        """
        return [b""] * len(received.data)

    def _decode_bits(self, bits: bitarray, trace: Trace) -> bitarray:
        """Calls `_decode` on one received word, and returns the message as a bitarray.

        If `_decode` returns one number for each base or byte, these numbers are converted to bits.

        Raises InputError if the word is not a whole number of units. Raises DecodeError if `_check_length` rejects its
        length, or if `_decode` raises one or returns None. If the word is as long as a codeword that has been padded to
        whole bytes, the error's text also suggests removing that padding.
        """
        if len(bits) % self.unit_bits:
            raise InputError(f"{len(bits)} bits are not a whole number of {self.unit}s")
        try:
            self._check_length(len(bits) // self.unit_bits)
            if (message := cast(Any, self._decode(bits, trace))) is None:
                raise DecodeError(self._failure_message())
        except DecodeError as error:
            if len(bits) > self.length and len(bits) == 8 * ceil_div(self.length, 8):
                padded = f"if tobytes() has padded the last byte, keep only the first {self.length} bits"
                raise error.adding(padded) from None
            raise
        if self.unit != "bit" and not isinstance(message, bitarray | str) and len(message) < self.n:
            message = self._symbols_to_bits(message)[: self.n] if self._encodes_to_symbols else message
        return to_bitarray(message)

    def _check_length(self, units: int) -> None:  # noqa: B027
        """Raises DecodeError if a received word of this many units cannot be decoded. By default any length passes."""

    def _failure_message(self) -> str:
        """Returns the text of the DecodeError that is raised when `_decode` returns None."""
        return f"{self.scheme} cannot decode this word"


def _batch_error(failures: dict[int, DecodeError | InputError], messages: Any) -> DecodeError:
    """Returns the DecodeError for a batch in which some rows failed.

    `failures` maps the index of each failed row to its error. `messages` has one entry for every row, and the entries
    of failed rows are placeholders, which become None in the error's `decoded`.
    """
    row, first = next(iter(failures.items()))
    error = DecodeError(f"{len(failures):,} of {count(len(messages), 'word')} failed; the first is row {row}: {first}")
    error.rows = list(failures)
    error.decoded = [None if row in failures else message for row, message in enumerate(messages)]
    return error


class DeletionCode(Code):
    """A code that corrects any 0 to k deleted units. Some schemes also correct insertions; see `corrects_insertions`.

    Two schemes have a weaker guarantee. After at most k deletions they never return a wrong message, but they can raise
    a DecodeError. They are `guess-check` and `bisect`, and both raise it if the received word is a subsequence of two
    different codewords. For `bisect`, the chance of that is at most 2^-32 if its hash function is modelled as random.
    `bisect` also raises it if its search reaches its limit on work or on memory.

    `_decode` is called only for words whose length is within k units of a codeword's. Constructing a code is cheap, and
    fails only if the scheme is not defined for that n, k and unit. The function `kdel.code` also rejects an n above
    `max_bits(k)`.
    """

    units: ClassVar[tuple[str, ...]] = ("bit",)
    """The units for which the scheme can be built."""
    corrects_insertions: ClassVar[bool] = False
    """Whether the decoder corrects any mix of insertions and deletions, up to k in total.

    A flip then counts as two edits. For the scheme "ladder" this is True at every k, but it is proved only for k up to
    16. `guarantee` says what is proved.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_k(self.k)
        if self.unit not in self.units:
            raise InputError(f"{self.scheme} corrects lost bits only; for {self.unit}s use the ladder scheme")

    @classmethod
    @abstractmethod
    def max_bits(cls, k: int) -> int:
        """Returns the longest message, in bits, that the scheme handles in reasonable time, or 0 if k is too large."""

    @classmethod
    def guarantee(cls, k: int) -> str:
        """Returns what the code is proved to correct, as a short text for `kdel report`, such as "2 deletions"."""
        return count(k, "edit" if cls.corrects_insertions else "deletion")

    def _check_length(self, units: int) -> None:
        sent = self.length // self.unit_bits
        if abs(units - sent) > self.k:
            raise DecodeError(
                f"{units} {self.unit}s is {abs(units - sent)} {'more' if units > sent else 'fewer'} than the "
                f"{sent} of a {self.scheme} codeword for n = {self.n}, and k is {self.k}"
            )

    def _failure_message(self) -> str:
        if not self.corrects_insertions:
            return f"found no {self.scheme} codeword within k = {self.k} deletions; it corrects no insertions or flips"
        return f"found no {self.scheme} codeword within k = {self.k} edits"


def check_k(k: int) -> None:
    if not 1 <= k <= MAX_K:
        raise InputError(f"k must be from 1 to {MAX_K}, not {k}")


class Uncoded(Code):
    """The baseline without any protection: a codeword is the message, padded with zeros to whole units."""

    scheme = "none"

    @property
    def parts(self) -> dict[str, int]:
        return {"padding": -self.n % self.unit_bits}

    def _encode(self, message: bitarray, trace: Trace) -> bitarray:
        return message + bitarray(self.redundancy)

    def _decode(self, received: bitarray, trace: Trace) -> bitarray | None:
        return received[: self.n] if len(received) == self.length else None


class Repetition(Code):
    """The baseline that sends each unit k + 1 times.

    The decoder divides the length of each run of equal units by k + 1 and rounds up, which undoes up to k deletions.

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
        """Returns `bits` cut into units."""
        return [bits[at : at + self.unit_bits] for at in range(0, len(bits), self.unit_bits)]
