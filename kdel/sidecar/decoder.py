"""The sidecar's decoder: it rebuilds the original data from a damaged copy.

The decoder works level by level from the top. It subtracts the blocks that it finds in the damaged copy from all
syndromes. What is left of the level's syndromes gives the fingerprints of the halves of the other blocks, which are
looked for in their turn. The last syndromes give the leaves that were never found.

Looks for the blocks of one level in the damaged file, by their fingerprints, at every bit.

Damaged data that is read at any bit offset, a piece at a time.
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


class Subject(NamedTuple):
    size: int
    fetch: Callable[[int, int], bytes]
    """Returns so many bytes from an offset on. It is never asked for bytes past the end."""

    @classmethod
    def of(cls, data: bytes) -> "Subject":
        return cls(len(data), lambda offset, size: data[offset : offset + size])

    def read(self, position: int, size: int) -> bytes:
        """Returns `size` bytes from the bit `position` on. Past the end there are zeros."""
        offset, shift = divmod(position, 8)
        available = min(size + (shift > 0), self.size - offset)
        data = self.fetch(offset, available) if available > 0 else b""
        if shift:
            data = from_bytes(data)[shift : shift + 8 * size].tobytes()
        return data.ljust(size, b"\0")


_FIRST_STRIDE, _STRIDE = 1 << 8, 1 << 18
_REPEAT_COST = 32
"""To meet a fingerprint that was already found costs about as much as to sort so many. In data that repeats itself, the
search therefore drops the found ones from its targets only now and then."""


class Search:
    """For blocks of `size` bytes. Positions are in bits."""

    def __init__(self, subject: Subject, syndromes: Syndromes, size: int) -> None:
        self.subject, self.modulus, self.size = subject, syndromes.modulus, size
        self.piece = gcd(size, PIECE) if size > PIECE else size
        self.weights = {length: syndromes.weight(length) for length in (ELEMENT, self.piece, size)}
        self.last = 8 * (subject.size - size)
        """The last position at which a block fits."""

    def fingerprint(self, position: int) -> int | None:
        """None if no block fits there."""
        if not 0 <= position <= self.last:
            return None
        pieces = (self.subject.read(position + 8 * at, self.piece) for at in range(0, self.size, self.piece))
        prints = b"".join(
            evaluate(self.modulus, piece, self.piece // ELEMENT, self.weights[ELEMENT]) for piece in pieces
        )
        return int.from_bytes(evaluate(self.modulus, prints, len(prints) // ELEMENT, self.weights[self.piece]), "big")

    def skipping(self, wanted: Collection[int], start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Fingerprints that lie between two positions, each with its own. After a find it goes on behind that block,
        which is quick, and can miss a block that overlaps it."""
        targets, last = packed(sorted(wanted)), min(self.last, stop - 8 * self.size)
        while start <= last:
            now = self.fingerprint(start) or 0
            found = (now, start) if now in wanted else self._roll(now, start, last, targets)
            if found is None:
                return
            yield found
            start = found[1] + 8 * self.size

    def everywhere(self, wanted: Collection[int], spans: Iterable[range]) -> Iterator[tuple[int, int]]:
        """Yields each wanted fingerprint that a block has which touches one of the spans, once and with its position.

        The spans are ranges of bits, in order. No position is visited twice, so the time is linear in their number.
        """
        left, targets, repeats = set(wanted), packed(sorted(wanted)), 0
        for start, last in self._stretches(spans):
            now = self.fingerprint(start) if left else None
            found = None if now is None else (now, start)
            while found and left:
                if found[0] in left:
                    left.remove(found[0])
                    yield found
                elif (repeats := repeats + 1) > len(left) // _REPEAT_COST:
                    targets, repeats = packed(sorted(left)), 0
                found = self._roll(*found, last, targets)

    def _stretches(self, spans: Iterable[range]) -> list[tuple[int, int]]:
        """Returns the first and last positions of the blocks that touch each span, with close neighbours merged."""
        stretches = list[tuple[int, int]]()
        for span in spans:
            start = max(0, span.start - 8 * self.size)
            if stretches and start <= stretches[-1][1]:
                start = stretches.pop()[0]
            stretches.append((start, min(self.last, span.stop)))
        return stretches

    def _roll(self, now: int, position: int, last: int, targets: bytes) -> tuple[int, int] | None:
        """The first of the targets after `position`, whose own fingerprint is `now`."""
        stride = _FIRST_STRIDE
        while position < last and targets:
            length = min(stride, (last - position) // 8 + 1)
            leaving, entering = (self.subject.read(position + at, length) for at in (0, 8 * self.size))
            now, steps = roll(self.modulus, now, self.weights[self.size], leaving, entering, targets)
            if steps:
                return (now, position + steps) if position + steps <= last else None
            position, stride = position + 8 * length, min(8 * stride, _STRIDE)
        return None


GONE = -1
_LONG_RUN = 16
"""So many missing blocks in a row are taken for a hole, and not for scattered edits."""


class TooDamaged(NamedTuple):
    found: float
    """The share of the data that is still there in whole blocks."""
    factor: float
    """About how many times as large the sidecar would have had to be."""

    def __str__(self) -> str:
        if not self.found:
            return "no part of the file matches the sidecar: that is another file's, or the damage is everywhere"
        return f"too much damage: the sidecar would have had to be about {self.factor:.1f} times as large"


class Whereabouts(NamedTuple):
    """What is known beforehand if the data is many files, of which most are intact."""

    of_block: Callable[[int, int], int | None]
    """From a block's offset and size, returns the bit at which it is sure to lie, or GONE, or None if it is unknown."""
    doubtful: list[range]
    """The bits of the subject that belong to files which differ, in order. Each unknown block has some of them."""


class _Part(NamedTuple):
    """So many bytes of the original, from an offset on."""

    offset: int
    size: int
    source: int | bytes | memoryview
    """The bit at which the part lies in the subject, or else its bytes."""


class Recovery:
    """Searches the subject when it is made, and then gives any stretch of the original that can be had.

    Without `whereabouts` the data is one file, so the search ends at the first level that has too much damage. With
    them it goes on, because the interleaves that are not overloaded may still hold all of a small file.
    """

    def __init__(
        self, subject: Subject, shape: Shape, key: bytes, code: bytes | memoryview, known: Whereabouts | None = None
    ) -> None:
        self.margin: int | None = None
        """The syndromes that the fullest interleave of any level had to spare, or None if the sidecar is a copy."""
        self._subject, self._shape, self._whereabouts = subject, shape, known
        self._shortfall: TooDamaged | None = None
        self._found = [] if shape.checks else [_Part(0, shape.size, code)]
        """The parts that were found, in order."""
        self._found_by_level: list[tuple[int, list[int], Read]] = []
        self._missing = dict[int, int]()
        """The fingerprint of each block of the current level that has not been found."""
        self._unknown = set[int]()
        """The missing blocks whose fingerprints could not be solved for."""
        if shape.checks:
            self._syndromes, self._level = Syndromes(shape, key, memoryview(code)), shape.top
            self._missing.update(enumerate(elements(bytes(code[: ELEMENT * shape.blocks(shape.top)]))))
            self._descend()

    def read(self, start: int, stop: int) -> Iterator[bytes]:
        """Returns the chunks of a stretch of the original, or raises DecodeError at once if a part of it is lost.

        The caller must check the chunks against a hash, since two fingerprints can collide.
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
        if isinstance(part.source, int):
            return self._subject.read(part.source + 8 * at, size)
        return bytes(part.source[at : at + size])

    @cached_property
    def _parts(self) -> list[_Part]:
        """The parts that were found and the leaves that can be solved for. The margin alone does not need this work."""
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
        return self._shortfall is not None and not self._whereabouts

    def _descend(self) -> None:
        shape, fullest = self._shape, 0
        while True:
            self._find_blocks()
            # Junk between two leaves spoils only the blocks above them, so the fullest level need not be the lowest.
            # The top level has too few blocks to overload an interleave.
            if self._level < max(1, shape.top):
                fullest = max(fullest, self._fullest_interleave())
            if self._level == 0 or self._is_hopeless:
                break
            self._halve()
        self.margin = shape.checks - fullest

    def _halve(self) -> None:
        """Goes down one level. A block's fingerprint is its left half's times a weight, plus its right half's."""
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
        """Looks for the level's missing blocks in the likely places, and everywhere only if too many stay missing."""
        size, missing = self._shape.leaf << self._level, self._missing
        search, places, sought = Search(self._subject, self._syndromes, size), dict[int, int](), list[int]()

        def take(blocks: Iterable[int], finds: Iterable[tuple[int, int]]) -> None:
            found = dict(finds)
            for block in blocks:
                if missing[block] in found:
                    places[block] = found[missing.pop(block)]

        # The last block is never looked for if it is short. It counts as damaged.
        for block in [block for block in missing if block < self._shape.size // size]:
            place = self._whereabouts.of_block(block * size, size) if self._whereabouts else None
            if place is None and block not in self._unknown:
                sought.append(block)
            elif place is not None and place != GONE:
                places[block] = place
                del missing[block]
        known = set(places)
        self._add_parts(places, known, size)
        for run in runs(sought):
            start, stop = self._between(run[0] * size)
            if self._found:
                # Next to a neighbour is likeliest. A block there that fails is damaged, and so is not searched for.
                while run and search.fingerprint(start) == missing[run[0]]:
                    take([run[0]], [(missing[run[0]], start)])
                    start, run = start + 8 * size, run[1:]
                while run and search.fingerprint(stop - 8 * size) == missing[run[-1]]:
                    take([run[-1]], [(missing[run[-1]], stop - 8 * size)])
                    stop, run = stop - 8 * size, run[:-1]
            if len(run) > 2 or not self._found:
                wanted, reach = {missing[block] for block in run}, 2 * 8 * size * len(run)
                # Where the file repeats itself, the two neighbours may have been found in different copies.
                is_gap = not self._found or 0 <= stop - start <= 2 * reach
                gaps = [(start, stop)] if is_gap else [(start, start + reach), (max(0, stop - reach), stop)]
                take(run, (find for gap in gaps for find in search.skipping(wanted, *gap)))
        if self._fullest_interleave() > self._shape.checks:
            sought = [block for block in sought if block in missing]
            doubtful = self._whereabouts.doubtful if self._whereabouts else [range(8 * self._subject.size)]
            take(sought, search.everywhere({missing[block] for block in sought}, doubtful))
        self._add_parts(places, places.keys() - known, size)
        if self._fullest_interleave() > self._shape.checks:
            self._shortfall = self._shortfall or self._estimate_shortfall()

        def read(offset: int, length: int) -> bytes:
            return self._subject.read(places[offset // size] + 8 * (offset % size), length)

        if not self._is_hopeless:
            self._found_by_level.append((self._level, sorted(places), read))
            self._syndromes.add_fingerprints(*self._found_by_level[-1])

    def _add_parts(self, places: dict[int, int], blocks: Iterable[int], size: int) -> None:
        self._found = sorted(self._found + [_Part(block * size, size, places[block]) for block in blocks])

    def _between(self, offset: int) -> tuple[int, int]:
        """Returns the bits of the subject at which the part found before this offset ends, and the next one begins."""
        following = bisect_left(self._found, offset, key=lambda part: part.offset)
        start, stop = 0, 8 * self._subject.size
        if following and isinstance(place := self._found[following - 1].source, int):
            start = place + 8 * self._found[following - 1].size
        if following < len(self._found) and isinstance(place := self._found[following].source, int):
            stop = place
        return start, stop

    def _fullest_interleave(self) -> int:
        return max(Counter(block % self._shape.interleaves for block in self._missing).values(), default=0)

    def _estimate_shortfall(self) -> TooDamaged:
        """Every leaf of a hole is lost. Scattered edits fall into the same block the more often, the more there are."""
        shape, missing, blocks = self._shape, self._missing, self._shape.blocks(self._level)
        in_holes = sum(len(run) for run in runs(missing) if len(run) >= _LONG_RUN)
        others, scattered = blocks - in_holes + 1, len(missing) - in_holes
        unevenness = self._fullest_interleave() * shape.interleaves / len(missing)
        leaves = (in_holes << self._level) - others * log(1 - scattered / others)
        return TooDamaged(1 - len(missing) / blocks, max(1.1, leaves * unevenness / shape.syndromes))
