"""The sidecar's encoder: the Reed-Solomon syndromes of every level.

The field has characteristic 2, so adding a block twice takes it out again, and the decoder uses the same routines.
"""

from collections.abc import Callable, Iterator, Sequence
from queue import SimpleQueue

from bitarray import bitarray

from kdel.algebra.wide_field import ELEMENT, X, add_rows, evaluate, modulus_from, power, solve_rows
from kdel.sidecar.shape import Shape
from kdel.system.workers import Workers

PIECE = 1 << 22
"""The most bytes of a block that are read at once."""
_MOST_BATCH = 1 << 24
_MOST_TABLES = 1 << 29
"""The memory that the tables of all jobs may take, if there are more than two."""
Read = Callable[[int, int], bytes]
"""So many bytes from an offset of the original, with zeros past its end."""


def compute_code(shape: Shape, key: bytes, read: Read, jobs: int = 1) -> bytes:
    """Returns what a sidecar holds between its header and its list. The data is read once, and in order."""
    return Syndromes.of_all(shape, key, read, jobs) if shape.checks else read(0, shape.size)


class Syndromes:
    """`tables[0]` is over the leaves themselves. For v > 0, `tables[v]` is over the fingerprints of the left halves of
    the blocks of level v, each under its block's number."""

    def __init__(self, shape: Shape, key: bytes, stored: bytes | memoryview = b"") -> None:
        self.shape, self.modulus = shape, modulus_from(key)
        self.tables: list[bytearray] = []
        stop = len(stored)
        for level in range(shape.top + 1):
            size = shape.syndromes * self._row_size(level)
            self.tables.append(bytearray(stored[stop - size : stop] if stored else size))
            stop -= size

    def as_bytes(self) -> bytes:
        return b"".join(reversed(self.tables))

    def weight(self, size: int) -> int:
        """What a fingerprint is multiplied by when so many bytes follow."""
        return power(self.modulus, X, 8 * size)

    def add_fingerprints(self, level: int, blocks: Sequence[int], read: Read) -> None:
        """Adds the fingerprints of all that lies inside some blocks of a level."""
        low = self._piece_level(level)
        prints = [self._add_fingerprints(low, *batch) for batch in self._pieces(level, blocks, read)]
        self._climb(b"".join(prints), blocks, low, level if blocks else low)

    def add_leaves(self, level: int, blocks: Sequence[int], read: Read) -> None:
        for pieces, leaves in self._pieces(level, blocks, read):
            self._add_rows(0, pieces, leaves)

    def keep_leaf_syndromes(self, checks: int) -> None:
        """Drops all but the first of each interleave. The time to add a leaf grows with their number."""
        table, leaf = self.tables[0], self.shape.leaf
        self.tables[0] = bytearray().join(
            table[at : at + checks * leaf] for at in range(0, len(table), self.shape.checks * leaf)
        )

    @classmethod
    def of_all(cls, shape: Shape, key: bytes, read: Read, jobs: int) -> bytes:
        """Returns the fingerprints of the top blocks and all syndromes. Each job fills tables of its own."""
        jobs = min(jobs, max(2, _MOST_TABLES // shape.code_size))
        (first, *others), idle = [cls(shape, key) for _ in range(jobs)], SimpleQueue[Syndromes]()
        low, tops = first._piece_level(shape.top), range(shape.blocks(shape.top))
        for syndromes in (first, *others):
            idle.put(syndromes)

        def add(batch: tuple[list[int], bytes]) -> bytes:
            syndromes = idle.get()
            try:
                syndromes._add_rows(0, *batch)
                return syndromes._add_fingerprints(low, *batch)
            finally:
                idle.put(syndromes)

        with Workers(jobs, threads=True) as workers:
            prints = b"".join(workers.map(add, first._pieces(shape.top, tops, read, are_adjacent=True)))
        for syndromes in others:
            for table, more in zip(first.tables, syndromes.tables, strict=True):
                bits = bitarray(buffer=table)
                bits ^= bitarray(buffer=more)
        return first._climb(prints, tops, low, shape.top) + first.as_bytes()

    def _add_fingerprints(self, level: int, blocks: Sequence[int], leaves: bytes) -> bytes:
        of_leaves = evaluate(self.modulus, leaves, self.shape.leaf // ELEMENT, self.weight(ELEMENT))
        return self._climb(of_leaves, blocks, 0, level)

    def _piece_level(self, level: int) -> int:
        """A block that is too large to be read at once is read as the blocks of a lower level."""
        return min(level, (PIECE // self.shape.leaf).bit_length() - 1)

    def _pieces(
        self, level: int, blocks: Sequence[int], read: Read, are_adjacent: bool = False
    ) -> Iterator[tuple[list[int], bytes]]:
        """In batches. An interleave is updated once for each batch, so a batch should have many of its leaves."""
        low = self._piece_level(level)
        pieces = [piece for block in blocks for piece in range(block << (level - low), (block + 1) << (level - low))]
        size = self.shape.leaf << low
        count = max(1, min(_MOST_BATCH, max(PIECE // 4, 96 * self.shape.interleaves * self.shape.leaf)) // size)
        for at in range(0, len(pieces), count):
            some = pieces[at : at + count]
            spans = [(some[0], len(some))] if are_adjacent else [(piece, 1) for piece in some]
            yield some, b"".join([read(first * size, length * size) for first, length in spans])

    def solve(self, level: int, blocks: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """The row of each of these blocks, once all others have been taken out of the level's table.

        An interleave that has more of them than it has syndromes gives none.
        """
        interleaves, size = dict[int, list[int]](), self._row_size(level)
        for block in blocks:
            interleaves.setdefault(block % self.shape.interleaves, []).append(block)
        for interleave, own in interleaves.items():
            length = len(self.tables[level]) // self.shape.interleaves
            if len(own) * size > length:
                continue
            start = interleave * length
            rows = solve_rows(self.modulus, bytes(self.tables[level][start : start + len(own) * size]), own)
            yield from ((block, rows[j * size : (j + 1) * size]) for j, block in enumerate(own))

    def _climb(self, prints: bytes, runs: Sequence[int], level: int, goal: int) -> bytes:
        """From the fingerprints of a level's blocks to those of the `goal` level, whose numbers are the `runs`."""
        for below in range(level, goal):
            self._add_rows(below + 1, runs, memoryview(prints).cast("Q")[::2].tobytes())
            prints = evaluate(self.modulus, prints, 2, self.weight(self.shape.leaf << below))
        return prints

    def _add_rows(self, level: int, runs: Sequence[int], rows: bytes) -> None:
        add_rows(self.modulus, self.tables[level], self.shape.interleaves, self._row_size(level) // ELEMENT, runs, rows)

    def _row_size(self, level: int) -> int:
        return ELEMENT if level else self.shape.leaf
