"""Opens files, devices and stdin for reading.

`open_input` gives a `Source`, which yields the data as byte strings called chunks. `read_around` and `read_at` continue
past the bad sectors of a failing disk and substitute filler bytes, so that a decoder can repair the gaps. A sector is
an aligned block of `SECTOR` bytes, and it is bad if reading it fails with the error EIO.
"""

import errno
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import IO

from kdel.errors import DecodeError, InputError, count
from kdel.io import NO_TERMINAL, path_errors
from kdel.io.access import Metadata
from kdel.io.chunks import CHUNK, Wait, read_chunks, unwatched_wait, wait_on
from kdel.io.ports import is_own_terminal, open_device, raw_mode

SECTOR = 4096
"""The size, in bytes, of the blocks in which unreadable data is skipped.

This is the usual size of a memory page. The system reads whole pages from a disk, so smaller blocks would only make it
try the same unreadable page several times.
"""
_MAX_RANGES_SHOWN = 3
"""The number of unreadable ranges that a message lists before it summarises the rest."""
_FILLER = b"\x55"
"""The byte that a `Source` substitutes for unreadable data.

It is not zero, because kdel's decoder skips zeros before and after an encoded file as padding. An encoded file that lay
entirely in bad sectors would then be lost without any error.
"""


def read_around(file: IO[bytes], unreadable: list[range], filler: bytes = b"\0") -> Iterator[bytes]:
    """Yields the rest of a seekable, unbuffered file, with each unreadable sector replaced by `filler` bytes.

    Every readable byte thus keeps its offset. Before the filler of a bad sector is yielded, the sector's range of byte
    offsets is added to `unreadable`, merged with the previous range if they are adjacent. Any read error other than EIO
    is raised.
    """
    position = file.tell()
    end = file.seek(0, os.SEEK_END)
    file.seek(position)
    careful_until = position  # one bad sector fails a whole chunk, so read sector by sector up to this offset
    while True:
        is_careful = position < careful_until
        size = SECTOR - position % SECTOR if is_careful else CHUNK
        try:
            chunk = file.read(size)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            if not is_careful:
                careful_until = position + CHUNK
                file.seek(position)
                continue
            chunk = filler * min(size, end - position)
            _add_range(unreadable, range(position, position + len(chunk)))
            file.seek(position + len(chunk))
        if not chunk:
            return
        position += len(chunk)
        yield chunk


def read_at(file: IO[bytes], offset: int, size: int, bad: set[int]) -> bytes:
    """Returns `size` bytes at `offset` of an unbuffered file, with zeros for bad sectors and past the file's end.

    A read that fails with EIO is split in half until the bad sectors are isolated. Their indices (offset // SECTOR) are
    added to `bad`, and sectors in `bad` are never read again, which spares a failing disk.
    """
    sectors = range(offset // SECTOR, (offset + size - 1) // SECTOR + 1)
    data = b""
    if not bad or bad.isdisjoint(sectors):
        try:
            file.seek(offset)
            if len(data := file.read(size)) == size or not data:
                return data or bytes(size)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            if len(sectors) == 1:
                bad.add(sectors[0])
    if len(sectors) == 1:
        return data.ljust(size, b"\0")
    middle = sectors[len(sectors) // 2] * SECTOR
    return read_at(file, offset, middle - offset, bad) + read_at(file, middle, offset + size - middle, bad)


def _add_range(spans: list[range], span: range) -> None:
    """Appends `span` to `spans` unless it is empty. If it starts where the last range stops, it extends that range."""
    if spans and spans[-1].stop == span.start:
        spans[-1] = range(spans[-1].start, span.stop)
    elif span:
        spans.append(span)


@dataclass
class Source:
    """An open input: its name (empty for stdin), its data as chunks, and what is known about it."""

    name: str
    chunks: Iterable[bytes]
    size: int | None = None
    """The total number of bytes that `chunks` is expected to yield, or None if that is not known in advance."""
    metadata: Metadata | None = None
    """The permissions and times for an output to inherit. None for stdin and for anything but a regular file."""
    unreadable: list[range] = field(default_factory=list)
    """The byte ranges of the bad sectors found so far. `chunks` has filler bytes in their place."""
    bytes_read: int = 0
    wait: Wait = unwatched_wait
    """Waits up to a given number of seconds for more input, and returns whether any has arrived."""

    def read(self, on_progress: Callable[[float], None] = lambda done: None) -> Iterator[bytes]:
        """Yields the chunks, and adds their lengths to `bytes_read`.

        If the size is known, `on_progress` is called before each chunk with the fraction of the input yielded so far.
        """
        for chunk in self.chunks:
            if self.size:
                on_progress(self.bytes_read / self.size)
            self.bytes_read += len(chunk)
            yield chunk

    def describe_bad_sectors(self) -> str:
        """Returns a message that names the input and its first few unreadable ranges.

        >>> Source("disk", [], unreadable=[range(4096, 12288)]).describe_bad_sectors()
        'disk: read error in 8,192 bytes at offset 4096'
        """
        places = [f"{count(len(span), 'byte')} at offset {span.start}" for span in self.unreadable[:_MAX_RANGES_SHOWN]]
        if len(self.unreadable) > _MAX_RANGES_SHOWN:
            places.append(f"and {count(len(self.unreadable) - _MAX_RANGES_SHOWN, 'more place')}")
        return f"{self.name or 'stdin'}: read error in {', '.join(places)}"

    def with_bad_sectors(self, error: DecodeError) -> DecodeError:
        """Returns a DecodeError whose message lists the bad sectors and then gives the message of `error`.

        If there are no bad sectors, it returns `error` itself.
        """
        return DecodeError(f"{self.describe_bad_sectors()}; {error}", error.fault) if self.unreadable else error


@contextmanager
def open_input(name: str, past_bad_sectors: bool = False) -> Iterator[Source]:
    """Opens the file `name`, or stdin for "-", and yields it as a `Source`.

    A serial port is put into raw mode, in which it passes all bytes unchanged. With `past_bad_sectors`, the bad sectors
    of a regular file or block device are replaced by filler bytes and raise no error, so the caller must check the
    source's `unreadable`.
    """
    is_stdin = name == "-"
    if is_stdin and sys.stdin is None:
        raise InputError("stdin is closed; name a file")
    with path_errors(name, _path_hint(name)):
        file = open(0, "rb", 0, closefd=False) if is_stdin else open(name, "rb", 0, opener=_opener)  # noqa: SIM115
    label, is_terminal = "stdin" if is_stdin else name, file.isatty()
    is_port = is_terminal and not is_own_terminal(file.fileno())
    with file, raw_mode(file.fileno(), label, writing=False) if is_port else nullcontext():
        status = os.fstat(file.fileno())
        # A size of 0 counts as unknown, because files under /proc report that size although they have data.
        has_size = stat.S_ISREG(status.st_mode) and status.st_size > 0
        can_seek = has_size or stat.S_ISBLK(status.st_mode)
        start = file.tell() if can_seek else 0
        unreadable: list[range] = []
        chunks = read_around(file, unreadable, _FILLER) if past_bad_sectors and can_seek else read_chunks(file)
        yield Source(
            name="" if is_stdin else name,
            chunks=_with_error_offsets(chunks, label, start, is_terminal),
            size=status.st_size - start if has_size else None,
            metadata=Metadata.of(file.fileno()) if stat.S_ISREG(status.st_mode) and not is_stdin else None,
            unreadable=unreadable,
            wait=wait_on(file.fileno()),
        )


@contextmanager
def open_captures(names: Sequence[str]) -> Iterator[list[Source]]:
    """Opens several received copies of the same data, and yields a `Source` for each.

    Bad sectors raise no error, because another copy may supply the missing data. They are replaced by filler bytes, and
    listed in the source's `unreadable`. Raises InputError if more than one of the `names` is "-", for stdin.
    """
    if list(names).count("-") > 1:
        raise InputError("stdin can be only one of the inputs")
    with ExitStack() as stack:
        yield [stack.enter_context(open_input(name, past_bad_sectors=True)) for name in names]


def _path_hint(name: str) -> str:
    """Returns advice to append to the error if `name` cannot be opened.

    There is advice for a directory, and for a name made of the digits 0 and 1. For any other name the result is empty.
    """
    if os.path.isdir(name):
        return "; `recursive`, if the command has that option, takes the files in it"
    return "; to give a bit string, add `bits`, if the command has that option" if re.fullmatch("[01]+", name) else ""


def _opener(name: str, flags: int) -> int:
    return open_device(name, flags | NO_TERMINAL)


def _with_error_offsets(chunks: Iterator[bytes], name: str, offset: int, is_terminal: bool) -> Iterator[bytes]:
    """Yields `chunks` unchanged, and re-raises any read error with the file's `name` and the offset that was reached.

    `offset` is the position in the file at which the first chunk starts. If `is_terminal` is set, the error EIO means
    that the other end has hung up, and is treated as the end of the input.
    """
    try:
        for chunk in chunks:
            offset += len(chunk)
            yield chunk
    except OSError as error:
        has_hung_up = is_terminal and error.errno == errno.EIO
        if not has_hung_up:
            raise OSError(error.errno, f"reading from offset {offset}: {error.strerror}", name) from error
