"""Inputs: files, stdin, and words typed as arguments."""

import errno
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

from kdel.chunks import read_chunks
from kdel.cli.io.messages import progress
from kdel.cli.io.ports import is_own_terminal, raw_mode
from kdel.cli.io.system import NO_TERMINAL, blaming
from kdel.errors import InputError
from kdel.sectors import read_around

_FILLER = b"\x55"
"""For bad sectors. Zeros would pass for padding, and a stream that lay wholly in them would vanish in silence."""


@dataclass
class Source:
    name: str
    chunks: Iterable[bytes]
    size: int | None = None
    """If it is known beforehand."""
    status: os.stat_result | None = None
    """Of a regular file that was named, whose mode and times its output takes."""
    unreadable: list[range] = field(default_factory=list)
    """The offsets of the bad sectors so far, for which `chunks` has a filler."""
    bytes_read: int = 0

    def read(self, on_progress: Callable[[float], None] = lambda done: None) -> Iterator[bytes]:
        for chunk in self.chunks:
            if self.size:
                on_progress(self.bytes_read / self.size)
            self.bytes_read += len(chunk)
            yield chunk


def typed_words(names: Sequence[str]) -> Source | None:
    """The arguments as words, if that is what they all are. Only 0 and 1 is a word even if a file has that name."""

    def is_word(name: str) -> bool:
        looser = re.fullmatch(r"(0b)?[\[ ]*[01][01 ,_\]]*|[ACGTN]{8,}|[acgtn]{8,}", name)
        return bool(re.fullmatch("[01]+", name) or (looser and not os.path.lexists(name)))

    return Source("", ["\n".join(names).encode()]) if names and all(map(is_word, names)) else None


@contextmanager
def open_input(name: str, past_bad_sectors: bool = False) -> Iterator[Source]:
    """A file, or stdin for -. Whoever reads `past_bad_sectors` must look at the source's `unreadable`."""
    is_stdin = name == "-"
    if is_stdin and sys.stdin is None:
        raise InputError("stdin is closed; name a file")
    with blaming(name, _hint(name)):
        file = open(0, "rb", 0, closefd=False) if is_stdin else open(name, "rb", 0, opener=_opener)  # noqa: SIM115
    label, is_terminal = "stdin" if is_stdin else name, file.isatty()
    is_port = is_terminal and not _is_keyboard(file.fileno())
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
            status=status if stat.S_ISREG(status.st_mode) and not is_stdin else None,
            unreadable=unreadable,
        )


@contextmanager
def watched(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """The source's chunks, behind a progress bar. In a pipeline only the stage that knows the size draws one."""
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)


def _hint(name: str) -> str:
    if os.path.isdir(name):
        return "; -r takes the files in it, where the command has it"
    return "; to give a bit string, add --bits" if re.fullmatch("[01]+", name) else ""


def _opener(name: str, flags: int) -> int:
    return os.open(name, flags | NO_TERMINAL)


def _is_keyboard(terminal: int) -> bool:
    """A person types at it, and needs Ctrl-C and Ctrl-D. Any other terminal is a port."""
    shows_messages = os.isatty(2) and os.path.sameopenfile(terminal, 2)
    return shows_messages or is_own_terminal(terminal)


def _locating_errors(chunks: Iterator[bytes], name: str, offset: int, is_terminal: bool) -> Iterator[bytes]:
    try:
        for chunk in chunks:
            offset += len(chunk)
            yield chunk
    except OSError as error:
        has_hung_up = is_terminal and error.errno == errno.EIO
        if not has_hung_up:
            raise OSError(error.errno, f"reading from offset {offset}: {error.strerror}", name) from error
