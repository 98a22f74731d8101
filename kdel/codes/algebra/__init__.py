"""The mathematics that several codes share: hashing, finite fields and erasure coding.

This module holds the parts that work without numpy. `field` has GF(2^w) and Reed-Solomon decoding, and `wide_field` has
GF(2^64). A function marked `@accelerated` is replaced by its C version if kdel's C extension is in use.

`mask` and `digests` apply SHAKE-128 and SHA-256 to a batch of equally long byte strings.

`parity_frames` and `rebuild` are an erasure code for *frames*, which here are simply blocks of bytes. It protects a
*group* of data frames, numbered from 0, with parity frames, and works on each byte position separately. Parity frame r,
also called *row* r, is the sum over the group's data frames i of data_i / ((128 + r) XOR i) in GF(2^8). The weights
1 / ((128 + r) XOR i) form a Cauchy matrix, in which every square submatrix is invertible. So any e parity frames can
replace any e lost data frames.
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
"""Maps each width w from 2 to 24 to the smallest primitive polynomial of degree w, which defines GF(2^w).

Bit i is the coefficient of x^i. The table is here rather than in `field` because importing `field` loads numpy, which
encoding or decoding a file with the default settings does not need.
"""


_KEYSTREAM_BLOCK = 168
"""The size in bytes of one block of the keystream of `mask`. SHAKE-128 outputs this much per run of its permutation."""


@accelerated
def mask(items: Sequence[bytes], size: int, seed_size: int) -> list[bytes]:
    """Returns each item with its first `seed_size` bytes unchanged, and the rest XORed with a keystream.

    Every item must have `size` bytes. Its first `seed_size` bytes are the seed of its keystream. Block j of the
    keystream, counted from 0, is the first 168 bytes of SHAKE-128 of the seed followed by j as two big-endian bytes.
    The function is its own inverse.
    """
    counters = [j.to_bytes(2, "big") for j in range(ceil_div(size - seed_size, _KEYSTREAM_BLOCK))]
    masked = []
    for item in items:
        keystream = b"".join(hashlib.shake_128(item[:seed_size] + j).digest(_KEYSTREAM_BLOCK) for j in counters)
        masked.append(item[:seed_size] + xor(item[seed_size:], keystream[: size - seed_size]))
    return masked


@accelerated
def digests(items: Sequence[bytes], size: int, start: int, stop: int) -> list[bytes]:
    """Returns the SHA-256 hash of item[start:stop] for each item. Every item must have `size` bytes."""
    return [hashlib.sha256(item[start:stop]).digest() for item in items]


_MAX_GROUP = 128
"""A group can have at most this many data frames, and at most this many parity frames besides.

If the row r and the data frame's index i are both below 128, the divisor (128 + r) XOR i in the weights is never 0.
"""


def parity_frames(frames: Mapping[int, bytes], rows: int, size: int) -> list[bytes]:
    """Returns the parity frames 0 to `rows` - 1 of a group, each of `size` bytes.

    `frames` maps each data frame's index in the group to its bytes, which are truncated or zero-padded to `size`.
    """
    return weighted_sums(list(frames.values()), _cauchy_weights(range(rows), frames), size)


def rebuild(frames: Mapping[int, bytes], parity: Mapping[int, bytes], lost: Sequence[int]) -> list[bytes]:
    """Returns the data frames of a group whose indices are listed in `lost`, in that order.

    `frames` maps the index of every data frame that is not lost to its bytes. `parity` maps row numbers to parity
    frames. Raises ValueError if there are fewer parity frames than lost frames. Each result is as long as the longest
    parity frame.
    """
    if len(parity) < len(lost):
        raise ValueError(f"{len(parity)} parity frames cannot replace {len(lost)} lost frames")
    size, rows = max(map(len, parity.values()), default=0), list(parity)[: len(lost)]
    known = weighted_sums(list(frames.values()), _cauchy_weights(rows, frames), size)
    lost_part = [xor(parity[row].ljust(size, b"\0"), part) for row, part in zip(rows, known, strict=True)]
    return weighted_sums(lost_part, _invert_matrix(_cauchy_weights(rows, lost)), size)


@accelerated
def weighted_sums(frames: Sequence[bytes], weights: Sequence[bytes], size: int) -> list[bytes]:
    """Returns one weighted sum of the `frames` for each item of `weights`, computed byte by byte in GF(2^8).

    An item of `weights` has one byte for each frame, by which that frame is multiplied. The frames are truncated or
    zero-padded to `size` bytes.
    """
    sums = []
    for row in weights:
        total = 0
        for weight, frame in zip(row, frames, strict=True):
            total ^= int.from_bytes(frame[:size].translate(_times_table(weight)), "little")
        sums.append(total.to_bytes(size, "little"))
    return sums


def _cauchy_weights(rows: Collection[int], indices: Collection[int]) -> list[bytes]:
    """Returns the weights of the data frames with these `indices` in each of the parity frames `rows`.

    The result has one item for each row, with one byte for each index. Raises ValueError for a row or an index that is
    not from 0 to 127.
    """
    if not all(min(numbers) >= 0 and max(numbers) < _MAX_GROUP for numbers in (rows, indices) if numbers):
        raise ValueError(f"the frame indices and the parity rows of a group run from 0 to {_MAX_GROUP - 1}")
    columns = bytes(iter(indices))
    return [columns.translate(_cauchy_row(row)) for row in rows]


def _invert_matrix(matrix: Sequence[bytes]) -> list[bytes]:
    """Returns the inverse of a square Cauchy matrix over GF(2^8), by Gauss-Jordan elimination.

    Both matrices have one item for each row, with one byte for each entry. No row swaps are needed: every square
    submatrix of a Cauchy matrix is invertible, so no pivot is zero.
    """
    count = len(matrix)
    rows = [row + bytes(i == j for j in range(count)) for i, row in enumerate(matrix)]
    for i in range(count):
        pivot = rows[i].translate(_times_table(_inverse(rows[i][i])))
        rows = [pivot if j == i else xor(row, pivot.translate(_times_table(row[i]))) for j, row in enumerate(rows)]
    return [row[count:] for row in rows]


@cache
def _cauchy_row(row: int) -> bytes:
    """Returns a row of the Cauchy matrix as a `bytes.translate` table, which maps a frame's index to its weight."""
    return bytes(_inverse((_MAX_GROUP + row) ^ index) for index in range(_MAX_GROUP)).ljust(256, b"\0")


@cache
def _inverse(value: int) -> int:
    """Returns the multiplicative inverse of a nonzero element of GF(2^8)."""
    return _times_table(value).index(1)


@cache
def _times_table(factor: int) -> bytes:
    """Returns the table with which `bytes.translate` multiplies every byte by `factor` in GF(2^8)."""
    if factor < 2:
        return bytes(range(256)) if factor else bytes(256)
    if factor == 2:
        return bytes((value << 1) ^ (POLYNOMIALS[8] if value & 0x80 else 0) for value in range(256))
    return xor(_times_table(factor >> 1).translate(_times_table(2)), _times_table(factor & 1))
