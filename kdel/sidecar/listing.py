"""The list of protected files that a sidecar holds.

The list is untrusted input, and repair writes to its paths. The reader therefore refuses any path that could lead out
of the protected folder.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from kdel.errors import DecodeError
from kdel.sidecar.shape import Budget
from kdel.system.access import Access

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
