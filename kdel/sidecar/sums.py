"""The Reed-Solomon sums of every level. To add a block twice is to take it out again, so repair uses the same code."""

from collections.abc import Callable, Iterator, Sequence

from kdel.algebra.wide_field import ELEMENT, X, add_rows, evaluate, modulus_from, power, solve_rows
from kdel.sidecar.shape import Shape

PIECE = 1 << 22
"""Bytes that are worked on at a time."""
Read = Callable[[int, int], bytes]
"""So many bytes from an offset of the original, with zeros past its end."""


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

    def add(self, level: int, blocks: Sequence[int], read: Read, with_leaves: bool = True) -> bytes:
        """Adds all that lies inside some blocks of a level, and gives their fingerprints."""
        low, prints = self._piece_level(level), []
        for pieces, leaves in self._pieces(level, blocks, read):
            if with_leaves:
                self._add_rows(0, pieces, leaves)
            of_leaves = evaluate(self.modulus, leaves, self.shape.leaf // ELEMENT, self.weight(ELEMENT))
            prints.append(self._climb(of_leaves, pieces, 0, low))
        return self._climb(b"".join(prints), blocks, low, level) if blocks else b""

    def add_leaves(self, level: int, blocks: Sequence[int], read: Read) -> None:
        for pieces, leaves in self._pieces(level, blocks, read):
            self._add_rows(0, pieces, leaves)

    def keep_leaf_sums(self, checks: int) -> None:
        """Drops all but the first of each stripe. The time to add a leaf grows with their number."""
        table, leaf = self.tables[0], self.shape.leaf
        self.tables[0] = bytearray().join(
            table[at : at + checks * leaf] for at in range(0, len(table), self.shape.checks * leaf)
        )

    def _piece_level(self, level: int) -> int:
        """A block that is too large to be read at once is read as the blocks of a lower level."""
        return min(level, (PIECE // self.shape.leaf).bit_length() - 1)

    def _pieces(self, level: int, blocks: Sequence[int], read: Read) -> Iterator[tuple[list[int], bytes]]:
        low = self._piece_level(level)
        pieces = [piece for block in blocks for piece in range(block << (level - low), (block + 1) << (level - low))]
        size = self.shape.leaf << low
        for at in range(0, len(pieces), PIECE // size):
            some = pieces[at : at + PIECE // size]
            yield some, b"".join([read(piece * size, size) for piece in some])

    def solve(self, level: int, blocks: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """The row of each of these blocks, once all others have been taken out of the level's table."""
        stripes, size = dict[int, list[int]](), self._row_size(level)
        for block in blocks:
            stripes.setdefault(block % self.shape.stripes, []).append(block)
        for stripe, own in stripes.items():
            length = len(self.tables[level]) // self.shape.stripes
            assert len(own) * size <= length
            start = stripe * length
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
