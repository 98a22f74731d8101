"""The redundancy of each level, for words of any size. This is part of the formats."""

from math import isqrt
from typing import NamedTuple

from kdel.bits import ceil_div
from kdel.codes.soft.ruler import Ruler

WHOLE = 1 << 12


class Profile(NamedTuple):
    """A level of n bits with (share, spare) has share * n / 4096 + spare * sqrt(n) / 8 of redundancy, or n if less.

    The first term pays for the usual damage, and the second for bad luck, which weighs more in a short word.

    >>> Profile(Ruler(4, 1), ((2048, 8), (1024, 16))).redundancy(400)
    [60, 78]
    """

    ruler: Ruler
    levels: tuple[tuple[int, int], ...]

    def redundancy(self, bits: int) -> list[int]:
        return [redundancy_of(n, *level) for n, level in zip(self.ruler.sizes(bits), self.levels, strict=True)]

    def room(self, bits: int) -> int:
        """For a message, in bits."""
        return sum(self.ruler.sizes(bits)) - sum(self.redundancy(bits))


def redundancy_of(size: int, share: int, spare: int) -> int:
    return min(size, ceil_div(share * size, WHOLE) + isqrt(spare * spare * size) // 8)
