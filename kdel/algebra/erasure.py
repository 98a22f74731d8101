"""Reed-Solomon across the frames of a group, byte by byte, so that whole lost frames are erasures.

Parity frame r is the sum over the group's frames i of data_i / ((128 + r) XOR i) in GF(2^8). That is a
Cauchy matrix, all of whose square parts are invertible: any e parity frames make up for any e lost frames.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from kdel.algebra.field import Field

_FIELD = Field(8)


def parity_frame(frames: Mapping[int, bytes], row: int, size: int) -> bytes:
    """`frames` are keyed by their place in the group. A short one counts as filled up with zeros."""
    total = np.zeros(size, np.uint8)
    for place, data in frames.items():
        total[: len(data)] ^= np.frombuffer(data[:size].translate(_times(_weight(row, place))), np.uint8)
    return total.tobytes()


def rebuild(frames: Mapping[int, bytes], parity: Mapping[int, bytes], lost: Sequence[int]) -> list[bytes]:
    """The frames at the places `lost`, from all the others and at least as many parity frames."""
    size = max(map(len, parity.values()))
    equations = [
        bytes(_weight(row, place) for place in lost) + _add(data.ljust(size, b"\0"), parity_frame(frames, row, size))
        for row, data in list(parity.items())[: len(lost)]
    ]
    for i in range(len(lost)):
        pivot = equations[i].translate(_times(_FIELD.inverse(equations[i][i])))
        equations = [pivot if j == i else _add(e, pivot.translate(_times(e[i]))) for j, e in enumerate(equations)]
    return [equation[len(lost) :] for equation in equations]


@cache
def _weight(row: int, place: int) -> int:
    return _FIELD.inverse((128 + row) ^ place)


@cache
def _times(factor: int) -> bytes:
    return bytes(_FIELD.times(factor, value) for value in range(256))


def _add(a: bytes, b: bytes) -> bytes:
    return (np.frombuffer(a, np.uint8) ^ np.frombuffer(b, np.uint8)).tobytes()
