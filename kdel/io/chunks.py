"""Input as an iterator of byte strings, called chunks, and their conversion to lines of text.

An empty chunk does not mean the end of the input. It signals that a live source, such as a pipe or a serial port, has
paused and that the next read would block. The consumer can then flush its buffered output, or call a `Wait` function to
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
"""The maximum length of a line of text, in characters."""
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
"""Maps each supported compression format to the module that reads it. All these modules have the same `open`."""


PAUSE = 0.05
"""The seconds without input that count as a real pause. The gaps between bytes on a busy serial port are shorter."""
SILENCE = 2
"""The seconds without input after which the sender is assumed to have finished."""

Wait = Callable[[float], bool]
"""A function that waits up to the given number of seconds for more input, and returns whether any has arrived."""


def wait_on(descriptor: int) -> Wait:
    """Returns a `Wait` function that watches `descriptor` for input."""
    return lambda seconds: bool(select.select([descriptor], [], [], seconds)[0])


def unwatched_wait(seconds: float) -> bool:
    """Serves as the `Wait` function of an input that cannot be watched, and answers without waiting.

    It returns False for a short wait such as `PAUSE`, and True for a long wait such as `SILENCE`. Every empty chunk
    thus counts as a real pause, but never as the end of the transmission.
    """
    return seconds > 1


def read_chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Yields the data of an unbuffered file, pipe or port as it arrives, and an empty chunk before each wait."""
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

    A bitarray that is not a whole number of bytes raises InputError, unless `pad` is set, which pads it with zeros.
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
    """Stores chunks as they are read, so that a pipe can be read more than once. Large inputs spill to a disk file."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        from tempfile import SpooledTemporaryFile

        self._chunks = iter(chunks)
        self._kept = SpooledTemporaryFile(16 * CHUNK)  # noqa: SIM115

    def trial_pass(self, is_settled: Callable[[], bool] = lambda: False) -> Iterator[bytes]:
        """Yields the input from its start, and stores newly read chunks for later passes.

        Chunks are not stored once `is_settled()` returns True, by which the caller promises that no pass will follow.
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

    The lines that were yielded before this error are complete. The line in which the data breaks off is never yielded.
    """


def compression_of(start: bytes) -> str | None:
    """Returns the compression format, such as "gzip", of data that begins with `start`, or None if it has none."""
    return next((compression for magic, compression in COMPRESSION_MAGIC.items() if start.startswith(magic)), None)


def decompress_chunks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yields the data of `chunks`, decompressed if it is in gzip, bzip2, xz or zstd format. Zip files are refused."""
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
    """Yields each line of possibly compressed text, without its line ending. Undecodable bytes become U+FFFD."""
    start, chunks = peek(decompress_chunks(chunks))
    text = io.TextIOWrapper(io.BufferedReader(_ChunkFile(chunks)), _encoding(start), errors="replace")
    for number, line in enumerate(iter(partial(text.readline, MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE} characters")
        yield line.removesuffix("\n")


def _encoding(start: bytes) -> str:
    """Returns the name of the Unicode encoding of text that begins with the bytes `start`.

    UTF-32 is accepted only with a byte order mark. Many binary files, such as MP4, begin with zeros as UTF-32 does, and
    in that encoding they would be read up to `MAX_LINE` in search of a line break.
    """
    from json import detect_encoding

    encoding = detect_encoding(start)
    return "utf-8" if encoding in ("utf-32-le", "utf-32-be") else encoding


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Returns the start of the input, and an iterator over the whole input including that start.

    The start has at least four bytes, unless the input is shorter.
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
