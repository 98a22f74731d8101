"""Format 2: packets of a multilevel polar code with markers, for channels with random damage. See docs/reference/format-2.md.

It is a concatenated code. The inner code protects each packet. The outer one is a Reed-Solomon erasure code across
packets, for those whose checksum fails. Its promise is a measured failure rate, and no guarantee.

packet   a sync word, a label and one codeword, which holds a beacon, data or parity
beacon   a packet that describes the stream, and is repeated so that a receiver can join anywhere
label    a fixed pattern that says whether the packet is a beacon, and how long it is
framing  the sync word, the labels and the beacons' code, of which there is one set for each unit and strength
shard    the part of a data packet that parity covers

To write, `shape` makes the encoder's choices and `writer` follows them. To read, `scanner` finds what may be packets,
`opener` decodes them, and `reader` follows one stream. Most of these load numpy, so they are imported on first use.

What a user asks of a stream of format 2.
"""

from dataclasses import dataclass
from typing import ClassVar

from kdel.bits import UNIT_BITS
from kdel.errors import InputError
from kdel.rates import Rates

VERSION = 2
LIVE_RATES = Rates(0.001, 0, 0.001)
ROOM_FOR_FLIPS = 1e-4
"""Real links flip bits, so a flip rate that is left out is not 0."""


@dataclass(frozen=True)
class SoftSettings:
    version: ClassVar[int] = VERSION
    noun: ClassVar[str] = "packet"
    scheme: ClassVar[str] = "soft"
    k: ClassVar[None] = None
    caveat: ClassVar[str] = ""

    rates: Rates
    """The rates of the worst channel that the stream is for."""
    unit: str = "bit"
    parity: int | None = None
    """Parity packets for each 100 of data. None leaves it to the encoder."""
    live: bool = False
    frame: int | None = None
    """Bytes of data in a full packet. The encoder chooses it, so only a stream that was read has it."""

    @property
    def promise(self) -> str:
        return f"for {self.unit}s with {self.rates}"

    def __post_init__(self) -> None:
        if self.unit not in ("bit", "byte"):
            raise InputError(f"a stream's unit is bit or byte, not {self.unit!r}; bases are for words")
        if not 0 <= (self.parity or 0) <= 100:
            raise InputError(f"parity is a percentage from 0 to 100, not {self.parity}")
        if self.live and self.parity:
            raise InputError.naming("`live` holds no data back, so it does not go with `parity`")
        self.rates.check(UNIT_BITS[self.unit])
