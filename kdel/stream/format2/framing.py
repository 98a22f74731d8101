"""What a receiver must know beforehand (sync words, labels and the codes of beacons), and the search for sync words."""

import hashlib
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from bitarray import bitarray

from kdel.bits import from_bytes
from kdel.codes.align import first_fit
from kdel.rates import Rates
from kdel.stream.buffer import BitBuffer

SIGNATURE = bytes.fromhex("ff80b25ab253b290e8919adba8f9d13d6463ab36940a4efe11eaf6797c27799956c50a8800")
"""A stream begins with this beacon of format 1, which names version 2."""
SIZES = tuple(quarters << shift for shift in range(6, 15) for quarters in (4, 5, 6, 7))[:33]
"""The lengths that a soft word can have, in bits: 256, 320, 384, 448, 512, 640 and so on up to 65,536."""


class Label(NamedTuple):
    is_header: bool
    bits: int


LABELS = tuple(Label(is_header, bits) for is_header in (False, True) for bits in SIZES)


class Framing(NamedTuple):
    unit: int
    """The bits of a unit. All lengths here are in bits."""
    strength: int
    sync_bits: int
    tolerance: int
    """The edits with which the sync word is still found."""
    worst: Rates
    """The channel that is assumed until a beacon has been read."""
    header_period: int
    header_levels: tuple[tuple[int, int], ...]

    @property
    def label_bits(self) -> int:
        return self.sync_bits // 2

    @property
    def sync(self) -> bitarray:
        return _pattern(f"kdel sync {self.unit} {self.strength}", self.sync_bits)

    def label(self, label: Label) -> bitarray:
        return _pattern(f"kdel label {LABELS.index(label)}", self.label_bits)

    def length(self, bits: int) -> int:
        """The length of a packet whose word has that many bits."""
        return self.sync_bits + self.label_bits + bits

    def units(self, bits: bitarray) -> bytes:
        """The units that these bits make up, one in each byte."""
        return bits.unpack() if self.unit == 1 else bits.tobytes()

    def next_sync(self, buffer: BitBuffer, start: int, stop: int) -> int | None:
        """Where the first sync word ends that lies between two positions.

        A sync word that lacks its last units is within the tolerance too, so the first fit may be too early. A better
        one is therefore looked for in the label's length after it.
        """
        start += -start % self.unit
        if stop <= start:
            return None
        text, sync = self.units(buffer.cut(start, stop)), self.units(self.sync)
        if (fit := first_fit(text, sync, self.tolerance)) is None:
            return None
        skipped = max(0, fit[0] - 3 * len(sync) // 2)
        text, (end, edits) = text[skipped : fit[0] + len(sync) // 2], (fit[0] - skipped, fit[1])
        while edits and (fit := first_fit(text, sync, edits - 1)):
            end, edits = fit
        return start + (skipped + end) * self.unit


FRAMINGS = (
    Framing(1, 0, 32, 2, Rates(0.002, 0.001, 0.002), 8, ((600, 30), (300, 30), (300, 28))),
    Framing(1, 1, 64, 8, Rates(0.02, 0.01, 0.01), 4, ((1700, 54), (1400, 48))),
    Framing(1, 2, 256, 54, Rates(0.06, 0.04, 0.04), 2, ((2750, 57),)),
    Framing(8, 0, 32, 1, Rates(0.002, 0.001, 0.002), 8, ((150, 35), (120, 32), (120, 32))),
    Framing(8, 1, 64, 4, Rates(0.02, 0.01, 0.03), 4, ((1150, 63), (850, 63))),
    Framing(8, 2, 128, 10, Rates(0.06, 0.04, 0.12), 2, ((1300, 88),)),
)


@cache
def _pattern(seed: str, bits: int) -> bitarray:
    return from_bytes(hashlib.shake_128(seed.encode()).digest(bits // 8))


OVERLAP = 384
"""Any sync word fits in so many bits, with its insertions. Stretches that are searched overlap by as much."""
_WINDOW = 1 << 12


def first_sync(
    buffer: BitBuffer, start: int, stop: int, framings: Sequence[Framing] = FRAMINGS
) -> tuple[int, Framing] | None:
    """The first sync word that lies between two positions: where it ends, and its framing.

    The stretches that are searched double in length, so the time is linear in the distance to it.
    """
    size = _WINDOW
    while True:
        end = min(stop, start + size)
        found = [(at, framing) for framing in framings if (at := framing.next_sync(buffer, start, end)) is not None]
        # Close to the window's end, a better end of the same word may lie just outside.
        if found and (min(found)[0] < end - OVERLAP // 2 or end == stop):
            return min(found)
        if end == stop:
            return None
        start, size = end - 2 * OVERLAP, min(2 * size, _WINDOW << 5)
