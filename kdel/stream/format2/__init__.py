"""Format 2: a stream of packets of a multilevel polar code with markers, for channels with random errors.

The bits are specified in docs/reference/format-2.md. The format is a concatenated code. The inner code protects each
packet. The outer code is a Reed-Solomon erasure code across packets, which rebuilds those whose checksum fails. The
format offers a measured failure rate, and no guarantee. The package uses these terms:

- A packet is a sync word, a label and one codeword. It holds a header, data or parity.
- A header is a packet that describes the stream. It is repeated, so that a receiver can join anywhere.
- A sync word is a fixed pattern by which the start of a packet is found.
- A label is a fixed pattern that says whether the packet is a header, and how long its codeword is.
- A framing is a sync word, its labels and the code of the headers. There is one for each unit and strength.
- A shard is the part of a data packet that parity covers.

`framing` and `header` define the bits, and `writer` makes a stream. To read one, `scanner` finds candidate packets,
`packets` decodes them, and `reader` follows the stream. Most of these modules load numpy, so they are imported on first
use. This module holds only the settings that a user chooses.
"""

from dataclasses import dataclass
from typing import ClassVar

from kdel.bits import UNIT_BITS
from kdel.errors import InputError
from kdel.rates import Rates

VERSION = 2
LIVE_RATES = Rates(0.001, 0, 0.001)
"""The error rates for which a live stream is encoded if the user gives none."""
DEFAULT_FLIP_RATE = 1e-4
"""The flip rate that is assumed if the user gives only other rates. It is not 0, because real links flip bits."""


@dataclass(frozen=True)
class SoftSettings:
    """The settings of a stream of format 2. Invalid values raise InputError.

    The class variables give it the same interface as the `Settings` of format 1.
    """

    version: ClassVar[int] = VERSION
    noun: ClassVar[str] = "packet"
    scheme: ClassVar[str] = "soft"
    k: ClassVar[None] = None
    caveat: ClassVar[str] = ""

    rates: Rates
    """The error rates of the worst channel that the stream is meant to survive."""
    unit: str = "bit"
    parity: int | None = None
    """The number of parity packets for each 100 data packets. None leaves the choice to the encoder."""
    live: bool = False
    frame: int | None = None
    """The number of data bytes in a full packet. The encoder chooses it, so it is None in a user's own settings."""

    @property
    def promise(self) -> str:
        """The channel for which the stream is encoded, as a phrase for the user."""
        return f"for {self.unit}s with {self.rates}"

    def __post_init__(self) -> None:
        if self.unit not in ("bit", "byte"):
            raise InputError(f"a stream's unit is bit or byte, not {self.unit!r}; bases are for bare codewords")
        if not 0 <= (self.parity or 0) <= 100:
            raise InputError(f"parity is a percentage from 0 to 100, not {self.parity}")
        if self.live and self.parity:
            raise InputError.naming("`live` holds no data back, so it does not go with `parity`")
        self.rates.check(UNIT_BITS[self.unit])
