"""Small helpers for bits and integers, above all conversions between bytes, integers and bitarrays.

In the conversions, the most significant bit always comes first.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import Literal

from bitarray import bitarray

from kdel.errors import InputError

BitOrder = Literal["msb", "lsb"]
"""Which bit of each byte a link sends first: the most significant or the least significant."""

UNIT_BITS = {"bit": 1, "base": 2, "byte": 8}
"""Maps the name of each unit to its size in bits. A unit is what a channel deletes or inserts; "base" is a DNA base."""


def from_bytes(data: bytes, length: int | None = None) -> bitarray:
    """Returns the bits of `data`, or only the first `length` bits if a length is given."""
    bits = bitarray(endian="big")
    bits.frombytes(data)
    if length is not None:
        del bits[length:]
    return bits


def from_int(value: int, width: int) -> bitarray:
    """Returns the unsigned integer `value` as exactly `width` bits. The value must fit, and the width may be 0."""
    return from_bytes((value << -width % 8).to_bytes(ceil_div(width, 8), "big"), width)


def to_int(bits: bitarray) -> int:
    """Returns the unsigned integer that `bits` represent, or 0 if `bits` is empty."""
    return int.from_bytes(bits.tobytes(), "big") >> -len(bits) % 8


def zeros(length: int) -> bitarray:
    return bitarray(length, endian="big")


def ones(length: int) -> bitarray:
    return ~zeros(length)


def xor(a: bytes, b: bytes) -> bytes:
    """Returns the XOR of two byte strings of equal length."""
    return (int.from_bytes(a, "big") ^ int.from_bytes(b, "big")).to_bytes(len(a), "big")


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def ceil_log2(x: int) -> int:
    return (x - 1).bit_length()


def runs(numbers: Iterable[int]) -> list[range]:
    """Splits an increasing sequence of integers into runs of consecutive values, and returns each run as a range.

    >>> runs([1, 2, 3, 7])
    [range(1, 4), range(7, 8)]
    """
    groups = ([number for _, number in group] for _, group in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return [range(group[0], group[-1] + 1) for group in groups]


def reversed_bits(data: bytes) -> bytes:
    r"""Returns `data` with the order of the bits reversed within each byte.

    >>> reversed_bits(b"\x80\x03")
    b'\x01\xc0'
    """
    bits = from_bytes(data)
    bits.bytereverse()
    return bits.tobytes()


def check_bit_order(bit_order: str, unit: str | None, text: bool = False) -> None:
    """Raises InputError if `bit_order` is neither "msb" nor "lsb", or is "lsb" where the order has no meaning.

    The order has no meaning if `unit` is "byte", so that the channel loses only whole bytes. Nor has it any if `text`
    is set, which says that the encoded data is written with one character per bit.
    """
    if bit_order not in ("msb", "lsb"):
        raise InputError.naming("`bit_order` must be msb or lsb, not {}", repr(bit_order))
    if bit_order == "lsb" and unit == "byte":
        raise InputError.naming(
            "`bit_order` lsb does not go with `unit` byte: bit order does not matter if whole bytes are lost"
        )
    if bit_order == "lsb" and text:
        raise InputError.naming("`bit_order` lsb does not go with `text`, which has one bit in each character")
