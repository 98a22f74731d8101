"""The sidecar's decoder: it rebuilds the original data from a damaged version and the sidecar's code.

A sidecar is a small file that was computed from the original, and its code is the redundancy that it stores (see
`encoder`): the fingerprints of the blocks of the top (highest) level, and Reed-Solomon syndromes for each level. The
original is one file, or the concatenation of a folder's files. Terms:

leaf         one of the equal pieces into which the original is cut
block        2^v consecutive leaves, where v is the block's level; the blocks of level 0 are the leaves
fingerprint  a 64-bit hash of a block, which can be updated cheaply as a window slides over the data
missing      said of a block that has not been found in the damaged data
interleave   one of the S separate Reed-Solomon codes of a level; block i belongs to interleave i mod S
load         the number of missing blocks in an interleave
overloaded   said of an interleave whose load exceeds its number of syndromes, so that it cannot be solved
shape        the code's parameters; `shape.checks` is the number of syndromes per interleave, and if it is 0, the code
             is simply the original's bytes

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
"""What `Hints.position_of` returns for a block that is known to be at least partly lost. It is not searched for."""
_FIRST_STRIDE, _MAX_STRIDE = 1 << 8, 1 << 18
"""The number of bytes over which `Search._roll` slides its window in its first round, and the most in any round.

Each round reads 8 times as much as the one before, up to that limit, so a block nearby is found after little reading.
"""
_REPEAT_COST = 32
"""Controls how often `Search.find_exhaustively` rebuilds its sorted table of the fingerprints that it looks for.

The sliding window halts at every fingerprint in that table, even one that has already been found. Such needless halts
are frequent in repetitive data. Rebuilding the table without the found fingerprints prevents them, but takes time too.
One halt is assumed to take as long as sorting this many fingerprints. So with n fingerprints still to find, the table
is rebuilt after more than n / 32 needless halts.
"""
_MIN_HOLE_BLOCKS = 16
"""The shortest run of consecutive missing blocks that `Recovery._estimate_shortfall` counts as a hole, in which every
leaf is lost. The blocks of a shorter run are assumed to have been hit by isolated errors.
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
        """Returns the fingerprint of the `self.size` bytes at `position`, or None if they leave the data's bounds."""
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
        """Yields (fingerprint, position) for windows that have a `wanted` fingerprint, in the order of their positions.

        Only windows that lie wholly between the positions `start` and `stop` are tried. After each hit the search
        continues at the end of the block that it found. That is fast, but misses any wanted block that overlaps the
        found one.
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
        """Yields (fingerprint, position) for the first occurrence of each `wanted` fingerprint in or next to the
        `spans`.

        `spans` are ranges of positions, in ascending order. The search tries every window that overlaps a span or is
        directly adjacent to one. It tries no position twice, so its time is linear in the number of positions.
        """
        left, targets = set(wanted), packed(sorted(wanted))
        repeats = 0  # the number of hits on already found fingerprints since `targets` was last rebuilt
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
        """Returns the positions at which a window would overlap one of the `spans`, or be directly adjacent to one.

        They are given as intervals (first, last) that include both ends. Intervals that overlap are merged.
        """
        intervals = list[tuple[int, int]]()
        for span in spans:
            start = max(0, span.start - 8 * self.size)
            if intervals and start <= intervals[-1][1]:
                start = intervals.pop()[0]
            intervals.append((start, min(self.last, span.stop)))
        return intervals

    def _roll(self, current: int, position: int, last: int, targets: bytes) -> tuple[int, int] | None:
        """Slides the window forward bit by bit from `position`, until its fingerprint is one of the `targets`.

        `current` is the fingerprint of the window at `position`, which is not itself tested. `targets` has the wanted
        fingerprints in ascending order, as 8 bytes each. Returns (fingerprint, position) for the first hit, or None if
        there is none up to and including the position `last`.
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
    """An estimate of how far the damage exceeds what the sidecar can repair.

    When `Recovery.read` raises DecodeError, this object is the error's attribute `fault`, and supplies its message.
    """

    found: float
    """The fraction of the blocks that were found intact, on the highest level with an overloaded interleave."""
    factor: float
    """The approximate factor by which the sidecar would have had to be larger to repair the damage."""

    def __str__(self) -> str:
        if not self.found:
            return "no part of the file matches the sidecar: it is another file's sidecar, or the damage is everywhere"
        return f"too much damage: the sidecar would have had to be about {self.factor:.1f} times as large"


class Hints(NamedTuple):
    """What is known about the blocks' positions before the search, if the data is the concatenation of a folder's
    files.

    The files' own hashes tell which files are intact, and the blocks inside those need no search.
    """

    position_of: Callable[[int, int], int | None]
    """A function that takes a block's offset and size in the original, and returns its position in the damaged data.

    It returns GONE if part of the block is known to be lost, and None if the block has to be searched for.
    """
    search_spans: list[range]
    """The ranges of positions that hold the remains of the damaged files, in ascending order.

    A block that has to be searched for can only lie where it overlaps one of these ranges, so the exhaustive search
    skips the rest of the data.
    """


class _Part(NamedTuple):
    """A recovered stretch of the original data: `size` bytes from `offset` on."""

    offset: int
    size: int
    source: int | bytes | memoryview
    """The position at which the part was found in the damaged data, or else the part's bytes themselves."""


class Recovery:
    """The decoding of some damaged data. The constructor runs the search, and `read` returns stretches of the original.

    `shape`, `key` (which chooses the modulus of the fingerprints) and `code` come from the sidecar. Without `hints` the
    data is a single file, which is needed whole, so the search stops at the first level that has an overloaded
    interleave. With `hints` the data is a folder, and the search continues, because the other interleaves may still
    recover some small files completely.
    """

    def __init__(
        self, damaged: DamagedData, shape: Shape, key: bytes, code: bytes | memoryview, hints: Hints | None = None
    ) -> None:
        self.margin: int | None = None
        """The number of syndromes to spare: `shape.checks` minus the highest load of any interleave on any level
        searched.

        The top level counts only if it is level 0. The margin is negative if an interleave is overloaded, and None if
        the code has no syndromes because it is simply the original's bytes.
        """
        self._damaged, self._shape, self._hints = damaged, shape, hints
        self._shortfall: TooDamaged | None = None
        """The estimate of the damage from the first level with an overloaded interleave, or None if there is none."""
        self._found = [] if shape.checks else [_Part(0, shape.size, code)]
        """The parts of the original that have been found so far, sorted by their offsets."""
        self._found_by_level: list[tuple[int, list[int], Read]] = []
        """For each level searched: the level, the numbers of the blocks found on it, and a function that reads those
        blocks from the damaged data, given an offset in the original and a size.

        A level on which decoding became hopeless (see `_is_hopeless`) has no entry.
        """
        self._missing = dict[int, int]()
        """Maps the number of each missing block of the current level to its fingerprint, or to 0 if it is in
        `_unknown`.
        """
        self._unknown = set[int]()
        """The missing blocks whose fingerprints could not be solved for, and which therefore cannot be searched for."""
        if shape.checks:
            self._syndromes, self._level = Syndromes(shape, key, memoryview(code)), shape.top
            self._missing.update(enumerate(elements(bytes(code[: ELEMENT * shape.blocks(shape.top)]))))
            self._descend()

    def read(self, start: int, stop: int) -> Iterator[bytes]:
        """Returns an iterator over the original's bytes from the offset `start` up to `stop`, in chunks.

        If any of those bytes cannot be recovered, this call itself raises DecodeError, before any iteration. The caller
        must check the chunks against a hash, since two different blocks can have the same fingerprint.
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
            # The highest load can be on any level, and not only on level 0: bytes inserted between two leaves spoil the
            # larger blocks around them, but no leaf. The top level is ignored unless it is level 0, because it has no
            # more blocks than syndromes, and so no damage can overload it.
            if self._level < max(1, shape.top):
                max_load = max(max_load, self._max_load())
            if self._level == 0 or self._is_hopeless:
                break
            self._halve()
        self.margin = shape.checks - max_load

    def _halve(self) -> None:
        """Moves down one level: replaces each missing block by its two halves, and works out their fingerprints.

        The syndromes give the left half's fingerprint, unless the block's interleave is overloaded. The right half's
        follows from the equation whole = left * weight + right between the three fingerprints, if the other two are
        known. A half whose fingerprint cannot be worked out is put into `_unknown`.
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
        """Searches for the current level's missing blocks, and subtracts those that it finds from the fingerprint
        syndromes.

        The cheap ways come first: the hints, the positions next to parts already found, and the gaps between those
        parts. The exhaustive search runs only if an interleave is still overloaded after that. If one is overloaded
        even then, `_shortfall` is set. The syndromes of level 0 are left for `_parts` to update.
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
                # `run` is a run of consecutive missing blocks. Its first block most likely begins where the found part
                # before it ends, and its last block ends where the next found part begins. Work inwards from both ends.
                while run and search.fingerprint(start) == missing[run[0]]:
                    take([run[0]], [(missing[run[0]], start)])
                    start, run = start + 8 * size, run[1:]
                while run and search.fingerprint(stop - 8 * size) == missing[run[-1]]:
                    take([run[-1]], [(missing[run[-1]], stop - 8 * size)])
                    stop, run = stop - 8 * size, run[:-1]
            # The blocks at the two ends of the remaining run were not where expected, so they are probably damaged.
            # Search the gap only if there are more blocks between them, or if nothing has been found yet.
            if len(run) > 2 or not self._found:
                wanted, reach = {missing[block] for block in run}, 2 * 8 * size * len(run)
                # In repetitive data, the found parts before and after the run may come from different repetitions, and
                # so lie far apart or in the wrong order. Then search only the `reach` bits (twice the run's length)
                # after `start` and before `stop`.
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

        A run of at least 16 missing blocks counts as a hole, in which every leaf is lost. The other missing blocks
        count as hit by random errors, each of which destroys one leaf. Several errors can hit the same block, so if m
        of the n blocks outside the holes are hit, the number of errors is about n ln(n / (n - m)).

        The factor is the number of lost leaves divided by the number of syndromes per level, times the ratio of the
        highest load to the mean load. It is at least 1.1.
        """
        shape, missing, blocks = self._shape, self._missing, self._shape.blocks(self._level)
        in_holes = sum(len(run) for run in runs(missing) if len(run) >= _MIN_HOLE_BLOCKS)
        others, scattered = blocks - in_holes + 1, len(missing) - in_holes
        unevenness = self._max_load() * shape.interleaves / len(missing)
        leaves = (in_holes << self._level) - others * log(1 - scattered / others)
        return TooDamaged(1 - len(missing) / blocks, max(1.1, leaves * unevenness / shape.syndromes))
