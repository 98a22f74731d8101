"""Reads and writes the bytes of a sidecar, as docs/reference/sidecar-format.md specifies them.

A sidecar is a small file from which a protected file or folder can be repaired. Its content has three parts:

1. The header gives the format's version, a key, and the shape: the data's size and the parameters of the code.
2. The code is the redundancy that `encoder` computes: fingerprints (64-bit hashes) of blocks of the data, and
   Reed-Solomon syndromes. The data is the protected file, or the concatenation of a folder's files.
3. The listing has an item for each protected file, folder and symbolic link. It begins with the root, which is the
   protected file or folder itself.

The content is stored inside a kdel stream, the format that `kdel encode` writes, so that the sidecar itself survives
slight damage. A stream cuts its data into frames, corrects a few errors in each, and adds parity frames from which
whole lost frames can be rebuilt.

Version 3 of the format is written. Versions 1 (for a file) and 2 (for a folder) are read into the same classes. An
update is a run of `kdel protect` that brings an existing sidecar up to date.

The listing is untrusted input, and `kdel repair` writes to the paths in it. The reader therefore refuses any path that
could lead out of the protected folder.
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
"""The kinds of item. LINK is a symbolic link. A BLANK stands for a file that changed or could not be read while the
sidecar was computed. That file is not protected, and as many zeros as it had bytes take its place in the data. A
SPECIAL file, such as a pipe or a device, can be found on the disk but is never stored in a listing.
"""
ROOT = ""
"""The path that the protected file or folder itself has in a listing."""

_MAGIC, _VERSION = b"KFIX", 3
_HEADER = struct.Struct(">4sB32sqQIII")  # the magic, and then the fields of `_Header`
_INVALID_HEADER = "the sidecar is invalid: its header has impossible values"
_LONG_FRAMES_FROM = 16 * SECTOR
"""Content of this size (64 KiB) or more is stored by `_wrap` in frames of at least 2048 bytes.

One lost disk sector (4096 bytes) then touches at most three frames, which the stream's parity frames can rebuild.
"""

_BUDGET = struct.Struct(">Hd")  # the requested number of errors to repair and size in percent, each 0 if not given
_LENGTH = struct.Struct(">I")
_ITEM = struct.Struct(">BHHHIIQqIQ?")
"""The fixed fields of a stored item: kind, length of the path, length of `Item.content`, mode, owner, group, size,
seconds and nanoseconds of the modification time, `Item.zeros`, and `Item.is_suspect`.

The bytes of the path and of `Item.content` (a hash or a link's target) follow them.
"""
_ITEM_OF_VERSION_2 = struct.Struct(">BHHHIIQqI")  # like `_ITEM`, without its last two fields
_NO_MODE, _NO_TIME = 0xFFFF, 0xFFFFFFFF
"""The values that are stored for an item without permissions (in the mode field) and for an item without a modification
time (in the nanoseconds field).
"""
_MAX_LISTING = 1 << 30
"""The most bytes that a listing may have after decompression. This bounds the memory that a forged sidecar can take."""
_SECOND = 10**9  # in nanoseconds
_TIME_LIMIT = _SECOND << 40
"""An item's modification time must be less than this many nanoseconds (about 35,000 years) away from 1970."""
_FORBIDDEN_NAMES = ("", os.curdir, os.pardir)
_FORBIDDEN_CHARACTERS = frozenset("\0" if os.name == "posix" else "\0\\:")
"""The characters that no component of a path in a listing may contain. On Windows, a path with a backslash or a colon
could lead out of the protected folder.
"""

shared_access = lru_cache(maxsize=1024)(Access)
"""Constructs an `Access` (a file's mode, owner and group) through a cache, so that items with equal values share one
object. This saves memory, since even a million files usually have only a few different combinations.
"""


class Item(NamedTuple):
    """The record of one file, folder or symbolic link, either as it was protected or as it is on the disk now."""

    path: str
    """The path relative to the protected folder, with / between its names. The root's own path is ROOT."""
    kind: int
    size: int = 0
    time: int | None = None
    """The modification time in nanoseconds since 1970, or None if it is unknown."""
    access: Access | None = None
    """The permission bits, owner and group, or None for a link or if they are unknown."""
    content: bytes = b""
    """A file's SHA-256, or the target of a symbolic link. It is empty for other kinds, and until a file is hashed."""
    zeros: int = 0
    """The number of zero bytes at the end of a file."""
    is_suspect: bool = False
    """Whether an update has seen this file change in a way that its owner probably did not intend.

    Either the file had other content but the same modification time, which suggests damage. Or it changed or
    disappeared together with most other files, as after a ransomware attack.

    While the flag is set, the option `keep_edits` does not accept a change to the file, even if the file gets a new
    modification time (from being copied, say). An update clears the flag when it finds the file restored, or when the
    user explicitly accepts the change.
    """


class Listing(NamedTuple):
    """The part of a sidecar that lists what is protected, with the settings that an update must keep."""

    budget: Budget
    """The sidecar size that the user asked for, as a number of errors to repair or as a percentage of the data's size.

    An update uses the same budget again, unless the user gives a new one.
    """
    items: Sequence[Item]
    """The protected items. The root comes first, and each folder comes before its contents."""
    exclusions: tuple[str, ...] = ()
    """Patterns for the files that are not to be protected, in the syntax of .gitignore."""

    @property
    def is_folder(self) -> bool:
        return self.items[0].kind == FOLDER

    def pack(self) -> bytes:
        """Returns the listing as it is stored in a sidecar of version 3, compressed with zlib."""
        packer = zlib.compressobj()
        head = [_BUDGET.pack(self.budget.k or 0, self.budget.parity or 0), _LENGTH.pack(len(self.exclusions))]
        head += [_LENGTH.pack(len(pattern)) + pattern for pattern in map(os.fsencode, self.exclusions)]
        parts = [packer.compress(b"".join(head))]
        for path, kind, size, time, access, content, *more in self.items:
            name, permissions = os.fsencode(path), access[:3] if access else (_NO_MODE, 0, 0)
            stored_time = (0, _NO_TIME) if time is None else divmod(time, _SECOND)
            fields = _ITEM.pack(kind, len(name), len(content), *permissions, size, *stored_time, *more)
            parts.append(packer.compress(fields + name + content))
        return b"".join([*parts, packer.flush()])


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def lineage(path: str) -> Iterator[str]:
    """Yields a path of a listing, and then the path of each folder above it, ending with ROOT.

    >>> list(lineage("a/b"))
    ['a/b', 'a', '']
    """
    yield path
    while path:
        yield (path := parent_of(path))


def trailing_zeros(chunk: bytes, before: int = 0) -> int:
    r"""Returns the number of zero bytes at the end of data that is read in chunks.

    `chunk` is the latest chunk, and `before` is the number of zero bytes at the end of the data that precedes it.

    >>> trailing_zeros(b"a\0", 7), trailing_zeros(b"\0\0", 7)
    (1, 9)
    """
    if chunk and chunk[-1]:
        return 0
    return before + len(chunk) if chunk == bytes(len(chunk)) else len(chunk) - len(chunk.rstrip(b"\0"))


def read_listing(packed: bytes | memoryview, version: int, size: int) -> Listing:
    """Returns the listing whose compressed bytes are `packed`, from a sidecar whose `version` is 2 or 3.

    `size` is the size of the protected data in bytes. Raises DecodeError if the items' sizes do not add up to it, if
    the listing is malformed, or if `_check_items` refuses the items.
    """
    try:
        unpacker = zlib.decompressobj()
        plain = unpacker.decompress(packed, _MAX_LISTING)
        k, parity = _BUDGET.unpack_from(plain)
        at, exclusions = _BUDGET.size, list[str]()
        if version == 3:
            (patterns,) = _LENGTH.unpack_from(plain, at)
            at += _LENGTH.size
            for _ in range(patterns):
                (length,) = _LENGTH.unpack_from(plain, at)
                at += _LENGTH.size
                exclusions.append(os.fsdecode(plain[at : at + length]))
                at += length
        items = [Item(ROOT, FOLDER)] if version == 2 else []  # version 2 stores no item for the root
        items += _parse_items(plain, at, version)
        if unpacker.eof and items and sum(item.size for item in items) == size:
            _check_items(items)
            return Listing(Budget(k or None, parity or None), items, tuple(exclusions))
    except (zlib.error, struct.error):
        pass
    raise DecodeError("the sidecar's list of files cannot be read")


def _parse_items(plain: bytes, at: int, version: int) -> Iterator[Item]:
    """Yields the items that are stored in the decompressed listing `plain`, from the offset `at` to its end."""
    layout = _ITEM if version == 3 else _ITEM_OF_VERSION_2
    while at < len(plain):
        kind, name_size, content_size, mode, owner, group, size, seconds, rest, *more = layout.unpack_from(plain, at)
        start = at + layout.size + name_size
        at = start + content_size
        path, content = os.fsdecode(plain[start - name_size : start]), plain[start:at]
        time = None if rest == _NO_TIME else seconds * _SECOND + rest
        # Only the nine permission bits are taken, so that a forged listing cannot create a set-user-ID file.
        access = None if mode == _NO_MODE or kind == LINK else shared_access(mode & 0o777, owner, group)
        yield Item(path, kind, size, time, access, content, *more)


def _check_items(items: Sequence[Item]) -> None:
    """Raises DecodeError unless the items form a valid tree that a repair can write without leaving the root.

    - The first item is the root, and is a file or a folder.
    - Every other item has a unique relative path, and its parent is an earlier item of the kind FOLDER. So no path
      leads through a symbolic link.
    - The last component of such a path is not empty, "." or "..", and has none of the `_FORBIDDEN_CHARACTERS`.
    - A file has a hash of 32 bytes, a link has a non-empty target without zero bytes, links and folders have the size
      0, and no item is SPECIAL or of an unknown kind.
    - Every modification time is within `_TIME_LIMIT`.
    """
    kinds = dict[str, int]()
    for path, kind, size, time, _, content, *_ in items:
        folder, _, name = path.rpartition("/")
        if kinds:
            is_inside = kinds.get(folder) == FOLDER and name not in _FORBIDDEN_NAMES and not path.startswith("/")
        else:
            is_inside = path == ROOT and kind in (FILE, FOLDER)
        if kind == FILE:
            is_consistent = len(content) == 32  # a SHA-256
        elif kind == LINK:
            is_consistent = bool(content) and b"\0" not in content and not size
        else:
            is_consistent = kind == BLANK or (kind == FOLDER and not size)
        is_usable = _FORBIDDEN_CHARACTERS.isdisjoint(name) and abs(time or 0) < _TIME_LIMIT
        if path in kinds or not (is_inside and is_usable and is_consistent):
            raise DecodeError(f"the sidecar's list of files has an invalid entry: {path!r}")
        kinds[path] = kind


class Sidecar(NamedTuple):
    """The content of a sidecar, in parsed form."""

    shape: Shape
    key: bytes
    """The 32 bytes that choose the irreducible modulus of GF(2^64), the field of the fingerprints and syndromes."""
    code: bytes | memoryview
    """The fingerprints of the data's largest blocks, followed by the syndromes for each size of block.

    If `shape.checks` is 0, there are no syndromes, and this is the protected data itself, byte for byte.
    """
    listing: Listing

    def to_bytes(self) -> bytes:
        """Returns the bytes of the sidecar's file: the content in version 3 of the format, encoded as a kdel stream."""
        header = _HEADER.pack(_MAGIC, _VERSION, self.key, self.listing.is_folder, *self.shape)
        return _wrap(b"".join([header, self.code, self.listing.pack()]))


class StoredSidecar(NamedTuple):
    """A sidecar that was read from its file. The unparsed content is kept, to rewrite that file if it is damaged."""

    sidecar: Sidecar
    content: bytearray
    """The sidecar's unparsed content, as decoded from the file's stream, so with any damage corrected."""
    is_damaged: bool
    """Whether the sidecar's file had damage, which decoding has corrected in `content`."""

    def corrected_bytes(self) -> bytes:
        """Returns the bytes of an undamaged file for this sidecar: `content`, encoded again as a kdel stream.

        The content is not converted, so it stays in its version of the sidecar format.
        """
        return _wrap(bytes(self.content))


class _Header(NamedTuple):
    """The fields at the start of a sidecar's content, after the magic."""

    version: int
    key: bytes
    extra: int
    """In version 1, the protected file's modification time (see `_time_of_version_1`). In version 2, unused. In version
    3, 1 for a folder and 0 for a file.
    """
    shape: Shape

    @property
    def is_folder(self) -> bool:
        return self.version == 2 or (self.version == 3 and self.extra == 1)


def read_sidecar(chunks: Iterable[bytes]) -> Sidecar:
    """Decodes and parses a sidecar from the chunks of its file.

    Raises DecodeError if the chunks are not a sidecar, or have more damage than the sidecar's stream can correct.
    """
    return _parse(_join(_unwrap(chunks, Decoder(skip_junk=True))))


def load_sidecar(name: str) -> StoredSidecar:
    """Reads the sidecar file `name`, and notes whether it is damaged. Raises DecodeError as `read_sidecar` does."""
    with open_input(name, past_bad_sectors=True) as source:
        decoder = Decoder(skip_junk=True, count_edits=True)
        content = _join(_unwrap(source.read(), decoder))
        statistics = decoder.statistics
        is_damaged = bool(statistics.edits or statistics.gaps or statistics.junk_bytes or source.unreadable)
    return StoredSidecar(_parse(content), content, is_damaged)


def protects_folder(name: str) -> bool:
    """Returns whether the sidecar file `name` protects a folder rather than a file. Only its header is decoded."""
    with open_input(name, past_bad_sectors=True) as source:
        content = b""
        for piece in _unwrap(source.read(), Decoder(skip_junk=True)):
            if len(content := content + piece) >= _HEADER.size:
                break
        return _parse_header(content).is_folder


def hash_checked(chunks: Iterable[bytes], digest: bytes) -> Iterator[bytes]:
    """Yields the chunks unchanged, and raises DecodeError after the last one unless their SHA-256 is `digest`."""
    hasher = sha256()
    for chunk in chunks:
        hasher.update(chunk)
        yield chunk
    if hasher.digest() != digest:
        raise DecodeError(
            "the rebuilt data does not match the file's SHA-256 checksum; if files are changing, try again"
        )


def _wrap(content: bytes) -> bytes:
    """Returns a sidecar's content encoded as a kdel stream, which protects the sidecar itself against slight damage."""
    size = len(content)
    # Choose the bytes per frame. Large content aims at 400 frames, but a frame has at least half a sector and at most
    # two sectors. Small content aims at 12 frames, but a frame has 64 to 512 bytes.
    frame = (
        min(max(SECTOR // 2, size // 400), 2 * SECTOR) if size >= _LONG_FRAMES_FROM else min(512, max(64, size // 12))
    )
    # Adjust that length so that the frames come out about equal. If the last frame were much shorter, one lost sector
    # could touch one frame more than the parity frames can rebuild.
    frame = ceil_div(size, max(1, size // frame))
    return encode(content, 2, frame=frame, parity=3)


def _unwrap(chunks: Iterable[bytes], decoder: Decoder) -> Iterator[bytes]:
    """Yields a sidecar's content in pieces, by decoding the chunks of its file as a kdel stream."""
    try:
        yield from data_in(decoder.pump(chunks))
    except DecodeError as error:
        raise error.within("the sidecar cannot be read") from None


def _join(pieces: Iterable[bytes]) -> bytearray:
    """Returns the pieces concatenated. Unlike `bytes.join`, it does not keep all the pieces in memory beside the
    result.
    """
    content = bytearray()
    for piece in pieces:
        content += piece
    return content


def _parse(content: bytearray) -> Sidecar:
    """Parses a sidecar's content of any version. Raises DecodeError if it is invalid."""
    version, key, extra, shape = header = _parse_header(content)
    stop = _HEADER.size + shape.code_size
    # Version 1 ends with the code. In later versions a listing must follow.
    if len(content) < stop or (len(content) == stop) != (version == 1):
        raise DecodeError(_INVALID_HEADER)
    code, rest = memoryview(content)[_HEADER.size : stop], memoryview(content)[stop:]
    if version == 1:  # this version has no listing, and its key is the file's SHA-256
        listing = Listing(budget_of(shape), [Item(ROOT, FILE, shape.size, _time_of_version_1(extra), content=key)])
    else:
        listing = read_listing(rest, version, shape.size)
    if listing.is_folder != header.is_folder:
        raise DecodeError(_INVALID_HEADER)
    return Sidecar(shape, key, code, listing)


def _parse_header(content: bytes | bytearray) -> _Header:
    """Parses the header at the start of a sidecar's content. Raises DecodeError if it is invalid or too new."""
    if len(content) < _HEADER.size or not content.startswith(_MAGIC):
        raise DecodeError("the sidecar is a kdel stream, but not one that protect wrote")
    _, version, key, extra, *sizes = _HEADER.unpack_from(content)
    if not 1 <= version <= _VERSION:
        raise DecodeError(f"the sidecar has version {version}, and this kdel reads 1 to 3; install a later kdel")
    shape = Shape(*sizes)
    has_leaves = 0 < shape.leaf <= MAX_LEAF and shape.leaf % ELEMENT == 0
    has_code = shape.interleaves and shape.checks <= MAX_K + 1 and (shape.size or not shape.checks)
    if not (has_leaves and has_code) or shape.size >> 56:  # no real data has 2^56 bytes
        raise DecodeError(_INVALID_HEADER)
    return _Header(version, key, extra, shape)


def _time_of_version_1(stored: int) -> int | None:
    """Returns the modification time, in nanoseconds since 1970, from the field `stored` of a header of version 1.

    The field is 0 if the time is unknown, and the result is then None. Otherwise it holds the time modulo 2^64, and the
    result is the time nearest to the present that has this remainder.
    """
    earliest = time_ns() - (1 << 63)
    return earliest + (stored - earliest) % (1 << 64) if stored else None
