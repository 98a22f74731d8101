"""Inputs: files, devices and stdin."""

import errno
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field

from kdel.errors import DecodeError, InputError, count
from kdel.system.access import Metadata
from kdel.system.calls import NO_TERMINAL, blaming
from kdel.system.chunks import Wait, no_more_soon, read_chunks, wait_on
from kdel.system.ports import is_own_terminal, open_device, raw_mode
from kdel.system.sectors import read_around

_SHOWN = 3
_FILLER = b"\x55"
"""For bad sectors. Zeros would pass for padding, and a stream that lay wholly in them would vanish in silence."""


@dataclass
class Source:
    name: str
    chunks: Iterable[bytes]
    size: int | None = None
    """If it is known beforehand."""
    metadata: Metadata | None = None
    """That of the file, if it is a regular one and was named. An output takes its mode and times from this."""
    unreadable: list[range] = field(default_factory=list)
    """The offsets of the bad sectors so far, for which `chunks` has a filler."""
    bytes_read: int = 0
    wait: Wait = no_more_soon

    def read(self, on_progress: Callable[[float], None] = lambda done: None) -> Iterator[bytes]:
        for chunk in self.chunks:
            if self.size:
                on_progress(self.bytes_read / self.size)
            self.bytes_read += len(chunk)
            yield chunk

    def describe_bad_sectors(self) -> str:
        """Names the input, and the first few places that could not be read.

        >>> Source("disk", [], unreadable=[range(4096, 12288)]).describe_bad_sectors()
        'disk: read error in 8,192 bytes at offset 4096'
        """
        places = [f"{count(len(span), 'byte')} at offset {span.start}" for span in self.unreadable[:_SHOWN]]
        if len(self.unreadable) > _SHOWN:
            places.append(f"and {count(len(self.unreadable) - _SHOWN, 'more place')}")
        return f"{self.name or 'stdin'}: read error in {', '.join(places)}"

    def blamed_for(self, error: DecodeError) -> DecodeError:
        """The error, with the bad sectors named as its cause if there are any."""
        return DecodeError(f"{self.describe_bad_sectors()}; {error}", error.fault) if self.unreadable else error


@contextmanager
def open_input(name: str, past_bad_sectors: bool = False) -> Iterator[Source]:
    """A file, or stdin for -. Whoever reads `past_bad_sectors` must look at the source's `unreadable`."""
    is_stdin = name == "-"
    if is_stdin and sys.stdin is None:
        raise InputError("stdin is closed; name a file")
    with blaming(name, _hint(name)):
        file = open(0, "rb", 0, closefd=False) if is_stdin else open(name, "rb", 0, opener=_opener)  # noqa: SIM115
    label, is_terminal = "stdin" if is_stdin else name, file.isatty()
    is_port = is_terminal and not is_own_terminal(file.fileno())
    with file, raw_mode(file.fileno(), label, writing=False) if is_port else nullcontext():
        status = os.fstat(file.fileno())
        # Files under /proc claim to be empty.
        has_size = stat.S_ISREG(status.st_mode) and status.st_size > 0
        can_seek = has_size or stat.S_ISBLK(status.st_mode)
        start, unreadable = file.tell() if can_seek else 0, list[range]()
        chunks = read_around(file, unreadable, _FILLER) if past_bad_sectors and can_seek else read_chunks(file)
        yield Source(
            name="" if is_stdin else name,
            chunks=_locating_errors(chunks, label, start, is_terminal),
            size=status.st_size - start if has_size else None,
            metadata=Metadata.of(file.fileno()) if stat.S_ISREG(status.st_mode) and not is_stdin else None,
            unreadable=unreadable,
            wait=wait_on(file.fileno()),
        )


@contextmanager
def open_captures(names: Sequence[str]) -> Iterator[list[Source]]:
    """Several inputs at once. Each may make up for the bad sectors of another."""
    if list(names).count("-") > 1:
        raise InputError("stdin can be only one of the inputs")
    with ExitStack() as stack:
        yield [stack.enter_context(open_input(name, past_bad_sectors=True)) for name in names]


def _hint(name: str) -> str:
    if os.path.isdir(name):
        return "; `recursive` takes the files in it, where the command has it"
    return "; to give a bit string, add `bits`" if re.fullmatch("[01]+", name) else ""


def _opener(name: str, flags: int) -> int:
    return open_device(name, flags | NO_TERMINAL)


def _locating_errors(chunks: Iterator[bytes], name: str, offset: int, is_terminal: bool) -> Iterator[bytes]:
    try:
        for chunk in chunks:
            offset += len(chunk)
            yield chunk
    except OSError as error:
        has_hung_up = is_terminal and error.errno == errno.EIO
        if not has_hung_up:
            raise OSError(error.errno, f"reading from offset {offset}: {error.strerror}", name) from error
