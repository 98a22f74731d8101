"""Which bits of a soft word are markers, and which belong to each level. This is part of the formats."""

from typing import NamedTuple

import numpy as np

from kdel.codes.soft.drift import Bytes

_TURNS = {1: (0,), 2: (0, 1), 4: (0, 2, 1, 3)}


class Ruler(NamedTuple):
    """Count the bits from 1. Every `period`-th is a marker. Those halfway between known bits are the next step, and so
    on down to every second bit. Each step is dealt out to `split` levels.

    >>> [list(range(1, 17)[level]) for level in Ruler(4, 2).levels]
    [[2, 10], [6, 14], [1, 5, 9, 13], [3, 7, 11, 15]]
    """

    period: int
    split: int

    @property
    def markers(self) -> slice:
        return slice(self.period - 1, None, self.period)

    @property
    def levels(self) -> list[slice]:
        """In the order of decoding."""
        gaps = [self.period >> step for step in range(self.period.bit_length() - 1)]
        return [slice(gap // 2 - 1 + turn * gap, None, gap * self.split) for gap in gaps for turn in _TURNS[self.split]]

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
