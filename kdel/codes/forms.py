"""Converts between bitarrays and the other forms in which users pass bits to the Python API.

A *form* is a bitarray, a string of 0 and 1, a string of DNA bases, a list or tuple of bits, or a numpy array. A *word*
is one sequence of bits, such as a message or a codeword. A DNA base stands for two bits: A = 00, C = 01, G = 10 and
T = 11.

`to_bitarray` converts one word from its form, and `like` converts it back. `to_rows` and `like_rows` do the same for a
*batch*, which is a 2-D array or a list or tuple of words. numpy is imported only if the user passes an array.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, cast

from bitarray import bitarray

from kdel.bits import ceil_div, from_bytes
from kdel.errors import InputError

Bits = TypeVar("Bits")
"""One word or a batch of words, as a bitarray, a string, a list, a tuple or a numpy array.

A function that takes and returns Bits gives a string for a string, a list for a list, and so on. But a string of 0 and
1 can give a string of DNA bases, and the other way round.
"""


def is_bases(bits: object) -> bool:
    """Returns whether `bits` is a string of DNA bases, judged by whether its first non-space character is a letter."""
    return isinstance(bits, str) and bits.lstrip()[:1].isalpha()


def to_bitarray(bits: Any) -> bitarray:
    """Returns one word of any form as a new big-endian bitarray. Raises InputError or TypeError if it is not bits.

    Whitespace in a string is ignored. Bases may be in either case, and U is read as T. An N (an unknown base) is
    dropped, so that the decoder sees a deletion there.

    >>> to_bitarray("10 01") == to_bitarray([1, 0, 0, 1]) == to_bitarray("GC")
    True
    """
    if isinstance(bits, bitarray):
        return bitarray(bits, endian="big")
    if isinstance(bits, str):
        from kdel.io.word_files import Word

        symbols = "".join(bits.split())
        if stray := re.search("[^ACGTUNacgtun]" if is_bases(bits) else "[^01]", symbols):
            raise InputError(
                f"a word consists of 0 and 1, or of A, C, G and T, but this one has {stray[0]!r} at {stray.start()}"
            )
        return Word(symbols.upper().replace("U", "T"), is_bases=is_bases(bits)).bits()
    if not isinstance(bits, list | tuple) and not hasattr(bits, "__array__"):
        raise TypeError(f"expected a bitarray, a string, a list or an array of bits, not {type(bits).__name__}")
    if getattr(bits, "ndim", 1) != 1:
        raise InputError(f"a word is one row of bits, and this array has {bits.ndim} dimensions")
    if (packed := _pack_array(bits)) is not None:
        return from_bytes(packed, len(bits))
    values = bits.tolist() if hasattr(bits, "tolist") else bits
    for index, value in enumerate(values):
        if value not in (0, 1):
            raise InputError(
                f"a bit is 0 or 1, and item {index} is {value!r}; to make an array from a bitarray, use its tolist()"
            )
    return bitarray(map(int, values), endian="big")


def like(model: Bits, bits: bitarray, unit: str = "bit") -> Bits:
    """Returns `bits` as a bitarray, string, list, tuple or array, whichever `model` is. An array gets `model`'s dtype.

    If `model` is a string, the result is written in A, C, G and T when `unit` is "base", and in 0 and 1 otherwise.
    """
    result: object = bits
    if isinstance(model, str):
        from kdel.io.word_files import spell

        result = spell(bits, unit)
    elif isinstance(model, list | tuple):
        result = tuple(bits) if isinstance(model, tuple) else bits.tolist()
    elif not isinstance(model, bitarray):
        import numpy as np

        result = np.frombuffer(bits.unpack(), np.uint8).astype(np.asarray(model).dtype)
    return cast(Bits, result)


def is_many(bits: Any) -> bool:
    """Returns whether `bits` is a batch of words (a 2-D array, or a list or tuple of words), not a single word.

    A list or tuple is judged by its first item alone. An empty one counts as a single word.
    """
    if isinstance(bits, list | tuple):
        return bool(bits) and (isinstance(bits[0], str | bitarray | list | tuple) or getattr(bits[0], "ndim", 0) > 0)
    return getattr(bits, "ndim", 1) == 2


class Rows(NamedTuple):
    """A batch of words, packed into bytes so that it can be passed to kdel's C extension."""

    data: list[bytes]
    """The bits of each word, packed into bytes and padded with zeros."""
    lengths: list[int]
    """The length of each word, in bits."""

    @classmethod
    def of(cls, words: Sequence[bitarray]) -> "Rows":
        return cls([word.tobytes() for word in words], [len(word) for word in words])

    def bits(self, row: int) -> bitarray:
        """Returns the word with the index `row` as a bitarray."""
        return from_bytes(self.data[row], self.lengths[row])


def to_rows(words: Any, trace: object) -> Rows:
    """Returns a 2-D array or a list of words as Rows.

    `trace` is the argument in which the user may pass a dict to collect the intermediate values of an encoder or
    decoder. Such a dict can describe only a single word, so this raises InputError unless `trace` is None.
    """
    if trace is not None:
        raise InputError("a trace can record only one word, but this is a list or an array of words")
    if not isinstance(words, list | tuple):
        import numpy as np

        words = np.asarray(words)
        if words.size and (packed := _pack_array(words)) is not None:
            data = np.frombuffer(packed, f"V{len(packed) // len(words)}").tolist()
            return Rows(data, [words.shape[1]] * len(words))
    rows = []
    for row, word in enumerate(words):
        try:
            rows.append(to_bitarray(word))
        except InputError as error:
            raise error.within(f"row {row}") from None
    return Rows.of(rows)


def like_rows(model: Bits, rows: Rows, length: int, unit: str = "bit") -> Bits:
    """Returns `rows` as a 2-D array, a list of words or a tuple of words, whichever `model` is.

    If `model` is an array, every row must have `length` bits, or else InputError is raised. If it is a list or a tuple,
    each row gets the type of the word at the same index in `model`. Strings are written as bases if `unit` is "base",
    and as 0 and 1 otherwise.
    """
    if isinstance(model, list | tuple):
        words = [like(word, rows.bits(row), unit) for row, word in enumerate(model)]
        return cast(Bits, tuple(words) if isinstance(model, tuple) else words)
    import numpy as np

    if set(rows.lengths) - {length}:
        raise InputError(
            f"an array needs rows of {length} bits, but this code gave other lengths; pass a list of words"
        )
    packed = np.frombuffer(b"".join(rows.data), np.uint8).reshape(len(rows.data), ceil_div(length, 8))
    return cast(Bits, np.unpackbits(packed, axis=1, count=length).astype(np.asarray(model).dtype, copy=False))


def _pack_array(bits: Any) -> bytes | None:
    """Returns an array of 0 and 1 packed into bytes, with each row padded to whole bytes.

    Returns None for a list or a tuple, and for an array that holds any other value.
    """
    if isinstance(bits, list | tuple):
        return None
    import numpy as np

    array = np.asarray(bits, order="C")
    ones = array == 1
    is_binary = np.count_nonzero(ones) + np.count_nonzero(array == 0) == array.size
    return np.packbits(ones, axis=-1).tobytes() if is_binary else None
