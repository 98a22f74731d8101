"""A sidecar's bytes, and the stream around them that lets it survive damage of its own."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from kdel import stream
from kdel.algebra.wide_field import ELEMENT
from kdel.bits import ceil_div
from kdel.errors import DecodeError
from kdel.sectors import SECTOR
from kdel.sidecar.shape import MAX_K, MAX_LEAF, Shape
from kdel.stream.formats import read
from kdel.stream.losses import Junk
from kdel.stream.tally import Tally

_MAGIC, VERSION = b"KFIX", 1
_HEADER = struct.Struct(">4sB32sqQIII")
_LARGE = 16 * SECTOR
"""From this size on, a sidecar's frames are so long that one sector touches no more than parity makes up for."""


class Sidecar(NamedTuple):
    shape: Shape
    digest: bytes
    """The file's SHA-256."""
    body: bytes
    """The fingerprints of the top blocks, the sums of each level from there down, and those of the leaves."""
    time: int = 0
    """When the file was last changed, in nanoseconds; 0 if that is not known."""

    def as_stream(self) -> bytes:
        content = _HEADER.pack(_MAGIC, VERSION, self.digest, self.time, *self.shape) + self.body
        size = len(content)
        frame = min(max(SECTOR // 2, size // 400), 2 * SECTOR) if size >= _LARGE else min(512, max(64, size // 12))
        # Equal frames, so that a hole cannot take a short last one on top of its share.
        frame = ceil_div(size, max(1, size // frame))
        return stream.encode(content, 2, frame=frame, parity=3)


def read_sidecar(chunks: Iterable[bytes], tally: Tally | None = None) -> Sidecar:
    content = bytearray()
    try:
        for piece in read(chunks, tally, salvage=True):
            if isinstance(piece, bytes):
                content += piece
            elif not isinstance(piece, Junk):
                raise piece.error()
    except DecodeError as error:
        raise error.within("the sidecar cannot be read") from None
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise DecodeError("the sidecar is a kdel stream, but not one that protect wrote")
    _, version, digest, time, *sizes = _HEADER.unpack_from(content)
    if version != VERSION:
        raise DecodeError(
            f"the sidecar has version {version}, and this kdel reads version {VERSION}; install a later kdel"
        )
    shape = Shape(*sizes)
    is_sane = 0 < shape.leaf <= MAX_LEAF and shape.leaf % ELEMENT == 0 and shape.stripes and shape.checks <= MAX_K + 1
    if (
        not is_sane
        or shape.size >> 56
        or (shape.checks and not shape.size)
        or shape.content_size != len(content) - _HEADER.size
    ):
        raise DecodeError("the sidecar's header asks for the impossible")
    del content[: _HEADER.size]
    return Sidecar(shape, digest, bytes(content), time)
