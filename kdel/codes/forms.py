"""Bits as people hold them: bitarrays, strings of 0 and 1 or of bases, lists, and numpy arrays."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, cast

from bitarray import bitarray

from kdel.bits import ceil_div, from_bytes
from kdel.errors import InputError

Bits = TypeVar("Bits")
"""Any of these forms. A function gives back the form that it was given."""


def is_bases(bits: object) -> bool:
    return isinstance(bits, str) and bits.lstrip()[:1].isalpha()


def to_bitarray(bits: Any) -> bitarray:
    """A copy, with the most significant bit first. An N among bases is left out, which makes it a deletion.

    >>> to_bitarray("10 01") == to_bitarray([1, 0, 0, 1]) == to_bitarray("GC")
    True
    """
    if isinstance(bits, bitarray):
        return bitarray(bits, endian="big")
    if isinstance(bits, str):
        from kdel.io.word_files import Word

        symbols = "".join(bits.split())
        if stray := re.search("[^ACGTUNacgtun]" if is_bases(bits) else "[^01]", symbols):
            raise InputError(f"a word is 0 and 1, or A, C, G and T, and this one has {stray[0]!r} at {stray.start()}")
        return Word(symbols.upper().replace("U", "T"), is_bases=is_bases(bits)).bits()
    if not isinstance(bits, list | tuple) and not hasattr(bits, "__array__"):
        raise TypeError(f"expected a bitarray, a string, a list or an array of bits, not {type(bits).__name__}")
    if getattr(bits, "ndim", 1) != 1:
        raise InputError(f"a word is one row of bits, and this array has {bits.ndim} dimensions")
    if (packed := _packed(bits)) is not None:
        return from_bytes(packed, len(bits))
    values = bits.tolist() if hasattr(bits, "tolist") else bits
    for place, value in enumerate(values):
        if value not in (0, 1):
            raise InputError(
                f"a bit is 0 or 1, and item {place} is {value!r}; of a bitarray, take tolist() for an array"
            )
    return bitarray(map(int, values), endian="big")


def like(model: Bits, bits: bitarray, unit: str = "bit") -> Bits:
    """The bits in the form of `model`. A string of the unit base is A, C, G and T."""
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
    """Returns whether this is a 2-D array or a list of words, and not one word."""
    if isinstance(bits, list | tuple):
        return bool(bits) and (isinstance(bits[0], str | bitarray | list | tuple) or getattr(bits[0], "ndim", 0) > 0)
    return getattr(bits, "ndim", 1) == 2


class Rows(NamedTuple):
    """Many words, in the form that the kernel takes: each as bytes that are filled up with zeros, and its length."""

    data: list[bytes]
    lengths: list[int]

    @classmethod
    def of(cls, words: Sequence[bitarray]) -> "Rows":
        return cls([word.tobytes() for word in words], [len(word) for word in words])

    def bits(self, row: int) -> bitarray:
        return from_bytes(self.data[row], self.lengths[row])


def to_rows(words: Any, trace: object) -> Rows:
    """Returns the rows of a 2-D array, or the words of a list."""
    if trace is not None:
        raise InputError("a trace follows one word, and this is a list or an array of words")
    if not isinstance(words, list | tuple):
        import numpy as np

        words = np.asarray(words)
        if words.size and (packed := _packed(words)) is not None:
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
    """Returns rows of `length` bits in the form of `model`, which is a 2-D array or a list of words."""
    if isinstance(model, list | tuple):
        words = [like(word, rows.bits(row), unit) for row, word in enumerate(model)]
        return cast(Bits, tuple(words) if isinstance(model, tuple) else words)
    import numpy as np

    if set(rows.lengths) - {length}:
        raise InputError(f"an array needs rows of {length} bits, and this code gave others; pass a list of words")
    packed = np.frombuffer(b"".join(rows.data), np.uint8).reshape(len(rows.data), ceil_div(length, 8))
    return cast(Bits, np.unpackbits(packed, axis=1, count=length).astype(np.asarray(model).dtype, copy=False))


def _packed(bits: Any) -> bytes | None:
    """Returns the rows of an array of 0 and 1, each filled up to whole bytes, or None if this is anything else."""
    if isinstance(bits, list | tuple):
        return None
    import numpy as np

    array = np.asarray(bits, order="C")
    ones = array == 1
    is_binary = np.count_nonzero(ones) + np.count_nonzero(array == 0) == array.size
    return np.packbits(ones, axis=-1).tobytes() if is_binary else None
