"""Inputs and outputs. An output file appears whole or not at all, and an input is never changed."""

import codecs
import errno
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

from kdel.cli.messages import progress
from kdel.errors import InputError
from kdel.stream import CHUNK

Write = Callable[[bytes], None]

_STDOUT = (None, "-", "/dev/stdout", "/dev/fd/1")
_WRONG_PATH = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffd]")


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
    with _blaming(name, "; to give a bit string, add --bits" if re.fullmatch("[01]+", name) else ""):
        file = open(0 if name == "-" else name, "rb", buffering=0, closefd=name != "-")  # noqa: SIM115
    with file:
        status = os.fstat(file.fileno())
        # Files under /proc claim to be empty.
        size = status.st_size - file.tell() if stat.S_ISREG(status.st_mode) and status.st_size else None
        yield Source("" if name == "-" else name, _chunks(file), size)


@contextmanager
def watched(source: Source, wanted: bool = True) -> Iterator[Iterator[bytes]]:
    """The source's chunks, behind a progress bar. In a pipeline only the stage that knows the size draws one."""
    with progress(source.name or "stdin", wanted) as update:
        yield source.read(update)


def is_terminal(output: str | None) -> bool:
    return output in _STDOUT and os.isatty(1)


@contextmanager
def open_output(name: str | None, force: bool, inputs: Iterable[str] = ()) -> Iterator[Write]:
    """A function that writes to the file, or to stdout for - and None."""
    if name is None or name in _STDOUT:
        _protect_inputs(os.fstat(1), inputs)
        yield _for_terminal() if os.isatty(1) else lambda data: _write(1, data, "stdout")
        return
    existing = None
    with _blaming(name), suppress(FileNotFoundError):
        existing = os.stat(name)
    if existing and not stat.S_ISREG(existing.st_mode):
        # A device or a named pipe is written to, never replaced.
        with _blaming(name):
            descriptor = os.open(name, os.O_WRONLY | getattr(os, "O_NOCTTY", 0))
        try:
            yield lambda data: _write(descriptor, data, name)
        finally:
            os.close(descriptor)
        return
    if existing:
        _protect_inputs(existing, inputs)
    with _replacing(name, force, existing) as descriptor:
        yield lambda data: _write(descriptor, data, name)


@contextmanager
def gathered(chunks: Iterable[bytes], write: Write) -> Iterator[tuple[Iterator[bytes], Write]]:
    """Joins small writes into large ones. Nothing is held back while the input is waited for."""
    held = bytearray()

    def flush() -> None:
        data = bytes(held)
        held.clear()
        write(data)

    def gather(data: bytes) -> None:
        held.extend(data)
        if len(held) >= CHUNK:
            flush()

    def flushing() -> Iterator[bytes]:
        for chunk in chunks:
            yield chunk
            flush()

    try:
        yield flushing(), gather
    finally:
        flush()


def distinct_outputs(*names: str | None) -> None:
    paths = [os.path.realpath(name) for name in names if name not in (None, "-", os.devnull) and name]
    if len(set(paths)) < len(paths):
        raise InputError("two outputs name the same file; give each its own")


@contextmanager
def _replacing(name: str, force: bool, existing: os.stat_result | None) -> Iterator[int]:
    def check() -> None:
        if not force and os.path.lexists(name):
            raise InputError(f"{name} exists; -f replaces it")

    check()
    if not os.path.basename(name):
        raise InputError(f"{name!r} is not a file's name; for a directory use --output-dir")
    target = os.path.realpath(name)
    draft = os.path.join(os.path.dirname(target), f".kdel-{os.urandom(6).hex()}.part")
    mode = stat.S_IMODE(existing.st_mode) & 0o777 if existing else 0o666
    try:
        with _blaming(name):
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), mode)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
        check()
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            os.unlink(draft)


@contextmanager
def _blaming(name: str, hint: str = "") -> Iterator[None]:
    """A path that leads nowhere is a wrong call. Any other failure is the system's."""
    try:
        yield
    except OSError as error:
        if error.errno in _WRONG_PATH:
            raise InputError(f"{name}: {error.strerror}{hint}") from error
        error.filename = name
        raise


def _protect_inputs(output: os.stat_result, inputs: Iterable[str]) -> None:
    for name in inputs:
        with suppress(OSError):
            if stat.S_ISREG(output.st_mode) and os.path.samestat(output, os.stat(0 if name == "-" else name)):
                raise InputError("the output is an input too, and inputs are never changed; choose another output")


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    while (chunk := file.read(CHUNK)) != b"":
        if chunk is None:
            _wait_for(file.fileno(), writing=False)
        else:
            yield chunk


def _write(descriptor: int, data: bytes, name: str) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            _wait_for(descriptor, writing=True)
        except OSError as error:
            error.filename = name
            raise


def _wait_for(descriptor: int, writing: bool) -> None:
    """Another program may have left a shared pipe non-blocking. No data yet is not the end of the data."""
    import select

    select.select([] if writing else [descriptor], [descriptor] if writing else [], [])


def _for_terminal() -> Write:
    decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def write(data: bytes) -> None:
        if _CONTROL.search(decoder.decode(data)):
            raise InputError("binary data is not written to a terminal; redirect it, or use -o FILE")
        _write(1, data, "stdout")

    return write
