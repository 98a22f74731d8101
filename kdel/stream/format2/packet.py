"""The message of one soft word: four bytes of head, a body, and a tag that binds them to their stream."""

from hashlib import sha256
from typing import NamedTuple

DATA, LAST, PARITY, BEACON = range(4)
HEAD_BYTES, TAG_BYTES, LINK_BYTES = 4, 8, 8
OVERHEAD = HEAD_BYTES + TAG_BYTES
FILE_OVERHEAD = OVERHEAD + LINK_BYTES + 2
"""A file's packets carry a link, and leave room for the two bytes by which a parity packet's body is longer."""
GROUP = 100
_NUMBERS = 1 << 16


class Packet(NamedTuple):
    number: int
    """Of a data packet, from 0. Parity has that of the last one in its group."""
    kind: int
    value: int
    """The length of the data, or the row of parity."""
    body: bytes

    @property
    def sheet(self) -> bytes:
        return (self.kind << 14 | self.value).to_bytes(2, "big") + self.body

    @classmethod
    def of_sheet(cls, number: int, sheet: bytes) -> "Packet":
        return cls(number, sheet[0] >> 6, int.from_bytes(sheet[:2], "big") % (1 << 14), sheet[2:])

    def pack(self, stream: bytes, size: int) -> bytes:
        sheet = self.sheet.ljust(size - 2 - TAG_BYTES, b"\0")
        return (self.number % _NUMBERS).to_bytes(2, "big") + sheet + _tag(stream, self.number, sheet)


def unpack(content: bytes, stream: bytes, near: int) -> Packet | None:
    """None unless it passes its tag. Numbers wrap on the wire, so it takes the one closest to `near`."""
    number, sheet = int.from_bytes(content[:2], "big"), content[2:-TAG_BYTES]
    number += max(0, (near - number + _NUMBERS // 2) // _NUMBERS) * _NUMBERS
    is_sound = len(content) >= OVERHEAD and _tag(stream, number, sheet) == content[-TAG_BYTES:]
    return Packet.of_sheet(number, sheet) if is_sound else None


def next_link(link: bytes, kind: int, data: bytes) -> bytes:
    """A hash of a file up to and with this data, and of whether it ends there. The link before the first packet is the
    stream's name."""
    return sha256(link + bytes([kind]) + data).digest()[:LINK_BYTES]


def _tag(stream: bytes, number: int, sheet: bytes) -> bytes:
    return sha256(b"kdel2" + stream + number.to_bytes(8, "big") + sheet).digest()[:TAG_BYTES]
