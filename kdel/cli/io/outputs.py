"""Outputs. An output file appears whole or not at all, and an input is never changed."""

import codecs
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from kdel.chunks import CHUNK
from kdel.cli.io.system import blaming, wait_for
from kdel.errors import InputError

Write = Callable[[bytes], None]

_STDOUT = (None, "-", "/dev/stdout", "/dev/fd/1")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffd]")


class Destination(NamedTuple):
    """Where a command's results go, and in what form."""

    output: str | None = None
    output_dir: str | None = None
    plot: str | None = None
    force: bool = False
    """Whether files that exist are replaced."""
    style: str = "table"
    """Of rows: table, json or csv."""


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
    with blaming(name), suppress(FileNotFoundError):
        existing = os.stat(name)
    if existing and not stat.S_ISREG(existing.st_mode):
        # A device or a named pipe is written to, never replaced.
        with blaming(name):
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
        with blaming(name):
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


def _protect_inputs(output: os.stat_result, inputs: Iterable[str]) -> None:
    for name in inputs:
        with suppress(OSError):
            if stat.S_ISREG(output.st_mode) and os.path.samestat(output, os.stat(0 if name == "-" else name)):
                raise InputError("the output is an input too, and inputs are never changed; choose another output")


def _write(descriptor: int, data: bytes, name: str) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            wait_for(descriptor, writing=True)
        except OSError as error:
            error.filename = name
            raise


def _for_terminal() -> Write:
    decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def write(data: bytes) -> None:
        if _CONTROL.search(decoder.decode(data)):
            raise InputError("binary data is not written to a terminal; redirect it, or use -o FILE")
        _write(1, data, "stdout")

    return write
