"""Numbers and names as a program passes them. numpy's become plain ones, and a wrong type is named."""

import operator
from numbers import Real
from typing import Any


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
