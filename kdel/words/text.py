"""Lines of text from bytes as people save them: compressed or not, UTF-8 or UTF-16, with any line ending."""

import codecs
import io
import sys
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from importlib import import_module
from itertools import chain
from typing import Any

from kdel.errors import InputError
from kdel.system.chunks import PACKERS

MAX_LINE = 1 << 24


_UNPACKERS = {
    "gzip": "gzip",
    "bzip2": "bz2",
    "xz": "lzma",
    "zstd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
"""The module that reads each kind of compressed data. They all have the same `open`."""


class DamagedCompression(InputError):
    """The lines before the damage were whole. The one in which the data breaks off is never given."""


def packer_of(start: bytes) -> str | None:
    """Returns the program that has compressed the data with these first bytes, if one has."""
    return next((packer for magic, packer in PACKERS.items() if start.startswith(magic)), None)


def unzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yields the data, which is unpacked if it is compressed."""
    start, chunks = peek(chunks)
    if (packer := packer_of(start)) is None:
        yield from chunks
        return
    if packer not in _UNPACKERS:
        raise InputError(f"this is a {packer} archive; unpack it first")
    module = import_module(_UNPACKERS[packer])
    file = module.open(_Reader(chunks))
    own_error = getattr(module, "LZMAError", None) or getattr(module, "ZstdError", zlib.error)
    try:
        yield from iter(lambda: file.read1(1 << 16), b"")
    except (EOFError, OSError, own_error) as error:
        if getattr(error, "errno", None):  # the disk has failed, and not the data
            raise
        raise DamagedCompression(f"the {packer} data is damaged or cut short: {error}") from error


def read_lines(chunks: Iterable[bytes]) -> Iterator[str]:
    """Each line without its ending. Bytes that are not text come out as U+FFFD."""
    start, chunks = peek(unzipped(chunks))
    text = io.TextIOWrapper(io.BufferedReader(_Reader(chunks)), _encoding(start), errors="replace")
    for number, line in enumerate(iter(partial(text.readline, MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE} characters")
        yield line.removesuffix("\n")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """At least the first four bytes, if there are so many, and all the chunks again."""
    rest, start = iter(chunks), b""
    while len(start) < 4 and (chunk := next(rest, None)) is not None:
        start += chunk
    return start, chain([start], rest)


class _Reader(io.RawIOBase):
    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._left = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size
