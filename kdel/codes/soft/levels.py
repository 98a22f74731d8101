"""Which bits of a soft word are markers, which belong to each level, and each level's redundancy.

All of this is part of the formats.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from kdel.bits import ceil_div
from kdel.codes.soft.drift import Bytes

_TURNS = {1: (0,), 2: (0, 1), 4: (0, 2, 1, 3)}


class Partition(NamedTuple):
    """The partition of a word into markers and levels, which looks like the marks on a ruler.

    Count the bits from 1. Every `period`-th is a marker. Those halfway between known bits are the next step, and so
    on down to every second bit. Each step is dealt out to `split` levels, so that its later levels gain from the
    earlier ones too.

    >>> [list(range(1, 17)[level]) for level in Partition(4, 2).levels]
    [[2, 10], [6, 14], [1, 5, 9, 13], [3, 7, 11, 15]]
    """

    period: int
    split: int
    widest_split: int = 1 << 30
    """Steps that halve a wider gap than this are one level each."""

    @property
    def markers(self) -> slice:
        return slice(self.period - 1, None, self.period)

    @property
    def levels(self) -> list[slice]:
        """The bits of each level, in the order of decoding."""
        gaps = [self.period >> step for step in range(self.period.bit_length() - 1)]
        steps = [(gap, self.split if gap <= self.widest_split else 1) for gap in gaps]
        return [slice(gap // 2 - 1 + turn * gap, None, gap * split) for gap, split in steps for turn in _TURNS[split]]

    def sizes(self, bits: int) -> list[int]:
        return [len(range(bits)[level]) for level in self.levels]


def to_units(bits: Bytes, unit: int) -> Bytes:
    """Along the last axis, from one bit in each byte to one unit in each."""
    if unit == 2:
        return np.asarray(bits[..., 0::2] * np.uint8(2) | bits[..., 1::2])
    return np.packbits(bits, axis=-1) if unit == 8 else bits


def to_bits(units: Bytes, unit: int) -> Bytes:
    if unit == 2:
        return np.stack([units >> 1, units & 1], axis=-1).reshape(*units.shape[:-1], -1)
    return np.unpackbits(units, axis=-1) if unit == 8 else units


WHOLE = 1 << 12


class Profile(NamedTuple):
    """A ruler with the redundancy of each level, for words of any size.

    A level of n bits with (share, spare) has share * n / 4096 + spare * sqrt(n) / 8 of redundancy, or n if less.

    The first term pays for the usual damage, and the second for bad luck, which weighs more in a short word.

    >>> Profile(Partition(4, 1), ((2048, 8), (1024, 16))).redundancy(400)
    [60, 78]
    """

    partition: Partition
    levels: tuple[tuple[int, int], ...]

    def redundancy(self, bits: int) -> list[int]:
        return [redundancy_of(n, *level) for n, level in zip(self.partition.sizes(bits), self.levels, strict=True)]

    def message_bits(self, bits: int) -> int:
        """What is left for the message in a word of that many bits."""
        return sum(self.partition.sizes(bits)) - sum(self.redundancy(bits))


def redundancy_of(size: int, share: int, spare: int) -> int:
    return min(size, ceil_div(share * size, WHOLE) + isqrt(spare * spare * size) // 8)
