"""The bytes of a sidecar, and the kdel stream around them that lets it survive damage of its own.

Version 3 is written. Versions 1 (a file) and 2 (a folder) are read into the same form.
"""

import struct
import time
from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import NamedTuple

from kdel.algebra.wide_field import ELEMENT
from kdel.bits import ceil_div
from kdel.errors import DecodeError
from kdel.sidecar.listing import FILE, ROOT, Item, Listing, read_listing
from kdel.sidecar.shape import MAX_K, MAX_LEAF, Shape, budget_of
from kdel.stream.decoder import Decoder, data_in
from kdel.stream.encoder import encode
from kdel.system.inputs import open_input
from kdel.system.sectors import SECTOR

_MAGIC, _VERSION = b"KFIX", 3
_HEADER = struct.Struct(">4sB32sqQIII")
_IMPOSSIBLE = "the sidecar's header asks for the impossible"
_LARGE = 16 * SECTOR
"""From this size on, a sidecar's frames are so long that one sector touches no more than parity makes up for."""


class Sidecar(NamedTuple):
    shape: Shape
    key: bytes
    """The 32 bytes that choose the field's modulus, and with it the fingerprints."""
    code: bytes | memoryview
    """The fingerprints of the top blocks and the syndromes of each level, or else a copy of the data."""
    listing: Listing

    def to_bytes(self) -> bytes:
        header = _HEADER.pack(_MAGIC, _VERSION, self.key, self.listing.is_folder, *self.shape)
        return _wrap(b"".join([header, self.code, self.listing.pack()]))


class StoredSidecar(NamedTuple):
    """A sidecar as it was read from a file."""

    sidecar: Sidecar
    content: bytearray
    """The data of the stream, with the stream's damage undone."""
    is_damaged: bool

    def mended(self) -> bytes:
        """Returns the bytes that the file had when it was written, in its own version of the format."""
        return _wrap(bytes(self.content))


class _Header(NamedTuple):
    version: int
    key: bytes
    extra: int
    """In version 1 this is the file's modification time, and in version 3 it is 1 for a folder and 0 for a file."""
    shape: Shape

    @property
    def is_folder(self) -> bool:
        return self.version == 2 or (self.version == 3 and self.extra == 1)


def read_sidecar(chunks: Iterable[bytes]) -> Sidecar:
    """Parses a sidecar. Raises DecodeError if it is damaged beyond its own protection, or is no sidecar."""
    return _parse(_gather(_unwrap(chunks, Decoder(skip_junk=True))))


def load_sidecar(name: str) -> StoredSidecar:
    """Reads a sidecar from a file, and raises as `read_sidecar` does."""
    with open_input(name, past_bad_sectors=True) as source:
        decoder = Decoder(skip_junk=True, count_edits=True)
        content, found = _gather(_unwrap(source.read(), decoder)), decoder.statistics
        is_damaged = bool(found.edits or found.gaps or found.junk_bytes or source.unreadable)
    return StoredSidecar(_parse(content), content, is_damaged)


def protects_folder(name: str) -> bool:
    """Returns whether a sidecar is that of a folder. Only its first frames are read."""
    with open_input(name, past_bad_sectors=True) as source:
        content = b""
        for piece in _unwrap(source.read(), Decoder(skip_junk=True)):
            if len(content := content + piece) >= _HEADER.size:
                break
        return _parse_header(content).is_folder


def checked(chunks: Iterable[bytes], digest: bytes) -> Iterator[bytes]:
    """Passes the chunks on, and raises DecodeError after the last one unless together they have this SHA-256."""
    hasher = sha256()
    for chunk in chunks:
        hasher.update(chunk)
        yield chunk
    if hasher.digest() != digest:
        raise DecodeError("what was rebuilt does not have the file's SHA-256; if files are changing, try again")


def _wrap(content: bytes) -> bytes:
    size = len(content)
    frame = min(max(SECTOR // 2, size // 400), 2 * SECTOR) if size >= _LARGE else min(512, max(64, size // 12))
    # The frames are equal, so that a hole cannot take a short last one on top of its share.
    frame = ceil_div(size, max(1, size // frame))
    return encode(content, 2, frame=frame, parity=3)


def _unwrap(chunks: Iterable[bytes], decoder: Decoder) -> Iterator[bytes]:
    try:
        yield from data_in(decoder.pump(chunks))
    except DecodeError as error:
        raise error.within("the sidecar cannot be read") from None


def _gather(pieces: Iterable[bytes]) -> bytearray:
    """Joins the pieces without holding them all twice."""
    content = bytearray()
    for piece in pieces:
        content += piece
    return content


def _parse(content: bytearray) -> Sidecar:
    version, key, extra, shape = header = _parse_header(content)
    stop = _HEADER.size + shape.code_size
    if len(content) < stop or (len(content) == stop) != (version == 1):
        raise DecodeError(_IMPOSSIBLE)
    code, rest = memoryview(content)[_HEADER.size : stop], memoryview(content)[stop:]
    if version == 1:  # it has no list, and its key is the file's SHA-256
        listing = Listing(budget_of(shape), [Item(ROOT, FILE, shape.size, _time_of_version_1(extra), content=key)])
    else:
        listing = read_listing(rest, version, shape.size)
    if listing.is_folder != header.is_folder:
        raise DecodeError(_IMPOSSIBLE)
    return Sidecar(shape, key, code, listing)


def _parse_header(content: bytes | bytearray) -> _Header:
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise DecodeError("the sidecar is a kdel stream, but not one that protect wrote")
    _, version, key, extra, *sizes = _HEADER.unpack_from(content)
    if not 1 <= version <= _VERSION:
        raise DecodeError(f"the sidecar has version {version}, and this kdel reads 1 to 3; install a later kdel")
    shape = Shape(*sizes)
    has_leaves = 0 < shape.leaf <= MAX_LEAF and shape.leaf % ELEMENT == 0
    has_code = shape.interleaves and shape.checks <= MAX_K + 1 and (shape.size or not shape.checks)
    if not (has_leaves and has_code) or shape.size >> 56:
        raise DecodeError(_IMPOSSIBLE)
    return _Header(version, key, extra, shape)


def _time_of_version_1(stored: int) -> int | None:
    """Version 1 stores the time modulo 2^64 nanoseconds, or 0 if it is unknown. Returns the value nearest to today."""
    earliest = time.time_ns() - (1 << 63)
    return earliest + (stored - earliest) % (1 << 64) if stored else None
