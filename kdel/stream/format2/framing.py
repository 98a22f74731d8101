"""The fixed parts of format 2, which a receiver knows before it has read a header, and the search for sync words.

A stream of format 2 is a sequence of packets, and a header is a packet that describes the stream. A packet is a sync
word, a label and a codeword. The sync word is a fixed pattern that marks the packet's start. The label is one of 66
fixed patterns, and tells whether the packet is a header and how long its codeword is. The codeword consists of markers,
which are bits known in advance, and of levels, which are interleaved polar codewords.

A unit is what the channel deletes or inserts: a bit or a byte. An edit is the deletion, insertion or substitution of
one unit. Positions count bits of the input.
"""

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
"""The bytes with which every stream of format 2 begins. They form a valid header of the other stream format, format 1,
with the version number 2, so that a decoder that knows only format 1 can report the version."""
SIZES = tuple(quarters << shift for shift in range(6, 15) for quarters in (4, 5, 6, 7))[:33]
"""The lengths that a packet's codeword can have, in bits: 256, 320, 384, 448, 512, 640 and so on up to 65,536."""
OVERLAP = 384
"""The number of bits by which consecutive windows must overlap in a search for sync words, so that each sync word lies
wholly in some window. The longest sync word has 256 bits, and the rest allows for insertions."""
_WINDOW = 1 << 12
"""The length of the first window that `first_sync` searches, in bits."""


class Label(NamedTuple):
    """What a packet's label says: whether the packet is a header, and the length of its codeword in bits."""

    is_header: bool
    bits: int


LABELS = tuple(Label(is_header, bits) for is_header in (False, True) for bits in SIZES)


class Framing(NamedTuple):
    """The sync word, the labels and the code of the headers of a stream. `FRAMINGS` has one for each unit and strength.

    All lengths are in bits.
    """

    unit: int
    """The number of bits in a unit: 1 or 8."""
    strength: int
    """0, 1 or 2. A stronger framing survives a noisier channel, and has more overhead."""
    sync_bits: int
    tolerance: int
    """The most edits with which the sync word is still recognised."""
    worst: Rates
    """The error rates per unit that the decoder assumes until a header has told it the stream's own."""
    header_period: int
    """The distance in bits from one marker to the next in a header's codeword."""
    header_levels: tuple[tuple[int, int], ...]
    """A pair (share, spare) for each level of a header's codeword. A level of n bits gets about share * n / 4096 +
    spare * sqrt(n) / 8 redundant bits."""

    @property
    def label_bits(self) -> int:
        return self.sync_bits // 2

    @property
    def step_back(self) -> int:
        """How many bits before the end of a sync word the search for the next one begins.

        A sync word that was cut short can still match, and the match then covers the start of the next sync word. The
        step is half of the shortest possible match, so that the search cannot find the same match again.
        """
        return (self.sync_bits // self.unit - self.tolerance) // 2 * self.unit

    @property
    def sync(self) -> bitarray:
        return _pattern(f"kdel sync {self.unit} {self.strength}", self.sync_bits)

    def label(self, label: Label) -> bitarray:
        """Returns the bits that are sent for `label`."""
        return _pattern(f"kdel label {LABELS.index(label)}", self.label_bits)

    def length(self, bits: int) -> int:
        """Returns the length in bits of a whole packet, with its sync word and label, whose codeword has `bits`
        bits."""
        return self.sync_bits + self.label_bits + bits

    def units(self, bits: bitarray) -> bytes:
        """Splits `bits` into units, and returns those with one unit in each byte."""
        return bits.unpack() if self.unit == 1 else bits.tobytes()

    def next_sync(self, buffer: BitBuffer, start: int, stop: int) -> int | None:
        """Returns the position at which the first sync word between `start` and `stop` ends, or None if there is none.

        A match may have up to `tolerance` edits. Missing units at its end count as edits too, so the first match may
        end before the sync word really does. The search therefore goes on for one sync word's length, and returns
        the end of the match with the fewest edits. Raises NeedBits if the input up to `stop` may still arrive but has
        not yet.
        """
        start += -start % self.unit
        if stop <= start:
            return None
        text, sync = self.units(buffer.cut(start, stop)), self.units(self.sync)
        if (fit := first_fit(text, sync, self.tolerance)) is None:
            return None
        skipped = max(0, fit[0] - 3 * len(sync) // 2)
        text, (end, edits) = text[skipped : fit[0] + len(sync)], (fit[0] - skipped, fit[1])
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
    """Returns `bits` pseudo-random bits that are derived from `seed`."""
    return from_bytes(hashlib.shake_128(seed.encode()).digest(bits // 8))


def has_data_packet(data: bytes) -> bool:
    """Returns whether `data` holds the undamaged sync word and label of a data or parity packet, at any bit offset.

    Those are at least 48 fixed bits, so other data practically never matches.
    """
    bits = from_bytes(data)
    for framing in FRAMINGS:
        for at in bits.search(framing.sync):
            label = bits[at + framing.sync_bits :][: framing.label_bits]
            if any(label == framing.label(each) for each in LABELS if not each.is_header):
                return True
    return False


def first_sync(
    buffer: BitBuffer, start: int, stop: int, framings: Sequence[Framing] = FRAMINGS
) -> tuple[int, Framing] | None:
    """Finds the first sync word of any of the `framings` between the positions `start` and `stop`.

    Returns the position at which the sync word ends and its framing, or None if there is none. The input is searched in
    windows that double in length from 4,096 to 131,072 bits. The time therefore grows with the distance to the sync
    word, and not with the distance to `stop`. Raises NeedBits if a window includes bits that have yet to arrive.
    """
    size = _WINDOW
    while True:
        end = min(stop, start + size)
        found = [(at, framing) for framing in framings if (at := framing.next_sync(buffer, start, end)) is not None]
        # A match close to the window's end is left to the next window, where the same sync word may match better.
        if found and (min(found)[0] < end - OVERLAP // 2 or end == stop):
            return min(found)
        if end == stop:
            return None
        start, size = end - 2 * OVERLAP, min(2 * size, _WINDOW << 5)
