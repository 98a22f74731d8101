"""The types of the Python API's arguments, and functions that check an argument's type.

Each check takes the argument's `name`, for the message of its TypeError, and the `value`. The checks of numbers also
accept numpy's numbers, and return plain Python numbers.
"""

import operator
import os
from numbers import Real
from typing import Any, Literal, Protocol

Unit = Literal["bit", "base", "byte"]
"""The symbol that a channel deletes or inserts: a bit, a DNA base (2 bits) or a byte."""
Scheme = Literal["auto", "ladder", "compact", "vt", "sima-bruck", "bisect", "helberg", "guess-check"]
"""The names of the codes that `kdel.code` accepts as its `scheme`. With "auto", kdel chooses the code."""
StreamScheme = Literal["auto", "ladder", "compact", "vt", "sima-bruck", "bisect", "soft"]
"""The names of the codes that `kdel.encode` accepts as its `scheme`. With "auto", kdel chooses the code."""
Symbols = Literal["f32", "i8", "u8", "bits"]
"""The formats in which kdel reads a demodulator's output, which has one value per received bit.

The value is a 32-bit float for "f32", a signed byte for "i8", an unsigned byte for "u8", and a byte that is 0 or 1 for
"bits".
"""
Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class _Buffer(Protocol):
    def __buffer__(self, flags: int, /) -> memoryview: ...


class _Array(Protocol):
    def tobytes(self) -> bytes: ...


Data = _Buffer | _Array
"""Bytes or any other object that supports the buffer protocol.

`_Array` is included because, before Python 3.12, type checkers cannot see that a numpy array is a buffer.
"""


def whole(name: str, value: Any) -> int:
    """Returns `value` as an int, or raises TypeError if it is not of an integer type.

    >>> whole("size", 1e6)
    Traceback (most recent call last):
    TypeError: size must be an integer, not 1000000.0
    """
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None


def real(name: str, value: Any) -> float:
    """Returns `value` as a float, or raises TypeError if it is not a real number."""
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def whole_or_none(name: str, value: Any) -> int | None:
    return None if value is None else whole(name, value)


def real_or_none(name: str, value: Any) -> float | None:
    return None if value is None else real(name, value)


def text(name: str, value: Any) -> str:
    """Returns `value` unchanged, or raises TypeError if it is not a string."""
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {value!r}")
    return value
