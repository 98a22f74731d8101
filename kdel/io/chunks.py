"""Input as an iterator of byte strings, called chunks, and their conversion to lines of text.

An empty chunk does not mean the end of the input. It signals that a pipe, a serial port or a similar source has no data
ready, so that the next read would block. The consumer can then flush its buffered output, or call a `Wait` function to
find out how long the pause lasts.

`read_chunks` and `split_buffer` produce chunks, and `Spool` lets them be read more than once. `read_lines` turns chunks
into lines, whether the text is compressed or not, in UTF-8, UTF-16 or UTF-32, and with any line ending.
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
"""The number of bytes to read at a time."""
MAX_LINE = 1 << 24
"""The maximum length of a line of text, in characters, without its line ending."""
COMPRESSION_MAGIC = {
    b"\x1f\x8b\x08": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zX": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}
"""Maps the magic bytes at the start of compressed data to the name of its format."""
_DECOMPRESSOR_MODULES = {
    "gzip": "gzip",
    "bzip2": "bz2",
    "xz": "lzma",
    "zstd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
"""Maps each supported compression format to the module that reads it.

Each of these modules has a function `open`, which takes a compressed file object and returns a decompressing one.
"""


PAUSE = 0.05
"""The seconds without input after which a sender counts as having paused.

The gaps between the bytes on a busy serial port are shorter than this.
"""
SILENCE = 2
"""The seconds without input, on top of `PAUSE`, after which a decoder may assume that the sender has finished."""

Wait = Callable[[float], bool]
"""A function that waits up to the given number of seconds for more input, and returns whether any has arrived."""


def wait_on(descriptor: int) -> Wait:
    """Returns a `Wait` function that watches `descriptor` for input."""
    return lambda seconds: bool(select.select([descriptor], [], [], seconds)[0])


def unwatched_wait(seconds: float) -> bool:
    """Serves as the `Wait` function of an input that has no descriptor to watch, and returns without waiting.

    For `seconds` up to 1, such as `PAUSE`, it returns False (no input arrived), so every empty chunk counts as a pause.
    For a longer time, such as `SILENCE`, it returns True, so the sender is never assumed to have finished.
    """
    return seconds > 1


def read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Yields the data of an unbuffered file, pipe or port as it arrives.

    On POSIX systems, it also yields an empty chunk whenever it is about to block because no data is ready.
    """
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
    """Returns an iterator over the bytes of any buffer object, in chunks of at most `CHUNK` bytes.

    A bitarray that is not a whole number of bytes raises InputError, unless `pad` is set, which pads it with zeros. An
    array of Python objects raises InputError too.
    """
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
    """Stores chunks as they are read, so that an input such as a pipe can be read more than once.

    Each reading from the start is called a pass. Up to 8 MiB are kept in memory, and more than that in a temporary
    file.
    """

    def __init__(self, chunks: Iterable[bytes]) -> None:
        from tempfile import SpooledTemporaryFile

        self._chunks = iter(chunks)
        self._kept = SpooledTemporaryFile(16 * CHUNK)  # noqa: SIM115

    def trial_pass(self, is_settled: Callable[[], bool] = lambda: False) -> Iterator[bytes]:
        """Yields the input from its start, and stores newly read chunks for later passes.

        `is_settled` is called for each newly read chunk. It returns True if the caller knows by now that it will not
        need another pass. The chunk is then yielded without being stored, so a later pass would miss it.
        """
        yield from self._replay()
        for chunk in self._chunks:
            if not is_settled():
                self._kept.write(chunk)
            yield chunk

    def last_pass(self) -> Iterator[bytes]:
        """Yields the input from its start without storing any more of it, so no further pass is possible."""
        return self.trial_pass(is_settled=lambda: True)

    def _replay(self) -> Iterator[bytes]:
        self._kept.seek(0)
        return iter(lambda: self._kept.read(CHUNK), b"")

    def __exit__(self, *_: object) -> None:
        self._kept.close()


class DamagedCompression(InputError):
    """Compressed input is corrupted or truncated.

    `read_lines` yields only whole lines before it raises this error, and never the line in which the data breaks off.
    """


def compression_of(start: bytes) -> str | None:
    """Returns the name of the format, such as "gzip", whose magic bytes `start` begins with, or else None."""
    return next((compression for magic, compression in COMPRESSION_MAGIC.items() if start.startswith(magic)), None)


def decompress_chunks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yields the data of `chunks`, decompressed if it is in gzip, bzip2, xz or zstd format, and otherwise unchanged.

    Raises InputError for a zip archive, and DamagedCompression if the compressed data is corrupted or truncated.
    """
    start, chunks = peek(chunks)
    if (compression := compression_of(start)) is None:
        yield from chunks
        return
    if compression not in _DECOMPRESSOR_MODULES:
        raise InputError(f"this is a {compression} archive; unpack it first")
    module = import_module(_DECOMPRESSOR_MODULES[compression])
    file = module.open(_ChunkFile(chunks))
    format_error = getattr(module, "LZMAError", None) or getattr(module, "ZstdError", zlib.error)
    try:
        yield from iter(lambda: file.read1(1 << 16), b"")
    except (EOFError, OSError, format_error) as error:
        if getattr(error, "errno", None):  # a read error of the system, and not corrupted data
            raise
        raise DamagedCompression(f"the {compression} data is damaged or cut short: {error}") from error


def read_lines(chunks: Iterable[bytes]) -> Iterator[str]:
    """Yields each line of possibly compressed text, without its line ending. Undecodable bytes become U+FFFD.

    Raises InputError at a line of more than `MAX_LINE` characters, not counting the line ending.
    """
    start, chunks = peek(decompress_chunks(chunks))
    text = io.TextIOWrapper(io.BufferedReader(_ChunkFile(chunks)), _encoding(start), errors="replace")
    for number, with_ending in enumerate(iter(partial(text.readline, MAX_LINE + 1), ""), 1):
        line = with_ending.removesuffix("\n")
        if len(line) > MAX_LINE:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE} characters")
        yield line


def _encoding(start: bytes) -> str:
    """Returns the name of the Unicode encoding of text that begins with the bytes `start`.

    Data that looks like UTF-32 but has no byte order mark is taken as UTF-8. The reason is that many binary files, such
    as MP4, also begin with zero bytes. Decoded as UTF-32 they would have hardly any line breaks, so up to `MAX_LINE`
    characters would be read before they were rejected.
    """
    from json import detect_encoding

    encoding = detect_encoding(start)
    return "utf-8" if encoding in ("utf-32-le", "utf-32-be") else encoding


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Returns the first bytes of the input, and an iterator over the whole input including those bytes.

    It joins whole chunks until it has at least four bytes or the input ends, so it may return many more than four.
    """
    rest, start = iter(chunks), b""
    while len(start) < 4 and (chunk := next(rest, None)) is not None:
        start += chunk
    return start, chain([start], rest)


class _ChunkFile(io.RawIOBase):
    """A read-only binary file object whose data comes from an iterable of chunks."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._unread = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size
