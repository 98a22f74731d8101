"""The decoder for insertions and deletions together. docs/ladder.md proves it for words that have both certificates.

On each coded level, from the top down, the symbols above the level are known. They are the probes.

1. Find a cheapest alignment of the probes with the received word, in which all other units are wild cards.
2. Read each symbol of the level at the offset that this alignment has there.
3. Let each edit of the alignment erase the nearest symbol that is not erased yet, either to its left or to its right.
4. Decode errors and erasures for each such set, and accept the first result that can be aligned within k edits.

native/ladder/edits.h gives the same words.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from kdel.algebra.field import Ints
from kdel.bits import from_bytes, ones, zeros
from kdel.codes.align import fronts
from kdel.codes.ladder.geometry import Geometry
from kdel.codes.ladder.layout import MOST_CHOICES

_QUICK_SETS = 40
"""So many sets of erasures are tried on a level where no proof asks for more."""


class Alignment(NamedTuple):
    """Places count half units from the word's start: 2i is an insertion before unit i, and 2i + 1 its deletion."""

    offset: int
    """Where unit 0 of the word would be in the received units, if there were no edits."""
    places: list[int]


def realign(shape: Geometry, received: bitarray, guards: tuple[int, int], is_thorough: bool) -> Ints | None:
    """Returns a word with the right markers and parity that is within k edits of `received`, or None.

    The word was sent between so many ones and zeros as `guards` says. If there are any, it may lie anywhere inside
    `received`. Unless the decoder `is_thorough`, it tries few sets, and leaves the last test to the caller's checksum.
    """
    word, units = shape.blank, shape.units(received.tobytes(), len(received))
    alignment = _align(shape, word, len(shape.codes) - 1, received, guards)
    for level in reversed(range(len(shape.codes))):
        if alignment is None:
            return None
        cells, code = shape.cells[level], shape.codes[level]
        symbols = _read(shape, level, units, alignment)
        syndromes, sides, alignment = code.syndromes(symbols), _sides(shape, level, alignment.places), None
        for erased in _erasure_sets(sides, len(cells), shape.k, is_thorough):
            if (errors := code.find_errors(erased, syndromes)) is None:
                continue
            filled = word.copy()
            shape.write(filled, cells, code.fill(symbols, [*erased, *errors], syndromes))
            if filled[: shape.trim].any():
                continue
            if level == 0 and not is_thorough:
                return filled
            if alignment := _align(shape, filled, level - 1, received, guards):
                word = filled
                break
    return word if alignment else None


def _align(shape: Geometry, word: Ints, level: int, received: bitarray, guards: tuple[int, int]) -> Alignment | None:
    """Returns a cheapest alignment of the symbols above the level, whose edits come as late as they can."""
    (lead, tail), unit, bits = guards, shape.unit, shape.layout.length
    is_known = (shape.level_of[shape.trim :] > level) * ((1 << unit) - 1)
    pattern = ones(lead) + from_bytes(shape.pack(word[shape.trim :]), bits) + zeros(tail)
    known = ones(lead) + from_bytes(shape.pack(is_known), bits) + ones(tail)
    size, slack = len(pattern) // unit, (len(received) - len(pattern)) // unit
    starts, walk = range(max(0, slack) + 1 if lead + tail else 1), []
    for front in islice(fronts(pattern, received, unit, starts, known), shape.k + 1):
        walk.append(front)
        if ends := [slack - start for start in starts if front.get(slack - start) == size]:
            break
    else:
        return None
    diagonal, places = ends[0], list[int]()
    for front in reversed(walk[:-1]):
        inserted, deleted = front.get(diagonal - 1, -1), front.get(diagonal + 1, -1)
        places.insert(0, (2 * deleted + 1 if deleted >= inserted else 2 * inserted) - 2 * lead // unit)
        diagonal += 1 if deleted >= inserted else -1
    return Alignment(diagonal + lead // unit, places)


def _read(shape: Geometry, level: int, units: Ints, alignment: Alignment) -> Ints:
    cells = shape.cells[level] - shape.trim
    shifts = np.cumsum([alignment.offset, *(-1 if place % 2 else 1 for place in alignment.places)])
    offsets = shifts[np.searchsorted(alignment.places, 2 * np.maximum(cells[:, 0], 0), side="right")]
    symbols = shape.read(units, cells + offsets[:, None])
    if level == 0:
        symbols[0] &= (1 << (shape.layout.widths[0] - shape.layout.trim)) - 1
    return symbols


def _sides(shape: Geometry, level: int, places: Sequence[int]) -> list[tuple[int, int]]:
    """Returns for each edit the nearest symbol to its left and to its right. Inside a gap, both are that gap's."""
    probes = np.arange(2 << level, shape.layout.symbols + 1, 2 << level) - 1
    starts = 2 * (shape.starts[probes] - shape.trim)
    ends, count = starts + 2 * shape.sizes[probes], len(shape.cells[level])
    return [(min(int((ends < place).sum()), count - 1), int((starts <= place).sum())) for place in places]


def _erasure_sets(sides: Sequence[tuple[int, int]], count: int, k: int, is_thorough: bool) -> Iterator[list[int]]:
    """Yields each set once. In the first all edits erase to the left, and then more and more of them to the right."""

    def turns(edits: int) -> Iterator[tuple[int, tuple[int, ...]]]:
        return ((edits, turned) for size in range(edits + 1) for turned in combinations(range(edits), size))

    is_proved, seen = is_thorough and 2 * len(sides) - MOST_CHOICES <= k, set[frozenset[int]]()
    tries = chain(islice(turns(len(sides)), _QUICK_SETS), turns(min(len(sides), MOST_CHOICES)) if is_proved else ())
    for edits, turned in tries:
        erased = list[int]()
        for number, (left, right) in enumerate(sides[:edits]):
            side = range(right, count) if number in turned else range(left, -1, -1)
            erased += islice((symbol for symbol in side if symbol not in erased), 1)
        if frozenset(erased) not in seen:
            seen.add(frozenset(erased))
            yield erased
