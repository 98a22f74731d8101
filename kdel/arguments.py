"""The types of the arguments that a program passes, and their checks. numpy's numbers become plain ones."""

import operator
import os
from numbers import Real
from typing import Any, Literal, Protocol

Unit = Literal["bit", "base", "byte"]
Scheme = Literal["auto", "ladder", "compact", "vt", "sima-bruck", "bisect", "helberg", "guess-check"]
"""The names that `kdel.code` takes."""
StreamScheme = Literal["auto", "ladder", "compact", "vt", "sima-bruck", "bisect", "soft"]
Symbols = Literal["f32", "i8", "u8", "bits"]
Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class _Buffer(Protocol):
    def __buffer__(self, flags: int, /) -> memoryview: ...


class _Array(Protocol):
    def tobytes(self) -> bytes: ...


Data = _Buffer | _Array
"""Bytes or any other buffer. Before Python 3.12, the type of a numpy array does not show that it is one."""


def whole(name: str, value: Any) -> int:
    """
    >>> whole("size", 1e6)
    Traceback (most recent call last):
    TypeError: size must be an integer, not 1000000.0
    """
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None


def real(name: str, value: Any) -> float:
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def whole_or_none(name: str, value: Any) -> int | None:
    return None if value is None else whole(name, value)


def real_or_none(name: str, value: Any) -> float | None:
    return None if value is None else real(name, value)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {value!r}")
    return value
