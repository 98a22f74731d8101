"""Bits as people hold them: bitarrays, strings of 0 and 1 or of bases, lists, and numpy arrays."""

import re
from typing import Any, TypeVar, cast

from bitarray import bitarray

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
        from kdel.words import Word

        symbols = "".join(bits.split())
        if stray := re.search("[^ACGTUNacgtun]" if is_bases(bits) else "[^01]", symbols):
            raise InputError(f"a word is 0 and 1, or A, C, G and T, and this one has {stray[0]!r} at {stray.start()}")
        return Word(symbols.upper().replace("U", "T"), is_bases=is_bases(bits)).bits()
    if not isinstance(bits, list | tuple) and not hasattr(bits, "__array__"):
        raise TypeError(f"expected a bitarray, a string, a list or an array of bits, not {type(bits).__name__}")
    if getattr(bits, "ndim", 1) != 1:
        raise InputError(f"a word is one row of bits, and this array has {bits.ndim} dimensions")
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
        from kdel.words import spell

        result = spell(bits, unit)
    elif isinstance(model, list | tuple):
        result = tuple(bits) if isinstance(model, tuple) else bits.tolist()
    elif not isinstance(model, bitarray):
        import numpy as np

        result = np.frombuffer(bits.unpack(), np.uint8).astype(np.asarray(model).dtype)
    return cast(Bits, result)
