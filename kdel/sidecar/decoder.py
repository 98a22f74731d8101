"""The sidecar's decoder: it rebuilds the original data from a damaged copy and the sidecar's code.

The original is cut into leaves of equal size, and a block of level v is 2^v consecutive leaves. A fingerprint is a
64-bit hash of a block, which can be updated cheaply as a window slides over the data. The code (see `encoder`) has the
fingerprints of the top-level blocks, and Reed-Solomon syndromes for each level. The blocks of a level are divided among
interleaves. An interleave is overloaded, and cannot be solved, if more of its blocks are missing than it has syndromes.

`Recovery` works from the top level down. On each level it looks for the missing blocks in the damaged data by their
fingerprints (`Search`), and subtracts the blocks that it finds from the syndromes. The remaining syndromes give the
fingerprints of the halves of the blocks that were not found, and those halves are looked for on the next level. The
syndromes of level 0 finally give the bytes of the leaves that were never found.

A deleted or inserted bit shifts all that follows, so a block can begin at any bit. In this file a position counts bits
of the damaged data, and an offset or a size counts bytes.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from math import gcd, log
from typing import NamedTuple

from kdel.bits import from_bytes, runs
from kdel.codes.algebra.wide_field import ELEMENT, elements, evaluate, packed, roll
from kdel.errors import DecodeError
from kdel.sidecar.encoder import PIECE, Read, Shape, Syndromes

GONE = -1
"""The value that stands for a block's position if part of the block is known to be lost, so that no search is made."""
_FIRST_STRIDE, _MAX_STRIDE = 1 << 8, 1 << 18
"""The bytes that a sliding search reads at first, and the most that it reads at a time. The amount grows from the one
to the other, so that a block nearby is found after little reading.
"""
_REPEAT_COST = 32
"""The cost of stopping at a fingerprint that was already found, as the number of fingerprints that could be sorted in
the same time. Removing the found fingerprints from the search's sorted table means sorting it again, so in repetitive
data the search does that only once the needless stops have cost as much.
"""
_MIN_HOLE_BLOCKS = 16
"""The number of consecutive missing blocks from which the estimate of the damage counts them as one lost stretch (a
hole), and not as scattered edits.
"""


class DamagedData(NamedTuple):
    """The damaged data, which is read on demand and can be read from any bit position."""

    size: int
    fetch: Callable[[int, int], bytes]
    """A function that takes an offset and a size, and returns those bytes. It is never asked for bytes past the end."""

    @classmethod
    def of(cls, data: bytes) -> "DamagedData":
        return cls(len(data), lambda offset, size: data[offset : offset + size])

    def read(self, position: int, size: int) -> bytes:
        """Returns `size` bytes that begin at the bit `position`. Bits past the end of the data are zeros."""
        offset, shift = divmod(position, 8)
        available = min(size + (shift > 0), self.size - offset)
        data = self.fetch(offset, available) if available > 0 else b""
        if shift:
            data = from_bytes(data)[shift : shift + 8 * size].tobytes()
        return data.ljust(size, b"\0")


class Search:
    """A search of the damaged data for blocks of `size` bytes, by their fingerprints and at any bit position."""

    def __init__(self, damaged: DamagedData, syndromes: Syndromes, size: int) -> None:
        self.damaged, self.modulus, self.size = damaged, syndromes.modulus, size
        self.piece = gcd(size, PIECE) if size > PIECE else size
        self.weights = {length: syndromes.weight(length) for length in (ELEMENT, self.piece, size)}
        self.last = 8 * (damaged.size - size)
        """The last position at which a whole block still fits into the damaged data."""

    def fingerprint(self, position: int) -> int | None:
        """Returns the fingerprint of the block-sized window at `position`, or None if that does not fit into
        the data.
        """
        if not 0 <= position <= self.last:
            return None
        pieces = (self.damaged.read(position + 8 * at, self.piece) for at in range(0, self.size, self.piece))
        fingerprints = b"".join(
            evaluate(self.modulus, piece, self.piece // ELEMENT, self.weights[ELEMENT]) for piece in pieces
        )
        return int.from_bytes(
            evaluate(self.modulus, fingerprints, len(fingerprints) // ELEMENT, self.weights[self.piece]), "big"
        )

    def find_quickly(self, wanted: Collection[int], start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yields (fingerprint, position) for blocks with a `wanted` fingerprint between the bits `start` and `stop`.

        After each hit the search continues at the end of the block that it found. That is fast, but misses any wanted
        block that overlaps the found one.
        """
        targets, last = packed(sorted(wanted)), min(self.last, stop - 8 * self.size)
        while start <= last:
            current = self.fingerprint(start) or 0
            found = (current, start) if current in wanted else self._roll(current, start, last, targets)
            if found is None:
                return
            yield found
            start = found[1] + 8 * self.size

    def find_exhaustively(self, wanted: Collection[int], spans: Iterable[range]) -> Iterator[tuple[int, int]]:
        """Yields (fingerprint, position) once for each `wanted` fingerprint that occurs at a block touching a span.

        `spans` are ranges of bit positions, in ascending order. Every position is tried, and none twice, so the time is
        linear in the number of positions.
        """
        left, targets = set(wanted), packed(sorted(wanted))
        repeats = 0  # the stops at fingerprints that were already found, since `targets` was last rebuilt
        for start, last in self._search_intervals(spans):
            current = self.fingerprint(start) if left else None
            found = None if current is None else (current, start)
            while found and left:
                if found[0] in left:
                    left.remove(found[0])
                    yield found
                elif (repeats := repeats + 1) > len(left) // _REPEAT_COST:
                    targets, repeats = packed(sorted(left)), 0
                found = self._roll(*found, last, targets)

    def _search_intervals(self, spans: Iterable[range]) -> list[tuple[int, int]]:
        """Returns the intervals (first, last) of the positions at which a block would touch one of the spans.

        Intervals that overlap are merged.
        """
        intervals = list[tuple[int, int]]()
        for span in spans:
            start = max(0, span.start - 8 * self.size)
            if intervals and start <= intervals[-1][1]:
                start = intervals.pop()[0]
            intervals.append((start, min(self.last, span.stop)))
        return intervals

    def _roll(self, current: int, position: int, last: int, targets: bytes) -> tuple[int, int] | None:
        """Slides the window on from `position`, and returns (fingerprint, position) of the next block that is a target.

        `current` is the fingerprint of the window at `position`, and `targets` has the wanted fingerprints, sorted and
        packed. Returns None if there is no hit up to the position `last`.
        """
        stride = _FIRST_STRIDE
        while position < last and targets:
            length = min(stride, (last - position) // 8 + 1)
            leaving, entering = (self.damaged.read(position + at, length) for at in (0, 8 * self.size))
            current, steps = roll(self.modulus, current, self.weights[self.size], leaving, entering, targets)
            if steps:
                return (current, position + steps) if position + steps <= last else None
            position, stride = position + 8 * length, min(8 * stride, _MAX_STRIDE)
        return None


class TooDamaged(NamedTuple):
    """An estimate of how far the damage exceeds what the sidecar can repair. It is the `fault` of the DecodeError."""

    found: float
    """The fraction of the original's blocks that were found intact, on the level at which decoding first failed."""
    factor: float
    """The approximate factor by which the sidecar would have had to be larger to repair the damage."""

    def __str__(self) -> str:
        if not self.found:
            return "no part of the file matches the sidecar: it is another file's sidecar, or the damage is everywhere"
        return f"too much damage: the sidecar would have had to be about {self.factor:.1f} times as large"


class Hints(NamedTuple):
    """What is known about the blocks' positions before the search, if the data is a folder's files, most of them
    intact.
    """

    position_of: Callable[[int, int], int | None]
    """A function that takes a block's offset and size in the original, and returns its position in the damaged data.

    It returns GONE if part of the block is known to be lost, and None if the block has to be searched for.
    """
    search_spans: list[range]
    """The ranges of positions that belong to files which differ from their protected version, in ascending order.

    Every block that has to be searched for overlaps one of these ranges, so the search can skip the rest.
    """


class _Part(NamedTuple):
    """A recovered stretch of the original data: `size` bytes from `offset` on."""

    offset: int
    size: int
    source: int | bytes | memoryview
    """The position at which the part was found in the damaged data, or else the part's bytes themselves."""


class Recovery:
    """The decoding of one damaged copy. The constructor runs the search, and `read` returns stretches of the original.

    `shape`, `key` and `code` come from the sidecar. Without `hints` the data is a single file, which is needed whole,
    so the search stops at the first level that has an overloaded interleave. With `hints` the data is a folder, and the
    search continues, because the other interleaves may still recover some small files completely.
    """

    def __init__(
        self, damaged: DamagedData, shape: Shape, key: bytes, code: bytes | memoryview, hints: Hints | None = None
    ) -> None:
        self.margin: int | None = None
        """The number of unused syndromes in the interleave with the most missing blocks, over all levels.

        It is negative if that interleave is overloaded, and None if the sidecar is a plain copy.
        """
        self._damaged, self._shape, self._hints = damaged, shape, hints
        self._shortfall: TooDamaged | None = None
        """The estimate of the damage from the first level with an overloaded interleave, or None if there is none."""
        self._found = [] if shape.checks else [_Part(0, shape.size, code)]
        """The parts of the original that have been found so far, sorted by their offsets."""
        self._found_by_level: list[tuple[int, list[int], Read]] = []
        """For each level searched: the level, the numbers of the blocks found on it, and a function that reads them."""
        self._missing = dict[int, int]()
        """Maps the number of each block of the current level that has not been found to the block's fingerprint."""
        self._unknown = set[int]()
        """The missing blocks whose fingerprints could not be solved for, and which therefore cannot be searched for."""
        if shape.checks:
            self._syndromes, self._level = Syndromes(shape, key, memoryview(code)), shape.top
            self._missing.update(enumerate(elements(bytes(code[: ELEMENT * shape.blocks(shape.top)]))))
            self._descend()

    def read(self, start: int, stop: int) -> Iterator[bytes]:
        """Returns an iterator over the original's bytes from the offset `start` up to `stop`, in chunks.

        Raises DecodeError before it returns if any of those bytes cannot be recovered. The caller must check the chunks
        against a hash, since two different blocks can have the same fingerprint.
        """
        first = max(0, bisect_right(self._parts, start, key=lambda part: part.offset) - 1)
        parts = self._parts[first : bisect_left(self._parts, stop, key=lambda part: part.offset)]
        spans = [(part, max(0, start - part.offset), min(part.size, stop - part.offset)) for part in parts]
        if sum(max(0, end - begin) for _, begin, end in spans) < stop - start:
            raise DecodeError(str(self._shortfall), self._shortfall)
        return (
            self._piece(part, at, min(PIECE, end - at)) for part, begin, end in spans for at in range(begin, end, PIECE)
        )

    def _piece(self, part: _Part, at: int, size: int) -> bytes:
        """Returns `size` bytes of a part, from the offset `at` within the part."""
        if isinstance(part.source, int):
            return self._damaged.read(part.source + 8 * at, size)
        return bytes(part.source[at : at + size])

    @cached_property
    def _parts(self) -> list[_Part]:
        """All recoverable parts of the original, in order: the blocks found, and the leaves solved from the syndromes.

        The leaves are solved on first use, because a caller that wants only the margin does not need them.
        """
        shape = self._shape
        loads = Counter(leaf % shape.interleaves for leaf in self._missing)
        wanted = [leaf for leaf in self._missing if loads[leaf % shape.interleaves] <= shape.checks]
        if not wanted or self._is_hopeless:
            return self._found
        self._syndromes.keep_leaf_syndromes(max(loads[leaf % shape.interleaves] for leaf in wanted))
        for blocks in self._found_by_level:
            self._syndromes.add_leaves(*blocks)
        solved = self._syndromes.solve(0, wanted)
        return sorted(self._found + [_Part(leaf * shape.leaf, shape.leaf, row) for leaf, row in solved])

    @property
    def _is_hopeless(self) -> bool:
        """Whether further decoding is useless, because the data is a single file and an interleave is overloaded."""
        return self._shortfall is not None and not self._hints

    def _descend(self) -> None:
        """Searches each level from the top down to the leaves, or until that is hopeless, and sets `margin`."""
        shape, max_load = self._shape, 0
        while True:
            self._find_blocks()
            # Bytes inserted between two leaves spoil the larger blocks around them but no leaf, so the highest load can
            # be on any level. A top level above the leaves does not count: it has too few blocks to be overloaded.
            if self._level < max(1, shape.top):
                max_load = max(max_load, self._max_load())
            if self._level == 0 or self._is_hopeless:
                break
            self._halve()
        self.margin = shape.checks - max_load

    def _halve(self) -> None:
        """Moves down one level: replaces each missing block by its two halves, and works out their fingerprints.

        The syndromes give the left half's fingerprint. The right half's follows from it, because a block's fingerprint
        is its left half's times a weight, plus its right half's.
        """
        halves, weight = dict[int, int](), self._syndromes.weight(self._shape.leaf << (self._level - 1))
        for block, left in self._syndromes.solve(self._level, list(self._missing)):
            if block in self._unknown:
                halves[2 * block] = int.from_bytes(left, "big")
                continue
            right = evaluate(self._syndromes.modulus, left + self._missing[block].to_bytes(ELEMENT, "big"), 2, weight)
            halves[2 * block], halves[2 * block + 1] = elements(left + right)
        self._level -= 1
        count = self._shape.blocks(self._level)
        both = [half for block in self._missing for half in (2 * block, 2 * block + 1) if half < count]
        self._missing, self._unknown = {half: halves.get(half, 0) for half in both}, set(both) - halves.keys()

    def _find_blocks(self) -> None:
        """Searches for the current level's missing blocks, and subtracts those that it finds from the syndromes.

        The cheap ways come first: the hints, the positions next to parts already found, and the gaps between those
        parts. Every position is tried only if an interleave is still overloaded after that.
        """
        size, missing = self._shape.leaf << self._level, self._missing
        search = Search(self._damaged, self._syndromes, size)
        positions = dict[int, int]()  # of the blocks found on this level, by their numbers
        sought = list[int]()  # the blocks that have to be searched for

        def take(blocks: Iterable[int], finds: Iterable[tuple[int, int]]) -> None:
            """Marks as found each of the `blocks` whose fingerprint is among the pairs (fingerprint, position)."""
            found = dict(finds)
            for block in blocks:
                if missing[block] in found:
                    positions[block] = found[missing.pop(block)]

        # An incomplete last block is never searched for, and counts as damaged.
        for block in [block for block in missing if block < self._shape.size // size]:
            position = self._hints.position_of(block * size, size) if self._hints else None
            if position is None and block not in self._unknown:
                sought.append(block)
            elif position is not None and position != GONE:
                positions[block] = position
                del missing[block]
        known = set(positions)
        self._add_parts(positions, known, size)
        for run in runs(sought):
            start, stop = self._gap_around(run[0] * size)
            if self._found:
                # A block most likely lies right next to its found neighbour, so try that at both ends of the run.
                while run and search.fingerprint(start) == missing[run[0]]:
                    take([run[0]], [(missing[run[0]], start)])
                    start, run = start + 8 * size, run[1:]
                while run and search.fingerprint(stop - 8 * size) == missing[run[-1]]:
                    take([run[-1]], [(missing[run[-1]], stop - 8 * size)])
                    stop, run = stop - 8 * size, run[:-1]
            # A block that is not next to its neighbour is probably damaged. If only those two are left, skip the gap.
            if len(run) > 2 or not self._found:
                wanted, reach = {missing[block] for block in run}, 2 * 8 * size * len(run)
                # In repetitive data the two neighbours may have been found in different repetitions, far apart or in
                # the wrong order. Then search only within `reach` bits (twice the run's length) of each neighbour.
                is_gap = not self._found or 0 <= stop - start <= 2 * reach
                gaps = [(start, stop)] if is_gap else [(start, start + reach), (max(0, stop - reach), stop)]
                take(run, (find for gap in gaps for find in search.find_quickly(wanted, *gap)))
        if self._max_load() > self._shape.checks:
            sought = [block for block in sought if block in missing]
            search_spans = self._hints.search_spans if self._hints else [range(8 * self._damaged.size)]
            take(sought, search.find_exhaustively({missing[block] for block in sought}, search_spans))
        self._add_parts(positions, positions.keys() - known, size)
        if self._max_load() > self._shape.checks:
            self._shortfall = self._shortfall or self._estimate_shortfall()

        def read(offset: int, length: int) -> bytes:
            return self._damaged.read(positions[offset // size] + 8 * (offset % size), length)

        if not self._is_hopeless:
            self._found_by_level.append((self._level, sorted(positions), read))
            self._syndromes.add_fingerprints(*self._found_by_level[-1])

    def _add_parts(self, positions: dict[int, int], blocks: Iterable[int], size: int) -> None:
        """Records the `blocks`, which have `size` bytes each, as parts that were found at their `positions`."""
        self._found = sorted(self._found + [_Part(block * size, size, positions[block]) for block in blocks])

    def _gap_around(self, offset: int) -> tuple[int, int]:
        """Returns the positions (start, stop) between which to expect the byte at `offset` of the original.

        `start` is the end of the nearest found part before that byte, and `stop` is the beginning of the nearest found
        part after it. Where there is no such part, the beginning or the end of the damaged data is used.
        """
        following = bisect_left(self._found, offset, key=lambda part: part.offset)
        start, stop = 0, 8 * self._damaged.size
        if following and isinstance(position := self._found[following - 1].source, int):
            start = position + 8 * self._found[following - 1].size
        if following < len(self._found) and isinstance(position := self._found[following].source, int):
            stop = position
        return start, stop

    def _max_load(self) -> int:
        """Returns the largest number of missing blocks that any one interleave has on the current level."""
        return max(Counter(block % self._shape.interleaves for block in self._missing).values(), default=0)

    def _estimate_shortfall(self) -> TooDamaged:
        """Estimates, from the current level's missing blocks, how much larger the sidecar would have had to be.

        A long run of missing blocks counts as a hole, in which every leaf is lost. The other missing blocks count as
        hit by random edits, which cost one leaf each. Several edits can hit the same block, so if m of n blocks are
        hit, the number of edits is about -n ln(1 - m / n).
        """
        shape, missing, blocks = self._shape, self._missing, self._shape.blocks(self._level)
        in_holes = sum(len(run) for run in runs(missing) if len(run) >= _MIN_HOLE_BLOCKS)
        others, scattered = blocks - in_holes + 1, len(missing) - in_holes
        unevenness = self._max_load() * shape.interleaves / len(missing)
        leaves = (in_holes << self._level) - others * log(1 - scattered / others)
        return TooDamaged(1 - len(missing) / blocks, max(1.1, leaves * unevenness / shape.syndromes))
