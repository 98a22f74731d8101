"""The bytes of a sidecar, and the kdel stream around them that lets it survive damage of its own.

Version 3 is written. Versions 1 (a file) and 2 (a folder) are read into the same form.

The list of protected files that a sidecar holds.

The list is untrusted input, and repair writes to its paths. The reader therefore refuses any path that could lead out
of the protected folder.
"""

import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from hashlib import sha256
from time import time_ns
from typing import NamedTuple

from kdel.bits import ceil_div
from kdel.codes.algebra.wide_field import ELEMENT
from kdel.errors import DecodeError
from kdel.io.access import Access
from kdel.io.inputs import SECTOR, open_input
from kdel.sidecar.encoder import MAX_K, MAX_LEAF, Budget, Shape, budget_of
from kdel.stream.decoder import Decoder, data_in
from kdel.stream.encoder import encode

FILE, FOLDER, LINK, BLANK, SPECIAL = range(5)
"""The kinds of item. A blank holds zeros in the place of a file that could not be read while the sidecar was computed.
A special file, such as a pipe or a device, can be found on a disk but is never listed."""
ROOT = ""
"""The path of the protected file or folder itself."""

_BUDGET, _LENGTH = struct.Struct(">Hd"), struct.Struct(">I")
_ITEM, _ITEM_OF_VERSION_2 = struct.Struct(">BHHHIIQqIQ?"), struct.Struct(">BHHHIIQqI")
_NO_MODE, _NO_TIME = 0xFFFF, 0xFFFFFFFF
_LONGEST = 1 << 30
_SECOND = 10**9
_NO_NAMES = ("", os.curdir, os.pardir)
_FORBIDDEN = frozenset("\0" if os.name == "posix" else "\0\\:")

plain_access = lru_cache(maxsize=1024)(Access)
"""Makes an Access that is shared, since a million files have only a few different ones."""


class Item(NamedTuple):
    """A file, folder or link, as it was protected or as it is now."""

    path: str
    """The path below the root, with slashes."""
    kind: int
    size: int = 0
    time: int | None = None
    """The modification time in nanoseconds, if it is known."""
    access: Access | None = None
    content: bytes = b""
    """A file's SHA-256, or a link's target."""
    zeros: int = 0
    """The number of zero bytes at the end of a file."""
    in_mass_change: bool = False
    """Whether an update has seen the file change along with most others, and the user has not settled that since."""


class Listing(NamedTuple):
    budget: Budget
    """The budget that was asked for, which an update keeps."""
    items: Sequence[Item]
    """The root comes first, and each folder comes before what it holds."""
    exclusions: tuple[str, ...] = ()
    """Patterns for the files that are not to be protected, in the syntax of .gitignore."""

    @property
    def is_folder(self) -> bool:
        return self.items[0].kind == FOLDER

    def pack(self) -> bytes:
        packer = zlib.compressobj()
        head = [_BUDGET.pack(self.budget.k or 0, self.budget.parity or 0), _LENGTH.pack(len(self.exclusions))]
        head += [_LENGTH.pack(len(pattern)) + pattern for pattern in map(os.fsencode, self.exclusions)]
        parts = [packer.compress(b"".join(head))]
        for path, kind, size, time, access, content, *more in self.items:
            name, rights = os.fsencode(path), access[:3] if access else (_NO_MODE, 0, 0)
            moment = (0, _NO_TIME) if time is None else divmod(time, _SECOND)
            fields = _ITEM.pack(kind, len(name), len(content), *rights, size, *moment, *more)
            parts.append(packer.compress(fields + name + content))
        return b"".join([*parts, packer.flush()])


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def lineage(path: str) -> Iterator[str]:
    """Yields a path, and then each folder above it.

    >>> list(lineage("a/b"))
    ['a/b', 'a', '']
    """
    yield path
    while path:
        yield (path := parent_of(path))


def trailing_zeros(chunk: bytes, before: int = 0) -> int:
    r"""Returns the number of zero bytes that end some data, from its last chunk and that number `before` the chunk.

    >>> trailing_zeros(b"a\0", 7), trailing_zeros(b"\0\0", 7)
    (1, 9)
    """
    if chunk and chunk[-1]:
        return 0
    return before + len(chunk) if chunk == bytes(len(chunk)) else len(chunk) - len(chunk.rstrip(b"\0"))


def read_listing(packed: bytes | memoryview, version: int, size: int) -> Listing:
    """Parses the list of a sidecar of version 2 or 3, whose files must have `size` bytes together.

    Raises DecodeError unless some file or folder can be as the list says.
    """
    try:
        plain = (unpacker := zlib.decompressobj()).decompress(packed, _LONGEST)
        (k, parity), at, exclusions = _BUDGET.unpack_from(plain), _BUDGET.size, list[str]()
        if version == 3:
            (patterns,), at = _LENGTH.unpack_from(plain, at), at + _LENGTH.size
            for _ in range(patterns):
                (length,), at = _LENGTH.unpack_from(plain, at), at + _LENGTH.size
                exclusions.append(os.fsdecode(plain[at : (at := at + length)]))
        items = [Item(ROOT, FOLDER)] * (version == 2) + list(_parse_items(plain, at, version))
        if unpacker.eof and items and sum(item.size for item in items) == size:
            _check_items(items)
            return Listing(Budget(k or None, parity or None), items, tuple(exclusions))
    except (zlib.error, struct.error):
        pass
    raise DecodeError("the sidecar's list of files cannot be read")


def _parse_items(plain: bytes, at: int, version: int) -> Iterator[Item]:
    layout = _ITEM if version == 3 else _ITEM_OF_VERSION_2
    while at < len(plain):
        kind, name_size, content_size, mode, owner, group, size, seconds, rest, *more = layout.unpack_from(plain, at)
        start = at + layout.size + name_size
        path, content = os.fsdecode(plain[start - name_size : start]), plain[start : (at := start + content_size)]
        time = None if rest == _NO_TIME else seconds * _SECOND + rest
        access = None if mode == _NO_MODE or kind == LINK else plain_access(mode & 0o777, owner, group)
        yield Item(path, kind, size, time, access, content, *more)


def _check_items(items: Sequence[Item]) -> None:
    kinds = dict[str, int]()
    for path, kind, size, time, _, content, *_ in items:
        folder, _, name = path.rpartition("/")
        if kinds:
            is_inside = kinds.get(folder) == FOLDER and name not in _NO_NAMES and not path.startswith("/")
        else:
            is_inside = path == ROOT and kind in (FILE, FOLDER)
        if kind == FILE:
            is_whole = len(content) == 32
        elif kind == LINK:
            is_whole = bool(content) and b"\0" not in content and not size
        else:
            is_whole = kind == BLANK or (kind == FOLDER and not size)
        is_plain = _FORBIDDEN.isdisjoint(name) and abs(time or 0) < _SECOND << 40
        if path in kinds or not (is_inside and is_plain and is_whole):
            raise DecodeError(f"the sidecar's list of files has an entry that no tree can have: {path!r}")
        kinds[path] = kind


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
    earliest = time_ns() - (1 << 63)
    return earliest + (stored - earliest) % (1 << 64) if stored else None
