"""Inputs: files, stdin, and words typed as arguments."""

import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from kdel.chunks import read_chunks
from kdel.cli.io.messages import progress
from kdel.cli.io.system import blaming
from kdel.errors import InputError


@dataclass
class Source:
    name: str
    chunks: Iterable[bytes]
    size: int | None = None
    """If it is known beforehand."""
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
def open_input(name: str) -> Iterator[Source]:
    """A file, or stdin for -."""
    if name == "-" and sys.stdin is None:
        raise InputError("stdin is closed; name a file")
    with blaming(name, "; to give a bit string, add --bits" if re.fullmatch("[01]+", name) else ""):
        file = open(0 if name == "-" else name, "rb", buffering=0, closefd=name != "-")  # noqa: SIM115
    with file:
        status = os.fstat(file.fileno())
        # Files under /proc claim to be empty.
        size = status.st_size - file.tell() if stat.S_ISREG(status.st_mode) and status.st_size else None
        yield Source("" if name == "-" else name, read_chunks(file), size)


@contextmanager
def watched(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """The source's chunks, behind a progress bar. In a pipeline only the stage that knows the size draws one."""
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)
