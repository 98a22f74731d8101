"""Arithmetic in GF(2^64), with rolling fingerprints and Reed-Solomon syndromes over that field.

They are used for sidecars, which are the recovery files that kdel keeps beside unchanged data. A function marked
`@accelerated` is replaced by its C version if kdel's C extension is in use.

An element is an integer whose bit i is the coefficient of x^i. *Packed* elements are stored one after another, each as
8 big-endian bytes. The modulus of the field is the polynomial x^64 + `low`, where `low` holds its lower 64 coefficients
in the form of an element. Every function that works with a given modulus takes `low` as its first argument.

The *fingerprint* of a bit string is the polynomial with those bits as coefficients, highest power first, reduced by the
modulus. So the fingerprint of exactly 64 bits is those bits, read as a big-endian integer.
"""

from collections.abc import Iterable, Sequence
from hashlib import sha256
from itertools import count

from kdel.native import accelerated

X = 2
"""The polynomial x, as an element."""
ELEMENT = 8
"""The size of a stored element, in bytes."""


def modulus_from(key: bytes) -> int:
    """Returns the `low` of a pseudo-random irreducible modulus x^64 + low, which is determined by `key`.

    Each candidate is a hash of `key` and a counter. The first that passes Rabin's test of irreducibility is returned.
    The test works as follows. If x^(2^64) = x modulo the candidate, the degrees of all its factors divide 64. If also
    x^(2^32) differs from x, the degrees do not all divide 32. So one factor has degree 64, and is the candidate itself.
    """
    for attempt in count():
        low = int.from_bytes(sha256(key + attempt.to_bytes(4, "big")).digest()[:ELEMENT], "big") | 1
        halfway = power(low, X, 1 << 32)
        if halfway != X and power(low, halfway, 1 << 32) == X:
            return low
    raise AssertionError("the series has no end")


def times(low: int, a: int, b: int) -> int:
    """Returns the product of the elements `a` and `b`.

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
    """Returns the elements that are stored in `data`, 8 bytes each."""
    return [int.from_bytes(data[at : at + ELEMENT], "big") for at in range(0, len(data), ELEMENT)]


def packed(values: Iterable[int]) -> bytes:
    """Returns the elements `values` as bytes, 8 for each. This inverts `elements`."""
    return b"".join([value.to_bytes(ELEMENT, "big") for value in values])


@accelerated
def power(low: int, base: int, exponent: int) -> int:
    """Returns the element `base` raised to the power `exponent`."""
    result = 1
    for bit in f"{exponent:b}":
        result = times(low, times(low, result, result), base if bit == "1" else 1)
    return result


@accelerated
def evaluate(low: int, coefficients: bytes, length: int, at: int) -> bytes:
    """Evaluates several polynomials at the element `at`, and returns their values as packed elements.

    `coefficients` holds the polynomials one after another, each as `length` packed elements, highest power first.
    """
    values = [0] * (len(coefficients) // ELEMENT // length)
    for i, coefficient in enumerate(elements(coefficients)):
        values[i // length] = times(low, values[i // length], at) ^ coefficient
    return packed(values)


@accelerated
def add_rows(low: int, syndromes: bytearray, interleaves: int, width: int, runs: Sequence[int], rows: bytes) -> None:
    """Adds the contribution of some data rows to a table of Reed-Solomon `syndromes`, in place.

    A row is `width` packed elements, and so is a syndrome. The data rows are numbered from 0, and are dealt out to
    `interleaves` separate codewords: row i belongs to codeword i mod `interleaves`. For t = 0, 1, ..., row i is
    multiplied by (i + 1)^t and added to syndrome t of its codeword. Here the integer i + 1 is read as an element, and
    the power is taken in the field. The table holds all syndromes of the first codeword, then equally many of the
    second, and so on.

    `rows` holds the data rows to add. It consists of one run of consecutive rows for each entry of `runs`, and all runs
    have the same number n of rows. An entry r means that its run has the rows numbered from r * n to r * n + n - 1.
    """
    size = ELEMENT * width
    checks = len(syndromes) // size // interleaves  # The number of syndromes of each codeword.
    length = len(rows) // size // len(runs)  # The number of rows in each run.
    for j, i in enumerate(run * length + offset for run in runs for offset in range(length)):
        row = elements(rows[j * size : (j + 1) * size])
        for at in range(i % interleaves * checks * size, (i % interleaves + 1) * checks * size, size):
            syndromes[at : at + size] = packed(
                a ^ b for a, b in zip(elements(bytes(syndromes[at : at + size])), row, strict=True)
            )
            row = [times(low, value, i + 1) for value in row]


@accelerated
def solve_rows(low: int, syndromes: bytes, numbers: Sequence[int]) -> bytes:
    """Solves for the unknown data rows whose numbers are `numbers`, and returns them packed in that order.

    The rows must all belong to one codeword, and `syndromes` holds that codeword's first len(numbers) syndromes, with
    the contributions of all its known rows removed. So syndrome S_t is the sum, over the unknown rows i, of row i times
    the element (i + 1)^t, as in `add_rows`. The element i + 1 is called the *locator* of row i.
    """
    locators, size = [number + 1 for number in numbers], len(syndromes) // len(numbers)
    rows = [elements(syndromes[at : at + size]) for at in range(0, len(syndromes), size)]
    # S_(t+1) + L S_t does not depend on the row with the locator L, and scales each other row by a known factor.
    # So the first loop eliminates one row in each step, and the second loop substitutes back.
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
    """Slides a window over a bit string, one bit at a time, until the window's fingerprint is one of `targets`.

    `fingerprint` is that of the window before the first step, and is not compared with the targets. `weight` is x to
    the power of the window's length in bits. Step i drops bit i of `leaving` from the front of the window, and appends
    bit i of `entering`. Those two are equally long, and the most significant bit of each byte comes first. `targets`
    holds packed elements in ascending order.

    Returns the target that was found and the number of steps taken. If the bits run out first, it returns the
    fingerprint of the last window and 0.
    """
    wanted, bits = set(elements(targets)), 8 * len(leaving)
    for step in range(bits):
        out, new = (data[step // 8] >> (7 - step % 8) & 1 for data in (leaving, entering))
        fingerprint = times(low, fingerprint, X) ^ new ^ (out * weight)
        if fingerprint in wanted:
            return fingerprint, step + 1
    return fingerprint, 0
