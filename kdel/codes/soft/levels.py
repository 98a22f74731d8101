"""The partition of a codeword into markers and levels, and the redundancy of each level.

Markers are bits whose values the decoder knows in advance. A level is a set of evenly spaced bits that together form
one polar codeword. The partition and the formula for the redundancy are part of the stored formats.

A unit is what the channel deletes or inserts. The argument `unit` is its size: 1 (a bit), 2 (a base) or 8 (a byte).
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from kdel.bits import ceil_div
from kdel.codes.soft.drift import Bytes

SHARE_SCALE = 1 << 12
"""The denominator of a level's share of redundancy in a `Profile`: a share of 4096 is the whole level."""
_PHASES = {1: (0,), 2: (0, 1), 4: (0, 2, 1, 3)}
"""For each value of `split`, the order in which the levels of one step are decoded. The level with phase t holds the
step's bits number t, t + split, t + 2 split, and so on."""


class Partition(NamedTuple):
    """The assignment of each bit of a codeword to the markers or to one level.

    Counting from 1, every `period`-th bit is a marker. The bits halfway between the markers form the first step. The
    bits halfway between all those assigned so far form the next step, and the last step holds every second bit. Each
    step is interleaved into `split` levels, so that the step's later levels are decoded with its earlier ones known.

    >>> [list(range(1, 17)[level]) for level in Partition(4, 2).levels]
    [[2, 10], [6, 14], [1, 5, 9, 13], [3, 7, 11, 15]]
    """

    period: int
    split: int
    widest_split: int = 1 << 30
    """The widest spacing, in bits, at which a step is split. A step whose bits are further apart is a single level."""

    @property
    def markers(self) -> slice:
        """Returns the positions of the markers, as a slice of the codeword."""
        return slice(self.period - 1, None, self.period)

    @property
    def levels(self) -> list[slice]:
        """Returns the positions of each level's bits as a slice of the codeword, in the order of decoding."""
        gaps = [self.period >> step for step in range(self.period.bit_length() - 1)]
        steps = [(gap, self.split if gap <= self.widest_split else 1) for gap in gaps]
        return [
            slice(gap // 2 - 1 + phase * gap, None, gap * split) for gap, split in steps for phase in _PHASES[split]
        ]

    def sizes(self, bits: int) -> list[int]:
        """Returns the number of bits in each level of a codeword that is `bits` bits long."""
        return [len(range(bits)[level]) for level in self.levels]


class Profile(NamedTuple):
    """A partition together with a rule for each level's redundancy, which applies to codewords of any length.

    `levels` has a pair (share, spare) for each level. A level of n bits gets share * n / 4096 + spare * sqrt(n) / 8
    redundant bits, but at most n. The first term covers the average number of errors. The second covers the random
    variation of that number, which matters more in a short codeword.

    >>> Profile(Partition(4, 1), ((2048, 8), (1024, 16))).redundancy(400)
    [60, 78]
    """

    partition: Partition
    levels: tuple[tuple[int, int], ...]

    def redundancy(self, bits: int) -> list[int]:
        """Returns the number of redundant bits in each level of a codeword that is `bits` bits long."""
        return [
            min(size, ceil_div(share * size, SHARE_SCALE) + isqrt(spare * spare * size) // 8)
            for size, (share, spare) in zip(self.partition.sizes(bits), self.levels, strict=True)
        ]

    def message_bits(self, bits: int) -> int:
        """Returns the number of message bits in a codeword that is `bits` bits long."""
        return sum(self.partition.sizes(bits)) - sum(self.redundancy(bits))


def to_units(bits: Bytes, unit: int) -> Bytes:
    """Packs an array with one bit per element into one with a unit of `unit` bits per element, along the last axis."""
    if unit == 2:
        return np.asarray(bits[..., 0::2] * np.uint8(2) | bits[..., 1::2])
    return np.packbits(bits, axis=-1) if unit == 8 else bits


def to_bits(units: Bytes, unit: int) -> Bytes:
    """Unpacks an array with a unit of `unit` bits per element into one with a bit per element, along the last axis."""
    if unit == 2:
        return np.stack([units >> 1, units & 1], axis=-1).reshape(*units.shape[:-1], -1)
    return np.unpackbits(units, axis=-1) if unit == 8 else units
