"""The sidecar's encoder: it chooses the sizes of the code, and computes the fingerprints and syndromes of the data.

A sidecar is a small file from which damaged data can be repaired, and the code is the redundancy that it stores.
docs/reference/sidecar-format.md has the details. Terms:

leaf         one of the equal pieces into which the data is cut
block        2^v consecutive leaves, where v is the block's level; it has a left and a right half on level v - 1
fingerprint  a block's 64-bit hash: its bits, read as a polynomial, reduced to an element of GF(2^64)
interleave   one of the S separate Reed-Solomon codes of a level; block i belongs to interleave i mod S
edit         the deletion, insertion or change of one bit or one byte
hole         one contiguous stretch of lost bytes
budget       the size that the user asks for: a number of edits to repair, or a percentage of the data's size
copy         a sidecar that stores the data itself in place of fingerprints and syndromes

The code has three parts: the fingerprints of the blocks of the top (highest) level; for each level from the top down to
1, syndromes of the fingerprints of its blocks' left halves; and syndromes of the leaves' bytes.

`choose_shape` turns a budget into a `Shape`, which holds the code's parameters, and `compute_code` computes the code of
that shape. The field has characteristic 2, so adding a block to the syndromes a second time subtracts it. The decoder
therefore uses the class `Syndromes` too.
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
"""The largest number of edits that a budget may ask for."""
MAX_LEAF = 1 << 16
"""The largest size of a leaf, in bytes."""
_EDIT_LEAF = 64
"""The size of a leaf, in bytes, if the budget is a number of edits."""
_MIN_PERCENT_LEAF = 256
"""The smallest size of a leaf, in bytes, if the budget is a percentage.

It is larger than `_EDIT_LEAF`, so `budget_of` can tell from a shape's leaf size which kind of budget was given.
"""
_USUAL_PERCENTAGES = (1, 5, 10, 2, 20, 25, 50, 100)
"""The percentages that `budget_of` tries first, in this order, when it infers a budget from a shape."""
_STEPS_PER_PERCENT = 10**6
"""The resolution at which `budget_of` searches for a percentage: it tries multiples of a millionth of a percent."""
_CHECKS = 24
"""The number of syndromes per interleave that `_shape_for_percent` aims at for a single file.

For a given sidecar size, a larger number means fewer interleaves. Encoding then takes longer, but scattered damage is
less likely to exceed the capacity of any one interleave.
"""
_MAX_FOLDER_CHECKS = 72
"""The number of syndromes per interleave that `_shape_for_percent` aims at for a folder, unless the folder is so large
that `_MAX_FOLDER_WORK` lowers it.
"""
_MAX_FOLDER_WORK = 1 << 35
"""The limit on the product (a folder's size in bytes) * (syndromes per interleave), to which the time to encode the
folder is proportional. A large folder aims at fewer syndromes per interleave to stay within the limit, but never at
fewer than `_CHECKS`.
"""
_MAX_LEAVES = 1 << 19
"""The number of leaves that `_shape_for_percent` tries not to exceed, so that the decoder has fewer blocks to search
for. Data that would have more leaves gets larger ones instead, of up to `MAX_LEAF` bytes.
"""
_MIN_HOLE_FRACTION = 0.7
"""If the budget is a percentage, the sidecar must repair a hole of at least this fraction of its requested size.

A sidecar of 1 percent thus repairs a hole of at least 0.7 percent of the data.
"""
_STREAM_OVERHEAD, _FOLDER_STREAM_OVERHEAD = 0.09, 0.04
"""The approximate fraction of a sidecar's file that is spent on protecting the sidecar itself: its content is stored in
the error-correcting stream format of `kdel encode`. The first value is for a file's sidecar, and the second for a
folder's.
"""

PIECE = 1 << 22
"""The most bytes of a block that are read as one piece (4 MiB). A larger block is read in several pieces."""
_MAX_BATCH = 1 << 24
"""The most bytes of data that are added to the syndromes in one batch."""
_BATCH_LEAVES = 96
"""The number of leaves per interleave that `Syndromes._pieces` aims to read in one batch. Adding a batch reads and
rewrites the syndromes of all its interleaves, however few leaves it has, so a large batch costs less per leaf.
"""
_MAX_TABLE_MEMORY = 1 << 29
"""The most bytes that the syndrome tables of all encoding threads may take together. Each thread has its own tables, so
this limits the number of threads, but never to fewer than two.
"""

Read = Callable[[int, int], bytes]
"""A function that takes an offset and a size, and returns that many bytes of the original data from that offset on.
Bytes past the end of the data are zeros.
"""


class Budget(NamedTuple):
    """The size that a user asks a sidecar to have. At most one field is given. With neither, the size is 1 percent."""

    k: int | None = None
    """The number of edits that the sidecar must repair."""
    parity: float | None = None
    """The sidecar's size as a percentage of the data's."""

    @property
    def is_given(self) -> bool:
        return self != (None, None)


class Shape(NamedTuple):
    """The parameters of a sidecar's code, from which the sizes of all its parts follow."""

    size: int
    """The size of the protected data, in bytes."""
    leaf: int
    """The size of a leaf, in bytes."""
    interleaves: int
    checks: int
    """The number of syndromes per interleave on each level. It is 0 for a copy, which stores the data itself."""

    @property
    def syndromes(self) -> int:
        """The number of syndromes on each level, over all interleaves."""
        return self.interleaves * self.checks

    @property
    def top(self) -> int:
        """The top level, which is the lowest level whose number of blocks is at most `syndromes`."""
        return ceil_log2(ceil_div(self.blocks(0), self.syndromes))

    def blocks(self, level: int) -> int:
        """Returns the number of blocks on a level, including an incomplete last block."""
        return ceil_div(self.size, self.leaf << level)

    @property
    def code_size(self) -> int:
        """The size of the code in bytes: the fingerprints and syndromes, or the copy of the data if there are none."""
        if not self.checks:
            return self.size
        return ELEMENT * self.blocks(self.top) + self.syndromes * (ELEMENT * self.top + self.leaf)

    @property
    def edits(self) -> int | None:
        """The number of edits that are guaranteed to be repaired, or None for a copy, which repairs any number.

        An edit damages at most one block on each level, and each damaged block takes one syndrome of its interleave to
        repair. All of them may be in the same interleave, which has `checks` syndromes. The result is `checks` - 1,
        because the decoder also counts an incomplete last block as damaged.
        """
        return self.checks - 1 if self.checks else None

    @property
    def hole(self) -> int:
        """The length in bytes of the longest hole that is guaranteed to be repaired."""
        return max(0, self.syndromes - self.interleaves - 1) * self.leaf if self.checks else self.size


def choose_shape(size: int, k: int | None = None, parity: float | None = None, is_folder: bool = False) -> Shape:
    """Returns the shape of the code for `size` bytes of data and a budget of `k` edits or `parity` percent.

    The default is 1 percent. `is_folder` says that the data is the concatenated files of a folder. The shape is that of
    a copy if `size` is 0, if `parity` is 100, or if the code would be at least as large as the data. Raises InputError
    for an invalid budget.
    """
    if k is not None and parity is not None:
        raise InputError.naming("`k` and `parity` each set the sidecar's size; give one of them")
    shape = (
        _shape_for_percent(size, 1 if parity is None else real("parity", parity), is_folder)
        if k is None
        else _shape_for_edits(size, whole("k", k))
    )
    # A budget of 100 percent has room for a copy, and only a copy can restore data that is lost entirely.
    return shape if size and shape.code_size < size and parity != 100 else Shape(size, shape.leaf, 1, 0)


def budget_of(shape: Shape) -> Budget:
    """Returns the budget with which a single file's sidecar of this `shape` was probably made.

    This is needed for sidecars in version 1 of the format, which do not record their budget. Several budgets can give
    the same shape. Among percentages, the first of `_USUAL_PERCENTAGES` that gives the shape is chosen. If none does,
    the result is a percentage with as few decimals as possible that gives a code of the same size.

    If the shape has leaves of `_EDIT_LEAF` bytes, the result is a number of edits instead of a percentage.
    """
    if shape.leaf == _EDIT_LEAF:
        # The shape of a copy does not tell which k was given. Take the smallest k >= `_CHECKS` that gives a copy.
        enough = bisect_left(range(MAX_K), True, _CHECKS, key=lambda k: not choose_shape(shape.size, k).checks)
        return Budget(k=max(1, shape.checks - 1) if shape.checks else enough)

    def code_size(percent: float) -> int:
        return choose_shape(shape.size, parity=percent).code_size

    for percent in _USUAL_PERCENTAGES:
        if choose_shape(shape.size, parity=percent) == shape:
            return Budget(parity=percent)
    # Find the smallest percentage that gives a code of this size, and round it up to as few decimals as keep that size.
    steps = range(1, 100 * _STEPS_PER_PERCENT + 1)
    least = (
        1 + bisect_left(steps, shape.code_size, key=lambda step: code_size(step / _STEPS_PER_PERCENT))
    ) / _STEPS_PER_PERCENT
    rounded_up = (min(100, ceil(least * 10**digits - 1e-9) / 10**digits) for digits in range(6))
    fitting = (percent for percent in rounded_up if code_size(percent) == shape.code_size)
    return Budget(parity=next(fitting, min(100, least)))


def _shape_for_edits(size: int, k: int) -> Shape:
    """Returns the shape that repairs any `k` edits in `size` bytes. It has small leaves and a single interleave."""
    if not 1 <= k <= MAX_K:
        raise InputError.naming(f"`k` is from 1 to {MAX_K} for a sidecar, not {k}; for more, give `parity`")
    return Shape(size, _EDIT_LEAF, 1, k + 1)


def _shape_for_percent(size: int, percent: float, is_folder: bool) -> Shape:
    """Returns the largest shape whose sidecar takes at most about `percent` percent of `size` bytes.

    The result is larger than that if necessary, because it must repair a hole of one disk sector (4096 bytes), and also
    a hole of `_MIN_HOLE_FRACTION` times the requested sidecar size. Raises InputError unless 0 < `percent` <= 100.
    """
    if not 0 < percent <= 100:
        raise InputError.naming(f"`parity` is a percentage above 0 and up to 100, not {percent}")
    leaf = min(MAX_LEAF, max(_MIN_PERCENT_LEAF, 1 << ceil_log2(max(1, ceil_div(size, _MAX_LEAVES)))))

    # The blocks of several lost files fall unevenly on the interleaves. So a folder gets fewer interleaves with more
    # syndromes each, which are less likely to run out of syndromes.
    checks = min(_MAX_FOLDER_CHECKS, max(_CHECKS, _MAX_FOLDER_WORK // max(1, size))) if is_folder else _CHECKS

    def with_syndromes(syndromes: int) -> Shape:
        interleaves = max(1, syndromes // checks)
        return Shape(max(size, 1), leaf, interleaves, syndromes // interleaves)

    # `counts` has the candidates for the number of syndromes per level, from the fewest that repair one lost sector.
    counts = range(ceil_div(SECTOR, leaf) + 2, size // leaf + SECTOR)
    max_code_size = size * percent / 100 * (1 - (_FOLDER_STREAM_OVERHEAD if is_folder else _STREAM_OVERHEAD))
    fitting = bisect_right(counts, max_code_size, key=lambda syndromes: with_syndromes(syndromes).code_size)
    # Start with the largest candidate that fits (or the first, if none does), and go up until the hole that it repairs
    # is long enough. For a small file this exceeds the percentage.
    shapes = map(with_syndromes, counts[max(0, fitting - 1) :])
    return next(shape for shape in shapes if shape.hole >= max(SECTOR, _MIN_HOLE_FRACTION * percent / 100 * size))


def compute_code(shape: Shape, key: bytes, read: Read, jobs: int = 1) -> bytes:
    """Returns the code of the data that `read` supplies: its fingerprints and syndromes, or for a copy the data itself.

    `key` chooses the irreducible modulus of GF(2^64), and `jobs` is the most threads to use. The data is read once,
    from start to end.
    """
    return Syndromes.encode_all(shape, key, read, jobs) if shape.checks else read(0, shape.size)


class Syndromes:
    """The Reed-Solomon syndromes of all levels. Blocks can be added to them, and they can be solved for missing blocks.

    `tables[v]` holds the syndromes of level v, interleave by interleave. Each block of the level enters them as one
    row, which is a vector of field elements. On level 0 the row is the leaf itself. On a higher level it is one
    element, the fingerprint of the block's left half. Syndrome t of an interleave is the sum over its blocks i of (i +
    1)^t times the row of block i, where i + 1 is read as a field element.
    """

    def __init__(self, shape: Shape, key: bytes, stored: bytes | memoryview = b"") -> None:
        """Loads the tables from `stored`, a sidecar's code, which ends with them. If `stored` is empty, they are all
        zeros.

        `key` chooses the irreducible modulus of GF(2^64).
        """
        self.shape, self.modulus = shape, modulus_from(key)
        self.tables: list[bytearray] = []
        stop = len(stored)
        for level in range(shape.top + 1):
            size = shape.syndromes * self._row_size(level)
            self.tables.append(bytearray(stored[stop - size : stop] if stored else size))
            stop -= size

    def as_bytes(self) -> bytes:
        """Returns the tables in the order in which a sidecar stores them, from the top level down."""
        return b"".join(reversed(self.tables))

    def weight(self, size: int) -> int:
        """Returns the field element x^(8 * size).

        If B has `size` bytes, the fingerprint of A followed by B is fingerprint(A) * weight(size) + fingerprint(B).
        """
        return power(self.modulus, X, 8 * size)

    def add_fingerprints(self, level: int, blocks: Sequence[int], read: Read) -> None:
        """Adds the rows of some blocks of `level`, and of all smaller blocks inside them, to the tables of levels 1 and
        up.

        `blocks` has the blocks' numbers, and `read` supplies their bytes. The table of level 0 is not changed.
        """
        low = self._piece_level(level)
        fingerprints = [self._add_fingerprints(low, *batch) for batch in self._pieces(level, blocks, read)]
        self._combine_up_to(b"".join(fingerprints), blocks, low, level if blocks else low)

    def add_leaves(self, level: int, blocks: Sequence[int], read: Read) -> None:
        """Adds all leaves inside the given blocks of `level` to the table of level 0. `read` supplies their bytes."""
        for pieces, leaves in self._pieces(level, blocks, read):
            self._add_rows(0, pieces, leaves)

    def keep_leaf_syndromes(self, checks: int) -> None:
        """Shortens the table of level 0 to the first `checks` syndromes of each interleave. It may be called only once.

        Adding leaves is then faster, and up to `checks` missing leaves per interleave can still be solved for.
        """
        table, leaf = self.tables[0], self.shape.leaf
        self.tables[0] = bytearray().join(
            table[at : at + checks * leaf] for at in range(0, len(table), self.shape.checks * leaf)
        )

    @classmethod
    def encode_all(cls, shape: Shape, key: bytes, read: Read, jobs: int) -> bytes:
        """Returns the code of the whole data: the fingerprints of the top-level blocks, followed by all syndromes.

        Each of up to `jobs` threads adds batches of the data to tables of its own, and the tables are summed at the
        end.
        """
        jobs = min(jobs, max(2, _MAX_TABLE_MEMORY // shape.code_size))
        first, *others = [cls(shape, key) for _ in range(jobs)]
        idle = SimpleQueue[Syndromes]()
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
            fingerprints = b"".join(workers.map(add, first._pieces(shape.top, tops, read, are_adjacent=True)))
        for syndromes in others:
            for table, more in zip(first.tables, syndromes.tables, strict=True):
                bits = bitarray(buffer=table)
                bits ^= bitarray(buffer=more)
        return first._combine_up_to(fingerprints, tops, low, shape.top) + first.as_bytes()

    def _add_fingerprints(self, level: int, blocks: Sequence[int], leaves: bytes) -> bytes:
        """Adds one batch of blocks of `level` to the tables from 1 to `level`, and returns the blocks' fingerprints.

        `blocks` has the blocks' numbers, and `leaves` their concatenated bytes.
        """
        of_leaves = evaluate(self.modulus, leaves, self.shape.leaf // ELEMENT, self.weight(ELEMENT))
        return self._combine_up_to(of_leaves, blocks, 0, level)

    def _piece_level(self, level: int) -> int:
        """Returns the highest level, not above `level`, whose blocks have at most `PIECE` bytes each."""
        return min(level, (PIECE // self.shape.leaf).bit_length() - 1)

    def _pieces(
        self, level: int, blocks: Sequence[int], read: Read, are_adjacent: bool = False
    ) -> Iterator[tuple[list[int], bytes]]:
        """Reads the blocks of `level` whose numbers are `blocks`, and yields their bytes in batches.

        The blocks are split into pieces, which are the blocks of the level `_piece_level(level)` inside them. Each
        batch is a pair (the numbers of some pieces, their concatenated bytes). The size aimed at for a batch is
        `_BATCH_LEAVES` leaves per interleave, but at least 1 MiB and at most 16 MiB. `are_adjacent` promises that
        `blocks` are consecutive numbers, so that each batch can be fetched with one call of `read`.
        """
        low = self._piece_level(level)
        pieces = [piece for block in blocks for piece in range(block << (level - low), (block + 1) << (level - low))]
        size = self.shape.leaf << low
        batch_size = min(_MAX_BATCH, max(PIECE // 4, _BATCH_LEAVES * self.shape.interleaves * self.shape.leaf))
        count = max(1, batch_size // size)
        for at in range(0, len(pieces), count):
            batch = pieces[at : at + count]
            spans = [(batch[0], len(batch))] if are_adjacent else [(piece, 1) for piece in batch]
            yield batch, b"".join([read(first * size, length * size) for first, length in spans])

    def solve(self, level: int, blocks: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """Solves for the rows of the missing `blocks` of a level, and yields pairs (block number, row).

        All other blocks must already have been subtracted from the level's table. Nothing is yielded for an interleave
        that has more missing blocks than syndromes.
        """
        interleaves, size = dict[int, list[int]](), self._row_size(level)
        for block in blocks:
            interleaves.setdefault(block % self.shape.interleaves, []).append(block)
        for interleave, members in interleaves.items():
            length = len(self.tables[level]) // self.shape.interleaves
            if len(members) * size > length:
                continue
            start = interleave * length
            rows = solve_rows(self.modulus, bytes(self.tables[level][start : start + len(members) * size]), members)
            yield from ((block, rows[j * size : (j + 1) * size]) for j, block in enumerate(members))

    def _combine_up_to(self, fingerprints: bytes, blocks_above: Sequence[int], level: int, goal: int) -> bytes:
        """Returns the fingerprints of some blocks of the level `goal`, computed from those of a lower (or the same)
        `level`.

        `blocks_above` has the numbers of the blocks of the level `goal`. `fingerprints` has 8 bytes for each block of
        `level` inside them, in order. Neighbouring fingerprints are combined in pairs, one level at a time. On the way,
        the rows of the levels from `level` + 1 to `goal` are added to their tables.
        """
        for below in range(level, goal):
            # Every second fingerprint is that of a left half, and so is a row of the level above.
            self._add_rows(below + 1, blocks_above, memoryview(fingerprints).cast("Q")[::2].tobytes())
            fingerprints = evaluate(self.modulus, fingerprints, 2, self.weight(self.shape.leaf << below))
        return fingerprints

    def _add_rows(self, level: int, blocks_above: Sequence[int], rows: bytes) -> None:
        """Adds the concatenated `rows` to the table of `level`.

        `blocks_above` has the numbers of some blocks of one level, which is `level` or higher. `rows` has one row for
        each block of `level` inside them, in order. The higher level need not be passed, since the number of rows
        implies it.
        """
        add_rows(
            self.modulus,
            self.tables[level],
            self.shape.interleaves,
            self._row_size(level) // ELEMENT,
            blocks_above,
            rows,
        )

    def _row_size(self, level: int) -> int:
        return ELEMENT if level else self.shape.leaf
