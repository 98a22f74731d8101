"""The Reed-Solomon sums of every level. To add a block twice is to take it out again, so repair uses the same code."""

from collections.abc import Callable, Iterator, Sequence

from kdel.algebra.wide_field import ELEMENT, X, add_rows, evaluate, modulus_from, power, solve_rows
from kdel.bits import ceil_log2
from kdel.sidecar.shape import Shape

PIECE = 1 << 22
"""Bytes that are worked on at a time."""


class Sums:
    """`tables[0]` is over the leaves themselves. For v > 0, `tables[v]` is over the fingerprints of the left halves of
    the blocks of level v, each under its block's number."""

    def __init__(self, shape: Shape, digest: bytes, stored: bytes | memoryview = b"") -> None:
        self.shape, self.modulus = shape, modulus_from(digest)
        self.tables: list[bytearray] = []
        stop = len(stored)
        for level in range(shape.top + 1):
            size = shape.budget * self._row_size(level)
            self.tables.append(bytearray(stored[stop - size : stop] if stored else size))
            stop -= size

    def as_bytes(self) -> bytes:
        return b"".join(reversed(self.tables))

    def weight(self, size: int) -> int:
        """What a fingerprint is multiplied by when so many bytes follow."""
        return power(self.modulus, X, 8 * size)

    def add(self, level: int, blocks: Sequence[int], read: Callable[[int, int], bytes]) -> bytes:
        """Adds all that lies inside some blocks of a level, and gives their fingerprints.

        `read` gives so many bytes from an offset of the original, with zeros past its end.
        """
        leaf = self.shape.leaf
        low = min(level, max(0, ceil_log2(PIECE // leaf + 1) - 1))
        parts = [part for block in blocks for part in range(block << (level - low), (block + 1) << (level - low))]
        prints, size = [], leaf << low
        for at in range(0, len(parts), PIECE // size):
            some = parts[at : at + PIECE // size]
            leaves = b"".join([read(part * size, size) for part in some])
            self._add_rows(0, some, leaves)
            prints.append(
                self._climb(evaluate(self.modulus, leaves, leaf // ELEMENT, self.weight(ELEMENT)), some, 0, low)
            )
        return self._climb(b"".join(prints), blocks, low, level) if blocks else b""

    def solve(self, level: int, blocks: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """The row of each of these blocks, once all others have been taken out of the level's table."""
        stripes, size = dict[int, list[int]](), self._row_size(level)
        for block in blocks:
            stripes.setdefault(block % self.shape.stripes, []).append(block)
        for stripe, own in stripes.items():
            assert len(own) <= self.shape.checks
            start = stripe * self.shape.checks * size
            rows = solve_rows(self.modulus, bytes(self.tables[level][start : start + len(own) * size]), own)
            yield from ((block, rows[j * size : (j + 1) * size]) for j, block in enumerate(own))

    def _climb(self, prints: bytes, runs: Sequence[int], level: int, goal: int) -> bytes:
        """From the fingerprints of a level's blocks to those of the `goal` level, whose numbers are the `runs`."""
        for below in range(level, goal):
            self._add_rows(below + 1, runs, memoryview(prints).cast("Q")[::2].tobytes())
            prints = evaluate(self.modulus, prints, 2, self.weight(self.shape.leaf << below))
        return prints

    def _add_rows(self, level: int, runs: Sequence[int], rows: bytes) -> None:
        add_rows(self.modulus, self.tables[level], self.shape.stripes, self._row_size(level) // ELEMENT, runs, rows)

    def _row_size(self, level: int) -> int:
        return ELEMENT if level else self.shape.leaf
