"""The partition of a codeword of the multilevel polar code into markers and levels, and the redundancy of each level.

Markers are bits whose values the decoder knows in advance. A level is a set of evenly spaced bits that together form
one polar codeword. The levels are decoded one after the other. Data that was already encoded can be decoded only with
the same partition and the same formula for the redundancy, so neither may change.

A unit is what the channel deletes or inserts. The argument `unit` is its size: 1 (a bit), 2 (a DNA base) or 8 (a byte).
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from kdel.bits import ceil_div
from kdel.codes.soft.drift import Bytes

SHARE_SCALE = 1 << 12
"""The denominator of `share` in a `Profile`. A share of 4096 makes all the bits of a level redundant."""
_PHASES = {1: (0,), 2: (0, 1), 4: (0, 2, 1, 3)}
"""Maps the number s of levels in a step of a `Partition` to the phases of those levels, in the order of decoding.

If the step's bits are numbered from 0, the level with the phase t holds the bits t, t + s, t + 2s, and so on.
"""


class Partition(NamedTuple):
    """The assignment of each bit of a codeword to the markers or to one level.

    Counting from 1, every `period`-th bit is a marker, where `period` is a power of two. The other bits form sets
    called steps. The first step is the bits halfway between the markers. The next is the bits halfway between all those
    assigned so far, and so on until the last step, which holds every second bit.

    The bits of each step are dealt out in turn to `split` levels, where `split` is 1, 2 or 4. Splitting a step helps
    because each of its levels is decoded with the earlier ones already known. The example lists the bits of each level,
    in the order of decoding, for 16 bits with the markers at 4, 8, 12 and 16.

    >>> [list(range(1, 17)[level]) for level in Partition(4, 2).levels]
    [[2, 10], [6, 14], [1, 5, 9, 13], [3, 7, 11, 15]]
    """

    period: int
    split: int
    widest_split: int = 1 << 30
    """A step is split only if the distance from each of its bits to its next bit is at most this number. That distance
    is `period` in the first step, and halves with each step down to 2. A step that is not split is a single level. With
    the default, every step is split."""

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

    `levels` has a pair (share, spare) for each level. A level of n bits gets the following number of redundant bits,
    but at most n:

        ceil(share * n / 4096) + floor(spare * sqrt(n) / 8)

    The first term covers the average number of errors. The second covers the random variation of that number, which
    matters more in a short codeword.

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
    """Packs an array of `bits`, one per element, into an array with one unit per element.

    Along the last axis, each group of `unit` consecutive bits becomes one number, whose highest bit is the group's
    first.
    """
    if unit == 2:
        return np.asarray(bits[..., 0::2] * np.uint8(2) | bits[..., 1::2])
    return np.packbits(bits, axis=-1) if unit == 8 else bits


def to_bits(units: Bytes, unit: int) -> Bytes:
    """Inverts `to_units`: unpacks each of the `units` along the last axis into `unit` elements of one bit each."""
    if unit == 2:
        return np.stack([units >> 1, units & 1], axis=-1).reshape(*units.shape[:-1], -1)
    return np.unpackbits(units, axis=-1) if unit == 8 else units
