"""An independent reader of sidecars of versions 2 and 3, written from docs/reference/sidecar-format.md alone.

It shares no code with kdel. It takes undamaged input only, and asserts that the input is as that page specifies.
"""

import struct
import zlib
from itertools import count
from typing import NamedTuple

from tests.second_formats import sha, sidecar_sums

FILE, FOLDER, LINK, BLANK = range(4)
HEADER, BUDGET, ITEM = struct.Struct(">4sB32sqQIII"), struct.Struct(">Hd"), struct.Struct(">BHHHIIQqI")


class Entry(NamedTuple):
    kind: int
    mode: int
    time: int | None
    content: bytes
    size: int
    zeros: int | None


def code_size(size, leaf, interleaves, checks):
    """Returns the size in bytes of the code between the header and the list, for the four sizes in the header."""
    if not checks:
        return size
    budget = interleaves * checks
    top = next(v for v in count() if size <= budget * leaf << v)
    return 8 * -(-size // (leaf << top)) + (8 * top + leaf) * budget


def read_list(content):
    """Parses a sidecar's decoded content, and returns (the entries by their paths, the exclusion patterns)."""
    magic, version, _, is_folder, total, *shape = HEADER.unpack_from(content)
    assert (magic, version, is_folder) in {(b"KFIX", 2, 0), (b"KFIX", 3, 0), (b"KFIX", 3, 1)}
    inflater = zlib.decompressobj()
    listing = inflater.decompress(content[HEADER.size + code_size(total, *shape) :])
    assert (inflater.eof, inflater.unused_data) == (True, b"")
    at = BUDGET.size

    def take(size):
        nonlocal at
        at += size
        return listing[at - size : at]

    def number(size):
        return int.from_bytes(take(size), "big")

    exclusions, entries = [take(number(4)) for _ in range(number(4))] if version == 3 else [], {}
    while at < len(listing):
        kind, path_size, content_size, mode, _, _, size, seconds, nanoseconds = ITEM.unpack(take(ITEM.size))
        zeros, is_suspect = (number(8), number(1)) if version == 3 else (None, 0)
        path, held = take(path_size), take(content_size)
        assert path not in entries
        assert is_suspect in (0, 1)
        if version == 3 and not entries:
            assert (path, kind) == (b"", FOLDER if is_folder else FILE)
        else:
            assert not {b"", b".", b".."} & set(path.split(b"/"))
            assert (version == 2 and b"/" not in path) or entries[path.rpartition(b"/")[0]].kind == FOLDER
        assert mode <= 0o777 or (version, mode) == (3, 0xFFFF)
        assert nanoseconds < 10**9 or (version, nanoseconds) == (3, 0xFFFFFFFF)
        assert (kind, bool(held)) in {(FILE, True), (FOLDER, False), (LINK, True), (BLANK, False)}
        time = seconds * 10**9 + nanoseconds if nanoseconds < 10**9 else None
        entries[path] = Entry(kind, mode, time, held, size, zeros)
    assert sum(entry.size for entry in entries.values()) == total
    return entries, exclusions


def read_checked(content, files):
    """Returns a sidecar's entries, after checking its hashes and code against `files`, a map from path to bytes."""
    _, _, key, _, total, *shape = HEADER.unpack_from(content)
    entries, data = read_list(content)[0], b""
    for path, entry in entries.items():
        data += files[path] if entry.kind == FILE else bytes(entry.size)
        if entry.kind == FILE:
            assert (entry.size, entry.content) == (len(files[path]), sha(files[path]))
            assert entry.zeros in (None, entry.size - len(files[path].rstrip(b"\0")))
    code = content[HEADER.size : HEADER.size + code_size(total, *shape)]
    assert code == (sidecar_sums(data, key, *shape) if shape[2] else data)
    return entries
