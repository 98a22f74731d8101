"""Format 2: a stream of packets for channels that delete, insert and flip bits or bytes at random.

The bits are specified in docs/reference/format-2.md. The format is a concatenated code. The inner code, a multilevel
polar code, protects each packet. The outer code is a Reed-Solomon erasure code across packets, whose parity packets
rebuild the data packets that fail their checksum. The format has a measured failure rate, but does not guarantee to
correct any fixed number of errors. The package uses these terms:

- A unit is what the channel deletes, inserts or flips: a bit or a byte. Error rates are probabilities per unit.
- A packet is a sync word, a label and one codeword. It holds a header, data or parity.
- A header is a packet that describes the stream. It is repeated, so that a receiver can join anywhere.
- A sync word is a fixed pattern by which the start of a packet is found.
- A label is a fixed pattern that says whether the packet is a header, and how long its codeword is.
- A framing is a sync word, its labels and the code of the headers. Each unit has three framings, for increasingly noisy
  channels.
- A live stream sends its data as it arrives, and has no parity. Any other stream carries a whole file.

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
"""The flip rate for which a stream is encoded if the user gives a deletion or insertion rate but no flip rate. It is
not 0, because real links flip bits."""


@dataclass(frozen=True)
class SoftSettings:
    """The settings of a stream of format 2, whose scheme (code) is named "soft". Invalid values raise InputError.

    The class variables let other modules treat it like the `Settings` of format 1. `noun` is what messages call a data
    record. `k`, the number of deletions that a record is guaranteed to survive, is None because there is no such
    guarantee. `caveat`, a warning about the choice of scheme, is empty.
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
    """The number of data bytes in a packet of the stream's largest size. It is None until the encoder has chosen it."""

    @property
    def promise(self) -> str:
        """The channel for which the stream is encoded, as a phrase for messages, such as "for bits with 1% deletions,
        0% insertions and 0.01% flips"."""
        return f"for {self.unit}s with {self.rates}"

    def __post_init__(self) -> None:
        if self.unit not in ("bit", "byte"):
            raise InputError(f"a stream's unit is bit or byte, not {self.unit!r}; bases are for bare codewords")
        if not 0 <= (self.parity or 0) <= 100:
            raise InputError(f"parity is a percentage from 0 to 100, not {self.parity}")
        if self.live and self.parity:
            raise InputError.naming("`live` holds no data back, so it does not go with `parity`")
        self.rates.check(UNIT_BITS[self.unit])
