"""GF(2^64) under any modulus x^64 + `low`, with fingerprints and Reed-Solomon sums in it.

An element is an integer whose bit i is the coefficient of x^i. In bytes it is eight, the most significant first. The
fingerprint of some bits is the polynomial that they spell, reduced; so that of 64 bits is the element itself.
"""

from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import count

from kdel.native import accelerated

X = 2
ELEMENT = 8
"""Bytes."""


def modulus_from(key: bytes) -> int:
    """The first irreducible one of a pseudo-random series.

    x^(2^64) = x says that the degrees of all its factors divide 64, and x^(2^32) != x that one of them is 64.
    """
    for attempt in count():
        low = int.from_bytes(sha256(key + attempt.to_bytes(4, "big")).digest()[:ELEMENT], "big") | 1
        halfway = power(low, X, 1 << 32)
        if halfway != X and power(low, halfway, 1 << 32) == X:
            return low
    raise AssertionError("the series has no end")


def times(low: int, a: int, b: int) -> int:
    """
    >>> hex(times(0x1B, 1 << 63, 4))
    '0x36'
    """
    result, modulus = 0, 1 << 64 | low
    while b:
        if b & 1:
            result ^= a
        a, b = a << 1, b >> 1
        if a >> 64:
            a ^= modulus
    return result


def elements(data: bytes) -> list[int]:
    return [int.from_bytes(data[at : at + ELEMENT], "big") for at in range(0, len(data), ELEMENT)]


def packed(values: Iterable[int]) -> bytes:
    return b"".join([value.to_bytes(ELEMENT, "big") for value in values])


@accelerated
def power(low: int, base: int, exponent: int) -> int:
    result = 1
    for bit in f"{exponent:b}":
        result = times(low, times(low, result, result), base if bit == "1" else 1)
    return result


@accelerated
def evaluate(low: int, coefficients: bytes, length: int, at: int) -> bytes:
    """Each `length` elements are a polynomial, the highest power first. Gives the value of each at one point."""
    values = [0] * (len(coefficients) // ELEMENT // length)
    for i, coefficient in enumerate(elements(coefficients)):
        values[i // length] = times(low, values[i // length], at) ^ coefficient
    return packed(values)


@accelerated
def add_rows(low: int, sums: bytearray, stripes: int, width: int, runs: Sequence[int], rows: bytes) -> None:
    """Row i of `width` elements adds (i + 1)^t times itself to sum t of stripe i mod `stripes`.

    `sums` holds the stripes one after the other. `rows` holds equally long runs of rows; a run with the number r and
    n rows begins with row r * n.
    """
    size = ELEMENT * width
    checks, length = len(sums) // size // stripes, len(rows) // size // len(runs)
    for j, i in enumerate(run * length + offset for run in runs for offset in range(length)):
        row = elements(rows[j * size : (j + 1) * size])
        for at in range(i % stripes * checks * size, (i % stripes + 1) * checks * size, size):
            sums[at : at + size] = packed(
                a ^ b for a, b in zip(elements(bytes(sums[at : at + size])), row, strict=True)
            )
            row = [times(low, value, i + 1) for value in row]


@accelerated
def solve_rows(low: int, sums: bytes, numbers: Sequence[int]) -> bytes:
    """The rows with these numbers, from as many first sums of a stripe that holds no others."""
    locators, size = [number + 1 for number in numbers], len(sums) // len(numbers)
    rows = [elements(sums[at : at + size]) for at in range(0, len(sums), size)]
    # S_(t+1) + X S_t is blind to the row with locator X. So each step leaves sums of one row fewer, scaled.
    for step, locator in enumerate(locators[:-1]):
        for t in range(len(rows) - 1, step, -1):
            rows[t] = [a ^ times(low, b, locator) for a, b in zip(rows[t], rows[t - 1], strict=True)]
    for step in reversed(range(len(rows) - 1)):
        for t in range(step + 1, len(rows)):
            inverse = power(low, locators[t] ^ locators[step], (1 << 64) - 2)
            rows[t] = [times(low, value, inverse) for value in rows[t]]
            rows[step] = [a ^ b for a, b in zip(rows[step], rows[t], strict=True)]
    return b"".join(map(packed, rows))


@accelerated
def roll(low: int, fingerprint: int, weight: int, leaving: bytes, entering: bytes, targets: bytes) -> tuple[int, int]:
    """Moves a window on bit by bit, until its fingerprint is one of the sorted `targets`. Gives the fingerprint, and
    the steps that it took, or 0 if the bits ran out. `weight` is x to the window's length."""
    wanted, bits = set(elements(targets)), 8 * len(leaving)
    for step in range(bits):
        out, new = (data[step // 8] >> (7 - step % 8) & 1 for data in (leaving, entering))
        fingerprint = times(low, fingerprint, X) ^ new ^ (out * weight)
        if fingerprint in wanted:
            return fingerprint, step + 1
    return fingerprint, 0
