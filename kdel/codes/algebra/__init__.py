"""Fields, Reed-Solomon, erasure codes and hashes: the mathematics that more than one code needs.

SHA-256 and a keystream from SHAKE-128, each over a batch of equally long byte strings.

Reed-Solomon across the frames of a group, byte by byte, so that whole lost frames are erasures.

Parity frame r is the sum over the group's frames i of data_i / ((128 + r) XOR i) in GF(2^8). That is a
Cauchy matrix, all of whose square parts are invertible: any e parity frames make up for any e lost frames.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from functools import cache

from kdel.bits import ceil_div, xor
from kdel.native import accelerated

POLYNOMIALS = {
    2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D, 9: 0x211, 10: 0x409, 11: 0x805,
    12: 0x1053, 13: 0x201B, 14: 0x402B, 15: 0x8003, 16: 0x1002D, 17: 0x20009, 18: 0x40027,
    19: 0x80027, 20: 0x100009, 21: 0x200005, 22: 0x400003, 23: 0x800021, 24: 0x100001B,
}  # fmt: skip
"""For each symbol width w, the least primitive polynomial of degree w. It defines GF(2^w).

The table stands here because `field` loads numpy, which a default stream does without.
"""


_BLOCK = 168
"""The bytes that one permutation of SHAKE-128 gives."""


@accelerated
def mask(items: Sequence[bytes], size: int, seed: int) -> list[bytes]:
    """Keep the first `seed` bytes of each item, and XOR the keystream of those bytes onto the rest.

    Block j of the keystream is 168 bytes of SHAKE-128(seed bytes, j in two bytes).
    """
    numbers = [j.to_bytes(2, "big") for j in range(ceil_div(size - seed, _BLOCK))]
    masked = []
    for item in items:
        keystream = b"".join(hashlib.shake_128(item[:seed] + j).digest(_BLOCK) for j in numbers)
        masked.append(item[:seed] + xor(item[seed:], keystream[: size - seed]))
    return masked


@accelerated
def digests(items: Sequence[bytes], size: int, start: int, stop: int) -> list[bytes]:
    """SHA-256 of bytes `start` to `stop` of each item. All are `size` bytes long."""
    return [hashlib.sha256(item[start:stop]).digest() for item in items]


_LIMIT = 128
"""Places and rows are both below this, so that 128 + r is never a place."""


def parity_frames(frames: Mapping[int, bytes], rows: int, size: int) -> list[bytes]:
    """Rows 0 to `rows` - 1. `frames` are keyed by their place in the group; each is cut or zero-filled to `size`."""
    return weighted_sums(list(frames.values()), _weights(range(rows), frames), size)


def rebuild(frames: Mapping[int, bytes], parity: Mapping[int, bytes], lost: Sequence[int]) -> list[bytes]:
    """The frames at the places `lost`, from all the others and at least as many parity frames."""
    if len(parity) < len(lost):
        raise ValueError(f"{len(parity)} parity frames cannot make up for {len(lost)} lost frames")
    size, rows = max(map(len, parity.values()), default=0), list(parity)[: len(lost)]
    known = weighted_sums(list(frames.values()), _weights(rows, frames), size)
    of_lost = [xor(parity[row].ljust(size, b"\0"), part) for row, part in zip(rows, known, strict=True)]
    return weighted_sums(of_lost, _inverted(_weights(rows, lost)), size)


@accelerated
def weighted_sums(frames: Sequence[bytes], weights: Sequence[bytes], size: int) -> list[bytes]:
    """For each row of `weights`, the sum of row[i] * frames[i]. Frames are cut or zero-filled to `size` bytes."""
    sums = []
    for row in weights:
        total = 0
        for weight, frame in zip(row, frames, strict=True):
            total ^= int.from_bytes(frame[:size].translate(_times(weight)), "little")
        sums.append(total.to_bytes(size, "little"))
    return sums


def _weights(rows: Collection[int], places: Collection[int]) -> list[bytes]:
    if not all(min(numbers) >= 0 and max(numbers) < _LIMIT for numbers in (rows, places) if numbers):
        raise ValueError(f"the places and the parity rows of a group run from 0 to {_LIMIT - 1}")
    columns = bytes(iter(places))
    return [columns.translate(_cauchy_row(row)) for row in rows]


def _inverted(matrix: Sequence[bytes]) -> list[bytes]:
    """By Gauss-Jordan elimination. No pivot of a Cauchy matrix is zero."""
    count = len(matrix)
    rows = [row + bytes(i == j for j in range(count)) for i, row in enumerate(matrix)]
    for i in range(count):
        pivot = rows[i].translate(_times(_inverse(rows[i][i])))
        rows = [pivot if j == i else xor(row, pivot.translate(_times(row[i]))) for j, row in enumerate(rows)]
    return [row[count:] for row in rows]


@cache
def _cauchy_row(row: int) -> bytes:
    """The weight of each place, as a table for `bytes.translate`."""
    return bytes(_inverse((_LIMIT + row) ^ place) for place in range(_LIMIT)).ljust(256, b"\0")


@cache
def _inverse(value: int) -> int:
    return _times(value).index(1)


@cache
def _times(factor: int) -> bytes:
    """Multiplication by `factor`, as a table for `bytes.translate`."""
    if factor < 2:
        return bytes(range(256)) if factor else bytes(256)
    if factor == 2:
        return bytes(value << 1 ^ (value >> 7) * POLYNOMIALS[8] for value in range(256))
    return xor(_times(factor >> 1).translate(_times(2)), _times(factor & 1))
