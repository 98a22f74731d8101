"""Input as a sequence of byte strings, which also tells when a live source pauses.

An empty chunk is no data and not the end: it says that the next read would have to wait. A consumer can then pass on
what it holds, or find out with a `Wait` function how long the pause lasts.

Lines of text from bytes as people save them: compressed or not, UTF-8 or UTF-16, with any line ending.
"""

import io
import os
import re
import select
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from importlib import import_module
from itertools import chain
from typing import IO, Any, cast

from bitarray import bitarray

from kdel.arguments import Data
from kdel.errors import InputError

CHUNK = 1 << 19
MAX_LINE = 1 << 24
PACKERS = {
    b"\x1f\x8b\x08": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zX": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}
"""The first bytes of compressed data, and the program that makes them."""
_UNPACKERS = {
    "gzip": "gzip",
    "bzip2": "bz2",
    "xz": "lzma",
    "zstd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
"""The module that reads each kind of compressed data. They all have the same `open`."""


PAUSE = 0.05
SILENCE = 2

Wait = Callable[[float], bool]
"""Waits up to so many seconds for more input, and returns whether some has come."""


def wait_on(descriptor: int) -> Wait:
    return lambda seconds: bool(select.select([descriptor], [], [], seconds)[0])


def no_more_soon(seconds: float) -> bool:
    """The Wait for an input that cannot be watched. It takes each pause to be real, and none to be final."""
    return seconds > 1


def read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """All that an unbuffered file, pipe or port holds, as it arrives."""
    descriptor = file.fileno()
    # A regular file never pauses, and on Windows `select` works only on sockets.
    is_live = os.name == "posix" and not stat.S_ISREG(os.fstat(descriptor).st_mode)
    while True:
        if is_live and not wait_on(descriptor)(0):
            yield b""
            select.select([descriptor], [], [])
        # Another program may have made a shared pipe non-blocking. `read` then returns None until data arrives.
        chunk = file.read(CHUNK)
        if chunk == b"":
            return
        if chunk:
            yield chunk


def split_buffer(data: Data, pad: bool = False) -> Iterator[bytes]:
    """The bytes of any buffer. A bitarray that ends inside a byte is refused, or with `pad` filled up with zeros."""
    try:
        view = memoryview(cast(bytes, data))
    except TypeError:
        raise TypeError(f"the data must be bytes or another buffer, not a {type(data).__name__}") from None
    owner: object = view.obj
    # "O" is the format code of a Python object. Field names, which stand between colons, may contain an O too.
    if "O" in re.sub(":[^:]*:", "", view.format):
        raise InputError("an array of objects holds their addresses, not their data; convert it to numbers or bytes")
    if isinstance(owner, bitarray) and owner.padbits and view.nbytes == owner.nbytes:
        if not pad:
            raise InputError(
                f"a stream holds whole bytes, and this bitarray has {len(owner)} bits; "
                "pad it with fill(), or encode it as a word with kdel.code"
            )
        view = memoryview(owner.tobytes())
    view = view.cast("B") if view.nbytes and view.c_contiguous else memoryview(view.tobytes())
    return (bytes(view[at : at + CHUNK]) for at in range(0, len(view), CHUNK))


class Spool(AbstractContextManager["Spool"]):
    """Lets a pipe be read more than once, in flat memory."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        from tempfile import SpooledTemporaryFile

        self._chunks = iter(chunks)
        self._kept = SpooledTemporaryFile(16 * CHUNK)  # noqa: SIM115

    def trial_pass(self, is_settled: Callable[[], bool] = lambda: False) -> Iterator[bytes]:
        """From the start. What it reads is kept, on disk if it is much, until it `is_settled` that no pass follows."""
        yield from self._replay()
        for chunk in self._chunks:
            if not is_settled():
                self._kept.write(chunk)
            yield chunk

    def last_pass(self) -> Iterator[bytes]:
        """From the start. Nothing more is kept, so no pass can follow."""
        return self.trial_pass(is_settled=lambda: True)

    def _replay(self) -> Iterator[bytes]:
        self._kept.seek(0)
        return iter(lambda: self._kept.read(CHUNK), b"")

    def __exit__(self, *_: object) -> None:
        self._kept.close()


class DamagedCompression(InputError):
    """The lines before the damage were whole. The one in which the data breaks off is never given."""


def compression_of(start: bytes) -> str | None:
    """Returns the program that has compressed the data with these first bytes, if one has."""
    return next((compression for magic, compression in PACKERS.items() if start.startswith(magic)), None)


def unzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yields the data, which is unpacked if it is compressed."""
    start, chunks = peek(chunks)
    if (compression := compression_of(start)) is None:
        yield from chunks
        return
    if compression not in _UNPACKERS:
        raise InputError(f"this is a {compression} archive; unpack it first")
    module = import_module(_UNPACKERS[compression])
    file = module.open(_ChunkFile(chunks))
    format_error = getattr(module, "LZMAError", None) or getattr(module, "ZstdError", zlib.error)
    try:
        yield from iter(lambda: file.read1(1 << 16), b"")
    except (EOFError, OSError, format_error) as error:
        if getattr(error, "errno", None):  # a read error of the system, and not corrupted data
            raise
        raise DamagedCompression(f"the {compression} data is damaged or cut short: {error}") from error


def read_lines(chunks: Iterable[bytes]) -> Iterator[str]:
    """Each line without its ending. Bytes that are not text come out as U+FFFD."""
    start, chunks = peek(unzipped(chunks))
    text = io.TextIOWrapper(io.BufferedReader(_ChunkFile(chunks)), _encoding(start), errors="replace")
    for number, line in enumerate(iter(partial(text.readline, MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE} characters")
        yield line.removesuffix("\n")


def _encoding(start: bytes) -> str:
    from json import detect_encoding

    encoding = detect_encoding(start)
    return "utf-8" if encoding in ("utf-32-le", "utf-32-be") else encoding


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """At least the first four bytes, if there are so many, and all the chunks again."""
    rest, start = iter(chunks), b""
    while len(start) < 4 and (chunk := next(rest, None)) is not None:
        start += chunk
    return start, chain([start], rest)


class _ChunkFile(io.RawIOBase):
    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._unread = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size
