"""The polar transform, and successive cancellation with a list. Bits are one to a byte."""

import numpy as np
from numpy.typing import NDArray

from kdel.codes.soft.drift import Bytes
from kdel.native import accelerated

Ints = NDArray[np.int64]
SURE = 16383
"""The largest ratio."""


@accelerated
def transform(rows: Bytes, size: int) -> None:
    """In place, for each row of `size` bits: T(a, b) = (T(a) XOR T(b), T(b)) for its halves. It is its own inverse."""
    half = 1
    while half < size:
        pairs = rows.reshape(-1, 2, half)
        pairs[:, 0] ^= pairs[:, 1]
        half *= 2


@accelerated
def list_decode(ratios: NDArray[np.int16], frozen: Bytes, room: int, reach: int) -> bytes:
    """Up to `room` codewords whose frozen inputs are zero, the likeliest first, side by side.

    A path's penalty is the sum of the ratios that it goes against. One that is `reach` behind the best is dropped.
    """
    paths = _Paths(room, reach)
    words, _ = paths.cancel(np.clip(ratios, -SURE, SURE).astype(np.int64)[None], frozen)
    return words[np.argsort(paths.penalties, kind="stable")].tobytes()


class _Paths:
    def __init__(self, room: int, reach: int) -> None:
        self.room, self.reach, self.penalties = room, reach, np.zeros(1, np.int64)

    def cancel(self, ratios: Ints, frozen: Bytes) -> tuple[Bytes, Ints]:
        """From a row of ratios for each path: the bits of each new path, and the old path that it comes from."""
        same = np.arange(len(ratios))
        if frozen.all():
            self.penalties = self.penalties - np.minimum(ratios, 0).sum(axis=1)
            return np.zeros(ratios.shape, np.uint8), same
        if not frozen.any() and (self.penalties + abs(ratios).min(axis=1) > self._bar()).all():
            return (ratios < 0).astype(np.uint8), same
        if len(frozen) == 1:
            return self._fork(ratios[:, 0])
        (a, b), (first, second) = np.split(ratios, 2, axis=1), np.split(frozen, 2)
        # The left half is the sum of both halves of the word, so it is as sure as the weaker. Once it is known, both
        # speak of the right half.
        left, old = self.cancel(np.sign(a) * np.sign(b) * np.minimum(abs(a), abs(b)), first)
        right, older = self.cancel(b[old] + np.where(left, -a[old], a[old]), second)
        return np.hstack([left[older] ^ right, right]), old[older]

    def _bar(self) -> int:
        """A fork with a greater penalty cannot enter the list."""
        bar = self.penalties.min() + self.reach
        return int(min(bar, self.penalties.max()) if len(self.penalties) == self.room else bar)

    def _fork(self, ratios: Ints) -> tuple[Bytes, Ints]:
        penalties = np.concatenate([self.penalties, self.penalties + abs(ratios)])
        kept = np.argsort(penalties, kind="stable")[: self.room]
        kept = kept[penalties[kept] <= self._bar()]
        self.penalties = penalties[kept]
        return np.concatenate([ratios < 0, ratios >= 0]).astype(np.uint8)[kept, None], kept % len(ratios)
