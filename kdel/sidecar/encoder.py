"""The sidecar's encoder: the Reed-Solomon syndromes of every level.

The field has characteristic 2, so adding a block twice takes it out again, and the decoder uses the same routines.

The sizes of a sidecar's parts, and how they are chosen for a budget.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from math import ceil
from queue import SimpleQueue
from typing import NamedTuple

from bitarray import bitarray

from kdel.arguments import real, whole
from kdel.bits import ceil_div, ceil_log2
from kdel.codes.algebra.wide_field import ELEMENT, X, add_rows, evaluate, modulus_from, power, solve_rows
from kdel.errors import InputError
from kdel.io.inputs import SECTOR
from kdel.io.workers import Workers

MAX_K = 1000
MAX_LEAF = 1 << 16
_EDIT_LEAF = 64
"""The leaf of a budget in edits. That of a budget in percent is always larger."""
_USUAL_PERCENTAGES = (1, 5, 10, 2, 20, 25, 50, 100)
_FINEST = 10**6
"""The steps into which one percent is cut when a budget is worked out from a shape."""
_CHECKS = 24
"""In each interleave of a large budget. The time to protect a file grows with it, and so does the share of the budget
that scattered damage can use."""
_TREE_CHECKS, _TREE_WORK = 72, 1 << 35
"""A tree gets up to so many, as long as their product with its size stays below the second figure."""
_MOST_LEAVES = 1 << 19
"""For a budget in percent. In a larger file the leaves grow, which keeps the search short."""
_HOLE = 0.7
"""The least share of the percentage that one hole may take."""
_WRAPPING, _TREE_WRAPPING = 0.09, 0.04
"""About what the stream around the sidecar's content takes of the whole."""


class Budget(NamedTuple):
    """The size that a user asks of a sidecar. At most one of the two is given, and with neither it is 1 percent."""

    k: int | None = None
    """The number of edits that the sidecar must repair."""
    parity: float | None = None
    """The sidecar's size as a percentage of the data's."""

    @property
    def is_given(self) -> bool:
        return self != (None, None)


class Shape(NamedTuple):
    size: int
    """The size of the file. This and `leaf` are in bytes."""
    leaf: int
    interleaves: int
    checks: int
    """Syndromes in each interleave. With none, the sidecar is a copy of the file."""

    @property
    def syndromes(self) -> int:
        """The number of syndromes on each level."""
        return self.interleaves * self.checks

    @property
    def top(self) -> int:
        """The lowest level with no more blocks than syndromes."""
        return ceil_log2(ceil_div(self.blocks(0), self.syndromes))

    def blocks(self, level: int) -> int:
        return ceil_div(self.size, self.leaf << level)

    @property
    def code_size(self) -> int:
        """The bytes that the fingerprints and syndromes take, or the copy."""
        if not self.checks:
            return self.size
        return ELEMENT * self.blocks(self.top) + self.syndromes * (ELEMENT * self.top + self.leaf)

    @property
    def edits(self) -> int | None:
        """How many are sure to be repaired; None for any number. The file's ragged end takes one sum."""
        return self.checks - 1 if self.checks else None

    @property
    def hole(self) -> int:
        """The longest stretch of bytes whose loss is sure to be repaired."""
        return max(0, self.syndromes - self.interleaves - 1) * self.leaf if self.checks else self.size


def choose_shape(size: int, k: int | None = None, parity: float | None = None, of_tree: bool = False) -> Shape:
    if k is not None and parity is not None:
        raise InputError.naming("`k` and `parity` each set the sidecar's size; give one of them")
    shape = (
        _by_percent(size, 1 if parity is None else real("parity", parity), of_tree)
        if k is None
        else _by_edits(size, whole("k", k))
    )
    # At 100 percent a copy fits, and only a copy brings back data that is wholly gone.
    return shape if size and shape.code_size < size and parity != 100 else Shape(size, shape.leaf, 1, 0)


def budget_of(shape: Shape) -> Budget:
    """Returns a budget from which `choose_shape` gives this shape, for a sidecar of version 1, which records none.

    In a small file many budgets give the same shape. The result is then the default if that is among them, and else
    the roundest.
    """
    if shape.leaf == _EDIT_LEAF:
        enough = bisect_left(range(MAX_K), True, _CHECKS, key=lambda k: not choose_shape(shape.size, k).checks)
        return Budget(k=max(1, shape.checks - 1) if shape.checks else enough)

    def code_size(percent: float) -> int:
        return choose_shape(shape.size, parity=percent).code_size

    for percent in _USUAL_PERCENTAGES:
        if choose_shape(shape.size, parity=percent) == shape:
            return Budget(parity=percent)
    steps = range(1, 100 * _FINEST + 1)
    least = (1 + bisect_left(steps, shape.code_size, key=lambda step: code_size(step / _FINEST))) / _FINEST
    rounded_up = (min(100, ceil(least * 10**digits - 1e-9) / 10**digits) for digits in range(6))
    fitting = (percent for percent in rounded_up if code_size(percent) == shape.code_size)
    return Budget(parity=next(fitting, min(100, least)))


def _by_edits(size: int, k: int) -> Shape:
    if not 1 <= k <= MAX_K:
        raise InputError.naming(f"`k` is from 1 to {MAX_K} for a sidecar, not {k}; for more, give `parity`")
    return Shape(size, _EDIT_LEAF, 1, k + 1)


def _by_percent(size: int, percent: float, of_tree: bool) -> Shape:
    if not 0 < percent <= 100:
        raise InputError.naming(f"`parity` is a percentage above 0 and up to 100, not {percent}")
    leaf = min(MAX_LEAF, max(256, 1 << ceil_log2(max(1, ceil_div(size, _MOST_LEAVES)))))

    # Files that are lost fill the interleaves unevenly, and larger interleaves even that out.
    checks = min(_TREE_CHECKS, max(_CHECKS, _TREE_WORK // max(1, size))) if of_tree else _CHECKS

    def with_budget(budget: int) -> Shape:
        interleaves = max(1, budget // checks)
        return Shape(max(size, 1), leaf, interleaves, budget // interleaves)

    budgets = range(ceil_div(SECTOR, leaf) + 2, size // leaf + SECTOR)
    most = size * percent / 100 * (1 - (_TREE_WRAPPING if of_tree else _WRAPPING))
    fitting = bisect_right(budgets, most, key=lambda budget: with_budget(budget).code_size)
    # In a small file the fingerprints and the rounding weigh more, and the sidecar grows past its percentage.
    shapes = map(with_budget, budgets[max(0, fitting - 1) :])
    return next(shape for shape in shapes if shape.hole >= max(SECTOR, _HOLE * percent / 100 * size))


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
